"""Learn where agents go next from the moves in their routes."""

import numpy as np
from scipy.optimize import minimize

from .._core.arrays import Floats, group_sum, log, ratio
from .prior import Choices, Prior
from .shrinkage import LOG_STRENGTHS, best_strength, marginal_likelihood, shrink

_STEEPEST = 2.0


class Moves:
    """The pairs of joined states, and the prior's `choices` among them.

    A route cannot tell parallel edges apart, so they are one pair, and share it as the prior does.
    """

    def __init__(self, prior: Prior) -> None:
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
        bounds = [LOG_STRENGTHS[[0, -1]], *[(-_STEEPEST, _STEEPEST)] * len(flat)]
        best = minimize(loss, plain, method="L-BFGS-B", bounds=bounds)
        price = len(flat) / 2 * np.log1p(taken.sum())
        return best.x[1:] if loss(plain) - best.fun > price else flat
