"""Find the directed edges that a count at a point, or along a line, was taken on.

Of the edges near a point that run in its direction, the count goes to the one of least cost:

    distance (doubled for a driveway or track) + 5 * (angle / 60°)² + a penalty if it is closed

A line is sampled every few metres, and each sample picks an edge in the same way. The count goes to
the edge that most samples pick, and to the other edges of that street which the line covers.
"""

import math
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable
from functools import cache, cached_property
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from ..._core.arrays import Floats
from ..._utils.errors import InputError, Message, arg, brief, listing, passing, require
from ..._utils.files import is_missing
from ...bridge._observations import Sum
from ...roads._geometry import DEGREES, SET_CRS, angle, bearings, read_crs, transform, utm_zone
from ...roads._streets import Streets
from ...roads._vehicles import PROFILES, match_vehicle, preferences, read_vehicles
from . import words
from .table import CountOptions, Placement, Series, Table, as_role

# Where a row's coordinates say that it was counted: at a point, or along a line


_NUMBER = r"[-−+]?(?:\d+\.\d+|\d{5,}|\d+,\d+(?=\s|;|\)|$))"
_PAIR = re.compile(rf"[^\d-]*?({_NUMBER})°?\s*[,; ]\s*({_NUMBER})[^\d]*")
_WKT_LINE = re.compile(r"(multi)?linestring\b", re.IGNORECASE)

_Point = tuple[float, float]


class Site(NamedTuple):
    """A point or a line, and what the row says of the direction of travel there."""

    points: tuple[_Point, ...]
    """One point, or the vertices of a line."""
    heading: float | None = None
    """The direction of travel, in degrees clockwise from north."""
    nominal: bool = False
    """Whether the heading is N, E, S or W, which may be the direction of a whole route."""
    both_ways: bool = False
    """Whether the table says that both directions are counted."""
    directed: bool = False
    """Whether the traffic runs along the line from its first vertex to its last."""
    label: str | None = None
    """A name such as "inbound", which tells the two directions apart but not which is which."""

    def is_total(self, options: CountOptions) -> bool:
        """Say whether the row or the user states that both directions are counted."""
        by_option = options.gives_totals or options.goes_without("direction", "heading")
        return bool(self.both_ways or self.label or by_option)


def holds_position(cell: Any) -> bool:
    """Say whether a cell holds a point or a line."""
    is_wkb = isinstance(cell, bytes) and len(cell) >= 21  # That is the size of a point.
    return is_wkb or bool(_read_pair(cell)) or is_line(cell)


def is_line(cell: Any) -> bool:
    """Say whether a cell is a line: as WKT, as WKB, or as a shapely geometry."""
    if isinstance(cell, str):
        return bool(_WKT_LINE.match(cell))
    if isinstance(cell, bytes):
        cell = require("shapely", "gis").from_wkb(cell, on_invalid="ignore")
    return "LineString" in getattr(cell, "geom_type", "")


def _read_pair(cell: Any) -> _Point | None:
    """Return the two coordinates in one cell: "60.17, 24.94", WKT, a tuple or a shapely Point."""
    if getattr(cell, "geom_type", None) == "Point" and not cell.is_empty:
        return cell.x, cell.y
    if not isinstance(cell, str | tuple) or not (match := _PAIR.fullmatch(str(cell))):
        return None
    first, second = (float(part.replace(",", ".").replace("−", "-")) for part in match.groups())
    return first, second


