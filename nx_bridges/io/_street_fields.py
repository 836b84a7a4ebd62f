"""Read the fields of a layer of streets as OpenStreetMap's tags, and judge what came of it.

A field is read if the user names it, or if it has the tag's own name. Nothing else is guessed, for
no list of likely names would hold every publisher's. The outcome is checked instead: a town with no
one-way street, or with no classes of road, has a field that was not read. The warning then offers
the fields whose values would fit.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Floats
from .._utils.errors import InputError, arg, brief, listing, no_effect, passing, warn
from .._utils.files import cleaned, is_missing, plain
from .._utils.signatures import did_you_mean
from ..roads import _tags as tags
from ..roads._tags import BACKWARDS, NO, YES
from ._layers import GisLayer

Fields = dict[str, Any]
"""One row of a table, without its blank cells."""

_TAGS = ("highway", "maxspeed", "oneway", "lanes", "name", "u", "v")
"""OSMnx's names for the fields that are understood. Each is a role that `columns` can name."""
_TAG_OF_ROLE = {"class": "highway", "speed": "maxspeed", "level": "level"} | {t: t for t in _TAGS}
GMNS_ENDS = ("from_node_id", "to_node_id")
_CLASSES = [*tags.CLASSES, "road"]
"""OpenStreetMap's classes. The last is its word for a road whose class is not known."""

_OTHER_TAG = re.compile(
    r'"((?:oneway|junction|lanes|max(?:speed|weight|height)|bridge|tunnel|layer|area|route|access'
    r'|vehicle|motor(?:_vehicle|car|road)|hgv|bus|psv|bicycle|cycleway|foot)(?::[\w:]+)?)"'
    r'=>"((?:\\.|[^"\\])*)"'
)
"""A tag that bears on traffic, as GDAL writes it in the field ``other_tags``."""

_SIGNS = {
    **dict.fromkeys((*NO, "reversible", "alternating", "tw", "twoway", "bothdirections"), 0),
    **dict.fromkeys((*YES, "oneway", "indirection"), 1),
    **dict.fromkeys((*BACKWARDS, "inoppositedirection"), -1),
}
"""The words of a one-way field, without their spaces. The longest three are INSPIRE's."""

_TOWN = 20
"""A layer of fewer rows is a sketch, which may well have no one-way street and no classes."""
_MOST_CODES = {"oneway": 6, "class": 40}
"""The most values that a field with each of these roles has. One with more holds something else."""
_MOST_UNKNOWN, _MOST_BLANK = 0.02, 0.1
"""Shares of a layer's length. A town's main roads are more than the first, and a map's oddities are
less. Blanks are allowed more, since it is seldom the main roads that are left without a class."""


def recipe(subject: str) -> str:
    """Return the remedy that points to one of the manual's recipes."""
    return f'Follow the recipe for {subject} on the manual\'s page "Network files".'


# Rows and roles


def only_lines(layer: GisLayer) -> GisLayer:
    """Return the layer without its rows of points or polygons, which a warning names."""
    frame, name = layer
    if getattr(frame, "active_geometry_name", None) is None:
        raise InputError(f"{name} has no geometry, but a network needs a GIS layer of lines.")
    is_line = frame.geom_type.str.contains("Line")
    kinds = " and ".join(sorted(set(frame.geom_type[~is_line])))
    if not is_line.any():
        raise InputError(f"{name} has {kinds} geometries, but a network needs lines.")
    if not is_line.all():
        rows = listing(frame.index[~is_line].tolist())
        warn(f"{name} has {kinds} geometries, which are no streets. Rows left out: {rows}.")
    return GisLayer(frame[is_line], name)


