"""A count table as columns of cells."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._advice import Part, message_of
from .._core.arrays import Bools
from .._errors import InputError, brief, listing, warn
from .._files.cells import Numbers, is_missing
from .coded import Coded, Groups
from .options import CountOptions, as_role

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

    # Messages

    def row_name(self, row: Any) -> str:
        noun = {"points": "point", "edges": "edge"}.get(self.kind)
        return f"{noun} {brief(self.labels[row])}" if noun else f"row {self.labels[row]}"

    def row_names(self, rows: Iterable[Any], most: int = 8) -> str:
        rows = sorted(set(rows))
        named = [self.row_name(row) for row in rows[:most]]
        return listing(named + rows[most:], most, quote=False)

    def titles(self, columns: Iterable[int]) -> list[str]:
        return [str(self.names[i]) for i in columns]

    def warn(self, *parts: Part) -> None:
        warn(f"{self.name}: ", *parts)

    def error(self, *parts: Part) -> InputError:
        return InputError(f"{self.name}: ", *parts)

    def header_error(self, *parts: Part) -> InputError:
        return InputError(f"{self.header or self.name}: ", *parts)

    def row_error(self, row: Any, *parts: Part) -> InputError:
        return InputError(f"{self.name}, {self.row_name(row)}: ", *parts)

    def question(self, column: int, role: str, meaning: str, if_so: str, if_not: str) -> InputError:
        """Return an error that asks whether a column plays a role, with advice for each answer."""
        name = str(self.names[column])
        advice = as_role(role, name, if_so), as_role(role, None, if_not)
        return self.error(f"is the column {brief(name)} the {meaning}?", *advice)

    # Cells

    @property
    def by_coordinates(self) -> bool:
        """Whether the rows are placed by points or lines, and not by ids."""
        return not self.roles.keys().isdisjoint(("lon", "x", "position"))

    @cached_property
    def numbers(self) -> Numbers:
        """The reader of the table's numbers. Any of them may show which decimal mark it uses."""
        roles = self.roles.keys() & {"sd", "step", "start", "stop", "lon", "lat", "x", "y"}
        columns = [*self.counting, *(self.roles[role] for role in roles)]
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
                raise self.row_error(cells.first_row(cell), message_of(error)) from None

        return cells.map(meaning)

    def role_columns(self, *roles: str) -> list[int]:
        """Return the columns that play these roles."""
        return [self.roles[role] for role in roles if role in self.roles]

    def alike(self, columns: Iterable[int]) -> Groups:
        """Group the rows that have the same cells in these columns."""
        codes = [self.columns[i].codes for i in columns]
        return Groups(*codes or [np.zeros(len(self.labels), dtype=int)])

    def keep(self, rows: Bools) -> None:
        """Drop all but these rows."""
        if not rows.all():
            self.labels = self.labels[rows]
            self.columns = [column.take(rows) for column in self.columns]


def check_size(name: str, size: int, most: int, what: str) -> None:
    """Refuse a table that is past a limit."""
    if size > most:
        raise InputError(
            f"{name} has {size:,} {what}, and the limit for a count table is {most:,}. "
            "Save only the rows and columns of your area and period."
        )
