"""Problems on which plain Sinkhorn stalls or overflows. A numpy warning fails any test."""

from collections import Counter
from math import comb, log

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb
from examples.benchmark import workloads
from nx_bridges._core import messages, sweep
from tests.truth.cases import ends, observe, populate, random_case
from tests.truth.verdicts import misfit


def one_way(size):
    return nx.path_graph(size, nx.DiGraph)


def assert_fits(result, initial, final):
    observations = [
        nxb.Snapshot(t, c, complete=True) for t, c in ((0, initial), (result.steps, final))
    ]
    assert result.converged
    assert misfit(result, observations) <= 1e-9 * result.population


@pytest.mark.parametrize("method", ["auto", "sinkhorn", "lbfgs", "newton"])
@pytest.mark.parametrize(("size", "steps"), [(2, 1), (60, 5), (1500, 3)])
def test_counts_that_force_everyone_to_wait(size, steps, method):
    counts = dict.fromkeys(range(size), 1)
    result = nxb.solve(one_way(size), counts, counts, steps, stay=0.5, method=method)
    assert max(result.flow().values()) < 1e-9 * size
    assert result.kl == pytest.approx(steps * log(2) * (size - 1) / size, abs=1e-7)


def test_a_likelihood_of_1e_minus_1170():
    result = nxb.solve(one_way(401), {0: 1}, {400: 1}, 420, stay=0.999)
    ways = sum(comb(399 + waits, waits) * 0.999**waits for waits in range(21))
    assert result.kl == pytest.approx(log(401) - 400 * log(0.001) - log(ways), abs=1e-7)
    assert list(result.flow().values()) == pytest.approx([1] * 400)
    assert result.route(0, 400)[:401] == list(range(401))
    assert result.sample(1, seed=0)[0].states[-1] == 400


def test_rare_paths_that_compete():
    initial, final = {0: 1, 5: 2, 100: 1}, {200: 1, 150: 1, 100: 1, 20: 1}
    result = nxb.solve(one_way(201), initial, final, 210, stay=0.9999)
    crossing = np.cumsum([initial.get(i, 0) - final.get(i, 0) for i in range(200)])
    assert result.arrays.flow() == pytest.approx(crossing, abs=1e-6)


@pytest.mark.parametrize(("steps", "agents"), [(1, 3000), (3, 1500), (5, 400), (12, 30)])
def test_few_agents_over_few_steps(steps, agents):
    roads = nx.convert_node_labels_to_integers(nx.grid_2d_graph(25, 25)).to_directed()
    workload = workloads.standard(roads, agents, steps)
    assert_fits(workload.solve(), workload.initial, workload.final)


@pytest.mark.parametrize(("steps", "agents"), [(5, 5000), (3, 20000)])
def test_few_agents_on_chicago(data, steps, agents):
    roads = nxb.read_tntp(data / "tntp" / "ChicagoRegional_net.tntp")
    workload = workloads.standard(roads, agents, steps)
    assert_fits(workload.solve(), workload.initial, workload.final)


@pytest.mark.parametrize("seed", range(24))
def test_extreme_weights_and_counts(seed):
    rng = np.random.default_rng(seed)
    G, steps = nx.gnm_random_graph(20, 45, seed=seed, directed=True), [1, 4, 12][seed % 3]
    paths = nxb.simulate(G, 30, steps, stay=0.3, seed=seed).trajectories()
    initial, final = Counter(), Counter()
    for path in paths:
        count = 10 ** rng.uniform(-6, 12) if seed % 2 else 1
        initial[path.states[0]] += count
        final[path.states[-1]] += count
    for *_, attributes in G.edges(data=True):
        attributes["weight"] = 10 ** rng.uniform(-200, 200)
    assert_fits(nxb.solve(G, initial, final, steps, stay=0.3), initial, final)


@pytest.mark.parametrize("normalize", [True, False])
def test_the_only_way_weighs_1e_minus_400(normalize):
    G = nx.DiGraph()
    G.add_weighted_edges_from([(0, 1, 1e200), (0, 2, 1e-200), (0, 3, 3e-200), (2, 4, 1), (3, 4, 1)])
    result = nxb.solve(G, {0: 8}, {4: 8}, 2, normalize=normalize)
    assert result.marginal(1) == pytest.approx({0: 0, 1: 0, 2: 2, 3: 6, 4: 0})


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e12])
def test_results_scale_with_the_unit(unit):
    G = nx.cycle_graph(5)
    answers = [nxb.solve(G, {0: 3 * u, 1: u}, {2: u, 4: 3 * u}, 4, stay=0.2) for u in (1, unit)]
    assert answers[1].arrays.flow() / unit == pytest.approx(answers[0].arrays.flow(), abs=1e-8)


