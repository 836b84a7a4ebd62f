"""Open a CSV file, a workbook, a GIS layer, a DataFrame or a mapping as a `Table`."""

import csv
import io
import re
import warnings
import zipfile
from array import array
from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import chain, islice, zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from ..._utils.errors import InputError, brief, listing, passing, require
from ..._utils.files import (
    Limits,
    as_path,
    cleaned,
    decode,
    format_suffix,
    is_missing,
    long_csv_cells,
    plain,
    read_bytes,
    readings,
)
from ..._utils.values import is_mapping, number
from .._layers import LAYER_SUFFIXES, read_layer
from . import table as limits
from . import words
from .columns import HeaderScore, score_header
from .table import Coded, CountOptions, Table, check_size, numbering, several

_TITLE_ROWS = 50
"""How many rows of titles and notes may stand above the header."""
_BATCH = 500
"""How many rows are turned into columns at a time. So few stay in the processor's cache."""
_MOST_COLUMNS = 16_384
"""The width of a spreadsheet. One may pad each row of a CSV file to this width with empty cells."""
_MOST_SPANNED = 2_000_000
"""How many cells a workbook's merged ranges and links may cover. openpyxl makes an object of each,
which takes about 35 s for a million. A whole column has just over a million."""
_RANGE = re.compile(
    rb"""<(?:\w+:)?(?:mergeCell|hyperlink|comment)\s[^<>]*?\bref\s*=\s*["']([$\w]+:[$\w]+)"""
)
_NO_HEADER = "has no header row. A count table names its columns, as in: lon, lat, count."
_END = "\x03"
"""A last line that is added to a CSV file. It is lost if a quote is never closed."""
_GIS_START = re.compile(rb'SQLite format|[^\w{]*\{.*"(Feature|Topology)|.*<gpx', re.DOTALL)
"""How a GeoPackage, GeoJSON, TopoJSON or GPX file begins, whatever it is called."""

_Record = tuple[int, Sequence[Any]]
"""A row's number in its file, and its cells."""
_Flaws = dict[tuple[Any, int], str]


def read_table(source: Any, options: CountOptions, graph_crs: Any = None) -> Table:
    """Return the table in any source. A layer with no CRS may be taken to have the graph's."""
    if isinstance(source, Table):
        return source
    if hasattr(source, "columns") and hasattr(source, "iloc"):
        return _from_frame(source, "The table", "frame", options)
    if is_mapping(source):
        return _from_points(source, options)
    path = as_path(source, "source, if not a pandas DataFrame,")
    if format_suffix(path) in LAYER_SUFFIXES:
        return _from_layer(path, options, graph_crs)
    data = read_bytes(path, _limits()._replace(size=limits.MOST_BYTES))
    if _GIS_START.match(data[:2000]) or path.suffix.lower() in (".ods", ".dxf"):
        return _from_layer(path, options, graph_crs)
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(data, str(path), options)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted workbook.", "Save it as .xlsx or CSV.")
    return _from_csv(data, str(path), options)


def _limits() -> Limits:
    return Limits(
        "a count table",
        "Save only the rows and columns of your area and period.",
        rows=limits.MOST_COUNTS,
        cells=limits.MOST_CELLS,
        text_size=limits.MOST_BYTES,
    )


def _from_points(counts: Any, options: CountOptions) -> Table:
    """Read ``{(x, y): count}``, where a key may end with a heading."""
    if not len(counts):
        raise InputError("There are no counts to snap.")
    rows = []
    for key, count in counts.items():
        name = f"point {brief(key)}"
        if not isinstance(key, tuple) or len(key) not in (2, 3):
            raise InputError(f"The {name} must be (x, y) or (x, y, heading).")
        x, y, *heading = (None if isinstance(v, float) and np.isnan(v) else cleaned(v) for v in key)
        if x is None or y is None:
            raise InputError(f"A coordinate of {name} is NaN.", "Give a number.")
        value = count if several(options.missing) else number(count, f"The count of {name}")
        rows.append((x, y, value, *(heading or [None])))
    names = ["x", "y", "count", "heading"]
    columns = [Coded.from_values(cells) for cells in zip(*rows, strict=True)]
    labels = np.fromiter(counts.keys(), object)
    return Table("The mapping", "points", options, names, labels, columns)


# DataFrames and GIS layers


