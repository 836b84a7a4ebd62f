"""What `estimate_traffic` returns, for one period and for several.

An estimate is dressed as a steady bridge, so that it has all the methods of a `SteadyResult`. To
those it adds a validation and intervals, which come from the counts that were held out. `_Bounds`,
at the end, turns the errors on those counts into an interval for every edge.
"""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np

from .._core.arrays import Floats, Ints, group_sum, log, ratio
from .._core.steady_newton import SteadySolution
from .._utils.errors import InputError, brief, listing, many, passing, warn
from .._utils.values import fraction
from ..bridge._flows import contents
from ..bridge._result import FitReport
from ..bridge._steady_result import SteadyResult
from ..bridge._view import Measurement, Summable, View, view_of
from ._balance import Balanced
from ._holdout import FEWEST_STATIONS, Evidence, Holdout, Validation, too_few
from ._survey import POOLED, trust

_BRIDGE_VARIANCE, _PRIOR_ERROR = 0.01, 0.2
"""`cross_validate` solves a plain bridge on a result's problem. There, a count's variance is this
share of it, and a given sd is weighed against this relative error of the prior."""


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

    def __init__(
        self, holdout: Holdout, evidence: Evidence, balanced: Balanced, coverage: float
    ) -> None:
        self._holdout = holdout
        self._evidence = evidence
        self._balanced = balanced
        self.street_tags = holdout.street_tags
        problem = holdout.readings.problem_of(evidence.counts, _bridge_sd(evidence))
        super().__init__(problem, _as_solution(holdout, evidence, balanced))
        self._bounds = contents(self).bounds = _Bounds(holdout, evidence, balanced.flows, coverage)

    def _view(self) -> View:
        return _TrafficView(self)

    @cached_property
    def validation(self) -> Validation:
        """The error on counts that were held out, and the counts that look wrong."""
        return self._holdout.validation(_stacked([self]))

    def fit(self) -> FitReport:
        """Return each count with its fitted value, worst first. Its `sd` is as given, or 0.

        Examples
        --------
        >>> G = nx.DiGraph([("a", "b", {"length": 500})])
        >>> nxb.estimate_traffic(G, {("a", "b"): 900}, sd=30).fit()[0].sd
        30.0
        """
        given = self._holdout.readings.problem_of(self._evidence.counts, self._evidence.sd)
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
        coverage = self._bounds.coverage if coverage is None else fraction(coverage, "coverage")
        low, high = self._bounds(coverage, contents(self).commodities.select(commodity))
        return dict(zip(self.edges, zip(low.tolist(), high.tolist(), strict=True), strict=True))

    def __repr__(self) -> str:
        return f"<TrafficResult: {contents(self).describe()}; {_error(self.validation)}>"

    def _repr_html_(self) -> str:
        return self.validation._repr_html_(f"TrafficResult: {contents(self).describe()}")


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
            self._validated = results, results[0]._holdout.validation(_stacked(results))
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
        evidence = _stacked(results).summed(np.array(fitted))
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
        return f"<TrafficPeriods: {self._describe()}; {_error(self.validation)}>" if self else "{}"

    def _repr_html_(self) -> str | None:
        return self.validation._repr_html_(f"TrafficPeriods: {self._describe()}") if self else None

    def _describe(self) -> str:
        periods = list(self)
        return f"{many(len(periods), 'period')}, from {brief(periods[0])} to {brief(periods[-1])}"


def _stacked(results: list[TrafficResult]) -> Evidence:
    return Evidence(*map(np.array, zip(*(result._evidence for result in results), strict=True)))


def _error(validation: Validation) -> str:
    if not validation:
        return "held-out error unknown, too few counts"
    return f"held-out error {validation.relative_l1:.3f} (class mean {validation.baseline_l1:.3f})"


def warn_of_doubts(results: TrafficPeriods) -> None:
    """Name each broken detector with its first broken period, and the periods not validated."""
    broken: dict[Any, str] = {}
    total = 0
    periods_with = defaultdict(list)
    for period, result in results.items():
        when = f" in {brief(period)}" if len(results) > 1 else ""
        evidence = _stacked([result])  # A whole validation of each period would take long.
        for suspect in result._holdout.suspects(evidence, evidence.broken):
            if suspect.key not in broken:
                broken[suspect.key] = f"{suspect}{when}"
            total += 1
        if (stations := result._bounds.stations) < FEWEST_STATIONS:
            periods_with[stations].append(period)
    if total:
        first = "; ".join(list(broken.values())[:10])
        more = f"; and {len(broken) - 10:,} more" if len(broken) > 10 else ""
        warn(
            f"{many(total, 'count')} looked like a broken detector's and "
            f"{'was' if total == 1 else 'were'} left out: {first}{more}.",
            passing("robust", False, "to fit every count"),
        )
    for stations, periods in periods_with.items():
        which = f" That is so of {listing(periods, 3)}." if len(results) > 1 else ""
        warn(too_few(stations) + which)


