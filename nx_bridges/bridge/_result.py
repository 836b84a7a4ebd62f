"""The most likely flow, as a solver returns it.

`FitReport` says how well it fits each count. `Solved` is what the results of `solve` and
`solve_steady` share: the policy, the fit and the summary. `Result` is the flow in time. It keeps
only the potentials, and computes everything from them when it is asked for.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, overload

import networkx as nx
import numpy as np
from scipy.special import rel_entr

from .._core import paths
from .._core.arrays import Floats, Ints, ratio
from .._core.constraints import partition
from .._core.dual import Solution
from .._core.sweep import Sweep
from .._utils.display import as_html, as_text, rounded
from .._utils.errors import InputError, arg, brief, many
from .._utils.memory import check_bytes
from .._utils.values import whole
from ._agents import Simulation, follow
from ._contents import Contents, Law, quietly
from ._dispatch import dispatch, within_whole_limits
from ._flows import Flows, FlowsInTime, Trajectory, generator, keyed
from ._problem import Problem

_SHOWN = 10
"""The rows that a report prints. Indexing gives them all."""
_MET = 1e-9
"""A residual within the default `tol` prints as 0."""
GOOD_GEH = 5
"""Traffic modellers' usual mark of a good fit to an hourly count."""


# The fit


class Fit(NamedTuple):
    """One observed count, beside the value that the flow gives it.

    For a capacity, `count` is the limit, and only an excess over it is a residual. `start` is the
    step of a snapshot, and passages are counted from `start` to `stop`. A steady flow has neither.
    """

    observation: str
    kind: str
    key: Any
    start: int | None
    stop: int | None
    commodity: Hashable
    count: float  # type: ignore[assignment]
    sd: float
    fitted: float
    residual: float
    geh: float


def geh(fitted: Floats, counts: Floats) -> Floats:
    """Return the GEH statistic, ``sqrt(2 (fitted - count)^2 / (fitted + count))``."""
    return ratio(abs(fitted - counts), np.sqrt((fitted + counts) / 2))


def geh_can_fail(fitted: Floats, counts: Floats) -> bool:
    """Say whether any value is large enough to miss a GEH of 5. No probability is."""
    return bool(2 * np.maximum(fitted, counts).max(initial=0.0) > GOOD_GEH**2)


