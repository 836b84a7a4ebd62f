"""A prior for vehicles on a street graph, from its tags and shapes.

Read `_road_prior` first.
"""

from ._road_prior import road_prior
from ._vehicles import Vehicle

__all__ = ["Vehicle", "road_prior"]
