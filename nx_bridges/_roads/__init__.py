"""OpenStreetMap street networks: a prior from their tags and shapes, and counts by position."""

from .prior import road_prior
from .vehicles import Vehicle

__all__ = ["Vehicle", "road_prior"]
