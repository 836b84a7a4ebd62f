"""The command line's options."""

import argparse
import re
from typing import Any, NoReturn

from .. import __version__
from .._core.driver import METHODS
from .._errors import InputError
from .._export.tidy import QUANTITIES
from . import options
from .demo import FOLDER
from .outputs import Output

PRIOR = ("weight", "start", "stay", "parking", "creation", "lot")

_EXAMPLES = """examples:
  nx-bridges solve town.graphml counts.csv --complete -o flows.csv -o map.png
  nx-bridges solve city.graphml detectors.xlsx --road 5 --steps 60 --total 2000 -o solved.graphml
"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        form = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=form, **settings)

    def flags(self) -> dict[str, list[str]]:
        """Return the long options by their `dest`, which is the library's keyword."""
        return {
            action.dest: [flag for flag in action.option_strings if flag.startswith("--")]
            for action in self._actions
            if action.option_strings
        }

    def error(self, message: str) -> NoReturn:
        if message.startswith("argument --road: expected"):
            message = "--road needs the seconds that one step lasts, as in --road 5"
        raise InputError(f"{message}. See: {self.prog} --help")


def parser() -> argparse.ArgumentParser:
    """Return the parser. An option that is left out is None, so the library's default holds."""
    main = _Parser(
        prog="nx-bridges", description="The most likely flows on a network, from counts."
    )
    main.add_argument("--version", action="version", version=f"nx-bridges {__version__}")
    commands = main.add_subparsers(dest="command", required=True, metavar="{solve,demo}")
    solve = commands.add_parser(
        "solve",
        help="find the flows that fit a table of counts",
        description="Find the most likely flows on NETWORK that fit COUNTS, and print the fit.",
        usage="%(prog)s NETWORK COUNTS [COUNTS ...] [-o FILE]... [options]",
        epilog=_EXAMPLES,
    )
    solve.add_argument(
        "network", metavar="NETWORK", type=options.path, help=".graphml, .gexf, .json, .tntp"
    )
    solve.add_argument(
        "counts", metavar="COUNTS", type=options.path, nargs="+", help="CSV or .xlsx"
    )
    for add in (_outputs, _problem, _table, _snapping, _prior, _road, _solver):
        add(solve)
    demo = commands.add_parser("demo", help="solve the paper's example and draw its figures")
    figures = demo.add_mutually_exclusive_group().add_argument
    figures(
        "-o", "--output", metavar="FOLDER", type=options.path, help=f"for the figures ({FOLDER})"
    )
    figures("--no-figures", action="store_true", help="only print the summary")
    for command in (solve, demo):
        command.add_argument("--debug", action="store_true", help="show an error's traceback")
        command.set_defaults(flags=command.flags())
    return main


def _outputs(solve: argparse.ArgumentParser) -> None:
    add = solve.add_argument_group("outputs").add_argument
    add(
        "-o",
        "--output",
        metavar="[WHAT=]FILE",
        type=_output,
        action="append",
        default=[],
        help="a graph (.graphml .gexf .json), a table (.csv .tsv .xlsx .geojson .gpkg), a map "
        "(.png .svg .pdf .jpg) or an animation (.gif); repeat it for several; "
        f"WHAT is one of {', '.join(QUANTITIES)}",
    )
    add("--by-step", action="store_true", help="give every step in graphs and tables")
    add("--draw-step", metavar="T", type=int, help="map only this step")
    add("--draw-commodity", metavar="NAME", help="draw only this commodity")
    add(
        "--crs",
        dest="network_crs",
        metavar="CRS",
        help="the network's coordinate system, such as EPSG:4326",
    )
    add("-q", "--quiet", action="store_true", help="print no progress and no summary")


def _problem(solve: argparse.ArgumentParser) -> None:
    add = solve.add_argument_group("the problem").add_argument
    add("--steps", metavar="N", type=int, help="by default, the last step in the counts")
    add("--agents", choices=("nodes", "edges"), help="where they are (nodes; edges with --road)")
    add(
        "--commodities",
        metavar="NAME[=SHARE],...",
        type=options.shares,
        help="and their prior shares",
    )
    add(
        "--total",
        metavar="N|NAME=N,...",
        type=options.totals,
        help="all agents, or each commodity's",
    )
    add("--population", metavar="N", type=float, help="all agents; it turns parking on")