def with_other_tags(layer: GisLayer) -> GisLayer:
    """Unpack the tags of an OpenStreetMap extract that GDAL or QGIS has read, and keep its ways."""
    frame = layer.frame
    if not {"other_tags", "highway"} <= {*frame.columns}:
        return layer
    found = [dict(_OTHER_TAG.findall(str(cell))) for cell in frame["other_tags"]]
    names = sorted(set().union(*found) - {*frame.columns})
    frame = frame.assign(**{name: [row.get(name) for row in found] for name in names})
    # The lines with no class are rivers, rails and fences.
    is_way = frame["highway"].fillna("").ne("") | (frame.get("route") == "ferry")
    if not is_way.any():
        raise InputError(f"{layer.name} has no streets: 'highway' is blank in every row.")
    return GisLayer(frame[is_way], layer.name)


def rows_of(frame: Any) -> list[Fields]:
    """Return the fields of each row in Python's own types, so that every format can save them."""
    table = frame.drop(columns=frame.geometry.name)
    table = table.reset_index([n for n in table.index.names if n is not None and n not in table])
    rows: list[Fields] = [{} for _ in range(len(table))]
    for field, column in table.items():
        # A column of whole numbers with a blank has become floats, which this turns back.
        for row, cell, blank in zip(rows, column.convert_dtypes(), column.isna(), strict=True):
            value = cell.tolist() if isinstance(cell, np.ndarray | np.generic) else cell
            if not blank and not is_missing(cleaned(value)):
                is_plain = isinstance(value, int | float | list)
                row[str(field)] = value if is_plain else str(value)
    return rows


def choose_fields(layer: GisLayer, fields: list[str], columns: Any) -> tuple[Fields, set[str]]:
    """Return the field for each tag, and the tags that `columns` names, if only as None.

    A tag that it does not name is read from its namesake. "level" has a list of one or two fields.
    """
    argument = arg("columns")
    if not isinstance(columns, Mapping):
        raise InputError(f"{argument} must be like {{'class': 'TYPE'}}, not {brief(columns)}.")
    spelled = {plain(field): field for field in fields}
    field_of: Fields = {tag: tag if tag in fields else spelled.get(tag) for tag in _TAGS}
    # OSMnx records the drawn direction of an undirected edge in the fields "from" and "to".
    for u, v, *others in (GMNS_ENDS, ("from", "to", "key")):
        if {u, v, *others} <= {*fields}:
            field_of.update(u=u, v=v)
    for role, field in columns.items():
        if (tag := _TAG_OF_ROLE.get(plain(role))) is None:
            raise InputError(f"{argument} has no role {brief(role)}.{_hint(role, [*_TAG_OF_ROLE])}")
        names = [] if field is None else [field]
        if tag == "level" and names and field not in fields:
            names = list(field) if isinstance(field, list | tuple) else str(field).split(",")
            if len(names) > 2:
                raise InputError(f"{argument}: 'level' is one field or two, not {brief(field)}.")
        for name in names:
            if name not in fields:
                raise InputError(f"{layer.name} has no field {brief(name)}.{_hint(name, fields)}")
        field_of[tag] = names if tag == "level" else field
    if not (field_of["u"] and field_of["v"]) and (columns.get("u") or columns.get("v")):
        raise InputError(f"{argument} must name both 'u' and 'v', or neither.")
    return field_of, {_TAG_OF_ROLE[plain(role)] for role in columns}


def _hint(word: Any, known: list[str]) -> str:
    """Return the most likely of the `known` names, or else list them."""
    return did_you_mean(word, known) or f" It has {listing(known, 30) or 'none'}."


def _word(cell: Any) -> str:
    """Return a cell as it is compared: 3, 3.0 and "3" are one word, and so are "A" and "a"."""
    return "" if cell is None else re.sub(r"^(-?\d+)\.0$", r"\1", str(cell).strip().casefold())


# Classes


def class_of(row: Fields, field: str | None = "highway") -> Any:
    """Return a row's class from `field`, or else from where the road prior would look for it."""
    return next((row[name] for name in (field, *tags.OTHER_CLASS_TAGS) if name in row), None)


