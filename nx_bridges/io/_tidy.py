"""A result as the columns of a long table, one period at a time.

The columns say where, when and who, under the names that `read_counts` reads, then how many, and
last what else is known of the street: its interval, its labels and its counts. Maps show the same
labels.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, compress, groupby, product, repeat
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Bools, Floats, Ints
from .._utils.errors import InputError, arg
from .._utils.memory import memory_limit
from .._utils.values import choice, is_list, unquoted
from ..bridge._graph import Layout, Parked, Scan
from ..bridge._observations import Sum
from ..bridge._view import AT_A_STEP, View, view_of

OF_COUNTS = ("fit", "validation")
"""These quantities have a row for each count. The others have a row for each place."""
QUANTITIES = ("flow", "marginal", "turns", "waiting", "parking", "creation", "parked", *OF_COUNTS)
ROUTES = "trajectories"
"""This table has rows for each agent, and only a Simulation has it."""
IN_TIME = (*AT_A_STEP, "waiting")
"""A steady flow has none of these quantities."""
_ROW_BYTES = 150
"""About what a row takes in memory as Python objects."""
SHAPE_BYTES = 1000
"""About what a row takes in a GIS layer."""

_TAGS = {"street_name": ("name", "ref"), "road_class": ("highway",)}
"""Each label, and the edge attributes that give it. A motorway often has a number but no name."""
_NO_TEXT = {"", "nan", "None", "<NA>"}
"""What pandas and GraphML leave in place of a missing value."""
NOT_XML = re.compile(r"[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
"""The characters that XML, and so a workbook, cannot hold. A label gets a stand-in for each."""

Labels = dict[str, list[str | None]]
"""The "street_name" and the "road_class" of each edge. A label that no edge has is left out."""
Columns = dict[str, Any]
"""Each column is a list of plain values, in which None is blank, or an array in which NaN is."""
_Run = tuple[int | None, Hashable]
"""A step, or None for all, and a commodity. A table has a row for each place in each run."""


class Place(NamedTuple):
    """What a row is about: a "node", an "edge", a "turn", a "lot", a "sum" of places, or "none"."""

    kind: str
    key: Any


class Rows(NamedTuple):
    """The columns of some rows, and the place of each row."""

    columns: Columns
    places: list[Place]


# Labels


def graph_labels(scan: Scan) -> Labels:
    """Return the labels of a graph's edges, in the order of the scan."""
    edges = scan.edge_items()
    wanted = {tag for tags in _TAGS.values() for tag in tags} & edges.names
    return street_labels({tag: edges.values(tag) for tag in wanted})


def street_labels(attributes: Mapping[str, Sequence[Any]]) -> Labels:
    """Return the labels, given ``{attribute: its value on each edge}``."""
    labels = {}
    for label, tags in _TAGS.items():
        columns = [map(_text, attributes[tag]) for tag in tags if tag in attributes]
        texts = [next(filter(None, choices), None) for choices in zip(*columns, strict=True)]
        if any(texts):
            labels[label] = texts
    return labels


def street_name(labels: Labels, position: int, edge: Any) -> str:
    """Return the name of the edge at a position, or its two ends if it has no name."""
    name = labels["street_name"][position] if "street_name" in labels else None
    return name or f"{edge[0]} → {edge[1]}"


def _text(value: Any) -> str | None:
    """Return an attribute as text. An edge merged from several ways has a list of values."""
    parsed = unquoted(value)
    if is_list(parsed) or isinstance(parsed, set | frozenset):
        return " / ".join(sorted(set(filter(None, map(_text, parsed))))) or None
    return None if str(value) in _NO_TEXT else NOT_XML.sub("\ufffd", str(value))


# The table


