"""What a detector would have counted in a period in which it was silent or broken.

A count's *departure* is the logarithm of its ratio to the usual count at the period's level. Three
things tell of a missing one: the same detector at the same time on other days, the other detectors
in that period, and the same detector just before and after. A linear blend of them is the guess.

How much each is worth differs between hours in a town and mornings on a motorway. So gaps like the
real ones are cut into the known counts, and the blend is fitted to those (stacking). Its errors
there give the intervals.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import convolve1d

from .._core.arrays import Bools, Floats, Ints, ratio

_QUIET_SHARE, _QUIET_COUNT = 0.2, 3.0
"""Before a ratio is taken, both counts gain this share of the usual one, and whole counts this many
vehicles too. Chance at night then weighs no more than the day's departures."""
_PRIOR_PERIODS = 60
"""The process's covariance counts for as much as this many observed periods."""
_MEMORIES, _NO_DEPARTURE = (0.5, 4.0), 0.05
"""A mean over nearby periods forgets by a factor of e in so many periods. It gives a departure of
0 the second weight, so that it fades in a long gap."""
_LONGEST_CYCLE = 200
"""The periods may repeat after at most this many, which is over a week of hours."""
_CUT_SHARE, _ENOUGH_CUT, _MOST_TRIALS = 0.08, 4000, 12
"""Each trial cuts up to this share of the counts, until there are so many or so many trials."""
_FEWEST_CUT = 20
"""Fewer cannot bound nine errors in ten."""
_DEFAULT_WORTH = 4.0
"""The blend's default counts for as much as this many trial counts."""
_WILD = 4.0
"""A departure tells of other rows and days only up to this many times the mean size of all. Beyond
that, it is more often the detector's own fault."""
_FARTHEST = 2.0
"""No guess departs further than this, a factor of 7, however far its clues lie from the trials'."""
_STEPS = 8
"""The rounds of reweighted least squares."""
_NORMAL_REACH = 1.645
"""Nine in ten of a normal variable's values lie within this many standard deviations."""


class Filled(NamedTuple):
    """The guesses, as arrays of shape (periods, rows) that are NaN where there is none."""

    counts: Floats
    sd: Floats
    misses: Floats
    """The sizes of the trials' errors, in units of their `sd`."""


class _Clues(NamedTuple):
    """What is known of some missing counts, with a row for each."""

    expected: Floats
    """The usual count at the period's level, plus `quiet`."""
    quiet: Floats
    of_departure: Floats
    """A column for each clue. The first two add up to the guess by default."""
    of_error: Floats
    """Logarithms with which the error may grow. The last is of the periods to a known count."""
    row: Ints

    def guess(self, blend: Floats) -> Floats:
        """Return the counts, plus `quiet`."""
        departure = (self.of_departure @ blend).clip(-_FARTHEST, _FARTHEST)
        return np.maximum(self.expected * np.exp(departure), self.quiet)


def filled(counts: Floats, level: Floats, seen: Bools, prior: Floats, are_whole: bool) -> Filled:
    """Fill the cells that are not `seen`. Each row must have been seen in some period with traffic.

    `prior` is the covariance of the first rows' departures.
    """
    values, sd = np.full((2, *counts.shape), np.nan)
    if seen.all():
        return Filled(values, sd, np.zeros(0))

    rng = np.random.default_rng(0)
    trials: list[_Clues] = []
    truths: list[Floats] = []
    while len(trials) < _MOST_TRIALS and sum(each.size for each in truths) < _ENOUGH_CUT:
        cut = seen & _gaps_like(~seen, rng)
        cut &= ((seen & ~cut) * level).any(axis=0)
        trials.append(_clues(counts, level, seen & ~cut, cut, prior, are_whole))
        truths.append(counts[cut] + trials[-1].quiet)
    trial, truth = _Clues(*map(np.concatenate, zip(*trials, strict=True))), np.concatenate(truths)
    blend = _blend(trial, truth, trial.row >= 0)

    real = _clues(counts, level, seen, ~seen, prior, are_whole)
    guess = real.guess(blend)
    values[~seen] = (guess - real.quiet) * (level[~seen] > 0)
    if len(truth) < _FEWEST_CUT:
        return Filled(values, sd, np.zeros(0))
    # Each half of the rows is judged by a blend that was fitted to the other.
    is_odd = trial.row % 2 == 1
    by_odd, by_even = (trial.guess(_blend(trial, truth, half)) for half in (is_odd, ~is_odd))
    errors = abs(truth / np.where(is_odd, by_even, by_odd) - 1)
    powers = _error_powers(trial.of_error, errors)
    misses = errors / np.exp(trial.of_error @ powers)
    unit = np.quantile(misses, 0.9) / _NORMAL_REACH
    # A gap that is far longer than any trial's has an unknown error.
    is_tried = real.of_error[:, -1] <= np.quantile(trial.of_error[:, -1], 0.95) + 1
    sd[~seen] = np.where(is_tried, unit * guess * np.exp(real.of_error @ powers), np.nan)
    return Filled(values, sd, ratio(misses, unit))


