"""What the errors say, and carry, when no flow exists or none was found."""

import pickle

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb
from nx_bridges._core import feasibility
from nx_bridges._core.dual import Dual
from nx_bridges._core.feasibility import Verdict

BOTTLENECK = nx.DiGraph([("p", "x"), ("q", "x"), ("q", "y")])
DIAMOND = nx.DiGraph([("a", "b"), ("a", "c"), ("b", "d"), ("c", "d")])


@pytest.fixture
def refusal(monkeypatch):
    """Solve, and return the `InfeasibleError`, which must come within 100 sweeps."""
    evaluate = Dual.__call__

    def promptly(self, x):
        assert self.budget.sweeps < 100
        return evaluate(self, x)

    monkeypatch.setattr(Dual, "__call__", promptly)

    def solve(*args, **keywords):
        with pytest.raises(nxb.InfeasibleError) as caught:
            nxb.solve(*args, **keywords)
        return caught.value

    return solve


@pytest.mark.parametrize("method", ["auto", "sinkhorn", "lbfgs", "newton"])
@pytest.mark.parametrize("unit", [1, 1e-6 / 3, 1e12])
def test_a_bottleneck(refusal, method, unit):
    initial, final = {"p": 5 * unit, "q": unit}, {"x": 2 * unit, "y": 4 * unit}
    error = refusal(BOTTLENECK, initial, final, 1, method=method)
    assert (error.states, error.partners) == (["y"], ["q"])
    assert (error.needed, error.available) == pytest.approx((4 * unit, unit))
    assert error.observations == ["initial", "final"]
    assert isinstance(error, nx.NetworkXUnfeasible)


def test_a_bottleneck_in_words(refusal):
    error = pickle.loads(pickle.dumps(refusal(BOTTLENECK, {"p": 5, "q": 1}, {"x": 2, "y": 4}, 1)))
    assert "'y' must hold 4 agents, but only 1 can get there" in str(error)
    assert "5 agents in 'p' at step 0 can reach only 'x'" in str(error)
    assert "population" in str(error) and "sd" in str(error)
    assert error.states == ["y"]


def test_a_bottleneck_of_one_in_a_million(refusal):
    error = refusal(BOTTLENECK, {"p": 10**6, "q": 10**6}, {"x": 10**6 - 1, "y": 10**6 + 1}, 1)
    assert error.needed - error.available == 1


def test_a_bottleneck_on_a_network_too_large_for_max_flow(refusal, monkeypatch):
    monkeypatch.setattr(feasibility, "_FLOW_CELLS", (0, 0))
    G = nx.path_graph(50)
    final = dict.fromkeys(G, 1 - 4 / 49) | {0: 5}
    error = refusal(G, dict.fromkeys(G, 1), final, 2, stay=0.3)
    assert 0 in error.states and error.needed > error.available


def test_too_far(refusal):
    error = refusal(nx.path_graph(6), {0: 3}, {1: 1, 5: 2}, 3, stay=0.5)
    assert error.states == [5]
    assert "cannot be reached in exactly 3 steps" in str(error)
    assert "at least 5" in str(error)


def test_nowhere_to_go(refusal):
    error = refusal(nx.path_graph(6), {0: 3, 5: 2}, {1: 5}, 1)
    assert error.states == [5]
    assert "cannot reach any state" in str(error)


def test_the_wrong_parity(refusal):
    error = refusal(nx.cycle_graph(4), {0: 1}, {1: 1}, 2)
    assert set(error.states) == {0, 1}
    assert "set stay" in str(error)


def test_even_a_tiny_count_must_be_reachable(refusal):
    assert refusal(nx.path_graph(6), {0: 1e12}, {1: 1e12, 5: 1e-6}, 1).states == [5]


@pytest.mark.parametrize("agents", ["nodes", "edges"])
@pytest.mark.parametrize("known", ["total", "snapshot"])
def test_a_ban(refusal, agents, known):
    G = nx.path_graph(4, nx.DiGraph)
    G.edges[1, 2]["weight_truck"] = 0
    first, last = (0, 2) if agents == "nodes" else ((0, 1), (2, 3))
    trucks = nxb.Total({"truck": 2}) if known == "total" else nxb.Snapshot(0, {first: 2}, "truck")
    keywords = {"commodities": ["car", "truck"], "agents": agents, "observations": [trucks]}
    message = str(refusal(G, {first: 5}, {last: 5}, 2, **keywords))
    assert "ban for 'truck'" in message and "(1, 2)" in message


