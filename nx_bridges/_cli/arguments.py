"""The commands and their options.

An option's `dest` is the library's keyword, which is how `Wording` finds it. One that is left out
is None, so that the library's default holds.
"""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from .._core.driver import METHODS
from .._errors import InputError
from .._roads.vehicles import PROFILES
from . import common, counts, options, outputs

DEMO_FOLDER = Path("nx-bridges-demo")
SOURCES = {
    "weight": "the preference for an edge; it is not a cost",
    "cost": "the cost of an edge; --cost weight reads weight as one",
    "start": "the relative weight of starting in a state",
    "stay": "the probability of waiting for a step",
    "parking": "the probability of parking at a node",
    "creation": "the probability that a parked agent enters at a node",
    "lot": "a node's parking lot",
}
"""The parts of a prior that are read from the network's attributes."""

_SOLVE_EXAMPLES = """examples:
  nx-bridges solve town.graphml counts.csv --complete -o flows.csv -o map.png
  nx-bridges solve net.json ends.csv --complete --cost length --temperature 0.1 -o plan.csv
  nx-bridges solve city.graphml detectors.xlsx --road 5 --steps 60 --total 2000 -o solved.graphml
"""
_TRAFFIC_EXAMPLES = """examples:
  nx-bridges traffic city.graphml counts.csv -o volumes.gpkg -o map.png
  nx-bridges traffic city.graphml counts.csv --where year=2023 -o validation=held_out.png
"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        form = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=form, **settings)

    def flags(self) -> dict[str, list[str]]:
        """Return the long options by their `dest`."""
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
    common.add_options(traffic, steady=True)
    outputs.add_options(traffic, steady=True)
    _traffic(traffic)
    counts.add_options(traffic, steady=True)

    solve = commands.add_parser(
        "solve",
        help="find the flows, step by step, that fit a table of counts",
        description="Find the most likely flows on NETWORK that fit COUNTS, and print the fit.",
        usage=usage,
        epilog=_SOLVE_EXAMPLES,
    )
    common.add_options(solve, steady=False)
    outputs.add_options(solve, steady=False)
    _problem(solve)
    counts.add_options(solve, steady=False)
    for add in (_prior, _road, _solver):
        add(solve)

    demo = commands.add_parser("demo", help="solve the paper's example and draw its figures")
    figures = demo.add_mutually_exclusive_group().add_argument
    folder = f"for the figures ({DEMO_FOLDER})"
    figures("-o", "--output", metavar="FOLDER", type=options.path, help=folder)
    figures("--no-figures", action="store_true", help="only print the summary")

    for command in (traffic, solve, demo):
        command.add_argument("--debug", action="store_true", help="show an error's traceback")
        command.set_defaults(flags=command.flags())
    return main


def _traffic(traffic: argparse.ArgumentParser) -> None:
    add = traffic.add_argument_group("the traffic").add_argument
    _commodities(add)
    _vehicles(add)
    add("--activity", metavar="ATTRIBUTE", help="of nodes: where trips start and end, such as jobs")
    switch = argparse.BooleanOptionalAction
    add("--open-boundary", action=switch, help="trips leave and enter at the rim (they do)")
    about = "discount the counts that look like broken detectors (default: yes)"
    add("--robust", action=switch, help=about)
    add("--coverage", metavar="P", type=float, help="the share that intervals should cover (0.9)")


def _commodities(add: Any) -> None:
    form = "NAME[=SHARE],..."
    add("--commodities", metavar=form, type=options.shares, help="and their prior shares")


def _vehicles(add: Any) -> None:
    form = "[NAME=]PROFILE,..."
    add("--vehicles", metavar=form, type=options.vehicles, help=", ".join(PROFILES))


def _problem(solve: argparse.ArgumentParser) -> None:
    add = solve.add_argument_group("the problem").add_argument
    add("--steps", metavar="N", type=int, help="by default, the last step in the counts")
    add("--agents", choices=("nodes", "edges"), help="where they are (nodes; edges with --road)")
    _commodities(add)
    add("--total", metavar="N|NAME=N,...", type=options.totals, help="all agents, or each kind's")
    add("--population", metavar="N", type=float, help="all agents; it turns parking on")


def _prior(solve: argparse.ArgumentParser) -> None:
    about = "A SOURCE is an attribute's name, one number for all, or none."
    add = solve.add_argument_group("the prior", about).add_argument
    absent = argparse.SUPPRESS  # None is what "none" gives
    for name, meaning in SOURCES.items():
        add(f"--{name}", metavar="SOURCE", type=options.source, default=absent, help=meaning)
    add("--temperature", metavar="T", type=float, help="a path weighs exp(-cost / T) (1)")
    add("--u-turn", metavar="FACTOR", type=float, help="on turning back (1; 0.01 with --road)")
    add("--start-parked", metavar="P", type=float, help="the probability of starting parked")
    add("--dead-ends", choices=("stay", "park", "raise"), help="what agents do there (stay)")
    about = "take the weights as the kernel itself"
    add("--no-normalize", dest="normalize", action="store_const", const=False, help=about)


def _road(solve: argparse.ArgumentParser) -> None:
    add = solve.add_argument_group("the road prior").add_argument
    add("--road", metavar="SECONDS", type=float, help="use it, with this many seconds per step")
    _vehicles(add)
    add("--routed", action="store_const", const=True, help="take the turns from routed trips")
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
