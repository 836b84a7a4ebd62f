"""Give each column of a count table its role, such as "u", "lon" or "count".

A column gets a role from the name that the user gives, or else from a usual name, or else from what
it holds. In a wide table, each period, direction or class has its own column of counts.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Mapping, Sequence
from difflib import get_close_matches
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from ..._utils.errors import Argument, InputError, brief, listing, passing
from ..._utils.files import cleaned, plain, readings
from ...roads._vehicles import PROFILES, profile_name, read_vehicles
from . import words
from .ids import GraphIds
from .options import TURNS, as_role, several
from .snap import holds_position, is_line
from .table import Table
from .times import Clock, are_ends, iso_days, read_clock, whole_days
from .words import DAY, HOUR, as_text, compass

_BY_CLASS = passing("classes", {"car": "NAME", "truck": "NAME"}, "if classes have a column each")
_AB_BA = passing("columns", {"ab": "NAME", "ba": "NAME"}, "if a link's directions have one each")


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
            columns_of[role] = exact or [
                i for i, name in free if name in others.replace("_", "").split()
            ]
    if not (columns_of.get("u") and columns_of.get("v")) and columns_of.get("node"):
        # Beside a node, a lone "source" says where the count came from.
        columns_of = {r: i for r, i in columns_of.items() if r not in ("u", "v") or r in renamed}
    return {role: positions for role, positions in columns_of.items() if positions}


def score_header(renamed: Mapping[str, Any], cells: Sequence[Any]) -> tuple[bool, int, int]:
    """Rank a row by how much it looks like the header.

    The score says whether the row names both a count and a place, how many roles it names, and how
    many cells it has if they are all words.
    """
    columns_of = _find_roles(renamed, cells)
    texts = [str(cell) for cell in map(cleaned, cells) if cell is not None]
    worded = all(not readings(text) or words.TIME_LABEL.fullmatch(text) for text in texts)
    usable = "count" in columns_of and bool(_has_ids(columns_of) or _coordinates(columns_of))
    # A single known word may belong to a title, and a single cell is never a header.
    return usable, len(columns_of) * (len(columns_of) > 1), len(texts) * (worded and len(texts) > 1)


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
        hint = "" if columns else suggestion(name, table.names)
        raise table.header_error(f"{wrong} called {brief(name)}: {_all_names(table)}.{hint}")
    return columns


def suggestion(name: Any, names: Sequence[Any]) -> str:
    """Return " Did you mean ...?" with the column's name that is most like `name`, or ""."""
    spelled = {plain(other): other for other in names}
    similar = get_close_matches(plain(name), spelled, 1)
    return f" Did you mean {brief(spelled[similar[0]])}?" if similar else ""


def _all_names(table: Table) -> str:
    return listing([name for name in table.names if name is not None], 30)


def _names_above(table: Table) -> dict[int, Any]:
    """Return the cell above each column's name. One above the first column is taken for a title.

    A merged cell is saved only in its first column. So a cell also covers the blanks to its right
    where the names below repeat, or all of them if it is alone in its row.
    """
    pairs = list(zip_longest(table.names, [None, *table.above[1:]]))
    alone = sum(above not in (None, name) for name, above in pairs) == 1
    groups, last = {}, None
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
            _named(table, name)
    for name, wanted in (options.where or {}).items():
        _select(table, name, wanted)
    columns_of = _find_roles(options.renamed, table.names)
    wide = several(options.renamed.get("count"))[1:] or _are_grouped(
        table, columns_of.get("count", [])
    )
    listed = columns_of.pop("count", []) if wide else []
    table.timed = [*columns_of.pop("date", []), *columns_of.pop("time", [])]
    by_key = table.kind == "edges"  # Its column "edges" holds the keys of a mapping.
    if not by_key:
        _choose_place(table, columns_of, graph)
    for role, positions in columns_of.items():
        if len(positions) > 1:
            twins = listing(table.titles(positions))
            raise table.header_error(f"the columns {twins} each give the {role}. Keep one.")
        table.roles[role] = positions[0]
    table.ignored = [i for name in several(options.ignore) for i in _called(table.names, name)]
    taken = {*table.roles.values(), *table.timed, *listed, *table.ignored}
    taken |= {i for i, name in enumerate(table.names) if name == table.geometry}
    table.unread = [i for i, name in enumerate(table.names) if name is not None and i not in taken]
    for i in table.unread[:]:
        if side := _side_role(table, i):
            table.roles[side] = i
            table.unread.remove(i)

    by_direction = table.roles.keys() & {"ab", "ba"}
    if (by_direction or options.classes) and "count" in table.roles:
        table.unread.append(table.roles.pop("count"))
    if by_direction:
        counted = _of_directions(table)
    else:
        counted = _of_classes(table) if options.classes else _find_counts(table, listed, steady)
    table.counting = [i for group in counted for i in group.columns]
    table.unread = [i for i in table.unread if i not in table.counting]
    if not (by_key or _has_ids(table.roles) or table.by_coordinates):
        raise _no_place(table, graph)
    _check_units(table)
    _check_spellings(table)
    _check_rows(table)
    return counted


