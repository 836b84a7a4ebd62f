"""Flows under the prior alone: agents drawn at random, and their expectation.

`simulate` gives counts to solve from, and the true flows to compare with. `prior_flows` gives what
the prior would have done with a result's agents.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import networkx as nx
import numpy as np

from .._core import paths, steady_newton
from .._core.arrays import log
from .._core.constraints import Partition
from .._core.steady_law import TripLaw
from .._core.sweep import Sweep
from .._utils.errors import InfeasibleError, InputError, brief, message_of
from .._utils.signatures import plain_signature
from .._utils.values import check_keywords, whole
from ._agents import Simulation, Tally, check_room
from ._contents import Contents
from ._flows import Flows, FlowsInTime, contents, generator
from ._graph import PARKED
from ._observations import Observation, Snapshot, Total, TripEnds
from ._rates import PRIOR_KEYWORDS
from ._result import Solved
from ._solve import Model, prior_of


@plain_signature
def simulate(
    G: nx.Graph | Sequence[nx.Graph],
    count: int,
    steps: int,
    *,
    population: int | None = None,
    seed: Any = None,
    **prior: Any,
) -> Simulation:
    """Let agents move at random as G's prior says, and return their counts and true flows.

    Use it to make test data: `solve` estimates the flows from the counts, and `score` compares the
    estimate with the truth. The graph is not changed. As in `solve`, the edge attribute "weight" is
    a preference and not a cost, unless ``cost="weight"`` names it.

    Parameters
    ----------
    G : NetworkX graph, or a list with one graph for each step
    count : int
        The number of agents on the network at step 0. Each one's commodity and state are drawn.
    steps : int
        The number of steps.
    seed : int, random.Random or numpy.random.Generator, optional
        The same seed gives the same run.

    Returns
    -------
    Simulation
        It has `initial` and `final` to pass to `solve`, and `flow`, `marginal` and so on as a
        `Result` has.

    Other Parameters
    ----------------
    population : int, optional
        The number of all agents. Giving it turns parking on, and all but `count` start parked.
    **prior
        `commodities`, `stay`, `weight` and the other keywords of `Model`. With a `cost` or with
        ``normalize=False``, whole paths are drawn in proportion to their weights.

    Notes
    -----
    Each agent is one draw from the prior Q of `solve`'s notes. Their counts are the aggregate
    observations of the paper, and their flows are what a solve estimates.

    References
    ----------
    Y. Chen, T. T. Georgiou and M. Pavon, "Control and estimation of multi-commodity network flow
    under aggregation".

    Examples
    --------
    >>> G = nx.grid_2d_graph(4, 4)
    >>> truth = nxb.simulate(G, 500, 6, stay=0.3, seed=1)
    >>> result = nxb.solve(G, truth.initial, truth.final, 6, stay=0.3)
    >>> round(sum(result.marginal(3).values()))
    500
    """
    check_keywords("simulate", prior, (*PRIOR_KEYWORDS, "seed"))
    count = whole(count, "count", 1 if population is None else 0)
    rng = generator(seed)
    everyone = count if population is None else whole(population, "population", max(count, 1))
    model = Model(G, whole(steps, "steps", 1), population=population, **prior)
    compiled = prior_of(model)
    layout, commodities = compiled.layout, compiled.commodities
    check_room(everyone, compiled.chain.steps, compiled.memory_limit)

    # The prior's own law on paths is the bridge that knows only how many agents there are.
    known: list[Observation] = []
    if population is not None:
        known = [Snapshot(0, {PARKED: everyone - count})]
    elif compiled.demand is None:
        known = [Total(dict(zip(commodities.names, count * commodities.shares, strict=True)))]
    try:
        sweep = contents(model.solve(observations=known)).law
    except InfeasibleError as error:
        cause = message_of(error)
        fact = f"The prior leaves these agents no path of {steps} steps. {cause.fact}"
        raise InputError(fact, *cause.advice) from None
    start = sweep.marginal(0)
    moving = (np.arange(sweep.chain.size) < len(layout.states)) | (population is None)
    cells = np.append(
        paths.draw_cells(start * moving, count, rng),
        paths.draw_cells(start * ~moving, everyone - count, rng),
    )
    return Simulation(layout, commodities, Tally(sweep.chain, cells, paths.walk(sweep, cells, rng)))


# The prior's expectation


class PriorFlows(Flows):
    """The expected flows under the prior. For a steady flow, they are those at its level."""

    def __repr__(self) -> str:
        return f"<Prior flows: {self._contents.describe()}>"


class PriorFlowsInTime(PriorFlows, FlowsInTime):
    """The expected flows under the prior, given who is where at step 0."""

    @property
    def population(self) -> float:
        """The number of agents, the parked included."""
        return self._contents.unit


def _steady_law(content: Contents) -> TripLaw:
    nothing = steady_newton.ArcCounts.stacked([], content.chain)
    one_trip = steady_newton.solve(content.chain, nothing, 1.0).flows
    return TripLaw(content.chain, content.solution.level * one_trip)


def _prior_law(content: Contents) -> Sweep:
    problem = content.problem
    start = content.law.marginal(0)
    implied = [seen for seen in problem.observed if seen.implied]
    arrivals = [seen for seen in implied if seen.kind == TripEnds.__name__]
    scalings = replace(problem, observed=arrivals).constraints.scalings()
    # A group for each cell keeps its mass, even where the kernel is not stochastic.
    cells = np.arange(start.size)
    groups = Partition(0, cells.reshape(start.shape), np.append(start, 0.0), cells, start > 0)
    return Sweep(content.chain.changed(log_start=log(start)), scalings, groups, keep_all=True)


@plain_signature
def prior_flows(result: Solved) -> Flows:
    """Return the flows that the prior alone expects, to compare with a result.

    The agents start where `result` has them at step 0, and no later count is used. `Trips` still
    have to reach their destinations. For a steady flow, the number of trips is ``result.level``.

    Parameters
    ----------
    result : Result or SteadyResult

    Returns
    -------
    flows
        It has a result's `marginal`, `flow`, `parked` and so on, and every map takes it.

    Examples
    --------
    >>> G = nx.DiGraph([("a", "b"), ("a", "c")])
    >>> result = nxb.solve(G, {"a": 10}, {"b": 9, "c": 1}, 1)
    >>> round(nxb.plot.prior_flows(result).flow()["a", "b"], 6)
    5.0
    """
    if not isinstance(result, Solved):
        raise InputError(f"Only a Result has a prior to run, not {brief(result)}.")
    content = contents(result)
    kind, law = (PriorFlows, _steady_law) if content.is_steady else (PriorFlowsInTime, _prior_law)
    names = content.layout, content.commodities
    return kind(Contents(*names, content.chain, partial(law, content), content.unit))
