"""Judge counts and estimates by leaving stations out: broken detectors, errors and intervals.

`screened` compares each count with what the other stations expect, and leaves out those that cannot
be true. `Holdout` deals the stations into folds, and scores the estimates that were made without
each fold. `Bounds` turns those errors into an interval for every edge.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Bools, Floats, Ints, group_max, group_sum, log, ratio
from .._utils.errors import InputError, brief
from ._regression import POWER, Regression, Study, Targets, sd_of_power
from ._stations import Distances, indicators
from ._survey import POOLED, Survey, trust
from ._validation import FEW_STATIONS, FEWEST_STATIONS, Suspect, Validation, too_few

# Broken detectors
#
# Each count is compared with what the regression expects of it without its station. Its *surprise*
# is the difference, in standard deviations. Real traffic is often surprising, so a count is taken
# for broken only if it is also off by a large factor, or is a zero on a street with traffic. A
# broken count makes its neighbours look wrong, and hides another broken one beside it. So the
# comparison is repeated without all the suspects.

_ROUNDS = 3
"""The most regressions without the suspects. Their set usually settles after one or two."""
_SUSPECT_SURPRISE, _SUSPECT_FACTOR = 3.5, 1.5
"""A suspect count has at least this surprise, and is off by at least this factor."""
_BROKEN_SURPRISE, _BROKEN_FACTOR = 4.0, 3.5
"""The same for a broken one."""
_WORST_HEALTHY, _PER_LOG_COUNT = 3.0, 1.5
"""A broken count's surprise times the log of its factor also exceeds ``3 + 1.5 log(n)``. On the
networks of docs/accuracy.md, that is about what the worst of n healthy counts reaches."""
_DEAD = 2.0
"""A zero is broken at this surprise already, because no count can fall further below."""
_ONE_CLASS = 2.5
"""A class needs this many times the surprise, where another count of its place is sound."""
_COMMON_ZEROS = 0.2
"""Where more than this share of the counts are 0, as at night, a zero is like any other count."""
CHANCE = 2.5
"""Whole counts differ by chance. The root of a Poisson count has sd 0.5, and this is five sds."""
_MEDIAN_TO_SD = 1.4826
"""The standard deviation of a normal variable, over the median of its absolute value."""
_LEAST_SCALE = 0.7
"""Where most counts agree exactly, the regression's own spread is still trusted this far."""


class Screening(NamedTuple):
    """For each row, whether it is suspect, whether it is broken, and what was expected of it."""

    suspect: Bools
    broken: Bools
    expected: Floats


def screened(
    regression: Regression, counts: Floats, sd: Floats, robust: bool
) -> tuple[Targets, Screening]:
    """Return the regression on the counts, without the broken ones if `robust`, and the verdict."""
    survey = regression.survey
    first = targets = regression.fit(counts, sd, survey.on_street, judged=True)
    left_out = np.zeros(len(counts), dtype=bool)
    if (stations := survey.station.max() + 1) < FEWEST_STATIONS:
        return first, Screening(left_out, left_out, first.expected)
    for remaining in range(_ROUNDS, -1, -1):
        suspect, broken = _judged(survey, counts, sd, targets)
        doubted = suspect
        if remaining == _ROUNDS and stations < FEW_STATIONS:
            doubted = suspect | _stand_out(regression, counts)
        if not remaining or (doubted == left_out).all():
            break
        left_out = doubted
        targets = regression.fit(counts, sd, survey.on_street & ~left_out, judged=True)
    screening = Screening(suspect, broken & robust, targets.expected)
    if not screening.broken.any():
        return first, screening
    if (broken != left_out).any():
        targets = regression.fit(counts, sd, survey.on_street & ~broken)
    return targets, screening


def _stand_out(regression: Regression, counts: Floats) -> Bools:
    """Return the counts that are far above the rest, beside what is expected of their roads.

    Among few counts, one such count misleads the first regression so much that it looks sound.
    """
    factor = ratio(counts, regression.expected_counts)
    usual = _by_commodity(regression.survey, np.median, factor)
    return (usual > 0) & (factor > _BROKEN_FACTOR * usual)


