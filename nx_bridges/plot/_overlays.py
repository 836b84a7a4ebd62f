"""What a picture shows: a result's view, laid over the graph, at one moment or at many.

An `Overlay` is the numbers of one map. A `Timeline` gives panels and animations an overlay for each
step or period.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from .._core.arrays import Floats, Ints
from .._utils.errors import Advice, InputError, arg, brief, listing
from .._utils.values import choice, whole
from ..bridge._contents import locate_on_graph
from ..bridge._observations import Sum, places_of, unpacked
from ..bridge._view import View, view_of
from ..io._tidy import graph_labels, street_name
from ._network import DrawnGraph

ALL_COLOR = "#5b2a86"
PALETTE = ("#0b62a4", "#d1560a", "#0a8563", "#b8387f", "#8a6d00", "#1a9bb5", "#7a4a35", "#555555")
"""The colour of all commodities together, and those of each."""
UNITS = {"flow": "passages", "counts": "agents"}
"""What a picture can show, and its unit."""
_MOST_PANELS = 200
MOST_FRAMES = 1000
"""The most periods that panels and an animation take. Both hold all their maps in memory."""

Marks = dict[str, Floats]
"""The points to mark on a map, by what they are: "counter", "suspect count" or "selected place"."""


@dataclass(frozen=True, eq=False)
class Overlay:
    """One value for each of the graph's edges, or for each of its nodes.

    `step` is None for a whole period. `signed` values are differences. With `has_sums`, some of the
    values are shares of the count of a `Sum`.
    """

    values: Floats
    on_edges: bool
    unit: str
    title: str = ""
    color: str = ALL_COLOR
    step: int | None = None
    signed: bool = False
    has_sums: bool = False
    marks: Marks = field(default_factory=dict)
    is_traffic: bool = False

    @property
    def largest(self) -> float:
        return float(abs(self.values).max(initial=0))


def color_of(view: View, commodity: Hashable) -> str:
    """Return the colour that a commodity has in every picture."""
    k = view.commodities.select(commodity)
    return ALL_COLOR if k is None else PALETTE[k % len(PALETTE)]


def read_values(view: View, quantity: str, t: Any, commodity: Hashable) -> tuple[list[Any], Floats]:
    """Return keys and their values. With no step, flows are summed and agents are averaged."""
    choice(quantity, "quantity", tuple(UNITS))
    if view.is_steady and t is not None:
        raise no_steps(arg("t"))
    if view.is_steady and quantity == "counts":
        raise InputError(
            "A steady result says how many agents pass, not how many are there at once.",
            Advice("Draw its flow with flow_map.", key="python"),
        )
    return view.keyed("flow" if quantity == "flow" else "marginal", t, commodity)


def read_overlay(
    network: DrawnGraph,
    view: View,
    quantity: str = "flow",
    t: Any = None,
    commodity: Hashable = None,
    like: Overlay | None = None,
) -> Overlay:
    """Lay the flow or the counts of a view over the network.

    The places of a `Sum` share its count equally, or in proportion to their values in `like`.
    """
    keys, counts = read_values(view, quantity, t, commodity)
    graphs = len(network.scan.by_step)
    if view.steps and graphs not in (0, view.steps):
        raise InputError(f"{view.name} has {view.steps} steps, but the list has {graphs} graphs.")
    on_edges = quantity == "flow" or _agents_are_on_edges(network, view, keys)
    position = network.edge_position if on_edges else network.scan.position
    kind = "edge" if on_edges else "node"
    find = partial(locate_on_graph, position=position, kind=kind, name=view.name)

    values = np.zeros(len(position))
    sums: dict[int, Sum] = {}
    if view.is_mapping:
        sums = {i: key for i, key in enumerate(keys) if isinstance(key, Sum)}
    singles = find([key for key in keys if not isinstance(key, Sum)] if sums else keys)
    values[singles] = np.delete(counts, list(sums))
    totals = [(find(key.places), float(counts[i])) for i, key in sums.items()]
    _share_out(totals, values, singles, like.values if like and like.on_edges == on_edges else None)

    step = None if t is None else int(t)
    if view.selected is None:
        title = _heading(view, quantity, step, commodity)
        marks = _counters(network, view, commodity, singles) if view.is_surveyed else {}
    else:
        title, marks = _selection(network, view)
        commodity = view.commodity
    return Overlay(
        values,
        on_edges,
        view.unit or UNITS[quantity],
        title,
        color_of(view, commodity),
        step,
        has_sums=bool(sums),
        marks=marks,
        is_traffic=view.is_surveyed,
    )


def _agents_are_on_edges(network: DrawnGraph, view: View, keys: list[Any]) -> bool:
    """If the view does not say, they are if all its places are tuples and none is a node."""
    if view.on_edges is not None:
        return view.on_edges
    places, _ = unpacked(keys)
    return all(isinstance(place, tuple) and place not in network.scan.position for place in places)


def _share_out(
    sums: list[tuple[Ints, float]], values: Floats, counted: Ints, pattern: Floats | None
) -> None:
    """Share the rest of each sum among its places that have no value yet, smallest sum first.

    The widths of a street's two directions then add up to its two-way count.
    """
    known = np.zeros(len(values), dtype=bool)
    known[counted] = True
    for places, count in sorted(sums, key=lambda pair: len(pair[0])):
        rest = places[~known[places]]
        shares = np.ones(len(rest)) if pattern is None or not pattern[rest].any() else pattern[rest]
        values[rest] = max(count - values[places].sum(), 0) * shares / shares.sum()
        known[rest] = True


def _heading(view: View, quantity: str, t: int | None, commodity: Hashable) -> str:
    """Return a map's default title, which names the commodity and the time."""
    if view.steps is None:
        when = view.title or ("steady flow" if view.is_steady else "")
    elif quantity == "flow":
        when = f"steps 0 to {view.steps}" if t is None else f"step {t} to {t + 1}"
    else:
        when = f"mean of steps 0 to {view.steps}" if t is None else f"step {t}"
    return when.capitalize() if commodity is None else f"{commodity}, {when}"


