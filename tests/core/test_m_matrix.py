"""Solves with I - A are right in every entry, by whichever method the graph calls for."""

import os
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from nx_bridges._core import m_matrix
from nx_bridges._core.m_matrix import Plan, Solver, TooLarge


def always_iterate(monkeypatch):
    """Make factors look dear on every graph, however small."""
    monkeypatch.setattr(m_matrix, "_SMALL", 0)
    monkeypatch.setattr(m_matrix, "_foreseen_fill", lambda links: (1.0, 1e12))


def walk(G, survival):
    """Return the moves of a random walk that goes on with the chance `survival` at each node."""
    links = nx.to_scipy_sparse_array(G, dtype=float)
    return sp.csr_array(sp.diags_array(survival / links.sum(axis=1)) @ links)


def lollipop(tail):
    G = nx.random_regular_graph(6, 1200, seed=0).to_directed()
    if tail == "one-way":
        nx.add_path(G, [0, *range(1200, 2000), 1])
        return G
    shape = nx.path_graph(800) if tail == "path" else nx.grid_2d_graph(200, 4)
    G.update(nx.convert_node_labels_to_integers(shape, 1200).to_directed())
    G.add_edges_from([(0, 1200), (1200, 0)])
    return G


@pytest.mark.parametrize("side", "NT")
@pytest.mark.parametrize("survival", [1, 0.9])
@pytest.mark.parametrize("tail", ["path", "strip", "one-way"])
def test_a_core_with_a_tail_is_iterated_to_each_entrys_own_size(tail, survival, side):
    weights = walk(lollipop(tail), np.where(np.arange(2000) == 5, 0.0, survival))
    values = np.eye(1, 2000, 1999)[0]
    truth = splu(sp.csc_matrix(sp.eye_array(2000) - weights), diag_pivot_thresh=0)
    solver = Solver(weights, Plan(weights, memory=0))
    assert solver.solve(values, side) == pytest.approx(truth.solve(values, side), rel=1e-7, abs=0)
    signed = np.random.default_rng(0).normal(size=2000)
    expected = truth.solve(signed, side)
    assert solver.solve(signed, side) == pytest.approx(expected, abs=1e-8 * abs(expected).max())


def test_flat_graphs_and_trees_are_factored_and_an_expander_is_not():
    for G in (nx.grid_2d_graph(70, 70), nx.balanced_tree(4, 6), nx.wheel_graph(5000)):
        assert not Plan(walk(G, 0.999)).iterates
    assert Plan(walk(nx.random_regular_graph(6, 5000, seed=0), 0.999)).iterates


def test_long_walks_that_mix_soon_are_iterated_unless_many_solves_are_to_come():
    for G in (nx.barabasi_albert_graph(5000, 3, seed=1), nx.random_regular_graph(4, 3000, seed=1)):
        weights = walk(G, 0.999)
        solver = Solver(weights)
        assert solver.solve(np.ones(len(G))) == pytest.approx(1000, rel=1e-10)
        assert solver.solve(np.eye(1, len(G))[0], "T").sum() == pytest.approx(1000, rel=1e-10)
        assert solver.plan.iterates
        assert not Plan(weights, many=True).iterates
    assert not Plan(walk(nx.line_graph(nx.grid_2d_graph(40, 40).to_directed()), 0.999)).iterates


def test_many_solves_lead_to_factors(monkeypatch):
    monkeypatch.setattr(m_matrix, "_foreseen_fill", lambda links: (1e4, 1e9))
    weights = walk(nx.random_regular_graph(8, 2000, seed=0), 0.9)
    solver, truth = Solver(weights), np.random.default_rng(0).random(2000)
    assert solver.plan.iterates
    for _ in range(2000):
        assert np.allclose(solver.solve(truth - weights @ truth), truth)
        if not solver.plan.iterates:
            break
    assert not solver.plan.iterates


@pytest.mark.parametrize("G", [nx.grid_2d_graph(60, 60), nx.grid_graph([15] * 3), lollipop("path")])
def test_the_size_of_the_factors_is_foreseen(G):
    weights = walk(G, 0.9)
    lu = m_matrix.sparse_lu(m_matrix.identity_minus(weights))
    assert 1 / 3 < Plan(weights).entries / lu.nnz < 3


def test_factors_that_do_not_fit_are_refused():
    weights = walk(lollipop("path"), 0.9)
    with pytest.raises(TooLarge):
        Solver(weights, Plan(weights, memory=1e5)).factored()


def test_the_answer_does_not_depend_on_the_threads_of_blas():
    code = (
        "import hashlib, networkx as nx, nx_bridges as nxb\n"
        "G = nx.random_regular_graph(4, 12_000, seed=0)\n"
        "seen = nxb.Passages({e: 5 + sum(e) % 3 for e in list(G.edges)[::2]}, sd=1)\n"
        "result = nxb.solve_steady(G, seen, parking=0.2, creation=1, write=False)\n"
        "print(hashlib.sha1(result.arrays.flow().tobytes()).hexdigest())"
    )
    answers = {
        subprocess.check_output(
            [sys.executable, "-c", code], env=os.environ | {"OPENBLAS_NUM_THREADS": threads}
        )
        for threads in "12"
    }
    assert len(answers) == 1
