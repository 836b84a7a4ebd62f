"""From a graph and the keywords that describe its prior to the arrays that the solvers take.

`compile_prior` scans the graph (`_graph`), reads the rates from its attributes (`_rates`),
assembles them into one Markov chain per commodity (`_kernel`), and binds a trip table's ends to
that chain (`_commodities`).
"""

from collections.abc import Container, Mapping, Sequence
from copy import copy, deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import networkx as nx
import numpy as np

from .._core.arrays import Ints
from .._core.chain import STEADY, Chain
from .._utils.errors import Advice, InputError, arg, message_of, warn
from .._utils.memory import check_size, memory_limit
from .._utils.values import whole
from ._attributes import Reader, count_turns, is_default
from ._commodities import Commodities, Demand, Trips, read_commodities, through_zones, with_trips
from ._graph import FROM_GATE, STEADY_ONLY, STEP_SECONDS, Graphs, Layout, Scan, scan_of
from ._kernel import build_chain, steady_chain
from ._rates import Costs, PriorKeywords, Rates, edge_rates, node_rates, read_costs


@dataclass(frozen=True, eq=False)
class CompiledPrior:
    """A chain, the names of its places and commodities, and what else the prior's keywords say."""

    layout: Layout
    chain: Chain
    """Each commodity's own Markov chain. Its start does not yet hold the shares or the parked."""
    commodities: Commodities
    graph: nx.Graph | list[nx.Graph] | None
    """Where counts given as an attribute name are read. A pickle leaves it behind."""
    population: float | None
    start_parked: Any
    memory_limit: float
    demand: Demand | None
    """The ends of the trips, if the commodities are `Trips`."""
    undirected: Sequence[bool] = (False,)
    """Whether the graph is undirected or, in a temporal network, whether each step's is."""
    reordered: dict[str, list[bool]] = field(default_factory=dict)
    """For "node" and "edge", each step's `Items.reordered`. Only a temporal network has any."""
    read_by_step: Container[str] = ()
    """The attributes that an observation of this call reads only from the graph of its step."""

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "graph": None}

    def __deepcopy__(self, memo: dict[int, Any]) -> "CompiledPrior":
        """Copy the graph, which a pickle would drop. Nothing else here ever changes."""
        return replace(self, graph=deepcopy(self.graph, memo))


@np.errstate(under="ignore")  # A negligible weight is no fault, whatever the caller has set.
def compile_prior(G: Graphs | Scan, steps: int, **given: Any) -> CompiledPrior:
    """Read the prior that some `PriorKeywords` describe. `steps` is checked, or is `STEADY`."""
    scan = G if isinstance(G, Scan) else scan_of(G)
    keywords = PriorKeywords(**given)
    kinds = read_commodities(keywords.commodities)
    limit = memory_limit(keywords.max_memory)
    trips = keywords.commodities if isinstance(keywords.commodities, Trips) else None
    if steps == STEADY:
        _refuse_for_steady(scan, keywords)
        # Waiting changes no steady flow, and every trip starts by creation.
        keywords.start = keywords.stay = keywords.lot = None
    _refuse_clashes(scan, steps, keywords)

    # Refuse what will not fit, before the turns or any values by step are laid out.
    on_edges = keywords.agents == "edges" and not scan.is_line_graph
    sizes = (len(scan.tail), count_turns(scan)) if on_edges else (len(scan.nodes), len(scan.tail))
    check = partial(check_size, len(kinds.names), steps, *sizes, limit)
    check(kernels=len(scan.by_step) or 1)

    # Read the rates.
    reader = Reader(kinds.names, steps, partial(check, kernels=steps))
    rates = (edge_rates if on_edges else node_rates)(scan, keywords, reader)
    layout = rates.layout
    if scan.is_line_graph:
        _refuse_other_purpose(scan, steps, rates, keywords)
    if keywords.cost is not None:
        rates.costs = read_costs(scan, layout, keywords, reader)
        if is_default(keywords.preference, "weight"):
            _warn_if_weight_is_the_cost(rates, rates.costs)
    if trips is not None and scan.no_through.any():
        in_zone = scan.no_through[scan.head] if on_edges else scan.no_through
        rates.closed = through_zones(trips, layout, in_zone)

    # Assemble the chain.
    if steps == STEADY:
        chain = steady_chain(rates, reader, kinds.shares, keywords)
    else:
        chain = build_chain(rates, reader, steps, keywords)
    if scan.is_line_graph and chain.reservoirs:
        layout.departures = _gate_arcs(scan, chain)
    demand = None
    if trips is not None:
        chain, demand = with_trips(trips, rates, chain, keywords.is_stochastic)
    if rates.costs is not None:
        layout.cost = rates.costs.by_arc(layout, chain.dst)

    # Keep no reference to a list or a mapping that the caller may go on to change.
    graph = [step.graph for step in scan.by_step] or scan.graph
    parked = keywords.start_parked
    parked = dict(parked) if isinstance(parked, Mapping) else copy(parked)
    nodes = [step.reordered for step in scan.node_items().by_step]
    edges = [step.reordered for step in scan.edge_items().by_step]
    reordered = {"node": nodes, "edge": nodes if scan.is_line_graph else edges}
    population = keywords.population
    undirected = [step.edge_items().two_way for step in scan.by_step or [scan]]
    return CompiledPrior(
        layout, chain, kinds, graph, population, parked, limit, demand, undirected, reordered
    )


