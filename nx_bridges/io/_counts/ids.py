"""Find the node, edge or turn that a row names by the graph's own ids."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np

from ..._utils.errors import InputError, Message, arg, brief, listing, passing
from ..._utils.files import is_missing, readings
from ..._utils.values import is_list, unquoted
from ...bridge._graph import PARKED, Scan
from ...bridge._observations import Sum, places_of
from ...roads._geometry import Shapes, angle, bearings
from . import words
from .table import CountOptions, Placement, Series, Table, as_role

_LOST = "Save the ids as text, or as integers, from the original data."
_AGAINST = 112.5
"""A heading this many degrees off an edge contradicts it: a quarter turn, and the half sector by
which a compass point may be rounded."""


def _loose(text: str) -> Hashable:
    """Return the part of an id that survives whatever a spreadsheet has done to it."""
    text = " ".join(unicodedata.normalize("NFC", text).split())
    if match := re.fullmatch(r"([-+]?\d{1,200})(\.0)?", text):
        return int(match[1])
    return text.replace(", ", ",") if text.startswith("(") else text


def unguarded(text: str) -> str:
    """Undo the two ways of keeping a cell as text in a spreadsheet: ``'=a`` and ``="007"``."""
    match = re.fullmatch(r"'(.+)|=\"(.*)\"", text, re.DOTALL)
    return text if match is None else match[1] or match[2]


class Ids:
    """The ids of one kind. A cell is matched as it is spelled, and only failing that by value."""

    def __init__(self, ids: Iterable[Hashable], kind: str, decimal: str | None = None) -> None:
        self._kind = kind
        self._decimal = decimal
        self._ids = {item: item for item in ids}
        self._by_spelling: dict[str, list[Hashable]] = {}
        for item in self._ids:
            self._by_spelling.setdefault(str(item), []).append(item)

    @cached_property
    def _by_value(self) -> dict[Hashable, list[Hashable]]:
        index: dict[Hashable, list[Hashable]] = {}
        for text, items in self._by_spelling.items():
            index.setdefault(_loose(text), []).extend(items)
        return index

    def matches(self, cell: Any) -> list[Hashable]:
        """Return every id that `cell` may stand for."""
        if isinstance(cell, str):
            return self._by_spelling.get(cell) or self._matches_of_text(unguarded(cell))
        is_float = isinstance(cell, float | np.floating)
        # From this size on, a float cannot tell one whole number from the next.
        if is_float and abs(cell) >= 2 / float(np.finfo(type(cell)).eps):
            raise InputError(f"the {self._kind} {cell:.17g} is too large for a float.", _LOST)
        if isinstance(cell, Hashable) and cell in self._ids:
            return [self._ids[cell]]
        if is_float and cell.is_integer():
            cell = int(cell)
        return self._by_value.get(_loose(str(cell)), [])

    def _matches_of_text(self, text: str) -> list[Hashable]:
        if text in self._by_spelling:
            return self._by_spelling[text]
        values = [v for mark, v in readings(text).items() if self._decimal in (None, mark)]
        for value in values:
            rounded = re.search(r"\d[.,]0$|[eE]", text) and abs(value) >= 2**53
            if rounded or int(value.as_tuple().exponent) > 0:
                raise InputError(f"the {self._kind} {brief(text)} has lost digits.", _LOST)
        forms = {_loose(text), *(int(value) for value in values if value == int(value))}
        return [item for form in forms for item in self._by_value.get(form, [])]

    def find(self, cell: Any) -> Hashable:
        """Return the one id that `cell` stands for."""
        matches = self.matches(cell)
        if len(matches) > 1:
            either = listing(sorted(matches, key=repr))
            fact = f"the {self._kind} {brief(cell)} is ambiguous: it may be any of {either}."
            raise InputError(fact, "Write the id as text, exactly as it is.")
        if not matches:
            near = [item for item in self._ids if str(item).casefold() == str(cell).casefold()]
            hint = f" Did you mean {brief(near[0])}?" if near else ""
            raise InputError(f"the network has no {self._kind} {brief(cell)}.{hint}")
        return matches[0]


