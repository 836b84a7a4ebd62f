"""The numbers that a picture shows: read from a result or a mapping, and matched to the graph."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._core.arrays import Floats, Ints
from .._utils.errors import Advice, Argument, InputError, brief, listing
from .._utils.values import choice, is_mapping, numbers, whole
from ..bridge._flows import Flows, FlowsInTime, contents
from ..bridge._graph import Parked, locate
from ..bridge._observations import Sum, places_of, unpacked
from ..bridge._steady_result import TripsThrough
from ..io._tidy import graph_labels, is_periods, measured, street_name
from ..traffic._traffic_result import TrafficResult
from ._figures import ALL_COLOR, color_of
from ._network import DrawnGraph

# --------------------------------------------------------------------------------------------------
# The numbers that a picture shows: read from a result or a mapping, and matched to the graph.


UNITS = {"flow": "passages", "counts": "agents"}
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


def is_traffic(source: Any) -> bool:
    """Say whether `source` is a traffic estimate or a part of one, and so counts vehicles."""
    if isinstance(source, TripsThrough):
        source = source.result
    return isinstance(next(iter(source.values())) if is_periods(source) else source, TrafficResult)


def read_overlay(
    network: DrawnGraph,
    source: Any,
    quantity: str,
    t: Any,
    commodity: Hashable,
    argument: str = "result",
    like: Overlay | None = None,
) -> Overlay:
    """Return the flow or the counts of a result, a simulation or a mapping.

    Errors call `source` by the name `argument`. The places of a `Sum` share its count equally, or
    in proportion to their values in the overlay `like`.
    """
    unit = UNITS[choice(quantity, "quantity", tuple(UNITS))]
    unit = "vehicles" if is_traffic(source) else unit
    keys, counts = read_values(source, quantity, t, commodity, argument)
    step = None if t is None else int(t)
    if isinstance(source, Flows):
        argument, graphs = f"The {argument} does not fit this graph", len(network.scan.by_step)
        if isinstance(source, FlowsInTime) and graphs not in (0, source.steps):
            raise InputError(
                f"{argument}: it has {source.steps} steps, but the list has {graphs} graphs."
            )
        on_edges = quantity == "flow" or source.agents == "edges"
        values, find = _blank(network, on_edges, argument)
        positions = find(keys)
        values[positions] = counts
        title = _heading(source, quantity, step, commodity)
        overlay = Overlay(values, on_edges, unit, title, color_of(source, commodity), step)
        marks = _counters(network, source, commodity, positions) if is_traffic(source) else {}
        return replace(overlay, marks=marks, is_traffic=is_traffic(source))

    places = unpacked(keys)[0]
    any_node = any(place in network.scan.position for place in places)
    on_edges = quantity == "flow" or (not any_node and all(isinstance(p, tuple) for p in places))
    values, find = _blank(network, on_edges, argument)
    is_sum = np.array([isinstance(key, Sum) for key in keys], dtype=bool)
    singles = find([key for key in keys if not isinstance(key, Sum)])
    values[singles] = counts[~is_sum]
    sums = [(find(keys[i].places), float(counts[i])) for i in np.flatnonzero(is_sum)]
    _share_out(sums, values, singles, like.values if like and like.on_edges == on_edges else None)
    overlay = Overlay(values, on_edges, unit, has_sums=bool(sums))
    return _as_selection(network, source, overlay) if isinstance(source, TripsThrough) else overlay


def _counters(network: DrawnGraph, result: Flows, commodity: Hashable, positions: Ints) -> Marks:
    """Return where a result's counts were made. `positions` places its edges in the network."""
    counts = measured(result, validated=True)
    counts = [count for count in counts if commodity in (None, count.commodity)]
    counted = {edge for count in counts for edge in count.edges}
    suspect = {edge for count in counts if count.is_suspect for edge in count.edges}
    edges = {"counter": counted - suspect, "suspect count": suspect}
    return {kind: network.midpoints(positions[sorted(edges[kind])]) for kind in edges}


