"""The convex function that every solver minimises, and the solution that its minimum gives.

The paper's problem is ``min KL(M || Q)`` over the path laws M that fit the counts. Each count is a
linear function ``<f_j, M>``, so the answer is ``M = Q exp(x . f) / Z``, with one potential x_j per
count. The potentials minimise::

    sum_g mass_g log Z_g(x)  -  x . target  +  variance . x^2 / 2

`Z_g` is the weight under ``Q exp(x . f)`` of all paths from starting group g, whose own potential
is thus eliminated in closed form. The gradient is the misfit, and the Hessian the covariance of
the counts. A capacity's potential is at most 0.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .arrays import SUM_ROUNDING, Bools, Floats, Ints, dot, finite, log
from .chain import ALL, Chain
from .constraints import Constraints, partition
from .messages import policies_fit
from .sweep import Absorbed, Sweep

SNAPSHOT_OVERHEAD = 30_000
"""The interpreter takes as long to scale one snapshot as a pass does for this many arcs."""
LEAST_MASS = 1e-300
"""This stands in for a mass that has underflowed, which limits Sinkhorn's step to 700 nats."""
_LOG_COST = 6
"""A sweep in logarithms costs about this many plain ones."""
_RETRY_PLAIN_AFTER = 8
"""After a sweep has needed logarithms, and if its law cannot be stored, this many further sweeps
use logarithms at once. An attempt in plain numbers would most likely fail again."""


class OutOfSweeps(Exception):
    """The limit on sweeps has been reached."""


@dataclass
class Budget:
    """The sweeps and work that one solve has spent, with its limit, threads and progress bar."""

    limit: int
    threads: int = 1
    report: Callable[[float], None] | None = None
    sweeps: int = 0
    work: float = 0.0
    """The cost so far, in the unit of `Chain.work`."""

    def spend(self, work: float, error: float) -> None:
        """Count one sweep, which took `work` and left `error`."""
        self.sweeps += 1
        self.work += work
        if self.report is not None:
            self.report(error)


@dataclass(frozen=True, eq=False)
class Point:
    """The dual at `x`, the potentials of the free rows."""

    x: Floats
    value: float
    rounding: float
    """A bound on the rounding error of `value`."""
    gradient: Floats
    fitted: Floats
    movable: Bools
    """Whether each potential may change. That of a capacity which is not reached stays at 0."""
    error: float
    """The L1 distance from optimality."""
    log_totals: Floats
    """log Z_g, for each starting group."""


class Dual:
    """Evaluates the dual by one sweep. The rows in `free` are its variables.

    `idle` rows, which no path touches, are left out.
    """

    def __init__(
        self, chain: Chain, constraints: Constraints, budget: Budget, idle: Bools | None = None
    ) -> None:
        self.chain, self.constraints, self.budget, self.idle = chain, constraints, budget, idle
        self.groups = partition(chain, constraints, 0)
        free = ~constraints.zero if idle is None else ~constraints.zero & ~idle
        free[self.groups.rows] = False
        self.free = np.flatnonzero(free)
        self.target = constraints.target[free]
        self.variance = constraints.variance[free]
        self.hard, self.upper = constraints.hard[free], constraints.upper[free]
        self.bounded = bool(self.upper.any())
        self.counting = constraints.matrix.T.tocsr()[self.free]
        """This maps the occupancy of places to the fitted values of the free rows."""
        # The overhead of `Chain.work` already allows for two snapshots.
        self._plain_work = chain.work + SNAPSHOT_OVERHEAD * max(len(constraints.states) - 2, 0)
        self.sweep_work = self._plain_work
        self.absorbing = policies_fit(chain)
        self.near: Absorbed | None = None
        """The latest law that needed logarithms. Later sweeps start from it."""
        self._logarithmic_for = 0
        self._latest: tuple[Floats, Sweep] | None = None

    def expand(self, x: Floats) -> Floats:
        """Return one value per row: `x` on the free rows, else 0."""
        out = np.zeros(len(self.constraints.target))
        out[self.free] = x
        return out

    def sweep(self, x: Floats) -> Sweep:
        """Return the path law at `x`."""
        if self._latest is not None and self._latest[0] is x:
            return self._latest[1]
        self._latest = None
        scalings = self.constraints.scalings(self.expand(x))
        forced = self._logarithmic_for > 0
        sweep = Sweep(
            self.chain,
            scalings,
            self.groups,
            logarithmic=forced,
            near=self.near,
            threads=self.budget.threads,
        )
        if sweep.logarithmic and self.absorbing:
            self.near = sweep.absorbed()
        elif sweep.logarithmic:
            self._logarithmic_for = self._logarithmic_for - 1 if forced else _RETRY_PLAIN_AFTER
        self._latest = x, sweep
        return sweep

    def __call__(self, x: Floats) -> Point:
        if self.budget.sweeps >= self.budget.limit:
            raise OutOfSweeps
        sweep = self.sweep(x)
        self.sweep_work = self._plain_work * (_LOG_COST if sweep.logarithmic else 1)
        fitted = self.counting @ sweep.occupancy
        gradient = fitted - self.target + self.variance * x
        stuck = sweep.log_totals == -np.inf
        totals = finite(sweep.log_totals)
        value = dot(self.groups.mass, totals) + dot(x, self.variance * x / 2 - self.target)
        magnitude = self.chain.steps + dot(self.groups.mass, abs(totals)) + dot(abs(x), self.target)
        movable = ~self.upper | (x < 0) | (gradient > 0)
        error = float(abs(gradient[movable]).sum() + self.groups.mass[stuck].sum())
        self.budget.spend(self.sweep_work, error)
        return Point(
            x, value, SUM_ROUNDING * magnitude, gradient, fitted, movable, error, sweep.log_totals
        )

    def project(self, x: Floats) -> Floats:
        """Return the nearest allowed potentials."""
        return np.where(self.upper, np.minimum(x, 0.0), x) if self.bounded else x

    def diagonal(self, point: Point, rows: Ints | slice = ALL) -> Floats:
        """Return the diagonal curvature under which a gradient step is a Sinkhorn step.

        It is the logarithmic mean of the fitted and the wanted value, plus the variance.
        """
        fitted, variance = np.maximum(point.fitted[rows], LEAST_MASS), self.variance[rows]
        # For a count with an sd, the wanted value can be negative. Its fitted value is then asked
        # to fall by a factor of a thousand.
        least = 1e-3 * fitted * ~self.hard[rows]
        wanted = np.maximum(self.target[rows] - variance * point.x[rows], least)
        gap = np.log(np.maximum(wanted, LEAST_MASS)) - np.log(fitted)
        # Where the two are close, the quotient would lose digits, and either serves as the mean.
        is_close = abs(gap) < 1e-4
        mean = np.where(is_close, fitted, (wanted - fitted) / np.where(is_close, 1.0, gap))
        return np.maximum(mean, LEAST_MASS) + variance