def compile_timed_or_steady(G: Graphs, steps: int | None, **given: Any) -> CompiledPrior:
    """Read the prior for a caller whose `steps` is optional. One graph without steps is steady."""
    if steps is not None:
        return compile_prior(G, whole(steps, "steps", 1), **given)
    if isinstance(G, list | tuple):
        return compile_prior(G, len(G), **given)
    try:
        return compile_prior(G, STEADY, **given)
    except InputError as error:
        # If no trip can start, it is likely that the steps were forgotten.
        if not any(arg("creation", 1) in advice.marked for advice in error.advice):
            raise
        raise InputError(
            "No steps were given. For a flow in time, pass them, as in steps=10. Without steps the "
            f"flow is steady, and needs to know where trips start. {message_of(error).fact}",
            *error.advice,
        ) from None


def _gate_arcs(scan: Scan, chain: Chain) -> Ints:
    """Return the arcs by which agents come in from outside an open network. They are passages."""
    gates = [bool(data.get(FROM_GATE)) for data in scan.node_data] + [False] * chain.reservoirs
    return np.flatnonzero((chain.src >= len(scan.nodes)) & np.array(gates)[chain.dst])


def _refuse_for_steady(scan: Scan, keywords: PriorKeywords) -> None:
    """Refuse the first argument that has a meaning only in time."""
    for what, was_given in (
        ("A list of graphs", bool(scan.by_step)),
        ("Trips", isinstance(keywords.commodities, Trips)),
        (arg("cost"), keywords.cost is not None),
        (arg("population"), keywords.population is not None),
        (arg("start_parked"), keywords.start_parked is not None),
        (arg("normalize", False), not keywords.normalize),
    ):
        if was_given:
            raise InputError(
                f"{what} has no meaning in a steady flow, whose trips start by creation, move by "
                "weight and end by parking.",
                f"Leave it out, or give {arg('steps')} for a flow in time.",
            )


def _refuse_clashes(scan: Scan, steps: int, keywords: PriorKeywords) -> None:
    """Refuse arguments that cannot go together."""
    if scan.by_step and len(scan.by_step) != steps:
        raise InputError(
            f"The list has {len(scan.by_step):,} graphs, but {arg('steps', steps)}.",
            "Give one graph for each step: graph t has the edges open from t to t + 1.",
        )
    without_population = f"Leave {arg('population')} out."
    if keywords.population is not None and isinstance(keywords.commodities, Trips):
        raise InputError("Trips already fix the number of agents.", without_population)
    if keywords.population is not None and keywords.cost is not None:
        raise InputError(
            f"{arg('cost')} cannot go with {arg('population')}, which turns parking on: parking "
            "needs probabilities, and costs give weights.",
            without_population,
            Advice("To fix the number of agents, use Total.", key="total"),
        )
    if keywords.cost is None and keywords.temperature != 1:
        remedy = f"Pass {arg('cost', 'weight')} or the name of another attribute with the costs."
        raise InputError(f"{arg('temperature')} divides costs, and there are none.", remedy)


def _refuse_other_purpose(scan: Scan, steps: int, rates: Rates, keywords: PriorKeywords) -> None:
    """Refuse a line graph marked for the other solver, unless keywords give it what it lacks."""
    marks = scan.graph.graph
    if steps == STEADY:
        if STEP_SECONDS in marks and not (rates.creation.any() or rates.parking.any()):
            raise InputError(
                "This prior was built with a step, and is closed: nothing enters or leaves, so no "
                "trip starts or ends.",
                Advice("Build it with no step, or pass creation and parking.", key="python"),
            )
    elif marks.get(STEADY_ONLY) and is_default(keywords.stay, "stay") and not rates.stay.any():
        raise InputError(
            "This prior is only for steady flows. It has no travel times, so every edge would "
            "take one step.",
            Advice("Use solve_steady, or build it with a step.", key="python"),
        )


def _warn_if_weight_is_the_cost(rates: Rates, costs: Costs) -> None:
    """Warn where the attribute "weight" is a copy of the costs, and so favours costly edges."""
    cost = costs.by_move if rates.factor is None else costs.by_edge()
    if np.array_equal(rates.weight, cost) and cost.size and np.ptp(cost) > 0:
        warn(
            "The attribute 'weight' equals the cost, and is also read as a preference, which "
            "favours the more costly edges.",
            f"Pass {arg('cost', 'weight')} or {arg('weight', None)}.",
        )
