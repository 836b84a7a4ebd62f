"""From a target for each edge to flows that conserve vehicles and meet the counts.

A regression estimates each edge by itself, so what arrives at a junction need not leave it. The
routed trips are therefore scaled towards the targets, which gives flows Q through each turn and
where trips start and end. The answer M is the flow nearest to Q in relative entropy::

    minimise  sum (M log(M/Q) - M + Q) + sum (fitted - count)^2 / (2 variance)
    such that as many vehicles enter each edge as leave it.

As in the paper's bridges, M is Q times exponentials of potentials: ``M = Q exp(G v)``. Here v holds
a potential for each edge and for each count. The matrix G adds, for each arc, the potential of the
edge that it enters and of the counts that see it, and subtracts that of the edge that it leaves.
The potentials minimise the convex dual ``sum M - v . count + variance . v^2 / 2``. Its Hessian
``G' diag(M) G + diag(variance)`` is a graph Laplacian, grounded wherever trips start and end. Since
they do so everywhere, its condition grows with the length of a trip and not with the size of the
network. So Newton's steps are found by conjugate gradients, in a few dozen rounds at any size.
Only on a long road of many short pieces is the Hessian factored.

Many periods are balanced side by side, as the columns of one array. Once they are scaled to a unit
diagonal, their Hessians are all much like the usual period's, whose inverse then cuts the rounds to
a fifth.
"""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._core.arrays import (
    TINY,
    Bools,
    Floats,
    dot,
    front_width,
    group_sum,
    log,
    ratio,
    runs,
    sparse_lu,
)
from .._core.chain import STEADY, Chain
from .._core.conjugate import Product, approximate_inverse, conjugate_gradients, dots
from ..roads._routing import TripFlows, mixed
from ..roads._turns import Turns
from ._stations import indicators

TOL, _ROUGH_TOL = 1e-9, 3e-3
"""The share by which any edge may be out of balance. A rough solve, for a validation, allows this
share of all traffic, which changes the errors that it reports by under 0.001."""
MOST_STEPS = 300
"""About ten steps are usual. Counts that contradict each other a thousandfold take about forty."""
_MOST_TOGETHER = 30
"""A period that needs more steps side by side is too unlike the usual one, and is solved alone."""
_UNMAPPED_JUNCTIONS = 20_000.0
"""A long edge has junctions that the graph leaves out, as a motorway of a national network has.
Its vehicles are taken to be replaced at those about once in this many metres."""
_SCALINGS = 2
"""The rounds of Sinkhorn's scaling towards the targets. More rounds would also reproduce the
targets' noise from one edge to the next, which conservation otherwise averages out."""
_COUNT_VARIANCE = 1e-3
"""A count's variance over its expected value. Conservation resists a change of an edge's flow as a
variance of about a tenth of the flow would, so a count is met to a hundredth of its misfit."""
_SD_WEIGHT = 10.0
"""A given sd adds this times ``sd^2 / expected`` to the variance. A count with an sd of 10% then
closes half of the gap that the regression has left."""
_VAGUE = 1e10
"""A count whose sd is this many times the flow says nothing."""
_QUIET = 1e-3
"""A flow below this share of the mean is met to the precision of one of that size."""
_LONGEST_STEP = 3.0
"""No step multiplies a flow by more than e to this power, beyond which Newton's model fails."""
_RIDGE = 1e-15
"""This share of the mean flow keeps the Hessian regular where a closed edge leaves a row empty."""
_FORCING = 1e-3, 0.1
"""The range of the relative residual to which a step is solved. The gradient is exact, so the
answer is too."""
_MOST_ROUNDS = 2000
"""Conjugate gradients stop after this many rounds. Their step still descends."""
_LONG_TRIP = 150
"""With this many edges in a trip, a step takes more rounds than factoring a long road costs."""
_BATCH, _BATCH_ARCS = (12, 32), 4_000_000
"""The fewest and the most periods that are balanced side by side, and the most arcs of them all."""
_APART = 0.999
"""A potential is nearly free of the others if this share of its diagonal is its own."""
_SAFE_GROWTH = 1.0
"""Up to here ``e^g - 1 - g < 0.72 g^2``, so a whole step of conjugate gradients passes Armijo's
test without being tried."""
_ARMIJO, _HALVINGS = 1e-4, 40
"""The share of the predicted decrease that a step must deliver, and how often it may be halved."""


