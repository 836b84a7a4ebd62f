"""``nx-bridges solve``: flows in time, under the network's own prior or the road prior."""

from argparse import Namespace
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import networkx as nx

from .._core.chain import STEADY
from .._utils.errors import InputError, listing, many, warn
from .._utils.values import number, positive, whole
from ..bridge import _solve
from ..bridge._flows import contents
from ..bridge._graph import Scan, scan_of
from ..bridge._observations import Passages, Snapshot, Total
from ..bridge._result import Result
from ..roads._road_prior import road_prior
from ..roads._vehicles import PROFILES, read_vehicles
from ..traffic._estimate import estimate_traffic
from ..traffic._fleet import choose_commodities, counted_commodities
from ..traffic._traffic_result import TrafficResult
from . import outputs
from . import stages as common
from . import stages as counts
from .arguments import SOURCES
from .flags import Wording, given

# --------------------------------------------------------------------------------------------------
# ``nx-bridges solve``: flows in time, under the network's own prior or the road prior.


_OWN_PRIOR = (*SOURCES, "temperature", "normalize", "then")
"""The options that describe a prior from the network's attributes. --road rules them out."""
_ROAD = ("vehicles", "open_boundary", "street_parking", "trip_length", "parked_share", "routed")
_SOLVER = ("method", "tol", "max_sweeps", "max_memory", "threads")

_TimedCounts = Sequence[Snapshot | Passages]


def solve(args: Namespace, wording: Wording) -> None:
    """Read, check, solve, write and report. All checks come before the solver starts."""
    _check_options(args)
    networks = _alike(common.read_networks(args, [args.network, *(args.then or ())]))
    G = scan_of(networks).graph if args.then else networks[0]

    # The counts decide the steps and the commodities, where the options do not.
    on_edges = args.agents == "edges" or args.road is not None or Scan(G).is_line_graph
    agents = "edges" if on_edges else "nodes"
    steps, commodities = _steps_given(args), _commodities_given(args)
    observed, notes = counts.read_in_time(
        args, G, agents=agents, commodities=commodities, steps=steps
    )
    steps, commodities = steps or _last_step(observed), commodities or counted_commodities(observed)
    names = list(commodities or ())
    _suit_advice(wording, args, observed)

    graph, prior = _with_prior(args, G)
    outputs.check_contents(args, G, _extent(args, graph, observed, steps, on_edges, names))
    if args.road is None:
        _warn_of_own_prior(args, G, names)
    else:
        common.warn_of_profiles(args, names)
    _warn_of_times(args, observed)

    result = _solve.solve(
        networks if args.then else graph,
        steps=steps,
        observations=_named(observed, args.total),
        commodities=commodities,
        agents=agents,
        write=False,
        progress=common.shows_progress(args),
        **prior,
        **given(args, "population", "start_parked", "dead_ends", *_SOLVER),
    )
    if any(output.kind == "graph" for output in args.output):
        result.write(G, "steps" if args.by_step else "summary")
    outputs.write_all(args, G, result)
    if not args.quiet:
        common.print_summary(args, G, notes, list(_solved(result)), _fit_report(result))


def _check_options(args: Namespace) -> None:
    """Refuse an option that would have no effect."""
    if args.road is None:
        if road_options := list(given(args, *_ROAD)):
            flag = args.flags[road_options[0]][0]
            raise InputError(f"{flag} is for the road prior: add --road SECONDS.")
        return
    positive(args.road, "--road")
    clashes = [args.flags[name][0] for name in _OWN_PRIOR if _is_given(args, name)]
    if args.agents == "nodes":
        clashes.append("--agents nodes")
    if clashes:
        raise InputError(f"--road makes the whole prior, with agents on edges. Drop {clashes[0]}.")
    if (args.open_boundary or args.street_parking) and args.population is None:
        raise InputError(
            "Vehicles that park or leave need --population: the number of all vehicles, "
            "including those that are parked or outside."
        )


def _is_given(args: Namespace, name: str) -> bool:
    """Say whether an option was passed. A source that was not is absent, as None is a value."""
    return name in args if name in SOURCES else getattr(args, name) is not None


