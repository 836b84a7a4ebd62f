"""Newton steps with the exact Hessian, inside a trust region.

Where the counts force allowed paths to carry nothing, the optimum lies at infinity and gradient
methods crawl. Newton's method still gains a fixed factor with every step.

Adding ``|gradient| / radius`` to the diagonal keeps each potential's step near `radius`, however
little mass it has, and the addition vanishes at the optimum.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from ..arrays import Bools, Floats
from ..dual import Dual, Point
from .factor import Preconditioner, factor, front_width
from .hessian import TooDense, second_moments
from .lbfgs import Memory
from .line_search import line_search

_ROUNDING = 1e-14
_SMALL = 2000
_WIDEST_FRONT = 6000
_FLOPS_PER_ENTRY = 1000
_FIRST_RADIUS = 10.0
_BOUND_ROUNDS = 6
_MOST_REUSES = 20
_ENTRY_COST = 10
"""The cost of one entry of a Hessian's work, in arcs of a pass."""


class _Model:
    """The dual's quadratic model at a point, on the rows that can move, with a unit diagonal."""

    def __init__(self, dual: Dual, point: Point, allowance: float) -> None:
        self.rows, self.groups = np.flatnonzero(point.movable), len(dual.groups.mass)
        moments, self.work = second_moments(dual, point, self.rows, allowance)
        size = moments.shape[0]
        front = front_width(moments) if sp.issparse(moments) and size > _SMALL else 0
        self.work += front**3 // _FLOPS_PER_ENTRY
        if front > _WIDEST_FRONT or self.work > allowance:
            raise TooDense
        dual.budget.work += _ENTRY_COST * self.work
        matrix = moments + sp.diags_array(
            np.append(dual.groups.mass == 0, dual.variance[self.rows])
        )
        misfit = self._padded(abs(point.gradient[self.rows]))
        self.scale = 1 / np.sqrt(matrix.diagonal() + misfit + 1e-300)
        self.misfit = misfit * self.scale**2
        matrix = sp.diags_array(self.scale) @ matrix @ sp.diags_array(self.scale)
        self.matrix = matrix.tocsr() if sp.issparse(matrix) else matrix

    def _padded(self, values: Floats) -> Floats:
        return np.append(np.zeros(self.groups), values)

    def inverse(self, radius: float, floor: float, movable: Bools) -> Preconditioner:
        """Return the inverse of the damped Hessian on the `movable` rows."""
        keep = np.flatnonzero(np.append(np.ones(self.groups, dtype=bool), movable[self.rows]))
        rows, scale = self.rows[movable[self.rows]], self.scale[keep[self.groups :]]
        matrix = self.matrix if len(keep) == len(self.scale) else self.matrix[keep][:, keep]
        solve = factor(matrix + sp.diags_array(self.misfit[keep] / radius + floor))

        def invert(vector: Floats) -> Floats:
            out = np.zeros(len(vector))
            out[rows] = scale * solve(self._padded(scale * vector[rows]))[self.groups :]
            return out

        return invert

    def times(self, step: Floats) -> Floats:
        """Return the Hessian times `step`."""
        full = self._padded(step[self.rows]) / self.scale
        full[: self.groups] = -(self.matrix @ full)[: self.groups]
        out = np.zeros(len(step))
        out[self.rows] = ((self.matrix @ full) / self.scale)[self.groups :]
        return out


def _step(
    dual: Dual, point: Point, model: _Model, radius: float, floor: float
) -> tuple[Floats, Preconditioner]:
    """Minimise the model, pinning at 0 the prices that would cross it."""
    movable = point.movable.copy()
    invert = model.inverse(radius, floor, movable)
    step = invert(-point.gradient)
    for _ in range(_BOUND_ROUNDS):
        crossing = dual.upper & movable & (point.x + step > 0)
        if not crossing.any():
            break
        movable &= ~crossing
        pinned = np.where(movable, 0.0, -point.x)
        invert = model.inverse(radius, floor, movable)
        step = pinned + invert(-point.gradient - model.times(pinned))
    return step, invert


def _search(dual: Dual, point: Point, step: Floats, radius: float) -> tuple[Point, float] | None:
    reach = float(abs(step).max(initial=0.0))
    if not 0 < reach < np.inf:
        return None
    return line_search(dual, point, step, min(1.0, 10 * radius / reach), patience=0.3)


def newton(dual: Dual, point: Point, allowance: float) -> Iterator[Point]:
    """Yield each iterate. Raise `TooDense` if the first Hessian takes more than `allowance`."""
    radius, floor = _FIRST_RADIUS, _ROUNDING
    while True:
        model, found, allowance = _Model(dual, point, allowance), None, np.inf
        while found is None:
            with suppress(np.linalg.LinAlgError):
                step, invert = _step(dual, point, model, radius, floor)
                found = _search(dual, point, step, radius)
            if found is None and (floor := 100 * floor) > 1e4:
                return
        length = found[1]
        radius = min(max(radius * (4 if length >= 1 else max(length, 0.1)), 1.0), 1e6)
        floor = max(floor / 10, _ROUNDING) if length > 0.1 else min(100 * floor, 1e-2)
        memory = Memory(dual)
        # A dear Hessian serves as the preconditioner of further steps, up to its own cost.
        for _ in range(
            0 if dual.bounded else min(_MOST_REUSES, _ENTRY_COST * model.work // dual.sweep_work)
        ):
            memory.add(point, found[0])
            point = found[0]
            yield point
            step = memory.direction(point.gradient, invert, 1.0, None)
            found = _search(dual, point, step, _FIRST_RADIUS) or found
            if found[1] < 1 or found[0] is point:
                break
        point = found[0]
        yield point