def test_a_count_where_nobody_may_start(refusal):
    error = refusal(nx.path_graph(3), {0: 1, 2: 1}, {1: 2}, 1, start=lambda node, _: node)
    assert 0 in error.states and "none can start there" in str(error)
    assert "start weights" in str(error)


def test_a_parking_shortfall(refusal):
    G = nx.path_graph(3)
    G.nodes[2].update(creation=0.5)
    error = refusal(G, {0: 5}, {0: 1, 2: 8}, 1, population=10, stay=0.5)
    assert "Parking cannot make up the shortfall: raise population" in str(error)
    assert (error.needed, error.available) in ((8, 5), (5, 1))


def test_unequal_totals_are_refused_with_both_numbers():
    for kind in (nxb.InputError, nxb.InfeasibleError):
        with pytest.raises(kind, match=r"initial is 100, .* final is 101.*population"):
            nxb.solve(DIAMOND, {"a": 100}, {"d": 101}, 2)
    with pytest.raises(nxb.InputError, match=r"10000000000, .* 10000000001"):
        nxb.solve(DIAMOND, {"a": 10**10}, {"d": 10**10 + 1}, 2)
    with pytest.raises(nxb.InputError, match="final is 12, but that of population is 10"):
        nxb.solve(DIAMOND, {"a": 5}, {"d": 12}, 2, population=10)


@pytest.mark.parametrize("population", [None, 1])
@pytest.mark.parametrize("half", [0.5 + 1e-16, 0.4999999, 0.5000001])
def test_totals_that_differ_by_rounding_are_accepted(half, population):
    result = nxb.solve(DIAMOND, {"a": 1}, {"b": half, "c": 0.5}, 1, population=population)
    assert result.marginal(1)["b"] == pytest.approx(0.5)


def test_a_few_parked_among_millions_are_not_rounding():
    result = nxb.solve(DIAMOND, {"a": 1e7 - 0.5}, None, 1, population=1e7, parking=0.1)
    assert result.parked(0) == pytest.approx(0.5)


def test_only_the_observations_in_conflict_are_named(refusal):
    seen = [nxb.Passages({("a", "b"): 4}), nxb.Capacity({"c": 9}), nxb.Passages({("b", "d"): 6})]
    error = refusal(DIAMOND, {"a": 10}, None, 2, observations=seen)
    assert {"observations[0]", "observations[2]"} <= set(error.observations)
    assert "observations[1]" not in error.observations
    assert {("a", "b"), ("b", "d")} <= set(error.states)
    assert "sd" in str(error)


def test_a_conflict_inside_a_large_network(refusal):
    G = nx.grid_2d_graph(30, 30)
    truth, edge = nxb.simulate(G, 20_000, 10, stay=0.2, seed=0), ((5, 5), (5, 6))
    seen = [
        nxb.Passages({edge: n}, *span) for n, span in ((50, (0, 10)), (30, (0, 5)), (21, (5, 10)))
    ]
    error = refusal(G, truth.initial, truth.final, 10, stay=0.2, observations=seen)
    assert error.states == [edge]
    assert error.observations == [f"observations[{i}]" for i in range(3)]


def test_capacities_too_low(refusal):
    error = refusal(DIAMOND, {"a": 10}, None, 2, observations=[nxb.Capacity({"b": 3, "c": 4})])
    assert {"b", "c"} <= set(error.states) and "Raise a limit" in str(error)


def test_a_kernel_under_which_every_path_ends(refusal):
    error = refusal(DIAMOND, None, None, 3, normalize=False, observations=[nxb.Total({None: 1})])
    assert "stay" in str(error)


def test_running_out_of_sweeps_keeps_the_last_iterate():
    G = nx.path_graph(30)
    truth = nxb.simulate(G, 1000, 3, stay=0.3, seed=0)
    with pytest.raises(nx.ExceededMaxIterations, match="Raise max_sweeps") as caught:
        nxb.solve(G, truth.initial, truth.final, 3, stay=0.3, max_sweeps=3)
    error = pickle.loads(pickle.dumps(caught.value))
    last = error.result
    gaps = {node: abs(n - truth.final[node]) for node, n in last.marginal(3).items()}
    assert (last.converged, last.sweeps) == (False, 3) and "NOT converged" in repr(last)
    assert last.residual == pytest.approx(sum(gaps.values()) / 1000)
    assert error.states[0] == max(gaps, key=gaps.get)
    assert not any(d for *_, d in G.edges(data=True))


