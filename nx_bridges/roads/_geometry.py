"""The edges' shapes, lengths and directions, and their units, without a geometry library."""

import io
import math
import re
import sys
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from .._core.arrays import Bools, Floats, Ints, ratio
from .._utils.errors import Advice, Argument, InputError, brief, listing, require
from .._utils.files import is_missing
from .._utils.values import is_list, plain, unquoted
from ..bridge._graph import Scan

# --------------------------------------------------------------------------------------------------
# Coordinate reference systems (CRS) and compass bearings.
#
# pyproj reads and transforms every CRS. Longitude and latitude and the UTM zones, in which OSMnx
# keeps its graphs, are also recognised by name, so that such graphs are measured with no extra.


DEGREES = "EPSG:4326"
"""Longitude and latitude on WGS 84."""
METRES_PER_DEGREE = 6_371_009 * math.pi / 180
"""The length of a degree of latitude on a sphere of the Earth's mean radius, as in OSMnx."""
SET_CRS = Advice("Set G.graph['crs'] to the graph's coordinate system.", key="network_crs")

_NAMES_DEGREES = re.compile(r"longlat|latlon|crs:?84|^geog|^wgs ?84$|^(\D*epsg\W+)?4[0-3]\d\d\W*$")
_NAMES_UTM = re.compile(r"(?s)^(?!.*(ft|foot|feet|km)).*utm|(^|epsg\W+)(32[67]|258|269)\d\d\b")


def stated_crs(value: Any) -> Any:
    """Return `value`, or None if it is a blank such as the "None" or "nan" of a saved graph."""
    return None if is_missing(str(value).strip() or None) else value


def read_crs(value: Any, name: str | Argument = "The graph's crs") -> Any:
    """Return a ``pyproj.CRS``, or None for a blank. An error calls the value `name`.

    This accepts all that pyproj does, and the dict that OSMnx 0.x saved as text.
    """
    if stated_crs(value) is None:
        return None
    pyproj, spelled = require("pyproj", "gis"), unquoted(value)
    if isinstance(spelled, dict) and "init" in spelled:
        spelled = spelled["init"]
    try:
        crs = pyproj.CRS(spelled.removeprefix("+init=") if isinstance(spelled, str) else spelled)
    except pyproj.exceptions.CRSError:
        said = f" is {brief(value)}, which is not a coordinate system."
        key = None if isinstance(name, Argument) else "network_crs"
        advice = Advice("Name one, as in 'EPSG:4326'.", key=key)
        raise InputError(name, said, advice) from None
    code = crs.to_epsg(min_confidence=70) if isinstance(spelled, dict) else None
    return crs if code is None else pyproj.CRS.from_epsg(code)


def is_utm(crs: Any) -> bool:
    """Say whether a CRS is named as a UTM zone, whose unit is a metre on the ground."""
    return bool(_NAMES_UTM.search(str(crs).lower()))


def is_geographic(crs: Any) -> bool:
    """Say whether a CRS, as an object or by name, is in degrees. An unreadable one is not."""
    if _NAMES_DEGREES.search(str(crs).lower()):
        return True
    try:
        return not is_utm(crs) and bool(getattr(read_crs(crs), "is_geographic", False))
    except (ImportError, InputError):
        return False


def on_globe(points: Floats) -> bool:
    """Say whether all the known points could be longitudes and latitudes."""
    return not (abs(points) > (360, 90)).any()


def looks_like_degrees(points: Floats, span: float = 5.0) -> bool:
    """Guess whether points with no CRS are longitudes and latitudes.

    They are if they cover a patch of the globe under `span` degrees across, away from the origin
    at which drawings start, and are not all whole numbers, as those of a grid are.
    """
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points) or not on_globe(points):
        return False
    return bool(
        np.ptp(points, axis=0).max() < span and abs(points).max() > 5 and (points % 1).any()
    )


def transform(points: Floats, source: Any, target: Any) -> Floats:
    """Return points of shape (n, 2) in another CRS. One that has no place there is infinite."""
    transformer = require("pyproj", "gis").Transformer.from_crs(source, target, always_xy=True)
    # pyproj takes an array of one number for a scalar, which NumPy deprecates.
    x, y = points.T.tolist() if len(points) == 1 else points.T
    return np.column_stack(transformer.transform(x, y))


