"""Give each column of a count table its role, such as "u", "lon" or "count".

A column gets a role from the name that the user gives, or else from a usual name, or else from what
it holds. In a wide table, each period, direction or class has its own column of counts.

The other columns stay unread, but one of them may still say that two rows are of different days,
classes or directions. The guards at the end of this module ask about those that look as if they do.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Mapping, Sequence
from difflib import get_close_matches
from functools import partial
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Ints
from ..._utils.errors import Advice, InputError, arg, brief, listing, message_of, passing, warn
from ..._utils.files import cleaned, plain, readings
from ..._utils.signatures import did_you_mean
from ...roads._vehicles import PROFILES, profile_name, read_vehicles
from . import words
from .ids import GraphIds
from .snap import holds_position, is_line
from .table import MOST_COUNTS, Coded, Counts, Groups, Remedy, Table, as_role, check_size, several
from .times import (
    BY_PERIOD,
    SPAN_OR_OFFSET,
    TO_STEPS,
    Clock,
    Steps,
    are_ends,
    iso_days,
    read_clock,
    settle_offsets,
    whole_days,
    with_offsets,
)
from .words import DAY, HOUR, as_text, compass

TURNS = "For turns, see the recipe 'Turning movements' in the manual's page on counts."
_BY_CLASS = passing("classes", {"car": "NAME", "truck": "NAME"}, "if classes have a column each")
_AB_BA = passing("columns", {"ab": "NAME", "ba": "NAME"}, "if a link's directions have one each")
_FLAWS = {
    "unsaved": "the {role} is a formula with no value. Open the workbook and save it again.",
    "merged": "the count is merged with the one above.",
    "cut": "{first} starts a row that ends before its count. "
    "Delete it if it is a note; otherwise the file may be cut short.",
}
_SPELT_ALIKE = 0.85
"""This ratio of `difflib` allows about one slip in a word, as in "comodity"."""


class HeaderScore(NamedTuple):
    """How much a row looks like the header. Scores are compared field by field."""

    is_usable: bool = False
    """Whether it names both a count and a place."""
    roles: int = 0
    """How many roles it names. A single one counts as none, since it may belong to a title."""
    words: int = 0
    """How many cells it has, if they are all words. A single cell is never a header."""


class CountColumns(NamedTuple):
    """The columns that add up to one count in each row, and what their header says of it."""

    columns: list[int]
    commodity: Hashable = None
    when: Clock | None = None
    direction: Any = None


# Names


def _called(names: Sequence[Any], name: Any) -> list[int]:
    """Return the columns of this name, or failing that of this name in another case or unit."""
    exact = [i for i, cell in enumerate(names) if str(cell).strip() == str(name)]
    return exact or [i for i, cell in enumerate(names) if plain(cell) == plain(name) != ""]


def _find_roles(renamed: Mapping[str, Any], cells: Sequence[Any]) -> dict[str, list[int]]:
    """Return the columns that are named for each role. `renamed` has the user's own names."""
    columns_of = {
        role: [i for name in several(names) for i in _called(cells, name)]
        for role, names in renamed.items()
    }
    taken = {i for positions in columns_of.values() for i in positions}
    free = [(i, plain(cell)) for i, cell in enumerate(cells) if i not in taken]
    for role, others in words.SPELLINGS.items():
        if role not in renamed:
            exact = [i for i, name in free if name == plain(role)]
            spellings = others.replace("_", "").split()
            columns_of[role] = exact or [i for i, name in free if name in spellings]
    if not (columns_of.get("u") and columns_of.get("v")) and columns_of.get("node"):
        # Beside a node, a lone "source" says where the count came from.
        columns_of = {r: i for r, i in columns_of.items() if r not in ("u", "v") or r in renamed}
    return {role: positions for role, positions in columns_of.items() if positions}


def score_header(renamed: Mapping[str, Any], cells: Sequence[Any]) -> HeaderScore:
    """Rank a row by how much it looks like the header."""
    roles = _find_roles(renamed, cells)
    texts = [str(cell) for cell in map(cleaned, cells) if cell is not None]
    are_words = all(not readings(text) or words.TIME_LABEL.fullmatch(text) for text in texts)
    return HeaderScore(
        is_usable="count" in roles and bool(_has_ids(roles) or _coordinates(roles)),
        roles=len(roles) if len(roles) > 1 else 0,
        words=len(texts) if are_words and len(texts) > 1 else 0,
    )


