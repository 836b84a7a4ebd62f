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

- Few are rounded by an integer program, to the nearest plan that keeps the sums that users read:
  the flows over all steps, and each step's flows over all commodities.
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
_MOST_ALONE = 30
"""The most counts that get an integer program each, in surroundings of one size."""
_NODES = 1_000
"""The most nodes that one branch and bound may visit."""
_SECONDS = 60
"""SciPy can limit the work within one node only by the clock. Reaching this ends the search."""
_INFEASIBLE, _FAILED = 2, 4
"""How `scipy.optimize.milp` says that there is no solution, and that something went wrong."""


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

    def wishing(self, matrix: sp.csr_array, least: Floats, most: Floats) -> "_Rows":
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
        self,
        sweep: Sweep,
        constraints: Constraints,
        agents: int,
        merging: Ints,
        rng: np.random.Generator,
    ) -> None:
        self.chain = chain = sweep.chain
        self.rng = rng
        # The merging arcs into a state meet first at its gate, from which one more arc leads in.
        gated, gate = np.unique(chain.dst[merging], return_inverse=True)
        self.src, self.dst = np.append(chain.src, gated), np.append(chain.dst, gated)
        is_open, masses = [], []
        zeros = constraints.scalings()
        for t in range(chain.steps + 1):
            logs = np.zeros_like(chain.log_start) if t else chain.log_start
            is_open.append(zeros.on_states(t, logs) > -np.inf)
            masses.append(sweep.marginal(t))
        for t in range(chain.steps):
            allowed, flows = zeros.on_arcs(t, chain.weights(t)) > -np.inf, sweep.flows(t)
            is_open.append(np.hstack([allowed, np.ones((len(flows), len(gated)), dtype=bool)]))
            masses.append(np.hstack([flows, group_sum(flows[:, merging], gate, len(gated))]))
        # All the cells come first, step by step, and then all the arcs.
        self.first_arc = (chain.steps + 1) * chain.log_start.size
        self.is_open = np.concatenate(is_open, axis=None)
        self.mean = agents * np.concatenate(masses, axis=None)[self.is_open]
        self.floor = np.floor(self.mean + WHOLE)
        self.ceiling = np.ceil(self.mean - WHOLE)
        self.values = self.mean.clip(self.floor, self.ceiling)
        self.is_out_of_time = False
        self.last_tried: tuple[bool, bytes, bytes] | None = None

        entrance, way_out, gates = np.arange(3 * self.first_arc).reshape(
            3, -1, *chain.log_start.shape
        )
        entrance[0] = 3 * self.first_arc + partition(chain, constraints, 0).group
        way_out[-1] = entrance.max() + 1 + partition(chain, constraints, chain.steps).group
        tails = np.concatenate([way_out[:-1, :, chain.src], gates[1:, :, gated]], axis=2)
        heads = entrance[1:, :, self.dst]
        heads[:, :, merging] = gates[1:, :, chain.dst[merging]]
        self.tail, self.head = self._spread(entrance, tails), self._spread(way_out, heads)
        every = np.arange(len(self.mean))
        shape = way_out.max() + 1, len(every)
        arrivals = incidence(self.head, every, shape) - incidence(self.tail, every, shape)
        self.balance = sp.csc_array(arrivals[: 3 * self.first_arc])

        states = np.arange(chain.size)
        self.here = self._spread(states, self.src)
        self.there = self._spread(states, self.dst)
        steps = np.arange(chain.steps + 1)[:, None, None]
        self.step = self._spread(steps, steps[:-1])
        self.hard, self.counts = self._counts(constraints, agents)
        """The rows that must hold, and those that are being mended: at first some wishes too."""

    def _spread(self, on_states: Any, on_arcs: Any) -> Any:
        """Give each entry a value, from arrays that broadcast to (step, commodity, place)."""
        chain = self.chain
        cells = chain.steps + 1, chain.commodities, chain.size
        arcs = chain.steps, chain.commodities, len(self.src)
        values = np.append(np.broadcast_to(on_states, cells), np.broadcast_to(on_arcs, arcs))
        return values[self.is_open]

    def _counts(self, constraints: Constraints, agents: int) -> tuple[_Rows, _Rows]:
        """Return the hard rows, with one that counts all the agents. Then those with some wishes.

        A count with an sd should stay within that of its fitted value, and each commodity should
        keep its size. Rounding to the nearest would lose a minority that is spread thinly.
        """
        chain = self.chain
        hard = np.flatnonzero(constraints.hard)
        cells, arcs = chain.log_start.size, len(self.src)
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
        matrix = incidence(np.concatenate(rows), np.concatenate(columns), shape)[:, self.is_open]
        most = np.floor(agents * np.append(constraints.target[hard], 1) + WHOLE)
        is_limit = np.append(constraints.upper[hard], False)
        # Meeting a count is worth more than moving a few agents' whole paths far away. If one has
        # to give way, and be named in the error, that is best a limit, which the user can raise.
        price = 10 * _FAR * (chain.steps + 1) * np.where(is_limit, 1.0, 10.0)
        of_hard = sp.csc_array(matrix[np.append(hard, shape[0] - 1)])
        required = _Rows(of_hard, np.where(is_limit, 0, most), most, price)

        noisy = np.flatnonzero(~constraints.hard)
        fitted = matrix[noisy] @ self.mean
        sd = np.sqrt(agents * constraints.variance[noisy])
        wishes = required.wishing(matrix[noisy], np.floor(fitted - sd), np.ceil(fitted + sd))
        commodity = self._spread(np.arange(chain.commodities)[:, None], -1)
        return required, self._with_sums(wishes, np.where(self.step == 0, commodity, -1))

    def _with_sums(self, rows: _Rows, label: Ints) -> _Rows:
        """Add the wish that the entries with one label, if it is not -1, sum to within 1."""
        entries = np.flatnonzero(label >= 0)
        matrix = incidence(label[entries], entries, (label.max() + 1, len(label)))
        mean = matrix @ self.mean
        return rows.wishing(matrix, np.floor(mean + WHOLE), np.ceil(mean - WHOLE))

    def with_pooled(self, rows: _Rows) -> _Rows:
        """Add wishes for each step's marginals and flows, summed over the commodities."""
        size, arcs = self.chain.size, len(self.src)
        if self.chain.commodities == 1:
            return rows
        place = self._spread(np.arange(size), size + np.arange(arcs))
        return self._with_sums(rows, self.step * (size + arcs) + place)

    def with_totals(self, rows: _Rows) -> _Rows:
        """Add wishes for the flow on each arc, summed over the commodities and the steps."""
        return self._with_sums(rows, self._spread(-1, np.arange(len(self.src))))

    def with_cost(self, rows: _Rows, cost: Floats | None) -> _Rows:
        """Add the wish to cost what the law does, in units of the mean cost of an entry."""
        if cost is None:
            return rows
        at_gates = (0, len(self.src) - len(self.chain.src))
        costs = self._spread(0.0, np.pad(cost.swapaxes(0, 1), [(0, 0), (0, 0), at_gates]))
        costs *= self.fractional
        matrix = sp.csr_array([costs / (abs(costs) @ self.mean / self.mean.sum() or 1)])
        return rows.wishing(matrix, matrix @ self.mean, matrix @ self.mean)

    @property
    def fractional(self) -> Bools:
        return self.values % 1 > 0

    @property
    def excess(self) -> Floats:
        """How far each count is above its limits, or below them if negative."""
        counted = self.counts.matrix @ self.values
        return (counted - np.clip(counted, self.counts.least, self.counts.most)).round(4)

    def surroundings(self, missed: Ints, moves: int, steps: int) -> Bools:
        """Return the entries within so many `moves` and `steps` of the `missed` counts.

        A count that is off by n is blamed on the n + 1 entries that were rounded furthest that way.
        So a wide count, such as a commodity's total, is mended in a few places.
        """
        chain = self.chain
        rows = sp.csr_array(self.counts.matrix[missed])
        error = self.values - self.mean
        near = np.zeros((chain.size, chain.steps + 1), dtype=bool)
        by_row = np.split(rows.indices, rows.indptr[1:-1])
        for entries, miss in zip(by_row, self.excess[missed], strict=True):
            order = np.argsort(-miss * error[entries], kind="stable")
            for entry in entries[order[: int(abs(miss)) + 1]]:
                window = slice(max(self.step[entry] - steps, 0), self.step[entry] + steps + 1)
                near[[self.here[entry], self.there[entry]], window] = True
        # A parking lot is one move from everywhere. So it is in all surroundings, but joins none.
        size = chain.size - chain.reservoirs
        is_move = np.maximum(chain.src, chain.dst) < size
        links = incidence(chain.src[is_move], chain.dst[is_move], (chain.size, chain.size))
        for _ in range(moves):
            near |= links @ near + links.T @ near > 0
        near[size:] = True
        return near[self.here, self.step] & near[self.there, self.step]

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
            above = _FAR * (1 + rarity)  # A long detour is better than a move that nobody makes.
            pieces += [(free, one, above, np.inf * one), (free, -one, _FAR * one, floor)]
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
        room_to_miss = np.full(2 * len(chosen), 0 if exact else np.inf)
        started = time.monotonic()
        for presolve in True, False:  # HiGHS's presolve is much faster, but now and then it fails.
            found = milp(
                np.append(price, np.tile(rows.price[chosen], 2)),
                integrality=int(whole),
                bounds=Bounds(0, np.append(width, room_to_miss)),
                constraints=LinearConstraint(matrix, least, most),
                options={"node_limit": _NODES, "time_limit": _SECONDS, "presolve": presolve},
            )
            if found.x is not None or found.status != _FAILED:
                break
        self.is_out_of_time = time.monotonic() - started >= _SECONDS
        if found.x is not None:
            values = base + group_sum(sign * found.x[: len(entry)], entry, len(base))
            is_whole = whole | (abs(values - values.round()) < WHOLE)
            self.values = np.where(is_whole, values.round(), values)
        return bool(found.status == _INFEASIBLE)

    def mend(self, moves: int, steps: int, *, far: bool) -> None:
        """Choose the surroundings of the missed counts anew, in whole numbers.

        A linear program mends them all at once, and its vertex has few fractions. Rounding those
        may break some counts again, so each of them then gets an integer program of its own.
        """
        if not len(missed := np.flatnonzero(self.excess)):
            return
        free = self.surroundings(missed, moves, steps)
        if self.last_tried == (tried := (far, free.tobytes(), missed.tobytes())):
            return  # The surroundings have stopped growing.
        self.last_tried = tried
        self.solve(free, self.counts, far=far, whole=False)
        if not (count := self.fractional.sum()):
            return  # Whole numbers cannot do better here than fractions.
        if count <= _SMALL:
            self.solve(self.fractional, self.counts, far=False, whole=True)
        self.round()
        for row in np.flatnonzero(self.excess)[:_MOST_ALONE]:
            before, excess = self.values, self.excess
            free = self.surroundings(np.array([row]), moves, steps)
            if excess[row] and free.sum() <= _SMALL:
                self.solve(free, self.counts, far=far, whole=True)
                if abs(self.excess).sum() >= abs(excess).sum():
                    self.values = before

    def settle(self) -> bool:
        """Search all plans for one that meets the counts. Return whether there is surely none."""
        everything = np.ones(len(self.mean), dtype=bool)
        for whole in False, True:  # If not even fractions fit, the linear program says so sooner.
            before = self.values
            if self.solve(everything, self.counts, far=True, whole=whole, exact=True):
                return True
            if self.fractional.any():
                self.values = before
            elif not self.excess.any():
                break
        return False

    def round_nearby(self, cost: Floats | None) -> None:
        """Round few fractions, so that the sums which users read stay near to the law's too."""
        counts = self.counts
        pooled = self.with_pooled(counts)
        wishes = self.with_totals(pooled)
        if self.fractional.sum() <= _TINY:  # Few agents are best sent along the likeliest paths.
            self.solve(self.fractional, wishes, far=False, whole=True)
        else:
            self.solve(self.fractional, self.with_cost(wishes, cost), far=False, whole=False)
        self.round()
        self.counts = pooled  # For a while, the pooled flows are mended as if they were counts.
        for moves in 1, 2:
            self.mend(moves, moves, far=False)
        self.counts = counts

    def round(self) -> None:
        """Round the fractions that are left, at random."""
        if self.fractional.any():
            self.values = round_flow(self.tail, self.head, self.values, self.rng)


