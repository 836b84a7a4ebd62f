"""`estimate_traffic`: a street graph and counts in, a flow on every street out.

The function reads its input, routes the vehicles, and reports. Between routing and reporting,
`_Estimator` regresses on the counts, balances the flows and holds stations out. The package's
docstring says which module does each of those steps.
"""

import math
from bisect import bisect
from collections.abc import Callable, Hashable, Iterable, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np

from .._core.arrays import Bools, Floats, Ints
from .._core.sweep import cores
from .._utils.display import progress_bar
from .._utils.errors import InputError, arg, brief, many, passing, warn
from .._utils.memory import memory_limit
from .._utils.signatures import plain_signature
from .._utils.values import choice, fraction, is_mapping, numbers
from ..bridge._commodities import Commodities
from ..bridge._flows import contents
from ..bridge._graph import PARKED, locate
from ..bridge._prior import CompiledPrior
from ..bridge._write import check_graph, check_write, write_periods
from ..io._counts.reader import Period
from ..roads._road_prior import warn_if_unplaced
from ..roads._routing import Driving, TripFlows, kinds_of_trip
from ..roads._streets import Streets
from ..roads._tags import values
from ..roads._turns import cut_streets
from ..roads._vehicles import Vehicle, read_vehicles
from ._balance import MOST_STEPS, TOL, Balanced, Balancer, RoutedTraffic, bare_chain, batch_size
from ._departures import Variation
from ._fleet import choose_commodities, fleet_of
from ._holdout import FOLDS, Holdout
from ._regression import MOST_PLACES, Regression, Study, Targets
from ._screening import FEWEST_STATIONS, Evidence, screened, spared
from ._stations import Distances, read_stations
from ._survey import POOLED, Readings, is_by_edge, periods_of, warn_of_one_direction
from ._traffic_periods import TrafficPeriods
from ._traffic_result import TrafficResult, warn_of_doubts

_MOST_WRITTEN = 200
"""More periods than this, which is a little over a week of hours, are written only if asked."""
_VALIDATION_FLOWS = 2 * FOLDS
"""How many flows are balanced for the validation, beside one for each period."""
_ROUTING, _STAGES = 12, 12
"""Routing a vehicle takes about as long as estimating the first number of flows. The second is
that of the other stages before the first flow, each of which takes as long as one."""
_BAR = {"desc": "Estimating traffic", "bar_format": "{l_bar}{bar}| {elapsed}<{remaining}"}
_MOST_THREADS, _EDGES_AT_ONCE = 8, 2_000_000
"""More threads would only wait for the interpreter's lock. Each also holds its own flows, so beyond
two they work on at most this many edges together."""
_COUNT_BYTES, _ATTRIBUTE_BYTES = 200, 80
"""About the bytes for a count in a period, and for a value on the graph."""
_EDGE_BYTES, _ARC_BYTES, _THREAD_ARC_BYTES, _PAIR_BYTES = 3500, 300, 100, 200
"""About the bytes for an edge's features and factors, for a commodity's arc in the routes and the
Hessian, for that arc in each period under way, and for a pair of counted places in the kernels."""
_DOUBLE_BYTES = 5e8
"""If the flows of all periods would take more than this, they are kept to seven digits."""
_SINGLE_TOL = 1e-7
"""Such flows are balanced only to those digits."""
_RELEARN_BELOW = 200
"""With fewer places, each fold learns the components' variances anew. With more, those twelve
numbers hardly depend on any one fold."""


