"""Several periods as one usual period, and each one's departure from it.

    count[period, row] = level[period, commodity] * usual[row] * (1 + departure[period, place])

The usual counts get the whole estimate, once. They are means over the periods, so chance has little
part in them. A second Gaussian process, with the same components, spreads each period's departures
to every edge: the morning's tide towards the centre, say. Its covariance is the same in every
period but for the Poisson noise, so one eigendecomposition solves all the periods at once.
"""

import warnings

import numpy as np

from .._core.arrays import Bools, Floats, ratio
from ._gaps import Filled, filled
from ._regression import DEFAULT_SD, MOST_PLACES, MOST_TO_LEARN_FROM, Covariance, fit_variances
from ._screening import CHANCE
from ._stations import indicators
from ._survey import POOLED, Readings, Survey, trust

_OWN_SD = {"contrast": 0.05, "similar roads": 0.03, "tide": 0.08, "trips": 0.08}
_DEFAULT_SDS = np.array([_OWN_SD.get(name, sd / 2) for name, sd in DEFAULT_SD.items()])
"""Periods differ less than streets do, and more by direction than by the kind of road."""
_ROUNDS = 8
"""The rounds of fitting the levels and the usual counts in turn. With no gaps, one is exact."""
_BROKEN_FACTOR, _BROKEN_SURPRISE, _DEAD_SURPRISE = 3.5, 6.0, 3.0
"""One period's count is broken if it is off by this factor and by so many standard deviations of
its detector's other periods. A zero needs fewer."""
_ALIVE_SURPRISE = 4.0
"""By chance, a correlation over n periods has the sd ``1 / sqrt(n)``. This many show a real one."""
_LEAST_SPREAD = 0.1
"""Even a steady detector's counts are taken to vary by this share between periods."""
_LEAST_TRUST = 0.2
"""A count with less `trust` than this, so an sd of about 40%, says nothing of its period."""
_SAMPLES = 16
"""The variances of the components are learned from this many of the busier periods."""
_FILLED_SD = 0.03
"""A gap that is filled in is a count with this relative sd, so it yields to true counts nearby."""
_LEAST_FACTOR = 0.05
"""No edge falls below this share of its usual traffic, at the period's level."""