def _alike(networks: list[nx.Graph]) -> list[nx.Graph]:
    """Give the steps of a temporal network one kind of id, and one kind of edge.

    A file's ids become integers only if all of them can, and its edges have keys only if some are
    parallel. So the files of one network can be read differently.
    """
    numbered = [all(isinstance(node, int) for node in G) for G in networks]
    spelled = {str(n) for G, ints in zip(networks, numbered, strict=True) if ints for n in G}
    if any(not spelled.isdisjoint(G) for G in networks):
        pairs = zip(networks, numbered, strict=True)
        networks = [nx.relabel_nodes(G, str) if ints else G for G, ints in pairs]
    if len({G.is_multigraph() for G in networks}) > 1:
        networks = [(nx.MultiDiGraph if G.is_directed() else nx.MultiGraph)(G) for G in networks]
    return networks


def _steps_given(args: Namespace) -> int | None:
    if not args.then:
        return None if args.steps is None else whole(args.steps, "--steps", 1)
    steps = 1 + len(args.then)
    if args.steps not in (None, steps):
        raise InputError(f"There are {steps} networks, one for each step. Drop --steps.")
    return steps


def _last_step(observed: _TimedCounts) -> int:
    ends = [seen.t if isinstance(seen, Snapshot) else seen.stop or 0 for seen in observed]
    if not any(ends):
        raise InputError(
            "The counts do not say how many steps there are. Pass --steps. With --road, that is "
            "the time that the counts cover, divided by the seconds of one step. For totals of an "
            "hour or a day on streets, use nx-bridges traffic."
        )
    return max(ends)


def _commodities_given(args: Namespace) -> Iterable[Any] | None:
    totals = {name: number(count, "--total") for name, count in (args.total or {}).items()}
    if args.commodities is not None:
        return args.commodities
    if totals and None not in totals:
        return totals
    return list(args.vehicles) if len(args.vehicles or ()) > 1 else None


def _when(observation: Snapshot | Passages) -> str:
    if isinstance(observation, Snapshot):
        return f"the snapshot at step {observation.t}"
    start, stop = observation.start, observation.stop
    return f"the passages in {'all steps' if stop is None else f'{start}-{stop}'}"


def _named(observed: _TimedCounts, totals: dict[Any, float] | None) -> dict[str, Any]:
    """Return the observations under the names that errors and the fit report give them."""
    named: dict[str, Any] = {}
    for observation in observed:
        name = _when(observation) + (
            "" if observation.commodity is None else f" for {observation.commodity!r}"
        )
        while name in named:
            name += " (more)"
        named[name] = observation
    return named | ({"--total": Total(totals)} if totals else {})


def _with_prior(args: Namespace, G: nx.Graph) -> tuple[nx.Graph, dict[str, Any]]:
    """Return the graph to solve, and the arguments of `solve` that describe its prior."""
    if args.road is not None:
        return road_prior(G, args.road, **given(args, *_ROAD, "u_turn")), {}
    sources = {name: getattr(args, name) for name in SOURCES if name in args}
    return G, sources | given(args, "u_turn", "normalize", "temperature")


def _extent(
    args: Namespace,
    graph: nx.Graph,
    observed: _TimedCounts,
    steps: int,
    on_edges: bool,
    names: list[Any],
) -> outputs.Extent:
    """Return the sizes that decide whether each output can hold the result."""
    scan = Scan(graph)
    places = common.count_places(scan)
    lots = {str(lot) for lot in scan.node_items().values(getattr(args, "lot", "lot"))}
    places["lot"] = 0 if args.population is None else len(lots)
    states = places["edge" if on_edges else "node"]
    sizes = [states if getattr(seen, "complete", False) else len(seen.counts) for seen in observed]
    return outputs.Extent(steps, on_edges, names, places, sum(sizes) + len(args.total or ()))


def _suit_advice(wording: Wording, args: Namespace, observed: _TimedCounts) -> None:
    """Leave only the remedies that suit these counts and this prior."""
    fixes = ["--total N for their number"]
    if any(isinstance(observation, Snapshot) for observation in observed):
        fixes.insert(0, "--complete if the places that a step leaves out are empty")
    if args.road is not None:  # The road prior makes its own rates.
        fixes.append("or --open-boundary and --population N if they enter, leave and park")
        wording.withdraw(*_OWN_PRIOR)
        wording.sentences |= {
            "stay": "Waiting would help: lower --road, so that a road takes more than one step.",
            "parking": "If agents can park or enter, pass --open-boundary and --population.",
            "more_parking": "Parking cannot make up the shortfall: raise --population.",
        }
    elif getattr(args, "cost", None) is not None:  # With costs, nobody parks.
        wording.sentences["parking"] = ""
    else:
        fixes.append("or --population N if agents park")
    wording.sentences["agents"] = f"Pass {', '.join(fixes)}."


