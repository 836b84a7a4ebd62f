"""Kinds of vehicle: how fast they go, which roads they prefer and which they may use.

A `Vehicle` is a description, and `PROFILES` has the built-in ones. Names in arguments and in count
tables are matched to those. On given streets, a vehicle comes down to two arrays over the edges:
its `travel_times` and its `preferences`.
"""

import math
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import partial
from statistics import geometric_mean
from typing import Any

import numpy as np

from .._core.arrays import Bools, Floats
from .._utils.errors import Advice, InputError, arg, brief, listing, warn
from .._utils.files import plain
from .._utils.signatures import did_you_mean, plain_signature
from .._utils.values import choice, number, positive
from ..bridge._commodities import read_commodities
from . import _tags as tags
from ._streets import KPH, Streets
from ._tags import CLASSES, NOT_IN_USE, UNKNOWN, Tag

_LOCAL = 0.1
"""The factor on a road that is open only to those who have business there."""
_INVITING = {
    **dict.fromkeys(("yes", "designated", "permissive", "official", "true"), 1.0),
    **dict.fromkeys(("destination", "delivery", "customers", "dismount"), _LOCAL),
}
"""Access values that let the public in. In a tag such as ``bicycle``, they open even a footway."""
_ACCESS = {
    **_INVITING,
    **dict.fromkeys(("private", "permit", "residents", "discouraged", "use_sidepath"), _LOCAL),
    **dict.fromkeys(("no", "false", "agricultural", "forestry", "emergency", "military"), 0.0),
}
"""The factor on a road's preference for each value of an access tag."""
_ONE_WAY: dict[Tag, float] = {("yes",): 1.0, ("no",): 0.0, ("-1",): -1.0}
"""The direction that a tag such as ``oneway:bicycle`` allows: along the way, both, or against."""
_RESERVED = ("bus", "psv", "taxi")
"""Values such as ``access=bus``, which keep a road for one mode."""
_MOTOR = ("motor_vehicle", "vehicle", "access")
_CAR_ACCESS = ("motorcar", *_MOTOR)
_UNPOWERED = {
    "bicycle": (15.0, ("bicycle", "vehicle", "access")),
    "pedestrian": (5.0, ("foot", "access")),
}
"""The usual km/h in town, and the access tags, of the modes that keep their own pace."""
_LIMITS = {
    "mass": ("maxweight", tags.TONNES),
    "height": ("maxheight", tags.METRES),
    "width": ("maxwidth", tags.METRES),
    "length": ("maxlength", tags.METRES),
}
"""For each of a vehicle's sizes, the tag that limits it and that tag's units."""


