"""The part of a graph's prior that can be learned, read as probabilities and written back."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np

from .._core.arrays import Floats, Ints, group_softmax, group_sum, log
from .._errors import InputError
from .._graph.layout import Layout
from .._graph.scan import Items, Scan
from .._prior.attributes import START, STAY, WEIGHT, Reader, Source, attribute_name, store
from .._prior.line_graph import line_graph
from .._values import choice, unquoted

ROLES = ("weight", "stay", "start")
"""The parts of a prior that can be learned."""
_DEFAULTS = {"weight": WEIGHT, "start": START, "stay": STAY}
_LIMITS = np.finfo(float)


@dataclass(frozen=True, eq=False)
class Choices:
    """Probabilities of options, such as moves, with a row for each commodity.

    Options with the same `group` are alternatives, as the moves out of one state are. Their
    probabilities sum to 1, or to 0 if all are forbidden.
    """

    values: Floats
    group: Ints

    @classmethod
    def from_logs(cls, logs: Floats, group: Ints) -> "Choices":
        """Return the probabilities that are in proportion to ``exp(logs)`` within each group."""
        size = int(group.max(initial=-1)) + 1
        return cls(np.array([group_softmax(row, group, size)[0] for row in logs]), group)

    def totals(self, counts: Floats) -> Floats:
        """Return, for each option, the sum of `counts` over its group."""
        size = int(self.group.max(initial=-1)) + 1
        return group_sum(counts, self.group, size)[..., self.group]


def waiting_choices(stay: Floats) -> Choices:
    """Return the options to wait in each state, followed by those to leave it."""
    return Choices(np.hstack([stay, 1 - stay]), np.tile(np.arange(stay.shape[1]), 2))


class LearnablePrior:
    """A directed copy of a graph, and its `weight`, `start` and `stay` as `choices`.

    Each array has a row for each of the commodities in `names`. The first name is None, and its row
    holds the plain attributes, which apply to agents whose commodity has none of its own.
    """

    def __init__(
        self, G: nx.Graph, names: Iterable[Hashable], agents: str, sources: dict[str, Any]
    ) -> None:
        if isinstance(G, list | tuple):
            raise InputError(
                "A list of graphs varies by step, and only a prior that holds at every step can "
                "be learned. Pass one graph, and fit each period to its own data."
            )
        given = Scan(G)
        if choice(agents, "agents", ("nodes", "edges")) == "edges" and not given.is_line_graph:
            self.graph, sources = line_graph(G, **sources), _DEFAULTS
        else:
            self.graph = (G if G.is_directed() else G.to_directed(as_view=True)).copy()
        scan = Scan(self.graph)
        self.layout = Layout(scan.nodes, scan.is_line_graph, scan.tail, scan.head, scan.keys)
        nodes = scan.node_items()
        self._items = {"weight": scan.edge_items(), "start": nodes, "stay": nodes}

        # The commodities are those that the caller names, and those that the prior's values name.
        # To find the latter, mappings by commodity are first told from mappings by node or edge.
        named = {str(name): name for name in names}
        reader = Reader((None, *named.values()), 0, lenient=True)
        sources = {
            role: reader.interpret(items, sources[role], role)
            for role, items in self._items.items()
        }
        listed = {
            str(name): name
            for role, items in self._items.items()
            for name in _listed(items, sources[role], role)
        }
        others = (name for text, name in listed.items() if text not in named)
        self.names = (None, *named.values(), *others)

        reader, count = Reader(self.names, 0, lenient=True), len(self.names)
        weight, start, stay = (
            reader.read(self._items[role], sources[role], role, *limits)[:, 0]
            + np.zeros((count, 1))
            for role, limits in (("weight", (1.0,)), ("start", (1.0,)), ("stay", (0.0, 1.0)))
        )
        self.choices = {
            "weight": Choices.from_logs(log(weight), scan.tail),
            "start": Choices.from_logs(log(start), np.zeros(len(scan.nodes), dtype=int)),
            "stay": waiting_choices(stay),
        }
        self.way_out = group_sum(weight, scan.tail, len(scan.nodes)) > 0
        """Whether each state can be left. An agent at a dead end waits without choosing to."""
        self._given = {"weight": weight, "start": start, "stay": stay}

    def write(self, learned: Mapping[str, Floats]) -> nx.DiGraph:
        """Write these probabilities on the copy, and return it. Weights keep their sums."""
        for role, items in self._items.items():
            values = self._given[role]
            if role == "stay" and role in learned:
                values = learned[role][:, : len(items.data)]
            elif role in learned:
                scaled = learned[role] * np.minimum(self.choices[role].totals(values), _LIMITS.max)
                values = np.where(values > 0, np.maximum(scaled, _LIMITS.tiny), 0.0)
            for name, row in zip(self.names, values, strict=True):
                store(items.data, attribute_name(role, name), row)
        return self.graph


def _listed(items: Items, source: Source, role: str) -> list[Hashable]:
    """Return the commodities that attribute values such as ``{"car": 2, "bus": 1}`` name."""
    values = None if callable(source) else Reader.column(items, source, role, required=False)
    return [k for value in map(unquoted, values or ()) if isinstance(value, Mapping) for k in value]
