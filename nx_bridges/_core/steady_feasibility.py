"""Whether any trips fit the exact counts, decided before the first Newton step.

Trips give exactly the flows that are conserved at every state and that hang together with the
parking state. Conservation is a linear program. By Farkas' lemma it fails if and only if there are
prices on the counts, and potentials on the states, under which no arc earns anything and yet the
counts are worth more than nothing. Within a strongly connected piece of arcs that no exact count
touches, any flow can be made up, so each such piece shrinks to one node. On a road network that
leaves a program of a few nodes, or none.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .arrays import Bools, Floats, Ints, one_hot
from .steady_law import Network

_LARGEST_COUNT = 1e6
"""Counts are scaled to this, so that HiGHS's tolerance of 1e-7 is 1e-13 of the largest."""
_DEAREST = 100.0
"""The largest price that may prove an arc empty. Rounding of the counts then earns far below 1."""
_ROUNDING = 1e-13
"""A conflict below this share of the counts is within the linear program's tolerance."""


@dataclass(eq=False)
class Trap(Exception):
    """Trips reach these cells and never end. They are flat (commodity, state) numbers."""

    cells: Ints
    closed: bool = True
    """False if there is a way out, but one too unlikely for double precision."""


@dataclass(eq=False)
class Conflict(Exception):
    """No trips fit the exact counts."""

    prices: Floats
    """Every trip adds at least as much to the counts of negative price as to those of positive."""
    cut_off: Ints
    """Any counts that no trip can add to, once the counts that have a price are met."""


def refuse_traps(network: Network) -> Network:
    """Return the arcs that trips reach. Raise `Trap` if some of those trips can never end."""
    reached = network.reached([network.size])
    piece = network.pieces()
    leads_on = np.zeros(piece.max() + 1, dtype=bool)
    leads_on[piece[network.src][piece[network.src] != piece[network.dst]]] = True
    trapped = reached & ~leads_on[piece] & (piece != piece[-1])
    if trapped.any():
        raise Trap(network.cells[trapped[:-1]])
    return network.only(reached[network.src])


def usable_arcs(
    network: Network, counting: sp.csr_array, target: Floats, exact: Bools, tol: float
) -> Bools:
    """Return the arcs that can carry trips under the exact counts, or raise `Conflict`.

    Closing the others puts the optimum at finite potentials, where Newton's method is quadratic.
    """
    zero, wanted = exact & (target == 0), exact & (target > 0)
    nothing = np.zeros(len(target))

    def settled(is_open: Bools, wanted: Bools, prices: Floats) -> Bools:
        """Keep what lies on a trip, and refuse a count that is left without any arc."""
        usable = network.on_a_trip(is_open) if not is_open.all() else is_open
        lost = np.flatnonzero(wanted & (counting @ usable.astype(float) == 0))
        never = lost[np.diff(counting.indptr)[lost] == 0]  # The prior gives these no arc at all.
        if len(never):
            raise Conflict(nothing, never)
        if len(lost):
            blocking = _in_the_way(network, is_open, counting[lost[:1]].indices)
            prices = prices - zero * (counting @ blocking.astype(float) > 0)
            raise Conflict(prices, lost[:1])
        return usable

    not_zero = counting.T @ zero.astype(float) == 0
    usable = settled(not_zero, wanted, nothing)
    if not wanted.any():
        return usable
    program = _PriceProgram(network, counting, target, exact)
    if program.is_free:
        return usable
    prices = program.conflict()
    # A quarter of `tol` leaves the rest to the solver.
    if prices @ target > max(tol / 4, _ROUNDING) * (abs(prices) @ target):
        raise Conflict(prices, np.zeros(0, dtype=int))
    empty, prices = program.forced_empty()
    # The program cannot tell a count below its tolerance from 0, which fits such a count too.
    wanted &= target > 10 * _ROUNDING * target[exact].max()
    return settled(not_zero & ~empty, wanted, prices * wanted) if empty.any() else usable


