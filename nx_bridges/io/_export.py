"""Write the table of `_tidy`: as a DataFrame, a workbook, CSV, Parquet or a GIS layer.

CSV and Parquet are written one period at a time, so that a year of hours fits in memory. Both need
to know their columns at the start, and those are taken from the first period. If a later period
brings another column or a wider type, the file is begun again.

The ``check_`` functions let the command refuse text or a layer before the solver starts.
"""

import csv
import io
import re
import shutil
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from enum import IntEnum
from itertools import chain
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np

from .._utils.display import progress_bar
from .._utils.errors import InputError, arg, brief, require, warn
from .._utils.files import FilePath, as_path, replacing
from .._utils.signatures import plain_signature
from ..bridge._contents import locate_on_graph
from ..bridge._graph import Scan
from ..roads._geometry import DEGREES, SET_CRS, Shapes, read_crs, street_scan
from ._tidy import NOT_XML, SHAPE_BYTES, Columns, Place, ResultTable, Rows, cells, merged_names

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from pandas import DataFrame

_NOT_TEXT = re.compile(r"[\0\ud800-\udfff]")
"""NUL ends a text for most readers, and half a surrogate pair has no UTF-8."""
_SHEET_ROWS, _CELL_LENGTH, _SHEET_DIGITS = 1_048_576, 32_767, 15
"""Excel's limits: the rows of a sheet, the characters of a cell and the digits of a number."""
_FORMULA = re.compile(r"(?!-\d+(\.\d+)?\Z)(\s*[=+\-@＝＋－＠]|[\t\r\n'])")
"""Text that a spreadsheet would run, or that starts with the apostrophe which prevents it."""
_LEAST_ROW_BYTES = {".parquet": 8, ".csv": 25, ".tsv": 25}
"""What a row takes on disk if it has a single value, which hardly compresses."""
_GROUP_ROWS = 500_000
"""The rows of a group in a Parquet file: enough to compress well, and some 50 MB in memory."""
_LAYER_NAME = re.compile(r"(?!gpkg|sqlite_|ogr_)\w", re.IGNORECASE)
"""How a table's name may start. GeoPackage, SQLite and GDAL each keep a prefix for themselves."""


# DataFrames


@plain_signature
def to_frame(
    result: Any,
    what: str = "flow",
    *,
    by_step: bool | None = None,
    by_commodity: bool = True,
    zeros: bool = True,
) -> "DataFrame":
    """Return a result as a table with a row for each place. It needs the ``tables`` extra.

    Parameters
    ----------
    result : result, Simulation or ``{period: result}``
        What a solver, `estimate_traffic`, `dispatch`, `simulate` or `SteadyResult.through`
        returned. Several periods give one table with a ``period`` column.
    what : str
        The quantity, named as the result's method is: "flow", "turns", "parking", "creation" or
        "fit". A flow in time also has "marginal", "waiting" and "parked", and a traffic estimate
        has "validation". A Simulation has "trajectories", with a row for each agent at each step.

    Returns
    -------
    pandas.DataFrame
        First come the place, the time and the commodity, in the columns that `read_counts` reads,
        and then the value. A traffic estimate adds the interval, the street's name and class, and
        the measured count.

    Other Parameters
    ----------------
    by_step : bool, optional
        Give each step its own rows. That is the default for "marginal" and "parked". Without
        it, those two are averaged over the steps, and the other quantities are added up. A steady
        flow has no steps. "trajectories" are by step too, or else have one row for each agent.
    by_commodity : bool
        Give each commodity its own rows. If False, the commodities are added up.
    zeros : bool
        Keep the rows whose value is 0, and those of "trajectories" in which an agent stays put.

    Examples
    --------
    >>> G = nx.DiGraph([("a", "b"), ("a", "c")])
    >>> nxb.to_frame(nxb.solve(G, {"a": 10}, {"b": 7, "c": 3}, 1)).round(6)
       u  v  start  stop  flow
    0  a  b      0     1   7.0
    1  a  c      0     1   3.0
    """
    return _frame_of(ResultTable(result, what, by_step, by_commodity, zeros).whole().columns)


