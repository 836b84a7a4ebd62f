"""Select-link analysis, against trips enumerated one by one."""

import pickle
from collections import Counter, defaultdict
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb

PARKED = nxb.PARKED


def solved(seed, agents):
    """Return a small result with cycles, a loop, parallel edges and two commodities."""
    rng = np.random.default_rng(seed)
    G = nx.MultiDiGraph([(0, 1), (0, 1), (1, 2), (2, 0), (2, 3), (3, 2), (1, 1)])
    if agents == "nodes":  # The policy by state cannot tell parallel edges apart.
        G.remove_edge(0, 1, 1)
    for *_, data in G.edges(data=True):
        data.update(weight_car=rng.uniform(0.5, 2), weight_bus=rng.uniform(0.5, 2))
    for _, data in G.nodes(data=True):
        data.update(parking=rng.uniform(0.85, 0.95), creation=rng.uniform(0.5, 2))
    counts = [nxb.Passages({(1, 2, 0): rng.uniform(3, 6)})]
    return nxb.solve_steady(G, counts, commodities=["car", "bus"], agents=agents, level=100)


def trips(result, commodity):
    """Yield the states and the expected number of each trip, but for the negligible ones."""
    policy = result.transition(commodity=commodity)
    unfinished = [([state], p * result.totals[commodity]) for state, p in policy[PARKED].items()]
    while unfinished:
        states, mass = unfinished.pop()
        for state, p in policy[states[-1]].items():
            if state == PARKED:
                yield states, mass * p
            elif mass * p > 1e-11:
                unfinished.append(([*states, state], mass * p))


@pytest.mark.parametrize("agents", ["nodes", "edges"])
@pytest.mark.parametrize("seed", range(2))
def test_against_enumerated_trips(seed, agents):
    result = solved(seed, agents)
    places = [*result.edges, *result.nodes, *result.turn_pairs[:4]]
    places += [nxb.Sum((2, 3, 0), (3, 2, 0)), nxb.Sum(3, (0, 1, 0))]
    expected, selected = defaultdict(Counter), Counter()
    for commodity in result.commodities:
        for states, mass in trips(result, commodity):
            if agents == "nodes":
                edges = [(u, v, 0) for u, v in pairwise(states)]
                touched = {*states, *edges}
            else:  # A trip's first edge is where it starts, which is no passage.
                edges = states[1:]
                touched = {*edges, *pairwise(states), *(n for edge in states for n in edge[:2])}
            for place in places:
                if touched.intersection(getattr(place, "places", [place])):
                    for who in (commodity, None):
                        selected[place, who] += mass
                        for edge in edges:
                            expected[place, who][edge] += mass
    for (place, who), flows in expected.items():
        through = result.through(place, who)
        assert through == pytest.approx({edge: flows[edge] for edge in result.edges}, abs=1e-6)
        assert through.trips == pytest.approx(selected[place, who], abs=1e-6)
    assert len(expected) == 3 * len(places)


def test_a_trip_that_passes_twice_is_one_trip():
    G = nx.DiGraph(["sa", "ab", "ba", "bt"])
    G.nodes["s"]["creation"] = G.nodes["t"]["parking"] = 1
    result = nxb.solve_steady(G, [], level=10)
    through = result.through(("a", "b"))
    assert through.trips == pytest.approx(10)
    assert through == pytest.approx(result.flow())
    assert through["a", "b"] == pytest.approx(20)
    # Half of the trips go back at least once, and those go round three times on average.
    assert result.through(("b", "a")) == pytest.approx(
        {("s", "a"): 5, ("a", "b"): 15, ("b", "a"): 10, ("b", "t"): 5}
    )


def test_traffic_through_a_street_is_conserved():
    G, counts = nxb.example_town()
    result = nxb.estimate_traffic(G, counts)
    edge = max(counts, key=counts.get)
    through, flow = result.through(edge), result.flow()
    assert through[edge] == pytest.approx(flow[edge])
    assert all(0 <= through[other] <= flow[other] * (1 + 1e-9) for other in flow)
    assert result.through(nxb.Sum(*G)) == pytest.approx(flow)
    assert pickle.loads(pickle.dumps(through)) == through
    table = nxb.to_geodataframe(G, through).set_index(["u", "v", "key"])
    assert table.flow.to_dict() == through
    assert list(table) == ["flow", "street_name", "road_class", "geometry"]


def test_a_place_that_no_trip_passes():
    G = nx.DiGraph(["ab", "cb"])
    G.nodes["a"]["creation"] = G.nodes["b"]["parking"] = 1
    through = nxb.solve_steady(G, [], level=10).through(("c", "b"))
    assert (through.trips, set(through.values())) == (0, {0})


@pytest.mark.parametrize(
    ("place", "hint"),
    [((1, 2), r"\(1, 2, 0\)"), ("1", "Did you mean 1"), ([1, 2, 3], "Sum"), (9, "no edge or node")],
)
def test_an_unknown_place(place, hint):
    with pytest.raises(nxb.InputError, match=hint):
        solved(0, "edges").through(place)
