"""The most likely flow in time. Everything is computed from the potentials when it is asked for."""

from collections.abc import Hashable, Iterable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from scipy.special import rel_entr

from .._core import paths
from .._core.arrays import Floats, Ints
from .._core.constraints import partition
from .._core.dual import Solution
from .._core.sweep import Sweep
from .._errors import InputError, brief
from .._prior.memory import check_bytes
from .._problem.problem import Problem
from .._values import whole
from .contents import Contents, quietly
from .display import rounded
from .flows import FlowsInTime, Trajectory, generator, keyed
from .solved import Solved


class Potentials(NamedTuple):
    """The paper's phi-hat and phi as logs, by state. Their sum is the log of the marginal."""

    log_forward: dict[Any, float]
    log_backward: dict[Any, float]


class RateTerms(NamedTuple):
    """The two sums of the paper's rate, term by term. All the terms add up to `Result.kl`."""

    commodities: dict[Hashable, float]
    """``KL(M^k || |M^k| r_k A_k ... A_k)``: how far each commodity strays from its own prior."""
    shares: dict[Hashable, float]
    """``|M^k| log(|M^k| / p_k)``: how far its share is from the prior's."""


class Result(Solved, FlowsInTime):
    """The most likely flow, as `solve` returns it. Numbers are in the unit of the counts.

    Most users need `flow`, for the passages along each edge, and `marginal`, for the agents in
    each state at a step. These return dicts with a key for every edge or state, and `arrays` has
    the same methods for NumPy arrays. In every method, ``commodity=None`` sums over the kinds of
    agent, and ``t=None`` over the steps. A result can be read from several threads at once.

    Attributes
    ----------
    kl : float
        How far the flow is from the prior: the relative entropy (Kullback-Leibler divergence) in
        nats per agent. The paper calls it the rate I, because the prior gives this flow a chance
        of about ``exp(-population * kl)``.
    population : float
        The number of agents, the parked included.
    residual : float
        How far the exact counts are missed and the capacities exceeded, summed and divided by the
        number of agents.
    converged : bool
        Whether the solver reached its tolerance `tol`. Counts with an `sd` may still be far from
        their fitted values: `fit` says how far.
    method : str
        The solver that took the last step.
    sweeps : int
        How many passes the solver made, backwards and forwards through all the steps.

    Examples
    --------
    >>> result = nxb.solve(nx.path_graph(3), {1: 10}, {0: 3, 2: 7}, 1)
    >>> result.converged, round(result.kl, 4), round(result.flow()[1, 2])
    (True, 1.1809, 7)
    """

    def __init__(self, problem: Problem, solution: Solution, threads: int = 1) -> None:
        layout, kinds, chain = problem.layout, problem.commodities, problem.chain
        law = partial(_sweep, problem, solution, threads)
        super().__init__(Contents(layout, kinds, chain, law, problem.agents, problem, solution))
        self.population, self._threads = problem.agents, threads

    def __reduce__(self) -> tuple[Any, ...]:
        return Result, (self._contents.problem, self._contents.solution, self._threads)

    def _more_facts(self) -> list[tuple[str, str]]:
        return [] if self.cost is None else [("cost", rounded(self.cost))]

    @property
    @quietly
    def cost(self) -> float | None:
        """The total cost of the flow, over all agents and steps. None if no `cost` was given."""
        content, costs = self._contents, self._contents.layout.cost
        if costs is None:
            return None
        if costs.shape[1] == 1:
            return content.unit * float((content.total_flows * costs[:, 0]).sum())
        by_step = (float((content.law.flows(t) * costs[:, t]).sum()) for t in range(self.steps))
        return content.unit * sum(by_step)

    @property
    def rate(self) -> float:
        """The older name of `kl`.

        :meta private:
        """
        return self.kl

    @quietly
    def rate_terms(self) -> RateTerms:
        r"""Split `kl` into the terms of the paper's rate I.

        One term says how far each commodity strays from its own prior, and the other how far its
        share of the agents is from the prior's share.

        .. math:: I = \sum_k \mathrm{KL}(M^k \,\|\, |M^k|\, r_k A_k \cdots A_k)
                      + \sum_k |M^k| \log \frac{|M^k|}{p_k}

        Returns
        -------
        RateTerms
            With `commodities` and `shares`, each ``{commodity: nats per agent}``.

        Examples
        --------
        >>> G, cars = nx.path_graph(2), nxb.Total({"car": 8})
        >>> result = nxb.solve(G, {0: 10}, None, 1, commodities=["car", "bus"], observations=[cars])
        >>> terms = result.rate_terms()
        >>> round(terms.commodities["car"], 4), round(sum(terms.shares.values()), 4)
        (0.5545, 0.1927)
        """
        sweep, chain, kinds = self._contents.law, self._contents.chain, self._contents.commodities
        scalings, first = sweep.scalings, sweep.marginal(0)

        def mean(mass: Floats, logs: Floats) -> Floats:
            return (mass * np.where(mass > 0, logs, 0.0)).sum(axis=1)

        # log(M / Q) is the sum of the log scalings along a path, so its mean needs marginals only.
        nothing = np.zeros(first.shape)
        total = mean(first, sweep.log_first()) - mean(first, chain.log_start)
        for t in scalings.states:
            total += mean(sweep.marginal(t), scalings.on_states(t, nothing))
        nothing = np.zeros((chain.commodities, len(chain.src)))
        for t in scalings.arcs:
            total += mean(sweep.flows(t), scalings.on_arcs(t, nothing))
        # That mean is each commodity's two terms together. The second is |M^k| log(|M^k| / p_k).
        shares = rel_entr(first.sum(axis=1), kinds.shares)
        return RateTerms(keyed(kinds.names, total - shares), keyed(kinds.names, shares))

    @quietly
    def potentials(self, t: int, commodity: Hashable = None) -> Potentials:
        """Return the logs of the paper's two potentials, phi-hat and phi, at step t.

        Their product is the number of agents in each state.

        Parameters
        ----------
        t : int
            From 0 to `steps`.
        commodity : optional
            With several commodities, name one.

        Examples
        --------
        >>> from math import exp
        >>> forward, backward = nxb.solve(nx.path_graph(3), {1: 10}, {0: 3, 2: 7}, 1).potentials(1)
        >>> round(exp(forward[2] + backward[2]), 6)
        7.0
        """
        k, states = self._contents.one(commodity), self._contents.layout.all_states
        forward, backward = paths.log_potentials(self._contents.law, self._contents.step(t, last=0))
        in_agents = forward[k] + np.log(self.population)
        return Potentials(keyed(states, in_agents), keyed(states, backward[k]))

    def _destinations(self, origins: Ints, k: int | None) -> Floats:
        return self.population * paths.destinations(self._contents.law, origins, k)

    @quietly
    def coupling(self, commodity: Hashable = None) -> Floats:
        """Return the agents that go from each first state to each last state: the transport plan.

        Parameters
        ----------
        commodity : optional
            Count only this kind of agent (default: all).

        Returns
        -------
        numpy.ndarray
            Square, with rows and columns in the order of `states`, followed by `parking_states`.
            On a large graph, `origin_destination` gives some of its rows.

        Examples
        --------
        >>> nxb.solve(nx.path_graph(3), {1: 10}, {0: 3, 2: 7}, 1).coupling().round().tolist()
        [[0.0, 0.0, 0.0], [3.0, 0.0, 7.0], [0.0, 0.0, 0.0]]
        """
        content, size = self._contents, self._contents.chain.size
        k = content.commodities.select(commodity)
        origins = np.flatnonzero(content.on_states(0, commodity))
        working = (content.chain.commodities if k is None else 1) + 2
        check_bytes(
            8 * size * (size + working * len(origins)),
            content.problem.memory_limit,
            f"The coupling of {size:,} states",
            "Ask origin_destination for some origins",
        )
        plan = np.zeros((size, size))
        plan[origins] = self._destinations(origins, k)
        return plan

    @quietly
    def path_probability(
        self, path: Iterable[Any], commodity: Hashable = None, *, log: bool = False
    ) -> float:
        """Return the probability that an agent takes this path: the paper's M(i_0, ..., i_N).

        Parameters
        ----------
        path : list of states
            One for each step from 0 to `steps`. Parallel edges, and waiting beside a self-loop,
            count together.
        commodity : optional
            Consider only agents of this kind (default: all).
        log : bool
            Return the natural logarithm, which does not underflow.

        Examples
        --------
        >>> result = nxb.solve(nx.cycle_graph(4), {0: 1}, {2: 1}, 2)
        >>> round(result.path_probability([0, 1, 2]), 6), result.path_probability([0, 0, 2])
        (0.5, 0.0)
        """
        sweep, chain, k = self._contents.law, self._contents.chain, self._populated(commodity)
        states = [self._contents.layout.find(state, "path") for state in self._listed(path, "path")]
        if len(states) != chain.steps + 1:
            raise InputError(
                f"path has {len(states)} states, but {chain.steps} steps need {chain.steps + 1}."
            )
        logs = sweep.scalings.on_states(0, sweep.log_first())[:, states[0]]
        for t, (here, there) in enumerate(pairwise(states)):
            arcs = np.flatnonzero((chain.src == here) & (chain.dst == there))
            move = sweep.scalings.on_arcs(t, sweep.chain.weights(t))[:, arcs]
            arrival = sweep.scalings.on_states(t + 1, np.zeros(chain.log_start.shape))[:, there]
            logs = logs + np.logaddexp.reduce(move, axis=1, initial=-np.inf) + arrival
        log_probability = np.logaddexp.reduce(logs)
        if k is not None:
            log_probability = logs[k] - np.log(self.totals[commodity] / self.population)
        return float(log_probability if log else np.exp(log_probability))

    @quietly
    def sample(
        self, count: int, commodity: Hashable = None, *, seed: Any = None
    ) -> list[Trajectory]:
        """Draw the paths of independent agents from this flow.

        Parameters
        ----------
        count : int
            How many agents to draw.
        commodity : optional
            Draw only agents of this kind (default: each agent's kind is drawn too).
        seed : int, random.Random or numpy.random.Generator, optional
            The same seed gives the same trajectories.

        Returns
        -------
        list of Trajectory
            Each has its `commodity`, its `states` at every step, and the `edges` that it passes.

        Examples
        --------
        >>> nxb.solve(nx.path_graph(3), {0: 1}, {2: 1}, 2).sample(1)
        [Trajectory(commodity=None, states=[0, 1, 2], edges=[(0, 1), (1, 2)])]
        """
        k, rng, start = self._populated(commodity), generator(seed), self._contents.law.marginal(0)
        if k is not None:
            start = start * (np.arange(len(start)) == k)[:, None]
        cells = paths.draw_cells(start, whole(count, "count"), rng)
        return self._trajectories(cells, paths.walk(self._contents.law, cells, rng))

    @quietly
    def route(self, origin: Any, destination: Any, commodity: Hashable = None) -> list[Any]:
        """Return the most likely states, step by step, from one state to another.

        Parameters
        ----------
        origin, destination : state
            Where the agent is at step 0, and where it is at the last step.
        commodity : optional
            The kind of agent (default: the likeliest route of any kind).

        Raises
        ------
        networkx.NetworkXNoPath
            If no agent makes that journey.

        Examples
        --------
        >>> nxb.solve(nx.path_graph(3), {0: 1}, None, 2).route(0, 2)
        [0, 1, 2]
        """
        layout = self._contents.layout
        ends = layout.find(origin, "origin"), layout.find(destination, "destination")
        path = paths.likeliest(
            self._contents.law, *ends, self._contents.commodities.select(commodity)
        )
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
    scalings = constraints.scalings(solution.potentials)
    return Sweep(
        chain, scalings, groups, logarithmic=solution.logarithmic, threads=threads, keep_all=True
    )
