"""Write a table as CSV or Parquet one period at a time, so that a year of hours fits in memory.

Both formats need to know their columns at the start, and those are taken from the first period.
If a later period brings another column or a wider type, the file is begun again.
"""

import csv
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import IntEnum
from itertools import chain
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._optional import require
from .._solve.run import progress_bar
from .tidy import ResultTable, Rows, cells, merged_names

_FORMULA = re.compile(r"(?!-\d+(\.\d+)?\Z)(\s*[=+\-@＝＋－＠]|[\t\r\n'])")
"""Text that a spreadsheet would run, or that starts with the apostrophe which prevents it."""
_LEAST_ROW_BYTES = {".parquet": 8, ".csv": 25, ".tsv": 25}
"""What a row takes on disk if it has a single value, which hardly compresses."""
_GROUP_ROWS = 500_000
"""The rows of a group in a Parquet file: enough to compress well, and some 50 MB in memory."""


class CellType(IntEnum):
    """What a column holds. A column of several types is stored as the last of them."""

    BLANK, BOOLEAN, INTEGER, FLOAT, ASCII, UNICODE = range(6)


Schema = dict[str, CellType]


def check_disk(rows: int, path: Path) -> None:
    """Refuse a table for which the disk is sure to be too small."""
    needed, free = rows * _LEAST_ROW_BYTES[path.suffix.lower()], shutil.disk_usage(path.parent).free
    if needed > free:
        raise InputError(
            f"{rows:,} rows need over {needed / 1e9:.3g} GB, and the disk has {free / 1e9:.3g} GB "
            "free. Choose another disk, or fewer periods. Parquet is the smallest format."
        )


def write_table(table: ResultTable, path: Path, suffix: str, progress: bool | None = None) -> None:
    """Write a table in the format that `suffix` names: ".csv", ".tsv" or ".parquet"."""
    schema: Schema = {}
    style = {"desc": "Writing the table", "total": len(table.periods), "unit": " periods"}
    with progress_bar(table.has_periods and progress, **style) as bar:
        while True:
            parts = _typed(table.parts(), schema)
            first, schema = next(parts)
            check_disk(len(first.places) * len(table.periods), path.with_suffix(suffix))
            opened = _parquet(path, schema) if suffix == ".parquet" else _csv(path, schema, suffix)
            with opened as write:
                for rows, needed in chain([(first, schema)], parts):
                    if needed != schema:
                        break
                    write(rows)
                    bar.update()
                else:
                    return
            schema = needed
            bar.reset()


def _typed(parts: Iterator[Rows], schema: Schema) -> Iterator[tuple[Rows, Schema]]:
    """Yield each part with `schema`, widened to hold that part and those before it."""
    types = _Converter(lambda rows, name: _column_type(rows.columns.get(name, [])))
    for rows in parts:
        names = merged_names(schema, rows.columns)
        schema = {name: max(schema.get(name, CellType.BLANK), types(rows, name)) for name in names}
        yield rows, schema


def _column_type(column: Any) -> CellType:
    if isinstance(column, np.ndarray):
        return CellType.FLOAT
    types = set(map(_cell_type, set(column))) - {CellType.BLANK}
    widest = max(types, default=CellType.BLANK)
    # Ids of several types, such as 1 and 2.5, are only told apart as text.
    return max(widest, CellType.ASCII) if len(types) > 1 else widest


def _cell_type(cell: Any) -> CellType:
    if cell is None or isinstance(cell, bool | np.bool_):
        return CellType.BLANK if cell is None else CellType.BOOLEAN
    if isinstance(cell, Integral) and abs(int(cell)) < 2**63:
        return CellType.INTEGER
    if isinstance(cell, float):
        return CellType.FLOAT
    return CellType.ASCII if str(cell).isascii() else CellType.UNICODE


class _Converter:
    """Convert a column, unless it is the same as in the period before, as ids and names are."""

    def __init__(self, convert: Callable[[Rows, str], Any]) -> None:
        self._convert, self._last = convert, dict[str, tuple[Any, Any]]()

    def __call__(self, rows: Rows, name: str) -> Any:
        column = rows.columns.get(name)
        if not isinstance(column, list):
            return self._convert(rows, name)
        if name not in self._last or self._last[name][0] != column:
            self._last[name] = column, self._convert(rows, name)
        return self._last[name][1]


@contextmanager
def _csv(path: Path, schema: Schema, suffix: str) -> Iterator[Callable[[Rows], None]]:
    """Text outside ASCII brings a byte-order mark, without which Excel garbles it."""

    def guarded(rows: Rows, name: str) -> list[Any]:
        column = cells(rows, name)
        if schema[name] < CellType.ASCII:
            return column
        safe = {cell: _guarded(cell) for cell in set(column)}
        return list(map(safe.__getitem__, column))

    convert = _Converter(guarded)
    encoding = "utf-8-sig" if CellType.UNICODE in schema.values() else "utf-8"
    with path.open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file, delimiter="\t" if suffix == ".tsv" else ",")
        writer.writerow(schema)
        yield lambda rows: writer.writerows(zip(*(convert(rows, n) for n in schema), strict=True))


def _guarded(cell: Any) -> Any:
    if cell is None or isinstance(cell, Real):
        return cell
    return f"'{cell}" if _FORMULA.match(str(cell)) else str(cell)


@contextmanager
def _parquet(path: Path, schema: Schema) -> Iterator[Callable[[Rows], None]]:
    """Arrow gets an open file, because it would take some paths for the addresses of servers."""
    arrow, parquet = require("pyarrow", "tables"), require("pyarrow.parquet", "tables")
    types = "string", "bool", "int64", "float64", "string", "string"
    fields = arrow.schema({name: arrow.type_for_alias(types[schema[name]]) for name in schema})
    waiting: list[Any] = []

    def array(rows: Rows, name: str) -> Any:
        column = rows.columns[name] if name in rows.columns else cells(rows, name)
        if schema[name] >= CellType.ASCII:
            column = [None if cell is None else str(cell) for cell in column]
        return arrow.array(column, fields.field(name).type, from_pandas=True)

    def flush() -> None:
        writer.write_table(arrow.Table.from_batches(waiting, fields))
        waiting.clear()

    def write(rows: Rows) -> None:
        if waiting and len(waiting) * len(waiting[-1]) >= _GROUP_ROWS:
            flush()
        waiting.append(arrow.record_batch([convert(rows, name) for name in schema], schema=fields))

    convert = _Converter(array)
    repeating = [name for name in schema if schema[name] != CellType.FLOAT]
    with (
        path.open("wb") as file,
        parquet.ParquetWriter(file, fields, use_dictionary=repeating) as writer,
    ):
        yield write
        flush()