def _judged(survey: Survey, counts: Floats, sd: Floats, targets: Targets) -> tuple[Bools, Bools]:
    """Return the rows that are suspect, and those among them that are broken."""
    expected = targets.expected
    difference = abs(counts**POWER - expected**POWER)
    # The spread was learned with the broken counts, which inflate it. The median ignores them.
    median = _by_commodity(survey, np.median, ratio(difference, targets.spread))
    spread = np.maximum(_MEDIAN_TO_SD * median, _LEAST_SCALE) * targets.spread
    surprise = ratio(difference, np.hypot(spread, sd_of_power(counts, sd))) * survey.on_street
    if (counts == counts.round()).all():
        surprise *= abs(np.sqrt(counts) - np.sqrt(expected)) > CHANCE
    larger, smaller = np.maximum(counts, expected), np.minimum(counts, expected)
    suspect = (surprise > _SUSPECT_SURPRISE) & (larger > _SUSPECT_FACTOR * smaller)
    is_dead = (counts == 0) & (_by_commodity(survey, np.mean, counts == 0) <= _COMMON_ZEROS)

    # One class can be far off for good reason, as trucks are at a depot, if the others there agree.
    is_sound = survey.on_street & ~suspect & ~is_dead
    has_sound_count = np.isin(survey.place, survey.place[is_sound])
    surprise /= np.where(has_sound_count & (survey.commodity != POOLED), _ONE_CLASS, 1)

    broken = (surprise > _BROKEN_SURPRISE) & (larger > _BROKEN_FACTOR * smaller)
    log_factor = np.log(np.maximum(ratio(larger, smaller + larger / 1000), 1.0))
    worst_healthy = _WORST_HEALTHY + _PER_LOG_COUNT * np.log(survey.on_street.sum())
    broken &= surprise * log_factor > worst_healthy
    broken |= is_dead & (surprise > _DEAD)
    return suspect | broken, broken


def _by_commodity(survey: Survey, average: Callable[..., Any], values: Floats | Bools) -> Floats:
    """Give each row on a street the average over those of its commodity. Other rows get 0."""
    averages = np.zeros(len(values))
    for k in np.unique(survey.commodity[survey.on_street]).tolist():
        rows = survey.on_street & (survey.commodity == k)
        averages[rows] = average(values[rows])
    return averages


# Errors on the stations held out

FOLDS = 5
"""Each fold is estimated from the others. With five, that still sees 80% of the stations."""
_NEAR = 0.9
"""A street is near a count if it is no farther from one than this share of the held-out counts."""
_WORTHLESS = 1e-3
"""A count with less `trust` than this cannot judge an estimate. Beside exact counts, that is one
whose sd is several times its size."""


class Evidence(NamedTuple):
    """What is known of each row in a period. For several periods, each array has a leading axis."""

    counts: Floats
    sd: Floats
    suspect: Bools
    broken: Bools
    expected: Floats
    """What the other counts lead one to expect."""
    by_folds: Floats
    """The estimate while the row's random fold was held out."""
    by_districts: Floats

    def in_period(self, period: int) -> "Evidence":
        """Return that of one among several periods."""
        return Evidence(*(values[period] for values in self))

    def summed(self, fitted: Floats) -> "Evidence":
        """Add up the periods. The `fitted` value stands in for a silent or a broken count.

        What is filled in may be off by half, which goes into the sd. A sum that is mostly filled
        in is no count, unless there is no other.
        """
        is_good = ~np.isnan(self.counts) & ~self.broken
        counted = np.where(is_good, self.counts, 0.0).sum(axis=0)
        filled = np.where(is_good, 0.0, fitted).sum(axis=0)
        has_good = is_good.sum(axis=0) > 0
        is_count = has_good & (filled <= counted)
        counts = np.where(is_count if is_count.any() else has_good, counted + filled, np.nan)
        is_broken = ~has_good & (self.broken.sum(axis=0) > 0)
        return Evidence(
            np.where(is_broken, np.nansum(self.counts, axis=0), counts),
            self.sd.sum(axis=0) + filled / 2 * ~is_broken,
            is_broken | self.suspect.all(axis=0),
            is_broken,
            *(values.sum(axis=0) for values in (self.expected, self.by_folds, self.by_districts)),
        )


class _ToCounts(NamedTuple):
    """The metres to the nearest count."""

    from_edges: Floats
    from_held_out: Floats
    """From each place, while its random fold is held out, and while its district is."""


