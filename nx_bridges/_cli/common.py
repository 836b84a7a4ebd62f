"""The stages that `solve` and `traffic` share, from reading the network to the summary."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import networkx as nx

from .._advice import Advice, Argument, Message
from .._errors import listing, warn
from .._graph.scan import Scan
from .._networks import network_files, read_network
from .._prior.turns import count_turns
from .._roads.vehicles import PROFILES
from . import options
from .options import given
from .outputs import check_files


def add_options(command: ArgumentParser, *, steady: bool) -> None:
    """Add the two input files, and the options that say how to read the network."""
    add = command.add_argument
    add("network", metavar="NETWORK", type=options.path, help=".graphml, .gexf, .json, .tntp")
    add("counts", metavar="COUNTS", type=options.path, nargs="+", help="CSV or .xlsx")

    add = command.add_argument_group("the network").add_argument
    add("--crs", dest="network_crs", metavar="CRS", help="its coordinate system, as in EPSG:4326")
    add("--length-unit", choices=("m", "km", "ft", "mi"), help="of its lengths")
    add("--time-unit", choices=("s", "min", "h"), help="of its travel times")
    if not steady:
        about = "a temporal network: NETWORK holds in the first step, and these in those after it"
        add("--then", metavar="NETWORK", type=options.path, nargs="+", action="extend", help=about)


def read_networks(args: Namespace, paths: Sequence[Path]) -> list[nx.Graph]:
    """Check the outputs' names, and return the graphs with what the options say of them."""
    for path in paths:
        path.stat()
    check_files(
        args.output, [*(file for path in paths for file in network_files(path)), *args.counts]
    )
    graphs = {path: read_network(path) for path in dict.fromkeys(paths)}
    for G in graphs.values():
        G.graph.update(given(args, "time_unit", "length_unit"))
        if args.network_crs is not None:
            G.graph["crs"] = args.network_crs
    return [graphs[path] for path in paths]


def count_places(scan: Scan) -> dict[str, int]:
    """Return how many nodes, directed edges and turns a result on this graph has."""
    if scan.is_line_graph:
        nodes = {node for edge in scan.nodes for node in edge[:2]}
        return {"node": len(nodes), "edge": len(scan.nodes), "turn": len(scan.tail)}
    return {"node": len(scan.nodes), "edge": len(scan.tail), "turn": count_turns(scan)}


def warn_of_profiles(args: Namespace, commodities: Sequence[Any]) -> None:
    """Name the commodities that drive as the first vehicle, for want of a profile of their own."""
    if others := [name for name in commodities if name not in {*PROFILES, *(args.vehicles or ())}]:
        first = next(iter((args.vehicles or {"car": "car"}).values()))
        # The option names the commodities and sets the first vehicle, so the advice lists them all.
        each = {name: name if name in PROFILES else first for name in commodities}
        example = Argument("vehicles", each | (args.vehicles or {}) | {others[0]: "truck"})
        said = f"No vehicle profile is called {listing(others)}, so the {first} profile is used."
        advice = Advice("Choose among ", ", ".join(PROFILES), ", as in ", example, ".")
        warn(Message(said, advice))


def shows_progress(args: Namespace) -> bool:
    """Return whether a person is watching."""
    return sys.stderr.isatty() and not args.quiet


def print_summary(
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


def printable(text: str) -> str:
    """Return one line. A name from a file cannot break it, or send codes to the terminal."""
    return "".join(char if char.isprintable() else " " for char in text)


def many(count: int, noun: str) -> str:
    """Return a count with its noun."""
    return f"{count:,} {noun}{'s' * (count != 1)}"