def bare_chain(turns: Turns, size: int, commodities: int) -> Chain:
    """Return a chain without weights. Its arcs are the turns, the ends of trips, and the starts."""
    edges = np.arange(size)
    parked = np.full(size, size)  # The state after the last edge.
    src = np.concatenate([turns.src, edges, parked])
    dst = np.concatenate([turns.dst, parked, edges])
    weights = np.zeros((commodities, 1, len(src)))
    return Chain(STEADY, src, dst, weights, np.zeros((commodities, size + 1)), 1)


class RoutedTraffic:
    """Every commodity's routed trips, before any count is seen.

    Attributes
    ----------
    kinds : list of array
        The flow on each edge of each kind of trip, such as errands, over all commodities.
    total : TripFlows
        All trips together.
    on_arcs, on_edges : array
        The flows of each commodity, in a row each.
    chain : Chain
        The Markov chain that has these flows.
    trip_length : float
        The edges of a mean trip, for the commodity that has the most.
    """

    def __init__(
        self, bare: Chain, routes: list[list[TripFlows]], shares: Floats, length: Floats
    ) -> None:
        self.kinds = [mixed(list(kind), shares).flow for kind in zip(*routes, strict=True)]
        trips = [
            mixed(kinds, np.full(len(kinds), share)).settled()
            for kinds, share in zip(routes, shares, strict=True)
        ]
        self.total = mixed(trips)
        self.on_arcs = np.array([np.concatenate([t.turning, t.ends, t.starts]) for t in trips])
        self.on_edges = np.array([commodity.flow for commodity in trips])
        leaving = group_sum(self.on_arcs, bare.src, bare.size)
        start = np.zeros_like(leaving)
        start[:, -1] = ratio(leaving[:, -1], leaving[:, -1].sum())
        weights = log(ratio(self.on_arcs, leaving[:, bare.src]))
        self.chain = Chain(STEADY, bare.src, bare.dst, weights[:, None], log(start), 1)
        self._leaky = [_with_unmapped_junctions(commodity, length) for commodity in trips]
        self.trip_length = max(float(ratio(t.flow.sum(), t.starts.sum())) for t in self._leaky)

    def scaled(self, targets: Floats) -> Floats:
        """Return Q: the flows on the arcs, scaled towards each commodity's targets on the edges."""
        return np.array([_scaled(*pair) for pair in zip(self._leaky, targets, strict=True)])


def _with_unmapped_junctions(trips: TripFlows, length: Floats) -> TripFlows:
    """Let some of each edge's vehicles end their trips there, and as many start."""
    turns = trips.turns
    # The extra metre leaves no loop closed, even if its edges have no length.
    midpoints_apart = (length[turns.src] + length[turns.dst]) / 2 + 1.0
    replaced = trips.turning * -np.expm1(-midpoints_apart / _UNMAPPED_JUNCTIONS)
    starts, ends = trips.starts + turns.into(replaced), trips.ends + turns.out_of(replaced)
    return TripFlows(turns, trips.turning - replaced, starts, ends)


def _scaled(trips: TripFlows, target: Floats) -> Floats:
    """Scale the rows and columns of the turns in turn, as Sinkhorn's iteration does."""
    turns = trips.turns
    leaving = np.sqrt(ratio(target, trips.flow))
    starts, ends = trips.starts * leaving, trips.ends * leaving
    for _ in range(_SCALINGS):
        entering = ratio(target, turns.into(trips.turning * leaving[turns.src]) + starts)
        leaving = ratio(target, turns.out_of(trips.turning * entering[turns.dst]) + ends)
    turning = leaving[turns.src] * trips.turning * entering[turns.dst]
    return np.concatenate([turning, ends * leaving, starts * entering])


