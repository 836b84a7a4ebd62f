"""Counts of several places together, a new kind of observation, and warnings about counts."""

import pickle
from dataclasses import dataclass
from itertools import product

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb
from nx_bridges import Sum
from nx_bridges.bridge._observations import Observation, Observed

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("method", ["auto", "lbfgs", "newton"])
def test_overlapping_sums_against_cvxpy(method):
    districts = {Sum(0, 1): 70, Sum(2, 3): 30, 1: 25}
    final, limits = {Sum(0, 1, 2): 80, Sum(2, 3): 45}, {Sum(0, 3): 35, Sum(3, 1): 40}
    screenline = {Sum((0, 1), (1, 0)): 20, Sum((1, 0), (1, 2), (1, 3)): 50}
    known = [nxb.Snapshot(2, final), nxb.Capacity(limits, t=1), nxb.Passages(screenline)]
    result = nxb.solve(nx.complete_graph(4), districts, None, 2, observations=known, method=method)

    paths = [p for p in product(range(4), repeat=3) if p[0] != p[1] != p[2]]
    mass = cp.Variable(len(paths))

    def at(t, key):
        return mass @ np.array([p[t] in getattr(key, "places", [key]) for p in paths], dtype=float)

    def along(key):
        return mass @ np.array([(p[:2] in key.places) + (p[1:] in key.places) for p in paths])

    constraints = [at(0, key) == count / 100 for key, count in districts.items()]
    constraints += [at(2, key) == count / 100 for key, count in final.items()]
    constraints += [at(1, key) <= count / 100 for key, count in limits.items()]
    constraints += [along(key) == count / 100 for key, count in screenline.items()]
    cp.Problem(cp.Maximize(cp.sum(cp.entr(mass))), constraints).solve(cp.CLARABEL)
    assert result.population == 100
    for t in range(3):
        expected = [100 * at(t, node).value for node in range(4)]
        assert result.arrays.marginal(t) == pytest.approx(expected, abs=5e-3)
    assert {row.key for row in result.fit()} >= {*districts, *final, *screenline}


def test_sinkhorn_a_zero_sum_and_parking():
    G, known = nx.complete_graph(4), nxb.Snapshot(1, {Sum(1, nxb.PARKED): 8, Sum(2): 0})
    for method in ("sinkhorn", "auto"):
        result = nxb.solve(
            G, {0: 10}, None, 1, observations=[known], population=10, parking=0.25, method=method
        )
        assert [*result.arrays.marginal(1), result.parked(1)] == pytest.approx([0, 4, 0, 2, 4])


def test_a_sum_is_a_value():
    assert Sum(1, 2) == Sum(2, Sum(1)) == pickle.loads(pickle.dumps(Sum(1, 2))) != Sum(1)
    assert {Sum(1, 2): 3}[Sum(2, 1)] == 3
    for places, message in [((), "at least one"), ((1, 1), "twice"), (([1, 2],), r"Sum\(\*")]:
        with pytest.raises(nxb.InputError, match=message):
            Sum(*places)
    with pytest.raises(nxb.InputError, match="unknown state 9"):
        nxb.solve(nx.path_graph(2), {Sum(0, 9): 1}, None, 1)


def test_an_impossible_sum_is_named():
    with pytest.raises(nxb.InfeasibleError, match=r"Sum\(3, 4\)"):
        nxb.solve(nx.path_graph(5), {0: 4}, {Sum(3, 4): 4}, 1)


@dataclass(frozen=True, eq=False, repr=False)
class Arrivals(Observation):
    """A trial kind: how many agents park, over all steps."""

    count: float
    _steady = True

    def _observed(self, prior, place):
        chain, size = prior.chain, len(prior.layout.states)
        arcs = np.flatnonzero((chain.src < size) & (chain.dst >= size))
        count = np.array([float(self.count)])
        yield Observed(["parking"], count, 0 * count, arcs, 0 * arcs, 0, max(chain.steps, 1))


