"""Find the counts that cannot be true: those of broken detectors.

Each count is compared with what the regression expects of it without its station. Its *surprise*
is the difference, in standard deviations. Real traffic is often surprising, so a count is taken
for broken only if it is also off by a large factor, or is a zero on a street with traffic. A
broken count makes its neighbours look wrong, and hides another broken one beside it. So the
comparison is repeated without all the suspects.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Bools, Floats, ratio
from ._regression import POWER, Regression, Targets, sd_of_power
from ._survey import POOLED, Survey

FEWEST_STATIONS = 10
"""With fewer, not even the largest error is known to bound nine in ten of the others."""
FEW_STATIONS = 30
"""With fewer, one station can sway a regression, and an error is uncertain by a fifth or more."""


class Evidence(NamedTuple):
    """What is known of each row in a period. For several periods, each array has a leading axis."""

    counts: Floats
    sd: Floats
    suspect: Bools
    broken: Bools
    expected: Floats
    """What the other counts lead one to expect."""
    by_folds: Floats
    """The estimate while the row's random fold was held out."""
    by_districts: Floats
    filled_sd: Floats
    """The error of `expected` where it fills a gap in a detector's periods, and elsewhere NaN."""

    def in_period(self, period: int) -> "Evidence":
        """Return that of one among several periods."""
        return Evidence(*(values[period] for values in self))

    def scaled(self, factors: Floats) -> "Evidence":
        """Return that of several periods, each in another unit: multiplied by its factor."""
        amounts = "counts", "sd", "expected", "by_folds", "by_districts", "filled_sd"
        return self._replace(**{name: getattr(self, name) * factors[:, None] for name in amounts})

    def summed(self, fitted: Floats) -> "Evidence":
        """Add up the periods. The `fitted` value stands in for a silent or a broken count.

        The error of what is filled in goes into the sd, and is a half if it is unknown. A sum that
        is mostly filled in is no count, unless there is no other.
        """
        is_good = ~np.isnan(self.counts) & ~self.broken
        counted = np.where(is_good, self.counts, 0.0).sum(axis=0)
        filled = np.where(is_good, 0.0, fitted).sum(axis=0)
        doubt = np.where(np.isnan(self.filled_sd), fitted / 2, self.filled_sd) * ~is_good
        has_good = is_good.sum(axis=0) > 0
        is_count = has_good & (filled <= counted)
        counts = np.where(is_count if is_count.any() else has_good, counted + filled, np.nan)
        is_broken = ~has_good & (self.broken.sum(axis=0) > 0)
        return Evidence(
            np.where(is_broken, np.nansum(self.counts, axis=0), counts),
            self.sd.sum(axis=0) + doubt.sum(axis=0) * ~is_broken,
            is_broken | self.suspect.all(axis=0),
            is_broken,
            self.expected.sum(axis=0),
            self.by_folds.sum(axis=0),
            self.by_districts.sum(axis=0),
            np.full(len(counts), np.nan),
        )


_ROUNDS = 3
"""The most regressions without the suspects. Their set usually settles after one or two."""
_SUSPECT_SURPRISE, _SUSPECT_FACTOR = 3.5, 1.5
"""A suspect count has at least this surprise, and is off by at least this factor."""
_BROKEN_SURPRISE, _BROKEN_FACTOR = 4.0, 3.5
"""The same for a broken one."""
_WORST_HEALTHY, _PER_LOG_COUNT = 3.0, 1.5
"""A broken count's surprise times the log of its factor also exceeds ``3 + 1.5 log(n)``. On the
networks of docs/accuracy.md, that is about what the worst of n healthy counts reaches."""
_DEAD = 2.0
"""A zero is broken at this surprise already, because no count can fall further below."""
_ONE_CLASS = 2.5
"""A class needs this many times the surprise, where another count of its place is sound."""
_COMMON_ZEROS = 0.2
"""Where more than this share of the counts are 0, as at night, a zero is like any other count."""
_FEWEST_ZEROS, _MOST_ZEROS = 3, (0.5, 0.8)
"""It takes so many zeros and other stations to say what the zeros mean. They mean "not counted" if
more than the first share of them would be broken, or the second if they are not common. Of the true
zeros of simulated towns, up to three quarters would."""
_BEYOND_CHANCE = 10
"""Where three quarters of the other counts are above this, chance makes few counts 0."""
_ALIVE = 2.0
"""A low count needs this many times the surprise, if it rises and falls with the other detectors.
A quiet lane does that, and a failing detector seldom does."""
CHANCE = 2.5
"""Whole counts differ by chance. The root of a Poisson count has sd 0.5, and this is five sds."""
_MEDIAN_TO_SD = 1.4826
"""The standard deviation of a normal variable, over the median of its absolute value."""
_LEAST_SCALE = 0.7
"""Where most counts agree exactly, the regression's own spread is still trusted this far."""


