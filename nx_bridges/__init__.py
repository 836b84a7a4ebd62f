"""The most likely flows on a NetworkX graph, from a prior and aggregate counts.

Each part imports only from those before it, and its docstring says what to read first::

    _core      the paper's numerics, on arrays
    _utils     errors, checks of arguments, text files
    bridge     the paper: graph, prior, observations, solve, results
    learning   fitting a prior, intervals, scores
    roads      streets, vehicles, road_prior
    io         networks, tables of counts, tables of results
    traffic    estimate_traffic, example_town
    plot       pictures and the interactive map
    _cli       the command and the demo
"""

from . import plot
from .bridge import (
    PARKED,
    Capacity,
    ConvergenceError,
    InfeasibleError,
    InputError,
    Model,
    Parked,
    Passages,
    Result,
    Simulation,
    Snapshot,
    SteadyResult,
    Sum,
    Total,
    Trips,
    line_graph,
    simulate,
    solve,
    solve_many,
    solve_steady,
)
from .io import (
    read_counts,
    read_network,
    read_tntp,
    read_tntp_trips,
    snap_counts,
    to_csv,
    to_frame,
    to_geodataframe,
)
from .learning import (
    ParameterFit,
    cross_validate,
    fit_parameters,
    fit_prior,
    fit_prior_to_counts,
    intervals,
    score,
)
from .plot import to_html
from .roads import Vehicle, road_prior
from .traffic import TrafficPeriods, TrafficResult, Validation, estimate_traffic, example_town

__version__ = "0.4.0"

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
