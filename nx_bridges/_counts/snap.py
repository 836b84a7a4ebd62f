"""Put counts that were taken at coordinates on the directed edges that they counted.

Of the edges near a point that run in its direction, the count goes to that of least cost:

    distance (doubled for a driveway or track) + 5 * (angle / 60°)² + a penalty if it is closed
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from .._advice import Advice, Argument, Message
from .._core.arrays import Floats
from .._errors import InputError, brief, listing
from .._optional import require
from .._roads.streets import Streets
from .._roads.vehicles import PROFILES, preferences, read_vehicles
from .._values import unquoted
from .options import Options, passing, problem
from .places import Site, angle

DEGREES = "EPSG:4326"
_TIE = 0.05
"""Edges whose costs differ by fewer metres are equally good."""
_EXACT, _ON_THE_LINE = 0.002, 0.1
"""A point this near was taken from the edge's geometry: as it is, or rounded to 1e-6°."""
_ROAD_WIDTH = 10.0
"""How far a counter may stand from its road's centre line, in metres, with no cause for doubt."""
_MAX_ANGLE, _MAX_NOMINAL_ANGLE = 60.0, 80.0
"""A route that is "northbound" may run nearly east for a stretch, but not across its direction."""
_PARALLEL = 30.0
"""The most degrees by which the two carriageways of a road diverge."""
_MINOR = 0.25
"""The preference below which a way is rarely counted: a driveway, a track or a private road."""
_ANTIPODES = 2e7
"""No two places on Earth are more metres apart."""

_SET_CRS = Advice("Set G.graph['crs'].", key="network_crs")
_WHO = passing("vehicles", "bicycle", "or the like if that is what was counted")


class Candidate(NamedTuple):
    """An edge's position in the graph, and its distance and bearing where it passes a point."""

    edge: int
    ends: tuple[int, int]
    liked: float
    """The counted vehicle's preference for it: 0 if it is closed."""
    distance: float
    bearing: float


class TooFar(InputError):
    """No edge fits a point. The message is the reason in a few words."""


class Snapped(NamedTuple):
    """The edges that a count covers together, and what the user should know of that choice."""

    edges: list[Any]
    distance: float
    two_way: bool = False
    """Whether they are the two directions of a street."""
    doubt: Message | None = None