def screened(
    regression: Regression, counts: Floats, sd: Floats, robust: bool, is_alive: Bools | bool = False
) -> tuple[Targets, Evidence]:
    """Return the regression on the counts, without the broken ones if `robust`, and the verdict.

    A row `is_alive` if its periods show that it sees traffic. The estimates by folds and by
    districts are 0, since no fold has been held out yet.
    """
    survey = regression.survey
    stations = survey.station.max() + 1
    blank = _placeholders(regression, counts, sd)
    rows = survey.on_street & ~blank
    first = targets = regression.fit(counts, sd, rows, judged=True)
    suspect = broken = left_out = blank
    variances = None
    for remaining in range(_ROUNDS, -1, -1) if stations >= FEWEST_STATIONS else ():
        suspect, broken = (blank | x for x in _judged(survey, rows, counts, sd, targets, is_alive))
        doubted = suspect
        if remaining == _ROUNDS and stations < FEW_STATIONS:
            doubted = suspect | _stand_out(regression, rows, counts)
        if not remaining or (doubted == left_out).all():
            break
        left_out = doubted
        # Without the first suspects, the variances are near enough to judge by.
        variances = None if targets is first else targets.variances
        targets = regression.fit(counts, sd, rows & ~left_out, variances, judged=True)
    broken = broken & robust
    later = *np.zeros((2, len(counts))), np.full(len(counts), np.nan)
    evidence = Evidence(counts, sd, suspect, broken, targets.expected, *later)
    if (broken == blank).all():
        return first, evidence
    if (broken != left_out).any() or variances is not None:
        targets = regression.fit(counts, sd, survey.on_street & ~broken)
    return targets, evidence


def _placeholders(regression: Regression, counts: Floats, sd: Floats) -> Bools:
    """Return the zeros, if they seem to stand for "not counted".

    Many of them would hide each other, so they are judged by the other counts alone. True zeros lie
    on the quietest roads. If most lie where traffic is sure, none is believed.
    """
    survey = regression.survey
    zeros = survey.on_street & (counts == 0)
    others = survey.on_street & ~zeros
    if min(zeros.sum(), len(np.unique(survey.station[survey.place[others]]))) < _FEWEST_ZEROS:
        return np.zeros(len(counts), dtype=bool)
    targets = regression.fit(counts, sd, others, judged=True)
    surprise = _surprise(survey, others, counts, sd, targets)
    surprise /= np.where(_has_other_count(survey, others), _ONE_CLASS, 1)
    is_beyond_chance = targets.expected > CHANCE**2 * _grain(counts[survey.on_street])
    is_unlikely = (surprise > _DEAD) & is_beyond_chance
    is_common = _by_commodity(survey, survey.on_street, np.mean, zeros) > _COMMON_ZEROS
    most = np.where(is_common, *_MOST_ZEROS)
    return zeros & (_by_commodity(survey, zeros, np.mean, is_unlikely) > most)


def _grain(counts: Floats) -> float:
    """Return the least step between counts. Multiples of 4 may be those of a quarter of an hour."""
    return float(np.diff(np.unique(counts)).min())


