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
``G' diag(M) G + diag(variance)`` is sparse, so Newton's method takes a few factorisations.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._core.arrays import Bools, Floats, dot, group_sum, log, ratio, sparse_lu
from .._core.chain import STEADY, Chain
from ..roads._routing import TripFlows, mixed
from ..roads._turns import Turns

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
_QUIET = 1e-3
"""A flow below this share of the mean is met to the precision of one of that size."""
_LONGEST_STEP = 3.0
"""No step multiplies a flow by more than e to this power, beyond which Newton's model fails."""
_STALE, _ROUGH_STALE = 0.25, 0.8
"""A factorisation is used again for as long as each step leaves under this share of the error. A
rough solve has few digits to gain, so slow steps cost it less than a new factorisation."""
_ARMIJO, _HALVINGS = 1e-4, 40
"""The share of the predicted decrease that a step must deliver, and how often it may be halved."""


def bare_chain(turns: Turns, size: int, commodities: int) -> Chain:
    """Return a chain without weights. Its arcs are the turns, the ends of trips, and the starts."""
    edges, parked = np.arange(size), np.full(size, size)
    src = np.concatenate([turns.src, edges, parked])
    dst = np.concatenate([turns.dst, parked, edges])
    weights, start = np.zeros((commodities, 1, len(src))), np.zeros((commodities, size + 1))
    return Chain(STEADY, src, dst, weights, start, 1)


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
    src, dst, size = trips.turns.src, trips.turns.dst, len(length)
    midpoints_apart = (length[src] + length[dst]) / 2 + 1.0  # The metre leaves no closed loop.
    replaced = trips.turning * -np.expm1(-midpoints_apart / _UNMAPPED_JUNCTIONS)
    starts = trips.starts + group_sum(replaced, dst, size)
    ends = trips.ends + group_sum(replaced, src, size)
    return TripFlows(trips.turns, trips.turning - replaced, starts, ends)


def _scaled(trips: TripFlows, target: Floats) -> Floats:
    """Scale the rows and columns of the turns in turn, as Sinkhorn's iteration does."""
    src, dst, size = trips.turns.src, trips.turns.dst, len(target)
    leaving = np.sqrt(ratio(target, trips.flow))
    starts, ends = trips.starts * leaving, trips.ends * leaving
    for _ in range(_SCALINGS):
        entering = ratio(target, group_sum(trips.turning * leaving[src], dst, size) + starts)
        leaving = ratio(target, group_sum(trips.turning * entering[dst], src, size) + ends)
    turning = leaving[src] * trips.turning * entering[dst]
    return np.concatenate([turning, ends * leaving, starts * entering])


class Balanced(NamedTuple):
    """The flows on each commodity's arcs, and how they were found."""

    flows: Floats
    steps: int
    error: float
    """The largest share by which an edge's balance or a count's equation is off."""
    divergence: float
    """``sum (M log(M/Q) - M + Q)``."""


class Balancer:
    """Solves the problem above for one set of counted places, whatever the counts are."""

    def __init__(self, routed: RoutedTraffic, counting: sparse.csr_array) -> None:
        chain, self._routed, self._counting = routed.chain, routed, counting
        arcs, shape = np.arange(len(chain.src)), (len(chain.src), chain.size)
        enters, leaves = (
            sparse.csr_array((np.ones(len(arcs)), (arcs, end)), shape)
            for end in (chain.dst, chain.src)
        )
        incidence = (enters - leaves)[:, :-1]  # Trips start and end freely, at the last state.
        gains = sparse.hstack([sparse.block_diag([incidence] * chain.commodities), counting.T])
        # Every Hessian has the same pattern, so one order of the unknowns serves them all.
        pattern = abs(gains).T @ abs(gains) + sparse.eye_array(gains.shape[1])
        self._order = np.argsort(sparse_lu(pattern).perm_c)
        self._gains = sparse.csc_array(gains)[:, self._order].tocsr()
        self._sums = self._gains.T.tocsr()
        self._sizes = abs(self._sums)

    def balanced(
        self, targets: Floats, counts: Floats, sd: Floats, used: Bools, rough: bool = False
    ) -> Balanced:
        """Return the flows near `targets` that meet the `used` counts, closely unless `rough`."""
        prior = self._routed.scaled(targets)
        flows, expected = prior.ravel(), self._counting @ prior.ravel()
        if not flows.any():
            return Balanced(prior, 0, 0.0, 0.0)
        expected = np.maximum(expected, _QUIET * expected.mean()) + 1e-9 * flows.max()
        variance = _COUNT_VARIANCE * expected + _SD_WEIGHT * np.minimum(sd, 1e100) ** 2 / expected
        # A count that is not used gets so large a variance that its potential stays at 0.
        wanted, variance = (
            np.append(np.zeros(targets.size), values)[self._order]
            for values in (np.where(used, counts, 0), np.where(used, variance, 1e20 * expected))
        )
        potentials, factor, error, steps = np.zeros(len(wanted)), None, np.inf, 0
        while True:
            gradient = self._sums @ flows - wanted + variance * potentials
            size = self._sizes @ flows + wanted
            misfit = abs(gradient) / (size + _QUIET * size.mean())
            previous, error = (
                error,
                float(dot(misfit, size) / size.sum() if rough else misfit.max()),
            )
            if error <= (_ROUGH_TOL if rough else TOL) or steps == MOST_STEPS:
                break
            if factor is None or error > (_ROUGH_STALE if rough else _STALE) * previous:
                # The ridge keeps closed edges, whose rows are empty, from making it singular.
                ridge = sparse.diags_array(variance + 1e-15 * size.mean())
                factor = sparse_lu((self._sums * flows) @ self._gains + ridge, "NATURAL")
            step = factor.solve(-gradient)
            growth = np.where(flows > 0, self._gains @ step, 0.0)
            length = _step_length(flows, growth, dot(gradient, step), dot(variance, step**2))
            potentials += length * step
            flows, steps = flows * np.exp(length * growth), steps + 1
        divergence = dot(flows, self._gains @ potentials) - flows.sum() + prior.sum()
        return Balanced(flows.reshape(prior.shape), steps, error, max(float(divergence), 0.0))


def _step_length(flows: Floats, growth: Floats, slope: float, softness: float) -> float:
    """Halve a step until Armijo's test holds. The dual's rise is summed without cancellation."""
    length = _LONGEST_STEP / max(float(growth.max()), _LONGEST_STEP)
    for _ in range(_HALVINGS):
        bend = dot(flows, np.expm1(length * growth) - length * growth) + softness * length**2 / 2
        if bend <= (_ARMIJO - 1) * length * slope:
            break
        length /= 2
    return length
