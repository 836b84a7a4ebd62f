"""Maximise a likelihood of innovations by Fisher's method of scoring, and find standard errors.

An innovation r of variance v costs ``((r^2 + g) / (v + g) + log(2 pi (v + g))) / 2``, where g is
the `GRAIN` of whole numbers. The *loss* is the sum of these costs: minus the log-likelihood. First
differences of r and v give both its gradient and the Fisher information, so a step costs one run
of the filter for each parameter, and one more.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from .._core.arrays import Bools, Floats, group_sum, ratio
from .._core.likelihood import GRAIN

_DIFFERENCE = 1e-6
"""The step of a first difference, as a share of the parameter's size."""
_FLAT = 1e-2
"""A parameter has no effect if doubling it moves the counts by less than this many sd in all."""
_COLLINEAR = 1e-5
"""Effects of parameters that differ by less than this share are equal, to within `_DIFFERENCE`."""
_SETTLED = 1e-8
"""Stop when the next step would gain less log-likelihood than this for each count. Such a step
changes a variance in its fourth digit."""
_CONVERGED = 5e-3
"""A step that gains this much is a tenth of a standard error long."""


class Innovations(NamedTuple):
    """What the filter gives for one set of values."""

    errors: Floats
    variances: Floats
    sizes: list[int]
    """How many of them belong to each reading."""

    @property
    def loss(self) -> float:
        blurred = self.variances + GRAIN
        return float(((self.errors**2 + GRAIN) / blurred + np.log(2 * np.pi * blurred)).sum() / 2)

    @property
    def dispersion(self) -> float:
        """How many times larger the squared errors are than the prior expects."""
        blurred = self.variances + GRAIN
        return float((self.errors**2 / blurred).sum() / ((self.variances / blurred).sum() + 1))


class Summit(NamedTuple):
    """Where a search ended."""

    values: Floats
    errors: Floats
    """The standard errors, which are infinite where the counts say nothing."""
    innovations: Innovations
    converged: bool
    on_bound: Bools


@dataclass(eq=False)
class Search:
    """A search between bounds. `innovations` returns None for values that make no valid prior."""

    innovations: Callable[[Floats], Innovations | None]
    low: Floats
    high: Floats
    least_size: Floats
    """Steps are measured against each parameter's absolute value, or against this near 0."""

    def climb(self, values: Floats, rounds: int) -> Summit:
        """Take scoring steps inside a trust region, from valid `values`."""
        here, radius = self.innovations(values), 0.75
        assert here is not None
        for done in range(rounds + 1):
            size = np.maximum(abs(values), self.least_size)
            scores, effects = self._differentiate(values, size, here)
            gradient = scores.sum(axis=1)
            # The ridge keeps a parameter where it is unless the counts have something to say.
            ridge = np.diag(_FLAT + _COLLINEAR * np.linalg.norm(effects, axis=1))
            root: Any = np.linalg.qr(np.vstack([effects.T, ridge]), mode="r")
            room = (self.low - values) / size, (self.high - values) / size
            step, gain = _best_step(root, gradient, room, np.inf)
            gain /= max(1.0, min(here.dispersion, 100))  # A poor fit has wider errors.
            if gain < min(_SETTLED * len(here.errors), _CONVERGED) or done == rounds:
                break
            while radius > _DIFFERENCE:
                step, promised = _best_step(root, gradient, room, radius)
                trial = np.clip(values + step * size, self.low, self.high)
                there = self.innovations(trial)
                gained = -np.inf if there is None else here.loss - there.loss
                radius = 2 * radius if gained > promised / 4 else abs(step).max() / 3
                if there is not None and gained > 0:
                    values, here = trial, there
                    break
            else:
                break
        errors = size * _standard_errors(scores, effects, here)
        errors[errors > np.minimum(self.high - self.low, size / _FLAT)] = np.inf
        on_bound = np.minimum(values - self.low, self.high - values) < _DIFFERENCE * size
        return Summit(values, errors, here, gain < _CONVERGED, on_bound)

    def _differentiate(
        self, values: Floats, size: Floats, here: Innovations
    ) -> tuple[Floats, Floats]:
        """Return each count's part of the gradient, and E such that E E' is the information.

        Both have a row for each parameter, in units of its `size`.
        """
        slopes = np.zeros((2, len(values), len(here.errors)))
        for i, shift in enumerate(np.diag(_DIFFERENCE * size)):
            for sign in (1, -1):
                near = values + sign * shift
                if self.low[i] <= near[i] <= self.high[i] and (there := self.innovations(near)):
                    slopes[:, i] = np.subtract(there[:2], here[:2]) * (sign / _DIFFERENCE)
                    break
        blurred = here.variances + GRAIN
        standardised, of_log_sd = here.errors / blurred**0.5, slopes[1] / (2 * blurred)
        of_standardised = slopes[0] / blurred**0.5 - standardised * of_log_sd
        scores = standardised * of_standardised + of_log_sd * (1 - GRAIN / blurred)
        effects = np.hstack([of_standardised, of_log_sd * np.sqrt(1 + GRAIN / blurred)])
        matters = np.linalg.norm(effects, axis=1, keepdims=True) > _FLAT
        return scores * matters, effects * matters


def _best_step(
    root: Floats, gradient: Floats, room: tuple[Floats, Floats], radius: float
) -> tuple[Floats, float]:
    """Return the step that most lowers ``gradient . step + |root step|^2 / 2``, and by how much."""
    limits = np.maximum(room[0], -radius), np.minimum(room[1], radius)
    step = lsq_linear(root, -np.linalg.solve(root.T, gradient), limits, method="bvls").x
    return step, -float(gradient @ step + np.square(root @ step).sum() / 2)


def _standard_errors(scores: Floats, effects: Floats, here: Innovations) -> Floats:
    """Return the largest of three estimates, or infinity where other parameters can stand in.

    The first is the inverse of the information, with a term for rare moves: the square of a Poisson
    innovation varies by v more than a normal one's does, and each move shows in two counts. The
    others are Huber's sandwich, which also holds if the prior is not quite true. It is taken over
    single counts and over whole readings.
    """
    norms = np.linalg.norm(effects, axis=1)
    unit = np.linalg.qr(ratio(effects.T, norms), mode="r")
    singular, directions = np.linalg.svd(np.vstack([unit, 0 * np.diag(norms)]))[1:]
    flat = singular < _COLLINEAR
    root = ratio(directions[~flat] / singular[~flat, None], norms)
    inverse, sizes, blurred = root.T @ root, here.sizes, here.variances + GRAIN
    rare = effects[:, len(blurred) :] * np.sqrt(2 * here.variances / (blurred * (blurred + GRAIN)))
    by_reading = group_sum(scores, np.repeat(np.arange(len(sizes)), sizes), len(sizes))
    spreads = np.hstack([effects, rare]), scores, by_reading
    errors = np.max([np.linalg.norm(inverse @ spread, axis=1) for spread in spreads], axis=0)
    return np.where(np.linalg.norm(directions[flat], axis=0) > _FLAT, np.inf, errors)
