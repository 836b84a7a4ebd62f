"""A target for each commodity on each edge, by Gaussian process regression on the counts.

One process estimates the total traffic. Each class of vehicle that has counts of its own gets
another, which estimates its share of that total. Classes without counts divide the rest.

The processes work on ``z = flow ** POWER``. A count is first divided by the size of its place, so
that a two-way total or a turn reads like the flow of one edge.

The residuals r of z from its prior mean are normal with the covariance::

    K = sum_c variance_c K_c + diag(noise)

Each component K_c is one way for two edges to be alike: in their attributes, in where they lie, or
in the trips that they share. The posterior mean of component c at any edge is then
``variance_c K_c(edge, places) a``, with the *coefficients* ``a = K^-1 r``.

`Regression` comes first, then `Covariance` with the components, and last the algebra on K.
"""

from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from .._core.arrays import Bools, Floats, Ints, group_max, log, ratio, sparse_lu
from .._core.conjugate import conjugate_gradients
from ..roads._streets import Streets
from ._balance import RoutedTraffic
from ._stations import Distances, indicators
from ._survey import POOLED, Readings, Survey, trust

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
_SIDE_STATIONS = 4
"""A road is within the range of the counts if this many stations are on roads no larger."""
_BY_PRIOR, _STEEPER = 0.55, 1.2
"""Below that range, the estimate is a geometric mean, in which the prior mean has the first weight
and the second power. Alone, the process puts side streets about half too high on measured networks,
because main roads differ less among themselves than they do from those."""
_SET_ASIDE = 1e5
"""The noise of a place whose counts are set aside, so that it is predicted but has no weight."""