def translate_classes(
    layer: GisLayer, rows: list[Fields], field: str | None, classes: Any
) -> tuple[GisLayer, list[Fields]]:
    """Give the rows their ``highway``, and return the layer and the rows that are not left out."""
    argument = arg("classes")
    if not isinstance(classes, Mapping):
        raise InputError(f"{argument} must be like {{'A Road': 'primary'}}, not {brief(classes)}.")
    for osm in classes.values():
        if osm is not None and _word(osm) not in _CLASSES:
            is_none = is_missing(_word(osm) or None)
            hint = " Write None to leave lines out." if is_none else _hint(osm, _CLASSES)
            raise InputError(f"{argument}: OpenStreetMap has no class {brief(osm)}.{hint}")
    osm_of = {_word(own): osm and _word(osm) for own, osm in classes.items()}
    cells = [class_of(row, field) for row in rows]
    # The rows have lost words such as "None" and "NA", which are blanks unless they are keys.
    for i, cell in enumerate(layer.frame.get(field, ())):
        if isinstance(cell, str) and _word(cell) and _word(cell) in osm_of:
            cells[i] = cell
    if field is None and all(cell is None for cell in cells):
        fact = no_effect("classes", "no field is read as the class")
        candidates = _candidates(rows, "class", lambda c: _word(c) in osm_of or _is_class(c), ())
        raise InputError(fact, *_offer("class", candidates))

    words = list(map(_word, cells))
    if unused := [own for own in classes if _word(own) not in words]:
        left = sorted({str(cell) for cell in cells if _word(cell) not in ("", *osm_of)})
        warn(f"{argument}: no row is {listing(unused)}.{did_you_mean(str(unused[0]), left)}")

    is_kept = [osm_of.get(word, word) is not None for word in words]
    if not any(is_kept):
        raise InputError(f"{argument} leaves out every row of {layer.name}.")
    for row, word, cell in zip(rows, words, cells, strict=True):
        highway = osm_of.get(word, cell)
        if row.get("highway", highway) != highway:
            row["highway_"] = row.pop("highway")
        if highway is not None:
            row["highway"] = highway
    kept = [row for row, keep in zip(rows, is_kept, strict=True) if keep]
    return GisLayer(layer.frame[is_kept], layer.name), kept


def _is_class(cell: Any) -> bool:
    """Say whether a cell holds classes, all of which the road prior knows."""
    names = tags.values(cell)
    return bool(names) and all(tags.as_highway(name) in _CLASSES for name in names)


# Directions, speeds and levels


def gmns_signs(rows: list[Fields]) -> list[int]:
    """Return 1 for each GMNS link that is one direction, and 0 for one that is not ``directed``."""
    return [int(str(row.get("directed")).lower() not in NO) for row in rows]


def _direction_word(cell: Any) -> str:
    return re.sub(r"(?<=\w)[\s_-]+", "", str(cell).strip().lower())


def one_way_signs(layer: GisLayer, rows: list[Fields], field: Any) -> list[int]:
    """Return 1 for a row that is one-way as drawn, -1 if against its line, and 0 if two-way."""
    # In OpenStreetMap, a roundabout is one-way without being tagged so.
    words = [_direction_word(row.get(field, row.get("junction") == "roundabout")) for row in rows]
    codes = tags.direction_codes(words, layer.frame.columns)
    sign = _SIGNS | {code: _SIGNS[word] for code, word in codes.items()}
    if wrong := [i for i, word in enumerate(words) if word not in sign]:
        first, *others = dict.fromkeys(str(rows[i][field]) for i in wrong)
        raise InputError(
            f"{layer.name}, row {layer.frame.index[wrong[0]]}: the one-way field {field!r} is "
            f"{brief(first)}, which is not understood"
            + (f", and nor is {listing(others, 5)}." if others else "."),
            "Rewrite the field in your GIS, with yes for one-way as drawn, -1 for one-way against "
            "the line, and no for two-way.",
            f"Or pass {arg('columns', {'oneway': None})} to make every street two-way.",
        )
    place = f"{layer.name}: in {field!r},"
    if {"t", "f"} & {*words} and not codes:
        warn(f"{place} T and F are read as true and false.", "For directions, write TF and FT.")
    if "n" in words and codes:
        warn(f"{place} N is read as two-way.", "If it means closed, remove those streets.")
    return [sign[word] for word in words]


