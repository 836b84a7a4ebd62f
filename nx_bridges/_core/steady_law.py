"""A Poisson law of trips, from the steady form of the paper's Schrödinger system.

With A the moves, b the parking and c the creation, each times ``exp(potentials)`` of the counts
that it adds to, and with psi = psi-hat = 1 on the parking state, the system is::

    phi     = A phi + b             the weight of all ways to finish a trip
    phi-hat = A' phi-hat + c        the weight of all ways to have come

One LU factorisation of ``I - A`` serves both. A state is visited ``phi * phi-hat`` times, and the
policy is ``A(i, j) phi(j) / phi(i)``. Both sums are finite only while the spectral radius of A is
below 1, which is exactly when phi comes out positive (``I - A`` is then an M-matrix).
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.sparse.linalg import bicgstab

from .arrays import Bools, Floats, Ints, front_width, group_sum, log, ratio, sparse_lu
from .chain import Chain
from .paths import ArcSampler
from .sweep import cores, in_threads

_Solver = Callable[[Floats, str], Floats]
"""Solves with ``I - A`` given "N", and with its transpose given "T"."""

PANEL = 4
"""SuperLU updates this many columns at a time. A road network's factors have few wider blocks."""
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
_THREADED = 20_000
"""From this many cells, one solve takes far longer than it takes to start a thread."""
_PLANAR = 60
"""A front is a dense block of the LU. In a road network, the widest has up to 20 entries for each
cell. This many mark a small world, whose LU would be dense, and where Krylov methods are fast."""
_DENSE_IS_QUICK = 500
"""A dense front up to this wide factors in milliseconds, whatever the graph."""
_TWO_WAY = 0.8
"""Moves count as two-way if this share have a reverse. Over 0.9 do in a street graph, and under 0.5
in its line graph."""
_KRYLOV_ROUNDS, _KRYLOV_TOL = 3000, 1e-13
"""A small world needs tens of rounds. The tolerance leaves a margin below the default `tol`."""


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
        The arcs that do neither.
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
        self.moves = np.flatnonzero(~self.starts & ~self.stops)
        self._order: Ints | None = None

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
    def _front(self) -> int:
        """The widest dense block of the LU. A graph's treewidth is at most its cycles, plus 1."""
        links = self.graph(self.moves)
        links = sp.csr_array(links + links.T)
        cycles = links.nnz // 2 - self.size + csgraph.connected_components(links)[0]
        return min(front_width(links), cycles)

    @property
    def dense_entries(self) -> int:
        """About how many entries the LU has beyond those of a planar graph's."""
        wide = self._front > _DENSE_IS_QUICK and self._front**2 > _PLANAR * self.size
        return self._front**2 if wide else 0

    @cached_property
    def is_small_world(self) -> bool:
        """Whether to iterate in place of factoring: if the LU is dense, and a trial converges."""
        if not self.dense_entries:
            return False
        prior = self.system(np.exp(prior_logs(self.chain).flat[self.arcs]))
        try:
            _iterated(prior, _KRYLOV_ROUNDS // 10)(np.ones(self.size), "T")
        except np.linalg.LinAlgError:  # The trips are too long for Krylov's method to follow.
            return False
        return True

    @cached_property
    def ordering(self) -> str:
        """SuperLU's fill-reducing order for these moves.

        Minimum degree suits moves that mostly go both ways. Turns do not, and COLAMD, which orders
        edges by the junction that they share, fills their factors up to half as much.
        """
        links = self.graph(self.moves)
        return "MMD_AT_PLUS_A" if links.multiply(links.T).nnz > _TWO_WAY * links.nnz else "COLAMD"

    def system(self, weights: Floats, position: Ints | None = None) -> sp.csc_array:
        """Return ``I - A`` for these weights of the arcs, with the cells at `position`."""
        cells = np.arange(self.size, dtype=np.int32)
        position = cells if position is None else position
        rows, columns = (np.append(position[e[self.moves]], cells) for e in (self.src, self.dst))
        values = np.append(-weights[self.moves], np.ones(self.size))
        return sp.csc_array((values, (rows, columns)), shape=(self.size,) * 2)

    def solver(self, weights: Floats) -> _Solver:
        """Factor ``I - A``. Raise `LinAlgError` if it is singular."""
        if not self.size:
            return lambda values, _: values
        if self.is_small_world:
            return _iterated(self.system(weights))
        if self._order is None:  # Finding the order costs as much as factoring, so it is kept.
            first = sparse_lu(self.system(weights), self.ordering, panel=PANEL)
            self._order = first.perm_c.copy()
            return first.solve
        position, order = self._order, np.argsort(self._order)
        lu = sparse_lu(self.system(weights, position), "NATURAL", panel=PANEL)
        return lambda values, side: lu.solve(values[order], side)[position]


def prior_logs(chain: Chain) -> Floats:
    """Return the log weight of each commodity's arcs, with its share on those that start a trip."""
    return chain.weights(0) + np.where(chain.src == chain.size - 1, chain.log_start[:, -1:], 0.0)


def solve_both_ways(solve: _Solver, plain: Floats, transposed: Floats) -> tuple[Floats, Floats]:
    """Solve with a matrix and with its transpose. SuperLU lets two threads do that at once."""
    if len(plain) < _THREADED or cores() == 1:
        return solve(plain, "N"), solve(transposed, "T")
    first, second = in_threads(lambda task: solve(*task), [(plain, "N"), (transposed, "T")])
    return first, second


def _iterated(matrix: sp.csc_array, rounds: int = _KRYLOV_ROUNDS) -> _Solver:
    """Solve by BiCGSTAB, which needs no factors."""

    def solve(values: Floats, side: str) -> Floats:
        system = matrix if side == "N" else matrix.T
        scale = abs(values).max() or 1.0
        # A start with no zeros keeps BiCGSTAB from breaking down on a sparse right-hand side.
        start = np.random.default_rng(0).random(len(values))
        x, failed = bicgstab(system, values / scale, x0=start, rtol=_KRYLOV_TOL, maxiter=rounds)
        if failed:
            raise np.linalg.LinAlgError("BiCGSTAB did not converge.")
        return scale * x

    return solve


def _refined(near: "SteadyMessages", weights: Floats) -> _Solver:
    """Solve by iterative refinement, with the factors of a policy that is near `weights`."""
    network = near.network
    src, dst, moves = network.src[network.moves], network.dst[network.moves], weights[network.moves]

    def solve(values: Floats, side: str) -> Floats:
        rows, columns = (src, dst) if side == "N" else (dst, src)
        # The weights are nearly a policy, so phi is near 1 and phi-hat is near the visits.
        x = np.ones(network.size) if side == "N" else near.visits.copy()
        for _ in range(_REFINEMENTS):
            residual = values - x + group_sum(moves * x[columns], rows, network.size)
            correction = near.solve(residual, side)
            x += correction
            if (abs(correction) <= _REFINED * x).all():
                return x
        raise np.linalg.LinAlgError("Iterative refinement did not converge.")

    return solve


class SteadyMessages:
    """The trips whose arcs weigh ``exp(logs)``, at a level of 1.

    Raise `LinAlgError` if their total weight is not finite. Given messages whose policy is `near`
    these weights, their factors are used again. The attributes are then still exact, but `solve`
    and the methods that call it answer for the nearby policy.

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
    """

    def __init__(
        self, network: Network, logs: Floats, near: "SteadyMessages | None" = None
    ) -> None:
        self.network = network
        self._factored: SteadyMessages | None = None if near is None else near.factored
        src, dst, size = network.src, network.dst, network.size
        weights = np.exp(logs)
        self._solver = network.solver(weights) if near is None else _refined(near, weights)
        parking = group_sum(weights * network.stops, src, size + 1)[:size]
        creation = group_sum(weights * network.starts, dst, size + 1)[:size]
        self._phi, phi_hat = solve_both_ways(self._solver, parking, creation)
        if not ((self._phi >= 1 / _WIDEST) & (self._phi < _WIDEST)).all():
            raise np.linalg.LinAlgError("The trips have no finite weight.")
        log_phi = np.append(np.log(self._phi), 0.0)
        self.logs = logs + log_phi[dst] - log_phi[src]
        self.policy = np.exp(self.logs)
        self.visits: Floats = np.maximum(self._phi * phi_hat, 0.0)
        self.flows = self.policy * np.append(self.visits, 1.0)[src]
        self.trips = float(self.policy[network.starts].sum())
        if network.is_small_world:  # Unlike factors, BiCGSTAB loses as many digits as phi spans.
            self._solver, self._phi = network.solver(self.policy), np.ones(size)

    @property
    def factored(self) -> "SteadyMessages":
        """The messages whose factorisation serves these: themselves, or those they are near."""
        return self._factored or self

    def moved_to(self, logs: Floats) -> "SteadyMessages":
        """Return the messages of other weights, without a new factorisation if they are near."""
        is_dear = self.network.size >= _DEAR and not self.network.is_small_world
        if is_dear and abs(logs - self.factored.logs).max() < _NEAR:
            with suppress(np.linalg.LinAlgError):
                return SteadyMessages(self.network, logs, self)
        return SteadyMessages(self.network, logs)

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
            phi = network.solver(weights)(parking, "N")
            if not 0 <= phi.min() < 1 / _WIDEST:
                return cls(network, logs)
            log_phi = np.append(np.log(phi + _WIDEST**-2), 0.0)
            logs = logs + log_phi[dst] - log_phi[src]

    def solve(self, values: Floats, side: str) -> Floats:
        """Solve with ``I - P``, or given "T" its transpose, where P is the policy's moves."""
        if self._factored is not None:
            return self._factored.solve(values, side)
        if side == "N":
            return self._solver(self._phi * values, side) / self._phi
        return self._phi * self._solver(values / self._phi, side)

    def ahead(self, rewards: Floats) -> Floats:
        """Return what a trip still earns from each node, on average, given rewards on the arcs.

        It is also the change of log phi when `rewards` are added to `logs`.
        """
        earned = group_sum(self.policy * rewards, self.network.src, self.network.size + 1)[:-1]
        return np.append(self.solve(earned, "N"), 0.0)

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

    def messages(self) -> SteadyMessages:
        """Return the messages of the arcs in use, whose flows are those of this law."""
        network = Network(self.chain, self._flows > 0)
        network = network.only(network.on_a_trip(np.ones(len(network.arcs), dtype=bool)))
        policy, flows = self.policy().flat[network.arcs], self._flows.flat[network.arcs]
        return SteadyMessages(network, log(np.where(network.starts, flows, policy)))

    def destinations(self, origins: Ints, only: int | None) -> Floats:
        """Return the trips from each origin that end in each state, of one commodity or all."""
        messages, size = self.messages(), self.chain.size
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
