"""Networks and counts from files, and results to tables."""

from .tntp import read_tntp
from .tntp_trips import read_tntp_trips

__all__ = ["read_tntp", "read_tntp_trips"]
