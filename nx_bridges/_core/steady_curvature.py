"""The counts of a steady problem, the solves with its dual's Hessian, and the memory for them."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import log2
from typing import Any

import numpy as np
import scipy.sparse as sp

from .arrays import TINY, Bools, Floats, dot, one_hot, ratio, sparse_lu
from .chain import Chain
from .conjugate import conjugate_gradients
from .constraints import CountSet, counting_matrix
from .m_matrix import PANEL, SHORT_WALK, fixed_point, identity_minus, rescaled
from .steady_law import Network, SteadyMessages

_RIDGE = 1e-11
"""Exact counts may follow from one another. This share of the diagonal keeps the Hessian regular
above its rounding error, which is about 1e-16 times the length of a trip."""
_ROUNDS = 100
"""Factoring the system costs about this many conjugate gradient rounds, for each commodity."""
_UNFACTORED_ROUNDS = 3000
"""Where no factor fits in memory, a solve stops after this many rounds. It still descends."""
_STALE_ROUNDS = 25
"""A factor that needs more rounds than this, on a later Hessian, is worth renewing."""
_WORTH_FACTORING = 0.08
"""The three equations take eight times as long to factor as ``I - P``. A hundred solves repay that
if each takes this share of the latter."""
_INNER = 1e-3
"""A product with H is iterated to this share of the residual that the solve is to reach."""
_SINGLE = 1e-5
"""The least residual that single precision reaches."""
_WHOLE, _WHOLE_STEPS = 0.1, 400
"""The three equations are iterated to this share of that residual, in at most so many steps."""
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
        return cls(
            counting_matrix(sets, chain.commodities, len(chain.src)),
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
    Iteration takes less: the matrix in two precisions, and about 20 vectors. A graph that is not
    flat has larger factors, which `m_matrix.Plan` refuses if it comes to need them.
    """
    return 2 * 12 * 8 * cells * log2(cells + 2) + 300 * arcs


