"""`road_prior`: a prior for vehicles on a street graph, from its tags and shapes alone.

The graph is read into arrays (`_streets`), and `drivers` puts each vehicle on them (`_vehicles`,
`_turns`). Each vehicle's turns, and where its trips start and end, then come from routed trips or
from the local rules (`_routing`). They are written as attributes of the line graph.

With a step on the graph, `doubt_volumes` can tell counts that no road could carry. Every solve
makes that check, which holds only for vehicles on lanes, and so is no part of `bridge`.
"""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import networkx as nx
import numpy as np

from .._core.arrays import Bools, Floats, ratio
from .._utils.errors import Advice, InputError, amount, arg, brief, listing, warn
from .._utils.signatures import plain_signature
from .._utils.values import choice, fraction, number, positive
from ..bridge._attributes import attribute_name, store
from ..bridge._graph import FROM_GATE, STEADY_ONLY
from ..bridge._line_graph import line_graph
from ..bridge._observations import places_of
from ..bridge._problem import Problem
from ._geometry import bearings
from ._routing import TRIP_LENGTH, Driving, by_local_rules, kinds_of_trip, mixed
from ._streets import Streets
from ._tags import CLASSES, WARNED_OF_CLASSES
from ._turns import Turns, cut_streets, kerb_rates
from ._vehicles import PROFILES, Vehicle, check_directions, preferences, read_vehicles, travel_times

_U_TURN = 0.01
"""The default odds of a U-turn where there is another way on."""
_MATERIAL_BIAS = 0.1
"""The share of extra travel time above which a step is too long."""
_MOST_CREATION = 0.9
"""Below 1, so that a parked vehicle can always stay parked."""
_ROLES = ("weight", "start", "stay", "parking", "creation", "lot")
"""The attributes that make a prior. The street graph's own are not taken for them."""
_TAKEN = (*(f"{name}_" for name in (*_ROLES, "travel_time")), FROM_GATE)
"""A tag that starts like this, such as ``start_date``, could pass for a commodity's prior."""


