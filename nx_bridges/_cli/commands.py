"""``nx-bridges solve`` and ``nx-bridges traffic``: each reads, checks, solves, writes and reports.

`solve` finds flows in time, under the network's own prior or the road prior. `traffic` estimates
the traffic on every street, from hourly or daily counts. The stages that they share come last.
"""

import warnings
from argparse import Namespace
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import fields
from itertools import islice
from pathlib import Path
from typing import Any

import networkx as nx

from .._utils.errors import InputError, arg, listing, many, warn
from .._utils.files import readings
from .._utils.values import number, positive, whole
from ..bridge import _solve
from ..bridge._flows import contents
from ..bridge._graph import Scan, scan_of
from ..bridge._observations import Passages, Snapshot, Total
from ..bridge._result import Result
from ..bridge._view import view_of
from ..io._counts import words
from ..io._counts.reader import SNAPPING_OPTIONS, CountReader
from ..io._counts.table import CountOptions
from ..io._networks import network_files, read_network
from ..roads._road_prior import road_prior
from ..roads._vehicles import PROFILES, read_vehicles, warn_of_missing_profiles
from ..traffic._estimate import estimate_traffic
from ..traffic._fleet import choose_commodities, counted_commodities
from ..traffic._traffic_result import TrafficResult
from . import outputs
from .arguments import SOURCES
from .wording import Wording, printable

_OWN_PRIOR = (*SOURCES, "temperature", "normalize", "then")
"""The options that describe a prior from the network's attributes. --road rules them out."""
_ROAD = ("vehicles", "open_boundary", "street_parking", "trip_length", "parked_share", "routed")
_SOLVER = ("method", "tol", "max_sweeps", "max_memory", "threads")
_TRAFFIC = ("commodities", "vehicles", "activity", "open_boundary", "coverage", "robust")
_NETWORK = {
    **{name: f"network_{name}" for name in ("columns", "classes")},
    **{name: f"network_{name}" for name in ("layer", "crs", "tolerance", "encoding")},
    **{name: name for name in ("speed_unit", "length_unit", "time_unit")},
}
"""The `dest` of the option for each keyword of `read_network`."""
_PERIODS_SHOWN = 24
"""A day of hours. The summary leaves more periods than these to the tables."""

_TimedCounts = Sequence[Snapshot | Passages]


# nx-bridges solve


def solve(args: Namespace, wording: Wording) -> None:
    """Find the flows in time. Whatever can be checked is checked before the solver starts."""
    _check_options(args)
    networks = _alike(_read_networks(args, [args.network, *(args.then or ())]))
    G = scan_of(networks).graph if args.then else networks[0]
    on_edges = args.agents == "edges" or args.road is not None or Scan(G).is_line_graph
    agents = "edges" if on_edges else "nodes"
    steps = _steps_given(args)
    commodities = _commodities_given(args)
    if args.step is not None:
        whole(args.step, "--at-step", 0, steps)

    two_way = args.two_way or "raise"
    options = _reading(args, agents=agents, commodities=commodities, two_way=two_way)
    reader = CountReader(G, options, seconds=args.road)
    observed = reader.in_time(args.counts, steps)
    notes = _notes(args, reader)
    if reader.origin:
        notes.append(f"step 0 is at {reader.origin}")
    del reader  # It holds the tables.

    # The counts decide the steps and the commodities, where the options do not.
    steps = steps or _last_step(observed)
    commodities = commodities or counted_commodities(observed)
    names = list(commodities or ())
    _suit_advice(wording, args, observed)

    graph, prior = _with_prior(args, G)
    outputs.check_contents(args, G, names, steps=steps, on_edges=on_edges)
    if args.road is None:
        _warn_of_own_prior(args, G, names)
    else:
        _warn_of_profiles(args, names)
    _warn_of_times(args, observed)

    result = _solve.solve(
        networks if args.then else graph,
        steps=steps,
        observations=_named(observed, args.total),
        commodities=commodities,
        agents=agents,
        write=False,
        progress=outputs.shows_progress(args),
        **prior,
        **_given(args, "population", "start_parked", "dead_ends", *_SOLVER),
    )
    if any(output.kind == "graph" for output in args.output):
        result.write(G, "steps" if args.by_step else "summary")
    outputs.write_all(args, G, result)
    if not args.quiet:
        _print_summary(args, G, notes, list(_solved(result)), _fit_report(result))