@np.errstate(under="ignore")
def whole_plan(
    sweep: Sweep,
    constraints: Constraints,
    agents: int,
    cost: Floats | None,
    merging: Ints,
    rng: np.random.Generator,
) -> Plan:
    """Return whole agents near to the law `sweep`. Its exact rows must count whole agents.

    `cost` is that of each arc, with the shape of the chain's weights. The `merging` arcs that lead
    to one state are read as one flow, as the turns into an edge are, so their sum is an entry too.
    """
    search = _Search(sweep, constraints, agents, merging, rng)
    if search.fractional.sum() <= _SMALL:
        search.round_nearby(cost)
    else:
        search.values = round_flow(search.tail, search.head, search.mean, rng)

    chain = sweep.chain
    # Snapshots and capacities are soonest mended in a few steps, but a total needs whole paths.
    brief = [(2, 1), (2, 2), (16, 2)]
    for far, widths in (False, (1, 2, 4)), (True, (1, 2, 4, 8, 16)):
        for moves, steps in *brief, *((width, chain.steps) for width in widths):
            search.mend(moves, steps, far=far)
        search.counts = search.hard  # No wish is worth going far.
    is_impossible = bool(search.excess.any()) and search.settle()

    entries = np.zeros(len(search.is_open), dtype=int)
    entries[search.is_open] = search.values
    arcs = entries[search.first_arc :].reshape(chain.steps, chain.commodities, -1)
    flows = arcs[:, :, : len(chain.src)].reshape(chain.steps, -1)
    return Plan(entries[: chain.log_start.size], flows, is_impossible)
