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
"""

from copy import copy
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._core.arrays import TINY, Bools, Floats, dot, group_sum, log, ratio, runs
from .._core.chain import STEADY, Chain
from ..roads._routing import TripFlows, mixed
from ..roads._turns import Turns
from ._stations import indicators

TOL, _ROUGH_TOL = 1e-9, 3e-3
"""The share by which any edge may be out of balance. A rough solve, for a validation, allows this
share of all traffic, which changes the errors that it reports by under 0.001."""
MOST_STEPS = 300
"""About ten steps are usual. Counts that contradict each other a thousandfold take about forty."""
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
_FORCING = 1e-3, 0.1
"""The range of the relative residual to which a step is solved. The gradient is exact, so the
answer is too."""
_MOST_ROUNDS = 2000
"""Conjugate gradients stop after this many rounds. Their step still descends."""
_BATCH_UNKNOWNS = 70_000
"""Periods are balanced side by side up to this size. The arrays then still fit the cache, and each
operation lasts long enough for threads to work at once."""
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
    """The matrix G for several periods side by side, and the products that the Hessian adds up."""

    def __init__(self, gains: sparse.csr_array, periods: int) -> None:
        self.gains = gains = sparse.block_diag([gains] * periods, format="csr")
        self.sums = gains.T
        # Single precision is faster, and a step needs no more. But it would magnify the last digits
        # of a rough solve's input, which is always one period.
        self._precision = np.float32 if periods > 1 else np.float64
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

    def step(self, flows: Floats, ridge: Floats, gradient: Floats, rtol: float) -> Floats:
        """Return Newton's step for each period's row of `gradient`, to the residual `rtol`."""
        # Scaled to a unit diagonal, the Hessian is I + U + U', with U above the diagonal.
        scale = (self.squares @ flows.ravel() + ridge.ravel()) ** -0.5
        terms = self._sign * flows.take(self._arc)
        terms *= scale.take(self._row) * scale.take(self._column)
        upper, lower = copy(self._pattern), self._pattern.T
        upper.data = lower.data = self._rounded(terms)
        # The periods share the rounds, so each is given the same weight in them.
        scale = scale.reshape(gradient.shape)
        norm = np.linalg.norm(scale * gradient, axis=1, keepdims=True)
        residual = self._rounded(ratio(-scale * gradient, norm).ravel())

        x = np.zeros_like(residual)
        direction = residual.copy()
        squared = dot(residual, residual)
        goal = rtol**2 * squared
        for _ in range(_MOST_ROUNDS):
            product = upper @ direction
            product += lower @ direction
            product += direction
            if not (curvature := dot(direction, product)) > 0:
                break
            x += squared / curvature * direction
            residual -= squared / curvature * product
            previous, squared = squared, dot(residual, residual)
            if squared <= goal:
                break
            direction *= squared / previous
            direction += residual
        return scale * norm * x.reshape(gradient.shape)

    def _rounded(self, values: Floats) -> Any:
        """Return values of at most 1 in the rounds' precision, without any that could underflow."""
        return (values * (abs(values) > 1e-15)).astype(self._precision, copy=False)


class Balancer:
    """Solves the problem above for one set of counted places, whatever the counts are.

    Attributes
    ----------
    batch : int
        How many periods are best balanced in one call.
    """

    def __init__(self, routed: RoutedTraffic, counting: sparse.csr_array) -> None:
        self._routed = routed
        self._counting = counting
        chain = routed.chain
        # Trips start and end freely, so the last state has no potential.
        incidence = (indicators(chain.dst) - indicators(chain.src))[:, :-1]
        gains = sparse.hstack([sparse.block_diag([incidence] * chain.commodities), counting.T])
        self.batch = max(_BATCH_UNKNOWNS // gains.shape[1], 1)
        self._dual = cache(partial(_Dual, sparse.csr_array(gains)))
        self._dual(1)

    def balanced(
        self, targets: Floats, counts: Floats, sd: Floats, used: Bools, tol: float | None = TOL
    ) -> list[Balanced]:
        """Return the flows near `targets` that meet the `used` counts. A `tol` of None is rough.

        The first axis of each argument is the period.
        """
        periods = len(targets)
        dual = self._dual(periods)
        prior = np.array([self._routed.scaled(target) for target in targets])
        flows = prior.reshape(periods, -1)

        def times(matrix: sparse.csr_array, values: Floats) -> Floats:
            return (matrix @ values.ravel()).reshape(periods, -1)

        def mean(values: Floats) -> Floats:
            return values.mean(axis=1, keepdims=True) + TINY

        expected = np.array([self._counting @ row for row in flows])
        expected = np.maximum(expected, _QUIET * mean(expected))
        expected += 1e-9 * flows.max(axis=1, keepdims=True)
        used = used & flows.any(axis=1, keepdims=True) & (sd < _VAGUE * expected)
        variance = _COUNT_VARIANCE * expected
        variance += _SD_WEIGHT * np.where(used, sd, 0.0) ** 2 / expected
        # A count that is not used gets so large a variance that its potential stays at 0.
        variance = np.where(used, variance, _VAGUE**2 * expected)
        # An edge's balance is like a count of 0 with no variance.
        balances = np.zeros((periods, targets[0].size))
        variance = np.hstack([balances, variance])
        wanted = np.hstack([balances, np.where(used, counts, 0)])

        goal = tol or _ROUGH_TOL
        potentials = np.zeros(wanted.shape)
        for steps in range(MOST_STEPS + 1):
            gradient = times(dual.sums, flows) - wanted + variance * potentials
            size = times(dual.sizes, flows) + wanted
            misfit = abs(gradient) / (size + _QUIET * mean(size))
            typical = (mean(misfit * size) - TINY) / mean(size)
            errors = misfit.max(axis=1) if tol else typical[:, 0]
            if errors.max() <= goal or steps == MOST_STEPS:
                break
            # Newton's model is off by about the misfit, so a closer solve would be wasted.
            rtol = np.clip(max(misfit.max(), goal / errors.max() / 2), *_FORCING)
            # The ridge keeps closed edges, whose rows are empty, from making the Hessian singular.
            step = dual.step(flows, variance + 1e-15 * mean(size), gradient, rtol)
            growth = np.where(flows > 0, times(dual.gains, step), 0.0)
            for t in range(periods):
                slope, softness = dot(gradient[t], step[t]), dot(variance[t], step[t] ** 2)
                length = _step_length(flows[t], growth[t], slope, softness)
                potentials[t] += length * step[t]
                growth[t] *= length
            flows = flows * np.exp(growth)
        terms = flows * (times(dual.gains, potentials) - 1)
        divergence = np.maximum(terms.sum(axis=1) + prior.sum(axis=(1, 2)), 0.0)
        columns = flows.reshape(prior.shape), errors.tolist(), divergence.tolist()
        return [Balanced(flow, steps, *rest) for flow, *rest in zip(*columns, strict=True)]


def _step_length(flows: Floats, growth: Floats, slope: float, softness: float) -> float:
    """Halve a step until Armijo's test holds. The dual's rise is summed without cancellation."""
    length = _LONGEST_STEP / max(float(growth.max()), _LONGEST_STEP)
    for _ in range(_HALVINGS):
        bend = dot(flows, np.expm1(length * growth) - length * growth) + softness * length**2 / 2
        if bend <= (_ARMIJO - 1) * length * slope:
            break
        length /= 2
    return length
