"""Where a row's coordinates say that it was counted: at a point, or along a line."""

import re
from typing import Any, NamedTuple

from .._errors import InputError, brief
from .._files.cells import is_missing
from .._optional import require
from . import words
from .counts import Series
from .options import as_role
from .table import Table

_NUMBER = r"[-−+]?(?:\d+\.\d+|\d{5,}|\d+,\d+(?=\s|;|\)|$))"
_PAIR = re.compile(rf"[^\d-]*?({_NUMBER})°?\s*[,; ]\s*({_NUMBER})[^\d]*")
_WKT_LINE = re.compile(r"(multi)?linestring\b", re.IGNORECASE)

Point = tuple[float, float]


class Site(NamedTuple):
    """A point or a line, and what the row says of the direction of travel there."""

    points: tuple[Point, ...]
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


def _read_pair(cell: Any) -> Point | None:
    """Return the two coordinates in one cell: "60.17, 24.94", WKT, a tuple or a shapely Point."""
    if getattr(cell, "geom_type", None) == "Point" and not cell.is_empty:
        return cell.x, cell.y
    if not isinstance(cell, str | tuple) or not (match := _PAIR.fullmatch(str(cell))):
        return None
    first, second = (float(part.replace(",", ".").replace("−", "-")) for part in match.groups())
    return first, second


def _read_points(table: Table, row: int) -> tuple[Point, ...]:
    """Return a row's point, or the vertices of its line."""
    if "position" not in table.roles:
        axes = ("lon", "lat") if "lon" in table.roles else ("x", "y")
        in_degrees = "lon" in table.roles and table.options.crs is None
        x, y = (table.numbers.signed(table.cell(row, axis), axis, in_degrees) for axis in axes)
        return ((x, y),)
    if is_missing(cell := table.cell(row, "position")):
        raise InputError("the position is missing, or its geometry is empty.")
    shapely, shape = require("shapely", "gis"), cell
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
        raise InputError(f"the geometry is a {shape.geom_type}. Give a point or a line.")
    return points


def read_site(series: Series) -> Site:
    """Return where a count was taken, and in which direction."""
    table, cell = series.table, series.direction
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
        name = str(table.names[table.roles.get("heading", table.roles.get("direction", 0))])
        raise InputError(
            f"the heading is {brief(cell)}. Give degrees clockwise from north, or a compass "
            "point. Leave it empty for a count of both directions.",
            as_role("direction", name, "if each site has a row for each of its two directions"),
        )
    cell = cell.removesuffix("°") if isinstance(cell, str) else cell
    degrees = table.numbers.signed(cell, "the heading", in_degrees=True)
    if abs(degrees) > 360:
        raise InputError(f"the heading is {degrees:g}. Give degrees from 0 to 360.")
    return Site(points, degrees)