class Holdout:
    """Two ways to deal the stations into folds, and all that the errors on them are judged by.

    Attributes
    ----------
    folds : array of shape (2, places)
        The random fold and the district of each place.
    is_open : array of shape (commodities, edges)
        Whether each commodity has traffic on each edge.
    to_counts : list
        For each commodity, and last for all of them, how far its counts are.
    """

    def __init__(self, study: Study, counts: Floats, used: Bools) -> None:
        self.readings = study.readings
        self.survey = survey = study.survey
        self.is_open = study.routed.on_edges > 0
        self.folds = _folds(study, counts)
        first_edge = survey.reading.indices[survey.reading.indptr[:-1]]

        # Commodities that are counted at the same places share their distances.
        is_counted = ~np.isnan(survey.completed(survey.by_place(counts, used.astype(float))))
        is_counted[POOLED] |= is_counted.any(axis=0)
        distinct, which = np.unique(is_counted, axis=0, return_inverse=True)
        measured = [self._measure(study.distances, places, first_edge) for places in distinct]
        self.to_counts = [measured[i] for i in which.ravel()]

        classes = study.streets.tag("highway")
        road_class = np.unique([str(classes[edge]) for edge in first_edge], return_inverse=True)[1]
        lanes = np.nan_to_num(study.streets.lanes)[first_edge]
        kinds = np.array([survey.size < 1 - 1e-6, road_class, lanes])
        self._kinds = [
            np.unique(kinds[:depth], axis=1, return_inverse=True)[1].ravel() for depth in (3, 2, 1)
        ]
        """Groups of places, ever coarser: by being a turn, by class, and by lanes."""

        in_use = self.is_open.any(axis=0)
        self._length = study.distances.length * in_use
        present, seen = (
            set().union(*{classes[edge] for edge in edges.tolist()})
            for edges in (np.flatnonzero(in_use), survey.reading.indices)
        )
        self._uncounted = sorted(present - seen)
        self._cut_off = int((in_use & np.isinf(self.to_counts[POOLED].from_edges)).sum())

    def _measure(self, distances: Distances, places: Bools, first_edge: Ints) -> _ToCounts:
        """Measure the distances to the counts at these `places`."""

        def to_counts(chosen: Bools) -> Floats:
            return distances.distance_to(self.survey.reading[np.flatnonzero(chosen)].indices)

        held_out = np.zeros(self.folds.shape)
        for scheme, out in self.splits():
            held_out[scheme, out] = to_counts(places & ~out)[first_edge[out]]
        return _ToCounts(to_counts(places), held_out)

    def splits(self) -> Iterator[tuple[int, Bools]]:
        """Yield 0 with each random fold's places, and then 1 with each district's."""
        for scheme, folds in enumerate(self.folds):
            yield from ((scheme, folds == fold) for fold in range(FOLDS))

    def stations(self, counts: Floats, sd: Floats) -> int:
        """Return how many stations have a count to judge by, or 0 if all those counts are 0."""
        is_judged = (trust(counts, sd) >= _WORTHLESS) & self.survey.on_street
        places = self.survey.place[np.nonzero(is_judged)[-1]]
        return self.stations_at(places) if counts[is_judged].any() else 0

    def stations_at(self, places: Ints | Bools) -> int:
        """Return how many stations these places belong to."""
        return len(np.unique(self.survey.station[places]))

    def by_place(self, evidence: Evidence) -> Floats:
        """Return the counts and their two estimates, each by commodity (all last) and by place."""
        weight = trust(evidence.counts, evidence.sd) * ~evidence.broken
        weight[weight < _WORTHLESS] = 0.0
        values = evidence.counts, evidence.by_folds, evidence.by_districts
        return np.array([self.survey.completed(self.survey.by_place(x, weight)) for x in values])

    def validation(self, evidence: Evidence) -> Validation:
        """Score the held-out estimates of these periods, all together and for each commodity."""
        survey = self.survey
        stations = self.stations(evidence.counts, evidence.sd)
        if stations < FEWEST_STATIONS:
            return Validation(stations=stations)
        is_judged = (trust(evidence.counts, evidence.sd) >= _WORTHLESS) & ~evidence.broken
        values = np.array([evidence.counts, evidence.by_folds, evidence.by_districts])
        values[:, ~(is_judged & survey.on_street)] = np.nan
        if not np.nansum(values[0]):
            return Validation()
        keys = list(map(self.readings.key, range(len(survey.place))))
        whole = self._scored(keys, survey.place, survey.commodity, values, POOLED)
        discounted = self.suspects(evidence, evidence.broken)
        # A broken count is no part of the errors, but can still be seen beside its estimate.
        for key, count, expected in discounted:
            whole.known.setdefault(key, count)
            whole.estimated.setdefault(key, expected)
        return replace(
            whole,
            stations=stations,
            suspects=self.suspects(evidence, evidence.suspect),
            discounted=discounted,
            by_commodity=dict(self._validations(evidence)) if survey.commodities > 1 else {},
        )

    def _validations(self, evidence: Evidence) -> Iterator[tuple[Hashable, Validation]]:
        """Yield each commodity with its own validation, which is by place and not by row."""
        periods = range(len(evidence.counts))
        tables = np.stack([self.by_place(evidence.in_period(t)) for t in periods], axis=2)
        places = np.arange(len(self.survey.keys))
        for k, name in enumerate(self.readings.problem.commodities.names):
            counts = tables[0, k]
            stations = self.stations_at(~np.isnan(counts).all(axis=0))
            if stations >= FEWEST_STATIONS and np.nansum(counts):
                yield name, self._scored(self.survey.keys, places, 0 * places, tables[:, k], k)
            else:
                yield name, Validation(stations=stations)

    def _scored(
        self, keys: list[Any], place: Ints, commodity: Ints, values: Floats, k: int
    ) -> Validation:
        """Score the counts and their two estimates, each by period and key, or NaN."""
        counts, by_folds, by_districts = values

        def relative_l1(estimates: Floats) -> float:
            return float(np.nansum(abs(estimates - counts)) / np.nansum(counts))

        # A key may have several columns, and each column several periods.
        periods = (~np.isnan(counts)).sum(axis=0)
        columns = defaultdict(list)
        for column in np.flatnonzero(periods).tolist():
            columns[keys[column]].append(column)

        def means(table: Floats) -> dict[Any, float]:
            sums = np.nansum(table, axis=0)
            return {key: float(sums[at].sum() / periods[at].sum()) for key, at in columns.items()}

        from_edges, from_held_out = self.to_counts[k]
        places = np.unique(place[periods > 0])
        near = float(np.quantile(np.minimum(from_held_out[0, places], 1e7), _NEAR))
        relative_errors = (by_folds - counts) / np.nanmean(counts)
        return Validation(
            relative_l1=relative_l1(by_folds),
            percent_rmse=float(100 * np.sqrt(np.nanmean(relative_errors**2))),
            baseline_l1=relative_l1(self._class_means(place, commodity, counts)),
            district_l1=relative_l1(by_districts),
            near_share=float(self._length @ (from_edges <= near) / self._length.sum()),
            near_distance=near,
            stations=self.stations_at(places),
            known=means(counts),
            estimated=means(by_folds),
            uncounted=self._uncounted,
            cut_off=self._cut_off,
        )

    def _class_means(self, place: Ints, commodity: Ints, counts: Floats) -> Floats:
        """Estimate each count by the mean of the most similar ones in the other random folds."""
        size = np.maximum(self.survey.size[place], 1.0)
        fold = self.folds[0, place]
        terms = np.nan_to_num(counts) / size, 1.0 * ~np.isnan(counts)
        means = np.full(counts.shape, np.nan)
        for kind in (*(kind[place] for kind in self._kinds), 0 * place):
            group = kind * (self.survey.commodities + 1) + commodity + 1
            alike, in_fold = indicators(group), indicators(group * FOLDS + fold)
            total, number = (x @ alike @ alike.T - x @ in_fold @ in_fold.T for x in terms)
            means = np.where(np.isnan(means) & (number > 0), ratio(total, number), means)
        return np.nan_to_num(means) * size

    def suspects(self, evidence: Evidence, chosen: Bools) -> list[Suspect]:
        """List the chosen counts, worst first. Those of one row in several periods are averaged."""
        rows = np.flatnonzero(chosen.any(axis=0))
        counts, expected = (
            values[:, rows].mean(axis=0, where=chosen[:, rows])
            for values in (evidence.counts, evidence.expected)
        )
        order = np.argsort(-abs(counts**POWER - expected**POWER), kind="stable").tolist()
        key = self.readings.key
        return [Suspect(key(rows[i]), float(counts[i]), float(expected[i])) for i in order]