def _read_points(table: Table, row: int) -> tuple[_Point, ...]:
    """Return a row's point, or the vertices of its line."""
    if "position" not in table.roles:
        axes = ("lon", "lat") if "lon" in table.roles else ("x", "y")
        in_degrees = "lon" in table.roles and table.options.crs is None
        x, y = (table.numbers.signed(table.cell(row, axis), axis, in_degrees) for axis in axes)
        return ((x, y),)
    if is_missing(cell := table.cell(row, "position")):
        raise InputError("the position is missing, or its geometry is empty.")
    shapely = require("shapely", "gis")
    shape = cell
    if isinstance(cell, bytes) or (isinstance(cell, str) and is_line(cell)):
        parse = shapely.from_wkb if isinstance(cell, bytes) else shapely.from_wkt
        shape = parse(cell, on_invalid="ignore")
    elif pair := _read_pair(cell):
        return (pair,)
    if not hasattr(shape, "geom_type") or shape.is_empty:
        raise InputError(f"the position {brief(cell)} is not a point or a line.")
    if shape.geom_type == "MultiLineString":
        shape = max(shapely.get_parts(shapely.line_merge(shape, directed=True)), key=shapely.length)
    points = tuple(map(tuple, shapely.get_coordinates(shape).tolist()))
    if len(set(points)) == 1:
        return points[:1]
    if shape.geom_type != "LineString":
        raise InputError(f"the geometry is a {shape.geom_type}.", "Give a point or a line.")
    return points


def read_site(series: Series) -> Site:
    """Return where a count was taken, and in which direction."""
    table = series.table
    cell = series.direction
    points = _read_points(table, series.row)
    if on_line := len(points) > 1:
        word = words.as_text(cell).lower()
        if cell == table.cell(series.row, "position") or words.FORWARDS.fullmatch(word):
            return Site(points, directed=True)
        if words.BACKWARDS.fullmatch(word):
            return Site(points[::-1], directed=True)
        points = min(points, points[::-1])  # The way in which the line was drawn means nothing.
    elif isinstance(cell, bytes):
        raise InputError("the geometry is a point, so it gives no heading.")
    if is_missing(cell) or words.is_both_ways(cell):
        return Site(points, both_ways=words.is_both_ways(cell))
    if isinstance(cell, str) and (heading := words.compass(cell)) is not None:
        return Site(points, heading, nominal=heading % 90 == 0)
    is_word = bool(re.search(r"^\D*$|[^\W\d]{2}", str(cell)))
    named = table.options.renamed.get("direction")
    if "heading" not in table.roles and (named or (on_line and is_word)):
        return Site(points, label=words.folded(cell))
    if is_word:
        name = table.title(table.roles.get(table.direction_role, 0))
        raise InputError(
            f"the heading is {brief(cell)}.",
            "Give degrees clockwise from north, or a compass point. "
            "Leave it empty for a count of both directions.",
            as_role("direction", name, "if each site has a row for each of its two directions"),
        )
    cell = cell.removesuffix("°") if isinstance(cell, str) else cell
    degrees = table.numbers.signed(cell, "the heading", in_degrees=True)
    if abs(degrees) > 360:
        raise InputError(f"the heading is {degrees:g}.", "Give degrees from 0 to 360.")
    return Site(points, degrees)


# The edges near a site, and the choice among them


_TIE = 0.05
"""Two edges are equally good if their costs differ by less than this many metres."""
_EXACT, _ON_THE_LINE = 0.002, 0.1
"""A point this many metres from an edge was copied from it: exactly, or rounded to 1e-6°."""
_ROAD_WIDTH = 10.0
"""How far a counter may stand from its road's centre line, in metres, with no cause for doubt."""
_MAX_ANGLE = 60.0
"""The most degrees between a heading and its edge, unless the user says otherwise."""
_MAX_NOMINAL_ANGLE = 80.0
"""A route that is "northbound" may run nearly east for a stretch, but not across its direction."""
_PARALLEL = 30.0
"""The most degrees by which the two carriageways of a road diverge."""
_BLOCK = 70.0
"""The streets of a one-way grid are more metres apart than this: 80 in Manhattan and Portland."""
_MEDIAN = 150.0
"""The most metres across which a total is shared. Few motorways have a wider median."""
_WIDEST = 400.0
"""How many metres away an opposite road of the same name is still a cause for doubt."""
_LOCAL = {"residential", "living_street", "service"}
"""The classes in which two one-way legs far apart are more often a crescent than a divided road."""
_ALWAYS_DIVIDED = {"motorway", "trunk"}
"""The classes in which a one-way road is half of a divided one, and hardly ever a street."""
_MINOR = 0.25
"""The preference below which a way is rarely counted: a driveway, a track or a private road."""
_ANTIPODES = 2e7
"""No two places on Earth are more metres apart."""
_SPACING = 10.0
"""The metres between the samples of a line, if that gives from 8 to 2,000 samples."""
_STRETCH = 100.0
"""A line that follows roads for this many metres is placed, even if the rest leaves the network."""

