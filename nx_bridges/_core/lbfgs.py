"""Limited-memory BFGS on the dual, with a preconditioner and bounds.

SciPy's L-BFGS-B takes no preconditioner, and stops on differences of values, which vanish in
rounding long before the misfit reaches 1e-9.

For the same reason the line search, which `newton` shares, must work when the dual's value no
longer changes in its last digit. With ``f`` the dual along the step, a trial is accepted if it
decreases ``f`` enough. That is shown by Armijo's condition on the values or, where rounding hides
their difference, by the approximate Wolfe condition on the slopes, which is Armijo's for a
parabola. The step then grows until Wolfe's curvature condition holds.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .arrays import TINY, Bools, Floats, Inverse, dot
from .dual import Dual, Point
from .preconditioners import Pair, Preconditioner

_FEWEST_PAIRS, _MOST_PAIRS = 12, 200
"""L-BFGS remembers between this many steps. The first number is usual, and more than the second
does not help even where there are many slow modes."""
_CALL_COST = 5000
"""Calling a vector operation costs as much as this many of its entries."""
_FIRST_RADIUS = 20.0
"""A step first tries to move no potential by more nats than this, or 4 times the last step's."""
_STARVED = np.exp(-2)
"""A row is starved if its fitted value is below this share of its count. The dual is then far
from quadratic in its potential."""
_STARVED_SHARE = 0.05
"""Starved rows get a sweep of their own once they make up this much of the error."""


def lbfgs(dual: Dual, point: Point, *, precondition: bool, far: bool = False) -> Iterator[Point]:
    """Yield each iterate, until no step is found. The first step is Sinkhorn's.

    Without `precondition`, the model starts from Sinkhorn's diagonal alone. For `far`, see
    `Preconditioner`.
    """
    memory = Memory(dual)
    preconditioner = Preconditioner(dual, adaptive=precondition, far=far)
    radius = np.inf
    while True:
        with np.errstate(over="ignore", invalid="ignore"):  # An overflow is refused below.
            invert = preconditioner.inverse(point, memory.pairs[-1] if memory.pairs else None)
            movable = point.movable if dual.bounded else None
            direction = memory.direction(point.gradient, invert, movable)
        accepted = line_search(dual, point, direction, radius)

        # With no step, forget the pairs, then the preconditioner, and then give up.
        if accepted is None:
            if memory.pairs:
                memory = Memory(dual)
            elif preconditioner.adaptive:
                preconditioner = Preconditioner(dual, adaptive=False)
            else:
                return
            continue

        better, length = accepted
        reach = float(abs(direction).max())
        preconditioner.overshoots += length < 1
        better = _feed_starved(dual, better)
        # A long first step measures the curvature of a region that has been left for good.
        if radius < np.inf or reach < 1:
            memory.add(point, better)
        point = better
        radius = max(_FIRST_RADIUS, 4 * length * reach)
        yield point


def _feed_starved(dual: Dual, point: Point) -> Point:
    """Follow a step that emptied some rows with Sinkhorn's, which refills them at once.

    The dual is nearly linear in such a row, so quasi-Newton steps would bring it back nat by nat.
    """
    starved = ~dual.upper & (point.fitted < _STARVED * (dual.target - dual.variance * point.x))
    if not -point.gradient[starved].sum() > _STARVED_SHARE * point.error:
        return point
    trial = dual(dual.project(point.x - point.movable * point.gradient / dual.diagonal(point)))
    return trial if trial.value < point.value else point


class Memory:
    """The latest steps s, the changes of gradient y that they caused, and the curvatures s . y."""

    def __init__(self, dual: Dual) -> None:
        # Keep as many pairs as add a third to the cost of a sweep. With bounds, each costs double.
        affordable = dual.chain.work // (3 * (len(dual.free) + _CALL_COST) * (1 + dual.bounded))
        size = min(max(affordable, _FEWEST_PAIRS), _MOST_PAIRS)
        self.pairs: deque[Pair] = deque(maxlen=size)

    def add(self, old: Point, new: Point) -> None:
        """Remember a step if it meets the curvature condition, which keeps the model convex."""
        step, change = new.x - old.x, new.gradient - old.gradient
        if (curvature := dot(step, change)) > TINY:
            self.pairs.append(Pair(step, change, curvature))

    def direction(self, gradient: Floats, invert: Inverse, movable: Bools | None) -> Floats:
        """Return the quasi-Newton step on the `movable` rows, or on all."""
        if movable is None:
            return two_loop(gradient, self.pairs, invert)
        # A pair whose curvature lay nine tenths on rows now at their bound would mislead.
        cut = ((step * movable, change * movable, whole) for step, change, whole in self.pairs)
        pairs = [Pair(s, y, sy) for s, y, whole in cut if (sy := dot(s, y)) > 0.1 * whole]
        return two_loop(gradient * movable, pairs, invert) * movable


