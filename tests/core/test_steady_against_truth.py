"""Steady flows against enumerated trips, dense algebra, a linear program and long flows in time."""

import networkx as nx
import pytest

import nx_bridges as nxb
from tests.truth.steady import END, dense_flows, enumerated_flows, is_feasible, optimum, random_case


def check(case, truth):
    result = case.solve()
    trips = sum(flow for arc, flow in truth.items() if arc[1] == END)
    assert result.trips == pytest.approx(trips, rel=1e-7)
    assert result.level == pytest.approx(case.level or trips, rel=1e-7)
    for k in case.shares:
        expected = {
            edge: sum(flow * case.adds(edge, k, arc) for arc, flow in truth.items())
            for edge in case.G.edges
        }
        assert result.flow(commodity=k) == pytest.approx(expected, abs=1e-7 * trips)
        ends = dict.fromkeys(case.G, 0.0)
        for (own, state, there), flow in truth.items():
            if own == k and there == END:
                ends[state[1] if case.agents == "edges" else state] += flow
        assert result.parking(commodity=k) == pytest.approx(ends, abs=1e-7 * trips)


@pytest.mark.parametrize("seed", range(40))
def test_acyclic_graphs_against_every_trip(seed):
    case = random_case(seed, cyclic=False)
    check(case, optimum(case, enumerated_flows(list(case.arcs()))))


@pytest.mark.parametrize("seed", range(40))
def test_cyclic_graphs_against_dense_algebra(seed):
    case = random_case(seed, cyclic=True)
    check(case, optimum(case, dense_flows))


def verdict(case):
    try:
        result = case.solve()
    except nxb.InfeasibleError as error:
        assert error.states and error.observations
        return False
    assert all(abs(row.residual) < 1e-7 for row in result.fit())
    return True


def test_verdicts_agree_with_a_linear_program():
    cases = [random_case(seed, cyclic=seed % 2, spoil=True) for seed in range(200)]
    verdicts = [verdict(case) for case in cases]
    assert verdicts == [is_feasible(case) for case in cases]
    assert 40 < sum(verdicts) < 160


def test_the_flow_per_step_tends_to_the_steady_flow():
    G = nx.cycle_graph(4, nx.DiGraph)
    G.add_edge(0, 2)
    rates, hourly = {"parking": 0.3, "creation": 1e-5}, {(0, 1): 9.0, (2, 3): 3.0}
    steady = nxb.solve_steady(G, [nxb.Passages(hourly)], level=4, **rates).arrays.flow()
    errors = []
    for steps in (20, 80, 320):
        seen = [nxb.Passages({edge: steps * count for edge, count in hourly.items()})]
        result = nxb.solve(G, {}, None, steps, observations=seen, population=1e5, **rates)
        errors.append(abs(result.arrays.flow() / steps - steady).sum() / steady.sum())
    assert errors[2] < errors[1] / 3 < errors[0] / 9
    assert errors[2] < 0.005
