"""Networks and counts from files, and results to tables."""

from .counts import read_counts
from .export import to_csv, to_frame
from .geo import to_geodataframe
from .tntp import read_tntp
from .tntp_trips import read_tntp_trips

__all__ = ["read_counts", "read_tntp", "read_tntp_trips", "to_csv", "to_frame", "to_geodataframe"]
