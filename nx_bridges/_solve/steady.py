"""The front door for steady flows: from a graph and counts of one period to the likeliest trips."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import networkx as nx

from .._core.chain import STEADY
from .._graph.scan import Scan
from .._observations.base import Observations
from .._prior.attributes import CREATION, PARKING, WEIGHT, Source
from .._prior.compiled import compile_prior
from .._problem.problem import problem_of
from .._results.flows import contents
from .._results.steady import SteadyResult
from .._results.write import check_graph, check_write, write_attributes
from .._signature import aliases, plain_signature
from .run import SolverOptions, run


@aliases(max_iter="max_sweeps")
@plain_signature
def solve_steady(
    G: nx.Graph,
    observations: Observations,
    *,
    commodities: Iterable[Hashable] | Mapping[Any, float] | None = None,
    agents: str = "nodes",
    level: float | None = None,
    weight: Source = WEIGHT,
    parking: Source = PARKING,
    creation: Source = CREATION,
    turns: Mapping[Any, Any] | None = None,
    u_turn: Any = 1.0,
    dead_ends: str = "stay",
    tol: float = 1e-9,
    write: str | bool = "summary",
    prefix: str = "bridge_",
    max_sweeps: int = 1000,
    max_memory: float | None = None,
    warm_start: SteadyResult | None = None,
    progress: bool | None = None,
) -> SteadyResult:
    r"""Find the most likely trips that fit counts of one long period, such as an hour or a day.

    This is the Schrödinger bridge with parking and creation in its steady state. It needs no steps
    and no population.

    Parameters
    ----------
    G : NetworkX graph
        Its attributes hold the prior. ``road_prior(streets)`` makes one for a street graph.
    observations : list of Passages and Total, or ``{name: observation}``
        `Passages` with no `start` or `stop`, all in one unit, pooled or by commodity. The result is
        in that unit. A `Total` counts trips.
    commodities : names or ``{name: share}``, optional
        The kinds of agent, and their prior shares of the trips.
    agents : {"nodes", "edges"}
        What a state is.
    level : number, optional
        The trips that the prior expects in all. By default it is fitted to the counts.
    weight, parking, creation : attribute name, value, mapping, callable or None
        The prior, read as `solve` reads it. A trip starts in a state in proportion to `creation`.
        In each state, the first included, it ends with probability `parking`, or else moves in
        proportion to `weight`. Waiting changes no flow, so `stay` and `start` play no part.
    turns, u_turn
        For agents on edges, factors on the weight of turns. See `line_graph`.
    dead_ends : {"stay", "park", "raise"}
        Where there is no way on, a trip waits until it parks, parks at once, or is an error. So
        under "stay", a dead end without `parking` is a trap.
    tol : float
        The L1 misfit per trip at which to stop.
    write, prefix, max_memory
        As for `solve`.
    max_sweeps : int
        How often the messages may be solved for. About ten is usual.
    warm_start : SteadyResult, optional
        An earlier result on the same graph, to start from.
    progress : bool, optional
        Whether to show a progress bar. By default one appears after three seconds.

    Returns
    -------
    SteadyResult

    Raises
    ------
    InputError
        If an argument or attribute is wrong, or trips can reach a trap that they never leave.
    InfeasibleError
        If no trips fit the exact counts. It names the counts in conflict.
    ConvergenceError
        If `tol` was not reached. After any error, G is as it was.

    Warns
    -----
    UserWarning
        If no trip can touch a count with an `sd`.

    See Also
    --------
    estimate_traffic : the same for a street graph, with a calibrated prior and validation.
    solve : flows in time.

    Notes
    -----
    On a trip :math:`i_0, \dots, i_n` of commodity k, the prior expects

    .. math:: Q = \text{level} \; p_k \frac{c_{i_0}}{\sum_i c_i}
              \prod_{t<n} (1 - b_{i_t}) \frac{w_{i_t i_{t+1}}}{\sum_j w_{i_t j}} \; b_{i_n}

    trips, where c is `creation`, b `parking` and w `weight`. The answer M minimises

    .. math:: \sum \left(M \log \frac{M}{Q} - M + Q\right)
              + \sum_j \frac{(\text{fitted}_j - \text{count}_j)^2}{2\,\text{sd}_j^2}

    with exact counts as constraints, and over the level too where that is not given. So an `sd`
    competes with the prior, which is as sure of itself as a Poisson count.

    The Schrödinger system of [1]_ becomes two sparse linear systems, and Newton's method finds the
    potentials. A linear program first decides whether the exact counts can be met.

    References
    ----------
    .. [1] Y. Chen, T. T. Georgiou and M. Pavon, "Control and estimation of multi-commodity network
       flow under aggregation", Section IV.

    Examples
    --------
    >>> G = nx.DiGraph([("home", "fork"), ("fork", "work"), ("fork", "shop"), ("fork", "park")])
    >>> G.nodes["home"]["creation"] = 1
    >>> seen = nxb.Passages({("home", "fork"): 900, ("fork", "work"): 500})
    >>> result = nxb.solve_steady(G, [seen], dead_ends="park")
    >>> round(result.trips), round(G.edges["fork", "shop"]["bridge_flow"])
    (900, 200)
    """
    options = SolverOptions.checked("auto", tol, max_sweeps, progress, None)
    if progress is None:
        options = replace(options, progress=None)
    check_write(write, prefix)
    scan = Scan(G)
    prior = compile_prior(
        scan,
        STEADY,
        commodities=commodities,
        agents=agents,
        weight=weight,
        parking=parking,
        creation=creation,
        turns=turns,
        u_turn=u_turn,
        dead_ends=dead_ends,
        max_memory=max_memory,
    )
    if write:
        check_graph(scan)
    result = run(problem_of(prior, observations=observations, level=level), options, warm_start)
    write_attributes(contents(result), scan, write, prefix)
    return result
