"""What `estimate_traffic` returns, for one period and for several.

An estimate is dressed as a steady bridge, so that it has all the methods of a `SteadyResult`. To
those it adds a validation and intervals, which come from the counts that were held out.
"""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._core.arrays import Floats, ratio
from .._core.steady_newton import SteadySolution
from .._utils.errors import InputError, arg, brief, listing, many
from .._utils.values import number
from ..bridge._flows import contents
from ..bridge._result import FitReport
from ..bridge._steady_result import SteadyResult
from ..bridge._view import Measurement, Summable, View, view_of
from ._balance import Balanced
from ._holdout import Bounds, Evidence, Holdout
from ._validation import Suspect, Validation, validation_html

_BRIDGE_VARIANCE, _PRIOR_ERROR = 0.01, 0.2
"""`cross_validate` solves a plain bridge on a result's problem. There, a count's variance is this
share of it, and a given sd is weighed against this relative error of the prior."""


def checked_coverage(coverage: Any) -> float:
    """Return a share above 0 and below 1."""
    share = number(coverage, "coverage")
    if not 0 < share < 1:
        raise InputError(f"{arg('coverage')} must be above 0 and below 1, not {brief(coverage)}.")
    return share


@dataclass(frozen=True, eq=False)
class Setting:
    """What all the periods of one call share."""

    holdout: Holdout
    coverage: float
    street_tags: dict[str, list[Any]]


class TrafficResult(SteadyResult):
    """What `estimate_traffic` returns: a `SteadyResult` that knows how good it is.

    A trip runs from one node to another, and is a passage of every edge on its way. Read the error
    from `validation`. `cross_validate` would score a plain steady flow, which is another estimator.

    Examples
    --------
    >>> G = nx.DiGraph()
    >>> G.add_edges_from(["ab", "bc"], length=500, highway="motorway")
    >>> result = nxb.estimate_traffic(G, {("a", "b"): 900})  # warns of too few counts
    >>> round(result.flow()["a", "b"], -1), bool(result.validation)
    (900.0, False)
    """

    def __init__(self, setting: Setting, evidence: Evidence, balanced: Balanced) -> None:
        self._setting = setting
        self._evidence = evidence
        self._balanced = balanced
        self.street_tags = setting.street_tags
        holdout = setting.holdout
        problem = holdout.readings.problem_of(evidence.counts, _bridge_sd(evidence))
        super().__init__(problem, _as_solution(holdout, evidence, balanced))
        edge_of_arc = problem.chain.dst
        self._bounds = Bounds(holdout, evidence, balanced.flows, edge_of_arc, setting.coverage)
        contents(self).bounds = contents(self).extra = self._bounds

    def _view(self) -> View:
        return _TrafficView(self)

    @cached_property
    def validation(self) -> Validation:
        """The error on counts that were held out, and the counts that look wrong."""
        return self._setting.holdout.validation(_stacked([self]))

    def _discounted(self) -> list[Suspect]:
        """Return `validation.discounted`, without the work of a validation."""
        evidence = _stacked([self])
        return self._setting.holdout.suspects(evidence, evidence.broken)

    def _stations(self) -> int:
        """Return `validation.stations`, without the work of a validation."""
        return self._setting.holdout.stations(self._evidence.counts, self._evidence.sd)

    def fit(self) -> FitReport:
        """Return each count with its fitted value, worst first. Its `sd` is as given, or 0.

        Examples
        --------
        >>> G = nx.DiGraph([("a", "b", {"length": 500})])
        >>> nxb.estimate_traffic(G, {("a", "b"): 900}, sd=30).fit()[0].sd
        30.0
        """
        given = self._setting.holdout.readings.problem_of(self._evidence.counts, self._evidence.sd)
        return FitReport(given, contents(self).solution.fitted)

    def interval(
        self, commodity: Hashable = None, *, coverage: float | None = None
    ) -> dict[Any, tuple[float, float]]:
        """Return ``{edge: (low, high)}``, between which each edge's true flow probably lies.

        The intervals come from the errors on counts that were held out, and widen with the distance
        from the counts. On a counted edge, the interval is the count give or take its `sd`, widened
        if necessary to include the estimate. `intervals` gives the same numbers.

        Parameters
        ----------
        commodity : optional
            By default, all traffic together. A commodity has intervals if ten stations count it.
        coverage : float, optional
            The share of the true flows that the intervals should hold. By default it is the one
            that `estimate_traffic` was given.

        Examples
        --------
        >>> G = nx.path_graph(30).to_directed()
        >>> nx.set_edge_attributes(G, 100, "length")
        >>> counts = {(i, i + 1): 500 + 20 * (i % 3) for i in range(1, 28, 2)}
        >>> low, high = nxb.estimate_traffic(G, counts).interval()[14, 15]
        >>> 400 < low < 520 < high < 650
        True
        """
        coverage = self._setting.coverage if coverage is None else checked_coverage(coverage)
        low, high = self._bounds(coverage, contents(self).commodities.select(commodity))
        return dict(zip(self.edges, zip(low.tolist(), high.tolist(), strict=True), strict=True))

    def __repr__(self) -> str:
        return f"<TrafficResult: {contents(self).describe()}; {_error(self.validation)}>"

    def _repr_html_(self) -> str:
        return validation_html(f"TrafficResult: {contents(self).describe()}", self.validation)


