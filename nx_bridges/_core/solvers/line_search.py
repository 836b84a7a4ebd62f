"""A line search that still works when the dual's value no longer changes in its last digit."""

import numpy as np

from ..arrays import Floats, dot
from ..dual import Dual, Point

_TRIALS = 25
_LONGEST = 1e12


def line_search(
    dual: Dual, point: Point, direction: Floats, length: float = 1.0, *, patience: float = 0.9
) -> tuple[Point, float] | None:
    """Return a better point along `direction`, and the step length. None if there is none.

    The dual is convex, so slopes prove a decrease that rounding hides in the values. The step
    grows while the slope keeps more than `patience` of its steepness.
    """
    found = None
    low, high = 0.0, np.inf
    farthest = _LONGEST / max(float(abs(direction).max(initial=0.0)), 1e-280)
    length = min(length, farthest)
    for _ in range(_TRIALS):
        x = dual.project(point.x + length * direction)
        step = x - point.x
        before = dot(point.gradient, step)
        if not before < 0:
            if found or not dual.bounded or not step.any():
                break
            high, length = length, length / 4
            continue
        trial = dual(x)
        after = dot(trial.gradient, step)
        change = trial.value - point.value
        hidden = abs(change) <= point.rounding + trial.rounding
        if after <= 0 or (after <= -0.8 * before if hidden else change <= 1e-3 * before):
            if found and trial.value > found[0].value + trial.rounding:
                break
            found = trial, length
            if after >= patience * before or high < np.inf or length >= farthest:
                break
            low, length = length, min(length * (4 if after < 0.9 * before else 2), farthest)
        elif found and high < np.inf:
            break
        else:
            # The minimum of a parabola where the values can be trusted, else the slope's secant.
            shrink = before / (before - after) if hidden else before / (2 * (before - change))
            high, length = length, low + (length - low) * min(max(shrink, 0.1), 0.6)
    return found