def _from_layer(path: Path, options: CountOptions, graph_crs: Any) -> Table:
    named = [*chain(*map(several, options.renamed.values())), *(options.where or ())]
    named += several(options.ignore)

    def needs(fields: list[Any], extra: str) -> bool:
        """Leave out a key that only numbers the rows, since it would make them all differ."""
        score = score_header(options.renamed, fields)
        if extra in fields:  # It is a column of WKB.
            return not score.is_usable
        has_role = score_header(options.renamed, [*fields, extra]).roles > score.roles
        return has_role or extra in words.STATION or plain(extra) in map(plain, named)

    layer = read_layer(
        path,
        options.layer,
        options.crs,
        default_crs=graph_crs,
        encoding=options.encoding,
        limits=_limits(),
        needs=needs,
    )
    return _from_frame(layer.frame, layer.name, "layer", options)


def _from_frame(frame: Any, name: str, kind: str, options: CountOptions) -> Table:
    """Read the columns one by one, so that a column of floats turns no id into a float."""
    check_size(name, len(frame), limits.MOST_COUNTS, "rows")
    check_size(name, frame.size, limits.MOST_CELLS, "cells")
    levels = [n for n in frame.index.names if n is not None and n not in frame.columns]
    labelled = frame.index.nlevels == 1 and frame.index.is_unique and not levels
    series = [frame.index.get_level_values(level) for level in levels]
    series += [frame.iloc[:, i] for i in range(frame.shape[1])]
    names = [cleaned(title) for title in (*levels, *frame.columns)]
    labels = frame.index if labelled else np.arange(len(frame))
    table = Table(name, kind, options, names, labels, list(map(_cells_of, series)))
    table.geometry = getattr(frame, "active_geometry_name", None)
    table.crs = None if table.geometry is None else frame.crs
    top = [[column[row] for column in table.columns] for row in range(min(2, len(frame)))]
    if top[1:] and (joined := _joined_header(names, *top)):  # pandas took it for a row of data.
        table.above, table.names = names, joined
        table.keep(np.arange(len(frame)) > 0)
    return _without_repeated_headers(table)


def _cells_of(series: Any) -> Coded[Any]:
    """Return the cells of a pandas Series or Index."""
    if hasattr(series, "to_wkb"):
        series = series.to_wkb().mask(series.is_empty)
    if series.dtype == object and getattr(next(iter(series.dropna()), None), "tzinfo", None):
        series = series.map(str, na_action="ignore")  # Or 07:00+01:00 would equal 08:00+02:00.
    # A narrow float keeps its type, by which `Ids` knows how many digits it has lost.
    is_narrow = str(series.dtype).lower() in ("float32", "float16")
    try:
        codes, distinct = (series.astype("float32") if is_narrow else series).factorize()
    except (TypeError, NotImplementedError):  # Lists and dicts cannot be hashed.
        hashable = series.astype(object).map(lambda v: v if isinstance(v, Hashable) else str(v))
        codes, distinct = hashable.factorize()
    values = list(distinct.array) if is_narrow else distinct.tolist()
    return Coded.from_values([*map(cleaned, values), None]).take(codes)  # A blank has the code -1.


# Rows under a header


def _fill(table: Table, records: Iterator[_Record], rows: int) -> Table:
    """Fill the columns of a table that has only its header's cells as `names`."""
    header = list(map(cleaned, table.names))
    top = list(islice(records, 2))
    if len(top) == 2 and (joined := _joined_header(header, *(cells for _, cells in top))):
        table.above = header
        header = joined
        del top[0]
    width = max((i + 1 for i, name in enumerate(header) if name is not None), default=0)
    check_size(table.name, rows * width, limits.MOST_CELLS, "cells")
    table.names = header[:width]

    # Each column numbers its distinct cells as they come, and keeps only a code for each row.
    records = chain(top, records)
    labels = array("q")
    columns = [(numbering(), array("i")) for _ in range(width)]
    while batch := list(islice(records, _BATCH)):
        labels.extend([label for label, _ in batch])
        even = [row if len(row) == width else _to_width(table, n, row) for n, row in batch]
        for (numbers, codes), cells in zip(columns, zip(*even, strict=True), strict=True):
            codes.extend(map(numbers.__getitem__, cells))
    table.labels = np.array(labels)
    table.columns = [Coded(list(cells), np.array(codes)).map(cleaned) for cells, codes in columns]
    return _without_repeated_headers(table)


def _to_width(table: Table, label: int, cells: Sequence[Any]) -> list[Any]:
    """Return a row with one cell for each column, and note where a CSV row is cut short."""
    width = len(table.names)
    if table.kind == "csv" and any(map(cleaned, cells[width:])):
        hint = " A number or a name with a comma in it needs quotes." * (table.delimiter == ",")
        raise InputError(f"{table.name}, row {label}: there are more cells than columns.{hint}")
    if table.kind == "csv" and len(cells) < width:
        if next(filter(None, map(cleaned, cells)), "#").startswith("#"):  # It is blank or a note.
            return [None] * width
        table.flaws |= {(label, i): "cut" for i in range(len(cells), width)}
    return [*cells[:width], *[None] * (width - len(cells))]


