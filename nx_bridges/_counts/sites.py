"""Read counts that are placed by coordinates, from a mapping or a table."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from .._errors import InputError, brief, listing
from .._files.cells import Numbers, is_missing, plain
from .._values import number
from .header import Header
from .table import Table, read_table
from .unread import check_unread

TIMES = ("step", "start", "stop", "interval", "commodity")
"""The columns that tell apart two counts of one edge."""
_KEPT = (*TIMES, "count", "sd", "complete")
PLACES = {
    "lon": ("longitude", "lng", "long"),
    "lat": ("latitude",),
    "x": ("easting",),
    "y": ("northing",),
    "heading": ("bearing", "azimuth"),
}
"""The columns that place a count, and their other names."""
_COMPASS = "n nne ne ene e ese se sse s ssw sw wsw w wnw nw nnw"


@dataclass(frozen=True)
class Site:
    """One count. `label` is its row or its key, and `cells` holds its other columns."""

    label: Any
    name: str
    x: float
    y: float
    heading: float | None
    count: float | None
    sd: float | None = None
    cells: dict[str, Any] = field(default_factory=dict)


class SiteHeader(Header):
    """The columns of a count table, with coordinates in place of ids."""

    def __init__(self, renamed: Any) -> None:
        self._places = {}
        if isinstance(renamed, Mapping):
            self._places = {role: name for role, name in renamed.items() if role in PLACES}
            renamed = {role: name for role, name in renamed.items() if role not in PLACES}
        super().__init__(renamed)

    def _columns(self, cells: Sequence[Any]) -> dict[str, list[int]]:
        found = {role: at for role, at in self._candidates(cells).items() if role in _KEPT}
        for role, others in PLACES.items():
            names = [self._places[role]] if role in self._places else [role, *others]
            spellings = set(map(plain, names)) - {""}
            if at := [i for i, cell in enumerate(cells) if plain(cell) in spellings]:
                found[role] = at
        at = [i for i, cell in enumerate(cells) if plain(cell) in ("direction", "dir")]
        if at and "heading" not in {*found, *self._places}:
            found["direction"] = at
        return found

    def score(self, cells: Sequence[Any]) -> tuple[bool, int]:
        found = self._columns(cells).keys()
        return {"count", "lon", "lat"} <= found or {"count", "x", "y"} <= found, len(found)

    def positions(self, cells: Sequence[Any], place: str) -> dict[str, int]:
        found, names = self._columns(cells), listing([c for c in cells if c is not None])
        for role, name in {**self.renamed, **self._places}.items():
            if name is not None and role not in found:
                raise InputError(f"{place}: no column is called {brief(name)}: {names}.")
        if not self.score(cells)[0]:
            raise InputError(
                f"{place}: the columns are {names}, but lon and lat (or x and y) and count are "
                'needed. Rename them, or say which is which, as in columns={"lon": "NAME"}.'
            )
        self._check(cells, found, {*_KEPT, "heading"} - self._places.keys(), place)
        return {role: at[0] for role, at in found.items()}


def from_mapping(counts: Any) -> list[Site]:
    """Read ``{(x, y): count}``, where a key may end with a heading."""
    numbers, sites = Numbers((), ".", False), []
    for key, count in counts.items():
        name = f"point {brief(key)}"
        if not isinstance(key, tuple) or len(key) not in (2, 3):
            raise InputError(f"The {name} must be (x, y) or (x, y, heading).")
        x, y = (_signed(numbers, value, f"A coordinate of {name}") for value in key[:2])
        heading = _heading(numbers, key[2] if key[2:] else None, f"The heading of {name}")
        sites.append(Site(key, name, x, y, heading, number(count, f"The count of {name}")))
    return sites


def from_table(
    source: Any, columns: Any, decimal: str | None, encoding: str | None, sheet: str | None
) -> tuple[list[Site], Any]:
    """Return a table's counts, and their CRS if the table says."""
    crs = None
    if getattr(source, "active_geometry_name", None) is not None:
        for label in source.index[source.geom_type != "Point"]:
            raise InputError(f"The table, row {label}: the geometry is not a point.")
        crs, shapes = source.crs, source.geometry
        source = source.assign(point_x=shapes.x, point_y=shapes.y)
        columns = {**(columns or {}), "x": "point_x", "y": "point_y", "lon": None, "lat": None}
    sites, stated = sites_in(read_table(source, SiteHeader(columns), encoding, sheet), decimal)
    return sites, stated or crs


def sites_in(table: Table, decimal: str | None) -> tuple[list[Site], str | None]:
    """Return the counts under a `SiteHeader`, and their CRS if they are in degrees."""
    check_unread(table)
    _check_directions(table)
    in_degrees = {"lon", "lat"} <= table.roles
    axes = ("lon", "lat") if in_degrees else ("x", "y")
    cells = (row.get(role) for _, row in table.rows for role in (*axes, "count", "sd"))
    numbers, sites = Numbers(cells, decimal, table.delimiter == ","), []
    for label, row in table.rows:
        try:
            x, y = (_signed(numbers, row[axis], axis) for axis in axes)
            heading = _heading(numbers, row.get("heading", row.get("direction")), "the heading")
            count, sd = numbers.read(row["count"], "the count"), numbers.read(row.get("sd"), "sd")
        except InputError as error:
            raise InputError(f"{table.place(label)}: {error}") from None
        rest = {role: row[role] for role in (*TIMES, "complete") if role in row}
        sites.append(Site(label, f"row {label}", x, y, heading, count, sd, rest))
    return sites, "EPSG:4326" if in_degrees else None


def _check_directions(table: Table) -> None:
    """Road agencies number their directions, and 1 and 2 are not degrees from north."""
    cells = [str(row["direction"]) for _, row in table.rows if not is_missing(row.get("direction"))]
    if cells and all(re.fullmatch(r"[-+]?\d([.,]0)?", cell) for cell in cells):
        raise InputError(
            f"{table.name}: the directions {listing(sorted(set(cells)), quote=False)} look like "
            "codes. Give degrees or compass points in a column called heading, or pass "
            'columns={"heading": None} to do without.'
        )


def _signed(numbers: Numbers, cell: Any, name: str) -> float:
    if isinstance(cell, str):
        negative, size = cell[:1] in "-−", re.sub(r"^[-−](?=[\d.,])", "", cell)
    else:
        negative = hasattr(cell, "__float__") and float(cell) < 0
        size = -cell if negative else cell
    value = numbers.read(size, name)
    if value is None:
        raise InputError(f"{name} is missing.")
    return -value if negative else value


def _heading(numbers: Numbers, cell: Any, name: str) -> float | None:
    """Accept degrees, and compass points such as "NE", "north" and "southbound"."""
    if is_missing(cell) or cell == "" or (isinstance(cell, float) and math.isnan(cell)):
        return None
    if isinstance(cell, str) and not re.search(r"\d", cell):
        word = re.sub(r"[\W_]|bound|b$|(?<=[nsew])(orth|outh|ast|est)", "", cell.lower())
        if word not in _COMPASS.split():
            raise InputError(
                f"{name} is {brief(cell)}. Give degrees clockwise from north, or a compass point. "
                "Leave it empty for a count of both directions."
            )
        return 22.5 * _COMPASS.split().index(word)
    degrees = _signed(numbers, cell.removesuffix("°") if isinstance(cell, str) else cell, name)
    if abs(degrees) > 360:
        raise InputError(f"{name} is {degrees:g}. Give degrees from 0 to 360.")
    return degrees
