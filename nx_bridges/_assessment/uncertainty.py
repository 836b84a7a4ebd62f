"""How far the true counts may lie from the most likely ones.

This is a parametric bootstrap, linearised. Each draw scatters the agents about the result, counts
them as they were observed, errors included, and takes off what a new solve would recover from
those counts. What is left is the error of the estimate.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import ndtri

from .._core.arrays import Floats, Ints
from .._errors import ConvergenceError, InputError, brief
from .._problem.problem import Problem
from .._results.flows import contents, generator
from .._results.result import Result
from .._values import number, whole
from .block_cg import block_cg
from .fluctuations import Fluctuations, Reading, observed_reading

_TOLERANCES = 1e-6, 1e-3
"""The range of the misfit allowed in a draw's counts, relative to their scatter."""
_ROUNDS = 500
_VAGUE = 100.0
"""Where only noisy counts give the number of agents, its prior variance is this times theirs."""


class Interval(NamedTuple):
    """A range that holds the true count with the chosen probability."""

    low: float
    high: float


def intervals(
    result: Result, level: float = 0.9, *, draws: int = 200, seed: Any = 0
) -> "Intervals":
    """Return intervals for the true flows and marginals, given what was observed.

    They reflect the finite number of agents and each count's `sd`. What was counted exactly has no
    spread. They take the prior to be right, and the counts to be numbers of independent agents.

    Parameters
    ----------
    result : Result
    level : float
        The probability that each interval holds the truth.
    draws : int
        The size of the bootstrap. Widths have a relative error near ``1 / sqrt(2 * draws)``.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    Intervals
        With `flow`, `marginal` and `turns` as on the result, giving ``(low, high)`` for each key.

    Examples
    --------
    >>> G = nx.DiGraph([("a", "b"), ("a", "c"), ("a", "d")])
    >>> result = nxb.solve(G, {"a": 130}, None, 1, observations=[nxb.Passages({("a", "b"): 30})])
    >>> bounds = nxb.intervals(result, 0.9, draws=2000).flow()
    >>> [[round(end) for end in bounds["a", node]] for node in "bc"]
    [[30, 30], [42, 58]]
    """
    if not isinstance(result, Result):
        raise InputError(f"result must be what solve returns, not {brief(result)}.")
    if not result.converged:
        raise InputError("The result has not converged, so intervals about it would mislead.")
    if not 0 < number(level, "level") < 1:
        raise InputError(f"level must be above 0 and below 1, such as 0.9, not {brief(level)}.")
    return Intervals(result, float(level), whole(draws, "draws", 20), generator(seed))


