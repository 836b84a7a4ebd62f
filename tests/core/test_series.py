"""Series of snapshots: the answers against independent truth, and the work that they take."""

from itertools import pairwise

import networkx as nx
import numpy as np
import pytest
from scipy.special import logsumexp

import nx_bridges as nxb
from examples.benchmark.series import WAITING, migration, solve_series, walkers
from nx_bridges._core import feasibility
from tests.truth import series
from tests.truth.cases import largest_gap, observe, populate, random_case
from tests.truth.optimisers import convex, project

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # doubts about random counts
TWO_KINDS = {"commodities": list(WAITING), "stay": WAITING}


def snapshots(case, steps):
    return [nxb.Snapshot(t, case.snapshot(t), complete=True) for t in steps]


def test_random_series_against_enumerated_paths():
    outcomes = [series.check(seed) for seed in range(50, 90)]
    assert outcomes.count("series") > 25 and "infeasible" in outcomes


@pytest.mark.parametrize("seed", range(8))
def test_the_kalman_filter_gives_newtons_steps(seed):
    case = populate(random_case(seed, commodities=2, parking=seed % 2, nodes=3, steps=4), seed)
    seen = snapshots(case, (0, 1, 4)[seed % 3 == 0 :])
    seen.append(nxb.Snapshot(2, {0: 100, 1: 300}, sd=10))
    matrix, count, sd, _ = case.system(seen)
    result = case.solve(seen, method="newton")
    assert largest_gap(result, case, project(case.weights, matrix, count, case.agents, sd)) < 1e-7
    assert result.sweeps < 30


@pytest.mark.parametrize("seed", range(3))
def test_capacities_between_snapshots(seed):
    case = populate(random_case(seed, commodities=2, nodes=3), seed)
    rng = np.random.default_rng(seed)
    seen = snapshots(case, (0, 2, 3)) + [observe(case, "capacity", rng) for _ in range(3)]
    result = case.solve(seen)
    assert result.method == "series"
    assert largest_gap(result, case, convex(case.weights, *case.system(seen), case.agents)) < 1e-6


@pytest.mark.parametrize("temperature", [1, 0.2])
def test_exact_snapshots_cut_one_commodity_into_pairs(temperature):
    G, shares = migration(4, 5, 12)
    kernel = np.exp(-nx.to_numpy_array(G, weight="cost") / temperature)
    result = solve_series(G, shares, cost="cost", temperature=temperature)
    for t, (before, after) in enumerate(pairwise(shares)):
        plan = kernel.copy()
        while abs(plan.sum(axis=1) - before).sum() > 1e-12:
            plan *= (before / plan.sum(axis=1))[:, None]
            plan *= after / plan.sum(axis=0)
        assert abs(result.arrays.flow(t) - plan.ravel()).sum() < 1e-7


def test_sweeps_hardly_grow_with_the_length_or_the_graph():
    for side, steps in ((8, 8), (8, 80), (24, 4)):
        G, counts = walkers(side, steps)
        result = solve_series(G, counts, **TWO_KINDS)
        assert result.method == "series" and result.sweeps < 60
        misfit = [result.arrays.marginal(t) - row for t, row in enumerate(counts)]
        assert abs(np.array(misfit)).sum() <= 1e-9 * counts[0].sum()


def test_a_cold_noisy_series_meets_the_conditions_of_optimality():
    G, shares = migration(4, 8, 14)
    sd, temperature = 0.007, 0.01
    result = solve_series(G, shares, sd, cost="cost", temperature=temperature, max_sweeps=1000)
    # The optimum is the prior scaled by exp((count - fitted) / sd^2) at every step.
    fitted = np.array([result.arrays.marginal(t) for t in range(len(shares))])
    potentials, logs = (shares - fitted) / sd**2, -nx.to_numpy_array(G, weight="cost") / temperature
    backward = potentials[-1]
    for t in reversed(range(result.steps)):
        onward = logsumexp(logs + backward, axis=1)
        flow = fitted[t][:, None] * np.exp(logs + backward - onward[:, None])
        assert abs(result.arrays.flow(t) - flow.ravel()).sum() < 1e-4
        backward = onward + potentials[t]
    assert abs(np.exp(backward - logsumexp(backward)) - fitted[0]).sum() < 1e-4


def sparse_counts(steps):
    G = nx.convert_node_labels_to_integers(nx.grid_2d_graph(7, 7).to_directed())
    truth = nxb.simulate(G, 60, steps, seed=1, **TWO_KINDS)
    return G, np.array([truth.arrays.marginal(t) for t in range(steps + 1)])


def test_a_feasible_series_with_zeros_runs_no_linear_program(monkeypatch):
    monkeypatch.setattr(feasibility, "conflict", lambda *_: pytest.fail("A linear program ran."))
    assert solve_series(*sparse_counts(40), **TWO_KINDS).sweeps < 150


def test_a_conflict_in_a_long_series_with_zeros_names_its_neighbours_alone():
    G, counts = sparse_counts(45)
    counts[20] = 60 * np.eye(len(G))[0]
    with pytest.raises(nxb.InfeasibleError) as refusal:
        solve_series(G, counts, **TWO_KINDS)
    named = set(refusal.value.observations)
    assert "observations[20]" in named and named <= {f"observations[{t}]" for t in (19, 20, 21)}


def test_a_conflict_that_no_two_neighbouring_snapshots_show():
    # Only the fast agents move. All ten must be fast to move at first, but then half must be slow.
    seen = [nxb.Snapshot(t, {min(t, 1): 10}, complete=True) for t in range(40)]
    seen.append(nxb.Snapshot(39, {1: 5}, "slow"))
    prior = {"commodities": ["slow", "fast"], "stay": {"slow": 1, "fast": 0.5}}
    with pytest.raises(nxb.InfeasibleError) as refusal:
        nxb.solve(nx.path_graph(2), None, None, 39, observations=seen, **prior)
    assert "observations[40]" in refusal.value.observations


@pytest.mark.parametrize("limit", [1, 2, 4, 9])
def test_the_limit_on_sweeps_holds(limit):
    with pytest.raises(nxb.ConvergenceError) as failure:
        solve_series(*walkers(6, 5), max_sweeps=limit, **TWO_KINDS)
    assert failure.value.result.sweeps <= limit


def test_a_warm_start_and_threads_change_nothing():
    G, counts = walkers(6, 10)
    first = solve_series(G, counts, threads=1, **TWO_KINDS)
    assert solve_series(G, counts, threads=2, **TWO_KINDS).kl == first.kl
    again = solve_series(G, counts, warm_start=first, **TWO_KINDS)
    assert again.sweeps == 1 and again.kl == pytest.approx(first.kl, abs=1e-9)
