"""Weights and starts learned from routes."""

import copy

import networkx as nx
import numpy as np
import pytest
from scipy.stats import dirichlet_multinomial, gamma

import nx_bridges as nxb


def kernel(G, commodity=None):
    """With nothing observed after the start, the policy is the prior's kernel."""
    names = commodity and [commodity]
    result = nxb.solve(
        G, None, None, 1, commodities=names, observations=[nxb.Total({commodity: 1})], write=False
    )
    return result.arrays.transition(0).toarray()


def distance(A, B, commodity=None):
    return abs(kernel(A, commodity) - kernel(B, commodity)).sum(axis=1).mean() / 2


def shares(G, node, name="weight"):
    weights = np.array([data[name] for *_, data in G.edges(node, data=True)])
    return weights / weights.sum()


def grid(seed=None):
    G = nx.grid_2d_graph(5, 5).to_directed()
    if seed is not None:
        rng = np.random.default_rng(seed)
        nx.set_edge_attributes(G, {edge: rng.lognormal(0, 1) for edge in G.edges}, "weight")
    return G


def walks(G, count, seed=0):
    return [agent.states for agent in nxb.simulate(G, count, 8, seed=seed).trajectories()]


def test_a_given_strength_gives_the_dirichlet_mean():
    G = nx.DiGraph()
    G.add_weighted_edges_from([("a", "b", 2), ("a", "c", 6), ("a", "d", 0)])
    learned = nxb.fit_prior(G, [["a", "b"]] * 6, strength=4)
    assert shares(learned, "a") == pytest.approx([0.7, 0.3, 0])
    assert learned.out_degree("a", weight="weight") == pytest.approx(8)


def test_the_default_is_the_median_at_the_likeliest_strength():
    rng = np.random.default_rng(0)
    counts = np.array([rng.multinomial(12, p) for p in rng.dirichlet([2] * 3, 400)])
    G = nx.DiGraph((i, end) for i in range(400) for end in "xyz")
    routes = [[i, "xyz"[j]] for (i, j), n in np.ndenumerate(counts) for _ in range(n)]
    best = max(
        np.linspace(3, 12, 181),
        key=lambda a: dirichlet_multinomial.logpmf(counts, [a / 3] * 3, 12).sum(),
    )
    learned = nxb.fit_prior(G, routes)
    found = np.array([shares(learned, i) for i in range(400)])
    medians = gamma.median(counts + best / 3)
    assert found == pytest.approx(medians / medians.sum(axis=1, keepdims=True), abs=2e-3)


def streets(edge_spread, turn_spread):
    rng = np.random.default_rng(0)
    G = nx.grid_2d_graph(8, 8).to_directed()
    nx.set_edge_attributes(G, {edge: rng.lognormal(0, edge_spread) for edge in G.edges}, "weight")
    L = nxb.line_graph(G)
    for *_, data in L.edges(data=True):
        data["weight"] *= rng.lognormal(0, turn_spread)
    return L


def unseen_errors(truth, routes):
    """Return the errors before and after learning, out of the states that no route leaves."""
    plain, left = streets(0, 0), {state for route in routes for state in route[:-1]}
    unseen = [state for state in truth if state not in left]
    return [
        np.mean([abs(shares(L, [state]) - shares(truth, [state])).sum() for state in unseen])
        for L in (plain, nxb.fit_prior(plain, routes))
    ]


def test_states_never_left_learn_which_edges_are_popular():
    truth = streets(1.5, 0)
    before, after = unseen_errors(truth, walks(truth, 150))
    assert after < 0.7 * before


def test_popularity_is_ignored_where_it_means_nothing():
    before, after = unseen_errors(streets(0, 0), walks(streets(0, 0), 50))
    assert after == pytest.approx(before, abs=1e-12)


def test_the_order_of_the_routes_does_not_matter():
    routes = walks(streets(1.5, 0.3), 100)
    first, second = (nxb.fit_prior(streets(0, 0), order) for order in (routes, routes[::-1]))
    assert nx.utils.graphs_equal(first, second)


def test_a_rare_turn_never_seen_stays_within_reach():
    G = nx.DiGraph([(0, 1), (0, 2), (0, 3, {"weight": 0.01})])
    assert shares(nxb.fit_prior(G, [[0, 1]] * 20 + [[0, 2]] * 2), 0)[2] > 1e-4


