"""What the stages of reading work on: the options, a `Table` of cells, and its `Counts`.

A year of hourly counts has millions of rows, but only hundreds of places and thousands of times. So
every column is `Coded`: each distinct item is stored and interpreted once, and the work on rows is
done on integer codes.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from ..._core.arrays import Bools, Floats, Ints
from ..._utils.errors import Advice, InputError, Message, arg, brief, listing, message_of, warn
from ..._utils.files import Numbers, is_missing
from ..._utils.values import choice, is_list, number, positive
from ...bridge._observations import places_of
from . import words

Remedy = str | Advice

# The options

_CHOICES = {
    "agents": ("nodes", "edges"),
    "decimal": (".", ","),
    "too_far": ("raise", "drop"),
    "unplaced": ("raise", "drop"),
    "two_way": ("raise", "sum", "split"),
    "junctions": ("raise", "sum"),
    "duplicates": ("raise", "sum", "mean"),
}
_MAPPINGS = {"columns": {"count": "AADT"}, "classes": {"car": "Cars"}, "where": {"year": 2023}}


@dataclass(kw_only=True)
class CountOptions:
    """The keywords of `read_counts`, which documents them."""

    agents: str = "nodes"
    commodities: Any = None
    complete: Any = False
    sd: float | None = None
    step: int | None = None
    interval: Any = None
    period: str | None = None
    unit: str | None = None
    columns: Mapping[str, Any] | None = None
    classes: Mapping[Hashable, Any] | None = None
    where: Mapping[str, Any] | None = None
    ignore: Any = ()
    missing: Any = ()
    edge_id: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    layer: str | None = None
    crs: Any = None
    counts_crs: Any = None
    vehicles: Any = None
    max_distance: float = 30.0
    max_angle: float | None = None
    too_far: str = "raise"
    unplaced: str = "raise"
    two_way: str | None = None
    junctions: str | None = None
    duplicates: str = "raise"

    def __post_init__(self) -> None:
        for name, allowed in _CHOICES.items():
            if (value := getattr(self, name)) is not None:
                choice(value, name, allowed)
        for name, example in _MAPPINGS.items():
            if not isinstance(value := getattr(self, name), Mapping | None):
                raise InputError(f"{arg(name)} must be like {example}, not {brief(value)}.")
        for name, check in (("sd", number), ("max_distance", positive), ("max_angle", positive)):
            if (value := getattr(self, name)) is not None:
                setattr(self, name, check(value, name))
        self.crs = self.counts_crs if self.crs is None else self.crs  # The command's name for it.
        self.renamed = dict(self.columns or {})
        """The user's name for the column of each role, or None for a role to go without."""
        for role in self.renamed:
            choice(role, f"A role in {arg('columns')}", words.ROLES)
        if self.edge_id is not None or self.renamed.get("edge_id"):  # Either name serves for both.
            self.edge_id = self.edge_id or self.renamed["edge_id"]
            self.renamed.setdefault("edge_id", self.edge_id)
        if self.step is not None and self.interval is not None:
            raise InputError(f"Pass {arg('step', ...)} or {arg('interval', ...)}, not both.")
        if self.unit not in (None, "count") and words.rate(self.unit) is None:
            forms = "'veh/h', 'veh/15min', 'veh/day', 'AADT' or 'count'"
            raise InputError(f"{arg('unit')} must be like {forms}, not {brief(self.unit)}.")

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "CountOptions":
        """Pick the options out of a function's arguments."""
        return cls(**{name: arguments[name] for name in OPTION_NAMES if name in arguments})

    def is_given(self, name: str) -> bool:
        """Say whether an option differs from its default."""
        value = getattr(self, name)
        default = getattr(CountOptions, name)
        return value is not default and not (isinstance(value, float | str) and value == default)

    def goes_without(self, *roles: str) -> bool:
        """Say whether the user has said of one of these roles that no column plays it."""
        return any(self.renamed.get(role, "") is None for role in roles)

    @property
    def gives_time(self) -> bool:
        """Whether the user gives the step or the interval of the rows that have none."""
        return self.step is not None or self.interval is not None

    @property
    def gives_totals(self) -> bool:
        """Whether the user says that a count with no direction is of both directions together."""
        return self.two_way in ("sum", "split")


OPTION_NAMES = [option.name for option in fields(CountOptions)]


def several(value: Any) -> list[Any]:
    """Return the items of an option that takes None, one item or a list."""
    if value is None:
        return []
    return list(value) if is_list(value) or isinstance(value, set | frozenset) else [value]


