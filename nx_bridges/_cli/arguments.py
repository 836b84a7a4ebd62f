"""The commands, all their options, and how the text of a value is read.

Each group of ``--help`` has a function, which declares its options in order. `steady` is True for
``traffic``, which has no steps. An option's `dest` is the library's keyword, which is how `Wording`
finds it. One that is left out is None, so that the library's default holds.
"""

import argparse
import os
import re
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from .._core.driver import METHODS
from .._utils.errors import InputError
from ..bridge._job import MAX_SWEEPS
from ..io._street_layer import TOLERANCE
from ..io._tidy import IN_TIME
from ..roads._routing import TRIP_LENGTH
from ..roads._vehicles import PROFILES
from .outputs import OF_TRAFFIC, WHAT, Output

_AddOption = Callable[..., argparse.Action]
DEMO_FOLDER = Path("nx-bridges-demo")
SOURCES = {
    "weight": "how much agents prefer an edge, not its cost (default: the attribute weight, or 1)",
    "cost": "the cost of passing an edge; --cost weight reads weight as a cost (default: no costs)",
    "start": "the relative weight of starting in a place (default: the attribute start, or 1)",
    "stay": "the probability of waiting in a place for a step (default: the attribute stay, or 0)",
    "parking": "the probability of parking at a node (default: the attribute parking, or 0)",
    "creation": "the probability of unparking at a node (default: the attribute creation, or 0)",
    "lot": "the parking lot of a node (default: the attribute lot, or one lot for all nodes)",
}
"""The parts of a prior that are read from the network's attributes, with their help."""

_SOLVE_EXAMPLES = """examples:
  nx-bridges solve town.graphml counts.csv --complete -o flows.csv -o map.png
  nx-bridges solve net.json ends.csv --complete --cost length --temperature 0.1 -o plan.csv
  nx-bridges solve city.graphml detectors.xlsx --road 5 --steps 60 --total 2000 -o solved.graphml
"""
_TRAFFIC_EXAMPLES = """examples:
  nx-bridges traffic city.graphml counts.csv -o volumes.gpkg -o map.png
  nx-bridges traffic city.graphml counts.csv --where year=2023 -o validation=held_out.png
"""


