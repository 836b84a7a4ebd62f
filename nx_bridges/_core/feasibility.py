"""Decide that no flow fits the counts, and find the counts that are to blame.

Three tests propose proofs, in rising order of cost. `certificate` checks each.

1. Reachability finds an exact count that no allowed path touches.
2. A maximum flow on the time-expanded graph carries one snapshot to another (`_Transport`). If it
   cannot be done, the minimum cut names the groups to blame. If it can, an arc between two strong
   components of the residual graph is empty in every solution, and is closed. A second flow, within
   the capacities of the arcs, finds the arcs of a bottleneck as its minimum cut.
3. A linear program looks for a conflict among any kinds of counts (`conflict`). On a large network
   it covers the neighbourhood of the worst-fitting rows, and lumps all other states into one where
   anything goes. That relaxes the problem, so a conflict found there is real.

`Examiner` says which to try when. Each test is dearer than a sweep, so easy problems run none. A
slow problem may still be feasible, so the tests may cost only a share of the work that the solver
has done.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from .arrays import Bools, Floats, Ints, group_sum, incidence, ratio
from .certificate import (
    Infeasible,
    Shortfall,
    complete,
    cut_off,
    dead_rows,
    live_arcs,
    live_cells,
    refute,
    shortfall,
    snapshot_pairs,
    worst_level_set,
)
from .chain import Chain
from .constraints import Constraints, Partition, Scalings, partition
from .dual import Dual, Point

_FLOW_CELLS = (400_000, 8_000_000)
"""A maximum flow is always affordable on the first number of cells, where it takes a second. It is
never run on more than the second number, where it takes some gigabytes."""
_WORK_PER_FLOW_CELL = 1500
"""Between those sizes it is run once the solver has done this much work for each cell."""
_WORK_PER_FLOW, _WORK_PER_FLOW_ARC = 500_000, 300
"""The work of a maximum flow on a small graph, and the work that each arc of each step adds."""
_SHARE = 1 / 3
"""While the counts may be feasible, each kind of test may cost this share of the solver's work."""
_SMALL_WORK, _LAST_WORK = 1e7, 2e9
"""A test may always cost the first amount, which takes some milliseconds. Once the solver has given
up, or a conflict is certain, it may cost the second amount more, which takes a few seconds."""
_MOST_UNKNOWNS = 300_000
"""A linear program of this size takes some gigabytes."""


