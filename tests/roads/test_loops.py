"""No loop carries much more than enters it."""

import math
import warnings
from itertools import pairwise

import networkx as nx
import pytest

import nx_bridges as nxb
from tests.roads.towns import choices, town


def prior_flow(G, **options):
    """Return the vehicles on each edge, with those that start there."""
    L = nxb.road_prior(G, vehicles="car", **options)
    flow = nxb.solve_steady(L, [], level=1, write=False).flow()
    starts = dict(L.nodes(data="creation"))
    total = sum(starts.values())
    return {e: flow[e] + starts[e] / total * (not L.nodes[e].get("from_gate")) for e in L}


def turning_circle(pieces):
    """A cul-de-sac that ends at "c" in a one-way circle, drawn as so many edges."""
    places = {"w": (-400, -300), "s": (0, -300), "e": (400, -300), "c": (0, 0)}
    G = town(places, ["ws", "se", "sc"], highway="residential")
    angles = [2 * math.pi * i / 24 for i in range(25)]
    points = [(15 * math.sin(angle), 15 - 15 * math.cos(angle)) for angle in angles]
    nodes, step = ["c", *range(1, pieces), "c"], 24 // pieces
    for i, (u, v) in enumerate(pairwise(nodes)):
        arc = points[i * step : (i + 1) * step + 1]
        G.add_node(u, x=arc[0][0], y=arc[0][1])
        G.add_edge(u, v, geometry=arc, length=94 / pieces, highway="residential")
    return G, [(u, v, 0) for u, v in pairwise(nodes)]


@pytest.mark.parametrize("routed", [False, True])
@pytest.mark.parametrize("pieces", [1, 2, 3, 12])
def test_a_turning_circle_is_driven_once(pieces, routed):
    G, circle = turning_circle(pieces)
    flow = prior_flow(G, routed=routed, open_boundary=["w", "e"])
    assert max(flow[edge] for edge in circle) < 1.2 * flow["s", "c", 0]


def test_a_lap_is_rare_in_time_too():
    G, circle = turning_circle(3)
    assert choices(nxb.road_prior(G, 1), circle[-1])[circle[0]] == pytest.approx(0.01, rel=0.02)


@pytest.mark.parametrize("routed", [False, True])
def test_trips_end_in_a_street_that_has_no_way_out(routed):
    places = {"w": (-400, 0), "s": (0, 0), "e": (400, 0), "a": (0, 200), "b": (0, 210)}
    G = town(places, ["ws", "se", "ab"], highway="residential")
    G.add_edge("s", "a", length=200, highway="residential")
    flow = prior_flow(G, routed=routed, open_boundary=["w", "e"])
    assert flow["a", "b", 0] < 1.5 * flow["s", "a", 0]


@pytest.mark.parametrize("routed", [False, True])
@pytest.mark.parametrize("name", ["campinas_barao_geraldo", "new_york", "lisbon_campolide_utm"])
def test_no_loop_of_a_real_town_carries_much_more_than_enters_it(data, name, routed):
    G = nx.read_graphml(data / "osm" / f"{name}.graphml", force_multigraph=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        L = nxb.road_prior(G, vehicles="car", routed=routed)
    chance = {
        a: {b: (1 - L.nodes[a]["parking"]) * turn["weight"] for b, turn in L[a].items()} for a in L
    }

    def coming_back(start, edge, so_far, turns_left):
        """Add up the likely ways from `edge` to `start`."""
        if so_far < 0.05 or not turns_left:
            return 0
        return sum(
            so_far * p if b == start else coming_back(start, b, so_far * p, turns_left - 1)
            for b, p in chance[edge].items()
        )

    # A loop that is repeated with chance p carries 1 / (1 - p) times what enters it.
    carried = {edge: 1 / (1 - coming_back(edge, edge, 1, 8)) for edge in L}
    assert 1 < max(carried.values()) < 1.7, max(carried, key=carried.get)
