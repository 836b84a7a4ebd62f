"""A Poisson law of trips, from the steady form of the paper's Schrödinger system.

With A the moves, b the parking and c the creation, each times ``exp(potentials)`` of the counts
that it adds to, and with psi = psi-hat = 1 on the parking state, the system is::

    phi     = A phi + b             the weight of all ways to finish a trip
    phi-hat = A' phi-hat + c        the weight of all ways to have come

One `Solver` of ``I - A`` serves both. A state is visited ``phi * phi-hat`` times, and the
policy is ``A(i, j) phi(j) / phi(i)``. Both sums are finite only while the spectral radius of A is
below 1, which is exactly when phi comes out positive (``I - A`` is then an M-matrix).
"""

from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from .arrays import TINY, Bools, Floats, Ints, dot, group_sum, log, ratio
from .chain import Chain
from .m_matrix import ERROR, Plan, Solver, both_ways
from .paths import ArcSampler

_WIDEST = 1e150
"""Phi must lie within this factor of 1, which is half a double's range."""
_NEAR = 0.02
"""While no log probability has moved further than this, old factors serve in place of new ones.
Each round of iterative refinement then gains about two digits, and a new LU costs as much as about
30 rounds."""
_DEAR = 2000
"""With fewer cells than this, a new LU is as quick as refinement. On a grid of 500,000 edges,
refinement saves about a tenth of a solve's time."""
_REFINEMENTS, _REFINED = 8, 1e-12
"""The most rounds of refinement, and the relative correction at which they stop."""
_MANY = 20
"""More solves than this take thousands of products by iteration, which may pay for factors."""


class Network:
    """The open arcs of all commodities, side by side as one graph.

    A *cell* is a state of one commodity. The nodes are the cells that the open arcs touch, and then
    one node for the parking state of all commodities.

    Attributes
    ----------
    arcs, cells : array of int
        Positions in the chain's flattened (commodity, arc) and (commodity, state) arrays.
    size : int
        The number of cells, which is also the number of the parking state's node.
    src, dst : array of int
        The nodes that each arc leaves and enters.
    starts, stops : array of bool
        Whether each arc starts a trip, and whether it ends one.
    moves : array of int
        The arcs that do neither, in order of their source.
    memory : float
        The bytes that the factors of ``I - A`` may take.
    """

    def __init__(self, chain: Chain, is_open: Bools) -> None:
        self.chain = chain
        self.arcs = np.flatnonzero(is_open)
        k, arc = np.divmod(self.arcs, len(chain.src))
        parked = chain.commodities * chain.size
        src, dst = (
            np.where(end[arc] < chain.size - 1, k * chain.size + end[arc], parked)
            for end in (chain.src, chain.dst)
        )
        used = np.zeros(parked + 1, dtype=bool)
        used[src] = used[dst] = used[parked] = True
        number = np.cumsum(used) - 1
        self.cells = np.flatnonzero(used)[:-1]
        self.size = len(self.cells)
        self.src, self.dst = number[src], number[dst]
        self.starts, self.stops = self.src == self.size, self.dst == self.size
        moves = np.flatnonzero(~self.starts & ~self.stops)
        self.moves = moves[np.argsort(self.src[moves], kind="stable")]
        self.memory = np.inf
        self._plan: Plan | None = None

    @classmethod
    def of_prior(cls, chain: Chain) -> "Network":
        """Return the arcs that the prior gives a chance."""
        return cls(chain, prior_logs(chain) > -np.inf)

    def only(self, keep: Bools) -> "Network":
        """Return the network of the arcs to `keep`."""
        if keep.all():
            return self
        return Network(self.chain, self.spread(keep) > 0)

    def spread(self, values: Any) -> Floats:
        """Return values on the arcs in the chain's shape (commodities, arcs), with 0 elsewhere."""
        on_all_arcs = np.zeros((self.chain.commodities, len(self.chain.src)))
        on_all_arcs.flat[self.arcs] = values
        return on_all_arcs

    def graph(self, keep: Any = slice(None), weights: Floats | None = None) -> sp.csr_array:
        """Return the adjacency matrix of the arcs to `keep`, the parking state included."""
        src, dst = (end[keep].astype(np.int32) for end in (self.src, self.dst))
        values = np.ones(len(src)) if weights is None else weights
        return sp.csr_array((values, (src, dst)), shape=(self.size + 1,) * 2)

    def pieces(self, keep: Any = slice(None)) -> Ints:
        """Label each node with its strongly connected component, using the arcs to `keep`."""
        return csgraph.connected_components(self.graph(keep), connection="strong")[1]

    def on_a_trip(self, keep: Bools) -> Bools:
        """Return which of the arcs to `keep` lie on a path of such arcs from parking to parking."""
        piece = self.pieces(keep)
        return keep & (piece[self.src] == piece[-1]) & (piece[self.dst] == piece[-1])

    def reached(self, roots: Any, keep: Any = slice(None), *, backward: bool = False) -> Bools:
        """Return the nodes that the arcs to `keep` lead to from `roots`, forward or `backward`."""
        graph = self.graph(keep).T if backward else self.graph(keep)
        return csgraph.dijkstra(graph, indices=roots, unweighted=True, min_only=True) < np.inf

    def distances(self, logs: Floats, *, backward: bool = False) -> Floats:
        """Return minus the log weight of the likeliest way from parking to each node, or back.

        It is a guess from above: parallel arcs add up, and Dijkstra's method needs positive costs.
        """
        graph = self.graph(weights=np.maximum(-logs, 1e-9))
        return csgraph.dijkstra(graph.T if backward else graph, indices=self.size)

    def leading_to(self, arcs: Bools) -> Bools:
        """Return `arcs`, together with every arc from which a trip can go on to one of them."""
        if not arcs.any():
            return arcs
        before = self.reached(self.src[arcs], ~self.stops, backward=True)
        return arcs | (before[self.dst] & ~self.stops)

    @cached_property
    def _pattern(self) -> tuple[Ints, Ints]:
        """The column of each move, and where the moves of each row begin."""
        ends = np.cumsum(np.bincount(self.src[self.moves], minlength=self.size))
        return self.dst[self.moves].astype(np.int32), np.append(0, ends).astype(np.int32)

    def matrix(self, weights: Floats) -> sp.csr_array:
        """Return A for these weights of the arcs."""
        return sp.csr_array((weights[self.moves], *self._pattern), shape=(self.size,) * 2)

    def solver(self, weights: Floats, *, tentative: bool = False, many: bool = False) -> Solver:
        """Return a solver of ``I - A``. The first weights set the `Plan` that later ones follow."""
        matrix = self.matrix(weights)
        if self._plan is None:
            self._plan = Plan(matrix, self.memory, many=many)
        return Solver(matrix, self._plan, tentative=tentative)


