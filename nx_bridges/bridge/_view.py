"""The one way in which tables and pictures read a result, whatever its kind.

`view_of` turns what the user passed into a `View`: places with their values, and the intervals,
counts and labels that go with them. No output knows a class of result. So a new kind of `Flows` is
exported and drawn as it is, and one that has more to show returns a subclass from its ``_view``.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Floats, Ints
from .._utils.errors import InputError, arg, brief, many
from .._utils.values import is_mapping, numbers
from ._commodities import read_commodities
from ._contents import Arrays, Contents
from ._graph import Parked
from ._observations import places_of

AT_A_STEP = ("marginal", "parked")
"""These quantities count agents at a step. The others count events between two steps."""
_RATE_NAMES: dict[float, str] = {3600: "hour", 86_400: "day", 604_800: "week", 31_536_000: "year"}

_Span = tuple[int | None, int | None]
"""The first step and the step after the last. A steady flow has neither."""


class Measurement(NamedTuple):
    """A measured number of passages, and what a validation made of it."""

    place: Any
    edges: tuple[int, ...]
    """The positions among the view's edges of those counted together, or that a turn leaves."""
    is_turn: bool
    commodity: Hashable
    steps: _Span
    value: float
    held_out: float | None = None
    """The estimate made without this count's station."""
    is_suspect: bool = False
    is_discounted: bool = False
    """Whether this suspect was taken for a broken detector, and left out of the estimate."""
    expected: float | None = None
    """What a suspect was expected to count: `Suspect.expected`, which a validation prints."""


class EdgeCounts(NamedTuple):
    """Counts of one commodity in the same steps, with an entry for each edge that each covers."""

    commodity: Hashable
    steps: _Span
    is_sum: bool
    """Whether each count covers several edges."""
    edges: Ints
    values: Floats


