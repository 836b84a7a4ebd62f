"""The kinds of agent and their prior shares."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from .._core.arrays import Bools, Floats, Ints, log, members
from .._core.chain import Chain
from .._utils.errors import Argument, InputError, Message, brief, listing
from .._utils.values import choice, is_mapping, number, numbers
from ._graph import PARKED, Layout, Parked, locate
from ._kernel import join_arcs
from ._rates import Rates, group_shares

# --------------------------------------------------------------------------------------------------
# The kinds of agent and their prior shares.


@dataclass(frozen=True, eq=False)
class Commodities:
    """The names of the kinds of agent, and their prior shares, which sum to 1.

    If the user named no commodities, there is one whose name is None.
    """

    names: tuple[Hashable, ...]
    shares: Floats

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


def read_commodities(given: Any) -> Commodities:
    """Accept None, one name, several names, or ``{name: share}``."""
    if given is None:
        return Commodities((None,), np.ones(1))
    if is_mapping(given):
        pairs = list(given.items())
    elif isinstance(given, Iterable):
        names = [given] if isinstance(given, str) else given
        ordered = sorted(names, key=str) if isinstance(names, set | frozenset) else names
        pairs = [(name, 1) for name in ordered]
    else:
        raise _error(f" must be names or {{name: share}}, not {brief(given)}.")
    if not pairs:
        raise _error(" is empty. Name at least one, or pass None.")
    seen = set()
    for name, _ in pairs:
        if name is None or not isinstance(name, Hashable):
            raise _error(f": {brief(name)} cannot be a commodity's name.")
        if not is_mapping(given) and _is_name_and_share(name):
            raise _error(f": {brief(name)} is a pair. Give shares as a dict.")
        if str(name) in seen:
            raise _error(f": the name {brief(name)} appears twice.")
        seen.add(str(name))
    shares = numbers(
        [share for _, share in pairs],
        lambda k: Message(Argument("commodities"), f": the share of {pairs[k][0]!r}"),
    )
    if not shares.any():
        raise _error(": every share is zero.")
    shares /= shares.max()
    return Commodities(tuple(name for name, _ in pairs), shares / shares.sum())


def _error(complaint: str) -> InputError:
    return InputError(Argument("commodities"), complaint)


def _is_name_and_share(item: Any) -> bool:
    is_pair = isinstance(item, tuple) and len(item) == 2
    return is_pair and isinstance(item[0], str) and isinstance(item[1], Real)


# --------------------------------------------------------------------------------------------------
# Commodities that each have their own origin and destination.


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
    if hasattr(table, "iterrows"):
        rows = table.iterrows()
    elif is_mapping(table):
        rows = table.items()
    else:
        raise InputError(
            f"The trip table must be {{(origin, destination): count}}, not {brief(table)}."
        )
    for key, value in rows:
        if is_mapping(value):
            yield from (((key, destination), count) for destination, count in value.items())
        elif isinstance(key, tuple) and len(key) == 2:
            yield key, value
        else:
            raise InputError(f"The trip table's key {brief(key)} is not (origin, destination).")


def _between_nodes(trips: Trips, layout: Layout) -> bool:
    """Say whether the agents are on edges, but the table names nodes."""
    _, origins = next(iter(trips._groups.values()))
    return layout.on_edges and next(iter(origins)) not in layout.position


def through_zones(trips: Trips, layout: Layout, in_zone: Bools) -> Bools:
    """Return the moves that each commodity may not take: into a zone that is not its destination.

    `in_zone` says which states are zones, or edges that end in one.
    """
    nodes, _, head = layout.junctions
    ends = [destination for destination, _ in trips._groups.values()]
    if _between_nodes(trips, layout):
        last = locate(ends, {node: i for i, node in enumerate(nodes)}, "Trips", "node")
    else:
        last = head[layout.find_all(ends, "Trips")]
    closed = in_zone[layout.move_dst] & (head[layout.move_dst] != last[:, None])
    if layout.on_edges:  # A first edge may lead straight into a zone.
        closed |= in_zone[layout.move_src]
    return closed[:, None]


class Demand:
    """The trips as arrays, and the chain that takes them to their destinations.

    Entry i of `k`, `first` and `count` is one origin of one commodity. Entry k of `last` is the
    state in which commodity k must end.
    """

    def __init__(self, trips: Trips, rates: Rates, chain: Chain, normalize: bool) -> None:
        groups = list(trips._groups.values())
        self.k = np.repeat(np.arange(len(groups)), [len(origins) for _, origins in groups])
        self.count = np.array([count for _, origins in groups for count in origins.values()])
        origins = [origin for _, group in groups for origin in group]
        ends = [destination for destination, _ in groups]
        layout = rates.layout
        if _between_nodes(trips, layout):
            chain = self._with_reservoirs(rates, chain, origins, ends, trips._delay, normalize)
        else:
            self.first = layout.find_all(origins, "Trips")
            self.last = layout.find_all(ends, "Trips")
            # At its destination, a commodity loses its ways out and gets a loop to wait on.
            loops = np.unique(self.last)
            stops = chain.src == self.last[:, None]
            may_wait = log(1.0 * (loops == self.last[:, None]))[:, None]
            chain = _extended(chain, stops, [(loops, loops, may_wait)], 0)
        start = np.zeros(chain.log_start.shape)
        np.add.at(start, (self.k, self.first), self.count)
        self.chain = chain.changed(log_start=log(start / start.sum(axis=1, keepdims=True)))

    def _with_reservoirs(
        self,
        rates: Rates,
        chain: Chain,
        origins: list[Any],
        ends: list[Any],
        delay: float,
        normalize: bool,
    ) -> Chain:
        """Add a reservoir for each origin and one for all arrivals."""
        layout, size = rates.layout, chain.size
        nodes, tail, head = layout.junctions
        position = dict(zip(nodes, range(len(nodes)), strict=True))
        start, end = (locate(keys, position, "Trips", "node") for keys in (origins, ends))
        sources, source_of_trip = np.unique(start, return_inverse=True)
        arrived, waiting = size + len(sources), size + np.arange(len(sources))
        layout.reservoirs = [*(Parked(nodes[i]) for i in sources), PARKED]
        self.first = np.where(start == end[self.k], arrived, size + source_of_trip)
        self.last = np.full(len(end), arrived)

        source, edges = members(tail, len(nodes), sources)
        leave = rates.log_edge_weight().take(edges, axis=2)
        leave = np.concatenate(
            [leave, np.full((*leave.shape[:2], len(sources)), log(delay))], axis=2
        )
        source = np.append(source, np.arange(len(sources)))
        if normalize:
            leave = log(group_shares(leave, source, len(sources))[0])
        layout.departures = len(chain.src) + np.arange(len(edges))
        final_edges = np.flatnonzero(np.isin(head, end))
        # On its last edge a trip waits as the prior says, and then arrives in place of turning.
        last_edge, stay = head == end[:, None], rates.stay.take(final_edges, axis=2)
        may_arrive = log(1.0 * last_edge[:, None, final_edges])
        arcs = [
            (size + source, np.append(edges, waiting), leave),
            (
                final_edges,
                np.full(len(final_edges), arrived),
                may_arrive + (log(1 - stay) if normalize else 0.0),
            ),
            (final_edges, final_edges, may_arrive + log(stay)),
            (np.array([arrived]), np.array([arrived]), np.zeros((1, 1, 1))),
        ]
        return _extended(chain, last_edge.take(chain.src, axis=1), arcs, len(sources) + 1)


def _extended(
    chain: Chain, closed: Bools, arcs: list[tuple[Ints, Ints, Floats]], reservoirs: int
) -> Chain:
    """Return `chain` without the `closed` arcs of each commodity, and with more arcs and states."""
    parts = [(chain.src, chain.dst, np.where(closed[:, None], -np.inf, chain.log_weight)), *arcs]
    src, dst, weight = join_arcs(parts)
    start = np.zeros((chain.commodities, chain.size + reservoirs))
    return Chain(chain.steps, src, dst, weight, start, reservoirs)
