"""A graph's prior, compiled once for many sets of counts."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import networkx as nx

from .._core.chain import STEADY
from .._errors import listing
from .._observations.base import Observations
from .._prior.attributes import CREATION, LOT, PARKING, START, STAY, WEIGHT, Source
from .._prior.compiled import CompiledPrior, compile_timed_or_steady
from .._prior.keywords import prior_keywords
from .._problem.problem import problem_of
from .._results.display import as_html
from .._results.flows import contents
from .._results.rare_moves import doubt_rare_moves
from .._results.result import Result
from .._signature import aliases, plain_signature
from .run import MAX_SWEEPS, SolverOptions, run


class Model:
    """A graph's prior, read once so that many sets of counts can be solved against it.

    The prior is how agents are expected to move. As in `solve`, the edge attribute "weight" is a
    preference and not a cost, unless ``cost="weight"`` names it.

    Unlike `solve`, a model never writes on the graph: call ``result.write(G)`` for that. Later
    changes to the graph do not change the prior, but counts that are given as an attribute name
    are read anew at each solve.

    Parameters
    ----------
    G : NetworkX graph, or a list with one graph for each step
    steps : int, optional
        The number of steps. **Without it the model is steady**, as for `solve_steady`, unless G is
        a list, which gives its length.
    commodities, weight, stay, cost, temperature
        As for `solve`.

    Other Parameters
    ----------------
    agents, start, population, parking, creation, lot, start_parked
        As for `solve`.
    turns, u_turn, normalize, dead_ends, max_memory
        As for `solve`.

    Notes
    -----
    The model holds the prior Q of `solve`'s notes: the kernels A_k and the starts p_k r_k. Each
    solve finds the law closest to it that fits the counts.

    References
    ----------
    Y. Chen, T. T. Georgiou and M. Pavon, "Control and estimation of multi-commodity network flow
    under aggregation".

    Examples
    --------
    >>> model = nxb.Model(nx.cycle_graph(5), 4, stay=0.5)
    >>> morning = model.solve({0: 6, 1: 4}, {2: 5, 3: 5})
    >>> noon = model.solve({0: 7, 1: 4}, {2: 5, 3: 6}, warm_start=morning)
    >>> noon.converged
    True
    """

    @plain_signature
    def __init__(
        self,
        G: nx.Graph | Sequence[nx.Graph],
        steps: int | None = None,
        *,
        commodities: Iterable[Hashable] | Mapping[Any, float] | None = None,
        agents: str = "nodes",
        population: float | None = None,
        weight: Source = WEIGHT,
        cost: Source = None,
        temperature: float = 1,
        start: Source = START,
        stay: Source = STAY,
        parking: Source = PARKING,
        creation: Source = CREATION,
        lot: Source = LOT,
        turns: Mapping[Any, Any] | None = None,
        u_turn: Any = 1.0,
        normalize: bool = True,
        dead_ends: str = "stay",
        start_parked: Mapping[Any, float] | float | None = None,
        max_memory: float | None = None,
    ) -> None:
        self._prior = compile_timed_or_steady(G, steps, **prior_keywords(locals()))

    def __repr__(self) -> str:
        layout, chain = self._prior.layout, self._prior.chain
        return (
            f"<Model: {len(layout.states):,} states, {len(layout.move_src):,} moves, "
            f"{chain.commodities:,} {'commodity' if chain.commodities == 1 else 'commodities'}, "
            f"{'steady' if chain.steps == STEADY else f'{chain.steps:,} steps'}>"
        )

    def _repr_html_(self) -> str:
        prior = self._prior
        layout, steps = prior.layout, prior.chain.steps
        facts = [
            ("states", f"{len(layout.states):,} {'edges' if layout.on_edges else 'nodes'}"),
            ("moves", f"{len(layout.move_src):,}"),
            ("steps", "steady" if steps == STEADY else f"{steps:,}"),
            ("commodities", listing(prior.commodities.named, quote=False) or "one"),
        ]
        if prior.population is not None:
            facts.append(("population", f"{prior.population:,.10g}"))
        return as_html("Model", facts)

    @property
    def states(self) -> list[Any]:
        """The states on the network. Counts may be given as an array in this order."""
        return list(self._prior.layout.states)

    @aliases(max_iter="max_sweeps")
    @plain_signature
    def solve(
        self,
        initial: Any = None,
        final: Any = None,
        *,
        observations: Observations = (),
        population: float | None = None,
        level: float | None = None,
        method: str = "auto",
        tol: float = 1e-9,
        max_sweeps: int = MAX_SWEEPS,
        warm_start: Result | None = None,
        progress: bool = False,
        threads: int | None = None,
    ) -> Result:
        """Return the most likely flow that fits these counts. The graph is not written to.

        Parameters
        ----------
        initial, final, observations
            As for `solve`. A steady model takes only `observations`, which may then come first.
        warm_start : Result, optional
            An earlier result to start from. It saves time if its counts were similar.

        Returns
        -------
        Result or SteadyResult
            A steady model returns a `SteadyResult`.

        Other Parameters
        ----------------
        population : number, optional
            Replaces the model's population for this solve. The model must have been given one.
        level : number, optional
            For a steady model, the number of trips that the prior expects (default: fitted to the
            counts).
        method, tol, max_sweeps, progress, threads
            As for `solve`.

        Examples
        --------
        >>> model = nxb.Model(nx.path_graph(3), 1)
        >>> round(model.solve([0, 8, 0]).flow()[1, 2])
        4
        >>> steady = nxb.Model(nx.DiGraph([(0, 1)]), creation={0: 1}, parking={1: 1})
        >>> round(steady.solve(level=30).flow()[0, 1])
        30
        """
        options = SolverOptions.checked(method, tol, max_sweeps, progress, threads)
        problem = problem_of(self._prior, initial, final, observations, population, level)
        result = run(problem, options, warm_start)
        doubt_rare_moves(contents(result))
        return result


def prior_of(model: Model) -> CompiledPrior:
    """Return what a model holds, for the package's other layers."""
    return model._prior
