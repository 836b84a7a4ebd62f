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


class Balancer:
    """Solves the problem above for one set of counted places, whatever the counts are."""

    def __init__(self, routed: RoutedTraffic, counting: sparse.csr_array) -> None:
        self._routed = routed
        self._counting = counting
        chain = routed.chain
        # Trips start and end freely, so the last state has no potential.
        incidence = (indicators(chain.dst) - indicators(chain.src))[:, :-1]
        gains = sparse.hstack([sparse.block_diag([incidence] * chain.commodities), counting.T])
        # Every Hessian has the same pattern, so one order of the unknowns serves them all.
        pattern = abs(gains).T @ abs(gains) + sparse.eye_array(gains.shape[1])
        self._order = np.argsort(sparse_lu(pattern).perm_c)
        self._gains = sparse.csc_array(gains)[:, self._order].tocsr()
        """The matrix G, with its columns in that order."""
        self._sums = self._gains.T.tocsr()
        self._sizes = abs(self._sums)

    def balanced(
        self, targets: Floats, counts: Floats, sd: Floats, used: Bools, rough: bool = False
    ) -> Balanced:
        """Return the flows near `targets` that meet the `used` counts, closely unless `rough`."""
        prior = self._routed.scaled(targets)
        flows = prior.ravel()
        if not flows.any():
            return Balanced(prior, 0, 0.0, 0.0)
        expected = self._counting @ flows
        expected = np.maximum(expected, _QUIET * expected.mean()) + 1e-9 * flows.max()
        variance = _COUNT_VARIANCE * expected + _SD_WEIGHT * np.minimum(sd, 1e100) ** 2 / expected
        # A count that is not used gets so large a variance that its potential stays at 0.
        variance = np.where(used, variance, 1e20 * expected)
        # An edge's balance is like a count of 0 with no variance.
        balances = np.zeros(targets.size)
        variance = np.append(balances, variance)[self._order]
        wanted = np.append(balances, np.where(used, counts, 0))[self._order]

        tol, stale = (_ROUGH_TOL, _ROUGH_STALE) if rough else (TOL, _STALE)
        potentials = np.zeros(len(wanted))
        previous = np.inf
        for steps in range(MOST_STEPS + 1):
            gradient = self._sums @ flows - wanted + variance * potentials
            size = self._sizes @ flows + wanted
            misfit = abs(gradient) / (size + _QUIET * size.mean())
            error = float(dot(misfit, size) / size.sum() if rough else misfit.max())
            if error <= tol or steps == MOST_STEPS:
                break
            if not steps or error > stale * previous:
                # The ridge keeps closed edges, whose rows are empty, from making it singular.
                ridge = sparse.diags_array(variance + 1e-15 * size.mean())
                factor = sparse_lu((self._sums * flows) @ self._gains + ridge, "NATURAL")
            step = factor.solve(-gradient)
            growth = np.where(flows > 0, self._gains @ step, 0.0)
            length = _step_length(flows, growth, dot(gradient, step), dot(variance, step**2))
            potentials += length * step
            flows = flows * np.exp(length * growth)
            previous = error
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
