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
_FEWEST_ZEROS = 3
"""It takes so many zeros, and so many other stations, to say what the zeros mean."""
_PLAINLY_DEAD = 4.5
"""Zeros by chance are less surprising than this, even if they are judged by the other counts."""
_BEYOND_CHANCE = 10
"""Where three quarters of the other counts are above so many steps, few are 0 by chance."""
_ALIVE = 2.0
"""A low count needs this many times the surprise, if it rises and falls with the other detectors.
A quiet lane does that, and a dead detector does not."""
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


def spared(evidence: Evidence, is_alive: Bools | bool) -> Bools:
    """Return the rows that read so low that only being alive may have kept them in."""
    is_low = _BROKEN_FACTOR * evidence.counts < evidence.expected
    return is_alive & is_low & evidence.suspect & ~evidence.broken


def _placeholders(regression: Regression, counts: Floats, sd: Floats) -> Bools:
    """Return the zeros, if they seem to stand for "not counted".

    Many of them would hide each other, so they are judged by the other counts alone. True zeros lie
    on the quietest roads. If most lie where traffic is sure, none is believed.
    """
    survey = regression.survey
    zeros = _common_zeros(survey, survey.on_street, counts)
    others = survey.on_street & ~zeros
    stations = np.unique(survey.station[survey.place[others & (counts > 0)]])
    if min(zeros.sum(), len(stations)) < _FEWEST_ZEROS:
        return np.zeros(len(counts), dtype=bool)
    targets = regression.fit(counts, sd, others, judged=True)
    surprise = _surprise(survey, others, counts, sd, targets)
    # Short counts may have been scaled up, so that the smallest of them stand for one vehicle.
    one_vehicle = np.quantile(counts[others & (counts > 0)], 0.05)
    is_beyond_chance = (targets.expected > CHANCE**2 * one_vehicle) | (surprise > _PLAINLY_DEAD)
    is_unlikely = (surprise > _DEAD) & is_beyond_chance
    return zeros & (_by_commodity(survey, zeros, np.mean, is_unlikely) > 0.5)


def _common_zeros(survey: Survey, rows: Bools, counts: Floats) -> Bools:
    """Return the zeros among the `rows`, if they are common and nothing else passed their place.

    Beside a count of cars, a zero for buses only says that no bus runs there.
    """
    zeros = rows & (counts == 0) & ~_has_other_count(survey, rows & (counts > 0))
    return zeros & (_by_commodity(survey, rows, np.mean, zeros) > _COMMON_ZEROS)


def doubtful_zeros(survey: Survey, evidence: Evidence) -> int:
    """Count the zeros that were fitted, if they are common and the other counts are far above 0."""
    counts = evidence.counts
    if np.count_nonzero(counts == 0) < _FEWEST_ZEROS:
        return 0
    is_used = survey.on_street & ~evidence.broken & ~np.isnan(counts)
    zeros = _common_zeros(survey, is_used, counts)
    others = counts[is_used & (counts > 0) & np.isin(survey.commodity, survey.commodity[zeros])]
    if zeros.sum() < _FEWEST_ZEROS or not len(others):
        return 0
    # Counts that go in steps of 4 may be those of a quarter of an hour.
    step = np.diff(np.unique(others), prepend=0).min()
    return int(zeros.sum()) if np.quantile(others, 0.25) > _BEYOND_CHANCE * step else 0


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