def _has_ids(roles: Collection[str]) -> bool:
    return "node" in roles or "edge_id" in roles or {"u", "v"} <= {*roles}


def _coordinates(roles: Collection[str]) -> list[tuple[str, ...]]:
    """Return the kinds of coordinates, such as lon and lat, that these roles make up."""
    return [axes for axes in words.POINTS if {*axes} <= {*roles}]


def _named(table: Table, name: Any) -> list[int]:
    """Return the column of this name, or several if the row above tells them apart."""
    columns = _called(table.names, name)
    if len(columns) != 1 and not _are_grouped(table, columns):
        wrong = "several columns are" if columns else "no column is"
        hint = "" if columns else did_you_mean(name, filter(None, table.names))
        raise table.header_error(f"{wrong} called {brief(name)}: {_all_names(table)}.{hint}")
    return columns


def _all_names(table: Table) -> str:
    return listing([name for name in table.names if name is not None], 30)


def _names_above(table: Table) -> dict[int, Any]:
    """Return the cell above each column's name. One above the first column is taken for a title.

    A merged cell is saved only in its first column. So a cell also covers the blanks to its right
    where the names below repeat, or all of them if it is alone in its row.
    """
    pairs = list(zip_longest(table.names, [None, *table.above[1:]]))
    alone = sum(above not in (None, name) for name, above in pairs) == 1
    groups = {}
    last = None
    for i, (name, above) in enumerate(pairs):
        last = groups[i] = above or (last if alone or table.names.count(name) > 1 else None)
    return groups


def _are_grouped(table: Table, columns: list[int]) -> bool:
    """Say whether several columns of one name each have a different cell above them."""
    above = _names_above(table)
    return len({above[i] for i in columns} - {None}) == len(columns) > 1


# Roles


def lay_out(table: Table, graph: GraphIds | None, steady: bool) -> list[CountColumns]:
    """Select a table's rows, give its columns their roles, and return those that hold counts.

    `graph` is None if the rows must be placed by coordinates.
    """
    options = table.options
    for names in options.renamed.values():
        for name in several(names):
            _named(table, name)  # This refuses a name that no column has.
    for name, wanted in (options.where or {}).items():
        _select(table, name, wanted)
    listed = _give_roles(table, graph)

    by_direction = table.roles.keys() & {"ab", "ba"}
    if (by_direction or options.classes) and "count" in table.roles:
        table.unread.append(table.roles.pop("count"))
    if by_direction:
        counted = _of_directions(table)
    elif options.classes:
        counted = _of_classes(table)
    else:
        counted = _find_counts(table, listed, steady)
    table.counting = [i for group in counted for i in group.columns]
    table.unread = [i for i in table.unread if i not in table.counting]

    if not (table.kind == "edges" or _has_ids(table.roles) or table.by_coordinates):
        raise _no_place(table, graph)
    _check_units(table)
    _check_spellings(table)
    _check_rows(table)
    check_size(table.name, len(table.labels) * len(counted), MOST_COUNTS, "counts")
    return counted


def _give_roles(table: Table, graph: GraphIds | None) -> list[int]:
    """Sort the columns into their kinds. If several are named as the count, return those."""
    options = table.options
    columns_of = _find_roles(options.renamed, table.names)
    names_several = len(several(options.renamed.get("count"))) > 1
    is_wide = names_several or _are_grouped(table, columns_of.get("count", []))
    listed = columns_of.pop("count", []) if is_wide else []
    table.timed = [*columns_of.pop("date", []), *columns_of.pop("time", [])]
    if table.kind != "edges":  # There, the column "edges" holds the keys of a mapping.
        _choose_place(table, columns_of, graph)
    for role, positions in columns_of.items():
        if len(positions) > 1:
            twins = listing(table.titles(positions))
            raise table.header_error(f"the columns {twins} each give the {role}.", "Keep one.")
        table.roles[role] = positions[0]
    table.ignored = [i for name in several(options.ignore) for i in _called(table.names, name)]
    taken = {*table.roles.values(), *table.timed, *listed, *table.ignored}
    for i, name in enumerate(table.names):
        if name is None or name == table.geometry or i in taken:
            continue
        if side := _side_role(table, i):
            table.roles[side] = i
        else:
            table.unread.append(i)
    return listed