def _joined_header(upper: list[Any], lower: Sequence[Any], below: Sequence[Any]) -> list[Any]:
    """Return the names of a header that has two rows, or [] if `lower` is a row of data.

    A header's second row starts with a blank, and has only words, each above a figure. If a name in
    the upper row spans several columns, the lower row has the names. Otherwise it has their units.
    """
    # A cell that is merged over both rows repeats its name, and so adds nothing.
    pairs = [(a, None if b == a else b) for a, b in zip_longest(upper, map(cleaned, lower))]
    texts = {i: str(b) for i, (_, b) in enumerate(pairs) if b is not None}
    figures = {i for i, cell in enumerate(below) if i and re.search(r"\d", str(cell))}
    if any(i not in figures or is_missing(text) or readings(text) for i, text in texts.items()):
        return []
    if not any(re.search(r"[^\W\d]{2}|:", text) for text in texts.values()):
        return []
    if any(under and (not name or upper.count(name) > 1) for name, under in pairs):
        return [under or name for name, under in pairs]
    return [f"{name} ({unit})" if unit else name for name, unit in pairs]


def _without_repeated_headers(table: Table) -> Table:
    """Drop the repeats of the header, which files have that were joined end to end."""
    pairs = list(zip(table.names, table.columns, strict=True))
    if pairs and all(name in set(column.items) for name, column in pairs):
        matches = [column.codes == column.items.index(name) for name, column in pairs]
        table.keep(~np.all(matches, axis=0))
    return table


# CSV


@long_csv_cells()
def _from_csv(data: bytes, name: str, options: CountOptions) -> Table:
    text, unknown_encoding = decode(data, name, options.encoding)
    if markup := re.match(r'\s*(?:(<[?!]?\w[^<>]*>\s*<)|\[?\s*\{\s*")', text):
        kind = "XML" if markup[1] else "JSON"
        raise InputError(f"{name} is {kind}, and not a count table.", "Save it as CSV or .xlsx.")
    rows = text.count("\n")
    check_size(name, rows - 1, limits.MOST_COUNTS, "rows")
    if len(text) > limits.MOST_CELLS:  # A very wide row must not be split to be measured.
        marks = max(map(text.count, ",;\t|"))
        check_size(name, marks * (marks > _MOST_COLUMNS * rows), limits.MOST_CELLS, "cells")
    lines = io.TextIOWrapper(io.BytesIO(f"{text}\n".encode()), "utf-8", newline="\n")
    del text
    head = list(islice(lines, 100 * _TITLE_ROWS))
    filled = [i for i, line in enumerate(head) if line.strip(",; \t\n")][:_TITLE_ROWS]

    def cells_at(i: int, mark: str) -> list[str]:
        """Split line i. A quoted name may run on over a few more lines."""
        return next(csv.reader((line[:9999] for line in head[i : i + 5]), delimiter=mark))

    # The header is the first line that has all it needs under some delimiter, or else the best.
    best, top, delimiter = HeaderScore(), 0, ","
    for i in filled:
        for mark in ",;\t|":
            if (score := score_header(options.renamed, cells_at(i, mark))) > best:
                best, top, delimiter = score, i, mark
        if best.is_usable:
            break
    if not any(best):
        raise InputError(f"{name} {_NO_HEADER}")
    records = _records(name, chain(head[top:], lines), top, delimiter)
    row, names = next(records)
    table = Table(name, "csv", options, list(names), [], [], f"{name}, row {row}")
    if titles := [i for i in filled if i < top]:
        table.above = list(map(cleaned, cells_at(titles[-1], delimiter)))
    table.delimiter = delimiter
    table.unknown_encoding = unknown_encoding
    return _fill(table, records, rows - top)


def _records(name: str, lines: Iterable[str], top: int, delimiter: str) -> Iterator[_Record]:
    """Yield the rows. An added last line shows whether a quote has swallowed the rest of them."""
    reader = csv.reader(chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True)
    number = top + 1
    try:
        for cells in reader:
            if cells and cells[-1].endswith(_END):
                if cells == [_END]:
                    return
                break
            yield number, cells
            number = top + reader.line_num + 1
    except csv.Error:
        pass
    raise InputError(f"{name}, row {number}: a quote opens here and is never closed.")