@dataclass
class ResultTable:
    """The table of a result: one row for each period, time, commodity and place, in that order.

    The first five fields are the arguments of `to_frame`. The streets are labelled from `scan`, or
    else by what the result remembers. With `through`, flows are of the trips via that place.
    """

    result: Any
    what: str = "flow"
    by_step: bool | None = None
    by_commodity: bool = True
    zeros: bool = True
    scan: Scan | None = None
    through: Any = None
    check_rows: Callable[[int], None] | None = None
    """Refuses a number of rows that the format cannot hold, before any of them is made."""

    def __post_init__(self) -> None:
        choice(self.what, "what", (*QUANTITIES, ROUTES))
        if self.by_step is None:
            self.by_step = self.what in (*AT_A_STEP, ROUTES)
        choice(self.by_step, "by_step", (True, False))
        view = view_of(self.result, periods=True, selection=True)
        self._view = view
        self.has_periods = bool(view.periods)
        self.period_count = len(view.periods) or 1
        if self.scan is None:
            self._labels = street_labels(view.edge_attributes)
        else:
            self._labels = graph_labels(self.scan)
        self._label_row: dict[Any, int] = {}
        if self._labels:
            edges = view.places("edge") if self.scan is None else self.scan.edges
            self._label_row = {edge: i for i, edge in enumerate(edges)}
        self._places: dict[Layout, Rows] = {}
        """The latest columns that say where, which all the periods of one estimate share."""

    def parts(self) -> Iterator[Rows]:
        """Yield the rows of each period. Periods need not all have the same columns."""
        if not self.has_periods:
            yield self._rows(self._view)
        for period in self._view.periods:
            columns, places = self._rows(self._view.period(period))
            yield Rows({"period": [period] * len(places)} | columns, places)

    def whole(self, row_bytes: int = _ROW_BYTES) -> Rows:
        """Return all the rows, as lists. A column that a period lacks is blank there."""
        remaining = self.parts()
        first = next(remaining)
        check_memory(len(first.places) * self.period_count, row_bytes)
        parts = [first, *remaining]
        names: list[str] = []
        for part in parts:
            names = merged_names(names, part.columns)
        columns = {name: [cell for part in parts for cell in cells(part, name)] for name in names}
        return Rows(columns, [place for part in parts for place in part.places])

    def _rows(self, view: View) -> Rows:
        if self.through is not None:
            view = view_of(view.result.through(self.through), selection=True)
        if view.selected is not None and self.what != "flow":
            raise InputError(f'The trips through a place have only a "flow", no {self.what!r}.')
        if self.what in OF_COUNTS:
            columns, places = _fit(view) if self.what == "fit" else _validation(view)
            return Rows(columns | self._label_columns(places), places)
        if self.what == ROUTES:
            return self._routes(view)
        if view.steps is None and (self.by_step or self.what in IN_TIME):
            asked = arg("what", self.what) if self.what in IN_TIME else arg("by_step", True)
            raise InputError(f"A steady flow has no steps, so {asked} has no meaning for it.")
        return self._quantity(view)

    def _quantity(self, view: View) -> Rows:
        """Return a run of all the places for each time and commodity."""
        where, places = self._where(view)
        commodities = [view.commodity]
        if self.by_commodity and view.commodity is None:
            commodities = list(view.commodities.names)
        times: Sequence[int | None] = [None]
        if self.by_step and view.steps is not None:
            times = range(view.steps + (self.what in AT_A_STEP))
        runs = list(product(times, commodities))
        if self.check_rows is not None:
            self.check_rows(len(runs) * len(places) * self.period_count)
        check_memory(len(runs) * len(places))

        columns: Columns = {name: _repeated(column, len(runs)) for name, column in where.items()}
        labels = {name: columns.pop(name) for name in self._labels if name in columns}
        for name, by_run in self._when_and_who(view, runs).items():
            columns[name] = list(chain.from_iterable(repeat(cell, len(places)) for cell in by_run))
        values = np.concatenate([view.values(self.what, *run) for run in runs])
        columns["flow" if self.what == "turns" else self.what] = values
        if self.what == "flow":
            columns |= _intervals(view, commodities)
        columns |= labels
        if self.what == "flow" and (self._labels or view.is_surveyed):
            columns |= _measurements(view, runs)
        rows = Rows(columns, _repeated(places, len(runs)))
        return rows if self.zeros else _kept(rows, values != 0)

    def _routes(self, view: View) -> Rows:
        """Return a row for each agent at each step, or else one with its whole route."""
        if view.trajectories is None or view.steps is None:
            fact = f"{arg('what', ROUTES)} needs whole agents."
            raise InputError(fact, "Pass what dispatch or simulate returned.")
        steps = range(view.steps + 1 if self.by_step else 1)
        check_memory(round(view.population(None)) * (view.steps + 1))
        agents = view.trajectories()
        columns: Columns = {"agent": [number for number in range(len(agents)) for _ in steps]}
        if self.by_commodity and view.commodities.named:
            columns["commodity"] = [agent.commodity for agent in agents for _ in steps]
        if self.by_step:
            rows, is_news = _stops(view.layout, agents)
            columns |= {"step": [*steps] * len(agents)} | rows.columns
            columns |= self._label_columns(rows.places)
        else:
            rows, is_news = _whole_routes(agents)
            columns |= rows.columns
        rows = Rows(columns, rows.places)
        return rows if self.zeros else _kept(rows, is_news)

    def _when_and_who(self, view: View, runs: list[_Run]) -> Columns:
        """Return the columns of the time and the commodity, with one cell for each run."""
        times, commodities = zip(*runs, strict=True)
        columns: Columns = {}
        if self.what in AT_A_STEP and self.by_step:
            columns["step"] = times
        elif self.what not in AT_A_STEP and view.steps is not None:
            columns["start"], columns["stop"] = zip(*map(view.span, times), strict=True)
        if commodities[0] is not None:
            columns["commodity"] = commodities
        return columns

    def _where(self, view: View) -> Rows:
        """Return the places that have the quantity, with the columns that name and label them."""
        layout = view.layout
        if layout not in self._places:
            kind = place_kind(self.what, layout.on_edges)
            places = [Place(kind, key) for key in view.places(kind)]
            if kind == "lot" and not places:
                remedy = f"{arg('population', ...)} turns parking on."
                raise InputError("Nobody is parked in this result.", remedy)
            columns = _place_columns(layout, places, {kind}) | self._label_columns(places)
            self._places = {layout: Rows(columns, places)}
        return self._places[layout]

    def _label_columns(self, places: Sequence[Place]) -> Columns:
        """Label each place by its edge, or by its first edge if it is a turn or a sum."""
        rows = [self._label_row.get(_first_edge(place)) for place in places if self._labels]
        if all(row is None for row in rows):
            return {}
        return {
            name: [None if row is None else texts[row] for row in rows]
            for name, texts in self._labels.items()
        }


