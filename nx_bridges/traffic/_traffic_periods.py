"""What `estimate_traffic` returns for several periods, and how those are added up."""

from collections import Counter, defaultdict
from collections.abc import Container, Hashable, Iterable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from .._utils.errors import InputError, brief, listing, many, warn
from ..bridge._flows import contents
from ..bridge._view import Summable, View, rate_in_words, view_of
from ..io._counts.sums import CHOOSE, addends, are_disjoint, described
from ..io._counts.time_lines import Span, spans_of
from ..io._counts.words import DAY
from ._balance import Balanced
from ._holdout import Validation
from ._screening import Evidence
from ._survey import Readings
from ._traffic_result import TrafficResult, error_in_brief, stacked

_Results = Mapping[Any, TrafficResult]
_NEARLY_ALL = 0.95
"""The estimate of a total is within this share of the sum of its parts' estimates."""
_LAST_RESORT = -1e9
"""The merit of a period to avoid. No number of counts in the others makes up for it."""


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

        It is a number of vehicles: a rate, such as vehicles an hour, is multiplied by the length of
        its period. Where periods overlap, as a day and its hours do, their time is counted once.

        It has its own validation and intervals. In a detector's total, the estimate stands in for
        a period in which the detector was silent or broken.

        Parameters
        ----------
        periods : list, optional
            The periods to add. By default, all.

        Raises
        ------
        InputError
            If periods overlap, or by their names may, and no choice of them covers the time just
            once. Also if the counts of a period are rates, and its name does not give its length.
        """
        listed = [periods] if isinstance(periods, str) else periods
        chosen = list(dict.fromkeys(self if listed is None else listed))
        unknown = [period for period in chosen if period not in self]
        if unknown or not chosen:
            which = f"There is no period {listing(unknown)}." if chosen else "No period was given."
            raise InputError(f"{which} The periods are {listing(list(self))}.")
        results = {period: self[period] for period in chosen}
        weights = _weights(results)
        _warn_of_a_whole(results, weights)
        return _Total(results, weights)

    def daily(self) -> "TrafficPeriods":
        """Add up the periods of each day as `total` does, and return ``{date: result}``.

        The periods need dates. One that passes midnight belongs to the date on which it starts, and
        is refused if that would give the date more than 24 hours.
        """
        days: dict[str, dict[Any, Span]] = defaultdict(dict)
        for period, span in zip(self, spans_of(self), strict=True):
            if not span.date:
                remedy = "To add all periods, use total()."
                raise InputError(f"The period {brief(period)} has no date.", remedy)
            days[span.date][period] = span
        late = {period for day in days.values() for period, span in day.items() if span.runs_on}
        weights = _weights(self, avoided=late)
        totals = TrafficPeriods()
        for date, day in days.items():
            added = {period: weights[period] for period in day if period in weights}
            for period in late.intersection(added):
                if day[period].stop - min(day[other].start for other in added) > DAY:
                    fact = f"The period {brief(period)} runs on into another day."
                    raise InputError(fact, "Choose each day's periods, as in total([...]).")
            if added:
                totals[date] = _Total({period: self[period] for period in day}, added)
        return totals

    def _unit_of(self, period: Any) -> str:
        result = self[period]
        rate = None if isinstance(result, _Total) else result._holdout.readings.rates.get(period)
        return rate_in_words(rate)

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


class _Total(TrafficResult):
    """The sum of those `results` that have `weights`. It says what was added, and in which unit."""

    def __init__(self, results: _Results, weights: Mapping[Any, float]) -> None:
        added = [results[period] for period in weights]
        holdout = added[0]._holdout
        solved = [result._balanced for result in added]
        factors = np.array(list(weights.values()))
        flows = np.zeros(solved[0].flows.shape)
        for factor, period in zip(factors, solved, strict=True):
            flows += factor * period.flows
        balanced = Balanced(
            flows,
            sum(period.steps for period in solved),
            max(period.error for period in solved),
            float(factors @ [period.divergence for period in solved]),
        )
        fitted = np.array([holdout.readings.counting @ period.flows.ravel() for period in solved])
        evidence = _lined_up(added).scaled(factors).summed(factors[:, None] * fitted)
        super().__init__(holdout, evidence, balanced, added[0]._bounds.coverage)
        self._added = [name for period in weights for name in _origins(period, results[period])]
        self._made_of = described(results, weights)

    def _view(self) -> View:
        view = super()._view()
        view.made_of = self._made_of
        return view

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}; {self._made_of}>"

    def _repr_html_(self) -> str:
        title = f"TrafficResult: {contents(self).describe()}; {self._made_of}"
        return self.validation._repr_html_(title)


def _rows(readings: Readings) -> list[Any]:
    return list(map(readings.key, range(len(readings.keys))))


def _lined_up(results: list[TrafficResult]) -> Evidence:
    """Return the results' evidence, with the rows of any other call in the order of the first's."""
    evidence = stacked(results)
    first = results[0]._holdout.readings
    for t, result in enumerate(results):
        if (readings := result._holdout.readings) is not first and _rows(readings) != _rows(first):
            position = {key: row for row, key in enumerate(_rows(readings))}
            order = [position[key] for key in _rows(first)]
            for values in evidence:
                values[t] = values[t, order]
    return evidence


def _origins(period: Any, result: TrafficResult) -> list[Any]:
    """Return the periods of the counts that a result holds."""
    return result._added if isinstance(result, _Total) else [period]


def _weights(results: _Results, avoided: Container[Any] = ()) -> dict[Any, float]:
    """Return the periods to add, with their factors. The `avoided` serve only if no others can.

    A user may have put `results` together from several calls, from totals, or under new names.
    """
    by_call: dict[Readings, dict[Any, TrafficResult]] = defaultdict(dict)
    for period, result in results.items():
        by_call[result._holdout.readings][period] = result
    _check_alike(by_call)
    rates: dict[Any, float | None] = {}
    for readings, of_call in by_call.items():
        rates |= _rates(readings, of_call)
    counted = {period: np.isfinite(r._evidence.counts).sum() for period, r in results.items()}
    merit = {period: _LAST_RESORT if period in avoided else n for period, n in counted.items()}
    weights = addends({period: rates[period] for period in results}, merit)
    for of_call in by_call.values():
        _check_totals({period: of_call[period] for period in of_call if period in weights})
    return weights


def _warn_of_a_whole(results: _Results, weights: Mapping[Any, float]) -> None:
    """Warn if a label that is not understood has as much traffic as several others together."""
    if len(weights) < 3:
        return
    traffic = {period: factor * results[period].trips for period, factor in weights.items()}
    largest = max(traffic, key=traffic.__getitem__)
    others = [period for period in traffic if period != largest]
    if traffic[largest] >= _NEARLY_ALL * sum(map(traffic.__getitem__, others)) > 0:
        span = spans_of(traffic)[list(traffic).index(largest)]
        is_numbered = any(map(str.isdigit, str(largest)))
        if not (span.length > 0 or span.part or is_numbered):
            warn(
                f"The period {brief(largest)} was added to {listing(others, 3)}, but has enough "
                "traffic to be a total that includes them.",
                CHOOSE,
            )


def _check_alike(by_call: Mapping[Readings, _Results]) -> None:
    """Refuse the results of several calls, unless they have the same streets and detectors."""

    def meaning(readings: Readings) -> tuple[Any, ...]:
        problem = readings.problem
        rows = Counter(_rows(readings))
        return rows, problem.layout.edges, problem.commodities.names, readings.counting.shape

    for first, second in pairwise(by_call):
        if meaning(first) != meaning(second):
            names = (brief(next(iter(by_call[readings]))) for readings in (first, second))
            raise InputError(
                f"The periods {' and '.join(names)} were estimated on different streets or counts.",
                "Estimate them in one call.",
            )


def _rates(readings: Readings, results: _Results) -> dict[Any, float | None]:
    """Return the `Period.rate` of one call's results. A total is a number of vehicles."""
    plain = [period for period, result in results.items() if not isinstance(result, _Total)]
    usual, *others = set(readings.rates.values())
    if renamed := [period for period in plain if period not in readings.rates]:
        are_timed = all(span.length > 0 for span in spans_of(renamed))
        if others or not (are_timed or are_disjoint(readings.periods)):
            raise InputError(
                f"The period {brief(renamed[0])} has been renamed, so its time or unit is unknown.",
                "Keep the names that the periods were estimated under.",
            )
    return dict.fromkeys(results) | {period: readings.rates.get(period, usual) for period in plain}


def _check_totals(results: _Results) -> None:
    """Refuse a total beside another result that holds one of its periods."""
    holder: dict[Any, Any] = {}
    for period, result in results.items():
        for origin in _origins(period, result):
            if (first := holder.setdefault(origin, period)) != period:
                fact = f"The periods {brief(first)} and {brief(period)} both hold {brief(origin)}."
                raise InputError(fact, CHOOSE)
