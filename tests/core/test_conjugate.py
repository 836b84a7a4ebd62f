"""Conjugate gradients and the approximate inverse, against dense algebra."""

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

from nx_bridges._core.conjugate import approximate_inverse, conjugate_gradients


def grounded(G, leak):
    """Return a graph's Laplacian plus `leak`, scaled to a unit diagonal."""
    matrix = nx.laplacian_matrix(G) + leak * sparse.eye_array(len(G))
    scale = sparse.diags_array(matrix.diagonal() ** -0.5)
    return sparse.csr_array(scale @ matrix @ scale)


GRID = grounded(nx.grid_2d_graph(12, 12), 0.05)
VALUES = np.random.default_rng(0).normal(size=(144, 4))


@pytest.mark.parametrize("precondition", [None, approximate_inverse(GRID)])
def test_each_column_is_a_system_of_its_own(precondition):
    shifts, values = np.array([0, 0.1, 1, 10]), VALUES * [1, 0, 1e-9, 1e9]
    x = conjugate_gradients(lambda x: GRID @ x + shifts * x, values, 1e-12, 500, precondition)
    for found, shift, column in zip(x.T, shifts, values.T, strict=True):
        exact = np.linalg.solve(GRID.toarray() + shift * np.eye(144), column)
        assert abs(found - exact).max() <= 1e-9 * abs(exact).max()


def test_a_function_sees_each_residual_and_can_stop_the_solve():
    seen, values = [], VALUES[:, 0]
    x = conjugate_gradients(GRID.dot, values, lambda r: seen.append(r.copy()) or len(seen) > 3, 99)
    assert seen[0] == pytest.approx(values)
    assert seen[-1] == pytest.approx(values - GRID @ x)
    assert (x == conjugate_gradients(GRID.dot, values, 0.0, 3)).all()


def test_a_system_without_curvature_stops_and_leaves_the_others_alone():
    x = conjugate_gradients(lambda x: x * [2, 0, -1, np.nan], VALUES, 1e-9, 99)
    assert x == pytest.approx(VALUES * [0.5, 0, 0, 0])


def test_the_approximate_inverse_is_definite_and_lowers_the_condition():
    inverse = approximate_inverse(GRID)(np.eye(144))
    spectrum = np.linalg.eigvals(inverse @ GRID.toarray()).real
    assert inverse == pytest.approx(inverse.T)
    assert 0 < spectrum.max() / spectrum.min() < np.linalg.cond(GRID.toarray()) / 5


@pytest.mark.parametrize("leak", [0, 1e-9])
def test_an_inverse_that_is_singular_or_dense_is_not_made(leak):
    assert approximate_inverse(grounded(nx.path_graph(3000 if leak else 2), leak)) is None