def _repeated(column: list[Any], times: int) -> list[Any]:
    """A single run is not copied, so that a writer sees at once that periods share it."""
    return column if times == 1 else column * times


def _kept(rows: Rows, keep: Bools) -> Rows:
    columns = {
        name: list(compress(column, keep)) if isinstance(column, list) else column[keep]
        for name, column in rows.columns.items()
    }
    return Rows(columns, list(compress(rows.places, keep)))


def place_kind(what: str, on_edges: bool) -> str:
    """Return the kind of place that has the quantity `what`."""
    state = "edge" if on_edges else "node"
    kinds = {"flow": "edge", "turns": "turn", "parked": "lot", "marginal": state, "waiting": state}
    return kinds.get(what, "node")


def check_memory(rows: int, row_bytes: int = _ROW_BYTES) -> None:
    """Refuse more rows than this machine could hold at once."""
    if rows * row_bytes > (limit := memory_limit(None)):
        raise InputError(
            f"{rows:,} values do not fit in this machine's memory, which holds about "
            f"{limit / row_bytes:,.0f}.",
            "Ask for totals over the steps or periods, or for a .csv or .parquet file, which is "
            "written one period at a time.",
        )


def cells(rows: Rows, name: str) -> list[Any]:
    """Return a column as a list of plain values, with None for a blank."""
    column = rows.columns.get(name)
    if isinstance(column, np.ndarray):
        blank = np.isnan(column)
        return (np.where(blank, np.array(None), column) if blank.any() else column).tolist()
    return [None] * len(rows.places) if column is None else column


