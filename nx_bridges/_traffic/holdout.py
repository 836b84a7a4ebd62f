"""Hold stations out, and turn the errors on them into validations and intervals."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Bools, Floats, Ints, group_max, group_sum, ratio
from .._roads.streets import Streets
from .balance import RoutedTraffic
from .distances import Distances, indicators
from .regression import POWER
from .survey import POOLED, Readings, Survey, trust
from .validation import FEWEST_STATIONS, Suspect, Validation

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
        filled, has_good = np.where(is_good, 0.0, fitted).sum(axis=0), is_good.sum(axis=0) > 0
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


class Holdout:
    """Two ways to deal the stations into folds, and all that the errors on them are judged by.

    Attributes
    ----------
    folds : array of shape (2, places)
        The random fold and the district of each place.
    """

    def __init__(
        self,
        streets: Streets,
        distances: Distances,
        routed: RoutedTraffic,
        readings: Readings,
        survey: Survey,
        counts: Floats,
        used: Bools,
    ) -> None:
        self.readings, self.survey, self.is_open = readings, survey, routed.on_edges > 0
        station, reading = survey.station, survey.reading
        # Dealing from the quietest station to the busiest makes the random folds alike.
        rows = survey.on_street
        largest = group_max(counts[rows], station[survey.place[rows]], station.max() + 1)
        position = ratio(
            group_sum((reading @ distances.position).T, station, len(largest)), np.bincount(station)
        )
        dealt = np.argsort(np.argsort(largest, kind="stable")) % FOLDS
        self.folds: Ints = np.array([dealt, _districts(position.T, FOLDS)])[:, station]

        first_edge = reading.indices[reading.indptr[:-1]]
        is_counted = ~np.isnan(survey.completed(survey.by_place(counts, used.astype(float))))
        is_counted[POOLED] |= is_counted.any(axis=0)
        measured: dict[bytes, tuple[Floats, Floats]] = {}
        for places in is_counted:
            if places.tobytes() not in measured:
                measured[places.tobytes()] = self._distances(distances, places, first_edge)
        self._to_counts = [measured[places.tobytes()] for places in is_counted]
        """By commodity: the distance to its counts from each edge, and from each held-out place."""

        classes, lanes = streets.tag("highway"), np.nan_to_num(streets.lanes)
        road_class = np.unique([str(classes[edge]) for edge in first_edge], return_inverse=True)[1]
        kinds = np.array([survey.size < 1 - 1e-6, road_class, lanes[first_edge]])
        self._kinds = [
            np.unique(kinds[:depth], axis=1, return_inverse=True)[1].ravel() for depth in (3, 2, 1)
        ]
        """Groups of places, ever coarser: by being a turn, by class, and by lanes."""
        in_use = self.is_open.any(axis=0)
        self._length = distances.length * in_use
        present, seen = (
            set().union(*{classes[edge] for edge in edges.tolist()})
            for edges in (np.flatnonzero(in_use), reading.indices)
        )
        self._uncounted = sorted(present - seen)
        self._cut_off = int((in_use & np.isinf(self._to_counts[POOLED][0])).sum())

    def _distances(
        self, distances: Distances, places: Bools, first_edge: Ints
    ) -> tuple[Floats, Floats]:
        def to_counts(chosen: Bools) -> Floats:
            return distances.distance_to(self.survey.reading[np.flatnonzero(chosen)].indices)

        held_out = np.zeros(self.folds.shape)
        for scheme, out in self.splits():
            held_out[scheme, out] = to_counts(places & ~out)[first_edge[out]]
        return to_counts(places), held_out

    def splits(self) -> Iterator[tuple[int, Bools]]:
        """Yield 0 with each random fold's places, and then 1 with each district's."""
        for scheme, folds in enumerate(self.folds):
            yield from ((scheme, folds == fold) for fold in range(FOLDS))

    def stations(self, counts: Floats, sd: Floats) -> int:
        """Return how many stations have a count to judge by, or 0 if all those counts are 0."""
        survey = self.survey
        is_judged = (trust(counts, sd) >= _WORTHLESS) & survey.on_street
        places = survey.place[np.nonzero(is_judged)[-1]]
        return len(np.unique(survey.station[places])) if counts[is_judged].any() else 0

    def by_place(self, evidence: Evidence) -> Floats:
        """Return the counts and their two estimates, each by commodity (all last) and by place."""
        weight = trust(evidence.counts, evidence.sd) * ~evidence.broken
        weight[weight < _WORTHLESS] = 0.0
        values = evidence.counts, evidence.by_folds, evidence.by_districts
        return np.array([self.survey.completed(self.survey.by_place(x, weight)) for x in values])

    def validation(self, evidence: Evidence) -> Validation:
        """Score the held-out estimates of these periods, all together and for each commodity."""
        survey, names = self.survey, self.readings.problem.commodities.names
        stations = self.stations(evidence.counts, evidence.sd)
        is_judged = (trust(evidence.counts, evidence.sd) >= _WORTHLESS) & ~evidence.broken
        values = np.array([evidence.counts, evidence.by_folds, evidence.by_districts])
        values[:, ~(is_judged & survey.on_street)] = np.nan
        keys = list(map(self.readings.key, range(len(survey.place))))
        if stations < FEWEST_STATIONS or not np.nansum(values[0]):
            return Validation(stations=stations if stations < FEWEST_STATIONS else 0)
        whole = self._scored(keys, survey.place, survey.commodity, values, POOLED)
        suspects = self.suspects(evidence, evidence.suspect)
        discounted = self.suspects(evidence, evidence.broken)
        # A broken count is no part of the errors, but can still be seen beside its estimate.
        for key, count, expected in discounted:
            whole.known.setdefault(key, count)
            whole.estimated.setdefault(key, expected)

        by_commodity: dict[Hashable, Validation] = {}
        if len(names) > 1:
            periods = range(len(evidence.counts))
            tables = np.stack([self.by_place(evidence.in_period(t)) for t in periods], axis=2)
            places = np.arange(len(survey.keys))
            for k, name in enumerate(names):
                counted = ~np.isnan(tables[0, k]).all(axis=0)
                by_commodity[name] = Validation(stations=len(np.unique(survey.station[counted])))
                if by_commodity[name].stations >= FEWEST_STATIONS and np.nansum(tables[0, k]):
                    by_commodity[name] = self._scored(
                        survey.keys, places, 0 * places, tables[:, k], k
                    )
        return replace(
            whole,
            stations=stations,
            suspects=suspects,
            discounted=discounted,
            by_commodity=by_commodity,
        )

    def _scored(
        self, keys: list[Any], place: Ints, commodity: Ints, values: Floats, k: int
    ) -> Validation:
        """Score the counts and their two estimates, each by period and key, or NaN."""
        counts, by_folds, by_districts = values
        is_known, total = ~np.isnan(counts), np.nansum(counts)
        columns = defaultdict(list)
        for column in np.flatnonzero(is_known.any(axis=0)).tolist():
            columns[keys[column]].append(column)
        cells, sums = is_known.sum(axis=0), np.nansum(values[:2], axis=1)
        means = {key: sums[:, at].sum(axis=1) / cells[at].sum() for key, at in columns.items()}
        from_edges, from_held_out = self._to_counts[k]
        places = np.unique(place[is_known.any(axis=0)])
        near = float(np.quantile(np.minimum(from_held_out[0, places], 1e7), _NEAR))
        baseline = self._class_means(place, commodity, counts)
        return Validation(
            relative_l1=float(np.nansum(abs(by_folds - counts)) / total),
            percent_rmse=float(
                100 * np.sqrt(np.nanmean(((by_folds - counts) / np.nanmean(counts)) ** 2))
            ),
            baseline_l1=float(np.nansum(abs(baseline - counts)) / total),
            district_l1=float(np.nansum(abs(by_districts - counts)) / total),
            near_share=float(self._length @ (from_edges <= near) / self._length.sum()),
            near_distance=near,
            stations=len(np.unique(self.survey.station[places])),
            known={key: float(mean[0]) for key, mean in means.items()},
            estimated={key: float(mean[1]) for key, mean in means.items()},
            uncounted=self._uncounted,
            cut_off=self._cut_off,
        )

    def _class_means(self, place: Ints, commodity: Ints, counts: Floats) -> Floats:
        """Estimate each count by the mean of the most similar ones in the other random folds."""
        size, fold = np.maximum(self.survey.size[place], 1.0), self.folds[0, place]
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

    def distance(self, k: int) -> tuple[Floats, Floats]:
        """Return the distance to commodity k's counts from each edge and each held-out place."""
        return self._to_counts[k]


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
