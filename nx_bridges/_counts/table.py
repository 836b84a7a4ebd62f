"""A CSV file, a workbook or a DataFrame, as columns of cells under a header."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, islice, zip_longest
from typing import Any

import numpy as np

from .._advice import Advice, Argument, Message
from .._errors import InputError, brief, listing, warn
from .._files.cells import Numbers, cleaned, is_missing, readings
from .._files.text import as_path, decode, read_bytes
from .._optional import require
from .._values import is_mapping, number
from .options import Options, Part, as_role, problem

# While it is read, a count takes about 1 kB and another cell 60 bytes: a few GB at these limits.
MOST_BYTES = 256_000_000
MOST_COUNTS = 5_000_000
MOST_CELLS = 50_000_000

_TITLE_ROWS = 50
"""How far down the header may be."""
_NO_HEADER = "has no header row. A count table names its columns, as in: node, step, count."
_END = "\x03"

Line = tuple[Any, Sequence[Any]]
"""A row's number, and its cells."""
Score = Callable[[Sequence[Any]], tuple[bool, int, int]]
"""How much a row looks like the header, starting with whether it surely is."""


@dataclass(eq=False)
class Table:
    """Blank cells are None. Rows are known by their position, and shown by their label."""

    name: str
    kind: str
    """It is "csv", "xlsx", "frame" or "mapping"."""
    options: Options
    header: str = ""
    """The header's place, for errors."""
    above: Sequence[Any] = ()
    """The row above the header."""
    delimiter: str | None = None
    guessed: bool = False
    """Whether the file is in a code page that nothing names."""
    geometry: Any = None
    """The name of a GeoDataFrame's geometry, which is in `crs`."""
    crs: Any = None
    flaws: dict[tuple[Any, int], str] = field(default_factory=dict)
    """By label and column, the cells that are "merged", "unsaved" or "cut" off the row's end."""

    def __post_init__(self) -> None:
        self.names: list[Any] = []
        self.labels: list[Any] = []
        self.columns: list[list[Any]] = []
        # `columns.lay_out` sorts the named columns into these.
        self.roles: dict[str, int] = {}
        self.counting: list[int] = []
        self.timed: list[int] = []  # dates and times of day
        self.ignored: list[int] = []  # the user has said that they are of no account
        self.unread: list[int] = []

    def row_name(self, row: int) -> str:
        label = self.labels[row]
        return f"point {brief(label)}" if self.kind == "mapping" else f"row {label}"

    def row_names(self, rows: Iterable[int], most: int = 8) -> str:
        return listing([self.row_name(row) for row in dict.fromkeys(rows)], most, quote=False)

    def titles(self, columns: Iterable[int]) -> list[str]:
        return [str(self.names[i]) for i in columns]

    def warn(self, *parts: Part) -> None:
        warn(Message(f"{self.name}: ", *parts))

    def problem(self, *parts: Part) -> InputError:
        return problem(f"{self.name}: ", *parts)

    def header_error(self, *parts: Part) -> InputError:
        return problem(f"{self.header}: ", *parts)

    def error(self, row: int, *parts: Part) -> InputError:
        return problem(f"{self.name}, {self.row_name(row)}: ", *parts)

    def question(self, column: int, role: str, meaning: str, if_so: str, if_not: str) -> InputError:
        """Return an error that asks whether a column plays a role."""
        name = str(self.names[column])
        advice = as_role(role, name, if_so), as_role(role, None, if_not)
        return self.problem(f"is the column {brief(name)} the {meaning}?", *advice)

    @property
    def at_points(self) -> bool:
        """Whether its rows are placed by coordinates."""
        return not self.roles.keys().isdisjoint(("lon", "x", "position"))

    @cached_property
    def numbers(self) -> Numbers:
        """The reader of its numbers, all of which bear on the decimal mark."""
        roles = self.roles.keys() & {"sd", "step", "start", "stop", "lon", "lat", "x", "y"}
        columns = [*self.counting, *(self.roles[role] for role in roles)]
        cells = (cell for i in columns for cell in self.columns[i])
        return Numbers(cells, self.options.decimal, self.delimiter == ",")

    def cell(self, row: int, role: str) -> Any:
        return self.columns[self.roles[role]][row] if role in self.roles else None

    def values(self, column: int) -> list[Any]:
        """Return the different cells of a column, in order and without the blank."""
        return [cell for cell in dict.fromkeys(self.columns[column]) if cell is not None]

    def given(self, column: int) -> list[Any]:
        """Return those of a column's values that are no word for a blank."""
        return [cell for cell in self.values(column) if not is_missing(cell)]

    def mostly(self, column: int, test: Callable[[Any], Any]) -> bool:
        """Say whether half of a column's first values pass. Odd ones get their own error."""
        values = self.given(column)[:200]
        return 0 < len(values) <= 2 * sum(bool(test(cell)) for cell in values)

    def keep(self, rows: list[int]) -> None:
        if len(rows) < len(self.labels):
            self.labels = [self.labels[row] for row in rows]
            self.columns = [[column[row] for row in rows] for column in self.columns]

    def fill(self, names: Sequence[Any], lines: Iterable[Line], rows: int) -> "Table":
        """Take the rows under the header `names`, but for blank ones and the header's repeats."""
        names, lines = list(map(cleaned, names)), iter(lines)
        top = list(islice(lines, 2))
        if top[1:] and (joined := _two_rows(names, top[0][1], top[1][1])):
            self.above, names, top = names, joined, top[1:]
        width = max((i + 1 for i, name in enumerate(names) if name is not None), default=0)
        check_size(self.name, rows * width, MOST_CELLS, "cells")
        self.names, self.columns = names[:width], [[] for _ in range(width)]
        for label, raw in chain(top, lines):
            cells = list(map(cleaned, raw))
            first = next((cell for cell in cells if cell is not None), None)
            if first is None or (isinstance(first, str) and cells[:width] == self.names):
                continue
            if self.kind == "csv" and len(cells) < width:
                if first.startswith("#"):
                    continue
                self.flaws |= {(label, i): "cut" for i in range(len(cells), width)}
            self.labels.append(label)
            if self.kind == "csv" and any(cells[width:]):
                hint = " A number or a name with a comma in it needs quotes."
                more = "there are more cells than columns."
                raise self.error(-1, more, hint * (self.delimiter == ","))
            for column, cell in zip_longest(self.columns, cells[:width]):
                column.append(cell)
        return self