def _in_the_way(network: Network, is_open: Bools, arcs: Ints) -> Bools:
    """Return the closed arcs that keep trips from coming to `arcs`, or from ending after them."""
    on_the_way = np.zeros(len(is_open), dtype=bool)
    on_the_way[arcs] = True
    for near, far in ((network.src, network.dst), (network.dst, network.src)):
        reached = network.reached(near[arcs], is_open, backward=near is network.src)
        if not reached[-1]:
            on_the_way |= reached[far]
    return on_the_way & ~is_open


class _PriceProgram:
    """The linear programs over the exact counts' prices and the pieces' potentials."""

    def __init__(
        self, network: Network, counting: sp.csr_array, target: Floats, exact: Bools
    ) -> None:
        self._target, self._size = target, len(network.arcs)
        counts_on_arc = counting.T @ exact.astype(float)
        piece = network.pieces(counts_on_arc == 0)
        src, dst = piece[network.src], piece[network.dst]
        # A count with a loop of its own can be topped up to any value, whatever the others are.
        loops = (src == dst) & (counts_on_arc == 1)
        self.is_free = bool((counting @ loops.astype(float) > 0)[exact & (target > 0)].all())
        # One that has nothing but such loops can be left out.
        bound = exact & (counting @ (~loops).astype(float) > 0)
        self._priced = np.flatnonzero(bound)
        counting = sp.csc_array(counting[self._priced])
        self._arcs = np.flatnonzero((np.diff(counting.indptr) > 0) | (src != dst))
        self._counted = counting[:, self._arcs].T
        into, out_of = (one_hot(end[self._arcs], piece.max() + 1) for end in (dst, src))
        self._rise = into - out_of
        largest = target[self._priced].max(initial=0) or 1
        self._worth = target[self._priced] * (_LARGEST_COUNT / largest)

    def conflict(self) -> Floats:
        """Return the prices, of L1 norm 1, under which the counts are worth most.

        They are a vertex, so the counts that they name are an irreducible conflict.
        """
        counts, pieces = len(self._priced), self._rise.shape[1]
        norm = sp.csr_array(np.append(np.ones(2 * counts), np.zeros(pieces))[None])
        optimum = _minimise(
            np.concatenate([-self._worth, self._worth, np.zeros(pieces)]),
            sp.vstack([sp.hstack([self._counted, -self._counted, self._rise]), norm]),
            np.append(np.zeros(len(self._arcs)), 1.0),
            [(0, None)] * (2 * counts) + [(None, None)] * pieces,
        )
        return self._by_count(optimum[:counts] - optimum[counts : 2 * counts])

    def forced_empty(self) -> tuple[Bools, Floats]:
        """Return the arcs that lose under prices at which the counts lose nothing, and the prices.

        By complementary slackness no flow that fits uses them. This is facial reduction.
        """
        counts, pieces, arcs = len(self._priced), self._rise.shape[1], len(self._arcs)
        loss = sp.csr_array(np.append(-self._worth, np.zeros(pieces + arcs))[None])
        optimum = _minimise(
            np.append(np.zeros(counts + pieces), -np.ones(arcs)),
            sp.vstack([sp.hstack([self._counted, self._rise, sp.eye_array(arcs)]), loss]),
            np.zeros(arcs + 1),
            [(-_DEAREST, _DEAREST)] * counts + [(None, None)] * pieces + [(0, 1)] * arcs,
        )
        prices = self._by_count(optimum[:counts])
        empty = np.zeros(self._size, dtype=bool)
        if -(prices @ self._target) <= _ROUNDING * self._target[self._priced].max():
            empty[self._arcs] = optimum[counts + pieces :] > 0.5
        return empty, prices

    def _by_count(self, prices: Floats) -> Floats:
        """Return a price for every count, with 0 for those that the program leaves out."""
        all_prices = np.zeros(len(self._target))
        all_prices[self._priced] = prices * (abs(prices) > 1e-9)  # Less is the solver's rounding.
        return all_prices


def _minimise(costs: Floats, matrix: Any, limits: Floats, bounds: list[Any]) -> Floats:
    """Solve by the dual simplex method. Should that fail, 0 is feasible and proves nothing."""
    from scipy.optimize import linprog  # It is slow to import, and seldom needed.

    result = linprog(costs, sp.csc_array(matrix), limits, bounds=bounds, method="highs-ds")
    return result.x if result.success else np.zeros(len(costs))
