"""The stages that `solve` and `traffic` share, from reading the network to the summary."""

import re
import sys
import warnings
from argparse import Action, ArgumentError, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import networkx as nx

from .._utils.errors import InputError, arg, listing, warn
from .._utils.files import readings
from .._utils.values import positive, whole
from ..bridge._attributes import count_turns
from ..bridge._graph import Scan
from ..bridge._observations import Passages, Snapshot
from ..io._counts.reader import SNAPPING_OPTIONS, CountReader, Period
from ..io._counts.table import CountOptions
from ..io._networks import network_files, read_network
from ..io._street_layer import TOLERANCE
from ..roads._vehicles import PROFILES, warn_of_missing_profiles
from . import flags as options
from .flags import Wording, given
from .outputs import check_files

# --------------------------------------------------------------------------------------------------
# The options for reading count tables, and their reading, for both commands.
#
# Each option's `dest` is the keyword of `read_counts` that it stands for.


class _NamedValues(Action):
    """Collects NAME=VALUE into a dict. A name that is repeated gets a list."""

    def __call__(self, _: Any, args: Namespace, text: Any, option: str | None = None) -> None:
        name, equals, value = text.partition("=")
        if not equals:
            raise ArgumentError(self, f"{text!r} is not like {self.metavar}")
        pairs = getattr(args, self.dest) or {}
        values = [*pairs.get(name, ()), value]
        setattr(args, self.dest, pairs | {name: values})


def add_count_options(parser: ArgumentParser, steady: bool) -> None:
    """Add the options for reading counts. With `steady`, those about steps are left out."""
    add = parser.add_argument_group("reading the counts").add_argument

    def add_pairs(flag: str, dest: str, form: str, about: str) -> None:
        add(flag, dest=dest, metavar=form, action=_NamedValues, help=about)

    about = "the column that plays a role, as in count=AADT; sd=none goes without one"
    add_pairs("--column", "columns", "ROLE=NAME", about)
    about = "the columns that count a class of vehicles, as in truck=HGV"
    add_pairs("--class", "classes", "NAME=COLUMN,...", about)
    about = "read only the rows that have these values, as in year=2023"
    add_pairs("--where", "where", "COLUMN=VALUE,...", about)
    about = "take rows together even if they differ in these columns"
    add("--ignore", metavar="COLUMN,...", action="append", help=about)
    about = "place rows by this id, which is both a column and an attribute of the edges"
    add("--edge-id", metavar="NAME", help=about)
    about = (
        "take a count with no direction as the total of both directions (sum), give each direction "
        "half (split), or refuse it (raise); by default a row with u and v counts from u to v, and "
        f"any other is {'a total' if steady else 'refused'}"
    )
    add("--two-way", choices=("raise", "sum", "split"), help=about)
    add("--period", metavar="TIME", help="read only this date or span of time, as in 08:00-09:00")
    about = "the unit of the counts: veh/h, AADT or the like, or count (default: from the header)"
    add("--unit", help=about)
    about = 'treat this value as "not counted", for example -1'
    add("--missing", metavar="VALUE", action="append", help=about)
    add("--sd", type=float, help="the standard deviation of each count that has none of its own")
    about = "refuse, add up or average several counts of one place and time (default: raise)"
    add("--duplicates", choices=("raise", "sum", "mean"), help=about)
    about = "refuse the rows that cannot be placed on the network, or drop them (default: raise)"
    add("--unplaced", choices=("raise", "drop"), help=about)
    if not steady:
        about = "take a place with no row to be empty, at these steps or with no value at all steps"
        add("--complete", metavar="T,...", type=_steps, nargs="?", const=True, help=about)
        about = "take the rows that give no time as a snapshot at this step"
        add("--at-step", dest="step", metavar="T", type=int, help=about)
        about = "take the rows that give no time as passages during these steps"
        add("--interval", metavar="A-B|all", help=about)
    about = "the decimal mark, if the numbers leave it in doubt"
    add("--decimal", choices=(".", ","), metavar=".|,", help=about)
    add("--encoding", help="the code page of a file that is not Unicode, such as cp1252")
    add("--sheet", help="the sheet to read, if a workbook has counts on several")
    add("--layer", help="the layer to read, if the GIS file of counts has several")

    about = "These apply to a layer of points or lines, and to a table with lon and lat or x and y."
    add = parser.add_argument_group("counts at coordinates", about).add_argument
    about = "the coordinate system of the counts (default: the file's, or else the network's)"
    add("--counts-crs", dest="crs", metavar="CRS", help=about)
    about = "the greatest distance from a count to its street (default: 30)"
    add("--max-distance", metavar="METRES", type=float, help=about)
    about = "the greatest angle between a count's heading and its street (default: 60)"
    add("--max-angle", metavar="DEGREES", type=float, help=about)
    add("--too-far", choices=("raise", "drop"), help="an older name for --unplaced")
    about = "refuse a point on a junction, or count all who enter there (default: as --two-way)"
    add("--junctions", choices=("raise", "sum"), help=about)


