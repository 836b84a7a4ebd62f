"""From a graph and counts to the most likely flow: `solve`, `solve_steady` and `Model`.

All three take the same way, and each stage has its module:

1. `compile_prior` turns the graph into one Markov chain per commodity (`_prior`).
2. `problem_of` turns the counts into linear conditions on the agents' paths (`_problem`).
3. `run` has the core solve that, and returns a result or says why there is none (`_job`).
4. `write_attributes` puts the flows on the graph (`_write`).

A `Model` takes the first stage once, the next two for each set of counts, and never the last.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import networkx as nx

from .._core.chain import STEADY
from .._utils.display import as_html
from .._utils.errors import InputError, listing
from .._utils.signatures import aliases, plain_signature
from .._utils.values import whole
from ._attributes import Source
from ._doubts import doubt_rare_moves
from ._flows import contents
from ._graph import Scan, scan_of
from ._job import MAX_SWEEPS, SolverOptions, run
from ._observations import Observations
from ._prior import CompiledPrior, compile_prior, compile_timed_or_steady
from ._problem import problem_of
from ._rates import prior_keywords
from ._result import Result
from ._steady_result import SteadyResult
from ._write import check_graph, check_names, check_write, write_attributes


@aliases(max_iter="max_sweeps")
@plain_signature
def solve(
    G: nx.Graph | Sequence[nx.Graph],
    initial: Any = None,
    final: Any = None,
    steps: int | None = None,
    *,
    commodities: Iterable[Hashable] | Mapping[Any, float] | None = None,
    observations: Observations = (),
    agents: str = "nodes",
    population: float | None = None,
    weight: Source = "weight",
    cost: Source = None,
    temperature: float = 1,
    start: Source = "start",
    stay: Source = "stay",
    parking: Source = "parking",
    creation: Source = "creation",
    lot: Source = "lot",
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
    """Find the most likely flows on a graph that fit the counts, and write them on the graph.

    *Agents* are whatever moves: people, vehicles, birds. You give counts of them, and a *prior*,
    which is how you expect them to move. By default that is a random walk on G. The answer is the
    flow that meets the counts and is closest to the prior: a Schrödinger bridge.

    **G is written to.** Its edges get the attribute ``bridge_flow``, even if G is frozen. Pass
    ``write=False`` to leave it unchanged.

    **The edge attribute "weight" is a preference**: agents favour edges with a larger weight. If
    yours is a length or a cost, as in a shortest path, pass ``cost="weight"``.

    Parameters
    ----------
    G : NetworkX graph, or a list of graphs
        Its attributes hold the prior. An undirected edge can be taken both ways. A list is a
        temporal network: graph t has the edges that are open from step t to t + 1.
    initial, final : mapping, Series, array or attribute name, optional
        How many agents are in each *state* at step 0, and at the last step. A state is a node,
        unless ``agents="edges"``. States that are left out are empty. An array or a list has one
        count for each state, in the order of ``G.nodes``, or of `Model.states` for agents on edges.
        Probabilities serve as counts too. Leave out whichever was not observed.
    steps : int
        The number of steps. In each step an agent moves along one edge, waits, parks or leaves
        parking. For a list of graphs, it defaults to the length of the list.
    observations : list of Snapshot, Passages, Total and Capacity, optional
        Whatever else is known. Give ``{name: observation}`` to have reports and errors use your
        names. Plain counts, as ``{edge: count}``, a Series or the name of an edge attribute, stand
        for `Passages` over all steps.
    commodities : list of names, ``{name: share}`` or Trips, optional
        The kinds of agent, such as cars and trucks, and the shares that you expect them to have,
        in any unit (default: one kind). To fix their numbers exactly, observe a `Total`.
    weight : source, default "weight"
        How much agents prefer each edge. 0 forbids an edge, and an edge without a value has 1.

        A *source* is an attribute name, a number for all, a mapping by node, edge or commodity, an
        array in the order of ``G.nodes`` or ``G.edges``, a list by step, or a function of
        ``(node, data)`` or ``(u, v, data)``. None ignores the attribute. The commodity "car" reads
        the attribute ``weight_car`` if there is one, and otherwise ``weight``.
    stay : source, default "stay"
        The probability of waiting in each state for a step. A state without a value has 0.
    cost : source, optional
        The cost of passing each edge, which may be negative. Agents then favour cheap paths. With
        costs, `stay` is a weight rather than a probability, and there is no parking.
        ``cost="weight"`` reads that attribute as a cost only, and not also as a preference.
    temperature : float, default 1
        How little agents care about costs, in the unit of `cost`. As it falls to 0, the flow tends
        to the cheapest one.
    write : {"summary", "steps", False}, default "summary"
        What to write on G: the flows summed over all steps, those of each step too, or nothing.

    Returns
    -------
    Result
        ``result.flow()`` has the passages along each edge, and ``result.marginal(t)`` the agents in
        each state at step t. Unless ``write=False``, G has the flows as attributes too.

    Other Parameters
    ----------------
    agents : {"nodes", "edges"}, default "nodes"
        Whether a state is a node, or an edge ``(u, v)`` or ``(u, v, key)``.
    start : source, default "start"
        The relative weight of starting in each state. A state without a value has 1.
    population : number, optional
        The number of all agents, parked ones included. Giving it turns parking on, which lets
        agents leave the network and enter it.
    parking : source, default "parking"
        The probability that an agent who does not wait parks. A node without a value has 0.
    creation : source, default "creation"
        The probability that a parked agent enters at a node in one step. A node without a value
        has 0.
    lot : attribute name, mapping or function, default "lot"
        Each node's parking lot. An agent enters again only from the lot where it parked.
    start_parked : number or ``{commodity: probability}``, optional
        The prior probability of starting parked (default: the share that is observed at step 0).
    turns, u_turn : optional
        For agents on edges, factors on the weight of turns. See `line_graph`.
    normalize : bool, default True
        If False, the weights out of a state are not divided by their sum, and `stay` is the weight
        of waiting. With a `population`, what those weights lack from 1 is then the parking rate.
    dead_ends : {"stay", "park", "raise"}, default "stay"
        What happens to an agent who has no way out: it waits, it parks, or that is an error.
    method : {"auto", "sinkhorn", "lbfgs", "newton"}, default "auto"
        The solver. All give the same answer. "auto" is the fastest, and also solves hard problems.
    tol : float, default 1e-9
        Stop when the misfit of all counts, divided by the number of agents, is this small.
    max_sweeps : int, default 20,000
        The most passes to make through all the steps. NetworkX's ``max_iter`` is accepted too.
    prefix : str, default ``"bridge_"``
        How the names of the written attributes start.
    max_memory : number, optional
        Refuse a problem that needs more bytes than this (default: 80% of the machine's memory).
    warm_start : Result, optional
        An earlier result on the same graph. Starting from it saves time if the counts are similar.
    progress : bool, default False
        Show a progress bar.
    threads : int, optional
        The most threads to use (default: one for each core).

    Raises
    ------
    InputError
        If an argument or attribute is wrong.
    InfeasibleError
        If no flow fits the exact counts.
    ConvergenceError
        If `tol` was not reached. After any error, G is as it was.

    Warns
    -----
    UserWarning
        If the answer is unlikely to be what you want. For example, an edge has no cost, or moves
        are so rare that the most likely flow has far more of them than the mean flow.

    See Also
    --------
    Model : read a prior once, to solve many sets of counts.
    solve_steady : flows over a long period, with no steps.

    Notes
    -----
    An agent is of commodity k with probability p_k, starts in state i with probability r_k(i), and
    moves by the kernel A_k. So the prior gives each path the weight ::

        Q(k, i_0, ..., i_N) = p_k r_k(i_0) A_k(i_0, i_1) ... A_k(i_N-1, i_N)

    With `stay` s, `parking` q and `weight` w, the kernel is the first line below. With a `cost` c
    and a `temperature` T, it is the second. ::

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
    options = SolverOptions.checked(method, tol, max_sweeps, bool(progress), threads)
    check_write(write, prefix)
    scan = scan_of(G)
    if steps is None and not scan.by_step:
        raise InputError(
            "Give the number of steps, as in solve(G, initial, final, steps=10).",
            "For counts of one long period, such as an hour or a day, use solve_steady.",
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


@aliases(max_iter="max_sweeps")
@plain_signature
def solve_steady(
    G: nx.Graph,
    observations: Observations,
    *,
    commodities: Iterable[Hashable] | Mapping[Any, float] | None = None,
    agents: str = "nodes",
    level: float | None = None,
    weight: Source = "weight",
    parking: Source = "parking",
    creation: Source = "creation",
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
    check_write(write, prefix)
    scan = Scan(G)
    prior = compile_prior(scan, STEADY, **prior_keywords(locals()))
    if write:
        check_graph(scan)
    result = run(problem_of(prior, observations=observations, level=level), options, warm_start)
    write_attributes(contents(result), scan, write, prefix)
    return result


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
        weight: Source = "weight",
        cost: Source = None,
        temperature: float = 1,
        start: Source = "start",
        stay: Source = "stay",
        parking: Source = "parking",
        creation: Source = "creation",
        lot: Source = "lot",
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
        layout = prior.layout
        facts = [
            ("states", f"{len(layout.states):,} {'edges' if layout.on_edges else 'nodes'}"),
            ("moves", f"{len(layout.move_src):,}"),
            ("steps", "steady" if prior.chain.steps == STEADY else f"{prior.chain.steps:,}"),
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
        options = SolverOptions.checked(method, tol, max_sweeps, bool(progress), threads)
        problem = problem_of(self._prior, initial, final, observations, population, level)
        result = run(problem, options, warm_start)
        doubt_rare_moves(contents(result))
        return result


def prior_of(model: Model) -> CompiledPrior:
    """Return what a model holds, for the package's other layers."""
    return model._prior