@plain_signature
def road_prior(
    G: nx.Graph,
    step: float | None = None,
    *,
    routed: bool | None = None,
    vehicles: Iterable[str] | Mapping[Any, Vehicle | str] = ("car", "truck"),
    banned_turns: Iterable[Any] | Mapping[Any, Iterable[Any]] = (),
    u_turn: float = _U_TURN,
    open_boundary: bool | Iterable[Hashable] | None = None,
    street_parking: bool | None = None,
    trip_length: float = TRIP_LENGTH,
    parked_share: float = 0.5,
) -> nx.DiGraph:
    """Return the line graph of a street graph, with a prior for driving on it.

    The line graph has a node for each directed edge of `G`, and an edge for each turn. Without a
    `step`, the prior is for `solve_steady`: trips start and end along the streets and at the gates,
    where roads lead out of the network, and they follow quick routes. With a `step`, it is for
    `solve`: a vehicle stays on an edge for that edge's travel time on average, and then prefers
    gentle turns and main roads.

    Parameters
    ----------
    G : NetworkX graph
        The streets, as from OSMnx or `read_network`, in any coordinate system. It is not changed.
        An edge takes the seconds in its ``travel_time``. Without one, it takes the time to drive
        its ``length`` at ``speed_kph``, at ``maxspeed`` or at the usual speed of its ``highway``
        class.
    step : number, optional
        The seconds that one step lasts.
    vehicles : names, or ``{commodity: Vehicle or name}``
        How each commodity drives. Commodities named "car", "truck", "bicycle" and "pedestrian" have
        built-in profiles, unless you replace them here. A commodity with any other name, or with
        none, drives as the first vehicle. Only the vehicles listed here get `routed` turns.
    banned_turns : list, or ``{commodity: list}``
        The turns that are forbidden. Each is a pair of edges, or three nodes ``(from, via, to)``.
    open_boundary : bool or list of nodes, optional
        If True, vehicles leave and enter where the network was cut out of a larger one. A list
        names those nodes. Vehicles outside count as parked, so `solve` then needs ``population=``.
        The default is True without a `step`, and False with one.

    Returns
    -------
    networkx.DiGraph
        The line graph, ready to solve. Afterwards, ``result.write(G)`` writes the flows on the
        streets. A road that is shorter than a step still takes a whole one, and
        ``graph["step_bias"]`` is the share by which that lengthens the network's travel times.

    Other Parameters
    ----------------
    routed : bool, optional
        If True, the chance of each turn comes from simulated trips along quickest paths. If False,
        it comes from the turn's angle and the class of the next road alone. The default is True
        without a `step`, and False with one.
    u_turn : number
        The odds of a U-turn where there is another way on. At a dead end, a U-turn is certain.
    street_parking : bool, optional
        Whether vehicles park, and set off, along the streets. With a `step`, `solve` then needs
        ``population=``. The default is True if the boundary is open or there is no `step`.
    trip_length : number
        The mean distance in metres that a vehicle drives, on streets where it could park, before it
        parks. Routed trips grow longer in proportion.
    parked_share : number
        The share of the population that is parked or outside when as many vehicles join the streets
        as leave them.

    Warns
    -----
    UserWarning
        If ``step_bias`` is over 10%. The message suggests a shorter step.

    Notes
    -----
    Routed trips join two nodes in proportion to the streets that meet at each, or to the size of
    the road at a gate, and to ``exp(-time / decay)`` for decays of 5, 15 and 45 minutes, or longer
    in a large region. They take the quickest path under random travel times, with a delay for each
    turn. 15% of the traffic follows the local rules, so that every open turn is used. The random
    draws are seeded: one graph always gives one prior.

    Examples
    --------
    >>> G = nx.DiGraph()
    >>> places = {"south": (0, -100), "middle": (0, 0), "north": (0, 100), "east": (100, 0)}
    >>> G.add_nodes_from((name, {"x": x, "y": y}) for name, (x, y) in places.items())
    >>> roads = [("south", "middle"), ("middle", "north"), ("middle", "east")]
    >>> G.add_edges_from(roads, length=100, highway="residential", maxspeed="30")
    >>> L = nxb.road_prior(G, step=2)
    >>> nxb.solve(L, {("south", "middle"): 90}, None, steps=60).write(G)
    >>> [round(G.edges["middle", end]["bridge_flow"]) for end in ("north", "east")]
    [80, 10]
    """
    # 1. Read the arguments and the streets.
    steady = step is None
    step = None if steady else positive(step, "step")
    routed = _switch(routed, "routed", steady)
    fraction(parked_share, "parked_share")
    trip_length = positive(trip_length, "trip_length")
    named = read_vehicles(vehicles)
    streets = Streets(G)
    L = line_graph(G, **dict.fromkeys(_ROLES))  # type: ignore[arg-type]

    # 2. Settle where trips start and end.
    open_boundary = steady if open_boundary is None else open_boundary
    cut = cut_streets(streets, open_boundary)
    is_open = steady or open_boundary is True or bool(cut.any())
    at_kerb = _switch(street_parking, "street_parking", is_open)
    # Drivers head for the gates even where the network is then closed, so the turns are the same.
    heading_for = cut_streets(streets, True) if routed and not is_open else cut
    places = _TripPlaces(cut, heading_for, at_kerb, trip_length, float(parked_share))

    # 3. Make a prior for each named vehicle, and for each other built-in one.
    profiles = named | {name: v for name, v in PROFILES.items() if name not in named}
    fleet = drivers(streets, profiles, banned_turns, number(u_turn, "u_turn"))
    if step is None:
        L.graph[STEADY_ONLY] = True
        prior_of = places.steady
    else:
        times = [fleet[name].time[fleet[name].preference > 0] for name in named]
        L.graph.update(step=step, step_bias=_checked_bias(times, step))
        prior_of = partial(places.in_time, step=step)
    priors = {name: prior_of(driving, routed and name in named) for name, driving in fleet.items()}
    warn_if_unplaced(streets)
    check_directions(streets, named)

    # 4. Write them on the line graph.
    _store(L, priors)
    _store_bearings(L, streets)
    from_gate = cut[streets.tail] > 0
    if from_gate.any() or at_kerb:
        for name in named:
            from_gate |= fleet[name].entrances()
    if from_gate.any():
        nx.set_node_attributes(L, dict(zip(L, from_gate.tolist(), strict=True)), FROM_GATE)
    return L


def _switch(value: Any, name: str, default: bool) -> bool:
    return default if value is None else bool(choice(value, name, (True, False)))


# The vehicles on the streets


