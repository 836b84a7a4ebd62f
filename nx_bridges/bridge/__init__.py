"""The paper: the most likely flow on a graph, given a prior and counts. It knows nothing of roads.

Read `_solve` first.
"""

from .._utils.errors import ConvergenceError, InfeasibleError, InputError
from ._batches import solve_many
from ._commodities import Trips
from ._graph import PARKED, Parked
from ._line_graph import line_graph
from ._observations import Capacity, Passages, Snapshot, Sum, Total
from ._result import Result
from ._simulation import Simulation, simulate
from ._solve import Model, solve, solve_steady
from ._steady_result import SteadyResult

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
    "SteadyResult",
    "Sum",
    "Total",
    "Trips",
    "line_graph",
    "simulate",
    "solve",
    "solve_many",
    "solve_steady",
]
