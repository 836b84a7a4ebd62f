"""A target for each commodity on each edge, by Gaussian process regression on the counts.

One process estimates the total traffic. Each class of vehicle that has counts of its own gets
another, which estimates its share of that total. Classes without counts divide the rest.

The processes work on ``z = flow ** POWER``. A count is first divided by the size of its place, so
that a two-way total or a turn reads like the flow of one edge.
"""

from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg

from .._core.arrays import Bools, Floats, ratio
from .._roads.streets import Streets
from . import process
from .balance import RoutedTraffic
from .covariance import DEFAULT_SD, IS_LOCAL, Covariance
from .distances import Distances
from .survey import POOLED, Survey, trust

POWER = 0.4
"""In this power of the flow, errors are about as large on quiet streets as on busy ones. It lies
between the square root, which suits towns, and the cube root, which suits whole regions."""
MOST_PLACES = 1500
"""The process is solved exactly for this many places, at a cost that grows with their cube. Of more
places, those are a random sample, and only the local components are then fitted to them all."""
_LOCAL_ROUNDS, _LOCAL_TOL, _LEAST_NOISE = 60, 0.02, 0.03**2
"""That takes at most so many rounds of conjugate gradients, to this relative residual. The least
noise keeps the system well conditioned. Balancing meets the counts afterwards anyway."""
MOST_TO_LEARN_FROM = 600
"""The variances of the components are learned from this many places, which settle them."""
_FLOOR = 0.2
"""No z falls below this share of its prior mean, which is 2% of the flow. So no street is empty."""
_TURN_VARIANCE = 0.1
"""Routing is unsure of a turn's share s. That gives its count the relative variance
``_TURN_VARIANCE (1 - s) / s`` as a measure of the edge that it enters."""
_CLASS_SD = 0.6
"""The relative sd of the classes that a count leaves out, where it stands for the total."""
_LEAST_REST = 0.05
"""Classes without counts keep at least this part of the share that they had a priori."""
_ROUTED_SHARE = 0.5
"""A class's share is expected to follow this power of its routed share. Routing trucks apart from
cars knows where they are banned, but overstates how much they prefer main roads."""
_TYPICAL_VARIANCE = 0.05
"""About the variance of z around its prior mean, against which a count's noise is weighed."""
_SET_ASIDE = 1e5
"""The noise of a place whose counts are set aside, so that it is predicted but has no weight."""


class Fitted(NamedTuple):
    """What one process has found."""

    on_edges: Floats
    elsewhere: Floats
    """What the other stations lead one to expect at each place, as the flow of one edge."""
    spread: Floats
    """The standard deviation of the `POWER` of that."""
    variances: Floats


class Targets(NamedTuple):
    """What all the processes have found."""

    flows: Floats
    """Shape (commodities, edges)."""
    expected: Floats
    """What the other stations lead one to expect of each row."""
    spread: Floats
    """The standard deviation of the `POWER` of that."""
    variances: dict[int, Floats]
    """The variances of the total's components under `POOLED`, and of each counted class's share."""