@plain_signature
def estimate_traffic(
    G: nx.Graph,
    counts: Any,
    *,
    stations: Mapping[Any, Hashable] | None = None,
    activity: str | Mapping[Any, float] | None = None,
    commodities: Iterable[Hashable] | Mapping[Any, float] | None = None,
    vehicles: Iterable[str] | Mapping[Any, Vehicle | str] | None = None,
    banned_turns: Iterable[Any] | Mapping[Any, Iterable[Any]] = (),
    open_boundary: bool | Iterable[Hashable] = True,
    coverage: float = 0.9,
    robust: bool = True,
    write: str | bool = "summary",
    prefix: str = "bridge_",
    progress: bool | None = None,
    **reading: Any,
) -> Any:
    """Estimate the traffic on every street from counts on some, and say how good the estimate is.

    The estimate is written on the edges of G as ``bridge_flow``, with an interval from
    ``bridge_flow_low`` to ``bridge_flow_high``. It is in the unit of the counts, such as vehicles a
    day. Nothing needs tuning, and the same input gives the same answer.

    Parameters
    ----------
    G : NetworkX graph
        The streets, as OSMnx or `read_network` gives them. Each edge needs a length or a travel
        time. Coordinates, ``highway``, ``lanes`` and speeds are used where the graph has them.
    counts : mapping, table, path, edge attribute or list of observations
        ``{edge: count}``, a list of `Passages`, or anything that `read_counts` reads. An edge is
        one direction of travel, even in an undirected graph. A key may also be a turn or a `Sum`.
        A table may have several periods and several classes of vehicle. Counts are met closely but
        not exactly, so they may contradict each other.
    commodities : names or ``{name: share}``, optional
        The classes of vehicle among which totals are split, as in ``{"car": 9, "truck": 1}``. By
        default they are the classes that the counts and `vehicles` name. If a total exceeds the
        counted classes, the difference is taken to be cars. A class's own counts overrule its
        share.
    coverage : float, default 0.9
        The share of the true flows that the intervals should hold. With n stations, no more than
        ``n / (n + 1)`` can be promised.
    robust : bool, default True
        Whether to leave out counts that look like broken detectors, and name them in a warning.
        With False, every count is fitted.
    **reading
        Options of `read_counts`, such as `columns`, `two_way`, `missing`, `period` and `sd`.

    Returns
    -------
    TrafficResult, or TrafficPeriods if the counts have several periods
        ``print(result.validation)`` gives the error on counts that were held out. `TrafficPeriods`
        is the dict ``{period: TrafficResult}``.

    Other Parameters
    ----------------
    stations : mapping, optional
        ``{edge: name}``. Counts with one name are held out together in the validation. By default,
        those that would give one another away are: the two directions of a street, the turns of a
        junction, and equal counts on consecutive edges.
    activity : node attribute or ``{node: amount}``, optional
        Where trips start and end, such as residents plus jobs. By default they start and end along
        the streets, or in a planning model's zones.
    vehicles, banned_turns, open_boundary
        As for `road_prior`. Each class is routed by its own profile and bans.
    write : {"summary", "steps", "all", False}
        As for `solve`: False leaves G as it is. Each of several periods is written under its own
        name, as in ``bridge_07_00_08_00_flow``. More than 200 periods are written only with "all".
    prefix : str, default "bridge\\_"
        The beginning of the attributes' names. Under one prefix, a single result replaces the
        earlier single result, and periods replace the earlier periods.
    progress : bool, optional
        Whether to show a progress bar. By default one appears after three seconds.

    Warns
    -----
    UserWarning
        If a count looks like a broken detector, if there are fewer than ten stations, so that
        nothing can be validated, if much of the network is of classes that have no count, or if
        something had to be assumed about the counts.

    See Also
    --------
    solve_steady : fit counts exactly, under a prior of your own.

    Notes
    -----
    Trips are first routed over the network. A Gaussian process then estimates each edge's traffic
    from the counts on similar roads, on nearby roads, and on roads that share its trips. Last, the
    routed trips are changed as little as possible, in relative entropy as in a Schrödinger bridge
    [1]_, so that they follow those estimates, meet the counts and conserve vehicles.

    References
    ----------
    .. [1] Y. Chen, T. T. Georgiou and M. Pavon, "Control and estimation of multi-commodity network
       flow under aggregation", Section IV.

    Examples
    --------
    >>> G, counts = nxb.example_town()
    >>> result = nxb.estimate_traffic(G, counts)
    >>> result.validation.relative_l1 < result.validation.baseline_l1
    True
    >>> road = next(road for *edge, road in G.edges(keys=True, data=True) if (*edge,) not in counts)
    >>> road["bridge_flow_low"] < road["bridge_flow"] < road["bridge_flow_high"]
    True
    """
    check_write(True if isinstance(write, str) and write == "all" else write, prefix)
    coverage = fraction(coverage, "coverage")
    robust = choice(robust, "robust", (True, False))
    work = _STAGES + _ROUTING + _VALIDATION_FLOWS + 1
    with ExitStack() as stack:
        bar = stack.enter_context(progress_bar(progress, total=work, **_BAR))

        # 1. Read and check all the input, before any long work.
        streets = Streets(G)
        bar.update()
        if write:
            check_graph(streets.scan)
        named = {} if vehicles is None else read_vehicles(vehicles)
        periods = periods_of(streets, counts, reading, commodities, vehicles)
        kinds = choose_commodities(commodities, named, periods.values())
        if write:
            _check_class_names(kinds.named)
        fleet = fleet_of(streets, kinds, named, banned_turns)
        bar.total += _ROUTING * (len(fleet) - 1) + len(periods) - 1
        bar.update()
        prior = _bare_prior(streets, fleet, kinds)
        readings = Readings(prior, periods)
        is_written = bool(write) and (len(periods) <= _MOST_WRITTEN or write == "all")
        _check_memory(prior, readings, is_written)
        is_attribute = isinstance(counts, str) and is_by_edge(streets, counts)
        warn_of_one_direction(streets, [readings.problem], is_attribute)
        held_together = read_stations(streets, stations), _stations_in_tables(periods.values())
        del periods  # A year of them, as dicts, is larger than the arrays that now hold them.
        cut = cut_streets(streets, open_boundary)
        trip_ends = _read_activity(streets, activity)
        if not np.isnan(streets.shapes.nodes).all():
            warn_if_unplaced(streets)
        bar.update()

        # 2. Route each vehicle once, and estimate every period.
        stack.enter_context(np.errstate(under="ignore"))
        pool = ThreadPoolExecutor(_threads(streets.edge_count))
        stack.callback(pool.shutdown, cancel_futures=True)
        routes = _routed(fleet, cut, trip_ends, lambda share: bar.update(_ROUTING * share))
        settling = pool.submit(RoutedTraffic, prior.chain, routes, kinds.shares, streets.length)
        distances = Distances(streets)
        bar.update()
        routed = settling.result()
        del routes
        bar.update()
        readings.problem = replace(readings.problem, chain=routed.chain)
        preference = kinds.shares @ np.array([driving.preference for driving in fleet])
        study = Study(streets, distances, routed, preference, readings, held_together)
        results = _Estimator(study, robust, pool, bar.update).results(coverage)
        bar.n = bar.total

    # 3. Say what was left out or could not be validated, and write.
    warn_of_doubts(results, robust)
    if is_written:
        written = {period: contents(result) for period, result in results.items()}
        write_periods(written, streets.scan, write == "steps", prefix, len(results) > 1)
    elif write:
        warn(
            f"{many(len(results), 'period')} are too many to write unasked, so the graph is left "
            "as it was.",
            "Save the result as a table, or write its total() on the graph.",
            passing("write", "all", "to write every period"),
        )
    return results if len(results) > 1 else next(iter(results.values()))