def drivers(
    streets: Streets, profiles: Mapping[Hashable, Vehicle], banned: Any, u_turn: float = _U_TURN
) -> dict[Hashable, Driving]:
    """Put each vehicle on the streets. The first must have somewhere to drive."""
    turns = Turns(streets)
    fleet = {}
    for name, allowed in _allowed_turns(turns, banned, list(profiles)).items():
        preference = preferences(profiles[name], streets)
        weight = turns.weights(preference, allowed, u_turn)
        time = travel_times(profiles[name], streets)
        fleet[name] = Driving(streets, turns, preference, time, weight)
    name, first = next(iter(fleet.items()))
    if not first.preference.any():
        raise InputError(
            f"Every road of the graph is closed to {brief(name)}.",
            "Pass a network for driving.",
            f"For paths, pass {arg('vehicles', 'pedestrian')}.",
            Advice("Or give a Vehicle whose preferences and access open them.", key="python"),
        )
    _warn_of_unknown_classes(streets, profiles[name])
    if not first.time[first.preference > 0].any():
        raise InputError("Every road of the graph has zero length or travel time.")
    return fleet


def _allowed_turns(turns: Turns, banned: Any, names: list[Hashable]) -> dict[Hashable, Bools]:
    """Return the turns that each vehicle may make. `banned` is for all of them, or by vehicle."""
    if not isinstance(banned, Mapping):
        return dict.fromkeys(names, turns.allowed(banned))
    if unknown := [name for name in banned if name not in names]:
        raise InputError(
            f"{arg('banned_turns')}: {brief(unknown[0])} is not one of the vehicles "
            f"({listing(names)}).",
            "Give a list of turns, or {vehicle: list of turns}.",
        )
    return {name: turns.allowed(banned.get(name, ())) for name in names}


def _warn_of_unknown_classes(streets: Streets, vehicle: Vehicle) -> None:
    """Warn if most roads have classes of their own, such as "A Road", that mean nothing here."""
    if streets.scan.graph in WARNED_OF_CLASSES:
        return
    known = {*CLASSES, *vehicle.preferences, "road"}  # In OSM, "road" stands for no class.
    is_unknown = ~streets.where(known.issuperset, "highway")
    if is_unknown.mean() > 0.5 and "highway" in streets.scan.edge_items().names:
        unknown = sorted(set().union(*streets.tag("highway")) - known)
        warn(
            f"The road classes {listing(unknown, 5)} are not OpenStreetMap's, so drivers prefer "
            "none of them.",
            "Rename them to motorway, primary, secondary, tertiary or residential, as the classes "
            "of read_network can.",
        )


def warn_if_unplaced(streets: Streets) -> None:
    """Warn of the edges that have no position, and so no direction."""
    if unplaced := streets.listed(streets.shapes.unplaced):
        fact = f"The direction of {unplaced} is unknown, so turns there count as right angles."
        warn(fact, "Give the nodes x and y.")


# Each vehicle's prior


@dataclass(frozen=True, eq=False)
class _TripPlaces:
    """Where the trips of all vehicles start and end, from which each vehicle's prior is made.

    A prior is an array over the streets for each attribute, and one over the turns under "turn".
    """

    cut: Floats
    """How many streets lead out of the network from each node."""
    heading_for: Floats
    """The same for routed trips, which head for the gates even if those are then closed."""
    at_kerb: bool
    """Whether vehicles park along the streets."""
    trip_length: float
    parked_share: float

    def steady(self, driving: Driving, routed: bool) -> dict[str, Floats]:
        """Return the prior for `solve_steady`."""
        if routed:
            flows = mixed(kinds_of_trip(driving, self.heading_for, self.trip_length))
        else:
            flows = by_local_rules(driving, self.cut, self.trip_length)
        moves, parks = flows.chain()
        starts = flows.starts
        if not self.at_kerb:
            leaves, entered = driving.parking(self.cut, 0.0)
            parks, starts = parks * (leaves > 0), starts * (entered > 0)
        return {
            "turn": _conditional(driving, moves),
            "weight": driving.preference,
            "travel_time": driving.time,
            "parking": parks,
            "creation": ratio(starts, 2 * starts.sum()),  # Only the ratios of these matter.
        }

    def in_time(self, driving: Driving, routed: bool, step: float) -> dict[str, Floats]:
        """Return the prior for `solve`, with steps of so many seconds."""
        weight, time = driving.preference, driving.time
        turn, traffic = driving.turn_weight, weight
        if routed:
            flows = mixed(kinds_of_trip(driving, self.heading_for, self.trip_length))
            turn, traffic = _conditional(driving, flows.chain()[0]), flows.flow
        # The vehicles on an edge are its traffic times its travel time.
        start = traffic * np.maximum(time, step)
        # With this chance of staying, the time spent there is geometric, with that mean.
        stay = 1 - step / np.maximum(time, step)
        prior = {"turn": turn, "weight": weight, "start": start, "stay": stay, "travel_time": time}
        if self.at_kerb or self.cut.any():
            kerb = kerb_rates(driving.streets, self.trip_length) * self.at_kerb
            prior["parking"], entered = driving.parking(self.cut, kerb)
            # With `parked_share` parked, as many join the streets in a step as leave them.
            leaving = ratio((start * ((1 - stay) * prior["parking"])).sum(), start.sum())
            joining = float(leaving * (1 - self.parked_share) / self.parked_share)
            entering = weight * (entered + kerb)
            prior["creation"] = ratio(entering, entering.sum()) * min(joining, _MOST_CREATION)
        return prior


