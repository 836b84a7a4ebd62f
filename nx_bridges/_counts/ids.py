"""Match what a table calls a node, an edge or a commodity to the real one."""

import re
import unicodedata
from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np

from .._errors import InputError, brief, listing
from .._files.cells import is_missing, readings
from .._graph.scan import Scan

_LOST = "Save the ids as text, or as integers, from the original data."


def _loose(text: str) -> Hashable:
    """Return what is left of an id whatever a spreadsheet has done to it."""
    text = " ".join(unicodedata.normalize("NFC", text).split())
    if match := re.fullmatch(r"([-+]?\d{1,200})(\.0)?", text):
        return int(match[1])
    return text.replace(", ", ",") if text.startswith("(") else text


def _rounded(value: Any) -> bool:
    """Say whether neighbouring integers would be the same float."""
    return bool(abs(value) >= 2 / float(np.finfo(type(value)).eps))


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
        if isinstance(cell, float | np.floating) and _rounded(cell):
            raise InputError(f"the {self._kind} {cell:.17g} is too large for a float. {_LOST}")
        if isinstance(cell, Hashable) and cell in self._own:
            return [self._own[cell]]
        if isinstance(cell, float | np.floating) and cell.is_integer():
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
        scan = Scan(G)
        self.is_line_graph = scan.is_line_graph
        self.on_edges = agents == "edges" or self.is_line_graph
        edges, data = (
            (scan.nodes, scan.node_data) if self.is_line_graph else (scan.edges, scan.edge_data)
        )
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
            hint = " It has only the other direction." * ((v, u) in self._bundles)
            raise InputError(f"the network has no edge {name}.{hint}")
        bundle = self._bundles[pair]
        # NetworkX reads a multigraph without parallel edges as a simple one, with the key as "id".
        keyed = {edge[2] if len(edge) == 3 else data.get("id", 0): edge for edge, data in bundle}
        if len(bundle[0][0]) == 2:
            keyed.setdefault(0, pair)
        if key is not None and (keys := Ids(keyed, column)).matches(key):
            return keyed[keys.find(key)]
        if not is_missing(key):
            raise InputError(
                f"no edge {name} has the key {brief(key)}. The keys are {listing(list(keyed))}."
            )
        if len(bundle) > 1:
            raise InputError(
                f"there are {len(bundle)} edges {name}. "
                f"Say which in the {column} column: {listing(list(keyed))}."
            )
        return bundle[0][0]