class Intervals:
    """What `intervals` returns. As on a result, None sums over commodities or over steps."""

    def __init__(self, result: Result, level: float, draws: int, rng: np.random.Generator) -> None:
        self.level, self._result, self._seed = level, result, int(rng.integers(2**63))
        problem, sweep, solution = (
            contents(result).problem,
            contents(result).law,
            contents(result).solution,
        )
        constraints, spread = problem.constraints, _spread_of_total(problem)
        # A capacity that binds holds like an exact count. A slack one says nothing.
        telling = (solution.fitted > 1e-200) & (~constraints.upper | (solution.potentials < 0))
        group = np.zeros_like(sweep.groups.group) if spread else sweep.groups.group
        if not spread:
            telling[sweep.groups.rows] = False
        rows = np.flatnonzero(telling)
        observed = observed_reading(sweep, constraints, rows)
        self._law = law = Fluctuations(sweep, result.population, group, spread, observed)

        variance = constraints.variance[rows, None]
        scale = 1 / np.sqrt(solution.fitted[rows, None] + variance)
        precision = np.sqrt(variance) * scale
        self._tol = float(np.clip(precision[precision > 0].min(initial=1.0) / 100, *_TOLERANCES))
        misfit = law.read(observed, np.zeros((len(rows), draws)), self._seed)
        misfit += np.sqrt(variance) * rng.standard_normal(misfit.shape)
        weights, left = block_cg(
            lambda x: scale * (variance * scale * x - law.read(observed, scale * x)),
            scale * misfit,
            self._tol,
            _ROUNDS,
        )
        if left > 10 * _TOLERANCES[1]:
            raise ConvergenceError(
                f"The bootstrap still misses its counts by {left:.1e} of their scatter. More draws "
                "converge sooner, and so do counts with an sd.",
                result,
            )
        self._weights = scale * weights

    def __repr__(self) -> str:
        return f"<Intervals: {100 * self.level:g}%, from {self._weights.shape[1]:,} draws>"

    def marginal(self, t: int | None, commodity: Hashable = None) -> dict[Any, Interval]:
        """Return ``{state: (low, high)}`` for the agents at step t."""
        result = self._result
        estimate = result.arrays.marginal(t, commodity)
        states = np.arange(len(estimate))
        matrix = self._sums(states, states, len(states), contents(result).chain.size, commodity)
        steps = range(result.steps + 1) if t is None else [int(t)]
        reading = Reading(len(states), cells=dict.fromkeys(steps, matrix))
        return self._bounds(result.states, estimate, reading, len(steps))

    def flow(self, t: int | None = None, commodity: Hashable = None) -> dict[Any, Interval]:
        """Return ``{edge: (low, high)}`` for the passages from step t to t + 1."""
        result = self._result
        arcs, edge = contents(result).layout.passages(contents(result).chain.dst)
        estimate = result.arrays.flow(t, commodity)
        target = edge if contents(result).layout.on_edges else np.arange(len(arcs))
        return self._on_arcs(result.edges, estimate, arcs, target, t, commodity)

    def turns(self, t: int | None = None, commodity: Hashable = None) -> dict[Any, Interval]:
        """Return ``{(edge, edge): (low, high)}``, for agents on edges."""
        estimate = self._result.arrays.turns(t, commodity)
        arcs = np.arange(len(estimate))
        return self._on_arcs(self._result.turn_pairs, estimate, arcs, arcs, t, commodity)

    def _on_arcs(
        self,
        keys: Sequence[Any],
        estimate: Floats,
        arcs: Ints,
        target: Ints,
        t: int | None,
        commodity: Hashable,
    ) -> dict[Any, Interval]:
        matrix = self._sums(
            arcs, target, len(keys), len(contents(self._result).chain.src), commodity
        )
        steps = range(self._result.steps) if t is None else [int(t)]
        reading = Reading(len(keys), arcs=dict.fromkeys(steps, matrix))
        return self._bounds(keys, estimate, reading, len(steps))

    def _sums(
        self, index: Ints, target: Ints, size: int, width: int, commodity: Hashable
    ) -> sp.csc_array:
        """Return the matrix that adds each of `index`, for this commodity, to its `target`."""
        count, k = (
            contents(self._result).chain.commodities,
            contents(self._result).commodities.select(commodity),
        )
        one = sp.coo_array((np.ones(len(index)), (target, index)), shape=(size, width))
        chosen = np.ones((1, count)) if k is None else np.eye(1, count, k)
        return sp.csc_array(sp.kron(sp.coo_array(chosen), one, format="csc"))

    def _bounds(
        self, keys: Sequence[Any], estimate: Floats, reading: Reading, steps: int
    ) -> dict[Any, Interval]:
        agents = self._result.population
        errors = self._law.read(reading, self._weights, self._seed)
        sd = np.sqrt(agents * np.square(errors).mean(axis=1))
        sd[sd <= 2 * self._tol * np.sqrt(estimate)] = 0.0
        half = ndtri((1 + self.level) / 2) * sd
        most = np.inf if self._law.spread else np.maximum(agents * steps, estimate)
        low, high = np.maximum(estimate - half, 0.0), np.minimum(estimate + half, most)
        return dict(zip(keys, map(Interval, low.tolist(), high.tolist()), strict=True))


def _spread_of_total(problem: Problem) -> float:
    """Return a vague prior variance for the number of agents, per agent. 0 if it is known."""
    covering = [rows for rows in problem.rows if rows.covers]
    exact = {rows.commodity for rows in covering if not rows.sd.any()}
    each = set(np.flatnonzero(problem.commodities.shares).tolist()) <= exact
    if problem.layout.reservoirs or None in exact or each:
        return 0.0
    variance = sum(np.square(np.minimum(rows.sd, 1e100)).sum() for rows in covering)
    return _VAGUE * max(float(variance) / problem.agents, 1.0)