def as_role(role: str, name: Any, purpose: str) -> str:
    """Return the remedy to give the column `name` a role, or with None to go without that role."""
    return f"Pass {arg('columns', {role: name})} {purpose}."


# Long columns that have few distinct items, and groups of their rows


Item = TypeVar("Item")
Other = TypeVar("Other")


def numbering() -> dict[Any, int]:
    """Return a dict that gives each new key the next number, starting at 0."""
    return defaultdict(itertools.count().__next__)


@dataclass(eq=False)
class Coded(Generic[Item]):
    """A column whose row i holds ``items[codes[i]]``. Each item is distinct, and is in some row."""

    items: list[Item]
    codes: Ints

    @staticmethod
    def from_values(rows: Iterable[Other]) -> "Coded[Other]":
        numbers = numbering()
        codes = np.fromiter(map(numbers.__getitem__, rows), np.int32)
        return Coded(list(numbers), codes)

    @staticmethod
    def end_to_end(columns: "Sequence[Coded[Other]]") -> "Coded[Other]":
        starts = itertools.accumulate((len(column.items) for column in columns), initial=0)
        codes = [column.codes + start for column, start in zip(columns, starts, strict=False)]
        items = Coded.from_values(item for column in columns for item in column.items)
        return items.take(np.concatenate(codes))

    def __getitem__(self, row: Any) -> Item:
        return self.items[self.codes[row]]

    def take(self, rows: Ints | Bools) -> "Coded[Item]":
        """Return these rows, which may repeat, without the items that none of them holds."""
        codes = self.codes[rows]
        held = np.bincount(codes, minlength=len(self.items)) > 0
        items = list(itertools.compress(self.items, held.tolist()))
        return Coded(items, (np.cumsum(held, dtype=np.int32) - 1)[codes])

    def map(self, function: Callable[[Item], Other]) -> "Coded[Other]":
        """Return the column of ``function(item)``, calling it once for each item."""
        return Coded.from_values(map(function, self.items)).take(self.codes)

    def floats(self, function: Callable[[Item], Any]) -> Floats:
        """Return ``function(item)`` for each row as a float, with NaN for None."""
        return np.array(list(map(function, self.items)), dtype=float)[self.codes]

    def where(self, test: Callable[[Item], Any]) -> Bools:
        """Say for each row whether its item passes a test."""
        return np.array([bool(test(item)) for item in self.items], dtype=bool)[self.codes]

    def first_row(self, item: Item) -> int:
        return int(np.argmax(self.codes == self.items.index(item)))


class Groups:
    """The rows that agree in each of some arrays of codes. Groups are in order of their first row.

    Attributes
    ----------
    group : array of int
        The number of each row's group.
    first, size : array of int
        Each group's first row, and its number of rows.
    """

    def __init__(self, *columns: Ints | Bools) -> None:
        # Each row gets one key, whose digits are its codes. A group's leader is its first row.
        rows = np.arange(len(columns[0]))
        key = np.zeros_like(rows)
        for codes in columns:
            key = key * (int(codes.max(initial=0)) + 1) + codes
            if key.max(initial=0) > 2 * len(rows):  # Sorting is slow, so it is the last resort.
                key = np.unique(key, return_inverse=True)[1]
        first_with_key = np.full(key.max(initial=0) + 1, len(rows))
        np.minimum.at(first_with_key, key, rows)
        leader = first_with_key[key]
        self.first: Ints = np.flatnonzero(leader == rows)
        self.group: Ints = (np.cumsum(leader == rows) - 1)[leader]
        self.size: Ints = np.bincount(self.group)

    def __len__(self) -> int:
        return len(self.first)

    def total(self, values: Floats | Bools) -> Floats:
        """Return the sum of the rows' values in each group."""
        return np.bincount(self.group, values, len(self)).astype(float)

    def any(self, flags: Bools) -> Bools:
        """Say for each group whether any of its rows is flagged."""
        return self.total(flags) > 0

    def unlike_first(self, values: Ints | Floats | Bools) -> Bools:
        """Say for each row whether its value differs from that of its group's first row."""
        return values != values[self.first][self.group]

    def differ(self, codes: Ints | Bools) -> Bools:
        """Say for each group whether its rows have different codes."""
        return self.any(self.unlike_first(codes))

    def rows_of(self, group: Any) -> Ints:
        return np.flatnonzero(self.group == group)

    def all_rows(self) -> list[Ints]:
        """Return the rows of every group."""
        return np.split(np.argsort(self.group, kind="stable"), np.cumsum(self.size))[:-1]

    def map(self, function: Callable[[int], Other]) -> Coded[Other]:
        """Return the column of ``function(row)``, calling it only on each group's first row."""
        return Coded.from_values(map(function, self.first.tolist())).take(self.group)