class FitReport(Sequence[Fit]):
    """What ``result.fit()`` returns: a sequence with a row for each count, worst fit first.

    Each row has the fields `observation`, `kind`, `key`, `start`, `stop`, `commodity`, `count`,
    `sd`, `fitted`, `residual` and `geh`. ``pandas.DataFrame(list(report))`` makes a table of them.

    The rows are ordered by GEH, ``sqrt(2 (fitted - count)^2 / (fitted + count))``, by which traffic
    modellers judge hourly counts: under 5 is good. The printed report leaves GEH out where the
    counts are too small for it, as probabilities are. Its heading gives the relative L1 error,
    ``sum |residual| / sum count``.
    """

    @quietly
    def __init__(self, problem: Problem, fitted: Floats) -> None:
        self._problem = problem
        self._fitted = problem.agents * fitted
        self._counts = problem.column("counts")
        self._sd = problem.column("sd")
        is_limit = problem.column("upper")
        shown = ~problem.column("implied")
        charged = np.where(is_limit, np.maximum(self._fitted, self._counts), self._fitted)
        self._residual = charged - self._counts
        self._geh = geh(charged, self._counts)
        order = np.argsort(-self._geh, kind="stable")
        self._order = order[shown[order]]
        self._measured = shown & ~is_limit
        self._with_geh = geh_can_fail(charged[shown], self._counts[shown])

    def __len__(self) -> int:
        return len(self._order)

    @overload
    def __getitem__(self, position: int) -> Fit: ...
    @overload
    def __getitem__(self, position: slice) -> list[Fit]: ...
    def __getitem__(self, position: int | slice) -> Fit | list[Fit]:
        if isinstance(position, slice):
            return [self[i] for i in range(len(self))[position]]
        number = int(self._order[position])
        observed, i = self._problem.row(number)
        k = observed.commodity
        name = None if k is None else self._problem.commodities.names[k]
        start, stop = (None, None) if self._problem.is_steady else (observed.start, observed.stop)
        columns = self._counts, self._sd, self._fitted, self._residual, self._geh
        values = (float(column[number]) for column in columns)
        return Fit(observed.name, observed.kind, observed.keys[i], start, stop, name, *values)

    def __repr__(self) -> str:
        if not len(self):
            return "No counts were observed."
        return f"{self._heading()}\n{as_text(*self._table())}"

    def _repr_html_(self) -> str:
        if not len(self):
            return as_html(repr(self), [])
        return as_html(self._heading(), *self._table(), header=True)

    def _heading(self) -> str:
        parts = [many(len(self), "count")]
        if self._with_geh:
            parts.append(f"{np.mean(self._geh[self._order] < GOOD_GEH):.1%} with GEH under 5")
        if total := self._counts[self._measured].sum():
            misfit = abs(self._residual[self._measured]).sum()
            parts.append(f"relative L1 error {misfit / total:.2g}")
        return f"{', '.join(parts)}. The worst:"

    def _table(self) -> tuple[list[list[str]], int]:
        """Return the worst rows under a header, and the first column of numbers."""
        rows = self[:_SHOWN]
        problem = self._problem
        noise = _MET * (self._counts.max() if problem.is_steady else problem.agents)
        residuals = [row.residual if abs(row.residual) > noise else 0.0 for row in rows]
        columns = {
            "observation": [row.observation for row in rows],
            "where": ["everywhere" if row.kind == "Total" else str(row.key) for row in rows],
            "step": [] if problem.is_steady else [_when(row) for row in rows],
            "commodity": ["all" if row.commodity is None else str(row.commodity) for row in rows],
            "count": [f"{row.count:.6g}" for row in rows],
            "sd": [f"{row.sd:.3g}" for row in rows] if self._sd.any() else [],
            "fitted": [f"{row.fitted:.6g}" for row in rows],
            "residual": [f"{residual:.3g}" for residual in residuals],
            "GEH": [f"{row.geh:.2f}" for row in rows] if self._with_geh else [],
        }
        names = [name for name, cells in columns.items() if cells]
        lines = map(list, zip(*(columns[name] for name in names), strict=True))
        return [names, *lines], names.index("count")


def _when(row: Fit) -> str:
    if row.kind == "Total":
        return "all"
    return str(row.start) if row.stop is None else f"{row.start}-{row.stop}"


@quietly
def _noisy_fit(problem: Problem, fitted: Floats) -> str:
    """Say how well the counts with an sd fit, or nothing if there are none."""
    sd = problem.column("sd")
    if not (noisy := sd > 0).any():
        return ""
    counts = problem.column("counts")[noisy]
    misfit = abs(problem.agents * fitted[noisy] - counts)
    share = f"{misfit.sum() / counts.sum():.1%}" if counts.any() else f"{misfit.sum():.3g} in all"
    with np.errstate(over="ignore"):
        worst = (misfit / sd[noisy]).max()
    return f"{many(len(counts), 'count')} with an sd off by {share} (at worst {worst:.3g} sd)"


# What all solved flows share


