"""Damped Newton steps with the exact sparse Hessian.

Where the counts force allowed paths to carry nothing, the optimum lies at infinity and gradient
methods crawl. Newton's method still gains a fixed factor with every step.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ..arrays import Bools, Floats
from ..dual import Dual, Point
from .factor import Preconditioner, factor, front_width
from .hessian import TooDense, second_moments
from .lbfgs import Memory
from .line_search import line_search

_LEAST_DAMPING = 1e-14
_WIDEST_FRONT = 6000
_RADIUS = 30.0
_BOUND_ROUNDS = 6


class _Model:
    """The dual's quadratic model at a point, on the rows that can move."""

    def __init__(self, dual: Dual, point: Point, allowance: float) -> None:
        self.rows = np.flatnonzero(point.movable)
        moments, self.work = second_moments(dual, point, self.rows, allowance)
        if moments.shape[0] > _WIDEST_FRONT and front_width(moments) > _WIDEST_FRONT:
            raise TooDense
        self.groups = len(dual.groups.mass)
        pad = np.zeros(self.groups)
        matrix = moments + sp.diags_array(
            np.append(pad + (dual.groups.mass == 0), dual.variance[self.rows])
        )
        size = np.maximum(matrix.diagonal(), np.append(pad, dual.scale(point)[self.rows]))
        self.scale = 1 / np.sqrt(np.maximum(size, 1e-300))
        self.matrix = sp.diags_array(self.scale) @ matrix @ sp.diags_array(self.scale)
        if sp.issparse(matrix):
            self.matrix = self.matrix.tocsr()

    def inverse(self, damping: float, movable: Bools) -> Preconditioner:
        """Return the inverse of the damped Hessian on the `movable` rows."""
        keep = np.flatnonzero(np.append(np.ones(self.groups, dtype=bool), movable[self.rows]))
        rows, scale = self.rows[movable[self.rows]], self.scale[keep[self.groups :]]
        matrix = self.matrix if len(keep) == len(self.scale) else self.matrix[keep][:, keep]
        solve = factor(matrix + sp.diags_array(damping * (keep >= self.groups)))

        def invert(vector: Floats) -> Floats:
            out = np.zeros(len(vector))
            padded = np.append(np.zeros(self.groups), scale * vector[rows])
            out[rows] = scale * solve(padded)[self.groups :]
            return out

        return invert

    def times(self, step: Floats) -> Floats:
        """Return the Hessian times `step`."""
        full = np.append(np.zeros(self.groups), step[self.rows]) / self.scale
        full[: self.groups] = -(self.matrix @ full)[: self.groups]
        out = np.zeros(len(step))
        out[self.rows] = ((self.matrix @ full) / self.scale)[self.groups :]
        return out


def _step(dual: Dual, point: Point, model: _Model, damping: float) -> tuple[Floats, Preconditioner]:
    """Minimise the model, pinning at 0 the prices that would cross it."""
    movable = point.movable.copy()
    invert = model.inverse(damping, movable)
    step = invert(-point.gradient)
    for _ in range(_BOUND_ROUNDS):
        crossing = dual.upper & movable & (point.x + step > 0)
        if not crossing.any():
            break
        movable &= ~crossing
        pinned = np.where(movable, 0.0, -point.x)
        invert = model.inverse(damping, movable)
        step = pinned + invert(-point.gradient - model.times(pinned))
    return step, invert


def newton(dual: Dual, point: Point, allowance: float) -> Iterator[Point]:
    """Yield each iterate. Raise `TooDense` if a Hessian takes more work than `allowance`."""
    damping = min(1e-2, point.error)
    while True:
        model, found = _Model(dual, point, allowance), None
        allowance = max(allowance, 3 * model.work)  # once begun, a somewhat dearer one is worth it
        while found is None:
            try:
                step, invert = _step(dual, point, model, damping)
                reach = float(abs(step).max(initial=0.0))
                if 0 < reach < np.inf:
                    radius = max(_RADIUS, float(abs(point.x).max()))
                    found = line_search(dual, point, step, min(1.0, radius / reach), patience=0.3)
            except np.linalg.LinAlgError:
                pass
            if found is None:
                if damping > 1e4:
                    return
                damping *= 100
        damping *= 0.1 if found[1] >= 1 else min(10.0, 1 / found[1])
        damping = min(max(damping, _LEAST_DAMPING), 1.0)
        memory = Memory()
        # A dear Hessian serves as the preconditioner of further steps, up to its own cost.
        for _ in range(0 if dual.bounded else min(20, 20 * model.work // dual.chain.work)):
            memory.add(point, found[0])
            point = found[0]
            yield point
            step = memory.direction(point.gradient, invert, 1.0, None)
            length = min(1.0, _RADIUS / max(float(abs(step).max()), 1e-300))
            if (further := line_search(dual, point, step, length)) is None:
                break
            found = further
        point = found[0]
        yield point