def test_a_few_routes_help_and_many_dominate():
    truth = grid(1)
    routes = walks(truth, 50_000)
    few, many = (distance(nxb.fit_prior(grid(), routes[:n]), truth) for n in (50, None))
    assert few < 0.6 * distance(grid(), truth)
    assert many < 0.01


def test_a_prior_that_is_right_is_kept():
    truth = grid(1)
    errors = [
        [distance(nxb.fit_prior(truth, routes, strength=s), truth) for s in (None, 1)]
        for routes in (walks(truth, 50, seed) for seed in range(6))
    ]
    chosen, weak = np.mean(errors, axis=0)
    assert chosen < weak / 4


def test_starts_are_learned_and_unseen_options_keep_weight():
    G = nx.complete_graph(4, nx.DiGraph)
    G.nodes[3]["start"] = 0
    learned = nxb.fit_prior(G, [[0, 1]] * 3000 + [[1, 0]] * 1000 + [[3, 0]])
    start = np.array([learned.nodes[node]["start"] for node in G])
    assert start / start.sum() == pytest.approx([0.75, 0.25, 0, 0], abs=0.01)
    assert start[2] > 0 == start[3]
    assert all(weight > 0 for *_, weight in learned.edges(data="weight"))


def test_a_rare_commodity_borrows_and_a_common_one_need_not():
    truth, other = grid(1), grid(2)
    routes = {"car": walks(truth, 3000), "van": walks(truth, 10, 1), "bus": []}
    learned = nxb.fit_prior(grid(), routes)
    assert distance(nxb.fit_prior(grid(), routes["van"]), truth) > 0.15
    assert distance(learned, truth, "van") < 0.05
    assert distance(learned, truth, "bus") < 0.05
    learned = nxb.fit_prior(grid(), {"car": routes["car"], "van": walks(other, 1000)})
    assert distance(learned, other, "van") < 0.06
    assert distance(learned, truth, "car") < 0.05


@pytest.mark.parametrize("ban", [{"weight_truck": 0}, {"weight": {"car": 1, "truck": 0}}])
def test_one_commoditys_ban_survives_the_routes_of_others(ban):
    G = nx.DiGraph([("a", "b", ban), ("a", "c"), ("a", "d")])
    routes = {"car": [["a", "b"]] * 600 + [["a", "c"]] * 300 + [["a", "d"]] * 100, "truck": []}
    learned = nxb.fit_prior(G, routes)
    assert learned.edges["a", "b"]["weight_truck"] == 0
    assert shares(learned, "a", "weight_truck") == pytest.approx([0, 0.75, 0.25], abs=0.02)
    assert nxb.fit_prior(G, routes["car"]).edges["a", "b"]["weight_truck"] == 0


def test_each_direction_of_an_undirected_edge_has_its_own_weight():
    G = nx.cycle_graph(4)
    G.edges[0, 1]["name"] = "High Street"
    before = copy.deepcopy(G)
    learned = nxb.fit_prior(G, [[0, 1, 2, 3, 0]] * 50)
    assert learned.edges[0, 1]["weight"] > 1.9 > 0.1 > learned.edges[1, 0]["weight"]
    assert learned.edges[1, 0]["name"] == "High Street"
    assert nx.utils.graphs_equal(G, before)


@pytest.mark.parametrize("kind", [nx.MultiDiGraph, nx.MultiGraph])
def test_parallel_edges_keep_their_proportions(kind):
    G = kind()
    G.add_weighted_edges_from([("a", "b", 1), ("a", "b", 3), ("a", "c", 4)])
    learned = nxb.fit_prior(G, [["a", "b"]] * 8, strength=2)
    assert shares(learned, "a") == pytest.approx([0.225, 0.675, 0.1])
    first, second, _ = shares(nxb.fit_prior(G, [["a", "b"], ["a", "c"]]), "a")
    assert second == pytest.approx(3 * first)


def test_routes_of_edges_give_a_line_graph_that_maps_back(tmp_path):
    G = nx.MultiDiGraph([(1, 2), (2, 3), (2, 3), (2, 1)])
    routes = [[(1, 2, 0), (2, 3, 1)]] * 7
    L = nxb.line_graph(G, u_turn=0)
    learned = nxb.fit_prior(L, routes, strength=2)
    nxb.solve(learned, {(1, 2, 0): 9}, None, 1).write(G)
    assert [flow for *_, flow in G.edges(2, data="bridge_flow")] == pytest.approx([1, 8, 0])
    assert shares(L, [(1, 2, 0)]) == pytest.approx([0.5, 0.5, 0])
    direct = nxb.fit_prior(G, routes, agents="edges", strength=3)
    assert shares(direct, [(1, 2, 0)]) == pytest.approx([0.1, 0.8, 0.1])
    nx.write_graphml(direct, tmp_path / "plain_floats.graphml")