class _Parser(ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        form = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=form, **settings)

    def flags(self) -> dict[str, str]:
        """Return the first long option for each `dest`."""
        return {
            action.dest: next(flag for flag in action.option_strings if flag.startswith("--"))
            for action in self._actions
            if action.option_strings
        }

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Refuse an unknown option where its command is known, and name the likely one."""
        parsed, unknown = super().parse_known_args(args, namespace)
        if unknown:
            hint = next(filter(None, map(self._likely_flag, unknown)), "")
            fact = f"unrecognized arguments: {' '.join(unknown)}."
            raise InputError(fact, hint and f"Did you mean {hint}?", f"See: {self.prog} --help")
        return parsed, unknown

    def _likely_flag(self, text: str) -> str:
        """Return the option that `text` starts, or that is most like it or like its keyword."""
        if not text.startswith("-"):
            return ""
        word = text.partition("=")[0].lstrip("-").lower().replace("_", "-")
        flag_of = {dest.replace("_", "-"): flag for dest, flag in self.flags().items()}
        options = (flag for action in self._actions for flag in action.option_strings)
        flag_of |= {flag[2:]: flag for flag in options if flag.startswith("--")}
        if "unit" in flag_of:  # It also labels the maps, for which people expect another option.
            flag_of |= dict.fromkeys(("map-unit", "unit-label", "legend"), "--unit")
        started = sorted((name for name in flag_of if name.startswith(word)), key=len)
        likely = started or get_close_matches(word, flag_of, n=1)
        return flag_of[likely[0]] if word and likely else ""

    def error(self, message: str) -> NoReturn:
        if message.startswith("argument --road: expected"):
            message = "--road needs the seconds that one step lasts, as in --road 5"
        raise InputError(f"{message}.", f"See: {self.prog} --help")


def parser() -> ArgumentParser:
    """Return the parser. What it parses has `flags`: the options of the command that was named."""
    main = _Parser(
        prog="nx-bridges", description="The most likely flows on a network, from counts."
    )
    main.add_argument("--version", action="version", version=f"nx-bridges {__version__}")
    commands = main.add_subparsers(dest="command", required=True, metavar="{traffic,solve,demo}")
    usage = "%(prog)s NETWORK COUNTS [COUNTS ...] [-o FILE]... [options]"

    traffic = commands.add_parser(
        "traffic",
        help="estimate the traffic on every street from hourly or daily counts",
        description="Estimate the traffic on every street of NETWORK from COUNTS, and print the "
        "error on counts that were held out.",
        usage=usage,
        epilog=_TRAFFIC_EXAMPLES,
    )
    _inputs(traffic, steady=True)
    _outputs(traffic, steady=True)
    _traffic(traffic)
    _counts(traffic, steady=True)

    solve = commands.add_parser(
        "solve",
        help="find the flows, step by step, that fit a table of counts",
        description="Find the most likely flows on NETWORK, step by step, that fit COUNTS. What "
        "moves is called an agent, and a kind of agent is a commodity.",
        usage=usage,
        epilog=_SOLVE_EXAMPLES,
    )
    _inputs(solve, steady=False)
    _outputs(solve, steady=False)
    _problem(solve)
    _counts(solve, steady=False)
    for add_group in (_prior, _road, _solver):
        add_group(solve)

    about = "solve two made-up examples, and leave pictures, an interactive map and files to try"
    demo = commands.add_parser("demo", help=about)
    add = demo.add_mutually_exclusive_group().add_argument
    about = f"write the files into this folder (default: {DEMO_FOLDER})"
    add("-o", "--output", metavar="FOLDER", type=_path, help=about)
    about = "print only the summary of the paper's example, and write no files"
    add("--no-figures", action="store_true", help=about)

    for command in (traffic, solve, demo):
        command.add_argument("--debug", action="store_true", help="show an error's traceback")
        command.set_defaults(flags=command.flags())
    return main


# The options of both commands


def _inputs(command: ArgumentParser, *, steady: bool) -> None:
    add = command.add_argument
    about = "the network: a GIS layer of lines (.shp, .zip, .gpkg, .geojson, .parquet), a graph"
    about += " (.graphml, .gexf, .json, .tntp) or the link.csv of a GMNS network"
    add("network", metavar="NETWORK", type=_path, help=about)
    about = "one or more tables of counts: CSV, .xlsx, Parquet or a GIS layer"
    add("counts", metavar="COUNTS", type=_path, nargs="+", help=about)

    # These are for `read_network`. "network_" sets them apart from the options of the counts.
    add = command.add_argument_group("the network").add_argument
    about = "name the layer's field for a role: class, oneway, speed, lanes, name, level, u or"
    about += " v; repeat it for each role (default: the fields with OpenStreetMap's names)"
    add(
        "--network-column",
        dest="network_columns",
        metavar="ROLE=FIELD",
        type=_role_and_field,
        action="append",
        help=about,
    )
    about = (
        "translate one of the layer's classes into OpenStreetMap's, as in \"A Road=primary\", or"
    )
    about += " leave its lines out, as in Tramway=none; repeat it for each class"
    add(
        "--network-class",
        dest="network_classes",
        metavar="OWN=CLASS",
        type=_own_classes,
        action="extend",
        help=about,
    )
    about = "read this layer of the network's file (default: its only layer of lines)"
    add("--network-layer", metavar="NAME", help=about)
    about = "the network's coordinate system, such as EPSG:4326 (default: as its file says)"
    add("--crs", dest="network_crs", metavar="CRS", help=about)
    about = f"join a layer's lines where their vertices are this close (default: {TOLERANCE})"
    add("--join-within", dest="network_tolerance", metavar="METRES", type=float, help=about)
    about = "the unit of the speeds in a layer or a planning model (default: km/h, or mph in a"
    about += " model whose lengths are in miles or feet)"
    add("--speed-unit", choices=("km/h", "mph"), help=about)
    about = "the unit of the edges' lengths (default: metres, unless the map shows otherwise)"
    add("--length-unit", choices=("m", "km", "ft", "mi"), help=about)
    about = "the unit of a planning model's free_flow_time (default: min)"
    add("--time-unit", choices=("s", "min", "h"), help=about)
    about = "the encoding of a Shapefile or of GMNS tables, such as cp1250"
    about += " (default: as the file says)"
    add("--network-encoding", metavar="NAME", help=about)
    if not steady:
        about = "make the network change in time: NETWORK holds in the first step, and these"
        about += " networks in the steps after it"
        add("--then", metavar="NETWORK", type=_path, nargs="+", action="extend", help=about)


def _outputs(command: ArgumentParser, *, steady: bool) -> None:
    add = command.add_argument_group("outputs").add_argument
    lacking = IN_TIME if steady else OF_TRAFFIC
    quantities = ", ".join(what for what in WHAT if what not in lacking)
    about = (
        "write this file, and repeat the option for several. Its extension chooses an interactive "
        "map (.html), a picture (.png .svg .pdf .jpg), an animation (.gif), a table (.csv .tsv "
        ".xlsx .parquet), a GIS layer (.gpkg .geojson) or a graph (.graphml .gexf .json). WHAT is "
        f"one of {quantities} (default: flow)"
    )
    add("-o", "--output", metavar="[WHAT=]FILE", type=_output, action="append", help=about)
    command.set_defaults(output=[], by_step=False, draw_step=None, draw_period=None, through=None)
    if steady:
        about = (
            "give the flows of only those trips that pass this place: a street's name, a node, or "
            "an edge as U,V or U,V,KEY. Repeat it to select the trips that pass any of several"
        )
        add("--through", metavar="PLACE", action="append", help=about)
        about = "map only this period (default: the busiest, or all in an interactive map)"
        add("--draw-period", metavar="NAME", help=about)
    else:
        about = "give each step its own values in graphs and tables (default: their total)"
        add("--by-step", action="store_true", help=about)
        add("--draw-step", metavar="T", type=int, help="draw only this step in a picture")
    add("--draw-commodity", metavar="NAME", help="draw only this commodity in a picture")
    add("--title", metavar="TEXT", help="give the maps this title")
    about = "print this in a map's corner (default: OpenStreetMap's credit, if the data is theirs)"
    add("--credit", metavar="TEXT", help=about)
    about = "show OpenStreetMap under an interactive map while its reader is online"
    add("--basemap", action="store_true", help=about)
    add("-q", "--quiet", action="store_true", help="print no progress and no summary")


def _counts(command: ArgumentParser, *, steady: bool) -> None:
    add = command.add_argument_group("reading the counts").add_argument
    about = "the column that plays a role, as in count=AADT; sd=none goes without one"
    add("--column", dest="columns", metavar="ROLE=NAME", action=_NamedValues, help=about)
    about = "the columns that count a class of vehicles, as in truck=HGV"
    add("--class", dest="classes", metavar="NAME=COLUMN,...", action=_NamedValues, help=about)
    about = "read only the rows that have these values, as in year=2023"
    add("--where", metavar="COLUMN=VALUE,...", action=_NamedValues, help=about)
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
    if steady:
        about += '. The maps show it, and show words such as "cyclists per day" as you type them'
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
    add = command.add_argument_group("counts at coordinates", about).add_argument
    about = "the coordinate system of the counts (default: the file's, or else the network's)"
    add("--counts-crs", dest="crs", metavar="CRS", help=about)
    about = "the greatest distance from a count to its street (default: 30)"
    add("--max-distance", metavar="METRES", type=float, help=about)
    about = "the greatest angle between a count's heading and its street"
    about += " (default: 60, but 80 for N, E, S and W)"
    add("--max-angle", metavar="DEGREES", type=float, help=about)
    add("--too-far", choices=("raise", "drop"), help="an older name for --unplaced")
    about = "refuse a point on a junction, or count all who enter there (default: as --two-way)"
    add("--junctions", choices=("raise", "sum"), help=about)


def _commodities(add: _AddOption) -> None:
    about = "the kinds of agent and their likely shares, as in car=9,truck=1 (default: as counted)"
    add("--commodities", metavar="NAME[=SHARE],...", type=_shares, help=about)


def _vehicles(add: _AddOption) -> None:
    about = f"how each kind moves, as in bus=truck; the profiles are {', '.join(PROFILES)}"
    about += " (default: the profile of its name, else car)"
    add("--vehicles", metavar="[NAME=]PROFILE,...", type=_profiles, help=about)


# The options of one command


def _traffic(traffic: ArgumentParser) -> None:
    add = traffic.add_argument_group("the traffic").add_argument
    _commodities(add)
    _vehicles(add)
    about = "the node attribute, such as jobs, by which trips start and end (default: the streets)"
    add("--activity", metavar="ATTRIBUTE", help=about)
    about = "let trips enter and leave where roads cross the edge of the map (default: yes)"
    add("--open-boundary", action=argparse.BooleanOptionalAction, help=about)
    about = "discount the counts that look like broken detectors (default: yes)"
    add("--robust", action=argparse.BooleanOptionalAction, help=about)
    about = "the probability that a street's interval holds its true flow (default: 0.9)"
    add("--coverage", metavar="P", type=float, help=about)


def _problem(solve: ArgumentParser) -> None:
    add = solve.add_argument_group("the problem").add_argument
    about = "the number of steps (default: the last step in the counts)"
    add("--steps", metavar="N", type=int, help=about)
    about = "whether agents are on nodes or on edges (default: nodes, but edges with --road)"
    add("--agents", choices=("nodes", "edges"), help=about)
    _commodities(add)
    about = "the exact number of all agents, or of each kind (default: from a complete snapshot)"
    add("--total", metavar="N|NAME=N,...", type=_totals, help=about)
    about = "turn parking on, with this many agents, parked ones included (default: no parking)"
    add("--population", metavar="N", type=float, help=about)


def _prior(solve: ArgumentParser) -> None:
    about = "How you expect agents to move. A SOURCE is an attribute's name, a number, or none."
    add = solve.add_argument_group("the prior", about).add_argument
    absent = argparse.SUPPRESS  # None cannot mark a source as left out, because "none" gives it.
    for name, meaning in SOURCES.items():
        add(f"--{name}", metavar="SOURCE", type=_source, default=absent, help=meaning)
    about = "how little agents care about costs: a path weighs exp(-cost / T) (default: 1)"
    add("--temperature", metavar="T", type=float, help=about)
    about = "multiply the weight of turning back by this (default: 1, but 0.01 with --road)"
    add("--u-turn", metavar="FACTOR", type=float, help=about)
    about = "the probability that an agent starts parked (default: as counted at step 0, else 0)"
    add("--start-parked", metavar="P", type=float, help=about)
    about = "what an agent with no way out does; raise makes it an error (default: stay)"
    add("--dead-ends", choices=("stay", "park", "raise"), help=about)
    about = "use the weights as they are (default: divide those out of a place by their sum)"
    add("--no-normalize", dest="normalize", action="store_const", const=False, help=about)


def _road(solve: ArgumentParser) -> None:
    about = "A ready-made prior for vehicles on streets. Its other options need --road."
    add = solve.add_argument_group("the road prior", about).add_argument
    about = "use the road prior, with steps of this many seconds (default: the network's own prior)"
    add("--road", metavar="SECONDS", type=float, help=about)
    _vehicles(add)
    about = "turn as trips along quickest paths do (default: turn by local rules)"
    add("--routed", action="store_const", const=True, help=about)
    about = "let vehicles enter and leave where roads cross the edge of the map (default: no)"
    add("--open-boundary", action="store_const", const=True, help=about)
    about = "let vehicles park along the streets (default: only with --open-boundary)"
    add("--street-parking", action=argparse.BooleanOptionalAction, help=about)
    about = f"the mean distance that a vehicle drives before it parks (default: {TRIP_LENGTH:g})"
    add("--trip-length", metavar="METRES", type=float, help=about)
    about = "the share of the population that is usually parked or outside (default: 0.5)"
    add("--parked-share", metavar="P", type=float, help=about)


def _solver(solve: ArgumentParser) -> None:
    add = solve.add_argument_group("the solver").add_argument
    add("--method", choices=METHODS, help="the solver; all give the same answer (default: auto)")
    add("--tol", type=float, help="stop when the misfit per agent is this small (default: 1e-9)")
    about = f"give up after this many passes through all the steps (default: {MAX_SWEEPS})"
    add("--max-sweeps", metavar="N", type=int, help=about)
    about = "refuse a problem that needs more memory than this (default: 80%% of the machine's)"
    add("--max-memory", metavar="BYTES", type=float, help=about)
    add("--threads", metavar="N", type=int, help="the most threads to use (default: one per core)")


# The values


def _path(text: str) -> Path:
    """Read a file's name, in which ``~`` is the home folder."""
    return Path(os.path.expanduser(text))


