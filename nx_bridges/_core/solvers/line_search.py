"""A line search that still works when the dual's value no longer changes in its last digit.

With ``f`` the dual along the step, a trial is accepted if it decreases ``f`` enough. That is shown
by Armijo's condition on the values or, where rounding hides their difference, by the approximate
Wolfe condition on the slopes, which is Armijo's for a parabola. The step then grows until Wolfe's
curvature condition holds.
"""

import numpy as np

from ..arrays import TINY, Floats, dot
from ..dual import Dual, Point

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


def line_search(
    dual: Dual, point: Point, direction: Floats, length: float = 1.0, *, wolfe: float = _WOLFE
) -> tuple[Point, float] | None:
    """Return a better point along `direction`, and the step length. None if there is none.

    The step grows while the slope keeps more than the share `wolfe` of its steepness.
    """
    accepted = None
    low, high = 0.0, np.inf
    farthest = _LONGEST / max(float(abs(direction).max(initial=0.0)), TINY)
    length = min(length, farthest)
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
        last_slope, change = dot(trial.gradient, step), trial.value - point.value
        lost_in_rounding = abs(change) <= point.rounding + trial.rounding
        if last_slope <= 0:  # A convex function that still falls has fallen all along the step.
            decreased = True
        elif lost_in_rounding:
            decreased = last_slope <= (2 * _APPROXIMATE_WOLFE - 1) * first_slope
        else:
            decreased = change <= _ARMIJO * first_slope

        if decreased:
            if accepted and trial.value > accepted[0].value + trial.rounding:
                break
            accepted = trial, length
            if last_slope >= wolfe * first_slope or high < np.inf or length >= farthest:
                break
            nearly_linear = last_slope < _WOLFE * first_slope
            low, length = length, min(length * (4 if nearly_linear else 2), farthest)
        elif accepted and high < np.inf:
            break
        else:
            # Go to the minimum of a parabola through the values or, failing those, the slopes.
            shrink = (
                first_slope / (first_slope - last_slope)
                if lost_in_rounding
                else first_slope / (2 * (first_slope - change))
            )
            shrink = min(max(shrink, _MOST_SHRINK), _LEAST_SHRINK)
            high, length = length, low + (length - low) * shrink
    return accepted
