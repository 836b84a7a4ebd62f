"""The paper: the most likely flow on a graph, given a prior and counts. It knows nothing of roads.

Read `_solve` first: it has `solve`, `solve_steady` and `Model`. A call runs through the rest in
this order, and the numerics in between are in ``_core``.

The prior, which `_prior` compiles::

    _graph          a graph as flat lists, and the positions of its states and moves
    _attributes     one quantity of the prior, from every node, edge or turn
    _commodities    the kinds of agent k with their shares p_k, and `Trips`
    _rates          the weights and costs, and the rates of waiting, parking and creation
    _kernel         the kernels A_k, and the parking block [[A, b], [c', d]]
    _line_graph     the same prior on the graph whose nodes are edges

The problem::

    _observations   the marginals mu_0 and mu_N, and the other kinds of count
    _entries        their numbers, as a mapping, an array or an attribute
    _problem        a prior and its counts, checked against each other
    _job            hands a problem to the core, and `_batches` hands it many
    _doubts         warnings about a problem that is valid, but unlikely to be meant
    _failures       the words for a problem that has no answer

The result::

    _contents       a law on paths, with the names of its places
    _flows          the methods of every result
    _result         `Result`, and beside it `_steady_result`
    _agents         whole agents, and `_simulation` for those that follow the prior alone
    _dispatch       a plan for whole agents that meets the counts
    _write          a result as attributes on a graph
    _view           the one way in which tables and pictures read a result
"""

from .._utils.errors import ConvergenceError, InfeasibleError, InputError
from ._agents import Simulation
from ._batches import solve_many
from ._commodities import Trips
from ._graph import PARKED, Parked
from ._line_graph import line_graph
from ._observations import Capacity, Passages, Snapshot, Sum, Total
from ._result import Result
from ._simulation import simulate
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