# Reading and checking the input


def _check_class_names(names: Iterable[Hashable]) -> None:
    """Refuse a class whose flow would have the name of an interval's end."""
    texts = set(map(str, names))
    for prefix in ("", *(f"{text}_" for text in texts)):
        if taken := texts & {f"{prefix}low", f"{prefix}high"}:
            fact = f"The flow of {min(taken)!r} would be written over the interval."
            raise InputError(fact, "Rename that commodity.")


def _stations_in_tables(periods: Iterable[Period]) -> dict[Any, Hashable]:
    """Return the stations that tables have named. The periods of one table share one dict."""
    distinct = {id(period.stations): period.stations for period in periods}
    return {place: name for stations in distinct.values() for place, name in stations.items()}


def _bare_prior(streets: Streets, fleet: list[Driving], kinds: Commodities) -> CompiledPrior:
    """Return a prior without weights, against which the counts are checked before any routing."""
    chain = bare_chain(fleet[0].turns, streets.edge_count, len(fleet))
    starts = np.flatnonzero(chain.src == chain.size - 1)
    layout = replace(streets.layout, reservoirs=[PARKED], departures=starts)
    G = streets.scan.graph
    return CompiledPrior(layout, chain, kinds, G, None, None, memory_limit(None), None)


def _check_memory(prior: CompiledPrior, readings: Readings, is_written: bool) -> None:
    """Refuse work that would not fit in memory, and say how many periods would."""
    chain = prior.chain
    limit = prior.memory_limit
    periods, rows = readings.counts.shape
    edges = chain.size - 1
    arcs, cells = chain.commodities * len(chain.src), chain.commodities * edges
    shared = _EDGE_BYTES * edges + _ARC_BYTES * arcs
    shared += _PAIR_BYTES * min(rows, MOST_PLACES) ** 2
    per_period = np.dtype(_flow_type(periods, arcs)).itemsize * arcs + _COUNT_BYTES * rows
    # An edge gets a flow and two bounds, and each node has trips that start and end.
    per_period += is_written * _ATTRIBUTE_BYTES * 4 * (edges + cells * (chain.commodities > 1))

    def needed_for(periods: int) -> int:
        under_way = _threads(edges) * batch_size(periods, arcs)
        return shared + periods * per_period + under_way * _THREAD_ARC_BYTES * arcs

    if (needed := needed_for(periods)) > limit:
        fitting = bisect(range(1, periods), limit, key=needed_for)
        raise InputError(
            f"Estimating {many(periods, 'period')} on {many(edges, 'edge')} needs about "
            f"{needed / 1e9:.3g} GB of memory, and this machine allows {limit / 1e9:.3g} GB.",
            f"Split the counts into calls of at most {many(fitting, 'period')}, or add them up "
            f"into longer periods with {arg('period', ...)}."
            if fitting > 0
            else "Use a part of the network, or fewer classes of vehicle.",
        )


