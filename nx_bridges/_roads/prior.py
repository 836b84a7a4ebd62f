"""A prior for vehicles on a street graph, from its tags and shapes alone."""

import warnings
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np

from .._core.arrays import Bools, Floats, group_sum
from .._errors import InputError, brief, listing
from .._graph.scan import FROM_GATE
from .._prior.line_graph import line_graph
from .._values import choice, number
from . import parking, waiting
from .parking import cut_streets
from .streets import Streets
from .turns import Turns
from .vehicles import PROFILES, Vehicle, positive, preferences, read_vehicles, travel_times

_ROLES = ("weight", "start", "stay", "parking", "creation", "lot")
_TAKEN = (*(f"{name}_" for name in (*_ROLES, "travel_time")), FROM_GATE)
"""A tag that starts like this, such as ``start_date``, could pass for a commodity's prior."""


def road_prior(
    G: nx.Graph,
    step: float,
    *,
    vehicles: Iterable[str] | Mapping[Any, Vehicle | str] = ("car", "truck"),
    banned_turns: Iterable[Any] | Mapping[Any, Iterable[Any]] = (),
    u_turn: float = 0.01,
    open_boundary: bool | Iterable[Hashable] = False,
    street_parking: bool | None = None,
    trip_length: float = 3000.0,
    parked_share: float = 0.5,
) -> nx.DiGraph:
    """Return the line graph of a street graph, with a prior for driving on it.

    Vehicles wait on an edge for its travel time on average, and prefer gentle turns and main roads.

    Parameters
    ----------
    G : NetworkX graph
        As from OSMnx, projected or not, or as ``nx.read_graphml`` reads one. It is left alone.
        An edge takes its `travel_time`, else its `length` at `speed_kph`, `maxspeed` or the usual
        speed of its `highway` class.
    step : number
        Seconds per step.
    vehicles : names, or ``{commodity: Vehicle or name}``
        The profiles of the commodities. Commodities named "car" and "truck" have the built-in
        profiles unless they are replaced here. Any other, or an unnamed one, drives as the first.
    banned_turns : list, or ``{commodity: list}``
        Each is a pair of edges, or three nodes ``(from, via, to)``.
    u_turn : number
        The odds of a U-turn where there is another way on. At a dead end it is certain.
    open_boundary : bool or list of nodes
        Let vehicles leave and enter where the network was cut out, or at these nodes. Those
        outside count as parked, so `solve` then needs ``population=``.
    street_parking : bool, optional
        Let vehicles park, and set off, along the streets. It too needs ``population=``. By
        default it is on if the boundary is open.
    trip_length : number
        The mean distance in metres that a vehicle drives past parking before it parks.
    parked_share : number
        The share of the population, parked or outside, at which as many enter as leave.

    Returns
    -------
    networkx.DiGraph
        Ready for `solve`, after which ``result.write(G)`` maps back. ``graph["step_bias"]`` is
        the share by which edges shorter than a step add to the travel time of the network.

    Warns
    -----
    UserWarning
        If that bias is over 10%. The message suggests a step.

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
    step, named = positive(step, "step"), read_vehicles(vehicles)
    profiles = named | {name: v for name, v in PROFILES.items() if name not in named}
    if not 0 < number(parked_share, "parked_share") < 1:
        raise InputError(f"parked_share must be above 0 and below 1, not {brief(parked_share)}.")
    trip_length = positive(trip_length, "trip_length")
    streets = Streets(G)
    L = line_graph(G, **dict.fromkeys(_ROLES))  # type: ignore[arg-type]
    cut = cut_streets(streets, open_boundary)
    if street_parking is None:
        street_parking = bool(cut.any() or open_boundary is True)
    at_kerb = choice(street_parking, "street_parking", (True, False))
    kerb = parking.kerb_rates(streets, trip_length) if at_kerb else None
    turns = Turns(streets)
    rules = _Rules(streets, turns, step, number(u_turn, "u_turn"), cut, kerb, float(parked_share))
    allowed = _allowed_turns(turns, banned_turns, list(profiles))
    priors = {name: rules.prior(vehicle, allowed[name]) for name, vehicle in profiles.items()}

    times = [priors[name]["travel_time"][priors[name]["weight"] > 0] for name in named]
    if not len(times[0]):
        raise InputError(
            f"Every road of G is closed to {brief(next(iter(named)))}. Pass a network for driving, "
            "or a Vehicle whose preferences and access open its roads."
        )
    L.graph.update(step=step, step_bias=_checked_bias(times, step))
    _warn_if_unplaced(streets)
    _store(L, priors)
    gated = cut[streets.scan.tail] > 0
    if gated.any() or at_kerb:
        for prior in (priors[name] for name in named):
            gated |= parking.entrances(turns, prior["turn"], prior["weight"])
    if gated.any():
        nx.set_node_attributes(L, dict(zip(L, gated.tolist(), strict=True)), FROM_GATE)
    return L


@dataclass(frozen=True, eq=False)
class _Rules:
    """What all vehicles share."""

    streets: Streets
    turns: Turns
    step: float
    u_turn: float
    cut: Floats
    kerb: Floats | None
    parked_share: float

    def prior(self, vehicle: Vehicle, allowed: Bools) -> dict[str, Floats]:
        """Return a vehicle's attributes for the edges, and under "turn" the turns' weights."""
        weight, time = preferences(vehicle, self.streets), travel_times(vehicle, self.streets)
        turn = self.turns.weights(weight, allowed, self.u_turn)
        # Traffic goes by preference, and is found on an edge for as long as the edge takes.
        start, stay = weight * np.maximum(time, self.step), waiting.stay(time, self.step)
        prior = {"turn": turn, "weight": weight, "start": start, "stay": stay, "travel_time": time}
        if self.kerb is not None or self.cut.any():
            leave, enter = parking.gate_rates(self.streets, self.turns, turn, weight, self.cut)
            kerb = 0.0 if self.kerb is None else self.kerb
            stuck = group_sum(turn, self.turns.src, len(weight)) == 0
            prior["parking"] = np.where(stuck, 1.0, 1 - (1 - leave) * (1 - kerb))
            prior["creation"] = parking.creation_rates(
                weight * (enter + kerb), (1 - stay) * prior["parking"], start, self.parked_share
            )
        return prior


def _allowed_turns(turns: Turns, banned: Any, names: list[Hashable]) -> dict[Hashable, Bools]:
    if not isinstance(banned, Mapping):
        return dict.fromkeys(names, turns.allowed(banned))
    for name in (name for name in banned if name not in names):
        raise InputError(
            f"banned_turns: {brief(name)} is not one of the vehicles ({listing(names)}). "
            "Give a list of turns, or {vehicle: list of turns}."
        )
    return {name: turns.allowed(banned.get(name, ())) for name in names}


def _checked_bias(times: list[Floats], step: float) -> float:
    """Return the bias of the vehicle that is slowed most, and warn if it is material."""
    if not times[0].any():
        raise InputError("Every road of G has zero length or travel time.")
    worst = max(times, key=lambda own: waiting.bias(own, step))
    bias = waiting.bias(worst, step)
    if bias > waiting.MATERIAL_BIAS:
        warnings.warn(
            f"{np.mean(worst < step):.0%} of the roads are shorter than one step of {step:g} s, "
            f"but each takes a whole step, so travel times are {bias:.0%} too long. Use "
            f"step={waiting.suggest_step(times, step):g} or less, with more steps to match.",
            stacklevel=3,
        )
    return bias


def _warn_if_unplaced(streets: Streets) -> None:
    if unplaced := [streets.scan.edges[i] for i in streets.shapes.unplaced]:
        warnings.warn(
            f"The direction of {listing(unplaced, 3)} is unknown, "
            "so turns there count as right angles. Give the nodes x and y.",
            stacklevel=3,
        )


def _store(L: nx.DiGraph, priors: dict[Hashable, dict[str, Floats]]) -> None:
    """Write the first vehicle's values as the default, and the others' where they differ."""
    nodes, edges = [d for _, d in L.nodes(data=True)], [d for *_, d in L.edges(data=True)]
    for key in {key for key in set().union(*nodes) if str(key).startswith(_TAKEN)}:
        for data in nodes:
            data.pop(key, None)
    first = next(iter(priors.values()))
    for name, prior in priors.items():
        for role, values in prior.items():
            if prior is first or not np.array_equal(values, first[role]):
                dicts, key = (edges, "weight") if role == "turn" else (nodes, role)
                key = key if prior is first else f"{key}_{name}"
                for data, value in zip(dicts, values.tolist(), strict=True):
                    data[key] = value
