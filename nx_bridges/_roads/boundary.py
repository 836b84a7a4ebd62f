"""Moved to `parking`."""

from .parking import cut_streets as cut_streets
