"""A CSV file, a workbook or a DataFrame, as columns of cells under a header."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice, zip_longest
from typing import Any

import numpy as np

from .._advice import Advice, Argument, Message
from .._errors import InputError, brief, listing, warn
from .._files.cells import cleaned, is_missing, readings
from .._files.text import as_path, decode, read_bytes
from .._optional import require

# While it is read, a count takes about 1 kB and another cell 60 bytes: a few GB at these limits.
MOST_BYTES = 256_000_000
MOST_COUNTS = 5_000_000
MOST_CELLS = 50_000_000

_TITLE_ROWS = 50
"""How far down the header may be."""
_END = "\x03"

Line = tuple[Any, Sequence[Any]]
"""A row's number, and its cells."""
Score = Callable[[Sequence[Any]], tuple[bool, int, int]]
"""How much a row looks like the header, starting with whether it surely is."""


@dataclass(frozen=True)
class _Merged:
    """A workbook's cell that repeats the one above it."""

    value: Any


_UNSAVED = object()
"""A workbook's formula that has no value."""


@dataclass(eq=False)
class Table:
    """Blank cells are None. Rows are known by their position, and shown by their label."""

    name: str
    kind: str
    """It is "csv", "xlsx", "frame" or "mapping"."""
    delimiter: str | None = None
    guessed: bool = False
    """Whether the file is in a code page that nothing names."""
    geometry: Any = None
    """The name of a GeoDataFrame's geometry, which is in `crs`."""
    crs: Any = None
    header: str = ""
    """The header's place, for errors."""
    above: Sequence[Any] = ()
    """The row above the header."""
    names: list[Any] = field(default_factory=list)
    labels: list[Any] = field(default_factory=list)
    columns: list[list[Any]] = field(default_factory=list)
    flaws: dict[tuple[Any, int], str] = field(default_factory=dict)
    """By label and column, the cells that are "merged", "unsaved" or "cut" off the row's end."""
    roles: dict[str, int] = field(default_factory=dict)
    """The column that plays each role, once `columns.lay_out` has found them."""
    counting: list[int] = field(default_factory=list)
    """The columns that hold counts."""
    timed: list[int] = field(default_factory=list)
    """The columns that give dates and times of day."""
    unread: list[int] = field(default_factory=list)
    """The named columns that play none, and were not said to be of no account."""
    ignored: list[int] = field(default_factory=list)

    def row_name(self, row: int) -> str:
        label = self.labels[row]
        return f"point {brief(label)}" if self.kind == "mapping" else f"row {label}"

    def row_names(self, rows: Iterable[int], most: int = 8) -> str:
        return listing([self.row_name(row) for row in dict.fromkeys(rows)], most, quote=False)

    def problem(self, *parts: str | Argument | Advice) -> InputError:
        """Return an error that names the table."""
        return InputError(Message(f"{self.name}: ", *parts))

    def warn(self, *parts: str | Argument | Advice) -> None:
        warn(Message(f"{self.name}: ", *parts))

    def error(self, row: int, *parts: str | Argument | Advice) -> InputError:
        """Return an error that names a row."""
        return InputError(Message(f"{self.name}, {self.row_name(row)}: ", *parts))

    @property
    def at_points(self) -> bool:
        """Whether its rows are placed by coordinates."""
        return not self.roles.keys().isdisjoint(("lon", "x", "position"))

    def cell(self, row: int, role: str) -> Any:
        return self.columns[self.roles[role]][row] if role in self.roles else None

    def values(self, column: int) -> list[Any]:
        """Return the different cells of a column, in order and without the blank."""
        return [cell for cell in dict.fromkeys(self.columns[column]) if cell is not None]

    def keep(self, rows: list[int]) -> None:
        if len(rows) < len(self.labels):
            self.labels = [self.labels[row] for row in rows]
            self.columns = [[column[row] for row in rows] for column in self.columns]

    def fill(self, names: Sequence[Any], lines: Iterable[Line], rows: int) -> "Table":
        """Take the rows under the header `names`, but for blank ones and the header's repeats."""
        names, lines = list(map(cleaned, names)), iter(lines)
        top = list(islice(lines, 2))
        if top[1:] and _continues_header(top[0][1], top[1][1]):
            self.above, names = names, _joined_header(names, top.pop(0)[1])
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
            cells += [None] * (width - len(cells))
            for i, cell in enumerate(cells[:width]):
                if isinstance(cell, _Merged):
                    self.flaws[label, i], cell = "merged", cleaned(cell.value)
                if cell is _UNSAVED:
                    self.flaws[label, i], cell = "unsaved", None
                self.columns[i].append(cell)
        return self


def _continues_header(cells: Sequence[Any], below: Sequence[Any]) -> bool:
    """A header's second row starts with a blank, and has only words that stand over figures."""
    words = {i: c for i, c in enumerate(map(cleaned, cells)) if not isinstance(c, _Merged | None)}
    figures = {i for i, cell in enumerate(below) if i and re.search(r"\d", str(cell))}
    return any(re.search(r"[^\W\d]{2}|:", str(word)) for word in words.values()) and all(
        i in figures and not is_missing(word) and not readings(str(word))
        for i, word in words.items()
    )