def _frame_of(columns: Columns) -> "DataFrame":
    """Return a DataFrame in which no integer has become a float."""
    pandas = require("pandas", "tables")

    def series(cells: Sequence[Any]) -> Any:
        types = set(map(type, cells))
        integers = {kind for kind in types if issubclass(kind, Integral)}
        if integers and types - integers == {type(None)}:
            small = all(cell is None or abs(cell) < 2**63 for cell in cells)
            return pandas.Series(cells, dtype="Int64" if small else object)
        if types == {float, type(None)}:
            return pandas.Series(cells, dtype=float)
        return pandas.Series(cells, dtype=object if len(types) > 1 else None)

    return pandas.DataFrame({name: series(cells) for name, cells in columns.items()})


# CSV and Parquet


@plain_signature
def to_csv(
    result: Any,
    path: FilePath,
    what: str = "flow",
    *,
    by_step: bool | None = None,
    by_commodity: bool = True,
    zeros: bool = True,
) -> None:
    """Write the table of `to_frame` as CSV in UTF-8. It needs no extra.

    The file is replaced only once it is whole. Text that a spreadsheet would take for a formula
    gets an apostrophe in front, which `read_counts` removes.

    Parameters
    ----------
    result : result, Simulation or ``{period: result}``
        Periods are written one at a time, so there may be any number of them.
    path : str or Path
        The file to write.
    what, by_step, by_commodity, zeros
        As for `to_frame`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> result = nxb.solve(nx.DiGraph([("a", "=b")]), {"a": 8}, None, 1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     nxb.to_csv(result, path := pathlib.Path(folder, "flows.csv"))
    ...     print(path.read_text(), end="")
    u,v,start,stop,flow
    a,'=b,0,1,8.0
    """
    with replacing(as_path(path, "path")) as draft:
        write_table(ResultTable(result, what, by_step, by_commodity, zeros), draft, ".csv")


class _CellType(IntEnum):
    """What a column holds. A column of several types is stored as the last of them."""

    BLANK, BOOLEAN, INTEGER, FLOAT, ASCII, UNICODE = range(6)


_Schema = dict[str, _CellType]


def _check_disk(rows: int, path: Path) -> None:
    """Refuse a table for which the disk is sure to be too small."""
    needed = rows * _LEAST_ROW_BYTES[path.suffix.lower()]
    free = shutil.disk_usage(path.parent).free
    if needed > free:
        raise InputError(
            f"{rows:,} rows need over {needed / 1e9:.3g} GB, and the disk has {free / 1e9:.3g} GB "
            "free.",
            "Choose another disk, fewer periods, or Parquet, which is the smallest format.",
        )


def write_table(table: ResultTable, path: Path, suffix: str, progress: bool | None = None) -> None:
    """Write a table in the format that `suffix` names: ".csv", ".tsv" or ".parquet"."""
    schema: _Schema = {}
    style = {"desc": "Writing the table", "total": table.period_count, "unit": " periods"}
    with progress_bar(table.has_periods and progress, **style) as bar:
        while True:
            parts = _typed(table.parts(), schema)
            first, schema = next(parts)
            _check_disk(len(first.places) * table.period_count, path.with_suffix(suffix))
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


def _typed(parts: Iterator[Rows], schema: _Schema) -> Iterator[tuple[Rows, _Schema]]:
    """Yield each part with `schema`, widened to hold that part and those before it."""
    types = _remembering(lambda rows, name: _column_type(rows.columns.get(name, [])))
    for rows in parts:
        names = merged_names(schema, rows.columns)
        schema = {name: max(schema.get(name, _CellType.BLANK), types(rows, name)) for name in names}
        yield rows, schema


