"""Results as GeoDataFrames, on the graph's own geometry."""

import io
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np

from .._advice import Advice, Argument
from .._errors import InputError, brief, warn
from .._graph.crs import DEGREES, SET_CRS, read_crs
from .._graph.geometry import Shapes
from .._graph.layout import locate
from .._graph.scan import Scan
from .._optional import require
from .._signature import plain_signature
from .tables import frame_of
from .tidy import SHAPE_BYTES, Place, Results, ResultTable

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

_LAYER_NAME = re.compile(r"(?!gpkg|sqlite_|ogr_)\w", re.IGNORECASE)
"""How a table's name may start. GeoPackage, SQLite and GDAL each keep a prefix for themselves."""


@plain_signature
def to_geodataframe(
    G: nx.Graph,
    result: Results,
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
    geopandas, geometry = require("geopandas", "gis"), Geometry(G)
    system = read_crs(G.graph.get("crs")) if crs is None else read_crs(crs, Argument("crs"))
    columns, places = table.whole(SHAPE_BYTES)
    shapes = {place: geometry.shape(place) for place in dict.fromkeys(places)}
    column = geopandas.GeoSeries([shapes[place] for place in places], crs=system)
    return geopandas.GeoDataFrame(frame_of(columns), geometry=column)


def check_layer(G: nx.Graph, kind: str, *, geojson: bool) -> None:
    """Refuse a graph whose nodes or edges, as `kind` says, cannot be put in a file of shapes."""
    geopandas, geometry = require("geopandas", "gis"), Geometry(G)
    keys = list(G) if kind == "node" else Scan(G).edges
    shapes = [geometry.shape(Place(kind, key)) for key in keys]
    system = read_crs(G.graph.get("crs"))
    if geojson:
        _, south, _, north = _in_degrees(geopandas.GeoSeries(shapes, crs=system)).total_bounds
        if south < -90 or north > 90:
            doubt = f"In {brief(system.name)}, the graph lies beyond the poles."
            warn(doubt, SET_CRS)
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
    advice = SET_CRS, Advice("A .gpkg file needs none.")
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


class Geometry:
    """The shapely shapes of a graph's nodes, edges and turns."""

    def __init__(self, G: nx.Graph) -> None:
        self._shapely, self._scan = require("shapely", "gis"), Scan(G)
        if self._scan.is_line_graph:
            raise InputError(
                "The graph is a line graph. Pass the street graph that it was made from."
            )
        if not len(self._scan.tail):
            raise InputError("The graph has no edges, and so no shapes.")
        self._shapes = Shapes(self._scan)
        self._edges = {edge: i for i, edge in enumerate(self._scan.edges)}

    def shape(self, where: Place) -> Any:
        """Return the shape of a place, or None if it has none, as a parking lot has."""
        kind, place = where
        if kind == "sum":
            return self._collection(list(filter(None, map(self.shape, place))))
        if kind == "node":
            return self._shapely.Point(self._points("node", place))
        if kind == "edge":
            return self._shapely.LineString(self._points("edge", place))
        if kind == "turn":
            first, second = (self._points("edge", edge) for edge in place)
            joined = int((first[-1] == second[0]).all())
            return self._shapely.LineString(np.vstack([first, second[joined:]]))
        return None

    def _collection(self, shapes: list[Any]) -> Any:
        if not shapes:
            return None
        if shapes[0].geom_type == "Point":
            return self._shapely.MultiPoint(shapes)
        return self._shapely.MultiLineString(shapes)

    def _points(self, kind: str, place: Any) -> Any:
        position = self._scan.position if kind == "node" else self._edges
        i = locate([place], position, "The result does not fit this graph", kind)[0]
        points = (self._shapes.nodes if kind == "node" else self._shapes.lines)[i]
        if np.isnan(points).any():
            raise InputError(f"The {kind} {brief(place)} has no coordinates. Give nodes x and y.")
        return points