@plain_signature
@dataclass(frozen=True, kw_only=True)
class Vehicle:
    """How one kind of vehicle drives: its speed, the roads it prefers and those it may use.

    Pass it in the `vehicles` of `road_prior` or `estimate_traffic`. Whatever you leave out is as
    usual for its `mode`.

    Parameters
    ----------
    mode : {"car", "bicycle", "pedestrian"}
        The kind of traveller whose road preferences and access tags it starts from. A bicycle
        rides at 15 km/h and a pedestrian walks at 5, whatever the road's speed. A pedestrian may
        walk either way along a one-way street.
    max_speed : number, optional
        Its top speed, or the pace of a bicycle or pedestrian, in km/h.
    speed_factor : number
        The share of a road's speed that it reaches. Use less than 1 for congestion.
    preferences : mapping, optional
        ``{highway class: preference}``, which replaces the mode's preference for those classes. A
        car's preference is 1 for a residential street and 4 for a primary road. A preference of 0
        closes the class.

    Other Parameters
    ----------------
    access : sequence of str
        The OpenStreetMap access tags that apply to it, from the most specific to the most general.
        On each road, the first of them that is present decides. The first in the list also selects
        speed limits such as ``maxspeed:hgv``.
    mass, height, width, length : number, optional
        Its size in tonnes and metres. A road with a lower ``maxweight``, ``maxheight``,
        ``maxwidth`` or ``maxlength`` is closed to it.

    Examples
    --------
    >>> bus = nxb.Vehicle(max_speed=36, access=["bus", "psv", "motor_vehicle", "access"])
    >>> G = nx.DiGraph()
    >>> G.add_nodes_from([(1, {"x": 0, "y": 0}), (2, {"x": 300, "y": 0})])
    >>> G.add_edge(1, 2, length=300, maxspeed="54")
    >>> road = nxb.road_prior(G, 5, vehicles={"car": "car", "bus": bus}).nodes[1, 2]
    >>> round(road["travel_time"]), round(road["travel_time_bus"])
    (20, 30)
    """

    mode: str = "car"
    max_speed: float | None = None
    speed_factor: float = 1.0
    preferences: Mapping[str, float] = field(default_factory=dict, hash=False)
    access: Sequence[str] = _CAR_ACCESS
    mass: float | None = None
    height: float | None = None
    width: float | None = None
    length: float | None = None

    def __post_init__(self) -> None:
        put = partial(object.__setattr__, self)
        if choice(self.mode, "Vehicle: mode", ("car", *_UNPOWERED)) in _UNPOWERED:
            pace, usual_tags = _UNPOWERED[self.mode]
            put("max_speed", pace if self.max_speed is None else self.max_speed)
            put("access", usual_tags if self.access is _CAR_ACCESS else self.access)
        put("speed_factor", positive(self.speed_factor, "Vehicle: speed_factor"))
        for name in ("max_speed", *_LIMITS):
            if getattr(self, name) is not None:
                put(name, positive(getattr(self, name), f"Vehicle: {name}"))
        access = [self.access] if isinstance(self.access, str) else self.access
        if not isinstance(access, Sequence) or not all(isinstance(tag, str) for tag in access):
            raise InputError(f"Vehicle: access must be a list of tags, not {brief(self.access)}.")
        put("access", tuple(access))
        if not isinstance(self.preferences, Mapping):
            given = brief(self.preferences)
            raise InputError(f"Vehicle: preferences must be {{road class: number}}, not {given}.")
        checked = {
            str(name).lower(): number(value, f"Vehicle: the preference for {brief(name)}")
            for name, value in self.preferences.items()
        }
        put("preferences", checked)


# The built-in profiles, and the names that mean them

PROFILES = {
    "car": Vehicle(),
    # This is a rigid two-axle lorry at the European limit of mass.
    "truck": Vehicle(
        max_speed=80,
        speed_factor=0.9,
        preferences={name: c.truck for name, c in CLASSES.items() if c.truck != c.car},
        access=("hgv", *_MOTOR),
        mass=18,
        height=3.8,
        width=2.5,
        length=10,
    ),
    "bicycle": Vehicle(mode="bicycle"),
    "pedestrian": Vehicle(mode="pedestrian"),
}
_CLASS_NAMES = {
    "car": r"(passenger|private)?car(s?(and)?taxi)?|auto(mobile)?|light(vehicle)?|pkw|vl|voiture",
    "truck": (
        r"(heavy)?(truck|lorry|lorrie)|hgv(s?\d\w+)?|heavy(goods|duty)?vehicle|lkw|pl|"
        r"poidslourd|cami[oó]n(e)?|schwerverkehr|vrachtwagen"
    ),
    "bicycle": (
        r"(pedal|push|e)?(bi)?(cycle|cyclist|bike)|cycling|cycliste|v[eé]lo|(fahr)?r(ad|äder)|"
        r"rad(fahrer|verkehr)|fiets(en|er)?|bici(cleta|clett[ae])?|ciclista"
    ),
    "pedestrian": r"ped(estrian)?|walk(er|ing)?|foot|pi[eé]ton|fussgänger|voetganger|peat[oó]n(e)?",
}
"""What count tables call the vehicles of each built-in profile, in the singular."""


def profile_name(name: Hashable) -> str | None:
    """Return the built-in profile that a class such as "HGVs" or "pedal_cycles" means, or None."""
    word = plain(name)
    matches = (k for k, names in _CLASS_NAMES.items() if re.fullmatch(f"(all)?({names})s?", word))
    return next(matches, None)


