"""The prior: one Markov chain per commodity, on a shared list of arcs.

It gives commodity k and a path the weight::

    Q(k, i_0, ..., i_N) = p_k r_k(i_0) A_k(i_0, i_1) ... A_k(i_{N-1}, i_N)

With killing and creation, the paper augments the kernel by a parking state::

    A_hat = | A   b |     b = 1 - A 1      parking, from each state
            | c'  d |     d = 1 - c' 1     staying parked; c is creation, into each state

Here that state is simply the last (`Chain.reservoirs`), and b, c and d are arcs like A's. So the
recursions of `messages`, run on A_hat, are the paper's system with parking::

    phi(t) = A phi(t + 1) + b psi(t + 1)     phi_hat(t + 1) = A' phi_hat(t) + c psi_hat(t)
    psi(t) = c' phi(t + 1) + d psi(t + 1)    psi_hat(t + 1) = b' phi_hat(t) + d psi_hat(t)

and its policy has the blocks::

    | A(i, j) phi(t + 1, j) / phi(t, i)    b(i) psi(t + 1) / phi(t, i) |
    | c(j) phi(t + 1, j) / psi(t)          d psi(t + 1) / psi(t)       |

The paper prints phi(t) in the lower left block, a misprint: that row would not sum to 1.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .arrays import Floats, Ints, log

ALL = slice(None)
STEADY = 0
"""The `steps` of a chain without time, whose paths are trips from its one reservoir back to it."""
_STEP_OVERHEAD = 10_000
"""The interpreter takes as long for one step as a pass does for this many arcs."""


@dataclass(frozen=True, eq=False)
class Chain:
    """Weights of starting in each state and of taking each arc.

    Waiting, parking and re-entering are arcs like any other. Weights are logs, because one row of
    a kernel can span more than a double's range.
    """

    steps: int
    src: Ints
    dst: Ints
    log_weight: Floats
    """log A_k, of shape (commodities, 1 or steps, arcs)."""
    log_start: Floats
    """log(p_k r_k), of shape (commodities, states)."""
    reservoirs: int = 0
    """How many of the last states lie off the network, as parking does."""
    classes: dict[int, tuple[Ints, Ints]] = field(default_factory=dict)
    """For some steps, a label of each cell before the step and after it. Only arcs between equal
    labels are then open. This is how the arcs that carry nothing in any solution are closed."""
    cache: dict[Any, Any] = field(default_factory=dict)
    """What has been derived from the arcs alone. `changed` starts with an empty cache."""

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "cache": {}}

    @property
    def commodities(self) -> int:
        return int(self.log_start.shape[0])

    @property
    def size(self) -> int:
        return int(self.log_start.shape[1])

    @property
    def work(self) -> int:
        """The cost of one pass in arcs, with the interpreter's overhead for each step."""
        return self.steps * (self.commodities * len(self.src) + _STEP_OVERHEAD)

    def changed(self, **fields: Any) -> "Chain":
        """Return a chain with other arcs or weights."""
        return replace(self, cache={}, **fields)

    def started(self, shares: Floats, parked: Floats) -> "Chain":
        """Multiply each commodity's start by its share. Of that, `parked` starts in the lots."""
        log_start = self.log_start + log(1 - parked)[:, None]
        if parked.any():
            log_start[:, -self.reservoirs :] = log(parked / self.reservoirs)[:, None]
        return replace(self, log_start=log_start + log(shares)[:, None])

    def phase(self, t: int) -> int:
        """Return a number that is equal for steps with the same weights."""
        return t if self.log_weight.shape[1] > 1 or t in self.classes else -1

    def weights(self, t: int, ks: slice = ALL) -> Floats:
        """Return the log weights from step t to t + 1, one row per commodity in `ks`."""
        weights = self.log_weight[ks, min(t, self.log_weight.shape[1] - 1)]
        if t in self.classes:
            before, after = self.classes[t]
            same = before[ks].take(self.src, axis=1) == after[ks].take(self.dst, axis=1)
            return np.where(same, weights, -np.inf)
        return weights

    def ends(self, count: int) -> tuple[Ints, Ints]:
        """Return the arcs' two ends as flat cell numbers, for `count` commodities side by side."""
        if ("ends", count) not in self.cache:
            kind: Any = np.int32 if count * self.size < 2**31 else np.int64
            offset = (np.arange(count, dtype=kind) * self.size)[:, None]
            self.cache["ends", count] = tuple(
                (end.astype(kind) + offset).ravel() for end in (self.src, self.dst)
            )
        return self.cache["ends", count]
