"""Learn a prior from routes or counts, and judge a result by its intervals and scores.

Read `_from_routes` first.
"""

from ._from_counts import fit_prior_to_counts
from ._from_routes import fit_prior
from ._intervals import intervals
from ._parameters import ParameterFit, fit_parameters
from ._scores import cross_validate, score

__all__ = [
    "ParameterFit",
    "cross_validate",
    "fit_parameters",
    "fit_prior",
    "fit_prior_to_counts",
    "intervals",
    "score",
]
