"""A street graph as arrays: its edges' tags, directions, lengths and travel times.

A graph's shape is not the whole truth about its streets. An undirected graph has both directions of
a one-way street, a file may hold rivers, and lengths may be in miles. `Streets` weighs the evidence
of the attributes and the map, and warns where it cannot settle the matter.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property, lru_cache
from statistics import fmean
from typing import Any

import networkx as nx
import numpy as np

from .._core.arrays import Bools, Floats, Ints, group_max, group_sum, members, ratio
from .._utils.errors import Advice, InputError, brief, listing, warn
from .._utils.values import is_list, number, plain, unquoted
from ..bridge._graph import Layout, Scan
from . import _tags as tags
from ._geometry import UNITS, Shapes, checked_unit, street_scan
from ._tags import BACKWARDS, NO, YES, Tag

KPH = UNITS["speed_unit"]["km/h"]
"""One km/h in metres per second."""

_METRES = UNITS["length_unit"]
_SCALARS = {str, bool, float, type(None)}
"""The types of tag whose few distinct values are worth caching."""
_MODEL_ATTRIBUTES = {"free_flow_time", "free_speed", "facility_type", "speed_mph", "allowed_uses"}
"""Attributes that mark the network of a planning model, whose lengths are seldom metres."""
_OSM_ATTRIBUTES = ("osmid", "railway", "waterway", "building")
"""Attributes that mark an edge as taken from OpenStreetMap."""

_WINDING = (0.8, 1.28)
"""The usual ratio of stated to drawn length. A wider range could take a mile for a kilometre."""
_USUAL_KPH, _PLAUSIBLE_KPH = 50.0, (8.0, 160.0)
"""The median speed of a typical road network, and the range within which that of any lies."""
_SHORTEST_MEDIAN = 10.0
"""No network from junction to junction has a median edge shorter than this many metres."""
_IMPORTANCE = (0.25, 8.0)
"""The range of the road classes' preferences, from a service road's to a motorway's."""