def test_noisy_counts_are_not_converged_just_because_nothing_is_exact():
    seen = nxb.Passages({("a", "b"): 9}, sd=0.1)
    with pytest.raises(nxb.ConvergenceError) as caught:
        nxb.solve(DIAMOND, {"a": 10}, None, 2, observations=[seen], max_sweeps=1)
    assert not caught.value.result.converged and caught.value.states == [("a", "b")]


@pytest.mark.parametrize(
    ("observation", "name"),
    [
        (nxb.Passages({("a", "b"): 4}), "Passages"),
        (nxb.Capacity({"b": 3}), "Capacity"),
        (nxb.Snapshot(1, {"b": 3}, sd=1), "Snapshot with sd"),
    ],
)
def test_sinkhorn_refuses_by_name(observation, name):
    with pytest.raises(nxb.InputError, match=name):
        nxb.solve(DIAMOND, {"a": 10}, None, 2, observations=[observation], method="sinkhorn")


def test_rounding_is_taken_from_the_counts_that_were_rounded():
    G = nx.DiGraph([(0, 1), (2, 3), (2, 4), (2, 5)])
    whole, thirds = {0: 100, 2: 100}, {1: 100} | dict.fromkeys([3, 4, 5], 33.333333)
    for result in (nxb.solve(G, whole, thirds, 1), nxb.solve(G.reverse(), thirds, whole, 1)):
        assert sorted(result.flow().values()) == pytest.approx([100 / 3] * 3 + [100], abs=1e-6)


def test_a_noisy_total_yields_to_exact_counts(refusal):
    noisy = nxb.Snapshot(0, {"a": 98}, complete=True, sd=5)
    result = nxb.solve(DIAMOND, None, None, 2, observations=[noisy, nxb.Snapshot(2, {"d": 100})])
    assert result.population == 100
    error = refusal(DIAMOND, None, None, 2, observations=[noisy, nxb.Passages({("a", "b"): 99})])
    assert "98 agents, or the steps, may be too few" in str(error)
    assert "Total({None: count})" in str(error)


@pytest.mark.parametrize(
    ("zero", "place"),
    [(nxb.Passages({(0, 1): 0}), (0, 1)), (nxb.Capacity({1: 0}), 1), (nxb.Snapshot(1, {1: 0}), 1)],
)
def test_a_count_of_zero_in_the_way_is_named(refusal, zero, place):
    error = refusal(nx.path_graph(3), {0: 5}, {2: 5}, 2, observations=[zero])
    assert f"0 at {place} in observations[0]" in str(error) and place in error.states
    assert error.observations == ["initial", "final", "observations[0]"]


def test_rounding_is_removed_in_each_piece_of_the_graph():
    G = nx.disjoint_union(nx.cycle_graph(3), nx.cycle_graph(5))
    initial = {0: 1000 / 3, 4: 1000 / 7}
    exact = nxb.solve(G, initial, None, 3, stay=0.3).marginal(3)
    rounded = {node: np.float32(count) for node, count in exact.items()}
    assert nxb.solve(G, initial, rounded, 3, stay=0.3).marginal(3) == pytest.approx(exact)


def test_a_screenline_that_counts_too_many(refusal, monkeypatch):
    monkeypatch.setattr(feasibility, "conflict", lambda *_: Verdict())
    G = nx.grid_2d_graph(12, 12)
    truth = nxb.simulate(G, 3000, 5, stay=0.2, seed=0)
    counts = {(u, v): n for (u, v), n in truth.flow().items() if {u[0], v[0]} == {5, 6}}
    counts[(5, 3), (6, 3)] += 10
    seen = [nxb.Passages(counts)]
    error = refusal(G, truth.initial, truth.final, 5, stay=0.2, observations=seen)
    assert error.observations == ["initial", "final", "observations[0]"]
    assert set(counts) <= set(error.states)


def test_a_count_of_a_commodity_whose_share_is_zero(refusal):
    keywords = {"commodities": {"car": 1, "bus": 0}, "observations": [nxb.Total({"bus": 2})]}
    assert "shares" in str(refusal(DIAMOND, {"a": 10}, None, 2, **keywords))
