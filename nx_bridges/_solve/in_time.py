"""The front door: from a graph and counts to the most likely flow."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import networkx as nx

from .._errors import InputError
from .._graph.scan import scan_of
from .._observations.base import Observation
from .._prior.attributes import CREATION, LOT, PARKING, START, STAY, WEIGHT, Source
from .._prior.compiled import compile_prior, prior_keywords
from .._problem.problem import problem_of
from .._results.flows import contents
from .._results.rare_moves import doubt_rare_moves
from .._results.result import Result
from .._results.write import check_graph, check_names, check_write, write_attributes
from .._signature import aliases, plain_signature
from .._values import whole
from .run import MAX_SWEEPS, Options, run


@aliases(max_iter="max_sweeps")
@plain_signature
def solve(
    G: nx.Graph | Sequence[nx.Graph],
    initial: Any = None,
    final: Any = None,
    steps: int | None = None,
    *,
    commodities: Iterable[Hashable] | Mapping[Any, float] | None = None,
    observations: Iterable[Observation] | Mapping[str, Observation] = (),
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
    method: str = "auto",
    tol: float = 1e-9,
    write: str | bool = "summary",
    prefix: str = "bridge_",
    max_sweeps: int = MAX_SWEEPS,
    max_memory: float | None = None,
    warm_start: Result | None = None,
    progress: bool = False,
    threads: int | None = None,
) -> Result:
    """Find the most likely flow of each commodity that fits the counts: a Schrödinger bridge.

    Parameters
    ----------
    G : NetworkX graph, or a list of `steps` graphs
        Its attributes hold the prior. An undirected edge is two directed ones. A list is a
        temporal network: graph t has the edges that are open from step t to t + 1.
    initial, final : mapping, Series, array, attribute name or None
        How many agents are in each state at step 0 and at step `steps`. States left out hold
        zero. An array or a list has one count for each state, in the order of ``G.nodes``, or for
        agents on edges of `Model.states`. Probabilities serve as counts. None means not observed.
    steps : int
        In each step an agent moves along one edge, waits, parks or leaves parking.
    commodities : names, ``{name: share}`` or Trips, optional
        The kinds of agent, and their prior shares in any unit. `Total` pins their sizes.
    observations : list of Snapshot, Passages, Total and Capacity
        Whatever else is known. As ``{name: observation}``, reports and errors use those names.
    agents : {"nodes", "edges"}
        What a state is: a node, or an edge ``(u, v)`` or ``(u, v, key)``.
    population : number, optional
        All agents, the parked included. Giving it turns parking on.
    weight, start, stay, parking, creation : attribute name, value, mapping, callable or None
        Where the prior comes from. For attribute ``a`` and commodity ``k`` the value is ``a_k``,
        else ``a[k]``, else ``a``, else the default; a list has one value per step. A mapping is by
        node, by edge or by commodity. An array as long as ``G.nodes`` or ``G.edges`` has one
        value for each, unless it could be by step too. A callable takes ``(node, data)`` or
        ``(u, v, data)``. None takes the default.

        - `weight` (edges, 1): the preference for an edge. It is not a cost. 0 forbids.
        - `start` (states, 1): the relative weight of starting there.
        - `stay` (states, 0): the probability of waiting for a step.
        - `parking` (nodes, 0): the probability that an agent who does not wait parks.
        - `creation` (nodes, 0): the probability per step that a parked agent enters there.
    cost : attribute name, value, mapping or callable, optional
        The cost of passing each edge, read like `weight`. It may be negative. Rows are then not
        normalised, `stay` is the weight of waiting, and there is no parking. ``cost="weight"``
        reads that attribute as a cost, and not also as a preference.
    temperature : float
        In the unit of `cost`. As it falls to 0, the flow tends to the cheapest one.
    lot : attribute name, mapping, callable or None
        Each node's parking lot. An agent re-enters only from the lot where it parked.
    turns, u_turn
        For agents on edges, factors on the weight of turns. See `line_graph`.
    normalize : bool
        False takes the weights as the kernel itself, with `stay` added to its diagonal. With a
        `population`, what a row lacks from 1 is its parking rate.
    dead_ends : {"stay", "park", "raise"}
        What becomes of the share that would move but has no way out.
    start_parked : ``{commodity: probability}`` or number, optional
        The prior probability of starting parked. By default, the share observed at step 0.
    method : {"auto", "sinkhorn", "lbfgs", "newton"}
        All give the same answer. "auto" is the fastest, and the one that solves hard problems.
    tol : float
        The L1 misfit per agent at which to stop.
    write : {"summary", "steps", False}
        Which results to put on G as attributes.
    prefix : str
        The start of those attributes' names.
    max_sweeps : int
        The most forward-backward passes to spend.
    max_memory : number, optional
        Refuse a problem that needs more bytes. By default, 80% of the machine's memory.
    warm_start : Result, optional
        An earlier result on the same graph, to start from.
    progress : bool
        Show a progress bar.
    threads : int, optional
        The most threads to use. By default, one per core.

    Returns
    -------
    Result

    Raises
    ------
    InputError
        If an argument or attribute is wrong.
    InfeasibleError
        If no flow fits the exact counts.
    ConvergenceError
        If `tol` was not reached. After any error, G is as it was.

    See Also
    --------
    Model : read a prior once, to solve many sets of counts.
    solve_steady : flows over a long period, with no steps.

    Notes
    -----
    An agent is of commodity k with probability p_k, starts in state i with probability r_k(i), and
    moves by the kernel A_k. So the prior gives each path the weight ::

        Q(k, i_0, ..., i_N) = p_k r_k(i_0) A_k(i_0, i_1) ... A_k(i_N-1, i_N)

    With `stay` s, `parking` q and `weight` w, and then with a `cost` c and `temperature` T, ::

        A(i, j) = s_i [i = j] + (1 - s_i) (1 - q_i) w_ij / sum_j w_ij
        A(i, j) = s_i [i = j] + w_ij exp(-c_ij / T)

    Of all laws M on paths, L independent agents who fit the counts most likely follow the one
    that minimises ::

        L sum M log(M / Q) + sum (fitted - count)^2 / (2 sd^2)

    with exact counts and capacities as constraints. For `initial` and `final` alone this is the
    multi-commodity bridge of Chen, Georgiou and Pavon, and with a `population` their bridge with
    creation and killing. The answer is unique, and is again a Markov chain for each commodity.

    References
    ----------
    Y. Chen, T. T. Georgiou and M. Pavon, "Control and estimation of multi-commodity network flow
    under aggregation".

    Examples
    --------
    >>> G = nx.DiGraph()
    >>> G.add_weighted_edges_from([("a", "b", 3), ("a", "c", 1), ("b", "d", 1), ("c", "d", 1)])
    >>> result = nxb.solve(G, {"a": 100}, {"d": 100}, steps=2)
    >>> round(result.marginal(1)["b"]), round(G.edges["c", "d"]["bridge_flow"])
    (75, 25)

    Read as costs, the same numbers favour the other route:

    >>> result = nxb.solve(G, [100, 0, 0, 0], {"d": 100}, 2, cost="weight", temperature=1)
    >>> round(result.marginal(1)["c"])
    88
    """
    options = Options.checked(method, tol, max_sweeps, progress, threads)
    check_write(write, prefix)
    scan = scan_of(G)
    if steps is None and not scan.by_step:
        raise InputError(
            "Give the number of steps, as in solve(G, initial, final, steps=10). For counts of one "
            "long period, such as an hour or a day, use solve_steady."
        )
    steps = whole(len(scan.by_step) if steps is None else steps, "steps", 1)
    prior = compile_prior(scan, steps, **prior_keywords(locals()))
    if write:
        check_graph(scan)
    if write == "steps":
        check_names(prior.commodities.named, prior.chain.steps, bool(prior.layout.reservoirs))
    result = run(problem_of(prior, initial, final, observations), options, warm_start)
    doubt_rare_moves(contents(result))
    write_attributes(contents(result), scan, write, prefix)
    return result
