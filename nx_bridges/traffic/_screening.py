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
        amounts = "counts", "sd", "expected", "by_folds", "by_districts"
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
            *(values.sum(axis=0) for values in (self.expected, self.by_folds, self.by_districts)),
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
CHANCE = 2.5
"""Whole counts differ by chance. The root of a Poisson count has sd 0.5, and this is five sds."""
_MEDIAN_TO_SD = 1.4826
"""The standard deviation of a normal variable, over the median of its absolute value."""
_LEAST_SCALE = 0.7
"""Where most counts agree exactly, the regression's own spread is still trusted this far."""


def screened(
    regression: Regression, counts: Floats, sd: Floats, robust: bool
) -> tuple[Targets, Evidence]:
    """Return the regression on the counts, without the broken ones if `robust`, and the verdict.

    The estimates by folds and by districts are 0, since no fold has been held out yet.
    """
    survey = regression.survey
    first = targets = regression.fit(counts, sd, survey.on_street, judged=True)
    left_out = np.zeros(len(counts), dtype=bool)
    later = *np.zeros((2, len(counts))), np.full(len(counts), np.nan)
    evidence = Evidence(counts, sd, left_out, left_out, first.expected, *later)
    if (stations := survey.station.max() + 1) < FEWEST_STATIONS:
        return first, evidence
    variances = None
    for remaining in range(_ROUNDS, -1, -1):
        suspect, broken = _judged(survey, counts, sd, targets)
        doubted = suspect
        if remaining == _ROUNDS and stations < FEW_STATIONS:
            doubted = suspect | _stand_out(regression, counts)
        if not remaining or (doubted == left_out).all():
            break
        left_out = doubted
        # Without the first suspects, the variances are near enough to judge by.
        variances = None if targets is first else targets.variances
        targets = regression.fit(counts, sd, survey.on_street & ~left_out, variances, judged=True)
    evidence = evidence._replace(suspect=suspect, broken=broken & robust, expected=targets.expected)
    if not evidence.broken.any():
        return first, evidence
    if (broken != left_out).any() or variances is not None:
        targets = regression.fit(counts, sd, survey.on_street & ~broken)
    return targets, evidence


def _stand_out(regression: Regression, counts: Floats) -> Bools:
    """Return the counts that are far above the rest, beside what is expected of their roads.

    Among few counts, one such count misleads the first regression so much that it looks sound.
    """
    factor = ratio(counts, regression.expected_counts)
    usual = _by_commodity(regression.survey, np.median, factor)
    return (usual > 0) & (factor > _BROKEN_FACTOR * usual)


def _judged(survey: Survey, counts: Floats, sd: Floats, targets: Targets) -> tuple[Bools, Bools]:
    """Return the rows that are suspect, and those among them that are broken."""
    expected = targets.expected
    difference = abs(counts**POWER - expected**POWER)
    # The spread was learned with the broken counts, which inflate it. The median ignores them.
    median = _by_commodity(survey, np.median, ratio(difference, targets.spread))
    spread = np.maximum(_MEDIAN_TO_SD * median, _LEAST_SCALE) * targets.spread
    surprise = ratio(difference, np.hypot(spread, sd_of_power(counts, sd))) * survey.on_street
    if (counts == counts.round()).all():
        surprise *= abs(np.sqrt(counts) - np.sqrt(expected)) > CHANCE
    larger, smaller = np.maximum(counts, expected), np.minimum(counts, expected)
    suspect = (surprise > _SUSPECT_SURPRISE) & (larger > _SUSPECT_FACTOR * smaller)
    is_dead = (counts == 0) & (_by_commodity(survey, np.mean, counts == 0) <= _COMMON_ZEROS)

    # One class can be far off for good reason, as trucks are at a depot, if the others there agree.
    is_sound = survey.on_street & ~suspect & ~is_dead
    has_sound_count = np.isin(survey.place, survey.place[is_sound])
    surprise /= np.where(has_sound_count & (survey.commodity != POOLED), _ONE_CLASS, 1)

    broken = (surprise > _BROKEN_SURPRISE) & (larger > _BROKEN_FACTOR * smaller)
    log_factor = np.log(np.maximum(ratio(larger, smaller + larger / 1000), 1.0))
    worst_healthy = _WORST_HEALTHY + _PER_LOG_COUNT * np.log(survey.on_street.sum())
    broken &= surprise * log_factor > worst_healthy
    broken |= is_dead & (surprise > _DEAD)
    return suspect | broken, broken


def _by_commodity(survey: Survey, average: Callable[..., Any], values: Floats | Bools) -> Floats:
    """Give each row on a street the average over those of its commodity. Other rows get 0."""
    averages = np.zeros(len(values))
    for k in np.unique(survey.commodity[survey.on_street]).tolist():
        rows = survey.on_street & (survey.commodity == k)
        averages[rows] = average(values[rows])
    return averages
