"""A graph's prior, compiled once for many sets of counts."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import networkx as nx
import numpy as np

from .._errors import InputError
from .._graph.scan import Scan
from .._observations.base import Observation, Setting
from .._observations.trip_ends import TripEnds
from .._prior.attributes import CREATION, LOT, PARKING, START, STAY, WEIGHT, Reader, Source
from .._prior.commodities import read_commodities
from .._prior.kernel import build_chain, gate_arcs
from .._prior.memory import check_size, memory_limit
from .._prior.rates import Sources, edge_rates, node_rates
from .._prior.trips import Demand, Trips
from .._prior.turns import count_turns
from .._problem.problem import Problem, bind, named_observations
from .._results.result import Result
from .._values import choice, number, whole
from .run import MAX_SWEEPS, Options, run


class Model:
    """A graph's prior, read once, to solve many sets of counts against.

    The parameters are those of `solve` that describe the prior. Later changes to the graph do not
    reach that prior, and the model never changes the graph: use ``result.write(G)``.

    Examples
    --------
    >>> model = nxb.Model(nx.cycle_graph(5), 4, stay=0.5)
    >>> morning = model.solve({0: 6, 1: 4}, {2: 5, 3: 5})
    >>> noon = model.solve({0: 7, 1: 4}, {2: 5, 3: 6}, warm_start=morning)
    >>> noon.converged
    True
    """

    def __init__(
        self,
        G: nx.Graph,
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
    ) -> None:
        scan = G if isinstance(G, Scan) else Scan(G)
        steps = whole(steps, "steps", 1)
        choice(agents, "agents", ("nodes", "edges"))
        choice(normalize, "normalize", (True, False))
        choice(dead_ends, "dead_ends", ("stay", "park", "raise"))
        kinds = read_commodities(commodities)
        self._population = None if population is None else number(population, "population")
        self._start_parked, self._limit = start_parked, memory_limit(max_memory)
        if isinstance(commodities, Trips) and population is not None:
            raise InputError(
                "Trips fix the number of agents and where they wait. Leave population out."
            )

        on_edges = agents == "edges" and not scan.is_line_graph
        sizes = (
            (len(scan.tail), count_turns(scan)) if on_edges else (len(scan.nodes), len(scan.tail))
        )
        check_size(len(kinds.names), steps, *sizes, self._limit)
        reader = Reader(
            kinds.names,
            steps,
            lambda: check_size(len(kinds.names), steps, *sizes, self._limit, kernels=steps),
        )
        sources = Sources(weight, start, stay, parking, creation, lot, turns, u_turn)
        rates = (edge_rates if on_edges else node_rates)(scan, sources, reader)
        chain = build_chain(
            rates,
            reader,
            steps,
            parking=population is not None,
            normalize=normalize,
            dead_ends=dead_ends,
        )
        if scan.is_line_graph and population is not None:
            rates.layout.departures = gate_arcs(scan, chain)
        self._built_in: list[tuple[str, Observation]] = []
        if isinstance(commodities, Trips):
            demand = Demand(commodities, rates, chain, normalize)
            chain, self._built_in = demand.chain, [("Trips", TripEnds(demand))]
        self._setting = Setting(rates.layout, chain, kinds, scan.graph)

    def __repr__(self) -> str:
        layout, chain = self._setting.layout, self._setting.chain
        return (
            f"<Model: {len(layout.states):,} states, {len(layout.move_src):,} moves, "
            f"{chain.commodities:,} commodities, {chain.steps:,} steps>"
        )

    @property
    def states(self) -> list[Any]:
        """The states on the network. Counts may be given as an array in this order."""
        return list(self._setting.layout.states)

    def solve(
        self,
        initial: Any = None,
        final: Any = None,
        *,
        observations: Iterable[Observation] = (),
        population: float | None = None,
        method: str = "auto",
        tol: float = 1e-9,
        max_sweeps: int = MAX_SWEEPS,
        warm_start: Result | None = None,
        progress: bool = False,
        threads: int | None = None,
    ) -> Result:
        """Return the most likely flow under these counts. The parameters are as for `solve`.

        `population` replaces the model's for this solve. It cannot turn parking on.
        """
        options = Options.checked(method, tol, max_sweeps, progress, threads)
        return run(self._bind(initial, final, observations, population), options, warm_start)

    def _bind(
        self, initial: Any = None, final: Any = None, observations: Any = (), population: Any = None
    ) -> Problem:
        if population is not None and self._population is None:
            raise InputError("population turns parking on, so the Model must be built with one.")
        population = self._population if population is None else number(population, "population")
        layout, chain = self._setting.layout, self._setting.chain
        named = self._built_in + named_observations(initial, final, observations, chain.steps)
        problem = bind(self._setting, named, population, self._start_parked)
        intervals = len({t for rows in problem.rows if rows.stop for t in (rows.start, rows.stop)})
        check_size(
            chain.commodities,
            chain.steps,
            len(layout.states),
            len(layout.move_src),
            self._limit,
            kernels=chain.log_weight.shape[1] + intervals,
            counted=int(np.sum([len(rows.counts) for rows in problem.rows])),
        )
        return problem
