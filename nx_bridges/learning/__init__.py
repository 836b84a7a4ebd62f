"""Learn a prior from routes or counts, and judge a result by its intervals and scores.

The paper takes the prior as given. This part finds one from data, and says how far to trust the
flows that follow from it. Read `_from_routes` first: its method is only counting and smoothing.

- `_from_routes`: `fit_prior` learns every probability from the routes that agents took.
- `_from_counts`: `fit_prior_to_counts` learns them from counts, by solving many bridges.
- `_parameters`: `fit_parameters` finds a few parameters of a prior, by maximum likelihood.
- `_intervals`: `intervals` says how far the true flows may lie from the most likely ones.
- `_scores`: `score` and `cross_validate` compare estimates with known or held-out counts.

The first three build on these:

- `_choices`: a graph's prior as probabilities, and how counts of choices move them.
- `_spans`: the counts to learn from, cut into spans of steps.
- `_likelihood`: how probable the counts are under a prior, and the search for the maximum.
- `_first_counts`: where the agents really began, if the first counts are noisy or incomplete.
- `_residuals`: the tests that a fitted prior must pass.

`_intervals` builds on `_fluctuations`, which says how agents scatter about a flow with steps.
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