def _no_place(table: Table, graph: GraphIds | None) -> InputError:
    """Return the error for a table in which no column says where the counts were taken."""
    problem = f"among the columns {_all_names(table)} there is no "
    advice = as_role("lon", "NAME", "and the like to say which column is which")
    if graph is None:
        return table.header_error(problem, "lon and lat (or x and y).", advice)
    attributes = set().union(*graph.attributes.values())
    shared = [name for name in table.titles(table.unread) if name in attributes]
    name = min(shared or ["NAME"], key=lambda name: "id" not in name.lower())
    by_id = passing("edge_id", name, "if that column holds an id that the edges carry")
    problem += "node, nor u and v for an edge's two ends, nor lon and lat (or x and y)."
    return table.header_error(problem, by_id, advice)


def _select(table: Table, name: Any, wanted: Any) -> None:
    """Keep the rows that have one of the wanted values in a column."""

    def form(cell: Any) -> str:
        """Return what two spellings of one value have in common."""
        text = str(read_clock(cell) or as_text(cell)).strip().casefold()
        return str(int(text)) if text.isdecimal() else re.sub(r"(?<=\d) 00:00$", "", text)

    column = _named(table, name)[0]
    values, forms = table.values(column), set(map(form, several(wanted)))
    days = iso_days(map(form, values))
    chosen = {cell for cell in values if {form(cell), days[form(cell)]} & forms}
    if not chosen:
        problem = f"no row has {brief(wanted)} in {brief(name)}."
        raise table.error(f"{problem} The values are {listing(values)}.")
    table.keep(table.columns[column].where(chosen.__contains__))


def _choose_place(table: Table, columns_of: dict[str, list[int]], graph: GraphIds | None) -> None:
    """Leave in `columns_of` only one way to place the rows: by ids, or by one kind of coordinates.

    Ids go first, unless the user names a coordinate. Beside coordinates, however, "from" and "to"
    are often the names of cross streets, so they are ids only if one of them is a node.
    """
    renamed, ids = table.options.renamed, {*words.IDS, "edges"}
    coordinates = {role for axes in words.POINTS for role in axes}
    named = {role for role in coordinates if renamed.get(role) is not None}
    if table.geometry is not None and "position" not in renamed:
        columns_of["position"] = _called(table.names, table.geometry)
    elif not _coordinates(columns_of) and "position" not in renamed:
        free = sorted({*range(len(table.names))}.difference(*columns_of.values()))
        if positions := [i for i in free if table.mostly(i, holds_position)]:
            columns_of["position"] = positions[:1]
    by_ids = graph is not None and _has_ids(columns_of) and not named
    if (
        graph
        and by_ids
        and _coordinates(columns_of)
        and columns_of.keys().isdisjoint(("node", "edge_id"))
    ):
        by_ids = any(graph.nodes.matches(cell) for cell in table.values(columns_of["u"][0]))
    axes = min(_coordinates(columns_of), key=lambda axes: axes[0] not in named, default=())
    if table.geometry is not None and "position" in columns_of:
        axes = ("position",)
    kept = ({"edge_id"} if "edge_id" in columns_of else ids) if by_ids else axes
    for role in (ids | coordinates | {"edge_id"}).difference(kept):
        columns_of.pop(role, None)
    if "position" in columns_of:
        table.has_lines = any(map(is_line, table.values(columns_of["position"][0])[:200]))