def _table(solve: argparse.ArgumentParser) -> None:
    add = solve.add_argument_group("reading the counts").add_argument
    add(
        "--complete",
        metavar="T,...",
        type=_steps,
        nargs="?",
        const=True,
        help="at these steps, or at all, places with no row hold nobody",
    )
    add("--sd", type=float, help="the standard deviation of counts that have none (exact)")
    add("--at-step", metavar="T", type=int, help="rows with no time are a snapshot at this step")
    add("--interval", metavar="A-B|all", help="rows with no time are passages in this interval")
    add("--column", metavar="ROLE=NAME", type=_column, action="append", help="as in count=AADT")
    add("--decimal", choices=(".", ","), metavar=".|,", help="the decimal mark, where in doubt")
    add("--encoding", help="a CSV file's code page, such as cp1252")
    add("--sheet", help="a workbook's sheet")


def _snapping(solve: argparse.ArgumentParser) -> None:
    about = "For a table with lon and lat (or x and y), and perhaps heading, in place of ids."
    add = solve.add_argument_group("counts at coordinates", about).add_argument
    add("--max-distance", metavar="METRES", type=float, help="from a point to its edge (30)")
    add("--max-angle", metavar="DEGREES", type=float, help="between a heading and its edge (60)")
    add("--too-far", choices=("raise", "drop"), help="a point with no such edge (raise)")
    add("--two-way", choices=("raise", "split"), help="a two-way street and no heading (raise)")
    add("--duplicates", choices=("raise", "sum", "mean"), help="several on one edge (raise)")


def _prior(solve: argparse.ArgumentParser) -> None:
    about = "Each of the first six takes an attribute's name, one number for all, or none."
    add = solve.add_argument_group("the prior", about).add_argument
    meanings = (
        "the preference for an edge; it is not a cost",
        "the relative weight of starting in a state",
        "the probability of waiting for a step",
        "the probability of parking at a node",
        "the probability that a parked agent enters at a node",
        "a node's parking lot",
    )
    for name, meaning in zip(PRIOR, meanings, strict=True):
        add(
            f"--{name}",
            metavar="SOURCE",
            type=options.source,
            default=argparse.SUPPRESS,
            help=meaning,
        )
    add("--u-turn", metavar="FACTOR", type=float, help="on turning back (1; 0.01 with --road)")
    add("--start-parked", metavar="P", type=float, help="the probability of starting parked")
    add("--dead-ends", choices=("stay", "park", "raise"), help="what agents do there (stay)")
    add(
        "--no-normalize",
        dest="normalize",
        action="store_const",
        const=False,
        help="take the weights as the kernel itself",
    )


def _road(solve: argparse.ArgumentParser) -> None:
    add = solve.add_argument_group("the road prior").add_argument
    add("--road", metavar="SECONDS", type=float, help="use it, with this many seconds per step")
    add("--vehicles", metavar="[NAME=]PROFILE,...", type=options.vehicles, help="car or truck")
    add("--open-boundary", action="store_const", const=True, help="leave and enter at the rim")
    add("--street-parking", action=argparse.BooleanOptionalAction, help="park along the streets")
    add("--trip-length", metavar="METRES", type=float, help="the mean drive before parking")
    add("--parked-share", metavar="P", type=float, help="the usual share parked or outside")


def _solver(solve: argparse.ArgumentParser) -> None:
    add = solve.add_argument_group("the solver").add_argument
    add("--method", choices=METHODS, help="all give the same answer (auto)")
    add("--tol", type=float, help="the misfit per agent at which to stop (1e-9)")
    add("--max-sweeps", metavar="N", type=int, help="the most passes to spend")
    add("--max-memory", metavar="BYTES", type=float, help="refuse a problem that needs more")
    add("--threads", metavar="N", type=int, help="by default, one per core")


def _output(text: str) -> Output:
    what, equals, name = text.partition("=")
    return (
        Output(options.path(name), what)
        if equals and what in QUANTITIES
        else Output(options.path(text))
    )


def _steps(text: str) -> bool | list[int]:
    if text != "all" and not re.fullmatch(r"\d+(, ?\d+)*", text):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not 'all', nor steps such as 0,9. Put --complete after the files"
        )
    return text == "all" or list(map(int, text.split(",")))


def _column(text: str) -> tuple[str, str | None]:
    role, equals, name = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not like count=AADT")
    return role, name or None
