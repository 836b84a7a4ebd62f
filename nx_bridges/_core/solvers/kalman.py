"""Newton's step for a series of snapshots, by a Kalman filter and smoother.

The dual's Hessian is the covariance of the counts. For a series it is dense, but it has the form
of a state-space model. If z(t) is the fluctuation of the cells' masses and P(t) the policy, then::

    z(t + 1) = P(t)' z(t) + noise,      Cov(noise) = diag(mu(t + 1)) - P(t)' diag(mu(t)) P(t)

and the counts of step t are ``C(t) z(t)``, plus their own variance. The filter therefore computes
the Hessian's block Cholesky factor, one snapshot at a time, and the smoother solves with it. The
time is linear in the number of snapshots, where that of a dense factor would be cubic.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cholesky, solve_triangular
from scipy.linalg.blas import dtrsv

from ..arrays import TINY, Bools, Floats, ratio
from ..dual import Dual, Point
from ..messages import is_dense
from .factor import Inverse
from .series import is_series

_MOST_ENTRIES = 40_000_000
"""The filter's dense matrices may take 320 MB."""
_NEGLIGIBLE = 1e-40
"""A smaller flow is left out, since its products would soon be denormal, and slow."""


def suits(dual: Dual) -> bool:
    """Say whether the counts are a series without capacities, whose filter fits in memory."""
    cells, moves = dual.chain.log_start.size, dual.chain.steps * is_dense(dual.chain)
    entries = cells * (2 * len(dual.free) + (4 + moves) * cells)
    return is_series(dual) and not dual.bounded and entries <= _MOST_ENTRIES


def operations(dual: Dual) -> int:
    """Return about how many arithmetic operations of LAPACK the filter takes as long as."""
    cells = dual.chain.log_start.size
    return cells**2 * 4 * len(dual.free) + dual.chain.steps * (100 * cells**2 + 10**6)


class SeriesHessian:
    """The dual's Hessian at a point, held as the state-space model of the counts."""

    def __init__(self, dual: Dual, point: Point) -> None:
        chain, constraints, sweep = dual.chain, dual.constraints, dual.sweep(point.x)
        cells, (src, dst) = chain.log_start.size, chain.ends(chain.commodities)
        self.dual, self.point = dual, point
        self.marginals = [sweep.marginal(t).ravel() for t in range(max(constraints.states) + 1)]
        self.moves = []
        """P(t)' for each step."""
        for t, marginal in enumerate(self.marginals[:-1]):
            flows = sweep.flows(t).ravel()
            used = np.flatnonzero(flows > _NEGLIGIBLE)
            policy = ratio(flows[used], marginal[src[used]])
            move = sp.csr_array((policy, (dst[used], src[used])), shape=(cells, cells))
            self.moves.append(move.toarray() if is_dense(chain) else move)
        self.counts = {}
        """For each step that has free rows, those rows and C(t)."""
        by_place = dual.counting.T.tocsr()
        for t, counted in constraints.states.items():
            entries = by_place[counted.places(chain.commodities).ravel()].tocoo()
            cell = np.arange(cells).reshape(chain.log_start.shape)[:, counted.index].ravel()
            rows, row = np.unique(entries.col, return_inverse=True)
            if len(rows):
                ones = entries.data, (row, cell[entries.row])
                self.counts[t] = rows, sp.csr_array(ones, shape=(len(rows), cells))

    def inverse(self, radius: float, floor: float, movable: Bools) -> Inverse:
        """Return the inverse of the Hessian, damped as `newton` describes. Every row is movable."""
        dual, marginals, moves = self.dual, self.marginals, self.moves
        misfit, group = abs(self.point.gradient), dual.groups.group.ravel()
        noise = dual.variance + misfit / radius + TINY
        noise += floor * (self.point.fitted + dual.variance + misfit)
        # `excess` is Cov z(t) - diag(mu(t)), given the earlier counts. It takes in no noise.
        shares = ratio(marginals[0], dual.groups.mass[group])
        excess = -np.outer(marginals[0], shares) * (group == group[:, None])
        factors = {}
        for t, marginal in enumerate(marginals):
            if t in self.counts:
                rows, counting = self.counts[t]
                cross = counting @ (excess + np.diag(marginal))
                innovation = counting @ cross.T + np.diag(noise[rows])
                root = cholesky(innovation, lower=True, check_finite=False)
                gain = solve_triangular(root, cross, lower=True, check_finite=False)
                excess -= gain.T @ gain
                factors[t] = rows, counting, root, gain
            if t < len(moves):
                excess = moves[t] @ (moves[t] @ excess).T

        def invert(vector: Floats) -> Floats:
            solution, (predicted, adjoint) = np.zeros(len(vector)), np.zeros((2, len(group)))
            for t in range(len(marginals)):
                predicted = moves[t - 1] @ predicted if t else predicted
                if t in factors:
                    rows, counting, root, gain = factors[t]
                    solution[rows] = dtrsv(root, vector[rows] - counting @ predicted, lower=1)
                    predicted += solution[rows] @ gain
            for t in reversed(range(len(marginals))):
                if t in factors:
                    rows, counting, root, gain = factors[t]
                    solution[rows] = dtrsv(root, solution[rows] - gain @ adjoint, lower=1, trans=1)
                    adjoint += solution[rows] @ counting
                adjoint = adjoint @ moves[t - 1] if t else adjoint
            return solution

        return invert