@dataclass(frozen=True, eq=False)
class Solution:
    """What a solve found. It holds neither chain nor messages, so a process can send it cheaply."""

    potentials: Floats
    """One per row. Those of the starting groups are 0, because each sweep finds them anew."""
    classes: dict[int, tuple[Ints, Ints]]
    fitted: Floats
    kl: float
    """The paper's rate I."""
    residual: float
    """The L1 misfit of the exact counts, and the excess over capacities."""
    error: float
    """`residual`, plus the distance from optimality of the noisy counts and the capacities."""
    converged: bool
    method: str
    sweeps: int
    logarithmic: bool
    """Whether the sweep at these potentials ran in logarithms."""


def summarise(dual: Dual, point: Point, method: str, tol: float) -> Solution:
    """Return the solution at `point`."""
    constraints = dual.constraints
    sweep = dual.sweep(point.x)
    fitted = constraints.matrix.T @ sweep.occupancy
    misfit = fitted - constraints.target
    misfit = np.where(constraints.upper, np.maximum(misfit, 0.0), abs(misfit))
    residual = float(misfit[constraints.hard].sum())
    error = max(point.error, residual)
    return Solution(
        potentials=dual.expand(point.x),
        classes=dual.chain.classes,
        fitted=fitted,
        kl=rate(dual, point, optimal=error <= tol),
        residual=residual,
        error=error,
        converged=error <= tol,
        method=method,
        sweeps=dual.budget.sweeps,
        logarithmic=sweep.logarithmic,
    )


def rate(dual: Dual, point: Point, *, optimal: bool) -> float:
    """Return the paper's rate function, by which ``Prob(M) ~ exp(-L I(M))`` for L agents::

        I = sum_k KL(M^k || |M^k| r_k A_k ... A_k) + sum_k |M^k| log(|M^k| / p_k) = KL(M || Q)

    On a path from group g, ``log(M / Q) = log(mass_g / Z_g) + x . f``, whose mean under M is::

        I = sum_g mass_g log(mass_g / Z_g) + x . fitted
    """
    mass, log_totals = dual.groups.mass, point.log_totals
    occupied = (mass > 0) & (log_totals > -np.inf)
    # At the optimum the fitted values are known exactly, which makes I right to second order.
    fitted = dual.target - dual.variance * point.x if optimal else point.fitted
    kl = dot(mass[occupied], log(mass[occupied]) - log_totals[occupied]) + dot(point.x, fitted)
    return kl if abs(kl) > point.rounding else 0.0
