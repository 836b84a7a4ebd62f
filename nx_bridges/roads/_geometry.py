"""Where the streets are: coordinate systems, units, bearings, and each edge's line.

No geometry library is needed. pyproj reads and transforms every coordinate reference system (CRS).
But longitude and latitude and the UTM zones, in which OSMnx keeps its graphs, are also recognised
by name, so that such graphs are measured with no extra.

`edge_lines` reads the edges' geometries, for measuring, for GIS layers and for pictures alike.
`Shapes` adds what a road model needs: lengths in metres, and directions at the junctions.
"""

import io
import math
import re
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from .._core.arrays import Bools, Floats, Ints, ratio, runs
from .._utils.errors import Advice, InputError, arg, brief, listing, require
from .._utils.files import is_missing
from .._utils.values import is_list, plain, unquoted
from ..bridge._graph import Scan

DEGREES = "EPSG:4326"
"""Longitude and latitude on WGS 84."""
METRES_PER_DEGREE = 6_371_009 * math.pi / 180
"""The length of a degree of latitude on a sphere of the Earth's mean radius, as in OSMnx."""
SET_CRS = Advice("Set G.graph['crs'] to the graph's coordinate system.", key="network_crs")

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

_OWN_CRS = "The graph's crs"
_NAMES_DEGREES = re.compile(r"longlat|latlon|crs:?84|^geog|^wgs ?84$|^(\D*epsg\W+)?4[0-3]\d\d\W*$")
_NAMES_WGS84 = re.compile(r"crs:?84|^wgs ?84$|^(\D*epsg\W+)?4326\W*$|longlat.*datum=wgs84")
_NAMES_UTM = re.compile(r"(?s)^(?!.*(ft|foot|feet|km)).*utm|(^|epsg\W+)(32[67]|258|269)\d\d\b")
_REACH = 10.0
"""The metres of road over which its direction at a junction is taken, to ignore small kinks."""
_REGION = 30.0
"""The most degrees of longitude in a map that is drawn across the antimeridian. A wider one is a
map of the world, whose reader expects the usual longitudes."""
_BLANK = (type(None), float)
"""The types of a missing geometry. A table leaves NaN where a cell is blank."""
_NO_POINTS = np.empty((0, 2))
_PLAIN_WKT = re.compile(r"LINESTRING ?\([-\d.]+ [-\d.]+,.*\)")


# Coordinate systems


def stated_crs(value: Any) -> Any:
    """Return `value`, or None if it is a blank such as the "None" or "nan" of a saved graph."""
    return None if is_missing(str(value).strip() or None) else value


def read_crs(value: Any, name: str = _OWN_CRS) -> Any:
    """Return a ``pyproj.CRS``, or None for a blank. An error calls the value `name`.

    This accepts all that pyproj does, and the dict that OSMnx 0.x saved as text.
    """
    if stated_crs(value) is None:
        return None
    pyproj = require("pyproj", "gis")
    spelled = unquoted(value)
    if isinstance(spelled, dict) and "init" in spelled:
        spelled = spelled["init"]
    try:
        crs = pyproj.CRS(spelled.removeprefix("+init=") if isinstance(spelled, str) else spelled)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"{name} is {brief(value)}, which is not a coordinate system.",
            Advice("Name one, as in 'EPSG:4326'.", key="network_crs" if name == _OWN_CRS else None),
        ) from None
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


def is_wgs84(crs: Any) -> bool:
    """Say whether a CRS is named as longitude and latitude on WGS 84."""
    return bool(_NAMES_WGS84.search(str(crs).lower()))


def degrees_per_unit(crs: Any) -> float:
    """Return the size of a geographic CRS's unit: 0.9 for grads, and 1 if nothing says."""
    if not is_wgs84(crs):
        with suppress(ImportError, InputError):
            if getattr(system := read_crs(crs), "is_geographic", False):
                return round(math.degrees(system.axis_info[0].unit_conversion_factor), 12)
    return 1.0


