"""The kinds of agent and their prior shares.

`Trips` are commodities that each have their own origin and destination. They change the chain as
well, which `with_trips` does: a commodity starts at its origins, and stops at its destination.
"""

from collections.abc import Container, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from .._core.arrays import Bools, Floats, Ints, log, members
from .._core.chain import Chain
from .._utils.errors import InputError, arg, brief, listing
from .._utils.values import choice, is_mapping, number, numbers
from ._graph import PARKED, Layout, Parked, locate
from ._kernel import Arcs, join_arcs
from ._rates import Rates, group_shares


@dataclass(frozen=True, eq=False)
class Commodities:
    """The names of the kinds of agent, and their prior shares, which sum to 1.

    If the user named no commodities, there is one whose name is None.
    """

    names: tuple[Hashable, ...]
    shares: Floats
    absent: tuple[Hashable, ...] = ()
    """Kinds that a user may ask for, but for which the counts leave no agent. Their flow is 0."""

    @property
    def named(self) -> tuple[Hashable, ...]:
        """The names that the user gave."""
        return () if self.names == (None,) else self.names

    @cached_property
    def _position(self) -> dict[Hashable, int]:
        return {name: k for k, name in enumerate(self.names)}

    def find(self, name: Any, place: str = "commodity") -> int:
        """Return the position of the commodity `name`."""
        try:
            return self._position[name]
        except (KeyError, TypeError):
            known = f"The commodities are {listing(self.names)}."
            known = known if self.named else "No commodities were named."
            raise InputError(f"{place}: unknown commodity {brief(name)}. {known}") from None

    def select(self, name: Any, place: str = "commodity") -> int | None:
        """Return the position of `name`, or None for all commodities."""
        return None if name is None else self.find(name, place)

    def lacks(self, name: Any) -> bool:
        """Say whether `name` is one of the `absent` kinds."""
        return isinstance(name, str) and name in self.absent

    def are_all_in(self, positions: Container[Any]) -> bool:
        """Say whether every commodity that has a share is among these."""
        return all(k in positions for k in np.flatnonzero(self.shares))

    def phrase(self, preposition: str, positions: Iterable[Any]) -> str:
        """Return words such as " for 'car', 'bus'", or nothing if no commodity has a name."""
        return f" {preposition} {listing([self.names[k] for k in positions])}" if self.named else ""


def read_commodities(given: Any) -> Commodities:
    """Accept None, one name, several names, or ``{name: share}``."""
    if given is None:
        return Commodities((None,), np.ones(1))
    keyword = arg("commodities")
    if is_mapping(given):
        pairs = list(given.items())
    elif isinstance(given, set | frozenset):
        pairs = [(name, 1) for name in sorted(given, key=str)]
    elif isinstance(given, Iterable):
        pairs = [(name, 1) for name in ([given] if isinstance(given, str) else given)]
    else:
        raise InputError(f"{keyword} must be names or {{name: share}}, not {brief(given)}.")
    if not pairs:
        raise InputError(f"{keyword} is empty.", "Name at least one, or pass None.")
    names, given_shares = zip(*pairs, strict=True)
    seen = set()
    for name in names:
        if name is None or not isinstance(name, Hashable):
            raise InputError(f"{keyword}: {brief(name)} cannot be a commodity's name.")
        if not is_mapping(given) and _is_name_and_share(name):
            raise InputError(f"{keyword}: {brief(name)} is a pair.", "Give shares as a dict.")
        if str(name) in seen:
            raise InputError(f"{keyword}: the name {brief(name)} appears twice.")
        seen.add(str(name))
    shares = numbers(given_shares, lambda k: f"{keyword}: the share of {names[k]!r}")
    if not shares.any():
        raise InputError(f"{keyword}: every share is zero.")
    shares /= shares.max()  # This keeps the sum from overflowing.
    return Commodities(names, shares / shares.sum())


def _is_name_and_share(item: Any) -> bool:
    is_pair = isinstance(item, tuple) and len(item) == 2
    return is_pair and isinstance(item[0], str) and isinstance(item[1], Real)


# Trips


