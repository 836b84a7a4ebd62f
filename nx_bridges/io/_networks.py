"""Read a network from a graph file, a GIS layer or a planning model's tables.

This module only tells the formats apart, and sees that each option applies to the one at hand.
"""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import networkx as nx

from .._utils.errors import InputError, no_effect, warn
from .._utils.files import as_path
from .._utils.signatures import plain_signature
from ..roads._geometry import checked_unit
from . import _graph_files
from ._gmns import gmns_files, read_gmns
from ._layers import LAYER_SUFFIXES, refuse_options
from ._street_layer import read_street_layer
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
_GEOJSON = re.compile(rb'"type"\s*:\s*"Feature(Collection)?"|^\W*\{\s*"features"\s*:')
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
    a vertex, and not where they only cross, as a bridge crosses a road. Reading a layer needs the
    ``gis`` extra.

    Parameters
    ----------
    source : path or GeoDataFrame
        A layer of lines in any coordinate system: a Shapefile (zipped or not), GeoPackage, GeoJSON
        or GeoParquet file, or a GeoDataFrame. Or a graph file: GraphML, GEXF, node-link JSON or
        TNTP. Or a GMNS network: its ``link.csv``, or the folder that holds it.
    columns : mapping, optional
        Which of the layer's fields hold the road's ``"class"``, ``"oneway"``, ``"speed"``,
        ``"lanes"`` and ``"name"``, as in ``{"class": "ROAD_TYPE", "oneway": "DIR"}``. Fields with
        OpenStreetMap's names (``highway``, ``oneway``, ``maxspeed``, ``lanes``, ``name``) are read
        without this, unless the role is set to None. If ``"u"`` and ``"v"`` name fields with the
        ids of each line's first and last node, the lines join by those ids instead. The ids in the
        tables of OSMnx and GMNS are found without this.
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
        Vertices of different lines that are at most this many metres apart count as one
        (default: 0.5).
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
        row has no geometry, or if a line ends on another that has no vertex there.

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
        opening = {"layer": layer, "crs": crs, "encoding": encoding}
        G = read_street_layer(source, columns, tolerance, units.get("speed_unit"), **opening)
        if "length_unit" in G.graph:
            refuse_options("the lines are measured on the map", length_unit=length_unit)
    else:
        G = _read_graph(source, encoding, layer=layer, columns=columns, tolerance=tolerance)
        if crs is not None:
            G.graph["crs"] = crs
    for kind in units:
        attributes = _MEASURED_BY[kind]
        if not any(data.keys() & attributes for *_, data in G.edges(data=True)):
            warn(no_effect(kind, f"no edge has a {attributes[0]!r}"))
    G.graph.update(units)
    return G


def _is_layer(path: Path) -> bool:
    """Say whether a file is a GIS layer. One that ends in .json may be GeoJSON or a graph."""
    if path.suffix.lower() != ".json":
        return path.suffix.lower() in LAYER_SUFFIXES
    with path.open("rb") as file:
        start = file.read(2000)
    return bool(_GEOJSON.search(start)) and b'"nodes"' not in start


def _read_graph(path: Path, encoding: str | None, **for_layers: Any) -> nx.Graph:
    """Return the graph in a graph file or in GMNS tables."""
    tables = gmns_files(path)
    suffix = path.suffix.lower()
    if not tables and suffix not in _READERS:
        raise InputError(
            f"{path} is not a network: those end in .graphml, .gexf, .json or .tntp, or are GIS "
            "layers (.shp, .zip, .gpkg, .geojson, .parquet), or the link.csv of a GMNS network."
        )
    unused = for_layers if tables else for_layers | {"encoding": encoding}
    refuse_options(f"{path} is not a GIS layer", **unused)
    G = read_gmns(tables, encoding) if tables else _READERS[suffix](path)
    if not len(G):
        raise InputError(f"{path} has no nodes.")
    return G


def network_files(path: Path) -> list[Path]:
    """Return a network's file, and those beside it that belong to it."""
    if path.suffix.lower() == ".tntp":
        return [path, *filter(None, (sibling(path, kind) for kind in ("node", "flow", "trips")))]
    is_shapefile = path.suffix.lower() == ".shp"
    parts = map(path.with_suffix, _SHAPEFILE_PARTS) if is_shapefile else gmns_files(path).values()
    return [path, *filter(Path.exists, parts)]
