"""From a graph and the keywords that describe its prior to the arrays that the solvers take.

The stages are: scan the graph, read the rates from its attributes (`rates`), assemble them into
one Markov chain per commodity (`kernel`), and bind a trip table's ends to that chain (`trips`).
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import networkx as nx

from .._advice import Advice, Argument, Message
from .._core.chain import STEADY, Chain
from .._errors import InputError
from .._graph.layout import Layout
from .._graph.scan import Scan
from .._values import choice, number
from .attributes import CREATION, LOT, PARKING, START, STAY, WEIGHT, Reader, Source
from .commodities import Commodities, read_commodities
from .kernel import build_chain, gate_arcs, steady_chain
from .memory import check_size, memory_limit
from .rates import Sources, edge_rates, node_rates
from .trips import Demand, Trips
from .turns import count_turns


@dataclass(frozen=True, eq=False)
class CompiledPrior:
    """A chain, the names of its places and commodities, and what else the prior's keywords say."""

    layout: Layout
    chain: Chain
    """Each commodity's own law: the shares, and who starts parked, are not yet in its start."""
    commodities: Commodities
    graph: nx.Graph | None
    """Where counts given as an attribute name are read. A pickle leaves it behind."""
    population: float | None
    start_parked: Any
    memory_limit: float
    demand: Demand | None
    """The ends of the trips, if the commodities are `Trips`."""

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "graph": None}


def compile_prior(
    G: nx.Graph | Scan,
    steps: int,
    *,
    commodities: Iterable[Hashable] | Mapping[Any, float] | None = None,
    agents: str = "nodes",
    population: float | None = None,
    weight: Source = WEIGHT,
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
    scan = G if isinstance(G, Scan) else Scan(G)
    choice(agents, "agents", ("nodes", "edges"))
    choice(normalize, "normalize", (True, False))
    choice(dead_ends, "dead_ends", ("stay", "park", "raise"))
    kinds, limit = read_commodities(commodities), memory_limit(max_memory)
    population = None if population is None else number(population, "population")
    if steps == STEADY:
        _refuse_for_steady(commodities, population, start_parked, normalize)
        start = stay = lot = None  # waiting changes no flow, and every trip starts at a creation
    if isinstance(commodities, Trips) and population is not None:
        raise InputError(
            Message(
                "Trips fix the number of agents and where they wait.",
                Advice("Leave ", Argument("population"), " out."),
            )
        )

    # Refuse what will not fit, before the turns or any values by step are laid out.
    on_edges = agents == "edges" and not scan.is_line_graph
    sizes = (len(scan.tail), count_turns(scan)) if on_edges else (len(scan.nodes), len(scan.tail))
    check = partial(check_size, len(kinds.names), steps, *sizes, limit)
    check()

    reader = Reader(kinds.names, steps, partial(check, kernels=steps))
    sources = Sources(weight, start, stay, parking, creation, lot, turns, u_turn)
    rates = (edge_rates if on_edges else node_rates)(scan, sources, reader)
    if steps == STEADY:
        chain = steady_chain(rates, reader, kinds.shares, dead_ends)
    else:
        parks = population is not None
        chain = build_chain(
            rates, reader, steps, parking=parks, normalize=normalize, dead_ends=dead_ends
        )
    if scan.is_line_graph and chain.reservoirs:
        rates.layout.departures = gate_arcs(scan, chain)
    demand = None
    if isinstance(commodities, Trips):
        demand = Demand(commodities, rates, chain, normalize)
        chain = demand.chain
    return CompiledPrior(
        rates.layout, chain, kinds, scan.graph, population, start_parked, limit, demand
    )


def _refuse_for_steady(
    commodities: Any, population: float | None, start_parked: Any, normalize: bool
) -> None:
    """Refuse the keywords that have a meaning only in time."""
    refused = {
        Argument("population"): population is not None,
        Argument("start_parked"): start_parked is not None,
        Argument("normalize", False): not normalize,
        "Trips": isinstance(commodities, Trips),
    }
    for what, given in refused.items():
        if given:
            raise InputError(
                Message(
                    what,  # type: ignore[arg-type]
                    " has no meaning in a steady flow, whose trips start by creation, move by "
                    "weight and end by parking.",
                    Advice("Leave it out, or give ", Argument("steps"), " for a flow in time."),
                )
            )
