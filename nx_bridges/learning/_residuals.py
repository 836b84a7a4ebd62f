"""Warn if what a fitted prior leaves unexplained does not look like chance.

Under the right prior the standardised innovations have variance 1, and each is uncorrelated with
all earlier ones. A rate of moving can absorb a wrong variance, so that alone shows little. But the
rate shows twice: in how much the counts change, and in how fast they return to their usual values.
Counts that were scaled up or misplaced set the two at odds, which two tests detect. A third
finds errors that grow with the count, which one sd for all states leaves to pass for movement.

The first two add up terms whose mean is 0 given the earlier counts, and divide by the root of the
sum of their squares. The quotient is about standard normal, even where the counts are far from it.
"""

from collections.abc import Sequence

import numpy as np

from .._core.arrays import TINY, Floats
from .._utils.errors import arg, warn
from ._likelihood import GRAIN, Innovations, Summit

_POOR_FIT = 3.0
"""Squared errors this many times larger than the prior expects are worth a warning."""
_SIGNIFICANT = 3.3
"""Chance exceeds this many standard errors once in a thousand fits."""
_LEAST_CORRELATION = 0.03
"""Errors in the counts that cause less than this raise a rate by under a tenth."""
_LEAST_SCALE = 0.1
"""A variance that is off by a smaller share changes a rate by under a tenth, too."""
_LEAST_GROWTH = 0.25
"""A variance that is off by a lower power of the count is within a fifth at twice the count."""


def doubt_residuals(
    summit: Summit, continuing: Sequence[bool], fits_sd: bool, noisy_counts: Floats | None
) -> None:
    """Give at most one warning. `continuing` says which readings follow on the one before.

    `noisy_counts` has the count of each innovation. It is None if the counts are exact.
    """
    if noisy_counts is not None:
        growth, surprise = _growth(summit.innovations, noisy_counts)
        if surprise > _SIGNIFICANT and growth > _LEAST_GROWTH:
            warn(
                "The residuals of the fit grow with the count faster than the sd allows, so the "
                "values may be far more wrong than their standard errors say.",
                f"If the errors are in proportion to the counts, let {arg('prior')} return "
                '"sd": {node: share * mean_count}, with the share as a parameter.',
            )
            return
    scaled = "If the counts were scaled up, or the agents move in groups, divide by that factor."
    noisy = f'If the counts have errors, let {arg("prior")} return their "sd" as a parameter.'
    noisy = "" if fits_sd else noisy
    lacking = "Or the prior may lack something, such as a second kind of agent."
    if (dispersion := summit.innovations.dispersion) > _POOR_FIT:
        warn(
            f"The counts stray from the fitted prior with {dispersion:,.1f} times the variance "
            "that chance explains, so the values may be biased. The prior may lack something, or "
            "the agents may move in groups.",
            noisy,
        )
        return
    correlation, surprise = _correlation(summit.innovations, continuing)
    if abs(surprise) > _SIGNIFICANT and abs(correlation) > _LEAST_CORRELATION:
        misplaced = noisy or "Some agents may have been counted at the wrong place."
        warn(
            f"The residuals of the fit have a correlation of {correlation:+.2f} from one snapshot "
            "to the next, where the right prior leaves none, so the values may be far more wrong "
            "than their standard errors say.",
            scaled if correlation > 0 else misplaced,
            lacking,
        )
        return
    excess, surprise = _excess_variance(summit)
    if abs(surprise) > _SIGNIFICANT and abs(excess) > _LEAST_SCALE:
        warn(
            f"The residuals of the fit vary {'more' if excess > 0 else 'less'} than the counts' "
            "mean movement implies, so the values may be far more wrong than their standard "
            "errors say.",
            scaled if excess > 0 else "If the counts were smoothed or scaled down, pass raw ones.",
            noisy,
            lacking,
        )


def _growth(innovations: Innovations, counts: Floats) -> tuple[float, float]:
    """Return the slope of the squared residuals on the log of the count, and its standard score.

    This is Koenker's form of the test of Breusch and Pagan. It uses each place's mean count, since
    a single count shares its error with the residual.
    """
    place = np.unique(innovations.places, return_inverse=True)[1]
    means = (np.bincount(place, counts) / np.bincount(place))[place]
    # Within three sd of 0, errors are cut off, which would pass for growth.
    varies = (innovations.variances > GRAIN) & (means**2 > 3**2 * innovations.variances)
    if not varies.any():
        return 0.0, 0.0
    sizes = np.log(means[varies])
    sizes -= sizes.mean()
    squares = innovations.errors[varies] ** 2 / innovations.variances[varies]
    excess = squares / (squares.mean() + TINY) - 1
    slope = float(sizes @ excess / (sizes @ sizes + TINY))
    return slope, slope * float(np.linalg.norm(sizes) / (excess.std() + TINY))


def _correlation(innovations: Innovations, continuing: Sequence[bool]) -> tuple[float, float]:
    """Return the correlation of each innovation with its place's last, and its standard score."""
    standardised = innovations.errors / np.sqrt(innovations.variances + GRAIN)
    series = np.repeat(np.cumsum(np.logical_not(continuing)), innovations.sizes)
    order = np.lexsort((innovations.places, series))  # It is stable, so times stay in order.
    is_pair = (np.diff(series[order]) == 0) & (np.diff(innovations.places[order]) == 0)
    before, after = standardised[order[:-1][is_pair]], standardised[order[1:][is_pair]]
    correlation = before @ after / (np.linalg.norm(before) * np.linalg.norm(after) + TINY)
    return float(correlation), _standard_score(before * after)


def _excess_variance(summit: Summit) -> tuple[float, float]:
    """Return the logarithm of a common factor of all variances, and its standard score.

    This is Rao's score test, in Neyman's form: the part of the factor's score that the fitted
    parameters can imitate is taken out first. The factor is one scoring step away from 1.
    """
    errors, variances = summit.innovations.errors, summit.innovations.variances
    blurred = variances + GRAIN
    of_log_sd = variances / (2 * blurred)
    score = of_log_sd * (variances - errors**2) / blurred
    effect = np.append(-errors / blurred**0.5 * of_log_sd, of_log_sd * np.sqrt(1 + GRAIN / blurred))
    imitation = np.linalg.lstsq(summit.effects.T, effect)[0]
    information = np.square(effect - imitation @ summit.effects).sum()
    terms = imitation @ summit.scores - score
    return float(terms.sum() / (information + TINY)), _standard_score(terms, information)


def _standard_score(terms: Floats, least_variance: float = 0.0) -> float:
    return float(terms.sum() / np.sqrt(max(float(terms @ terms), least_variance) + TINY))
