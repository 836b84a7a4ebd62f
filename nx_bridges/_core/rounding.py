"""Round a law on paths to whole agents that meet the hard counts.

The *entries* of a plan are the agents in each cell at each step, and on each commodity's arcs
between the steps. They are a flow on the network expanded in time, where the entry of a cell leads
from its entrance to its exit. The commodities' layers join at the two ends, in the groups of cells
that are counted together there.

A network's matrix is totally unimodular. So with counts only at the ends, some whole flow rounds
every entry up or down. Other counts tie distant entries together, and make the problem NP-hard.

The nearest plan is not always a typical one. Thousands of flows of 0.001 are nearest to a plan that
sends everybody along the likeliest arcs, which has neither the law's cost nor its flows over time.
So the rounding goes by the number of fractions:

- Few are rounded by an integer program, to the nearest plan that keeps the flows over time.
- For some thousands, a linear program does that, and keeps the cost. It leaves some fractions.
- Those, and all the fractions of a large law, are rounded without bias by `round_flow`.

Counts that the rounding breaks are then mended by programs over ever wider surroundings. The last
takes in the whole network, and so it can prove that there is no plan.
"""

import time
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csgraph

from .arrays import Bools, Floats, Ints, group_sum, incidence
from .constraints import Constraints, partition
from .sweep import Sweep

WHOLE = 1e-6
"""A number of agents this near to a whole one is whole. HiGHS has the same tolerance."""
ENTRY_BYTES = 400
"""About what an entry takes in memory, with its columns in the programs' matrices."""
_SMALL = 5_000
"""A linear program rounds this many fractions in about a second."""
_TINY = 500
"""And an integer program this many."""
_RARE = 1e-3
"""Of two flows below this, an agent should take the larger, though both are about 1 away."""
_FAR = 100.0
"""The price of an agent beyond the two nearest whole numbers. Between those it is at most 1."""
_SUMS = 4.0
"""The same price for a sum of entries that users read, such as an edge's flow over all steps."""
_NODES = 1_000
"""The most nodes that one branch and bound may visit."""
_SECONDS = 60
"""SciPy can limit the work within one node only by the clock. Reaching this ends the search."""
_INFEASIBLE = 2
"""The status by which `scipy.optimize.milp` says that there is no solution."""


def round_flow(tail: Ints, head: Ints, flow: Floats, rng: np.random.Generator) -> Floats:
    """Round each arc's flow up or down, so that its mean is the flow and whole supplies are kept.

    Each node's supply gets an arc from outside, which makes the flow a circulation. That is written
    in binary, and cleared from its last digit up. An even number of the arcs at each node have that
    digit, so pairing them off splits them into cycles, as in Euler's theorem. Pushing the digit's
    value round each cycle, one way or the other at random, clears it and keeps every balance.
    """
    outside = int(max(tail.max(), head.max())) + 1
    digits = outside.bit_length() + 8  # Cutting off the rest upsets a supply once in 256 times.
    fraction = np.round(flow % 1 * 2**digits)
    supply = group_sum(fraction, tail, outside) - group_sum(fraction, head, outside)
    fixed = np.append(fraction, supply).astype(np.int64)
    # Arc a has the ends 2 a and 2 a + 1. They are listed by node.
    tails = np.append(tail, np.full(outside, outside))
    heads = np.append(head, np.arange(outside))
    ends = np.argsort(np.column_stack([tails, heads]).ravel(), kind="stable")
    ends = ends[fixed[ends >> 1] != 0]
    position = np.zeros(2 * len(fixed), dtype=np.int32)
    for digit in 2 ** np.arange(digits):
        odd = ends[(fixed & digit > 0)[ends >> 1]]
        if not len(odd):
            continue
        order = np.arange(len(odd) + 1, dtype=np.int32)
        position[odd] = order[:-1]
        # A walk goes to the arc's other end, and on by its neighbour in the list. So each cycle is
        # found twice, once for each direction.
        opposite = position[odd ^ 1]
        walks = sp.csr_array((np.ones(len(odd)), opposite ^ 1, order), shape=(len(odd),) * 2)
        count, cycle = csgraph.connected_components(walks, connection="strong")
        lot = rng.permutation(count)[cycle]
        at_tail = np.flatnonzero(odd & 1 == 0)
        fixed[odd[at_tail] >> 1] += np.where(lot[at_tail] > lot[opposite[at_tail]], digit, -digit)
    rounded = np.floor(flow) + (fixed[: len(flow)] >> digits)
    change = group_sum(rounded - flow, tail, outside) - group_sum(rounded - flow, head, outside)
    return rounded if abs(change).max() < 1 - WHOLE else round_flow(tail, head, flow, rng)