class Variation:
    """The levels and the usual counts, and the single counts that cannot be true.

    Attributes
    ----------
    usual, usual_sd : array over the rows
        The counts of a period whose level is 1.
    level : array of shape (periods, commodities + 1)
        The last column is that of the pooled counts.
    suspect, broken : array of shape (periods, rows)
        The counts that their detector's other periods contradict, and those that are left out.
    gaps : Filled
        After `learn`, what the silent and the broken detectors would have counted.
    """

    def __init__(
        self, readings: Readings, survey: Survey, expected_counts: Floats, robust: bool
    ) -> None:
        self._survey = survey
        self._counts = np.nan_to_num(readings.counts)
        self._are_whole = bool((self._counts == self._counts.round()).all())
        self._trust = trust(readings.counts, readings.sd) * survey.on_street
        self.suspect: Bools = np.zeros(self._counts.shape, dtype=bool)
        # What is expected of each row tells the levels apart if the periods share no detector.
        self.usual = expected_counts
        self._fit(self._trust)
        self._level_by_medians()
        for _ in range(2):
            self.suspect = self._contradicted()
            self._fit(self._trust * ~self.suspect)
        self.broken: Bools = self.suspect & robust
        self._trust *= ~self.broken
        self._fit(self._trust)
        summed_sd = (self._trust * readings.sd).sum(axis=0)
        self.usual_sd = ratio(summed_sd, (self._trust * self.row_level()).sum(axis=0))

    def _fit(self, weight: Floats) -> None:
        """Fit the levels and the usual counts in turn, as Poisson regression would."""
        counted = weight * self._counts
        for _ in range(_ROUNDS):
            level = ratio(counted.sum(axis=1), weight @ self.usual)
            level = ratio(level, level.mean())
            self.usual = ratio(counted.sum(axis=0), level @ weight)
        self._fit_levels(weight, level)

    def _fit_levels(self, weight: Floats, level: Floats) -> None:
        """Give a class its own level where it was counted, or else the pooled one, or `level`."""
        counted = weight * self._counts
        of_class = self._survey.commodity[:, None] == [*range(self._survey.commodities), POOLED]
        expected = (weight * self.usual) @ of_class
        of_counted = ratio(counted @ of_class, expected)
        pooled = np.where(expected[:, POOLED] > 0, of_counted[:, POOLED], level)
        self.level: Floats = np.where(expected > 0, of_counted, pooled[:, None])

    def _level_by_medians(self) -> None:
        """Replace the levels by medians, which no single detector can sway, however busy it is."""
        is_seen = (self._trust > _LEAST_TRUST) & (self._counts > 0)
        for k in np.unique(self._survey.commodity).tolist():
            rows = self._survey.commodity == k
            counts = np.where(is_seen[:, rows], self._counts[:, rows], np.nan)
            level = self.level[:, k]
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Only NaN.
                usual = np.nanmedian(counts / np.where(level, level, np.nan)[:, None], axis=0)
                medians = np.nanmedian(counts / usual, axis=1)
            self.level[:, k] = np.where(np.isnan(medians), level, medians)

    def row_level(self) -> Floats:
        """Return the level of each row's commodity in each period."""
        return self.level[:, self._survey.commodity]

    def _expected(self) -> Floats:
        """Return each count as it would be with no departure."""
        return self.row_level() * self.usual

    def alive(self) -> Bools:
        """Return the rows whose counts rise and fall with the level, far beyond chance."""
        is_seen = self._trust > _LEAST_TRUST
        periods = is_seen.sum(axis=0)
        counts, level = (
            is_seen * (x - ratio((is_seen * x).sum(axis=0), periods))
            for x in (self._counts, self.row_level())
        )
        sizes = np.sqrt((counts**2).sum(axis=0) * (level**2).sum(axis=0))
        return ratio((counts * level).sum(axis=0), sizes) * np.sqrt(periods) > _ALIVE_SURPRISE

    def _contradicted(self) -> Bools:
        """Return the counts that are far from those of their detector in the other periods."""
        counts = self._counts
        level = self.row_level()
        is_seen = self._trust > _LEAST_TRUST
        # A detector's usual count is the median of those above 0, and its spread is that of the
        # counts near the median. Neither depends on its broken periods, if they are the fewer.
        levelled = np.where(is_seen & (counts > 0) & (level > 0), ratio(counts, level), np.nan)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Rows of NaN.
            usual = np.nan_to_num(np.nanquantile(levelled, 0.5, axis=0, method="lower"))
            factor = ratio(levelled, usual)
            is_near = (factor < _BROKEN_FACTOR) & (factor * _BROKEN_FACTOR > 1)
            # Nine in ten of a normal variable's values lie within 1.645 standard deviations.
            deviations = np.where(is_near, abs(factor - 1), np.nan)
            spread = np.nanquantile(deviations, 0.9, axis=0, method="lower") / 1.645
        expected = level * usual
        surprise = ratio(abs(counts - expected), np.fmax(spread, _LEAST_SPREAD) * expected)
        is_far = np.maximum(counts, expected) > _BROKEN_FACTOR * np.minimum(counts, expected)
        if self._are_whole:
            # Among millions of counts, chance goes half as far again as it does among hundreds.
            is_far &= abs(np.sqrt(counts) - np.sqrt(expected)) > 1.5 * CHANCE
        # Of two periods that disagree, either could be the broken one, unless it is a zero.
        has_majority = (~np.isnan(levelled)).sum(axis=0) >= 3
        is_wild = has_majority & (surprise > _BROKEN_SURPRISE)
        return is_seen & is_far & np.where(counts == 0, surprise > _DEAD_SURPRISE, is_wild)

    def learn(self, covariance: Covariance, used: Bools) -> None:
        """Find the departures at the places of the `used` rows, and how they vary together."""
        if (self._trust * ~used).any():  # A detector that is left out must not set the levels.
            self._fit_levels(self._trust * used, self.level[:, POOLED])
        self._covariance = covariance
        at_place = indicators(self._survey.place)[:, : covariance.between.shape[1]]
        is_seen = (self._trust > _LEAST_TRUST) & used
        counted, expected = ((is_seen * x) @ at_place for x in (self._counts, self._expected()))
        usual = (self.usual * used) @ at_place
        self._places = places = np.flatnonzero((usual > 0) & expected.any(axis=0))

        def departures(counted: Floats, expected: Floats) -> Floats:
            return np.where(expected > 0, ratio(counted, expected) - 1, 0.0)[:, places]

        # Poisson noise has the variance 1 / expected: a factor by period times one by place.
        level = self.level[:, POOLED]
        self._noise = ratio(self._are_whole, level)
        self._root = np.sqrt(usual[places])

        # The variances are learned from a few places, in a sample of the busier periods.
        busier = np.argsort(level, kind="stable")[len(level) // 2 :]
        sample = busier[:: max(len(busier) // _SAMPLES, 1)]
        noise = self._noise[sample].mean() / usual[places]
        residuals, noises = np.zeros((len(usual), len(sample))), np.zeros(len(usual))
        residuals[places], noises[places] = departures(counted, expected)[sample].T, noise
        few = places[:MOST_TO_LEARN_FROM]
        self._variances = fit_variances(covariance.between, few, residuals, noises, _DEFAULT_SDS)
        self._kernel = np.tensordot(self._variances, covariance.between, 1)[:, places]
        self.gaps = self._fill(is_seen, covariance.between)
        is_known = is_seen | ~np.isnan(self.gaps.counts)
        known = np.where(is_seen, self._counts, np.nan_to_num(self.gaps.counts))
        self._departures = departures(known @ at_place, (is_known * self._expected()) @ at_place)

    def _fill(self, is_seen: Bools, kernels: Floats) -> Filled:
        """Fill the gaps of the rows that were seen. They go in the order of their places."""
        survey, level = self._survey, self.row_level()
        rows = np.lexsort((survey.commodity, survey.place))
        rows = rows[(is_seen * level)[:, rows].any(axis=0)]
        first = rows[survey.place[rows] < kernels.shape[1]][:MOST_PLACES]
        place = survey.place[first]
        prior = np.tensordot(self._variances, kernels, 1)[place][:, place]
        # Two rows of one place differ as much as two counts of one station do.
        chance = ratio(self._are_whole, self.usual[first])
        prior += np.diag(chance + self._variances[-1])
        known = self._counts[:, rows], level[:, rows], is_seen[:, rows]
        found = filled(*known, prior, self._are_whole)
        counts, sd = np.full((2, *level.shape), np.nan)
        counts[:, rows], sd[:, rows] = found.counts, found.sd
        return Filled(counts, sd, found.misses)

    def filled(self, counts: Floats, sd: Floats, used: Bools) -> tuple[Floats, Floats, Bools]:
        """Return the counts, their sd and which to use, with gaps among the `used` filled in."""
        is_gap = ~used & ~np.isnan(self.gaps.counts)
        counts = np.where(is_gap, self.gaps.counts, np.nan_to_num(counts))
        return counts, np.where(is_gap, _FILLED_SD * counts, sd), used | is_gap

    def coefficients(self, seen: Bools) -> Floats:
        """Return the process's coefficients, by place and period, if only some places are `seen`.

        With D the noise by place and c its factor by period, ``K + c D = D^1/2 (S + c) D^1/2``.
        """
        chosen = seen[self._places]
        places = self._places[chosen]
        root = self._root[chosen, None]
        coefficients = np.zeros((len(self._kernel), len(self._departures)))
        if len(places):
            values, vectors = np.linalg.eigh(root * self._kernel[places][:, chosen] * root.T)
            values = np.maximum(values, 1e-12 * values.max())[:, None] + self._noise
            loads = vectors.T @ (root * self._departures[:, chosen].T)
            coefficients[places] = root * (vectors @ (loads / values))
        return coefficients

    def on_edges(self, coefficients: Floats) -> Floats:
        """Return ``1 + departure`` on every edge, for each column of coefficients."""
        departures = self._covariance.on_edges(coefficients, self._variances)
        return np.maximum(1 + departures, _LEAST_FACTOR)

    def on_rows(self, coefficients: Floats) -> Floats:
        """Return the factors from the rows' usual counts to those of each period."""
        departures = np.zeros((len(self._survey.keys), coefficients.shape[1]))
        departures[: len(self._kernel)] = self._kernel @ coefficients[self._places]
        return self.row_level() * np.maximum(1 + departures[self._survey.place].T, _LEAST_FACTOR)
