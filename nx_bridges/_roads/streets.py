"""A street graph as arrays: its edges' tags, lengths and travel times, and its turns."""

import math
from collections.abc import Callable
from functools import cache, cached_property
from statistics import fmean
from typing import Any

import networkx as nx
import numpy as np

from .._core.arrays import Floats, members
from .._errors import InputError, brief
from .._graph.geometry import Shapes
from .._graph.layout import Layout
from .._graph.scan import Scan
from .._values import is_list, number, unquoted
from . import tags
from .tags import classes

KPH = 1 / 3.6
"""One km/h in metres per second."""


class Streets:
    """The directed edges of a street graph, in the order of its line graph's nodes."""

    def __init__(self, G: nx.Graph) -> None:
        self.scan = scan = Scan(G)
        if scan.is_line_graph:
            raise InputError("G is a line graph. Pass the street graph that it came from.")
        if not scan.edge_data:
            raise InputError("The graph G has no edges, so it has no roads.")
        self._stated_length = self._numbers("length", math.fsum)
        self.shapes = Shapes(scan, self._stated_length)
        self._tags: dict[str, list[tags.Tag]] = {}

    def tag(self, name: str) -> list[tags.Tag]:
        """Return each edge's values of a tag."""
        if name not in self._tags:
            of_text = cache(tags.values)
            raw = (data.get(name) for data in self.scan.edge_data)
            self._tags[name] = [of_text(v) if isinstance(v, str) else tags.values(v) for v in raw]
        return self._tags[name]

    def each(self, function: Callable[..., float], *names: str) -> Floats:
        """Apply a function to each edge's values of these tags, once for each combination."""
        return np.array(list(map(cache(function), *map(self.tag, names))), dtype=float)

    def _numbers(self, name: str, merge: Callable[[list[float]], float]) -> Floats:
        """Read a computed attribute, with NaN where it is missing. `merge` joins a list."""
        out = np.full(len(self.scan.tail), np.nan)
        for i, data in enumerate(self.scan.edge_data):
            raw: Any = unquoted(data.get(name))
            if isinstance(raw, float) and 0 <= raw < math.inf:
                out[i] = raw
            elif tags.values(raw):
                place = f"{name!r} of edge {brief(self.scan.edges[i])}"
                out[i] = merge([number(v, place) for v in (raw if is_list(raw) else [raw])])
        return out

    @cached_property
    def layout(self) -> Layout:
        """The edges as states, and the turns as moves."""
        scan = self.scan
        return Layout(scan.edges, True, *members(scan.tail, len(scan.nodes), scan.head))

    @cached_property
    def _stated_time(self) -> Floats:
        return self._numbers("travel_time", math.fsum)

    @cached_property
    def _speed(self) -> Floats:
        """In metres per second."""
        speed = self.each(lambda names: fmean(c.speed for c in classes(names)), "highway")
        for better in (self.each(tags.speed, "maxspeed"), self._numbers("speed_kph", fmean)):
            speed = np.where(better > 0, better, speed)
        return speed * KPH

    @cached_property
    def length(self) -> Floats:
        """In metres: as stated, else as drawn, else what the travel time implies."""
        length = self._stated_length
        for other in (self.shapes.lengths(), self._stated_time * self._speed):
            length = np.where(np.isnan(length), other, length)
        for i in np.flatnonzero(np.isnan(length)):
            raise InputError(
                f"Edge {brief(self.scan.edges[i])} has no 'length' (metres) or 'travel_time' "
                "(seconds). Give it one, or give the nodes x and y in degrees or UTM, and name "
                "that system in G.graph['crs']."
            )
        return length

    @cached_property
    def time(self) -> Floats:
        """The seconds that each edge takes at the road's own speed."""
        return np.where(np.isnan(self._stated_time), self.length / self._speed, self._stated_time)