def utm_zone(points: Floats, crs: Any) -> str:
    """Return the UTM zone of the middle one of `points`: a plane whose unit is the metre."""
    middle = points[np.argsort(points[:, 0])[len(points) // 2]]
    ((lon, lat),) = transform(middle[None], crs, DEGREES)
    if not (math.isfinite(lon) and abs(lat) <= 90):
        said = f"The point {tuple(middle.tolist())} is no place on Earth in {read_crs(crs).name}."
        raise InputError(said, SET_CRS)
    return f"EPSG:{(32601 if lat >= 0 else 32701) + int((lon + 180) % 360 // 6)}"


def metres_per_unit(crs: Any, point: Floats) -> float:
    """Return the metres on the ground in one unit of a projected CRS, near `point`.

    The unit's name is not enough: at latitude 60, a "metre" of Web Mercator is half a metre.
    The answer is NaN for a CRS that cannot be read, and without pyproj for any but UTM.
    """
    if is_utm(crs):
        return 1.0
    try:
        system = read_crs(crs)
        if system is None or system.is_geographic:
            return math.nan
        if system.is_engineering:  # A local grid has a unit, but no place on Earth.
            return float(system.axis_info[0].unit_conversion_factor)
        ends = transform(np.array([point, point + np.array([0, 1])]), system, DEGREES)
    except (ImportError, InputError, RuntimeError):
        return math.nan
    return float(require("pyproj", "gis").Geod(ellps="WGS84").inv(*ends.ravel().tolist())[2])


def on_sphere(offsets: Floats, latitude: Floats) -> Floats:
    """Return small differences of longitude and latitude as metres east and north."""
    east = ((offsets[:, 0] + 180) % 360 - 180) * np.cos(np.radians(latitude))
    return np.column_stack([east, offsets[:, 1]]) * METRES_PER_DEGREE


def bearings(vectors: Floats) -> Floats:
    """Return the degrees clockwise from north of (east, north) vectors, or NaN for a zero one."""
    east, north = vectors.T
    return np.where(np.hypot(east, north) > 0, np.degrees(np.arctan2(east, north)) % 360, np.nan)


def angle(one: Any, other: Any) -> Any:
    """Return the degrees, from 0 to 180, between two bearings or two arrays of them."""
    return abs((one - other + 180) % 360 - 180)


# --------------------------------------------------------------------------------------------------
# The edges' shapes, lengths and directions, and their units, without a geometry library.


UNITS = {
    "length_unit": {"m": 1.0, "km": 1000.0, "ft": 0.3048, "mi": 1609.344},
    "time_unit": {"s": 1.0, "min": 60.0, "h": 3600.0},
    "speed_unit": {"km/h": 1 / 3.6, "mph": 0.44704, "m/s": 1.0},
}
"""The graph attributes that name a unit, and each unit's size in metres and seconds."""
_SPELLED = {
    "m": "meters?|metres?",
    "km": "kilomet(er|re)s?",
    "ft": "f(oo|ee)t",
    "mi": "miles?",
    "s": "sec(ond)?s?",
    "min": "min(ute)?s?",
    "h": "(hr|hour)s?",
    "km/h": "kph|kmh",
}

_REACH = 10.0
"""The metres of road over which its direction at a junction is taken, to ignore small kinks."""
_BLANK = (type(None), float)
_PLAIN_WKT = re.compile(r"LINESTRING ?\([-\d.]+ [-\d.]+,.*\)")


def unit_symbol(kind: str, name: Any) -> str | None:
    """Return the symbol in ``UNITS[kind]`` of a unit as people spell it, or None."""
    text = str(name).strip().lower()
    return next((s for s in UNITS[kind] if re.fullmatch(f"{s}|{_SPELLED.get(s, s)}", text)), None)


def checked_unit(kind: str, name: Any) -> str:
    """Return the symbol of a unit that the user named."""
    symbol = unit_symbol(kind, name)
    if symbol is None:
        choices = listing(list(UNITS[kind]))
        raise InputError(Argument(kind), f" must be one of {choices}, not {brief(name)}.")
    return symbol


class Shapes:
    """Each directed edge as a line from its tail to its head. Unknown coordinates are NaN.

    `length` is each edge's stated length in metres, or NaN. Compared with the drawn lengths, it
    tells the unit of the coordinates.

    Attributes
    ----------
    in_degrees : bool
        Whether x and y are longitude and latitude.
    scale : float
        Metres per unit of y, or NaN if nothing says.
    as_drawn : array of int
        1 for an edge that follows its ``geometry``, -1 for one that runs against it, else 0.
    points, sizes : array
        The points of all the lines, one line after the other, and how many each line has.
    unplaced : array of int
        The edges whose position is unknown.
    """

    def __init__(self, scan: Scan, length: Floats | None = None) -> None:
        self._scan = scan
        self.nodes = _positions(scan)
        drawn, sizes = _own_lines(scan)
        has_line = sizes > 0
        sizes[~has_line] = 2
        self._last = np.cumsum(sizes) - 1
        self._first = self._last - sizes + 1
        tail, head = self.nodes[scan.tail], self.nodes[scan.head]
        points = np.empty((sizes.sum(), 2))
        points[self._first], points[self._last] = tail, head
        points[np.repeat(has_line, sizes)] = drawn

        # A line is turned round if its ends then lie nearer to the edge's own.
        start, end = points[self._first], points[self._last]
        gap = (abs(start - tail) + abs(end - head)).sum(axis=1)
        backwards = (abs(end - tail) + abs(start - head)).sum(axis=1) < gap
        self.as_drawn: Ints = np.where(backwards, -1, 1) * has_line
        backwards[self._returning_loops(points)] = True
        index = np.arange(len(points))
        mirrored = np.repeat(self._first + self._last, sizes) - index
        self.points: Floats = points[np.where(np.repeat(backwards, sizes), mirrored, index)]
        self.sizes: Ints = sizes
        self.unplaced = np.flatnonzero(
            np.isnan(self.points[self._first] + self.points[self._last]).any(axis=1)
        )
        self.crs = stated_crs(scan.graph.graph.get("crs"))
        self.calibrate(np.full(len(sizes), np.nan) if length is None else length)

    @cached_property
    def lines(self) -> list[Floats]:
        """Each edge's points, from its tail to its head."""
        bounds = zip(self._first.tolist(), self._last.tolist(), strict=True)
        return [self.points[first : last + 1] for first, last in bounds]

    def _returning_loops(self, points: Floats) -> list[int]:
        """Return the loops that run against their line: of two that share a line, one does."""
        scan, returning = self._scan, []
        first_on_line: dict[bytes, int] = {}
        for i in np.flatnonzero(scan.tail == scan.head).tolist():
            twin = first_on_line.setdefault(points[self._first[i] : self._last[i] + 1].tobytes(), i)
            if twin != i:
                returning.append(twin if str(scan.edge_data[twin].get("reversed")) == "True" else i)
        return returning

    def calibrate(self, length: Floats) -> None:
        """Settle the coordinates' unit by the CRS, or else by the edges' lengths in metres."""
        drawn = self.drawn()
        known = (drawn > 0) & (length > 0)
        usual = float(np.median(length[known] / drawn[known])) if known.any() else math.nan
        # No projection has a unit of 10 km, and a degree is longer than that up to latitude 85.
        self.in_degrees = on_globe(self.points) and (is_geographic(self.crs) or usual > 1e4)
        if self.in_degrees:
            self.scale = METRES_PER_DEGREE
        else:
            self.scale = self._scale_of_crs if math.isnan(usual) or is_utm(self.crs) else usual

    @cached_property
    def _scale_of_crs(self) -> float:
        placed = self.points[np.isfinite(self.points).all(axis=1)]
        return metres_per_unit(self.crs, np.median(placed, axis=0)) if len(placed) else math.nan

    def _lengths(self, steps: Floats) -> Floats:
        sizes = np.append(np.hypot(*steps.T), 0.0)
        sizes[self._last] = 0.0
        return np.add.reduceat(sizes, self._first)

    def flat(self, offsets: Floats, latitude: Floats) -> Floats:
        """Return differences of coordinates as east and north, in metres if the unit is known."""
        if self.in_degrees:
            return on_sphere(offsets, latitude)
        return offsets if math.isnan(self.scale) else offsets * self.scale

    def _steps(self) -> Floats:
        """Return the vector from each point to the next, or zero from one line to the next."""
        y = self.points[:, 1]
        steps = self.flat(np.diff(self.points, axis=0), (y[1:] + y[:-1]) / 2)
        steps[self._last[:-1]] = 0.0
        return steps

    def drawn(self) -> Floats:
        """Return each edge's length in the coordinates' own unit, or NaN."""
        return self._lengths(np.diff(self.points, axis=0))

    def lengths(self) -> Floats:
        """Return each edge's drawn length in metres, or NaN."""
        return self._lengths(self._steps()) * (math.nan if math.isnan(self.scale) else 1.0)

    def surveyed(self) -> Floats:
        """Return each edge's length in metres by the map alone, or NaN.

        Call this before `calibrate`, which lets the stated lengths set the map's scale.
        With no CRS, coordinates are tried as degrees if they look like a place: on the globe, away
        from the origin that drawings start at, and with edges under a fifth of a degree.
        """
        if not math.isnan(self.scale) or len(self.unplaced) == len(self.sizes):
            return self.lengths()
        drawn = self.drawn()
        if self.crs is not None:
            return drawn * math.nan
        if on_globe(self.points) and np.nanmax(abs(self.points)) > 2 and np.nanmedian(drawn) < 0.2:
            return self._lengths(on_sphere(np.diff(self.points, axis=0), self.points[1:, 1]))
        return drawn * math.nan

    def merged(self) -> Bools:
        """Return which nodes stand for several, after OSMnx's ``consolidate_intersections``."""
        originals = self._scan.node_items().values("osmid_original")
        return np.array([ids is not None and is_list(unquoted(ids)) for ids in originals])

    def directions(self) -> tuple[Floats, Floats]:
        """Return unit vectors of travel at each edge's start and end, or zeros if unknown."""
        steps = np.vstack([np.zeros((1, 2)), np.nan_to_num(self._steps())])
        along, path = np.cumsum(np.hypot(*steps.T)), np.cumsum(steps, axis=0)

        # OSMnx joins a street to a merged node by a stub, which is no part of the street.
        # A loop has one at its start only.
        merged, tail, head = self.merged(), self._scan.tail, self._scan.head
        first, last = self._first + merged[tail], self._last - (merged[head] & (tail != head))
        begin = along[np.where(first < last, first, self._first)]
        end = along[np.where(first < last, last, self._last)]
        reach = np.minimum(_REACH, (end - begin) / 4)

        def chord(a: Floats, b: Floats) -> Floats:
            vectors = np.column_stack(
                [np.interp(b, along, axis) - np.interp(a, along, axis) for axis in path.T]
            )
            # An edge of no length, but for rounding, has no direction.
            return ratio(vectors, np.hypot(*vectors.T)[:, None]) * (reach > 1e-6)[:, None]

        return chord(begin, begin + reach), chord(end - reach, end)


def _positions(scan: Scan) -> Floats:
    nodes = scan.node_items()
    x, y = (plain(nodes.values(axis), least=-math.inf) for axis in "xy")
    if x is None or y is None:
        return np.array([_position(scan, i) for i in range(len(scan.nodes))])
    return np.column_stack([x, y])


def _position(scan: Scan, i: int) -> tuple[float, float]:
    data = scan.node_data[i]
    x, y = data.get("x", data.get("x_coord")), data.get("y", data.get("y_coord"))  # As in GMNS.
    try:
        point = (math.nan if x is None else float(x), math.nan if y is None else float(y))
        if not any(map(math.isinf, point)):
            return point
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"Node {brief(scan.nodes[i])} is at x={brief(x)}, y={brief(y)}. Give two finite numbers."
    )


def _own_lines(scan: Scan) -> tuple[Floats, Ints]:
    """Return the points of all the edges' geometries, and how many of them each edge has."""
    shapes, sizes = scan.edge_items().values("geometry"), np.zeros(len(scan.tail), dtype=np.intp)
    # A table leaves NaN where a cell is blank.
    drawn = [i for i, shape in enumerate(shapes) if not isinstance(shape, _BLANK)]
    if "geom" not in scan.edge_items().names:
        with suppress(ValueError):
            points, sizes[drawn] = _all_at_once([shapes[i] for i in drawn])
            if (
                np.isfinite(points).all()
                and (sizes[drawn] > 1).all()
                and len(points) == sizes.sum()
            ):
                return points[:, :2], sizes
    lines = [own_line(scan, i) for i in range(len(shapes))]
    sizes[:] = [0 if line is None else len(line) for line in lines]
    return np.concatenate([np.empty((0, 2)), *(line for line in lines if line is not None)]), sizes


def _all_at_once(shapes: list[Any]) -> tuple[Floats, Any]:
    """Read LineStrings, or their usual WKT, many times faster than one by one.

    Anything else is a ValueError, and is left to `own_line`, which names the edge at fault.
    """
    kinds, shapely = set(map(type, shapes)), sys.modules.get("shapely")
    if not shapes:
        return np.empty((0, 2)), []
    if shapely and kinds == {shapely.LineString}:
        array = np.fromiter(shapes, dtype=object)
        return shapely.get_coordinates(array), shapely.get_num_coordinates(array)
    if kinds != {str} or not all(map(_PLAIN_WKT.fullmatch, shapes)):
        raise ValueError
    rows = "\n".join(text.partition("(")[2][:-1] for text in shapes).replace(",", "\n")
    points = np.loadtxt(io.StringIO(rows), ndmin=2, comments=None)
    return points, [text.count(",") + 1 for text in shapes]


def own_line(scan: Scan, i: int) -> Floats | None:
    """Return the points of an edge's ``geometry`` as stored, or None if it has none."""
    data = scan.edge_data[i]
    shape = data.get("geometry")
    if shape is None and "geom" in data and "LINESTRING" in str(data["geom"]):  # As in cityseer.
        shape = data["geom"]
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
