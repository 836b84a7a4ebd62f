"""``nx-bridges solve``: read, solve, write and report."""

import re
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import networkx as nx

from .. import _solve
from .._counts.read import observations_in
from .._counts.table import Table
from .._errors import ConvergenceError, InfeasibleError, InputError, listing
from .._graph.scan import Scan
from .._networks import read_network
from .._networks.tntp import sibling
from .._observations.base import Observation
from .._observations.passages import Passages
from .._observations.snapshot import Snapshot
from .._observations.total import Total
from .._results.result import Result
from .._values import number, whole
from . import outputs
from .arguments import PRIOR
from .counts import read_tables
from .doubts import warn_of_doubts
from .old_rules import fitted_to
from .options import given
from .prior import check_options, with_prior
from .wording import Wording

_OBSERVATION = re.compile(r"observations\[(\d+)\]( \(\w+\))?")


def solve(args: Namespace, wording: Wording) -> None:
    """Everything that can be checked is checked before the solver starts."""
    check_options(args)
    outputs.check_files(args.output, [*_network_files(args.network), *args.counts])
    G = read_network(args.network)
    if args.network_crs is not None:
        G.graph["crs"] = args.network_crs
    tables = read_tables(args, G)
    problem = _problem(args, G, tables)
    _fit_wording(wording, args, problem["observations"])
    outputs.check_contents(args, G, problem)
    graph, prior = with_prior(G, args)
    warn_of_doubts(args, G, problem)
    how = given(args, "population", "method", "tol", "max_sweeps", "max_memory", "threads")
    how["progress"] = sys.stderr.isatty() and not args.quiet
    try:
        result = _solve.solve(graph, None, None, write=False, **problem, **prior, **how)
    except (InputError, InfeasibleError, ConvergenceError) as error:
        observed = problem["observations"]
        message = _OBSERVATION.sub(lambda m: _named(observed[int(m[1])]), wording.of(error))
        snapshots = any(isinstance(o, Snapshot) for o in observed)
        error.args = (fitted_to(message, road=args.road is not None, snapshots=snapshots),)
        raise
    outputs.write_all(args, G, result)
    if not args.quiet:
        print("\n".join(_summary(args, G, tables, problem["observations"], result)))


def _fit_wording(wording: Wording, args: Namespace, observed: Sequence[Observation]) -> None:
    """Leave only the remedies that suit these counts and this prior."""
    fixes, parked = "--total N for their number, or ", "--population N if agents park"
    if any(isinstance(observation, Snapshot) for observation in observed):
        fixes = f"--complete if the places that a step leaves out are empty, {fixes}"
    if args.road is not None:  # the road prior makes its own rates
        parked = "--open-boundary and --population N if they enter, leave and park"
        wording.withdraw(*PRIOR, "normalize")
        wording.sentences |= {
            "stay": "Waiting would help: lower --road, since none waits on a short road.",
            "parking": "If agents can park or enter, pass --open-boundary and --population.",
            "more_parking": "Raise --population.",
        }
    wording.sentences["agents"] = f"Pass {fixes}{parked}."


def _network_files(network: Path) -> list[Path]:
    network.stat()
    if network.suffix.lower() != ".tntp":
        return [network]
    beside = (sibling(network, "node"), sibling(network, "flow"), sibling(network, "trips"))
    return [network, *filter(None, beside)]


def _problem(args: Namespace, G: nx.Graph, tables: list[Table]) -> dict[str, Any]:
    """Return the arguments of `solve` that the counts decide."""
    on_edges = args.agents == "edges" or args.road is not None or Scan(G).is_line_graph
    agents = "edges" if on_edges else "nodes"
    steps = None if args.steps is None else whole(args.steps, "--steps", 1)
    totals = {name: number(count, "--total") for name, count in (args.total or {}).items()}
    commodities = args.commodities
    if commodities is None and totals and None not in totals:
        commodities = totals
    elif commodities is None and len(args.vehicles or ()) > 1:
        commodities = dict.fromkeys(args.vehicles, 1.0)
    counts = observations_in(
        tables,
        G,
        agents=agents,
        commodities=commodities,
        complete=args.complete,
        sd=args.sd,
        step=None if args.at_step is None else whole(args.at_step, "--at-step", 0, steps),
        interval=args.interval,
        decimal=args.decimal,
        steps=steps,
    )
    return {
        "steps": steps or _last_step(counts),
        "agents": agents,
        "commodities": commodities or _commodities_in(counts),
        "observations": [*counts, Total(totals)] if totals else counts,
    }


def _commodities_in(counts: Sequence[Snapshot | Passages]) -> dict[Any, float] | None:
    """A count of all agents may include a commodity that the table never names."""
    names = dict.fromkeys((observation.commodity for observation in counts), 1.0)
    if None in names and len(names) > 1:
        raise InputError(
            f"Some rows count {listing([name for name in names if name is not None])} and some "
            "count all agents. List every commodity with --commodities."
        )
    return None if None in names else names


def _last_step(counts: Sequence[Snapshot | Passages]) -> int:
    last = max((o.t if isinstance(o, Snapshot) else o.stop or 0 for o in counts), default=0)
    if not last:
        raise InputError(
            "The counts do not say how many steps there are. Pass --steps: with --road, the "
            "seconds that they cover divided by the seconds of a step."
        )
    return last


def _named(observation: Any) -> str:
    if isinstance(observation, Total):
        return "--total"
    who = "" if observation.commodity is None else f" for {observation.commodity!r}"
    if isinstance(observation, Snapshot):
        return f"the snapshot at step {observation.t}{who}"
    when = "all steps" if observation.stop is None else f"{observation.start}-{observation.stop}"
    return f"the passages in {when}{who}"


def _many(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _summary(
    args: Namespace, G: nx.Graph, tables: list[Table], observed: list[Observation], result: Result
) -> Iterator[str]:
    kind = "directed" if G.is_directed() else "undirected"
    yield f"Network   {args.network}: {len(G):,} nodes, {G.number_of_edges():,} {kind} edges"
    for table in tables:
        ignored = f"; not used: {listing(list(table.unread))}" * bool(table.unread)
        yield f"Counts    {table.name}: {_many(len(table.rows), 'row')}{ignored}"
    yield f"Solved    {result._describe(result.population)}"
    yield (
        f"          converged in {_many(result.sweeps, 'sweep')}, residual {result.residual:.0e}, "
        f"KL {result.kl:.4g} nats per agent"
    )
    for output in args.output:
        yield f"Wrote     {output.path}"
    report = result.fit()
    if not any(row.sd for row in report):
        yield f"\n{_many(len(report), 'exact count')}, all met."
        return
    fit = _OBSERVATION.sub(
        lambda m: type(observed[int(m[1])]).__name__.lower().ljust(len(m[0])), repr(report)
    )
    yield "\n" + "".join(char if char.isprintable() or char == "\n" else "?" for char in fit)