def merged_names(known: Iterable[str], more: Iterable[str]) -> list[str]:
    """Return the names of both sets of columns. A new column goes after its left neighbour."""
    names = list(known)
    position = 0
    for name in more:
        if name not in names:
            names.insert(position, name)
        position = names.index(name) + 1
    return names


# The columns beside a flow


def _intervals(view: View, commodities: Sequence[Hashable]) -> Columns:
    """Return the interval of each row's flow. Rows of one commodity also get that of the total."""
    total = view.interval(None)
    if total is None:
        return {}
    columns: Columns = {}
    if len(commodities) == 1:
        columns["flow_low"], columns["flow_high"] = total
        return columns
    columns["total_flow_low"], columns["total_flow_high"] = np.tile(total, len(commodities))
    own = [view.interval(commodity) for commodity in commodities]
    if any(own):
        blank = np.full(np.shape(total), np.nan)
        columns["flow_low"], columns["flow_high"] = np.hstack([ends or blank for ends in own])
    return columns


def _measurements(view: View, runs: Sequence[_Run]) -> Columns:
    """Return the counts that were made on each row's edge, in a column for each thing counted.

    "measured" compares with the row's own flow. With "_sum" the count covers other edges too, as a
    two-way count does, and with "total_" it covers all the commodities. Repeats are averaged.
    """
    size = len(view.places("edge"))
    is_alone = len(view.commodities.names) == 1
    runs_in = defaultdict(list)
    for run, (t, commodity) in enumerate(runs):
        runs_in[view.span(t)].append((run, commodity))
    by_column: dict[str, list[tuple[Ints, Floats]]] = defaultdict(list)
    for counts in view.edge_counts():
        for run, commodity in runs_in[counts.steps]:
            is_its_own = is_alone or counts.commodity == commodity
            if is_its_own or counts.commodity is None:
                name = "measured" if is_its_own else "total_measured"
                name += "_sum" if counts.is_sum else ""
                by_column[name].append((run * size + counts.edges, counts.values))
    columns = {name: np.full(size * len(runs), np.nan) for name in sorted(by_column)}
    for name, entries in by_column.items():
        rows, values = map(np.concatenate, zip(*entries, strict=True))
        columns[name][rows] = np.bincount(rows, values)[rows] / np.bincount(rows)[rows]
    return columns


# The tables of whole agents


def _stops(layout: Layout, agents: Sequence[Any]) -> tuple[Rows, Bools]:
    """Return where each agent is at each step, and whether it has just started or got there."""
    states = [state for agent in agents for state in agent.states]
    came_by = [edge for agent in agents for edge in (None, *agent.edges)]
    place_of = {state: _counted_place(layout, state, moves=False) for state in layout.all_states}
    places = [place_of[state] for state in states]
    columns = _place_columns(layout, places, {place_kind("marginal", layout.on_edges)})
    if not layout.on_edges and any(len(edge) == 3 for edge in layout.edges[:1]):
        columns["key"] = [edge and edge[2] for edge in came_by]
    columns["moved"] = [edge is not None for edge in came_by]
    if layout.reservoirs:
        if all(lot.lot is None for lot in layout.reservoirs):
            columns.pop("lot", None)
        columns["parked"] = [place.kind == "lot" for place in places]
    before = [state for agent in agents for state in (None, *agent.states[:-1])]
    is_elsewhere = [state != last for state, last in zip(states, before, strict=True)]
    return Rows(columns, places), np.logical_or(is_elsewhere, columns["moved"])


def _whole_routes(agents: Sequence[Any]) -> tuple[Rows, Bools]:
    """Return each agent's route, on the edges that it passes, and whether it goes anywhere."""
    passed = [[Place("edge", edge) for edge in agent.edges if edge] for agent in agents]
    visited = [[str(state) for state, _ in groupby(agent.states)] for agent in agents]

    def on_network(t: int) -> list[Any]:
        states = (agent.states[t] for agent in agents)
        return [None if isinstance(state, Parked) else state for state in states]

    columns: Columns = {
        "origin": on_network(0),
        "destination": on_network(-1),
        "moves": list(map(len, passed)),
        "route": [" → ".join(states) for states in visited],
    }
    places = [Place("sum", tuple(edges)) for edges in passed]
    return Rows(columns, places), np.logical_or(
        [len(states) > 1 for states in visited], columns["moves"]
    )