def _warn_of_own_prior(args: Namespace, G: nx.Graph, commodities: list[Any]) -> None:
    """Warn where the network's own attributes are unlikely to be the prior that was meant."""
    scan = Scan(G)
    names = [str(name) for name in scan.edge_items().names]
    weight = getattr(args, "weight", "weight")
    by_commodity = sorted(name for name in names if name.startswith(f"{weight}_"))
    # A saved road prior has weights for every profile, whether it is wanted or not.
    spare = {f"{weight}_{name}" for name in PROFILES} if scan.is_line_graph else set()
    if (unused := [name for name in by_commodity if name not in spare]) and not commodities:
        warn(
            f"The edges have {listing(unused)}, which is unused unless --commodities names its "
            "commodity."
        )
    chosen = by_commodity or {"weight", "stay"} & {*names} or any(name in args for name in SOURCES)
    if "highway" in names and not chosen:
        warn(
            "This is a street network, but every road takes one step and all are equally likely. "
            "Pass --road SECONDS for the road prior, or --weight none to keep this one."
        )


def _warn_of_times(args: Namespace, observed: _TimedCounts) -> None:
    """Warn where step 0 is unlikely to be what the user takes it for."""
    first = min(seen.t if isinstance(seen, Snapshot) else seen.start for seen in observed)
    if first and args.steps is None and not args.then:
        warn(
            f"The counts begin at step {first}, but the flows include the moves from step 0. "
            "Number the steps from 0, or pass --steps if that is meant."
        )
    counted = any(isinstance(seen, Snapshot) and seen.t == 0 for seen in observed)
    if (args.open_boundary or args.street_parking) and args.start_parked is None and not counted:
        warn(
            "The whole population starts on the streets. Pass --start-parked with the share "
            "that starts parked or outside."
        )


def _solved(result: Result) -> Iterator[str]:
    """Yield the lines of the summary that describe the result."""
    yield contents(result).describe()
    yield (
        f"converged in {many(result.sweeps, 'sweep')}, residual {result.residual:.0e}, "
        f"KL {result.kl:.4g} nats per agent"
    )
    if result.cost is not None:
        yield f"total cost {result.cost:,.10g}, {result.cost / result.population:,.6g} per agent"


def _fit_report(result: Result) -> str:
    report = result.fit()
    if any(row.sd for row in report):
        return repr(report)
    return f"{many(len(report), 'exact count')}, all met."


# --------------------------------------------------------------------------------------------------
# ``nx-bridges traffic``: the traffic on every street, from hourly or daily counts.


_PERIODS_SHOWN = 24
"""A day of hours. The summary leaves more periods than these to the tables."""


def traffic(args: Namespace) -> None:
    """Read, check, estimate, write and report. All checks come before the long work starts."""
    (G,) = common.read_networks(args, [args.network])
    vehicles = {} if args.vehicles is None else read_vehicles(args.vehicles)
    periods, notes = counts.read_steady(args, G, commodities=args.commodities)
    names = choose_commodities(args.commodities, vehicles, periods.values()).named

    counted = sum(len(seen.places) for period in periods.values() for seen in period.counted)
    places = common.count_places(Scan(G))
    outputs.check_contents(
        args, G, outputs.Extent(STEADY, True, names, places, counted, list(periods))
    )

    result = estimate_traffic(
        G,
        periods,
        write="all" if any(output.kind == "graph" for output in args.output) else False,
        progress=common.shows_progress(args),
        **given(args, "commodities", "vehicles", "activity", "open_boundary", "coverage", "robust"),
    )
    results = result if isinstance(result, Mapping) else dict.fromkeys(periods, result)
    del periods  # A year of them is large, and the outputs need the room.
    outputs.write_all(args, G, result)
    if not args.quiet:
        report = str(result.validation or "Not validated: there are too few counts.")
        common.print_summary(args, G, notes, _describe(results), report)


def _describe(results: Mapping[Any, TrafficResult]) -> list[str]:
    """Return a line for each period. Among several, it has the period's own error."""
    lines = []
    for period, result in islice(results.items(), _PERIODS_SHOWN):
        line = ("" if period is None else f"{period}: ") + contents(result).describe()
        if len(results) > 1 and result.validation:
            line += f", held-out error {result.validation.relative_l1:.1%}"
        lines.append(line)
    if (more := len(results) - _PERIODS_SHOWN) > 0:
        lines.append(f"and {many(more, 'more period')}; -o validation=FILE.csv has all")
    return lines