class Balanced(NamedTuple):
    """The flows on each commodity's arcs, and how they were found."""

    flows: Floats
    steps: int
    error: float
    """The largest share by which an edge's balance or a count's equation is off."""
    divergence: float
    """``sum (M log(M/Q) - M + Q)``."""


class _Dual:
    """The matrix G, and the solves with the Hessian. Each array has a column for each period."""

    def __init__(self, gains: sparse.csr_array, trip_length: float) -> None:
        self.gains = gains
        self.sums = gains.T
        self.sizes, self.squares = copy(self.sums), copy(self.sums)  # They share its indices.
        self.sizes.data, self.squares.data = abs(gains.data), gains.data**2
        # Each pair of entries in an arc's row of G gives one term above the Hessian's diagonal.
        arc = np.repeat(np.arange(gains.shape[0]), np.diff(gains.indptr))
        entry = np.arange(gains.nnz)
        later = gains.indptr[arc + 1] - entry - 1
        first, second = np.repeat(entry, later), runs(entry + 1, later)
        self._arc = arc[first]
        self._sign = gains.data[first] * gains.data[second]
        self._row, self._column = (gains.indices[e].astype(np.intp) for e in (first, second))
        ends = self._row.astype(np.int32), self._column.astype(np.int32)
        self._pattern = sparse.coo_matrix((self._sign, ends), shape=(gains.shape[1],) * 2)
        self._factors = trip_length > _LONG_TRIP and _is_narrow(self._pattern.tocsr())

    def _scaled(self, flows: Floats, ridge: Floats) -> tuple[Floats, Any, Any]:
        """Return the scale that makes one period's Hessian ``I + U + U'``, and U and U'."""
        scale = (self.squares @ flows + ridge).ravel() ** -0.5
        terms = self._sign * flows.take(self._arc)
        terms *= scale.take(self._row) * scale.take(self._column)
        upper, lower = copy(self._pattern), self._pattern.T
        upper.data = lower.data = _flushed(terms)
        return scale, upper, lower

    def hessian(self, flows: Floats, variance: Floats) -> sparse.csr_array:
        """Return one period's scaled Hessian as a matrix."""
        scale, upper, lower = self._scaled(flows, variance + _RIDGE * _mean(self.sizes @ flows))
        return sparse.csr_array(sparse.eye_array(len(scale)) + upper + lower)

    def stepper(self, flows: Floats, variance: Floats) -> Callable[..., Floats]:
        """Return what finds one period's steps. On a long road, one factor serves them all."""
        if self._factors:
            with suppress(np.linalg.LinAlgError):
                return partial(self._step, sparse_lu(self.hessian(flows, variance)).solve)
        return partial(self._step, None)

    def _step(
        self, inverse: Product | None, flows: Floats, ridge: Floats, gradient: Floats, rtol: float
    ) -> Floats:
        """Return Newton's step for a single period, to the residual `rtol`."""
        scale, upper, lower = self._scaled(flows, ridge)

        def times(x: Floats) -> Floats:
            product = upper @ x
            product += lower @ x
            product += x
            return product

        values, norm = _unit(-scale * gradient.ravel())
        x = conjugate_gradients(times, values, rtol, _MOST_ROUNDS, inverse)
        return (scale * norm * x)[:, None]


def _is_narrow(upper: Any) -> bool:
    """Say whether a symmetric matrix is narrower than a square grid's, and so cheap to factor."""
    return front_width(sparse.csr_array(abs(upper) + abs(upper).T)) ** 2 < upper.shape[0]


