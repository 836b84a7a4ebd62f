"""Graphs too large to enumerate: against POT and the textbook iteration, and by sweep counts."""

import networkx as nx
import numpy as np
import pytest

import nx_bridges as nxb
from examples.benchmark import rivals, workloads


def streets(side):
    return nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side)).to_directed()


GRAPHS = {
    "streets": lambda: nxb.line_graph(streets(12)),
    "scale-free": lambda: nx.barabasi_albert_graph(400, 2, seed=1).to_directed(),
    "small-world": lambda: nx.watts_strogatz_graph(400, 4, 0.02, seed=1).to_directed(),
    "two parts": lambda: nx.disjoint_union(streets(15), streets(16)),
    "tree": lambda: nx.balanced_tree(2, 8).to_directed(),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_against_pot_and_the_textbook(name):
    workload = workloads.on_nodes(GRAPHS[name](), 20_000, 12)
    matrices = rivals.Matrices(workload)
    truths = rivals.pot(matrices), rivals.textbook(matrices)[0]
    for method in ("auto", "lbfgs", "sinkhorn"):
        halfway = workload.solve(method=method).arrays.marginal(6) / 20_000
        assert all(abs(halfway - truth).sum() < 1e-7 for truth in truths)


def test_sinkhorn_takes_the_textbooks_sweeps():
    workload = workloads.standard(streets(10), 5000, 8)
    expected = rivals.textbook(rivals.Matrices(workload))[1]
    assert workload.solve(method="sinkhorn").sweeps == pytest.approx(expected, abs=3)


def test_the_preconditioner_cuts_sweeps_on_roads():
    workload = workloads.standard(streets(50), 30_000, 10)
    fast, plain = workload.solve(), workload.solve(method="lbfgs")
    assert fast.sweeps <= 30 < plain.sweeps
    assert np.allclose(fast.arrays.flow(), plain.arrays.flow(), atol=1e-4)


def test_the_standard_workload_takes_at_most_30_sweeps(data):
    roads = nxb.read_tntp(data / "tntp" / "ChicagoRegional_net.tntp")
    assert workloads.standard(roads, 100_000).solve().sweeps <= 30


def test_a_warm_start_saves_sweeps_and_changes_nothing():
    workload = workloads.standard(streets(12), 5000, 8)
    model = nxb.Model(workload.graph, 8, **workload.keywords)
    first = model.solve(workload.initial, workload.final)
    assert model.solve(workload.initial, workload.final, warm_start=first).sweeps == 1
    a, b = list(workload.final)[:2]
    final = workload.final | {a: workload.final[a] + 0.01, b: workload.final[b] - 0.01}
    cold, warm = (model.solve(workload.initial, final, warm_start=w) for w in (None, first))
    assert warm.sweeps < cold.sweeps
    assert np.allclose(warm.arrays.flow(), cold.arrays.flow(), atol=1e-4)


@pytest.mark.parametrize("snapshots", [False, True])
def test_the_local_balance_cuts_sweeps_with_detectors(snapshots):
    sparse = nx.random_spanning_tree(nx.grid_2d_graph(6, 6), seed=0)
    roads = nx.convert_node_labels_to_integers(nx.cartesian_product(sparse, nx.path_graph(2)))
    workload = workloads.on_nodes(nxb.line_graph(roads.to_directed(), u_turn=0.05), 1500, 16)
    links = workload.truth.edges[::2]
    seen = [] if snapshots else [nxb.Total({None: 1500})]
    for start in (0, 8):
        flows = [workload.truth.flow(t) for t in range(start, start + 8)]
        counts = {link: sum(flow[link] for flow in flows) for link in links}
        seen.append(nxb.Passages(counts, start, start + 8, sd=0.5))
    if not snapshots:
        workload.initial = workload.final = None
    fast, plain = (workload.solve(observations=seen, method=m) for m in ("auto", "lbfgs"))
    assert fast.method == "lbfgs" and fast.sweeps < 0.7 * plain.sweeps
    assert np.allclose(fast.arrays.flow(), plain.arrays.flow(), atol=1e-4)