class Examiner:
    """Raises `Infeasible` once it can prove a misfit above `least`."""

    def __init__(self, chain: Chain, constraints: Constraints, agent: float, least: float) -> None:
        self.chain, self.constraints, self.agent, self.least = chain, constraints, agent, least
        self.classes: dict[int, tuple[Ints, Ints]] = {}
        """The `Chain.classes` that close the arcs found to carry nothing."""
        self._feasible = False
        self._flow_work = self._program_work = 0.0
        self._routed: set[tuple[Partition, Partition]] = set()

    @cached_property
    def _pairs(self) -> list[tuple[Partition, Partition]]:
        return snapshot_pairs(self.chain, self.constraints)

    @cached_property
    def _limits(self) -> dict[int, Ints]:
        return _tightest_limits(self.chain, self.constraints)

    def _refute(self, least: float, *shortfalls: Shortfall) -> None:
        shortfalls = tuple(s for s in shortfalls if s.needed - s.available > least)
        for short in shortfalls:
            prices = short.prices(len(self.constraints.target))
            refute(self.chain, self.constraints, prices, least, shortfalls)

    def unreachable(self, dual: Dual, point: Point) -> Bools | None:
        """Refuse exact counts that no path touches, however small. Return other such rows."""
        chain, constraints, groups = self.chain, self.constraints, dual.groups
        stuck = (point.log_totals == -np.inf) & (groups.mass > 0)
        if not stuck.any() and not ((point.fitted == 0) & ~dual.upper & (dual.target != 0)).any():
            return None
        dead = dead_rows(chain, constraints, groups)
        missed = dead & constraints.exact & ~constraints.zero
        if stuck.any() or missed.any():
            # The number of parked agents is a difference of totals, known only up to rounding.
            least = 1e-12 if chain.reservoirs else 0.0
            scalings = constraints.scalings()
            for pair in [*self._pairs, (groups, partition(chain, constraints, chain.steps))]:
                self._refute(least, *(cut_off(chain, scalings, *p) for p in (pair[::-1], pair)))
            for prices in (groups.potentials(stuck.astype(float), len(dead)), missed.astype(float)):
                refute(chain, constraints, prices, least)
                refute(chain, constraints, complete(chain, constraints, groups, prices), least)
        return dead

    def examine(
        self, dual: Dual, point: Point, earlier: Point | None, *, last: bool = False
    ) -> bool:
        """Test as deeply as the work so far justifies, and say whether `classes` has grown.

        `earlier` is the point of the previous examination. With `last`, the solver has given up.
        """
        pruned = self._route_pairs(dual, point, last)
        # Test the other counts too, unless the solver has gained a digit since the last time.
        gaining = earlier is not None and point.error < earlier.error / 10
        if not gaining and not self._feasible and self._beyond_max_flow(dual):
            self._look_for_conflict(dual, point, earlier, last)
        return pruned

    def _route_pairs(self, dual: Dual, point: Point, last: bool) -> bool:
        """Test each pair of snapshots by a maximum flow or, if that is too large, guess its cut."""
        chain, constraints = self.chain, self.constraints
        work = dual.budget.work
        pruned = False
        scalings, potentials = constraints.scalings(), dual.expand(point.x)
        # The pairs that fit worst come first. A flow that prunes arcs has paid for itself.
        misfit = abs(dual.expand(point.gradient))
        waiting = [pair for pair in self._pairs if pair not in self._routed]
        for first, second in sorted(waiting, key=lambda pair: -misfit[pair[1].rows].sum()):
            if self._flow_work > _SHARE * work + _SMALL_WORK and not last:
                break
            transport = _Transport(chain, scalings, first, second)
            if transport.size > _FLOW_CELLS[0]:
                guessed = worst_level_set(chain, scalings, second, first, potentials)
                self._refute(self.least, *guessed)
            if transport.size <= np.clip(work / _WORK_PER_FLOW_CELL, *_FLOW_CELLS):
                self._routed.add((first, second))
                transport.route(self.agent)
                if transport.deficit > self.least:
                    self._refute(self.least, *transport.shortfalls())
                elif classes := transport.classes():
                    self.classes = self.classes | classes  # A `Chain` holds the old dict.
                    pruned = True
                else:
                    arcs = (second.step - first.step) * chain.commodities * len(chain.src)
                    self._flow_work += _WORK_PER_FLOW + _WORK_PER_FLOW_ARC * arcs
                self._route_within_limits(transport)
        return pruned

    def _route_within_limits(self, transport: "_Transport") -> None:
        """Refute the counts if the capacities of the arcs cannot carry them."""
        constraints = self.constraints
        if not self._limits:
            return
        transport.route(self.agent, self._limits, constraints.target)
        if transport.deficit > self.least:
            prices = transport.cut_prices(len(constraints.target))
            refute(self.chain, constraints, prices, self.least)

    def _beyond_max_flow(self, dual: Dual) -> bool:
        """Say whether there are hard rows that no single maximum flow decides."""
        rows = dual.free[dual.hard]
        whole = [end for start, end in self._pairs if end.step - start.step == self.chain.steps]
        return len(rows) > 0 and not any(np.isin(rows, end.rows).all() for end in whole)

    def _look_for_conflict(
        self, dual: Dual, point: Point, earlier: Point | None, last: bool
    ) -> None:
        """Try the potentials' drift and the misfit as prices, and then a linear program.

        The potentials of conflicting rows drift apart without end, and their misfit stays.
        """
        chain, constraints, hard = self.chain, self.constraints, dual.hard
        drift = point.x if earlier is None else point.x - earlier.x
        misfit = -point.gradient * point.movable / dual.diagonal(point)
        guesses = [dual.expand(ratio(g * hard, abs(g * hard).max())) for g in (drift, misfit)]

        blame = guesses[0] ** 4 + guesses[1] ** 4  # The high power picks the rows that stand out.
        work = dual.budget.work
        try:
            for guess in (*(self._rounded(guesses[0], parts) for parts in (1, 2)), *guesses):
                prices = complete(chain, constraints, dual.groups, guess)
                refute(chain, constraints, prices, self.least)
        except Infeasible:
            self._run_program(blame, work + _LAST_WORK)  # Its proof would blame fewer counts.
            raise
        if last:
            self._run_program(blame, work + _LAST_WORK)
        elif earlier is not None:  # Pruning and Newton's method have had their chance.
            self._run_program(blame, max(_SHARE * work - self._program_work, _SMALL_WORK))

    def _run_program(self, blame: Floats, allowance: float) -> None:
        """Solve a linear program on the states around the rows with most `blame`.

        Both its iterations and the cost of each grow with its unknowns, hence the square root.
        """
        chain, constraints = self.chain, self.constraints
        inside = _neighbourhood(chain, constraints, blame, min(allowance**0.5, _MOST_UNKNOWNS))
        verdict = conflict(chain, constraints, inside, allowance)
        self._program_work += verdict.work
        if verdict.prices is not None:
            refute(chain, constraints, verdict.prices, self.least)
        self._feasible = verdict.fits and bool(inside.all())

    def _rounded(self, guess: Floats, parts: int) -> Floats:
        """Round to fractions of the largest price. A law of conservation has whole prices."""
        guess = guess.copy()
        for _, groups in self._pairs:
            if not groups.rest:  # Any constant may be added to a complete snapshot's prices.
                guess[groups.rows] -= np.median(guess[groups.rows])
        large = abs(guess)[abs(guess) >= abs(guess).max() / 2]
        return np.rint(ratio(parts * guess, np.median(large)))


