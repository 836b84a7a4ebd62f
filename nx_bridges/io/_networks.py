"""Read a network from a graph file, a GIS layer or a planning model's tables.

`read_network` tells the formats apart, and sees that each option applies to the one at hand. Each
has a module of its own, but for the General Modeling Network Specification (GMNS), which is below.
"""

import csv
import io
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from .._utils.errors import InputError, brief, listing, no_effect, passing, require, warn
from .._utils.files import as_path, decode, format_suffix, is_missing, long_csv_cells, read_bytes
from .._utils.signatures import plain_signature
from ..roads._geometry import DEGREES, checked_unit, looks_like_degrees, unit_symbol
from . import _graph_files, _street_layer
from ._junctions import Link
from ._layers import LAYER_SUFFIXES, GisLayer, read_layer, refuse_options
from ._street_fields import GMNS_ENDS, Fields, gmns_signs, recipe
from ._tntp import read_tntp, sibling

_READERS: dict[str, Callable[[Path], nx.Graph]] = {
    ".graphml": _graph_files.read_graphml,
    ".xml": _graph_files.read_graphml,
    ".gexf": _graph_files.read_gexf,
    ".json": _graph_files.read_node_link,
    ".tntp": read_tntp,
}
WRITERS = {
    ".graphml": _graph_files.write_graphml,
    ".gexf": _graph_files.write_gexf,
    ".json": _graph_files.write_node_link,
}

_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
_START = 2**20
"""The bytes of a file that are looked at to tell its format."""
_GEOJSON = re.compile(rb'"type"\s*:\s*"Feature(Collection)?"|^\W*\{\s*"features"\s*:')
_WKT_LINE = re.compile(r"(MULTI)?LINESTRING ?[ZM]* ?\(", re.IGNORECASE)
_MEASURED_BY = {
    "length_unit": ("length",),
    "time_unit": ("free_flow_time",),
    "speed_unit": ("free_speed", "maxspeed"),
}
"""The edge attributes to which each unit applies."""