class Solved(Flows):
    """Flows that a solver found."""

    totals: Any

    def __init__(
        self, problem: Problem, solution: Any, law: Callable[[], Law], unit: float
    ) -> None:
        names = problem.layout, problem.commodities
        super().__init__(Contents(*names, problem.chain, law, unit, problem, solution))
        self.kl: float = solution.kl
        self.residual: float = solution.residual
        self.converged: bool = solution.converged
        self.method: str = solution.method
        self.sweeps: int = solution.sweeps

    def __repr__(self) -> str:
        parts = [
            self._contents.describe(),
            f"{self._progress()}, residual {self.residual:.1e}, KL {self.kl:.4g}",
            _noisy_fit(self._contents.problem, self._contents.solution.fitted),
        ]
        return f"<{type(self).__name__}: {'; '.join(filter(None, parts))}>"

    def _repr_html_(self) -> str:
        totals = list(self.totals.items()) if self.commodities else []
        facts = [
            ("solver", self._progress()),
            ("residual of exact counts", f"{self.residual:.1e}"),
            ("noisy counts", _noisy_fit(self._contents.problem, self._contents.solution.fitted)),
            ("KL from the prior", f"{self.kl:.4g} nats each"),
            *self._more_facts(),
            *((str(name), rounded(total)) for name, total in totals[:8]),
        ]
        title = f"{type(self).__name__}: {self._contents.describe()}"
        return as_html(title, [fact for fact in facts if fact[1]])

    def _progress(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"{state} in {many(self.sweeps, 'sweep')} of {self.method}"

    def _more_facts(self) -> list[tuple[str, str]]:
        return []

    def fit(self) -> FitReport:
        """Compare each observed count with the value that this flow gives it, worst fit first.

        Examples
        --------
        >>> G = nx.DiGraph(["ab", "ac"])
        >>> seen = nxb.Passages({("a", "b"): 80}, sd=5)
        >>> worst = nxb.solve(G, {"a": 100}, None, 1, observations=[seen]).fit()[0]
        >>> worst.key, worst.count, round(worst.fitted)
        (('a', 'b'), 80.0, 65)
        """
        return FitReport(self._contents.problem, self._contents.solution.fitted)

    def transition(
        self, t: int | None = None, commodity: Hashable = None
    ) -> dict[Any, dict[Any, float]]:
        """Return ``{state: {next state: probability}}``: how agents move in this flow.

        This is the paper's policy, ``pi_t^k(i, j) = A_k(i, j) phi(t + 1, j, k) / phi(t, i, k)``.
        It includes the parking states. If the counts cannot be met from some state, nobody is in
        that state, and it keeps the prior's probabilities.

        Parameters
        ----------
        t : int
            From step t to t + 1. Leave it out for a steady flow.
        commodity : optional
            With several commodities, name one.

        Examples
        --------
        >>> result = nxb.solve(nx.path_graph(3), {1: 10}, {0: 3, 2: 7}, 1)
        >>> round(result.transition(0)[1][2], 6)
        0.7
        """
        matrix = self.arrays.transition(t, commodity)
        states = self._contents.layout.all_states
        targets = [states[j] for j in matrix.indices.tolist()]
        values = matrix.data.tolist()
        spans = map(slice, matrix.indptr[:-1].tolist(), matrix.indptr[1:].tolist())
        return {
            state: dict(zip(targets[span], values[span], strict=True))
            for state, span in zip(states, spans, strict=True)
        }

    def parking_rate(self, t: int | None = None, commodity: Hashable = None) -> dict[Any, float]:
        """Return ``{state: probability that an agent there parks}``.

        In the paper's policy, this is ``b psi_{t+1} / phi_t``.

        Parameters
        ----------
        t, commodity
            As for `transition`.

        Examples
        --------
        >>> result = nxb.solve(nx.path_graph(2), {0: 10}, {1: 6}, 1, population=10, parking=0.1)
        >>> round(result.parking_rate(0)[0], 6)
        0.4
        """
        return keyed(self._contents.layout.states, self.arrays.parking_rate(t, commodity))

    def creation_rate(self, t: int | None = None, commodity: Hashable = None) -> dict[Any, float]:
        """Return ``{state: probability that a parked agent enters it}``.

        In the paper's policy, this is ``c phi_{t+1} / psi_t``.

        Parameters
        ----------
        t, commodity
            As for `transition`.

        Examples
        --------
        >>> result = nxb.solve(nx.path_graph(2), {}, {1: 3}, 1, population=10, creation=0.1)
        >>> round(result.creation_rate(0)[1], 6)
        0.3
        """
        return keyed(self._contents.layout.states, self.arrays.creation_rate(t, commodity))

    @quietly
    def origin_destination(
        self, origins: Iterable[Any], commodity: Hashable = None
    ) -> dict[Any, dict[Any, float]]:
        """Return ``{origin: {state: agents}}``: where those who start in each origin end.

        Parameters
        ----------
        origins : list of states
            The states at step 0, or the first states of a steady flow's trips.
        commodity : optional
            Count only this kind of agent (default: all).

        Examples
        --------
        >>> nxb.solve(nx.path_graph(3), {1: 10}, None, 1).origin_destination([1])
        {1: {0: 5.0, 1: 0.0, 2: 5.0}}
        """
        layout = self._contents.layout
        k = self._contents.commodities.select(commodity)
        origins = self._listed(origins, "origins")
        index = np.array([layout.find(origin, "origins") for origin in origins], dtype=int)
        ends = layout.states if self._contents.is_steady else layout.all_states
        agents = self._destinations(index, k)[:, : len(ends)]
        return {origin: keyed(ends, row) for origin, row in zip(origins, agents, strict=True)}

    def _destinations(self, origins: Ints, k: int | None) -> Floats:
        raise NotImplementedError

    def _listed(self, states: Any, name: str) -> list[Any]:
        is_one_state = isinstance(states, tuple) and states in self._contents.layout.position
        if is_one_state or isinstance(states, str) or not isinstance(states, Iterable):
            raise InputError(f"{arg(name)} must be a list of states: pass [{brief(states)}].")
        return list(states)

    def _populated(self, commodity: Hashable) -> int | None:
        """Return the position of a commodity, or None for all, if there are agents to draw from."""
        k = self._contents.commodities.select(commodity)
        if not (sum(self.totals.values()) if k is None else self.totals[commodity]):
            who = "The flow" if k is None else f"Commodity {commodity!r}"
            raise InputError(f"{who} has no agents to sample.")
        return k


# The flow in time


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
        law = partial(_sweep, problem, solution, threads)
        super().__init__(problem, solution, law, problem.agents)
        self.population = problem.agents
        self._threads = threads
        if solution.classes:
            unclosed = replace(solution, classes={})
            self._contents.make_wider = partial(_sweep, problem, unclosed, threads)

    def __reduce__(self) -> tuple[Any, ...]:
        return Result, (self._contents.problem, self._contents.solution, self._threads)

    def _more_facts(self) -> list[tuple[str, str]]:
        return [] if self.cost is None else [("cost", rounded(self.cost))]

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
        sweep = self._contents.law
        chain = self._contents.chain
        kinds = self._contents.commodities
        scalings = sweep.scalings
        first = sweep.marginal(0)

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
        k = self._contents.one(commodity)
        states = self._contents.layout.all_states
        forward, backward = paths.log_potentials(self._contents.law, self._contents.step(t, last=0))
        in_agents = forward[k] + np.log(self.population)
        return Potentials(keyed(states, in_agents), keyed(states, backward[k]))

    def _destinations(self, origins: Ints, k: int | None) -> Floats:
        return self.population * paths.destinations(self._contents.law, origins, k)

    @quietly
    def coupling(
        self, commodity: Hashable = None, *, start: int = 0, stop: int | None = None
    ) -> Floats:
        """Return the agents that go from each state to each state: the transport plan.

        Parameters
        ----------
        commodity : optional
            Count only this kind of agent (default: all).
        start, stop : int, optional
            The rows say where the agents are at step `start`, and the columns where they are at
            step `stop`. By default, those are the first step and the last.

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
        content = self._contents
        size = content.chain.size
        k = content.commodities.select(commodity)
        start = whole(start, "start", 0, self.steps)
        stop = self.steps if stop is None else whole(stop, "stop", start, self.steps)
        origins = np.flatnonzero(content.on_states(start, commodity))
        working = (content.chain.commodities if k is None else 1) + 2
        check_bytes(
            8 * size * (size + working * len(origins)),
            content.problem.memory_limit,
            f"The coupling of {size:,} states",
            "Ask origin_destination for some origins",
        )
        plan = np.zeros((size, size))
        plan[origins] = paths.destinations(content.law, origins, k, range(start, stop))
        plan *= self.population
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
        sweep = self._contents.law
        chain = self._contents.chain
        k = self._populated(commodity)
        states = [self._contents.layout.find(state, "path") for state in self._listed(path, "path")]
        if len(states) != chain.steps + 1:
            raise InputError(
                f"path has {len(states)} states, but {chain.steps} steps need {chain.steps + 1}."
            )
        # M is the prior's probability of the path, times the scalings that lie along it.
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
        k = self._populated(commodity)
        rng = generator(seed)
        start = self._contents.law.marginal(0)
        if k is not None:
            start = start * (np.arange(len(start)) == k)[:, None]
        cells = paths.draw_cells(start, whole(count, "count"), rng)
        return self._walked(cells, paths.walk(self._contents.law, cells, rng))

    def simulate(self, initial: Any = None, seed: Any = None) -> Simulation:
        """Let whole agents follow this flow's policy, each drawing its own moves at random.

        They meet the later counts and the capacities only on average, and only if they start as
        the result does. `dispatch` gives agents that meet them exactly.

        Parameters
        ----------
        initial : ``{state: agents}`` or array, optional
            Where they start, in whole numbers. With parking, the rest of the population is parked,
            unless the parked are counted too. By default they start as in the result, and fractions
            of an agent are rounded at random.
        seed : int, random.Random or numpy.random.Generator, optional
            The same seed gives the same run.

        Notes
        -----
        The agents in a state are of the commodities that the result has there, in the same shares
        up to rounding. From the result's own start, that keeps each whole total of a commodity. In
        a state that the result leaves empty, an agent's commodity is one that may start there and
        can meet the counts. Where the counts force some allowed moves to be empty, they do not
        settle the policy in such a state, and it may depend on `method`.

        Warns
        -----
        UserWarning
            If agents start where no path fits the counts. Those follow the prior, until they get
            to a state from which one does. Also if `initial` counts more agents, the parked
            included, than the population, or if it is left out for a flow of probabilities.

        Examples
        --------
        >>> result = nxb.solve(nx.path_graph(3), {0: 10}, {2: 10}, 2, stay=0.5)
        >>> result.simulate({0: 3, 1: 4}, seed=1).final
        {0: 0.0, 1: 0.0, 2: 7.0}
        """
        return follow(self._contents, initial, generator(seed))

    @quietly
    def dispatch(self, seed: Any = None) -> Simulation:
        """Return a plan for whole agents that meets every exact count and every capacity.

        The plan stays as near to this flow as whole numbers allow, and uses no move or start that
        the flow rules out. It tries to keep the size of each commodity within 1 of this flow's,
        and each count with an `sd` within that of its fitted value.

        Parameters
        ----------
        seed : int, random.Random or numpy.random.Generator, optional
            It decides which fractions are rounded up where there is a choice, and which of the
            agents that meet in a state goes which way. The same seed gives the same plan.

        Returns
        -------
        Simulation
            Its `trajectories` are the agents' routes. It has `flow`, `marginal`, `cost` and `write`
            as a result has, and tables and maps take it.

        Raises
        ------
        InputError
            If an exact count or the number of agents is not whole, as with probabilities.
        InfeasibleError
            If there is no such plan, or the search gives up. The message says which, and names the
            counts that the nearest plan misses. A capacity of 2.5 allows only 2 agents.

        Notes
        -----
        With counts only at the two ends, each commodity's flows and marginals at each step are this
        flow's, rounded up or down. Other counts and capacities may force some further away. A sum
        of them, over the commodities or the steps, may be off by more than 1. If this flow exceeds
        the whole part of a capacity, it is first solved again within the whole parts.

        Where at most 500 of those numbers are fractions, the plan is the nearest in the sum of the
        absolute differences, with a penalty on sums that are off by more than 1. With more
        fractions, the nearest plan would crowd the agents onto the likeliest moves. So chance has a
        part in the rounding, which keeps the plan's cost near to this flow's. Up to 5,000
        fractions, the plan also tries to keep each step's sums over the commodities within 1.

        The search is limited by counted work. It also ends if any one of its integer or linear
        programs takes a minute, and only then can the speed of the machine change the outcome.

        Examples
        --------
        >>> G = nx.DiGraph(["ab", "ac", "bd", "cd"])
        >>> limit = nxb.Capacity({"b": 1.4})
        >>> plan = nxb.solve(G, {"a": 3}, {"d": 3}, 2, observations=[limit]).dispatch()
        >>> sorted("".join(agent.states) for agent in plan.trajectories())
        ['abd', 'acd', 'acd']
        """
        content = self._contents
        law = content.law
        if (tighter := within_whole_limits(content, self._threads)) is not None:
            law = _sweep(*tighter, self._threads)
        return dispatch(content, law, generator(seed))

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
        k = self._contents.commodities.select(commodity)
        path = paths.likeliest(self._contents.law, *ends, k)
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
