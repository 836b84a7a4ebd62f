"""Learn the prior: from routes and timed tracks, or from counts alone."""

from .from_counts import fit_prior_to_counts
from .from_routes import fit_prior

__all__ = ["fit_prior", "fit_prior_to_counts"]


def fit_parameters() -> None:
    """Fit a few parameters of a prior to snapshots."""
    raise NotImplementedError
