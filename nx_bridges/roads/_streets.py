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

from .._core.arrays import Bools, Floats, Ints, members
from .._utils.errors import Advice, InputError, brief, listing, warn
from .._utils.values import is_list, number, plain, unquoted
from ..bridge._graph import Layout, Scan
from . import _tags as tags
from ._geometry import UNITS, Shapes, checked_unit
from ._tags import BACKWARDS, NO, YES, direction_codes

KPH = UNITS["speed_unit"]["km/h"]
"""One km/h in metres per second."""

_METRES = UNITS["length_unit"]
_SCALARS = {str, bool, float, type(None)}
"""The types of tag whose few distinct values are worth caching."""
_OTHER_CLASS_TAGS = ("facility_type", "link_type_name", "fclass")
"""Where GMNS, osm2gmns and Geofabrik's shapefiles keep a road's class."""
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
    shapes : Shapes
        The edges' lines on the map.
    wrong_way : array of bool
        The edges that run against a one-way street.
    stated_time : array of float
        Each edge's ``travel_time`` or ``free_flow_time`` in seconds, or NaN.
    """

    def __init__(self, G: nx.Graph) -> None:
        self.scan = scan = Scan(G)
        if scan.is_line_graph:
            raise InputError("The graph is a line graph. Pass the street graph that it came from.")
        if not scan.edge_data:
            raise InputError("The graph has no edges, so it has no roads.")
        self._edges = scan.edge_items()
        self._tags: dict[str, list[tags.Tag]] = {}
        self._as_written: dict[str, list[tags.Tag]] = {}
        self._numbered: dict[str, Ints] = {}
        self._is_model = (
            bool(_MODEL_ATTRIBUTES & self._edges.names) or "x_coord" in scan.node_data[0]
        )

        length, time = (self._numbers(name, math.fsum) for name in ("length", "travel_time"))
        if np.isnan(time).any():
            time = np.where(np.isnan(time), self._free_flow_time(length), time)
        self.stated_time = time
        self.shapes = Shapes(scan)
        self._length_unit, self._unit_warning = self._find_length_unit(length)
        self._stated_length = length * _METRES[self._length_unit]
        self.shapes.calibrate(self._stated_length)
        self.wrong_way = self._find_wrong_way()

    # Tags

    def tag(self, name: str) -> list[tags.Tag]:
        """Return each edge's values of a tag, or of its ``:forward`` or ``:backward`` form."""
        if name not in self._tags:
            self._tags[name] = self._classes() if name == "highway" else self._directed(name)
        return self._tags[name]

    def by_tags(self, function: Callable[..., float], *names: str) -> Floats:
        """Return a function of each edge's values of these tags.

        Few combinations of values occur, so the function is called only once for each of them.
        """
        columns = [self.tag(name) for name in names]
        combination = np.zeros(len(self.scan.tail), dtype=np.intp)
        examples: Any = [0]
        for name in names:
            if name not in self._numbered:
                self._numbered[name] = self._number_values(name)
            if (codes := self._numbered[name]).any():
                pairs = combination * len(codes) + codes
                _, examples, combination = np.unique(pairs, return_index=True, return_inverse=True)
        results = [function(*(column[i] for column in columns)) for i in examples]
        return np.array(results, dtype=float)[combination]

    def _number_values(self, name: str) -> Ints:
        """Return for each edge the position of the first edge that has the same values of a tag."""
        values, first = self.tag(name), dict[tags.Tag, int]()
        if not any(values):
            return np.zeros(len(values), dtype=np.intp)
        return np.fromiter(map(first.setdefault, values, range(len(values))), dtype=np.intp)

    def _plain(self, name: str) -> list[tags.Tag]:
        """Return each edge's values of exactly this attribute."""
        if name not in self._edges.names:
            return [()] * len(self.scan.tail)
        if name not in self._as_written:
            raw, cached = self._edges.values(name), lru_cache(None, typed=True)(tags.values)
            self._as_written[name] = [
                (cached if type(v) in _SCALARS else tags.values)(v) for v in raw
            ]
        return self._as_written[name]

    def _classes(self) -> list[tags.Tag]:
        """Return each edge's road classes by their names in OSM, from whichever tag has them."""
        classes = self._plain("highway")
        for name in _OTHER_CLASS_TAGS:
            if name in self._edges.names:
                classes = _filled(classes, self._plain(name))
        return list(map(cache(lambda tag: tuple(map(tags.as_highway, tag))), classes))

    def _directed(self, name: str) -> list[tags.Tag]:
        """Return the values of a tag that hold in each edge's own direction, in OSM's words."""
        values = self._plain(name)
        if name == "oneway":
            words = {word for tag in set(values) for word in tag}
            if codes := direction_codes(words, self._edges.names):
                values = [tuple(codes.get(word, word) for word in tag) for tag in values]
        elif name in tags.USES and "allowed_uses" in self._edges.names:
            uses = self._plain("allowed_uses")
            access = tags.access_by_uses(name, set(uses))
            values = _filled(values, list(map(access.__getitem__, uses)))
        if not {f"{name}:forward", f"{name}:backward"} & self._edges.names:
            return values
        ahead, back = self._plain(f"{name}:forward"), self._plain(f"{name}:backward")
        values, signs, unknown = list(values), self.forward.copy(), []
        edge, twin = self._twins(self._has(f"{name}:forward") | self._has(f"{name}:backward"))
        signs[edge[signs[edge] == signs[twin]]] = 0  # These are copies of one undirected edge.
        for i, sign in enumerate(signs.tolist()):
            if sign or ahead[i] == back[i]:
                values[i] = (ahead if sign > 0 else back)[i] or values[i]
            else:
                unknown.append(self.scan.edges[i])
        if unknown:
            warn(
                f"{name}:forward and {name}:backward are not read on {listing(unknown, 3)}, "
                "because 'reversed' does not say which way is forward."
            )
        return values

    def _numbers(self, name: str, merge: Callable[[list[float]], float]) -> Floats:
        """Return a numeric attribute, or NaN. `merge` joins the values of merged ways."""
        amounts = np.full(len(self.scan.tail), np.nan)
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
        if name not in self._edges.names:
            return np.zeros(len(self.scan.tail), dtype=bool)
        return np.fromiter(map(bool, self._plain(name)), dtype=bool)

    # Directions. A sign is 1 if an edge runs with something, -1 if against it, and 0 if unknown.

    @cached_property
    def _as_stored(self) -> Ints:
        """The sign of each edge relative to the direction that its attributes describe.

        OSMnx's ``to_undirected`` records that in ``from`` and ``to``, pyrosm in ``u`` and ``v``.
        If the nodes were relabelled since, the order of the points of OSMnx's geometry still tells.
        """
        scan = self.scan
        sign = np.full(len(scan.tail), int(scan.graph.is_directed()))
        for ends in (("u", "v"), ("from", "to")):
            if self._edges.names.issuperset(ends):
                names = np.array(list(map(str, scan.nodes)))
                first, last = (np.array(list(map(str, self._edges.values(end)))) for end in ends)
                tail, head = names[scan.tail], names[scan.head]
                ahead, back = (first == tail) & (last == head), (first == head) & (last == tail)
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

        def sign(flag: tags.Tag, original: tags.Tag, junction: tags.Tag) -> float:
            values = {*flag, *original} or ({"yes"} if "roundabout" in junction else set())
            return -1 if values & BACKWARDS else bool(values & YES)

        # In its graphs for walking and for all modes, pyrosm moves OSM's tag to oneway_tag.
        return self.by_tags(sign, "oneway", "oneway_tag", "junction")

    @cached_property
    def paired(self) -> Bools:
        """Whether any edge joins each edge's ends the other way."""
        scan, size = self.scan, len(self.scan.nodes)
        return np.isin(scan.head * size + scan.tail, scan.tail * size + scan.head)

    def _twins(self, among: Bools) -> tuple[Ints, Ints]:
        """Return those `among` the edges whose street has an opposite edge, and that edge.

        The two carriageways of a divided road are different ways, and so are not twins.
        """
        scan = self.scan
        # Twins add up the lengths of their parts in opposite orders, so the last digits may differ.
        length = np.nan_to_num(self._stated_length).round(5)
        ways: dict[Any, int] = {}
        for i in np.flatnonzero(among & (scan.tail != scan.head)).tolist():
            data = scan.edge_data[i]
            way = tags.values(data.get("osmid")), length[i]
            ways[scan.tail[i], scan.head[i], way if scan.graph.is_directed() else id(data)] = i
        pairs = [(i, ways[v, u, way]) for (u, v, way), i in ways.items() if (v, u, way) in ways]
        edge, twin = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        return edge, twin

    def _find_wrong_way(self) -> Bools:
        """Return the edges that the graph has although a ``oneway`` tag forbids them."""
        scan = self.scan
        self._check_stored_once()
        edge, twin = self._twins(self.paired & (self.one_way != 0))
        wrong = np.zeros(len(scan.tail), dtype=bool)
        if not len(edge):
            return wrong

        # Three things can tell which twin is legal, and each overrules those before it: how the
        # line is drawn, the direction of the OSM way, and the one that the attributes describe.
        stored = self._as_stored * (self.by_tags(lambda tag: bool(NO & {*tag}), "oneway") == 0)
        legal = np.zeros(len(edge))
        as_drawn = self.shapes.as_drawn * self.one_way * (not scan.graph.is_directed())
        for sign in (as_drawn, self.forward * self.one_way, stored):
            legal = np.where(sign[edge] * sign[twin] < 0, sign[edge], legal)
        wrong[edge] = legal < 0
        one_street = self._has("osmid")[edge] | (not scan.graph.is_directed())
        if unknown := [scan.edges[i] for i in edge[(legal == 0) & one_street & (edge < twin)]]:
            warn(
                f"The graph has both directions of the one-way street {listing(unknown, 3)}, and "
                "nothing says which is legal, so both are open. Use the directed graph, or "
                "OSMnx's to_undirected, which records the direction."
            )
        return wrong

    def _check_stored_once(self) -> None:
        """Warn of a directed graph that has one edge for each street, whichever way it runs.

        OSMnx makes one under ``all_oneway``, and from the tables of an undirected graph.
        """
        two_way = self.by_tags(lambda tag: bool(tag) and NO.issuperset(tag), "oneway") > 0
        if self.paired.mean() < 0.5:  # The tags are OSM's raw ones, where no tag means two-way.
            two_way |= ~self._has("oneway") & self._has("osmid") & self._has("highway")
        lone, what = two_way & (self.one_way == 0) & ~self.paired, "two-way"
        whose = "OSMnx's"
        if self._edges.names.issuperset(("from", "to", "osmid")):
            whose = "NetworkX's"  # OSMnx's function would overwrite from and to.
            if not lone.any():
                lone, what = (self._as_stored < 0) & ~self.paired, "backwards one-way"
        if lone.any():
            edges = listing([self.scan.edges[i] for i in np.flatnonzero(lone)], 3)
            warn(
                f"The graph has only one direction of the {what} street {edges}, so nothing "
                f"travels the other way. Add the opposite edges, as {whose} to_undirected does, or "
                "correct the oneway tags."
            )

    # What each edge and node is

    @cached_property
    def layout(self) -> Layout:
        """The edges as states, and the turns as moves."""
        scan = self.scan
        return Layout(scan.edges, True, *members(scan.tail, len(scan.nodes), scan.head))

    @cached_property
    def is_way(self) -> Bools:
        """Whether each edge is a road or a path. Rivers, rails and outlines have no road class."""
        classed = self.by_tags(bool, "highway") > 0
        if classed.all() or not classed.any():
            return np.ones(len(classed), dtype=bool)
        ferry = self.by_tags(lambda tag: "ferry" in tag, "route") > 0
        return classed | ferry | ~np.any(list(map(self._has, _OSM_ATTRIBUTES)), axis=0)

    @cached_property
    def mid_street(self) -> Bools:
        """The nodes that only give an OSM street its shape, and that OSMnx would simplify away."""
        scan, size = self.scan, len(self.scan.nodes)
        if self.shapes.sizes.max() > 2:  # The graph is simplified already.
            return np.zeros(size, dtype=bool)
        ways = self.is_way & self._has("osmid")
        ends = np.unique(np.sort([scan.tail[ways], scan.head[ways]], axis=0), axis=1)
        return np.bincount(ends.ravel(), minlength=size) == 2

    @cached_property
    def no_through(self) -> Bools:
        """The nodes where trips start and end, but which none passes through."""
        street = self.by_tags(lambda tag: tag != ("connector",), "highway") > 0
        on_street = np.zeros(len(self.scan.nodes), dtype=bool)
        on_street[self.scan.tail[street]] = on_street[self.scan.head[street]] = True
        return self.scan.no_through | (self._used & ~on_street)

    @cached_property
    def zones(self) -> Bools:
        """The nodes where a planning model's trips start and end. TNTP numbers them first."""
        count = tags.mean(tags.values(self.scan.graph.graph.get("zones")))
        if math.isnan(count):
            return self.no_through & self._used
        numbers = (str(node) for node in self.scan.nodes)
        first = [text.isdecimal() and 0 < float(text) <= count for text in numbers]
        return (self.no_through | first) & self._used

    @cached_property
    def _used(self) -> Bools:
        ends = np.append(self.scan.tail, self.scan.head)
        return np.bincount(ends, minlength=len(self.scan.nodes)) > 0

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
        factor = np.ones(len(self.scan.tail))
        if not self._is_model:
            return factor
        capacity = self.by_tags(tags.mean, "capacity")
        if "free_speed" in self._edges.names:  # GMNS gives the capacity per lane.
            capacity = capacity * np.nan_to_num(self.lanes, nan=1.0)
        # A connector's capacity is a large number that stands for no limit.
        zones = self.zones & ~self.zones[self._used].all()
        ranked = (capacity > 0) & ~zones[self.scan.tail] & ~zones[self.scan.head]
        ranked &= self.by_tags(lambda tag: not tags.CLASSES.keys() & {*tag}, "highway") > 0
        if ranked.any():  # The lower quartile stands for a side street, whose preference is 1.
            factor[ranked] = capacity[ranked] / np.quantile(capacity[ranked], 0.25)
        return factor.clip(*_IMPORTANCE)

    # Lengths and times

    def _unit(self, kind: str, default: str) -> float:
        """Return the size of the unit that a graph attribute names, in metres and seconds."""
        return UNITS[kind][checked_unit(kind, self.scan.graph.graph.get(kind, default))]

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
        if "length_unit" in self.scan.graph.graph:
            return checked_unit("length_unit", self.scan.graph.graph["length_unit"]), ""
        median, on_map = _median(length), _median(length, self.shapes.surveyed())
        if unit := _fitting_unit(on_map):
            warning = f"The map shows the lengths to be in {unit}, so they are converted."
            return unit, "" if unit == "m" or self._is_model else warning
        if self._is_model and (speed := _median(length, self.stated_time) / KPH) > 0:
            return self._unit_by_speed(length, speed)
        if (self.shapes.crs is not None or self._is_model) and (on_map < 1 / 2 or on_map > 2):
            return "m", (
                f"The lengths are taken as metres, but disagree with the map: they are "
                f"{on_map:.3g} times what it shows."
            )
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
        return {
            unit for map_unit in ("m", "ft") if (unit := _fitting_unit(on_map / _METRES[map_unit]))
        }

    def _unit_by_speed(self, length: Floats, speed: float) -> tuple[str, str]:
        """Guess the unit in which `speed`, the median km/h if lengths were metres, is most usual.

        That cannot tell miles from kilometres. A map in an unnamed projection can, since it is in
        metres or feet, and a mile is 1,609 or 5,280 of those where a kilometre is 1,000 or 3,281.
        """
        unit = min(_METRES, key=lambda u: abs(math.log(speed * _METRES[u] / _USUAL_KPH)))
        if not _is_plausible(speed * _METRES[unit]) and "time_unit" not in self.scan.graph.graph:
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
        imperial = self._length_unit in ("mi", "ft")
        speed = KPH * self.by_tags(
            lambda names: fmean(c.speed for c in tags.classes(names)), "highway"
        )
        for better, unit in (
            (self.by_tags(tags.speed, "maxspeed"), KPH),
            (
                self.by_tags(tags.mean, "free_speed"),
                self._unit("speed_unit", "mph" if imperial else "km/h"),
            ),
            (self.by_tags(tags.mean, "speed_mph"), UNITS["speed_unit"]["mph"]),
            (self._numbers("speed_kph", fmean), KPH),
        ):
            speed = np.where(better > 0, better * unit, speed)
        return speed

    @cached_property
    def length(self) -> Floats:
        """Each edge's metres: as stated, else as drawn, else as its travel time implies."""
        if self._unit_warning:
            warn(self._unit_warning, _name_the_unit("length_unit"))
        length = self._stated_length
        for other in (self.shapes.lengths(), self.stated_time * self._speed):
            length = np.where(np.isnan(length), other, length)
        if np.isnan(length).any():
            edge = self.scan.edges[int(np.isnan(length).argmax())]
            raise InputError(
                f"Edge {brief(edge)} has no 'length' (metres) or 'travel_time' (seconds). Give "
                "it one, or give the nodes x and y in a known coordinate system.",
                Advice("Name that system in G.graph['crs'].", key="network_crs"),
            )
        return length

    @cached_property
    def time(self) -> Floats:
        """The seconds that each edge takes at the road's own speed."""
        time = np.where(np.isnan(self.stated_time), self.length / self._speed, self.stated_time)
        if "free_flow_time" in self._edges.names and "time_unit" not in self.scan.graph.graph:
            kph = _median(self.length, time) / KPH
            if kph > 0 and not _is_plausible(kph):
                warning = (
                    f"With free_flow_time in minutes and lengths in {self._length_unit}, the "
                    f"median speed is {kph:,.3g} km/h, so one of these is wrong, or both."
                )
                warn(warning, _name_the_unit("time_unit"), _name_the_unit("length_unit"))
        return time


def _filled(values: list[tags.Tag], fallback: list[tags.Tag]) -> list[tags.Tag]:
    """Return each edge's values, or those of `fallback` where it has none."""
    return [tag or other for tag, other in zip(values, fallback, strict=True)]


def _fitting_unit(on_map: float) -> str | None:
    """Return the unit of lengths that are `on_map` times their metres as drawn, if any fits."""
    return next((u for u in _METRES if _WINDING[0] <= on_map * _METRES[u] <= _WINDING[1]), None)


def _is_plausible(kph: float) -> bool:
    return _PLAUSIBLE_KPH[0] <= kph <= _PLAUSIBLE_KPH[1]


def _name_the_unit(kind: str) -> Advice:
    return Advice(f"Set G.graph[{kind!r}] to one of {listing(list(UNITS[kind]))}.", key=kind)


def _median(values: Floats, per: Floats | None = None) -> float:
    """Return the median of ``values / per`` where both are above 0, or NaN."""
    per = np.ones(len(values)) if per is None else per
    known = (values > 0) & (per > 0)
    return float(np.median(values[known] / per[known])) if known.any() else math.nan