def _is_direction(cell: Any) -> bool:
    return _direction_word(cell) in {*_SIGNS, "b", "ft", "tf"}


def mark_miles(layer: GisLayer, rows: list[Fields], field: str | None, unit: str | None) -> None:
    """Write speeds in miles an hour as OpenStreetMap does, where a bare number is in km/h."""
    bare = [row for row in rows if re.fullmatch(r"[\d.]+", str(row.get("maxspeed")))]
    if unit == "mph" or (unit is None and "mph" in str(field).lower()):
        for row in bare:
            row["maxspeed"] = f"{row['maxspeed']} mph"
    elif unit is None and bare and "foot" in layer.frame.crs.axis_info[0].unit_name:
        fact = f"{layer.name} is drawn in feet, but its speeds in {field!r} are read as km/h."
        warn(fact, passing("speed_unit", "mph", "if they are miles an hour"))


class Levels(NamedTuple):
    """The level of each row's line at its first and at its last vertex."""

    first: Floats
    last: Floats
    fields: list[str]
    is_named: bool


def named_levels(layer: GisLayer, rows: list[Fields], fields: list[str]) -> Levels:
    """Return the levels in one field, or in one for each end. A blank is the ground, 0."""
    ends = []
    for field in fields:
        levels = np.array([_level(row.get(field, 0)) for row in rows])
        if len(wrong := np.flatnonzero(~np.isfinite(levels))):
            raise InputError(
                f"{layer.name}, row {layer.frame.index[wrong[0]]}: the level {field!r} is "
                f"{brief(rows[wrong[0]][field])}.",
                "Write a number, such as 0 on the ground, 1 on a bridge and -1 in a tunnel.",
            )
        ends.append(levels)
    return Levels(ends[0], ends[-1], fields, True)


def _level(cell: Any) -> float:
    """Return a number, or 1 for yes and 0 for no, or else NaN."""
    try:
        return float(cell)
    except (TypeError, ValueError):
        return 1.0 if _word(cell) in YES else 0.0 if _word(cell) in NO else np.nan


def tagged_levels(rows: list[Fields], fields: list[str]) -> Levels:
    """Return the levels by OpenStreetMap's ``layer``, or else its ``bridge`` and ``tunnel``."""
    field_of = {tag: f for f in fields if (tag := f.lower()) in ("bridge", "tunnel", "layer")}
    # In a drawing that is not OpenStreetMap's, "layer" is the sheet that a line was drawn on.
    if field_of.keys() == {"layer"} and {"highway", "fclass"}.isdisjoint(fields):
        field_of = {}
    bridge, tunnel, layer = (field_of.get(tag, "") for tag in ("bridge", "tunnel", "layer"))

    def level(row: Fields) -> float:
        if 0 < abs(stated := _level(row.get(layer, 0))) <= 5:  # The tag runs from -5 to 5.
            return stated
        is_bridge = _word(row.get(bridge)) in (*YES, "viaduct")
        return is_bridge - (_word(row.get(tunnel)) in YES)

    levels = np.array(list(map(level, rows)) if field_of else [0] * len(rows), dtype=float)
    return Levels(levels, levels, list(field_of.values()), False)


# The outcome


class _Candidate(NamedTuple):
    """A field that might have a role, its values from the commonest on, and the share that fit."""

    field: str
    values: list[Any]
    fit: float