# A table as columns of cells


# At these limits, reading takes a few GB.
MOST_BYTES = 512_000_000
MOST_COUNTS = 10_000_000
MOST_CELLS = 100_000_000


@dataclass(eq=False)
class Table:
    """The cells under a header, by column. A blank cell is None, and a geometry is its WKB.

    The code knows a row by its position. Messages show its label, such as a file's line number.
    """

    name: str
    kind: str
    """Where it came from: "csv", "xlsx", "layer", "frame", "points" or "edges"."""
    options: CountOptions
    names: list[Any]
    labels: Any
    """An array or a pandas Index."""
    columns: list[Coded[Any]]
    header: str = ""
    """What errors call the header, if not just the table's name."""
    above: Sequence[Any] = ()
    """The row above the header."""
    delimiter: str | None = None
    unknown_encoding: bool = False
    """Whether the file is in a code page that nothing names, so that only its ASCII is certain."""
    geometry: Any = None
    """The name of a layer's geometry column, whose coordinates are in `crs`."""
    crs: Any = None
    has_lines: bool = False
    flaws: dict[tuple[Any, int], str] = field(default_factory=dict)
    """By label and column, the cells that are "merged", "unsaved" or "cut" off the row's end."""

    def __post_init__(self) -> None:
        # `columns.lay_out` sorts the columns into these five kinds.
        self.roles: dict[str, int] = {}
        self.counting: list[int] = []
        self.timed: list[int] = []  # These hold dates and times of day.
        self.ignored: list[int] = []  # The user has said that these do not matter.
        self.unread: list[int] = []
        self.time_kinds: dict[int, str] = {}
        """The columns that look like times though nothing says so, as `times` has classed them."""
        self.stamped: dict[str, Any] = {}
        """The time of each cell or header, such as 07:00-05:00, that is read with an offset."""

    # Messages

    def row_name(self, row: Any) -> str:
        noun = {"points": "point", "edges": "edge"}.get(self.kind)
        return f"{noun} {brief(self.labels[row])}" if noun else f"row {self.labels[row]}"

    def row_names(self, rows: Iterable[Any], most: int = 8) -> str:
        rows = sorted(set(rows))
        named = [self.row_name(row) for row in rows[:most]]
        return listing(named + rows[most:], most, quote=False)

    def title(self, column: int) -> str:
        return str(self.names[column])

    def titles(self, columns: Iterable[int]) -> list[str]:
        return list(map(self.title, columns))

    def warn(self, fact: str, *remedies: Remedy) -> None:
        warn(located(self.name, fact, *remedies))

    def error(self, fact: str, *remedies: Remedy) -> InputError:
        return InputError(located(self.name, fact, *remedies))

    def header_error(self, fact: str, *remedies: Remedy) -> InputError:
        return InputError(located(self.header or self.name, fact, *remedies))

    def row_error(self, row: Any, problem: str | InputError, *remedies: Remedy) -> InputError:
        return InputError(located(f"{self.name}, {self.row_name(row)}", problem, *remedies))

    def question(self, column: int, role: str, meaning: str, if_so: str, if_not: str) -> InputError:
        """Return an error that asks whether a column plays a role, with advice for each answer."""
        name = self.title(column)
        remedies = as_role(role, name, if_so), as_role(role, None, if_not)
        return self.error(f"is the column {brief(name)} the {meaning}?", *remedies)

    # Roles

    def role_columns(self, *roles: str) -> list[int]:
        """Return the columns that play these roles."""
        return [self.roles[role] for role in roles if role in self.roles]

    def has_settled(self, *roles: str) -> bool:
        """Say whether a column plays one of these roles, or the user has said that none does."""
        return any(role in self.roles or role in self.options.renamed for role in roles)

    @property
    def direction_role(self) -> str:
        """The role that gives a row's direction. A heading goes before a label."""
        return "heading" if "heading" in self.roles else "direction"

    @property
    def by_coordinates(self) -> bool:
        """Whether the rows are placed by points or lines, and not by ids."""
        return not self.roles.keys().isdisjoint(("lon", "x", "position"))

    @property
    def may_be_complete(self) -> bool:
        """Whether a place with no row may be taken for empty, which a row with no count is not."""
        return "complete" in self.roles or self.options.is_given("complete")

    # Cells

    @cached_property
    def numbers(self) -> Numbers:
        """The reader of the table's numbers. Any of them may show which decimal mark it uses."""
        numeric = self.role_columns("sd", "step", "start", "stop", "lon", "lat", "x", "y")
        columns = [*self.counting, *numeric]
        cells = (cell for i in columns for cell in self.values(i))
        return Numbers(cells, self.options.decimal, self.delimiter == ",")

    def cell(self, row: int, role: str) -> Any:
        return self.columns[self.roles[role]][row] if role in self.roles else None

    def values(self, column: int) -> list[Any]:
        """Return the distinct cells of a column that are not blank, in order."""
        return [cell for cell in self.columns[column].items if cell is not None]

    def given(self, column: int) -> list[Any]:
        """Return a column's distinct cells, without those that mean a blank, such as "NA"."""
        return [cell for cell in self.values(column) if not is_missing(cell)]

    def mostly(self, column: int, test: Callable[[Any], Any]) -> bool:
        """Say whether at least half of a column's first 200 distinct cells pass a test."""
        cells = [cell for cell in self.values(column)[:200] if not is_missing(cell)]
        return 0 < len(cells) <= 2 * sum(bool(test(cell)) for cell in cells)

    def parsed(self, column: int | None, parse: Callable[[Any], Any]) -> Coded[Any]:
        """Return the column of ``parse(cell)``. An error names the first row that has its cell.

        A blank cell gives None, and so does every row if there is no such column.
        """
        if column is None:
            return Coded([None], np.zeros(len(self.labels), dtype=np.int32))
        cells = self.columns[column]

        def meaning(cell: Any) -> Any:
            try:
                return None if cell is None else parse(cell)
            except InputError as error:
                raise self.row_error(cells.first_row(cell), error) from None

        return cells.map(meaning)

    def alike(self, columns: Iterable[int]) -> Groups:
        """Group the rows that have the same cells in these columns."""
        codes = [self.columns[i].codes for i in columns]
        return Groups(*codes or [np.zeros(len(self.labels), dtype=int)])

    def keep(self, rows: Bools) -> None:
        """Drop all but these rows."""
        if not rows.all():
            self.labels = self.labels[rows]
            self.columns = [column.take(rows) for column in self.columns]


