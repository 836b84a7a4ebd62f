"""Low temperatures, and counts far from the prior: against dense algebra, and by sweep counts."""

import networkx as nx
import numpy as np
import pytest
from scipy.special import logsumexp

import nx_bridges as nxb
from examples.benchmark import rivals, workloads
from nx_bridges._core import messages


def scale_free(temperature):
    G, rng = nx.barabasi_albert_graph(400, 2, seed=1).to_directed(), np.random.default_rng(0)
    costs = rng.uniform(0.5, 1.5, G.number_of_edges())
    return workloads.west_to_east(G, rng.random(len(G)), costs, 8, temperature)


def assert_is_the_bridge(result, workload):
    """A plan that fits both ends and is the kernel times a factor from each end is the optimum."""
    dense, plan = rivals.Transport(workload), result.coupling()
    assert abs(plan.sum(axis=1) - dense.initial).sum() < 1e-9
    assert abs(plan.sum(axis=0) - dense.final).sum() < 1e-9
    first = np.array(list(result.potentials(0).log_forward.values()))
    last = np.array(list(result.potentials(result.steps).log_backward.values()))
    assert abs(plan - np.exp(first[:, None] - dense.kernel() + last)).sum() < 1e-9


@pytest.mark.parametrize(("temperature", "sweeps"), [(0.3, 80), (0.03, 160), (0.001, 400)])
def test_a_cold_grid(temperature, sweeps):
    workload = workloads.cold_grid(temperature, 18, 30)
    result = workload.solve()
    assert_is_the_bridge(result, workload)
    assert result.sweeps <= sweeps


@pytest.mark.parametrize(("temperature", "sweeps"), [(0.1, 100), (0.01, 200), (0.001, 600)])
def test_a_cold_graph_that_mixes(temperature, sweeps):
    workload = scale_free(temperature)
    result = workload.solve()
    assert_is_the_bridge(result, workload)
    assert result.sweeps <= sweeps


def test_the_cost_tends_to_the_linear_programs():
    workload = workloads.cold_grid(0.001, 12, 22)
    least = rivals.Transport(workload).least_cost()
    assert least <= workload.solve().cost <= 1.001 * least


def test_a_law_too_large_to_absorb_gives_the_same_answer(monkeypatch):
    monkeypatch.setattr(messages, "_POLICY_BYTES", 0)
    workload = workloads.cold_grid(0.003, 6, 10)
    assert_is_the_bridge(workload.solve(), workload)


def test_a_cold_paths_probability_is_the_product_of_the_policy():
    workload = workloads.cold_grid(0.001, 6, 10)
    result, dense, nodes = workload.solve(), rivals.Transport(workload), list(workload.graph)
    kernel, plan = dense.kernel(), result.coupling()
    for path in (each.states for each in result.sample(5, seed=0)):
        moves = list(nx.utils.pairwise(path))
        cost = sum(workload.graph.edges[u, v]["cost"] for u, v in moves if u != v)
        ends = nodes.index(path[0]), nodes.index(path[-1])
        expected = plan[ends] * np.exp(kernel[ends] - cost / 0.001)
        policy = [result.transition(t)[u][v] for t, (u, v) in enumerate(moves)]
        assert result.path_probability(path) == pytest.approx(expected, rel=1e-7)
        assert workload.initial[path[0]] * np.prod(policy) == pytest.approx(expected, rel=1e-7)


def test_the_policy_leads_to_the_target_from_where_nobody_goes():
    G = nx.path_graph(12)
    nx.set_edge_attributes(G, 1.0, "cost")
    result = nxb.solve(G, {1: 1}, {0: 1}, 11, cost="cost", temperature=0.01, stay=1)
    # From the far end, every step is needed. From one nearer, one of the 11 steps is a wait.
    assert result.transition(0)[11] == pytest.approx({10: 1, 11: 0})
    assert result.transition(0)[10] == pytest.approx({9: 10 / 11, 10: 1 / 11, 11: 0})


def test_agents_far_from_the_prior_on_a_chain():
    workload = workloads.chain(states=200, agents=60, shift=105, steps=120)
    result, step = workload.solve(), np.full((200, 200), -np.inf)
    assert result.sweeps <= 100
    for u in workload.graph:
        step[u, [u, *workload.graph[u]]] = np.log(0.5 / workload.graph.out_degree(u))
        step[u, u] = np.log(0.5)
    last = np.array(list(result.potentials(120).log_backward.values()))
    for _ in range(120):
        last = logsumexp(step + last, axis=1)
    assert list(result.potentials(0).log_backward.values()) == pytest.approx(last.tolist())
    crossing = np.cumsum(
        [workload.initial.get(i, 0) - workload.final.get(i, 0) for i in range(199)]
    )
    flow = result.flow()
    assert [flow[i, i + 1] - flow[i + 1, i] for i in range(199)] == pytest.approx(
        crossing, abs=1e-5
    )


@pytest.mark.parametrize("limit", [3, 12, 30])
def test_sweeps_that_run_out_while_annealing_leave_a_law_of_the_true_prior(limit):
    workload = workloads.cold_grid(0.003, 6, 10)
    with pytest.raises(nxb.ConvergenceError) as caught:
        workload.solve(max_sweeps=limit)
    result = caught.value.result
    misfit = abs(result.arrays.marginal(10) - rivals.Transport(workload).final).sum()
    assert result.sweeps == limit
    assert result.residual == pytest.approx(misfit)


@pytest.mark.parametrize("offset", [1e6, 1e9, 1e11])
def test_a_converged_result_fits_however_its_logarithms_were_rounded(offset):
    workload = workloads.cold_grid(0.01, 4, 6)
    for edge in workload.graph.in_edges((3, 3)):
        workload.graph.edges[edge]["cost"] += 0.01 * offset
    try:
        result = workload.solve(max_sweeps=400)
    except nxb.ConvergenceError as error:
        result = error.result
    misfit = abs(result.arrays.marginal(6) - list(workload.final.values())).sum()
    assert result.residual == pytest.approx(misfit, abs=1e-13)


@pytest.mark.parametrize("factor", [1.1, 3])
def test_long_waits_over_many_steps_are_not_taken_for_cold(factor):
    G, keywords = nx.grid_2d_graph(4, 4), {"stay": 0.95, "write": False}
    flow = nxb.solve(G, {(0, 0): 100}, None, 400, **keywords).flow()
    seen = [nxb.Passages({edge: factor * flow[edge] for edge in list(flow)[::5]}, sd=0.5)]
    auto, plain = (
        nxb.solve(G, {(0, 0): 100}, None, 400, observations=seen, method=method, **keywords)
        for method in ("auto", "lbfgs")
    )
    assert auto.sweeps <= 1.3 * plain.sweeps


def test_a_cold_problem_without_enough_steps_is_refused():
    with pytest.raises(nxb.InfeasibleError):
        workloads.cold_grid(0.001, 12, 4).solve()