class Trips(Mapping[Hashable, float]):
    """A table of trips between origins and destinations. Pass it as ``commodities=``.

    Each pair of origin and destination becomes a commodity. Its agents start at the origin, must
    be at the destination by the last step, and wait there once they arrive. The table says where
    everybody starts and ends, so leave `initial` and `final` out.

    No trip passes through a *zone*, which is a node that stands for a whole district. That is a
    node numbered below the graph's ``first_thru_node`` (TNTP) or marked ``is_centroid`` (GMNS).

    Parameters
    ----------
    table : mapping, Series or DataFrame
        ``{(origin, destination): count}``, ``{origin: {destination: count}}``, or a DataFrame with
        origins as its index and destinations as its columns.

        Origins and destinations are states. For agents on edges they may be nodes instead. A trip
        then waits off the network before it leaves and after it arrives, where it takes up no
        edge's capacity. It is in the state ``Parked(origin)`` before, and in `PARKED` after.
    by : {"pair", "destination"}, default "pair"
        Make one commodity for each ``(origin, destination)``, or one for each destination. The
        total flows are the same, and the second is faster.
    delay : number, default 1
        For trips that wait off the network, the preference for putting off the departure by one
        step. It is compared with the weights of the edges that leave the origin.

    Examples
    --------
    >>> G = nx.DiGraph([("a", "b"), ("b", "c"), ("c", "a")])
    >>> trips = nxb.Trips({("a", "c"): 10, ("b", "a"): 4})
    >>> result = nxb.solve(G, steps=3, commodities=trips)
    >>> round(result.flow()["b", "c"])
    14
    """

    def __init__(self, table: Any, *, by: str = "pair", delay: float = 1.0) -> None:
        choice(by, "by", ("pair", "destination"))
        self._delay = number(delay, "delay")
        self._groups: dict[Hashable, tuple[Any, dict[Any, float]]] = {}
        """For each commodity, its destination and ``{origin: count}``."""
        seen = set()
        for (origin, destination), value in _entries(table):
            journey = f"trips from {brief(origin)} to {brief(destination)}"
            if (origin, destination) in seen:
                raise InputError(f"The {journey} are listed twice.")
            seen.add((origin, destination))
            if count := number(value, f"The count of the {journey}"):
                name = (origin, destination) if by == "pair" else destination
                self._groups.setdefault(name, (destination, {}))[1][origin] = count
        if not self._groups:
            raise InputError("The trip table has zero trips.")

    def __getitem__(self, name: Hashable) -> float:
        return sum(self._groups[name][1].values())

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._groups)

    def __len__(self) -> int:
        return len(self._groups)

    def __repr__(self) -> str:
        return f"<Trips: {sum(self.values()):,.10g} in {len(self):,} commodities>"


def _entries(table: Any) -> Iterator[tuple[tuple[Any, Any], Any]]:
    """Yield each ``(origin, destination)`` of a trip table with its count."""
    is_frame = hasattr(table, "iterrows")
    if not is_frame and not is_mapping(table):
        form = "{(origin, destination): count}"
        raise InputError(f"The trip table must be {form}, not {brief(table)}.")
    for key, value in table.iterrows() if is_frame else table.items():
        if is_mapping(value):
            yield from (((key, destination), count) for destination, count in value.items())
        elif isinstance(key, tuple) and len(key) == 2:
            yield key, value
        else:
            raise InputError(f"The trip table's key {brief(key)} is not (origin, destination).")


Demand = list[tuple[Ints, Floats, int]]
"""For each commodity of trips: its first states, the trips from each, and its last state."""


