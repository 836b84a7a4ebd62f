"""Cross-validation by station, and what its errors give: weights, intervals and suspect counts.

Errors are measured between square roots, ``|sqrt(count) - sqrt(estimate)|``, much as by the GEH
statistic. In a town they are then about as large on quiet streets as on busy ones. Where counts
span several orders of magnitude they still grow with the flow, and `Spread` measures by how much.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any, NamedTuple, NoReturn

import numpy as np

from .._core.arrays import Floats, Ints, log, ratio
from .._errors import InputError, brief, listing, many
from .._results.display import as_html
from .._signature import plain_signature

FOLDS = 5
"""Each fold fits everything again. With five, each still sees 80% of the stations."""
FEWEST_STATIONS = 10
"""With fewer, not even the largest error is known to bound nine in ten of the others."""
_USUAL_WEIGHTS = np.array([0.2, 0.45, 0.35])
"""Those of the plain prior, the one between, and the calibrated one, where counts are many."""
_FEW = np.array([0, 5, 40])
"""The stations at which each has half of that weight. The rest goes to the plain prior."""
_WEIGHT_SD = 0.2
"""How far the best weights usually are from the default."""
_SUSPECT_ERROR, _SUSPECT_RATIO = 4.5, 1.5
"""A suspect count is off by this many median errors (3 sd if normal), and by this factor."""
_DEAD, _RARE = 3.0, 0.2
"""A count cannot fall below 0, so a dead detector's error is capped. It is weighed this many times
over, unless more than this share of the counts are 0, as at night."""
_CHANCE = 2.5
"""Whole counts differ by chance: a Poisson count's root has sd 0.5. This is five of those."""
_POWERS, _POWER_SD = np.linspace(0.0, 0.5, 26).tolist(), 0.2
"""At 0.5, errors are in proportion to the flow. The sd keeps the power near 0 on few stations."""
_MOST_NAMED = 5
"""The suspects that the summary prints."""


class Suspect(NamedTuple):
    """A count that disagrees with the others, and what they lead one to expect in its place."""

    key: Any
    count: float  # type: ignore[assignment]
    expected: float


@plain_signature
@dataclass(frozen=True)
class Validation:
    """How well counts were estimated while their station was held out. Print it for a summary.

    It is false, and its errors are NaN, where there were too few stations to hold any out.

    Attributes
    ----------
    relative_l1 : float
        ``sum |estimated - known| / sum known``. 0 is perfect.
    percent_rmse : float
        The root mean square error, in percent of the mean count.
    baseline_l1 : float
        The `relative_l1` of the mean count on roads of the same class and lanes, on the same folds.
    stations : int
        How many there are.
    estimated, known : dict
        Each count's estimate while held out, and the count. A count of one commodity has the key
        ``(place, commodity)``, and repeated counts of a place are averaged.
    suspects : list of (key, count, expected)
        The counts that disagree most with all the others, worst first. They are fitted like the
        rest, so check their detectors and leave out those that are broken.
    uncounted : list of str
        The classes of road that have no count, and so are not validated.
    cut_off : int
        How many edges are in pieces of the network that have no count. Their flows are a guess.

    Examples
    --------
    >>> G = nx.path_graph(30).to_directed()
    >>> nx.set_edge_attributes(G, 100, "length")
    >>> counts = {(i, i + 1): 500 for i in range(1, 28, 2)} | {(13, 14): 5}
    >>> validation = nxb.estimate_traffic(G, counts).validation
    >>> validation.stations, [suspect.key for suspect in validation.suspects]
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

    def __bool__(self) -> bool:
        return bool(self.estimated)

    def __str__(self) -> str:
        if not self:
            short = f"it takes {FEWEST_STATIONS} stations, not {self.stations}"
            return (
                f"Too few counts to validate: {short if self.stations else 'all are 0'}. The flows "
                "lean on the prior, their error is unknown, and they have no intervals."
            )
        lines = [
            f"Error on {len(self.known):,} counts at {self.stations:,} stations, each held out in "
            f"turn: {self.relative_l1:.1%} of the traffic (relative L1), "
            f"%RMSE {self.percent_rmse:.1f}.",
            f"The mean of each road class is off by {self.baseline_l1:.1%}"
            + (", so it does no worse here." if self.baseline_l1 <= self.relative_l1 else "."),
        ]
        if self.uncounted:
            names = listing(self.uncounted, quote=False)
            lines.append(f"Not validated, for want of counts: roads of class {names}.")
        if self.cut_off:
            lines.append(f"Not validated: {many(self.cut_off, 'edge')} cut off from every count.")
        if self.suspects:
            lines.append("Counts that disagree most with the others, as broken detectors do:")
            lines += [
                f"  {brief(key)}: counted {_rounded(count)}, expected {_rounded(expected)}"
                for key, count, expected in self.suspects[:_MOST_NAMED]
            ]
            if len(self.suspects) > _MOST_NAMED:
                lines.append(f"  and {len(self.suspects) - _MOST_NAMED:,} more")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return as_html("Validation", [[line] for line in str(self).splitlines()])


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def folds_of(station: Ints, counts: Floats) -> Ints:
    """Deal the stations into folds from the quietest to the busiest, so that folds are alike."""
    largest = np.zeros(station.max() + 1)
    np.maximum.at(largest, station, counts)
    return np.argsort(np.argsort(largest, kind="stable"))[station] % FOLDS


def default_weights(stations: int) -> Floats:
    """Return the bridges' weights before any count is held out. Few counts mislead calibration."""
    weights = _USUAL_WEIGHTS * ratio(stations, stations + _FEW)
    weights[0] += 1 - weights.sum()
    return weights


