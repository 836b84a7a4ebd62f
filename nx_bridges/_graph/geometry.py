"""The shapes of the edges, and their lengths and directions, without a geometry library."""

import math
import re
from functools import cached_property
from typing import Any

import numpy as np

from .._core.arrays import Floats, ratio
from .._errors import InputError, brief
from .._files.cells import is_missing
from .._values import unquoted
from .scan import Scan

_METRES_PER_DEGREE = 6_371_009 * math.pi / 180
_REACH = 10.0
"""The metres of road over which its direction at a junction is taken, to ignore small kinks."""
_IN_DEGREES = re.compile(r"longlat|latlon|crs:?84|^geog|^wgs ?84$|^(\D*epsg\W+)?4[0-3]\d\d\W*$")
_IN_METRES = re.compile(r"utm|epsg\W+(32[67]|258|269)\d\d\b")


class Shapes:
    """Each directed edge as a line from its tail to its head. Unknown coordinates are NaN.

    `length` is what the edges say of themselves, in metres or NaN. It tells the coordinates' unit
    where the CRS does not.
    """

    def __init__(self, scan: Scan, length: Floats) -> None:
        self._scan, self._given = scan, length
        self.nodes: Floats = np.array([_position(scan, i) for i in range(len(scan.nodes))])
        self.lines = [self._line(i) for i in range(len(scan.tail))]
        sizes = np.array([len(line) for line in self.lines])
        self._points: Floats = np.concatenate(self.lines)
        self._last = np.cumsum(sizes) - 1
        self._first = self._last - sizes + 1
        self.unplaced = np.flatnonzero(
            np.isnan(self._points[self._first] + self._points[self._last]).any(axis=1)
        )
        """The edges whose position is unknown."""
        crs = scan.graph.graph.get("crs")
        self.crs = None if is_missing(str(crs).strip() or None) else crs

    def _line(self, i: int) -> Floats:
        scan = self._scan
        ends = self.nodes[[scan.tail[i], scan.head[i]]]
        line = own_line(scan, i)
        if line is None:
            return ends
        backwards = abs(line[[-1, 0]] - ends).sum() < abs(line[[0, -1]] - ends).sum()
        return line[::-1] if backwards else line

    def _lengths(self, steps: Floats) -> Floats:
        sizes = np.append(np.hypot(*steps.T), 0.0)
        sizes[self._last] = 0.0
        return np.add.reduceat(sizes, self._first)

    @cached_property
    def _metres_per_unit(self) -> float:
        """The usual ratio of a stated length to a drawn one, or NaN."""
        drawn = self._lengths(np.diff(self._points, axis=0))
        known = (drawn > 0) & (self._given > 0)
        return float(np.median(self._given[known] / drawn[known])) if known.any() else math.nan

    @cached_property
    def in_degrees(self) -> bool:
        """Whether x and y are longitude and latitude."""
        if (abs(self._points) > (360, 90)).any():
            return False
        return is_geographic(self.crs) or self._metres_per_unit > 1e4

    @cached_property
    def scale(self) -> float:
        """Metres per unit of y, or NaN if nothing says."""
        if self.in_degrees:
            return _METRES_PER_DEGREE
        if _IN_METRES.search(str(self.crs).lower()):
            return 1.0
        return self._metres_per_unit

    def flat(self, offsets: Floats, latitude: Floats) -> Floats:
        """Return differences of coordinates as east and north, in metres if the unit is known."""
        if self.in_degrees:
            east = ((offsets[:, 0] + 180) % 360 - 180) * np.cos(np.radians(latitude))
            offsets = np.column_stack([east, offsets[:, 1]])
        return offsets if math.isnan(self.scale) else offsets * self.scale

    @cached_property
    def _steps(self) -> Floats:
        """From each point to the next. The step from one line to the next is zero."""
        y = self._points[:, 1]
        steps = self.flat(np.diff(self._points, axis=0), (y[1:] + y[:-1]) / 2)
        steps[self._last[:-1]] = 0.0
        return steps

    def lengths(self) -> Floats:
        """Return each edge's drawn length in metres, or NaN."""
        return self._lengths(self._steps) * (math.nan if math.isnan(self.scale) else 1.0)

    def directions(self) -> tuple[Floats, Floats]:
        """Return unit vectors of travel at each edge's start and end, or zeros if unknown."""
        steps = np.vstack([np.zeros((1, 2)), np.nan_to_num(self._steps)])
        along, path = np.cumsum(np.hypot(*steps.T)), np.cumsum(steps, axis=0)
        begin, end = along[self._first], along[self._last]
        reach = np.minimum(_REACH, (end - begin) / 4)

        def chord(a: Floats, b: Floats) -> Floats:
            vectors = np.column_stack(
                [np.interp(b, along, axis) - np.interp(a, along, axis) for axis in path.T]
            )
            return ratio(vectors, np.hypot(*vectors.T)[:, None]) * (reach > 1e-6)[:, None]

        return chord(begin, begin + reach), chord(end - reach, end)


def is_geographic(crs: Any) -> bool:
    """Say whether `crs`, an object or the name of a common system, is in degrees."""
    return bool(getattr(crs, "is_geographic", None) or _IN_DEGREES.search(str(crs).lower()))


def _position(scan: Scan, i: int) -> tuple[float, float]:
    x, y = (scan.node_data[i].get(axis) for axis in "xy")
    try:
        point = (math.nan if x is None else float(x), math.nan if y is None else float(y))
        if not any(map(math.isinf, point)):
            return point
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"Node {brief(scan.nodes[i])} is at x={brief(x)}, y={brief(y)}. Give two finite numbers."
    )


def own_line(scan: Scan, i: int) -> Floats | None:
    """Return the points of an edge's ``geometry`` as stored, or None if it has none."""
    shape = scan.edge_data[i].get("geometry")
    try:
        return _coordinates(shape)
    except (ValueError, TypeError, IndexError, NotImplementedError):
        raise InputError(
            f"The geometry of edge {brief(scan.edges[i])} is {brief(shape)}. "
            "Give a LineString, its WKT or a list of points, or leave it out."
        ) from None


def _coordinates(shape: Any) -> Floats | None:
    """Read a LineString or a MultiLineString, its WKT, or a list of points."""
    shape = shape.wkt if hasattr(shape, "geoms") else unquoted(shape)
    if isinstance(shape, str | float) or shape is None:
        text = str(shape).strip().upper()
        if text in ("", "NAN", "NONE") or text.endswith("EMPTY"):
            return None
        match = re.fullmatch(r"(?:MULTI)?LINESTRING\s*Z?M?\s*\((.*)\)", text, re.DOTALL)
        if not match:
            raise ValueError
        shape = [point.split() for point in re.sub("[()]", "", match[1]).split(",")]
    line = np.array(getattr(shape, "coords", shape), dtype=float)
    if not line.size:
        return None
    if len(line) < 2 or line.shape[1] < 2 or not np.isfinite(line[:, :2]).all():
        raise ValueError
    return line[:, :2]
