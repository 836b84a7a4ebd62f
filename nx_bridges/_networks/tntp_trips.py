"""Moved to `tntp`."""

from .tntp import read_tntp_trips as read_tntp_trips
