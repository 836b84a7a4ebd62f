"""The counts as a matrix, and solves with the dual's Hessian, which is dense and is never formed.

Write C for the counting matrix, F for the flows, P for the policy, and S and D for the matrices
that add arcs up by their source and by their target. By `SteadyMessages.covariance`,
``H x = values`` is::

    (I - P) ahead                    - S P C' x           = 0
                   (I - P)' carried  - D F C' x           = 0
    C F D' ahead   + C P S' carried  + (C F C' + sd^2) x  = values

Conjugate gradients need only products with H, at two triangular solves each. They are
preconditioned by the diagonal, and by what earlier solves have learned about H (Morales and
Nocedal's automatic preconditioning). That suffices where many trips start and end between one count
and the next. Otherwise the three equations are factored as one sparse system, and that factor
preconditions later steps for as long as it serves. Every Schur complement of the system has a
positive definite symmetric part, so it needs no pivoting.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import log2

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from ..arrays import Bools, Floats, ratio
from ..chain import Chain
from ..constraints import CountSet
from ..solvers.factor import sparse_lu
from .law import PANEL, Network, SteadyMessages, solve_both_ways

_RIDGE = 1e-11
"""Exact counts may follow from one another. This share of the diagonal keeps the Hessian regular
above its rounding error, which is about 1e-16 times the length of a trip."""
_ROUNDS = 100
"""Factoring the system costs about this many conjugate gradient rounds, for each commodity."""
_UNFACTORED_ROUNDS = 3000
"""Where no factor fits in memory, a solve stops after this many rounds. It still descends."""
_STALE_ROUNDS = 25
"""A factor that needs more rounds than this, on a later Hessian, is worth renewing."""
_REMEMBERED, _DIRECTIONS = 8, 50
"""The preconditioner keeps so many earlier solves, and so many of the directions of each."""


@dataclass(frozen=True, eq=False)
class ArcCounts:
    """Each row of `matrix` adds up arcs of the chain's flattened (commodity, arc) array."""

    matrix: sp.csr_array
    target: Floats
    variance: Floats

    @classmethod
    def stacked(cls, sets: Sequence[CountSet], chain: Chain) -> "ArcCounts":
        """Stack sets of counts on arcs. A pooled count adds up the arcs of every commodity."""
        arcs, none = len(chain.src), np.zeros(0, dtype=int)
        rows, columns, size = [none], [none], 0
        for counts in sets:
            for k in range(chain.commodities) if counts.commodity is None else [counts.commodity]:
                rows.append(size + counts.row)
                columns.append(k * arcs + counts.index)
            size += len(counts.target)
        entries = np.concatenate(rows), np.concatenate(columns)
        return cls(
            sp.csr_array(
                (np.ones(len(entries[0])), entries), shape=(size, chain.commodities * arcs)
            ),
            np.concatenate([np.zeros(0), *(counts.target for counts in sets)]),
            np.concatenate([np.zeros(0), *(counts.variance for counts in sets)]),
        )

    def only(self, rows: Bools) -> "ArcCounts":
        """Return the counts in these rows of the matrix."""
        return ArcCounts(self.matrix[np.flatnonzero(rows)], self.target[rows], self.variance[rows])


def memory_needed(cells: int, arcs: int) -> float:
    """Return about the most bytes that a solve takes, before any Newton system is factored.

    Nested dissection fills a planar graph with about ``4 n log2 n`` entries in each triangle
    (George's bound for grids). An entry takes 12 bytes, and a line search holds two factors.
    """
    return 2 * 12 * 8 * cells * log2(cells + 2) + 300 * arcs