def prior_logs(chain: Chain) -> Floats:
    """Return the log weight of each commodity's arcs, with its share on those that start a trip."""
    return chain.weights(0) + np.where(chain.src == chain.size - 1, chain.log_start[:, -1:], 0.0)


def _refined(near: "SteadyMessages", weights: Any, values: Floats, side: str) -> Floats:
    """Solve by iterative refinement, with the factors of a policy that is near `weights`."""
    # The weights are nearly a policy, so phi is near 1 and phi-hat is near the visits.
    x = np.ones(len(values)) if side == "N" else near.visits.copy()
    for _ in range(_REFINEMENTS):
        correction = near.solve(values - x + (weights if side == "N" else weights.T) @ x, side)
        x += correction
        if (abs(correction) <= _REFINED * x).all():
            return x
    raise np.linalg.LinAlgError("Iterative refinement did not converge.")


class SteadyMessages:
    """The trips whose arcs weigh ``exp(logs)``, at a level of 1.

    Raise `LinAlgError` if their total weight is not finite. Iteration starts from the messages
    `before`, whose policy the weights are a step from. If they are `near`, its factors are used
    again. The attributes are then still exact, but `solve` and the methods that call it answer for
    the nearby policy. Say so if `many` solves are to come.

    Attributes
    ----------
    logs, policy : array
        The weights with phi absorbed, as logs and as numbers: an arc's probability given its
        source, and for an arc that starts a trip, the trips that take it. They describe the same
        law, and stay in range however large the potentials grow.
    flows, visits : array
        The passages on each arc, and the visits to each cell.
    trips : float
        The number of trips, Z.
    error : float
        The relative error at which iteration was allowed to stop. It is 0 for exact messages.
    """

    def __init__(
        self,
        network: Network,
        logs: Floats,
        before: "SteadyMessages | None" = None,
        *,
        near: bool = False,
        many: bool = False,
        error: float = 0.0,
    ) -> None:
        self.network = network
        self._factored = old = before.factored if before is not None and near else None
        src, dst, size = network.src, network.dst, network.size
        weights = np.exp(logs)
        self.solver = solver = network.solver(weights, tentative=before is not None, many=many)
        parking = group_sum(weights[network.stops], src[network.stops], size)
        creation = group_sum(weights[network.starts], dst[network.starts], size)
        self.error = error if solver.plan.iterates and error > ERROR else 0.0
        if old is not None:
            old.solver.factored()  # The threads must find the factors ready.
            refined = partial(_refined, old, solver.weights)
            self._phi, phi_hat = both_ways(refined, parking, creation)
        elif solver.plan.iterates:
            self._phi = solver.solve(parking, "N", np.ones(size), error=error)
            phi_hat = np.zeros(size)
            if self._phi.min() >= 1 / _WIDEST:
                start = None if before is None else before.visits / self._phi
                phi_hat = solver.solve(creation, "T", start, error=error)
        else:
            self._phi, phi_hat = both_ways(solver.factored(), parking, creation)
        if not ((self._phi >= 1 / _WIDEST) & (self._phi < _WIDEST)).all():
            raise np.linalg.LinAlgError("The trips have no finite weight.")
        log_phi = np.append(np.log(self._phi), 0.0)
        self.logs = logs + log_phi[dst] - log_phi[src]
        self.policy = np.exp(self.logs)
        visits = self._phi * phi_hat
        if not self.error and visits.min(initial=0.0) < -1 / _WIDEST:
            raise np.linalg.LinAlgError("The trips circle for too long to be counted.")
        self.visits: Floats = np.maximum(visits, 0.0)
        self.flows = self.policy * np.append(self.visits, 1.0)[src]
        self.trips = float(self.policy[network.starts].sum())
        if self.error:  # With the trips that phi's residual loses, Z has only the error's square.
            self.trips += dot(self.visits, group_sum(self.policy, src, size + 1)[:-1] - 1)
        solver.tentative = False
        if solver.plan.iterates:  # With no factors to keep, the policy is the better scaled matrix.
            self.solver, self._phi = network.solver(self.policy), np.ones(size)

    @property
    def factored(self) -> "SteadyMessages":
        """The messages whose factorisation serves these: themselves, or those they are near."""
        return self._factored or self

    def moved_to(self, logs: Floats, error: float = 0.0) -> "SteadyMessages":
        """Return the messages of other weights, without a new factorisation if they are near."""
        is_dear = self.network.size >= _DEAR and not self.solver.plan.iterates
        if is_dear and abs(logs - self.factored.logs).max() < _NEAR:
            with suppress(np.linalg.LinAlgError):
                return SteadyMessages(self.network, logs, self, near=True)
        return SteadyMessages(self.network, logs, self, error=error)

    @classmethod
    def of_any_range(cls, network: Network, logs: Floats) -> "SteadyMessages":
        """Return the messages of log probabilities, even where phi itself would underflow."""
        src, dst = network.src, network.dst
        with suppress(np.linalg.LinAlgError):
            return cls(network, logs)
        with suppress(np.linalg.LinAlgError):  # Absorb each cell's likeliest way to the end first.
            distance = network.distances(logs, backward=True)
            return cls(network, logs - distance[dst] + distance[src])
        # Over 1e150 ways are about as likely. Absorb as much of phi as a double holds, and repeat.
        while True:
            weights = np.exp(logs)
            parking = group_sum(weights * network.stops, src, network.size + 1)[:-1]
            phi = network.solver(weights).solve(parking)
            if not 0 <= phi.min() < 1 / _WIDEST:
                return cls(network, logs)
            log_phi = np.append(np.log(phi + _WIDEST**-2), 0.0)
            logs = logs + log_phi[dst] - log_phi[src]

    def solve(self, values: Floats, side: str, rtol: float = 0.0) -> Floats:
        """Solve with ``I - P``, or given "T" its transpose, where P is the policy's moves.

        Iteration may stop at the relative residual `rtol`.
        """
        if self._factored is not None:
            return self._factored.solve(values, side, rtol)
        if side == "N":
            return self.solver.solve(self._phi * values, side, rtol=rtol) / self._phi
        scale = self.visits + TINY if rtol else None
        return self._phi * self.solver.solve(values / self._phi, side, rtol=rtol, scale=scale)

    def solve_both_ways(
        self, plain: Floats, transposed: Floats, rtol: float
    ) -> tuple[Floats, Floats]:
        """Solve with ``I - P`` and with its transpose."""
        if self.solver.plan.iterates:
            return self.solve(plain, "N", rtol), self.solve(transposed, "T", rtol)
        self.factored.solver.factored()  # The threads must find the factors ready.
        return both_ways(self.solve, plain, transposed)

    def ahead(self, rewards: Floats, rtol: float = 0.0) -> Floats:
        """Return what a trip still earns from each node, on average, given rewards on the arcs.

        It is also the change of log phi when `rewards` are added to `logs`.
        """
        earned = group_sum(self.policy * rewards, self.network.src, self.network.size + 1)[:-1]
        return np.append(self.solve(earned, "N", rtol), 0.0)

    def carried(self, arrivals: Floats) -> Floats:
        """Return the visits to each node that follow from arrivals along the arcs."""
        entering = group_sum(arrivals, self.network.dst, self.network.size + 1)[:-1]
        return np.append(self.solve(entering, "T"), 0.0)

    def covariance(self, rewards: Floats) -> Floats:
        """Return the covariance of each arc's passages with the total reward of all trips.

        It is also the change of `flows` when `rewards` are added to `logs`. A passage is
        correlated with its own reward, with those still ahead, and with those of the way there.
        """
        network = self.network
        direct = self.flows * rewards
        before = self.policy * self.carried(direct)[network.src]
        return direct + self.flows * self.ahead(rewards)[network.dst] + before

    def scatter(self, rng: np.random.Generator) -> Floats:
        """Return a draw with the covariance of `flows`: each node's choices, carried onward."""
        network = self.network
        noise = np.sqrt(self.flows) * rng.standard_normal(len(self.flows))
        totals = group_sum(noise, network.src, network.size + 1)
        totals[-1] = 0.0  # The number of trips is Poisson, but each visit has exactly one way on.
        noise -= self.policy * totals[network.src]
        return noise + self.policy * self.carried(noise)[network.src]