def _folds(study: Study, counts: Floats) -> Ints:
    """Return the random fold and the district of each place."""
    survey = study.survey
    station = survey.station
    stations = station.max() + 1
    # Dealing from the quietest station to the busiest makes the random folds alike.
    rows = survey.on_street
    largest = group_max(counts[rows], station[survey.place[rows]], stations)
    dealt = np.argsort(np.argsort(largest, kind="stable")) % FOLDS
    of_places = survey.reading @ study.distances.position
    position = ratio(group_sum(of_places.T, station, stations), np.bincount(station))
    return np.array([dealt, _districts(position.T, FOLDS)])[:, station]


def _districts(position: Floats, count: int) -> Ints:
    """Split points into compact groups of equal size, by halving along their longest extent."""
    district = np.zeros(len(position), dtype=np.intp)
    if count > 1 and len(position) > 1:
        centred = position - position.mean(axis=0)
        axis = np.linalg.svd(centred, full_matrices=False)[2][0]
        order = np.argsort((centred @ axis).round(3) * np.sign(axis[0] or 1.0), kind="stable")
        fewer = count // 2
        first, second = np.split(order, [len(order) * fewer // count])
        district[first] = _districts(position[first], fewer)
        district[second] = fewer + _districts(position[second], count - fewer)
    return district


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


class Bounds(Mapping[str, Floats]):
    """One period's intervals. As a mapping, it has the columns that are written and tabulated.

    Nothing over the edges is kept, so that thousands of periods take little memory.
    """

    def __init__(
        self, holdout: Holdout, evidence: Evidence, flows: Floats, edge: Ints, coverage: float
    ) -> None:
        self._holdout = holdout
        self._evidence = evidence
        self._flows, self._edge = flows, edge
        """The flows on each commodity's arcs, and the edge that each arc enters."""
        self.coverage = coverage

    @cached_property
    def _models(self) -> dict[int, _ErrorModel]:
        """The errors of all traffic, and of each commodity that has enough stations."""
        holdout = self._holdout
        survey = holdout.survey
        if holdout.stations(self._evidence.counts, self._evidence.sd) < FEWEST_STATIONS:
            return {}
        tables = holdout.by_place(self._evidence) / np.maximum(survey.size, 1.0)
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
        return POOLED if k is None or self._holdout.survey.commodities == 1 else k

    def __call__(
        self, coverage: float, k: int | None = None, *, two_way: bool = False
    ) -> tuple[Floats, Floats]:
        """Return the low and the high flow on each edge, of all traffic or of commodity k.

        With `two_way`, only the sums over a street's two directions will be read. A count of that
        sum then bounds both edges, in proportion to their flows.
        """
        holdout = self._holdout
        k = self._series(k)
        if not self._models:
            raise InputError(too_few(holdout.stations(self._evidence.counts, self._evidence.sd)))
        if k not in self._models:
            raise InputError(
                f"{brief(holdout.readings.problem.commodities.names[k])} has no intervals, because "
                f"fewer than {FEWEST_STATIONS} stations count it apart from the other vehicles."
            )
        chosen = slice(None) if k == POOLED else slice(k, k + 1)
        is_open = holdout.is_open[chosen].sum(axis=0) > 0
        flow = group_sum(self._flows[chosen], self._edge, len(is_open) + 1).sum(axis=0)[:-1]
        low, high = self._models[k].bounds(flow, holdout.to_counts[k].from_edges, coverage)
        edges, count, sd = self._counted(k, flow, two_way)
        reach = NormalDist().inv_cdf((1 + coverage) / 2) * sd
        low[edges], high[edges] = np.maximum(count - reach, 0), count + reach
        return np.minimum(low, flow), np.maximum(high * is_open, flow)

    def _counted(self, k: int, flow: Floats, two_way: bool) -> tuple[Ints, Floats, Floats]:
        """Return the edges whose count and sd replace the held-out errors, with those two.

        They are the edges that were counted whole, by a detector that is not suspect.
        """
        survey, evidence = self._holdout.survey, self._evidence
        counts = self._holdout.by_place(evidence._replace(broken=evidence.suspect))[0, k]
        sd = survey.by_place(evidence.sd, trust(evidence.counts, evidence.sd))
        sd = np.where(np.isnan(sd[k]), np.sqrt(np.nansum(sd**2, axis=0)), sd[k])
        places = np.flatnonzero(~np.isnan(counts) & (survey.is_edge | two_way & survey.is_street))
        counted = survey.passing[places].tocoo()
        edges, place = counted.col, places[counted.row]
        of_street = ratio(flow[edges], (survey.passing @ flow)[place])
        part = np.where(survey.is_edge[place], 1.0, of_street)
        return edges, part * counts[place], part * sd[place]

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