def test_other_sources_end_up_under_the_default_names():
    G = nx.DiGraph([("a", "b", {"lanes": 3}), ("a", "c", {"lanes": 1})])
    learned = nxb.fit_prior(G, iter([iter("ac")]), weight="lanes", stay=0.25, strength=4)
    assert shares(learned, "a") == pytest.approx([0.6, 0.4])
    assert learned.nodes["a"]["stay"] == 0.25


def test_a_repeat_is_a_move_only_round_a_self_loop():
    G = nx.DiGraph([(0, 0), (0, 1), (1, 0), (1, 2)])
    learned = nxb.fit_prior(G, np.array([[0, 0, 0, 0, 1, 1, 1, 2]]), strength=2)
    assert shares(learned, 0) == pytest.approx([4 / 6, 2 / 6])
    assert shares(learned, 1) == pytest.approx([1 / 3, 2 / 3])


def test_routes_may_be_trajectories_or_arrays_of_edges():
    G = nx.cycle_graph(4)
    agents = nxb.simulate(G, 20, 3, agents="edges", seed=0).trajectories()
    plain = [agent.states for agent in agents]
    first, *others = (nxb.fit_prior(G, r, agents="edges") for r in (plain, agents, np.array(plain)))
    assert all(nx.utils.graphs_equal(first, other) for other in others)


def test_broken_moves_can_be_skipped():
    G = nx.DiGraph([(0, 1), (0, 2), (1, 0, {"weight": 0})])
    learned = nxb.fit_prior(G, [[2, 0, 1, 0, 1]], broken="skip", strength=2)
    assert shares(learned, 0) == pytest.approx([0.75, 0.25])
    assert learned.edges[1, 0]["weight"] == 0


@pytest.mark.parametrize(
    ("routes", "options", "message"),
    [
        ([[0, 1], [0, 1, 3]], {}, r"routes\[1\] goes from 1 \(position 1\) to 3.*does not join"),
        ({"bus": [[1, 2]]}, {}, r"routes\['bus'\]\[0\].*forbids it for 'bus'"),
        ([[0, 1]], {"stay": 1}, "stay is 1"),
        ([[0, "1"]], {}, r"routes\[0\]: unknown state '1'. Did you mean 1"),
        ([0, 1], {}, r"routes\[0\] must be a sequence of states"),
        ("01", {}, "routes must be a list"),
        ([[0, nxb.PARKED]], {}, "Cut it where it parks"),
        ([], {}, "no routes"),
        (None, {}, "no routes"),
        ([[0, 1]], {"strength": 0}, "strength must be above 0"),
        ([[0, 1]], {"broken": "ignore"}, "broken must be one of"),
        ([[0, 1]], {"weight": [1, 2]}, "Give one number"),
        ([[0, 1]], {"every": 3}, "no tracks"),
        (None, {"tracks": [[0, 2]], "every": 3}, "Pass each track's route"),
        ([[0, 1]], {"tracks": [[0, 1], [0]]}, "2 tracks for 1 routes"),
        ([[0, 1]], {"tracks": {"bus": [[0, 1]]}}, "both by commodity"),
        ([[0, 1]], {"tracks": [[0, 1, 0]]}, r"tracks\[0\] is at 0 \(position 2\)"),
        ([[0, 1]], {"tracks": [[0]]}, "No track has two fixes"),
    ],
)
def test_bad_input_is_named(routes, options, message):
    G = nx.path_graph(4)
    G.edges[1, 2]["weight_bus"] = 0
    with pytest.raises(nxb.InputError, match=message):
        nxb.fit_prior(G, routes, **options)


def test_a_prior_given_by_edge_and_node_is_learned_from():
    G = nx.DiGraph([("a", "b"), ("a", "c")])
    given = {"weight": {("a", "b"): 3, ("a", "c"): 1}, "stay": {"a": 0.5}}
    learned = nxb.fit_prior(G, [["a", "c"]] * 4, strength=4, **given)
    assert learned["a"]["b"] == pytest.approx({"weight": 1.5})
    assert learned.nodes["a"]["stay"] == 0.5
    with pytest.raises(nxb.InputError, match="list of graphs"):
        nxb.fit_prior([G, G], [["a", "c"]])
