"""Solving with ``I - A`` and its transpose, for sparse weights A >= 0 of spectral radius below 1.

Such a matrix is an M-matrix: its inverse ``I + A + A^2 + ...`` adds up the weights of all walks.
No single method suits every graph. Sparse LU factors are small on a flat one, and nearly dense on
one with many shortcuts. Iteration is quick where walks end or mix soon, and slow along a tail. So a
`Plan` foresees the work of factoring, and a `Solver` goes down this list as it counts its own:

1. Iterate by BiCGSTAB (van der Vorst), which needs only products with A.
2. If most of the graph's depth is in narrow parts, factor those, and iterate on the rest.
3. Once iterating has cost about as much as factoring would, factor the whole.

Factors get each entry of a positive solution right relative to its own size. So does the iteration,
which goes on until each equation holds relative to its own terms (Oettli and Prager's test).
Either way, the error of the equations is multiplied by the moves of the longest walks.

Every choice rests on counted work, and no sum goes through BLAS, so the answer depends neither on
the machine's load nor on its threads.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from .arrays import Floats, Ints, Inverse, dot, one_hot, sparse_lu
from .sweep import cores, in_threads

Solve = Callable[[Floats, str], Floats]
"""Solves with ``I - A`` given "N", and with its transpose given "T"."""

PANEL = 4
"""SuperLU updates this many columns at a time. A road network's factors have few wider blocks."""
_SMALL = 1000
"""With up to this many rows, even dense factors take only milliseconds."""
_THREADED = 20_000
"""From this many rows, one solve with factors takes far longer than it takes to start a thread."""
_TWO_WAY = 0.8
"""Moves count as two-way if this share have a reverse. Over 0.9 do in a street graph, and under 0.5
in its line graph."""
_REGIONS = 400
"""The work of factoring is foreseen on a graph of this many regions, which takes milliseconds."""
_SEPARATING = 0.75
"""Minimum degree finds separators of about this share of those between random regions."""
_ENTRY_BYTES = 20
"""An entry of the factors takes 12 bytes, and there may be more than were foreseen."""
_AFFORDABLE = 5000
"""Factors that cost fewer products than this are worth having for long walks, or many solves."""
_FLAT = 700
"""Factoring a flat graph of n rows takes about ``10 n^1.5`` operations (George), and a small
cube 300. One that takes this many has shortcuts, so even its long walks are likely to mix soon."""
_MIXING = 600
"""Where walks mix soon, the four solves that a matrix serves take about this many products."""
_PLAIN = 300
"""After this many products in one solve, it is worth looking for narrow parts."""
_MOST = 20_000
"""A solve gives up iterating after this many products, even if no factors fit in memory."""
ERROR = 3e-12
"""The relative error that a solution may have, unless rounding leaves more."""
_ROUNDING = 1e-15
"""The least residual that is asked for, relative to an equation's terms."""
ROUGH_WALK = 0.1
"""Solving ``(I - A) x = 1`` to this residual gives the moves from each row to within this share."""
_UNDERFLOW = 1e-290
"""Below this, a residual counts as 0."""
SHORT_WALK = 300
"""Single precision is half the work, and gains four digits a pass on walks of up to this length."""


@dataclass(eq=False)
class TooLarge(Exception):
    """The factors would not fit in memory."""

    needed: float


