"""The most likely flow. Everything is computed from the potentials when it is asked for."""

from collections.abc import Hashable, Iterable
from functools import partial
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from .._core import paths
from .._core.constraints import partition
from .._core.dual import Solution
from .._core.sweep import Sweep
from .._errors import InputError, brief
from .._problem.problem import Problem
from .._values import whole
from .contents import Contents
from .fit import FitReport
from .flows import Flows, Trajectory, generator, keyed


class Potentials(NamedTuple):
    """The paper's potentials as logs, by state. Their sum is the log of the marginal."""

    log_forward: dict[Any, float]
    log_backward: dict[Any, float]


class Result(Flows):
    """What `solve` returns. Numbers are in the unit of the counts.

    In every method, ``commodity=None`` sums over commodities and ``t=None`` over steps.

    Attributes
    ----------
    kl : float
        The relative entropy from the prior, in nats per agent.
    population : float
        The number of agents, the parked included.
    residual : float
        The L1 misfit of the exact observations and the excess over capacities, per agent.
    converged : bool
        Whether `residual`, and the like measure for counts with an `sd`, is at most `tol`.
    method : str
        The solver that took the last step.
    sweeps : int
        The number of forward-backward passes.
    """

    def __init__(self, problem: Problem, solution: Solution, threads: int = 1) -> None:
        law = partial(_sweep, problem, solution, threads)
        super().__init__(
            Contents(
                problem.layout,
                problem.commodities,
                problem.chain,
                law,
                problem.agents,
                problem,
                solution,
            )
        )
        self._threads = threads
        self.kl, self.population = solution.kl, problem.agents
        self.residual, self.converged = solution.residual, solution.converged
        self.method, self.sweeps = solution.method, solution.sweeps

    def __reduce__(self) -> tuple[Any, ...]:
        return Result, (self._of.problem, self._of.solution, self._threads)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return (
            f"<Result: {self._describe(self.population)}; {state} in {self.sweeps:,} sweeps of "
            f"{self.method}, residual {self.residual:.1e}, KL {self.kl:.4g}>"
        )

    @property
    def rate(self) -> float:
        """The large-deviation rate I, which by the paper's theorem equals `kl`.

        The prior gives this flow a chance near ``exp(-population * I)``.
        """
        return self.kl

    def transition(self, t: int, commodity: Hashable = None) -> dict[Any, dict[Any, float]]:
        """Return the control policy, ``{state: {next state: probability}}``, from step t to t + 1.

        Parking states are included. With several commodities, name one. A state from which the
        counts cannot be met holds nobody, and keeps the prior's probabilities.
        """
        matrix, states = self.arrays.transition(t, commodity), self._of.layout.all_states
        targets, values = [states[j] for j in matrix.indices.tolist()], matrix.data.tolist()
        spans = map(slice, matrix.indptr[:-1].tolist(), matrix.indptr[1:].tolist())
        return {
            state: dict(zip(targets[s], values[s], strict=True))
            for state, s in zip(states, spans, strict=True)
        }

    def parking_rate(self, t: int, commodity: Hashable = None) -> dict[Any, float]:
        """Return ``{state: probability of parking}`` under the policy."""
        return keyed(self._of.layout.states, self.arrays.parking_rate(t, commodity))

    def creation_rate(self, t: int, commodity: Hashable = None) -> dict[Any, float]:
        """Return ``{state: probability that a parked agent enters it}`` under the policy."""
        return keyed(self._of.layout.states, self.arrays.creation_rate(t, commodity))

    def potentials(self, t: int, commodity: Hashable = None) -> Potentials:
        """Return the logs of the two potentials at step t. With several commodities, name one."""
        k, states = self._of.one(commodity), self._of.layout.all_states
        forward, backward = paths.log_potentials(self._of.law, whole(t, "t", 0, self.steps))
        return Potentials(
            keyed(states, forward[k] + np.log(self.population)), keyed(states, backward[k])
        )

    def fit(self) -> FitReport:
        """Return each observed count with its fitted value, residual and GEH, worst first."""
        return FitReport(self._of.problem, self._of.solution.fitted)

    def origin_destination(
        self, origins: Iterable[Any], commodity: Hashable = None
    ) -> dict[Any, dict[Any, float]]:
        """Return ``{origin: {state: agents}}``: where those who start in each origin end."""
        layout, k = self._of.layout, self._of.commodities.select(commodity)
        if (
            isinstance(origins, str)
            or not isinstance(origins, Iterable)
            or (isinstance(origins, tuple) and origins in layout.position)
        ):
            raise InputError(f"origins must be a list of states: pass [{brief(origins)}].")
        origins = list(origins)
        index = np.array([layout.find(origin, "origins") for origin in origins], dtype=int)
        mass = paths.destinations(self._of.law, index, k)
        return {
            o: keyed(layout.all_states, self.population * row)
            for o, row in zip(origins, mass, strict=True)
        }

    def sample(
        self, count: int, commodity: Hashable = None, *, seed: Any = None
    ) -> list[Trajectory]:
        """Draw `count` independent trajectories. The same `seed` gives the same ones."""
        k, rng, start = (
            self._of.commodities.select(commodity),
            generator(seed),
            self._of.law.marginal(0),
        )
        if k is not None:
            start[np.arange(len(start)) != k] = 0.0
            if not start.any():
                raise InputError(f"Commodity {commodity!r} has no agents to sample.")
        cells = paths.draw_cells(start, whole(count, "count"), rng)
        return self._trajectories(cells, paths.walk(self._of.law, cells, rng))

    def route(self, origin: Any, destination: Any, commodity: Hashable = None) -> list[Any]:
        """Return the most likely states, step by step, from `origin` to `destination`.

        Without a commodity, it is the likeliest route of any one of them. Raises
        `networkx.NetworkXNoPath` if no agent makes that journey.
        """
        layout = self._of.layout
        ends = layout.find(origin, "origin"), layout.find(destination, "destination")
        path = paths.likeliest(self._of.law, *ends, self._of.commodities.select(commodity))
        if path is None:
            raise nx.NetworkXNoPath(
                f"No agent goes from {brief(origin)} at step 0 to {brief(destination)} "
                f"at step {self.steps}."
            )
        states = layout.all_states
        return [states[i] for i in path]


def _sweep(problem: Problem, solution: Solution, threads: int) -> Sweep:
    chain, constraints = problem.chain, problem.constraints
    groups = partition(chain, constraints, 0)
    if solution.classes:
        chain = chain.changed(classes=solution.classes)
    tilt = constraints.scalings(solution.potentials)
    return Sweep(
        chain, tilt, groups, logarithmic=solution.logarithmic, threads=threads, keep_all=True
    )