@dataclass(slots=True)
class Count:
    """One number of a table, as it passes from stage to stage. None is unobserved."""

    table: Table
    row: int
    value: float | None
    sd: float | None
    commodity: Hashable
    when: Any
    """Its `Steps` or its `Clock`, or None."""
    unit: float | None
    """For a rate, the seconds that it is per."""
    complete: bool | None
    direction: Any
    """Its heading or direction, as the table gives it."""
    place: Any = None
    kind: str = "edge"
    """Its place is a "node", an "edge" (or a `Sum` of them), a "turn" or "parked"."""
    distance: float = 0.0
    """The metres from its coordinates to its edge."""

    def error(self, *parts: Part) -> InputError:
        return self.table.error(self.row, *parts)


def _two_rows(upper: list[Any], lower: Sequence[Any], below: Sequence[Any]) -> list[Any]:
    """Return the names of a header of two rows, or none if `lower` is a row like any other.

    A second row starts with a blank, and has only words that stand over figures. A name over
    several columns gives way to theirs. Under any other stands its unit.
    """
    pairs = [(a, None if b == a else b) for a, b in zip_longest(upper, map(cleaned, lower))]
    own = {i: str(b) for i, (_, b) in enumerate(pairs) if b is not None}
    figures = {i for i, cell in enumerate(below) if i and re.search(r"\d", str(cell))}
    if any(i not in figures or is_missing(text) or readings(text) for i, text in own.items()):
        return []
    if not any(re.search(r"[^\W\d]{2}|:", text) for text in own.values()):
        return []
    grouped = any(b and (not a or upper.count(a) > 1) for a, b in pairs)
    return [(b if grouped else f"{a} ({b})") if b else a for a, b in pairs]


