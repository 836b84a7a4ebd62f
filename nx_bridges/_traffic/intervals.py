"""Conformal intervals: each flow, give or take a quantile of the errors on counts held out.

Errors are measured between square roots, ``|sqrt(count) - sqrt(estimate)|``, much as by the GEH
statistic. They still grow with the flow where counts span several orders of magnitude, and they
grow with the distance to the nearest count. Both rates are fitted to the errors of the random
folds, which lie near counts, and of the districts, which lie far from them.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from statistics import NormalDist

import numpy as np

from .._core.arrays import Floats, Ints, group_sum, log, ratio
from .._errors import InputError, brief
from .holdout import Evidence, Holdout
from .survey import POOLED, trust
from .validation import FEWEST_STATIONS, too_few

_FLOW_POWERS, _FLOW_PRIOR = np.linspace(0.0, 0.5, 26), (0.0, 0.2)
"""The powers of the flow that are tried, and their prior mean and sd. At 0.5, errors are in
proportion to the flow."""
_DISTANCE_POWERS, _DISTANCE_PRIOR = np.linspace(0.04, 1.0, 25), (0.2, 0.15)
"""The same for ``1 + distance / usual distance``. No interval narrows away from the counts."""


class ErrorModel:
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
        by_flow, by_distance = self._logs(estimated.ravel(), distance.ravel())
        flow_power, distance_power = _FLOW_POWERS[:, None], _DISTANCE_POWERS
        scaled = (errors * np.exp(-flow_power * by_flow)) @ np.exp(
            -np.outer(by_distance, distance_power)
        )
        neg_log_likelihood = (
            log(scaled) + flow_power * by_flow.mean() + distance_power * by_distance.mean()
        )
        cost = stations * neg_log_likelihood
        for power, (mean, sd) in ((flow_power, _FLOW_PRIOR), (distance_power, _DISTANCE_PRIOR)):
            cost += ((power - mean) / sd) ** 2 / 2
        best_flow, best_distance = np.unravel_index(cost.argmin(), cost.shape)
        self._powers = _FLOW_POWERS[best_flow], _DISTANCE_POWERS[best_distance]
        self._scores = errors / self._usual_error(estimated.ravel(), distance.ravel())
        self._stations = stations

    def _logs(self, flow: Floats, distance: Floats) -> tuple[Floats, Floats]:
        by_flow = np.log(np.maximum(flow / self._least, 1.0))
        return by_flow, np.log1p(np.minimum(distance, self._far) / self._near)

    def _usual_error(self, flow: Floats, distance: Floats) -> Floats:
        by_flow, by_distance = self._logs(flow, distance)
        return np.exp(self._powers[0] * by_flow + self._powers[1] * by_distance)

    def bounds(self, flow: Floats, distance: Floats, coverage: float) -> tuple[Floats, Floats]:
        """Return the low and the high end of each flow's interval."""
        # The next of n + 1 exchangeable stations is below the k-th of n with chance k / (n + 1).
        level = min(coverage * (1 + 1 / self._stations), 1.0)
        reach = np.quantile(self._scores, level, method="higher") * self._usual_error(
            flow, distance
        )
        root = np.sqrt(flow)
        return np.maximum(root - reach, 0) ** 2, (root + reach) ** 2