class Plan:
    """How to solve with the matrices that have the pattern of `weights`, and what that has taught.

    The factors may take `memory` bytes. Say so if `many` solves with each matrix are to come.

    Attributes
    ----------
    iterates : bool
        Whether solvers still iterate. Once one has had to factor, all do.
    entries : float
        About how many entries the factors have.
    factoring, product : float
        The work of factoring, and that of one product with A inside the iteration.
    """

    def __init__(self, weights: sp.csr_array, memory: float = np.inf, *, many: bool = False):
        self._pattern = weights
        self.size = size = weights.shape[0]
        self.memory = memory
        self.walk = size / max(size - float(weights.data.sum()), 1e-9)
        """The moves of a walk, if it visited all rows alike."""
        self.longest = 0.0
        """The mean moves from the row with the longest walks, in the last matrix measured."""
        # The last term is Python's overhead.
        self.product = (weights.nnz + 3 * size) * (0.4 if self.walk < SHORT_WALK else 0.8) + 20_000
        self.entries = self.factoring = 0.0
        self.patience = 10.0 * _PLAIN
        """The most products for a solve that may well have no solution."""
        self.narrow: Ints | None = None
        """The rows that are factored while the rest are iterated, once they have been sought."""
        self._position: Ints | None = None
        self.iterates = False
        if size <= _SMALL:
            return
        self.entries, operations = _foreseen_fill(self._links())
        # On ten kinds of graph, this was within a factor of 2 of SuperLU's time.
        self.factoring = 30 * self.entries + 0.2 * operations
        # A diffusion takes the root of its length in products for a digit, unless it mixes sooner.
        foreseen = _AFFORDABLE if many else min(200 * _long_walk(weights) ** 0.5, _AFFORDABLE)
        if not many and operations > _FLAT * size**1.5:
            foreseen = min(foreseen, _MIXING)
        self.iterates = self.factoring > foreseen * self.product or not self.fits

    @property
    def bytes(self) -> float:
        """About how much memory the factors take."""
        return _ENTRY_BYTES * self.entries

    @property
    def fits(self) -> bool:
        """Whether the factors fit in memory."""
        return self.bytes <= self.memory

    def _links(self) -> sp.csr_array:
        """Return the pattern as an undirected graph, with a 1 for each link."""
        one_way = _with_data(self._pattern, np.ones(self._pattern.nnz, dtype=bool))
        links = sp.csr_array(one_way + one_way.T)
        return _with_data(links, np.ones(links.nnz))

    def seek_narrow_rows(self) -> None:
        """Set `narrow`. It is left empty unless factoring those rows halves the graph's depth."""
        links = self._links()
        piece = csgraph.connected_components(links, connection="strong")[1]
        roots = np.unique(piece, return_index=True)[1]
        depth = csgraph.dijkstra(links, indices=roots, min_only=True).astype(np.int64)
        _, level, widths = np.unique(
            piece * np.int64(self.size) + depth, return_inverse=True, return_counts=True
        )
        # Each breadth-first level cuts its piece in two. Where they are as narrow as a square
        # grid's, the factors are as sparse, and there cannot be many levels that are wider.
        # The nodes of a path are as cheap to factor, however many paths lie side by side.
        is_narrow = (widths[level] <= self.size**0.5) | (np.diff(links.indptr) <= 2)
        is_worthwhile = 0 < len(np.unique(level[~is_narrow])) < len(widths) / 2
        self.narrow = np.flatnonzero(is_narrow & is_worthwhile)

    @cached_property
    def ordering(self) -> str:
        """SuperLU's fill-reducing order for this pattern."""
        return _ordering(self._pattern)

    def factored(self, weights: sp.csr_array) -> Solve:
        """Factor ``I - A``. Raise `LinAlgError` if it is singular, or `TooLarge`."""
        if not self.size:
            return lambda values, _: values
        if not self.fits:
            raise TooLarge(self.bytes)
        self.iterates = False
        if self._position is None:  # Finding the order costs as much as factoring, so it is kept.
            first = sparse_lu(identity_minus(weights), self.ordering, panel=PANEL)
            self._position = first.perm_c.copy()
            return first.solve
        position, order = self._position, np.argsort(self._position)
        lu = sparse_lu(identity_minus(weights, position), "NATURAL", panel=PANEL)
        return lambda values, side: lu.solve(values[order], side)[position]