def _output(text: str) -> Output:
    """Read ``FILE`` or ``WHAT=FILE``."""
    what, equals, name = text.partition("=")
    if equals and what in WHAT:
        return Output(_path(name), what)
    return Output(_path(text))


def _shares(text: str) -> dict[str, float] | list[str]:
    """Read ``car,truck`` or ``car=2,truck=1``."""
    if "=" in text:
        return _numbers(text, "car,truck or car=2,truck=1")
    return list(_pairs(text))


def _totals(text: str) -> dict[str | None, float]:
    """Read ``3000`` or ``car=2000,truck=1000``."""
    try:
        return {None: float(text)}
    except ValueError:
        return _numbers(text, "3000 or car=2000,truck=1000")


def _profiles(text: str) -> dict[str, str]:
    """Read ``car,bus=truck`` as the profile of each commodity."""
    return {name: profile or name for name, profile in _pairs(text).items()}


def _source(text: str) -> float | str | None:
    """Read a number, ``none``, or else an attribute's name."""
    try:
        return float(text)
    except ValueError:
        return None if text.lower() == "none" else text


def _steps(text: str) -> bool | list[int]:
    if text != "all" and not re.fullmatch(r"\d+(, ?\d+)*", text):
        raise ArgumentTypeError(
            f"{text!r} is not 'all', nor steps such as 0,9. Put --complete after the files"
        )
    return text == "all" or list(map(int, text.split(",")))