# The maximum flow


_UNITS = 2**29
"""SciPy's capacities are 32-bit integers, so real ones are routed in rounds of finer units."""
_NO_MASS = 1e-14
"""A smaller mass is taken to be a rounding error."""
_WHOLE = 1e-6
"""A number of units this close to a whole one is whole, but for rounding."""
_SOURCE, _SINK = 0, 1


def _tightest_limits(chain: Chain, constraints: Constraints) -> dict[int, Ints]:
    """Return, by step, the row of the lowest capacity on each commodity's arc, or -1 for none."""
    arcs = len(chain.src)
    most = np.append(constraints.target, 1.0)  # Without a limit, an arc can take all agents.
    limits: dict[int, Ints] = {}
    for offset, counts in zip(constraints.offsets, constraints.count_sets, strict=False):
        if counts.upper and counts.stop == counts.start + 1:
            tightest = limits.setdefault(counts.start, np.full(chain.commodities * arcs, -1))
            rows, columns = counts.entries(chain.commodities, arcs)
            order = np.argsort(-counts.target[rows])  # The lowest is written last.
            rows, columns = offset + rows[order], columns[order]
            is_tighter = most[rows] < most[tightest[columns]]
            tightest[columns[is_tighter]] = rows[is_tighter]
    return limits


class _Transport:
    """The live part of the time-expanded graph between two steps.

    A flow on it is held as its residual graph, `_room`: how much more each edge can take and, in
    the opposite direction, how much it can give back.
    """

    def __init__(self, chain: Chain, scalings: Scalings, first: Partition, last: Partition) -> None:
        self.chain, self.scalings, self.first, self.last = chain, scalings, first, last
        self._cells = live_cells(chain, scalings, first.step, first.open, last.step, last.open)
        self.size = sum(int(cells.sum()) for cells in self._cells)

    def route(
        self, agent: float, limits: dict[int, Ints] | None = None, most: Floats | None = None
    ) -> None:
        """Find the maximum flow. `agent` is the mass of one agent, the first unit to try.

        With `limits`, the arcs of a row all lead through one *gate*, which passes that row's entry
        of `most`. An agent may leave a gate by another of its arcs, even another commodity's. That
        only relaxes the problem, so a deficit is real.
        """
        first, last = self.first, self.last
        # Number the nodes: source, sink, the groups of both steps, and the live cells.
        self._from = 2 + np.arange(len(first.mass))
        self._to = 2 + len(first.mass) + np.arange(len(last.mass))
        count = int(self._to[-1]) + 1
        self._ids = []
        for cells in self._cells:
            numbers = count - 1 + np.cumsum(cells).reshape(cells.shape)
            self._ids.append(np.where(cells, numbers, 0))
            count += int(cells.sum())
        # A gate is an edge between two more nodes.
        self._gated = np.setdiff1d(np.concatenate([[-1], *(limits or {}).values()]), [-1])
        self._gates = count + 2 * np.arange(len(self._gated))
        count += 2 * len(self._gated)
        # Only the first three kinds of edge have a limit: the groups' masses, and the capacities.
        masses = np.concatenate([first.mass, last.mass, [] if most is None else most[self._gated]])
        edges = [
            (np.full(len(self._from), _SOURCE), self._from),
            (self._to, np.full(len(self._to), _SINK)),
            (self._gates, self._gates + 1),
            (self._from[first.group[self._cells[0]]], self._ids[0][self._cells[0]]),
            (self._ids[-1][self._cells[-1]], self._to[last.group[self._cells[-1]]]),
        ]
        src, dst = self.chain.ends(self.chain.commodities)
        for i, arcs in enumerate(live_arcs(self.chain, self.scalings, first.step, self._cells)):
            live = np.flatnonzero(arcs)
            before, after = self._ids[i].take(src[live]), self._ids[i + 1].take(dst[live])
            if limits and first.step + i in limits:
                row = limits[first.step + i][live]
                gate = self._gates[np.searchsorted(self._gated, row[row >= 0])]
                edges.append((gate + 1, after[row >= 0]))
                after[row >= 0] = gate
            edges.append((before, after))
        tail, head = (np.concatenate(end, dtype=np.int32) for end in zip(*edges, strict=True))
        capacity = np.append(masses, np.full(len(tail) - len(masses), np.inf))
        self._room = sp.csr_array((capacity, (tail, head)), shape=(count, count))
        edge_count = self._room.nnz  # Parallel arcs have been merged.

        # Whole agents need one round. Other masses are routed in ever finer units.
        agents = masses / agent
        whole = agent * _UNITS > 1 and abs(agents - np.rint(agents)).max() < _WHOLE / 10
        unit = agent if whole else 1 / _UNITS
        while True:
            self._augment(unit)
            # Each round leaves less than a unit on every edge of the cut, in either direction.
            left = min(self.deficit, unit * edge_count)
            if whole or left < _NO_MASS or unit < _NO_MASS / edge_count:
                return
            unit = left / _UNITS

    def _augment(self, unit: float) -> None:
        """Route as many more whole units as there is room for."""
        units = self._room.copy()
        units.data = np.minimum(units.data / unit + _WHOLE, _UNITS).astype(np.int32)
        units.eliminate_zeros()
        self._room = self._room - unit * csgraph.maximum_flow(units, _SOURCE, _SINK).flow

    @property
    def deficit(self) -> float:
        """The mass that could not be carried."""
        return float(self._room[[_SOURCE]].sum())

    def _sides(self) -> tuple[Ints, Ints]:
        """Return the nodes that more flow could get to from the source, and from which to the sink.

        Each of the two sets is one side of a minimum cut.
        """
        residual = self._room > _NO_MASS
        from_source = csgraph.breadth_first_order(residual, _SOURCE)[0]
        return from_source, csgraph.breadth_first_order(residual.T.tocsr(), _SINK)[0]

    def cut_prices(self, length: int) -> Floats:
        """Return the certificate of a minimum cut: that of the two which blames fewer rows.

        Some groups hold more agents than their partners and the gates of the cut can take. Those
        groups get the price 1, and the partners and gates -1.
        """
        from_source, to_sink = self._sides()
        cuts = []
        for side, sign in (from_source, 1), (to_sink, -1):
            start, end, entry, way_out = (
                sign * np.isin(nodes, side).astype(float)
                for nodes in (self._from, self._to, self._gates, self._gates + 1)
            )
            prices = self.first.potentials(start, length) - self.last.potentials(end, length)
            prices[self._gated[entry > way_out]] = -1.0
            cuts.append(prices)
        return min(cuts, key=np.count_nonzero)

    def shortfalls(self) -> tuple[Shortfall, Shortfall]:
        """Return the smallest set of groups that cannot be filled, and of those not emptied."""
        from_source, to_sink = self._sides()
        chain, scalings, first, last = self.chain, self.scalings, self.first, self.last
        starved = np.isin(self._to, to_sink) & (last.mass > 0)
        stuck = np.isin(self._from, from_source) & (first.mass > 0)
        unfilled = shortfall(chain, scalings, last, first, starved)
        return unfilled, shortfall(chain, scalings, first, last, stuck)

    def classes(self) -> dict[int, tuple[Ints, Ints]]:
        """Return the `Chain.classes` that close the arcs which no solution uses, if any."""
        masses = np.concatenate([self.first.mass, self.last.mass])
        if masses[masses > 0].min() < 1000 * _NO_MASS:
            return {}  # The flow of so small a group cannot be told from rounding.
        label = csgraph.connected_components(self._room > _NO_MASS, connection="strong")[1]
        tail, head = (self._room == np.inf).nonzero()
        if (label[tail] == label[head]).all():
            return {}
        labels = [label[ids] for ids in self._ids]
        steps = range(self.first.step, self.last.step)
        return {t: (labels[i], labels[i + 1]) for i, t in enumerate(steps)}


