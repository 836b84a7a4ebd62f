"""The most likely flows on a NetworkX graph, from a prior and aggregate counts."""

from ._errors import ConvergenceError, InfeasibleError, InputError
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
    "line_graph",
    "simulate",
    "solve",
]
