"""Learn the prior: from routes and timed tracks, or from counts alone."""

from .from_counts import fit_prior_to_counts
from .from_routes import fit_prior
from .parameters import ParameterFit, fit_parameters

__all__ = ["ParameterFit", "fit_parameters", "fit_prior", "fit_prior_to_counts"]
