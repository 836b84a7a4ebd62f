"""What `estimate_traffic` returns for several periods, and how those are added up."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from .._utils.errors import InputError, brief, listing, many
from ..bridge._flows import contents
from ..bridge._view import Summable, view_of
from ._balance import Balanced
from ._holdout import Validation
from ._traffic_result import TrafficResult, error_in_brief, stacked


class TrafficPeriods(dict[Any, TrafficResult], Summable):
    """What `estimate_traffic` returns for several periods: ``{period: TrafficResult}``, and more.

    `to_frame` and `to_csv` make one table of it, with a column for the period. `to_html` maps it,
    and `plot.profile` draws one street.

    Examples
    --------
    >>> G = nx.DiGraph([("a", "b", {"length": 500})])
    >>> import pandas as pd
    >>> table = pd.DataFrame({"u": "a", "v": "b", "period": ["am", "pm"], "count": [300, 500]})
    >>> results = nxb.estimate_traffic(G, table)  # warns of too few counts
    >>> round(results["pm"].flow()["a", "b"]), round(results.total().flow()["a", "b"])
    (500, 800)
    """

    _validated: tuple[list[TrafficResult], Validation] | None = None

    @property
    def validation(self) -> Validation:
        """The error on the held-out counts of all the periods together.

        Its `known` and `estimated` are means over the periods. Each period has its own too.
        """
        results = list(self.values())
        if self._validated is None or self._validated[0] != results:  # The dict may be changed.
            self._validated = results, results[0]._holdout.validation(stacked(results))
        return self._validated[1]

    def total(self, periods: Iterable[Any] | None = None) -> TrafficResult:
        """Return the traffic of all the periods together, such as the day of 24 hours.

        It has its own validation and intervals. In a detector's total, the estimate stands in for
        a period in which the detector was silent or broken.

        Parameters
        ----------
        periods : list, optional
            The periods to add. By default, all.
        """
        listed = [periods] if isinstance(periods, str) else periods
        chosen = list(dict.fromkeys(self if listed is None else listed))
        unknown = [period for period in chosen if period not in self]
        if unknown or not chosen:
            which = f"There is no period {listing(unknown)}." if chosen else "No period was given."
            raise InputError(f"{which} The periods are {listing(list(self))}.")
        results = [self[period] for period in chosen]
        holdout = results[0]._holdout
        solved = [result._balanced for result in results]
        flows = np.zeros(solved[0].flows.shape)
        for period in solved:
            flows += period.flows
        balanced = Balanced(
            flows,
            sum(period.steps for period in solved),
            max(period.error for period in solved),
            sum(period.divergence for period in solved),
        )
        fitted = [holdout.readings.counting @ period.flows.ravel() for period in solved]
        evidence = stacked(results).summed(np.array(fitted))
        return TrafficResult(holdout, evidence, balanced, results[0]._bounds.coverage)

    def daily(self) -> "TrafficPeriods":
        """Add up the periods of each day, and return ``{date: result}``. The periods need dates."""
        days = defaultdict(list)
        for period in self:
            if not (date := re.match(r"\d{4}-\d\d-\d\d", str(period))):
                remedy = "To add all periods, use total()."
                raise InputError(f"The period {brief(period)} has no date.", remedy)
            days[date[0]].append(period)
        return TrafficPeriods({day: self.total(periods) for day, periods in days.items()})

    def profile(self, edge: Any, commodity: Hashable = None) -> dict[Any, tuple[float, ...]]:
        """Return one edge's ``{period: (flow, low, high)}``. A period without intervals has NaN.

        Parameters
        ----------
        edge : tuple
        commodity : optional
            By default, all traffic together.
        """
        i = contents(next(iter(self.values()))).layout.find(edge, "edge")
        profile = {}
        for period, result in self.items():
            view = view_of(result)
            bounds = view.interval(commodity)
            ends = [np.nan, np.nan] if bounds is None else [end[i] for end in bounds]
            profile[period] = tuple(map(float, (view.values("flow", None, commodity)[i], *ends)))
        return profile

    def __repr__(self) -> str:
        return (
            f"<TrafficPeriods: {self._describe()}; {error_in_brief(self.validation)}>"
            if self
            else "{}"
        )

    def _repr_html_(self) -> str | None:
        return self.validation._repr_html_(f"TrafficPeriods: {self._describe()}") if self else None

    def _describe(self) -> str:
        periods = list(self)
        return f"{many(len(periods), 'period')}, from {brief(periods[0])} to {brief(periods[-1])}"