def located(place: str, problem: str | InputError, *remedies: Remedy) -> Message:
    """Return a fact, or the message of an error, with a place in front of it."""
    message = Message(problem if isinstance(problem, str) else message_of(problem), *remedies)
    return Message(f"{place}: {message.fact}", *message.advice)


def check_size(name: str, size: int, most: int, what: str) -> None:
    """Refuse a table that is past a limit."""
    if size > most:
        raise InputError(
            f"{name} has {size:,} {what}, and the limit for a count table is {most:,}.",
            "Save only the rows and columns of your area and period.",
        )


# The counts as they pass from stage to stage: arrays of numbers, each with a series and a time


class Placement(NamedTuple):
    """Where on the graph a count belongs."""

    place: Any
    """The key of an observation: a node, an edge, a turn, or a `Sum` of edges."""
    kind: str = "edge"
    """The kind of place: "node", "edge" (a `Sum` too), "turn" or "parked"."""
    two_way: bool = False
    """Whether `place` is a `Sum` of the two directions of a street, with the nearer one first."""
    divided: bool = False
    """Whether those two directions are separate carriageways."""
    wide: bool = False
    """Whether the second carriageway is beyond ``max_distance``."""
    further: tuple[Any, ...] = ()
    """The other stretches of the street, which the same line follows or the same id marks."""
    distance: float = 0.0
    """The metres from the count's coordinates to its edge."""
    label: tuple[Hashable, str] | None = None
    """For one of a site's two directions, where nothing says which: the site and the label."""
    doubt: Message | None = None
    """What the user should be warned of."""

    def one_way(self) -> "Placement":
        """Return the placement on the first direction alone."""
        place, *further = (places_of(key)[0] for key in (self.place, *self.further))
        return Placement(place, further=tuple(further), distance=self.distance)


@dataclass(slots=True, eq=False)
class Series:
    """What the counts of one site, direction and commodity share. They differ in time or lane."""

    table: Table
    row: int
    """The first of its rows."""
    commodity: Hashable
    direction: Any
    """Its heading or direction, as the table gives it."""
    unit: float | None
    """For a rate, the seconds that it is per: 3,600 for vehicles an hour."""
    complete: bool | None
    station: Any
    placement: Placement = Placement(None)  # noqa: RUF009

    @property
    def place(self) -> Any:
        """The key under which it is observed, or None if it has not been placed."""
        return self.placement.place

    def moved(self, **changes: Any) -> "Series":
        """Return a copy with these changes to its placement."""
        return replace(self, placement=self.placement._replace(**changes))


