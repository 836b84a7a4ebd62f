"""What the prior alone would do with a result's agents."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._core.arrays import log
from .._core.constraints import Partition
from .._core.sweep import Sweep
from .._errors import InputError, brief
from .._observations.trip_ends import TripEnds
from .contents import Contents
from .flows import Flows, contents
from .result import Result


class PriorFlows(Flows):
    """The expected flows under the prior, given who is where at step 0."""

    def __init__(self, result: Result) -> None:
        of, self.population = contents(result), result.population
        super().__init__(
            Contents(of.layout, of.commodities, of.chain, partial(_prior_law, of), of.unit)
        )

    def __repr__(self) -> str:
        return f"<Prior flows: {self._describe(self.population)}>"


def _prior_law(of: Contents) -> Sweep:
    problem, start = of.problem, of.law.marginal(0)
    arrivals = [r for r in problem.rows if r.kind == TripEnds.__name__ and r.implied]
    tilt = replace(problem, rows=arrivals).constraints.scalings()
    # A group for each cell keeps its mass, even where the kernel is not stochastic.
    cells = np.arange(start.size)
    groups = Partition(0, cells.reshape(start.shape), np.append(start, 0.0), cells, start > 0)
    return Sweep(of.chain.changed(log_start=log(start)), tilt, groups, keep_all=True)


def prior_flows(result: Result) -> Flows:
    """Run the prior forward from where `result` has each commodity at step 0.

    No later count is used. `Trips` still have to reach their destinations.

    Parameters
    ----------
    result : Result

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
    if not isinstance(result, Result):
        raise InputError(f"Only a Result has a prior to run, not {brief(result)}.")
    return PriorFlows(result)