class _SideBySide:
    """Finds the steps of several periods at once, by the `inverse` of the usual scaled Hessian.

    It works in single precision. That is faster, and a step needs no more.
    """

    def __init__(self, dual: _Dual, inverse: Product) -> None:
        self._inverse = inverse
        # Half of the arcs start or end a trip, and so add only to the diagonal.
        self._links = np.flatnonzero(np.diff(dual.gains.indptr) > 1)
        self._gains = dual.gains[self._links].astype(np.float32)
        self._sums = sparse.csr_array(self._gains.T)
        self._unlinked = dual.squares.multiply(np.diff(dual.gains.indptr) == 1).tocsr()
        self._unlinked.eliminate_zeros()
        self._linked = self._sums.power(2)

    def step(self, flows: Floats, ridge: Floats, gradient: Floats, rtol: float) -> Floats:
        """Return Newton's step for each period, to the residual `rtol`."""
        # In units of its mean flow, any period is within the range of single precision.
        linking = flows.take(self._links, axis=0)
        grounding = self._unlinked @ flows + ridge
        unit = 1 / _mean(flows)
        linking *= unit
        weights = _flushed(linking.astype(np.float32), 1e-25)
        grounding = np.clip(grounding * unit, 1e-25, 1e35).astype(np.float32)
        scale = 1 / np.sqrt(self._linked @ weights + grounding)
        grounding *= scale * scale

        def times(x: Any) -> Any:
            on_links = self._gains @ (scale * x)
            on_links *= weights
            product = self._sums @ on_links
            product *= scale
            product += grounding * x
            return product

        # A count that is vague in this period stands alone, even if it is usually exact. The usual
        # inverse would pass it the others' rounding, which its variance magnifies.
        apart = np.flatnonzero(grounding > _APART)

        def precondition(residual: Any) -> Any:
            own = residual.take(apart)
            residual.put(apart, 0.0)
            x = self._inverse(residual)
            residual.put(apart, own)
            x.put(apart, own)
            return x

        values, norm = _unit(gradient * -unit * scale)
        x = conjugate_gradients(times, values.astype(np.float32), rtol, _MOST_ROUNDS, precondition)
        return scale * x * norm


def _flushed(values: Any, least: float = 1e-15) -> Any:
    """Set to 0, in place, the values whose products could underflow, which is slow."""
    values *= abs(values) > least
    return values


def _unit(values: Floats) -> tuple[Floats, Floats]:
    """Return the columns scaled to a length of 1, and their lengths."""
    norm = np.sqrt(dots(values, values))
    return _flushed(values / (norm + TINY)), norm