# The linear program


_AGENTS = 1e4
"""The total mass in the program, large against the solver's absolute tolerances."""
_NOTHING = 1e-9
"""A smaller misfit, or a smaller share of the largest price, is the solver's rounding."""
_WORK_TO_BUILD = 2000
"""What it costs to state and presolve the program, for each unknown, in arcs of a pass."""
_WORK_PER_PIVOT = 8
"""What an iteration of the simplex method costs for each unknown, in arcs of a pass."""
_SPREAD = 8
"""Blame halves with each move away from its row, and is nothing after this many."""


def _neighbourhood(chain: Chain, constraints: Constraints, blame: Floats, unknowns: float) -> Bools:
    """Return the states nearest to the rows with most `blame`, as many as `unknowns` pays for."""
    room = unknowns / (chain.commodities * chain.steps)
    if len(chain.src) <= room:
        return np.ones(chain.size, dtype=bool)
    heat = np.zeros(chain.size)
    for number, counts in enumerate(constraints.count_sets):
        states = counts.index if counts.stop is None else chain.dst[counts.index]
        sizes = np.bincount(counts.row, minlength=len(counts.target))
        per_state = blame[constraints.rows(number)] / np.maximum(sizes, 1)
        np.maximum.at(heat, states, per_state[counts.row])
    local = np.maximum(chain.src, chain.dst) < chain.size - chain.reservoirs
    src, dst = chain.src[local], chain.dst[local]
    for _ in range(_SPREAD):
        spread = heat / 2
        np.maximum.at(heat, dst, spread[src])
        np.maximum.at(heat, src, spread[dst])
    # An arc between two chosen states is counted twice, hence half as much room again. A hub
    # would use up the room by itself.
    degree = np.bincount(np.append(chain.src, chain.dst), minlength=chain.size)
    order = np.argsort(-heat)
    order = order[degree[order] <= room / 4]
    inside = np.zeros(chain.size, dtype=bool)
    inside[order[np.cumsum(degree[order]) <= 1.5 * room]] = True
    return inside


