"""What every kind of observation provides, and the reading of counts that they share."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.arrays import Floats, Ints
from .._core.chain import Chain
from .._errors import InputError, brief
from .._graph.layout import Layout
from .._graph.scan import Scan
from .._prior.attributes import Reader
from .._prior.commodities import Commodities
from .._values import is_list, is_mapping, number, numbers


@dataclass(eq=False)
class Rows:
    """Counts of one kind, step and commodity, in the user's unit."""

    keys: Sequence[Any]
    counts: Floats
    sd: Floats
    index: Ints
    """The states or arcs counted."""
    row: Ints
    """The count that each entry of `index` adds to."""
    start: int
    stop: int | None = None
    commodity: int | None = None
    upper: bool = False
    covers: str | None = None
    """It is "network" if the counts include every agent on the network, "all" if the parked too."""
    implied: bool = False
    """Whether these follow from other counts, and so stay out of reports."""
    source: int = 0
    name: str = ""
    kind: str = ""


@dataclass(frozen=True, eq=False)
class Setting:
    """What an observation needs to know about the problem."""

    layout: Layout
    chain: Chain
    commodities: Commodities
    graph: Any

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "graph": None}

    def entries(self, counts: Any, place: str, *, edges: bool = False) -> tuple[list[Any], Floats]:
        """Return the keys and values of counts on the states, or on `edges`."""
        if is_mapping(counts):
            keys = list(counts.keys())
            values = list(counts.values()) if callable(counts.values) else counts.to_numpy()
            if not callable(counts.values) and not counts.index.is_unique:
                twice = Counter(keys).most_common(1)[0][0]
                raise InputError(f"{place}: {brief(twice)} is listed twice.")
        elif isinstance(counts, str):
            keys, values = self._attribute(counts, place, edges)
        elif is_list(counts):
            keys, values = self.layout.edges if edges else self.layout.states, counts
            if len(values) != len(keys):
                raise InputError(
                    f"{place} is a list of length {len(values)}, but there are {len(keys)} "
                    f"{'edges' if edges else 'states'}. Give one count for each, or a mapping."
                )
        else:
            raise InputError(
                f"{place} must be a mapping, a Series or an attribute name, not {brief(counts)}."
            )
        return keys, numbers(values, lambda i: f"{place}: the count of {brief(keys[i])}")

    def _attribute(self, name: str, place: str, edges: bool) -> tuple[list[Any], list[Any]]:
        if self.graph is None:
            raise InputError(
                f"{place}: a model that was pickled has no graph to read {name!r} from."
            )
        scan = Scan(self.graph)
        on_edges = (edges or self.layout.on_edges) and not scan.is_line_graph
        items = scan.edge_items() if on_edges else scan.node_items()
        values = Reader.column(items, str(name), place) or []
        given = [i for i, value in enumerate(values) if value is not None]
        keys = items.keys()
        return [keys[i] for i in given], [values[i] for i in given]


def deviations(sd: Any, keys: Sequence[Any], place: str) -> Floats:
    """Return the standard deviation of each count. 0 is exact."""
    if not is_mapping(sd):
        return np.full(len(keys), 0.0 if sd is None else number(sd, f"{place}: sd"))
    given = dict(sd.items())
    values = [given.pop(key, None) for key in keys]
    for key in given:
        raise InputError(f"{place}: sd lists {brief(key)}, which has no count.")
    return numbers(
        [0.0 if v is None else v for v in values], lambda i: f"{place}: the sd of {brief(keys[i])}"
    )


class Observation(ABC):
    """Something known about the agents. It is checked when it meets a graph."""

    @abstractmethod
    def _rows(self, setting: Setting, place: str) -> Iterator[Rows]:
        """Yield the counts as arrays. `place` names this observation in errors."""

    def __repr__(self) -> str:
        shown = (
            f"{name}=<{len(value)} values>"
            if is_mapping(value) and len(value) > 4
            else f"{name}={brief(value)}"
            for name, value in vars(self).items()
            if value is not None and value is not False
        )
        return f"{type(self).__name__}({', '.join(shown)})"