def _no_place(table: Table, graph: GraphIds | None) -> InputError:
    """Return the error for a table in which no column says where the counts were taken."""
    lacking = f"among the columns {_all_names(table)} there is no lon and lat (or x and y)"
    by_role = as_role("lon", "NAME", "and the like to say which column is which")
    if graph is None:
        return table.header_error(f"{lacking}.", by_role)
    attributes = graph.attribute_names()
    shared = [name for name in table.titles(table.unread) if name in attributes]
    name = min(shared or ["NAME"], key=lambda name: "id" not in name.lower())
    by_id = passing("edge_id", name, "if that column holds an id that the edges carry")
    return table.header_error(f"{lacking}, nor a node, nor an edge's u and v.", by_id, by_role)


def _select(table: Table, name: Any, wanted: Any) -> None:
    """Keep the rows that have one of the wanted values in a column."""

    def form(cell: Any) -> str:
        """Return what two spellings of one value have in common."""
        text = str(read_clock(cell) or as_text(cell)).strip().casefold()
        return str(int(text)) if text.isdecimal() else re.sub(r"(?<=\d) 00:00$", "", text)

    column = _named(table, name)[0]
    values = table.values(column)
    forms = set(map(form, several(wanted)))
    days = iso_days(map(form, values))
    chosen = {cell for cell in values if {form(cell), days[form(cell)]} & forms}
    if not chosen:
        raise table.error(f"no row has {brief(wanted)} in {brief(name)}, only {listing(values)}.")
    table.keep(table.columns[column].where(chosen.__contains__))


def _choose_place(table: Table, columns_of: dict[str, list[int]], graph: GraphIds | None) -> None:
    """Leave in `columns_of` only one way to place the rows: by ids, or by one kind of coordinates.

    Ids go first, unless the user names a coordinate. Beside coordinates, however, "from" and "to"
    are often the names of cross streets, so they are ids only if one of them is a node.
    """
    renamed = table.options.renamed
    ids = {*words.IDS, "edges"}
    coordinates = {role for axes in words.POINTS for role in axes}
    named = {role for role in coordinates if renamed.get(role) is not None}
    if table.geometry is not None and "position" not in renamed:
        columns_of["position"] = _called(table.names, table.geometry)
    elif not _coordinates(columns_of) and "position" not in renamed:
        free = sorted({*range(len(table.names))}.difference(*columns_of.values()))
        if positions := [i for i in free if table.mostly(i, holds_position)]:
            columns_of["position"] = positions[:1]

    by_ids = graph is not None and _has_ids(columns_of) and not named
    has_only_ends = columns_of.keys().isdisjoint(("node", "edge_id"))
    if graph and by_ids and has_only_ends and _coordinates(columns_of):
        by_ids = any(graph.nodes.matches(cell) for cell in table.values(columns_of["u"][0]))
    if by_ids:
        kept = {"edge_id"} if "edge_id" in columns_of else ids
    elif table.geometry is not None and "position" in columns_of:
        kept = {"position"}
    else:
        kept = set(min(_coordinates(columns_of), key=lambda axes: axes[0] not in named, default=()))
    for role in (ids | coordinates | {"edge_id"}) - kept:
        columns_of.pop(role, None)
    if "position" in columns_of:
        table.has_lines = any(map(is_line, table.values(columns_of["position"][0])[:200]))


def _side_role(table: Table, column: int) -> str | None:
    """Return "station", "direction" or "unit" if an unread column is the first to give that."""
    name = table.names[column]
    if not table.has_settled("station") and name in words.STATION:
        return "station"
    if not table.has_settled("heading", "direction") and words.DIRECTION.occur_in(name):
        known = table.mostly(column, lambda c: compass(c) is not None or words.is_both_ways(c))
        # Words on a line are labels, but numbers may be anything, such as a directional factor.
        known |= table.has_lines and not table.mostly(column, lambda c: readings(str(c)))
        if known or not table.by_coordinates or plain(name) in ("direction", "dir"):
            return "direction"
    if not table.has_settled("unit") and "unit" in plain(name):
        return "unit" if any(map(words.rate, table.values(column)[:20])) else None
    return None


# The columns of counts


