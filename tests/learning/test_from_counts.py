"""Expectation-maximisation over bridges."""

import copy
import itertools

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit, rel_entr

import nx_bridges as nxb


def test_the_learned_kernel_moves_towards_the_true_one():
    rng = np.random.default_rng(0)
    guess = nx.cycle_graph(6)
    truth, before = guess.to_directed(), copy.deepcopy(guess)
    nx.set_edge_attributes(truth, {edge: rng.lognormal() for edge in truth.edges}, "weight")
    nx.set_node_attributes(truth, {node: rng.uniform(0.1, 0.6) for node in truth}, "stay")
    runs = [
        nxb.simulate(truth, 5000, 2, start=lambda n, _, i=i: 1 + 20 * (n == i), seed=rng)
        for i in truth
    ]

    def error(G, **prior):
        a, b = (
            nxb.solve(H, [1] * 6, None, 1, **options).arrays.transition(0).toarray()
            for H, options in ((G.copy(), prior), (truth, {}))
        )
        return abs(a - b).max()

    counts = [(run.initial, run.final) for run in runs]
    fits = [nxb.fit_prior_to_counts(guess, counts, 2, stay=0.3, rounds=n) for n in (1, 4, 100)]
    errors = [error(guess, stay=0.3), *(error(fit.graph) for fit in fits)]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 0.05 < 0.2 < errors[0]
    assert [fit.converged for fit in fits] == [False, False, True]
    assert [len(fit.objective) for fit in fits[:2]] == [2, 5]
    assert (np.diff(fits[-1].objective) < 0).all()
    assert nx.utils.graphs_equal(guess, before)


def test_it_reaches_the_minimum_of_the_stated_objective():
    """With noisy counts, parking and a dead end, against a general-purpose optimiser."""
    G = nx.DiGraph([("a", "b"), ("a", "c"), ("b", "c")])
    G.nodes["a"].update(stay=0.5, parking=0.1, creation=0.2)
    counts = [
        {"initial": {"a": 80, "b": 10}, "observations": [nxb.Passages({("a", "b"): 50}, sd=4)]},
        {"initial": {"a": 50}, "observations": [nxb.Snapshot(2, {"a": 20, "c": 35}, sd=3)]},
    ]

    def objective(x):
        turn, stay = expit(x)
        H = G.copy()
        H.add_weighted_edges_from([("a", "b", turn), ("a", "c", 1 - turn)])
        H.nodes["a"]["stay"] = stay
        total = 5 * rel_entr(0.5, [turn, 1 - turn, stay, 1 - stay]).sum()
        for interval in counts:
            result = nxb.Model(H, 2, population=100).solve(**interval)
            total += 100 * result.kl + sum(
                (r.residual / r.sd) ** 2 / 2 for r in result.fit() if r.sd
            )
        return total

    best = minimize(objective, [0, 0], method="Nelder-Mead", options={"xatol": 1e-3})
    graph, values, _ = nxb.fit_prior_to_counts(
        G, counts, 2, learn=["weight", "stay"], strength=5, population=100, tol=1e-9
    )
    assert values[0] == pytest.approx(objective([0, 0]))
    assert values[-1] == pytest.approx(best.fun, abs=1e-4)
    found = graph.edges["a", "b"]["weight"] / 2, graph.nodes["a"]["stay"]
    assert found == pytest.approx(expit(best.x), abs=2e-3)


def test_counts_by_commodity_teach_each_its_turns_and_keep_bans():
    G = nx.DiGraph([(0, 1), (1, 0), (1, 2), (1, 3), (1, 4, {"weight_bus": 0})])
    seen = [
        nxb.Snapshot(0, {(0, 1): 90}, "car", complete=True),
        nxb.Snapshot(0, {(0, 1): 40}, "bus", complete=True),
        nxb.Passages({(1, 2): 10, (1, 3): 20}, commodity="car"),
        nxb.Passages({(1, 2): 35}, commodity="bus"),
    ]
    L = nxb.fit_prior_to_counts(
        G,
        [{"observations": iter(seen)}],
        1,
        commodities=["car", "bus"],
        agents="edges",
        u_turn=0,
        strength=6,
    ).graph
    for name, counts in (("car", [0, 12, 22, 62]), ("bus", [0, 38, 8, 0])):
        weights = np.array([data[f"weight_{name}"] for data in L[0, 1].values()])
        assert weights / weights.sum() == pytest.approx(np.divide(counts, sum(counts)), abs=1e-6)


def test_pooled_counts_cannot_tell_like_commodities_apart():
    G = nx.DiGraph([("a", "b"), ("a", "c")])
    counts = [({"a": 100}, {"b": 80, "c": 20})]
    data = nxb.fit_prior_to_counts(G, counts, 1, commodities=["x", "y"]).graph.edges["a", "b"]
    assert data["weight_x"] == pytest.approx(data["weight_y"])
    assert data["weight_x"] == pytest.approx(2 * 45 / 60)