class Curvature:
    """Solves with the dual's Hessian H, which is dense and is never formed.

    Write C for the counting matrix, F for the flows, P for the policy, and S and D for the matrices
    that add arcs up by their source and by their target. By `SteadyMessages.covariance`,
    ``H x = values`` is::

        (I - P) ahead                    - S P C' x           = 0
                       (I - P)' carried  - D F C' x           = 0
        C F D' ahead   + C P S' carried  + (C F C' + sd^2) x  = values

    Conjugate gradients need only products with H, at two solves with ``I - P`` each. They are
    preconditioned by the diagonal, and by what earlier solves have learned about H (Morales and
    Nocedal's automatic preconditioning). That suffices where many trips start and end between one
    count and the next. Otherwise the three equations are factored as one sparse system, and that
    factor preconditions later steps for as long as it serves. Every Schur complement of the system
    has a positive definite symmetric part, so it needs no pivoting.

    Where ``I - P`` is itself iterated, each product takes two iterations. If trips are short, it is
    then far quicker to iterate on the three equations at once.

    If `many` solves are to come, the system is factored at once, or as soon as a solve has shown
    that iteration would cost more.
    """

    def __init__(
        self, network: Network, counts: ArcCounts, spare_memory: float, *, many: bool = False
    ) -> None:
        self.network, self.counts, self._many = network, counts, many
        self._counted = np.unique(counts.matrix.indices)
        self._arcs_by_count = sp.csr_array(counts.matrix[:, self._counted].T)
        self._by_source, self._by_target = (
            one_hot(end[self._counted], network.size + 1).T.tocsr()[:-1]
            for end in (network.src, network.dst)
        )
        self._earlier: deque[tuple[Floats, Floats]] = deque(maxlen=_REMEMBERED)
        self._factor: Callable[[Floats], Floats] | None = None
        self._spare_memory = spare_memory
        self._solved: deque[tuple[Floats, Floats]] = deque(maxlen=2)
        """The last answers x of the three equations, each with all its unknowns."""
        self.is_careful = many
        """Whether to do without the short cuts of iteration, because one has failed."""

    @property
    def _may_factor(self) -> bool:
        """Whether the three equations may be factored: if ``I - P`` is, and memory allows."""
        return not self._messages.solver.plan.iterates and self._fits

    @property
    def _fits(self) -> bool:
        plan = self._messages.solver.plan
        # Twice the unknowns fill four times as much, and pooled counts tie the commodities.
        needed = max(2 * memory_needed(plan.size, 0), 4 * plan.bytes)
        return self.network.chain.commodities * needed <= self._spare_memory

    def move_to(
        self, messages: SteadyMessages, level: float, damping: Floats | float = 0.0
    ) -> None:
        """Take the Hessian at these messages, plus `damping` on its diagonal."""
        self._messages, self._level = messages, level
        self._whole: tuple[Any, ...] | None = None
        flows = level * messages.flows[self._counted]
        by_flow = sp.diags_array(flows) @ self._arcs_by_count
        by_policy = sp.diags_array(messages.policy[self._counted]) @ self._arcs_by_count
        self._leaving, self._entering = self._by_source @ by_policy, self._by_target @ by_flow
        self._from_ahead, self._from_carried = self._entering.T, self._leaving.T
        # The last term keeps the diagonal positive where a count's flow has underflowed.
        added = self.counts.variance + damping + _RIDGE * (self._arcs_by_count.T @ flows) + 1e-300
        self._direct = sp.csr_array(self._arcs_by_count.T @ by_flow + sp.diags_array(added))
        self._diagonal = self._direct.diagonal()
        self._is_fresh = False
        self._work = messages.solver.work

    def solve(self, values: Floats, rtol: float, start: Floats | None = None) -> Floats:
        """Return x with ``H x = values``, to `rtol` in the norm that the diagonal gives."""
        if not values.any():
            return np.zeros(len(values))
        solver = self._messages.solver
        if solver.plan.iterates and not self.is_careful:
            x = self._iterated_whole(values, rtol, start)
            if x is not None:
                return x
            self.is_careful = True
        if self._many and self._fits and not self._is_fresh:
            last_solve, self._work = solver.work - self._work, solver.work
            if last_solve > _WORTH_FACTORING * solver.plan.factoring or not solver.plan.iterates:
                solver.factored()
                self._factor, self._is_fresh = self._factored(), True
        while True:
            rounds = _ROUNDS * self.network.chain.commodities
            may_factor = self._may_factor
            if self._factor is not None or not may_factor:
                rounds = _STALE_ROUNDS if may_factor else _UNFACTORED_ROUNDS
            x, converged = self._iterated(values, rtol, start, rounds)
            if converged or self._is_fresh or not self._may_factor:
                return x
            if not may_factor and not self._many:  # Products have just become cheap, so go on.
                start = x
                continue
            self._factor = None  # This frees the old factor's memory first.
            self._factor = self._factored()
            self._is_fresh = True
            start = None

    def _times(self, x: Floats, rtol: float) -> Floats:
        """Return ``H x``, closely enough for a solve to `rtol`."""
        leaving, entering = self._leaving, self._entering
        ahead, carried = self._messages.solve_both_ways(leaving @ x, entering @ x, _INNER * rtol)
        return self._direct @ x + self._from_ahead @ ahead + self._from_carried @ carried

    def _iterated(
        self, values: Floats, rtol: float, start: Floats | None, rounds: int
    ) -> tuple[Floats, bool]:
        """Return x by conjugate gradients, and whether it meets `rtol`."""
        root = np.sqrt(self._diagonal)
        enough = rtol**2 * dot(values / root, values / root)
        could_factor = self._may_factor
        converged = False
        pairs: list[tuple[Floats, Floats]] = []

        def times(direction: Floats) -> Floats:
            product = self._times(direction, rtol)
            if len(pairs) < _DIRECTIONS and self._factor is None and np.isfinite(product).all():
                pairs.append((direction.copy(), product))
            return product

        def until(residual: Floats) -> bool:
            nonlocal converged
            converged = dot(residual / root, residual / root) <= enough
            return converged or self._may_factor != could_factor

        rest = values if start is None else values - self._times(start, rtol)
        x = conjugate_gradients(times, rest, until, rounds, self._factor or self._recalled)
        self._remember(pairs)
        return x if start is None else start + x, converged

    @np.errstate(all="ignore")
    def _iterated_whole(self, values: Floats, rtol: float, start: Floats | None) -> Floats | None:
        """Iterate on the three equations at once, or return None if that does not converge soon.

        Where trips are short, this costs about as much as a single product with H. It works in
        single precision, with `carried` as a share of the visits, so that all unknowns are logs.
        """
        size = self.network.size
        is_short = self._messages.visits.sum() < SHORT_WALK * self._messages.trips
        if not is_short or rtol < _SINGLE:
            return None
        if self._whole is None:
            self._whole = self._whole_system()
        onward, backward, touched, to_cells, to_counts = self._whole

        def spread(x: Floats, unknowns: Floats) -> Floats:
            unknowns[touched] += to_cells @ x
            return unknowns

        def step(unknowns: Floats) -> Floats:
            """Take a step of Gauss and Seidel's method, in which x goes first."""
            ahead, carried, _ = np.split(unknowns, [size, 2 * size])
            x = to_counts @ unknowns
            return spread(x, np.concatenate([onward @ ahead, backward @ carried, x]))

        x = values / self._diagonal
        residual = spread(x, np.append(np.zeros(2 * size), x))
        enough = _WHOLE * rtol * abs(residual).max()
        unknowns = next((whole for answer, whole in self._solved if answer is start), 0 * residual)
        if unknowns.any():
            residual += step(unknowns) - unknowns
        gain, steps = enough / abs(residual).max(), 0
        if gain < 1:
            correction, steps = fixed_point(step, residual, gain, _WHOLE_STEPS, single=True)
            unknowns = unknowns + correction
        x = unknowns[2 * size :].copy()
        self._solved.append((x, unknowns))
        return x if steps < _WHOLE_STEPS and dot(x, values) > 0 else None

    def _whole_system(self) -> tuple[Any, ...]:
        """Return P, P', the cells that x feeds, what it feeds them, and how all unknowns give x."""
        moves = self._messages.solver.weights
        visits = self._level * self._messages.visits + TINY
        shares = sp.diags_array(1 / visits) @ self._entering
        to_cells = sp.vstack([self._leaving, shares], format="csr")
        touched = np.flatnonzero(np.diff(to_cells.indptr))
        from_shares = (sp.diags_array(visits) @ self._leaving).T
        overlap = self._direct - sp.diags_array(self._diagonal)
        to_counts = sp.hstack([self._from_ahead, from_shares, overlap], format="csr")
        return (
            sp.csr_array((moves.data.astype(np.float32), moves.indices, moves.indptr), moves.shape),
            rescaled(moves, "T", visits, np.float32),
            touched,
            to_cells[touched].astype(np.float32),
            (sp.diags_array(-1 / self._diagonal) @ to_counts).astype(np.float32),
        )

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
        system = identity_minus(self.network.matrix(self._messages.policy))
        leaving, entering = self._leaving, self._entering
        whole = sp.block_array(
            [
                [system, None, -leaving],
                [None, system.T, -entering],
                [entering.T, leaving.T, self._direct],
            ],
            format="csc",
        )
        lu = sparse_lu(whole, self._messages.solver.plan.ordering, panel=PANEL)
        zeros = np.zeros(2 * self.network.size)
        return lambda values: lu.solve(np.append(zeros, values))[len(zeros) :]
