"""What the prior alone would do with a result's agents."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._core.arrays import log
from .._core.constraints import Partition
from .._core.steady import newton
from .._core.steady.law import TripLaw
from .._core.sweep import Sweep
from .._errors import InputError, brief
from .._observations.trip_ends import TripEnds
from .._signature import plain_signature
from .contents import Contents
from .flows import Flows, FlowsInTime, contents
from .solved import Solved


class PriorFlows(Flows):
    """The expected flows under the prior. For a steady flow, they are those at its level."""

    def __repr__(self) -> str:
        return f"<Prior flows: {self._contents.describe()}>"


class PriorFlowsInTime(PriorFlows, FlowsInTime):
    """The expected flows under the prior, given who is where at step 0."""

    @property
    def population(self) -> float:
        """The number of agents, the parked included."""
        return self._contents.unit


def _steady_law(content: Contents) -> TripLaw:
    nothing = newton.ArcCounts.stacked([], content.chain)
    return TripLaw(
        content.chain, content.solution.level * newton.solve(content.chain, nothing, 1.0).flows
    )


def _prior_law(content: Contents) -> Sweep:
    problem, start = content.problem, content.law.marginal(0)
    arrivals = [
        ends for ends in problem.observed if ends.kind == TripEnds.__name__ and ends.implied
    ]
    scalings = replace(problem, observed=arrivals).constraints.scalings()
    # A group for each cell keeps its mass, even where the kernel is not stochastic.
    cells = np.arange(start.size)
    groups = Partition(0, cells.reshape(start.shape), np.append(start, 0.0), cells, start > 0)
    return Sweep(content.chain.changed(log_start=log(start)), scalings, groups, keep_all=True)


@plain_signature
def prior_flows(result: Solved) -> Flows:
    """Return the flows that the prior alone expects, to compare with a result.

    The agents start where `result` has them at step 0, and no later count is used. `Trips` still
    have to reach their destinations. For a steady flow, the number of trips is ``result.level``.

    Parameters
    ----------
    result : Result or SteadyResult

    Returns
    -------
    flows
        It has a result's `marginal`, `flow`, `parked` and so on, and every map takes it.

    Examples
    --------
    >>> G = nx.DiGraph([("a", "b"), ("a", "c")])
    >>> result = nxb.solve(G, {"a": 10}, {"b": 9, "c": 1}, 1)
    >>> round(nxb.plot.prior_flows(result).flow()["a", "b"], 6)
    5.0
    """
    if not isinstance(result, Solved):
        raise InputError(f"Only a Result has a prior to run, not {brief(result)}.")
    content = contents(result)
    kind, law = (PriorFlows, _steady_law) if content.is_steady else (PriorFlowsInTime, _prior_law)
    names = content.layout, content.commodities
    return kind(Contents(*names, content.chain, partial(law, content), content.unit))