# Conformal intervals: each flow, give or take a quantile of the errors on counts held out
#
# Errors are measured between square roots, ``|sqrt(count) - sqrt(estimate)|``, much as by the GEH
# statistic. They still grow with the flow where counts span several orders of magnitude, and they
# grow with the distance to the nearest count. Both rates are fitted to the errors of the random
# folds, which lie near counts, and of the districts, which lie far from them.


_FLOW_POWERS, _FLOW_PRIOR = np.linspace(0.0, 0.5, 26), (0.0, 0.2)
"""The powers of the flow that are tried, and their prior mean and sd. At 0.5, errors are in
proportion to the flow."""
_DISTANCE_POWERS, _DISTANCE_PRIOR = np.linspace(0.04, 1.0, 25), (0.2, 0.15)
"""The same for ``1 + distance / usual distance``. No interval narrows away from the counts."""


class _ErrorModel:
    """How large the errors are, by flow and by distance to the nearest count.

    `estimated` and `distance` have a row for the random folds and one for the districts.
    """

    def __init__(self, estimated: Floats, counts: Floats, distance: Floats, stations: int) -> None:
        errors = abs(np.sqrt(counts) - np.sqrt(estimated)).ravel()
        # Few counts lie below the lowest tenth, so quieter roads are taken to err as those do.
        self._least = float(max(np.quantile(estimated, 0.1), estimated.mean() / 100)) or 1.0
        finite = np.append(distance[np.isfinite(distance)], 1.0)
        self._near = float(np.quantile(finite, 0.25))
        self._far = 2 * float(finite.max())
        """The fitted rate is not trusted beyond twice the distances that it has seen."""

        # If the errors are exponential, their likelihood depends on the powers through two means.
        # The grid has a row for each power of the flow, and a column for each of the distance.
        by_flow, by_distance = self._logs(estimated.ravel(), distance.ravel())
        flow_power, distance_power = _FLOW_POWERS[:, None], _DISTANCE_POWERS
        per_flow = np.exp(-flow_power * by_flow)
        per_distance = np.exp(-np.outer(by_distance, distance_power))
        mean_log_size = flow_power * by_flow.mean() + distance_power * by_distance.mean()
        cost = stations * (log((errors * per_flow) @ per_distance) + mean_log_size)
        for power, (mean, sd) in ((flow_power, _FLOW_PRIOR), (distance_power, _DISTANCE_PRIOR)):
            cost += ((power - mean) / sd) ** 2 / 2
        best_flow, best_distance = np.unravel_index(cost.argmin(), cost.shape)
        self._flow_power = _FLOW_POWERS[best_flow]
        self._distance_power = _DISTANCE_POWERS[best_distance]
        self._scores = errors / self._usual_error(estimated.ravel(), distance.ravel())
        self._stations = stations

    def _logs(self, flow: Floats, distance: Floats) -> tuple[Floats, Floats]:
        by_flow = np.log(np.maximum(flow / self._least, 1.0))
        return by_flow, np.log1p(np.minimum(distance, self._far) / self._near)

    def _usual_error(self, flow: Floats, distance: Floats) -> Floats:
        by_flow, by_distance = self._logs(flow, distance)
        return np.exp(self._flow_power * by_flow + self._distance_power * by_distance)

    def bounds(self, flow: Floats, distance: Floats, coverage: float) -> tuple[Floats, Floats]:
        """Return the low and the high end of each flow's interval."""
        # The next of n + 1 exchangeable stations is below the k-th of n with chance k / (n + 1).
        level = min(coverage * (1 + 1 / self._stations), 1.0)
        score = np.quantile(self._scores, level, method="higher")
        reach = score * self._usual_error(flow, distance)
        root = np.sqrt(flow)
        return np.maximum(root - reach, 0) ** 2, (root + reach) ** 2


