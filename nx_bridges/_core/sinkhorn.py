"""The paper's Algorithm 1, Sinkhorn belief propagation::

    while not converged:
        forward pass:   phi_hat(1), ..., phi_hat(N)
        phi(N) = mu_N / phi_hat(N)
        backward pass:  phi(N - 1), ..., phi(0)
        phi_hat(0) = mu_0 / phi(0)

One evaluation of the dual is the backward pass, the division at step 0 and the forward pass. What
is left for this module is the division at step N. With ``x = log phi(N)`` and the fitted marginal
``phi(N) phi_hat(N)``, it reads::

    x += log(mu_N / fitted)

Further snapshots take their turns in the same way.
"""

from collections import Counter
from collections.abc import Iterator
from itertools import cycle

import numpy as np

from .dual import Dual, Point


def sinkhorn(dual: Dual, point: Point) -> Iterator[Point]:
    """Yield the point after each rescaling. All rows must be exact counts of states."""
    constraints = dual.constraints
    owner = np.searchsorted(constraints.offsets, dual.free, side="right") - 1
    # Counts of one step and of different commodities share no cell, so they take one turn.
    turns: dict[tuple[int, bool, int], list[int]] = {}
    seen: Counter[tuple[int, int | None]] = Counter()
    for number in np.unique(owner):
        t, k = constraints.count_sets[number].start, constraints.count_sets[number].commodity
        seen[t, k] += 1
        turns.setdefault((t, k is None, seen[t, k]), []).append(number)
    for rows in cycle([np.isin(owner, numbers) for numbers in turns.values()]):
        # -gradient / diagonal = log(mu / fitted)
        point = dual(point.x - rows * point.gradient / dual.diagonal(point))
        yield point
