"""The front door for road traffic: a street graph and counts in, a flow on every street out."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np

from .._advice import Advice, Argument, Message, passing
from .._core.arrays import Floats
from .._core.chain import Chain
from .._core.steady.curvature import memory_needed
from .._core.sweep import cores
from .._errors import InputError, brief, listing, many, warn
from .._graph.layout import PARKED, locate
from .._prior.compiled import CompiledPrior
from .._prior.memory import memory_limit
from .._results.flows import contents
from .._results.write import check_graph, check_write, write_periods
from .._roads.parking import cut_streets
from .._roads.prior import warn_if_unplaced
from .._roads.routed import Driving, TripFlows, kinds_of_trip
from .._roads.streets import Streets
from .._roads.tags import values
from .._roads.vehicles import Vehicle, read_vehicles
from .._signature import plain_signature
from .._solve.run import progress_bar
from .._values import choice, is_mapping, numbers
from .balance import RoutedTraffic, bare_chain
from .counts import is_by_edge, periods_of, warn_of_one_direction
from .estimator import FITS, Estimator, flow_type
from .fleet import choose_commodities, fleet_of
from .result import TrafficPeriods, TrafficResult, checked_coverage
from .stations import read_stations
from .survey import Readings
from .validation import FEWEST_STATIONS, Suspect, too_few

MOST_WRITTEN = 200
"""More periods than this, which is a little over a week of hours, are written only if asked."""
_ROUTING = 25
"""Routing a vehicle takes about as long as balancing this many flows."""
_MOST_THREADS = 8
"""More threads would only wait for the one that regresses, and each holds a factorisation."""
_COUNT_BYTES, _ATTRIBUTE_BYTES, _REGRESSION_BYTES = 200, 80, 6000
"""About the bytes for a count in a period, for a value on the graph, and for an edge's features."""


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
        The beginning of the attributes' names.
    progress : bool, optional
        Whether to show a progress bar. By default one appears after three seconds.

    Warns
    -----
    UserWarning
        If a count looks like a broken detector, if there are fewer than ten stations, so that
        nothing can be validated, or if something had to be assumed about the counts.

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
    # 1. Read and check all the input, before any long work.
    check_write(True if isinstance(write, str) and write == "all" else write, prefix)
    coverage, robust = checked_coverage(coverage), choice(robust, "robust", (True, False))
    streets = Streets(G)
    if write:
        check_graph(streets.scan)
    named = {} if vehicles is None else read_vehicles(vehicles)
    periods = periods_of(streets, counts, reading, commodities, vehicles)
    kinds = choose_commodities(commodities, named, periods.values())
    if write:
        _check_class_names(kinds.named)
    fleet = fleet_of(streets, kinds, named, banned_turns)
    chain = bare_chain(fleet[0].turns, len(streets.time), len(fleet))
    starts = np.flatnonzero(chain.src == chain.size - 1)
    layout = replace(streets.layout, reservoirs=[PARKED], departures=starts)
    prior = CompiledPrior(layout, chain, kinds, G, None, None, memory_limit(None), None)
    readings = Readings(prior, periods)
    is_written = bool(write) and (len(periods) <= MOST_WRITTEN or write == "all")
    _check_memory(chain, readings, is_written, prior.memory_limit)
    attribute = isinstance(counts, str) and is_by_edge(streets, counts)
    warn_of_one_direction(streets, [readings.problem], attribute)
    in_table: dict[Any, Hashable] = {}
    for shared in {id(period.stations): period.stations for period in periods.values()}.values():
        in_table |= shared
    del periods  # A year of them, as dicts, is larger than the arrays that now hold them.
    held_together = read_stations(streets, stations), in_table
    cut, weights = cut_streets(streets, open_boundary), _activity(streets, activity)
    if not np.isnan(streets.shapes.nodes).all():
        warn_if_unplaced(streets)

    # 2. Route each vehicle once, and estimate every period.
    work = _ROUTING * len(fleet) + FITS + len(readings.periods) + 1
    style = {"desc": "Estimating traffic", "bar_format": "{l_bar}{bar}| {elapsed}<{remaining}"}
    pool = ThreadPoolExecutor(min(cores(), _MOST_THREADS))
    try:
        with progress_bar(progress, total=work, **style) as bar, np.errstate(under="ignore"):
            routes = _routed(fleet, cut, weights, lambda share: bar.update(_ROUTING * share))
            routed = RoutedTraffic(chain, routes, kinds.shares, streets.length)
            readings.problem = replace(readings.problem, chain=routed.chain)
            preference = kinds.shares @ np.array([driving.preference for driving in fleet])
            estimator = Estimator(
                streets, routed, preference, readings, held_together, robust, pool, bar.update
            )
            results = TrafficPeriods(
                zip(readings.periods, estimator.results(coverage), strict=True)
            )
            bar.n = work
    finally:
        pool.shutdown(cancel_futures=True)

    # 3. Say what was left out or could not be validated, and write.
    _warn_of_broken(results)
    _warn_of_too_few(results)
    if write and not is_written:
        warn(
            f"{many(len(results), 'period')} are too many to write on the graph unasked.",
            Advice("Save the result as a table, or write its total() on the graph."),
            passing("write", "all", "to write every period"),
        )
    if write:
        written = {period: contents(result) for period, result in results.items() if is_written}
        write_periods(written, streets.scan, write == "steps", prefix, len(results) > 1)
    return results if len(results) > 1 else next(iter(results.values()))