def _joined_header(upper: list[Any], lower: Sequence[Any]) -> list[Any]:
    """A name over several columns gives way to theirs. Under any other stands its unit."""
    own = [None if isinstance(cell, _Merged) else cleaned(cell) for cell in lower]
    pairs = list(zip_longest(upper, own))
    grouped = any(below and (not name or upper.count(name) > 1) for name, below in pairs)
    return [(below if grouped else f"{name} ({below})") if below else name for name, below in pairs]


def check_size(name: str, size: int, most: int, what: str) -> None:
    """Refuse a table that is past a limit."""
    if size > most:
        raise InputError(
            f"{name} has {size:,} {what}, and the limit for a count table is {most:,}. "
            "Save only the rows and columns of your area and period."
        )


def read_table(source: Any, score: Score, encoding: str | None, sheet: str | None) -> Table:
    """Return the table in a DataFrame or a file. A file's content says what it is."""
    if hasattr(source, "columns") and hasattr(source, "iloc"):
        return _from_frame(source)
    path = as_path(source, "source, if not a pandas DataFrame,")
    check_size(str(path), path.stat().st_size, MOST_BYTES, "bytes")
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(data, str(path), score, sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted workbook. Save it as .xlsx or CSV.")
    return _from_csv(data, str(path), score, encoding)


def _from_frame(frame: Any) -> Table:
    """Columns are read one by one, so that a column of floats turns no id into a float."""
    table = Table("The table", "frame", header="The table")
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


def _from_csv(data: bytes, name: str, score: Score, encoding: str | None) -> Table:
    text, guessed = decode(data, name, encoding)
    if markup := re.match(r'\s*(?:(<[?!]?\w[^<>]*>\s*<)|\[?\s*\{\s*")', text):
        raise InputError(
            f"{name} is {'XML' if markup[1] else 'JSON'}, which is not read as a count table. "
            "Save it as CSV or .xlsx."
        )
    check_size(name, text.count("\n") - 1, MOST_COUNTS, "rows")
    lines = io.StringIO(text + "\n").readlines()

    def cells_at(i: int, mark: str) -> list[str]:
        return next(csv.reader((line[:9999] for line in lines[i : i + 5]), delimiter=mark))

    best, top, delimiter = (False, 0, 0), None, ","
    for i in islice((i for i, line in enumerate(lines) if line.strip(",; \t\n")), _TITLE_ROWS):
        for mark in ",;\t|":
            if (found := score(cells_at(i, mark))) > best:
                best, top, delimiter = found, i, mark
        if best[0]:
            break
    if top is None:
        raise _no_header(name)
    table = Table(name, "csv", delimiter, guessed, header=f"{name}, row {top + 1}")
    above = [i for i in range(top) if lines[i].strip(",; \t\n")][-1:]
    table.above = list(map(cleaned, cells_at(above[0], delimiter))) if above else ()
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


def _from_workbook(data: bytes, name: str, score: Score, sheet: str | None) -> Table:
    values, formulas = _load_workbook(data, name)
    titles = [page.title for page in values.worksheets]
    if sheet is not None and sheet not in titles:
        raise InputError(f"{name} has no sheet {brief(sheet)}. Its sheets are {listing(titles)}.")
    visible = [title for title in titles if values[title].sheet_state == "visible"]
    found = []
    for title in visible if sheet is None else [sheet]:
        lines = _sheet_lines(values[title], formulas[title])
        scores = [score(cells) for _, cells in lines[:_TITLE_ROWS]]
        if scores and any(max(scores)):
            top = next((i for i, s in enumerate(scores) if s[0]), scores.index(max(scores)))
            found.append((scores[top], title, lines, top))
    if not found:
        raise _no_header(name)
    best, title, lines, top = max(found, key=lambda candidate: candidate[0])
    rivals = [other for s, other, *_ in found if s[0] or s[:2] == best[:2]]
    if len(rivals) > 1:
        advice = Advice("Pass ", Argument("sheet", rivals[0]), ", or another.")
        raise InputError(Message(f"{name} has counts on the sheets {listing(rivals)}.", advice))
    name = name if len(titles) == 1 else f"{name}, sheet {title!r}"
    table = Table(name, "xlsx", header=f"{name}, row {lines[top][0]}")
    table.above = lines[top - 1][1] if top else ()
    names = [cell.value if isinstance(cell, _Merged) else cell for cell in lines[top][1]]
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


def _sheet_lines(values: Any, formulas: Any) -> list[Line]:
    """Only cells that exist are visited: a stray format can stretch a sheet to a million rows."""
    rows: dict[int, dict[int, Any]] = {}
    for (row, column), cell in values._cells.items():
        value = cell.value
        if value is None and cell.data_type == "n" and formulas.cell(row, column).data_type == "f":
            value = _UNSAVED
        if value is not None:
            rows.setdefault(row, {})[column] = value
    for span in values.merged_cells.ranges:
        if (value := rows.get(span.min_row, {}).get(span.min_col)) is not None:
            for row in rows.keys() & range(span.min_row + 1, span.max_row + 1):
                rows[row][span.min_col] = _Merged(value)
    check_size(f"The sheet {values.title!r}", sum(map(max, rows.values())), MOST_CELLS, "cells")
    return [
        (number, [cells.get(i + 1) for i in range(max(cells))])
        for number, cells in sorted(rows.items())
    ]


def _no_header(name: str) -> InputError:
    return InputError(
        f"{name} has no header row. A count table names its columns, as in: node, step, count."
    )
