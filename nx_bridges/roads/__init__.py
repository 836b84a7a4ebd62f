"""A prior for vehicles on a street graph, from its tags and shapes.

`bridge` knows only agents on a graph. This part knows how vehicles drive, and writes that on a line
graph which `solve` or `solve_steady` can take. Read `_road_prior` first::

    _road_prior   `road_prior`, which joins the rest, and the warnings about a step
    _streets      a street graph as arrays
    _geometry     the edges' shapes, lengths and directions
    _tags         what a road's tags say, and what its class is like where they are silent
    _vehicles     how fast each kind of vehicle goes, and which roads it prefers or may use
    _turns        how likely each turn is by local rules, and where trips start and end
    _routing      how likely each turn is among trips that are routed through the network
"""

from ..bridge import _doubts
from . import _road_prior
from ._road_prior import road_prior
from ._vehicles import Vehicle

__all__ = ["Vehicle", "road_prior"]

_doubts.INPUT_CHECKS.append(_road_prior.doubt_volumes)