def _bridge_sd(evidence: Evidence) -> Floats:
    """Return the sd that each count has in a plain bridge. Tiny counts get a floor."""
    mean = evidence.counts[~np.isnan(evidence.counts)].mean() or 1.0
    variance = _BRIDGE_VARIANCE * np.maximum(evidence.counts, mean / 100)
    return np.sqrt(variance + np.minimum(evidence.sd, 1e100) ** 2 / (_PRIOR_ERROR**2 * mean))


def _as_solution(holdout: Holdout, evidence: Evidence, balanced: Balanced) -> SteadySolution:
    """Return balanced flows as the steady solver would. No count is exact, or has a potential."""
    chain = holdout.readings.problem.chain
    is_counted = ~np.isnan(evidence.counts)
    trips = float(balanced.flows[:, chain.src == chain.size - 1].sum(dtype=float))
    zeros = np.broadcast_to(0.0, is_counted.sum())
    return SteadySolution(
        flows=balanced.flows,
        level=trips,
        potentials=zeros,
        fitted=(holdout.readings.counting @ balanced.flows.ravel())[is_counted],
        untouched=~holdout.survey.usable[is_counted],
        converged=True,
        sweeps=balanced.steps,
        kl=float(ratio(balanced.divergence, trips)),
        residual=0.0,
        error=balanced.error,
        misfit=zeros,
        circling=False,
    )


class _TrafficView(View):
    """An estimate counts vehicles, remembers the streets' names, and has a validation to show."""

    is_surveyed = True
    title = "estimated traffic"
    unit = "vehicles"

    def __init__(self, result: TrafficResult) -> None:
        super().__init__(result, contents(result))
        self.edge_attributes = result.street_tags

    def notes(self, commodity: Hashable) -> list[str]:
        """Return the validation without its suspects, which a map names by their streets."""
        overall = self.result.validation
        validation = overall.by_commodity.get(commodity) or overall
        return str(replace(validation, suspects=[], discounted=[])).splitlines()

    def validated_counts(self) -> list[Measurement]:
        validation = self.result.validation
        suspects = {(suspect.key, suspect.count) for suspect in validation.suspects}
        discounted = {(suspect.key, suspect.count) for suspect in validation.discounted}

        def judged(count: Measurement) -> Measurement:
            key = count.place if count.commodity is None else (count.place, count.commodity)
            return count._replace(
                held_out=validation.estimated.get(key),
                is_suspect=(key, count.value) in suspects,
                is_discounted=(key, count.value) in discounted,
            )

        return list(map(judged, self.counts))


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
            self._validated = results, results[0]._setting.holdout.validation(_stacked(results))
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
        setting = results[0]._setting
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
        fitted = [setting.holdout.readings.counting @ period.flows.ravel() for period in solved]
        return TrafficResult(setting, _stacked(results).summed(np.array(fitted)), balanced)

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
        return f"<TrafficPeriods: {self._describe()}; {_error(self.validation)}>" if self else "{}"

    def _repr_html_(self) -> str | None:
        return (
            validation_html(f"TrafficPeriods: {self._describe()}", self.validation)
            if self
            else None
        )

    def _describe(self) -> str:
        periods = list(self)
        return f"{many(len(periods), 'period')}, from {brief(periods[0])} to {brief(periods[-1])}"


def _stacked(results: list[TrafficResult]) -> Evidence:
    return Evidence(*map(np.array, zip(*(result._evidence for result in results), strict=True)))


def _error(validation: Validation) -> str:
    if not validation:
        return "held-out error unknown, too few counts"
    return f"held-out error {validation.relative_l1:.3f} (class mean {validation.baseline_l1:.3f})"
