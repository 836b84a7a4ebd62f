"""The convex function that every solver minimises.

For potentials x it is ``sum_g mass_g log Z_g(x) - x . target + variance . x^2 / 2``. `Z_g` is the
tilted weight of all paths from starting group g, whose own potential is thus eliminated in closed
form. The gradient is the misfit. A capacity's potential is at most 0.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .arrays import Bools, Floats, dot
from .chain import Chain
from .constraints import Constraints
from .partition import partition
from .passes.sweep import Sweep

_TINY = 1e-300
_RETRY_PLAIN_AFTER = 8
_LOG_COST = 6


class OutOfSweeps(Exception):
    """The limit on sweeps has been reached."""


@dataclass
class Meter:
    """Counts the sweeps of one solve, and says how they run."""

    limit: int
    threads: int = 1
    report: Callable[[float], None] | None = None
    sweeps: int = 0
    work: float = 0.0
    """The cost so far, in the unit of `Chain.work`."""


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
    """False for a capacity that is slack and has no price."""
    error: float
    """The L1 distance from optimality."""
    log_totals: Floats


class Dual:
    """Evaluates the dual by one sweep. The rows in `free` are its variables.

    `idle` rows, which no path touches, are left out.
    """

    def __init__(
        self, chain: Chain, constraints: Constraints, meter: Meter, idle: Bools | None = None
    ) -> None:
        self.chain, self.constraints, self.meter, self.idle = chain, constraints, meter, idle
        self.groups = partition(chain, constraints, 0)
        free = ~constraints.zero if idle is None else ~constraints.zero & ~idle
        free[self.groups.rows] = False
        self.free = np.flatnonzero(free)
        self.target = constraints.target[free]
        self.variance = constraints.variance[free]
        self.hard, self.upper = constraints.hard[free], constraints.upper[free]
        self.bounded = bool(self.upper.any())
        self.counting = constraints.matrix.T.tocsr()[self.free]
        """Maps the occupancy of places to the fitted values of the free rows."""
        self.sweep_work = chain.work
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
        tilt = self.constraints.tilt(self.expand(x))
        forced = self._logarithmic_for > 0
        sweep = Sweep(self.chain, tilt, self.groups, logarithmic=forced, threads=self.meter.threads)
        if sweep.logarithmic:
            self._logarithmic_for = self._logarithmic_for - 1 if forced else _RETRY_PLAIN_AFTER
        self._latest = x, sweep
        return sweep

    def __call__(self, x: Floats) -> Point:
        if self.meter.sweeps >= self.meter.limit:
            raise OutOfSweeps
        self.meter.sweeps += 1
        sweep = self.sweep(x)
        self.sweep_work = self.chain.work * (_LOG_COST if sweep.logarithmic else 1)
        self.meter.work += self.sweep_work
        fitted = self.counting @ sweep.occupancy
        gradient = fitted - self.target + self.variance * x
        stuck = sweep.log_totals == -np.inf
        totals = np.where(stuck, 0.0, sweep.log_totals)
        value = dot(self.groups.mass, totals) + dot(x, self.variance * x / 2 - self.target)
        size = self.chain.steps + dot(self.groups.mass, abs(totals)) + dot(abs(x), self.target)
        movable = ~self.upper | (x < 0) | (gradient > 0)
        error = float(abs(gradient[movable]).sum() + self.groups.mass[stuck].sum())
        if self.meter.report is not None:
            self.meter.report(error)
        return Point(x, value, 1e-14 * size, gradient, fitted, movable, error, sweep.log_totals)

    def project(self, x: Floats) -> Floats:
        """Return the nearest allowed potentials."""
        return np.where(self.upper, np.minimum(x, 0.0), x) if self.bounded else x

    def scale(self, point: Point) -> Floats:
        """Return the diagonal curvature under which a gradient step is a Sinkhorn step.

        It is the logarithmic mean of the fitted and the wanted value, plus the variance.
        """
        fitted = np.maximum(point.fitted, _TINY)
        wanted = np.maximum(self.target - self.variance * point.x, 1e-3 * fitted * ~self.hard)
        gap = np.log(np.maximum(wanted, _TINY)) - np.log(fitted)
        close = abs(gap) < 1e-4
        mean = np.where(close, fitted, (wanted - fitted) / np.where(close, 1.0, gap))
        return np.maximum(mean, _TINY) + self.variance
