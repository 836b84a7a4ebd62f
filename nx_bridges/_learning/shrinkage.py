"""Move probabilities from a prior towards counts, as far as the counts justify.

Each group of options, such as the moves out of a state, has a Dirichlet prior with mean q. Its
*strength* s is the number of observations that it is worth. After the counts n, the mean is ::

    p_j = (n_j + s q_j) / (sum n + s)

Empirical Bayes chooses the s that maximises the Dirichlet-multinomial marginal likelihood ::

    prod over groups of  Gamma(s) / Gamma(s + sum n)  prod_j  Gamma(s q_j + n_j) / Gamma(s q_j)

`Moves` applies this to where routes go next, after correcting q for how popular each place is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import gammaincinv, gammaln

from .._advice import Argument, Message
from .._core.arrays import Floats, group_sum, log, ratio
from .._errors import InputError
from .._values import number
from .prior import Choices, LearnablePrior

_LOG_STRENGTHS = np.arange(-4.0, 17.0)
"""The grid that is searched first: from 0.02 observations, which leaves the counts alone, to nine
million, which leaves the prior alone. The likelihood is flat at both ends, so a search needs it."""
_LOG_SPREAD = 3.0
"""The sd of a vague prior on the log strength, which decides where the counts say nothing."""
_LEAST = 0.5
"""The least share of its mean that a median is given, so that what is rare stays possible."""
_TINY = 1e-300
"""Near the least float. What the prior allows must not round to 0, which would forbid it."""
_STEEPEST = 2.0
"""The largest power of a sign of popularity. At 1 a move's weight is in proportion to the sign."""


def read_strength(given: Any) -> float:
    """Check a user's `strength`."""
    if not number(given, "strength"):
        raise InputError(
            Message(
                Argument("strength"), " must be above 0, or what was never seen would be forbidden."
            )
        )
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
        shape = np.maximum(self.mean * self.worth, 0.1)  # below this, _LEAST decides anyway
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

    # Commodities are presumed more like each other than like a flat prior: ten times as much.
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
    """Return the strength of highest posterior density, under a log-normal prior about `usual`."""

    def loss(x: float) -> float:
        return 0.5 * ((x - np.log(usual)) / _LOG_SPREAD) ** 2 - evidence(np.exp(x))

    near = min(_LOG_STRENGTHS, key=loss)
    return float(np.exp(minimize_scalar(loss, bounds=(near - 1, near + 1)).x))


class Moves:
    """The pairs of joined states, and the prior's `choices` among them.

    A route cannot tell parallel edges apart, so they are one pair, and share it as the prior does.
    """

    def __init__(self, prior: LearnablePrior) -> None:
        self._layout = layout = prior.layout
        size, weight = len(layout.states), prior.choices["weight"].values
        pairs, self._pair = np.unique(layout.move_src * size + layout.move_dst, return_inverse=True)
        self.src, self.dst = np.divmod(pairs, size)
        self.choices = Choices(group_sum(weight, self._pair, len(pairs)), self.src)
        self._share = ratio(weight, self.choices.values[:, self._pair])

    def fit(self, counts: Floats, starts: Floats, strength: float | None) -> Floats:
        """Return the probability of each edge, with a row for each of the prior's.

        `counts` and `starts` are by half of the routes, then by commodity.
        """
        total = counts.sum(axis=0)
        if strength is not None:
            learned = shrink(self.choices, total, strength).mean
        else:
            lift = self._slopes(counts, starts) @ self._popularity(total, starts.sum(axis=0))
            prior = Choices.from_logs(log(self.choices.values) + lift, self.src)
            posterior, seen = shrink(prior, total), prior.totals(total.sum(axis=0)) > 0
            learned = np.where(seen, posterior.median(prior), posterior.mean)
        return learned[:, self._pair] * self._share

    def _popularity(self, counts: Floats, starts: Floats) -> Floats:
        """Return three signs of how much each move's destination is used, apart from the move.

        They are its other visits, those that the prior expects, and for an edge the visits to its
        opposite direction.
        """
        size = len(self._layout.states)
        taken = counts.sum(axis=0)
        expected = (self.choices.totals(counts) * self.choices.values).sum(axis=0)
        visits = group_sum(taken, self.dst, size) + starts.sum(axis=0)
        opposite = np.zeros(len(taken))
        if self._layout.on_edges:
            nodes, tail, head = self._layout.junctions
            codes = np.append(tail * len(nodes) + head, head * len(nodes) + tail)
            street, back = np.split(np.unique(codes, return_inverse=True)[1], 2)
            onward = (back[self.dst] != street[self.src]) & (tail != head)[self.dst]
            opposite = group_sum(visits, street, 2 * size)[back[self.dst]] * onward
        others = group_sum(expected, self.dst, size)[self.dst] - expected
        return np.log1p([visits[self.dst] - taken, others, opposite])

    def _slopes(self, counts: Floats, starts: Floats) -> Floats:
        """Return the powers of the signs of popularity that best correct the prior.

        Each half of the routes is predicted from the other, because a route that comes back would
        vouch for its own moves. They are 0 unless the Bayesian information criterion favours them.
        """
        signs = np.hstack([self._popularity(counts[i], starts[i]) for i in (1, 0)])
        departures = self.choices.totals(counts)
        seen = departures.any(axis=1).ravel()
        signs, taken = signs[:, seen], counts.sum(axis=1).ravel()[seen]
        group = np.append(self.src, self.src + len(self._layout.states))[seen]
        prior = Choices(
            (departures * self.choices.values).sum(axis=1).ravel()[seen],
            np.unique(group, return_inverse=True)[1],
        )

        def centre(slopes: Floats) -> Floats:
            weights = prior.values * np.exp(slopes @ signs)
            return ratio(weights, prior.totals(weights))

        def loss(x: Floats) -> float:
            return -marginal_likelihood(prior, taken, centre(x[1:]))(np.exp(x[0]))

        flat = np.zeros(len(signs))
        plain = np.append(np.log(best_strength(prior, taken, centre(flat))), flat)
        bounds = [_LOG_STRENGTHS[[0, -1]], *[(-_STEEPEST, _STEEPEST)] * len(flat)]
        best = minimize(loss, plain, method="L-BFGS-B", bounds=bounds)
        price = len(flat) / 2 * np.log1p(taken.sum())
        return best.x[1:] if loss(plain) - best.fun > price else flat