def _of_directions(table: Table) -> list[CountColumns]:
    """Return the columns of a link's two directions: "ab" is from u to v, or as it is drawn."""
    if table.options.classes or table.options.renamed.get("count"):
        raise table.error(f"ab and ba name the counts, so leave out count and {arg('classes')}.")
    roles = [role for role in ("ab", "ba") if role in table.roles]
    return [CountColumns([table.roles.pop(role)], direction=role.upper()) for role in roles]


def _of_classes(table: Table) -> list[CountColumns]:
    """Return the columns of the user's classes.

    The columns of one class add up. If their names repeat under several periods or directions, they
    add up within each of those.
    """
    counted = []
    for commodity, names in (table.options.classes or {}).items():
        columns = [i for name in several(names) for i in _named(table, name)]
        repeat = len(columns) > len(several(names))
        groups = _spread(table, columns, _names_above(table)) if repeat else [CountColumns(columns)]
        if not groups:
            raise table.header_error("the row above it has neither periods nor directions.")
        counted += [group._replace(commodity=commodity) for group in groups]
    return counted


def _find_counts(table: Table, listed: list[int], steady: bool) -> list[CountColumns]:
    """Return one column of counts, or one for each period, direction and known vehicle."""
    free = listed or table.unread
    numeric = [i for i in free if table.mostly(i, lambda cell: readings(str(cell)))]
    counted = _spread(table, free, dict(enumerate(table.names)), _names_above(table))
    if "count" in table.roles:
        counted = [CountColumns([table.roles["count"]])]
    if "count" not in table.options.renamed and "commodity" not in table.roles:
        counted = _for_unmotorised(table, counted, numeric)
    if "count" in table.roles:
        return counted
    read = [i for group in counted for i in group.columns]
    # Each column must have a meaning of its own, and none that the user listed may be left over.
    if len(counted) == len(read) >= max(1, len(listed)):
        beside = table.titles(i for i in numeric if i not in read and {i - 1, i + 1} & {*read})
        if beside and counted[1:] and any(group.commodity for group in counted):
            used = listing(table.titles(read))
            fact = f"counts are read from {used}, but not from {listing(beside)}."
            table.warn(fact, _BY_CLASS, passing("ignore", beside, "if these are not classes"))
        return counted
    # For a steady flow, a lone column such as AADT is the count.
    likely = [i for i in numeric if words.is_measure(table.names[i])]
    likely = [i for i in likely if not words.SCALED.occur_in(table.names[i])] or likely
    if steady and not listed and len(likely) == 1:
        return [CountColumns(likely)]
    raise _no_count(table, numeric, table.titles(likely), bool(listed))


def _no_count(table: Table, numeric: list[int], likely: list[str], are_named: bool) -> InputError:
    """Return the error for a table whose counts cannot be told among its `numeric` columns.

    Those in `likely` are named as counts are. The shortest is advised, as AADT before TR_AADT.
    """
    lacking = "there is no count."
    if are_named:
        lacking = "those named as counts are not all periods, directions or known vehicles."
    elif table.by_coordinates and table.geometry is None:
        lacking += " A table at coordinates has lon and lat (or x and y) and count."
    if numeric:
        lacking += f" These hold numbers: {listing(table.titles(numeric), 30)}."
    is_ambiguous = len(likely) > 1 and not are_named
    choice = min(likely, key=len) if is_ambiguous else "NAME"
    remedies: list[Remedy] = [as_role("count", choice, "if that has the whole count")]
    if len(numeric) > 1:
        parts = "lanes or both directions" if table.by_coordinates else "lanes"
        as_parts = passing("classes", {"all": ["NAME", "NAME"]}, f"to add up {parts}")
        remedies += [_BY_CLASS, _AB_BA, as_parts]
    if any(table.names[i] in words.MOVEMENT for i in numeric):
        remedies.append(TURNS)
    if is_ambiguous:
        return table.header_error(f"each of {listing(likely)} may be the count.", *remedies)
    return table.header_error(f"among the columns {_all_names(table)} {lacking}", *remedies)


