"""Decide when to run which test of feasibility.

Each test is dearer than a sweep, so easy problems run none. A slow problem may still be feasible,
so the tests may cost only a share of the work that the solver has done.
"""

from functools import cached_property

import numpy as np

from ..arrays import Bools, Floats, Ints, ratio
from ..chain import Chain
from ..constraints import Constraints, Partition, partition
from ..dual import Dual, Point
from .certificate import Infeasible, Shortfall, complete, refute
from .linear_program import conflict, neighbourhood
from .max_flow import Transport
from .reach import cut_off, dead_rows, snapshot_pairs, worst_level_set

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

    def _refute(self, least: float, *shortfalls: Shortfall) -> None:
        shortfalls = tuple(s for s in shortfalls if s.needed - s.available > least)
        for shortfall in shortfalls:
            prices = shortfall.prices(len(self.constraints.target))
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
        chain, constraints, work, pruned = self.chain, self.constraints, dual.budget.work, False
        # Test each pair of snapshots by a maximum flow or, if that is too large, guess its cut.
        scalings, potentials = constraints.scalings(), dual.expand(point.x)
        # The pairs that fit worst come first. A flow that prunes arcs has paid for itself.
        misfit = abs(dual.expand(point.gradient))
        waiting = [pair for pair in self._pairs if pair not in self._routed]
        for first, second in sorted(waiting, key=lambda pair: -misfit[pair[1].rows].sum()):
            if self._flow_work > _SHARE * work + _SMALL_WORK and not last:
                break
            transport = Transport(chain, scalings, first, second)
            if transport.size > _FLOW_CELLS[0]:
                guessed = worst_level_set(chain, scalings, second, first, potentials)
                self._refute(self.least, *guessed)
            if transport.size <= np.clip(work / _WORK_PER_FLOW_CELL, *_FLOW_CELLS):
                self._routed.add((first, second))
                transport.route(self.agent)
                if transport.deficit > self.least:
                    self._refute(self.least, *transport.shortfalls())
                elif classes := transport.classes():
                    self.classes, pruned = self.classes | classes, True
                else:
                    arcs = (second.step - first.step) * chain.commodities * len(chain.src)
                    self._flow_work += _WORK_PER_FLOW + _WORK_PER_FLOW_ARC * arcs

        # Test the other counts too, unless the solver has gained a digit since the last time.
        gaining = earlier is not None and point.error < earlier.error / 10
        if not gaining and not self._feasible and self._beyond_max_flow(dual):
            self._look_for_conflict(dual, point, earlier, last)
        return pruned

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
        inside = neighbourhood(chain, constraints, blame, min(allowance**0.5, _MOST_UNKNOWNS))
        verdict = conflict(chain, constraints, inside, allowance)
        self._program_work += verdict.work
        if verdict.prices is not None:
            refute(chain, constraints, verdict.prices, self.least)
        self._feasible = verdict.fits and bool(inside.all())

    def _rounded(self, guess: Floats, parts: int) -> Floats:
        """Round to fractions of the largest price. A law of conservation has whole prices."""
        guess = guess.copy()
        for _, groups in self._pairs:
            if not groups.mass[-1]:  # Any constant may be added to a complete snapshot's prices.
                guess[groups.rows] -= np.median(guess[groups.rows])
        large = abs(guess)[abs(guess) >= abs(guess).max() / 2]
        return np.rint(ratio(parts * guess, np.median(large)))