class Solver:
    """Solves with ``I - A``, where A is `weights`. Matrices of one pattern can share a `plan`.

    A `tentative` matrix may have a spectral radius above 1. If iteration is far slower than on the
    matrices before it, and factors are dear, it is taken to have one.
    """

    def __init__(
        self, weights: sp.csr_array, plan: Plan | None = None, *, tentative: bool = False
    ) -> None:
        self.weights = weights
        self.plan = Plan(weights) if plan is None else plan
        self.tentative = tentative
        self._factors: Solve | None = None
        self._narrow_factors: Solve | None = None
        self._is_measured = False
        self.work = 0.0
        """The work of iterating so far."""
        self._excess = 0.0
        """The part of it beyond that of the same solves with factors."""

    def solve(
        self,
        values: Floats,
        side: str = "N",
        start: Floats | None = None,
        rtol: float = 0.0,
        scale: Floats | None = None,
        error: float = 0.0,
    ) -> Floats:
        """Return x with ``(I - A) x = values``, or with the transpose if `side` is "T".

        Iteration begins at `start`. It may stop early, at a residual of `rtol` times the largest of
        `values`, where both are in units of `scale`, or when each entry has about the relative
        `error`. Raise `LinAlgError` or `TooLarge`.
        """
        if self.plan.iterates and not (self._is_measured or rtol or error > ERROR):
            # A pocket that few walks enter hardly shows in their mean length, however long they
            # stay. Its entries are right only if the tolerance allows for the longest walks.
            self.plan.longest, self._is_measured = self.longest_walk(), True
        if self.plan.iterates:
            x = self._iterated(values, side, start, rtol, scale, max(error, ERROR))
            if x is not None:
                return x
        return self.factored()(values, side)

    def longest_walk(self) -> float:
        """Return about the mean moves of a walk from the row where that is largest."""
        known, self.plan.longest = self.plan.longest, np.inf  # Single precision might never end.
        try:
            return float(abs(self.solve(np.ones(self.plan.size), rtol=ROUGH_WALK)).max())
        finally:
            self.plan.longest = known

    def factored(self) -> Solve:
        """Return a function that solves by factors, and that several threads may call at once."""
        if self._factors is None:
            self._factors = self.plan.factored(self.weights)
        return self._factors

    @np.errstate(all="ignore")
    def _iterated(
        self,
        values: Floats,
        side: str,
        start: Floats | None,
        rtol: float,
        scale: Floats | None,
        accuracy: float,
    ) -> Floats | None:
        """Refine x in passes of BiCGSTAB, or return None if it is better to factor."""
        plan = self.plan
        weights = self.weights if side == "N" else self.weights.T
        sizes = abs(values)
        if not sizes.any():
            return np.zeros(plan.size)
        unit: Any = 1.0 if scale is None else scale
        enough = rtol * (sizes / unit).max() * unit + _UNDERFLOW
        # A matrix serves about four solves, or as many as it has served already.
        affordable = min(plan.factoring / 4, plan.factoring - self._excess) / plan.product
        most = min(affordable, _MOST) if plan.fits else _MOST
        is_impatient = self.tentative and plan.patience < most
        most = plan.patience if is_impatient else most

        x = np.zeros(plan.size) if start is None else start.copy()
        products, last_error = 0, np.inf
        while True:
            onward = weights @ x
            residual = values - x + onward
            terms = sizes + abs(x) + (onward if x.min() >= 0 else weights @ abs(x))
            # The error of x is that of the equations, times the moves of a walk.
            walk = max(float(terms.sum() / sizes.sum()), plan.longest)
            tolerance = max(accuracy / walk, _ROUNDING)
            misfit = abs(residual)
            allowed = tolerance * terms + enough
            error = float((misfit / allowed).max())
            is_stuck = error > last_error / 2
            if error <= 1 or (is_stuck and (misfit <= allowed + _rounding(weights) * terms).all()):
                self.work += products * plan.product
                self._excess += products * plan.product - 2 * plan.entries
                plan.patience = max(plan.patience, 5.0 * products)
                return x
            if not np.isfinite(error):
                raise np.linalg.LinAlgError("The walks have no finite weight.")
            if products >= most:
                break
            if products >= _PLAIN and plan.narrow is None:
                plan.seek_narrow_rows()
            # Measure each entry by its own size. One that is still below the noise has none yet.
            noise = (misfit / unit)[misfit > allowed].max()
            measure = np.maximum(terms, noise * unit)
            is_plain = plan.narrow is None or not len(plan.narrow)
            is_single = is_plain and products < _PLAIN and max(walk, plan.walk) < SHORT_WALK
            gain = max(0.3 / error, 1e-5 if is_single else 1e-12)
            limit = most - products if plan.narrow is not None else min(most - products, _PLAIN)
            step = self._step(side, measure, np.float32 if is_single else np.float64)
            scaled = self._presolved(residual, side) / measure
            correction, used = fixed_point(step, scaled, gain, limit, single=is_single)
            if np.isfinite(correction).all():
                x += measure * correction
            else:  # Try again in double precision.
                used += _PLAIN
            products += used + 2
            last_error = error if used < limit else np.inf
        if is_impatient:
            plan.patience *= 1.5  # If the matrix was sound after all, a later try gets through.
            raise np.linalg.LinAlgError("BiCGSTAB did not converge.")
        return None

    def _presolved(self, values: Floats, side: str) -> Floats:
        """Solve with the block of the narrow rows, and leave the other rows as they are."""
        narrow = self.plan.narrow
        if narrow is None or not len(narrow):
            return values
        if self._narrow_factors is None:
            block = self.weights[narrow][:, narrow]
            self._narrow_factors = sparse_lu(identity_minus(block), _ordering(block)).solve
        values[narrow] = self._narrow_factors(values[narrow], side)
        return values

    def _step(self, side: str, measure: Floats, precision: Any) -> Inverse:
        """Return the product with A in units of `measure`, with narrow parts crossed at once."""
        weights, narrow = self.weights, self.plan.narrow
        if narrow is None or not len(narrow):
            return rescaled(weights, side, measure, precision).__matmul__
        # This is block Jacobi: moves among the narrow rows are left to their factors.
        is_narrow = np.zeros(self.plan.size, dtype=bool)
        is_narrow[narrow] = True
        within = np.repeat(is_narrow, np.diff(weights.indptr)) & is_narrow[weights.indices]
        others = _with_data(weights, weights.data * ~within)
        others = others if side == "N" else others.T
        return lambda vector: self._presolved(others @ (measure * vector), side) / measure


