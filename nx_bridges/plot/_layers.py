"""The numbers that a picture shows: read from a result or a mapping, and matched to the graph."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._advice import Advice, Argument, Message
from .._core.arrays import Floats, Ints
from .._errors import InputError, brief, listing
from .._export.streets import graph_labels, measured
from .._export.tidy import is_periods
from .._graph.layout import Parked, locate
from .._observations.sum import Sum, places_of, unpacked
from .._results.flows import Flows, FlowsInTime, contents
from .._results.through import TripsThrough
from .._traffic.estimator import TrafficResult
from .._values import choice, is_mapping, numbers, whole
from ._figures import ALL_COLOR, color_of
from ._network import Network

UNITS = {"flow": "passages", "counts": "agents"}
_MOST_PANELS, MOST_FRAMES = 200, 1000
"""The periods that panels and an animation take. Either is then held in about a gigabyte."""
Marks = dict[str, Floats]
"""The points to mark on a map, by what they are: "counter", "suspect count" or "selected place"."""


@dataclass(frozen=True, eq=False)
class Layer:
    """One value for each of the graph's edges, or for each of its nodes.

    `step` is None for a whole period. With `has_sums`, some values are shares of a `Sum`.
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


def read_layer(
    network: Network,
    source: Any,
    quantity: str,
    t: Any,
    commodity: Hashable,
    place: str = "result",
    like: Layer | None = None,
) -> Layer:
    """Return the flow or the counts of a result, a simulation or a mapping.

    The places of a `Sum` share its count equally, or as they share the layer `like`.
    """
    unit = UNITS[choice(quantity, "quantity", tuple(UNITS))]
    keys, counts = read_values(source, quantity, t, commodity, place)
    step = None if t is None else int(t)
    if isinstance(source, Flows):
        place, graphs = f"The {place} does not fit this graph", len(network.scan.by_step)
        if isinstance(source, FlowsInTime) and graphs not in (0, source.steps):
            raise InputError(
                f"{place}: it has {source.steps} steps, but the list has {graphs} graphs."
            )
        on_edges = quantity == "flow" or source.agents == "edges"
        values, find = _blank(network, on_edges, place)
        positions = find(keys)
        values[positions] = counts
        title = _heading(source, quantity, step, commodity)
        layer = Layer(values, on_edges, unit, title, color_of(source, commodity), step)
        if not is_traffic(source):
            return layer
        marks = _counters(network, source, commodity, positions)
        return replace(layer, unit="vehicles", marks=marks, is_traffic=True)

    places = unpacked(keys)[0]
    any_node = any(one in network.scan.position for one in places)
    on_edges = quantity == "flow" or (not any_node and all(isinstance(p, tuple) for p in places))
    values, find = _blank(network, on_edges, place)
    is_sum = np.array([isinstance(key, Sum) for key in keys], dtype=bool)
    single = find([key for key in keys if not isinstance(key, Sum)])
    values[single] = counts[~is_sum]
    sums = [(find(keys[i].places), float(counts[i])) for i in np.flatnonzero(is_sum)]
    _share_out(sums, values, single, like.values if like and like.on_edges == on_edges else None)
    layer = Layer(values, on_edges, unit, has_sums=bool(sums))
    return _as_selection(network, source, layer) if isinstance(source, TripsThrough) else layer


def _counters(network: Network, result: Flows, commodity: Hashable, positions: Ints) -> Marks:
    """Return where a result's counts were made. `positions` places its edges in the network."""
    counts = [count for count in measured(result) if commodity in (None, count.commodity)]
    counted = {edge for count in counts for edge in count.edges}
    suspect = {edge for count in counts if count.is_suspect for edge in count.edges}
    edges = {"counter": counted - suspect, "suspect count": suspect}
    return {kind: network.midpoints(positions[sorted(edges[kind])]) for kind in edges}


