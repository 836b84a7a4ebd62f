"""Build a street graph in OSMnx's form from a table whose rows are streets."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import networkx as nx

from .._errors import listing, many, warn
from .._graph.one_way import YES

Fields = dict[str, Any]
"""One row of a table, without its blank cells."""
NodeTable = dict[Hashable, Fields]

_TIMES = ("travel_time", "free_flow_time")
"""The fields that are shared among the pieces of a line, in proportion to their lengths."""


class Link(NamedTuple):
    """A street from node to node, in the direction in which it is drawn."""

    row: int
    """The position of the row that it comes from."""
    tail: Hashable
    head: Hashable
    geometry: Any = None
    length: float | None = None
    """Its length in metres, if that was measured on the map."""
    share: float | None = None
    """Its share of the length of the row's line, if the lines were cut at their junctions."""


def street_graph(
    name: str,
    links: list[Link],
    nodes: NodeTable,
    rows: list[Fields],
    labels: Sequence[Any],
    signs: list[int],
) -> nx.MultiDiGraph:
    """Return a graph with an edge for each open direction of each link, both with one key.

    A row's sign is 1 if it is one-way as drawn, -1 if it is one-way against that, and otherwise 0.
    Warnings call the table `name`, and its rows by their `labels`.
    """
    _warn_of_cut_off_pieces(name, links, labels)
    _warn_of_repeated_lines(name, links, labels, signs)
    turned = [link.geometry and link.geometry.reverse() for link in links]
    if _lists_each_direction(name, links, turned, signs):
        signs = [sign or 1 for sign in signs]
    G = nx.MultiDiGraph()
    G.add_nodes_from(nodes.items())
    for (row, u, v, line, length, share), turned_line in zip(links, turned, strict=True):
        ahead = {"reversed": False} | rows[row] | ({} if length is None else {"length": length})
        for field in _TIMES:
            if share and isinstance(ahead.get(field), int | float):
                ahead[field] *= share
        key = ahead.pop("key", 0)
        while G.has_edge(u, v, key) or (signs[row] <= 0 and G.has_edge(v, u, key)):
            key += 1
        # An edge that OSMnx had reversed runs with its way when it is reversed again.
        back = ahead | {"reversed": str(ahead["reversed"]).lower() not in YES}
        if line is not None:
            ahead["geometry"], back["geometry"] = line, turned_line
        both = [(u, v, key, ahead), (v, u, key if u != v else None, back)]
        G.add_edges_from({1: both[:1], -1: both[1:], 0: both}[signs[row]])
    return G


def _lists_each_direction(
    name: str, links: list[Link], turned: list[Any], signs: list[int]
) -> bool:
    """Say whether most of the two-way links have a row for their other direction already.

    Rows with node ids are compared by those. Lines must also have the same shape, backwards.
    """
    listed = {(link.tail, link.head, link.share and link.geometry) for link in links}
    has_opposite = [
        (link.head, link.tail, link.share and line) in listed
        for link, line in zip(links, turned, strict=True)
        if not signs[link.row] and link.head != link.tail
    ]
    if sum(has_opposite) <= len(has_opposite) / 2:
        return False
    if lone := has_opposite.count(False):
        warn(
            f"{name} has a row for each direction of most streets. So every row is taken as one "
            f"direction, which makes {many(lone, 'street')} with a single row one-way."
        )
    return True


def _warn_of_repeated_lines(
    name: str, links: list[Link], labels: Sequence[Any], signs: list[int]
) -> None:
    """Name the rows whose line repeats another's, in the same direction."""
    last = {(link.geometry, signs[link.row]): link.row for link in links}
    pairs = {(link.row, last[link.geometry, signs[link.row]]) for link in links if link.share}
    if repeats := [(labels[one], labels[other]) for one, other in sorted(pairs) if one != other]:
        warn(
            f"{name}: the rows {listing(repeats, 3)} lie on the same line, and are read as "
            "parallel streets that share its traffic. If they are one street, remove a row."
        )


def _warn_of_cut_off_pieces(name: str, links: list[Link], labels: Sequence[Any]) -> None:
    """Name the rows that are not connected with the largest piece of the network."""
    pieces = list(nx.connected_components(nx.Graph([(link.tail, link.head) for link in links])))
    largest = max(pieces, key=len)
    if rows := sorted({link.row for link in links if link.tail not in largest}):
        warn(
            f"{name} falls into {len(pieces):,} pieces that do not touch, so no traffic can pass "
            f"between them. Cut off from the largest piece: {many(len(rows), 'row')} of "
            f"{len(labels):,}, labelled {listing([labels[row] for row in rows])}."
        )
