"""Where the agents really were at the first counts, if those are noisy or incomplete.

Noise scatters the first counts, and the later ones seem to return from that scatter. If nothing is
assumed about the true numbers x, the return is taken for movement. A larger graph does not help,
since each state brings an unknown of its own, as in the problem of Neyman and Scott. Nor may x be
assumed to follow the prior's start, which is often only the default.

So the first counts themselves say how far x lies from a centre: this is empirical Bayes. Only what
the next step would change can pass for movement, so the model is one of the *drift* ``D x``, where
``D = P' - I``. With M the diagonal matrix of the numbers, ::

    D (x - centre)  ~  Normal(0,  a D M D'  +  b M)

The centre is the prior's start or any equilibrium, whose drift is 0. Agents that were drawn from
the centre have a = 1 and b = 0. A larger a is a departure of each state on its own, and b is one
that whole regions share. The result is the average over centres and over values of a and b, each
weighted by its probability given the counts. Its covariance includes their disagreement, as in
Morris's intervals, so the later counts can still correct a poor choice.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg import eigh
from scipy.special import softmax

from .._core.arrays import Floats, Matrix

_LEAST = 0.1
"""The smallest a. Agents that were placed by design may scatter less than chance would."""
_STILL = 1e-12
"""A mode whose drift has less than this share of the largest variance is conserved."""
_UNLIKELY = 1e-14
"""A choice with less weight is left out. The search's differences of 1e-6 must not see the jump."""


@lru_cache(1)
def _scales(agents: float, states: int) -> tuple[Floats, Floats, Floats]:
    """Return the values of a and b that are tried, and the log odds of each pair beforehand.

    Either a or b runs evenly through the decades, up to where all agents could be out of place.
    The counts tell a variance to a share of ``sqrt(2 / states)``, which sets the spacing.
    """
    count = int(np.log(agents / _LEAST) * np.sqrt(states + 16)) + 1
    levels = np.geomspace(_LEAST, agents, count)
    a = np.concatenate([[1.0], levels, np.ones(count)])
    b = np.concatenate([[0.0], np.zeros(count), levels])
    # That the agents were simply drawn from the centre has a chance of one in five.
    return a, b, np.append(np.log(count / 2), np.zeros(2 * count))


def shrunk(
    mean: Floats, covariance: Floats, drift: Matrix, start: Floats, agents: float
) -> tuple[Floats, Floats]:
    """Return the cells' mean and covariance, given what the first counts alone make of them.

    `drift` is D, on the states' totals over all commodities. `start` has the totals that the prior
    expects.
    """
    size = len(start)
    totals = mean.reshape(-1, size).sum(axis=0)
    numbers = np.maximum(totals, 0) + 1  # An empty state, too, may be off by an agent.
    drift = drift * numbers[:, None] ** -0.5  # In these units, b M is b times the identity.
    with_cells = drift @ covariance.reshape(-1, size, len(mean)).sum(axis=0)
    of_chance = (drift * numbers) @ drift.T
    unit = of_chance.trace() / size
    if not unit > 0:
        return mean, covariance

    # The modes are independent at the smallest a, and are taken to be so at every other.
    of_counts = drift @ with_cells.reshape(size, -1, size).sum(axis=1).T
    least, modes = eigh(of_counts + _LEAST * of_chance, driver="evd", check_finite=False)
    moving = least > _STILL * least[-1]
    least, modes = least[moving], modes[:, moving]
    by_chance = np.einsum("ij,ij->j", modes, of_chance @ modes)
    a, b, log_odds = _scales(agents + size, size)
    precision = 1 / (least + np.outer(a - _LEAST, by_chance) + unit * b[:, None])
    departures = np.array([drift @ totals, drift @ (totals - start)]) @ modes
    evidence = (np.log(precision).sum(axis=1) - departures**2 @ precision.T) / 2
    weights = softmax(evidence + log_odds)

    # Each centre, a and b gives a Kalman update. Take the mean and covariance of their mixture.
    centre, scale = np.nonzero(weights > _UNLIKELY)
    weights, precision = weights[centre, scale], precision[scale]
    pulls = departures[centre] * precision
    pull = weights @ pulls
    gain = modes.T @ with_cells
    disagreement = ((pulls - pull) * np.sqrt(weights)[:, None]) @ gain
    learned = gain * np.sqrt(weights @ precision)[:, None]
    return mean - pull @ gain, covariance - learned.T @ learned + disagreement.T @ disagreement