_WHO = passing("vehicles", "bicycle", "or the like if that is what was counted")
_ENTERING = Message(
    "is on a junction, and is taken to count the vehicles that enter it.",
    passing("junctions", "sum", "if that is right"),
)
_ALONE = Message(
    "may be of both carriageways of a divided road, but is put on one of them alone.",
    "Give its heading if that is right, or else a row with a heading for each carriageway.",
)


class _Candidate(NamedTuple):
    """An edge's position in the graph, and its distance and bearing where it passes a point."""

    edge: int
    ends: tuple[int, int]
    preference: float
    """The counted vehicle's preference for the edge, which is 0 if it may not use it."""
    distance: float
    bearing: float


class TooFarError(InputError):
    """No edge fits a point or a line. The message gives the reason in a few words."""


class RoadIndex:
    """The edges in a plane whose unit is the metre: the local UTM zone, if the graph has a CRS."""

    def __init__(self, streets: Streets) -> None:
        self._shapely = require("shapely", "gis")
        self._shapes = shapes = streets.shapes
        self.ends = list(zip(streets.scan.tail, streets.scan.head, strict=True))
        if len(shapes.unplaced):
            edge = streets.scan.edges[shapes.unplaced[0]]
            raise InputError(f"Edge {brief(edge)} has no position.", "Give the nodes x and y.")
        self._crs = read_crs(DEGREES if shapes.in_degrees and shapes.crs is None else shapes.crs)
        if self._crs is not None:
            if self._crs.is_geographic != shapes.in_degrees:
                raise InputError(
                    f"The graph's coordinates are not in its crs, {brief(shapes.crs)}."
                )
            self._plane = utm_zone(np.array([line[0] for line in shapes.lines]), self._crs)
        elif math.isnan(shapes.scale):
            raise InputError("The unit of the graph's coordinates is unknown.", SET_CRS)
        self.nodes = self.project(shapes.nodes, self._crs)
        owner = np.repeat(np.arange(len(shapes.lines)), list(map(len, shapes.lines)))
        points = self.project(np.concatenate(shapes.lines), self._crs)
        self.lines = self._shapely.linestrings(points, indices=owner)
        self._tree = self._shapely.STRtree(self.lines)

    def project(self, xy: Floats, crs: Any) -> Floats:
        """Return points in the plane. With no `crs`, they are in the graph's CRS or in degrees."""
        if self._crs is None:
            if crs is not None:
                lacking = f"The counts are in {brief(str(crs))}, but the graph has no 'crs'."
                raise InputError(lacking, SET_CRS)
            return xy * self._shapes.scale
        if crs is None:
            # Small coordinates are degrees, unless the graph comes within 10 km of its origin.
            small = np.median(abs(xy)) <= 180 and np.median(abs(xy[:, 1])) <= 90
            far_from_origin = np.nanmin(abs(self._shapes.nodes).max(axis=1), initial=np.inf) > 1e4
            crs = DEGREES if small and far_from_origin else self._crs
        return transform(xy, read_crs(crs, arg("crs")), self._plane)

    def distances(self, xy: Floats) -> Floats:
        """Return each point's distance to the nearest edge: infinity for one off the globe."""
        metres = np.full(len(xy), np.inf)
        on_globe = np.isfinite(xy).all(axis=1)
        points = self._shapely.points(xy[on_globe])
        _, metres[on_globe] = self._tree.query_nearest(
            points, return_distance=True, all_matches=False
        )
        return metres

    def near(self, xy: Floats, distance: float, preference: Floats) -> list[list[_Candidate]]:
        """Return, for each point, the edges within `distance` of it, nearest first."""
        points = self._shapely.points(xy)
        nearby: list[list[_Candidate]] = [[] for _ in xy]
        if not np.isfinite(xy).all():
            return nearby
        point, edge = self._tree.query(points, predicate="dwithin", distance=distance)
        lines = self.lines[edge]
        metres = self._shapely.distance(lines, points[point])
        along = np.nan_to_num(self._shapely.line_locate_point(lines, points[point]))
        bearing = self._bearings_at(lines, along)
        order = np.lexsort((edge, metres))
        columns = [a[order].tolist() for a in (point, edge, preference[edge], metres, bearing)]
        for i, near_edge, *measures in zip(*columns, strict=True):
            nearby[i].append(_Candidate(near_edge, self.ends[near_edge], *measures))
        return nearby

    def is_beside(self, edge: int, point: Floats) -> bool:
        """Say whether an edge passes a point, and does not just end near it."""
        line = self.lines[edge]
        return bool(0 < line.project(self._shapely.points(point)) < line.length)

    def is_between(self, edge: int, point: Floats, far_edge: int) -> bool:
        """Say whether an edge must be crossed on the shortest way from a point to another edge."""
        across = self._shapely.shortest_line(self._shapely.points(point), self.lines[far_edge])
        return bool(across.intersects(self.lines[edge]))

    def middle(self, edge: int) -> Floats:
        """Return the point halfway along an edge."""
        return self._points_at(self.lines[edge], self.lines[edge].length / 2)[0]

    def samples(self, vertices: Floats) -> tuple[Floats, Floats, float]:
        """Return evenly spaced points on a line, its bearing at each, and their spacing."""
        line = self._shapely.linestrings(vertices)
        n = int(np.clip(line.length / _SPACING, 8, 2000))
        along = (np.arange(n) + 0.5) * line.length / n
        return self._points_at(line, along), self._bearings_at(line, along), line.length / n

    def _points_at(self, lines: Any, along: Floats) -> Floats:
        points = self._shapely.line_interpolate_point(lines, np.maximum(along, 0))
        return self._shapely.get_coordinates(points)

    def _bearings_at(self, lines: Any, along: Floats) -> Floats:
        """Return the bearing over two metres of each line. A line of no length has NaN."""
        return bearings(self._points_at(lines, along + 1) - self._points_at(lines, along - 1))