class Regression:
    """The regression for one survey, on any part of its counts."""

    def __init__(
        self,
        streets: Streets,
        distances: Distances,
        routed: RoutedTraffic,
        preference: Floats,
        survey: Survey,
        pool: Executor,
    ) -> None:
        self.survey = survey
        reading, station = survey.reading[:MOST_PLACES], survey.station[:MOST_PLACES]
        self.covariance = Covariance(
            streets, distances, routed, preference, reading, station, POWER, pool
        )
        self._routed_share = ratio(routed.on_edges, routed.total.flow)
        share = np.vstack([survey.share, np.ones(len(survey.keys))])
        self._expected = share * (survey.passing @ self.covariance.expected)
        self.expected_counts = self._expected[survey.commodity, survey.place]
        """What to expect of each row before any count is seen, up to a factor by commodity."""
        seen_share = (survey.reading * survey.passing).sum(axis=1).clip(0.02, 1.0)
        self._turn_sd = np.sqrt(_TURN_VARIANCE * (1 - seen_share) / seen_share)

    def fit(
        self,
        counts: Floats,
        sd: Floats,
        used: Bools,
        variances: dict[int, Floats] | None = None,
        *,
        judged: bool = False,
    ) -> Targets:
        """Regress on the `used` rows. Unless the `variances` are given, they are learned too.

        What the other stations expect of each row is found only if the rows are to be `judged`.
        """
        survey, variances = self.survey, variances or {}
        weight = trust(counts, sd) * used
        table, table_sd = (survey.by_place(values, weight) for values in (counts, sd))
        share = self._calibrated_shares(table, table_sd)

        # Where only classes were counted, their sum is scaled up by the share that it leaves out.
        counted_share = (share * ~np.isnan(table[:POOLED])).sum(axis=0)
        is_pooled = ~np.isnan(table[POOLED])
        of_classes = np.nansum(table[:POOLED], axis=0) / np.where(
            counted_share, counted_share, np.nan
        )
        uncounted = np.where(is_pooled, 0.0, (1 - counted_share).clip(0, 1))
        total = np.where(is_pooled, table[POOLED], of_classes)
        classes_sd = ratio(np.sqrt(np.nansum(table_sd[:POOLED] ** 2, axis=0)), counted_share)
        total_sd = np.where(is_pooled, table_sd[POOLED], classes_sd)
        model_sd = total * np.hypot(self._turn_sd, _CLASS_SD * uncounted)
        observed = total / survey.size, np.hypot(total_sd, model_sd) / survey.size
        fits = {
            POOLED: self._process(
                self.covariance.expected, *observed, variances.get(POOLED), judged
            )
        }

        flow = fits[POOLED].on_edges
        is_measured = (uncounted < 1e-9) & (total_sd < total)
        whole = np.where(is_measured, total, survey.passing @ flow)
        for k in np.flatnonzero(~np.isnan(table[:POOLED]).all(axis=1)).tolist():
            per_vehicle = 1 / np.where(whole > 0, whole, np.nan)
            observed = table[k] * per_vehicle, table_sd[k] * per_vehicle
            expected = self._routed_share[k] ** _ROUTED_SHARE
            fits[k] = self._process(expected, *observed, variances.get(k), judged)
        return self._targets(fits)

    def _calibrated_shares(self, table: Floats, sd: Floats) -> Floats:
        """Return the commodities' shares at each place, with a level fitted to each counted one."""
        survey, weight = self.survey, trust(table, sd)
        level = ratio(np.nansum(weight * table, axis=1), (weight * self._expected).sum(axis=1))
        is_counted, mean_share = weight[:POOLED].sum(axis=1) > 0, survey.share.mean(axis=1)
        pooled, level = level[POOLED], level[:POOLED]
        if pooled:
            rest = ratio(pooled - level @ mean_share, mean_share @ ~is_counted)
            level[~is_counted] = max(float(rest), _LEAST_REST * pooled)
        else:
            level[~is_counted] = ratio(level @ mean_share, mean_share @ is_counted)
        return ratio(level[:, None] * survey.share, level @ survey.share)

    def _process(
        self, expected: Floats, observed: Floats, sd: Floats, variances: Floats | None, judged: bool
    ) -> Fitted:
        """Fit one process around `expected` times a level. `observed` is NaN where unknown."""
        survey, kernels = self.survey, self.covariance.between
        default_sd, is_seen = np.array(list(DEFAULT_SD.values())), ~np.isnan(observed)
        if not (observed[is_seen] > 0).any():
            nothing = np.zeros(len(observed))
            return Fitted(0 * expected, nothing, nothing, default_sd**2)

        # Work in units of the mean z. Vague counts have little weight in that mean.
        z, shape = np.nan_to_num(observed) ** POWER, (survey.reading @ expected) ** POWER
        noise = np.nan_to_num((observed + np.minimum(sd, 1e50)) ** POWER - z) ** 2
        weight = is_seen / (1 + noise / (_TYPICAL_VARIANCE * np.median(z[z > 0]) ** 2))
        unit, level = weight @ z / weight.sum(), weight @ z / (weight @ shape)
        residuals = is_seen * (z - level * shape) / unit
        noises = np.where(is_seen, np.minimum(noise / unit**2, _SET_ASIDE), _SET_ASIDE)
        sample = slice(kernels.shape[1])
        residual, noise = residuals[sample], noises[sample]

        if variances is None:
            seen = np.flatnonzero(is_seen[sample])[:MOST_TO_LEARN_FROM]
            among = kernels[:, seen[:, None], seen]
            variances = process.fit_variances(among, residual[seen, None], noise[seen], default_sd)
        factor = process.factored(kernels, variances, noise)
        coefficients = linalg.cho_solve((factor, True), residual, check_finite=False)
        departure = self.covariance.on_edges(coefficients, variances)

        # A place beyond the sample is predicted by the others as it stands.
        elsewhere, spread = survey.reading @ departure, np.zeros(len(z))
        if judged:
            misfit, variance = process.left_out(factor, coefficients, survey.station[sample])
            elsewhere[sample] = residual - misfit
            spread[sample] = np.sqrt(np.maximum(variance - noise, 0.0))
            spread[len(noise) :] = np.median(spread[sample])
        if len(z) > len(noise):
            departure = self.covariance.on_edges(coefficients, variances * ~IS_LOCAL)
            departure += self._local(residuals - survey.reading @ departure, noises, variances)

        def as_flow(mean: Floats, departure: Floats) -> Floats:
            return np.maximum(mean + unit * departure, _FLOOR * mean) ** (1 / POWER)

        on_edges = as_flow(level * expected**POWER, departure) * (expected > 0)
        return Fitted(on_edges, as_flow(level * shape, elsewhere), unit * spread, variances)

    def _local(self, residuals: Floats, noise: Floats, variances: Floats) -> Floats:
        """Return the local components on the edges, fitted to the residuals at every place."""
        reading, local = self.survey.reading, variances * IS_LOCAL
        noise = noise + max(variances[-2:].sum(), _LEAST_NOISE)

        def on_edges(coefficients: Floats) -> Floats:
            return self.covariance.times(reading.T @ coefficients, local)

        def times(coefficients: Floats) -> Floats:
            return reading @ on_edges(coefficients) + noise * coefficients

        system = LinearOperator((len(noise), len(noise)), times, dtype=float)
        scaling = sparse.diags_array(1 / (noise + local.sum()))
        residuals = residuals * (noise < _SET_ASIDE)
        return on_edges(cg(system, residuals, rtol=_LOCAL_TOL, maxiter=_LOCAL_ROUNDS, M=scaling)[0])

    def _targets(self, fits: dict[int, Fitted]) -> Targets:
        """Multiply the total by the shares, which are made to add up to 1."""
        survey, total = self.survey, fits[POOLED]
        classes = [k for k in fits if k != POOLED]
        share, is_rest = self._routed_share.copy(), np.ones(survey.commodities, dtype=bool)
        at_places = np.vstack([survey.share, np.ones(len(survey.keys))])
        for k in classes:
            share[k], at_places[k], is_rest[k] = fits[k].on_edges, fits[k].elsewhere, False
        prior_rest = share[is_rest].sum(axis=0)
        rest = np.maximum(1 - share[~is_rest].sum(axis=0), _LEAST_REST * prior_rest)
        share[is_rest] *= ratio(rest, prior_rest)
        of_row = at_places[survey.commodity, survey.place] * survey.size[survey.place]
        return Targets(
            total.on_edges * ratio(share, share.sum(axis=0)),
            of_row * total.elsewhere[survey.place],
            of_row**POWER * total.spread[survey.place],
            {k: fit.variances for k, fit in fits.items()},
        )