def match_vehicle(name: Hashable, named: Mapping[Hashable, Vehicle]) -> Hashable | None:
    """Return the key in ``PROFILES | named`` of the vehicle that a class drives as, or None.

    That is the user's vehicle of the same name, whatever its case and plural, or else the profile
    that the name means. A class that has neither drives as the first vehicle.
    """
    if name in named:
        return name
    singular = plain(name).removesuffix("s")
    alike = (key for key in named if singular and plain(key).removesuffix("s") == singular)
    return next(alike, profile_name(name))


def warn_of_missing_profiles(
    classes: Sequence[Hashable], first: Hashable, example: Mapping[Any, str]
) -> None:
    """Name the classes that drive as the `first` vehicle. The advice adds them to `example`."""
    better = {**example, classes[0]: profile_name(classes[0]) or "truck"}
    warn(
        f"No vehicle profile is called {listing(classes)}, so the {first} profile is used.",
        f"Choose among {', '.join(PROFILES)}, as in {arg('vehicles', better)}.",
    )


def read_vehicles(given: Any) -> dict[Hashable, Vehicle]:
    """Accept a profile's name, several names, or ``{commodity: Vehicle or name}``."""
    if isinstance(given, Mapping):
        pairs = list(given.items())
    elif isinstance(given, str) or not isinstance(given, Iterable):
        pairs = [(given, given)]
    else:
        names = sorted(given, key=str) if isinstance(given, set) else given
        pairs = [(name, name) for name in names]

    remedies = (
        f"The profiles are {listing(list(PROFILES))}.",
        Advice("Or give a Vehicle under a name, as in {'bus': Vehicle(...)}.", key="python"),
    )
    if not pairs:
        raise InputError(f"{arg('vehicles')} is empty.", *remedies)
    for name, profile in pairs:
        if isinstance(name, Vehicle):
            raise InputError(f"{arg('vehicles')}: a Vehicle needs a name.", *remedies)
        if not isinstance(profile, Vehicle) and profile not in tuple(PROFILES):
            hint = did_you_mean(profile_name(profile) or profile, PROFILES)
            fact = f"{arg('vehicles')}: {brief(profile)} is not a profile.{hint}"
            raise InputError(fact, *remedies)
    read_commodities([name for name, _ in pairs])  # Each name must be fit for a commodity.
    return {name: v if isinstance(v, Vehicle) else PROFILES[v] for name, v in pairs}


# A vehicle on the streets


def travel_times(vehicle: Vehicle, streets: Streets) -> Floats:
    """Return the seconds that the vehicle takes over each edge."""
    cap = np.full(streets.edge_count, vehicle.max_speed or math.inf)
    if vehicle.access:
        cap = np.fmin(cap, streets.by_tags(tags.speed, f"maxspeed:{vehicle.access[0]}"))
    fastest = streets.length / (cap * KPH)
    if vehicle.mode in _UNPOWERED:
        return np.fmax(streets.stated_time, fastest) / vehicle.speed_factor
    return np.maximum(streets.time / vehicle.speed_factor, fastest)


def preferences(vehicle: Vehicle, streets: Streets) -> Floats:
    """Return the vehicle's preference for each edge, and 0 where it may not go."""
    known = set(CLASSES).union(*set(streets.tag("highway")))
    for name in vehicle.preferences.keys() - known:
        # A class that this graph lacks is harmless, unless it is so near another as to be a slip.
        if get_close_matches(name, known, cutoff=0.75):
            hint = did_you_mean(name, known)
            raise InputError(f"Vehicle: {name!r} is not a class of road.{hint}")
    weight = streets.by_tags(partial(_preference, vehicle), "highway", *vehicle.access)
    if vehicle.mode == "car":
        # An edge tagged as an area is the outline of a square or a yard, which nobody drives along.
        weight *= streets.importance * streets.where(lambda tag: tag != ("yes",), "area")
    else:
        weight *= streets.where(lambda tag: tag != ("yes",), "motorroad")
    for dimension, (tag, units) in _LIMITS.items():
        if (size := getattr(vehicle, dimension)) is not None:
            weight *= size <= streets.by_tags(partial(tags.limit, units=units), tag)
    return weight * (streets.is_way & ~_against_traffic(vehicle, streets))


