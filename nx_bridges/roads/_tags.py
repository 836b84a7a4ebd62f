"""What a road's tags say, and what its class is taken to be like where they are silent.

Tags are OpenStreetMap's, in the forms that OSMnx, pyrosm and GraphML leave them in. `values` turns
any of those forms into a `Tag`. The rest reads a tag as a class of road, a speed or a size, a right
of access, or a direction.
"""

import math
import re
from collections.abc import Collection, Iterable
from statistics import fmean
from typing import Any, NamedTuple
from weakref import WeakSet

from .._utils.errors import listing, warn
from .._utils.values import is_list

Tag = tuple[str, ...]
"""A tag's values, sorted and in lower case. It is empty if the tag is missing."""

_MISSING = {"", "nan", "none", "null", "<na>"}


def values(raw: Any) -> Tag:
    """Split a tag into its values, be it a list, a list saved as text, "50|70" or "50;70".

    OSMnx lists the values of merged ways in no particular order, so none is kept.
    """
    if raw is None or (type(raw) is float and math.isnan(raw)):
        return ()
    if type(raw) is int:  # Ids are too many to be cached, and need no splitting.
        return (str(raw),)
    if is_list(raw) or isinstance(raw, set | frozenset):
        return tuple(sorted({value for item in raw for value in values(item)}))
    text = str(raw).strip().lower()
    if text.startswith("[") and text.endswith("]"):
        # literal_eval would refuse the bare nan in the lists that pyrosm makes.
        items = re.findall(r"""u?'((?:\\.|[^'])*)'|u?"([^"]*)"|([^][,\s]+)""", text)
        return values(["".join(item).replace("\\'", "'") for item in items])
    return tuple(sorted({part.strip() for part in re.split("[|;]", text)} - _MISSING))


# Classes of road


class RoadClass(NamedTuple):
    """The defaults for one value of the `highway` tag. They are judgement, not measurement.

    A preference is relative to a car's for a residential street, and 0 closes the class.
    """

    speed: float
    """The usual speed of motor traffic, in km/h."""
    car: float
    truck: float
    bicycle: float
    pedestrian: float
    parking: bool
    """Whether trips start and end along it."""


UNKNOWN = RoadClass(20, 1, 1, 1, 1, True)
"""A road with no class, or one not listed. Its speed is that of a journey in town, with stops."""

NOT_IN_USE = (
    *("construction", "proposed", "planned", "abandoned", "disused", "razed", "dismantled"),
    *("demolished", "no", "raceway", "rest_area", "services"),
)
"""Classes that are closed whatever the access tags say. The last two are outlines of areas."""

CLASSES = {
    "motorway": RoadClass(100, 8, 12, 0, 0, False),
    "motorway_link": RoadClass(60, 3, 4, 0, 0, False),
    "trunk": RoadClass(80, 6, 9, 0.3, 0.3, False),
    "trunk_link": RoadClass(50, 3, 4, 0.3, 0.3, False),
    "primary": RoadClass(50, 4, 6, 1, 1, True),
    "primary_link": RoadClass(40, 2, 3, 0.5, 0.5, False),
    "secondary": RoadClass(50, 3, 4, 1, 1, True),
    "secondary_link": RoadClass(40, 2, 2, 0.5, 0.5, False),
    "tertiary": RoadClass(40, 2, 2, 1.5, 1, True),
    "tertiary_link": RoadClass(30, 1.5, 1.5, 1, 1, False),
    "unclassified": RoadClass(30, 1, 1, 1, 1, True),
    "residential": RoadClass(30, 1, 0.4, 1, 1, True),
    "living_street": RoadClass(10, 0.3, 0.05, 1, 1.5, True),
    "service": RoadClass(15, 0.2, 0.2, 0.3, 0.5, True),
    "track": RoadClass(15, 0.05, 0.02, 0.3, 0.5, True),
    "cycleway": RoadClass(15, 0, 0, 3, 0.5, True),
    "path": RoadClass(5, 0, 0, 1, 1, True),
    "pedestrian": RoadClass(5, 0, 0, 0.3, 3, True),
    "footway": RoadClass(5, 0, 0, 0, 2, True),
    **dict.fromkeys(
        ("steps", "escalator", "elevator", "corridor", "platform", "bridleway"),
        RoadClass(5, 0, 0, 0, 0.5, True),
    ),
    **dict.fromkeys(("via_ferrata", "ladder", "bus_stop"), RoadClass(5, 0, 0, 0, 0.05, True)),
    **dict.fromkeys(("busway", "bus_guideway", "escape"), RoadClass(40, 0, 0, 0, 0, False)),
    **dict.fromkeys(NOT_IN_USE, RoadClass(30, 0, 0, 0, 0, False)),
    # A connector is a planning model's link between a zone and the streets.
    "connector": RoadClass(30, 1, 1, 1, 1, False),
}