def _column_type(column: Any) -> _CellType:
    if isinstance(column, np.ndarray):
        return _CellType.FLOAT
    distinct = column[:1] if _is_one_text(column) else set(column)
    types = set(map(_cell_type, distinct)) - {_CellType.BLANK}
    widest = max(types, default=_CellType.BLANK)
    # Ids of several types, such as 1 and 2.5, are only told apart as text.
    return max(widest, _CellType.ASCII) if len(types) > 1 else widest


def _is_one_text(column: Sequence[Any]) -> bool:
    """Say whether all cells hold the same text, as those of a period's name do."""
    return bool(len(column)) and type(column[0]) is str and column.count(column[0]) == len(column)


def _cell_type(cell: Any) -> _CellType:
    if cell is None or isinstance(cell, bool | np.bool_):
        return _CellType.BLANK if cell is None else _CellType.BOOLEAN
    if isinstance(cell, Integral) and abs(int(cell)) < 2**63:
        return _CellType.INTEGER
    if isinstance(cell, float):
        return _CellType.FLOAT
    return _CellType.ASCII if str(cell).isascii() else _CellType.UNICODE


def _remembering(convert: Callable[[Rows, str], Any]) -> Callable[[Rows, str], Any]:
    """Convert a column only if it is not the same as in the period before, as ids and names are."""
    latest: Columns = {}
    converted: Columns = {}

    def remembered(rows: Rows, name: str) -> Any:
        column = rows.columns.get(name)
        if not isinstance(column, list):
            return convert(rows, name)
        if latest.get(name) is not column and latest.get(name) != column:
            latest[name] = column
            converted[name] = convert(rows, name)
        return converted[name]

    return remembered


@contextmanager
def _csv(path: Path, schema: _Schema, suffix: str) -> Iterator[Callable[[Rows], None]]:
    """Text outside ASCII brings a byte-order mark, without which Excel garbles it."""

    @_remembering
    def guarded(rows: Rows, name: str) -> list[Any]:
        column = cells(rows, name)
        if schema[name] < _CellType.ASCII:
            return column
        safe = {cell: _guarded(cell) for cell in set(column)}
        return list(map(safe.__getitem__, column))

    encoding = "utf-8-sig" if _CellType.UNICODE in schema.values() else "utf-8"
    with path.open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file, delimiter="\t" if suffix == ".tsv" else ",")
        writer.writerow(schema)
        yield lambda rows: writer.writerows(zip(*(guarded(rows, n) for n in schema), strict=True))


def _guarded(cell: Any) -> Any:
    if cell is None or isinstance(cell, Real):
        return cell
    return f"'{cell}" if _FORMULA.match(str(cell)) else str(cell)


@contextmanager
def _parquet(path: Path, schema: _Schema) -> Iterator[Callable[[Rows], None]]:
    """Arrow gets an open file, because it would take some paths for the addresses of servers."""
    arrow, parquet = require("pyarrow", "tables"), require("pyarrow.parquet", "tables")
    types = "string", "bool", "int64", "float64", "string", "string"
    fields = arrow.schema({name: arrow.type_for_alias(types[schema[name]]) for name in schema})
    waiting: list[Any] = []
    writing: list[Future[None]] = []

    @_remembering
    def array(rows: Rows, name: str) -> Any:
        column = rows.columns[name] if name in rows.columns else cells(rows, name)
        if schema[name] >= _CellType.ASCII:
            if _is_one_text(column):
                return arrow.repeat(column[0], len(column))
            column = [None if cell is None else str(cell) for cell in column]
        return arrow.array(column, fields.field(name).type, from_pandas=True)

    def flush() -> None:
        """Arrow compresses one group without the interpreter's lock, while the next is made."""
        if writing:
            writing.pop().result()
        writing.append(pool.submit(writer.write_table, arrow.Table.from_batches(waiting, fields)))
        waiting.clear()

    def write(rows: Rows) -> None:
        if waiting and len(waiting) * len(waiting[-1]) >= _GROUP_ROWS:
            flush()
        waiting.append(arrow.record_batch([array(rows, name) for name in schema], schema=fields))

    repeating = [name for name in schema if schema[name] != _CellType.FLOAT]
    with (
        path.open("wb") as file,
        parquet.ParquetWriter(file, fields, use_dictionary=repeating) as writer,
        ThreadPoolExecutor(1) as pool,
    ):
        yield write
        flush()
        writing.pop().result()