class Plan(NamedTuple):
    """Whole agents. If they miss some rows, this is the nearest that the search came."""

    starts: Ints
    """The agents in each flat cell at step 0."""
    flows: Ints
    """The agents on each commodity's arcs, with a row for each step."""
    is_impossible: bool
    """Whether it is proved that every plan misses some row."""


class _Rows(NamedTuple):
    """Sums of entries, their limits, and the price of each agent beyond those."""

    matrix: sp.csc_array
    least: Floats
    most: Floats
    price: Floats

    def with_sums(self, matrix: sp.csr_array, least: Floats, most: Floats) -> "_Rows":
        """Return these rows and some more, which are only wishes."""
        return _Rows(
            sp.csc_array(sp.vstack([self.matrix, matrix])),
            np.append(self.least, least),
            np.append(self.most, most),
            np.append(self.price, np.full(len(most), _SUMS)),
        )


class _Search:
    """The entries that the prior and the counts of zero leave open, and their values so far."""

    def __init__(
        self, sweep: Sweep, constraints: Constraints, agents: int, rng: np.random.Generator
    ) -> None:
        self.chain = chain = sweep.chain
        self.rng = rng
        times, steps = range(chain.steps + 1), range(chain.steps)
        zeros = constraints.scalings()
        anywhere = np.zeros_like(chain.log_start)
        logs = [zeros.on_states(t, anywhere if t else chain.log_start) for t in times]
        logs += [zeros.on_arcs(t, chain.weights(t)) for t in steps]
        # All the cells come first, step by step, and then all the arcs.
        self.first_arc = len(times) * chain.log_start.size
        self.is_open = np.concatenate(logs, axis=None) > -np.inf
        masses = [*map(sweep.marginal, times), *map(sweep.flows, steps)]
        self.mean = agents * np.concatenate(masses, axis=None)[self.is_open]
        self.floor = np.floor(self.mean + WHOLE)
        self.ceiling = np.ceil(self.mean - WHOLE)
        self.values = self.mean.clip(self.floor, self.ceiling)
        self.is_out_of_time = False

        src, dst = chain.ends(chain.commodities)
        entrance = np.arange(self.first_arc).reshape(len(times), -1)
        way_out = entrance + self.first_arc
        entrance[0] = 2 * self.first_arc + partition(chain, constraints, 0).group.ravel()
        way_out[-1] = entrance.max() + 1 + partition(chain, constraints, chain.steps).group.ravel()
        self.tail = np.append(entrance, way_out[:-1, src])[self.is_open]
        self.head = np.append(way_out, entrance[1:, dst])[self.is_open]
        every = np.arange(len(self.mean))
        shape = way_out.max() + 1, len(every)
        arrivals = incidence(self.head, every, shape) - incidence(self.tail, every, shape)
        self.balance = sp.csc_array(arrivals[: 2 * self.first_arc])

        states = np.arange(chain.size)
        self.here = self._spread(states, chain.src)
        self.there = self._spread(states, chain.dst)
        self.counts = self._counts(constraints, agents)

    def _spread(self, on_states: Any, on_arcs: Any) -> Any:
        """Give each entry a value, from arrays that broadcast to (step, commodity, place)."""
        chain = self.chain
        cells = chain.steps + 1, chain.commodities, chain.size
        arcs = chain.steps, chain.commodities, len(chain.src)
        values = np.append(np.broadcast_to(on_states, cells), np.broadcast_to(on_arcs, arcs))
        return values[self.is_open]

    def _counts(self, constraints: Constraints, agents: int) -> _Rows:
        """Return the hard rows, and after them one that counts all the agents."""
        chain = self.chain
        hard = np.flatnonzero(constraints.hard)
        cells, arcs = chain.log_start.size, len(chain.src)
        rows, columns = [np.full(cells, len(constraints.target))], [np.arange(cells)]
        for offset, counts in zip(constraints.offsets[:-1], constraints.count_sets, strict=True):
            if counts.stop is None:
                row, column = counts.entries(chain.commodities, chain.size)
                firsts = np.array([counts.start * cells])
            else:
                row, column = counts.entries(chain.commodities, arcs)
                steps = np.arange(counts.start, counts.stop)
                firsts = self.first_arc + steps * chain.commodities * arcs
            rows.append(np.tile(offset + row, len(firsts)))
            columns.append(np.add.outer(firsts, column).ravel())
        shape = len(constraints.target) + 1, len(self.is_open)
        matrix = incidence(np.concatenate(rows), np.concatenate(columns), shape)
        matrix = sp.csc_array(matrix[np.append(hard, shape[0] - 1)])[:, self.is_open]
        most = np.floor(agents * np.append(constraints.target[hard], 1) + WHOLE)
        least = np.where(np.append(constraints.upper[hard], False), 0, most)
        # Meeting a count is worth more than moving a few agents' whole paths far away.
        return _Rows(matrix, least, most, np.full(len(most), 10 * _FAR * (chain.steps + 1)))

    def wishes(self, cost: Floats | None) -> _Rows:
        """Return the counts, and rows that keep the `cost` and each flow over all steps.

        With several commodities, more rows do that for each step's pooled marginals and flows.
        """
        chain = self.chain
        states, arcs = np.arange(chain.size), np.arange(len(chain.src))
        labels = [self._spread(np.full(chain.size, -1), arcs)]
        if chain.commodities > 1:
            first = (chain.size + len(arcs)) * np.arange(chain.steps + 1)[:, None, None]
            labels.append(len(arcs) + self._spread(first + states, first[:-1] + chain.size + arcs))
        label = np.concatenate(labels)
        entry = np.tile(np.arange(len(self.mean)), len(labels))
        matrix = incidence(label[label >= 0], entry[label >= 0], (label.max() + 1, len(self.mean)))
        mean = matrix @ self.mean
        rows = self.counts.with_sums(matrix, np.floor(mean + WHOLE), np.ceil(mean - WHOLE))
        if cost is None:
            return rows
        costs = self._spread(0.0, cost.swapaxes(0, 1)) * self.fractional
        in_moves = sp.csr_array([costs / (abs(costs) @ self.mean / self.mean.sum() or 1)])
        return rows.with_sums(in_moves, in_moves @ self.mean, in_moves @ self.mean)

    @property
    def fractional(self) -> Bools:
        return self.values % 1 > 0

    @property
    def excess(self) -> Floats:
        """How far each count is above its limits, or below them if negative."""
        counted = self.counts.matrix @ self.values
        return (counted - np.clip(counted, self.counts.least, self.counts.most)).round(4)

    def surroundings(self, radius: int) -> Bools:
        """Return the entries of all steps whose states are within `radius` moves of a miss.

        A count that is off by n is blamed on the n entries that were rounded furthest that way. So
        a wide count, such as a commodity's total, is mended in a few places.
        """
        chain, excess = self.chain, self.excess
        missed = np.flatnonzero(excess)
        rows = sp.csr_array(self.counts.matrix[missed])
        error = self.values - self.mean
        near = np.zeros(chain.size, dtype=bool)
        by_row = np.split(rows.indices, rows.indptr[1:-1])
        for entries, miss in zip(by_row, excess[missed], strict=True):
            order = np.argsort(-miss * error[entries], kind="stable")
            blamed = entries[order[: int(abs(miss)) + 1]]
            near[self.here[blamed]] = near[self.there[blamed]] = True
        # A parking lot is one move from everywhere. So it is in all surroundings, but joins none.
        size = chain.size - chain.reservoirs
        is_move = np.maximum(chain.src, chain.dst) < size
        src, dst = chain.src[is_move], chain.dst[is_move]
        for _ in range(radius):
            touching = near[src] | near[dst]
            near[src[touching]] = near[dst[touching]] = True
        near[size:] = True
        return near[self.here] & near[self.there]

    def _pieces(self, free: Ints, far: bool) -> tuple[Floats, Ints, Floats, Floats, Floats]:
        """Write the distance of each free entry from the law as a convex sum of linear pieces.

        Return the entries' base, and the entry, sign, price and width of each piece. One agent
        above the floor changes ``|x - mean|`` and its square alike, by ``1 - 2 (mean - floor)``.
        """
        values, mean = self.values[free], self.mean[free]
        floor = np.minimum(self.floor[free], np.floor(values))
        width = np.maximum(self.ceiling[free], np.ceil(values)) - floor
        # Aiming halfway to the values so far keeps them where no count objects. That keeps their
        # lack of bias, and the dual simplex method starts from them.
        price = 1 - 2 * np.clip((values + mean) / 2 - floor, 0, 1)
        rarity = np.log10(_RARE / np.clip(mean, 1e-300, _RARE)) / 10
        price += rarity * (values < 1)
        price[free < self.is_open[: self.first_arc].sum()] *= 1e-2  # Cells only break near ties,
        price += 1e-5 * self.rng.random(len(free))  # and chance breaks the rest.
        base = self.values.copy()
        base[free] = floor
        one = np.ones(len(free))
        pieces = [(free, one, price, width)]
        if far:
            pieces += [(free, one, _FAR + rarity, np.inf * one), (free, -one, _FAR * one, floor)]
        entry, sign, price, width = map(np.concatenate, zip(*pieces, strict=True))
        return base, entry[width > 0], sign[width > 0], price[width > 0], width[width > 0]

    def solve(
        self, free: Bools, rows: _Rows, *, far: bool, whole: bool, exact: bool = False
    ) -> bool:
        """Choose the `free` entries anew, as near to the law as the `rows` allow.

        They stay within 1 of it, unless they may go `far`. The rows may be missed at their price,
        unless they are `exact`. Return whether that is proved to be impossible.
        """
        base, entry, sign, price, width = self._pieces(np.flatnonzero(free), far)
        if self.is_out_of_time or not len(entry):
            return False
        balance = sp.csr_array(self.balance[:, entry] * sign)
        nodes = np.flatnonzero(np.diff(balance.indptr))
        needed = -(self.balance @ base)[nodes].round()
        sums = sp.csr_array(rows.matrix[:, entry] * sign)
        counted = rows.matrix @ base
        can_bind = (rows.least != 0) | (rows.most == 0) | (counted + abs(sums) @ width > rows.most)
        chosen = np.flatnonzero(can_bind & (exact | (np.diff(sums.indptr) > 0)))
        slack = sp.eye_array(len(chosen))
        blocks = sp.block_array(
            [[balance[nodes], None, None], [sums[chosen], slack, -slack]]
        ).tocoo()
        # Older SciPy needs 32-bit indices, which this class chooses by itself.
        matrix = sp.csc_matrix((blocks.data, (blocks.row, blocks.col)), blocks.shape)
        least = np.append(needed, (rows.least - counted)[chosen])
        most = np.append(needed, (rows.most - counted)[chosen])
        started = time.monotonic()
        found = milp(
            np.append(price, np.tile(rows.price[chosen], 2)),
            integrality=int(whole),
            bounds=Bounds(0, np.append(width, np.full(2 * len(chosen), 0 if exact else np.inf))),
            constraints=LinearConstraint(matrix, least, most),
            options={"node_limit": _NODES, "time_limit": _SECONDS},
        )
        self.is_out_of_time = time.monotonic() - started >= _SECONDS
        if found.x is not None:
            values = base + group_sum(sign * found.x[: len(entry)], entry, len(base))
            is_whole = whole | (abs(values - values.round()) < WHOLE)
            self.values = np.where(is_whole, values.round(), values)
        return bool(found.status == _INFEASIBLE)

    def mend(self, free: Bools, *, far: bool) -> None:
        """Choose the `free` entries anew in whole numbers. A vertex has few fractions to round."""
        self.solve(free, self.counts, far=far, whole=free.sum() <= _TINY)
        if self.fractional.sum() <= _SMALL:
            self.solve(self.fractional, self.counts, far=False, whole=True)
        self.round()

    def round(self) -> None:
        if self.fractional.any():
            self.values = round_flow(self.tail, self.head, self.values, self.rng)


