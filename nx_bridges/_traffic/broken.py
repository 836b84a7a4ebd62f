"""Find the counts that the other stations contradict, and leave out those that cannot be true.

Each count is compared with what the regression expects of it without its station. Its *surprise*
is the difference, in standard deviations. Real traffic is often surprising, so a count is taken for
broken only if it is also off by a large factor, or is a zero on a street with traffic. A broken
count makes its neighbours look wrong, and hides another broken one beside it. So the comparison is
repeated without all the suspects.
"""

from typing import NamedTuple

import numpy as np

from .._core.arrays import Bools, Floats, ratio
from .regression import POWER, Regression, Targets
from .survey import POOLED, Survey
from .validation import FEW_STATIONS, FEWEST_STATIONS

_ROUNDS = 3
"""The most regressions without the suspects. Their set usually settles after one or two."""
_SUSPECT_SURPRISE, _SUSPECT_FACTOR = 3.5, 1.5
"""A suspect count has at least this surprise, and is off by at least this factor."""
_BROKEN_SURPRISE, _BROKEN_FACTOR = 4.0, 3.5
"""The same for a broken one."""
_WORST_HEALTHY = 3.0, 1.5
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
MEDIAN_TO_SD = 1.4826
"""The standard deviation of a normal variable, over the median of its absolute value."""
_LEAST_SCALE = 0.7
"""Where most counts agree exactly, the regression's own spread is still trusted this far."""


class Screening(NamedTuple):
    """For each row, whether it is suspect, whether it is broken, and what was expected of it."""

    suspect: Bools
    broken: Bools
    expected: Floats


def screened(
    regression: Regression, counts: Floats, sd: Floats, robust: bool
) -> tuple[Targets, Screening]:
    """Return the regression on the counts, without the broken ones if `robust`, and the verdict."""
    survey = regression.survey
    first = targets = regression.fit(counts, sd, survey.on_street, judged=True)
    left_out = np.zeros(len(counts), dtype=bool)
    if (stations := survey.station.max() + 1) < FEWEST_STATIONS:
        return first, Screening(left_out, left_out, first.expected)
    for remaining in range(_ROUNDS, -1, -1):
        suspect, broken = _judged(survey, counts, sd, targets)
        doubted = suspect
        if remaining == _ROUNDS and stations < FEW_STATIONS:
            doubted = suspect | _stand_out(regression, counts)
        if not remaining or (doubted == left_out).all():
            break
        left_out = doubted
        targets = regression.fit(counts, sd, survey.on_street & ~left_out, judged=True)
    screening = Screening(suspect, broken & robust, targets.expected)
    if not screening.broken.any():
        return first, screening
    if (broken != left_out).any():
        targets = regression.fit(counts, sd, survey.on_street & ~broken)
    return targets, screening


def _stand_out(regression: Regression, counts: Floats) -> Bools:
    """Return the counts that are far above the rest, beside what is expected of their roads.

    Among few counts, one such count misleads the first regression so much that it looks sound.
    """
    survey, stands_out = regression.survey, np.zeros(len(counts), dtype=bool)
    factor = ratio(counts, regression.expected_counts)
    for k in np.unique(survey.commodity[survey.on_street]).tolist():
        rows = survey.on_street & (survey.commodity == k)
        stands_out[rows] = factor[rows] > _BROKEN_FACTOR * (np.median(factor[rows]) or np.inf)
    return stands_out


def _judged(survey: Survey, counts: Floats, sd: Floats, targets: Targets) -> tuple[Bools, Bools]:
    expected = targets.expected
    difference = abs(counts**POWER - expected**POWER)
    surprise, is_dead = ratio(difference, targets.spread), np.zeros(len(counts), dtype=bool)
    scale = np.ones(len(counts))
    # The spread was learned with the broken counts, which inflate it. The median ignores them.
    for k in np.unique(survey.commodity[survey.on_street]).tolist():
        rows = survey.on_street & (survey.commodity == k)
        scale[rows] = max(MEDIAN_TO_SD * np.median(surprise[rows]), _LEAST_SCALE)
        is_dead[rows] = (counts[rows] == 0) & (np.mean(counts[rows] == 0) <= _COMMON_ZEROS)
    noise = (counts + np.minimum(sd, 1e50)) ** POWER - counts**POWER
    surprise = ratio(difference, np.hypot(scale * targets.spread, noise)) * survey.on_street
    if (counts == counts.round()).all():
        surprise *= abs(np.sqrt(counts) - np.sqrt(expected)) > CHANCE
    larger, smaller = np.maximum(counts, expected), np.minimum(counts, expected)
    suspect = (surprise > _SUSPECT_SURPRISE) & (larger > _SUSPECT_FACTOR * smaller)
    # One class can be far off for good reason, as trucks are at a depot, if the others there agree.
    is_sound = survey.on_street & ~suspect & ~is_dead
    has_sound_count = np.isin(survey.place, survey.place[is_sound])
    surprise /= np.where(has_sound_count & (survey.commodity != POOLED), _ONE_CLASS, 1)
    broken = (surprise > _BROKEN_SURPRISE) & (larger > _BROKEN_FACTOR * smaller)
    evidence = surprise * np.log(np.maximum(ratio(larger, smaller + larger / 1000), 1.0))
    broken &= evidence > _WORST_HEALTHY[0] + _WORST_HEALTHY[1] * np.log(survey.on_street.sum())
    broken |= is_dead & (surprise > _DEAD)
    return suspect | broken, broken