def _as_selection(network: DrawnGraph, trips: TripsThrough, overlay: Overlay) -> Overlay:
    """Name and mark the place that the trips were selected by."""
    labels, names, points = graph_labels(network.scan), [], []
    for place in places_of(trips.place):
        if place in network.scan.position and place not in network.edge_position:
            names.append(f"node {place}")
            points.append(network.points[network.scan.position[place]])
        else:
            edge = place if place in network.edge_position else place[1]  # A turn ends on this.
            names.append(street_name(labels, network.edge_position[edge], edge))
            points.extend(network.midpoints([network.edge_position[edge]]))
    who = "Trips" if trips.commodity is None else f"{trips.commodity}, trips"
    title = f"{who} through {listing(list(dict.fromkeys(names)), 2, quote=False)}"
    color, marks = color_of(trips.result, trips.commodity), {"selected place": np.array(points)}
    return replace(overlay, title=title, color=color, marks=marks, is_traffic=is_traffic(trips))


def _blank(
    network: DrawnGraph, on_edges: bool, argument: str
) -> tuple[Floats, Callable[..., Ints]]:
    """Return a zero for each edge or node, and a function that finds their positions."""
    position = network.edge_position if on_edges else network.scan.position
    kind = "edge" if on_edges else "node"
    return np.zeros(len(position)), lambda keys: locate(keys, position, argument, kind)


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


def read_values(
    source: Any, quantity: str, t: Any, commodity: Hashable, argument: str
) -> tuple[list[Any], Floats]:
    """Return places and their values. With no step, flows are summed and agents are averaged."""
    if is_periods(source):
        raise InputError(
            f"{argument} has {len(source):,} periods, and this picture shows one. Choose it, "
            "as in result[period], or draw them all with panels, animate or to_html."
        )
    if is_mapping(source):
        if t is not None or commodity is not None:
            which = Argument("commodity" if t is None else "t")
            raise InputError(f"{argument} is a plain mapping, which has no ", which, ".")
        return _read_mapping(source, argument)
    if not isinstance(source, Flows):
        raise InputError(
            f"{argument} must be a Result, a Simulation or a mapping, not {brief(source)}."
        )
    if t is not None and not isinstance(source, FlowsInTime):
        raise no_steps(Argument("t"))
    if quantity == "flow":
        return source.edges, source.arrays.flow(t, commodity)
    if not isinstance(source, FlowsInTime):
        raise InputError(
            "A steady result says how many agents pass, not how many are there at once.",
            Advice("Draw its flow with flow_map.", key="python"),
        )
    steps = source.steps + 1 if t is None else 1
    return source.states, source.arrays.marginal(t, commodity) / steps


def _read_mapping(mapping: Any, argument: str) -> tuple[list[Any], Floats]:
    """Return a mapping's keys and values, without the agents that are parked."""
    pairs = [(key, value) for key, value in mapping.items() if not isinstance(key, Parked)]
    keys, seen = [key for key, _ in pairs], set()
    for key in keys:
        if key in seen:
            raise InputError(f"{argument}: {brief(key)} is listed twice.")
        seen.add(key)
    return keys, numbers(
        [v for _, v in pairs], lambda i: f"{argument}: the count of {brief(keys[i])}"
    )


def _heading(flows: Flows, quantity: str, t: int | None, commodity: Hashable) -> str:
    """Return a map's default title, which names the commodity and the time."""
    if not isinstance(flows, FlowsInTime):
        when = "estimated traffic" if is_traffic(flows) else "steady flow"
    elif t is None:
        when = f"{'mean of steps' if quantity == 'counts' else 'steps'} 0 to {flows.steps}"
    else:
        when = f"step {t}" + (f" to {t + 1}" if quantity == "flow" else "")
    return when.capitalize() if commodity is None else f"{commodity}, {when}"


def no_steps(asked: str | Argument) -> InputError:
    """Return the error for asking a steady result about time."""
    return InputError(
        "A steady result has no steps, so ",
        asked,
        " has no meaning for it.",
        Advice("flow_map draws the whole period.", key="python"),
    )


