"""OpenStreetMap street networks: a prior from their tags and shapes, and counts by position."""

from .prior import road_prior
from .snap import snap_counts
from .vehicles import Vehicle

__all__ = ["Vehicle", "road_prior", "snap_counts"]