def _for_unmotorised(
    table: Table, counted: list[CountColumns], numeric: list[int]
) -> list[CountColumns]:
    """Keep a total of all traffic from being read as the count of cyclists or of pedestrians.

    This applies if the user's vehicles are all of those kinds. Their own columns are then read.
    """
    vehicles = read_vehicles(table.options.vehicles or "car")
    if not all(vehicle.mode in ("bicycle", "pedestrian") for vehicle in vehicles.values()):
        return counted
    columns = {
        name: [i for i in numeric if profile_name(table.names[i]) == vehicle.mode]
        for name, vehicle in vehicles.items()
    }
    wanted = set().union(*columns.values())
    has_total = any(group.commodity in words.TOTAL for group in counted)
    if not has_total and wanted <= {i for group in counted for i in group.columns}:
        return counted
    is_simple = "count" not in table.roles and not any(g.when or g.direction for g in counted)
    if is_simple and all(len(matches) == 1 for matches in columns.values()):
        table.unread = [i for i in table.unread if i not in numeric]
        return [CountColumns(matches, name) for name, matches in columns.items()]
    question = f"which column counts {listing(list(vehicles))}? There are {_all_names(table)}."
    raise table.header_error(question, as_role("count", "NAME", "to name it"))


def _spread(table: Table, columns: list[int], *rows: dict[int, Any]) -> list[CountColumns]:
    """Group columns by the period, direction or class that each row of the header gives them.

    Each of `rows` holds a header row's cell for every column, and gives at most one of the three.
    """
    facets: dict[str, dict[int, Any]] = {}
    readers: dict[str, Any]
    readers = {"when": partial(_periods, table), "direction": _directions, "commodity": _vehicles}
    for row in rows:
        names = {i: row[i] for i in columns if row[i] is not None}
        for facet, read in readers.items():
            meanings = read(names)
            one_span = facet == "when" and any(clock.length for clock in meanings.values())
            if facet not in facets and (len(meanings) > 1 or one_span):
                facets[facet] = meanings
                columns = list(meanings)
                break
    groups = defaultdict(list)
    for i in columns if facets else ():
        groups[tuple((facet, meanings[i]) for facet, meanings in facets.items())].append(i)
    return [CountColumns(members, **dict(meaning)) for meaning, members in groups.items()]


def _periods(table: Table, names: dict[int, Any]) -> dict[int, Clock]:
    """Return the period of each column whose name gives one.

    The names may be times. Or they may differ only in a number, which is then a year, an hour, or
    the number of one of the 24, 48 or 96 parts of a day.
    """
    stamps, doubt = settle_offsets(names.values())
    if doubt:
        table.warn(doubt, SPAN_OR_OFFSET)
    times = {i: _time_in_name(stamps.get(name, name)) for i, name in names.items()}
    clocks = {i: clock for i, clock in times.items() if clock}
    all_day = words.whole_days_among(names.values())
    clocks |= {i: Clock(names[i]) for i in clocks if names[i] in all_day}
    if are_ends(clocks.values()):
        return {i: Clock(clock.day, None, clock.stop or clock.start) for i, clock in clocks.items()}
    if len(clocks) > 1 or any(clock.length for clock in clocks.values()):
        clocks = dict(zip(clocks, whole_days(list(clocks.values())), strict=True))
        clocks = with_offsets(clocks, {i: stamps.get(names[i], names[i]) for i in clocks})
        table.stamped |= {names[i]: clocks[i] for i in clocks if names[i] in stamps}
        return clocks
    series: dict[tuple[str, str], dict[int, int]] = defaultdict(dict)
    for i, name in names.items():
        if match := re.fullmatch(r"(\D*)(\d+)(\D*)", as_text(name)):
            series[match[1], match[3]][i] = int(match[2])
    for (prefix, _), numbered in series.items():
        numbers = list(numbered.values())
        n = len(numbers)
        first = min(numbers)
        if n in (24, 48, 96) and first <= 1 and numbers == [*range(first, first + n)]:
            return {i: Clock("", k * DAY / n, (k + 1) * DAY / n) for k, i in enumerate(numbered)}
        if n > 1 and prefix in words.HOURS and max(numbers) < 24:
            return {i: Clock("", h * HOUR, (h + 1) * HOUR) for i, h in numbered.items()}
        if n > 1 and all(words.TIME_LABEL.fullmatch(str(number)) for number in numbers):
            return {i: Clock(str(year)) for i, year in numbered.items()}
    return {}


def _time_in_name(cell: Any) -> Clock | None:
    """Read a column's name such as "07:00", "vol_0700-0800", "7-8" or "AM peak" as a time."""
    clock = read_clock(cell) or read_clock(re.sub(r"^[^\W\d]+[ _]*", "", str(cell)))
    if clock is None and (bare := read_clock(cell, True)) and bare.stop is not None:
        return bare
    if clock is None and str(cell)[0].isalpha() and words.TIME_LABEL.fullmatch(str(cell)):
        return Clock(str(cell))
    return clock