class Streets:
    """The directed edges of a street graph, in the order of its line graph's nodes.

    Attributes
    ----------
    scan : Scan
        The graph's nodes and edges as lists.
    tail, head : array of int
        The positions of the nodes at which each edge starts and ends.
    shapes : Shapes
        The edges' lines on the map.
    wrong_way : array of bool
        The edges that run against a one-way street.
    stated_time : array of float
        Each edge's ``travel_time`` or ``free_flow_time`` in seconds, or NaN.
    """

    def __init__(self, G: nx.Graph) -> None:
        self.scan = scan = street_scan(Scan(G))
        if not scan.edge_data:
            raise InputError("The graph has no edges, so it has no roads.")
        self.tail, self.head = scan.tail, scan.head
        self.node_count, self.edge_count = len(scan.nodes), len(scan.tail)
        self._graph = G
        self._edges = scan.edge_items()
        self._tags: dict[str, list[Tag]] = {}
        self._as_written: dict[str, list[Tag]] = {}
        self._numbered: dict[str, Ints] = {}
        self._is_model = self._has_any(*_MODEL_ATTRIBUTES) or "x_coord" in scan.node_data[0]

        length = self._numbers("length", math.fsum)
        self.stated_time = self._numbers("travel_time", math.fsum)
        if np.isnan(self.stated_time).any():
            self.stated_time = _or_else(self.stated_time, self._free_flow_time(length))
        self.shapes = Shapes(scan)
        self._length_unit, self._unit_warning = self._find_length_unit(length)
        self._stated_length = length * _METRES[self._length_unit]
        self.shapes.calibrate(self._stated_length)
        self.wrong_way = self._find_wrong_way()

    def listed(self, edges: Any) -> str:
        """Name the first few of these edges for a message. They are given by position or a mask."""
        return listing([self.scan.edges[i] for i in np.arange(self.edge_count)[edges]], 3)

    def sum_at_nodes(self, values: Floats | Bools) -> Floats:
        """Return for each node the sum of the `values` of the edges that start or end there."""
        return group_sum(np.tile(values, 2), np.append(self.tail, self.head), self.node_count)

    def max_at_nodes(self, values: Floats) -> Floats:
        """Return for each node the largest of those values, or -inf if it has no edge."""
        return group_max(np.tile(values, 2), np.append(self.tail, self.head), self.node_count)

    # Tags

    def tag(self, name: str) -> list[Tag]:
        """Return each edge's values of a tag, or of its ``:forward`` or ``:backward`` form."""
        if name not in self._tags:
            self._tags[name] = self._classes() if name == "highway" else self._directed(name)
        return self._tags[name]

    def by_tags(self, function: Callable[..., float], *names: str) -> Floats:
        """Return a function of each edge's values of these tags.

        Few combinations of values occur, so the function is called only once for each of them.
        """
        columns = [self.tag(name) for name in names]
        combination = np.zeros(self.edge_count, dtype=np.intp)
        examples: Any = [0]
        for codes in map(self.codes, names):
            if codes.any():
                pairs = combination * len(codes) + codes
                _, examples, combination = np.unique(pairs, return_index=True, return_inverse=True)
        results = [function(*(column[i] for column in columns)) for i in examples]
        return np.array(results, dtype=float)[combination]

    def where(self, test: Callable[..., bool], *names: str) -> Bools:
        """Return the edges whose values of these tags pass a test."""
        return self.by_tags(test, *names) > 0

    def codes(self, name: str) -> Ints:
        """Return for each edge the position of the first edge that has the same values of a tag."""
        if name not in self._numbered:
            codes = np.zeros(self.edge_count, dtype=np.intp)
            if any(values := self.tag(name)):
                first: dict[Tag, int] = {}
                codes = np.fromiter(map(first.setdefault, values, range(len(values))), np.intp)
            self._numbered[name] = codes
        return self._numbered[name]

    def _plain(self, name: str) -> list[Tag]:
        """Return each edge's values of exactly this attribute."""
        if name not in self._edges.names:
            return [()] * self.edge_count
        if name not in self._as_written:
            cached = lru_cache(None, typed=True)(tags.values)
            self._as_written[name] = [
                cached(cell) if type(cell) in _SCALARS else tags.values(cell)
                for cell in self._edges.values(name)
            ]
        return self._as_written[name]

    def _classes(self) -> list[Tag]:
        """Return each edge's road classes by their names in OSM, from whichever tag has them."""
        classes = self._plain("highway")
        for name in tags.OTHER_CLASS_TAGS:
            if name in self._edges.names:
                classes = _filled(classes, self._plain(name))
        return list(map(cache(lambda tag: tuple(map(tags.as_highway, tag))), classes))

    def _directed(self, name: str) -> list[Tag]:
        """Return the values of a tag that hold in each edge's own direction, in OSM's words."""
        values = self._plain(name)
        if name == "oneway":
            words = {word for tag in set(values) for word in tag}
            if codes := tags.direction_codes(words, self._edges.names):
                values = [tuple(codes.get(word, word) for word in tag) for tag in values]
        elif name in tags.USES and "allowed_uses" in self._edges.names:
            uses = self._plain("allowed_uses")
            access = tags.access_by_uses(name, set(uses))
            values = _filled(values, list(map(access.__getitem__, uses)))
        forward, backward = f"{name}:forward", f"{name}:backward"
        if not self._has_any(forward, backward):
            return values

        signs = self.forward.copy()
        edge, twin = self._twins(self._has(forward) | self._has(backward))
        signs[edge[signs[edge] == signs[twin]]] = 0  # These are copies of one undirected edge.
        ahead, back = self._plain(forward), self._plain(backward)
        values = list(values)
        unknown = []
        for i, sign in enumerate(signs.tolist()):
            if sign or ahead[i] == back[i]:
                values[i] = (ahead if sign > 0 else back)[i] or values[i]
            else:
                unknown.append(i)
        if unknown:
            warn(
                f"{forward} and {backward} are not read on {self.listed(unknown)}, because "
                "'reversed' does not say which way is forward."
            )
        return values

    def _numbers(self, name: str, merge: Callable[[list[float]], float]) -> Floats:
        """Return a numeric attribute, or NaN. `merge` joins the values of merged ways."""
        amounts = np.full(self.edge_count, np.nan)
        if name not in self._edges.names:
            return amounts
        cells = self._edges.values(name)
        if set(map(type, cells)) == {str}:  # NetworkX reads the numbers of OSMnx's files as text.
            with suppress(ValueError):
                cells = list(map(float, cells))
        if (numbers := plain(cells)) is not None:
            return numbers
        for i, raw in enumerate(map(unquoted, cells)):
            if isinstance(raw, float) and 0 <= raw < math.inf:
                amounts[i] = raw
            elif tags.values(raw):
                place = f"{name!r} of edge {brief(self.scan.edges[i])}"
                amounts[i] = merge([number(v, place) for v in (raw if is_list(raw) else [raw])])
        return amounts

    def _has(self, name: str) -> Bools:
        """Return the edges that have a value of this attribute."""
        if name not in self._edges.names:
            return np.zeros(self.edge_count, dtype=bool)
        return np.fromiter(map(bool, self._plain(name)), dtype=bool)

    def _has_any(self, *names: str) -> bool:
        """Say whether any edge has one of these attributes."""
        return not self._edges.names.isdisjoint(names)

    # Directions. A sign is 1 if an edge runs with something, -1 if against it, and 0 if unknown.

    @cached_property
    def _as_stored(self) -> Ints:
        """The sign of each edge relative to the direction that its attributes describe.

        OSMnx's ``to_undirected`` records that in ``from`` and ``to``, pyrosm in ``u`` and ``v``.
        If the nodes were relabelled since, the order of the points of OSMnx's geometry still tells.
        """
        sign = np.full(self.edge_count, int(self._graph.is_directed()))
        for ends in (("u", "v"), ("from", "to")):
            if self._edges.names.issuperset(ends):
                names = np.array(list(map(str, self.scan.nodes)))
                first, last = (np.array(list(map(str, self._edges.values(end)))) for end in ends)
                tail, head = names[self.tail], names[self.head]
                ahead = (first == tail) & (last == head)
                back = (first == head) & (last == tail)
                if "from" in ends and (self._has("osmid") & self._has("to") & ~ahead & ~back).any():
                    ahead, back = self.shapes.as_drawn > 0, self.shapes.as_drawn < 0
                sign[back] = -1
                sign[ahead] = 1
        return sign

    @cached_property
    def forward(self) -> Ints:
        """The sign of each edge relative to its OSM way, as OSMnx's ``reversed`` records it."""
        turned = self.by_tags(lambda tag: bool(NO & {*tag}) - bool(YES & {*tag}), "reversed")
        only_way = ~self._has("reversed") & (self.one_way > 0)
        return self._as_stored * (turned.astype(int) + only_way)

    @cached_property
    def one_way(self) -> Floats:
        """1 for a one-way street, -1 for one that runs against its OSM way, and 0 for others."""

        def sign(flag: Tag, original: Tag, junction: Tag) -> float:
            values = {*flag, *original} or ({"yes"} if "roundabout" in junction else set())
            return -1 if values & BACKWARDS else bool(values & YES)

        # In its graphs for walking and for all modes, pyrosm moves OSM's tag to oneway_tag.
        return self.by_tags(sign, "oneway", "oneway_tag", "junction")

    @cached_property
    def paired(self) -> Bools:
        """Whether any edge joins each edge's ends the other way."""
        there, back = self.node_pairs()
        return np.isin(back, there)

    def node_pairs(self) -> tuple[Ints, Ints]:
        """Return a number for each edge's ``(tail, head)``, and the number of ``(head, tail)``."""
        return self.tail * self.node_count + self.head, self.head * self.node_count + self.tail

    def opposites(self) -> Ints:
        """Return the edge that runs the other way between the same nodes, or else the edge itself.

        Parallel edges are paired from the shortest to the longest, whatever their tags say.
        """
        there, back = self.node_pairs()
        order = np.lexsort((self.length, there))
        there, back = there[order], back[order]
        nth_parallel = np.arange(self.edge_count) - np.searchsorted(there, there)
        partner = np.minimum(np.searchsorted(there, back) + nth_parallel, self.edge_count - 1)
        opposite = np.empty_like(order)
        opposite[order] = np.where(there[partner] == back, order[partner], order)
        return opposite

    def _twins(self, among: Bools) -> tuple[Ints, Ints]:
        """Return those `among` the edges whose own OSM way also runs the other way, and that edge.

        This is stricter than `opposites`, because a twin may be closed as the wrong way. The two
        carriageways of a divided road are different ways, and so are not twins.
        """
        # Twins add up the lengths of their parts in opposite orders, so the last digits may differ.
        length = np.nan_to_num(self._stated_length).round(5)
        ways: dict[Any, int] = {}
        for i in np.flatnonzero(among & (self.tail != self.head)).tolist():
            data = self.scan.edge_data[i]
            way = tags.values(data.get("osmid")), length[i]
            ways[self.tail[i], self.head[i], way if self._graph.is_directed() else id(data)] = i
        pairs = [(i, ways[v, u, way]) for (u, v, way), i in ways.items() if (v, u, way) in ways]
        edge, twin = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        return edge, twin

    def _find_wrong_way(self) -> Bools:
        """Return the edges that the graph has although a ``oneway`` tag forbids them."""
        self._check_stored_once()
        edge, twin = self._twins(self.paired & (self.one_way != 0))
        wrong = np.zeros(self.edge_count, dtype=bool)
        if not len(edge):
            return wrong

        # Three things can tell which twin is legal, and each overrules those before it: how the
        # line is drawn, the direction of the OSM way, and the one that the attributes describe.
        is_undirected = not self._graph.is_directed()
        as_drawn = self.shapes.as_drawn * self.one_way * is_undirected
        as_stored = self._as_stored * self.where(NO.isdisjoint, "oneway")
        legal = np.zeros(len(edge))
        for sign in (as_drawn, self.forward * self.one_way, as_stored):
            legal = np.where(sign[edge] * sign[twin] < 0, sign[edge], legal)
        wrong[edge] = legal < 0
        one_street = self._has("osmid")[edge] | is_undirected
        if len(unknown := edge[(legal == 0) & one_street & (edge < twin)]):
            warn(
                f"The graph has both directions of the one-way street {self.listed(unknown)}, and "
                "nothing says which is legal, so both are open.",
                "Use the directed graph, or OSMnx's to_undirected, which records the direction.",
            )
        return wrong

    def _check_stored_once(self) -> None:
        """Warn of a directed graph that has one edge for each street, whichever way it runs.

        OSMnx makes one under ``all_oneway``, and from the tables of an undirected graph.
        """
        two_way = self.where(lambda tag: bool(tag) and NO.issuperset(tag), "oneway")
        if self.paired.mean() < 0.5:  # The tags are OSM's raw ones, where no tag means two-way.
            two_way |= ~self._has("oneway") & self._has("osmid") & self._has("highway")
        lone = two_way & (self.one_way == 0) & ~self.paired
        kind = "two-way"
        was_undirected = self._edges.names.issuperset(("from", "to", "osmid"))
        if was_undirected and not lone.any():
            lone = (self._as_stored < 0) & ~self.paired
            kind = "backwards one-way"
        if lone.any():
            whose = "NetworkX's" if was_undirected else "OSMnx's"  # OSMnx's overwrites from and to.
            warn(
                f"The graph has only one direction of the {kind} street {self.listed(lone)}, so "
                "nothing travels the other way.",
                f"Add the opposite edges, as {whose} to_undirected does, or mend the oneway tags.",
            )

    # What each edge and node is

    @cached_property
    def layout(self) -> Layout:
        """The edges as states, and the turns as moves."""
        return Layout(self.scan.edges, True, *members(self.tail, self.node_count, self.head))

    @cached_property
    def is_way(self) -> Bools:
        """Whether each edge is a road or a path. Rivers, rails and outlines have no road class."""
        classed = self.where(bool, "highway")
        if classed.all() or not classed.any():
            return np.ones(self.edge_count, dtype=bool)
        ferry = self.where(lambda tag: "ferry" in tag, "route")
        from_osm = np.any(list(map(self._has, _OSM_ATTRIBUTES)), axis=0)
        return classed | ferry | ~from_osm

    @cached_property
    def mid_street(self) -> Bools:
        """The nodes that only give an OSM street its shape, and that OSMnx would simplify away."""
        if self.shapes.sizes.max() > 2:  # The graph is simplified already.
            return np.zeros(self.node_count, dtype=bool)
        ways = self.is_way & self._has("osmid")
        ends = np.unique(np.sort([self.tail[ways], self.head[ways]], axis=0), axis=1)
        return np.bincount(ends.ravel(), minlength=self.node_count) == 2

    @cached_property
    def no_through(self) -> Bools:
        """The nodes where trips start and end, but which none passes through."""
        is_street = self.where(lambda tag: tag != ("connector",), "highway")
        return self.scan.no_through | (self._used & (self.sum_at_nodes(is_street) == 0))

    @cached_property
    def zones(self) -> Bools:
        """The nodes where a planning model's trips start and end. TNTP numbers them first."""
        count = tags.mean(tags.values(self._graph.graph.get("zones")))
        if math.isnan(count):
            return self.no_through & self._used
        numbers = (str(node) for node in self.scan.nodes)
        first = [text.isdecimal() and 0 < float(text) <= count for text in numbers]
        return (self.no_through | first) & self._used

    @cached_property
    def _used(self) -> Bools:
        """The nodes that have an edge."""
        return self.sum_at_nodes(np.ones(self.edge_count)) > 0

    @cached_property
    def is_classed(self) -> Bools:
        """Whether each edge has one of the known classes of road."""
        return self.where(lambda names: any(name in tags.CLASSES for name in names), "highway")

    @cached_property
    def lanes(self) -> Floats:
        """The lanes in each edge's own direction, or NaN. OSM counts both directions together."""
        lanes = self.by_tags(tags.mean, "lanes")
        from_osm = self._has("osmid") | self._has("oneway")
        is_per_direction = np.where(
            self.forward > 0, self._has("lanes:forward"), self._has("lanes:backward")
        )
        counts_both = from_osm & (self.one_way == 0) & ~(is_per_direction & (self.forward != 0))
        return np.where(counts_both, np.maximum(lanes / 2, 1), lanes)

    @cached_property
    def importance(self) -> Floats:
        """A factor on drivers' preferences, which is 1 except in a planning model with no classes.

        There it is the capacity, since modelled volumes grow about in proportion to that.
        """
        factor = np.ones(self.edge_count)
        if not self._is_model:
            return factor
        capacity = self.by_tags(tags.mean, "capacity")
        if "free_speed" in self._edges.names:  # GMNS gives the capacity per lane.
            capacity = capacity * np.nan_to_num(self.lanes, nan=1.0)
        # A connector's capacity is a large number that stands for no limit.
        zones = self.zones & ~self.zones[self._used].all()
        ranked = (capacity > 0) & ~zones[self.tail] & ~zones[self.head] & ~self.is_classed
        if ranked.any():  # The lower quartile stands for a side street, whose preference is 1.
            factor[ranked] = capacity[ranked] / np.quantile(capacity[ranked], 0.25)
        return factor.clip(*_IMPORTANCE)

    # Lengths and times

    def _unit(self, kind: str, default: str) -> float:
        """Return the size of the unit that a graph attribute names, in metres and seconds."""
        return UNITS[kind][checked_unit(kind, self._graph.graph.get(kind, default))]

    def _free_flow_time(self, length: Floats) -> Floats:
        """Return a planning model's times in seconds, unless they plainly are something else."""
        time = self._numbers("free_flow_time", math.fsum) * self._unit("time_unit", "min")
        known = (time > 0) & (length > 0)
        logs = np.log([time[known], length[known]])
        # Among a hundred roads, chance does not give a correlation of -1/2: its deviation is 0.1.
        if known.sum() >= 100 and logs.std(axis=1).all() and np.corrcoef(logs)[0, 1] < -1 / 2:
            warn("free_flow_time is lower on longer roads, so it is no time, and is not used.")
            return time * math.nan
        return time

    def _find_length_unit(self, length: Floats) -> tuple[str, str]:
        """Return the unit of the lengths, and a warning about it, which may be empty."""
        if "length_unit" in self._graph.graph:
            return checked_unit("length_unit", self._graph.graph["length_unit"]), ""
        on_map = _median(length, self.shapes.surveyed())
        if unit := _fitting_unit(on_map):
            warning = f"The map shows the lengths to be in {unit}, so they are converted."
            return unit, "" if unit == "m" or self._is_model else warning
        if self._is_model and (speed := _median(length, self.stated_time) / KPH) > 0:
            return self._unit_by_speed(length, speed)
        if (self.shapes.crs is not None or self._is_model) and (on_map < 1 / 2 or on_map > 2):
            return "m", f"The lengths, taken as metres, are {on_map:.3g} times what the map shows."
        median = _median(length)
        if math.isnan(on_map) and median < (math.inf if self._is_model else _SHORTEST_MEDIAN):
            # Nothing confirms the unit, and a model's lengths are as often feet as metres.
            unit = "mi" if self._is_model and median < _SHORTEST_MEDIAN else "m"
            if self._is_model and len(fitting := self._units_on_unnamed_map(length)) == 1:
                unit = fitting.pop()
            return unit, f"The median length is {median:.3g}, which is taken to be in {unit}."
        return "m", ""

    def _units_on_unnamed_map(self, length: Floats) -> set[str]:
        """Return the units of length that fit a map with no CRS, which is in metres or in feet."""
        on_map = _median(length, self.shapes.drawn()) if self.shapes.crs is None else math.nan
        return {unit for scale in ("m", "ft") if (unit := _fitting_unit(on_map / _METRES[scale]))}

    def _unit_by_speed(self, length: Floats, speed: float) -> tuple[str, str]:
        """Guess the unit in which `speed`, the median km/h if lengths were metres, is most usual.

        That cannot tell miles from kilometres. A map in an unnamed projection can, since it is in
        metres or feet, and a mile is 1,609 or 5,280 of those where a kilometre is 1,000 or 3,281.
        """
        unit = min(_METRES, key=lambda u: abs(math.log(speed * _METRES[u] / _USUAL_KPH)))
        if not _is_plausible(speed * _METRES[unit]) and "time_unit" not in self._graph.graph:
            return unit, ""  # The unit of time may be at fault, and `time` warns of that.
        mapped = self._units_on_unnamed_map(length)
        if len(fitting := [u for u in mapped if _is_plausible(speed * _METRES[u])]) == 1:
            return fitting[0], ""
        if np.allclose(60 * length, self.stated_time):  # Test networks repeat times as lengths.
            return unit, ""
        return unit, f"The lengths are guessed to be in {unit}, from the speeds that they imply."

    @cached_property
    def _speed(self) -> Floats:
        """Each edge's speed in metres per second. A later source overrules an earlier one."""
        usual_unit = "mph" if self._length_unit in ("mi", "ft") else "km/h"
        speed = KPH * self.by_tags(tags.usual_speed, "highway")
        for stated in (
            self.by_tags(tags.speed, "maxspeed") * KPH,
            self.by_tags(tags.mean, "free_speed") * self._unit("speed_unit", usual_unit),
            self.by_tags(tags.mean, "speed_mph") * UNITS["speed_unit"]["mph"],
            self._numbers("speed_kph", fmean) * KPH,
        ):
            speed = np.where(stated > 0, stated, speed)
        return speed

    @cached_property
    def length(self) -> Floats:
        """Each edge's metres: as stated, else as drawn, else as its travel time implies."""
        if self._unit_warning:
            warn(self._unit_warning, _name_the_unit("length_unit"))
        length = _or_else(self._stated_length, self.shapes.lengths())
        length = _or_else(length, self.stated_time * self._speed)
        if np.isnan(length).any():
            edge = self.scan.edges[int(np.isnan(length).argmax())]
            raise InputError(
                f"Edge {brief(edge)} has no 'length' (metres) or 'travel_time' (seconds).",
                "Give it one, or give the nodes x and y in a known coordinate system.",
                Advice("Name that system in G.graph['crs'].", key="network_crs"),
            )
        return length

    @cached_property
    def time(self) -> Floats:
        """The seconds that each edge takes at the road's own speed."""
        time = _or_else(self.stated_time, self.length / self._speed)
        if "free_flow_time" in self._edges.names and "time_unit" not in self._graph.graph:
            kph = _median(self.length, time) / KPH
            if kph > 0 and not _is_plausible(kph):
                warning = (
                    f"With free_flow_time in minutes and lengths in {self._length_unit}, the "
                    f"median speed is {kph:,.3g} km/h, so one of these is wrong, or both."
                )
                warn(warning, _name_the_unit("time_unit"), _name_the_unit("length_unit"))
        return time


def _filled(values: list[Tag], fallback: list[Tag]) -> list[Tag]:
    """Return each edge's values, or those of `fallback` where it has none."""
    return [tag or other for tag, other in zip(values, fallback, strict=True)]


def _or_else(amounts: Floats, fallback: Floats) -> Floats:
    """Return each edge's amount, or that of `fallback` where it is NaN."""
    return np.where(np.isnan(amounts), fallback, amounts)


def _fitting_unit(on_map: float) -> str | None:
    """Return the unit of lengths that are `on_map` times their metres as drawn, if any fits."""
    return next((u for u in _METRES if _WINDING[0] <= on_map * _METRES[u] <= _WINDING[1]), None)


def _is_plausible(kph: float) -> bool:
    return _PLAUSIBLE_KPH[0] <= kph <= _PLAUSIBLE_KPH[1]


def _name_the_unit(kind: str) -> Advice:
    return Advice(f"Set G.graph[{kind!r}] to one of {listing(list(UNITS[kind]))}.", key=kind)


def _median(values: Floats, per: Floats | float = 1.0) -> float:
    """Return the median of ``values / per`` where both are above 0, or NaN."""
    known = (values > 0) & (per > 0)
    return float(np.median(ratio(values, per)[known])) if known.any() else math.nan
