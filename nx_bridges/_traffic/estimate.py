"""The front door for road traffic: a street graph and counts in, a flow on every street out."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np

from .._advice import Argument, Message, message_of
from .._core.arrays import Floats
from .._errors import ConvergenceError, InputError, brief, listing, warn
from .._graph.layout import PARKED, locate
from .._prior.compiled import CompiledPrior
from .._prior.memory import memory_limit
from .._results.flows import contents
from .._results.write import check_graph, check_write, write_attributes
from .._roads.parking import cut_streets
from .._roads.prior import warn_if_unplaced
from .._roads.routed import Driving, TripFlows, kinds_of_trip
from .._roads.streets import Streets
from .._roads.tags import values
from .._roads.vehicles import Vehicle, read_vehicles
from .._signature import plain_signature
from .._solve.run import progress_bar
from .._values import is_mapping, number, numbers
from .calibration import Priors, bare_chain
from .counts import is_by_edge, period_problem, periods_of, warn_of_one_direction
from .estimator import BRIDGES, Estimator
from .fleet import choose_commodities, fleet_of
from .stations import read_stations

_ROUTING = 10
"""Routing a vehicle takes about as long as this many bridges."""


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
    write: str | bool = "summary",
    prefix: str = "bridge_",
    progress: bool | None = None,
    **reading: Any,
) -> Any:
    """Estimate the traffic on every street from counts on some, and say how good the estimate is.

    It builds a routed prior, calibrates it to the counts, solves, validates, and writes
    ``bridge_flow``, ``bridge_flow_low`` and ``bridge_flow_high`` on the edges. The same input gives
    the same answer, in the unit of the counts.

    Parameters
    ----------
    G : NetworkX graph
        Streets, read as `road_prior` reads them. Each edge needs a length or a travel time.
        Coordinates, `highway`, `lanes` and speeds are used where it has them.
    counts : mapping, observations, table, path or edge attribute
        ``{edge: count}``, a list of `Passages`, or what `read_counts` reads. A key may be a turn or
        a `Sum`. An edge is one direction of travel, in an undirected graph too. Rows at coordinates
        are snapped. Counts are fitted closely but not exactly, so they may contradict each other.
    stations : mapping, optional
        ``{edge: name}``: counts with one name are held out together. By default those are the
        table's stations, else the two directions of a street, divided or not, or the turns of a
        junction.
    activity : node attribute or ``{node: amount}``, optional
        Where trips start and end, such as residents plus jobs. A node without it has none. By
        default trips start and end along the streets, or in a planning model's zones.
    commodities : names or ``{name: share}``, optional
        The vehicles among which pooled counts are split, as in ``{"car": 9, "truck": 1}``. By
        default they are those that `vehicles` and the counts name, with cars as the rest of any
        pooled counts. Without shares, each other vehicle has a tenth of the cars' traffic. A
        vehicle's own counts overrule its share.
    vehicles, banned_turns, open_boundary
        As for `road_prior`. Each commodity is routed by its own profile and bans.
    coverage : float
        The share of counts that the intervals are to hold. Of n stations, no more than
        ``n / (n + 1)`` can be promised.
    write, prefix
        As for `solve`. Of several periods, each is written as ``bridge_<period>_flow`` and so on.
    progress : bool, optional
        Whether to show a progress bar. By default one appears after three seconds.
    **reading
        Options of `read_counts` for a table, such as `columns`, `where`, `period` and `sd`.

    Returns
    -------
    TrafficResult, or ``{period: TrafficResult}`` for a table with several periods
        ``print(result.validation)`` gives the held-out error and the suspect counts.

    Warns
    -----
    UserWarning
        If there are fewer than ten stations, so that nothing can be validated, if a count is on a
        road that is closed to its vehicle, if a class with no profile ignores the trucks' bans, or
        if counts on an undirected graph may be meant as two-way totals.

    See Also
    --------
    solve_steady : the same bridge, under a prior of your own.

    Notes
    -----
    The answer is a weighted mean of three steady bridges [1]_. One has the routed prior of
    `road_prior`. The others have that prior scaled, partly and fully, to a ridge Poisson regression
    of the counts on each road's class, lanes, speed, routed flows and district.

    The stations are dealt into five folds, and all of this is fitted again without each. The
    held-out errors set the weights of the bridges, and give `validation` and the intervals.
    Those are conformal: the square root of a flow, give or take a quantile of the errors between
    square roots, which grows with the flow as those errors do. They include the error of the prior,
    on roads like the counted ones.

    References
    ----------
    .. [1] Y. Chen, T. T. Georgiou and M. Pavon, "Control and estimation of multi-commodity network
       flow under aggregation", Section IV.

    Examples
    --------
    >>> G = nx.grid_2d_graph(8, 8).to_directed()
    >>> nx.set_edge_attributes(G, 200, "length")
    >>> counts = {((x, y), (x + 1, y)): 800 for x in (1, 3, 5) for y in (1, 3, 4, 6)}
    >>> result = nxb.estimate_traffic(G, counts)
    >>> road = G.edges[(2, 3), (3, 3)]
    >>> road["bridge_flow_low"] < road["bridge_flow"] < road["bridge_flow_high"]
    True
    >>> result.validation.stations, result.validation.relative_l1 < 0.2
    (12, True)
    """
    # 1. Read and check all the input, before any long work.
    check_write(write, prefix)
    if not 0 < number(coverage, Argument("coverage")) < 1:
        wanted = f" must be above 0 and below 1, not {brief(coverage)}."
        raise InputError(Message(Argument("coverage"), wanted))
    streets = Streets(G)
    if write:
        check_graph(streets.scan)
    named = {} if vehicles is None else read_vehicles(vehicles)
    periods = periods_of(streets, counts, reading, commodities, vehicles)
    kinds = choose_commodities(commodities, named, periods.values())
    if write and (taken := [name for name in kinds.named if name in ("low", "high")]):
        raise InputError(
            f"The flow of {taken[0]!r} would be written over the interval. Rename that commodity."
        )
    fleet = fleet_of(streets, kinds, named, banned_turns)
    chain = bare_chain(fleet[0].turns, len(streets.time), len(fleet))
    starts = np.flatnonzero(chain.src == chain.size - 1)
    layout = replace(streets.layout, reservoirs=[PARKED], departures=starts)
    prior = CompiledPrior(layout, chain, kinds, G, None, None, memory_limit(None), None)
    problems = {key: period_problem(prior, period) for key, period in periods.items()}
    attribute = isinstance(counts, str) and is_by_edge(streets, counts)
    warn_of_one_direction(streets, problems.values(), attribute)
    held_together = read_stations(streets, stations)
    cut, weights = cut_streets(streets, open_boundary), _activity(streets, activity)
    if not np.isnan(streets.shapes.nodes).all():
        warn_if_unplaced(streets)

    # 2. Route each vehicle once, and estimate each period.
    work, several = _ROUTING * len(fleet) + BRIDGES * len(periods) + 1, len(periods) > 1
    style = {"desc": "Estimating traffic", "bar_format": "{l_bar}{bar}| {elapsed}<{remaining}"}
    with progress_bar(progress, total=work, **style) as bar, np.errstate(under="ignore"):
        routed = _routed(fleet, cut, weights, lambda share: bar.update(_ROUTING * share))
        priors, results, closed = Priors(chain, fleet, routed, kinds.shares), {}, set[Any]()
        for key, period in periods.items():
            together = period.stations | held_together
            try:
                estimator = Estimator(streets, priors, problems[key], together, closed)
                results[key] = estimator.result(float(coverage), bar.update)
            except (InputError, ConvergenceError) as error:
                which = f"Period {brief(key)}: " if several else ""
                error.args = (Message(which, message_of(error)),)
                raise
        bar.n = work

    # 3. Say what could not be validated, once for each reason, and write.
    short = {key: str(own.validation) for key, own in results.items() if not own.validation}
    for reason in dict.fromkeys(short.values()):
        keys = [key for key in short if short[key] == reason]
        warn(reason + (f" That is so of {listing(keys, 3)}." if several else ""))
    for key, result in results.items():
        own_prefix = f"{prefix}{key}_" if several else prefix
        write_attributes(contents(result), streets.scan, write, own_prefix)
    return results if several else next(iter(results.values()))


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
    found: dict[bytes, list[TripFlows]] = {}
    habits = [np.concatenate([d.preference, d.time, d.turn_weight]).tobytes() for d in fleet]
    for habit, driving in zip(habits, fleet, strict=True):
        if habit not in found:
            found[habit] = kinds_of_trip(driving, cut, activity=activity, advance=advance)
    return [found[habit] for habit in habits]
