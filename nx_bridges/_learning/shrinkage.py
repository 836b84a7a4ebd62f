"""Move probabilities from a prior towards counts, as far as the counts justify.

Each group of options has a Dirichlet prior. Its *strength* is the number of observations that it is
worth, and is chosen to maximise the marginal likelihood of the counts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import gammaincinv, gammaln

from .._core.arrays import Floats, ratio
from .._errors import InputError
from .._values import number
from .prior import Choices

LOG_STRENGTHS = np.arange(-4.0, 17.0)
_LOG_SPREAD = 3.0
"""The sd of a vague prior on the log strength, which decides where the counts say nothing."""
_LEAST = 0.5
"""The least share of its mean that a median is given, so that what is rare stays possible."""
_TINY = 1e-300


def read_strength(given: Any) -> float:
    """Check a user's `strength`."""
    if not number(given, "strength"):
        raise InputError("strength must be above 0, or what was never seen would be forbidden.")
    return float(given)


class Posterior(NamedTuple):
    """Dirichlet laws: row 0 is from all the counts, and the others are by commodity."""

    mean: Floats
    worth: Floats
    """For each option, the observations and the strength behind its group."""

    def median(self, prior: Choices) -> Floats:
        """Return weights in proportion to the medians of the gamma variables behind each law.

        The median has the least absolute error. It is well under the mean only for an option that
        was seldom or never taken.
        """
        shape = np.maximum(self.mean * self.worth, 0.1)
        weights = self.mean * np.maximum(gammaincinv(shape, 0.5) / shape, _LEAST)
        return ratio(weights, prior.totals(weights))


def shrink(prior: Choices, counts: Floats, strength: float | Floats | None = None) -> Posterior:
    """Return the posterior after `counts`, which have a row for each of the prior's.

    A commodity's own prior is first corrected by how the others' counts depart from theirs. That
    correction is trusted as far as the commodity's own counts agree with it.
    """
    counts = counts * (prior.values > 0)
    seen = prior.totals(counts)
    expected = seen * prior.values
    everyone, all_expected = counts.sum(axis=0), expected.sum(axis=0)
    if strength is None:
        strength = best_strength(prior, everyone, ratio(all_expected, seen.sum(axis=0)))

    def corrected(k: int, observed: Floats, predicted: Floats) -> Floats:
        total = prior.totals(predicted)
        padding = strength * ratio(predicted, total)
        factor = np.where(predicted > 0, ratio(observed + padding, predicted + padding), 1.0)
        return ratio(prior.values[k] * factor, prior.totals(prior.values[k] * factor))

    rows, worth = [corrected(0, everyone, all_expected)], [strength + seen.sum(axis=0)]
    for k in range(1, len(counts)):
        others = np.arange(len(counts)) != k
        centre = corrected(k, counts[others].sum(axis=0), expected[others].sum(axis=0))
        own = _own_strength(prior, counts[k], centre, strength + seen[others].sum(axis=0))
        rows.append((counts[k] + own * centre) / (seen[k] + own))
        worth.append(seen[k] + own)
    return Posterior(np.where(prior.values > 0, np.maximum(rows, _TINY), 0.0), np.array(worth))


def best_strength(prior: Choices, counts: Floats, centre: Floats) -> float:
    """Return the strength about `centre` that makes `counts` likeliest."""
    return _best(marginal_likelihood(prior, counts, centre), _options(prior, centre))


def _own_strength(prior: Choices, counts: Floats, centre: Floats, support: Floats) -> Floats:
    """`support` is what `centre` would be worth if all commodities were known to move alike."""
    evidence = marginal_likelihood(prior, counts, centre)

    def worth(likeness: float) -> Floats:
        return 1 / (1 / support + 1 / likeness)

    return worth(_best(lambda likeness: evidence(worth(likeness)), 10 * _options(prior, centre)))


def _options(prior: Choices, centre: Floats) -> float:
    """Return the mean number of options in a group: the strength of a flat Dirichlet."""
    groups = prior.group[centre > 0]
    return max(len(groups), 1) / max(len(np.unique(groups)), 1)


def marginal_likelihood(
    prior: Choices, counts: Floats, centre: Floats
) -> Callable[[float | Floats], float]:
    """Return the log marginal likelihood, as a function of one strength or of one per option."""
    taken = np.flatnonzero(counts * centre)
    first = taken[np.unique(prior.group[taken], return_index=True)[1]]
    totals = prior.totals(counts)[first]

    def evidence(strength: float | Floats) -> float:
        strength = np.broadcast_to(strength, counts.shape)
        each, whole = np.maximum(strength[taken] * centre[taken], _TINY), strength[first]
        options = gammaln(each + counts[taken]) - gammaln(each)
        return float(options.sum() - (gammaln(whole + totals) - gammaln(whole)).sum())

    return evidence


def _best(evidence: Callable[[float], float], usual: float) -> float:
    def loss(x: float) -> float:
        return 0.5 * ((x - np.log(usual)) / _LOG_SPREAD) ** 2 - evidence(np.exp(x))

    near = min(LOG_STRENGTHS, key=loss)
    return float(np.exp(minimize_scalar(loss, bounds=(near - 1, near + 1)).x))