def _as_selection(network: Network, trips: TripsThrough, layer: Layer) -> Layer:
    """Name and mark the place that the trips were selected by."""
    streets, names, points = graph_labels(network.scan).get("street_name"), [], []
    for place in places_of(trips.place):
        if place in network.scan.position and place not in network.edge_position:
            names.append(f"node {place}")
            points.append(network.points[network.scan.position[place]])
        else:
            edge = place if place in network.edge_position else place[1]  # A turn ends on this.
            position = network.edge_position[edge]
            names.append((streets and streets[position]) or f"{edge[0]} → {edge[1]}")
            points.extend(network.midpoints([position]))
    where = listing(list(dict.fromkeys(names)), 2, quote=False)
    return replace(
        layer,
        title=("Trips" if trips.commodity is None else f"{trips.commodity}, trips")
        + f" through {where}",
        color=color_of(trips.result, trips.commodity),
        unit="vehicles" if is_traffic(trips) else layer.unit,
        marks={"selected place": np.array(points)},
        is_traffic=is_traffic(trips),
    )


def _blank(network: Network, on_edges: bool, place: str) -> tuple[Floats, Callable[..., Ints]]:
    """Return a zero for each edge or node, and a function that finds their positions."""
    position = network.edge_position if on_edges else network.scan.position
    kind = "edge" if on_edges else "node"
    return np.zeros(len(position)), lambda keys: locate(keys, position, place, kind)