def with_trips(trips: Trips, rates: Rates, chain: Chain, normalize: bool) -> tuple[Chain, Demand]:
    """Return the chain that takes the trips to their destinations, and the trips as arrays."""
    layout = rates.layout
    by_origin = [counts for _, counts in trips._groups.values()]
    k = np.repeat(np.arange(len(trips)), list(map(len, by_origin)))
    count = np.array([count for counts in by_origin for count in counts.values()])
    first = _find(trips, layout, [origin for counts in by_origin for origin in counts])
    last = _find(trips, layout, _destinations(trips))
    if _between_nodes(trips, layout):
        # The trips wait in a reservoir for each origin, and end in one for all arrivals.
        origins, origin = np.unique(first, return_inverse=True)
        nodes, _, head = layout.junctions
        layout.reservoirs = [*(Parked(nodes[i]) for i in origins), PARKED]
        arrived = chain.size + len(origins)
        is_final = head == last[:, None]
        closed = is_final.take(chain.src, axis=1)
        departures = _departures(rates, origins, trips._delay, normalize)
        layout.departures = len(chain.src) + np.arange(len(departures[0]) - len(origins))
        added = [departures, *_arrivals(rates, is_final, arrived, normalize)]
        first = np.where(first == last[k], arrived, chain.size + origin)
        last = np.full(len(last), arrived)
    else:
        # At its destination, a commodity loses its ways out and gets a loop to wait on.
        closed = chain.src == last[:, None]
        loops = np.unique(last)
        added = [(loops, loops, log(1.0 * (loops == last[:, None]))[:, None])]

    log_weight = np.where(closed[:, None], -np.inf, chain.log_weight)
    src, dst, log_weight = join_arcs([(chain.src, chain.dst, log_weight), *added])
    start = np.zeros((len(trips), chain.size + len(layout.reservoirs)))
    np.add.at(start, (k, first), count)
    demand = [(np.flatnonzero(row), row[row > 0], i) for row, i in zip(start, last, strict=True)]
    start /= start.sum(axis=1, keepdims=True)
    chain = Chain(chain.steps, src, dst, log_weight, log(start), len(layout.reservoirs))
    return chain, demand


def _departures(rates: Rates, origins: Ints, delay: float, normalize: bool) -> Arcs:
    """Return the arcs out of the origins' reservoirs: first onto the edges, then for waiting."""
    nodes, tail, _ = rates.layout.junctions
    size = len(rates.layout.states)
    origin, edges = members(tail, len(nodes), origins)
    log_leave = rates.log_edge_weight().take(edges, axis=2)
    log_wait = np.full((1, 1, len(origins)), log(delay))
    waiting = size + np.arange(len(origins))
    leaving = size + origin, edges, log_leave
    src, dst, log_weight = join_arcs([leaving, (waiting, waiting, log_wait)])
    if normalize:
        log_weight = log(group_shares(log_weight, src - size, len(origins))[0])
    return src, dst, log_weight


def _arrivals(rates: Rates, is_final: Bools, arrived: int, normalize: bool) -> list[Arcs]:
    """Return the arcs by which trips end. `is_final` is by commodity and edge.

    On its last edge a trip waits as the prior says, and then arrives in place of turning.
    """
    edges = np.flatnonzero(is_final.any(axis=0))
    stay = rates.stay.take(edges, axis=2)
    may_arrive = log(1.0 * is_final[:, None, edges])
    log_arrive = may_arrive + log(1 - stay) if normalize else may_arrive
    return [
        (edges, np.full(len(edges), arrived), log_arrive),
        (edges, edges, may_arrive + log(stay)),
        (np.array([arrived]), np.array([arrived]), np.zeros((1, 1, 1))),
    ]


def through_zones(trips: Trips, layout: Layout, in_zone: Bools) -> Bools:
    """Return the moves that each commodity may not take: into a zone that is not its destination.

    `in_zone` says which states are zones, or edges that end in one.
    """
    _, _, head = layout.junctions
    last = _find(trips, layout, _destinations(trips))
    last_node = last if _between_nodes(trips, layout) else head[last]
    closed = in_zone[layout.move_dst] & (head[layout.move_dst] != last_node[:, None])
    if layout.on_edges:  # A first edge may lead straight into a zone.
        closed |= in_zone[layout.move_src]
    return closed[:, None]


def _destinations(trips: Trips) -> list[Any]:
    return [destination for destination, _ in trips._groups.values()]


def _between_nodes(trips: Trips, layout: Layout) -> bool:
    """Say whether the agents are on edges, but the table names nodes."""
    _, origins = next(iter(trips._groups.values()))
    return layout.on_edges and next(iter(origins)) not in layout.position


def _find(trips: Trips, layout: Layout, ends: list[Any]) -> Ints:
    """Return the positions of origins or destinations: among the states, or else the nodes."""
    if not _between_nodes(trips, layout):
        return layout.find_all(ends, "Trips")
    nodes, _, _ = layout.junctions
    return locate(ends, {node: i for i, node in enumerate(nodes)}, "Trips", "node")