class Verdict(NamedTuple):
    """With neither `fits` nor `prices`, the program was not solved within its allowance."""

    fits: bool = False
    prices: Floats | None = None
    """One per row. They refute the counts."""
    work: float = 0.0


def conflict(chain: Chain, constraints: Constraints, inside: Bools, allowance: float) -> Verdict:
    """Test the counts on the states `inside`, with at most the work `allowance`.

    The program minimises the largest misfit. Its dual is a vertex, so few rows get a price.
    """
    from scipy.optimize import linprog  # It is slow to import, and seldom needed.

    paths = _LumpedPaths(chain, inside)
    rows, counting = paths.counting(constraints)
    if not len(rows):
        return Verdict(fits=True)
    exact = np.flatnonzero(constraints.exact[rows])
    bounds = sp.vstack([counting, -counting[exact]])
    target = _AGENTS * constraints.target[rows]
    balance = paths.balance
    pivot = _WORK_PER_PIVOT * paths.unknowns
    # One more unknown, the last, bounds the misfit of every row.
    answer = linprog(
        np.append(np.zeros(paths.unknowns), 1.0),
        A_ub=sp.hstack([bounds, -np.ones((bounds.shape[0], 1))]),
        b_ub=np.append(target, -target[exact]),
        A_eq=sp.hstack([balance, sp.csr_array((balance.shape[0], 1))]),
        b_eq=np.append(_AGENTS, np.zeros(balance.shape[0] - 1)),
        options={"maxiter": int(min(allowance / pivot, 2**31 - 1))},
    )
    work = _WORK_TO_BUILD * paths.unknowns + pivot * answer.nit
    if answer.status != 0 or answer.fun < _NOTHING:
        return Verdict(fits=answer.status == 0, work=work)
    prices = np.zeros(len(constraints.target))
    prices[rows] = answer.ineqlin.marginals[: len(rows)]
    prices[rows[exact]] -= answer.ineqlin.marginals[len(rows) :]
    prices[abs(prices) <= _NOTHING * abs(prices).max()] = 0.0
    return Verdict(prices=prices, work=work)