def unwrapped(degrees: Floats) -> Floats:
    """Return the points with longitudes that run on past 180, if that keeps a region whole."""
    eastward = degrees[:, 0] % 360
    if np.ptp(degrees[:, 0]) > 180 and np.ptp(eastward) < _REGION:
        return np.column_stack([eastward, degrees[:, 1]])
    return degrees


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
    is_patch = np.ptp(points, axis=0).max() < span
    return bool(is_patch and abs(points).max() > 5 and (points % 1).any())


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
    first_zone = 32601 if lat >= 0 else 32701  # Each zone is 6 degrees wide, from 180 west.
    return f"EPSG:{first_zone + int((lon + 180) % 360 // 6)}"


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
    *_, metres = require("pyproj", "gis").Geod(ellps="WGS84").inv(*ends.ravel().tolist())
    return float(metres)


# Distances, bearings and units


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


def unit_symbol(kind: str, name: Any) -> str | None:
    """Return the symbol in ``UNITS[kind]`` of a unit as people spell it, or None."""
    text = str(name).strip().lower()
    return next((s for s in UNITS[kind] if re.fullmatch(f"{s}|{_SPELLED.get(s, s)}", text)), None)


def checked_unit(kind: str, name: Any) -> str:
    """Return the symbol of a unit that the user named."""
    symbol = unit_symbol(kind, name)
    if symbol is None:
        choices = listing(list(UNITS[kind]))
        raise InputError(f"{arg(kind)} must be one of {choices}, not {brief(name)}.")
    return symbol


# Lines


def interpolated(distances: Any, along: Floats, points: Floats) -> Floats:
    """Return the points at these distances on a line whose own `points` are so far `along` it."""
    return np.column_stack([np.interp(distances, along, axis) for axis in points.T])


def unit_vectors(vectors: Floats) -> Floats:
    """Return the vectors with a length of 1. A zero vector stays zero."""
    return ratio(vectors, np.hypot(*vectors.T)[:, None])


class Lines:
    """Polylines, one after the other. Line i has `sizes[i]` of the `points`, `first` to `last`."""

    def __init__(self, points: Floats, sizes: Ints) -> None:
        self.points = points
        self.sizes = sizes
        self.last = np.cumsum(sizes) - 1
        self.first = self.last - sizes + 1

    def line(self, i: int) -> Floats:
        return self.points[self.first[i] : self.last[i] + 1]

    def only(self, chosen: Ints) -> "Lines":
        """Return the lines at these positions."""
        sizes = self.sizes[chosen]
        return Lines(self.points[runs(self.first[chosen], sizes)], sizes)

    def turn_round(self, backwards: Bools) -> None:
        """Reverse the lines that are marked."""
        moved = np.flatnonzero(np.repeat(backwards, self.sizes))
        mirror = np.repeat((self.first + self.last)[backwards], self.sizes[backwards])
        self.points[moved] = self.points[mirror - moved]

    def summed(self, by_step: Floats) -> Floats:
        """Return each line's total of a value on the steps from each point to the next."""
        by_point = np.append(by_step, 0.0)
        by_point[self.last] = 0.0
        return np.add.reduceat(by_point, self.first)

    def miss(self, starts: Floats, ends: Floats) -> Floats:
        """Return how far the two ends of each line lie from these points, in x and y together."""
        off = abs(self.points[self.first] - starts) + abs(self.points[self.last] - ends)
        return off.sum(axis=1)


def edge_lines(scan: Scan, nodes: Floats, curved: Sequence[int]) -> tuple[Lines, Ints]:
    """Return each edge's line from its tail to its head, and how it runs, as `Shapes.as_drawn`.

    The edges at the positions `curved` follow their geometry if they have one. The others run
    straight between the points of their `nodes`.
    """
    drawn, sizes = _own_lines(scan, curved)
    has_line = sizes > 0
    sizes[~has_line] = 2
    tail, head = nodes[scan.tail], nodes[scan.head]
    lines = Lines(np.empty((sizes.sum(), 2)), sizes)
    lines.points[lines.first] = tail
    lines.points[lines.last] = head
    lines.points[np.repeat(has_line, sizes)] = drawn
    backwards = lines.miss(head, tail) < lines.miss(tail, head)
    lines.turn_round(backwards)
    return lines, np.where(backwards, -1, 1) * has_line


def street_scan(scan: Scan) -> Scan:
    """Return `scan`, or refuse it if it is of a line graph, whose nodes are no points."""
    if scan.is_line_graph:
        remedy = "Pass the street graph that it was made from."
        raise InputError("The graph is a line graph.", remedy)
    return scan


