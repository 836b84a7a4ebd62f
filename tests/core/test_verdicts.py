"""Feasible or not: the verdict equals a linear program's, and every answer fits its counts."""

from collections import Counter

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb
from nx_bridges._core.certificate import surplus
from nx_bridges._core.feasibility import _neighbourhood, conflict
from nx_bridges.bridge._flows import contents
from nx_bridges.bridge._problem import problem_of
from nx_bridges.bridge._solve import prior_of
from tests.truth.verdicts import check


@pytest.mark.parametrize("first", range(0, 400, 100))
def test_verdicts_equal_a_linear_program(first):
    tally = Counter(map(check, range(first, first + 100)))
    assert min(tally["feasible"], tally["infeasible"]) > 15


def test_a_bottleneck_where_every_arc_is_counted():
    assert check(2907) == "infeasible"


def test_a_count_that_nobody_adds_to_in_the_middle_of_its_interval():
    assert check(2200) == "feasible"


def test_the_linear_program_stops_at_its_allowance_of_work():
    G = nx.grid_2d_graph(8, 8)
    truth = nxb.simulate(G, 500, 5, stay=0.2, seed=0)
    seen = [nxb.Passages(truth.flow())]
    problem = contents(nxb.solve(G, truth.initial, None, 5, stay=0.2, observations=seen)).problem
    everywhere = np.ones(len(G), dtype=bool)
    whole = conflict(problem.chain, problem.constraints, everywhere, np.inf)
    building = conflict(problem.chain, problem.constraints, everywhere, 0).work
    allowance = (whole.work - building) / 2
    cut = conflict(problem.chain, problem.constraints, everywhere, allowance)
    assert whole.fits and not cut.fits
    assert cut.prices is None and 0 < cut.work - building <= allowance


def test_the_states_around_the_blamed_counts_prove_their_conflict():
    G = nx.DiGraph(nx.cycle_graph(200))
    # More agents leave node 50 in the second step than were there after the first.
    seen = [nxb.Snapshot(1, {50: 5}), nxb.Passages({(50, 51): 9}, 1, 2)]
    problem = problem_of(prior_of(nxb.Model(G, 3)), dict.fromkeys(G, 10), None, seen)
    chain, constraints = problem.chain, problem.constraints
    blamed = constraints.target < 9.5 / problem.agents
    inside = _neighbourhood(chain, constraints, blamed.astype(float), unknowns=120)
    assert inside[49:53].all() and inside.sum() < 20
    prices = conflict(chain, constraints, inside, np.inf).prices
    assert ((prices != 0) == blamed).all()
    assert surplus(chain, constraints, prices, constraints.hard) > 0