def _directions(names: dict[int, Any]) -> dict[int, Any]:
    """Return the names that are compass points, but for single letters, which may be anything."""
    return {i: name for i, name in names.items() if str(name)[1:] and compass(name) is not None}


def _vehicles(names: dict[int, Any]) -> dict[int, str]:
    """Return the commodity of each column that is named for a vehicle or for their total."""
    known = {i: plain(n) for i, n in names.items() if n in words.VEHICLE or n in words.TOTAL}
    return {i: word[:-1] if word[:-1] in PROFILES else word for i, word in known.items()}


# Checks


def _check_units(table: Table) -> None:
    """Refuse a column in a unit that cannot be converted, unless the user has named it."""
    options = table.options
    counts = [("count", i) for i in table.counting if not options.classes]
    for role, i in (*table.roles.items(), *counts):
        name = table.title(i)
        if role in words.STEPS:
            is_wrong = words.TIME_UNIT.occur_in(name)
        else:
            rate = words.rate(name)
            odd_rate = words.PER.occur_in(name) and not (rate or read_clock(name) or options.unit)
            odd_sd = role == "sd" and rate not in (None, words.rate(table.names[table.counting[0]]))
            is_odd = bool(words.SCALED.occur_in(name) or odd_rate or odd_sd)
            is_wrong = role in ("count", "sd") and is_odd
        if is_wrong and role not in options.renamed:
            unit = "steps" if role in words.STEPS else "numbers of agents"
            advice = f"Convert it, or pass {arg('columns', {role: name})} if it already does."
            raise table.header_error(f"the column {name!r} must hold {unit}.", advice)


def _check_rows(table: Table) -> None:
    """Refuse flaws in the cells that are read, and drop the rows that have none of those cells."""
    side = ("station", "direction", "unit")
    used = {i: role for role, i in table.roles.items() if role not in side}
    used |= dict.fromkeys(table.counting, "count")
    role_of = dict.fromkeys(table.timed, "time") | used
    row_of = {label: row for row, label in enumerate(table.labels)} if table.flaws else {}
    for (label, i), flaw in table.flaws.items():
        if label in row_of and i in role_of and (role_of[i] == "count" or flaw == "unsaved"):
            first = brief(table.columns[0][row_of[label]])
            raise table.row_error(row_of[label], _FLAWS[flaw].format(role=role_of[i], first=first))
    filled = [table.columns[i].where(lambda cell: cell is not None) for i in used]
    table.keep(np.any(filled, axis=0))


# The columns that are not read. Each guard runs at the stage where its doubt would do harm.


def _check_spellings(table: Table) -> None:
    """Ask about an unread column whose name is nearly that of a role."""
    wanted = [*words.STEPS, "commodity", "sd", "complete"]
    wanted += ["heading"] if table.by_coordinates else words.IDS
    absent = {plain(role): role for role in wanted if not table.has_settled(role)}
    for i in table.unread:
        for near in get_close_matches(plain(table.names[i]), absent, 1, _SPELT_ALIKE):
            raise table.question(i, absent[near], absent[near], "if so", "if not")


def check_unread_times(table: Table, times: Coded[Any], seconds: float | None) -> None:
    """Refuse rows that are taken for one time, though a column that looks like a time differs."""
    if table.options.goes_without(*words.TIME_ROLES):
        return
    timelike = [i for i in table.unread if i in table.time_kinds]
    for i in _varying(table, np.arange(len(table.labels)), times.codes, timelike):
        name = table.title(i)
        fact = f"the rows differ in {name!r}, which is not read as a time."
        remedies = [
            passing("where", {name: table.values(i)[-1]}, "to read the rows of one time"),
            passing("ignore", name, "if the rows may be taken together anyway"),
        ]
        if any(isinstance(when, Steps) for when in times.items):
            table.warn(fact, *remedies)
            continue
        if table.options.gives_time:
            given = "interval" if table.options.step is None else "step"
            remedies.append(Advice(f"Leave out {arg(given)} to read its times."))
        if not seconds:
            role = "date" if table.time_kinds[i] == "label" else "time"
            when_snapping = Advice(as_role(role, name, "to snap_counts"), key="python")
            remedies += [TO_STEPS, BY_PERIOD, when_snapping]
        raise table.error(fact, *remedies)