def two_loop(gradient: Floats, pairs: Sequence[Pair], invert: Inverse) -> Floats:
    """Return the quasi-Newton step, by Nocedal's two-loop recursion.

    `invert` is the first guess of the inverse Hessian. The `pairs`, oldest first, correct it.
    """
    vector = -gradient
    weights = []
    for step, change, curvature in reversed(pairs):
        weights.append(dot(step, vector) / curvature)
        vector -= weights[-1] * change
    vector = invert(vector)
    for step, change, curvature in pairs:
        vector += (weights.pop() - dot(change, vector) / curvature) * step
    return vector


# The line search


_ARMIJO = 1e-3
"""This is c1 in Armijo's condition, ``f(1) - f(0) <= c1 f'(0)``."""
_APPROXIMATE_WOLFE = 0.1
"""This is delta in the approximate Wolfe condition, ``f'(1) <= (2 delta - 1) f'(0)``."""
_WOLFE = 0.9
"""This is c2 in Wolfe's condition, ``f'(1) >= c2 f'(0)``, at its usual value for L-BFGS."""
_LEAST_SHRINK, _MOST_SHRINK = 0.6, 0.1
"""A failed step is multiplied by a factor in this range, so that it neither stalls nor vanishes."""
_TRIALS = 25
"""This many trials can grow a step from 1 to `_LONGEST` by fours, or shrink it as far by tens."""
_LONGEST = 1e12
"""Potentials of more nats than this would keep too few digits after the point."""


class Accepted(NamedTuple):
    """A better point, and the length of the step to it as a multiple of the direction."""

    point: Point
    length: float


def line_search(
    dual: Dual, point: Point, direction: Floats, radius: float, wolfe: float = _WOLFE
) -> Accepted | None:
    """Return a better point along `direction`, or None if there is none.

    The first trial moves no potential by more than `radius`. The step then grows while the slope
    keeps more than the share `wolfe` of its steepness.
    """
    reach = float(abs(direction).max(initial=0.0))
    if not 0 < reach < np.inf:
        return None
    accepted: Accepted | None = None
    low, high = 0.0, np.inf
    farthest = _LONGEST / max(reach, TINY)
    length = min(1.0, radius / reach, farthest)
    for _ in range(_TRIALS):
        x = dual.project(point.x + length * direction)
        step = x - point.x
        first_slope = dot(point.gradient, step)
        if not first_slope < 0:  # The bounds bent the step uphill, so try a shorter one.
            if accepted or not dual.bounded or not step.any():
                break
            high, length = length, length / 4
            continue

        trial = dual(x)
        last_slope = dot(trial.gradient, step)
        change = trial.value - point.value
        lost_in_rounding = abs(change) <= point.rounding + trial.rounding
        if last_slope <= 0:  # A convex function that still falls has fallen all along the step.
            decreased = True
        elif lost_in_rounding:
            decreased = last_slope <= (2 * _APPROXIMATE_WOLFE - 1) * first_slope
        else:
            decreased = change <= _ARMIJO * first_slope

        if decreased:
            if accepted and trial.value > accepted.point.value + trial.rounding:
                break
            accepted = Accepted(trial, length)
            if last_slope >= wolfe * first_slope or high < np.inf or length >= farthest:
                break
            nearly_linear = last_slope < _WOLFE * first_slope
            low, length = length, min(length * (4 if nearly_linear else 2), farthest)
        elif accepted and high < np.inf:
            break
        else:
            # Go to the minimum of a parabola through the values or, failing those, the slopes.
            if lost_in_rounding:
                shrink = first_slope / (first_slope - last_slope)
            else:
                shrink = first_slope / (2 * (first_slope - change))
            shrink = min(max(shrink, _MOST_SHRINK), _LEAST_SHRINK)
            high, length = length, low + (length - low) * shrink
    return accepted