class Snapper:
    """Chooses the edges for points and lines, by what the roads are and who is counted."""

    def __init__(self, G: nx.Graph, options: CountOptions) -> None:
        self._options = options
        self._streets = Streets(G)
        self._scan = self._streets.scan
        self.index = RoadIndex(self._streets)
        self._named = read_vehicles(options.vehicles or "car")
        self._profiles = read_vehicles(list(PROFILES)) | self._named
        self.snap = cache(self._snap)
        self._preference = cache(self._find_preference)
        self._touching = defaultdict(list)
        for edge, ends in enumerate(self.index.ends):
            for node in set(ends):
                self._touching[node].append(edge)

    def _find_preference(self, commodity: Hashable) -> Floats:
        """Return how much a commodity likes each edge, which is 0 where it may not go.

        A count of everybody may be on any road that one of the user's vehicles may use. As in
        `road_prior`, a commodity with no profile drives as the first of those vehicles.
        """
        vehicles = list(self._named.values())
        if commodity is not None:
            vehicles = [self._profiles.get(match_vehicle(commodity, self._named), vehicles[0])]
        return np.max([preferences(vehicle, self._streets) for vehicle in vehicles], axis=0)

    def _snap(self, site: Site, commodity: Hashable) -> Placement:
        """Return the place of a count at a site in the plane, or raise the reason for none."""
        preference = self._preference(commodity)
        xy = np.array(site.points)
        if len(xy) > 1 and np.isfinite(xy).all():
            return self._along_line(site, preference)
        near = self.index.near(xy[:1], self._options.max_distance, preference)[0]
        if not near:
            raise self._too_far(xy)
        open_ways = [way for way in near if way.preference]
        if open_ways and (node := self._junction(site, open_ways, preference)) is not None:
            return self._at_junction(site, node, preference)

        # Take the edge of least cost, but refuse a tie with another street.
        limit = self._max_angle(site)
        costs = {way: self._cost(way, turn) for way in near if (turn := _turn(way, site)) <= limit}
        if not costs:
            raise TooFarError(f"no road there heads {site.heading:g}°")
        best = min(costs, key=costs.__getitem__)
        back = next((way for way in costs if _is_reverse(way, best)), None)
        ties = [way for way in costs if costs[way] <= costs[best] + _TIE]
        rivals = [way for way in ties if way not in (best, back)]
        if not all(self._continues(way, best, site) for way in rivals):
            edges = [self._scan.edges[way.edge] for way in (best, *rivals)]
            raise InputError(
                f"the count is equally near the edges {listing(edges)}.",
                "Move a point along its street, clear of the junction, or give it by edge.",
            )

        # Add the other direction, and note any cause for doubt.
        placement = self._placement(site, best, near, xy[0], preference)
        passed = next(iter(costs))  # This is the nearest way that fits the heading.
        doubt = placement.doubt
        if site.heading is not None and open_ways:
            doubt = doubt or self._check_nearest_road(site, best, open_ways[0])
        far_past = best.distance > passed.distance + _ROAD_WIDTH
        on_passed = passed.distance < _ON_THE_LINE < best.distance
        if best.preference and not passed.preference and (far_past or on_passed):
            doubt = Message("went to a road, past a way that is closed to it.", _WHO)
        return placement._replace(doubt=doubt)

    def _along_line(self, site: Site, preference: Floats) -> Placement:
        """Return the edges of the street that a line follows."""
        vertices = np.array(site.points)
        xy, runs, spacing = self.index.samples(vertices)
        if site.heading is not None:
            turn = angle(bearings(vertices[-1:] - vertices[:1])[0], site.heading)
            if not min(turn, 180 - turn) <= self._max_angle(site):
                raise TooFarError(f"its line does not head {site.heading:g}°")
            runs = runs + 180 * (turn > 90)  # The line is turned to run the way of the heading.
            site = site._replace(directed=True)
        nearby = self.index.near(xy, self._options.max_distance, preference)
        if not any(nearby):
            raise self._too_far(xy)

        # Each sample votes for an edge, and stands for `spacing` metres of it.
        votes = defaultdict(list)
        for run, near, point in zip(runs.tolist(), nearby, xy, strict=True):
            if best := self._parallel_edge(run, near, site.directed):
                votes[best.edge].append((best, near, point))
        covered = {edge: spacing * len(picks) for edge, picks in votes.items()}
        if sum(covered.values()) < min(spacing * len(xy) / 2, _STRETCH):
            raise TooFarError("no road runs along most of its line")

        # Ties go by the edge's ends, so that the two directions of a street choose alike.
        edges = sorted(votes, key=lambda e: (-len(votes[e]), sorted(self.index.ends[e])))
        classes = self._streets.tag("highway")
        covers = [e for e in edges[1:] if 2 * covered[e] > self.index.lines[e].length]
        edges[1:] = [edge for edge in covers if classes[edge] == classes[edges[0]]]

        # Each edge is judged at its middle sample, which is clear of the junctions.
        middles = [votes[edge][len(votes[edge]) // 2] for edge in edges]
        main, *others = (self._placement(site, *middle, preference) for middle in middles)
        best, near, _ = middles[0]
        if site.directed and angle(near[0].bearing, best.bearing) > 180 - _PARALLEL:
            doubt = self._check_nearest_road(site._replace(heading=best.bearing), best, near[0])
            main = main._replace(doubt=main.doubt or doubt)

        def directions(placement: Placement) -> tuple[bool, bool]:
            is_alone = placement.wide and not site.is_total(self._options)
            return (False, False) if is_alone else (placement.two_way, placement.divided)

        # Where a two-way street is one-way for a stretch, as on a roundabout, it has less traffic.
        alike = [other.place for other in others if directions(other) == directions(main)]
        return main._replace(further=tuple(alike))

    def _parallel_edge(
        self, run: float, near: list[_Candidate], directed: bool
    ) -> _Candidate | None:
        """Return the edge of least cost among those that run along a bearing, or against it."""
        turns = {way: angle(way.bearing, run) for way in near}
        if not directed:
            turns = {way: min(turn, 180 - turn) for way, turn in turns.items()}
        parallel = [way for way in near if turns[way] <= _PARALLEL]
        if not parallel:
            return None
        best = min(parallel, key=lambda way: self._cost(way, turns[way]))
        # The two directions of a street tie, so the first in the graph stands for both.
        twins = [way for way in parallel if way.preference and _is_reverse(way, best)]
        return min([best, *twins], key=lambda way: way.edge)

    def _placement(
        self,
        site: Site,
        best: _Candidate,
        near: list[_Candidate],
        point: Floats,
        preference: Floats,
    ) -> Placement:
        """Place a count on an edge and, if the site has no direction, on the other direction."""
        other = doubt = None
        divided = False
        if site.heading is None and not site.directed:
            other = next((way for way in near if _is_reverse(way, best)), None)
            if other is None or (best.preference and not other.preference):
                other, doubt = self._other_carriageway(site, best, point, preference)
                divided = other is not None
        if not best.preference:
            doubt = Message("is on a way that is closed to the counted vehicle.", _WHO)
        edge = self._scan.edges[best.edge]
        place = Sum(edge, self._scan.edges[other.edge]) if other else edge
        wide = other is not None and other.distance > self._options.max_distance
        return Placement(place, "edge", bool(other), divided, wide, (), best.distance, doubt=doubt)

    def _too_far(self, xy: Floats) -> TooFarError:
        metres = self.index.distances(xy).min()
        return TooFarError(f"{metres:,.0f} m away" if metres < _ANTIPODES else "off the map")

    def _max_angle(self, site: Site) -> float:
        return self._options.max_angle or (_MAX_NOMINAL_ANGLE if site.nominal else _MAX_ANGLE)

    def _cost(self, way: _Candidate, turn: float) -> float:
        """Return the cost, in metres, of an edge that is `turn` degrees off the count's heading."""
        cost = way.distance * (2 if 0 < way.preference < _MINOR else 1)
        cost += _ROAD_WIDTH / 2 * (turn / _MAX_ANGLE) ** 2
        if way.preference:
            return cost
        if way.distance <= _EXACT:
            return cost + 2 * _TIE  # An open way in the same place still goes first.
        # A street that bans trucks may well have a count of them. A footway has none.
        is_street = self._preference("car")[way.edge] > 0
        return cost + (_ROAD_WIDTH if is_street else 3 * self._options.max_distance)

    def _check_nearest_road(self, site: Site, best: _Candidate, road: _Candidate) -> Message | None:
        """Object to `best` if the site lies on a nearer `road` that its heading ruled out.

        If that road runs across the heading, this is an error. If it is another street that runs
        the other way, the warning is returned.
        """
        is_passed = best.distance > road.distance + _ROAD_WIDTH
        if not is_passed or road.distance > _ROAD_WIDTH / 2 or road.preference < _MINOR:
            return None
        if _PARALLEL < _turn(road, site) < 180 - _PARALLEL:
            runs = f"{road.bearing % 180:.0f}° and {road.bearing % 180 + 180:.0f}°"
            raise TooFarError(f"its road runs {runs}, not {site.heading:g}°")
        doubt = Message("is on a street that runs the other way, and went to another.")
        return None if self._one_road(road, best) else doubt

    def _other_carriageway(
        self, site: Site, best: _Candidate, point: Floats, preference: Floats
    ) -> tuple[_Candidate | None, Message | None]:
        """Return the opposite carriageway of a divided road if it is counted too, and a warning.

        It has the same class and name. Beyond ``max_distance``, where it might be the next street
        of a one-way grid, the two must have a name, or a class that is always divided. `locate`
        shares a count with so far a carriageway only if it is stated to be a total.
        """
        options = self._options
        highway, name = (self._streets.tag(tag) for tag in ("highway", "name"))
        is_major = not _ALWAYS_DIVIDED.isdisjoint(highway[best.edge])
        is_local = not (_LOCAL.isdisjoint(highway[best.edge]) or site.both_ways or site.label)
        may_be_wide = (name[best.edge] or is_major) and not is_local
        reach = max(options.max_distance, _MEDIAN if may_be_wide else 0)
        facing, screened = self._opposite_ways(best, point, preference)
        twins = (way for way in facing if way.distance <= reach and self._one_road(way, best))
        if (other := next(twins, None)) is None:
            is_total = site.is_total(options)
            opposite = facing + screened if is_total else facing
            may_be_divided = any(self._may_be_twin(way, best, is_total) for way in opposite)
            return None, _ALONE if is_major or may_be_divided else None
        taken = "is on a divided road, and with no heading is taken for"
        if site.label or options.two_way != "raise":
            is_stated = site.label or site.both_ways
            return other, None if is_stated else Message(f"{taken} both carriageways together.")
        advice = passing("two_way", "sum", "for both")
        return None, Message(f"{taken} the nearer carriageway alone.", advice)

    def _opposite_ways(
        self, best: _Candidate, point: Floats, preference: Floats
    ) -> tuple[list[_Candidate], list[_Candidate]]:
        """Return the one-way edges that run against `best`, nearest first, in two lists.

        The second has those beyond ``max_distance`` that lie behind a road which runs the way of
        `best`, as the far carriageway does for a frontage road.
        """
        reach = self._options.max_distance
        tag = self._streets.tag
        # The far side of a roundabout, or of a slip road's loop, is no carriageway.
        kinds = (*tag("junction")[best.edge], *tag("highway")[best.edge])
        is_loop = any(kind.endswith(("roundabout", "circular", "_link")) for kind in kinds)
        radius = 0 if is_loop else _WIDEST if tag("name")[best.edge] else _MEDIAN
        near = self.index.near(point[None], max(reach, radius), preference)[0]
        open_ways = [way for way in near if way.preference]
        same_way = [way for way in open_ways if angle(way.bearing, best.bearing) < _PARALLEL]
        beyond = best.distance + _ROAD_WIDTH / 2  # A nearer edge is the site's own road going on.
        screens = [way for way in same_way if way.preference >= _MINOR and way.distance > beyond]
        facing: list[_Candidate] = []
        screened: list[_Candidate] = []
        for way in open_ways:
            if not angle(way.bearing, best.bearing) > 180 - _PARALLEL:
                continue
            is_far = way.distance > reach
            if is_far and not self._may_be_twin(way, best, is_total=True):
                continue
            if any(_is_reverse(way, back) for back in open_ways):
                continue
            if not is_far:
                facing.append(way)
            elif self.index.is_beside(way.edge, point):
                is_behind = any(self.index.is_between(s.edge, point, way.edge) for s in screens)
                (screened if is_behind else facing).append(way)
        return facing, screened

    def _may_be_twin(self, way: _Candidate, best: _Candidate, is_total: bool) -> bool:
        """Say whether an opposite one-way edge is like enough to `best`, for its distance."""
        highway, name = (self._streets.tag(tag) for tag in ("highway", "name"))
        if (stem := _stem(name[best.edge])) and stem == _stem(name[way.edge]):
            return True
        if highway[way.edge] != highway[best.edge]:
            return way.distance <= self._options.max_distance and way.preference >= _MINOR
        reach = _MEDIAN if is_total or not (stem and name[way.edge]) else _BLOCK
        return way.distance <= max(reach, self._options.max_distance)

    def is_carriageway(self, edge: Any) -> bool:
        """Say whether a one-way edge seems to be one side of a divided road."""
        i = self._position[edge]
        point = self.index.middle(i)
        preference = self._preference(None)
        own = next(way for way in self.index.near(point[None], 1, preference)[0] if way.edge == i)
        return any(self._other_carriageway(Site((), both_ways=True), own, point, preference))

    @cached_property
    def _position(self) -> dict[Any, int]:
        return {edge: i for i, edge in enumerate(self._scan.edges)}

    def _one_road(self, one: _Candidate, other: _Candidate) -> bool:
        """Say whether two edges have the same class and name."""
        tags = map(self._streets.tag, ("highway", "name"))
        return all(tag[one.edge] == tag[other.edge] for tag in tags)

    def _metres(self, node: int, site: Site) -> float:
        return math.dist(self.index.nodes[node], site.points[0])

    def _nodes(self, edges: Iterable[int]) -> set[int]:
        return {end for edge in edges for end in self.index.ends[edge]}

    def _continues(self, one: _Candidate, other: _Candidate, site: Site) -> bool:
        """Say whether the site is nearest two edges at a node where their street just goes on."""
        shared = {*one.ends} & {*other.ends}
        nearest = [node for node in shared if self._metres(node, site) <= other.distance + 2 * _TIE]
        return any(len(self._nodes(self._touching[node])) == 3 for node in nearest)

    def _junction(self, site: Site, open_ways: list[_Candidate], preference: Floats) -> int | None:
        """Return the junction that a point is so close to that it could be on any of its arms."""
        nearest = open_ways[0]
        least = min(_MINOR, nearest.preference)  # A driveway does not make a junction.
        # The reach is under half the edge's length, so that its middle belongs to neither end.
        reach = min(_ROAD_WIDTH, 0.45 * self.index.lines[nearest.edge].length)
        under = [way for way in open_ways if way.distance <= 5 * _ON_THE_LINE]
        along = [way for way in under if site.heading is not None and _turn(way, site) <= _PARALLEL]
        other_streets = [way for way in open_ways if {*way.ends} != {*nearest.ends}]
        for node in nearest.ends:
            metres = self._metres(node, site)
            arms = [edge for edge in self._touching[node] if preference[edge] >= least]
            if metres > reach or len(self._nodes(arms) - {node}) < 3:
                continue
            # A point on an edge's centre line, with that edge's heading, plainly counts that edge.
            is_on_arm = any(way.ends[1] == node or way.distance <= _ON_THE_LINE for way in along)
            if metres > 1 and is_on_arm:
                continue
            # A point further out is on the junction only if two arms are about equally near it.
            others = [way for way in other_streets if way.edge in arms]
            between = others and others[0].distance < 1.5 * nearest.distance
            if metres <= _ROAD_WIDTH / 2 or between:
                return node
        return None

    def _at_junction(self, site: Site, node: int, preference: Floats) -> Placement:
        """Place a count on all the approaches to a junction, or on the one with its heading."""
        options = self._options
        fact = f"the count is on the junction {brief(self._scan.nodes[node])}"
        if (options.junctions or options.two_way) not in ("sum", None):
            raise InputError(
                f"{fact}, about equally near its arms.",
                "Move a point on a junction along its street, or give its edge.",
                passing("junctions", "sum", "if it counts the vehicles that enter there"),
            )
        # Where divided roads cross, one junction is several nodes.
        nodes = [node]
        for inner in nodes:
            open_edges = [edge for edge in self._touching[inner] if preference[edge]]
            ends = self._nodes(open_edges) - {*nodes}
            nodes += [end for end in ends if self._metres(end, site) <= 1.5 * _ROAD_WIDTH]
        touching = sorted({edge for inner in nodes for edge in self._touching[inner]})
        edges = [e for e in touching if preference[e] and self._scan.tail[e] not in nodes]
        if site.heading is not None:
            near = self.index.near(np.array(site.points), 2 * _ROAD_WIDTH, preference)[0]
            turns = {way.edge: _turn(way, site) for way in near if way.edge in edges}
            edges = [e for e, turn in turns.items() if turn <= (options.max_angle or _MAX_ANGLE)]
            edges = sorted(edges, key=turns.__getitem__)[:1]
        if not edges:
            raise InputError(f"{fact}, and no approach fits it.")
        approaches = [self._scan.edges[edge] for edge in edges]
        place = Sum(*approaches) if len(approaches) > 1 else approaches[0]
        doubt = None if options.junctions else _ENTERING
        return Placement(place, distance=self._metres(node, site), doubt=doubt)


def _turn(way: _Candidate, site: Site) -> float:
    """Return the degrees between an edge and a site's heading. With none, every edge fits."""
    return 0.0 if site.heading is None else angle(way.bearing, site.heading)


def _stem(names: Iterable[str]) -> set[str]:
    """Return the words of a road's names but for compass points: "Main St N" is "Main St S"."""
    return {word for word in re.findall(r"\w+", " ".join(names)) if words.compass(word) is None}


def _is_reverse(one: _Candidate, other: _Candidate) -> bool:
    """Say whether two edges are the two directions of one street."""
    twins = one.ends == other.ends[::-1] and abs(one.distance - other.distance) <= _TIE
    return twins and angle(one.bearing, other.bearing) > 180 - _PARALLEL