def test_five_thousand_steps_reach_the_stationary_law():
    G = nx.star_graph(3)
    result = nxb.solve(G, {1: 5, 2: 1}, {0: 2, 3: 4}, 5000, stay=0.5)
    assert result.marginal(2500) == pytest.approx({0: 3, 1: 1, 2: 1, 3: 1})


def test_periodic_and_disconnected_with_a_sink_and_an_isolated_node():
    G = nx.DiGraph([(0, 1), (1, 2), (2, 0), ("a", "sink")])
    G.add_node("alone")
    result = nxb.solve(G, {0: 1, 1: 2, "a": 3, "alone": 4}, {1: 1, 2: 2, "sink": 3, "alone": 4}, 4)
    assert result.flow() == pytest.approx({(0, 1): 4, (1, 2): 5, (2, 0): 3, ("a", "sink"): 3})


def test_a_graph_without_edges():
    assert nxb.solve(nx.empty_graph(1), {0: 2}, {0: 2}, 3).marginal(2) == pytest.approx({0: 2})


def test_a_commodity_with_share_zero_has_no_agents():
    result = nxb.solve(nx.cycle_graph(3), {0: 4}, {1: 4}, 2, commodities={"car": 1, "bus": 0})
    assert result.totals == {"car": pytest.approx(4), "bus": 0}


def test_everybody_parked():
    result = nxb.solve(nx.cycle_graph(3), {}, {}, 2, population=10, parking=0.5, creation=0.1)
    staying, returning = 0.7 * 0.7, 0.3 * 0.5
    assert result.parked(1) == pytest.approx(10 * staying / (staying + returning))


@pytest.mark.parametrize("sd", [1, 0.01, 0.001])
def test_counts_that_conflict_by_many_sd_meet_halfway(sd):
    G = nx.DiGraph([("a", "b"), ("a", "c"), ("b", "d"), ("c", "d")])
    counts = [nxb.Passages({("a", "b"): 40}, sd=sd), nxb.Passages({("b", "d"): 60}, sd=sd)]
    result = nxb.solve(G, {"a": 100}, None, 2, observations=counts)
    assert result.flow()["a", "b"] == pytest.approx(50, abs=1e-6)


def test_a_noisy_count_that_nobody_can_reach_is_a_residual():
    seen = nxb.Snapshot(1, {5: 100, 1: 7}, sd=0.001)
    result = nxb.solve(one_way(6), {0: 10}, None, 1, stay=0.5, observations=[seen])
    assert (result.fit()[0].key, result.fit()[0].residual) == (5, -100)
    assert result.marginal(1)[1] == pytest.approx(7)


@pytest.mark.parametrize("arithmetic", ["plain", "logarithmic", "absorbed"])
def test_checkpoints_threads_and_arithmetic_change_nothing(monkeypatch, arithmetic):
    case = populate(random_case(1, commodities=3, parking=True, varying=True, nodes=3, steps=6), 1)
    rng = np.random.default_rng(0)
    observations = ends(case) + [observe(case, k, rng) for k in ("passages", "partial", "noisy")]
    plain = case.solve(observations, threads=1)
    monkeypatch.setattr(sweep, "MESSAGE_BYTES", 0)
    monkeypatch.setattr(sweep, "_ARCS_PER_THREAD", 1)
    monkeypatch.setattr(messages, "_POLICY_BYTES", 2**28 * (arithmetic == "absorbed"))
    if arithmetic == "logarithmic":
        monkeypatch.setattr(messages, "_CEILING", 1e-9)
    if arithmetic == "absorbed":  # again whenever a scaling has grown by a tenth of a nat
        monkeypatch.setattr(messages, "_LARGEST_GROWTH", 0.1)
    result = case.solve(observations, threads=2)
    for t in (5, 0, 3, 1, None):
        assert result.flow(t, "bus") == pytest.approx(plain.flow(t, "bus"), abs=1e-5)
        assert result.marginal(t) == pytest.approx(plain.marginal(t), abs=1e-5)