def test_a_new_kind_of_observation_needs_nothing_else():
    G, rates = nx.cycle_graph(3), {"parking": 0.1, "creation": 0.1}
    result = nxb.solve(G, {0: 10}, None, 3, observations=[Arrivals(7)], population=10, **rates)
    assert sum(result.parking().values()) == pytest.approx(7)
    assert "Arrivals" in {row.kind for row in result.fit()}
    assert nxb.solve_steady(G, [Arrivals(7)], **rates).trips == pytest.approx(7)
    with pytest.raises(nxb.InfeasibleError, match=r"\(Arrivals\)"):
        nxb.solve(G, {0: 10}, None, 3, observations=[Arrivals(70)], population=10, **rates)


@pytest.mark.parametrize(("start", "stop"), [(-1, 2), (0, 9), (3, 1), (4, None)])
def test_a_new_kind_of_observation_is_kept_within_the_steps(start, stop):
    class Misplaced(Observation):
        def _observed(self, prior, place):
            first = np.zeros(1, dtype=int)
            yield Observed(["first"], np.ones(1), np.zeros(1), first, first, start, stop)

    with pytest.raises(nxb.InputError, match=r"observations\[0\]: .* must be a whole number"):
        nxb.solve(nx.cycle_graph(3), {0: 10}, None, 3, observations=[Misplaced()])


def test_a_noisy_count_that_no_path_touches_is_named():
    seen = {"loop": nxb.Passages({(4, 5): 715, (0, 1): 10}, sd=3)}
    with pytest.warns(UserWarning, match=r"touch 715 at \(4, 5\) in loop, so it is fitted at 0"):
        result = nxb.solve(nx.path_graph(6), {0: 10}, None, 1, observations=seen)
    assert "2 counts with an sd off by 98.6%" in repr(result)


@pytest.mark.parametrize("initial", [False, True])
def test_a_population_far_from_the_detectors_is_doubted(initial):
    G, rates = nx.cycle_graph(12), {"parking": 0.2, "creation": 0.01}
    truth = nxb.simulate(G, 400, 20, population=4000, seed=0, **rates)
    seen = [nxb.Passages(dict(list(truth.flow().items())[::3]), sd=5)]
    rates |= {} if initial else {"start_parked": 0.9}

    def solve(population):
        first = truth.initial if initial else None
        return nxb.solve(G, first, None, 20, observations=seen, population=population, **rates)

    solve(4000)
    for population in (1300, 12_000):
        with pytest.warns(
            UserWarning, match=rf"population is {population}, .* about (39|40|41)\d0"
        ):
            solve(population)


def test_a_daily_volume_in_a_minute_is_doubted():
    G, seen = nx.DiGraph([(0, 1)], step=2.0), [nxb.Passages({(0, 1): 18_000})]
    with pytest.warns(UserWarning, match=r"18000 at \(0, 1\) in 60 s"):
        nxb.solve(G, {0: 18_000}, None, 30, observations=seen)


def test_a_sum_is_scored_by_its_total():
    found = nxb.score({"a": 3, "b": 5, "c": 2}, {Sum("a", "b"): 10}, complete=True)
    assert found.estimated == {Sum("a", "b"): 8, "c": 2}
    assert found.relative_l1 == pytest.approx(0.4)


def test_advice_bears_on_the_case():
    G = nx.DiGraph(["sa", "at", "sb", "bt"])

    def message(*arguments, **keywords):
        with pytest.raises(nxb.InfeasibleError) as error:
            nxb.solve(*arguments, **keywords)
        return str(error.value)

    assert "lacks the edge" in message([G, G.edge_subgraph([("s", "a")])], {"s": 1}, {"t": 1}, 2)
    stuck = message(G, {"s": 1}, None, 3, cost=1)
    assert "The 1 agent in 's'" in stuck and "must hold" not in stuck and "set stay" in stuck
    assert "steps" not in message(G, {"s": 9}, None, 2, observations=[nxb.Capacity({"t": 8})])


def test_a_count_that_is_only_unlikely_is_not_called_untouchable():
    G = nx.DiGraph([("s", "a", {"weight": 100}), ("s", "b", {"weight": 1})])
    seen = [nxb.Passages({("s", "a"): 3}, sd=1)]
    with pytest.warns(UserWarning, match=r"all but rule out 3 at \('s', 'a'\)"):
        nxb.solve(G, {"s": 10}, None, 1, cost="weight", temperature=0.1, observations=seen)