def _check_class_names(names: Iterable[Hashable]) -> None:
    """Refuse a class whose flow would have the name of an interval's end."""
    texts = set(map(str, names))
    for prefix in ("", *(f"{text}_" for text in texts)):
        if taken := texts & {f"{prefix}low", f"{prefix}high"}:
            raise InputError(
                f"The flow of {min(taken)!r} would be written over the interval. Rename that "
                "commodity."
            )


def _check_memory(chain: Chain, readings: Readings, is_written: bool, limit: float) -> None:
    """Refuse work that would not fit in `limit` bytes, and say how many periods would."""
    periods, edges = len(readings.periods), chain.size - 1
    arcs, cells = chain.commodities * len(chain.src), chain.commodities * edges
    shared = _REGRESSION_BYTES * edges + min(cores(), _MOST_THREADS) * memory_needed(cells, arcs)
    per_period = np.dtype(flow_type(periods, arcs)).itemsize * arcs
    per_period += _COUNT_BYTES * readings.counts.shape[1]
    # An edge gets a flow and two bounds, and each node has trips that start and end.
    per_period += is_written * _ATTRIBUTE_BYTES * 4 * (edges + cells * (chain.commodities > 1))
    if (needed := shared + periods * per_period) > limit:
        fitting = int((limit - shared) // per_period)
        raise InputError(
            f"Estimating {many(periods, 'period')} on {many(edges, 'edge')} needs about "
            f"{needed / 1e9:.3g} GB of memory, and this machine allows {limit / 1e9:.3g} GB.",
            Advice(
                f"Split the counts into calls of at most {many(fitting, 'period')}, or add them "
                "up into longer periods with ",
                Argument("period", asked=True),
                ".",
            )
            if fitting > 0
            else Advice("Use a part of the network, or fewer classes of vehicle."),
        )


def _warn_of_broken(results: Mapping[Any, TrafficResult]) -> None:
    """Name each broken detector once, with the first period in which it was."""
    first: dict[Any, tuple[Any, Suspect]] = {}
    total = 0
    for period, result in results.items():
        for suspect in result._discounted():
            first.setdefault(suspect.key, (period, suspect))
            total += 1
    if total:
        named = [
            f"{suspect} in {brief(period)}" if len(results) > 1 else str(suspect)
            for period, suspect in first.values()
        ]
        more = f"; and {len(named) - 10:,} more" if len(named) > 10 else ""
        warn(
            f"{many(total, 'count')} looked like a broken detector's and "
            f"{'was' if total == 1 else 'were'} left out: {'; '.join(named[:10])}{more}.",
            passing("robust", False, "to fit every count"),
        )


def _warn_of_too_few(results: Mapping[Any, TrafficResult]) -> None:
    """Say which periods could not be validated, once for each reason."""
    periods_with: dict[int, list[Any]] = {}
    for period, result in results.items():
        if (stations := result._stations()) < FEWEST_STATIONS:
            periods_with.setdefault(stations, []).append(period)
    for stations, periods in periods_with.items():
        warn(too_few(stations) + f" That is so of {listing(periods, 3)}." * (len(results) > 1))


def _activity(streets: Streets, given: Any) -> Floats | None:
    """Return each node's weight as a trip end."""
    if given is None:
        return None
    name, scan = Argument("activity"), streets.scan
    if is_mapping(given):
        by_node = dict(given.items())
        locate(list(by_node), scan.position, Message(name), "node")
        raw = [by_node.get(node) for node in scan.nodes]
    elif isinstance(given, str) and given in scan.node_items().names:
        raw = scan.node_items().values(given)
    else:
        raise InputError(Message(name, f": no node has the attribute {brief(given)}."))
    weights = numbers(
        [value if values(value) else 0.0 for value in raw],
        lambda i: Message(name, f" of node {brief(scan.nodes[i])}"),
    )
    if not weights[np.append(scan.tail, scan.head)].any():
        raise InputError(Message(name, " is 0 on every street, so no trip could start."))
    return weights / weights.max()


def _routed(
    fleet: list[Driving], cut: Floats, activity: Floats | None, advance: Callable[[float], object]
) -> list[list[TripFlows]]:
    """Route each commodity. Those that drive alike share their routes."""
    routes: dict[bytes, list[TripFlows]] = {}
    habits = [np.concatenate([d.preference, d.time, d.turn_weight]).tobytes() for d in fleet]
    for habit, driving in zip(habits, fleet, strict=True):
        if habit not in routes:
            routes[habit] = kinds_of_trip(driving, cut, activity=activity, advance=advance)
    return [routes[habit] for habit in habits]
