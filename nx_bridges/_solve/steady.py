"""`solve_steady`: from a graph and counts of one period to the most likely trips."""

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
    r"""Find the most likely trips that fit counts of one long period, and write them on the graph.

    Use this for totals over an hour or a day. Unlike `solve`, it needs no steps and no population.
    You give the counts and a *prior*, which says where you expect trips to start, which way they go
    and where they end. The answer is the flow that meets the counts and is closest to the prior:
    the steady state of the Schrödinger bridge with parking and creation.

    **G is written to.** Its edges get the attribute ``bridge_flow``, even if G is frozen. Pass
    ``write=False`` to leave it unchanged.

    **The edge attribute "weight" is a preference**: trips favour edges with a larger weight. If
    yours is a length or a cost, pass ``weight=None`` to ignore it.

    Parameters
    ----------
    G : NetworkX graph
        Its attributes hold the prior. ``road_prior(streets)`` makes such a graph from streets.
    observations : ``{edge: count}``, Passages, Total, or a list of Passages and Total
        The counts, all in one unit, which is also the unit of the result. A Series or the name of
        an edge attribute can stand for ``{edge: count}``. Those counts are met exactly. To allow
        for errors, or to count one commodity, use `Passages` with no `start` or `stop`. A `Total`
        counts trips. Give ``{name: observation}`` to have reports and errors use your names.
    commodities : list of names or ``{name: share}``, optional
        The kinds of agent, such as cars and trucks, and the shares of the trips that you expect
        them to make (default: one kind).
    creation : source, default "creation"
        The relative weight of starting a trip at each node. A *source* is an attribute name, a
        number for all, a mapping, an array or a function, as for `solve`.
    parking : source, default "parking"
        The probability that a trip ends at each node that it visits, the first included.
    weight : source, default "weight"
        How much a trip that goes on prefers each edge. Waiting changes no flow, so the attributes
        ``stay`` and ``start`` play no part here.
    level : number, optional
        The number of trips that the prior expects in all (default: fitted to the counts).
    write : {"summary", False}, default "summary"
        Whether to write the flows on G.

    Returns
    -------
    SteadyResult
        ``result.flow()`` has the passages along each edge, and ``result.trips`` the number of
        trips. Unless ``write=False``, G has the flows as attributes too.

    Other Parameters
    ----------------
    agents : {"nodes", "edges"}, default "nodes"
        Whether a state, which is where an agent can be, is a node or an edge.
    turns, u_turn : optional
        For agents on edges, factors on the weight of turns. See `line_graph`.
    dead_ends : {"stay", "park", "raise"}, default "stay"
        What happens to a trip that has no way on: it waits until it parks, it parks at once, or
        that is an error. Under "stay", a trip would never end at a dead end without `parking`, so
        that is an error too.
    tol : float, default 1e-9
        Stop when the misfit of all counts, divided by the number of trips, is this small.
    max_sweeps : int, default 1000
        The most times that the flows may be computed on the way to the answer. About ten is usual.
        NetworkX's ``max_iter`` is accepted too.
    prefix : str, default ``"bridge_"``
        How the names of the written attributes start.
    max_memory : number, optional
        Refuse a problem that needs more bytes than this (default: 80% of the machine's memory).
    warm_start : SteadyResult, optional
        An earlier result on the same graph. Starting from it saves time if the counts are similar.
    progress : bool, optional
        Whether to show a progress bar (default: one appears after three seconds).

    Raises
    ------
    InputError
        If an argument or attribute is wrong, or trips can reach a part of G where they never end.
    InfeasibleError
        If no trips fit the exact counts. It names the counts in conflict.
    ConvergenceError
        If `tol` was not reached. After any error, G is as it was.

    Warns
    -----
    UserWarning
        If no trip can pass the place of a count that has an `sd`.

    See Also
    --------
    estimate_traffic : estimate the traffic of a street graph, with no prior of your own.
    solve : find flows step by step.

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
    >>> counts = {("home", "fork"): 900, ("fork", "work"): 500}
    >>> result = nxb.solve_steady(G, counts, dead_ends="park")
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