class RoadIndex:
    """The edges in a plane whose unit is the metre: the local UTM zone, if the graph has a CRS."""

    def __init__(self, streets: Streets) -> None:
        self._shapely, self._pyproj = require("shapely", "osm"), require("pyproj", "osm")
        self._shapes = shapes = streets.shapes
        self.ends = list(zip(streets.scan.tail, streets.scan.head, strict=True))
        if len(shapes.unplaced):
            edge = streets.scan.edges[shapes.unplaced[0]]
            raise InputError(f"Edge {brief(edge)} has no position. Give the nodes x and y.")
        self._crs = DEGREES if shapes.in_degrees and shapes.crs is None else shapes.crs
        if self._crs is not None:
            self._crs = self._system(self._crs, "The graph's crs")
            if self._crs.is_geographic != shapes.in_degrees:
                raise problem(f"The graph's coordinates are not in its crs, {brief(shapes.crs)}.")
            middle = sorted(shapes.lines, key=lambda line: line[0, 0])[len(shapes.lines) // 2][:1]
            ((lon, lat),) = self._transformed(middle, self._crs, DEGREES)
            self._plane = f"EPSG:{(32601 if lat >= 0 else 32701) + int((lon + 180) % 360 // 6)}"
        elif math.isnan(shapes.scale):
            raise problem("The unit of the graph's coordinates is unknown.", _SET_CRS)
        self.nodes = self.project(shapes.nodes, self._crs)
        owner = np.repeat(np.arange(len(shapes.lines)), list(map(len, shapes.lines)))
        points = self.project(np.concatenate(shapes.lines), self._crs)
        self.lines = self._shapely.linestrings(points, indices=owner)
        self._tree = self._shapely.STRtree(self.lines)

    def _system(self, crs: Any, name: str | Argument) -> Any:
        """OSMnx 0.x saved a projected CRS as the text of a dict."""
        try:
            return self._pyproj.CRS.from_user_input(unquoted(crs))
        except RuntimeError:
            wrong = f" is {brief(crs)}, which is not a CRS. Name one, as in 'EPSG:4326'."
            raise problem(name, wrong) from None

    def _transformed(self, xy: Floats, source: Any, target: Any) -> Floats:
        transformer = self._pyproj.Transformer.from_crs(source, target, always_xy=True)
        return np.column_stack(transformer.transform(*xy.T.tolist()))

    def project(self, xy: Floats, crs: Any) -> Floats:
        """Place points in the plane. With no `crs` they are in the graph's, or in degrees."""
        if self._crs is None:
            if crs is not None:
                lacking = f"The counts are in {brief(str(crs))}, but the graph has no 'crs'."
                raise problem(lacking, _SET_CRS)
            return xy * self._shapes.scale
        if crs is None:
            # Points that could be degrees are, if no node lies within 10 km of the map's origin.
            small = np.median(abs(xy)) <= 180 and np.median(abs(xy[:, 1])) <= 90
            far_from_origin = np.nanmin(abs(self._shapes.nodes).max(axis=1), initial=np.inf) > 1e4
            crs = DEGREES if small and far_from_origin else self._crs
        return self._transformed(xy, self._system(crs, Argument("crs")), self._plane)

    def distances(self, xy: Floats) -> Floats:
        """Return each point's distance to the nearest edge: infinity for one off the globe."""
        found, on_globe = np.full(len(xy), np.inf), np.isfinite(xy).all(axis=1)
        points = self._shapely.points(xy[on_globe])
        nearest = self._tree.query_nearest(points, return_distance=True, all_matches=False)
        found[on_globe] = nearest[1]
        return found

    def near(self, site: Site, distance: float, liked: Floats) -> list[Candidate]:
        """Return the edges within `distance`, nearest first. One of no length has no bearing."""
        if not np.isfinite(site[:2]).all():
            return []
        shapely, point = self._shapely, self._shapely.points(site[:2])
        edges = np.sort(self._tree.query(point, predicate="dwithin", distance=distance))
        lines = self.lines[edges]
        along = np.nan_to_num(shapely.line_locate_point(lines, point))
        behind, ahead = (
            shapely.get_coordinates(shapely.line_interpolate_point(lines, np.maximum(at, 0)))
            for at in (along - 1, along + 1)
        )
        east, north = (ahead - behind).T
        bearing = np.where(np.hypot(east, north) > 0, np.degrees(np.arctan2(east, north)), np.nan)
        ends, metres = [self.ends[edge] for edge in edges], shapely.distance(lines, point)
        found = map(Candidate, edges.tolist(), ends, liked[edges], metres, bearing % 360)
        return sorted(found, key=lambda candidate: candidate.distance)


class Snapper:
    """Chooses edges for points, by what the roads are and who is counted."""

    def __init__(self, G: nx.Graph, options: Options) -> None:
        self._streets, self._options = Streets(G), options
        self._scan, self.index = self._streets.scan, RoadIndex(self._streets)
        self._named = read_vehicles(options.vehicles or "car")
        self._profiles = read_vehicles(list(PROFILES)) | self._named
        self._liked: dict[Hashable, Floats] = {}
        self._touching = defaultdict(list)
        for edge, ends in enumerate(self.index.ends):
            for node in set(ends):
                self._touching[node].append(edge)

    def profile(self, commodity: Hashable) -> Hashable:
        """Return whose roads a commodity uses. As in `road_prior`, an unknown one is the first."""
        for name in (commodity, str(commodity).lower().removesuffix("s")):
            if name in self._profiles:
                return name
        return None if commodity is None else next(iter(self._named))

    def _preferences(self, profile: Hashable) -> Floats:
        """A count of everybody may be on any road that one of the named vehicles may use."""
        if profile not in self._liked:
            vehicles = self._named.values() if profile is None else [self._profiles[profile]]
            self._liked[profile] = np.max([preferences(v, self._streets) for v in vehicles], axis=0)
        return self._liked[profile]

    def snap(self, site: Site, profile: Hashable) -> Snapped:
        """Return the edges of a count at a site in the plane, or raise the reason for none."""
        liked = self._preferences(profile)
        near = self.index.near(site, self._options.max_distance, liked)
        if not near:
            metres = self.index.distances(np.array([site[:2]]))[0]
            raise TooFar(f"{metres:,.0f} m away" if metres < _ANTIPODES else "off the map")
        open_ways = [c for c in near if c.liked]
        if open_ways and (node := self._junction(site, open_ways, liked)) is not None:
            return self._at_junction(site, node, liked)

        # The edge of least cost, unless another street is as good.
        limit = self._options.max_angle or (_MAX_NOMINAL_ANGLE if site.nominal else _MAX_ANGLE)
        costs = {c: self._cost(c, site) for c in near if _turn(c, site) <= limit}
        if not costs:
            raise TooFar(f"no road there heads {site.heading:g}°")
        best = min(costs, key=costs.__getitem__)
        back = next((c for c in costs if _is_reverse(c, best)), None)
        rivals = [c for c in costs if costs[c] <= costs[best] + _TIE and c not in (best, back)]
        if not all(self._continues(c, best, site) for c in rivals):
            raise InputError(
                f"the count is equally near the edges {listing(self._edges(best, *rivals))}. "
                "Move it along its street, clear of the junction, or give it by edge."
            )

        # The other direction, and any cause for doubt.
        other, doubt, passed = None, None, next(iter(costs))
        if site.heading is None and back and (back.liked or not best.liked):
            other = back
        elif site.heading is None:
            other, doubt = self._other_carriageway(site, best, open_ways)
        elif open_ways and best.distance > open_ways[0].distance + _ROAD_WIDTH:
            doubt = self._check_nearest_road(site, best, open_ways[0])
        far_past = best.distance > passed.distance + _ROAD_WIDTH
        if not best.liked:
            doubt = Message("is on a way that is closed to the counted vehicle.", _WHO)
        elif not passed.liked and (far_past or passed.distance < _ON_THE_LINE < best.distance):
            doubt = Message("went to a road, past a way that is closed to it.", _WHO)
        return Snapped(self._edges(best, other), best.distance, other is not None, doubt)

    def _edges(self, *candidates: Candidate | None) -> list[Any]:
        return [self._scan.edges[c.edge] for c in candidates if c]

    def _cost(self, way: Candidate, site: Site) -> float:
        cost = way.distance * (2 if 0 < way.liked < _MINOR else 1)
        cost += _ROAD_WIDTH / 2 * (_turn(way, site) / _MAX_ANGLE) ** 2
        if way.liked:
            return cost
        if way.distance <= _EXACT:
            return cost + 2 * _TIE  # an open way in the same place still goes first
        # A street that bans trucks may well have a count of them. A footway has none.
        is_street = self._preferences("car")[way.edge] > 0
        return cost + (_ROAD_WIDTH if is_street else 3 * self._options.max_distance)

    def _check_nearest_road(self, site: Site, best: Candidate, road: Candidate) -> Message | None:
        """A point that lies on one road does not go to another for the sake of its heading."""
        if road.distance > _ROAD_WIDTH / 2 or road.liked < _MINOR:
            return None
        if _PARALLEL < _turn(road, site) < 180 - _PARALLEL:
            runs = road.bearing % 180
            raise TooFar(f"its road runs {runs:.0f}° and {runs + 180:.0f}°, not {site.heading:g}°")
        doubt = Message("is on a street that runs the other way, and went to another.")
        return None if self._one_road(road, best) else doubt

    def _other_carriageway(
        self, site: Site, best: Candidate, open_ways: list[Candidate]
    ) -> tuple[Candidate | None, Message | None]:
        """A count with no heading is of the whole street, which may be divided."""
        said = "is on a divided road, and with no heading is taken for "
        opposite = [c for c in open_ways if angle(c.bearing, best.bearing) > 180 - _PARALLEL]
        one_way = [c for c in opposite if not any(_is_reverse(c, back) for back in open_ways)]
        if (other := next((c for c in one_way if self._one_road(c, best)), None)) is None:
            return None, None
        if self._options.two_way in ("sum", None):
            return other, None if site.both_ways else Message(said, "both carriageways together.")
        advice = passing("two_way", "sum", "for both")
        return None, Message(said, "the nearer carriageway alone.", advice)

    def _one_road(self, one: Candidate, other: Candidate) -> bool:
        """Say whether two edges have the same class and name."""
        tags = map(self._streets.tag, ("highway", "name"))
        return all(tag[one.edge] == tag[other.edge] for tag in tags)

    def _metres(self, node: int, site: Site) -> float:
        return math.dist(self.index.nodes[node], site[:2])

    def _nodes(self, edges: Iterable[int]) -> set[int]:
        return {end for edge in edges for end in self.index.ends[edge]}

    def _continues(self, one: Candidate, other: Candidate, site: Site) -> bool:
        """Say whether two edges are nearest at a node where one street merely goes on."""
        shared = {*one.ends} & {*other.ends}
        nearest = [node for node in shared if self._metres(node, site) <= other.distance + 2 * _TIE]
        return any(len(self._nodes(self._touching[node])) == 3 for node in nearest)

    def _junction(self, site: Site, open_ways: list[Candidate], liked: Floats) -> int | None:
        """Return the junction that a point is on, so that its position does not tell the arm."""
        nearest = open_ways[0]
        least = min(_MINOR, nearest.liked)  # a driveway makes no junction of a street
        # Under half its length, so that the middle of a short edge belongs to neither end.
        reach = min(_ROAD_WIDTH, 0.45 * self.index.lines[nearest.edge].length)
        along = [c for c in open_ways if c.distance <= 5 * _ON_THE_LINE]
        along = [c for c in along if site.heading is not None and _turn(c, site) <= _PARALLEL]
        for node in nearest.ends:
            metres = self._metres(node, site)
            arms = [edge for edge in self._touching[node] if liked[edge] >= least]
            if metres > reach or len(self._nodes(arms) - {node}) < 3:
                continue
            # On the centre line, with its heading, a count is plainly that of one approach.
            if metres > 1 and any(c.ends[1] == node or c.distance <= _ON_THE_LINE for c in along):
                continue
            # Further out, only between two arms: about as near the one as the other.
            others = [c for c in open_ways if c.edge in arms and {*c.ends} != {*nearest.ends}]
            between = others and others[0].distance < 1.5 * nearest.distance
            if metres <= _ROAD_WIDTH / 2 or between:
                return node
        return None

    def _at_junction(self, site: Site, node: int, liked: Floats) -> Snapped:
        """Return all the approaches, or the one that has the site's heading."""
        options, said = self._options, f"is on the junction {brief(self._scan.nodes[node])}"
        if (options.junctions or options.two_way) not in ("sum", None):
            raise problem(
                f"the count {said}, about equally near its arms. Move it along its street, "
                "or give its edge.",
                passing("junctions", "sum", "if it counts the vehicles that enter there"),
            )
        # Where divided roads cross, one junction is several nodes.
        nodes = [node]
        for inner in nodes:
            ends = self._nodes(edge for edge in self._touching[inner] if liked[edge]) - {*nodes}
            nodes += [end for end in ends if self._metres(end, site) <= 1.5 * _ROAD_WIDTH]
        touching = sorted({edge for inner in nodes for edge in self._touching[inner]})
        edges = [e for e in touching if liked[e] and self._scan.tail[e] not in nodes]
        if site.heading is not None:
            near = self.index.near(site, 2 * _ROAD_WIDTH, liked)
            turns = {c.edge: _turn(c, site) for c in near if c.edge in edges}
            edges = [e for e, turn in turns.items() if turn <= (options.max_angle or _MAX_ANGLE)]
            edges = sorted(edges, key=turns.__getitem__)[:1]
        if not edges:
            raise InputError(f"the count {said}, and no approach fits it.")
        said = "is on a junction, and is taken to count the vehicles that enter it."
        doubt = Message(said, passing("junctions", "sum", "if that is right"))
        found = [self._scan.edges[edge] for edge in edges]
        return Snapped(found, self._metres(node, site), doubt=None if options.junctions else doubt)


def _turn(way: Candidate, site: Site) -> float:
    """Return the degrees between an edge and a site's heading. With none, every edge fits."""
    return 0.0 if site.heading is None else angle(way.bearing, site.heading)


def _is_reverse(one: Candidate, other: Candidate) -> bool:
    twins = one.ends == other.ends[::-1] and abs(one.distance - other.distance) <= _TIE
    return twins and angle(one.bearing, other.bearing) > 180 - _PARALLEL
