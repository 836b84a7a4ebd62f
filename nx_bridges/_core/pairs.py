"""The paper's Algorithm 1 on many pairs of exact snapshots at once, when all share one prior.

Each pair is a row of one array, so a pass over hundreds of small problems costs a few matrix
products. There are no logarithms and no proofs here: what does not converge soon is left to the
general solver.
"""

import numpy as np
import scipy.sparse as sp
from scipy.special import xlogy

from .arrays import TINY, Floats, Ints
from .likelihood import quickest

_PASSES = 3000
"""By then, the general solver's faster methods would have made up for their overhead."""
_SPARSE_PASSES, _SPARSE_ARCS = 100, 1_000_000
"""On a large sparse graph that overhead matters little. There the limit is a hundred passes, plus
as many as take this many arcs."""
_CHECK_EVERY = 5
"""Measuring the misfit costs as much as a pass does."""


class Pairs:
    """Snapshots with a row for each pair, and the scalings that last fitted them."""

    def __init__(self, initial: Floats, final: Floats, src: Ints, dst: Ints, steps: int) -> None:
        self._initial, self._final, self._steps = initial, final, steps
        self._src, self._dst = src, dst
        self._phi_end = (final > 0).astype(float)
        # Each pair is fitted to a thousandth of an agent, within the limits of a double.
        agents = initial.sum(axis=1)
        self._tolerance = np.clip(1e-3, 1e-13 * agents, 1e-7 * agents)

    @np.errstate(all="ignore")
    def solve(self, start: Floats, weight: Floats) -> tuple[float, Floats, Floats] | None:
        """Return the sums over all pairs of L KL, of the agents at step 0 and of each arc's flow.

        `start` and `weight` are the prior's probabilities, with a row for each commodity. The
        result is None if the scalings do not converge.
        """
        size = start.shape[1]
        kernels = [
            quickest(sp.csr_array((w, (self._src, self._dst)), (size, size))) for w in weight
        ]
        phi_end = self._phi_end
        passes = (
            _SPARSE_PASSES + _SPARSE_ARCS // weight.size if sp.issparse(kernels[0]) else _PASSES
        )
        for done in range(min(passes, _PASSES)):
            phi = [[phi_end] * len(kernels)]
            for _ in range(self._steps):
                phi.insert(0, [p @ kernel.T for p, kernel in zip(phi[0], kernels, strict=True)])
            scaling = self._initial / (sum(map(np.multiply, start, phi[0])) + TINY)
            phi_hat = [[scaling * row for row in start]]
            for _ in range(self._steps):
                phi_hat.append([p @ kernel for p, kernel in zip(phi_hat[-1], kernels, strict=True)])
            arriving = sum(phi_hat[-1])
            if done % _CHECK_EVERY == 0:
                misfit = abs(arriving * phi_end - self._final).sum(axis=1)
                if (misfit <= self._tolerance).all():
                    break
                if not np.isfinite(misfit).all():
                    return None
            phi_end = self._final / (arriving + TINY)
        else:
            return None
        self._phi_end = phi_end

        # This is the dual's value, whose error is of second order in the misfit.
        shares = scaling / self._initial.sum(axis=1, keepdims=True)
        kl = xlogy(self._initial, shares).sum() + xlogy(self._final, phi_end).sum()
        flow = np.zeros(weight.shape)
        for before, after in zip(phi_hat, phi[1:], strict=False):
            for k, kernel in enumerate(kernels):
                if sp.issparse(kernel):
                    flow[k] += np.einsum(
                        "pa,pa->a", before[k][:, self._src], after[k][:, self._dst]
                    )
                else:
                    flow[k] += (before[k].T @ after[k])[self._src, self._dst]
        return float(kl), np.multiply(phi_hat[0], phi[0]).sum(axis=1), flow * weight
