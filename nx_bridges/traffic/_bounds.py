"""Conformal intervals: each flow, give or take a quantile of the errors on counts held out.

Errors are measured between square roots, ``|sqrt(count) - sqrt(estimate)|``, much as by the GEH
statistic. They still grow with the flow where counts span several orders of magnitude, and they
grow with the distance to the nearest count. Both rates are fitted to the errors of the random
folds, which lie near counts, and of the districts, which lie far from them.
"""

from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np

from .._core.arrays import Floats, Ints, group_sum, log, ratio
from .._utils.errors import InputError, brief
from ._holdout import Holdout, too_few
from ._screening import FEWEST_STATIONS, Evidence
from ._survey import POOLED, trust

_FLOW_POWERS, _FLOW_PRIOR = np.linspace(0.0, 0.5, 26), (0.0, 0.2)
"""The powers of the flow that are tried, and their prior mean and sd. At 0.5, errors are in
proportion to the flow."""
_DISTANCE_POWERS, _DISTANCE_PRIOR = np.linspace(0.04, 1.0, 25), (0.2, 0.15)
"""The same for ``1 + distance / usual distance``. No interval narrows away from the counts."""


_UNLIKE_SDS = 1.4, 0.85
"""No held-out count tells of a road unlike all the counted ones. Its flow's logarithm is taken to
have these sds, downwards and upwards, about the worst on the networks of docs/accuracy.md."""


def _conformal(scores: Floats, coverage: float, samples: int) -> float:
    """Return the bound on the next score, given so many independent ones.

    The next of n + 1 exchangeable scores is below the k-th of n with the chance k / (n + 1).
    """
    return float(np.quantile(scores, min(coverage * (1 + 1 / samples), 1.0), method="higher"))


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
        score = _conformal(self._scores, coverage, self._stations)
        reach = score * self._usual_error(flow, distance)
        root = np.sqrt(flow)
        return np.maximum(root - reach, 0) ** 2, (root + reach) ** 2


@dataclass(eq=False)
class Bounds:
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
        down, up = (NormalDist().inv_cdf((1 + coverage) / 2) * side for side in holdout.unlike)
        low = np.minimum(low, flow * np.exp(-_UNLIKE_SDS[0] * down))
        high = np.maximum(high, flow * np.exp(_UNLIKE_SDS[1] * up))
        edges, count, reach = self._counted(k, flow, coverage, two_way)
        low[edges], high[edges] = np.maximum(count - reach, 0), count + reach
        return np.minimum(low, flow), np.maximum(high * is_open, flow)

    def _counted(
        self, k: int, flow: Floats, coverage: float, two_way: bool
    ) -> tuple[Ints, Floats, Floats]:
        """Return the edges whose count replaces the held-out errors, the count, and its reach.

        They are the edges that were counted whole, by a detector that is not suspect. If it was
        silent or broken just now, what was filled in stands for its count.
        """
        survey, evidence = self.holdout.survey, self.evidence
        normal = NormalDist().inv_cdf((1 + coverage) / 2)
        if (is_filled := ~np.isnan(evidence.filled_sd)).any():
            miss = _conformal(self.holdout.gap_misses, coverage, len(self.holdout.gap_misses))
            evidence = evidence._replace(
                counts=np.where(is_filled, evidence.expected, evidence.counts),
                sd=np.where(is_filled, evidence.filled_sd * miss / normal, evidence.sd),
                suspect=evidence.suspect & ~is_filled,
            )
        unsuspected = evidence._replace(broken=evidence.suspect)
        counts = self.holdout.by_place(unsuspected, estimates=False)[0, k]
        sd = survey.by_place(evidence.sd, trust(evidence.counts, evidence.sd))
        sd = np.where(np.isnan(sd[k]), np.sqrt(np.nansum(sd**2, axis=0)), sd[k])
        is_whole = ~np.isnan(counts) & (survey.is_edge | two_way & survey.is_street)
        place = np.repeat(np.arange(len(counts)), np.diff(survey.passing.indptr))
        edges, place = survey.passing.indices[is_whole[place]], place[is_whole[place]]
        of_street = ratio(flow[edges], (survey.passing @ flow)[place])
        part = np.where(survey.is_edge[place], 1.0, of_street)
        return edges, part * counts[place], part * normal * sd[place]

    def on_graph(self, two_way: bool) -> dict[str, Floats]:
        """Return the columns to write. `two_way` says that the graph adds up both directions."""
        names = self.holdout.readings.problem.commodities.names
        columns = {}
        for k in self._models:
            flow = "flow" if k == POOLED else f"flow_{names[k]}"
            columns[f"{flow}_low"], columns[f"{flow}_high"] = self(self.coverage, k, two_way)
        return columns