class _LumpedPaths:
    """The flows of a chain, with all states that are not `inside` lumped into one.

    The unknowns are the mass that starts in each cell, and then the mass on each open arc of each
    step. A node is a cell of the lumped chain at one step.
    """

    def __init__(self, chain: Chain, inside: Bools) -> None:
        self._chain, self._inside = chain, inside
        outside = int(inside.sum())
        self._size = outside + 1
        self._lump = lump = np.where(inside, np.cumsum(inside) - 1, outside)
        self._near = near = inside[chain.src] | inside[chain.dst]
        # One more arc, the last, lets agents stay outside.
        src, dst = (np.append(lump[end[near]], outside) for end in (chain.src, chain.dst))
        may_stay = np.full((chain.commodities, 1), not inside.all())

        may_start = (chain.log_start > -np.inf).astype(float)
        k, state = np.nonzero(group_sum(may_start, lump, self._size))
        self.unknowns = starts = len(k)
        into, out_of = [self._node(0, k, state)], []
        self._on_arcs = []
        """For each step, the unknown of each commodity and near arc, or -1 where it is closed."""
        for t in range(chain.steps):
            is_open = np.hstack([chain.weights(t)[:, near] > -np.inf, may_stay])
            k, arc = np.nonzero(is_open)
            out_of.append(self._node(t, k, src[arc]))
            into.append(self._node(t + 1, k, dst[arc]))
            unknown = np.full(is_open.shape, -1)
            unknown[k, arc] = self.unknowns + np.arange(len(k))
            self._on_arcs.append(unknown[:, :-1])
            self.unknowns += len(k)

        every, per_step = np.arange(self.unknowns), chain.commodities * self._size
        shape = (chain.steps + 1) * per_step, self.unknowns
        self._occupancy = incidence(np.concatenate(into), every, shape)
        departures = incidence(np.concatenate(out_of), every[starts:], shape)
        total = sp.csr_array(1.0 * (every < starts)[None])
        self.balance = sp.vstack([total, (self._occupancy - departures)[:-per_step]])
        """The total mass, and then what each node keeps back before the last step."""

    def _node(self, t: int, k: Ints, state: Ints) -> Ints:
        return (t * self._chain.commodities + k) * self._size + state

    def counting(self, constraints: Constraints) -> tuple[Ints, sp.csr_array]:
        """Return the hard rows that can be seen whole, and their matrix on the unknowns."""
        chain, nodes = self._chain, self._occupancy.shape[0]
        # Each place that is seen adds up some `terms`: nodes, and after those the unknowns.
        terms = sp.vstack([self._occupancy, sp.eye_array(self.unknowns)], format="csr")
        entries = [np.zeros((2, 0), dtype=int)]
        hidden = np.ones(constraints.length)
        for t, counted_places in constraints.states.items():
            cells, places = counted_places.counted(self._inside)
            k, state = np.divmod(cells, chain.size)
            entries.append(np.array([places, self._node(t, k, self._lump[state])]))
            hidden[places] = 0.0
        position = np.cumsum(self._near) - 1
        for t, counted_places in constraints.arcs.items():
            arcs, places = counted_places.counted(self._near)
            k, arc = np.divmod(arcs, len(chain.src))
            unknown = self._on_arcs[t][k, position[arc]]
            entries.append(np.array([places, nodes + unknown])[:, unknown >= 0])
            hidden[places] = 0.0
        places, term = np.hstack(entries)
        by_place = incidence(places, term, (constraints.length, terms.shape[0])) @ terms
        counting = constraints.matrix.T.tocsr()
        rows = np.flatnonzero(constraints.hard & (counting @ hidden == 0))
        return rows, sp.csr_array(counting[rows] @ by_place)