def check_size(name: str, size: int, most: int, what: str) -> None:
    """Refuse a table that is past a limit."""
    if size > most:
        raise InputError(
            f"{name} has {size:,} {what}, and the limit for a count table is {most:,}. "
            "Save only the rows and columns of your area and period."
        )


def read_table(source: Any, options: Options, score: Score) -> Table:
    """Return the table in a DataFrame, a mapping or a file. A file's content says what it is."""
    if hasattr(source, "columns") and hasattr(source, "iloc"):
        return _from_frame(source, options)
    if is_mapping(source):
        return _from_points(source, options)
    path = as_path(source, "source, if not a pandas DataFrame,")
    check_size(str(path), path.stat().st_size, MOST_BYTES, "bytes")
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(data, str(path), options, score)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted workbook. Save it as .xlsx or CSV.")
    return _from_csv(data, str(path), options, score)


def _from_points(counts: Any, options: Options) -> Table:
    """Read ``{(x, y): count}``, where a key may end with a heading."""
    if not len(counts):
        raise InputError("There are no counts to snap.")
    lines: list[Line] = []
    for key, count in counts.items():
        name = f"point {brief(key)}"
        if not isinstance(key, tuple) or len(key) not in (2, 3):
            raise InputError(f"The {name} must be (x, y) or (x, y, heading).")
        x, y, *heading = (None if isinstance(v, float) and np.isnan(v) else v for v in key)
        if x is None or y is None:
            raise InputError(f"A coordinate of {name} is NaN. Give a number.")
        lines.append((key, (x, y, number(count, f"The count of {name}"), *heading)))
    table = Table("The mapping", "mapping", options)
    return table.fill(["x", "y", "count", "heading"], lines, len(lines))


def _from_frame(frame: Any, options: Options) -> Table:
    """Columns are read one by one, so that a column of floats turns no id into a float."""
    table = Table("The table", "frame", options, header="The table")
    check_size(table.name, len(frame), MOST_COUNTS, "rows")
    table.geometry = getattr(frame, "active_geometry_name", None)
    table.crs = None if table.geometry is None else frame.crs
    named = [n for n in frame.index.names if n is not None and n not in frame.columns]
    labelled = frame.index.nlevels == 1 and frame.index.is_unique and not named
    series = [frame.index.get_level_values(name) for name in named]
    series += [frame.iloc[:, i] for i in range(frame.shape[1])]
    columns = []
    for column in series:
        narrow = str(column.dtype).lower() in ("float32", "float16")
        values = list(column.array) if narrow else column.tolist()
        values = [value if isinstance(value, Hashable) else str(value) for value in values]
        blank = np.asarray(column.isna()).tolist()
        columns.append([None if b else value for b, value in zip(blank, values, strict=True)])
    labels = frame.index if labelled else range(len(frame))
    lines = zip(labels, zip(*columns, strict=True), strict=False)
    return table.fill([*named, *frame.columns], lines, len(frame))


def _from_csv(data: bytes, name: str, options: Options, score: Score) -> Table:
    text, guessed = decode(data, name, options.encoding)
    if markup := re.match(r'\s*(?:(<[?!]?\w[^<>]*>\s*<)|\[?\s*\{\s*")', text):
        wrong = f"{name} is {'XML' if markup[1] else 'JSON'}, which is not read as a count table."
        raise InputError(f"{wrong} Save it as CSV or .xlsx.")
    check_size(name, text.count("\n") - 1, MOST_COUNTS, "rows")
    lines = io.StringIO(text + "\n").readlines()

    def cells_at(i: int, mark: str) -> list[str]:
        return next(csv.reader((line[:9999] for line in lines[i : i + 5]), delimiter=mark))

    filled = list(islice((i for i, text in enumerate(lines) if text.strip(",; \t\n")), _TITLE_ROWS))
    best, top, delimiter = (False, 0, 0), 0, ","
    for i in filled:
        for mark in ",;\t|":
            if (found := score(cells_at(i, mark))) > best:
                best, top, delimiter = found, i, mark
        if best[0]:
            break
    if not any(best):
        raise InputError(f"{name} {_NO_HEADER}")
    above = [cells_at(i, delimiter) for i in filled if i < top] or [[]]
    header = f"{name}, row {top + 1}"
    table = Table(name, "csv", options, header, [*map(cleaned, above[-1])], delimiter, guessed)
    records = _records(name, lines, top, delimiter)
    return table.fill(next(records)[1], records, len(lines) - top - 1)


