from itertools import pairwise, permutations

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb
from nx_bridges.roads._road_prior import drivers
from nx_bridges.roads._routing import kinds_of_trip
from nx_bridges.roads._streets import Streets
from tests.roads.towns import IN, choices, crossroads, town
from tests.traffic.town import MAIN, streets, truth


@pytest.mark.parametrize("kind", ["inside", "by a gate", "through"])
def test_on_a_tree_the_flows_are_those_of_the_gravity_model(kind):
    """A tree has one path for each pair, and these trips are far shorter than the longest decay."""
    places = {0: (0, 0), 1: (90, 0), 2: (200, 0), 3: (90, 80), 4: (90, 200), 5: (0, 80)}
    G = town(places, [(0, 1), (1, 2), (1, 3), (3, 4), (3, 5)], highway="residential")
    inside, gates, roads = (
        np.array([1.0, 0, 4, 2, 1, 2]),
        np.array([1.0, 0, 1, 0, 1, 0]),
        Streets(G),
    )
    driving = drivers(roads, {"car": nxb.Vehicle()}, ())["car"]
    position, trips = {
        "inside": (2, np.outer(inside, inside)),
        "by a gate": (3, np.outer(inside, gates) + np.outer(gates, inside)),
        "through": (4, np.outer(gates, gates)),
    }[kind]
    found = kinds_of_trip(driving, gates, activity=inside)[position].flow
    expected = dict.fromkeys(roads.scan.edges, 0.0)
    for o, d in permutations(G, 2):
        for u, v in pairwise(nx.shortest_path(G, o, d)):
            expected[u, v, 0] += trips[o, d]
    expected = np.array(list(expected.values()))
    assert found / found.sum() == pytest.approx(expected / expected.sum(), rel=0.05)


def test_routed_turns_are_nearer_to_real_trips_than_local_rules():
    G = streets()

    def error(routed):
        L = nxb.road_prior(G, routed=routed, vehicles="car", open_boundary=False)
        flow = nxb.solve_steady(L, [], level=1).flow()
        scale = sum(truth()[edge] for edge in flow) / sum(flow.values())
        return sum(abs(scale * value - truth()[edge]) for edge, value in flow.items())

    assert error(True) < 0.85 * error(False)


def test_the_turns_are_the_same_with_a_step_and_without():
    G = streets()
    steady, in_time = (
        nxb.road_prior(G, vehicles="car"),
        nxb.road_prior(G, 5, routed=True, vehicles="car"),
    )
    assert list(steady.edges(data="weight")) == list(in_time.edges(data="weight"))
    assert "step" not in steady.graph and "parking" not in in_time.nodes[MAIN]
    assert choices(in_time, MAIN) != pytest.approx(choices(nxb.road_prior(G, 5), MAIN), abs=0.01)


def test_each_vehicle_is_routed_around_its_own_bans():
    L = nxb.road_prior(crossroads({"hgv": "no"}), banned_turns={"car": [("s", "c", "e")]})
    result = nxb.solve_steady(L, [nxb.Passages({IN: 100})], commodities=["car", "truck"])
    north, east = (IN, ("c", "n", 0)), (IN, ("c", "e", 0))
    cars, trucks = (result.turns(commodity=name) for name in ("car", "truck"))
    assert cars[east] == trucks[north] == 0 and min(cars[north], trucks[east]) > 5


def test_a_ring_of_motorway_is_no_trap():
    G = nx.DiGraph(crs="EPSG:32635")
    G.add_nodes_from((n, {"x": 500 * np.cos(n), "y": 500 * np.sin(n)}) for n in range(6))
    nx.add_cycle(G, range(6), highway="motorway")
    L = nxb.road_prior(G, open_boundary=False)
    flow = nxb.solve_steady(L, [nxb.Passages({(0, 1): 100})]).flow()
    assert all(70 < value < 130 for value in flow.values())


def test_without_street_parking_trips_run_from_gate_to_gate():
    L = nxb.road_prior(crossroads(), open_boundary=["s", "n"], street_parking=False)
    result = nxb.solve_steady(L, [nxb.Passages({IN: 100})])
    for ends in (result.creation(), result.parking()):
        assert {node for node, trips in ends.items() if trips} == {"s", "n"}


def test_the_names_of_the_nodes_change_nothing():
    G, rng = streets(), np.random.default_rng(0)
    nx.set_edge_attributes(G, {edge: rng.uniform(190, 230) for edge in G.edges}, "length")
    renamed = nx.relabel_nodes(G, dict(zip(G, rng.permutation(len(G)).tolist(), strict=True)))
    ours, theirs = (
        [weight for *_, weight in nxb.road_prior(H, vehicles="car").edges(data="weight")]
        for H in (G, renamed)
    )
    assert ours == pytest.approx(theirs)


def test_a_banned_turn_is_made_by_a_u_turn_further_on():
    G = crossroads()
    roads, bans = Streets(G), [("s", "c", "w"), ("s", "c", "e"), ("w", "c", "s")]
    driving = drivers(roads, {"car": nxb.Vehicle()}, bans)["car"]
    activity = np.array([float(node in "sw") for node in G])
    trips = kinds_of_trip(driving, np.zeros(5), activity=activity)[2]
    flow = dict(zip(roads.scan.edges, trips.flow, strict=True))
    assert flow["c", "n", 0] == pytest.approx(flow["n", "c", 0], rel=0.05)
    assert flow["c", "n", 0] > 0.95 * flow[IN] > 0


def test_a_vehicle_with_no_open_road_has_no_trips():
    L = nxb.road_prior(crossroads(hgv="no"))
    assert not any(creation for _, creation in L.nodes(data="creation_truck"))
