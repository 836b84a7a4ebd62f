"""Kinds of vehicle: how fast they go, which roads they prefer and which they may use."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import partial
from statistics import geometric_mean
from typing import Any

import numpy as np

from .._core.arrays import Floats
from .._errors import InputError, brief, listing
from .._prior.commodities import read_commodities
from .._values import number
from . import tags
from .streets import KPH, Streets
from .tags import CLASSES, UNKNOWN

_LOCAL = 0.1
"""The factor on a road that is open only to those who have business there."""
_ACCESS = {
    **dict.fromkeys(("yes", "designated", "permissive", "official", "true"), 1.0),
    **dict.fromkeys(
        ("destination", "delivery", "customers", "private", "permit", "residents", "discouraged"),
        _LOCAL,
    ),
    **dict.fromkeys(("no", "false", "agricultural", "forestry", "emergency", "military"), 0.0),
}
_RESERVED = ("bus", "psv", "taxi")
"""Values such as ``access=bus``, which keep a road for one mode."""
_MOTOR = ("motor_vehicle", "vehicle", "access")
_LIMITS = {
    "mass": ("maxweight", tags.TONNES),
    "height": ("maxheight", tags.METRES),
    "width": ("maxwidth", tags.METRES),
    "length": ("maxlength", tags.METRES),
}


def positive(value: Any, place: str) -> float:
    """Return `value` as a finite float above 0."""
    result = number(value, place)
    if result == 0 or isinstance(value, bool):
        raise InputError(f"{place} must be a number above 0, not {brief(value)}.")
    return result


@dataclass(frozen=True, kw_only=True)
class Vehicle:
    """A profile for `road_prior`. What is left out is as for a car.

    Parameters
    ----------
    max_speed : number, optional
        The most it drives, in km/h.
    speed_factor : number
        The share of a road's speed that it reaches. Use less than 1 for congestion.
    preferences : mapping, optional
        ``{highway class: preference}``, in place of a car's. A residential street is 1 to a car,
        and a primary road 4. 0 closes a class.
    access : sequence of str
        The access tags that bind it, the most specific first. The first that a road has decides.
        The first is also looked up in speed limits such as ``maxspeed:hgv``.
    mass, height, width, length : number, optional
        In tonnes and metres. A lower ``maxweight``, ``maxheight``, ``maxwidth`` or ``maxlength``
        closes a road.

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

    max_speed: float | None = None
    speed_factor: float = 1.0
    preferences: Mapping[str, float] = field(default_factory=dict, hash=False)
    access: Sequence[str] = ("motorcar", *_MOTOR)
    mass: float | None = None
    height: float | None = None
    width: float | None = None
    length: float | None = None

    def __post_init__(self) -> None:
        put = partial(object.__setattr__, self)
        put("speed_factor", positive(self.speed_factor, "Vehicle: speed_factor"))
        for name in ("max_speed", *_LIMITS):
            if getattr(self, name) is not None:
                put(name, positive(getattr(self, name), f"Vehicle: {name}"))
        access = [self.access] if isinstance(self.access, str) else self.access
        if not isinstance(access, Sequence) or not all(isinstance(tag, str) for tag in access):
            raise InputError(f"Vehicle: access must be a list of tags, not {brief(self.access)}.")
        put("access", tuple(access))
        if not isinstance(self.preferences, Mapping):
            raise InputError(
                "Vehicle: preferences must be {highway class: preference}, "
                f"not {brief(self.preferences)}."
            )
        put(
            "preferences",
            {
                str(name).lower(): number(value, f"Vehicle: the preference for {brief(name)}")
                for name, value in self.preferences.items()
            },
        )


PROFILES = {
    "car": Vehicle(),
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
}


def read_vehicles(given: Any) -> dict[Hashable, Vehicle]:
    """Accept a profile's name, several names, or ``{commodity: Vehicle or name}``."""
    usage = "Give 'car', 'truck' or a Vehicle under a name, as in {'bus': Vehicle(...)}."
    if not isinstance(given, Mapping):
        names = [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
        pairs = [
            (name, name) for name in (sorted(names, key=str) if isinstance(names, set) else names)
        ]
    else:
        pairs = list(given.items())
    if not pairs:
        raise InputError(f"vehicles is empty. {usage}")
    for name, profile in pairs:
        if isinstance(name, Vehicle):
            raise InputError(f"vehicles: a Vehicle needs a name. {usage}")
        if not isinstance(profile, Vehicle) and profile not in tuple(PROFILES):
            raise InputError(f"vehicles: {brief(profile)} is not a profile. {usage}")
    read_commodities([name for name, _ in pairs])
    return {name: v if isinstance(v, Vehicle) else PROFILES[v] for name, v in pairs}


def travel_times(vehicle: Vehicle, streets: Streets) -> Floats:
    """Return the seconds that the vehicle takes over each edge."""
    cap = np.full(len(streets.time), vehicle.max_speed or math.inf)
    for mode in vehicle.access[:1]:
        cap = np.fmin(cap, streets.each(tags.speed, f"maxspeed:{mode}"))
    return np.maximum(streets.time / vehicle.speed_factor, streets.length / (cap * KPH))


def preferences(vehicle: Vehicle, streets: Streets) -> Floats:
    """Return the vehicle's preference for each edge, and 0 where it may not go."""
    known = {*CLASSES, *(name for tag in set(streets.tag("highway")) for name in tag)}
    for name in vehicle.preferences.keys() - known:
        if hints := get_close_matches(name, sorted(known), cutoff=0.75):
            raise InputError(
                f"Vehicle: {name!r} is not a class of road. Did you mean {listing(hints)}?"
            )
    weight = streets.each(partial(_preference, vehicle), "highway", *vehicle.access)
    for size, (tag, units) in _LIMITS.items():
        if getattr(vehicle, size) is not None:
            weight *= streets.each(partial(tags.limit, units=units), tag) >= getattr(vehicle, size)
    return weight


def _preference(vehicle: Vehicle, highway: tags.Tag, *access: tags.Tag) -> float:
    """An edge merged from several ways has the mean of their classes and the strictest access."""
    rules = {**_ACCESS, **{mode: float(mode in vehicle.access) for mode in _RESERVED}}
    allowed, invited = 1.0, False
    for name, tag in zip(vehicle.access, access, strict=True):
        if factors := [rules[value] for value in tag if value in rules]:
            allowed, invited = min(factors), name != "access"
            break
    liked = [
        vehicle.preferences.get(name, CLASSES.get(name, UNKNOWN).car or float(invited))
        for name in highway
    ] or [UNKNOWN.car]
    return allowed * (liked[0] if len(liked) == 1 else min(liked) and geometric_mean(liked))