@dataclass(eq=False)
class Counts:
    """Columns with one entry for each count."""

    series: Coded[Series]
    when: Coded[Any]
    """A count's `Steps` or its `Clock`, or None if its row gives no time."""
    row: Ints
    """The position of its row in its series' table."""
    value: Floats
    """NaN means that nothing was observed."""
    sd: Floats
    """NaN means that it has none."""

    @staticmethod
    def end_to_end(parts: "list[Counts]") -> "Counts":
        if len(parts) == 1:
            return parts[0]
        series, when, *arrays = zip(*(vars(part).values() for part in parts), strict=True)
        numbers = map(np.concatenate, arrays)
        return Counts(Coded.end_to_end(series), Coded.end_to_end(when), *numbers)

    def __len__(self) -> int:
        return len(self.row)

    @property
    def is_observed(self) -> Bools:
        return ~np.isnan(self.value)

    def take(self, which: Ints | Bools) -> "Counts":
        """Return some of the counts, by their positions or by a mask."""
        if which.dtype == bool and which.all():
            return self
        arrays = self.row[which], self.value[which], self.sd[which]
        return Counts(self.series.take(which), self.when.take(which), *arrays)

    def codes(self, *fields: str) -> Ints:
        """Number the counts so that those whose series agree in these fields have one number."""
        return self.series.map(lambda series: tuple(getattr(series, f) for f in fields)).codes

    def at_one_time(self, *fields: str) -> Groups:
        """Group the counts that have the same time, and whose series agree in these fields."""
        return Groups(self.codes(*fields), self.when.codes)

    def retimed(self, new_time: Callable[[Any], Any]) -> "Counts":
        """Return the counts with ``new_time(when)`` in place of each time."""
        return replace(self, when=self.when.map(new_time))

    def added_up(self, groups: Groups, weights: Any = 1.0, divisor: Any = 1.0) -> "Counts":
        """Return the first count of each group, with the weighted sum of the group's values.

        Values that were not observed are skipped. Errors are taken to be independent.
        """
        has_sd = self.is_observed & ~np.isnan(self.sd)
        variance = groups.total(np.where(has_sd, weights * self.sd, 0) ** 2)
        sums = self.take(groups.first)
        sums.value = groups.total(np.where(self.is_observed, weights * self.value, 0)) / divisor
        sums.sd = np.where(groups.any(has_sd), np.sqrt(variance) / divisor, np.nan)
        return sums

    def row_names(self, which: Bools) -> str:
        """List the rows of the flagged counts."""
        names = [self.series[i].table.row_name(self.row[i]) for i in np.flatnonzero(which)]
        return listing(list(dict.fromkeys(names)), quote=False)

    def sources(self) -> dict[Any, str]:
        """Return the first row of each place, and its sites, as in "row 12, site 'A17'"."""
        sites: dict[Any, dict[Any, None]] = defaultdict(dict)
        for series in self.series.items:
            if not is_missing(site := series.table.cell(series.row, "station")):
                sites[series.place][site] = None
        tables = self.codes("table")
        has_several_tables = tables.any()
        places = Groups(self.codes("place"))
        has_more_rows = places.differ(self.row) | places.differ(tables)
        sources = {}
        for i, has_more in zip(places.first, has_more_rows.tolist(), strict=True):
            series = self.series[i]
            parts = [series.table.name] if has_several_tables else []
            parts.append(series.table.row_name(self.row[i]) + " and others" * has_more)
            if named := list(sites[series.place]):
                parts.append(f"site{'s' * (len(named) > 1)} {listing(named, 3)}")
            sources[series.place] = ", ".join(parts)
        return sources

    def error(self, i: Any, fact: str, *remedies: Remedy) -> InputError:
        """Return an error about the row of the count at position `i`."""
        return self.series[i].table.row_error(self.row[i], fact, *remedies)


def excess(total: Any, parts: Any, share: float = 1e-9, least: float = 0.0) -> Floats:
    """Return how far totals are above the sums of their `parts`, or NaN where either is unknown.

    A gap of up to this `share` of the total, or up to `least`, is rounding, and is returned as 0.
    The default allows only for the rounding of floats.
    """
    gap = total - parts
    return gap * (abs(gap) > np.maximum(share * total, least))
