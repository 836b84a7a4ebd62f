"""`estimate_traffic`: the traffic on every street, from counts on some.

The files are in the order in which the work is done.

    counts, fleet    what was counted, and which vehicles there are
    survey           the counts of all periods as arrays, at their places and `stations`
    covariance       the ways in which two edges' traffic is alike
    process          Gaussian process regression on arrays
    regression       a target for each vehicle on each edge; `broken` finds the counts to leave out
    balance          the flow that conserves vehicles, meets the counts and is nearest the targets
    periods          how each of several periods departs from the usual one
    validation       errors on counts held out, and the `intervals` that they give
    estimator        joins these, and `result` is what it returns
"""

from ._estimate import estimate_traffic
from ._town import example_town
from ._traffic_result import TrafficPeriods, TrafficResult
from ._validation import Validation

__all__ = ["TrafficPeriods", "TrafficResult", "Validation", "estimate_traffic", "example_town"]