def _gaps_like(gaps: Bools, rng: np.random.Generator) -> Bools:
    """Give rows the gaps of other rows, each shifted in time."""
    periods, rows = gaps.shape
    patterns = gaps[:, gaps.any(axis=0)]
    time = (np.arange(periods)[:, None] + rng.integers(periods, size=rows)) % periods
    chosen = rng.random(rows) < _CUT_SHARE / patterns.mean()
    return patterns[time, rng.integers(patterns.shape[1], size=rows)] & chosen


def _clues(
    counts: Floats, level: Floats, seen: Bools, wanted: Bools, prior: Floats, are_whole: bool
) -> _Clues:
    """Gather the clues to the `wanted` counts, from those that are `seen`."""
    support = {memory: _nearby(seen.astype(float), memory)[wanted] for memory in _MEMORIES}

    def mean_nearby(values: Floats, memory: float) -> Floats:
        return _nearby(seen * values, memory)[wanted] / (support[memory] + _NO_DEPARTURE)

    usual = ratio((seen * counts).sum(axis=0), (seen * level).sum(axis=0))
    quiet = _QUIET_SHARE * (usual + (usual.mean() or 1.0) / 100) + _QUIET_COUNT * are_whole
    expected = level * usual + quiet
    departure = seen * np.log((counts + quiet) / expected)
    usual_size = abs(departure).sum() / seen.sum()
    cyclic = _by_cycle(departure.clip(-_WILD * usual_size, _WILD * usual_size), seen)
    acyclic = (seen * (departure - cyclic)).clip(-_WILD * usual_size, _WILD * usual_size)
    others = np.zeros(counts.shape)
    first = slice(len(prior))
    others[:, first] = _by_other_rows(acyclic[:, first], seen[:, first], prior)

    # What those two leave unexplained lasts at some detectors, and is mere chance at others.
    own = seen * (departure - cyclic - others)
    period, row = np.nonzero(wanted)
    lasting = ratio((own[1:] * own[:-1]).sum(axis=0), (own**2).sum(axis=0))[row]
    clues = [cyclic[wanted], others[wanted], np.ones(len(row))]
    for memory in _MEMORIES:
        means = [mean_nearby(x, memory) for x in (own, cyclic, others)]
        clues += [*means, lasting * means[0]]

    # A detector with a flatter day than the others' departs most where the level turns.
    logs = np.log(expected) - np.log(expected).mean(axis=0)
    slope = ratio((own * logs).sum(axis=0), (seen * logs**2).sum(axis=0))[row]
    bend = logs[wanted] - mean_nearby(logs, _MEMORIES[0])
    clues += [bend, slope * bend]

    # Each clue is worth something else between two known counts than in the depth of a gap.
    known = np.pad(seen, ((1, 1), (0, 0))).astype(float)
    enclosed = (known[period, row] + known[period + 2, row] - 1) / 2
    clues += [enclosed * clue for clue in clues]

    surprise = abs(own)
    typical = surprise.sum() / seen.sum() + 1e-9
    sizes = [
        expected[wanted] / expected.mean(),
        ((surprise.sum(axis=0) / typical + 3) / (seen.sum(axis=0) + 3))[row],
        ((surprise.sum(axis=1) / typical + 3) / (seen.sum(axis=1) + 3))[period],
        (_nearby(surprise, _MEMORIES[-1])[wanted] / typical + 1) / (support[_MEMORIES[-1]] + 1),
        _periods_to_nearest(seen)[wanted],
    ]
    of_error = np.column_stack([np.ones(len(row)), *np.log(sizes)])
    return _Clues(expected[wanted], quiet[row], np.column_stack(clues), of_error, row)


def _nearby(values: Floats, memory: float) -> Floats:
    """Add up each row's values in nearby periods. The period before and the next weigh 1."""
    lags = abs(np.arange(-round(4 * memory), round(4 * memory) + 1))
    return convolve1d(values, np.exp((1 - lags) / memory), axis=0, mode="constant")