class Shapes(Lines):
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
    unplaced : array of int
        The edges whose position is unknown.
    """

    def __init__(self, scan: Scan, length: Floats | None = None) -> None:
        self._scan = scan
        self.nodes = _positions(scan)
        lines, self.as_drawn = edge_lines(scan, self.nodes, range(len(scan.tail)))
        super().__init__(lines.points, lines.sizes)
        self.turn_round(self._returning_loops())
        ends = self.points[self.first] + self.points[self.last]
        self.unplaced = np.flatnonzero(np.isnan(ends).any(axis=1))
        self.crs = stated_crs(scan.graph.graph.get("crs"))
        self.calibrate(np.full(len(self.sizes), np.nan) if length is None else length)

    @cached_property
    def lines(self) -> list[Floats]:
        """Each edge's points, from its tail to its head."""
        bounds = zip(self.first.tolist(), self.last.tolist(), strict=True)
        return [self.points[first : last + 1] for first, last in bounds]

    def _returning_loops(self) -> Bools:
        """Mark the loops that run against their line: of two that share a line, one does."""
        scan = self._scan
        returning = np.zeros(len(self.sizes), dtype=bool)
        first_on_line: dict[bytes, int] = {}
        for i in np.flatnonzero(scan.tail == scan.head).tolist():
            twin = first_on_line.setdefault(self.line(i).tobytes(), i)
            if twin != i:
                returning[twin if str(scan.edge_data[twin].get("reversed")) == "True" else i] = True
        return returning

    def calibrate(self, length: Floats) -> None:
        """Settle the coordinates' unit by the CRS, or else by the edges' lengths in metres."""
        drawn = self.drawn()
        known = (drawn > 0) & (length > 0)
        usual = float(np.median(length[known] / drawn[known])) if known.any() else math.nan
        # No projection has a unit of 10 km, and a degree is longer than that up to latitude 85.
        self.in_degrees = on_globe(self.points) and (is_geographic(self.crs) or usual > 1e4)
        if self.in_degrees:
            self.scale = METRES_PER_DEGREE * degrees_per_unit(self.crs)
        else:
            self.scale = self._scale_of_crs if math.isnan(usual) or is_utm(self.crs) else usual

    @cached_property
    def _scale_of_crs(self) -> float:
        placed = self.points[np.isfinite(self.points).all(axis=1)]
        return metres_per_unit(self.crs, np.median(placed, axis=0)) if len(placed) else math.nan

    def _lengths(self, steps: Floats) -> Floats:
        return self.summed(np.hypot(*steps.T))

    def flat(self, offsets: Floats, latitude: Floats) -> Floats:
        """Return differences of coordinates as east and north, in metres if the unit is known."""
        if self.in_degrees:
            degrees = self.scale / METRES_PER_DEGREE
            return on_sphere(offsets * degrees, latitude * degrees)
        return offsets if math.isnan(self.scale) else offsets * self.scale

    def _steps(self) -> Floats:
        """Return the vector from each point to the next, or zero from one line to the next."""
        y = self.points[:, 1]
        steps = self.flat(np.diff(self.points, axis=0), (y[1:] + y[:-1]) / 2)
        steps[self.last[:-1]] = 0.0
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
        is_place = self.crs is None and on_globe(self.points) and np.nanmax(abs(self.points)) > 2
        if is_place and np.nanmedian(drawn) < 0.2:
            return self._lengths(on_sphere(np.diff(self.points, axis=0), self.points[1:, 1]))
        return drawn * math.nan

    def merged(self) -> Bools:
        """Return which nodes stand for several, after OSMnx's ``consolidate_intersections``."""
        originals = self._scan.node_items().values("osmid_original")
        return np.array([ids is not None and is_list(unquoted(ids)) for ids in originals])

    def directions(self) -> tuple[Floats, Floats]:
        """Return unit vectors of travel at each edge's start and end, or zeros if unknown."""
        steps = np.vstack([np.zeros((1, 2)), np.nan_to_num(self._steps())])
        along = np.cumsum(np.hypot(*steps.T))
        path = np.cumsum(steps, axis=0)

        # OSMnx joins a street to a merged node by a stub, which is no part of the street.
        # A loop has one at its start only.
        merged = self.merged()
        tail, head = self._scan.tail, self._scan.head
        first = self.first + merged[tail]
        last = self.last - (merged[head] & (tail != head))
        begin = along[np.where(first < last, first, self.first)]
        end = along[np.where(first < last, last, self.last)]
        reach = np.minimum(_REACH, (end - begin) / 4)

        def chord(a: Floats, b: Floats) -> Floats:
            vectors = interpolated(b, along, path) - interpolated(a, along, path)
            # An edge of no length, but for rounding, has no direction.
            return unit_vectors(vectors) * (reach > 1e-6)[:, None]

        return chord(begin, begin + reach), chord(end - reach, end)