class Bounds(Mapping[str, Floats]):
    """One period's intervals. As a mapping, it has the columns that are written and tabulated.

    Nothing over the edges is kept, so that thousands of periods take little memory.
    """

    def __init__(
        self, holdout: Holdout, evidence: Evidence, flows: Floats, edge: Ints, coverage: float
    ) -> None:
        self._holdout, self._evidence, self._flows, self._edge = holdout, evidence, flows, edge
        self.coverage = coverage

    @cached_property
    def _models(self) -> dict[int, ErrorModel]:
        """The errors of all traffic, and of each commodity that has enough stations."""
        holdout, survey, models = self._holdout, self._holdout.survey, {}
        if holdout.stations(self._evidence.counts, self._evidence.sd) < FEWEST_STATIONS:
            return {}
        tables = holdout.by_place(self._evidence) / np.maximum(survey.size, 1.0)
        for k in [POOLED, *range(survey.commodities)] if survey.commodities > 1 else [POOLED]:
            table = tables[:, k]
            if k == POOLED and self._stations(table[0]) < FEWEST_STATIONS:
                # Few places have every class, so the counted classes stand for the total.
                share = (survey.share * ~np.isnan(tables[0, :POOLED])).sum(axis=0)
                partial = np.nansum(tables[:, :POOLED], axis=1) / np.where(share, share, np.nan)
                table = np.where(np.isnan(table), partial, table)
            known, stations = ~np.isnan(table[0]), self._stations(table[0])
            if table[0, known].any() and (k == POOLED or stations >= FEWEST_STATIONS):
                distance = holdout.distance(k)[1][:, known]
                models[k] = ErrorModel(table[1:, known], table[0, known], distance, stations)
        return models

    def _stations(self, counts: Floats) -> int:
        return len(np.unique(self._holdout.survey.station[~np.isnan(counts)]))

    def has(self, k: int | None) -> bool:
        """Say whether commodity k has intervals. None is all traffic."""
        return self._series(k) in self._models

    def _series(self, k: int | None) -> int:
        return POOLED if k is None or self._holdout.survey.commodities == 1 else k

    def __call__(
        self, coverage: float, k: int | None = None, *, two_way: bool = False
    ) -> tuple[Floats, Floats]:
        """Return the low and the high flow on each edge, of all traffic or of commodity k.

        With `two_way`, only the sums over a street's two directions will be read. A count of that
        sum then bounds both edges, in proportion to their flows.
        """
        holdout, survey, evidence = self._holdout, self._holdout.survey, self._evidence
        k = self._series(k)
        if not self._models:
            raise InputError(too_few(holdout.stations(evidence.counts, evidence.sd)))
        if k not in self._models:
            raise InputError(
                f"{brief(holdout.readings.problem.commodities.names[k])} has no intervals, because "
                f"fewer than {FEWEST_STATIONS} stations count it apart from the other vehicles."
            )
        chosen = slice(None) if k == POOLED else slice(k, k + 1)
        is_open = holdout.is_open[chosen].sum(axis=0) > 0
        flow = group_sum(self._flows[chosen], self._edge, len(is_open) + 1).sum(axis=0)[:-1]
        low, high = self._models[k].bounds(flow, holdout.distance(k)[0], coverage)

        # Where a whole edge was counted, the count and its sd replace the held-out errors.
        counts = holdout.by_place(evidence._replace(broken=evidence.suspect))[0, k]
        sd = survey.by_place(evidence.sd, trust(evidence.counts, evidence.sd))
        sd = np.where(np.isnan(sd[k]), np.sqrt(np.nansum(sd**2, axis=0)), sd[k])
        places = np.flatnonzero(~np.isnan(counts) & (survey.is_edge | two_way & survey.is_street))
        counted = survey.passing[places].tocoo()
        edges, place = counted.col, places[counted.row]
        part = np.where(
            survey.is_edge[place], 1.0, ratio(flow[edges], (survey.passing @ flow)[place])
        )
        noise = NormalDist().inv_cdf((1 + coverage) / 2) * sd[place]
        low[edges] = part * np.maximum(counts[place] - noise, 0)
        high[edges] = part * (counts[place] + noise)
        return np.minimum(low, flow), np.maximum(high * is_open, flow)

    def on_graph(self, two_way: bool) -> dict[str, Floats]:
        """Return the columns to write. `two_way` says that the graph adds up both directions."""
        pairs = {k: self(self.coverage, k, two_way=two_way) for k in self._models}
        return {name: pairs[k][end] for name, (k, end) in self._names.items()}

    @cached_property
    def _names(self) -> dict[str, tuple[int, int]]:
        names = self._holdout.readings.problem.commodities.names
        return {
            f"flow_{side}" if k == POOLED else f"flow_{names[k]}_{side}": (k, end)
            for k in self._models
            for end, side in enumerate(("low", "high"))
        }

    def __getitem__(self, name: str) -> Floats:
        k, end = self._names[name]
        return self(self.coverage, k)[end]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)
