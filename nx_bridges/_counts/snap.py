"""Put counts that were taken at coordinates on the directed edges that they counted."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from .._errors import InputError, brief, listing
from .._optional import require
from .._roads.streets import Streets
from .._roads.vehicles import positive
from .._values import choice, is_mapping
from .nearby import Candidate, RoadIndex
from .sites import TIMES, Site, from_mapping, from_table

_TIE = 0.05
"""Edges whose distances differ by fewer metres are equally near."""
_SAME_ANGLE = 5.0


@dataclass(frozen=True)
class Rules:
    """The options of `snap_counts` that decide where a count goes."""

    max_distance: float = 30.0
    max_angle: float = 60.0
    too_far: str = "raise"
    two_way: str = "raise"
    duplicates: str = "raise"


class Snapped(NamedTuple):
    """A count on its edge, and the metres that it moved."""

    site: Site
    edge: Any
    distance: float

    @property
    def row(self) -> dict[str, Any]:
        """Its cells in a count table."""
        ids = dict(zip(("u", "v", "key"), self.edge, strict=False))
        return {**ids, **self.site.cells, "count": self.site.count, "sd": self.site.sd}


def snap_counts(
    source: Any,
    G: nx.Graph,
    *,
    crs: Any = None,
    max_distance: float = Rules.max_distance,
    max_angle: float = Rules.max_angle,
    too_far: str = "raise",
    two_way: str = "raise",
    duplicates: str = "raise",
    columns: Mapping[str, Any] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Any:
    """Move counts from coordinates to the nearest directed edges. It needs the ``osm`` extra.

    A heading is the direction of travel, in degrees clockwise from north or as a compass point.

    Parameters
    ----------
    source : mapping, path, DataFrame or GeoDataFrame
        ``{(x, y): count}``, where a key may be ``(x, y, heading)``. Or a table as for
        `read_counts`, with ``lon`` and ``lat`` (or ``x`` and ``y``) and perhaps ``heading`` in
        place of ``u`` and ``v``.
    G : NetworkX graph
        The street graph, projected or not. It is left alone.
    crs : optional
        The CRS of x and y. By default, G's, or longitude and latitude if they can only be that.
    max_distance : number
        The most metres from a point to its edge.
    max_angle : number
        The most degrees between a heading and its edge.
    too_far : {"raise", "drop"}
        What to do with a point that has no such edge. "drop" names it in a warning.
    two_way : {"raise", "split"}
        What to do on a two-way street without a heading. "split" gives each direction half.
    duplicates : {"raise", "sum", "mean"}
        What to do with several counts of one edge, time and commodity: "sum" those of separate
        lanes, or take the "mean" of those that saw the same traffic.
    columns, decimal, encoding, sheet
        As for `read_counts`.

    Returns
    -------
    dict or pandas.DataFrame
        For a mapping, ``{edge: count}``, ready for `Passages` or `Snapshot`. For a table, one that
        is ready for `read_counts`, indexed by the source's rows, with each `distance` in metres.

    Examples
    --------
    >>> G = nx.DiGraph([("west", "east"), ("east", "west")], crs="EPSG:4326")
    >>> G.add_nodes_from([("west", {"x": 24.94, "y": 60.17}), ("east", {"x": 24.95, "y": 60.17})])
    >>> nxb.snap_counts({(24.945, 60.1701, 90): 120, (24.945, 60.1701, "W"): 80}, G)
    {('west', 'east'): 120.0, ('east', 'west'): 80.0}
    """
    if isinstance(source, nx.Graph):
        raise InputError("The counts come first, then the graph: snap_counts(source, G).")
    if decimal is not None:
        choice(decimal, "decimal", (".", ","))
    if is_mapping(source):
        sites, own_crs = from_mapping(source), None
    else:
        sites, own_crs = from_table(source, columns, decimal, encoding, sheet)
    rules = Rules(max_distance, max_angle, too_far, two_way, duplicates)
    snapped = snap_sites(sites, G, crs if own_crs is None else own_crs, rules)
    return {s.edge: s.site.count for s in snapped} if is_mapping(source) else _frame(snapped)


def snap_sites(sites: list[Site], G: nx.Graph, crs: Any, rules: Rules) -> list[Snapped]:
    """Return one count for each edge, time and commodity."""
    reach = positive(rules.max_distance, "max_distance")
    turn = positive(rules.max_angle, "max_angle")
    choice(rules.too_far, "too_far", ("raise", "drop"))
    choice(rules.two_way, "two_way", ("raise", "split"))
    choice(rules.duplicates, "duplicates", ("raise", "sum", "mean"))
    streets = Streets(G)
    if not sites:
        raise InputError("There are no counts to snap.")
    index, xy = RoadIndex(streets), np.array([(site.x, site.y) for site in sites])

    snapped, lost = [], []
    for site, point in zip(sites, index.points(xy, crs), strict=True):
        near = index.near(point, reach)
        if best := _best(near, site.heading, turn):
            snapped += _on_edges(site, best, streets.scan.edges, rules.two_way)
        elif near:
            lost.append(f"{site.name} (no road there heads {site.heading:g}°)")
        else:
            lost.append(f"{site.name} ({index.distance(point):,.0f} m away)")
    if lost:
        message = f"No road within {reach:g} m fits {listing(lost, 20, quote=False)}."
        if not snapped and any(index.near(p, reach) for p in index.points(xy[:, ::-1], crs)):
            message += " The coordinates look swapped: x is longitude and y is latitude."
        if rules.too_far == "raise" or not snapped:
            advice = ', or pass too_far="drop"' * bool(snapped)
            raise InputError(f"{message} Correct the points, or raise max_distance{advice}.")
        warnings.warn(f"{message} Counts left out: {len(lost):,}.", stacklevel=3)
    return _merge(snapped, rules.duplicates)


def _angle(a: float, b: float) -> float:
    return abs((a - b + 180) % 360 - 180)


def _best(near: list[Candidate], heading: float | None, max_angle: float) -> list[Candidate]:
    """Return the nearest edge that fits the heading, with any that are as good."""
    if heading is not None:
        near = [c for c in near if _angle(c.bearing, heading) <= max_angle]
    near = [c for c in near if c.distance <= near[0].distance + _TIE]
    if heading is None or not near:
        return near
    least = min(_angle(c.bearing, heading) for c in near)
    return [c for c in near if _angle(c.bearing, heading) <= least + _SAME_ANGLE]


def _on_edges(site: Site, best: list[Candidate], edges: list[Any], two_way: str) -> list[Snapped]:
    found = [edges[c.edge] for c in best]
    if len(best) > 1:
        opposite = _angle(best[0].bearing, best[1].bearing) > 180 - _SAME_ANGLE
        if len(best) > 2 or found[0][:2] != found[1][1::-1] or not opposite:
            raise InputError(
                f"The count of {site.name} is equally near the edges {listing(found)}. Move it "
                "along its street, clear of the junction, or give it by edge."
            )
        if two_way == "raise":
            raise InputError(
                f"The count of {site.name} is on the two-way street {brief(found[0])}. Give it a "
                f"heading ({best[0].bearing:.0f} or {best[1].bearing:.0f}), or pass "
                'two_way="split" to share it equally between the directions.'
            )
        half, sd = site.count and site.count / 2, site.sd and site.sd / math.sqrt(2)
        site = replace(site, count=half, sd=sd)
    return [Snapped(site, edge, c.distance) for edge, c in zip(found, best, strict=True)]


def _merge(snapped: list[Snapped], duplicates: str) -> list[Snapped]:
    groups: dict[Any, list[Snapped]] = {}
    for one in snapped:
        when = (str(one.site.cells.get(role)).casefold().removesuffix(".0") for role in TIMES)
        groups.setdefault((one.edge, *when), []).append(one)
    return [group[0] if len(group) == 1 else _join(group, duplicates) for group in groups.values()]


def _join(group: list[Snapped], duplicates: str) -> Snapped:
    """A sum with an unobserved part is unobserved. Errors are taken to be independent."""
    names = listing([one.site.name for one in group], quote=False)
    if duplicates == "raise":
        raise InputError(
            f"The counts of {names} all fall on edge {brief(group[0].edge)}. Pass "
            'duplicates="sum" if they are separate lanes, or "mean" if they saw the same traffic. '
            "If they differ in time or commodity, name that column with columns=."
        )
    seen = [one.site for one in group if one.site.count is not None]
    count, sd = None, None
    if seen and (duplicates == "mean" or len(seen) == len(group)):
        parts = len(seen) if duplicates == "mean" else 1
        count = math.fsum(site.count or 0.0 for site in seen) / parts
        deviations = [site.sd for site in seen if site.sd is not None]
        if 0 < len(deviations) < len(seen):
            raise InputError(f"The counts of {names} share an edge. Give all or none an sd.")
        sd = math.hypot(*deviations) / parts if deviations else None
    site = replace(group[0].site, count=count, sd=sd)
    return Snapped(site, group[0].edge, max(one.distance for one in group))


def _frame(snapped: list[Snapped]) -> Any:
    """The ids stay objects, so that they keep their types."""
    rows = [{**one.row, "distance": one.distance} for one in snapped]
    labels = [one.site.label for one in snapped]
    frame = require("pandas", "osm").DataFrame(rows, index=labels, dtype=object)
    return frame.astype(dict.fromkeys(("count", "sd", "distance"), float))
