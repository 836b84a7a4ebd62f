"""What a solve leaves: the potentials, from which the whole path law follows."""

from dataclasses import dataclass

import numpy as np

from .arrays import Floats, Ints, dot, log
from .dual import Dual, Point


@dataclass(frozen=True, eq=False)
class Solution:
    """Small enough to send between processes: it holds neither the chain nor the messages."""

    potentials: Floats
    """One per row. Those of the starting groups are 0, because each sweep finds them anew."""
    classes: dict[int, tuple[Ints, Ints]]
    fitted: Floats
    kl: float
    residual: float
    error: float
    converged: bool
    method: str
    sweeps: int
    logarithmic: bool


def summarise(dual: Dual, point: Point, method: str, tol: float) -> Solution:
    """Return the solution at `point`."""
    constraints, groups = dual.constraints, dual.groups
    sweep = dual.sweep(point.x)
    fitted = constraints.matrix.T @ sweep.occupancy
    misfit = fitted - constraints.target
    misfit = np.where(constraints.upper, np.maximum(misfit, 0.0), abs(misfit))
    residual = float(misfit[constraints.hard].sum())
    held = (groups.mass > 0) & (point.log_totals > -np.inf)
    start = np.zeros(len(held))
    start[held] = log(groups.mass[held]) - point.log_totals[held]
    error = max(point.error, residual)
    # At the optimum the fitted values are known exactly, which makes the KL right to second order.
    limit = dual.target - dual.variance * point.x if error <= tol else point.fitted
    kl = dot(groups.mass, start) + dot(point.x, limit)
    return Solution(
        potentials=dual.expand(point.x),
        classes=dual.chain.classes,
        fitted=fitted,
        kl=kl if abs(kl) > point.rounding else 0.0,
        residual=residual,
        error=error,
        converged=error <= tol,
        method=method,
        sweeps=dual.meter.sweeps,
        logarithmic=sweep.logarithmic,
    )