def doubtful_zeros(survey: Survey, evidence: Evidence) -> int:
    """Count the zeros that were fitted, if they are common and the other counts are far above 0."""
    doubtful = 0
    is_used = survey.on_street & ~evidence.broken & ~np.isnan(evidence.counts)
    for k in np.unique(survey.commodity[is_used & (evidence.counts == 0)]).tolist():
        counts = evidence.counts[is_used & (survey.commodity == k)]
        zeros = np.count_nonzero(counts == 0)
        if max(_COMMON_ZEROS * len(counts), _FEWEST_ZEROS - 1) < zeros < len(counts):
            is_large = np.quantile(counts[counts > 0], 0.25) > _BEYOND_CHANCE * _grain(counts)
            doubtful += int(zeros * is_large)
    return doubtful


def _stand_out(regression: Regression, rows: Bools, counts: Floats) -> Bools:
    """Return the counts that are far above the rest, beside what is expected of their roads.

    Among few counts, one such count misleads the first regression so much that it looks sound.
    """
    factor = ratio(counts, regression.expected_counts)
    usual = _by_commodity(regression.survey, rows, np.median, factor)
    return (usual > 0) & (factor > _BROKEN_FACTOR * usual)


def _surprise(survey: Survey, rows: Bools, counts: Floats, sd: Floats, targets: Targets) -> Floats:
    """Return how many standard deviations each count is from what the other `rows` expect."""
    difference = abs(counts**POWER - targets.expected**POWER)
    # The spread was learned with the broken counts, which inflate it. The median ignores them.
    median = _by_commodity(survey, rows, np.median, ratio(difference, targets.spread))
    spread = np.maximum(_MEDIAN_TO_SD * median, _LEAST_SCALE) * targets.spread
    surprise = ratio(difference, np.hypot(spread, sd_of_power(counts, sd))) * survey.on_street
    if (counts == counts.round()).all():
        surprise *= abs(np.sqrt(counts) - np.sqrt(targets.expected)) > CHANCE
    return surprise


def _judged(
    survey: Survey,
    rows: Bools,
    counts: Floats,
    sd: Floats,
    targets: Targets,
    is_alive: Bools | bool,
) -> tuple[Bools, Bools]:
    """Return the `rows` that are suspect, and those among them that are broken."""
    expected = targets.expected
    surprise = _surprise(survey, rows, counts, sd, targets) * rows
    larger, smaller = np.maximum(counts, expected), np.minimum(counts, expected)
    suspect = (surprise > _SUSPECT_SURPRISE) & (larger > _SUSPECT_FACTOR * smaller)
    is_dead = (counts == 0) & (_by_commodity(survey, rows, np.mean, counts == 0) <= _COMMON_ZEROS)
    surprise /= np.where(_has_other_count(survey, rows & ~suspect & ~is_dead), _ONE_CLASS, 1)
    surprise /= np.where(is_alive & (counts < expected), _ALIVE, 1)

    broken = (surprise > _BROKEN_SURPRISE) & (larger > _BROKEN_FACTOR * smaller)
    log_factor = np.log(np.maximum(ratio(larger, smaller + larger / 1000), 1.0))
    worst_healthy = _WORST_HEALTHY + _PER_LOG_COUNT * np.log(rows.sum())
    broken &= surprise * log_factor > worst_healthy
    broken |= is_dead & (surprise > _DEAD)
    return suspect | broken, broken


def _has_other_count(survey: Survey, is_sound: Bools) -> Bools:
    """Return the rows of one class whose place has a sound count.

    Such a class can be far off for good reason, as trucks are at a depot.
    """
    return np.isin(survey.place, survey.place[is_sound]) & (survey.commodity != POOLED)


def _by_commodity(
    survey: Survey, rows: Bools, average: Callable[..., Any], values: Floats | Bools
) -> Floats:
    """Give each row on a street the average over those `rows` that are of its commodity, or 0."""
    averages = np.zeros(len(values))
    for k in np.unique(survey.commodity[rows]).tolist():
        alike = survey.on_street & (survey.commodity == k)
        averages[alike] = average(values[alike & rows])
    return averages
