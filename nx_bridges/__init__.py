"""The most likely flows on a NetworkX graph, from a prior and aggregate counts."""

from . import plot
from ._assessment import cross_validate, intervals, score
from ._counts.read import read_counts, snap_counts
from ._demo import example_town
from ._errors import ConvergenceError, InfeasibleError, InputError
from ._export.geo import to_geodataframe
from ._export.tables import to_csv, to_frame
from ._graph.layout import PARKED, Parked
from ._html import to_html
from ._learning import ParameterFit, fit_parameters, fit_prior, fit_prior_to_counts
from ._networks import read_network
from ._networks.tntp import read_tntp, read_tntp_trips
from ._observations.capacity import Capacity
from ._observations.passages import Passages
from ._observations.snapshot import Snapshot
from ._observations.sum import Sum
from ._observations.total import Total
from ._prior.line_graph import line_graph
from ._prior.trips import Trips
from ._results.result import Result
from ._results.simulation import Simulation
from ._results.steady import SteadyResult
from ._roads.prior import road_prior
from ._roads.vehicles import Vehicle
from ._solve.in_time import solve
from ._solve.many import solve_many
from ._solve.model import Model
from ._solve.simulate import simulate
from ._solve.steady import solve_steady
from ._traffic.estimate import estimate_traffic
from ._traffic.result import TrafficPeriods, TrafficResult
from ._traffic.validation import Validation

__version__ = "0.3.0"

__all__ = [
    "PARKED",
    "Capacity",
    "ConvergenceError",
    "InfeasibleError",
    "InputError",
    "Model",
    "ParameterFit",
    "Parked",
    "Passages",
    "Result",
    "Simulation",
    "Snapshot",
    "SteadyResult",
    "Sum",
    "Total",
    "TrafficPeriods",
    "TrafficResult",
    "Trips",
    "Validation",
    "Vehicle",
    "cross_validate",
    "estimate_traffic",
    "example_town",
    "fit_parameters",
    "fit_prior",
    "fit_prior_to_counts",
    "intervals",
    "line_graph",
    "plot",
    "read_counts",
    "read_network",
    "read_tntp",
    "read_tntp_trips",
    "road_prior",
    "score",
    "simulate",
    "snap_counts",
    "solve",
    "solve_many",
    "solve_steady",
    "to_csv",
    "to_frame",
    "to_geodataframe",
    "to_html",
]
