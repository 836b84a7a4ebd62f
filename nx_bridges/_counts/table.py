"""A CSV file, a workbook or a DataFrame, as rows of cells under their column's role."""

import csv
import io
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._errors import InputError, brief, listing
from .._files.cells import cleaned
from .._files.text import as_path, decode, read_bytes
from .._optional import require
from .header import Header

_TITLE_ROWS = 50
"""How far down the header may be."""
_END = "\x03"

Line = tuple[Any, Sequence[Any]]
"""A row's number, and its cells."""


@dataclass(frozen=True)
class Unreadable:
    """A cell that is an error only if its column is used."""

    reason: str


@dataclass(frozen=True)
class Merged:
    """A cell that repeats the one above it."""

    value: Any


@dataclass
class Table:
    """Blank cells are None."""

    name: str
    kind: str
    """It is "csv", "xlsx" or "frame"."""
    rows: list[tuple[Any, dict[str, Any]]] = field(default_factory=list)
    roles: set[str] = field(default_factory=set)
    settled: set[str] = field(default_factory=set)
    """The roles that have a column, or that were said to have none."""
    unread: dict[str, dict[Any, Any]] = field(default_factory=dict)
    """The columns that play no role, as ``{name: {row: cell}}`` without the blanks."""
    delimiter: str | None = None
    guessed: bool = False
    """Whether the file is in a code page that nothing names."""

    def place(self, row: Any) -> str:
        return f"{self.name}, row {row}"

    def fill(self, header: Header, names: Sequence[Any], where: str, lines: Iterable[Line]) -> None:
        """Take the rows under the header `names`."""
        names = list(map(cleaned, names))
        at = header.positions(names, where)
        self.roles, self.settled = set(at), {*at, *header.renamed}
        others = {i: str(n) for i, n in enumerate(names) if n is not None and i not in at.values()}
        self.unread = {name: {} for name in others.values()}
        width = max(i for i, name in enumerate(names) if name is not None) + 1
        for number, raw in lines:
            cells = list(map(cleaned, raw))
            filled = [cell for cell in cells if cell is not None]
            if not filled or (isinstance(filled[0], str) and cells[:width] == names[:width]):
                continue
            if self.kind == "csv":
                if len(cells) < width and filled[0].startswith("#"):
                    continue
                self._check_width(number, cells, width, at["count"])
            row = {role: cells[i] if i < len(cells) else None for role, i in at.items()}
            if self.kind == "xlsx":
                row = {role: self._value(number, role, cell) for role, cell in row.items()}
            if any(cell is not None for cell in row.values()):
                self.rows.append((number, row))
                for i, name in others.items():
                    if i < len(cells) and not isinstance(cells[i], Merged | Unreadable | None):
                        self.unread[name][number] = cells[i]

    def _check_width(self, number: int, cells: list[Any], width: int, count: int) -> None:
        if any(cells[width:]):
            hint = " A number or a name with a comma in it needs quotes." * (self.delimiter == ",")
            raise InputError(f"{self.place(number)}: there are more cells than columns.{hint}")
        if len(cells) <= count:
            raise InputError(
                f"{self.place(number)}: {brief(cells[0])} starts a row that ends before its "
                "count. Delete it if it is a note; otherwise the file may be cut short."
            )

    def _value(self, number: int, role: str, cell: Any) -> Any:
        if isinstance(cell, Merged):
            if role == "count":
                raise InputError(f"{self.place(number)}: the count is merged with the one above.")
            cell = cleaned(cell.value)
        if isinstance(cell, Unreadable):
            raise InputError(f"{self.place(number)}: the {role} {cell.reason}")
        return cell