OTHER_CLASS_TAGS = ("facility_type", "link_type_name", "fclass")
"""Where GMNS, osm2gmns and Geofabrik's shapefiles keep a road's class."""

_FUNCTIONAL = {
    "^track_grade": "track",  # Geofabrik's shapefiles have five of these.
    "connector|centroid": "connector",
    "ramp": "motorway_link",
    "freeway|interstate": "motorway",
    "expressway": "trunk",
    "(principal|major).*arterial": "primary",
    "arterial": "secondary",
    "minor.*collector": "unclassified",
    "collector": "tertiary",
    "local": "residential",
}
"""The functional classes of planning models, as OSM's. The first that matches decides."""
_NO_ROAD = re.compile(
    "trail|path|walk|foot|pedestrian|stair|steps|bike|cycl|bridle|horse|greenway|rail|tram|train"
    "|subway|transit(?!i)|bus(?!i)|boat|ferry|canal|water|proposed|planned|future|abandoned|closed"
)
"""With one of these words, as in "Local Trail" or "Boat Ramp", a name is no functional class."""

WARNED_OF_CLASSES: WeakSet[Any] = WeakSet()
"""The graphs whose unknown classes were named as they were read, which is not done twice."""


def classes(names: Tag) -> list[RoadClass]:
    """Return the classes of an edge, which has several if it was merged from several ways."""
    return [CLASSES.get(name, UNKNOWN) for name in names] or [UNKNOWN]


def usual_speed(names: Tag) -> float:
    """Return the mean km/h of an edge's classes."""
    return fmean(road.speed for road in classes(names))


def as_highway(name: str) -> str:
    """Return OSM's name for a functional class such as "minor arterial", or else `name`."""
    matches = (osm for words, osm in _FUNCTIONAL.items() if re.search(words, name))
    return name if name in CLASSES or _NO_ROAD.search(name) else next(matches, name)


# Speeds and sizes

_MEASURE = re.compile(r"(\d+(?:[.,]\d+)?)\s*([a-z/]*)")
_FEET = re.compile(r"(\d+)\s*(?:'|ft)\s*(?:(\d+(?:\.\d+)?)\s*(?:\"|''|in)?)?")
_ZONE = re.compile(r"(?:([a-z]{2})[a-z-]*:)?zone:?(\d+)")

_MPH = 1.609344
"""One mile an hour, in km/h."""
_KPH = {"": 1.0, "km/h": 1.0, "kmh": 1.0, "kph": 1.0, "mph": _MPH, "knots": 1.852}
TONNES = {"": 1.0, "t": 1.0, "kg": 1e-3, "st": 0.90718474, "lt": 1.0160469, "lbs": 4.5359237e-4}
METRES = {"": 1.0, "m": 1.0, "cm": 0.01, "ft": 0.3048}

# These speed limits are given by name. Each has its usual km/h, and a country has its own entry
# where its limit differs from that by over a fifth.
_IMPLIED = {
    "walk": 6.0,
    "living_street": 20.0,
    "bicycle_road": 30.0,
    "cyclestreet": 30.0,
    "urban": 50.0,
    "rural": 90.0,
    "trunk": 100.0,
    "motorway": 120.0,
    "nsl_restricted": 30 * _MPH,
    "nsl_single": 60 * _MPH,
    "nsl_dual": 70 * _MPH,
    "pedestrian_zone": 20.0,
    "express": 100.0,
    "motorway_urban": 90.0,
    **dict.fromkeys(("urban_motorway", "urban_trunk", "ca-sk:nsl"), 80.0),
    "rs:living_street": 10.0,
    "de:living_street": 15.0,
    **dict.fromkeys(("be-bru:urban", "ph:urban", "uz:living_street"), 30.0),
    "ar:urban": 40.0,
    **dict.fromkeys(("by:urban", "ru:urban", "jp:nsl"), 60.0),
    **dict.fromkeys(("ar:urban:primary", "ar:urban:secondary"), 60.0),
    "ca-ab:urban": 65.0,
    "uz:urban": 70.0,
    **dict.fromkeys(("be-bru:rural", "be-vlg:rural", "se:rural"), 70.0),
}


def speed(tag: Tag) -> float:
    """Return the mean of the speeds in km/h, as OSMnx does, or NaN if there is none."""
    return _positive_mean(map(_speed, tag))