def best_weights(held_out: Floats, counts: Floats, station: Ints) -> Floats:
    """Return the weights under which the mean of the rows of `held_out` fits the counts best.

    It is a least-squares fit between square roots, with a ridge towards the default weights.
    """
    unit = counts.mean() or 1.0
    stations, roots = len(np.unique(station)), np.sqrt(held_out / unit)
    default = default_weights(stations)
    error, steps = np.sqrt(counts / unit) - default @ roots, roots - roots.mean(axis=0)
    # The counts of a station err together, so each station is one observation.
    variance = np.mean(error**2) * len(counts) / stations
    curvature = steps @ steps.T + variance / _WEIGHT_SD**2 * np.eye(len(default))
    weights = np.maximum(default + np.linalg.lstsq(curvature, steps @ error)[0], 0.0)
    return weights / weights.sum()


def class_means(kinds: Sequence[tuple[Hashable, ...]], counts: Floats, fold: Ints) -> Floats:
    """Estimate each count by the mean of those in other folds whose kind begins most like it."""
    means = np.full(len(counts), np.nan)
    for depth in range(len(kinds[0]), -1, -1):
        numbers: dict[Hashable, int] = {}
        group = np.array([numbers.setdefault(kind[:depth], len(numbers)) for kind in kinds])
        totals, sizes = np.zeros((2, len(numbers), FOLDS))
        np.add.at(totals, (group, fold), counts)
        np.add.at(sizes, (group, fold), 1)
        total, size = (each.sum(axis=1)[group] - each[group, fold] for each in (totals, sizes))
        means = np.where(np.isnan(means) & (size > 0), ratio(total, size), means)
    return means


def errors(estimated: Floats, counts: Floats, share: Floats) -> Floats:
    """Return the errors between square roots, scaled up from a count's `share` of the traffic."""
    return ratio(abs(np.sqrt(counts) - np.sqrt(estimated)), np.sqrt(share))


def suspects(estimated: Floats, counts: Floats, share: Floats, usual: float) -> Ints:
    """Return the counts that are far from their estimates beside the `usual` error, worst first."""
    error = errors(estimated, counts, share)
    if np.mean(counts == 0) <= _RARE:
        error[counts == 0] *= _DEAD
    far = np.maximum(estimated, counts) > _SUSPECT_RATIO * np.minimum(estimated, counts)
    if (counts == counts.round()).all():
        far &= abs(np.sqrt(counts) - np.sqrt(estimated)) > _CHANCE
    order = np.argsort(-error, kind="stable")
    return order[(far & (error > _SUSPECT_ERROR * usual))[order]]


class Spread(NamedTuple):
    """How the errors between square roots grow with the traffic: as ``flow ** power``."""

    power: float
    least: float
    """Quieter roads err as one with this flow does, since few counts lie below it."""

    @classmethod
    def fitted(cls, flow: Floats, errors: Floats, stations: int) -> "Spread":
        """Return the likeliest power if the errors are exponential, with a ridge towards 0."""
        least = float(max(np.quantile(flow, 0.1), flow.mean() / 100)) or 1.0

        def cost(spread: Spread) -> float:
            usual = spread.at(flow)
            surprise = log(np.mean(errors / usual)) + np.log(usual).mean()
            return float(stations * surprise + (spread.power / _POWER_SD) ** 2 / 2)

        return min((cls(power, least) for power in _POWERS), key=cost)

    def at(self, flow: Floats) -> Floats:
        """Return the usual error at these flows, over that on the quietest roads."""
        return np.maximum(flow / self.least, 1.0) ** self.power


def summarised(
    keys: list[Any], estimated: Floats, baseline: Floats, counts: Floats, **more: Any
) -> Validation:
    """Score the held-out estimates and the baseline's."""
    rows = defaultdict(list)
    for i, key in enumerate(keys):
        rows[key].append(i)
    return Validation(
        relative_l1=float(abs(estimated - counts).sum() / counts.sum()),
        percent_rmse=float(100 * np.sqrt(np.mean(((estimated - counts) / counts.mean()) ** 2))),
        baseline_l1=float(abs(baseline - counts).sum() / counts.sum()),
        estimated={key: float(estimated[at].mean()) for key, at in rows.items()},
        known={key: float(counts[at].mean()) for key, at in rows.items()},
        **more,
    )


def no_bounds(validation: Validation, coverage: float) -> NoReturn:
    """Refuse intervals where there are no held-out errors. The model's own would be too narrow."""
    raise InputError(str(validation))


@dataclass(frozen=True, eq=False)
class Bounds:
    """Conformal intervals: each flow, give or take a quantile of the held-out errors."""

    flow: Floats
    errors: Floats
    """Each over the `spread` at its estimate."""
    spread: Spread
    stations: int
    counted: Ints
    """The edges whose whole flow was counted, and not suspect. Their count is their evidence."""
    counts: Floats
    sd: Floats

    def __call__(self, coverage: float) -> tuple[Floats, Floats]:
        """Return the low and high flow on each edge."""
        # The next of n + 1 exchangeable stations is below the k-th of n with chance k / (n + 1).
        level = min(coverage * (1 + 1 / self.stations), 1.0)
        reach = np.quantile(self.errors, level, method="higher") * self.spread.at(self.flow)
        root, is_open = np.sqrt(self.flow), self.flow > 0
        low, high = np.maximum(root - reach, 0) ** 2, (root + reach) ** 2 * is_open
        noise = NormalDist().inv_cdf((1 + coverage) / 2) * self.sd
        low[self.counted] = np.maximum(self.counts - noise, 0)
        high[self.counted] = self.counts + noise
        return np.minimum(low, self.flow), np.maximum(high, self.flow)