class TripLaw:
    """The flows of a steady chain, one row per commodity. They determine a Markov law of trips.

    Any flows that are conserved at every state will do. `marginal` and `policy` ignore their step
    `t`, which they take only so that callers can treat this law like one in time.
    """

    def __init__(self, chain: Chain, flows: Floats) -> None:
        self.chain, self._flows = chain, flows

    def total_flows(self) -> Floats:
        """Return the passages on each arc."""
        return self._flows

    def marginal(self, t: Any = None) -> Floats:
        """Return the visits to each state. Those to the parking state are the trips."""
        return group_sum(self._flows, self.chain.src, self.chain.size)

    def policy(self, t: Any = None) -> Floats:
        """Return each arc's probability given its source, or 0 where no trip comes."""
        return ratio(self._flows, self.marginal()[:, self.chain.src])

    def messages(self, solves: float = np.inf) -> SteadyMessages:
        """Return the messages of the arcs in use, for so many `solves`. Their flows are these."""
        network = Network(self.chain, self._flows > 0)
        network = network.only(network.on_a_trip(np.ones(len(network.arcs), dtype=bool)))
        policy, flows = self.policy().flat[network.arcs], self._flows.flat[network.arcs]
        logs = log(np.where(network.starts, flows, policy))
        return SteadyMessages(network, logs, many=solves > _MANY)

    def destinations(self, origins: Ints, only: int | None) -> Floats:
        """Return the trips from each origin that end in each state, of one commodity or all."""
        messages, size = self.messages(len(origins)), self.chain.size
        network = messages.network
        trips = np.zeros((len(origins), size))
        k, arc = np.divmod(network.arcs, len(self.chain.src))
        first = network.starts & (True if only is None else k == only)
        for row, origin in zip(trips, origins, strict=True):
            visits = messages.carried(messages.flows * (first & (self.chain.dst[arc] == origin)))
            ending = np.maximum(visits[network.src], 0.0) * messages.policy * network.stops
            row[:] = group_sum(ending, self.chain.src[arc], size)
        return trips

    def walk(self, count: int, only: int | None, rng: np.random.Generator) -> list[Ints]:
        """Return independent trips, each as positions in the flat (commodity, arc) array."""
        chain, arcs = self.chain, len(self.chain.src)
        sampler, dst = ArcSampler(chain), chain.ends(chain.commodities)[1]
        sampler.follow(self.policy())
        trips = self.marginal()[:, -1]
        shares = trips / trips.sum() if only is None else np.eye(1, len(trips), only)[0]
        cell = (rng.choice(len(trips), count, p=shares) + 1) * chain.size - 1
        under_way = np.arange(count)
        walkers, taken = [np.arange(0)], [np.arange(0)]
        while len(under_way):
            arc = sampler.draw(cell, rng)
            walkers.append(under_way)
            taken.append(arc)
            onward = chain.dst[arc % arcs] < chain.size - 1
            under_way, cell = under_way[onward], dst[arc[onward]]
        by_walker = np.concatenate(walkers)
        in_order = np.concatenate(taken)[np.argsort(by_walker, kind="stable")]
        return np.split(in_order, np.cumsum(np.bincount(by_walker, minlength=count)))[:-1]