@dataclass(frozen=True, eq=False)
class Study:
    """What an estimate starts from: the streets, the trips routed over them, and the counts."""

    streets: Streets
    distances: Distances
    routed: RoutedTraffic
    preference: Floats
    """The drivers' preference for each edge, as a mean over the commodities."""
    readings: Readings
    stations: tuple[Mapping[Any, Hashable], Mapping[Any, Hashable]]
    """The stations that the user named, and those that a table did."""

    @cached_property
    def survey(self) -> Survey:
        return Survey(self.streets, self.distances, self.routed, self.readings, *self.stations)

    def below_the_counts(self, places: Bools) -> Floats:
        """Return 1 on roads smaller than any at these places, falling to 0 where enough are."""
        survey = self.survey
        smallest = -group_max(
            -(survey.averaging @ self.preference)[places], survey.station[places], len(places)
        )
        no_larger = np.searchsorted(np.sort(smallest), 1.01 * self.preference)
        enough = min(_SIDE_STATIONS, max(np.isfinite(smallest).sum() // 5, 1))
        return np.maximum(1 - no_larger / enough, 0.0)


class _Fitted(NamedTuple):
    """What one process has found."""

    on_edges: Callable[[], Floats]
    """Returns the estimate on every edge. That is the dearest part, and not always needed."""
    elsewhere: Floats
    """What the other stations lead one to expect at each place, as the flow of one edge."""
    spread: Floats
    """The standard deviation of the `POWER` of that."""
    variances: Floats


class Targets(NamedTuple):
    """What all the processes have found."""

    flows: Callable[[], Floats]
    """Returns an array of shape (commodities, edges)."""
    expected: Floats
    """What the other stations lead one to expect of each row."""
    spread: Floats
    """The standard deviation of the `POWER` of that."""
    variances: dict[int, Floats]
    """The variances of the total's components under `POOLED`, and of each counted class's share."""


class Regression:
    """The regression for one survey, on any part of its counts."""

    def __init__(self, study: Study, pool: Executor, advance: Callable[[], object]) -> None:
        self._study = study
        self.survey = survey = study.survey
        self.covariance = Covariance(study, pool, advance)
        self._routed_share = ratio(study.routed.on_edges, study.routed.total.flow)
        self._share_at_places = np.vstack([survey.share, np.ones(len(survey.keys))])
        """Each commodity's routed share at each place, and last a 1 for all of them."""
        self._expected = self._share_at_places * (survey.passing @ self.covariance.expected)
        self.expected_counts = self._expected[survey.commodity, survey.place]
        """What to expect of each row before any count is seen, up to a factor by commodity."""
        seen_share = (survey.averaging * survey.passing).sum(axis=1).clip(0.02, 1.0)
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
        survey = self.survey
        variances = variances or {}
        weight = trust(counts, sd) * used
        table, table_sd = survey.by_place(counts, weight), survey.by_place(sd, weight)

        # First all the traffic.
        total, total_sd, uncounted = self._totals(table, table_sd)
        model_sd = total * np.hypot(self._turn_sd, _CLASS_SD * uncounted)
        observed = total / survey.size, np.hypot(total_sd, model_sd) / survey.size
        pooled = self._process(self.covariance.expected, *observed, variances.get(POOLED), judged)
        pooled = self._extended(pooled, *observed)

        # Then each counted class's share of it.
        is_measured = (uncounted < 1e-9) & (total_sd < total)
        shares = {}
        for k in np.flatnonzero(~np.isnan(table[:POOLED]).all(axis=1)).tolist():
            whole = np.where(is_measured, total, survey.passing @ pooled.on_edges())
            per_vehicle = 1 / np.where(whole > 0, whole, np.nan)
            observed = table[k] * per_vehicle, table_sd[k] * per_vehicle
            expected = self._routed_share[k] ** _ROUTED_SHARE
            shares[k] = self._process(expected, *observed, variances.get(k), judged)
        return self._targets(pooled, shares)

    def _extended(self, fitted: _Fitted, observed: Floats, sd: Floats) -> _Fitted:
        """Draw the roads that are smaller than the counted ones towards the prior mean."""

        @cache
        def on_edges() -> Floats:
            weight = trust(observed, sd)
            below = _BY_PRIOR * self._study.below_the_counts(weight > 0.5)
            if not below.any() or not weight.any():
                return fitted.on_edges()
            shape = self.covariance.expected**_STEEPER
            level = weight @ np.nan_to_num(observed) / (weight @ (self.survey.averaging @ shape))
            return fitted.on_edges() ** (1 - below) * (level * shape) ** below

        return fitted._replace(on_edges=on_edges)

    def _totals(self, table: Floats, sd: Floats) -> tuple[Floats, Floats, Floats]:
        """Return all the traffic at each place, its sd, and the share of it that was not counted.

        Where only classes were counted, their sum is scaled up by the share that it leaves out.
        """
        share = (self._calibrated_shares(table, sd) * ~np.isnan(table[:POOLED])).sum(axis=0)
        of_classes = np.nansum(table[:POOLED], axis=0) / np.where(share, share, np.nan)
        classes_sd = ratio(np.sqrt(np.nansum(sd[:POOLED] ** 2, axis=0)), share)
        is_pooled = ~np.isnan(table[POOLED])
        total = np.where(is_pooled, table[POOLED], of_classes)
        total_sd = np.where(is_pooled, sd[POOLED], classes_sd)
        return total, total_sd, np.where(is_pooled, 0.0, (1 - share).clip(0, 1))

    def _calibrated_shares(self, table: Floats, sd: Floats) -> Floats:
        """Return the commodities' shares at each place, with a level fitted to each counted one."""
        share = self.survey.share
        weight = trust(table, sd)
        levels = ratio(np.nansum(weight * table, axis=1), (weight * self._expected).sum(axis=1))
        level, pooled = levels[:POOLED], levels[POOLED]
        is_counted = weight[:POOLED].sum(axis=1) > 0
        mean_share = share.mean(axis=1)
        if pooled:  # The other classes get what the totals leave.
            rest = ratio(pooled - level @ mean_share, mean_share @ ~is_counted)
            level[~is_counted] = max(float(rest), _LEAST_REST * pooled)
        else:  # They get the mean level of the counted ones.
            level[~is_counted] = ratio(level @ mean_share, mean_share @ is_counted)
        return ratio(level[:, None] * share, level @ share)

    def _process(
        self, expected: Floats, observed: Floats, sd: Floats, variances: Floats | None, judged: bool
    ) -> _Fitted:
        """Fit one process around `expected` times a level. `observed` is NaN where unknown."""
        reading = self.survey.averaging
        kernels = self.covariance.between
        is_seen = ~np.isnan(observed)
        if not (observed[is_seen] > 0).any():
            nothing = np.zeros(len(observed))
            return _Fitted(lambda: 0 * expected, nothing, nothing, _DEFAULT_SDS**2)

        # Work in units of the mean z. Vague counts have little weight in that mean.
        z = np.nan_to_num(observed) ** POWER
        shape = (reading @ expected) ** POWER
        noise = np.nan_to_num(sd_of_power(observed, sd)) ** 2
        weight = is_seen / (1 + noise / (_TYPICAL_VARIANCE * np.median(z[z > 0]) ** 2))
        unit = weight @ z / weight.sum()
        level = weight @ z / (weight @ shape)
        residual = is_seen * (z - level * shape) / unit
        noise = np.where(is_seen, np.minimum(noise / unit**2, _SET_ASIDE), _SET_ASIDE)

        # Solve exactly for the first places, which are all of them unless there are too many.
        sample = slice(MOST_PLACES)
        if variances is None:
            seen = np.flatnonzero(is_seen[sample])[:MOST_TO_LEARN_FROM]
            variances = fit_variances(kernels, seen, residual[:, None], noise, _DEFAULT_SDS)
        kernel = np.tensordot(variances, kernels, 1)
        factor = _factored(kernel, noise[sample])
        coefficients = linalg.cho_solve((factor, True), residual[sample], check_finite=False)

        # A place beyond the sample is predicted by the others as it stands.
        elsewhere, spread = np.zeros((2, len(z)))
        if judged:
            if len(z) > MOST_PLACES:
                elsewhere = reading @ self.covariance.on_edges(coefficients, variances)
            misfit, variance = _left_out(factor, coefficients, self.survey.station[sample])
            elsewhere[sample] = residual[sample] - misfit
            spread[sample] = np.sqrt(np.maximum(variance - noise[sample], 0.0))
            spread[MOST_PLACES:] = np.median(spread[sample])

        def as_flow(mean: Floats, departure: Floats) -> Floats:
            return np.maximum(mean + unit * departure, _FLOOR * mean) ** (1 / POWER)

        @cache
        def on_edges() -> Floats:
            if len(z) <= MOST_PLACES:
                departure = self.covariance.on_edges(coefficients, variances)
            else:
                departure = self.covariance.on_edges(coefficients, variances * ~_IS_LOCAL)
                departure += self._local(residual - reading @ departure, noise, variances)
            return as_flow(level * expected**POWER, departure) * (expected > 0)

        return _Fitted(on_edges, as_flow(level * shape, elsewhere), unit * spread, variances)

    def _local(self, residuals: Floats, noise: Floats, variances: Floats) -> Floats:
        """Return the local components on the edges, fitted to the residuals at every place."""
        reading = self.survey.averaging
        local = variances[_IS_LOCAL]
        noise = noise + max(variances[-2:].sum(), _LEAST_NOISE)  # Those of "station" and "count".
        covariance = self.covariance.of_trips(*local)

        def on_edges(coefficients: Floats) -> Floats:
            return covariance(reading.T @ coefficients)

        def times(coefficients: Floats) -> Floats:
            return reading @ on_edges(coefficients) + noise * coefficients

        def scaled(values: Floats) -> Floats:
            return values / (noise + local.sum())

        residuals = residuals * (noise < _SET_ASIDE)
        return on_edges(conjugate_gradients(times, residuals, _LOCAL_TOL, _LOCAL_ROUNDS, scaled))

    def _targets(self, total: _Fitted, shares: dict[int, _Fitted]) -> Targets:
        """Multiply the total by the shares, which are made to add up to 1."""
        survey = self.survey

        def flows() -> Floats:
            share = self._routed_share.copy()
            for k, fit in shares.items():
                share[k] = fit.on_edges()
            is_rest = ~np.isin(np.arange(survey.commodities), list(shares))
            prior_rest = share[is_rest].sum(axis=0)
            rest = np.maximum(1 - share[~is_rest].sum(axis=0), _LEAST_REST * prior_rest)
            share[is_rest] *= ratio(rest, prior_rest)
            return total.on_edges() * ratio(share, share.sum(axis=0))

        at_places = self._share_at_places.copy()
        for k, fit in shares.items():
            at_places[k] = fit.elsewhere
        of_row = at_places[survey.commodity, survey.place] * survey.size[survey.place]
        return Targets(
            flows=cache(flows),
            expected=of_row * total.elsewhere[survey.place],
            spread=of_row**POWER * total.spread[survey.place],
            variances={POOLED: total.variances} | {k: fit.variances for k, fit in shares.items()},
        )


def sd_of_power(counts: Floats, sd: Floats) -> Floats:
    """Return how far one `sd` moves the `POWER` of each count."""
    return (counts + np.minimum(sd, 1e50)) ** POWER - counts**POWER


# The covariance
#
# The constants were chosen on all the networks in docs/accuracy.md together.

DEFAULT_SD = {
    "level": 0.12,  # All traffic is higher or lower.
    "contrast": 0.36,  # Main roads stand out more or less than expected.
    "attributes": 0.06,  # A linear function of the attributes.
    "similar roads": 0.14,  # A smooth function of them.
    "class": 0.06,
    "region": 0.065,
    "district": 0.05,
    "tide": 0.02,  # More traffic heads towards some place than away from it.
    "trips": 0.06,
    "return trips": 0.14,  # Trips that come back the same way.
    "station": 0.035,  # The last two are errors of measurement, and reach no other edge.
    "count": 0.018,
}
"""The components, and the usual standard deviation of each as a share of the mean observation."""
_DEFAULT_SDS = np.array(list(DEFAULT_SD.values()))
_IS_LOCAL = np.isin(list(DEFAULT_SD), ["trips", "return trips"])
"""The components that only a count nearby can tell of."""

_EXPECTED_POWERS = {
    "routed": 0.33,
    "errands": 0.1,
    "local rules": 0.15,
    "preference": 0.35,
    "lanes": 0.5,
    "larger end": 0.15,
    "smaller end": 0.15,
}
"""Before any count is seen, traffic is taken to grow as these powers of an edge's attributes. They
are a rounded Poisson-like regression on several networks. Routing alone overstates the contrast."""
_WEIGHTS = {"preference": 1.0, "lanes": 1.0, "speed": 1.0, "ramp": 0.7, "length": 0.33}
"""How much a unit of each attribute sets two roads apart. The others have a weight of a half."""
_TELLING = {"lanes": 2.2, "routed": 2.2}
"""The slopes on these attributes differ so many times more between networks than the others do."""
_SIMILAR = 1.5
"""Roads are similar within about this distance between their weighted attributes."""
_LANDMARKS, _MANY_EDGES = 400, 25_000
"""Similarity is interpolated from this many counted edges, which is Nyström's approximation. A
network with more edges than the second number takes half as many, at under 0.002 in the error."""
_CHUNK, _FAR_APART = 1000, 40.0
"""The similarities are computed for so many edges at once, which fit the cache. None is below e to
minus the second number, so that no product of them is denormal, and slow."""
_BUSY = 0.5
"""A turn is on a main road if it carries more than this share of the mean flow."""
_QUIET = 0.05, 0.3
"""These shares of the mean are added to all routed flow, and to one kind's, before a logarithm.
A kind of trip is a smaller sample of routes, whose zeros mean less."""


class _Component(NamedTuple):
    """The covariance ``factor middle factor'`` between edges.

    It is never formed as a matrix. It is a few columns of features, or two sparse solves, so its
    cost grows with the size of the network and not with its square.
    """

    factor: Any
    """A dense or a sparse array, with a row for each edge."""
    middle: Callable[[Any], Any] = lambda weights: weights
    """A function that multiplies by the middle. Without one, the factor holds features."""
    to_edges: Any = None
    """If the factor has a row for each node instead, this matrix leads from those to the edges."""


class Covariance:
    """The components of `DEFAULT_SD` between the counted places, and from them to every edge.

    Attributes
    ----------
    expected : array
        The traffic to expect on each edge before any count is seen, up to a factor.
    between : array of shape (components, places, places)
        Each component between the first `MOST_PLACES` places, in the order of `DEFAULT_SD`.
    """

    def __init__(self, study: Study, pool: Executor, advance: Callable[[], object]) -> None:
        reading = study.survey.averaging[:MOST_PLACES]
        station = study.survey.station[:MOST_PLACES]
        self._opposite = opposite = study.streets.opposites()

        # The two components of trips take longest, so the pool works on them meanwhile.
        correlation = pool.submit(_TripCorrelation, study.routed, study.distances.block)
        one_way = sparse.eye_array(len(opposite), format="csr")
        along = {"trips": one_way, "return trips": _both_directions(opposite)}
        running = {
            name: pool.submit(lambda rows: correlation.result().between(rows), reading @ factor)
            for name, factor in along.items()
        }

        attributes = _attributes(study, opposite)
        logs = sum(exponent * attributes[name] for name, exponent in _EXPECTED_POWERS.items())
        self.expected: Floats = np.exp(logs) * (study.routed.total.flow > 0)
        shape = self.expected**POWER
        weighted = np.column_stack([_WEIGHTS.get(name, 0.5) * a for name, a in attributes.items()])
        classes = np.unique(study.streets.codes("highway"), return_inverse=True)[1]
        heading = study.distances.heading
        areas, from_nodes = study.distances.areas, study.distances.from_nodes
        self._components = {
            "level": _Component(np.ones((len(shape), 1))),
            "contrast": _Component((shape / (reading @ shape).mean() - 1)[:, None]),
            "attributes": _Component(weighted * [_TELLING.get(name, 1.0) for name in attributes]),
            "similar roads": _similarity(weighted, reading.indices[reading.indptr[:-1]]),
            "class": _Component(indicators(classes)),
            **{scale: _Component(member, to_edges=from_nodes) for scale, member in areas.items()},
            "tide": _Component(heading / np.sqrt(heading.shape[1])),
        }
        advance()
        self._trips = correlation.result()
        self._components |= {name: _Component(along[name], self._trips) for name in along}
        advance()

        self.between = np.zeros((len(DEFAULT_SD), len(station), len(station)))
        kernels = dict(zip(DEFAULT_SD, self.between, strict=True))
        kernels["station"][:] = station[:, None] == station
        kernels["count"][:] = np.eye(len(station))
        self._at_places = {}
        for name, (factor, middle, to_edges) in self._components.items():
            rows = study.survey.averaging if to_edges is None else study.survey.averaging @ to_edges
            counted = np.unique(rows.indices)
            self._at_places[name] = rows[:, counted] @ factor[counted]
            if name not in running:
                at_places = self._at_places[name][:MOST_PLACES]
                kernel = at_places @ middle(at_places.T)
                kernels[name][:] = kernel.toarray() if sparse.issparse(kernel) else kernel
        for name, job in running.items():
            kernels[name][:] = job.result()
            advance()

    def on_edges(self, coefficients: Floats, variances: Floats) -> Floats:
        """Return the posterior mean on every edge, for each column of coefficients.

        The coefficients are those of the first places. The others' are 0.
        """
        mean = np.zeros((len(self.expected), *coefficients.shape[1:]))
        for name, variance in zip(DEFAULT_SD, variances.tolist(), strict=True):
            if variance and name in self._components:
                factor, middle, to_edges = self._components[name]
                weights = middle(self._at_places[name][: len(coefficients)].T @ coefficients)
                values = _times(factor, variance * weights)
                mean += values if to_edges is None else to_edges @ values
        return mean

    def of_trips(self, one_way: float, returning: float) -> Callable[[Floats], Floats]:
        """Return nearly the two components of trips, with these variances, at the cost of one.

        Traffic one way is much like that of the other. So the first component acts alike on the
        mean of a street's two directions and on their difference, and the second on the mean alone.
        Their sum is then ``W C W``, where C is the correlation and W scales those two parts.
        """
        opposite = self._opposite
        directions = 1 + (opposite != np.arange(len(opposite)))
        on_mean = np.sqrt(one_way + directions * returning)

        def weighted(values: Floats) -> Floats:
            mean = (values + values[opposite]) / 2
            return on_mean * mean + np.sqrt(one_way) * (values - mean)

        return lambda loads: weighted(self._trips(weighted(loads)))


class _TripCorrelation:
    """The correlation between edges' flows if the routed trips are Poisson.

    With F the flows and ``N = (I - P)^-1`` the expected later visits, the covariance of passages is
    ``F N + N' F - F``. It is the Hessian of a steady bridge's dual, so this component is that
    bridge, linearised. Its values conserve vehicles but for the trips that start and end.

    A trip that goes from one `block` to another by a quiet turn is taken to end there, and another
    to start. Only the main roads then join the blocks, which keeps the factors of ``I - P`` sparse.
    """

    def __init__(self, routed: RoutedTraffic, block: Ints) -> None:
        trips = routed.total
        root = np.sqrt(trips.flow)
        # Scaled by the roots of the flows, P has the entries turning / sqrt(flow before * after).
        src, dst = trips.turns.src, trips.turns.dst
        is_kept = (block[src] == block[dst]) | (trips.turning > _BUSY * trips.flow.mean())
        src, dst = src[is_kept], dst[is_kept]
        moves = ratio(trips.turning[is_kept], root[src] * root[dst])
        identity = sparse.eye_array(len(root))
        self._system = identity - sparse.csc_array((moves, (src, dst)), identity.shape)
        self._factor = sparse_lu(self._system, "COLAMD")

    def __call__(self, loads: Floats) -> Floats:
        return self._factor.solve(loads) + self._factor.solve(loads, "T") - loads

    def between(self, reading: sparse.csr_array) -> Floats:
        """Return the correlation between the rows R of `reading`.

        Eliminating ``I - P`` from the matrix below leaves ``R N R'`` in the last rows of its lower
        factor, which is ten times as fast as a solve for each row. ::

            | I - P   R'   0 |
            |   0     I    0 |
            |  -R     0    I |
        """
        order = np.argsort(self._factor.perm_c)
        system, border = self._system.tocsr()[order][:, order], reading[:, order]
        places = reading.shape[0]
        identity = sparse.eye_array(places)
        blocks = [[system, border.T, None], [None, identity, None], [-border, None, identity]]
        lower = sparse_lu(sparse.block_array(blocks), "NATURAL").L
        visits = lower[:, len(order) : -places][-places:].toarray()
        return visits + visits.T - (reading @ reading.T).toarray()


def _attributes(study: Study, opposite: Ints) -> dict[str, Floats]:
    """Describe each edge by logarithms and flags. What is unknown is taken to be average."""
    streets, routed = study.streets, study.routed
    tail, head = streets.tail, streets.head
    one_way = opposite == np.arange(streets.edge_count)
    rank = np.log(np.maximum(study.preference, 0.1))
    top_rank = streets.max_at_nodes(rank)
    arms = log(streets.sum_at_nodes(np.where(one_way, 1.0, 0.5)))
    attributes = {
        "preference": rank,
        "lanes": log(streets.lanes),
        "speed": log(ratio(streets.length, streets.time)),
        "length": np.log(streets.length + 10),
        "one-way": 1.0 * one_way,
        "ramp": streets.by_tags(lambda names: any("link" in name for name in names), "highway"),
        "larger end": np.maximum(top_rank[tail], top_rank[head]),
        "smaller end": np.minimum(top_rank[tail], top_rank[head]),
        "more arms": np.maximum(arms[tail], arms[head]),
        "fewer arms": np.minimum(arms[tail], arms[head]),
        "routed": np.log(ratio(routed.total.flow, routed.total.flow.mean()) + _QUIET[0]),
    }
    kinds = "errands", "across town", "across the region", "by a gate", "through", "local rules"
    for name, flow in zip(kinds, routed.kinds, strict=True):
        attributes[name] = np.log(ratio(flow + flow[opposite], 2 * flow.mean()) + _QUIET[1])
    return {name: _centred(values) for name, values in attributes.items()}


def _both_directions(opposite: Ints) -> sparse.csr_array:
    """Return the symmetric matrix that adds an edge's two directions, and keeps variances at 1."""
    edges = np.arange(len(opposite))
    weight = np.tile(np.where(opposite == edges, 0.5, np.sqrt(0.5)), 2)
    return sparse.csr_array((weight, (np.tile(edges, 2), np.append(edges, opposite))))


def _similarity(attributes: Floats, counted: Ints) -> _Component:
    """Return the Gaussian kernel on the attributes, with landmarks among the `counted` edges."""
    points = attributes / _SIMILAR
    counted = counted[: _LANDMARKS // 2 if len(points) > _MANY_EDGES else _LANDMARKS]
    # With two more columns on each side, one product gives -|point - landmark|^2 / 2. This is the
    # estimate's largest array, so it is kept in single precision.
    half_square, one = -(points**2).sum(axis=1) / 2, np.ones(len(points))
    landmarks = np.column_stack([points, one, half_square])[counted]
    extended = np.column_stack([points, half_square, one])
    factor = np.empty((len(points), len(landmarks)), dtype=np.float32)
    for rows in (slice(first, first + _CHUNK) for first in range(0, len(points), _CHUNK)):
        factor[rows] = np.maximum(extended[rows] @ landmarks.T, -_FAR_APART)
        np.exp(factor[rows], out=factor[rows])
    # The ridge allows for landmarks with the same attributes.
    among_landmarks = factor[counted] + 1e-4 * np.eye(len(landmarks))
    whitening = np.linalg.inv(np.linalg.cholesky(among_landmarks))
    return _Component(factor, lambda weights: whitening.T @ (whitening @ weights))


def _times(factor: Any, weights: Floats) -> Floats:
    """Multiply in double precision. One column is not worth waking BLAS's threads for."""
    if sparse.issparse(factor) or weights.ndim > 1:
        return factor @ weights
    return np.einsum("ij,j->i", factor, weights)


def _centred(values: Floats) -> Floats:
    """Subtract the mean, and put it in place of what is unknown."""
    known = np.isfinite(values)
    return np.where(known, values - (values[known].mean() if known.any() else 0.0), 0.0)


# Gaussian process regression, on arrays alone
#
# All the dense algebra is NumPy's. SciPy has a BLAS of its own, and the waiting threads of the two
# slow each other down when their calls alternate.

_OWN_SD, _COMMON_SD = 0.6, 0.5
"""The logarithm of a component's standard deviation departs from its default by about this much by
itself, and by this much together with all the others. So few counts leave the defaults in place."""
_STEPS, _LONGEST_STEP = 4, 1.5
"""The steps of the fit, each of which changes a log variance by at most so much. Further steps
change the held-out errors by under 1%."""
_BLOCK = 80
"""Halving a smaller triangle saves no time."""
_JITTER = 1e-9
"""Added to the diagonal, whose entries are about 0.1, so that rounding leaves it definite."""


def _factored(kernel: Floats, noise: Floats) -> Floats:
    """Return the lower Cholesky factor of K. The sum of its components, `kernel`, is changed."""
    kernel[np.diag_indices(len(noise))] += noise + _JITTER
    return np.asarray(np.linalg.cholesky(kernel), dtype=float)


def _inverse(factor: Floats) -> Floats:
    """Return ``K^-1`` from its Cholesky factor."""
    lower = _triangular_inverse(factor)
    return lower.T @ lower


def _triangular_inverse(lower: Floats) -> Floats:
    """Invert by halves. NumPy's own inverse ignores the zeros, and takes four times as long."""
    if len(lower) <= _BLOCK:
        return np.asarray(np.linalg.inv(lower), dtype=float)
    half = len(lower) // 2
    inverse = np.zeros_like(lower)
    inverse[:half, :half] = first = _triangular_inverse(lower[:half, :half])
    inverse[half:, half:] = last = _triangular_inverse(lower[half:, half:])
    inverse[half:, :half] = -last @ lower[half:, :half] @ first
    return inverse


def fit_variances(
    kernels: Floats, chosen: Ints, residuals: Floats, noise: Floats, default_sd: Floats
) -> Floats:
    """Return the components' variances at the posterior's mode, given the `chosen` places.

    `residuals` has a sample in each column. The marginal likelihood is climbed in the log
    variances, with the average information matrix in place of the Hessian, as in restricted maximum
    likelihood. That needs no product of two K's.
    """
    pairs = chosen[:, None] * kernels.shape[1] + chosen
    kernels = kernels.reshape(len(kernels), -1).take(pairs, axis=1)
    residuals, noise = residuals[chosen], noise[chosen]
    components, samples = len(kernels), residuals.shape[1]
    prior_precision = np.linalg.inv(4 * (_OWN_SD**2 * np.eye(components) + _COMMON_SD**2))
    departure = np.zeros(components)
    for _ in range(_STEPS if len(residuals) else 0):
        variances = default_sd**2 * np.exp(departure)
        precision = _inverse(_factored(np.tensordot(variances, kernels, 1), noise))
        coefficients = precision @ residuals
        parts = variances[:, None, None] * (kernels @ coefficients)
        traces = variances * (kernels.reshape(components, -1) @ precision.ravel())
        gradient = (np.tensordot(parts, coefficients) - samples * traces) / 2
        information = np.tensordot(parts, precision @ parts, ([1, 2], [1, 2])) / 2
        gradient -= prior_precision @ departure
        step = np.linalg.solve(information + prior_precision, gradient)
        departure += step / max(abs(step).max() / _LONGEST_STEP, 1.0)
    return default_sd**2 * np.exp(departure)


def _left_out(factor: Floats, coefficients: Floats, group: Ints) -> tuple[Floats, Floats]:
    """Return each observation's residual and variance when its group is predicted by the others.

    With B the group's block of ``K^-1``, those are ``B^-1 a`` and the diagonal of ``B^-1``.
    """
    precision = _inverse(factor)
    order = np.argsort(group, kind="stable")
    sizes = np.bincount(group)
    residual, variance = np.zeros((2, len(group)))
    for size in np.unique(sizes[sizes > 0]).tolist():
        members = order[sizes[group[order]] == size].reshape(-1, size)
        covariance = np.linalg.inv(precision[members[:, :, None], members[:, None, :]])
        residual[members] = np.einsum("gij,gj->gi", covariance, coefficients[members])
        variance[members] = np.einsum("gii->gi", covariance)
    return residual, variance
