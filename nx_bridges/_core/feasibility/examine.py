"""When to run which test of feasibility. Each is dearer than a sweep, so easy problems run none."""

from functools import cached_property

import numpy as np

from ..arrays import Bools, Floats, Ints, ratio
from ..chain import Chain
from ..constraints import Constraints, Partition, partition
from ..dual import Dual, Point
from .certificate import Shortfall, complete, refute
from .linear_program import conflict, neighbourhood
from .max_flow import Transport
from .reach import cut_off, dead_rows, snapshot_pairs, worst_level_set

_FLOW_CELLS = (400_000, 8_000_000)
"""A maximum flow on the first number of cells takes a second, and on the second some gigabytes."""
_WORK_PER_FLOW_CELL = 1500
"""What it costs for each cell, in arcs of a pass. It may cost as much as all the work so far."""
_PROGRAM_UNKNOWNS = (30_000, 300_000)
"""The same two limits for a linear program."""
_WORK_PER_UNKNOWN = 100_000
"""What a linear program costs for each unknown."""
_FIRST_PROGRAM_WORK = 1e9
"""The programs together may cost as much as all else, and this much more: a few seconds' worth."""


class Examiner:
    """Raises `Infeasible` once it can prove a misfit above `least`."""

    def __init__(self, chain: Chain, constraints: Constraints, agent: float, least: float) -> None:
        self.chain, self.constraints, self.agent, self.least = chain, constraints, agent, least
        self.classes: dict[int, tuple[Ints, Ints]] = {}
        """The `Chain.classes` that close the arcs found to carry nothing."""
        self._feasible = False
        self._program_work = 0.0
        self._routed: set[int] = set()

    @cached_property
    def _pairs(self) -> list[tuple[Partition, Partition]]:
        return snapshot_pairs(self.chain, self.constraints)

    def _refute(self, least: float, *shortfalls: Shortfall) -> None:
        shortfalls = tuple(s for s in shortfalls if s.needed - s.available > least)
        for found in shortfalls:
            prices = found.prices(len(self.constraints.target))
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
            scalings, least = constraints.scalings(), 1e-12 if chain.reservoirs else 0.0
            for a, b in [*self._pairs, (groups, partition(chain, constraints, chain.steps))]:
                self._refute(least, cut_off(chain, scalings, b, a), cut_off(chain, scalings, a, b))
            for prices in (groups.potentials(stuck.astype(float), len(dead)), missed.astype(float)):
                refute(chain, constraints, prices, least)
                refute(chain, constraints, complete(chain, constraints, groups, prices), least)
        return dead

    def examine(self, dual: Dual, point: Point, earlier: Point | None) -> bool:
        """Test as deeply as the work so far justifies, and say whether `classes` has grown.

        `earlier` is the point of the last examination.
        """
        if self._feasible:
            return False
        chain, constraints, work, pruned = self.chain, self.constraints, dual.budget.work, False
        # Between two snapshots: a maximum flow or, if that is too large, a guess at its cut.
        scalings, potentials = constraints.scalings(), dual.expand(point.x)
        for number, (a, b) in enumerate(self._pairs):
            if number in self._routed:
                continue
            transport = Transport(chain, scalings, a, b)
            if transport.size > _FLOW_CELLS[0]:
                self._refute(self.least, *worst_level_set(chain, scalings, b, a, potentials))
            if transport.size <= np.clip(work / _WORK_PER_FLOW_CELL, *_FLOW_CELLS):
                self._routed.add(number)
                transport.route(self.agent)
                if transport.deficit > self.least:
                    self._refute(self.least, *transport.shortfalls())
                elif classes := transport.classes():
                    self.classes, pruned = self.classes | classes, True

        # Among any other counts, unless the solver has gained a digit since the last time.
        gaining = earlier is not None and point.error < earlier.error / 10
        if not gaining and self._beyond_max_flow(dual):
            self._look_for_conflict(dual, point, earlier)
        return pruned

    def _beyond_max_flow(self, dual: Dual) -> bool:
        """Say whether there are hard rows that no single maximum flow decides."""
        rows = dual.free[dual.hard]
        whole = [b for a, b in self._pairs if a.step == 0 and b.step == self.chain.steps]
        return len(rows) > 0 and not any(np.isin(rows, b.rows).all() for b in whole)

    def _look_for_conflict(self, dual: Dual, point: Point, earlier: Point | None) -> None:
        """The potentials of conflicting rows drift apart without end, and their misfit stays."""
        chain, constraints, hard = self.chain, self.constraints, dual.hard
        drift = point.x if earlier is None else point.x - earlier.x
        misfit = -point.gradient * point.movable / dual.diagonal(point)
        guesses = [dual.expand(ratio(g * hard, abs(g * hard).max())) for g in (drift, misfit)]

        # A linear program, on the states around the few rows that stand out in either guess
        # (hence the high power).
        work = dual.budget.work
        unknowns = float(np.clip(work / _WORK_PER_UNKNOWN, *_PROGRAM_UNKNOWNS))
        inside = neighbourhood(chain, constraints, guesses[0] ** 4 + guesses[1] ** 4, unknowns)
        allowance = max(work + _FIRST_PROGRAM_WORK - self._program_work, _FIRST_PROGRAM_WORK / 4)
        outcome = conflict(chain, constraints, inside, allowance)
        self._program_work += outcome.work
        if outcome.prices is not None:
            refute(chain, constraints, outcome.prices, self.least)
        if outcome.fits and inside.all():
            self._feasible = True
            return

        # The guesses themselves, as prices.
        for guess in (*(self._rounded(guesses[0], parts) for parts in (1, 2)), *guesses):
            refute(chain, constraints, complete(chain, constraints, dual.groups, guess), self.least)

    def _rounded(self, guess: Floats, parts: int) -> Floats:
        """Round to fractions of the largest price. A law of conservation has whole prices."""
        guess = guess.copy()
        for _, groups in self._pairs:
            if not groups.mass[-1]:  # the prices of a complete snapshot are free by a constant
                guess[groups.rows] -= np.median(guess[groups.rows])
        large = abs(guess)[abs(guess) >= abs(guess).max() / 2]
        return np.rint(ratio(parts * guess, np.median(large)))