def _side_role(table: Table, column: int) -> str | None:
    """Return "station", "direction" or "unit" if an unread column is the first to give that."""
    name, settled = table.names[column], {*table.roles, *table.options.renamed}
    if "station" not in settled and name in words.STATION:
        return "station"
    if settled.isdisjoint(("heading", "direction")) and words.DIRECTION.occur_in(name):
        known = table.mostly(column, lambda c: compass(c) is not None or words.is_both_ways(c))
        # Words on a line are labels, but numbers may be anything, such as a directional factor.
        known |= table.has_lines and not table.mostly(column, lambda c: readings(str(c)))
        if known or not table.by_coordinates or plain(name) in ("direction", "dir"):
            return "direction"
    if "unit" not in settled and "unit" in plain(name):
        return "unit" if any(map(words.rate, table.values(column)[:20])) else None
    return None


# The columns of counts


def _of_directions(table: Table) -> list[CountColumns]:
    """Return the columns of a link's two directions: "ab" is from u to v, or as it is drawn."""
    if table.options.classes or table.options.renamed.get("count"):
        problem = "the roles ab and ba name the counts, so they go with neither count nor "
        raise table.error(problem, Argument("classes"), ".")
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
        groups = _spread(columns, _names_above(table)) if repeat else [CountColumns(columns)]
        if not groups:
            raise table.header_error("the row above it has neither periods nor directions.")
        counted += [group._replace(commodity=commodity) for group in groups]
    return counted


def _find_counts(table: Table, listed: list[int], steady: bool) -> list[CountColumns]:
    """Return one column of counts, or one for each period, direction and known vehicle."""
    free = listed or table.unread
    numeric = [i for i in free if table.mostly(i, lambda cell: readings(str(cell)))]
    counted = _spread(free, dict(enumerate(table.names)), _names_above(table))
    if "count" in table.roles:
        counted = [CountColumns([table.roles["count"]])]
    if "count" not in table.options.renamed and "commodity" not in table.roles:
        counted = _for_unmotorised(table, counted, numeric)
    if "count" in table.roles:
        return counted
    read = [i for group in counted for i in group.columns]
    if len(counted) == len(read) >= max(1, len(listed)):
        beside = table.titles(i for i in numeric if i not in read and {i - 1, i + 1} & {*read})
        if beside and counted[1:] and any(group.commodity for group in counted):
            problem = f"counts are read from {listing(table.titles(read))}, but not from "
            advice = passing("ignore", beside, "if these are not classes")
            table.warn(f"{problem}{listing(beside)}.", _BY_CLASS, advice)
        return counted
    likely = [i for i in numeric if words.is_measure(table.names[i])]
    likely = [i for i in likely if not words.SCALED.occur_in(table.names[i])] or likely
    if steady and not listed and len(likely) == 1:
        return [CountColumns(likely)]
    lacking = "there is no count."
    if listed:
        lacking = "those named as counts are not all periods, directions or known vehicles."
    elif table.by_coordinates and table.geometry is None:
        lacking += " A table at coordinates has lon and lat (or x and y) and count."
    parts = "lanes or both directions" if table.by_coordinates else "lanes"
    as_parts = passing("classes", {"all": ["NAME", "NAME"]}, f"to add up {parts}")
    if numeric:
        lacking += f" These hold numbers: {listing(table.titles(numeric), 30)}."
    raise table.header_error(
        f"among the columns {_all_names(table)} {lacking}",
        as_role("count", "NAME", "if one has the whole count"),
        *([_BY_CLASS, _AB_BA, as_parts] if len(numeric) > 1 else []),
        *([TURNS] if any(table.names[i] in words.MOVEMENT for i in numeric) else []),
    )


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


