"""Run agents under a graph's prior."""

from collections.abc import Sequence
from typing import Any

import networkx as nx
import numpy as np

from .._advice import message_of
from .._core import paths
from .._errors import InfeasibleError, InputError
from .._graph.layout import PARKED
from .._observations.base import Observation
from .._observations.snapshot import Snapshot
from .._observations.total import Total
from .._prior.keywords import PRIOR_KEYWORDS
from .._prior.memory import check_bytes
from .._results.flows import contents, generator
from .._results.simulation import Simulation, Tally
from .._signature import plain_signature
from .._values import check_keywords, whole
from .model import Model, prior_of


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
    count, rng = whole(count, "count", int(population is None)), generator(seed)
    everyone = count if population is None else whole(population, "population", max(count, 1))
    model = Model(G, whole(steps, "steps", 1), population=population, **prior)
    compiled = prior_of(model)
    layout, commodities = compiled.layout, compiled.commodities
    needed = everyone * (4 * compiled.chain.steps + 100)
    check_bytes(
        needed, compiled.memory_limit, f"Simulating {everyone:,} agents", "Use fewer agents"
    )

    # The prior's own law on paths is the bridge that knows only how many agents there are.
    known: list[Observation] = []
    if population is not None:
        known = [Snapshot(0, {PARKED: everyone - count})]
    elif compiled.demand is None:
        known = [Total(dict(zip(commodities.names, count * commodities.shares, strict=True)))]
    try:
        sweep = contents(model.solve(observations=known)).law
    except InfeasibleError as error:
        raise InputError(
            f"The prior leaves these agents no path of {steps} steps. ", message_of(error)
        ) from None
    start = sweep.marginal(0)
    moving = (np.arange(sweep.chain.size) < len(layout.states)) | (population is None)
    cells = np.append(
        paths.draw_cells(start * moving, count, rng),
        paths.draw_cells(start * ~moving, everyone - count, rng),
    )
    return Simulation(layout, commodities, Tally(sweep.chain, cells, paths.walk(sweep, cells, rng)))
