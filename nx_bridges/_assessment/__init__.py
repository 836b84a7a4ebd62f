"""Judge an estimate: against known flows, against held-out detectors, and by its own spread."""

from .cross_validation import cross_validate
from .scores import score
from .uncertainty import intervals

__all__ = ["cross_validate", "intervals", "score"]
