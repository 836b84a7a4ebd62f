"""Results as GeoDataFrames, on the graph's own geometry."""

from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np

from .._errors import InputError, brief
from .._graph.geometry import Shapes
from .._graph.layout import locate
from .._graph.scan import Scan
from .._optional import require
from .._results.flows import Flows
from .._values import unquoted
from .tables import frame_of
from .tidy import tidy

if TYPE_CHECKING:
    from geopandas import GeoDataFrame


def to_geodataframe(
    G: nx.Graph,
    result: Flows,
    what: str = "flow",
    *,
    by_step: bool | None = None,
    by_commodity: bool = True,
    zeros: bool = True,
    crs: Any = None,
) -> "GeoDataFrame":
    """Return the table of `to_frame` with each row's geometry. It needs the ``osm`` extra.

    Parameters
    ----------
    G : NetworkX graph
        The street graph, also where `result` was solved on its line graph. A node is the point
        at its ``x`` and ``y``. An edge follows its ``geometry``, or else is straight, and runs in
        the direction of travel. A turn is its two edges.
    result : Result or Simulation
    what, by_step, by_commodity, zeros
        As for `to_frame`.
    crs : optional
        The system that the coordinates are in. By default, ``G.graph["crs"]``.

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
    geopandas, geometry = require("geopandas", "osm"), Geometry(G)
    system = read_crs(G.graph.get("crs") if crs is None else crs)
    table = tidy(result, what, by_step, by_commodity, zeros)
    rows = list(zip(table.kinds, table.places, strict=True))
    shapes = {row: geometry.of(*row) for row in dict.fromkeys(rows)}
    column = geopandas.GeoSeries([shapes[row] for row in rows], crs=system)
    return geopandas.GeoDataFrame(frame_of(table.columns), geometry=column)


def read_crs(value: Any) -> Any:
    """Accept what pyproj does, and the dict that old versions of OSMnx saved as text."""
    pyproj = require("pyproj", "osm")
    value = unquoted(value)
    if value is None or (isinstance(value, str) and value.strip().lower() in ("", "none", "nan")):
        return None
    if isinstance(value, dict) and "init" in value:
        value = value["init"]
    try:
        system = pyproj.CRS(value.removeprefix("+init=") if isinstance(value, str) else value)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f'{brief(value)} is not a coordinate system. Pass one, as in crs="EPSG:4326".'
        ) from None
    code = system.to_epsg(min_confidence=70) if isinstance(value, dict) else None
    return system if code is None else pyproj.CRS.from_epsg(code)


class Geometry:
    """The shapely shapes of a graph's nodes, edges and turns."""

    def __init__(self, G: nx.Graph) -> None:
        self._shapely, self._scan = require("shapely", "osm"), Scan(G)
        if self._scan.is_line_graph:
            raise InputError("G is a line graph. Pass the street graph that it was made from.")
        self._shapes = Shapes(self._scan, np.full(len(self._scan.tail), np.nan))
        self._edges = {edge: i for i, edge in enumerate(self._scan.edges)}

    def of(self, kind: str, place: Any) -> Any:
        """Return the shape of a "node", an "edge" or a "turn", and None for anything else."""
        if kind == "node":
            return self._shapely.Point(self._points("node", place))
        if kind == "edge":
            return self._shapely.LineString(self._points("edge", place))
        if kind == "turn":
            first, second = (self._points("edge", edge) for edge in place)
            joined = int((first[-1] == second[0]).all())
            return self._shapely.LineString(np.vstack([first, second[joined:]]))
        return None

    def _points(self, kind: str, place: Any) -> Any:
        position = self._scan.position if kind == "node" else self._edges
        i = locate([place], position, "The result does not fit this graph", kind)[0]
        points = (self._shapes.nodes if kind == "node" else self._shapes.lines)[i]
        if np.isnan(points).any():
            raise InputError(f"The {kind} {brief(place)} has no coordinates. Give nodes x and y.")
        return points