def _periods_to_nearest(seen: Bools) -> Ints:
    """Return how many periods lie between each cell and the nearest of its row that is seen."""
    time = np.arange(len(seen))[:, None]
    since, until = (
        time - np.maximum.accumulate(np.where(flags, time, -len(seen)), axis=0)
        for flags in (seen, seen[::-1])
    )
    return np.minimum(since, until[::-1])


def _by_cycle(departure: Floats, seen: Bools) -> Floats:
    """Return the mean of each row's other departures at the same phase, such as the hour of day.

    The cycle is the lag at which the autocorrelation has its sharpest peak, if it has one.
    """
    periods = len(departure)
    power = (abs(fft.rfft(departure, 2 * periods, axis=0)) ** 2).sum(axis=1)
    covariance = fft.irfft(power)[: min(periods // 2, _LONGEST_CYCLE) + 2]
    lags = np.arange(2, len(covariance) - 1)
    peaks = covariance[lags] - np.maximum(covariance[lags - 1], covariance[lags + 1])
    means = np.zeros(departure.shape)
    if len(lags) and peaks.max() > 0:
        cycle = lags[peaks.argmax()]
        for phase in (slice(first, None, cycle) for first in range(cycle)):
            total = departure[phase].sum(axis=0) - departure[phase]
            means[phase] = total / (seen[phase].sum(axis=0) - seen[phase] + 1)
    return means


def _by_other_rows(departure: Floats, seen: Bools, prior: Floats) -> Floats:
    """Return each departure's conditional mean, given the other rows that are seen in its period.

    The covariance is the `prior` one together with that of all the other periods. So a detector is
    told of by those that have risen and fallen with it, and by its neighbours.
    """
    # Each period is scaled to the prior's size, lest the noisy nights should outweigh the days.
    size = np.sqrt(np.maximum(np.mean(departure**2, axis=1) / prior.diagonal().mean(), 1.0))
    samples = departure / size[:, None]
    scatter = _PRIOR_PERIODS * prior + samples.T @ samples + 1e-12 * np.eye(len(prior))
    precision = np.linalg.inv(scatter)
    means = np.zeros(samples.shape)
    for period, (sample, pull) in enumerate(zip(samples, samples @ precision, strict=True)):
        # Sherman and Morrison's formula takes the period itself out of the covariance, which leaves
        # the precision Q. A row is then expected at x - (Q x) / diag(Q), once the gaps are filled.
        gaps = np.flatnonzero(~seen[period])
        gain = 1 / (1 - pull @ sample)
        of_gaps = precision[gaps] + gain * np.outer(pull[gaps], pull)
        through_gaps = np.linalg.solve(of_gaps[:, gaps], of_gaps)
        guesses = -through_gaps @ sample
        diagonal = precision.diagonal() + gain * pull**2 - (of_gaps * through_gaps).sum(axis=0)
        diagonal[gaps] = 1.0
        means[period] = sample - (gain * pull + guesses @ of_gaps) / diagonal
        means[period, gaps] = guesses
    return means * size[:, None]


def _blend(trial: _Clues, truth: Floats, chosen: Bools) -> Floats:
    """Return the clues' weights that give the least absolute error in the `chosen` counts."""
    clues, expected = trial.of_departure[chosen], trial.expected[chosen]
    departure = np.log(truth[chosen] / expected)
    default = np.where(np.arange(clues.shape[1]) < 2, 1.0, 0.0)
    blend: Any = default
    for _ in range(_STEPS if len(clues) else 0):
        errors = abs(departure - clues @ blend)
        weighted = clues.T * (expected / (errors + errors.mean() / 10 + 1e-9))
        squares = weighted @ clues
        ridge = np.diag(_DEFAULT_WORTH / len(clues) * squares.diagonal() + 1e-12)
        blend = np.linalg.solve(squares + ridge, weighted @ departure + ridge @ default)
    return blend


def _error_powers(logs: Floats, errors: Floats) -> Floats:
    """Fit ``exp(logs @ powers)`` to the errors, as the mean of an exponential distribution.

    The first column is constant. The other powers are 0 a priori, with a variance of 1/4.
    """
    errors = np.minimum(errors, np.quantile(errors, 0.98)) + 1e-9
    ridge = 4 * np.diag(np.arange(logs.shape[1]) > 0)
    powers = np.zeros(logs.shape[1])
    powers[0] = np.log(errors.mean())
    for _ in range(_STEPS):  # Fisher's scoring.
        gradient = (np.minimum(errors / np.exp(logs @ powers), 20.0) - 1) @ logs - ridge @ powers
        powers += np.linalg.solve(logs.T @ logs + ridge, gradient)
    return powers