def _conditional(driving: Driving, moves: Floats) -> Floats:
    """Return each turn's share of those who drive on, by the local rules where no trip does."""
    turns = driving.turns
    weight = np.where(turns.out_of(moves)[turns.src] > 0, moves, driving.turn_weight)
    return ratio(weight, turns.out_of(weight)[turns.src])


# Steps that are longer than roads


def _bias(times: Floats, step: float) -> float:
    """Return the share by which the edges take too long, since each needs at least one step."""
    return float(ratio(np.maximum(step - times, 0).sum(), times.sum()))


def _checked_bias(times: list[Floats], step: float) -> float:
    """Return the bias of the vehicle that is slowed most, and warn if it is material."""
    worst = max(times, key=lambda seconds: _bias(seconds, step))
    bias = _bias(worst, step)
    if bias > _MATERIAL_BIAS:
        shorter = arg("step", _shorter_step(times, step))
        warn(
            f"{np.mean(worst < step):.0%} of the roads are shorter than one step of {step:g} "
            f"s, but each takes a whole step, so travel times are {bias:.0%} too long.",
            Advice(f"Use {shorter} or less, with more steps to match.", key="road_step"),
        )
    return bias


def _shorter_step(times: list[Floats], step: float) -> float:
    """Return the longest round step below `step` at which no vehicle's bias is material."""
    decade = math.ceil(math.log10(step))
    while True:
        for leading in (8, 6, 5, 4, 3, 2.5, 2, 1.5, 1):
            shorter = float(f"{leading}e{decade}")
            if shorter < step and all(_bias(time, shorter) <= _MATERIAL_BIAS for time in times):
                return int(shorter) if shorter.is_integer() else shorter
        decade -= 1


# Counts that no road could carry in their steps

_MOST_PER_SECOND = 5.0
"""A lane carries about half a vehicle a second, so no road of ten lanes carries more."""
_BURST = 50
"""This many vehicles may pass in a burst, however short the time."""


def doubt_volumes(problem: Problem) -> None:
    """Warn of passages that no road could carry, if the graph says how long a step takes."""
    if problem.step_seconds is None:
        return
    too_many = []
    for observed in problem.observed:
        if observed.stop is None or observed.upper:
            continue
        seconds = problem.step_seconds * (observed.stop - observed.start)
        most = _MOST_PER_SECOND * seconds
        for i in np.flatnonzero(observed.counts > max(most, _BURST)).tolist():
            key, count = observed.keys[i], observed.counts[i]
            if count > most * len(places_of(key)):
                too_many.append(f"{amount(count)} at {brief(key)} in {seconds:g} s")
    if too_many:
        counts = listing(too_many, 3, quote=False)
        warn(
            f"No road carries {counts}. These look like hourly or daily volumes.",
            Advice("For those, use estimate_traffic or solve_steady.", key="steady"),
        )


# The attributes of the line graph


def _store(L: nx.DiGraph, priors: dict[Hashable, dict[str, Floats]]) -> None:
    """Write the first vehicle's values as the default, and the others' where they differ."""
    nodes = [data for _, data in L.nodes(data=True)]
    edges = [data for *_, data in L.edges(data=True)]
    for key in {key for key in set().union(*nodes) if str(key).startswith(_TAKEN)}:
        for data in nodes:
            data.pop(key, None)
    first = next(iter(priors.values()))
    for name, prior in priors.items():
        for role, values in prior.items():
            if prior is first or not np.array_equal(values, first[role]):
                dicts, key = (edges, "weight") if role == "turn" else (nodes, role)
                store(dicts, attribute_name(key, None if prior is first else name), values)


def _store_bearings(L: nx.DiGraph, streets: Streets) -> None:
    """Write each edge's degrees clockwise from north, against which a count's heading is read."""
    tail, head = streets.shapes.nodes[streets.tail], streets.shapes.nodes[streets.head]
    chords = streets.shapes.flat(head - tail, tail[:, 1])
    for (_, data), bearing in zip(L.nodes(data=True), bearings(chords).tolist(), strict=True):
        if not math.isnan(bearing):
            data["bearing"] = bearing