# Workbooks


def _from_workbook(data: bytes, name: str, options: CountOptions) -> Table:
    """Read the sheet that the user names, or else the visible one with the best header."""
    values, formulas = _load_workbook(data, name)
    titles = [page.title for page in values.worksheets]
    if (wanted := options.sheet) is not None and wanted not in titles:
        raise InputError(f"{name} has no sheet {brief(wanted)}. Its sheets are {listing(titles)}.")
    visible = [title for title in titles if values[title].sheet_state == "visible"]
    sheets = {}
    rank = {}  # Sheets that have all they need are equal. Others go by the roles that they name.
    for title in visible if wanted is None else [wanted]:
        records, flaws = _read_sheet(values[title], formulas[title])
        scores = [score_header(options.renamed, cells) for _, cells in records[:_TITLE_ROWS]]
        if scores and any(max(scores)):
            top = next((i for i, s in enumerate(scores) if s.is_usable), scores.index(max(scores)))
            sheets[title] = records, flaws, top
            rank[title] = np.inf if scores[top].is_usable else scores[top].roles
    if not sheets:
        raise InputError(f"{name} {_NO_HEADER}")
    rivals = [title for title in sheets if rank[title] == max(rank.values())]
    if len(rivals) > 1:
        choose = passing("sheet", rivals[0], "or the like to choose one")
        raise InputError(f"{name} has counts on the sheets {listing(rivals)}.", choose)
    name = name if len(titles) == 1 else f"{name}, sheet {rivals[0]!r}"
    records, flaws, top = sheets[rivals[0]]
    row, names = records[top]
    table = Table(name, "xlsx", options, list(names), [], [], f"{name}, row {row}", flaws=flaws)
    if top:
        _, table.above = records[top - 1]
    return _fill(table, iter(records[top + 1 :]), len(records) - top - 1)


def _load_workbook(data: bytes, name: str) -> list[Any]:
    """Return the workbook twice: once with its values, and once with its formulas."""
    openpyxl = require("openpyxl", "tables")
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        size = sum(part.file_size for part in archive.infolist())
        check_size(name, size, limits.MOST_BYTES // 2, "bytes when unpacked")
        _check_ranges(archive, name)
        with warnings.catch_warnings(action="ignore"):  # It warns of styles, which are not read.
            return [openpyxl.load_workbook(io.BytesIO(data), data_only=o) for o in (True, False)]
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{name} is not a readable .xlsx workbook ({error}).") from None


def _check_ranges(archive: zipfile.ZipFile, name: str) -> None:
    """Refuse a workbook whose ranges cover too many cells, before those cells are made."""
    bounds = require("openpyxl.utils", "tables").range_boundaries
    covered = 0
    for part in archive.infolist():
        with archive.open(part) as file:
            ranges = _RANGE.findall(file.read(part.file_size))
        for cells in map(bytes.decode, ranges):
            left, top, right, bottom = bounds(cells)  # A whole row or column has None for two.
            width = (right or _MOST_COLUMNS) - (left or 1) + 1
            covered += abs(width * ((bottom or 2**20) - (top or 1) + 1))
            if covered > _MOST_SPANNED:
                raise InputError(
                    f"{name} has merged or linked ranges of {covered:,} cells or more, and the "
                    f"limit for a count table is {_MOST_SPANNED:,}.",
                    f"Unmerge {cells}, or save the sheet as CSV.",
                )


def _read_sheet(values: Any, formulas: Any) -> tuple[list[_Record], _Flaws]:
    """Return a sheet's rows and flaws.

    Only the cells that exist are visited, since a stray format can add a million empty rows.
    """
    rows: dict[int, dict[int, Any]] = {}
    flaws = {}
    for (row, column), cell in values._cells.items():
        value = cell.value
        if value is None and cell.data_type == "n" and formulas.cell(row, column).data_type == "f":
            value = "#N/A"
            flaws[row, column - 1] = "unsaved"
        if value is not None:
            rows.setdefault(row, {})[column] = value
    for span in values.merged_cells.ranges:
        if (value := rows.get(span.min_row, {}).get(span.min_col)) is not None:
            for row in rows.keys() & range(span.min_row + 1, span.max_row + 1):
                rows[row][span.min_col] = value
                flaws[row, span.min_col - 1] = "merged"
    size = sum(map(max, rows.values()))
    check_size(f"The sheet {values.title!r}", size, limits.MOST_CELLS, "cells")
    return [(n, [rows[n].get(i + 1) for i in range(max(rows[n]))]) for n in sorted(rows)], flaws
