"""The rounds of expectation-maximisation: solve every interval, then fit the prior to the flows."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import rel_entr

from .._core.arrays import Floats, log, ratio
from .._errors import ConvergenceError, InfeasibleError, InputError
from .._results.flows import contents
from .._results.result import Result
from .._solve.model import Model
from .prior import Choices, Prior

Values = dict[str, Floats]
"""For each role that is learned, the probabilities of the prior's `choices`."""

_GROWTH = 1.5
_FURTHEST = 3.0
"""The most by which lengthening a step may change a log probability."""


class _Round(NamedTuple):
    values: Values
    objective: float
    counts: Values
    """How often the solved flows take each option."""
    results: list[Result]


@dataclass(eq=False)
class Learner:
    """`model` holds the keywords of `Model`, and each of `intervals` those of its `solve`."""

    prior: Prior
    intervals: list[dict[str, Any]]
    model: dict[str, Any]
    strength: float

    def run(self, roles: list[str], rounds: int, tol: float) -> tuple[Values, list[float], bool]:
        """Return the learned values, the objective by round, and whether it had stopped falling.

        Plain rounds take short steps, so each step is made longer than the last while that pays.
        """
        now = self._solve({role: self.prior.choices[role].values for role in roles}, None)
        objective, length, converged = [now.objective], 1.0, False
        agents = sum(result.population for result in now.results)
        while len(objective) <= rounds and not converged:
            best, goal = self._maximise(now), now.objective - tol * agents
            after = self._solve(self._lengthen(now.values, best, length), now)
            if length > 1 and after.objective >= goal:
                after, length = self._solve(best, now), 1.0
            converged, length = after.objective >= goal, length * _GROWTH
            if after.objective < now.objective:
                now = after
                objective.append(now.objective)
        return now.values, objective, converged

    def _solve(self, values: Values, before: _Round | None) -> _Round:
        model, choices = Model(self.prior.write(values), **self.model), self.prior.choices
        counts = {role: np.zeros(choices[role].values.shape) for role in choices}
        objective = self.strength * sum(
            float(rel_entr(choices[role].values, own)[self._rows].sum())
            for role, own in values.items()
        )
        results = []
        for i, interval in enumerate(self.intervals):
            try:
                result = model.solve(**interval, warm_start=before.results[i] if before else None)
            except (InputError, InfeasibleError, ConvergenceError) as error:
                error.args = (f"counts[{i}]: {error}",)
                raise
            objective += _objective(result)
            self._count(result, counts)
            results.append(
                Result(contents(result).problem, contents(result).solution)
            )  # without its messages
        return _Round(values, objective, counts, results)

    @property
    def _rows(self) -> slice:
        """The rows of the prior that the model uses."""
        named = len(self.model["commodities"] or ())
        return slice(1, 1 + named) if named else slice(0, 1)

    def _count(self, result: Result, counts: Values) -> None:
        arrays, layout = result.arrays, self.prior.layout
        for k, name in enumerate(self.prior.names[self._rows], self._rows.start):
            present = arrays.marginal(None, name) - arrays.marginal(result.steps, name)
            waiting = arrays.waiting(None, name)
            free = self.prior.way_out[k]
            counts["stay"][k] += np.append(free * waiting, free * np.maximum(present - waiting, 0))
            counts["weight"][k] += contents(result).on_arcs(None, name)[: len(layout.move_src)]
            counts["start"][k] += arrays.marginal(0, name)

    def _maximise(self, now: _Round) -> Values:
        best = {}
        for role in now.values:
            given = self.prior.choices[role]
            counts = (now.counts[role] + self.strength * given.values) * (given.values > 0)
            best[role] = ratio(counts, given.totals(counts))
        return best

    def _lengthen(self, before: Values, after: Values, length: float) -> Values:
        further = {}
        for role, values in after.items():
            step = log(np.where(values > 0, ratio(values, before[role]), 1.0))
            logs = log(values) + np.clip((length - 1) * step, -_FURTHEST, _FURTHEST)
            further[role] = Choices.from_logs(logs, self.prior.choices[role].group).values
        return further


def _objective(result: Result) -> float:
    """Return what the solve minimised."""
    constraints = contents(result).problem.constraints
    misfit = ratio(
        np.square(contents(result).solution.fitted - constraints.target), constraints.variance
    )
    return result.population * (result.kl + float(misfit.sum()) / 2)
