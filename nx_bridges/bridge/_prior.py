"""From a graph and the keywords that describe its prior to the arrays that the solvers take.

The stages are: scan the graph, read the rates from its attributes (`rates`), assemble them into
one Markov chain per commodity (`kernel`), and bind a trip table's ends to that chain (`trips`).
"""

from collections.abc import Mapping
from copy import copy, deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import networkx as nx
import numpy as np

from .._core.chain import STEADY, Chain
from .._utils.errors import Advice, Argument, InputError, message_of, warn
from .._utils.memory import check_size, memory_limit
from .._utils.values import whole
from ._attributes import Reader, count_turns, is_default
from ._commodities import Commodities, Demand, Trips, read_commodities, through_zones
from ._graph import STEADY_ONLY, Graphs, Layout, Scan, scan_of
from ._kernel import build_chain, gate_arcs, steady_chain
from ._rates import WITHOUT_POPULATION, PriorKeywords, Rates, edge_rates, node_rates, read_costs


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
    reordered: dict[str, list[bool]] = field(default_factory=dict)
    """For "node" and "edge", each step's `Items.reordered`. Only a temporal network has any."""

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "graph": None}

    def __deepcopy__(self, memo: dict[int, Any]) -> "CompiledPrior":
        """Copy the graph, which a pickle would drop. Nothing else here ever changes."""
        return replace(self, graph=deepcopy(self.graph, memo))


@np.errstate(under="ignore")  # A negligible weight is no fault, whatever the caller has set.
def compile_prior(G: Graphs | Scan, steps: int, **given: Any) -> CompiledPrior:
    """Read the prior that some `PriorKeywords` describe. `steps` is checked, or is `STEADY`."""
    scan, keywords = G if isinstance(G, Scan) else scan_of(G), PriorKeywords(**given)
    kinds, limit = read_commodities(keywords.commodities), memory_limit(keywords.max_memory)
    trips = keywords.commodities if isinstance(keywords.commodities, Trips) else None
    if steps == STEADY:
        _refuse_for_steady(scan, keywords)
        # Waiting changes no steady flow, and every trip starts by creation.
        keywords.start = keywords.stay = keywords.lot = None
    if scan.by_step and len(scan.by_step) != steps:
        fact = f"The list has {len(scan.by_step):,} graphs, but "
        remedy = ". Give one graph for each step: graph t has the edges open from t to t + 1."
        raise InputError(fact, Argument("steps", steps), remedy)
    if trips is not None and keywords.population is not None:
        raise InputError("Trips already fix the number of agents.", WITHOUT_POPULATION)
    keywords.check_cost()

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
        _refuse_other_road_prior(scan, steps, rates, keywords)
    if keywords.cost is not None:
        rates.costs = read_costs(scan, layout, keywords.cost, keywords.temperature, reader)
        if is_default(keywords.preference, "weight"):
            _warn_if_weight_is_the_cost(rates)
    if trips is not None and scan.no_through.any():
        in_zone = scan.no_through[scan.head] if on_edges else scan.no_through
        rates.closed = through_zones(trips, layout, in_zone)

    # Assemble the chain.
    if steps == STEADY:
        chain = steady_chain(rates, reader, kinds.shares, keywords.dead_ends)
    else:
        chain = build_chain(rates, reader, steps, keywords)
    if scan.is_line_graph and chain.reservoirs:
        layout.departures = gate_arcs(scan, chain)
    demand = None
    if trips is not None:
        demand = Demand(trips, rates, chain, keywords.is_stochastic)
        chain = demand.chain
    if rates.costs is not None:
        layout.cost = rates.costs.by_arc(layout, chain.dst)

    # Keep no reference to a list or a mapping that the caller may go on to change.
    graph = [step.graph for step in scan.by_step] or scan.graph
    population, parked = keywords.population, keywords.start_parked
    parked = dict(parked) if isinstance(parked, Mapping) else copy(parked)
    nodes = [step.reordered for step in scan.node_items().by_step]
    edges = [step.reordered for step in scan.edge_items().by_step]
    reordered = {"node": nodes, "edge": nodes if scan.is_line_graph else edges}
    return CompiledPrior(layout, chain, kinds, graph, population, parked, limit, demand, reordered)


def compile_timed_or_steady(G: Graphs, steps: int | None, **given: Any) -> CompiledPrior:
    """Read the prior for a caller whose `steps` is optional. One graph without steps is steady."""
    if steps is not None:
        return compile_prior(G, whole(steps, "steps", 1), **given)
    if isinstance(G, list | tuple):
        return compile_prior(G, len(G), **given)
    try:
        return compile_prior(G, STEADY, **given)
    except InputError as error:
        if not any(Argument("creation", 1) in advice.arguments for advice in error.advice):
            raise
        raise InputError(
            "No steps were given. For a flow in time, pass them, as in steps=10. Without steps the "
            "flow is steady, and needs to know where trips start. ",
            message_of(error),
        ) from None


def _refuse_for_steady(scan: Scan, keywords: PriorKeywords) -> None:
    """Refuse the first argument that has a meaning only in time."""
    was_given: dict[str | Argument, bool] = {
        "A list of graphs": bool(scan.by_step),
        "Trips": isinstance(keywords.commodities, Trips),
        Argument("cost"): keywords.cost is not None,
        Argument("population"): keywords.population is not None,
        Argument("start_parked"): keywords.start_parked is not None,
        Argument("normalize", False): not keywords.normalize,
    }
    if any(was_given.values()):
        raise InputError(
            next(what for what in was_given if was_given[what]),
            " has no meaning in a steady flow, whose trips start by creation, move by weight and "
            "end by parking.",
            Advice("Leave it out, or give ", Argument("steps"), " for a flow in time."),
        )


def _refuse_other_road_prior(scan: Scan, steps: int, rates: Rates, keywords: PriorKeywords) -> None:
    """Refuse a road prior built for the other solver, unless keywords give it what it lacks."""
    marks = scan.graph.graph
    if steps == STEADY:
        if "step_bias" in marks and not (rates.creation.any() or rates.parking.any()):
            raise InputError(
                "This road prior is closed: nothing enters or leaves, so no trip starts or ends.",
                Advice("Build it with no step: road_prior(streets).", key="python"),
            )
    elif marks.get(STEADY_ONLY) and is_default(keywords.stay, "stay") and not rates.stay.any():
        raise InputError(
            "This road prior is for steady flows. It has no travel times, so every street "
            "would take one step.",
            Advice("Use solve_steady, or build it with road_prior(streets, step).", key="python"),
        )


def _warn_if_weight_is_the_cost(rates: Rates) -> None:
    """Warn where the attribute "weight" is a copy of the costs, and so favours costly edges."""
    assert rates.costs is not None
    cost = rates.costs.by_move if rates.factor is None else rates.costs.by_edge()
    if np.array_equal(rates.weight, cost) and cost.size and np.ptp(cost) > 0:
        warn(
            "The attribute 'weight' equals the cost, and is also read as a preference, which "
            "favours the more costly edges.",
            Advice("Pass ", Argument("cost", "weight"), " or ", Argument("weight", None), "."),
        )