@np.errstate(under="ignore")
def whole_plan(
    sweep: Sweep,
    constraints: Constraints,
    agents: int,
    cost: Floats | None,
    rng: np.random.Generator,
) -> Plan:
    """Return whole agents near to the law `sweep`. Its exact rows must count whole agents.

    `cost` is that of each arc, with the shape of the chain's weights.
    """
    search = _Search(sweep, constraints, agents, rng)
    fractions = search.fractional.sum()
    if fractions <= _TINY:  # So few agents are better off on their likeliest paths, at any cost.
        search.solve(search.fractional, search.wishes(None), far=False, whole=True)
    elif fractions <= _SMALL:
        search.solve(search.fractional, search.wishes(cost), far=False, whole=False)
    else:
        search.values = search.mean  # Even its millionths are needed, to balance each cell.
    search.round()

    for far, radii in (False, (1, 2, 4)), (True, (1, 2, 4, 8, 16)):
        for radius in radii:
            if not search.excess.any():
                break
            free = search.surroundings(radius)
            search.mend(free, far=far)
            if free.all():
                break
    is_impossible = False
    if search.excess.any():
        everything = np.ones(len(search.mean), dtype=bool)
        is_impossible = search.solve(everything, search.counts, far=True, whole=True, exact=True)

    entries = np.zeros(len(search.is_open), dtype=int)
    entries[search.is_open] = search.values
    starts = entries[: sweep.chain.log_start.size]
    return Plan(starts, entries[search.first_arc :].reshape(sweep.chain.steps, -1), is_impossible)
