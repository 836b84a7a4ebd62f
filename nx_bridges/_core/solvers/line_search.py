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
"""c1 of ``f(1) - f(0) <= c1 f'(0)``."""
_APPROXIMATE_WOLFE = 0.1
"""delta of ``f'(1) <= (2 delta - 1) f'(0)``."""
_WOLFE = 0.9
"""c2 of ``f'(1) >= c2 f'(0)``: the usual value for quasi-Newton steps."""
_LEAST_SHRINK, _MOST_SHRINK = 0.6, 0.1
"""Safeguards on interpolation, so that the bracket neither stalls nor collapses."""
_TRIALS = 25
"""Enough to grow from 1 to `_LONGEST` by fours, or to shrink as far by tens."""
_LONGEST = 1e12
"""Potentials of more nats than this would keep too few digits after the point."""


def line_search(
    dual: Dual, point: Point, direction: Floats, length: float = 1.0, *, wolfe: float = _WOLFE
) -> tuple[Point, float] | None:
    """Return a better point along `direction`, and the step length. None if there is none.

    The step grows while the slope keeps more than the share `wolfe` of its steepness.
    """
    found = None
    low, high = 0.0, np.inf
    farthest = _LONGEST / max(float(abs(direction).max(initial=0.0)), TINY)
    length = min(length, farthest)
    for _ in range(_TRIALS):
        x = dual.project(point.x + length * direction)
        step = x - point.x
        before = dot(point.gradient, step)
        if not before < 0:  # only a shorter step can undo a bend at the bounds
            if found or not dual.bounded or not step.any():
                break
            high, length = length, length / 4
            continue

        trial = dual(x)
        after, change = dot(trial.gradient, step), trial.value - point.value
        hidden = abs(change) <= point.rounding + trial.rounding
        if after <= 0:  # a convex function that still falls has fallen all the way
            decreased = True
        elif hidden:
            decreased = after <= (2 * _APPROXIMATE_WOLFE - 1) * before
        else:
            decreased = change <= _ARMIJO * before

        if decreased:
            if found and trial.value > found[0].value + trial.rounding:
                break
            found = trial, length
            if after >= wolfe * before or high < np.inf or length >= farthest:
                break
            nearly_linear = after < _WOLFE * before
            low, length = length, min(length * (4 if nearly_linear else 2), farthest)
        elif found and high < np.inf:
            break
        else:
            # The minimum of a parabola where the values can be trusted, else the slope's secant.
            shrink = before / (before - after) if hidden else before / (2 * (before - change))
            shrink = min(max(shrink, _MOST_SHRINK), _LEAST_SHRINK)
            high, length = length, low + (length - low) * shrink
    return found
