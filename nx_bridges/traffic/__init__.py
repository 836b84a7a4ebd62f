"""The traffic on every street of a road network, from counts on some, and how good that is.

Read `_estimate` first: `estimate_traffic` is at its top, and calls the rest. The modules are listed
in the order of the work. The streets are read, and the trips routed, by the part `roads`.

    _estimate         reads the input, runs each step below, and writes the flows on the graph
    _fleet            which classes of vehicle there are, and how each of them drives
    _survey           the counts of all periods as arrays, and the places that they count
    _stations         distances along the network, and which counts are held out together
    _regression       a target for each class on each edge, by Gaussian process regression
    _screening        which counts are those of broken detectors
    _departures       how each of several periods departs from the usual one
    _gaps             what a detector would have counted while it was silent or broken
    _balance          the flow that conserves vehicles, meets the counts and is nearest the targets
    _holdout          the errors on stations held out, and `Validation`
    _bounds           an interval for every edge, from those errors
    _traffic_result   `TrafficResult`, which is returned for one period, and its warnings
    _traffic_periods  `TrafficPeriods`, which is returned for several, and adds them up

Apart from those, `_town` makes up the town of `example_town`.
"""

from ._estimate import estimate_traffic
from ._holdout import Validation
from ._town import example_town
from ._traffic_periods import TrafficPeriods
from ._traffic_result import TrafficResult

__all__ = ["TrafficPeriods", "TrafficResult", "Validation", "estimate_traffic", "example_town"]
