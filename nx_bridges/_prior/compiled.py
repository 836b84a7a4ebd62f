"""From a graph and the keywords that describe its prior to the arrays that the solvers take.

The stages are: scan the graph, read the rates from its attributes (`rates`), assemble them into
one Markov chain per commodity (`kernel`), and bind a trip table's ends to that chain (`trips`).
"""

import inspect
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from copy import copy, deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import networkx as nx
import numpy as np

from .._advice import Advice, Argument, message_of, passing
from .._core.chain import STEADY, Chain
from .._errors import InputError, warn
from .._graph.layout import Layout
from .._graph.scan import STEADY_ONLY, Scan, scan_of
from .._values import choice, number, positive, whole
from .attributes import CREATION, LOT, PARKING, START, STAY, WEIGHT, Reader, Source, is_default
from .commodities import Commodities, read_commodities
from .costs import read_costs
from .kernel import build_chain, gate_arcs, steady_chain
from .memory import check_size, memory_limit
from .rates import Rates, Sources, edge_rates, node_rates
from .trips import Demand, Trips, through_zones
from .turns import count_turns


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
def compile_prior(
    G: nx.Graph | Sequence[nx.Graph] | Scan,
    steps: int,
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
) -> CompiledPrior:
    """Read the prior. `steps` is a checked number, or `STEADY`. The keywords are `solve`'s."""
    scan = G if isinstance(G, Scan) else scan_of(G)
    choice(agents, "agents", ("nodes", "edges"))
    choice(normalize, "normalize", (True, False))
    choice(dead_ends, "dead_ends", ("stay", "park", "raise"))
    kinds, limit = read_commodities(commodities), memory_limit(max_memory)
    population = None if population is None else number(population, "population")
    temperature = positive(temperature, "temperature")
    trips = commodities if isinstance(commodities, Trips) else None
    if steps == STEADY:
        _refuse_for_steady(
            {
                "A list of graphs": bool(scan.by_step),
                "Trips": trips is not None,
                Argument("cost"): cost is not None,
                Argument("population"): population is not None,
                Argument("start_parked"): start_parked is not None,
                Argument("normalize", False): not normalize,
            }
        )
        # Waiting changes no steady flow, and every trip starts by creation.
        start = stay = lot = None
    _refuse_combinations(scan, steps, trips, population, cost, temperature)
    normalize = normalize and cost is None

    # Refuse what will not fit, before the turns or any values by step are laid out.
    on_edges = agents == "edges" and not scan.is_line_graph
    sizes = (len(scan.tail), count_turns(scan)) if on_edges else (len(scan.nodes), len(scan.tail))
    check = partial(check_size, len(kinds.names), steps, *sizes, limit)
    check(kernels=len(scan.by_step) or 1)

    # Read the rates.
    reader = Reader(kinds.names, steps, partial(check, kernels=steps))
    most_stay = 1.0 if normalize else math.inf
    sources = Sources(weight, start, stay, parking, creation, lot, turns, u_turn, cost, most_stay)
    rates = (edge_rates if on_edges else node_rates)(scan, sources, reader)
    layout = rates.layout
    if scan.is_line_graph:
        _refuse_other_road_prior(scan, steps, rates, sources)
    if cost is not None:
        rates.costs = read_costs(scan, layout, cost, temperature, reader)
        if is_default(sources.preference, "weight"):
            _warn_if_weight_is_the_cost(rates)
    if trips is not None and scan.no_through.any():
        in_zone = scan.no_through[scan.head] if on_edges else scan.no_through
        rates.closed = through_zones(trips, layout, in_zone)

    # Assemble the chain.
    if steps == STEADY:
        chain = steady_chain(rates, reader, kinds.shares, dead_ends)
    else:
        parks = population is not None
        chain = build_chain(
            rates, reader, steps, parking=parks, normalize=normalize, dead_ends=dead_ends
        )
    if scan.is_line_graph and chain.reservoirs:
        layout.departures = gate_arcs(scan, chain)
    demand = None
    if trips is not None:
        demand = Demand(trips, rates, chain, normalize)
        chain = demand.chain
    if rates.costs is not None:
        layout.cost = rates.costs.by_arc(layout, chain.dst)

    # Keep no reference to a list or a mapping that the caller may go on to change.
    graph = [step.graph for step in scan.by_step] or scan.graph
    start_parked = dict(start_parked) if isinstance(start_parked, Mapping) else copy(start_parked)
    nodes = [step.reordered for step in scan.node_items().by_step]
    edges = [step.reordered for step in scan.edge_items().by_step]
    reordered = {"node": nodes, "edge": nodes if scan.is_line_graph else edges}
    return CompiledPrior(
        layout, chain, kinds, graph, population, start_parked, limit, demand, reordered
    )