@dataclass(eq=False)
class _Bounds:
    """One period's intervals.

    Nothing over the edges is kept, so that thousands of periods take little memory.
    """

    holdout: Holdout
    evidence: Evidence
    flows: Floats
    """The flows on each commodity's arcs."""
    coverage: float

    @cached_property
    def stations(self) -> int:
        """How many stations have a count to judge by."""
        return self.holdout.stations(self.evidence.counts, self.evidence.sd)

    @cached_property
    def _models(self) -> dict[int, _ErrorModel]:
        """The errors of all traffic, and of each commodity that has enough stations."""
        holdout = self.holdout
        survey = holdout.survey
        if self.stations < FEWEST_STATIONS:
            return {}
        tables = holdout.by_place(self.evidence) / np.maximum(survey.size, 1.0)
        counts, estimates = tables[0], tables[1:]
        if holdout.stations_at(~np.isnan(counts[POOLED])) < FEWEST_STATIONS:
            # Few places have every class, so the counted classes stand for the total.
            share = (survey.share * ~np.isnan(counts[:POOLED])).sum(axis=0)
            partial = np.nansum(tables[:, :POOLED], axis=1) / np.where(share, share, np.nan)
            np.copyto(tables[:, POOLED], partial, where=np.isnan(tables[:, POOLED]))
        models = {}
        for k in [POOLED, *range(survey.commodities)] if survey.commodities > 1 else [POOLED]:
            known = ~np.isnan(counts[k])
            stations = holdout.stations_at(known)
            if counts[k, known].any() and (k == POOLED or stations >= FEWEST_STATIONS):
                away = holdout.to_counts[k].from_held_out[:, known]
                models[k] = _ErrorModel(estimates[:, k, known], counts[k, known], away, stations)
        return models

    def has(self, k: int | None) -> bool:
        """Say whether commodity k has intervals. None is all traffic."""
        return self._series(k) in self._models

    def _series(self, k: int | None) -> int:
        return POOLED if k is None or self.holdout.survey.commodities == 1 else k

    def __call__(
        self, coverage: float, k: int | None, two_way: bool = False
    ) -> tuple[Floats, Floats]:
        """Return the low and the high flow on each edge, of all traffic or of commodity k.

        With `two_way`, only the sums over a street's two directions will be read. A count of that
        sum then bounds both edges, in proportion to their flows.
        """
        holdout = self.holdout
        k = self._series(k)
        if not self._models:
            raise InputError(too_few(self.stations))
        if k not in self._models:
            raise InputError(
                f"{brief(holdout.readings.problem.commodities.names[k])} has no intervals, because "
                f"fewer than {FEWEST_STATIONS} stations count it apart from the other vehicles."
            )
        chosen = slice(None) if k == POOLED else slice(k, k + 1)
        is_open = holdout.is_open[chosen].sum(axis=0) > 0
        chain = holdout.readings.problem.chain
        flow = group_sum(self.flows[chosen], chain.dst, chain.size).sum(axis=0)[:-1]
        low, high = self._models[k].bounds(flow, holdout.to_counts[k].from_edges, coverage)
        edges, count, sd = self._counted(k, flow, two_way)
        reach = NormalDist().inv_cdf((1 + coverage) / 2) * sd
        low[edges], high[edges] = np.maximum(count - reach, 0), count + reach
        return np.minimum(low, flow), np.maximum(high * is_open, flow)

    def _counted(self, k: int, flow: Floats, two_way: bool) -> tuple[Ints, Floats, Floats]:
        """Return the edges whose count and sd replace the held-out errors, with those two.

        They are the edges that were counted whole, by a detector that is not suspect.
        """
        survey, evidence = self.holdout.survey, self.evidence
        unsuspected = evidence._replace(broken=evidence.suspect)
        counts = self.holdout.by_place(unsuspected, estimates=False)[0, k]
        sd = survey.by_place(evidence.sd, trust(evidence.counts, evidence.sd))
        sd = np.where(np.isnan(sd[k]), np.sqrt(np.nansum(sd**2, axis=0)), sd[k])
        is_whole = ~np.isnan(counts) & (survey.is_edge | two_way & survey.is_street)
        place = np.repeat(np.arange(len(counts)), np.diff(survey.passing.indptr))
        edges, place = survey.passing.indices[is_whole[place]], place[is_whole[place]]
        of_street = ratio(flow[edges], (survey.passing @ flow)[place])
        part = np.where(survey.is_edge[place], 1.0, of_street)
        return edges, part * counts[place], part * sd[place]

    def on_graph(self, two_way: bool) -> dict[str, Floats]:
        """Return the columns to write. `two_way` says that the graph adds up both directions."""
        names = self.holdout.readings.problem.commodities.names
        columns = {}
        for k in self._models:
            flow = "flow" if k == POOLED else f"flow_{names[k]}"
            columns[f"{flow}_low"], columns[f"{flow}_high"] = self(self.coverage, k, two_way)
        return columns