def read_table(source: Any, header: Header, encoding: str | None, sheet: str | None) -> Table:
    """Return the table in a DataFrame or a file. A file's content says what it is."""
    if hasattr(source, "columns") and hasattr(source, "iloc"):
        return _from_frame(source, header)
    path = as_path(source, "source, if not a pandas DataFrame,")
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(data, str(path), header, sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted workbook. Save it as .xlsx or CSV.")
    return _from_csv(data, str(path), header, encoding)


def _from_frame(frame: Any, header: Header) -> Table:
    """Columns are read one by one, so that a column of floats turns no id into a float."""
    named = [n for n in frame.index.names if n is not None and n not in frame.columns]
    labelled = frame.index.nlevels == 1 and frame.index.is_unique and not named
    series = [frame.index.get_level_values(name) for name in named]
    series += [frame.iloc[:, i] for i in range(frame.shape[1])]
    columns = []
    for column in series:
        narrow = str(column.dtype).lower() in ("float32", "float16")
        values = list(column.array) if narrow else column.tolist()
        blank = np.asarray(column.isna()).tolist()
        columns.append([None if b else value for b, value in zip(blank, values, strict=True)])
    table = Table("The table", "frame")
    labels = frame.index if labelled else range(len(frame))
    lines = zip(labels, zip(*columns, strict=True), strict=False)
    table.fill(header, [*named, *frame.columns], table.name, lines)
    return table


def _from_csv(data: bytes, name: str, header: Header, encoding: str | None) -> Table:
    text, guessed = decode(data, name, encoding)
    lines = io.StringIO(text + "\n").readlines()
    best, top, delimiter = (False, 0), None, ","
    for i in [i for i, line in enumerate(lines) if line.strip(",; \t\n")][:_TITLE_ROWS]:
        for mark in ",;\t|":
            cells = next(csv.reader((s[:9999] for s in lines[i : i + 5]), delimiter=mark))
            if (score := header.score(cells)) > best:
                best, top, delimiter = score, i, mark
        if best[0]:
            break
    if top is None:
        raise _no_header(name)
    table = Table(name, "csv", delimiter=delimiter, guessed=guessed)
    records = _records(table, lines, top)
    number, names = next(records)
    table.fill(header, names, table.place(number), records)
    return table


def _records(table: Table, lines: list[str], top: int) -> Iterator[Line]:
    """A last line of our own shows whether a quote has swallowed the rest of the file."""
    reader = csv.reader(
        [*lines[top:], _END], delimiter=table.delimiter or ",", skipinitialspace=True
    )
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
    raise InputError(f"{table.place(number)}: a quote opens here and is never closed.")


def _from_workbook(data: bytes, name: str, header: Header, sheet: str | None) -> Table:
    openpyxl = require("openpyxl", "tables")
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), data_only=only) for only in (True, False)
            )
    except Exception as error:
        raise InputError(f"{name} is not a readable .xlsx workbook ({error}).") from None
    titles = [page.title for page in values.worksheets]
    if sheet is not None and sheet not in titles:
        raise InputError(f"{name} has no sheet {brief(sheet)}. Its sheets are {listing(titles)}.")
    visible = [title for title in titles if values[title].sheet_state == "visible"]
    found = []
    for title in visible if sheet is None else [sheet]:
        lines = _sheet_lines(values[title], formulas[title])
        scores = [header.score(cells) for _, cells in lines[:_TITLE_ROWS]]
        if scores and max(scores)[1]:
            top = next((i for i, s in enumerate(scores) if s[0]), scores.index(max(scores)))
            found.append((scores[top], title, lines[top:]))
    if not found:
        raise _no_header(name)
    if len(usable := [title for score, title, _ in found if score[0]]) > 1:
        raise InputError(
            f"{name} has counts on the sheets {listing(usable)}. "
            f'Pass sheet="{usable[0]}", or another.'
        )
    _, title, lines = max(found, key=lambda candidate: candidate[0])
    table = Table(name if len(titles) == 1 else f"{name}, sheet {title!r}", "xlsx")
    table.fill(header, lines[0][1], table.place(lines[0][0]), lines[1:])
    return table


def _sheet_lines(values: Any, formulas: Any) -> list[Line]:
    """Only cells that exist are visited: a stray format can stretch a sheet to a million rows."""
    rows: dict[int, dict[int, Any]] = {}
    for (row, column), cell in values._cells.items():
        value = cell.value
        if value is None and cell.data_type == "n" and formulas.cell(row, column).data_type == "f":
            value = Unreadable("is a formula with no value. Open the workbook and save it again.")
        if value is not None:
            rows.setdefault(row, {})[column] = value
    for span in values.merged_cells.ranges:
        if (value := rows.get(span.min_row, {}).get(span.min_col)) is not None:
            for row in rows.keys() & range(span.min_row + 1, span.max_row + 1):
                rows[row][span.min_col] = Merged(value)
    return [
        (number, [cells.get(i + 1) for i in range(max(cells))])
        for number, cells in sorted(rows.items())
    ]


def _no_header(name: str) -> InputError:
    return InputError(
        f"{name} has no header row. A count table names its columns, as in: node, step, count. "
        'If they have other names, say which is which with columns={"count": "NAME"}.'
    )
