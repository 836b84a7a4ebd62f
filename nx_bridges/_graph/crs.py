"""Coordinate reference systems (CRS) and compass bearings.

pyproj reads and transforms every CRS. Longitude and latitude and the UTM zones, in which OSMnx
keeps its graphs, are also recognised by name, so that such graphs are measured with no extra.
"""

import math
import re
from typing import Any

import numpy as np

from .._advice import Advice, Argument
from .._core.arrays import Floats
from .._errors import InputError, brief
from .._files.cells import is_missing
from .._optional import require
from .._values import unquoted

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