PRIOR_KEYWORDS = tuple(inspect.signature(compile_prior).parameters)[2:]
"""The keywords that describe a prior. `solve` and `Model` repeat them, for `help` to show."""


def compile_timed_or_steady(
    G: nx.Graph | Sequence[nx.Graph], steps: int | None, keywords: Mapping[str, Any]
) -> CompiledPrior:
    """Read the prior for a caller whose `steps` is optional. One graph without steps is steady."""
    if steps is not None:
        return compile_prior(G, whole(steps, "steps", 1), **keywords)
    if isinstance(G, list | tuple):
        return compile_prior(G, len(G), **keywords)
    try:
        return compile_prior(G, STEADY, **keywords)
    except InputError as error:
        if not any(Argument("creation", 1) in advice.arguments for advice in error.advice):
            raise
        raise InputError(
            "No steps were given. For a flow in time, pass them, as in steps=10. Without steps the "
            "flow is steady, and needs to know where trips start. ",
            message_of(error),
        ) from None


def prior_keywords(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the prior's keywords out of the ``locals()`` of a function that has them all."""
    return {name: arguments[name] for name in PRIOR_KEYWORDS}


def _refuse_for_steady(given: dict[str | Argument, bool]) -> None:
    """Refuse the first of these that was given. They have a meaning only in time."""
    for what, was_given in given.items():
        if was_given:
            raise InputError(
                what,
                " has no meaning in a steady flow, whose trips start by creation, move by "
                "weight and end by parking.",
                Advice("Leave it out, or give ", Argument("steps"), " for a flow in time."),
            )


def _refuse_other_road_prior(scan: Scan, steps: int, rates: Rates, sources: Sources) -> None:
    """Refuse a road prior built for the other solver, unless keywords give it what it lacks."""
    marks = scan.graph.graph
    if steps == STEADY:
        if "step_bias" in marks and not (rates.creation.any() or rates.parking.any()):
            raise InputError(
                "This road prior is closed: nothing enters or leaves, so no trip starts or ends.",
                Advice("Build it with no step: road_prior(streets).", key="python"),
            )
    elif marks.get(STEADY_ONLY) and is_default(sources.stay, "stay") and not rates.stay.any():
        raise InputError(
            "This road prior is for steady flows. It has no travel times, so every street "
            "would take one step.",
            Advice("Use solve_steady, or build it with road_prior(streets, step).", key="python"),
        )


def _refuse_combinations(
    scan: Scan,
    steps: int,
    trips: Trips | None,
    population: float | None,
    cost: Source,
    temperature: float,
) -> None:
    """Refuse keywords that have a meaning each, but none together."""
    without_population = Advice("Leave ", Argument("population"), " out.")
    if scan.by_step and len(scan.by_step) != steps:
        raise InputError(
            f"The list has {len(scan.by_step):,} graphs, but ",
            Argument("steps", steps),
            ". Give one graph for each step: graph t has the edges that are open from t to t + 1.",
        )
    if trips is not None and population is not None:
        raise InputError("Trips already fix the number of agents.", without_population)
    if cost is not None and population is not None:
        raise InputError(
            Argument("cost"),
            " cannot go with ",
            Argument("population"),
            ", which turns parking on: parking needs probabilities, and costs give only weights.",
            without_population,
            Advice("To fix the number of agents, use Total.", key="total"),
        )
    if cost is None and temperature != 1:
        raise InputError(
            Argument("temperature"),
            " divides costs, and there are none.",
            passing("cost", "weight", "or the name of another attribute that holds the costs"),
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