# Workbooks


def check_text(names: Iterable[Any], *, xml: bool) -> None:
    """Refuse an id or a name that a text file, or with `xml` an XML file, cannot hold."""
    for text in map(str, names):
        if (NOT_XML if xml else _NOT_TEXT).search(text):
            raise InputError(f"this format cannot hold the text {brief(text)}.")


def check_sheet(rows: int, names: Iterable[Any] = ()) -> None:
    """Refuse a table with this many rows and these ids, if a sheet would lose part of it."""
    if rows >= _SHEET_ROWS:
        raise InputError(
            f"a sheet cannot hold {rows:,} rows, only {_SHEET_ROWS - 1:,}.",
            "Write a .csv or .parquet file.",
        )
    texts = list(map(str, names))
    check_text(texts, xml=True)
    if len(longest := max(texts, key=len, default="")) > _CELL_LENGTH:
        raise InputError(f"{brief(longest)} is too long for a cell.", "Write a .csv file.")


def write_xlsx(columns: Columns, path: Path) -> None:
    """Write a workbook. Text stays text, and so does an integer too long for a spreadsheet."""
    openpyxl = require("openpyxl", "tables")
    texts = {cell for cells in columns.values() for cell in cells if isinstance(cell, str)}
    check_sheet(max(map(len, columns.values())), texts)
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()

    def stored(value: Any) -> Any:
        short = isinstance(value, int) and abs(value) < 10**_SHEET_DIGITS
        if short or isinstance(value, float | None):
            return value
        cell = openpyxl.cell.WriteOnlyCell(sheet, str(value))
        cell.data_type = "s"
        return cell

    sheet.append(list(columns))
    for row in zip(*columns.values(), strict=True):
        sheet.append(list(map(stored, row)))
    book.save(path)


# GIS layers, on the graph's own geometry


@plain_signature
def to_geodataframe(
    G: nx.Graph,
    result: Any,
    what: str = "flow",
    *,
    by_step: bool | None = None,
    by_commodity: bool = True,
    zeros: bool = True,
    crs: Any = None,
) -> "GeoDataFrame":
    """Return the table of `to_frame` with each row's geometry. It needs the ``gis`` extra.

    Parameters
    ----------
    G : NetworkX graph
        The street graph, even if `result` was solved on its line graph. A node is the point
        at its ``x`` and ``y``. An edge follows its ``geometry``, or else is straight, and runs in
        the direction of travel. A turn is drawn as its two edges, and a `Sum` as all its places.
    result, what, by_step, by_commodity, zeros
        As for `to_frame`.
    crs : optional
        The coordinate reference system that the graph is in. By default, ``G.graph["crs"]``.

    Returns
    -------
    geopandas.GeoDataFrame

    Examples
    --------
    >>> G = nx.DiGraph([(1, 2)], crs="epsg:4326")
    >>> G.add_nodes_from([(1, {"x": 4, "y": 50}), (2, {"x": 5, "y": 51})])
    >>> table = nxb.to_geodataframe(G, nxb.solve(G, {1: 8}, None, 1))
    >>> table.geometry[0].wkt, table.crs.to_epsg()
    ('LINESTRING (4 50, 5 51)', 4326)
    """
    return layer_of(G, ResultTable(result, what, by_step, by_commodity, zeros, Scan(G)), crs)


def layer_of(G: nx.Graph, table: ResultTable, crs: Any = None) -> "GeoDataFrame":
    """Return a table with the shape of each row's place."""
    geopandas = require("geopandas", "gis")
    system = read_crs(G.graph.get("crs")) if crs is None else read_crs(crs, arg("crs"))
    columns, places = table.whole(SHAPE_BYTES)
    shapes = _shapes(table.scan or Scan(G), places, system)
    return geopandas.GeoDataFrame(_frame_of(columns), geometry=shapes)