def both_ways(solve: Solve, plain: Floats, transposed: Floats) -> tuple[Floats, Floats]:
    """Solve with factors and with their transpose. SuperLU lets two threads do that at once."""
    if len(plain) < _THREADED or cores() == 1:
        return solve(plain, "N"), solve(transposed, "T")
    first, second = in_threads(lambda task: solve(*task), [(plain, "N"), (transposed, "T")])
    return first, second


def fixed_point(
    step: Inverse, values: Floats, gain: float, most: float, *, single: bool = False
) -> tuple[Floats, int]:
    """Solve ``x = step(x) + values`` by BiCGSTAB, for a linear `step`. Also count the steps.

    It stops when the largest residual has fallen by the factor `gain`, or after `most` steps.
    `single` says that `step` works in single precision. With T the step, it solves
    ``(I - T^2) y = values``, whose residual is that of ``x = y + T y``. This takes hardly more
    steps, and half as many of BiCGSTAB's own vector operations.
    """

    def times(vector: Any) -> Any:
        onward = step(step(vector))
        return np.subtract(vector, onward, out=onward)

    largest = abs(values).max()
    residual: Any = (values / largest).astype(np.float32 if single else np.float64)
    # A shadow residual with no zeros keeps BiCGSTAB from breaking down on sparse values.
    shadow = np.random.default_rng(0).random(len(values), residual.dtype)
    y, direction = np.zeros_like(residual), residual.copy()
    rho, steps = dot(shadow, residual), 0
    while steps < most:
        steps += 4
        image = times(direction)
        alpha = _quotient(rho, dot(shadow, image))
        y += alpha * direction
        residual -= alpha * image
        smoothed = times(residual)
        omega = _quotient(dot(smoothed, residual), dot(smoothed, smoothed))
        y += omega * residual
        residual -= omega * smoothed
        rho, last_rho = dot(shadow, residual), rho
        beta = _quotient(rho * alpha, last_rho * omega)
        if not beta or not max(residual.max(), -residual.min()) > gain:
            break
        direction -= omega * image
        direction *= beta
        direction += residual
    return largest * (y + step(y)).astype(float, copy=False), steps


def rescaled(weights: sp.csr_array, side: str, measure: Floats, precision: Any) -> Any:
    """Return A, or given "T" its transpose, as it acts on vectors in units of `measure`."""
    by_row, by_column = np.repeat(measure, np.diff(weights.indptr)), measure[weights.indices]
    by_column = by_column / by_row if side == "N" else by_row / by_column
    by_column *= weights.data
    scaled = _with_data(weights, by_column.astype(precision, copy=False))
    return scaled if side == "N" else scaled.T