def _check_options(args: Namespace) -> None:
    """Refuse an option that would have no effect."""
    if args.road is None:
        if road_options := list(_given(args, *_ROAD)):
            flag = args.flags[road_options[0]]
            raise InputError(f"{flag} is for the road prior: add --road SECONDS.")
        return
    positive(args.road, "--road")
    clashes = [args.flags[name] for name in _OWN_PRIOR if _is_given(args, name)]
    if args.agents == "nodes":
        clashes.append("--agents nodes")
    if clashes:
        raise InputError("--road makes the whole prior, on edges.", f"Drop {clashes[0]}.")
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
        raise InputError(f"There are {steps} networks, one for each step.", "Drop --steps.")
    return steps


def _last_step(observed: _TimedCounts) -> int:
    ends = [seen.t if isinstance(seen, Snapshot) else seen.stop or 0 for seen in observed]
    if not any(ends):
        raise InputError(
            "The counts do not say how many steps there are.",
            "Pass --steps. With --road, that is the time counted, divided by a step's seconds.",
            "For totals of an hour or a day on streets, use nx-bridges traffic.",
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
    span = "all steps" if observation.stop is None else f"{observation.start}-{observation.stop}"
    return f"the passages in {span}"


def _named(observed: _TimedCounts, totals: dict[Any, float] | None) -> dict[str, Any]:
    """Return the observations under the names that errors and the fit report give them."""
    named: dict[str, Any] = {}
    for observation in observed:
        name = _when(observation)
        if observation.commodity is not None:
            name += f" for {observation.commodity!r}"
        while name in named:
            name += " (more)"
        named[name] = observation
    return named | ({"--total": Total(totals)} if totals else {})


def _with_prior(args: Namespace, G: nx.Graph) -> tuple[nx.Graph, dict[str, Any]]:
    """Return the graph to solve, and the arguments of `solve` that describe its prior."""
    if args.road is not None:
        return road_prior(G, args.road, **_given(args, *_ROAD, "u_turn")), {}
    sources = {name: getattr(args, name) for name in SOURCES if name in args}
    return G, sources | _given(args, "u_turn", "normalize", "temperature")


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
    unused = [name for name in by_commodity if name not in spare]
    if unused and not commodities:
        warn(f"The edges' {listing(unused)} is unused unless --commodities names its commodity.")
    chosen = by_commodity or {"weight", "stay"} & {*names} or any(name in args for name in SOURCES)
    if "highway" in names and not chosen:
        warn(
            "This is a street network, but every road takes one step and all are equally likely.",
            "Pass --road SECONDS for the road prior, or --weight none to keep this one.",
        )


def _warn_of_profiles(args: Namespace, commodities: Sequence[Any]) -> None:
    """Name the commodities that drive as the first vehicle, for want of a profile of their own."""
    if others := [name for name in commodities if name not in {*PROFILES, *(args.vehicles or ())}]:
        first = next(iter((args.vehicles or {"car": "car"}).values()))
        # The option names the commodities and sets the first vehicle, so the advice lists them all.
        profiles = {name: name if name in PROFILES else first for name in commodities}
        warn_of_missing_profiles(others, first, profiles | (args.vehicles or {}))


def _warn_of_times(args: Namespace, observed: _TimedCounts) -> None:
    """Warn where step 0 is unlikely to be what the user takes it for."""
    first = min(seen.t if isinstance(seen, Snapshot) else seen.start for seen in observed)
    if first and args.steps is None and not args.then:
        warn(
            f"The counts begin at step {first}, but the flows include the moves from step 0.",
            "Number the steps from 0, or pass --steps if that is meant.",
        )
    counted = any(isinstance(seen, Snapshot) and seen.t == 0 for seen in observed)
    if (args.open_boundary or args.street_parking) and args.start_parked is None and not counted:
        warn(
            "The whole population starts on the streets.",
            "Pass --start-parked with the share that starts parked or outside.",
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


# nx-bridges traffic


def traffic(args: Namespace) -> None:
    """Estimate the traffic. Whatever can be checked is checked before the long work starts."""
    (G,) = _read_networks(args, [args.network])
    vehicles = {} if args.vehicles is None else read_vehicles(args.vehicles)
    is_only_label = args.unit == words.what_is_counted(args.unit)  # Such as "cyclists".
    unit = None if is_only_label else args.unit
    reader = CountReader(G, _reading(args, agents="edges", unit=unit))
    periods = reader.by_period(args.counts)
    notes = _notes(args, reader)
    del reader  # It holds the tables.
    names = choose_commodities(args.commodities, vehicles, periods.values()).named
    rates = {name: period.rate for name, period in periods.items()}
    outputs.check_contents(args, G, names, periods=rates)

    result = estimate_traffic(
        G,
        periods,
        write="all" if any(output.kind == "graph" for output in args.output) else False,
        progress=outputs.shows_progress(args),
        **_given(args, *_TRAFFIC),
    )
    results = result if isinstance(result, Mapping) else dict.fromkeys(periods, result)
    del periods  # A year of them is large, and the outputs need the room.
    outputs.write_all(args, G, result, rates)
    if not args.quiet:
        report = str(result.validation or "Not validated: there are too few counts.")
        solved = _describe(results)
        if len(results) > 1 and any(output.what == "total" for output in args.output):
            solved.append(f"the total is {view_of(result.total()).made_of}")
        _print_summary(args, G, notes, solved, report)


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


# The stages that both commands share


def _given(args: Namespace, *names: str) -> dict[str, Any]:
    """Return those of these options that were passed, as keyword arguments."""
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def _read_networks(args: Namespace, paths: Sequence[Path]) -> list[nx.Graph]:
    """Check the outputs' names, and return the graphs, read as the options say."""
    for path in paths:
        path.stat()
    inputs = [file for path in (*paths, *args.counts) for file in network_files(path)]
    outputs.check_files(args.output, inputs)
    reading = {keyword: getattr(args, dest) for keyword, dest in _NETWORK.items()}
    for keyword in ("columns", "classes"):
        reading[keyword] = reading[keyword] and dict(reading[keyword])

    # The reader's messages must name the network's options, and not those of the counts.
    wording = Wording({keyword: args.flags[dest] for keyword, dest in _NETWORK.items()})
    try:
        with warnings.catch_warnings(record=True) as caught:
            graphs = {path: read_network(path, **reading) for path in dict.fromkeys(paths)}
    except InputError as error:
        raise InputError(wording.describe(error)) from error
    finally:
        for warning in caught:
            warn(wording.describe(warning.message))  # type: ignore[arg-type]
    return [graphs[path] for path in paths]


def _reading(args: Namespace, **others: Any) -> CountOptions:
    """Return the reader's options, with the lists that were typed with commas split.

    A value, or a column to ignore, may itself contain a comma, so those are also kept whole.
    """

    def parts(texts: list[str]) -> list[str]:
        return [part.strip() for text in texts for part in text.split(",")]

    options = _given(args, *(field.name for field in fields(CountOptions)))
    options["columns"] = {}
    for role, names in (args.columns or {}).items():
        if names[-1].lower() in ("", "none"):
            options["columns"][role] = None
        elif role in ("date", "time"):
            options["columns"][role] = parts(names)
        else:
            options["columns"][role] = names if role == "count" else names[-1]
    options["classes"] = {name: parts(texts) for name, texts in (args.classes or {}).items()}
    where = args.where or {}
    options["where"] = {name: sorted({*texts, *parts(texts)}) for name, texts in where.items()}
    options["ignore"] = [*(args.ignore or ()), *parts(args.ignore or [])]
    marks = args.missing or []
    options["missing"] = [*marks, *parts([mark for mark in marks if not readings(mark)])]
    return CountOptions(**options | others)


def _notes(args: Namespace, reader: CountReader) -> list[str]:
    """Return a line about each table, and refuse an option that applies to none of them."""
    tables = reader.tables
    if not any(table.by_coordinates for table in tables):
        idle = list(SNAPPING_OPTIONS)
        # With ids, rows can be merged only if another column tells them apart.
        mergeable = (table.unread or "direction" in table.roles for table in tables)
        if not (args.ignore or args.two_way or args.edge_id or any(mergeable)):
            idle.append("duplicates")
        if passed := list(_given(args, *idle)):
            option = arg(passed[0])
            raise InputError(f"{option} is for counts at coordinates, but these have only ids.")
    notes = []
    for table in tables:
        unread = [table.names[i] for i in table.unread]
        ignored = f"; not used: {listing(unread)}" if unread else ""
        notes.append(f"{table.name}: {many(len(table.labels), 'row')}{ignored}")
    return notes


def _print_summary(
    args: Namespace, G: nx.Graph, notes: Iterable[str], solved: Sequence[str], report: str
) -> None:
    """Print what was read, `solved` and written, and then a `report` on the fit."""
    kind = "directed" if G.is_directed() else "undirected"
    size = f"{len(G):,} nodes, {G.number_of_edges():,} {kind} edges"
    lines = [
        ("Network", f"{args.network}: {size}"),
        *(("Counts", note) for note in notes),
        *(("" if i else "Solved", line) for i, line in enumerate(solved)),
        *(("Wrote", output.path) for output in args.output),
    ]
    for line in (*(f"{label:<10}{text}" for label, text in lines), "", *report.split("\n")):
        print(printable(line))
