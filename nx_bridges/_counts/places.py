"""Where a row says that it was counted: at the graph's own ids, or at a point."""

import math
import re
import unicodedata
from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from .._errors import InputError, brief, listing
from .._files.cells import is_missing, readings
from .._graph.geometry import Shapes
from .._graph.layout import PARKED
from .._graph.scan import Scan
from .._observations.sum import Sum
from . import words
from .options import as_role, passing, problem
from .table import Count, Table

# Ids

_LOST = "Save the ids as text, or as integers, from the original data."
_AGAINST = 112.5
"""A quarter turn, and the half sector by which a compass point may be rounded."""


def _loose(text: str) -> Hashable:
    """Return what is left of an id whatever a spreadsheet has done to it."""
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
        self._kind, self._decimal = kind, decimal
        self._own = {item: item for item in ids}
        self._spelled: dict[str, list[Hashable]] = {}
        for item in self._own:
            self._spelled.setdefault(str(item), []).append(item)

    @cached_property
    def _valued(self) -> dict[Hashable, list[Hashable]]:
        index: dict[Hashable, list[Hashable]] = {}
        for text, items in self._spelled.items():
            index.setdefault(_loose(text), []).extend(items)
        return index

    def matches(self, cell: Any) -> list[Hashable]:
        """Return every id that `cell` may stand for."""
        if isinstance(cell, str):
            return self._spelled.get(cell) or self._by_text(unguarded(cell))
        is_float = isinstance(cell, float | np.floating)
        if is_float and abs(cell) >= 2 / float(
            np.finfo(type(cell)).eps
        ):  # its neighbours are equal
            raise InputError(f"the {self._kind} {cell:.17g} is too large for a float. {_LOST}")
        if isinstance(cell, Hashable) and cell in self._own:
            return [self._own[cell]]
        if is_float and cell.is_integer():
            cell = int(cell)
        return self._valued.get(_loose(str(cell)), [])

    def _by_text(self, text: str) -> list[Hashable]:
        if text in self._spelled:
            return self._spelled[text]
        values = [v for mark, v in readings(text).items() if self._decimal in (None, mark)]
        for value in values:
            rounded = re.search(r"\d[.,]0$|[eE]", text) and abs(value) >= 2**53
            if rounded or int(value.as_tuple().exponent) > 0:
                raise InputError(f"the {self._kind} {brief(text)} has lost digits. {_LOST}")
        forms = {_loose(text), *(int(value) for value in values if value == int(value))}
        return [item for form in forms for item in self._valued.get(form, [])]

    def find(self, cell: Any) -> Hashable:
        """Return the one id that `cell` stands for."""
        found = self.matches(cell)
        if len(found) > 1:
            raise InputError(
                f"the {self._kind} {brief(cell)} is ambiguous: it may be any of "
                f"{listing(sorted(found, key=repr))}. Write the id as text, exactly as it is."
            )
        if not found:
            near = [item for item in self._own if str(item).casefold() == str(cell).casefold()]
            hint = f" Did you mean {brief(near[0])}?" if near else ""
            raise InputError(f"the network has no {self._kind} {brief(cell)}.{hint}")
        return found[0]


