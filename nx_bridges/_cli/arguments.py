"""The commands and their options.

An option's `dest` is the library's keyword, which is how `Wording` finds it. One that is left out
is None, so that the library's default holds.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from .._core.driver import METHODS
from .._utils.errors import InputError
from ..bridge._job import MAX_SWEEPS
from ..roads._routing import TRIP_LENGTH
from ..roads._vehicles import PROFILES
from . import flags as options
from . import outputs
from . import stages as common
from . import stages as counts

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
    counts.add_count_options(traffic, steady=True)

    solve = commands.add_parser(
        "solve",
        help="find the flows, step by step, that fit a table of counts",
        description="Find the most likely flows on NETWORK, step by step, that fit COUNTS. What "
        "moves is called an agent, and a kind of agent is a commodity.",
        usage=usage,
        epilog=_SOLVE_EXAMPLES,
    )
    common.add_options(solve, steady=False)
    outputs.add_options(solve, steady=False)
    _problem(solve)
    counts.add_count_options(solve, steady=False)
    for add_group in (_prior, _road, _solver):
        add_group(solve)

    about = "solve two made-up examples, and leave pictures, an interactive map and files to try"
    demo = commands.add_parser("demo", help=about)
    add = demo.add_mutually_exclusive_group().add_argument
    about = f"write the files into this folder (default: {DEMO_FOLDER})"
    add("-o", "--output", metavar="FOLDER", type=options.path, help=about)
    about = "print only the summary of the paper's example, and write no files"
    add("--no-figures", action="store_true", help=about)

    for command in (traffic, solve, demo):
        command.add_argument("--debug", action="store_true", help="show an error's traceback")
        command.set_defaults(flags=command.flags())
    return main


def _traffic(traffic: argparse.ArgumentParser) -> None:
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


def _commodities(add: _AddOption) -> None:
    about = "the kinds of agent and their likely shares, as in car=9,truck=1 (default: as counted)"
    add("--commodities", metavar="NAME[=SHARE],...", type=options.shares, help=about)


def _vehicles(add: _AddOption) -> None:
    about = f"how each kind moves, as in bus=truck; the profiles are {', '.join(PROFILES)}"
    about += " (default: the profile of its name, else car)"
    add("--vehicles", metavar="[NAME=]PROFILE,...", type=options.vehicles, help=about)


def _problem(solve: argparse.ArgumentParser) -> None:
    add = solve.add_argument_group("the problem").add_argument
    about = "the number of steps (default: the last step in the counts)"
    add("--steps", metavar="N", type=int, help=about)
    about = "whether agents are on nodes or on edges (default: nodes, but edges with --road)"
    add("--agents", choices=("nodes", "edges"), help=about)
    _commodities(add)
    about = "the exact number of all agents, or of each kind (default: from a complete snapshot)"
    add("--total", metavar="N|NAME=N,...", type=options.totals, help=about)
    about = "turn parking on, with this many agents, parked ones included (default: no parking)"
    add("--population", metavar="N", type=float, help=about)


def _prior(solve: argparse.ArgumentParser) -> None:
    about = "How you expect agents to move. A SOURCE is an attribute's name, a number, or none."
    add = solve.add_argument_group("the prior", about).add_argument
    absent = argparse.SUPPRESS  # None cannot mark a source as left out, because "none" gives it.
    for name, meaning in SOURCES.items():
        add(f"--{name}", metavar="SOURCE", type=options.source, default=absent, help=meaning)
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


def _road(solve: argparse.ArgumentParser) -> None:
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


def _solver(solve: argparse.ArgumentParser) -> None:
    add = solve.add_argument_group("the solver").add_argument
    add("--method", choices=METHODS, help="the solver; all give the same answer (default: auto)")
    add("--tol", type=float, help="stop when the misfit per agent is this small (default: 1e-9)")
    about = f"give up after this many passes through all the steps (default: {MAX_SWEEPS})"
    add("--max-sweeps", metavar="N", type=int, help=about)
    about = "refuse a problem that needs more memory than this (default: 80%% of the machine's)"
    add("--max-memory", metavar="BYTES", type=float, help=about)
    add("--threads", metavar="N", type=int, help="the most threads to use (default: one per core)")
