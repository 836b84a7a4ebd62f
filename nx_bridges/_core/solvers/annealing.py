"""Reach a nearly deterministic prior from flatter ones (epsilon-scaling).

When weights differ by many orders of magnitude, the dual is almost piecewise linear, and no local
model reaches far. Raising the prior to a power below 1 rounds it off: for weights
``exp(-cost / T)``, that is the temperature ``T / power``. Each solution then starts the next, at a
higher power. The same path leads to counts that conflict by many times their sd.
"""

from collections.abc import Iterator
from copy import copy
from itertools import islice

import numpy as np

from ..arrays import Floats, group_max, group_softmax, ratio
from ..chain import Chain
from ..dual import Dual, Point
from . import kalman
from .newton import newton

COOLING = 2.0
"""The ratio of successive powers under L-BFGS. A stage then takes about ten sweeps."""
_MILD_GAP = 2.0
"""A prior is warm if a typical move is at most this many nats less likely than its state's best."""
_MILD_STOCHASTIC_GAP = 12.0
"""The gap may be this large where the kernel's rows sum to 1. A flatter kernel's rows do not sum to
1, and over many steps that distorts the flow far more than rare turns or long waits do."""

_NEWTON_COOLING = 3.0
"""The ratio of successive powers under Newton's method, whose steps reach farther."""
_MILD_SPREAD = 8.0
"""Newton's method needs no flatter prior if the potentials stay within this many nats."""
_NEWTON_ROUGH = 1e-6
"""Newton's stages are fitted to this error, so that small counts are fitted too. Each further
digit costs only one step."""
_STEPS_PER_STAGE = 60
"""A stage whose optimum lies at infinity gains a factor e a step, and is done well within this."""


def tempered(dual: Dual, power: float) -> Dual:
    """Return the dual of the prior raised to `power`. The variances are divided by it."""
    chain, constraints = dual.chain, copy(dual.constraints)
    constraints.variance = constraints.variance / power
    flatter = chain.changed(log_weight=power * chain.log_weight, log_start=power * chain.log_start)
    return Dual(flatter, constraints, dual.budget, dual.idle)


def extrapolate(x: Floats, previous: Floats | None, cooling: float) -> Floats:
    """Predict the next potentials from the last two: they are nearly linear in the power."""
    return cooling * x if previous is None else x + cooling * (x - previous)


def cooling_stages(chain: Chain) -> int:
    """Return how often the power must be divided by `COOLING` to make the prior warm."""
    gaps, stochastic = [np.zeros(0)], True
    for logs in chain.weights(chain.steps // 2):
        allowed = logs > -np.inf
        gap = group_max(logs, chain.src, chain.size)[chain.src[allowed]] - logs[allowed]
        gaps.append(gap[gap > 0])
        totals = group_softmax(logs, chain.src, chain.size)[1]
        stochastic &= bool(np.allclose(totals[totals > -np.inf], 0.0))
    gap = np.concatenate(gaps)
    typical = float(np.median(gap)) if len(gap) else 0.0
    if typical <= (_MILD_STOCHASTIC_GAP if stochastic else _MILD_GAP):
        return 0
    return round(np.log(typical / _MILD_GAP) / np.log(COOLING))


def annealed_newton(dual: Dual, point: Point, allowance: float) -> Iterator[Point]:
    """Yield Newton's iterates, after a path of flatter priors if the plain start is too far.

    This is the last resort, so it flattens the extreme weights and not only the typical ones. A
    series goes on from where it is, since rescaling has already brought every count near.
    """
    stages = int(np.log(max(_spread(dual, point) / _MILD_SPREAD, 1.0)) / np.log(_NEWTON_COOLING))
    if stages and point.error > _NEWTON_ROUGH and not kalman.suits(dual):
        x, previous = np.zeros_like(point.x), None
        for stage in range(stages, 0, -1):
            flatter = tempered(dual, _NEWTON_COOLING**-stage)
            rough = flatter(x)
            steps = islice(newton(flatter, rough, allowance), _STEPS_PER_STAGE)
            while rough.error > _NEWTON_ROUGH and (following := next(steps, None)):
                rough, allowance = following, np.inf
            # The mildest stage says nothing of the slope, so the second starts where it ended.
            x = rough.x if previous is None else extrapolate(rough.x, previous, _NEWTON_COOLING)
            x, previous = dual.project(x), rough.x
        point = dual(x)
        yield point
    yield from newton(dual, point, allowance)


def _spread(dual: Dual, point: Point) -> float:
    """Return how large the potentials may get: by the weights' range, or by a misfit's price."""
    chain = dual.chain
    finite = (logs[logs > -np.inf] for logs in (chain.log_weight, chain.log_start))
    ranges = [float(np.ptp(logs)) for logs in finite if logs.size]
    # A count with an sd ends at the potential misfit / variance, with perhaps a tenth of today's
    # misfit. One whose sd is below a millionth of the agents is as good as exact.
    variance = np.where(dual.hard, 0.0, np.maximum(dual.variance, 1e-12))
    price = ratio(abs(point.fitted - dual.target) / 10, variance)
    return max([float(price.max(initial=0.0)), *ranges])
