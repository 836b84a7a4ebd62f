"""The priors that the benchmark compares."""

import math
from collections import Counter, defaultdict
from typing import NamedTuple

from trips import FIX

import nx_bridges as nxb

STEP = 2.5
EVERY = round(FIX / STEP)
SPEED = 7.0


class Prior(NamedTuple):
    graph: object
    commodities: dict | None = None


def simple(G, straightness=0.0):
    """Wait by length at 7 m/s. A turn weighs ``exp(straightness * cos(angle))``, a U-turn 1%."""
    reach = SPEED * STEP
    L = nxb.line_graph(G, u_turn=0.01, stay=lambda u, v, d: 1 - reach / max(d["length"], reach))
    heading = {edge: _heading(G.nodes[edge[0]], G.nodes[edge[1]]) for edge in L}
    for before, after, data in L.edges(data=True):
        data["weight"] *= math.exp(straightness * math.cos(heading[after] - heading[before]))
    return Prior(L)


def _heading(a, b):
    return math.atan2(b["y"] - a["y"], (b["x"] - a["x"]) * math.cos(math.radians(a["y"])))


def road(G, routed=False):
    """`road_prior` with its defaults. The data have no tags, so it sees lengths and angles only."""
    return Prior(nxb.road_prior(G, STEP, vehicles=["car"], routed=routed))


def learned(L, trips):
    """Fit turns, waiting and starts to the trips, from L, with one kind of taxi."""
    routes, tracks = [trip.route for trip in trips], [trip.track for trip in trips]
    return Prior(nxb.fit_prior(L, routes, tracks=tracks, every=EVERY))


def from_routes_alone(L, trips):
    """Fit turns and starts, and keep L's waiting."""
    return Prior(nxb.fit_prior(L, [trip.route for trip in trips]))


def learned_by_kind(L, trips):
    """As `learned`, with a commodity for each `kind`, whose share is that of its time."""
    routes, tracks, shares = defaultdict(list), defaultdict(list), Counter()
    for trip in trips:
        routes[trip.kind].append(trip.route)
        tracks[trip.kind].append(trip.track)
        shares[trip.kind] += trip.seconds
    return Prior(nxb.fit_prior(L, routes, tracks=tracks, every=EVERY), shares)