class Curvature:
    """The Hessian of the dual. If `many` solves with it are to come, it is factored at once."""

    def __init__(
        self, network: Network, counts: ArcCounts, spare_memory: float, *, many: bool = False
    ) -> None:
        self.network, self.counts, self._many = network, counts, many
        self._counted = np.unique(counts.matrix.indices)
        self._arcs_by_count = sp.csr_array(counts.matrix[:, self._counted].T)
        ones, number = np.ones(len(self._counted)), np.arange(len(self._counted))
        self._by_source, self._by_target = (
            sp.csr_array((ones, (end[self._counted], number)), (network.size + 1, len(ones)))[:-1]
            for end in (network.src, network.dst)
        )
        self._earlier: deque[tuple[Floats, Floats]] = deque(maxlen=_REMEMBERED)
        self._factor: Callable[[Floats], Floats] | None = None
        # Twice the unknowns fill four times as much, and pooled counts tie the commodities.
        needed = 2 * network.chain.commodities * memory_needed(network.size, 0)
        needed += 96 * network.chain.commodities * network.dense_entries
        self._may_factor = needed <= spare_memory and not network.is_small_world

    def move_to(
        self, messages: SteadyMessages, level: float, damping: Floats | float = 0.0
    ) -> None:
        """Take the Hessian at these messages, plus `damping` on its diagonal."""
        self._messages, flows = messages, level * messages.flows[self._counted]
        by_flow = sp.diags_array(flows) @ self._arcs_by_count
        by_policy = sp.diags_array(messages.policy[self._counted]) @ self._arcs_by_count
        self._leaving, self._entering = self._by_source @ by_policy, self._by_target @ by_flow
        # The last term keeps the diagonal positive where a count's flow has underflowed.
        added = self.counts.variance + damping + _RIDGE * (self._arcs_by_count.T @ flows) + 1e-300
        self._direct = sp.csr_array(self._arcs_by_count.T @ by_flow + sp.diags_array(added))
        self._diagonal = self._direct.diagonal()
        self._is_fresh = self._many and self._may_factor and len(added) > 0
        if self._is_fresh:
            self._factor = self._factored()

    def solve(self, values: Floats, rtol: float, start: Floats | None = None) -> Floats:
        """Return x with ``H x = values``, to `rtol` in the norm that the diagonal gives."""
        root, shape = np.sqrt(self._diagonal), (len(values),) * 2
        leaving, entering, solve = self._leaving, self._entering, self._messages.solve
        from_ahead, from_carried = entering.T, leaving.T  # These are C F D' and C P S'.

        pairs: list[tuple[Floats, Floats]] = []

        def times(scaled: Floats) -> Floats:
            x = scaled / root
            ahead, carried = solve_both_ways(solve, leaving @ x, entering @ x)
            product = self._direct @ x + from_ahead @ ahead + from_carried @ carried
            if len(pairs) < _DIRECTIONS:
                pairs.append((x, product))
            return product / root

        def inverse(scaled: Floats) -> Floats:
            return root * (self._factor or self._recalled)(root * scaled)

        hessian, preconditioner = (LinearOperator(shape, f, dtype=float) for f in (times, inverse))
        scaled_x = None if start is None else start * root
        while True:
            rounds = _ROUNDS * self.network.chain.commodities
            if self._factor is not None or not self._may_factor:
                rounds = _STALE_ROUNDS if self._may_factor else _UNFACTORED_ROUNDS
            scaled_x, failed = cg(
                hessian, values / root, x0=scaled_x, rtol=rtol, maxiter=rounds, M=preconditioner
            )
            if not failed or self._is_fresh or not self._may_factor:
                # The first product from a `start` gives its residual, and is no search direction.
                self._remember(pairs[start is not None :] if self._factor is None else [])
                return scaled_x / root
            self._factor = None  # This frees the old factor's memory first.
            self._factor, self._is_fresh, scaled_x = self._factored(), True, None

    def _remember(self, pairs: list[tuple[Floats, Floats]]) -> None:
        """Keep the directions x of one solve, and their products, scaled so that ``x H x = 1``."""
        if pairs:
            directions, products = np.array(pairs).transpose(1, 0, 2)
            norms = np.sqrt(np.maximum(np.einsum("ij,ij->i", directions, products), 0.0))[:, None]
            self._earlier.append((ratio(directions, norms), ratio(products, norms)))

    def _recalled(self, values: Floats) -> Floats:
        """Apply the inverse of the diagonal, corrected by the two loops of L-BFGS.

        The directions of one solve are conjugate, so they can be applied together.
        """
        weights = []
        for directions, products in reversed(self._earlier):
            weights.append(np.einsum("ij,j->i", directions, values))
            values = values - np.einsum("i,ij->j", weights[-1], products)
        x = values / self._diagonal
        for directions, products in self._earlier:
            x += np.einsum("i,ij->j", weights.pop() - np.einsum("ij,j->i", products, x), directions)
        return x

    def _factored(self) -> Callable[[Floats], Floats]:
        """Factor the three equations as one system, and return a function that solves with H."""
        system = self.network.system(self._messages.policy)
        leaving, entering = self._leaving, self._entering
        whole = sp.block_array(
            [
                [system, None, -leaving],
                [None, system.T, -entering],
                [entering.T, leaving.T, self._direct],
            ],
            format="csc",
        )
        lu = sparse_lu(whole, self.network.ordering, panel=PANEL)
        zeros = np.zeros(2 * self.network.size)
        return lambda values: lu.solve(np.append(zeros, values))[len(zeros) :]
