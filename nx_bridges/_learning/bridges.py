"""The expectation step of `fit_prior_to_counts`: solve every interval, and add up the flows."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import rel_entr

from .._core.arrays import Floats, group_sum, ratio
from .._core.pairs import Pairs
from .._prior.compiled import CompiledPrior
from .._problem.problem import Problem
from .._problem.totals import is_complete
from .._results.flows import contents
from .._results.result import Result
from .._solve.model import Model, prior_of
from .intervals import intervals_of, solve_interval
from .prior import ROLES, LearnablePrior


class FlowTotals(NamedTuple):
    """Sums over the bridges of all intervals. Each array has a row for each commodity."""

    cost: float
    """What the solves minimised."""
    cost_of_start: float
    """The part of `cost` that is due to where the agents start."""
    starts: Floats
    moves: Floats
    waits: Floats
    departures: Floats


class Bridges:
    """The bridges of all intervals, under a prior that changes. `keywords` are for `Model`."""

    def __init__(
        self, prior: LearnablePrior, keywords: dict[str, Any], items: Any, sd: Any
    ) -> None:
        self._prior, self._keywords = prior, keywords
        compiled = self._compile({})
        self._shares = compiled.commodities.shares
        self.intervals = intervals_of(items, compiled, sd)
        named = len(compiled.commodities.named)
        self.commodities = slice(1, 1 + named) if named else slice(0, 1)
        """Which rows of the prior's choices belong to the model's commodities."""
        problems = [interval.problem(compiled) for interval in self.intervals]
        self.agents = sum(problem.agents for problem in problems)
        self.later_counts = sum(
            np.count_nonzero(observed.counts) - bool(observed.covers and not observed.sd.any())
            for problem in problems
            for observed in problem.observed
            if (observed.start or observed.stop) and not observed.upper
        )
        """How many counts after step 0 are free to vary. The total fixes one in each snapshot."""
        self._earlier: list[Result | None] = [None] * len(problems)
        self._pairs, ends = None, [_exact_ends(problem) for problem in problems]
        chain = compiled.chain
        # For each pair, the array holds two numbers for each cell and step, and two for each arc.
        needed = 16 * len(ends) * (chain.log_start.size * (chain.steps + 2) + len(chain.src))
        if all(ends) and needed < compiled.memory_limit / 2:
            layout = prior.layout
            states = np.arange(len(layout.states))
            arcs = np.append(layout.move_src, states), np.append(layout.move_dst, states)
            self._initial, final = np.stack(ends, axis=1)
            self._pairs = Pairs(self._initial, final, *arcs, chain.steps)

    def _compile(self, learned: dict[str, Floats]) -> CompiledPrior:
        return prior_of(Model(self._prior.write(learned), **self._keywords))

    def solve(self, learned: dict[str, Floats]) -> FlowTotals:
        """Solve all intervals as one array if that is possible, and otherwise one by one."""
        if self._pairs and (flows := self._solve_together(self._pairs, learned)):
            return flows
        self._pairs, compiled = None, self._compile(learned)
        sums: list[Any] = [0] * len(FlowTotals._fields)
        for i, interval in enumerate(self.intervals):
            problem, earlier = interval.problem(compiled), self._earlier[i]
            with interval.named():
                # What looks unintended in the counts is said once, and not in every round.
                result = solve_interval(problem, earlier, doubt=earlier is None)
            sums = [total + part for total, part in zip(sums, self._flows_of(result), strict=True)]
            # A warm start needs the potentials, but not the messages that `result` now holds.
            self._earlier[i] = Result(problem, contents(result).solution)
        return FlowTotals(*sums)

    def _solve_together(self, pairs: Pairs, learned: dict[str, Floats]) -> FlowTotals | None:
        prior, src = self._prior, self._prior.layout.move_src
        weight, stay, start = (
            learned.get(role, prior.choices[role].values)[self.commodities] for role in ROLES
        )
        stay = np.where(prior.way_out[self.commodities], stay[:, : start.shape[1]], 1.0)
        start = start * self._shares[:, None]
        if not (solved := pairs.solve(start, np.hstack([weight * (1 - stay)[:, src], stay]))):
            return None
        cost, starts, flow = solved
        expected = np.outer(self._initial.sum(axis=1), start.sum(axis=0))
        moves, waits = np.split(flow, [len(src)], axis=1)
        departures = group_sum(moves, src, start.shape[1])
        return FlowTotals(
            cost, rel_entr(self._initial, expected).sum(), starts, moves, waits, departures
        )

    def _flows_of(self, result: Result) -> FlowTotals:
        solved, arrays = contents(result), result.arrays
        constraints, agents = solved.problem.constraints, result.population
        misfit = ratio(np.square(solved.solution.fitted - constraints.target), constraints.variance)
        by_commodity = []
        for name in self._prior.names[self.commodities]:
            present = arrays.marginal(None, name) - arrays.marginal(result.steps, name)
            moves = solved.on_arcs(None, name)[: len(self._prior.layout.move_src)]
            waits = arrays.waiting(None, name)
            by_commodity.append((arrays.marginal(0, name), moves, waits, (present - waits).clip(0)))
        starts, *others = map(np.array, zip(*by_commodity, strict=True))
        expected = agents * np.exp(solved.problem.chain.log_start[:, : starts.shape[1]])
        cost_of_start = rel_entr(starts.sum(axis=0), expected.sum(axis=0)).sum()
        return FlowTotals(agents * (result.kl + misfit.sum() / 2), cost_of_start, starts, *others)


def _exact_ends(problem: Problem) -> list[Floats]:
    """Return the first and the last snapshot if both are exact and nothing else is counted."""
    size, steps = problem.chain.size, problem.chain.steps
    plain = [
        observed
        for observed in problem.observed
        if is_complete(observed) and len(observed.counts) == size
    ]
    if len(problem.observed) > 2 or [observed.start for observed in plain] != [0, steps]:
        return []
    return [group_sum(observed.counts[observed.row], observed.index, size) for observed in plain]