def _threads(edges: int) -> int:
    return min(cores(), _MOST_THREADS, max(_EDGES_AT_ONCE // edges, 2))


def _flow_type(periods: int, arcs: int) -> type:
    """Return the type of the numbers in which the flows are kept."""
    return np.float64 if 8 * periods * arcs <= _DOUBLE_BYTES else np.float32


def _read_activity(streets: Streets, given: Any) -> Floats | None:
    """Return each node's weight as a trip end."""
    if given is None:
        return None
    name = arg("activity")
    scan = streets.scan
    if is_mapping(given):
        by_node = dict(given.items())
        locate(list(by_node), scan.position, name, "node")
        raw = [by_node.get(node) for node in scan.nodes]
    elif isinstance(given, str) and given in scan.node_items().names:
        raw = scan.node_items().values(given)
    else:
        raise InputError(f"{name}: no node has the attribute {brief(given)}.")
    amounts = [value if values(value) else 0.0 for value in raw]
    weights = numbers(amounts, lambda i: f"{name} of node {brief(scan.nodes[i])}")
    if not weights[np.append(streets.tail, streets.head)].any():
        raise InputError(f"{name} is 0 on every street, so no trip could start.")
    return weights / weights.max()


# Estimating


def _routed(
    fleet: list[Driving], cut: Floats, activity: Floats | None, advance: Callable[[float], object]
) -> list[list[TripFlows]]:
    """Route each commodity. Those that drive alike share their routes."""
    routes: dict[bytes, list[TripFlows]] = {}
    habits = [np.concatenate([d.preference, d.time, d.turn_weight]).tobytes() for d in fleet]
    for habit, driving in zip(habits, fleet, strict=True):
        if habit not in routes:
            routes[habit] = kinds_of_trip(
                driving, cut, activity=activity, advance=advance, thrifty=True
            )
    return [routes[habit] for habit in habits]


class _Estimator:
    """All the work after routing. The folds and the periods are estimated on the `pool`.

    `advance` is called after each stage and flow. No result depends on the pool's size.
    """

    def __init__(
        self, study: Study, robust: bool, pool: Executor, advance: Callable[[], object]
    ) -> None:
        balancer = pool.submit(Balancer, study.routed, study.readings.counting)
        self._readings = readings = study.readings
        self._survey = survey = study.survey
        self._advance = advance
        self._kept_as = _flow_type(len(readings.periods), readings.counting.shape[1])
        self._tol = TOL if self._kept_as is np.float64 else _SINGLE_TOL
        self._regression = Regression(study, pool, advance)
        self._pool = pool
        self._balancer = balancer.result()

        # Several periods are estimated through one usual period. A single one is its own.
        self._variation: Variation | None = None
        counts, sd = readings.counts[0], readings.sd[0]
        is_alive: Bools | bool = False
        if len(readings.periods) > 1:
            self._variation = Variation(readings, survey, self._regression.expected_counts, robust)
            counts, sd = self._variation.usual, self._variation.usual_sd
            # On a road that is known to be large, a low count is more likely one that lost lanes.
            size = (survey.averaging @ study.preference)[survey.place]
            is_alive = self._variation.alive() & (size <= 1.01 * size.min())
        self._targets, self._usual = screened(self._regression, counts, sd, robust, is_alive)
        advance()
        self._used = survey.usable & ~self._usual.broken
        self._holdout = Holdout(study, counts, self._used, self._regression.covariance.expected)
        self._holdout.spared = spared(self._usual, is_alive) & robust
        advance()

    def results(self, coverage: float) -> TrafficPeriods:
        """Return the result of each period, with intervals of this `coverage`."""
        readings = self._readings
        evidence, flows = self._several(self._variation) if self._variation else self._single()
        results = TrafficPeriods()
        for period, known, balanced in zip(readings.periods, evidence, flows, strict=True):
            if not balanced.error <= self._tol:
                which = f" of period {brief(period)}" if self._variation else ""
                raise InputError(
                    f"No flow was found for the counts{which} in {MOST_STEPS} steps. They "
                    "contradict each other by many orders of magnitude.",
                    "Check their units.",
                )
            results[period] = TrafficResult(self._holdout, known, balanced, coverage)
        return results

    def _single(self) -> tuple[Iterable[Evidence], Iterable[Balanced]]:
        """Return what is known of the rows in the only period, and its flows."""
        job = self._pool.submit(self._balanced, self._targets, self._used, TOL)
        by_folds, by_districts = self._held_out()
        return [self._usual._replace(by_folds=by_folds, by_districts=by_districts)], [job.result()]

    def _balanced(self, targets: Targets, used: Bools, tol: float | None) -> Balanced:
        """Return the flows of the usual period."""
        counts, sd = self._usual.counts[None], self._usual.sd[None]
        return self._balancer.balanced(targets.flows()[None], counts, sd, used[None], tol)[0]

    def _several(self, variation: Variation) -> tuple[Iterable[Evidence], Iterable[Balanced]]:
        """Return the same for several periods, which depart from the usual one by `variation`."""
        counts, sd = self._readings.counts, self._readings.sd
        held_out = self._held_out()[:, None].repeat(len(counts), axis=1)
        variation.learn(self._regression.covariance, self._used)
        for scheme, out in self._holdout.splits():
            rows = out[self._survey.place]
            factors = variation.on_rows(variation.coefficients(~out))
            held_out[scheme][:, rows] *= factors[:, rows]

        # A count is doubted if its detector's usual count is, or if its other periods disagree.
        is_counted = ~np.isnan(counts)
        suspect = (self._usual.suspect & is_counted) | variation.suspect
        broken = (self._usual.broken & is_counted) | variation.broken
        usual = np.where(self._usual.suspect, self._usual.expected, variation.usual)
        used = is_counted & ~broken & self._survey.usable
        is_filled = ~used & ~np.isnan(variation.gaps.counts)
        expected = np.where(is_filled, variation.gaps.counts, variation.row_level() * usual)
        filled_sd = np.where(is_filled & ~self._usual.suspect, variation.gaps.sd, np.nan)
        self._holdout.gap_misses = variation.gaps.misses
        near, far = held_out
        evidence = Evidence(counts, sd, suspect, broken, expected, near, far, filled_sd)
        return map(evidence.in_period, range(len(counts))), self._flows(variation, used)

    def _held_out(self) -> Floats:
        """Return each row's estimate without its random fold, and without its district."""
        survey = self._survey
        counts, sd = self._usual.counts, self._usual.sd
        estimates = np.zeros((2, len(counts)))
        if self._holdout.stations(counts, sd) < FEWEST_STATIONS:
            return estimates
        variances = None if len(survey.keys) < _RELEARN_BELOW else self._targets.variances

        def without(out: Bools) -> Floats:
            # A Total of trips is left out too, because it may be the sum of held-out counts.
            used = self._used & survey.on_street & ~out
            targets = self._regression.fit(counts, sd, used, variances)
            flows = self._balanced(targets, used, None).flows
            return (self._readings.counting @ flows.ravel())[out]

        schemes, places = zip(*self._holdout.splits(), strict=True)
        rows = [each[survey.place] & survey.on_street for each in places]
        for scheme, out, found in zip(schemes, rows, self._pool.map(without, rows), strict=True):
            estimates[scheme, out] = found
            self._advance()
        return estimates

    def _flows(self, variation: Variation, used: Bools) -> list[Balanced]:
        """Return each period's flows, which are found in batches."""
        counts, sd, used = variation.filled(self._readings.counts, self._readings.sd, used)
        coefficients = variation.coefficients(np.ones(len(self._survey.keys), dtype=bool))
        usual = self._targets.flows()
        size = batch_size(len(used), self._readings.counting.shape[1])
        if size > 1:
            self._balancer.expect(usual, self._usual.counts, self._usual.sd, self._used)

        def balanced(periods: Ints) -> list[Balanced]:
            factors = variation.on_edges(coefficients[:, periods]).T
            targets = usual * variation.level[periods, :POOLED, None] * factors[:, None]
            known = counts[periods], sd[periods], used[periods]
            found = self._balancer.balanced(targets, *known, self._tol)
            return [each._replace(flows=each.flows.astype(self._kept_as)) for each in found]

        # A batch takes as many steps as its hardest period, so the quiet nights go together.
        order = np.argsort(variation.level[:, POOLED], kind="stable")
        batches = np.array_split(order, math.ceil(len(order) / size))
        flows: dict[int, Balanced] = {}
        for periods, found in zip(batches, self._pool.map(balanced, batches), strict=True):
            for period, each in zip(periods.tolist(), found, strict=True):
                flows[period] = each
                self._advance()
        return [flows[period] for period in range(len(order))]
