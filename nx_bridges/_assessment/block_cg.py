"""Conjugate gradients for many right-hand sides that share their search directions.

Sharing removes the slowest modes at once. Directions that add nothing are dropped, so the matrix
may be singular, as it is when one count follows from others.
"""

from collections.abc import Callable

import numpy as np

from .._core.arrays import Floats

_DEPENDENT = 1e-13
"""A direction with less than this share of the search's squared norm is rounding of the others."""
_FLAT = 1e-13
"""With a diagonal near 1, less curvature than this is the rounding of a null direction."""
_WIDEST = 256
"""Each round's dense work grows with the square of the right-hand sides, so more are split."""


def block_cg(
    times: Callable[[Floats], Floats], targets: Floats, tol: float, rounds: int
) -> tuple[Floats, float]:
    """Solve ``times(x) = targets`` for a semi-definite matrix whose diagonal is at most about 1.

    Return x, and the root mean square residual of the worst row. Stop when that is at most `tol`.
    """
    if targets.shape[1] > _WIDEST:
        halves = [block_cg(times, half, tol, rounds) for half in np.array_split(targets, 2, axis=1)]
        return np.hstack([x for x, _ in halves]), max(misfit for _, misfit in halves)
    x, residual, search = np.zeros(targets.shape), targets.copy(), targets
    for _ in range(rounds):
        if _worst(residual) <= tol:
            break
        basis = search @ _whitening(search.T @ search, _DEPENDENT * np.square(search).sum())
        image = times(basis)
        whitening = _whitening(basis.T @ image, _FLAT)
        if not whitening.size:
            break
        basis, image = basis @ whitening, image @ whitening
        step = basis.T @ residual
        x += basis @ step
        residual -= image @ step
        search = residual - basis @ (image.T @ residual)
    return x, _worst(residual)


def _worst(residual: Floats) -> float:
    return float(np.sqrt(np.square(residual).mean(axis=1).max(initial=0.0)))


def _whitening(gram: Floats, least: float) -> Floats:
    """Return W with ``W' gram W = I``, leaving out eigenvalues up to `least`."""
    values, vectors = np.linalg.eigh((gram + gram.T) / 2)
    return vectors[:, values > least] / np.sqrt(values[values > least])