@pytest.mark.parametrize(
    ("counts", "options", "error", "message"),
    [
        ([], {}, nxb.InputError, "counts is empty"),
        ({0: 1}, {}, nxb.InputError, "an item per interval"),
        (({0: 1}, {1: 1}), {}, nxb.InputError, r"counts\[0\] must be a pair"),
        ([({0: 1}, {1: 1}), ({9: 1}, None)], {}, nxb.InputError, r"counts\[1\]: initial: unknown"),
        ([({0: 1}, {2: 1})], {}, nxb.InfeasibleError, r"counts\[0\]: "),
        ([({0: 1}, {1: 1})], {"learn": "parking"}, nxb.InputError, "learn must be one of"),
        ([({0: 1}, {1: 1})], {"normalize": False}, nxb.InputError, "Only probabilities"),
    ],
)
def test_bad_input_is_named(counts, options, error, message):
    with pytest.raises(error, match=message):
        nxb.fit_prior_to_counts(nx.path_graph(3), counts, 1, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cost": "length"}, "Leave out cost"),
        ({"temperature": 0.1}, "Leave out temperature"),
        ({"steps": None}, "steps is None"),
        ({"G": [nx.path_graph(2)]}, "list of graphs"),
    ],
)
def test_models_without_a_chain_to_learn_are_refused(options, message):
    call = {"G": nx.path_graph(2), "counts": [({0: 1}, {1: 1})], "steps": 1}
    assert nxb.fit_prior_to_counts(**call, cost=None, temperature=1).converged
    with pytest.raises(nxb.InputError, match=message):
        nxb.fit_prior_to_counts(**call | options)


def crowd(each, snapshots=31):
    """Return snapshots of a crowd at equilibrium on 12 states, a tenth of which moves each step."""
    rng, P = np.random.default_rng(0), 0.9 * np.eye(12) + 0.1 * (1 - np.eye(12)) / 11
    counts = [rng.multinomial(12 * each, np.full(12, 1 / 12))]
    while len(counts) < snapshots:
        counts.append(rng.multinomial(counts[-1], P).sum(axis=0))
    return np.array(counts)


@pytest.mark.parametrize("each", [100, 10**6])
def test_a_series_near_equilibrium_warns_of_bias_and_no_guess_stalls(each):
    stays = []
    for guess in (0.2, 0.95):
        with pytest.warns(UserWarning, match="too much movement.*fit_parameters"):
            fit = nxb.fit_prior_to_counts(
                nx.complete_graph(12), crowd(each), 1, stay=guess, learn="stay", strength=1e-3
            )
        assert fit.converged
        stays.append([stay for _, stay in fit.graph.nodes(data="stay")])
    assert stays[0] == pytest.approx(stays[1], abs=0.02)


@pytest.mark.filterwarnings("ignore:These counts bias")
@pytest.mark.parametrize("commodities", [None, {"car": 3, "bus": 1}])
@pytest.mark.parametrize("size", [5, 70])
def test_pairs_solved_as_one_array_give_what_single_solves_do(size, commodities):
    """With parallel edges, a self-loop and a dead end, and with dense and sparse kernels."""
    G = nx.MultiDiGraph([*nx.cycle_graph(size - 1).to_directed().edges, (0, 1), (2, 2), (3, "end")])
    G.edges[0, 1, 0]["weight_bus"] = 5
    rng = np.random.default_rng(0)
    runs = [
        nxb.simulate(G, 100 * size, 2, stay=0.4, start=lambda *_: rng.uniform(0.2, 2), seed=rng)
        for _ in range(3)
    ]
    pairs = [{"initial": run.initial, "final": run.final} for run in runs]
    redundant = [pair | {"observations": [nxb.Total({None: 100 * size})]} for pair in pairs]
    together, apart = (
        nxb.fit_prior_to_counts(G, counts, 2, stay=0.2, commodities=commodities, rounds=3)
        for counts in (pairs, redundant)
    )
    assert together.objective == pytest.approx(apart.objective, rel=1e-5)
    for *edge, data in together.graph.edges(keys=True, data=True):
        assert data == pytest.approx(apart.graph.edges[edge], rel=1e-3)


@pytest.mark.filterwarnings("ignore:These counts bias")
def test_a_series_is_its_pairs():
    G, counts = nx.complete_graph(12), crowd(100, 4)
    for sd in (None, 2):
        series, pairs = (
            nxb.fit_prior_to_counts(G, form, 1, stay=0.5, sd=sd, max_iter=2).objective
            for form in (pd.DataFrame(counts), list(itertools.pairwise(counts)))
        )
        assert series == pytest.approx(pairs)


def test_the_bias_is_also_seen_where_the_prior_fits_badly():
    """Each snapshot comes three times, so the agents move in bursts that no one rate explains."""
    counts = (2 * crowd(100) + 20 * np.arange(12)).repeat(3, axis=0)
    with pytest.warns(UserWarning, match="too much movement"):
        nxb.fit_prior_to_counts(nx.complete_graph(12), counts, 1, stay=0.9, learn="stay")


@pytest.mark.filterwarnings("error")
def test_intervals_that_start_far_apart_give_the_rate_without_a_warning():
    rng, P = np.random.default_rng(0), 0.9 * np.eye(12) + 0.1 * (1 - np.eye(12)) / 11
    starts = rng.integers(0, 2000, (30, 12))
    pairs = [(start, rng.multinomial(start, P).sum(axis=0)) for start in starts]
    fit = nxb.fit_prior_to_counts(nx.complete_graph(12), pairs, 1, stay=0.5, learn="stay")
    assert np.mean([stay for _, stay in fit.graph.nodes(data="stay")]) == pytest.approx(
        0.9, abs=0.005
    )
