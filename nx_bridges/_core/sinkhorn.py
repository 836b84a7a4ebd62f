"""The paper's Algorithm 1, Sinkhorn belief propagation.

The paper's loop is on the left, with the numbers of its equations. On the right is what does it::

    while not converged:                                            `driver`
        forward pass:   phi_hat(1), ..., phi_hat(N)    (16b, d, f)  `StepMessages.forward`
        phi(N) = mu_N / phi_hat(N)                     (17)         `sinkhorn`, below
        backward pass:  phi(N - 1), ..., phi(0)        (16a, c, e)  `StepMessages.backward`
        phi_hat(0) = mu_0 / phi(0)                     (17)         `StepMessages.start`

All else follows from phi(N), so the loop keeps only the potentials ``x = log phi(N)``. One
evaluation of the dual at x is the backward pass, the division at step 0 and the next forward pass.
It gives the marginal ``fitted = phi(N) phi_hat(N)``. What is left for this module is the division
at step N, which in those terms reads::

    phi(N) *= mu_N / fitted

Further snapshots take their turns in the same way. The manual's page on the model has the loop in
the paper's own symbols, as a short program.
"""

from collections import Counter
from collections.abc import Iterator
from itertools import cycle

import numpy as np

from .arrays import Bools
from .dual import LEAST_MASS, Dual, Point


def sinkhorn(dual: Dual, point: Point) -> Iterator[Point]:
    """Yield the point after each round of Algorithm 1. All rows must be exact counts of states."""
    log_mu = np.log(np.maximum(dual.target, LEAST_MASS))
    for snapshot in cycle(_turns(dual)):
        # phi(N) *= mu_N / fitted
        log_fitted = np.log(np.maximum(point.fitted, LEAST_MASS))
        log_phi = point.x + snapshot * (log_mu - log_fitted)
        # The backward pass, phi_hat(0) = mu_0 / phi(0), and the forward pass.
        point = dual(log_phi)
        yield point


def _turns(dual: Dual) -> list[Bools]:
    """Return the free rows that each turn rescales. In the paper there is one turn, for mu_N.

    Counts of one step and of different commodities share no cell, so they share a turn.
    """
    constraints = dual.constraints
    count_set = np.searchsorted(constraints.offsets, dual.free, side="right") - 1
    turns: dict[tuple[int, bool, int], list[int]] = {}
    seen: Counter[tuple[int, int | None]] = Counter()
    for number in np.unique(count_set):
        counts = constraints.count_sets[number]
        t, k = counts.start, counts.commodity
        seen[t, k] += 1
        turns.setdefault((t, k is None, seen[t, k]), []).append(number)
    return [np.isin(count_set, numbers) for numbers in turns.values()]
