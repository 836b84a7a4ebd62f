"""Judge the estimates by leaving stations out.

`Holdout` deals the stations into folds, and scores the estimates that were made without each fold.
`Validation` reports those errors, and the counts that look wrong.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Bools, Floats, Ints, group_max, group_sum, log, ratio
from .._utils.display import as_html
from .._utils.errors import brief, listing, many
from .._utils.signatures import plain_signature
from ..io._tidy import street_labels
from ._regression import POWER, Study
from ._screening import FEW_STATIONS, FEWEST_STATIONS, Evidence
from ._stations import Distances, indicators
from ._survey import POOLED, trust

# The report

MOST_NAMED = 5
"""How many counts a list of suspects prints."""
_LARGE_BIAS = 0.05
"""A smaller bias is not printed. With a hundred stations, chance alone gives about half of this."""


class _Disagreement(NamedTuple):
    key: Any
    count: float  # type: ignore[assignment]
    expected: float


class Suspect(_Disagreement):
    """A count that disagrees with the others, and what they lead one to expect in its place.

    It is the tuple ``(key, count, expected)``, and prints with its row, site and street.
    """

    _name: str | None = None
    _periods = 1

    def __str__(self) -> str:
        count, expected = _rounded(self.count), _rounded(self.expected)
        mean = f", on average over {self._periods:,} periods" * (self._periods > 1)
        return f"{self._name or brief(self.key)}: counted {count}, expected {expected}{mean}"


@plain_signature
@dataclass(frozen=True)
class Validation:
    """How well the counts were estimated while they were held out. Print it for a summary.

    The stations are dealt into five groups, and each group is estimated from the other four. That
    is done twice. Groups that are spread over the whole network give the error near counts. Groups
    that are whole districts give the error where nothing is counted.

    A validation is false, and its errors are NaN, if there were too few stations to hold any out.

    Attributes
    ----------
    relative_l1 : float
        The error near counts, ``sum |estimated - known| / sum known``. 0 is perfect.
    district_l1 : float
        The same error when all the counts of a district are held out.
    near_share, near_distance : float
        `relative_l1` applies to the streets within `near_distance` metres of a count, which are
        `near_share` of the network's length. On the other streets, expect `district_l1`. The
        distance is infinite if many counts are alone in their piece of the network.
    bias : float
        ``sum estimated / sum known - 1``, near counts. An estimate is a typical flow and not a
        mean, so this is usually below 0. For a fair sum, divide uncounted flows by ``1 + bias``.
    percent_rmse : float
        The root mean square error near counts, in percent of the mean count.
    baseline_l1 : float
        For comparison, the `relative_l1` of simply taking the mean count on roads of the same
        class and number of lanes.
    stations : int
        How many stations there are.
    estimated, known : dict
        Each count's estimate while it was held out, and the count itself. A count of one commodity
        has the key ``(place, commodity)``. Repeated counts of a place are averaged.
    by_commodity : dict
        ``{commodity: Validation}``, where there are several commodities. That of a commodity is
        false unless it was counted, or is the rest of a total, at enough stations.
    suspects : list of (key, count, expected)
        The counts that disagree most with all the others, worst first.
    discounted : list of (key, count, expected)
        Those of the suspects that were taken for broken detectors. They were left out of the
        estimate and of the errors above. The summary also gives the error with them.
    uncounted : list of str
        The classes of road that have no count, and so are not validated.
    cut_off : int
        How many edges are in pieces of the network that have no count. Their flows are a guess.

    Examples
    --------
    >>> G = nx.path_graph(30).to_directed()
    >>> nx.set_edge_attributes(G, 100, "length")
    >>> counts = {(i, i + 1): 500 for i in range(1, 28, 2)} | {(13, 14): 5}
    >>> validation = nxb.estimate_traffic(G, counts).validation  # warns of a broken detector
    >>> validation.stations, [suspect.key for suspect in validation.discounted]
    (14, [(13, 14)])
    """

    relative_l1: float = math.nan
    percent_rmse: float = math.nan
    baseline_l1: float = math.nan
    stations: int = 0
    estimated: dict[Any, float] = field(default_factory=dict, repr=False)
    known: dict[Any, float] = field(default_factory=dict, repr=False)
    suspects: list[Suspect] = field(default_factory=list)
    uncounted: list[str] = field(default_factory=list)
    cut_off: int = 0
    district_l1: float = math.nan
    near_share: float = math.nan
    near_distance: float = math.nan
    by_commodity: dict[Hashable, "Validation"] = field(default_factory=dict, repr=False)
    discounted: list[Suspect] = field(default_factory=list, repr=False)
    bias: float = math.nan
    _omitted: tuple[int, float] = field(default=(0, math.nan), repr=False, kw_only=True)
    """How many counts were left out as broken, and the `relative_l1` with them."""

    def __bool__(self) -> bool:
        return bool(self.estimated)

    def __str__(self) -> str:
        if not self:
            return too_few(self.stations)
        where = ""
        if math.isfinite(self.near_distance):
            where = (
                f" That applies to the {self.near_share:.0%} of the network that lies within "
                f"{_distance(self.near_distance)} of a count."
            )
        loses = self.baseline_l1 <= self.relative_l1
        lines = [
            f"Checked on {many(len(self.known), 'count')} at {self.stations:,} stations, by "
            "estimating each fifth of the stations from the others.",
            f"Near counts, the estimates are off by {self.relative_l1:.1%} of the traffic.{where}",
            f"In a district without counts, they are off by {self.district_l1:.1%}.",
            f"For comparison, the mean count of each road class is off by {self.baseline_l1:.1%}"
            + (", so it does no worse here." if loses else "."),
        ]
        omitted, with_omitted = self._omitted
        if omitted:
            lines.append(
                f"These errors omit {many(omitted, 'count')} that looked broken. If none was, the "
                f"error near counts is {with_omitted:.1%}."
            )
        if abs(self.bias) > _LARGE_BIAS:
            lines.append(
                f"Added up, the held-out estimates are {abs(self.bias):.0%} too "
                f"{'low' if self.bias < 0 else 'high'}. For a fair total, divide the flows away "
                f"from the counts by {1 + self.bias:.2f}."
            )
        if self.stations < FEW_STATIONS:
            lines.append("With so few stations, these errors may themselves be off by a third.")
        for name, of_class in self.by_commodity.items():
            lines.append(
                f"The estimates for {brief(name)} are off by {of_class.relative_l1:.1%} near its "
                f"counts, and by {of_class.district_l1:.1%} in a district without them."
                if of_class
                else f"The estimates for {brief(name)} are not validated and have no intervals, "
                "because too few stations count it apart from the other vehicles."
            )
        if self.uncounted:
            names = listing(self.uncounted, quote=False)
            lines.append(f"Roads of class {names} have no counts, so they are not validated.")
        if self.cut_off:
            lines.append(f"Not validated: {many(self.cut_off, 'edge')} cut off from every count.")
        discounted = set(self.discounted)
        kept = [suspect for suspect in self.suspects if suspect not in discounted]
        lines += _listed(
            "These counts look like broken detectors, and were left out", self.discounted
        )
        lines += _listed("These counts disagree with the others, but were used", kept)
        return "\n".join(lines)

    def _repr_html_(self, title: str = "Validation") -> str:
        return as_html(title, [[line] for line in str(self).splitlines()])


def too_few(stations: int) -> str:
    """Say why there is no validation. `stations` is 0 if every count is 0."""
    if not stations:
        return (
            "Too few counts to validate: all are 0, so every flow is 0 too. If the detectors were "
            "out of order, leave those counts out."
        )
    return (
        f"Too few counts to validate: it takes {FEWEST_STATIONS} stations, not {stations}. The "
        "flows rest mostly on the streets' attributes and on routing. Their error is unknown, and "
        "they have no intervals."
    )


def _listed(heading: str, suspects: list[Suspect]) -> list[str]:
    lines = [f"  {suspect}" for suspect in suspects[:MOST_NAMED]]
    if len(suspects) > MOST_NAMED:
        lines.append(f"  and {len(suspects) - MOST_NAMED:,} more")
    return [f"{heading}:", *lines] if lines else []


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _distance(metres: float) -> str:
    return f"{metres / 1000:,.1f} km" if metres >= 1000 else f"{round(metres, -1):.0f} m"


# Errors on the stations held out

FOLDS = 5
"""Each fold is estimated from the others. With five, that still sees 80% of the stations."""
_NEAR = 0.9
"""A street is near a count if it is no farther from one than this share of the held-out counts."""
_UNREACHED = 1e12
"""These metres stand in for the distance to counts in another piece of the network."""
_WORTHLESS = 1e-3
"""A count with less `trust` than this cannot judge an estimate. Beside exact counts, that is one
whose sd is several times its size."""
_UNCOUNTED = 0.75
"""How unlike the counted roads one of an uncounted class is, unless it is also smaller than all."""
_QUIETEST, _CLEARLY = 0.05, 0.85
"""This quantile of the counted edges' expected flows stands for the quietest of them. Another edge
is quieter below this share of it, so that among roads that are all alike, none is."""
_NAMING_TAGS = ("name", "ref", "highway")
"""The tags that a result keeps, to name the streets in its tables."""


class _ToCounts(NamedTuple):
    """The metres to the nearest count."""

    from_edges: Floats
    from_held_out: Floats
    """From each place, while its random fold is held out, and while its district is."""


class Holdout:
    """Two ways to deal the stations into folds, and all that the errors on them are judged by.

    It is all that the results keep of the study, and the periods share it.

    Attributes
    ----------
    folds : array of shape (2, places)
        The random fold and the district of each place.
    is_open : array of shape (commodities, edges)
        Whether each commodity has traffic on each edge.
    to_counts : list
        For each commodity, and last for all of them, how far its counts are.
    street_tags : dict
        Each edge's value of the tags that name a street.
    uncounted, uncounted_share
        The classes of road that have no count, and their share of the network's length.
    quieter_share : float
        The share of the length on which less traffic is `expected` than on the counted edges.
    unlike : pair of arrays
        How much less, and how much more, each edge may carry for being unlike the counted ones. It
        is 1 for a side street if only main roads are counted.
    spared : array of bool
        Of several periods, the rows that read very low but were believed.
    gap_misses : array
        Of several periods, the errors in filling trial gaps, in units of their sd.
    """

    spared: Bools = np.zeros(0, dtype=bool)
    gap_misses: Floats = np.zeros(0)

    def __init__(self, study: Study, counts: Floats, used: Bools, expected: Floats) -> None:
        self.readings = study.readings
        self.survey = survey = study.survey
        self.is_open = study.routed.on_edges > 0
        self.folds = _folds(study, counts)
        tags = study.streets.scan.edge_items()
        self.street_tags = {tag: tags.values(tag) for tag in _NAMING_TAGS if tag in tags.names}
        first_edge = survey.averaging.indices[survey.averaging.indptr[:-1]]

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
        counted = survey.averaging[np.flatnonzero(is_counted[POOLED])].indices
        present, seen = (
            set().union(*{classes[edge] for edge in edges.tolist()})
            for edges in (np.flatnonzero(in_use), counted)
        )
        self.uncounted = sorted(present - seen)
        is_uncounted = study.streets.by_tags(
            lambda own: bool(own) and seen.isdisjoint(own), "highway"
        )
        self.uncounted_share = float(ratio(self._length @ is_uncounted, self._length.sum()))
        unlike = np.maximum(study.below_the_counts(is_counted[POOLED]), _UNCOUNTED * is_uncounted)
        # Routing tells the side streets apart even where the graph has no classes.
        expected = np.maximum(expected, expected[study.streets.opposites()])
        quietest = np.quantile(expected[counted], _QUIETEST)
        is_quieter = expected < _CLEARLY * quietest
        self.quieter_share = float(ratio(self._length @ is_quieter, self._length.sum()))
        quieter = -log(np.clip(ratio(expected, quietest), 1 / math.e, 1.0))
        larger = log(np.maximum(ratio(study.preference, study.preference[counted].max()), 1.0))
        self.unlike = np.maximum(unlike, quieter), unlike + _UNCOUNTED * larger
        self._cut_off = int((in_use & np.isinf(self.to_counts[POOLED].from_edges)).sum())

    def _measure(self, distances: Distances, places: Bools, first_edge: Ints) -> _ToCounts:
        """Measure the distances to the counts at these `places`."""

        def to_counts(chosen: Bools) -> Floats:
            return distances.distance_to(self.survey.averaging[np.flatnonzero(chosen)].indices)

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

    def by_place(self, evidence: Evidence, *, estimates: bool = True) -> Floats:
        """Return the counts and their two `estimates`, each by commodity (all last) and place."""
        weight = trust(evidence.counts, evidence.sd) * ~evidence.broken
        weight[weight < _WORTHLESS] = 0.0
        values = [evidence.counts] + [evidence.by_folds, evidence.by_districts] * estimates
        return np.array([self.survey.completed(self.survey.by_place(x, weight)) for x in values])

    def validation(self, evidence: Evidence) -> Validation:
        """Score the held-out estimates of these periods, all together and for each commodity."""
        survey = self.survey
        stations = self.stations(evidence.counts, evidence.sd)
        if stations < FEWEST_STATIONS:
            return Validation(stations=stations)
        is_judged = (trust(evidence.counts, evidence.sd) >= _WORTHLESS) & survey.on_street
        values = np.array([evidence.counts, evidence.by_folds, evidence.by_districts])
        counts, by_folds, _ = values[:, is_judged]
        with_broken = float(ratio(abs(by_folds - counts).sum(), counts.sum()))
        values[:, ~is_judged | evidence.broken] = np.nan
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
            _omitted=(int((is_judged & evidence.broken).sum()), with_broken),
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
        near = float(np.quantile(np.minimum(from_held_out[0, places], _UNREACHED), _NEAR))
        near = near if near < _UNREACHED / 1000 else math.inf
        relative_errors = (by_folds - counts) / np.nanmean(counts)
        return Validation(
            relative_l1=relative_l1(by_folds),
            percent_rmse=float(100 * np.sqrt(np.nanmean(relative_errors**2))),
            bias=float(np.nansum(by_folds) / np.nansum(counts) - 1),
            baseline_l1=relative_l1(self._class_means(place, commodity, counts)),
            district_l1=relative_l1(by_districts),
            near_share=float(self._length @ (from_edges <= near) / self._length.sum()),
            near_distance=near,
            stations=self.stations_at(places),
            known=means(counts),
            estimated=means(by_folds),
            uncounted=self.uncounted,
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
        suspects = []
        for i in order:
            row = rows[i]
            suspect = Suspect(self.readings.key(row), float(counts[i]), float(expected[i]))
            suspect._name = self._name(row)
            suspect._periods = int(chosen[:, row].sum())
            suspects.append(suspect)
        return suspects

    def _name(self, row: int) -> str:
        """Name a count as its owner knows it: by its street, row and site, and by a plain key."""
        readings, survey = self.readings, self.survey
        place, k = readings.keys[row], readings.commodity[row]
        edge = survey.passing.indices[survey.passing.indptr[survey.place[row]]]
        tags = {tag: [values[edge]] for tag, values in self.street_tags.items()}
        parts = [*street_labels(tags).get("street_name", ()), readings.sources.get(place)]
        if place not in readings.sources or survey.is_edge[survey.place[row]]:
            parts.append(brief(readings.key(row)))
        elif k != POOLED:
            parts.append(f"class {brief(readings.problem.commodities.names[k])}")
        return ", ".join(filter(None, parts))


def _folds(study: Study, counts: Floats) -> Ints:
    """Return the random fold and the district of each place."""
    survey = study.survey
    station = survey.station
    stations = station.max() + 1
    # Dealing from the quietest station to the busiest makes the random folds alike.
    rows = survey.on_street
    largest = group_max(counts[rows], station[survey.place[rows]], stations)
    dealt = np.argsort(np.argsort(largest, kind="stable")) % FOLDS
    of_places = survey.averaging @ study.distances.position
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
