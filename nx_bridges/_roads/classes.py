"""What each class of road is taken to be like, where its own tags do not say."""

from typing import NamedTuple


class RoadClass(NamedTuple):
    """The defaults for one value of the `highway` tag."""

    speed: float
    """In km/h."""
    car: float
    """A car's preference for it. 0 closes it."""
    truck: float
    parking: bool
    """Whether trips start and end along it."""


UNKNOWN = RoadClass(20, 1, 1, True)
"""A road with no class, or one not listed. Its speed is that of a journey in town, with stops."""

_NOT_FOR_MOTORS = "footway path pedestrian steps bridleway corridor platform elevator"

CLASSES = {
    "motorway": RoadClass(100, 8, 12, False),
    "motorway_link": RoadClass(60, 3, 4, False),
    "trunk": RoadClass(80, 6, 9, False),
    "trunk_link": RoadClass(50, 3, 4, False),
    "primary": RoadClass(50, 4, 6, True),
    "primary_link": RoadClass(40, 2, 3, False),
    "secondary": RoadClass(50, 3, 4, True),
    "secondary_link": RoadClass(40, 2, 2, False),
    "tertiary": RoadClass(40, 2, 2, True),
    "tertiary_link": RoadClass(30, 1.5, 1.5, False),
    "unclassified": RoadClass(30, 1, 1, True),
    "residential": RoadClass(30, 1, 0.4, True),
    "living_street": RoadClass(10, 0.3, 0.05, True),
    "service": RoadClass(15, 0.2, 0.2, True),
    "track": RoadClass(15, 0.05, 0.02, True),
    **dict.fromkeys(("busway", "bus_guideway"), RoadClass(40, 0, 0, False)),
    **dict.fromkeys(("construction", "proposed"), RoadClass(30, 0, 0, False)),
    **dict.fromkeys(_NOT_FOR_MOTORS.split(), RoadClass(5, 0, 0, True)),
    "cycleway": RoadClass(15, 0, 0, True),
}


def classes(names: tuple[str, ...]) -> list[RoadClass]:
    """Return the classes of an edge, which has several if it was merged from several ways."""
    return [CLASSES.get(name, UNKNOWN) for name in names] or [UNKNOWN]
