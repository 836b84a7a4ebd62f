"""Build a street graph in OSMnx's form from a table with one street in each row."""

import re
from collections.abc import Hashable, Mapping, Sequence
from difflib import get_close_matches
from numbers import Real
from typing import Any, NamedTuple

import networkx as nx

from .._advice import Advice, Argument, Message
from .._errors import InputError, brief, listing, many, warn
from .._files.cells import plain
from .._graph.one_way import BACKWARDS, NO, YES, direction_codes

Fields = dict[str, Any]
"""One row of a table, without its blank cells."""
NodeTable = dict[Hashable, Fields]

_ROLES = {
    "class": "highway",
    "oneway": "oneway",
    "speed": "maxspeed",
    "lanes": "lanes",
    "name": "name",
    "u": "u",
    "v": "v",
}
"""What `columns` can name, and the attribute that OSMnx has for it, which names the role too."""
_TWO_WAY = NO | {"reversible", "alternating"}
_ADDITIVE = ("travel_time", "free_flow_time")
"""Fields that are shared among the pieces of a line, in proportion to their lengths."""


class Link(NamedTuple):
    """A street from node to node, in the direction in which it is drawn."""

    row: int
    """The position of the row that it comes from."""
    tail: Hashable
    head: Hashable
    geometry: Any
    length: float | None = None
    """In metres, if it was measured."""
    share: float = 1.0
    """Its share of the length of that row's line."""


def choose_fields(name: str, fields: Sequence[str], columns: Any) -> dict[str, str | None]:
    """Return the field for each of OSMnx's attributes: as `columns` says, or else of that name."""
    argument, attributes = Argument("columns"), {a: a for a in _ROLES.values()} | _ROLES
    if not isinstance(columns, Mapping):
        wanted = f" must be like {{'class': 'ROAD_TYPE'}}, not {brief(columns)}."
        raise InputError(Message(argument, wanted))
    by_spelling = {plain(field): field for field in fields}
    chosen = {a: a if a in fields else by_spelling.get(a) for a in _ROLES.values()}
    # OSMnx records the drawn direction of an undirected edge in the fields "from" and "to".
    for u, v in (("from_node_id", "to_node_id"), *([("from", "to")] if "key" in fields else [])):
        if u in fields and v in fields:
            chosen.update(u=u, v=v)
    for role, field in columns.items():
        if plain(role) not in attributes:
            said = f" has no role {brief(role)}.{_hint(role, [*_ROLES])}"
            raise InputError(Message(argument, said, f" The roles are {listing([*_ROLES])}."))
        if field is not None and field not in fields:
            said = f"{name} has no field {brief(field)}.{_hint(field, fields)}"
            raise InputError(f"{said} It has {listing(fields, 30)}.")
        chosen[attributes[plain(role)]] = field
    unread = [field for word, field in by_spelling.items() if re.search("oneway|dirtravel", word)]
    if unread and not chosen["oneway"] and "oneway" not in map(plain, columns):
        read, skip = (Argument("columns", {"oneway": field}) for field in (unread[0], None))
        said = f"{name}: the field {unread[0]!r} is not read, so every street is two-way."
        warn(Message(said, Advice("Pass ", read, " to read it, or ", skip, " if that is right.")))
    if not (chosen["u"] and chosen["v"]) and (columns.get("u") or columns.get("v")):
        raise InputError(Message(argument, " must name both 'u' and 'v', or neither."))
    return chosen


def _hint(word: Any, choices: Sequence[str]) -> str:
    spelled = {plain(choice): choice for choice in choices}
    close = get_close_matches(plain(word), spelled, n=1)
    return f" Did you mean {spelled[close[0]]!r}?" if close else ""


def one_way_signs(
    name: str, cells: list[tuple[Any, Any]], field: str, fields: Sequence[str]
) -> list[int]:
    """Return 1 for each (row label, cell) that says one-way as drawn, -1 against, 0 two-way."""
    words = [str(cell).strip().lower() for _, cell in cells]
    codes = direction_codes(words, fields)
    if {"t", "f"} & {*words} and not codes:
        warn(
            f"{name}: in the field {field!r}, T is read as true and F as false. If they are "
            "directions, write TF and FT instead."
        )
    if "n" in words and codes:
        warn(f"{name}: in the field {field!r}, N is read as two-way. Remove any closed streets.")
    sign = dict.fromkeys(YES, 1) | dict.fromkeys(BACKWARDS, -1) | dict.fromkeys(_TWO_WAY, 0)
    sign |= {code: sign[word] for code, word in codes.items()}
    for (label, cell), word in zip(cells, words, strict=True):
        if word not in sign:
            raise InputError(
                f"{name}, row {label}: the one-way field {field!r} is {brief(cell)}. "
                "Write yes for one-way as drawn, -1 for one-way against the line, and no for "
                "two-way."
            )
    return [sign[word] for word in words]


def street_graph(
    name: str, links: list[Link], nodes: NodeTable, rows: list[Fields], signs: list[int]
) -> nx.MultiDiGraph:
    """Return a graph with an edge for each open direction of each link.

    `signs` are those of `one_way_signs`. The two directions of a street have the same key.
    """
    turned = [link.geometry and link.geometry.reverse() for link in links]
    if _lists_each_direction(name, links, turned, signs):
        signs = [sign or 1 for sign in signs]
    G = nx.MultiDiGraph()
    G.add_nodes_from(nodes.items())
    for (row, u, v, line, length, share), turned_line in zip(links, turned, strict=True):
        fields = dict(rows[row])
        if length is not None:
            parts = {n: fields[n] * share for n in _ADDITIVE if isinstance(fields.get(n), Real)}
            fields.update(parts, length=length)
        key = fields.pop("key", 0)
        while G.has_edge(u, v, key) or (not signs[row] and G.has_edge(v, u, key)):
            key += 1
        if signs[row] >= 0:
            G.add_edges_from([(u, v, key, {"reversed": False} | fields | _shape(line))])
        if signs[row] <= 0:
            # What OSMnx had reversed already runs with its way when it is reversed again.
            fields["reversed"] = str(fields.get("reversed")).lower() not in YES
            key = None if G.has_edge(v, u, key) else key
            G.add_edges_from([(v, u, key, fields | _shape(turned_line))])
    return G


def _shape(line: Any) -> Fields:
    return {} if line is None else {"geometry": line}


def _lists_each_direction(
    name: str, links: list[Link], turned: list[Any], signs: list[int]
) -> bool:
    """Say whether most of the two-way links have a row for their other direction already."""
    listed = {(link.tail, link.head, link.geometry) for link in links}
    has_opposite = [
        (link.head, link.tail, line) in listed
        for link, line in zip(links, turned, strict=True)
        if not signs[link.row]
    ]
    if sum(has_opposite) <= len(has_opposite) / 2:
        return False
    if lone := has_opposite.count(False):
        warn(
            f"{name} has a row for each direction of most streets. So every row is taken as one "
            f"direction, which makes {many(lone, 'street')} with a single row one-way."
        )
    return True


def warn_of_cut_off_pieces(name: str, links: list[Link], labels: Sequence[Any]) -> None:
    """Name the rows that are not connected with the largest piece of the network."""
    pieces = list(nx.connected_components(nx.Graph([link[1:3] for link in links])))
    main = max(pieces, key=len)
    if rows := sorted({link.row for link in links if link.tail not in main}):
        warn(
            f"{name} falls into {len(pieces):,} pieces that do not touch. No traffic can pass "
            f"between the largest and the {many(len(rows), 'row')} of {len(labels):,} that are cut "
            f"off from it: {listing([labels[row] for row in rows])}."
        )