def warn_of_no_one_way(name: str, rows: list[Fields], field: Any, read: Collection[Any]) -> None:
    """Say that every street came out two-way. `field` was read for that, and `read` for others."""
    fact = f"{name}: no street came out one-way"
    if any("access_restrictions" in row for row in rows):
        warn(f"{fact}, since 'access_restrictions' is not read.", recipe("Overture's segments"))
        return
    candidates = [
        each
        for each in _candidates(rows, "oneway", _is_direction, read)
        if not any(map(_is_class, each.values))
        and any(_SIGNS.get(_direction_word(value)) != 0 for value in each.values)
    ]
    if len(rows) >= _TOWN or (candidates and not field):
        cause = f"by the field {field!r}" if field else "since no field is read for that"
        warn(f"{fact}, {cause}.", *_offer("oneway", candidates))


def judge_classes(name: str, rows: list[Fields], lengths: Floats, read: Collection[Any]) -> bool:
    """Warn if no classes were read, or if much of the rows' `lengths` has unknown ones.

    Return whether unknown classes were named.
    """
    length_of: Counter[str] = Counter()
    for row, length in zip(rows, lengths.tolist(), strict=True):
        cell = class_of(row)
        length_of["" if cell is None else str(cell)] += length
    if not any(length_of):
        candidates = _candidates(rows, "class", _is_class, read)
        if len(rows) >= _TOWN or candidates:
            fact = f"{name}: no classes of road were read, so a lane counts as much as a main road."
            warn(fact, *_offer("class", candidates))
        return False
    total = length_of.total()
    if (blank := length_of.pop("", 0)) > _MOST_BLANK * total:
        warn(
            f"{name}: {blank / total:.0%} of the length has no class, and is taken for a slow "
            "street that is open to all.",
            f"Give it one, as in {arg('classes', {'': 'residential'})}, or leave it out with "
            f"{arg('classes', {'': None})}.",
        )
    unknown = [own for own, _ in length_of.most_common() if not _is_class(own)]
    if (length := sum(length_of[own] for own in unknown)) > _MOST_UNKNOWN * total:
        translate, omit = (arg("classes", {unknown[0]: osm}) for osm in ("primary", None))
        warn(
            f"{name}: {length / total:.0%} of the length has a class that is not known, and is "
            f"taken for a slow street that is open to all: {listing(unknown)}.",
            f"Translate each into OpenStreetMap's, as in {translate}, or leave its lines out, as "
            f"in {omit}.",
        )
        return True
    return False


def _candidates(
    rows: list[Fields], role: str, fits: Callable[[Any], bool], read: Collection[Any]
) -> list[_Candidate]:
    """Return the fields that are not yet `read` and that hold a few codes, the best fit first."""
    found = []
    for field in dict.fromkeys(field for row in rows for field in row if field not in read):
        cells = [row[field] for row in rows if field in row]
        # A code is a word or a small whole number, and not a measure or a list.
        if not all(isinstance(cell, str) or cell in range(-9, 100) for cell in cells):
            continue
        tally = Counter(cells)
        if role == "class" and all(map(_is_direction, tally)):
            continue
        if len(tally) <= _MOST_CODES[role]:
            fit = sum(map(fits, tally)) / len(tally)
            is_varied = len(tally) > 1 or len(cells) < len(rows)
            if fit > 1 / 2 or (is_varied and len(tally) < len(cells)):
                found.append(_Candidate(field, [value for value, _ in tally.most_common()], fit))
    if any(each.fit > 1 / 2 for each in found):
        found = [each for each in found if each.fit]
    return sorted(found, key=lambda each: (-each.fit, not isinstance(each.values[0], str)))


def _offer(role: str, candidates: list[_Candidate]) -> list[str]:
    """Return the remedies for a role that no field fills."""
    shown = [f"{each.field!r} ({listing(each.values, 3)})" for each in candidates]
    example = arg("columns", {role: candidates[0].field if candidates else "FIELD"})
    return [
        f"Fields that might serve: {listing(shown, 3, quote=False)}." if shown else "",
        f"Name the field that says so, as in {example}, "
        f"or pass {arg('columns', {role: None})} if none does.",
    ]
