"""Answers against every path enumerated."""

from itertools import product

import numpy as np
import pytest

import nx_bridges as nxb
from tests.truth.cases import KINDS, ends, largest_gap, observe, populate, random_case
from tests.truth.optimisers import convex, project

FLAGS = ("commodities", "parking", "varying", "edges", "multi")
GRID = [dict(zip(FLAGS, values, strict=True)) for values in product((1, 2), *[(False, True)] * 4)]


def exact_answer(case, observations):
    matrix, count, *_ = case.system(observations)
    return project(case.weights, matrix, count, case.agents)


def assert_matches(case, observations, methods=("auto",)):
    mass = exact_answer(case, observations)
    share = mass[mass > 0] / case.agents
    for method in methods:
        result = case.solve(observations, method=method)
        assert largest_gap(result, case, mass) < 1e-7
        assert result.kl == pytest.approx(share @ np.log(share / case.weights[mass > 0]), abs=1e-7)


@pytest.mark.parametrize("seed", range(len(GRID)))
def test_every_method_on_every_combination(seed):
    case = populate(random_case(seed, **GRID[seed]), seed)
    assert_matches(case, ends(case), ("auto", "sinkhorn", "lbfgs", "newton"))


@pytest.mark.parametrize("seed", range(len(GRID)))
def test_few_agents_force_paths_to_carry_nothing(seed):
    case = populate(random_case(100 + seed, nodes=7, steps=2, **GRID[seed]), seed, agents=9)
    assert_matches(case, ends(case))


@pytest.mark.parametrize("seed", range(0, len(GRID), 3))
def test_weights_as_the_kernel(seed):
    case = populate(random_case(200 + seed, normalize=False, **GRID[seed]), seed)
    assert_matches(case, ends(case))


@pytest.mark.parametrize("seed", range(0, len(GRID), 3))
def test_several_lots(seed):
    case = populate(random_case(300 + seed, lots=True, **GRID[seed] | {"parking": True}), seed)
    assert_matches(case, ends(case))


@pytest.mark.parametrize("seed", range(6))
def test_commodities_start_parked_at_the_observed_share(seed):
    case = populate(random_case(400 + seed, commodities=2, parking=True, edges=seed % 2), seed)
    observations = ends(case)
    del case.keywords["start_parked"]
    case.paths = case.prior.paths(1 - sum(observations[0].counts.values()) / case.agents)
    assert_matches(case, observations)


@pytest.mark.parametrize("seed", range(8))
def test_exact_snapshots_and_totals_by_sinkhorn(seed):
    case = populate(random_case(500 + seed, commodities=2, parking=seed % 2), seed)
    rng = np.random.default_rng(seed)
    more = [observe(case, kind, rng) for kind in ("partial", "class", "total")]
    assert_matches(case, ends(case)[seed % 2 :] + more, ("auto", "sinkhorn"))


MIXTURES = [(kind,) for kind in KINDS] * 2 + [
    KINDS[:4],
    KINDS[4:],
    KINDS[1::2],
    KINDS[::2],
    KINDS,
] * 3


@pytest.mark.parametrize("seed", range(len(MIXTURES)))
def test_observations_against_cvxpy(seed):
    rng = np.random.default_rng(seed)
    flags = GRID[rng.integers(len(GRID))] | ({"edges": True} if "turns" in MIXTURES[seed] else {})
    case = populate(random_case(600 + seed, steps=2 + seed % 2, lots=seed % 3 == 0, **flags), seed)
    observations = [observe(case, kind, rng) for kind in MIXTURES[seed]]
    observations += [ends(case), ends(case)[:1], ends(case)[1:]][seed % 3]
    mass = convex(case.weights, *case.system(observations), case.agents)
    for method in ("auto", "newton"):
        assert largest_gap(case.solve(observations, method=method), case, mass) < 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_neither_end_observed(seed):
    rng = np.random.default_rng(seed)
    case = populate(random_case(700 + seed, commodities=2, parking=True, edges=seed % 2), seed)
    observations = [observe(case, kind, rng) for kind in ("noisy passages", "partial", "capacity")]
    mass = convex(case.weights, *case.system(observations), case.agents)
    assert largest_gap(case.solve(observations), case, mass) < 1e-6


def test_noisy_complete_snapshots_with_unequal_totals():
    case = populate(random_case(800), 0)
    first, last = ({s: 1.01**i * n for s, n in o.counts.items()} for i, o in enumerate(ends(case)))
    observations = [
        nxb.Snapshot(0, first, complete=True, sd=5),
        nxb.Snapshot(3, last, complete=True, sd=5),
    ]
    result = case.solve(observations)
    assert result.population == pytest.approx(1005)
    mass = convex(case.weights, *case.system(observations), 1005)
    assert largest_gap(result, case, mass) < 1e-6
