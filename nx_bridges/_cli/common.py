"""The stages that `solve` and `traffic` share, from reading the network to the summary."""

import sys
import warnings
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import networkx as nx

from .._errors import InputError, warn
from .._graph.scan import Scan
from .._networks import network_files, read_network
from .._networks.lines import TOLERANCE
from .._prior.turns import count_turns
from .._roads.vehicles import PROFILES, warn_of_missing_profiles
from . import options
from .outputs import check_files
from .wording import Wording


def _role_and_field(text: str) -> tuple[str, str | None]:
    """Read ``class=ROAD_TYPE``, or ``oneway=none``."""
    role, equals, field = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"{text!r} is not like class=ROAD_TYPE")
    return role, None if field == "none" else field


_NETWORK_OPTIONS: dict[str, tuple[str, dict[str, Any], str]] = {
    "columns": (
        "--network-column",
        {"metavar": "ROLE=FIELD", "type": _role_and_field, "action": "append"},
        "name the layer's field for a role: class, oneway, speed, lanes, name, u or v; repeat it "
        "for each role (default: the fields with OpenStreetMap's names)",
    ),
    "layer": (
        "--network-layer",
        {"metavar": "NAME"},
        "read this layer of the network's file (default: its only layer of lines)",
    ),
    "crs": (
        "--crs",
        {"metavar": "CRS"},
        "the network's coordinate system, such as EPSG:4326 (default: as its file says)",
    ),
    "tolerance": (
        "--join-within",
        {"metavar": "METRES", "type": float},
        f"join a layer's lines where their vertices are this close (default: {TOLERANCE})",
    ),
    "speed_unit": (
        "--speed-unit",
        {"choices": ("km/h", "mph")},
        "the unit of the speeds in a layer or a planning model (default: km/h, or mph in a model "
        "whose lengths are in miles or feet)",
    ),
    "length_unit": (
        "--length-unit",
        {"choices": ("m", "km", "ft", "mi")},
        "the unit of the edges' lengths (default: metres, unless the map shows otherwise)",
    ),
    "time_unit": (
        "--time-unit",
        {"choices": ("s", "min", "h")},
        "the unit of a planning model's free_flow_time (default: min)",
    ),
    "encoding": (
        "--network-encoding",
        {"metavar": "NAME"},
        "the encoding of a Shapefile or of GMNS tables, such as cp1250 (default: as the file says)",
    ),
}
"""For each keyword of `read_network`: its flag, its settings for argparse, and its help."""


def add_options(command: ArgumentParser, *, steady: bool) -> None:
    """Add the two input files, and the options that say how to read the network."""
    add = command.add_argument
    about = (
        "the network: a GIS layer of lines (.shp, .zip, .gpkg, .geojson, .parquet), a graph "
        "(.graphml, .gexf, .json, .tntp) or the link.csv of a GMNS network"
    )
    add("network", metavar="NETWORK", type=options.path, help=about)
    about = "one or more tables of counts: CSV, .xlsx, Parquet or a GIS layer"
    add("counts", metavar="COUNTS", type=options.path, nargs="+", help=about)

    add = command.add_argument_group("the network").add_argument
    for keyword, (flag, settings, about) in _NETWORK_OPTIONS.items():
        add(flag, dest=_dest(keyword), help=about, **settings)
    if not steady:
        about = (
            "make the network change in time: NETWORK holds in the first step, and these networks "
            "in the steps after it"
        )
        add("--then", metavar="NETWORK", type=options.path, nargs="+", action="extend", help=about)


def _dest(keyword: str) -> str:
    """Return where an option of the network is kept. The counts have options of the same names."""
    return keyword if keyword.endswith("_unit") else f"network_{keyword}"


def read_networks(args: Namespace, paths: Sequence[Path]) -> list[nx.Graph]:
    """Check the outputs' names, and return the graphs, read as the options say."""
    for path in paths:
        path.stat()
    inputs = [file for path in (*paths, *args.counts) for file in network_files(path)]
    check_files(args.output, inputs)
    reading = {keyword: getattr(args, _dest(keyword)) for keyword in _NETWORK_OPTIONS}
    reading["columns"] = reading["columns"] and dict(reading["columns"])

    # The reader's messages must name the network's options, and not those of the counts.
    wording = Wording({keyword: [flag] for keyword, (flag, *_) in _NETWORK_OPTIONS.items()})
    try:
        with warnings.catch_warnings(record=True) as caught:
            graphs = {path: read_network(path, **reading) for path in dict.fromkeys(paths)}
    except InputError as error:
        raise InputError(wording.describe(error)) from error
    finally:
        for warning in caught:
            warn(wording.describe(warning.message))  # type: ignore[arg-type]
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
        profiles = {name: name if name in PROFILES else first for name in commodities}
        warn_of_missing_profiles(others, first, profiles | (args.vehicles or {}))


def shows_progress(args: Namespace) -> bool:
    """Return whether to show a progress bar: only in a terminal, and not with --quiet."""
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
    """Return text as one line, so that a name from a file cannot send codes to the terminal."""
    return "".join(char if char.isprintable() else " " for char in text)