@plain_signature
def read_network(
    source: Any,
    *,
    columns: Mapping[str, str | None] | None = None,
    classes: Mapping[Any, str | None] | None = None,
    layer: str | None = None,
    crs: Any = None,
    tolerance: float | None = None,
    speed_unit: str | None = None,
    length_unit: str | None = None,
    time_unit: str | None = None,
    encoding: str | None = None,
) -> nx.Graph:
    """Return the network in a GIS layer of lines, a graph file or a planning model's tables.

    A layer of lines becomes a street graph in the form that OSMnx uses. Lines join where they share
    a vertex or where one ends on another, and not where they only cross, as a bridge crosses a
    road. Reading a layer needs the ``gis`` extra.

    Parameters
    ----------
    source : path or GeoDataFrame
        A layer of lines in any coordinate system: a Shapefile (zipped or not), GeoPackage, GeoJSON
        or GeoParquet file, a CSV file with a column of WKT, or a GeoDataFrame. Or a graph file:
        GraphML, GEXF, node-link JSON or TNTP. Or a GMNS network: its ``link.csv``, or the folder
        that holds it.
    columns : mapping, optional
        Which of the layer's fields hold the road's ``"class"``, ``"oneway"``, ``"speed"``,
        ``"lanes"`` and ``"name"``, as in ``{"class": "ROAD_TYPE", "oneway": "DIR"}``. Fields with
        OpenStreetMap's names (``highway``, ``oneway``, ``maxspeed``, ``lanes``, ``name``) are read
        without this, unless the role is set to None. If ``"u"`` and ``"v"`` name fields with the
        ids of each line's first and last node, the lines join by those ids instead. The ids in the
        tables of OSMnx and GMNS are found without this. ``"level"`` names the field that says which
        of two crossing lines passes above the other, or two fields for a line's first and last
        vertex, as in ``"F_ZLEV,T_ZLEV"``. By default, OpenStreetMap's ``layer``, ``bridge`` and
        ``tunnel`` say so, and the lines' heights.
    classes : mapping, optional
        OpenStreetMap's class for each of the layer's own, or None to leave those lines out, as in
        ``{"A Road": "primary", "Tramway": None}``. Case is ignored, and ``""`` stands for a blank.
        A warning names any key that matches no line.
    layer : str, optional
        The layer to read, if the file has several layers of lines.
    crs : optional
        The coordinate system that the file is in, such as ``"EPSG:27700"``, if the file does not
        say or is wrong. Coordinates are never converted.

    Returns
    -------
    NetworkX graph
        A graph file gives the graph that it holds. A layer gives a MultiDiGraph whose nodes have
        ``x`` and ``y``, with an edge for each direction in which a street may be driven. A line is
        cut at its junctions. Each edge keeps all the fields of its line, and gains ``geometry``,
        ``length`` in metres, ``oneway``, ``reversed`` (whether it runs against the line as drawn)
        and ``line`` (the label of the line's row, which counts from 1 in a file).

    Other Parameters
    ----------------
    tolerance : number, optional
        Vertices of different lines that are at most this many metres apart count as one, and a
        line that ends this near another is joined to it (default: 0.5).
    speed_unit : {"km/h", "mph"}, optional
        The unit of a layer's speeds (default: km/h), or of a planning model's ``free_speed``.
    length_unit : {"m", "km", "ft", "mi"}, optional
        The unit of the ``length`` that a graph file or a planning model states.
    time_unit : {"s", "min", "h"}, optional
        The unit of a planning model's ``free_flow_time`` (default: minutes).
    encoding : str, optional
        The encoding of the text in a Shapefile or in GMNS tables, such as ``"cp1250"``.

    Raises
    ------
    InputError
        If the file cannot be read, or if an option does not apply to its format.

    Warns
    -----
    UserWarning
        If some lines are cut off from the rest of the network. They stay in the graph. Also if a
        row has no geometry, if a line ends just short of another, if no street comes out one-way,
        or if the classes of road are not read or not known.

    Examples
    --------
    A two-way main road, and a one-way street that leaves it at its middle vertex:

    >>> import geopandas
    >>> lines = geopandas.GeoSeries.from_wkt(
    ...     ["LINESTRING (0 0, 100 0, 200 0)", "LINESTRING (100 0, 100 80)"], crs="EPSG:27700"
    ... ).translate(400_000, 300_000)
    >>> streets = geopandas.GeoDataFrame(
    ...     {"TYPE": ["primary", "residential"], "ONE": ["no", "yes"]}, geometry=lines
    ... )
    >>> G = nxb.read_network(streets, columns={"class": "TYPE", "oneway": "ONE"})
    >>> for u, v, road in G.edges(data=True):
    ...     print(u, v, road["highway"], round(road["length"]))
    0 1 primary 100
    1 0 primary 100
    1 2 primary 100
    1 3 residential 80
    2 1 primary 100
    """
    units = {"length_unit": length_unit, "time_unit": time_unit, "speed_unit": speed_unit}
    units = {kind: checked_unit(kind, name) for kind, name in units.items() if name is not None}
    if not hasattr(source, "iloc"):
        source = as_path(source, "source, if not a GeoDataFrame,")
        source.stat()  # A missing file is a FileNotFoundError, whatever its format.
    if not isinstance(source, Path) or _is_layer(source):
        lines = _read_lines(source, layer, crs, encoding)
        G = _street_layer.read_street_layer(
            source, lines, columns, classes, tolerance, units.get("speed_unit")
        )
        if "length_unit" in G.graph:
            refuse_options("the lines are measured on the map", length_unit=length_unit)
    else:
        G = _read_graph(
            source, encoding, layer=layer, columns=columns, classes=classes, tolerance=tolerance
        )
        if crs is not None:
            G.graph["crs"] = crs
    for kind in units:
        attributes = _MEASURED_BY[kind]
        if not any(data.keys() & attributes for *_, data in G.edges(data=True)):
            warn(no_effect(kind, f"no edge has a {attributes[0]!r}"))
    G.graph.update(units)
    return G


def _is_layer(path: Path) -> bool:
    """Say whether a file is a GIS layer. For JSON and CSV, that depends on what it holds."""
    if format_suffix(path) == ".csv" and path.is_file():
        if (tables := _gmns_files(path)) and tables["node"].is_file():
            return False
        start = read_bytes(path)[:_START].replace(b"\0", b"")  # UTF-16 has a zero by each letter.
        return bool(_WKT_LINE.search(start.decode("latin-1")))
    if path.suffix.lower() != ".json":
        return format_suffix(path) in LAYER_SUFFIXES
    with path.open("rb") as file:
        start = file.read(_START)
    is_geojson = bool(_GEOJSON.search(start))
    if is_geojson and b'"nodes"' in start:  # A feature may have nodes, and a graph a feature.
        content = _graph_files.parse_json(path)
        return isinstance(content, dict) and "nodes" not in content
    return is_geojson


