"""Find the directed edges near a point, in metres, through OSMnx."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Floats
from .._errors import InputError, brief
from .._optional import require
from .._roads.streets import Streets
from .._values import unquoted

_DEGREES = "EPSG:4326"


class Candidate(NamedTuple):
    """An edge's position in the graph, and its distance and bearing where it passes a point."""

    edge: int
    distance: float
    bearing: float


class RoadIndex:
    """The edges in a plane whose unit is the metre: the local UTM zone, if the graph has a CRS."""

    def __init__(self, streets: Streets) -> None:
        self._ox = require("osmnx", "osm")
        self._gpd, self._shapely = require("geopandas", "osm"), require("shapely", "osm")
        self._shapes = shapes = streets.shapes
        for i in shapes.unplaced:
            raise InputError(
                f"Edge {brief(streets.scan.edges[i])} has no position. Give the nodes x and y."
            )
        self._crs = _DEGREES if shapes.in_degrees and shapes.crs is None else shapes.crs
        lines = list(map(self._shapely.LineString, shapes.lines))
        if self._crs is not None:
            roads = self._frame(lines, self._crs, "G.graph['crs']")
            if roads.crs.is_geographic != shapes.in_degrees:
                raise InputError(f"The coordinates of G are not in its crs, {brief(self._crs)}.")
            middle = np.argsort([line[0, 0] for line in shapes.lines])[len(lines) // 2]
            self._plane = self._ox.projection.project_gdf(roads.iloc[[middle]]).crs
            lines = self._ox.projection.project_gdf(roads, to_crs=self._plane).geometry
        elif math.isnan(shapes.scale):
            raise InputError("The unit of G's coordinates is unknown. Set G.graph['crs'].")
        else:
            lines = [self._shapely.LineString(line * shapes.scale) for line in shapes.lines]
        self._lines = np.array(lines, dtype=object)
        self._tree = self._shapely.STRtree(self._lines)

    def _frame(self, geometry: Any, crs: Any, place: str) -> Any:
        """OSMnx 0.x saved a projected CRS as the text of a dict."""
        try:
            return self._gpd.GeoDataFrame(geometry=geometry, crs=unquoted(crs))
        except RuntimeError:
            raise InputError(
                f"{place} is {brief(crs)}, which is not a CRS. Name one, as in 'EPSG:4326'."
            ) from None

    def points(self, xy: Floats, crs: Any) -> Any:
        """Place points in the plane. With no `crs` they are in G's, or else plainly in degrees."""
        if self._crs is None:
            if crs is not None:
                raise InputError(f"The counts are in {brief(crs)}, but G.graph has no 'crs'.")
            return self._shapely.points(xy * self._shapes.scale)
        if crs is None:
            small = (abs(xy) <= (180, 90)).all()
            far_from_origin = np.nanmin(abs(self._shapes.nodes).max(axis=1), initial=np.inf) > 1e4
            crs = _DEGREES if small and far_from_origin else self._crs
        frame = self._frame(self._shapely.points(xy), crs, "crs")
        return np.array(self._ox.projection.project_gdf(frame, to_crs=self._plane).geometry)

    def distance(self, point: Any) -> float:
        """Return the distance to the nearest edge, or infinity for a point off the globe."""
        if not math.isfinite(point.x + point.y):
            return math.inf
        return float(self._tree.query_nearest(point, return_distance=True)[1][0])

    def near(self, point: Any, distance: float) -> list[Candidate]:
        """Return the edges within `distance`, nearest first. One of no length has no bearing."""
        if not math.isfinite(point.x + point.y):
            return []
        shapely = self._shapely
        edges = np.sort(self._tree.query(point, predicate="dwithin", distance=distance))
        lines = self._lines[edges]
        along = np.nan_to_num(shapely.line_locate_point(lines, point))
        behind, ahead = (
            shapely.get_coordinates(shapely.line_interpolate_point(lines, np.maximum(at, 0)))
            for at in (along - 1, along + 1)
        )
        east, north = (ahead - behind).T
        bearing = np.where(np.hypot(east, north) > 0, np.degrees(np.arctan2(east, north)), np.nan)
        found = map(Candidate, edges.tolist(), shapely.distance(lines, point), bearing % 360)
        return sorted(found, key=lambda candidate: candidate.distance)
