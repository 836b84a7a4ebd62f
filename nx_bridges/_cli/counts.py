"""The options for reading count tables, and their reading, for both commands.

Each option's `dest` is the keyword of `read_counts` that it stands for.
"""

import re
from argparse import Action, ArgumentError, ArgumentParser, ArgumentTypeError, Namespace
from dataclasses import fields
from typing import Any

import networkx as nx

from .._advice import Argument, Message
from .._counts.options import Options
from .._counts.read import Period, Reading
from .._errors import InputError, listing
from .._files.cells import readings
from .._observations.passages import Passages
from .._observations.snapshot import Snapshot
from .._values import positive, whole
from .options import given


class _Pairs(Action):
    """Collects NAME=VALUE into a dict. A name that is repeated gets a list."""

    def __call__(self, _: Any, args: Namespace, text: Any, option: str | None = None) -> None:
        name, equals, value = text.partition("=")
        if not equals:
            raise ArgumentError(self, f"{text!r} is not like {self.metavar}")
        pairs = getattr(args, self.dest) or {}
        values = [*pairs.get(name, ()), value]
        setattr(args, self.dest, pairs | {name: values})


def add_options(parser: ArgumentParser, steady: bool) -> None:
    """Add the options. Steady flows have none about steps."""
    add = parser.add_argument_group("reading the counts").add_argument

    def add_pairs(flag: str, dest: str, form: str, about: str) -> None:
        add(flag, dest=dest, metavar=form, action=_Pairs, help=about)

    add_pairs("--column", "columns", "ROLE=NAME", "as in count=AADT, or sd=none to go without")
    add_pairs("--class", "classes", "NAME=COLUMN,...", "a class's own columns, as in truck=HGV")
    add_pairs("--where", "where", "COLUMN=VALUE,...", "read only these rows, as in year=2023")
    add("--ignore", metavar="COLUMN,...", action="append", help="rows may differ in these")
    add("--period", metavar="TIME", help="only this date or span, as in 08:00-09:00")
    add("--unit", help="the counts are rates, such as veh/h or AADT; or count if they are not")
    add("--missing", metavar="MARK", action="append", help="it stands for no count, as -1 may")
    add("--sd", type=float, help="the standard deviation of counts that have none")
    add("--duplicates", choices=("raise", "sum", "mean"), help="several for one place (raise)")
    add("--unplaced", choices=("raise", "drop"), help="rows that cannot be placed (raise)")
    if not steady:
        about = "at these steps, or at all, places with no row hold nobody"
        add("--complete", metavar="T,...", type=_steps, nargs="?", const=True, help=about)
        about = "rows with no time are a snapshot at this step"
        add("--at-step", dest="step", metavar="T", type=int, help=about)
        add("--interval", metavar="A-B|all", help="rows with no time are passages in this interval")
    add("--decimal", choices=(".", ","), metavar=".|,", help="the decimal mark, where in doubt")
    add("--encoding", help="a CSV file's code page, such as cp1252")
    add("--sheet", help="a workbook's sheet")

    about = "For a table with lon and lat (or x and y), and perhaps heading, in place of ids."
    add = parser.add_argument_group("counts at coordinates", about).add_argument
    add("--counts-crs", dest="crs", metavar="CRS", help="that of x and y, if not the network's")
    add("--max-distance", metavar="METRES", type=float, help="from a point to its edge (30)")
    add("--max-angle", metavar="DEGREES", type=float, help="between a heading and its edge (60)")
    add("--too-far", choices=("raise", "drop"), help="the same as --unplaced")
    about = f"a two-way street and no heading ({'sum' if steady else 'raise'})"
    add("--two-way", choices=("raise", "sum", "split"), help=about)
    add("--junctions", choices=("raise", "sum"), help="a point on a junction (as --two-way)")


def _steps(text: str) -> bool | list[int]:
    if text != "all" and not re.fullmatch(r"\d+(, ?\d+)*", text):
        raise ArgumentTypeError(
            f"{text!r} is not 'all', nor steps such as 0,9. Put --complete after the files"
        )
    return text == "all" or list(map(int, text.split(",")))


def _options(args: Namespace, **others: Any) -> Options:
    """Split the lists. A value or a column to ignore may itself have a comma, so it is kept too."""

    def parts(texts: list[str]) -> list[str]:
        return [part.strip() for text in texts for part in text.split(",")]

    options = given(args, *(field.name for field in fields(Options)))
    columns: dict[str, Any] = {}
    for role, names in (args.columns or {}).items():
        if names[-1].lower() in ("", "none"):
            columns[role] = None
        elif role in ("date", "time"):
            columns[role] = parts(names)
        else:
            columns[role] = names if role == "count" else names[-1]
    options["columns"] = columns
    options["classes"] = {name: parts(own) for name, own in (args.classes or {}).items()}
    options["where"] = {c: sorted({*own, *parts(own)}) for c, own in (args.where or {}).items()}
    options["ignore"] = [*(args.ignore or ()), *parts(args.ignore or [])]
    marks = args.missing or []
    options["missing"] = [*marks, *parts([mark for mark in marks if not readings(mark)])]
    return Options(**options | others)


def read_in_time(
    args: Namespace, G: nx.Graph, *, agents: str, commodities: Any, steps: int | None
) -> tuple[list[Snapshot | Passages], list[str]]:
    """Return the observations for `solve`, and a line about each table."""
    if args.step is not None:
        whole(args.step, "--at-step", 0, steps)
    options = _options(
        args, agents=agents, commodities=commodities, two_way=args.two_way or "raise"
    )
    reading = Reading(
        G, options, seconds=None if args.road is None else positive(args.road, "--road")
    )
    observations = reading.in_time(args.counts, steps)
    notes = _notes(args, reading)
    if reading.origin:
        notes = [*notes, f"step 0 is at {reading.origin}"]
    return observations, notes


def read_steady(
    args: Namespace, G: nx.Graph, *, commodities: Any
) -> tuple[dict[str | None, Period], list[str]]:
    """Return the counts by period, and a line about each table."""
    reading = Reading(G, _options(args, agents="edges", commodities=commodities))
    return reading.by_period(args.counts), _notes(args, reading)


def _notes(args: Namespace, reading: Reading) -> list[str]:
    """Describe the tables, and refuse an option that none of them can have a use for."""
    tables = reading.tables
    if not any(table.at_points for table in tables):
        idle = ["crs", "max_distance", "max_angle", "junctions"]
        # By ids, another column must tell lanes apart, or say that both directions are counted.
        if not any(table.unread or args.ignore or "direction" in table.roles for table in tables):
            idle += ["two_way", "duplicates"]
        if passed := list(given(args, *idle)):
            said = " is for counts at coordinates, but these are placed by ids alone."
            raise InputError(Message(Argument(passed[0]), said))
    notes = []
    for table in tables:
        rows, unread = len(table.labels), [table.names[i] for i in table.unread]
        ignored = f"; not used: {listing(unread)}" if unread else ""
        notes.append(f"{table.name}: {rows:,} row{'s' * (rows != 1)}{ignored}")
    return notes