def check_comparable(result: Any, other: Any, name: str, t: Any) -> None:
    """Refuse to compare two results whose totals may cover different lengths of time."""
    if not (isinstance(result, Flows) and isinstance(other, Flows)):
        return
    steps, other_steps = contents(result).chain.steps, contents(other).chain.steps
    if contents(result).is_steady != contents(other).is_steady:
        raise InputError(
            f"Only one of the result and {name} is steady, so they may cover different times.",
            Advice("If they cover the same time, pass the .flow() of one of them.", key="python"),
        )
    if t is None and steps != other_steps:
        problem = f"The result has {steps} steps and {name} {other_steps}."
        raise InputError(problem, Advice("Choose a ", Argument("t"), " to compare them at."))


def checked(result: Any) -> Flows:
    """Return `result`, or refuse it if it is no result or simulation."""
    if not isinstance(result, Flows):
        raise InputError(f"result must be a Result or a Simulation, not {brief(result)}.")
    return result


# --------------------------------------------------------------------------------------------------
# What panels and animations run through: the steps or periods of a result, and its commodities.


_MOST_PANELS, MOST_FRAMES = 200, 1000
"""The most periods that panels and an animation take. Both hold all their maps in memory."""


class Timeline:
    """A result as a sequence of *moments*: its steps, the names of its periods, or just None."""

    def __init__(self, result: Any, quantity: str | None) -> None:
        given = dict(result.items()) if is_mapping(result) and not is_periods(result) else result
        self.periods = given if is_periods(given) else {}
        self.first = checked(next(iter(self.periods.values()), result))
        self.is_steady = contents(self.first).is_steady
        usual = "flow" if self.is_steady else "counts"
        self._quantity = choice(usual if quantity is None else quantity, "quantity", tuple(UNITS))

    def moments(self, steps: Any, most: int | None = None) -> list[Any]:
        """Return every period, or the user's `steps`, or at most `most` evenly spread steps."""
        if self.periods and steps is not None:
            said = (
                " chooses among the steps of one result. To choose periods, pass a dict of those."
            )
            raise InputError(Argument("steps"), said)
        if len(self.periods) > (room := MOST_FRAMES if most is None else _MOST_PANELS):
            said = (
                f"There are {len(self.periods):,} periods, and this picture has room for {room:,}."
            )
            advice = "Pass a dict of some of them, or chart one street with profile."
            raise InputError(said, Advice(advice, key="python"))
        if self.is_steady and steps is not None:
            raise no_steps(Argument("steps"))
        if self.periods or self.is_steady:
            return list(self.periods) or [None]
        last = contents(self.first).chain.steps - (self._quantity == "flow")
        if steps is None:
            steps = np.linspace(0, last, min(most or last + 1, last + 1)).round()
        listed = list(steps) if isinstance(steps, Iterable) and not isinstance(steps, str) else []
        if not listed:
            said = f" must list the steps to draw, as in [0, {last}], not {brief(steps)}."
            raise InputError(Argument("steps"), said)
        return [whole(t, "Each of steps", 0, last) for t in listed]

    def overlay(self, network: DrawnGraph, moment: Any, commodity: Hashable) -> Overlay:
        """Return what is drawn of a commodity at one of the `moments`."""
        if not self.periods:
            return read_overlay(network, self.first, self._quantity, moment, commodity)
        result = checked(self.periods[moment])
        overlay = read_overlay(network, result, self._quantity, None, commodity)
        return replace(
            overlay, title=f"{moment}" if commodity is None else f"{commodity}, {moment}"
        )


def chosen_commodities(flows: Flows, commodities: Any, most: int) -> list[Hashable]:
    """Return the user's `commodities`, or else all. Over `most` become None, their sum."""
    if commodities is None:
        return list(flows.commodities) if 0 < len(flows.commodities) <= most else [None]
    is_one = isinstance(commodities, str) or not isinstance(commodities, Iterable)
    if is_one or (isinstance(commodities, tuple) and commodities in flows.commodities):
        commodities = [commodities]
    names = list(commodities)
    if not names:
        problem = " is empty. Name at least one, or pass None."
        raise InputError(Argument("commodities"), problem)
    for name in names:
        contents(flows).commodities.select(name, "commodities")
    return names