def batch_size(periods: int, arcs: int) -> int:
    """Return how many periods can be balanced side by side."""
    fewest, most = _BATCH
    size = min(periods, most, _BATCH_ARCS // arcs)
    return size if size >= fewest else 1


class Balancer:
    """Solves the problem above for one set of counted places, whatever the counts are."""

    def __init__(self, routed: RoutedTraffic, counting: sparse.csr_array) -> None:
        self._routed = routed
        self._counting = counting
        chain = routed.chain
        # Trips start and end freely, so the last state has no potential.
        incidence = (indicators(chain.dst) - indicators(chain.src))[:, :-1]
        gains = sparse.hstack([sparse.block_diag([incidence] * chain.commodities), counting.T])
        self._dual = _Dual(sparse.csr_array(gains), routed.trip_length)
        self._side_by_side: _SideBySide | None = None

    def expect(self, targets: Floats, counts: Floats, sd: Floats, used: Bools) -> None:
        """Prepare to balance side by side many periods that are like this one."""
        flows, _, variance = self._posed(targets[None], counts[None], sd[None], used[None])
        if inverse := approximate_inverse(self._dual.hessian(flows, variance)):
            self._side_by_side = _SideBySide(self._dual, inverse)

    def _posed(
        self, targets: Floats, counts: Floats, sd: Floats, used: Bools
    ) -> tuple[Floats, Floats, Floats]:
        """Return Q, and each potential's count and variance, with a column for each period."""
        prior = np.array([self._routed.scaled(target).ravel() for target in targets])
        largest = prior.max(axis=1)
        prior = np.ascontiguousarray(prior.T)
        expected = self._counting @ prior
        expected = np.maximum(expected, _QUIET * _mean(expected)) + 1e-9 * largest
        counts, sd = counts.T, sd.T
        used = used.T & (largest > 0) & (sd < _VAGUE * expected)
        variance = _COUNT_VARIANCE * expected
        variance += _SD_WEIGHT * np.where(used, sd, 0.0) ** 2 / expected
        # A count that is not used gets so large a variance that its potential stays at 0.
        variance = np.where(used, variance, _VAGUE**2 * expected)
        # An edge's balance is like a count of 0 with no variance.
        balances = np.zeros((targets[0].size, len(targets)))
        wanted = np.vstack([balances, np.where(used, counts, 0)])
        return prior, wanted, np.vstack([balances, variance])

    def balanced(
        self, targets: Floats, counts: Floats, sd: Floats, used: Bools, tol: float | None = TOL
    ) -> list[Balanced]:
        """Return the flows near `targets` that meet the `used` counts. A `tol` of None is rough.

        The first axis of each argument is the period.
        """

        def alone(t: int) -> Balanced:
            return self.balanced(targets[[t]], counts[[t]], sd[[t]], used[[t]], tol)[0]

        dual = self._dual
        together = self._side_by_side if len(targets) > 1 else None
        if len(targets) > 1 and not together:
            return list(map(alone, range(len(targets))))
        flows, wanted, variance = self._posed(targets, counts, sd, used)
        find_step = together.step if together else dual.stepper(flows, variance)
        prior_total = np.einsum("ij->j", flows)

        goal = tol or _ROUGH_TOL
        potentials = np.zeros(wanted.shape)
        for steps in range(MOST_STEPS + 1):
            gradient = dual.sums @ flows - wanted + variance * potentials
            size = dual.sizes @ flows + wanted
            mean_size = _mean(size)
            misfit = abs(gradient) / (size + _QUIET * mean_size)
            worst = misfit.max()
            error = worst if tol else (dots(misfit, size) / len(size) / mean_size).max()
            if error <= goal or steps == (_MOST_TOGETHER if together else MOST_STEPS):
                break
            # Newton's model is off by about the misfit, so a closer solve would be wasted.
            rtol = float(np.clip(max(worst, goal / error / 2), *_FORCING))
            step = find_step(flows, variance + _RIDGE * mean_size, gradient, rtol)
            growth = dual.gains @ step
            if growth.max() > _SAFE_GROWTH:
                growth *= flows > 0
                for t in np.unique(np.flatnonzero(growth > _SAFE_GROWTH) % len(targets)).tolist():
                    own = step[:, t]
                    slope, softness = dot(gradient[:, t], own), dot(variance[:, t], own**2)
                    length = _step_length(flows[:, t].copy(), growth[:, t].copy(), slope, softness)
                    step[:, t] *= length
                    growth[:, t] *= length
            potentials += step
            flows *= np.exp(growth, out=growth)
        errors = misfit.max(axis=0) if tol else np.full(len(targets), error)
        divergence = np.maximum(dots(flows, dual.gains @ potentials - 1) + prior_total, 0.0)
        by_period = np.ascontiguousarray(flows.T).reshape(*targets.shape[:2], -1)
        columns = by_period, errors.tolist(), divergence.tolist()
        found = [Balanced(flow, steps, *rest) for flow, *rest in zip(*columns, strict=True)]
        return [alone(t) if together and not x.error <= goal else x for t, x in enumerate(found)]


def _mean(values: Floats) -> Floats:
    """Return each column's mean, above 0. `einsum` is several times as fast as `mean` at this."""
    return np.einsum("ij->j", values) / len(values) + TINY


def _step_length(flows: Floats, growth: Floats, slope: float, softness: float) -> float:
    """Halve a step until Armijo's test holds. The dual's rise is summed without cancellation."""
    length = _LONGEST_STEP / max(float(growth.max()), _LONGEST_STEP)
    for _ in range(_HALVINGS):
        bend = dot(flows, np.expm1(length * growth) - length * growth) + softness * length**2 / 2
        if bend <= (_ARMIJO - 1) * length * slope:
            break
        length /= 2
    return length