def _share_out(
    sums: list[tuple[Ints, float]], values: Floats, counted: Ints, pattern: Floats | None
) -> None:
    """Give what is left of each sum to its places without a value, the smallest sums first.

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
    source: Any, quantity: str, t: Any, commodity: Hashable, place: str
) -> tuple[list[Any], Floats]:
    """Return keys and values. Without a step, flows are summed and counts are averaged."""
    if is_periods(source):
        raise InputError(
            f"{place} has {len(source):,} periods, and this picture shows one. Pass one of them, "
            "as in result[period], or draw them all with panels, animate or to_html."
        )
    if is_mapping(source):
        if t is not None or commodity is not None:
            which = Argument("commodity" if t is None else "t")
            raise InputError(Message(f"{place} is a plain mapping, which has no ", which, "."))
        return _read_mapping(source, place)
    if not isinstance(source, Flows):
        raise InputError(
            f"{place} must be a Result, a Simulation or a mapping, not {brief(source)}."
        )
    if t is not None and not isinstance(source, FlowsInTime):
        raise no_steps(Argument("t"))
    if quantity == "flow":
        return source.edges, source.arrays.flow(t, commodity)
    if not isinstance(source, FlowsInTime):
        raise InputError(
            Message(
                "A steady result says how many agents pass, not how many are there at once.",
                Advice("Draw its flow, with flow_map.", key="python"),
            )
        )
    steps = source.steps + 1 if t is None else 1
    return source.states, source.arrays.marginal(t, commodity) / steps


def _read_mapping(mapping: Any, place: str) -> tuple[list[Any], Floats]:
    """Return the keys and values that are on the network."""
    pairs = [(key, value) for key, value in mapping.items() if not isinstance(key, Parked)]
    keys, seen = [key for key, _ in pairs], set()
    for key in keys:
        if key in seen:
            raise InputError(f"{place}: {brief(key)} is listed twice.")
        seen.add(key)
    return keys, numbers([v for _, v in pairs], lambda i: f"{place}: the count of {brief(keys[i])}")


def _heading(flows: Flows, quantity: str, t: int | None, commodity: Hashable) -> str:
    """Say who and when."""
    if not isinstance(flows, FlowsInTime):
        when = "estimated traffic" if is_traffic(flows) else "steady flow"
    elif t is None:
        when = f"{'mean of steps' if quantity == 'counts' else 'steps'} 0 to {flows.steps}"
    else:
        when = f"step {t}" + (f" to {t + 1}" if quantity == "flow" else "")
    return when.capitalize() if commodity is None else f"{commodity}, {when}"


# Time, or the lack of it


def no_steps(asked: str | Argument) -> InputError:
    """Return the error for asking a steady result about time."""
    return InputError(
        Message(
            "A steady result has no steps, so ",
            asked,
            " has no meaning for it.",
            Advice("flow_map draws the whole period.", key="python"),
        )
    )


def check_comparable(result: Any, other: Any, name: str, t: Any) -> None:
    """Refuse to compare the totals of periods that differ."""
    if not (isinstance(result, Flows) and isinstance(other, Flows)):
        return
    ours, theirs = contents(result), contents(other)
    if ours.is_steady != theirs.is_steady:
        raise InputError(
            Message(
                f"Of the result and {name}, only one is steady, so their periods may differ.",
                Advice("If they do not, pass the .flow() of one of them.", key="python"),
            )
        )
    if t is None and ours.chain.steps != theirs.chain.steps:
        problem = f"The result has {ours.chain.steps} steps and {name} {theirs.chain.steps}."
        raise InputError(Message(problem, Advice("Choose a ", Argument("t"), ".")))


def checked(result: Any) -> Flows:
    """Return `result` if it has commodities to draw."""
    if not isinstance(result, Flows):
        raise InputError(f"result must be a Result or a Simulation, not {brief(result)}.")
    return result


class Moment(NamedTuple):
    """A step of a result, or with `t` None the whole of it, which may be a named period."""

    t: int | None = None
    period: Hashable = None


class Series:
    """What panels and animations run through: a result's steps, or ``{period: result}``."""

    def __init__(self, result: Any, quantity: str | None) -> None:
        given = dict(result.items()) if is_mapping(result) and not is_periods(result) else result
        self.periods = given if is_periods(given) else {}
        self.first = checked(next(iter(self.periods.values()), result))
        self.is_steady = contents(self.first).is_steady
        usual = "flow" if self.is_steady else "counts"
        self._quantity = choice(usual if quantity is None else quantity, "quantity", tuple(UNITS))

    def moments(self, steps: Any, most: int | None = None) -> list[Moment]:
        """Return every period, or the user's `steps`, or at most `most` that are evenly spread."""
        if self.periods and steps is not None:
            problem = " chooses among the steps of one result. Of periods, pass those to draw."
            raise InputError(Message(Argument("steps"), problem))
        if len(self.periods) > (room := MOST_FRAMES if most is None else _MOST_PANELS):
            raise InputError(
                f"There are {len(self.periods):,} periods, and this picture has room for {room:,}.",
                Advice(
                    "Pass a dict of some of them, or chart a street with profile.", key="python"
                ),
            )
        if self.periods:
            return [Moment(None, period) for period in self.periods]
        if self.is_steady and steps is not None:
            raise no_steps(Argument("steps"))
        if self.is_steady:
            return [Moment()]
        last = contents(self.first).chain.steps - (self._quantity == "flow")
        if steps is None:
            steps = np.linspace(0, last, min(most or last + 1, last + 1)).round()
        listed = list(steps) if isinstance(steps, Iterable) and not isinstance(steps, str) else []
        if not listed:
            problem = f" must list the steps to draw, as [0, {last}], not {brief(steps)}."
            raise InputError(Message(Argument("steps"), problem))
        return [Moment(whole(t, "Each of steps", 0, last)) for t in listed]

    def layer(self, network: Network, moment: Moment, commodity: Hashable) -> Layer:
        flows = checked(self.periods[moment.period]) if self.periods else self.first
        layer = read_layer(network, flows, self._quantity, moment.t, commodity)
        if not self.periods:
            return layer
        who = "" if commodity is None else f"{commodity}, "
        return replace(layer, title=f"{who}{moment.period}")


def chosen_commodities(flows: Flows, commodities: Any, most: int) -> list[Hashable]:
    """Return the user's `commodities`, or else all, or their sum if there are over `most`."""
    if commodities is None:
        return list(flows.commodities) if 0 < len(flows.commodities) <= most else [None]
    one = isinstance(commodities, str) or not isinstance(commodities, Iterable)
    if one or (isinstance(commodities, tuple) and commodities in flows.commodities):
        commodities = [commodities]
    names = list(commodities)
    if not names:
        problem = " is empty. Name at least one, or pass None."
        raise InputError(Message(Argument("commodities"), problem))
    for name in names:
        contents(flows).commodities.select(name, "commodities")
    return names