# The tables with a row for each count


def _fit(view: View) -> Rows:
    if not view.is_fitted:
        asked = arg("what", "fit")
        raise InputError(f"A simulation has no counts to fit: {asked} needs the result of solve.")
    fits = view.fit()
    places = [
        Place("none", None)
        if fit.kind == "Total"
        else _counted_place(view.layout, fit.key, moves=view.steps is None or fit.stop is not None)
        for fit in fits
    ]
    columns: Columns = {"kind": [fit.kind for fit in fits], **_place_columns(view.layout, places)}
    if view.steps is not None:
        columns["step"] = [f.start if f.stop is None and f.kind != "Total" else None for f in fits]
        columns["start"] = [None if fit.stop is None else fit.start for fit in fits]
        columns["stop"] = [fit.stop for fit in fits]
    columns["commodity"] = [fit.key if fit.kind == "Total" else fit.commodity for fit in fits]
    for name in ("count", "sd", "fitted", "residual", "geh"):
        columns[name] = [getattr(fit, name) for fit in fits]
    return Rows(columns, places)


def _validation(view: View) -> Rows:
    """Each count has its estimate from the other stations, unless there were too few of those."""
    if not view.is_surveyed:
        raise InputError(f"{arg('what', 'validation')} needs the result of estimate_traffic.")
    counts = view.validated_counts()
    places = [_counted_place(view.layout, count.place, moves=True) for count in counts]
    columns: Columns = {
        **_place_columns(view.layout, places),
        "commodity": [count.commodity for count in counts],
        "count": [count.value for count in counts],
        "held_out": [count.held_out for count in counts],
        "suspect": [count.is_suspect for count in counts],
        "discounted": [count.is_discounted for count in counts],
    }
    return Rows(columns, places)


# The columns that say where


def _counted_place(layout: Layout, key: Any, *, moves: bool) -> Place:
    """Return the place that a count's key names. `moves` says that it counts passages."""
    if isinstance(key, Sum):
        return Place("sum", tuple(_counted_place(layout, one, moves=moves) for one in key.places))
    if isinstance(key, Parked):
        return Place("lot", key)
    if layout.on_edges:
        return Place("edge" if key in layout.position else "turn", key)
    return Place("edge" if moves else "node", key)


def _first_edge(place: Place) -> Any:
    kind, key = place
    if kind == "sum":
        return _first_edge(key[0])
    return key[0] if kind == "turn" else key if kind == "edge" else None


def _place_columns(layout: Layout, places: Sequence[Place], kinds: Iterable[str] = ()) -> Columns:
    """Return the columns of these places, and those of `kinds` even if no place needs them."""
    has_keys = bool(layout.edges) and len(layout.edges[0]) == 3
    edge = ["u", "v", "key"] if has_keys else ["u", "v"]
    turn = [*edge, "w", "next_key"] if has_keys else [*edge, "w"]
    names = {"node": ["node"], "edge": edge, "turn": turn, "lot": ["lot"], "sum": ["sum"]}
    present = {*kinds, *(place.kind for place in places)}
    columns: Columns = {
        name: [None] * len(places) for kind in names if kind in present for name in names[kind]
    }
    for row, place in enumerate(places):
        for name, cell in zip(names.get(place.kind, ()), _place_cells(place), strict=False):
            columns[name][row] = cell
    return columns


def _place_cells(place: Place) -> tuple[Any, ...]:
    kind, key = place
    if kind == "turn":
        edge, next_edge = key
        return (*edge, *next_edge[1:])  # The next edge starts where the first ends.
    if kind == "sum":
        return (" + ".join(repr(part.key) for part in key),)
    if kind == "lot":
        return (key.lot,)
    return key if kind == "edge" else (key,)
