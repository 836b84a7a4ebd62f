"""Turn travel times into waiting probabilities, and measure what whole steps add to them."""

import math

import numpy as np

from .._core.arrays import Floats, ratio

MATERIAL_BIAS = 0.1
"""The share of extra travel time above which a step is too long."""


def stay(times: Floats, step: float) -> Floats:
    """Return the chance of waiting that makes the mean time on each edge its travel time."""
    return 1 - step / np.maximum(times, step)


def bias(times: Floats, step: float) -> float:
    """Return the share by which driving each edge once takes too long: each needs a step."""
    return float(ratio(np.maximum(step - times, 0).sum(), times.sum()))


def suggest_step(times: list[Floats], step: float) -> float:
    """Return the longest round step below `step` at which no vehicle's bias is material."""
    decade = math.ceil(math.log10(step))
    while True:
        for leading in (8, 6, 5, 4, 3, 2.5, 2, 1.5, 1):
            shorter = float(f"{leading}e{decade}")
            if shorter < step and all(bias(own, shorter) <= MATERIAL_BIAS for own in times):
                return shorter
        decade -= 1