class Places:
    """The nodes and directed edges of a graph, or of the graph that a line graph came from."""

    def __init__(self, G: nx.Graph, agents: str, decimal: str | None) -> None:
        self._scan = scan = Scan(G)
        self.is_line_graph = scan.is_line_graph
        self.on_edges = agents == "edges" or self.is_line_graph
        edges = scan.nodes if self.is_line_graph else scan.edges
        data = scan.node_data if self.is_line_graph else scan.edge_data
        self.states = edges if self.on_edges else scan.nodes
        ends = (node for edge in edges for node in edge[:2])
        self.nodes = Ids(ends if self.is_line_graph else scan.nodes, "node", decimal)
        self._bundles: dict[tuple[Any, Any], list[tuple[Any, dict[Any, Any]]]] = {}
        for edge, attributes in zip(edges, data, strict=True):
            self._bundles.setdefault(edge[:2], []).append((edge, attributes))

    def edge(self, tail: Any, head: Any, key: Any, column: str = "key") -> Any:
        """Return the edge that three cells name. The key may be blank where there is no choice."""
        u, v = pair = self.nodes.find(tail), self.nodes.find(head)
        name = f"from {brief(u)} to {brief(v)}"
        if pair not in self._bundles:
            hint = " It has only the other direction." if (v, u) in self._bundles else ""
            raise InputError(f"the network has no edge {name}.{hint}")
        bundle = self._bundles[pair]
        # NetworkX reads a multigraph without parallel edges as a simple one, with the key as "id".
        keyed = {edge[2] if len(edge) == 3 else data.get("id", 0): edge for edge, data in bundle}
        if len(bundle[0][0]) == 2:
            keyed.setdefault(0, pair)
        if key is not None and (keys := Ids(keyed, column)).matches(key):
            return keyed[keys.find(key)]
        known = listing(list(keyed))
        if not is_missing(key):
            raise InputError(f"no edge {name} has the key {brief(key)}. The keys are {known}.")
        if len(bundle) > 1:
            said = f"there are {len(bundle)} edges {name}."
            raise InputError(f"{said} Say which in the {column} column: {known}.")
        return bundle[0][0]

    def of_row(self, table: Table, row: int) -> tuple[str, Any]:
        """Return the kind of place that a row's ids name, and that place."""
        cells = {role: table.cell(row, role) for role in words.IDS if role in table.roles}
        if isinstance(together := table.cell(row, "edges"), Sum):
            edges = (self.edge(e[0], e[1], e[2] if e[2:] else None) for e in together.places)
            return "edge", Sum(*edges)
        for role, cell in cells.items():
            check_spelling(table, role, cell)
        ids = [role for role in ("node", "u", "v", "w") if cells.get(role) is not None]
        # A node may be called "NA", or "PARKED".
        given = [r for r in ids if not is_missing(cells[r]) or self.nodes.matches(cells[r])]
        if given in (["node"], ["u"]):
            cell = cells[given[0]]
            if str(cell).upper() == "PARKED" and not self.nodes.matches(cell):
                return "parked", PARKED
        if given == ["node"]:
            return "node", self.nodes.find(cells["node"])
        if given not in (["u", "v"], ["u", "v", "w"]):
            has = f"has {' and '.join(given)}" if given else "names no place"
            raise InputError(
                f"this row {has}. Give either a node, or both u and v. "
                "Delete it if it holds totals, units or a note."
            )
        edge = self.edge(cells["u"], cells["v"], cells.get("key"))
        if "w" not in given:
            return "edge", edge
        return "turn", (edge, self.edge(cells["v"], cells["w"], cells.get("next_key"), "next_key"))

    def direct(self, count: Count) -> bool:
        """Apply the direction of a count on an edge, and say whether it was understood.

        It may add the other direction, but must not contradict u and v.
        """
        edge, word = count.place, words.as_text(count.direction).lower()
        if count.kind != "edge" or isinstance(edge, Sum) or is_missing(count.direction):
            return True
        said, heading = f"the direction is {brief(count.direction)}", words.compass(word)
        if words.is_both_ways(word):
            if count.table.options.two_way != "sum":
                advice = passing("two_way", "sum", "to count both directions together")
                raise problem(f"{said}, but a row counts only from u to v.", advice)
            back = [other for other, _ in self._bundles.get(edge[1::-1], ()) if other != edge]
            if back:
                other = self.edge(edge[1], edge[0], edge[2]) if back[1:] else back[0]
                count.place = Sum(edge, other)
            return True
        against = heading is not None and angle(heading, self._bearing(edge)) > _AGAINST
        if against or words.BACKWARDS.fullmatch(word):
            said += f", which is against {brief(edge)}. Give u and v in the order of travel."
            raise problem(said, as_role("heading", None, "if they are"))
        return heading is not None or bool(words.FORWARDS.fullmatch(word))

    @cached_property
    def _shapes(self) -> Shapes:
        return Shapes(self._scan, np.full(len(self._scan.tail), np.nan))

    def _bearing(self, edge: Any) -> float:
        """From tail to head, or NaN. A road prior has no coordinates, but keeps the bearing."""
        if self.is_line_graph:
            return float(self._scan.graph.nodes[edge].get("bearing", math.nan))
        ends = self._shapes.nodes[[self._scan.position[node] for node in edge[:2]]]
        ((east, north),) = self._shapes.flat(ends[1:] - ends[:1], ends[:1, 1])
        return math.degrees(math.atan2(east, north)) if east or north else math.nan


