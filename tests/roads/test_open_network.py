import math

import networkx as nx
import osmnx as ox
import pytest
from pytest import approx

import nx_bridges as nxb
from tests.roads.towns import IN, crossroads, policy, town


def grid(size):
    lattice = nx.grid_2d_graph(size, size)
    return town({node: (100 * node[0], 100 * node[1]) for node in lattice}, lattice.edges)


def gates(G, **options):
    """Return the nodes where vehicles leave, and those where they enter."""
    L = nxb.road_prior(G, 2, **{"open_boundary": True, "street_parking": False, **options})
    result = nxb.solve(L, None, None, 3, population=100, start_parked=0.5)
    return tuple({n for n, v in at.items() if v} for at in (result.parking(), result.creation()))


@pytest.mark.parametrize("style", ["nodes", "text", "graph"])
def test_gates_are_where_osmnx_counted_more_streets(style):
    whole = grid(7)
    counts = ox.stats.count_streets_per_node(whole)
    G = whole.subgraph(node for node in whole if node[0] < 4).copy()  # a town on three coasts
    if style == "graph":
        G.graph["streets_per_node"] = str(counts)
    else:
        cast = str if style == "text" else int
        nx.set_node_attributes(G, {node: cast(n) for node, n in counts.items()}, "street_count")
    cut = {(3, y) for y in range(7)}
    assert gates(G) == (cut, cut)
    edge = ((2, 3), (3, 3), 0)  # two ways on and one cut off
    assert nxb.road_prior(G, 2, open_boundary=True, street_parking=False).nodes[edge][
        "parking"
    ] == approx(1 / 3)


def test_without_counts_the_outline_is_open_and_an_inner_dead_end_is_not():
    G = grid(5)
    G.add_node("yard", x=230, y=230)
    G.add_edges_from([((2, 2), "yard"), ("yard", (2, 2))], length=42)
    outline = {(x, y) for x in range(5) for y in range(5) if {x, y} & {0, 4}}
    assert gates(G) == (outline, outline)


def test_the_ends_of_a_one_way_street_are_gates():
    G = town({i: (100 * i, 0) for i in range(4)}, [])
    nx.add_path(G, range(4), length=100)
    assert gates(G) == ({3}, {0})


def test_named_gates():
    assert gates(crossroads(), open_boundary=["n", "s"]) == ({"n", "s"}, {"n", "s"})
    L = nxb.road_prior(crossroads(), 2, open_boundary=["s"])
    assert [edge for edge, marked in L.nodes(data="from_gate") if marked] == [IN]


@pytest.mark.parametrize(("highway", "parks"), [("residential", True), ("motorway", False)])
def test_the_chance_of_parking_grows_with_the_distance(highway, parks):
    G = crossroads()
    G.edges[IN].update(highway=highway, travel_time=2)
    L = nxb.road_prior(G, 2, street_parking=True, trip_length=500)
    assert policy(L, IN, population=1).get(nxb.PARKED, 0) == approx(parks * (1 - math.exp(-0.4)))


def test_a_truck_with_no_way_on_leaves_the_streets():
    G = crossroads(hgv="no")
    G.edges[IN].update(hgv="yes", travel_time=18)
    L = nxb.road_prior(G, 2, street_parking=True)
    assert policy(L, IN, "truck", population=1)[nxb.PARKED] == approx(2 / 20)


@pytest.mark.parametrize("share", [0.2, 0.9])
def test_entries_balance_exits_at_the_parked_share(share):
    L = nxb.road_prior(grid(6), 2, open_boundary=True, parked_share=share)
    result = nxb.solve(L, None, None, 300, population=1000, start_parked=share)
    assert result.parked(1) == approx(1000 * share)
    assert result.parked(300) == approx(1000 * share, abs=50)  # the balance drifts a little


def test_an_open_network_needs_a_population_and_then_takes_unequal_totals():
    L = nxb.road_prior(crossroads(), 2, open_boundary=True)
    with pytest.raises(nxb.InputError, match="population="):
        nxb.solve(L, {IN: 10}, {IN: 10}, 30)
    result = nxb.solve(L, {IN: 10}, {("c", "n", 0): 25}, 30, population=50)
    assert sum(result.creation().values()) - sum(result.parking().values()) == approx(15)


def test_an_entrance_that_no_turn_leads_into_can_be_counted():
    G = crossroads()
    G.edges[IN]["highway"] = "motorway"
    G.edges["c", "s", 0]["highway"] = "busway"
    L = nxb.road_prior(G, 2, open_boundary=["n"])
    counts = [nxb.Passages({IN: 12})]
    result = nxb.solve(L, None, None, 30, population=100, start_parked=0.5, observations=counts)
    assert result.flow()[IN] == approx(12)
