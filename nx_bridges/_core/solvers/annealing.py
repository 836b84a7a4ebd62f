"""Reach a nearly deterministic prior from a flatter one.

When weights differ by hundreds of orders of magnitude, the dual is almost piecewise linear and no
local model helps. Raising the prior to a small power rounds it off. Each solution then starts the
next, at a higher power. The same path leads to counts that conflict by many times their sd.
"""

from collections.abc import Iterator
from copy import copy
from itertools import islice

import numpy as np

from ..arrays import ratio
from ..dual import Dual, Point
from .newton import newton

_MILD_SPREAD = 8.0
_GROWTH = 3.0
_ROUGH = 1e-6
_STEPS_PER_STAGE = 60


def annealed_newton(dual: Dual, point: Point, allowance: float) -> Iterator[Point]:
    """Yield Newton's iterates, after a path of flatter priors if the plain start is too far."""
    stages = int(np.log(max(_spread(dual, point) / _MILD_SPREAD, 1.0)) / np.log(_GROWTH))
    if stages and point.error > _ROUGH:
        x, previous = np.zeros_like(point.x), None
        for stage in range(stages, 0, -1):
            flatter = _tempered(dual, _GROWTH**-stage)
            rough = flatter(x)
            steps = islice(newton(flatter, rough, allowance), _STEPS_PER_STAGE)
            while rough.error > _ROUGH and (following := next(steps, None)):
                rough, allowance = following, np.inf
            # The potentials are nearly linear in the power.
            x = rough.x if previous is None else rough.x + _GROWTH * (rough.x - previous)
            x, previous = dual.project(x), rough.x
        point = dual(x)
        yield point
    yield from newton(dual, point, allowance)


def _spread(dual: Dual, point: Point) -> float:
    """Return how large the potentials may get: by the weights' range, or by a misfit's price."""
    chain = dual.chain
    finite = (logs[logs > -np.inf] for logs in (chain.log_weight, chain.log_start))
    price = ratio(
        abs(point.fitted - dual.target), np.maximum(dual.variance, 1e-12) * (dual.variance > 0)
    )
    return max(
        [float(price.max(initial=0.0)) / 10, *(float(np.ptp(logs)) for logs in finite if logs.size)]
    )


def _tempered(dual: Dual, power: float) -> Dual:
    chain, constraints = dual.chain, copy(dual.constraints)
    constraints.variance = constraints.variance / power
    flatter = chain.changed(log_weight=power * chain.log_weight, log_start=power * chain.log_start)
    return Dual(flatter, constraints, dual.budget, dual.idle)