def check_spelling(table: Table, role: str, cell: Any) -> None:
    """Refuse a name that the file's format may have changed."""
    if table.guessed and cell is not None and not cell.isascii():
        raise problem(
            f"the file is not UTF-8, so the {role} {brief(cell)} depends on its code page.",
            passing("encoding", "cp1252", "if that reads right, or name another, or save as UTF-8"),
        )
    if table.kind == "xlsx" and isinstance(cell, int | float) and abs(cell) >= 1e15:
        raise InputError(
            f"the {role} {cell} is stored as a number, of which a spreadsheet keeps only "
            "15 digits. Save the ids as text, from the original data."
        )


# Points

_NUMBER = r"[-−+]?(?:\d+\.\d+|\d{5,}|\d+,\d+(?=\s|;|\)|$))"
_PAIR = re.compile(rf"[^\d-]*?({_NUMBER})°?\s*[,; ]\s*({_NUMBER})[^\d]*")


class Site(NamedTuple):
    """A point, and the direction of travel there in degrees clockwise from north."""

    x: float
    y: float
    heading: float | None
    nominal: bool = False
    """Whether the heading is N, E, S or W, which may be the direction of a whole route."""
    both_ways: bool = False
    """Whether the table says that both directions are counted."""


def angle(a: float, b: float) -> float:
    """Return the degrees between two bearings."""
    return abs((a - b + 180) % 360 - 180)


def read_pair(cell: Any) -> tuple[float, float] | None:
    """Return the two coordinates in one cell: "60.17, 24.94", WKT, a tuple or a shapely Point."""
    if getattr(cell, "geom_type", None) == "Point" and not cell.is_empty:
        return cell.x, cell.y
    if not isinstance(cell, str | tuple) or not (match := _PAIR.fullmatch(str(cell))):
        return None
    first, second = (float(part.replace(",", ".").replace("−", "-")) for part in match.groups())
    return first, second


def read_site(count: Count) -> Site:
    """Return where a count was taken."""
    table, numbers, cell = count.table, count.table.numbers, count.direction
    if "position" in table.roles:
        position = table.cell(count.row, "position")
        if is_missing(position):
            raise InputError("the position is missing.")
        if (pair := read_pair(position)) is None:
            raise InputError(f"the position {brief(position)} is not a point.")
        x, y = pair
    else:
        axes = ("lon", "lat") if "lon" in table.roles else ("x", "y")
        x, y = (numbers.signed(table.cell(count.row, axis), axis) for axis in axes)
    if is_missing(cell) or words.is_both_ways(cell):
        return Site(x, y, None, both_ways=words.is_both_ways(cell))
    if isinstance(cell, str) and not re.search(r"\d", cell):
        if (heading := words.compass(cell)) is None:
            raise InputError(
                f"the heading is {brief(cell)}. Give degrees clockwise from north, or a compass "
                "point. Leave it empty for a count of both directions."
            )
        return Site(x, y, heading, nominal=heading % 90 == 0)
    cell = cell.removesuffix("°") if isinstance(cell, str) else cell
    degrees = numbers.signed(cell, "the heading")
    if abs(degrees) > 360:
        raise InputError(f"the heading is {degrees:g}. Give degrees from 0 to 360.")
    return Site(x, y, degrees)