class View:
    """What there is to show of a result. A subclass changes only what differs.

    Attributes
    ----------
    result
        What is viewed.
    layout, commodities
        The names of its places and of its kinds of agent. A plain mapping has no layout.
    steps : int or None
        None for a steady flow and for a mapping.
    on_edges : bool or None
        Whether the agents are on edges. A mapping does not say.
    is_fitted : bool
        Whether a solver made it from a prior and counts.
    """

    name = "result"
    """The argument that it was passed as, for errors."""
    is_mapping = False
    """Whether it is one value for each of some keys, with no step or commodity to choose."""
    is_surveyed = False
    """Whether it estimates a real network from counts made there, and is validated on them."""
    title = ""
    """What it shows, if there is more to say than that these are flows."""
    unit = ""
    """What it counts, if there is a better word than agents and passages."""
    made_of = ""
    """If it is a sum of periods, a phrase that says of which, and in what unit."""
    edge_attributes: Mapping[str, Sequence[Any]] = {}
    """What it remembers of the graph, to label the edges: ``{attribute: value on each edge}``."""
    selected: Any = None
    """If it holds only the trips that pass a place, that place."""
    commodity: Hashable = None
    """If it holds only one of the commodities, that one."""
    trajectories: Callable[[], list[Any]] | None = None
    """If it is made of whole agents, what returns the path of each."""
    periods: Mapping[Any, Any] = {}
    """If ``{period: result}`` was passed, that. All else in the view is of the first period."""

    def __init__(self, result: Any, content: Contents) -> None:
        self.result = result
        self._contents = content
        self.layout = content.layout
        self.commodities = content.commodities
        self.steps = None if content.is_steady else content.chain.steps
        self.on_edges: bool | None = content.layout.on_edges
        self.is_fitted = content.solution is not None

    @property
    def is_steady(self) -> bool:
        return self.steps is None and not self.is_mapping

    def span(self, t: int | None) -> _Span:
        """Return the steps that the moves at t cover, or with None all the moves."""
        if t is not None:
            return t, t + 1
        return (None, None) if self.steps is None else (0, self.steps)

    # Places and values

    def places(self, kind: str) -> list[Any]:
        """Return each "node", "edge", "turn" or "lot", in the order of `values`."""
        layout = self.layout
        if kind == "node":
            return layout.junctions[0]
        if kind == "turn":
            return layout.moves if layout.on_edges else []
        return layout.edges if kind == "edge" else layout.reservoirs

    @property
    def edge_position(self) -> dict[Any, int]:
        return self._contents.edge_position

    def values(self, what: str, t: int | None, commodity: Hashable) -> Floats:
        """Return a quantity that is named as a result's method is.

        With no step, the events of all steps are added up, and the agents are averaged.
        """
        content = self._contents
        if what == "parked":
            values = content.on_states(t, commodity)[len(self.layout.states) :]
        else:
            values = getattr(Arrays(content), what)(t, commodity)
        is_mean = t is None and what in AT_A_STEP
        return values / (content.chain.steps + 1) if is_mean else values

    def keyed(self, what: str, t: int | None, commodity: Hashable) -> tuple[list[Any], Floats]:
        """Return the keys and the values of the "flow" or the "marginal". A key may be a `Sum`."""
        keys = self.layout.edges if what == "flow" else self.layout.states
        return keys, self.values(what, t, commodity)

    def population(self, commodity: Hashable) -> float:
        """Return the number of agents of a flow in time, the parked included."""
        return float(self._contents.on_states(0, commodity).sum())

    # How sure the values are

    def interval(self, commodity: Hashable) -> tuple[Floats, Floats] | None:
        """Return the low and the high flow on each edge, or None if there are no intervals."""
        bounds = self._contents.bounds
        k = self.commodities.select(commodity)
        return bounds(bounds.coverage, k) if bounds is not None and bounds.has(k) else None

    @property
    def coverage(self) -> float | None:
        """The share of the true flows that the intervals should hold."""
        bounds = self._contents.bounds
        return None if bounds is None else bounds.coverage

    def notes(self, commodity: Hashable) -> list[str]:
        """Return some sentences on how far the values can be trusted."""
        return []

    # Counts

    def fit(self, *, as_given: bool = False) -> list[Any]:
        """Return the rows of ``result.fit()``: worst first, or by observation if `as_given`."""
        if not self.is_fitted:
            return []
        rows = list(self.result.fit())
        if as_given:
            rank = {counts.name: counts.source for counts in self._contents.problem.observed}
            rows.sort(key=lambda row: rank[row.observation])
        return rows

    @cached_property
    def counts(self) -> list[Measurement]:
        """The counts of passages that it was fitted to."""
        return [self._measurement(row) for row in self.fit() if row.kind == "Passages"]

    def edge_counts(self) -> Iterator[EdgeCounts]:
        """Yield the `counts` that are not of turns as arrays, which is far quicker."""
        for observed in self._contents.problem.observed if self.is_fitted else ():
            if observed.kind != "Passages":
                continue
            position, keys, k = self.edge_position, observed.keys, observed.commodity
            name = None if k is None else self.commodities.names[k]
            steps = (None, None) if self.steps is None else (observed.start, observed.stop)
            edge = np.fromiter(map(position.get, keys, repeat(-1)), int, len(keys))
            summed: list[tuple[int, int]] = []
            for row in np.flatnonzero(edge < 0).tolist():
                parts = [position.get(part, -1) for part in places_of(keys[row])]
                if len(parts) == 1:
                    edge[row] = parts[0]
                elif min(parts) >= 0:
                    summed += zip(parts, repeat(row))
            if (is_edge := edge >= 0).any():
                yield EdgeCounts(name, steps, False, edge[is_edge], observed.counts[is_edge])
            if summed:
                edges, rows = np.array(summed).T
                yield EdgeCounts(name, steps, True, edges, observed.counts[rows])

    def validated_counts(self) -> list[Measurement]:
        """Return `counts` with the verdicts of a validation, if there is one. That takes time."""
        return self.counts

    def _measurement(self, row: Any) -> Measurement:
        position = self.edge_position
        parts = places_of(row.key)
        is_turn = not all(part in position for part in parts)
        edges = tuple(position[part if part in position else part[0]] for part in parts)
        return Measurement(row.key, edges, is_turn, row.commodity, (row.start, row.stop), row.count)

    # Periods

    def period(self, name: Any) -> "View":
        """Return the view of one of `periods`."""
        view = view_of(self.periods[name])
        if isinstance(self.periods, Summable):
            view.unit = self.periods._unit_of(name) or view.unit
        return view

    def sum_of_periods(self) -> "View | None":
        """Return the view of all the periods together, if they know how to add up.

        It raises `InputError` if they overlap so, or are in such units, that they have no sum.
        """
        return view_of(self.periods.total()) if isinstance(self.periods, Summable) else None