def _role_and_field(text: str) -> tuple[str, str | None]:
    """Read ``class=ROAD_TYPE``, or ``oneway=none``."""
    role, equals, field = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"{text!r} is not like class=ROAD_TYPE")
    return role, None if field == "none" else field


def _own_classes(text: str) -> list[tuple[str, str | None]]:
    """Read ``A Road=primary,B Road=secondary``. Only a comma after a class ends a pair."""
    pairs = re.findall(r"(.*?=\s*[A-Za-z_]+\s*|.+)(?:,|$)", text)
    return list(map(_own_and_class, pairs or [text]))


def _own_and_class(text: str) -> tuple[str, str | None]:
    """Read ``A Road=primary``, or ``Tramway=none``. The layer's own word may hold an "="."""
    own, equals, osm = text.rpartition("=")
    if not (equals and osm.strip()):
        raise ArgumentTypeError(f'{text!r} is not like "A Road=primary" or Tramway=none')
    return own, None if osm.strip().lower() == "none" else osm


def _pairs(text: str) -> dict[str, str | None]:
    parts = [part.partition("=") for part in text.split(",")]
    pairs = {name.strip(): value.strip() if equals else None for name, equals, value in parts}
    if "" in pairs or len(pairs) < len(parts):
        raise ArgumentTypeError(f"{text!r} has a name that is empty or repeated")
    return pairs


def _numbers(text: str, form: str) -> dict[Any, float]:
    try:
        return {name: float(value or "") for name, value in _pairs(text).items()}
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not like {form}") from None


class _NamedValues(argparse.Action):
    """Collects NAME=VALUE into a dict. A name that is repeated gets a list."""

    def __call__(self, _: Any, args: argparse.Namespace, text: Any, option: Any = None) -> None:
        name, equals, value = text.partition("=")
        if not equals:
            raise argparse.ArgumentError(self, f"{text!r} is not like {self.metavar}")
        pairs = getattr(args, self.dest) or {}
        values = [*pairs.get(name, ()), value]
        setattr(args, self.dest, pairs | {name: values})