def _spread(columns: list[int], *rows: dict[int, Any]) -> list[CountColumns]:
    """Group columns by the period, direction or class that each row of the header gives them.

    Each of `rows` holds a header row's cell for every column, and gives at most one of the three.
    """
    facets: dict[str, dict[int, Any]] = {}
    readers = {"when": _periods, "direction": _directions, "commodity": _vehicles}
    for row in rows:
        names = {i: row[i] for i in columns if row[i] is not None}
        for facet, read in readers.items():
            meanings = read(names)
            one_span = facet == "when" and any(clock.length for clock in meanings.values())
            if facet not in facets and (len(meanings) > 1 or one_span):
                facets[facet], columns = meanings, list(meanings)
                break
    groups = defaultdict(list)
    for i in columns if facets else ():
        groups[tuple(facets.get(facet, {}).get(i) for facet in CountColumns._fields[1:])].append(i)
    return [CountColumns(members, *meaning) for meaning, members in groups.items()]


def _periods(names: dict[int, Any]) -> dict[int, Clock]:
    """Return the period of each column whose name gives one.

    The names may be times. Or they may differ only in a number, which is then a year, an hour, or
    the number of one of the 24, 48 or 96 parts of a day.
    """
    clocks = {i: clock for i, name in names.items() if (clock := _time_in_name(name))}
    if are_ends(clocks.values()):
        return {i: Clock(clock.day, None, clock.stop or clock.start) for i, clock in clocks.items()}
    if len(clocks) > 1 or any(clock.length for clock in clocks.values()):
        return dict(zip(clocks, whole_days(list(clocks.values())), strict=True))
    series: dict[tuple[str, str], dict[int, int]] = defaultdict(dict)
    for i, name in names.items():
        if match := re.fullmatch(r"(\D*)(\d+)(\D*)", as_text(name)):
            series[match[1], match[3]][i] = int(match[2])
    for (prefix, _), numbered in series.items():
        numbers, n = list(numbered.values()), len(numbered)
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
        name, rate = str(table.names[i]), words.rate(table.names[i])
        if role in words.STEPS:
            wrong, unit = words.TIME_UNIT.occur_in(name), "steps"
        else:
            odd_rate = words.PER.occur_in(name) and not (rate or read_clock(name) or options.unit)
            odd_sd = role == "sd" and rate not in (None, words.rate(table.names[table.counting[0]]))
            wrong = role in ("count", "sd") and (words.SCALED.occur_in(name) or odd_rate or odd_sd)
            unit = "numbers of agents"
        if wrong and role not in options.renamed:
            advice = as_role(role, name, "only if its numbers are already in that unit")
            raise table.header_error(f"the column {name!r} must hold {unit}. Convert it.", advice)


def _check_spellings(table: Table) -> None:
    """Ask about an unread column whose name is nearly that of a role."""
    wanted = {*words.STEPS, "commodity", "sd", "complete"}
    wanted |= {"heading"} if table.by_coordinates else {*words.IDS}
    absent = {plain(role): role for role in sorted(wanted - {*table.roles, *table.options.renamed})}
    for i in table.unread:
        # A ratio of 0.85 allows about one slip in a word, as in "comodity".
        if near := get_close_matches(plain(table.names[i]), absent, 1, 0.85):
            raise table.question(i, absent[near[0]], absent[near[0]], "if so", "if not")


def _check_rows(table: Table) -> None:
    """Refuse flaws in the cells that are read, and drop the rows that have none of those cells."""
    side = ("station", "direction", "unit")
    used = {i: role for role, i in table.roles.items() if role not in side}
    used |= dict.fromkeys(table.counting, "count")
    rows = {label: row for row, label in enumerate(table.labels)} if table.flaws else {}
    for (label, i), flaw in table.flaws.items():
        row, role = rows.get(label), used.get(i, "time" if i in table.timed else None)
        if row is None or role is None or (role != "count" and flaw != "unsaved"):
            continue
        reasons = {
            "unsaved": f"the {role} is a formula with no value. "
            "Open the workbook and save it again.",
            "merged": "the count is merged with the one above.",
            "cut": f"{brief(table.columns[0][row])} starts a row that ends before its count. "
            "Delete it if it is a note; otherwise the file may be cut short.",
        }
        raise table.row_error(row, reasons[flaw])
    filled = [table.columns[i].where(lambda cell: cell is not None) for i in used]
    table.keep(np.any(filled, axis=0))