# Reading the graph's attributes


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
        f"Node {brief(scan.nodes[i])} is at x={brief(x)}, y={brief(y)}.", "Give two finite numbers."
    )


def _own_lines(scan: Scan, curved: Sequence[int]) -> tuple[Floats, Ints]:
    """Return the points of these edges' geometries, and how many of them each edge has."""
    shapes = scan.edge_items().values("geometry")
    sizes = np.zeros(len(shapes), dtype=np.intp)
    drawn = [i for i in curved if not isinstance(shapes[i], _BLANK)]
    if "geom" not in scan.edge_items().names:
        with suppress(ValueError):
            points, sizes[drawn] = _all_at_once([shapes[i] for i in drawn])
            are_lines = (sizes[drawn] > 1).all() and len(points) == sizes.sum()
            if are_lines and np.isfinite(points).all():
                return points[:, :2], sizes
    lines = [_own_line(scan, i) for i in curved]
    sizes[list(curved)] = list(map(len, lines))
    return np.concatenate([_NO_POINTS, *lines]), sizes


def _all_at_once(shapes: list[Any]) -> tuple[Floats, Any]:
    """Read LineStrings, or their usual WKT, many times faster than one by one.

    Anything else is a ValueError, and is left to `_own_line`, which names the edge at fault.
    """
    if not shapes:
        return _NO_POINTS, []
    kinds = set(map(type, shapes))
    shapely = sys.modules.get("shapely")
    if shapely and kinds == {shapely.LineString}:
        array = np.fromiter(shapes, dtype=object)
        return shapely.get_coordinates(array), shapely.get_num_coordinates(array)
    if kinds != {str} or not all(map(_PLAIN_WKT.fullmatch, shapes)):
        raise ValueError
    rows = "\n".join(text.partition("(")[2][:-1] for text in shapes).replace(",", "\n")
    points = np.loadtxt(io.StringIO(rows), ndmin=2, comments=None)
    return points, [text.count(",") + 1 for text in shapes]


def _own_line(scan: Scan, i: int) -> Floats:
    """Return the points of an edge's ``geometry`` as stored. A blank has none."""
    data = scan.edge_data[i]
    shape = data.get("geometry")
    if shape is None and "geom" in data and "LINESTRING" in str(data["geom"]):  # As in cityseer.
        shape = data["geom"]
    try:
        return _coordinates(shape)
    except (ValueError, TypeError, IndexError, NotImplementedError):
        raise InputError(
            f"The geometry of edge {brief(scan.edges[i])} is {brief(shape)}.",
            "Give a LineString, its WKT or a list of points, or leave it out.",
        ) from None


def _coordinates(shape: Any) -> Floats:
    """Read a LineString or a MultiLineString, its WKT, or a list of points."""
    shape = shape.wkt if hasattr(shape, "geoms") else unquoted(shape)
    if isinstance(shape, str | float) or shape is None:
        text = str(shape).strip().upper()
        if text in ("", "NAN", "NONE") or text.endswith("EMPTY"):
            return _NO_POINTS
        match = re.fullmatch(r"(?:MULTI)?LINESTRING\s*Z?M?\s*\((.*)\)", text, re.DOTALL)
        if not match:
            raise ValueError
        shape = [point.split() for point in re.sub("[()]", "", match[1]).split(",")]
    line = np.array(getattr(shape, "coords", shape), dtype=float)
    if not line.size:
        return _NO_POINTS
    if len(line) < 2 or line.shape[1] < 2 or not np.isfinite(line[:, :2]).all():
        raise ValueError
    return line[:, :2]
