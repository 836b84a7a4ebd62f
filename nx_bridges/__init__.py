"""The most likely flows on a NetworkX graph, from a prior and aggregate counts."""

from . import plot
from ._assessment import cross_validate, intervals, score
from ._batch import solve_many
from ._errors import ConvergenceError, InfeasibleError, InputError
from ._files import read_counts, read_tntp, read_tntp_trips, to_csv, to_frame, to_geodataframe
from ._learning import fit_prior, fit_prior_to_counts
from ._model import Model
from ._observations.capacity import Capacity
from ._observations.passages import Passages
from ._observations.snapshot import Snapshot
from ._observations.total import Total
from ._problem.layout import PARKED, Parked
from ._problem.line_graph import line_graph
from ._problem.trips import Trips
from ._results.result import Result
from ._results.simulation import Simulation
from ._roads import Vehicle, road_prior, snap_counts
from ._simulate import simulate
from ._solve import solve

__version__ = "0.1.0"

__all__ = [
    "PARKED",
    "Capacity",
    "ConvergenceError",
    "InfeasibleError",
    "InputError",
    "Model",
    "Parked",
    "Passages",
    "Result",
    "Simulation",
    "Snapshot",
    "Total",
    "Trips",
    "Vehicle",
    "cross_validate",
    "fit_prior",
    "fit_prior_to_counts",
    "intervals",
    "line_graph",
    "plot",
    "read_counts",
    "read_tntp",
    "read_tntp_trips",
    "road_prior",
    "score",
    "simulate",
    "snap_counts",
    "solve",
    "solve_many",
    "to_csv",
    "to_frame",
    "to_geodataframe",
]