def check_unread_commodities(table: Table, names: Sequence[Hashable] | None) -> None:
    """Ask about an unread column of which at least half the words are vehicles or commodities."""
    if table.options.classes or table.has_settled("commodity"):
        return
    named = {word for word in map(plain, names or ()) if not word.isdecimal()}
    fewest = 1 if names else 2  # A single kind may be everybody.
    for i in table.unread:
        cells = {plain(cell) for cell in table.values(i) if isinstance(cell, str)}
        kinds = sum(cell in named or cell in words.VEHICLE for cell in cells)
        if fewest <= len(cells) <= 2 * kinds:
            if_not = "if every row counts all agents"
            raise table.question(i, "commodity", "commodity", "if so", if_not)


def check_unread_directions(table: Table) -> None:
    """Before rows are taken for both directions, ask about any column that may give only one."""
    if not table.by_coordinates or table.has_settled("heading", "direction"):
        return
    for i in table.unread:
        name = table.names[i]
        cells = set(map(str, table.values(i)))
        by_name = words.DIRECTION.occur_in(name)
        is_an_angle = words.ORIENTATION.occur_in(name)
        has_points = table.mostly(i, lambda cell: compass(cell) is not None)
        by_cells = has_points and not words.describes_place(name)
        if cells <= {"Y", "N"} or not (by_name or is_an_angle or by_cells):
            continue
        if_so = "if so, once it holds compass points or degrees"
        if_not = "if each row counts both directions"
        question = table.question(i, "heading", "direction of travel", if_so, if_not)
        # "SW" and "southbound" are directions, but "South West" is as often a district. An angle
        # is as often that of the street, or of the counter's symbol on a map.
        is_plain = any(len(cell) <= 2 or "bound" in cell.lower() for cell in cells)
        if by_name or (by_cells and is_plain):
            raise question
        warn(message_of(question))


def warn_of_unread_kinds(table: Table, counts: Counts) -> None:
    """Name the unread columns that sort the rows of one time into a few kinds, as a day would.

    Rows that have steps are not checked, since they have said when they were counted.
    """
    doubtful = [i for i in table.unread if _is_category(table, i)]
    if not doubtful or table.options.goes_without(*words.TIME_ROLES):
        return
    has_no_steps = counts.when.where(lambda when: not isinstance(when, Steps))
    rows = counts.series.where(lambda series: series.table is table) & has_no_steps
    if varying := _varying(table, counts.row[rows], counts.when.codes[rows], doubtful):
        names = table.titles(varying)
        table.warn(
            f"the rows differ in {listing(names)}, which is not read, and are taken together.",
            passing("where", {names[0]: table.values(varying[0])[0]}, "to read only some"),
            passing("ignore", names, "if that is right"),
        )


def _is_category(table: Table, column: int) -> bool:
    """Say whether a column sorts rows into a few kinds, as a weekday or a week's number would.

    It does if it has at most 12 different words, or only numbers that could be weeks, minutes or
    quarters of an hour. A column that describes the place or counts a vehicle does not.
    """
    name = re.sub(r"[\W_]+", " ", table.title(column))
    if words.describes_place(name) or any(word in words.VEHICLE for word in name.split()):
        return False
    texts = [as_text(cell) for cell in table.given(column)[:100]]
    if not all(map(readings, texts)):
        return len(table.values(column)) <= 12
    # Beside several columns of counts, this is likely to count another class, or their total.
    if len(table.counting) > 1 and (column > min(table.counting) or words.is_measure(name)):
        return False
    clocks = (read_clock(text, bare=True) for text in texts)
    are_quarters = all(clock and (clock.start or 0) % (HOUR / 4) == 0 for clock in clocks)
    return are_quarters or all(text.isdecimal() and int(text) <= 60 for text in texts)


def _varying(table: Table, rows: Ints, times: Ints, columns: list[int]) -> list[int]:
    """Return the columns in which two of these rows differ though their times are the same."""

    def varies(column: Coded[Any]) -> bool:
        filled = column.where(lambda cell: cell is not None)[rows]
        return bool(Groups(times[filled]).differ(column.codes[rows[filled]]).any())

    return [i for i in columns if varies(table.columns[i])]