def _records(name: str, lines: list[str], top: int, delimiter: str) -> Iterator[Line]:
    """A last line of our own shows whether a quote has swallowed the rest of the file."""
    reader = csv.reader([*lines[top:], _END], delimiter=delimiter, skipinitialspace=True)
    number = top + 1
    try:
        for cells in reader:
            if cells == [_END]:
                return
            if cells and cells[-1].endswith(_END):
                break
            yield number, cells
            number = top + reader.line_num + 1
    except csv.Error:
        pass
    raise InputError(f"{name}, row {number}: a quote opens here and is never closed.")


def _from_workbook(data: bytes, name: str, options: Options, score: Score) -> Table:
    (values, formulas), sheet = _load_workbook(data, name), options.sheet
    titles = [page.title for page in values.worksheets]
    if sheet is not None and sheet not in titles:
        raise InputError(f"{name} has no sheet {brief(sheet)}. Its sheets are {listing(titles)}.")
    visible = [title for title in titles if values[title].sheet_state == "visible"]
    found = []
    for title in visible if sheet is None else [sheet]:
        lines, flaws = _read_sheet(values[title], formulas[title])
        scores = [score(cells) for _, cells in lines[:_TITLE_ROWS]]
        if scores and any(max(scores)):
            top = next((i for i, s in enumerate(scores) if s[0]), scores.index(max(scores)))
            found.append((scores[top], title, lines, flaws, top))
    if not found:
        raise InputError(f"{name} {_NO_HEADER}")
    best, title, lines, flaws, top = max(found, key=lambda candidate: candidate[0])
    rivals = [other for s, other, *_ in found if s[0] or s[:2] == best[:2]]
    if len(rivals) > 1:
        advice = Advice("Pass ", Argument("sheet", rivals[0]), ", or another.")
        raise problem(f"{name} has counts on the sheets {listing(rivals)}.", advice)
    name = name if len(titles) == 1 else f"{name}, sheet {title!r}"
    (row, names), above = lines[top], lines[top - 1][1] if top else ()
    table = Table(name, "xlsx", options, f"{name}, row {row}", above, flaws=flaws)
    return table.fill(names, lines[top + 1 :], len(lines) - top - 1)


def _load_workbook(data: bytes, name: str) -> list[Any]:
    """Return the workbook twice: with its values, and with its formulas."""
    openpyxl = require("openpyxl", "tables")
    try:
        size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
        check_size(name, size, MOST_BYTES, "bytes when unpacked")
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            return [openpyxl.load_workbook(io.BytesIO(data), data_only=o) for o in (True, False)]
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{name} is not a readable .xlsx workbook ({error}).") from None


def _read_sheet(values: Any, formulas: Any) -> tuple[list[Line], dict[tuple[Any, int], str]]:
    """Only cells that exist are visited: a stray format can stretch a sheet to a million rows."""
    rows: dict[int, dict[int, Any]] = {}
    flaws = {}
    for (row, column), cell in values._cells.items():
        value = cell.value
        if value is None and cell.data_type == "n" and formulas.cell(row, column).data_type == "f":
            value, flaws[row, column - 1] = "#N/A", "unsaved"
        if value is not None:
            rows.setdefault(row, {})[column] = value
    for span in values.merged_cells.ranges:
        if (value := rows.get(span.min_row, {}).get(span.min_col)) is not None:
            for row in rows.keys() & range(span.min_row + 1, span.max_row + 1):
                rows[row][span.min_col], flaws[row, span.min_col - 1] = value, "merged"
    check_size(f"The sheet {values.title!r}", sum(map(max, rows.values())), MOST_CELLS, "cells")
    return [(n, [rows[n].get(i + 1) for i in range(max(rows[n]))]) for n in sorted(rows)], flaws
