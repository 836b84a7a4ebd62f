"""Learn waiting rates from timed positions, called fixes, that may be several steps apart.

Between two fixes the states passed are known, and so is the number of steps spent waiting, but not
where. Expectation-maximisation shares those steps out. Only time between fixes counts, so a stay
that a track's start or end cuts short adds its waits and no departure.

The waits on a visit are geometric, and their mean is the odds ``stay / (1 - stay)``. Each state's
rate has a beta prior, whose mean odds are ``pace * (scale * given odds ** power + offset)``. The
scale, power, offset and the prior's strength are shared by all states, and each commodity has
its own pace.
"""

from collections import Counter, defaultdict
from functools import cached_property

import numpy as np
from scipy.optimize import minimize
from scipy.special import betaln

from .._core.arrays import Floats, Ints, group_sum, ratio
from .prior import LearnablePrior, waiting_choices
from .shrinkage import shrink

_ROUNDS = 200
"""The most rounds, in case the rates change very slowly. `_SETTLED` usually ends them sooner."""
_SETTLED = 0.005
"""Stop when no rate moves by more than this over the root of its number of steps: a hundredth of
the largest standard error that a rate can have."""
_USUAL = np.array([0.0, 1.0, -3.0, 1.0])
_SPREAD = np.array([2.0, 0.3, 3.0, 2.0])
"""The mean and sd of a vague prior on the log scale, power and log offset of the odds, and on the
log strength. Its mean leaves the given odds as they are, but for an offset that lifts a 0."""
_BOUNDS = [(-12, 12), (0.1, 2), (-12, 12), (-5, 12)]
"""These keep the exponentials finite, and the power positive so that states keep their order."""
_PACE_VISITS = 20
"""It takes about this many visits to believe half of a commodity's difference in pace."""


class Gaps:
    """The stretches between fixes: the states passed, and the steps spent waiting among them."""

    def __init__(self) -> None:
        self._paths: dict[tuple[int, int], Counter[tuple[int, ...]]] = defaultdict(Counter)
        """How often each path was taken, by its length and its number of waits."""

    def __bool__(self) -> bool:
        return bool(self._paths)

    def add(self, path: list[int], waits: int) -> None:
        """Record that an agent passed these states between two fixes, and waited so often."""
        self._paths[len(path), waits][tuple(path)] += 1

    @cached_property
    def _batches(self) -> list[tuple[int, Ints, Floats]]:
        return [
            (waits, np.array(list(paths)), np.array(list(paths.values()), dtype=float)[:, None])
            for (_, waits), paths in self._paths.items()
        ]

    def expected(self, stay: Floats) -> Floats:
        """Return the expected waits in each state under these rates, then the departures."""
        waited, left = np.zeros((2, len(stay)))
        for waits, paths, repeats in self._batches:
            waited += group_sum(
                (repeats * _share_waits(stay[paths], waits)).ravel(), paths.ravel(), len(stay)
            )
            left += group_sum(repeats.repeat(paths.shape[1] - 1), paths[:, :-1].ravel(), len(stay))
        return np.append(waited, left)


def _share_waits(stay: Floats, waits: int) -> Floats:
    """Return the expected waits at each place of each path, given that they sum to `waits`.

    The waits are independent geometric variables given their sum, so their means follow from those
    for one wait fewer, as in the mean value analysis of a closed queueing network.
    """
    stay = np.maximum(stay, 1e-12)  # Waits that were seen must go somewhere.
    expected = np.zeros(stay.shape)
    for done in range(waits):
        growth = stay * (1 + expected)
        expected = growth * ((done + 1) / growth.sum(axis=1, keepdims=True))
    return expected


def fit_stay(prior: LearnablePrior, gaps: list[Gaps], strength: float | None) -> Floats:
    """Return the probabilities of waiting and of leaving, a row for each of the prior's.

    The odds of waiting are the mean waits per visit. Those of the prior are first corrected as a
    whole, and for each commodity's pace, so that states never seen also gain from the tracks.
    """
    size = len(prior.layout.states)
    stay = prior.choices["stay"].values[:, :size]
    free = np.tile(prior.way_out & (stay < 1), 2)
    odds, pace = ratio(stay, 1 - stay), np.ones((len(stay), 1))
    fitted, parameters = (1 + odds) / (2 + odds), _USUAL
    for done in range(_ROUNDS):
        # The expectation step shares out the waits under the current rates.
        rates = np.where(free[:, :size], fitted[:, :size], 1.0)
        counts = free * np.array(list(map(Gaps.expected, gaps, rates)))
        waited, left = np.split(counts, 2, axis=1)

        # The maximisation step seldom refits the shared correction, which is slow and soon settles.
        if done < 5 or done % 5 == 0:
            parameters = _calibrate(odds, pace, waited, left, parameters)
        visits = np.exp(parameters[3]) if strength is None else strength
        centre = _odds(odds, parameters)
        pace = _pace(centre, waited, left)
        centre *= pace
        fitted = shrink(
            waiting_choices(centre / (1 + centre)), counts, visits * np.tile(1 + centre[0], 2)
        ).mean
        if done and (abs(fitted[:, :size] - rates) * np.sqrt(waited + left)).max() < _SETTLED:
            break
    return np.where(free, fitted, prior.choices["stay"].values)


def _odds(odds: Floats, parameters: Floats) -> Floats:
    """Return the odds of waiting after a correction that all states share."""
    return np.exp(parameters[0]) * odds ** parameters[1] + np.exp(parameters[2])


def _pace(odds: Floats, waited: Floats, left: Floats) -> Floats:
    """Return how much longer each commodity waits than all agents do in the same states."""
    expected = left * odds
    shared = ratio(expected, expected.sum(axis=0)) * waited.sum(axis=0)
    padding = _PACE_VISITS * (waited.sum() + 1) / (left.sum() + 1)
    observed = (waited * expected.any(axis=0)).sum(axis=1, keepdims=True)
    return (observed + padding) / (shared.sum(axis=1, keepdims=True) + padding)


def _calibrate(odds: Floats, pace: Floats, waited: Floats, left: Floats, guess: Floats) -> Floats:
    """Return the shared correction and the log strength with the best marginal likelihood.

    The beta prior has the corrected odds as its mean, so that travel repeats stay unbiased.
    """
    steps = waited + left
    seen = steps.any(axis=0)
    share = np.where(
        left.any(axis=0), ratio(left, left.sum(axis=0)), ratio(steps, steps.sum(axis=0))
    )
    odds, pace = ((share * values).sum(axis=0)[seen] for values in (odds, pace))
    waited, left = waited.sum(axis=0)[seen], left.sum(axis=0)[seen]

    def loss(parameters: Floats) -> float:
        visits = np.exp(parameters[3])
        waits = visits * pace * _odds(odds, parameters)
        evidence = betaln(waits + waited, visits + 1 + left) - betaln(waits, visits + 1)
        return float(0.5 * np.square((parameters - _USUAL) / _SPREAD).sum() - evidence.sum())

    return minimize(loss, guess, method="L-BFGS-B", bounds=_BOUNDS).x