def mean(tag: Tag) -> float:
    """Return the mean of the plain numbers above 0, or NaN if there is none."""
    return _positive_mean(_measure(value, {"": 1.0}) for value in tag)


def limit(tag: Tag, units: dict[str, float]) -> float:
    """Return the lowest of the limits in `TONNES` or `METRES`, or infinity if there is none."""
    sizes = (_measure(value, units) for value in tag)
    return min((size for size in sizes if size > 0), default=math.inf)


def _positive_mean(amounts: Iterable[float]) -> float:
    return fmean([amount for amount in amounts if amount > 0] or [math.nan])


def _speed(value: str) -> float:
    """Read "50", "30 mph", "de:zone:30" or "ru:urban" as km/h, or return NaN."""
    if zone := _ZONE.fullmatch(value):
        return float(zone[2]) * (_MPH if zone[1] in ("gb", "uk", "us") else 1.0)
    return _IMPLIED.get(value) or _IMPLIED.get(value.rpartition(":")[2]) or _measure(value, _KPH)


def _measure(value: str, units: dict[str, float]) -> float:
    """Read a number with one of these `units`, such as "3,5 t" or "12 ft 6 in", or return NaN."""
    if "ft" in units and (feet := _FEET.fullmatch(value)):
        return (float(feet[1]) + float(feet[2] or 0) / 12) * units["ft"]
    match = _MEASURE.fullmatch(re.sub(r"(?<=\d),(?=\d{3}\s*(lbs|kg))", "", value))
    return float(match[1].replace(",", ".")) * units.get(match[2], math.nan) if match else math.nan


# Access in the networks of planning models

_CARS = {"auto", "car", "drive", "sov", "hov", "hov2", "hov3", "hov3+", "c"}
USES = {
    "motorcar": _CARS,
    "motor_vehicle": _CARS,
    "hgv": {"truck", "hgv"},
    "bus": {"bus", "transit"},
    "bicycle": {"bike", "bicycle", "b"},
    "foot": {"walk", "pedestrian", "ped", "p"},
}
"""For each of OSM's access tags, the words in GMNS's ``allowed_uses`` that open a link."""


def access_by_uses(access: str, all_uses: set[Tag]) -> dict[Tag, Tag]:
    """Return what each value of ``allowed_uses`` in a network means for one of OSM's access tags.

    Some models write initials, as in "cpbt" for car, pedestrian, bicycle and transit. A mode that
    no link names is not restricted. Trucks and buses go where cars do, since GMNS counts them as
    "auto", unless the network lists them beside cars.
    """
    words = {uses: _words_of_uses(" ".join(uses)) for uses in all_uses}
    known = set().union(*USES.values(), {"rail", "t", "all"})
    unknown = sorted(set().union(*words.values()) - known)
    if unknown and access == "motorcar":
        warn(
            f"In allowed_uses, {listing(unknown)} is not understood, so it closes no link.",
            "The usual words are auto, truck, bus, bike, walk and all.",
        )
    opening = USES[access]
    open_links = [named for named in words.values() if named & opening]
    if access in ("hgv", "bus"):
        is_restricted = any(named & _CARS for named in open_links)
    else:
        is_restricted = opening is _CARS or bool(open_links)

    def answer(named: set[str]) -> Tag:
        if named & opening:
            return ("yes",)
        return ("no",) if is_restricted and named and named <= known - {"all"} else ()

    return {uses: answer(named) for uses, named in words.items()}


def _words_of_uses(text: str) -> set[str]:
    return set(text if re.fullmatch("[cpbt]+", text) else re.findall(r"[\w+]+", text))


# The words by which maps and GIS layers say that a street is one-way

YES = frozenset({"true", "yes", "y", "1", "1.0", "t", "forward"})
NO = frozenset({"false", "no", "n", "0", "0.0", "f", "both"})
BACKWARDS = frozenset({"-1", "-1.0", "reverse", "backward"})

_CODES = {"f": "yes", "ft": "yes", "t": "-1", "tf": "-1", "b": "no"}


def direction_codes(words: Collection[str], fields: Collection[str]) -> dict[str, str]:
    """Return OpenStreetMap's word for each direction code, or nothing if `words` are not codes.

    Geofabrik's shapefiles write F for "only as drawn", T for "only against the line" and B for
    both, and ArcGIS writes FT and TF. Elsewhere T and F mean true and false. The other codes tell
    the two apart, and so does Geofabrik's field ``fclass``.
    """
    return _CODES if "fclass" in fields or {"b", "ft", "tf"} & {*words} else {}