class MappingView(View):
    """``{place: value}``."""

    is_mapping = True

    def __init__(self, mapping: Any) -> None:
        self.result = mapping
        self.commodities = read_commodities(None)
        self.steps = self.on_edges = None
        self.is_fitted = False

    def keyed(self, what: str, t: int | None, commodity: Hashable) -> tuple[list[Any], Floats]:
        """Return all the keys and their values, but for the agents that are parked."""
        if t is not None or commodity is not None:
            asked = arg("commodity" if t is None else "t")
            raise InputError(f"{self.name} is a plain mapping, which has no {asked}.")
        by_key = {}
        for key, value in self.result.items():
            if isinstance(key, Parked):
                continue
            if key in by_key:  # A pandas Series allows that.
                raise InputError(f"{self.name}: {brief(key)} is listed twice.")
            by_key[key] = value
        keys = list(by_key)
        values = list(by_key.values())
        return keys, numbers(values, lambda i: f"{self.name}: the count of {brief(keys[i])}")

    def interval(self, commodity: Hashable) -> None:
        return None


class Viewable:
    """A result of any kind."""

    def _view(self) -> View:
        raise NotImplementedError


class Summable:
    """``{period: result}`` whose periods can be added up."""

    def total(self) -> Viewable:
        raise NotImplementedError

    def _unit_of(self, period: Any) -> str:
        """Return a period's unit if it is a rate, such as "vehicles per hour". A count has none."""
        raise NotImplementedError


def rate_in_words(seconds: float | None) -> str:
    """Return the unit of counts that are per so many seconds, or "" for None and NaN."""
    if seconds is None or np.isnan(seconds):
        return ""
    return f"vehicles per {_RATE_NAMES.get(seconds) or many(seconds / 60, 'minute')}"


def view_of(
    given: Any,
    name: str = "result",
    *,
    periods: bool = False,
    series: bool = False,
    selection: bool = False,
    mapping: bool = False,
) -> View:
    """Return the view of the argument `name`, or refuse it if the output cannot show it.

    Every output takes one result. The keywords say whether it also takes ``{period: result}``, the
    same as a pandas Series, the trips through a place, and ``{place: value}``, those trips too.
    """
    is_series = is_mapping(given) and not isinstance(given, Mapping)
    held = dict(given.items()) if series and is_series else given
    first = next(iter(held.values()), None) if isinstance(held, Mapping) else None
    view = None
    if isinstance(first, Viewable):
        if not periods:
            raise InputError(
                f"{name} has {many(len(held), 'period')}, where one result is needed.",
                "Choose one, as in result[period], or draw all with panels, animate or to_html.",
            )
        view = view_of(first, name)
        view.periods = held
    elif isinstance(given, Viewable):
        view = given._view()
    elif is_mapping(given):
        view = MappingView(given)
    if view and (mapping or not view.is_mapping or (selection and view.selected is not None)):
        view.name = name
        return view
    kinds = "a Result, a Simulation or a mapping" if mapping else "a Result or a Simulation"
    raise InputError(f"{name} must be {kinds}, not {brief(given)}.")
