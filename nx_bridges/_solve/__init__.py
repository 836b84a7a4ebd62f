"""The entry points, which take a graph and counts through every layer to a result."""

from .in_time import solve

__all__ = ["solve"]