def _read_lines(source: Any, layer: str | None, crs: Any, encoding: str | None) -> GisLayer:
    """Return a GIS layer, or a plain table with its lines in a column of WKT."""
    if isinstance(source, Path) and format_suffix(source) == ".csv":
        refuse_options(f"{source} has no layers", layer=layer)
        header, *cells = _read_cells(source, encoding)
        rows = [[_value(cell) if cell else None for cell in row] for row in cells]
        labels = range(2, len(rows) + 2)  # The header is row 1.
        table = require("pandas", "gis").DataFrame(rows, labels, header, dtype=object)
        lines = GisLayer(table.loc[:, ~table.columns.duplicated()].infer_objects(), str(source))
    else:
        lines = read_layer(source, layer, crs, shapes=("Line",), encoding=encoding)
    table, name = lines
    if getattr(table, "active_geometry_name", None) is not None:
        return lines
    shapely = require("shapely", "gis")
    for field, column in table.items():
        texts = [cell if isinstance(cell, str) else None for cell in column]
        if any(text and _WKT_LINE.match(text) for text in texts):
            shapes = shapely.from_wkt(np.array(texts, dtype=object), on_invalid="ignore")
            if broken := table.index[shapely.is_missing(shapes) & column.notna()].tolist():
                raise InputError(f"{name}: {field!r} is no geometry in row {listing(broken)}.")
            frame = require("geopandas", "gis").GeoDataFrame(table.drop(columns=field))
            return GisLayer(read_layer(frame.set_geometry(shapes), crs=crs).frame, name)
    return lines


def _read_graph(path: Path, encoding: str | None, **for_layers: Any) -> nx.Graph:
    """Return the graph in a graph file or in GMNS tables."""
    tables = _gmns_files(path)
    suffix = path.suffix.lower()
    if {".osm", ".pbf"} & {*map(str.lower, path.suffixes)} and suffix not in WRITERS:
        fact = f"{path} is an extract of OpenStreetMap, whose streets must be taken out first."
        raise InputError(fact, recipe("OpenStreetMap's extracts"))
    if not tables and suffix not in _READERS:
        raise InputError(
            f"{path} is not a network: those end in .graphml, .gexf, .json or .tntp, or are GIS "
            "layers (.shp, .zip, .gpkg, .geojson, .parquet), a .csv with a column of lines in WKT, "
            "or the link.csv of a GMNS network."
        )
    unused = for_layers if tables else for_layers | {"encoding": encoding}
    refuse_options(f"{path} is not a GIS layer", **unused)
    G = _read_gmns(tables, encoding) if tables else _READERS[suffix](path)
    if not len(G):
        raise InputError(f"{path} has no nodes.")
    return G


def network_files(path: Path) -> list[Path]:
    """Return a network's file, and those beside it that belong to it."""
    if path.suffix.lower() == ".tntp":
        return [path, *filter(None, (sibling(path, kind) for kind in ("node", "flow", "trips")))]
    is_shapefile = path.suffix.lower() == ".shp"
    parts = map(path.with_suffix, _SHAPEFILE_PARTS) if is_shapefile else _gmns_files(path).values()
    return [path, *filter(Path.exists, parts)]


# A GMNS network is a folder of CSV tables. link.csv and node.csv are needed. geometry.csv may hold
# the links' shapes, and config.csv the units and the coordinate system. Programs write these tables
# to a specification, so they are read strictly: unlike a table of counts, one has no title and no
# decimal commas.

_NUMERIC = ("x_coord", "y_coord", "length", "free_speed", "lanes", "capacity")
_WHOLE = re.compile(r"(0|-?[1-9]\d{0,30})(\.0*)?")
_DECIMAL = re.compile(r"-?(0|[1-9]\d*)?(\.\d+)?(?<=\d)(e[-+]?\d{1,2})?", re.IGNORECASE)


def _gmns_files(path: Path) -> dict[str, Path]:
    """Return the tables of the network whose folder or link.csv is `path`, or else nothing."""
    links = path / "link.csv" if path.is_dir() else path
    if not re.fullmatch(r".*links?\.csv", links.name, re.IGNORECASE) or not links.is_file():
        return {}
    # The nodes of Town_links.csv are in Town_nodes.csv.
    start, _, end = re.split("(link)(?!.*link)", links.name, flags=re.IGNORECASE)
    others = {"node": f"{start}node{end}", "config": "config.csv", "geometry": "geometry.csv"}
    beside = {file.name.lower(): file for file in links.parent.glob("*")}
    found = {kind: beside.get(name.lower(), links.with_name(name)) for kind, name in others.items()}
    return {"link": links} | found