def identity_minus(weights: sp.csr_array, position: Ints | None = None) -> sp.csc_array:
    """Return ``I - A``, with each row and column moved to its `position`."""
    diagonal = np.arange(weights.shape[0], dtype=np.int32)
    position = diagonal if position is None else position
    rows = np.append(np.repeat(position, np.diff(weights.indptr)), diagonal)
    columns = np.append(position[weights.indices], diagonal)
    values = np.append(-weights.data, np.ones(len(diagonal)))
    return sp.csc_array((values, (rows, columns)), shape=weights.shape)


def _with_data(pattern: sp.csr_array, data: Any) -> sp.csr_array:
    return sp.csr_array((data, pattern.indices, pattern.indptr), shape=pattern.shape)


def _quotient(top: float, bottom: float) -> float:
    return top / bottom if bottom else 0.0


def _rounding(weights: Any) -> Floats:
    """Bound the rounding of each row's residual, relative to its terms: an ulp for each of them."""
    return np.finfo(float).eps * (np.diff(weights.tocsr().indptr) + 2)


def _long_walk(weights: sp.csr_array) -> float:
    """Estimate the moves of the longer walks, from how many of them outlast their first ten."""
    left = np.ones(weights.shape[0])
    for _ in range(10):
        left = weights @ left
    return 10 / max(1 - float(np.quantile(left, 0.99)), 1e-9)


def _ordering(pattern: sp.csr_array) -> str:
    """Return SuperLU's fill-reducing order for these moves.

    Minimum degree suits moves that mostly go both ways. Turns do not, and COLAMD, which orders
    edges by the junction that they share, fills their factors up to half as much.
    """
    links = _with_data(pattern, np.ones(pattern.nnz, dtype=bool)).copy()
    links.sum_duplicates()
    return "MMD_AT_PLUS_A" if links.multiply(links.T).nnz > _TWO_WAY * links.nnz else "COLAMD"


def _foreseen_fill(links: sp.csr_array) -> tuple[float, float]:
    """Estimate the entries of the factors, and the operations of finding them, from a coarse graph.

    Each node joins the nearest of a few random seeds. The graph of these regions is factored, and a
    region stands for as many rows as it adds to a separator. A link between regions is cut by
    removing its busier end, which cuts that node's other links too, so it counts for 1 / degree.
    """
    size, degree = links.shape[0], np.diff(links.indptr)
    is_hub = degree > 10 * size**0.5
    if is_hub.any():  # A hub is eliminated last, at little cost, but would join all in one region.
        others = np.flatnonzero(~is_hub)
        links = links[others][:, others]
    nodes = links.shape[0]
    count = min(nodes // 16, _REGIONS)
    if not count:
        return float(size) ** 2, float(size) ** 3 / 3
    seeds = np.random.default_rng(0).choice(nodes, count, replace=False)
    nearest = csgraph.dijkstra(links, indices=seeds, min_only=True, return_predecessors=True)[2]
    number = np.full(nodes + 1, -1)  # The last stands for a piece so small that it has no seed.
    number[seeds] = np.arange(count)
    member = one_hot(number[np.maximum(nearest, -1)], count)
    degrees = np.diff(links.indptr)
    shares = 1 / np.maximum(np.repeat(degrees, degrees), degrees[links.indices])
    between = sp.csr_array(member.T @ (_with_data(links, shares) @ member))
    leaving = between.sum(axis=1) - between.diagonal()
    lu = sparse_lu(sp.diags_array(between.sum(axis=1) + 1) - between)
    rows = _SEPARATING * leaving[np.argsort(lu.perm_c)]
    lower = lu.L
    front = np.add.reduceat(rows[lower.indices], lower.indptr[:-1]) - rows / 2
    # The insides of the regions add about 30 entries a row on a flat graph, and none on a tree.
    inside = min(30 * size, 15 * (links.nnz - 2 * size)) if links.nnz > 2 * size else 0
    return 2 * dot(rows, front) + inside + float(degree.sum() + size), dot(rows, front**2)