def _counters(network: DrawnGraph, view: View, commodity: Hashable, positions: Ints) -> Marks:
    """Return where the counts were made. `positions` places the view's edges in the network."""
    counts = [count for count in view.validated_counts() if commodity in (None, count.commodity)]
    counted = {edge for count in counts for edge in count.edges}
    suspect = {edge for count in counts if count.is_suspect for edge in count.edges}
    edges = {"counter": counted - suspect, "suspect count": suspect}
    return {kind: network.midpoints(positions[sorted(edges[kind])]) for kind in edges}


def _selection(network: DrawnGraph, view: View) -> tuple[str, Marks]:
    """Return a title that names the place that the trips were selected by, and its marks."""
    labels = graph_labels(network.scan)
    names, points = [], []
    for place in places_of(view.selected):
        if place in network.scan.position and place not in network.edge_position:
            names.append(f"node {place}")
            points.append(network.points[network.scan.position[place]])
        else:
            edge = place if place in network.edge_position else place[1]  # A turn ends on this.
            names.append(street_name(labels, network.edge_position[edge], edge))
            points.extend(network.midpoints([network.edge_position[edge]]))
    who = "Trips" if view.commodity is None else f"{view.commodity}, trips"
    return f"{who} through {first_names(names)}", {"selected place": np.array(points)}


def first_names(names: Iterable[str]) -> str:
    """Return the first two different names for a title, and count the others."""
    return listing(list(dict.fromkeys(names)), 2, quote=False)


def no_steps(asked: str) -> InputError:
    """Return the error for asking a steady result about time."""
    return InputError(
        f"A steady result has no steps, so {asked} has no meaning for it.",
        Advice("flow_map draws the whole period.", key="python"),
    )


def check_comparable(view: View, other: View, name: str, t: Any) -> None:
    """Refuse to compare two results whose totals may cover different lengths of time."""
    if view.is_mapping or other.is_mapping:
        return
    if view.is_steady != other.is_steady:
        raise InputError(
            f"Only one of the result and {name} is steady, so they may cover different times.",
            Advice("If they cover the same time, pass the .flow() of one of them.", key="python"),
        )
    if t is None and view.steps != other.steps:
        raise InputError(
            f"The result has {view.steps} steps and {name} {other.steps}.",
            f"Choose a {arg('t')} to compare them at.",
        )


# Many maps of one result


class Timeline:
    """A result as a sequence of *moments*: its steps, the names of its periods, or just None."""

    def __init__(self, result: Any, quantity: str | None) -> None:
        self.view = view_of(result, periods=True, series=True)
        usual = "flow" if self.view.is_steady else "counts"
        self._quantity = choice(usual if quantity is None else quantity, "quantity", tuple(UNITS))

    def moments(self, steps: Any, most: int | None = None) -> list[Any]:
        """Return every period, or the user's `steps`, or at most `most` evenly spread steps."""
        if self.view.periods:
            return self._periods(steps, MOST_FRAMES if most is None else _MOST_PANELS)
        if self.view.steps is None:
            if steps is not None:
                raise no_steps(arg("steps"))
            return [None]
        last = self.view.steps - (self._quantity == "flow")
        if steps is None:
            steps = np.linspace(0, last, min(most or last + 1, last + 1)).round()
        listed = list(steps) if isinstance(steps, Iterable) and not isinstance(steps, str) else []
        if not listed:
            raise InputError(
                f"{arg('steps')} must list the steps to draw, as in [0, {last}], "
                f"not {brief(steps)}."
            )
        return [whole(t, "Each of steps", 0, last) for t in listed]

    def _periods(self, steps: Any, room: int) -> list[Any]:
        periods = list(self.view.periods)
        if steps is not None:
            raise InputError(
                f"{arg('steps')} chooses among the steps of one result.",
                "To choose periods, pass a dict of those.",
            )
        if len(periods) > room:
            remedy = "Pass a dict of some of them, or chart one street with profile."
            raise InputError(
                f"There are {len(periods):,} periods, and this picture has room for {room:,}.",
                Advice(remedy, key="python"),
            )
        return periods

    def overlay(self, network: DrawnGraph, moment: Any, commodity: Hashable) -> Overlay:
        """Return what is drawn of a commodity at one of the `moments`."""
        if not self.view.periods:
            return read_overlay(network, self.view, self._quantity, moment, commodity)
        overlay = read_overlay(network, self.view.period(moment), self._quantity, None, commodity)
        title = f"{moment}" if commodity is None else f"{commodity}, {moment}"
        return replace(overlay, title=title)


def chosen_commodities(view: View, commodities: Any, most: int) -> list[Hashable]:
    """Return the user's `commodities`, or else all. Over `most` become None, their sum."""
    known = view.commodities.names
    if commodities is None:
        return list(known) if len(known) <= most else [None]
    is_one = isinstance(commodities, str) or not isinstance(commodities, Iterable)
    if is_one or (isinstance(commodities, tuple) and commodities in known):
        commodities = [commodities]
    names = list(commodities)
    if not names:
        raise InputError(f"{arg('commodities')} is empty.", "Name at least one, or pass None.")
    for name in names:
        view.commodities.select(name, "commodities")
    return names