def _read_gmns(files: dict[str, Path], encoding: str | None) -> nx.MultiDiGraph:
    """Return the graph, with the tables' columns as attributes and the units of config.csv."""
    name = str(files["link"])
    rows = _read_table(files["link"], GMNS_ENDS, encoding)
    if not files["node"].is_file():
        raise InputError(f"{name} needs {files['node'].name}, which is not in the same folder.")
    nodes: dict[Any, Fields] = {}
    for row in _read_table(files["node"], ("node_id", "x_coord", "y_coord"), encoding):
        if (node := row.pop("node_id")) in nodes:
            raise InputError(f"{files['node']}: the node {brief(node)} is listed twice.")
        nodes[node] = row | {"x": row["x_coord"], "y": row["y_coord"]}
    if files["geometry"].is_file():
        shapes = _read_table(files["geometry"], ("geometry_id", "geometry"), encoding)
        shape_of = {shape["geometry_id"]: shape["geometry"] for shape in shapes}
        for row in rows:
            if row.get("geometry_id") in shape_of:
                row.setdefault("geometry", shape_of[row["geometry_id"]])

    labels = range(2, len(rows) + 2)  # The header is row 1.
    links = []
    for i, row in enumerate(rows):
        tail, head = map(row.pop, GMNS_ENDS)
        if strays := {tail, head} - nodes.keys():
            place = f"{name}, row {labels[i]}"
            raise InputError(f"{place}: node {brief(strays.pop())} is not in {files['node'].name}.")
        links.append(Link(i, tail, head))
    table = _street_layer.StreetTable(name, rows, labels, gmns_signs(rows))
    G = _street_layer.street_graph(table, links, nodes)

    config = _read_table(files["config"], (), encoding)[0] if files["config"].is_file() else {}
    for kind, field in (("length_unit", "long_length"), ("speed_unit", "speed")):
        if field in config:
            G.graph[kind] = unit_symbol(kind, config[field]) or config[field]
    points = np.array([(data["x"], data["y"]) for data in nodes.values()], dtype=float)
    if crs := config.get("crs", DEGREES if looks_like_degrees(points) else None):
        G.graph["crs"] = f"EPSG:{crs}" if isinstance(crs, int) else crs
    return G


def _read_table(path: Path, needed: tuple[str, ...], encoding: str | None) -> list[Fields]:
    """Return the rows of a CSV file, each of which has the `needed` columns."""
    header, *lines = _read_cells(path, encoding)
    rows = []
    for i, line in enumerate(lines, 2):
        cells = zip(map(str.lower, header), line, strict=True)
        row = {name: _value(cell) for name, cell in cells if not is_missing(cell or None)}
        if missing := [name for name in needed if name not in row]:
            raise InputError(f"{path}, row {i} has no {missing[0]}, which GMNS requires.")
        for name in _NUMERIC:
            if isinstance(cell := row.get(name), str):
                raise InputError(f"{path}, row {i}: {name} is {brief(cell)}, not a plain number.")
        rows.append(row)
    return rows


def _read_cells(path: Path, encoding: str | None) -> list[list[str]]:
    """Return the header and the rows of a CSV file, which must all be equally long."""
    text, is_guessed = decode(_graph_files.limited_bytes(path), str(path), encoding)
    if is_guessed:
        remedy = passing("encoding", "cp1250", "or the like if its names look wrong")
        warn(f"{path} is not UTF-8, so it is read as Windows-1252.", remedy)
    first_line = text.lstrip().partition("\n")[0]
    reader = csv.reader(io.StringIO(text), delimiter=max(",;\t", key=first_line.count), strict=True)
    try:
        with long_csv_cells():
            lines = [[cell.strip() for cell in line] for line in reader if "".join(line).strip()]
    except csv.Error as error:
        raise InputError(f"{path} is not valid CSV: {error}.") from None
    if len(lines) < 2:
        raise InputError(f"{path} has no rows.")
    header = lines[0]
    for i, line in enumerate(lines, 1):
        if len(line) < len(header) or any(line[len(header) :]):
            raise InputError(f"{path}, row {i} has {len(line)} cells for {len(header)} columns.")
    return [line[: len(header)] for line in lines]


def _value(cell: str) -> Any:
    """Return a number if the cell is one. An id with leading zeros stays text."""
    if whole := _WHOLE.fullmatch(cell):
        return int(whole[1])
    return float(cell) if _DECIMAL.fullmatch(cell) else cell