def _steps(text: str) -> bool | list[int]:
    if text != "all" and not re.fullmatch(r"\d+(, ?\d+)*", text):
        raise ArgumentTypeError(
            f"{text!r} is not 'all', nor steps such as 0,9. Put --complete after the files"
        )
    return text == "all" or list(map(int, text.split(",")))


def _options(args: Namespace, **others: Any) -> CountOptions:
    """Return the reader's options, with the lists that were typed with commas split.

    A value, or a column to ignore, may itself contain a comma, so those are also kept whole.
    """

    def parts(texts: list[str]) -> list[str]:
        return [part.strip() for text in texts for part in text.split(",")]

    options = given(args, *(field.name for field in fields(CountOptions)))
    columns: dict[str, Any] = {}
    for role, names in (args.columns or {}).items():
        if names[-1].lower() in ("", "none"):
            columns[role] = None
        elif role in ("date", "time"):
            columns[role] = parts(names)
        else:
            columns[role] = names if role == "count" else names[-1]
    options["columns"] = columns
    options["classes"] = {name: parts(texts) for name, texts in (args.classes or {}).items()}
    options["where"] = {k: sorted({*v, *parts(v)}) for k, v in (args.where or {}).items()}
    options["ignore"] = [*(args.ignore or ()), *parts(args.ignore or [])]
    marks = args.missing or []
    options["missing"] = [*marks, *parts([mark for mark in marks if not readings(mark)])]
    return CountOptions(**options | others)


def read_in_time(
    args: Namespace, G: nx.Graph, *, agents: str, commodities: Any, steps: int | None
) -> tuple[list[Snapshot | Passages], list[str]]:
    """Return the observations for `solve`, and a line about each table."""
    if args.step is not None:
        whole(args.step, "--at-step", 0, steps)
    options = _options(
        args, agents=agents, commodities=commodities, two_way=args.two_way or "raise"
    )
    reader = CountReader(
        G, options, seconds=None if args.road is None else positive(args.road, "--road")
    )
    observations = reader.in_time(args.counts, steps)
    notes = _notes(args, reader)
    if reader.origin:
        notes = [*notes, f"step 0 is at {reader.origin}"]
    return observations, notes


def read_steady(
    args: Namespace, G: nx.Graph, *, commodities: Any
) -> tuple[dict[str | None, Period], list[str]]:
    """Return the counts by period, and a line about each table."""
    reader = CountReader(G, _options(args, agents="edges", commodities=commodities))
    return reader.by_period(args.counts), _notes(args, reader)


def _notes(args: Namespace, reader: CountReader) -> list[str]:
    """Return a line about each table, and refuse an option that applies to none of them."""
    tables = reader.tables
    if not any(table.by_coordinates for table in tables):
        idle = list(SNAPPING_OPTIONS)
        # With ids, rows can be merged only if another column tells them apart.
        mergeable = (table.unread or "direction" in table.roles for table in tables)
        if not (args.ignore or args.two_way or args.edge_id or any(mergeable)):
            idle.append("duplicates")
        if passed := list(given(args, *idle)):
            option = arg(passed[0])
            raise InputError(f"{option} is for counts at coordinates, but these have only ids.")
    notes = []
    for table in tables:
        rows, unread = len(table.labels), [table.names[i] for i in table.unread]
        ignored = f"; not used: {listing(unread)}" if unread else ""
        notes.append(f"{table.name}: {rows:,} row{'s' * (rows != 1)}{ignored}")
    return notes


# --------------------------------------------------------------------------------------------------
# The stages that `solve` and `traffic` share, from reading the network to the summary.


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