class GraphIds:
    """The nodes and directed edges of a graph, or of the graph that a line graph came from."""

    def __init__(self, G: nx.Graph, options: CountOptions, streets: nx.Graph | None) -> None:
        self._scan = scan = Scan(G)
        self._options = options
        self.is_line_graph = scan.is_line_graph
        self.on_edges = options.agents == "edges" or self.is_line_graph
        edges = scan.nodes if self.is_line_graph else scan.edges
        data = scan.node_data if self.is_line_graph else scan.edge_data
        self.states = edges if self.on_edges else scan.nodes
        ends = (node for edge in edges for node in edge[:2])
        self.nodes = Ids(ends if self.is_line_graph else scan.nodes, "node", options.decimal)
        self._attributes = dict(zip(edges, data, strict=True))
        if self.is_line_graph and streets is not None:  # A line graph keeps few of the attributes.
            full = Scan(streets)
            pairs = zip(full.edges, full.edge_data, strict=True)
            self._attributes |= {edge: tags for edge, tags in pairs if edge in self._attributes}
        self._between = defaultdict(list)
        for edge in edges:
            self._between[edge[:2]].append(edge)

    def attribute_names(self) -> set[Any]:
        """Return the names of the attributes that any edge has."""
        return set().union(*self._attributes.values())

    def place(self, series: Series) -> Placement:
        """Return the place that a count's row names, in the direction that the row gives."""
        table = series.table
        if "edge_id" in table.roles:
            check_spelling(table, "id", cell := table.cell(series.row, "edge_id"))
            return self._along(self._carrying(cell), series)
        key = table.cell(series.row, "edges")
        if table.kind == "edges":  # A wrong key is left for the observation to refuse.
            return self._along([key], series) if key in self._attributes else Placement(key)
        if isinstance(key, Sum):
            edges = (self._edge(e[0], e[1], e[2] if e[2:] else None) for e in key.places)
            return Placement(Sum(*edges))
        return self._by_nodes(series)

    def _by_nodes(self, series: Series) -> Placement:
        """Return the node, the edge from u to v, or the turn on to w, that a row names."""
        table = series.table
        cells = {role: table.cell(series.row, role) for role in words.IDS if role in table.roles}
        for role, cell in cells.items():
            check_spelling(table, role, cell)
        filled = [role for role in ("node", "u", "v", "w") if cells.get(role) is not None]
        # The graph may really have a node that is called "NA", or "PARKED".
        given = [r for r in filled if not is_missing(cells[r]) or self.nodes.matches(cells[r])]
        if given in (["node"], ["u"]):
            cell = cells[given[0]]
            if str(cell).upper() == "PARKED" and not self.nodes.matches(cell):
                return Placement(PARKED, "parked")
        if given == ["node"]:
            return Placement(self.nodes.find(cells["node"]), "node")
        if given not in (["u", "v"], ["u", "v", "w"]):
            has = f"has {' and '.join(given)}" if given else "names no place"
            raise InputError(
                f"this row {has}.",
                "Give either a node, or both u and v.",
                "Delete the row if it holds totals, units or a note.",
            )
        if series.direction == "BA" and "ba" in self._options.renamed:
            return Placement(self._edge(cells["v"], cells["u"], cells.get("key")))
        edge = self._edge(cells["u"], cells["v"], cells.get("key"))
        if "w" not in given:
            return self._along([edge], series)
        onto = self._edge(cells["v"], cells["w"], cells.get("next_key"), "next_key")
        return Placement((edge, onto), "turn")

    def _edge(self, tail: Any, head: Any, key: Any, column: str = "key") -> Any:
        """Return the edge that three cells name. The key may be blank where there is no choice."""
        u, v = pair = self.nodes.find(tail), self.nodes.find(head)
        name = f"from {brief(u)} to {brief(v)}"
        if pair not in self._between:
            hint = " It has only the other direction." if (v, u) in self._between else ""
            raise InputError(f"the network has no edge {name}.{hint}")
        parallel = self._between[pair]
        # NetworkX reads a multigraph without parallel edges as a simple one, with the key as "id".
        by_key = {e[2] if len(e) == 3 else self._attributes[e].get("id", 0): e for e in parallel}
        if len(parallel[0]) == 2:
            by_key.setdefault(0, pair)
        if key is not None and (keys := Ids(by_key, column)).matches(key):
            return by_key[keys.find(key)]
        known = listing(list(by_key))
        if not is_missing(key):
            raise InputError(f"no edge {name} has the key {brief(key)}. The keys are {known}.")
        if len(parallel) > 1:
            fact = f"there are {len(parallel)} edges {name}, with the keys {known}."
            raise InputError(fact, f"Say which in the {column} column.")
        return parallel[0]

    # Ids that the edges carry

    @cached_property
    def _edges_by_id(self) -> dict[Hashable, list[Any]]:
        edges = defaultdict(list)
        for edge, attributes in self._attributes.items():
            value = unquoted(attributes.get(str(self._options.edge_id)))
            for item in value if is_list(value) else [value]:  # OSMnx lists the ways that it joins.
                if not is_missing(item) and item == item:  # NaN is not equal to itself.
                    edges[item].append(edge)
        return edges

    @cached_property
    def _edge_ids(self) -> Ids:
        kind = f"edge with the {self._options.edge_id}"
        return Ids(self._edges_by_id, kind, self._options.decimal)

    def check_edge_id(self) -> None:
        """Refuse an ``edge_id`` that no edge carries."""
        if (name := self._options.edge_id) is not None and not self._edges_by_id:
            known = listing(sorted(map(str, self.attribute_names())), 20)
            raise InputError(f"{arg('edge_id')}: no edge has the attribute {name!r}, only {known}.")

    def _carrying(self, cell: Any) -> list[Any]:
        """Return the edges that carry an id, the longest first."""
        if cell is None:
            raise InputError(f"the {self._options.edge_id} is missing.")
        return sorted(self._edges_by_id[self._edge_ids.find(cell)], key=self._length, reverse=True)

    def _length(self, edge: Any) -> float:
        return float(readings(str(self._attributes[edge].get("length"))).get(".", 0))

    # Directions

    def _along(self, edges: list[Any], series: Series) -> Placement:
        """Place a series on the edges of one street: in its direction, or else in both.

        A direction that is not understood is kept as the placement's `doubt`.
        """
        word = words.as_text(series.direction).lower()
        ends = {edge[:2] for edge in edges}
        has_both = any(u != v and (v, u) in ends for u, v in ends)
        may_be_total = has_both or self._options.gives_totals
        stated = f"the direction is {brief(series.direction)}"
        if words.is_both_ways(word) and not may_be_total:
            advice = passing("two_way", "sum", "to count both directions together")
            raise InputError(f"{stated}, but a row counts only from u to v.", advice)
        if may_be_total and (words.is_both_ways(word) or is_missing(series.direction)):
            places = list(dict.fromkeys(self._with_reverse(edge, edges) for edge in edges))
            two_way = isinstance(places[0], Sum)
            return Placement(places[0], two_way=two_way, further=tuple(places[1:]))

        doubt = None
        if (heading := words.compass(word)) is not None:
            turns = [angle(heading, self._bearing(edge)) for edge in edges]
            fit = [turn < 90 if has_both else not turn > _AGAINST for turn in turns]
        elif (backwards := words.BACKWARDS.fullmatch(word)) or words.FORWARDS.fullmatch(word):
            fit = [self._is_reversed(edge, series) == bool(backwards) for edge in edges]
        else:
            fit = [True] * len(edges)
            doubt = None if is_missing(word) else Message(words.as_text(series.direction))
        chosen = [edge for edge, fits in zip(edges, fit, strict=True) if fits]
        if has_both and (not chosen or len(chosen) == len(edges)):
            raise InputError(f"{stated}, which does not choose among {listing(edges, 2)}.")
        if not chosen:
            raise InputError(
                f"{stated}, which is against {brief(edges[0])}.",
                "Give u and v in travel order.",
                as_role("heading", None, "if they are in that order already"),
            )
        return Placement(chosen[0], further=tuple(chosen[1:]), doubt=doubt)

    def _with_reverse(self, edge: Any, preferred: list[Any]) -> Any:
        """Return the `Sum` of an edge and its other direction, or the edge if it has none.

        Of parallel edges, the other direction is among `preferred`, or else the nearest in length,
        or else the one with the same key.
        """
        back = [other for other in self._between.get(edge[1::-1], ()) if other != edge]

        def unlikeness(other: Any) -> tuple[bool, float, bool]:
            gap = round(abs(self._length(other) - self._length(edge)), 2)
            return other not in preferred, gap, other[2:] != edge[2:]

        return Sum(edge, min(back, key=unlikeness)) if back else edge

    def _is_reversed(self, edge: Any, series: Series) -> bool:
        """Say whether an edge runs against the link that its id names, as OSMnx marks it."""
        is_marked = str(self._attributes[edge].get("reversed")).lower() in words.YES
        return is_marked and "edge_id" in series.table.roles

    @cached_property
    def _shapes(self) -> Shapes:
        return Shapes(self._scan, np.full(len(self._scan.tail), np.nan))

    def _bearing(self, edge: Any) -> float:
        """Return the bearing from tail to head, or NaN. A road prior keeps it as an attribute."""
        if self.is_line_graph:
            return float(self._scan.graph.nodes[edge].get("bearing", np.nan))
        ends = self._shapes.nodes[[self._scan.position[node] for node in edge[:2]]]
        return float(bearings(self._shapes.flat(ends[1:] - ends[:1], ends[:1, 1]))[0])


def station_name(place: Any) -> str:
    """Name a street by the two ends of one of its edges, alike for either direction."""
    return " to ".join(sorted(map(str, places_of(place)[0][:2])))


def check_spelling(table: Table, role: str, cell: Any) -> None:
    """Refuse a name that the file's format may have changed."""
    if table.unknown_encoding and cell is not None and not cell.isascii():
        raise InputError(
            f"the file is not UTF-8, so the {role} {brief(cell)} depends on its code page.",
            passing("encoding", "cp1252", "if that reads right, or name another, or save as UTF-8"),
        )
    if table.kind == "xlsx" and isinstance(cell, int | float) and abs(cell) >= 1e15:
        fact = f"the {role} {cell} is stored as a number, of which a spreadsheet keeps 15 digits."
        raise InputError(fact, "Save the ids as text, from the original data.")