def check_layer(G: nx.Graph, kind: str, *, geojson: bool) -> None:
    """Refuse a graph whose nodes or edges, as `kind` says, cannot be put in a file of shapes."""
    scan = Scan(G)
    keys = scan.nodes if kind == "node" else scan.edges
    system = read_crs(G.graph.get("crs"))
    shapes = _shapes(scan, [Place(kind, key) for key in keys], system)
    if geojson:
        _, south, _, north = _in_degrees(shapes).total_bounds
        if south < -90 or north > 90:
            warn(f"In {brief(system.name)}, the graph lies beyond the poles.", SET_CRS)
    elif system is None:
        warn("The layer has no coordinate system, so no map can place it.", SET_CRS)


def write_layer(layer: "GeoDataFrame", path: Path, name: str) -> None:
    """Write GeoJSON or a GeoPackage, by the extension. The layer is called `name` if it may be.

    GDAL is made to write to memory, because it would take a path that holds ``!``, ``#`` or
    ``zip:`` for the path of an archive.
    """
    if not (_LAYER_NAME.match(name) and name.isprintable()):
        name = "flows"
    content = io.BytesIO()
    if path.suffix == ".geojson":
        _in_degrees(layer).to_file(content, driver="GeoJSON", layer=name)
    else:
        with warnings.catch_warnings():  # `check_layer` has already warned of a missing CRS.
            warnings.filterwarnings("ignore", "'crs' was not provided")
            layer.to_file(content, driver="GPKG", layer=name)
    path.write_bytes(content.getbuffer())


def _in_degrees(shapes: Any) -> Any:
    advice = SET_CRS, "A .gpkg file needs none."
    if shapes.crs is None:
        raise InputError("GeoJSON needs a coordinate system.", *advice)
    try:
        degrees = shapes.to_crs(DEGREES)
    except require("pyproj", "gis").exceptions.ProjError:
        degrees = None
    if degrees is None or np.isinf(degrees.total_bounds).any():
        problem = f"the coordinates are no places on Earth in {brief(shapes.crs.name)}."
        raise InputError(problem, *advice)
    return degrees


def _shapes(scan: Scan, places: list[Place], crs: Any) -> Any:
    """Return a GeoSeries with the shape of each place, or None where it has none, as a lot has."""
    shapely = require("shapely", "gis")
    if not len(street_scan(scan).tail):
        raise InputError("The graph has no edges, and so no shapes.")
    streets = Shapes(scan)
    position = {"node": scan.position, "edge": {edge: i for i, edge in enumerate(scan.edges)}}

    def points_of(kind: str, key: Any) -> Any:
        (i,) = locate_on_graph([key], position[kind], kind)
        points = streets.nodes[i] if kind == "node" else streets.line(i)
        if np.isnan(points).any():
            raise InputError(f"The {kind} {brief(key)} has no coordinates.", "Give nodes x and y.")
        return points

    def shape(place: Place) -> Any:
        kind, key = place
        if kind == "node":
            return shapely.Point(points_of("node", key))
        if kind == "edge":
            return shapely.LineString(points_of("edge", key))
        if kind == "turn":
            first, second = (points_of("edge", edge) for edge in key)
            they_meet = (first[-1] == second[0]).all()
            return shapely.LineString(np.vstack([first, second[1:] if they_meet else second]))
        if kind == "sum" and (parts := list(filter(None, map(shape, key)))):
            are_points = parts[0].geom_type == "Point"
            return shapely.MultiPoint(parts) if are_points else shapely.MultiLineString(parts)
        return None

    shape_of = {place: shape(place) for place in dict.fromkeys(places)}
    return require("geopandas", "gis").GeoSeries([shape_of[place] for place in places], crs=crs)