def _preference(vehicle: Vehicle, highway: Tag, *access: Tag) -> float:
    """Return the vehicle's preference for a road with this class and these access tags.

    An edge merged from several ways has the mean of their classes and the strictest access.
    """
    reserved = {mode: float(mode in vehicle.access) for mode in _RESERVED}
    rules = _ACCESS | reserved
    allowed = 1.0
    is_invited = False
    for name, tag in zip(vehicle.access, access, strict=True):
        if known := [value for value in tag if value in rules]:
            allowed = min(rules[value] for value in known)
            is_invited = name != "access" and all(v in _INVITING or v in reserved for v in known)
            break

    def liking(name: str) -> float:
        usual = getattr(CLASSES.get(name, UNKNOWN), vehicle.mode)
        return vehicle.preferences.get(name, usual or float(is_invited and name not in NOT_IN_USE))

    liked = list(map(liking, highway)) or [1.0]
    if len(liked) == 1 or not min(liked):
        return allowed * min(liked)
    return allowed * geometric_mean(liked)


def _one_way_for(vehicle: Vehicle, streets: Streets) -> Floats:
    """Return what overrules ``oneway`` for the vehicle: 1 or -1 along the way, 0 for both, or NaN.

    The most specific tag such as ``oneway:bicycle`` decides, and then a contraflow cycle lane.
    """
    rule = np.full(streets.edge_count, 0.0 if vehicle.mode == "pedestrian" else math.nan)
    if vehicle.mode == "bicycle":
        for lane in ("cycleway", "cycleway:left", "cycleway:right", "cycleway:both"):
            rule[streets.where(_is_contraflow, lane, f"{lane}:oneway")] = 0.0
    for mode in reversed(vehicle.access):
        stated = streets.by_tags(lambda tag: _ONE_WAY.get(tag, math.nan), f"oneway:{mode}")
        rule = np.where(np.isnan(stated), rule, stated)
    return rule


def _is_contraflow(lane: Tag, one_way: Tag) -> bool:
    return "opposite" in str(lane) or one_way in (("-1",), ("no",))


def _against_traffic(vehicle: Vehicle, streets: Streets) -> Bools:
    """Return the edges that run against a one-way street which binds the vehicle."""
    rule = _one_way_for(vehicle, streets)
    if np.isnan(rule).all():
        return streets.wrong_way
    two_way = streets.one_way == 0
    return np.where(two_way, rule * streets.forward < 0, streets.wrong_way & (rule != 0))


def check_directions(streets: Streets, vehicles: Mapping[Hashable, Vehicle]) -> None:
    """Warn of a network for driving that is walked, and of one for walking that is driven."""
    lone = (streets.one_way != 0) & ~streets.paired
    ring = streets.where(lambda tag: tag == ("roundabout",), "junction")
    two_way_ring = ring & (streets.one_way == 0) & streets.paired

    def used(edges: Bools, vehicle: Vehicle) -> str:
        return streets.listed(edges & (preferences(vehicle, streets) > 0)) if edges.any() else ""

    for name, vehicle in vehicles.items():
        if edges := used(lone & (_one_way_for(vehicle, streets) == 0), vehicle):
            warn(
                f"{brief(name)} may go both ways on the one-way street {edges}, but the graph has "
                "no edge for the other way.",
                "OSMnx's to_undirected adds it, for this vehicle only.",
            )
        if vehicle.mode != "pedestrian" and (edges := used(two_way_ring, vehicle)):
            warn(
                f"The roundabout {edges} is two-way, as in a network for walking. If so, vehicles "
                "go both ways on every one-way street.",
                "Use a network that is not bidirectional.",
            )
