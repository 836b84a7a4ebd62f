"""Which column of a count table is which.

A column is found by the name that the user gives, else by a usual name, else by what it holds.
Names only spare the user an option: `merge` guards against every column that is left unread.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from difflib import get_close_matches
from itertools import zip_longest
from typing import Any, NamedTuple

from .._advice import Advice, Argument, Message
from .._errors import InputError, brief, listing
from .._files.cells import cleaned, is_missing, plain, readings
from .._roads.vehicles import PROFILES
from .options import Options, passing, several
from .places import Ids, compass, is_both_ways, read_pair
from .table import Table
from .times import DAY, HOUR, Clock, as_text, iso_days, read_clock, read_rate, whole_days

_SPELLINGS = {
    "node": "node_id",
    "u": "from from_node from_node_id source tail init_node",
    "v": "to to_node to_node_id target head term_node",
    "key": "edge_key",
    "w": "next_node",
    "next_key": "",
    "edges": "",
    "lon": "longitude lng long",
    "lat": "latitude",
    "x": "easting",
    "y": "northing",
    "heading": "bearing azimuth",
    "step": "t time_step",
    "start": "start_step from_step begin",
    "stop": "end stop_step end_step to_step",
    "interval": "",
    "commodity": "commodities vehicle_type vehicle_class",
    "count": "counts vehicle_count vehicles volume",
    "sd": "std stdev std_dev sigma standard_deviation",
    "complete": "",
}
"""Each role, and the other names that it answers to where no column has its own."""
_ROLES = (*_SPELLINGS, "position", "station", "date", "time")
IDS = ("node", "u", "v", "key", "w", "next_key", "edges")
POINT = ("lon", "lat", "x", "y", "position")
STEPS = ("step", "start", "stop", "interval")

_STATION = re.compile(r"(station|site|countpoint|counter|compteur|zählstelle)(id|no|number|nr)?")
DIRECTION = re.compile(
    r"(^|[\W_])(dir|sens|sentido|senso)([\W_]|$)|directi|direz|richt[ui]ng|ri[kc]tning", re.I
)
_COUNTING = re.compile(r"\b(total|volume|count|flow|traffic)\b")
VEHICLE = re.compile(r"(car|truck|van|[hl]gv|taxi|bike|(bi|motor)cycle)s?|bus(es)?|lorr(y|ies)")
TOTAL = re.compile(
    r"(all|total)(motor(i[sz]ed)?)?(vehicles?|traffic|classes|lanes)?|"
    r"sum|summe|gesamt|alle|tous(v[ée]hicules)?|todos|totale|totaal"
)
TIME_WORD = re.compile(
    r"[ap]m( peak)?|(mon|tues|wednes|thurs|fri|satur|sun|week)day|weekend|morning|evening|night|"
    r"(mon|diens|donners|frei|sams|sonn)tag|mittwoch|(lun|mar|mercre|jeu|vendre|same)di|dimanche|"
    r"(maan|dins|woens|donder|vrij|zater|zon)dag|lunes|martes|miércoles|jueves|viernes|sábado|"
    r"domingo|(19[7-9]|20[0-3])\d(-?[01]\d(-?[0-3]\d)?)?"
)
"""Cells that tell times apart and are no date or time of day: AM, Monday, 2023, 20230613."""

HOUR_NAME = re.compile(
    r"(hour|hh|hr|heure|stunde|hora|ora|uur)(s|ofday|beginning|start|end|ending)?"
)

_IN_TIME_UNITS = r"[(\[]\s*(s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?)\s*[)\]]"
_SCALED = r"%|percent|thousand|1[,. ]?000"
_PER = r"/|\bper\b"
_BY_CLASS = passing("classes", {"car": "NAME", "truck": "NAME"}, "if classes have a column each")


class Counted(NamedTuple):
    """The columns that add up to one count in each row, and what their header says of it."""

    columns: list[int]
    commodity: Hashable = None
    when: Clock | None = None
    direction: Any = None


def refusal(table: Table, *parts: str | Argument | Advice) -> InputError:
    """Return an error about a table's header."""
    return InputError(Message(f"{table.header}: ", *parts))


def as_role(role: str, name: Any, purpose: str) -> Advice:
    """Return the advice to give a column a role."""
    return passing("columns", {role: name if name is None else str(name)}, purpose)


class Header:
    """Finds columns by their names. `renamed` has the user's, or None to go without a role."""

    def __init__(self, renamed: Mapping[str, Any] | None) -> None:
        self.renamed = dict(renamed or {})
        for role in self.renamed:
            if role not in _ROLES:
                roles = listing(_ROLES, len(_ROLES))
                wrong = f" must be one of {roles}, not {brief(role)}."
                raise InputError(Message("A role in ", Argument("columns"), wrong))

    def find(self, cells: Sequence[Any]) -> dict[str, list[int]]:
        """Return the columns that answer to each role."""
        found = {
            role: [i for name in several(names) for i in called(cells, name)]
            for role, names in self.renamed.items()
        }
        taken = {i for positions in found.values() for i in positions}
        free = [(i, plain(cell)) for i, cell in enumerate(cells) if i not in taken]
        for role, others in _SPELLINGS.items():
            if role not in self.renamed:
                own, spellings = plain(role), others.replace("_", "").split()
                found[role] = [i for i, name in free if name == own] or [
                    i for i, name in free if name in spellings
                ]
        if not (found.get("u") and found.get("v")) and found.get("node"):
            # Beside a node, a lone "source" says where the count came from.
            found = {r: at for r, at in found.items() if r not in ("u", "v") or r in self.renamed}
        return {role: positions for role, positions in found.items() if positions}

    def score(self, cells: Sequence[Any]) -> tuple[bool, int, int]:
        """Rank a row as the header: by having all that is needed, by roles, and by its words."""
        found = self.find(cells).keys()
        texts = [cell for cell in map(cleaned, cells) if cell is not None]
        words = all(not readings(text) or TIME_WORD.fullmatch(text) for text in map(str, texts))
        usable = "count" in found and (_has_ids(found) or _has_point(found))
        # One known word may be a title's, and one cell is no header.
        return usable, len(found) * (len(found) > 1), len(texts) * (words and len(texts) > 1)


def called(names: Sequence[Any], name: Any) -> list[int]:
    """Return the columns of this name, or failing that of this name in another case or unit."""
    exact = [i for i, cell in enumerate(names) if str(cell).strip() == str(name)]
    return exact or [i for i, cell in enumerate(names) if plain(cell) == plain(name) != ""]


def _columns(table: Table, name: Any) -> list[int]:
    """Return the column of this name, or several if the row above tells them apart."""
    found = called(table.names, name)
    if len(found) != 1 and not _are_grouped(table, found):
        problem = "several columns are" if found else "no column is"
        raise refusal(table, f"{problem} called {brief(name)}: {_names(table)}.")
    return found


def _groups(table: Table) -> dict[int, Any]:
    """Return what stands above each column, but for a title in the first.

    It extends over blanks to the names that repeat, or to all if it stands alone.
    """
    pairs = list(zip_longest(table.names, [None, *table.above[1:]]))
    alone = sum(above not in (None, name) for name, above in pairs) == 1
    groups, last = {}, None
    for i, (name, above) in enumerate(pairs):
        last = groups[i] = above or (last if alone or table.names.count(name) > 1 else None)
    return groups


def _are_grouped(table: Table, columns: list[int]) -> bool:
    groups = _groups(table)
    return len({groups[i] for i in columns} - {None}) == len(columns) > 1


def _names(table: Table) -> str:
    return listing([name for name in table.names if name is not None], 30)


def _has_ids(roles: Any) -> bool:
    return "node" in roles or {"u", "v"} <= roles


def _has_point(roles: Any) -> bool:
    return {"lon", "lat"} <= roles or {"x", "y"} <= roles or "position" in roles


def mostly(table: Table, column: int, test: Callable[[Any], Any]) -> bool:
    """Say whether at least half of a column's first values pass. Odd ones get their own error."""
    values = [cell for cell in table.values(column)[:200] if not is_missing(cell)]
    return 0 < len(values) <= 2 * sum(bool(test(cell)) for cell in values)


def lay_out(
    table: Table, header: Header, options: Options, nodes: Ids | None, steady: bool
) -> list[Counted]:
    """Select a table's rows, give its columns their roles, and return those that hold counts.

    `nodes` are the graph's ids, or None if only coordinates are wanted.
    """
    for names in header.renamed.values():
        for name in several(names):
            _columns(table, name)
    _select(table, options.where or {})
    found = header.find(table.names)
    wide = several(header.renamed.get("count"))[1:] or _are_grouped(table, found.get("count", []))
    listed = found.pop("count", []) if wide else []
    table.timed = [*found.pop("date", []), *found.pop("time", [])]
    _choose_place(table, found, header, nodes)
    for role, positions in found.items():
        if len(positions) > 1:
            twins = listing([table.names[i] for i in positions])
            raise refusal(table, f"the columns {twins} each give the {role}. Keep one.")
    table.roles = {role: at[0] for role, at in found.items()}
    table.ignored = [i for name in several(options.ignore) for i in called(table.names, name)]
    taken = {*table.roles.values(), *table.timed, *listed, *table.ignored}
    table.unread = [i for i, name in enumerate(table.names) if name is not None and i not in taken]

    _find_by_content(table, header)
    counted = _counted(table, listed, options, steady)
    table.counting = [i for one in counted for i in one.columns]
    table.unread = [i for i in table.unread if i not in table.counting]
    if not (_has_ids(table.roles.keys()) or table.at_points):
        ids = "no node, nor u and v for an edge's two ends, nor" if nodes else "no"
        raise refusal(
            table,
            f"among the columns {_names(table)} there is {ids} lon and lat (or x and y).",
            as_role(
                "lon", "NAME", f"and the like{' (u, v, lat)' * bool(nodes)} to say which is which"
            ),
        )
    _check_names(table, header, options)
    _check_rows(table)
    return counted


def _select(table: Table, where: Mapping[str, Any]) -> None:
    """Keep the rows that have one of the wanted values in each of these columns."""
    for name, wanted in where.items():
        column = _columns(table, name)[0]
        values = table.values(column)
        forms = {_form(value) for value in several(wanted)}
        days = iso_days(map(_form, values))
        chosen = {cell for cell in values if {_form(cell), days[_form(cell)]} & forms}
        if not chosen:
            raise InputError(
                f"{table.name}: no row has {brief(wanted)} in {brief(name)}. "
                f"The values are {listing(values)}."
            )
        table.keep([row for row, cell in enumerate(table.columns[column]) if cell in chosen])


def _form(cell: Any) -> str:
    """Return what two spellings of one value have in common."""
    text = str(read_clock(cell) or as_text(cell)).strip().casefold()
    return str(int(text)) if text.isdecimal() else re.sub(r"(?<=\d) 00:00$", "", text)


def _choose_place(
    table: Table, found: dict[str, list[int]], header: Header, nodes: Ids | None
) -> None:
    """Leave in `found` either ids or one pair of coordinates.

    Ids go first, unless the user names a coordinate. But beside coordinates, "from" and "to" are
    often the names of cross streets: then none of them is a node.
    """
    named = [role for role in POINT if header.renamed.get(role) is not None]
    if not _has_point(found.keys()) and "position" not in header.renamed:
        used = {i for positions in found.values() for i in positions}
        pairs = [i for i in range(len(table.names)) if mostly(table, i, read_pair)]
        if pairs := [i for i in pairs if i not in used]:
            found["position"] = pairs[:1]
    by_ids = nodes is not None and _has_ids(found.keys()) and not named
    if by_ids and nodes and _has_point(found.keys()) and "node" not in found:
        by_ids = any(nodes.matches(cell) for cell in table.values(found["u"][0]))
    choices = [axes for axes in (("position",), ("lon", "lat"), ("x", "y")) if {*axes} <= {*found}]
    if table.geometry is not None:
        found["position"], choices = called(table.names, table.geometry), [("position",)]
    choices.sort(key=lambda axes: axes[0] not in named)
    for role in (*IDS, *POINT):
        if role not in (IDS if by_ids else choices[0] if choices else ()):
            found.pop(role, None)


def _find_by_content(table: Table, header: Header) -> None:
    """Find a station, a direction and a unit among the unread columns."""

    def is_station(i: int) -> bool:
        return "station" not in header.renamed and bool(_STATION.fullmatch(plain(table.names[i])))

    def is_direction(i: int) -> bool:
        if "heading" in {*table.roles, *header.renamed} or not DIRECTION.search(
            str(table.names[i])
        ):
            return False
        known = mostly(table, i, lambda cell: compass(cell) is not None or is_both_ways(cell))
        return known or not table.at_points or plain(table.names[i]) in ("direction", "dir")

    def is_unit(i: int) -> bool:
        return "unit" in plain(table.names[i]) and any(map(read_rate, table.values(i)[:20]))

    for role, test in (("station", is_station), ("direction", is_direction), ("unit", is_unit)):
        if role not in table.roles and (i := next(filter(test, table.unread), None)) is not None:
            table.roles[role] = i
            table.unread.remove(i)


def _counted(table: Table, listed: list[int], options: Options, steady: bool) -> list[Counted]:
    """Return one column of counts, or one for each class, period and direction."""
    if options.classes:
        if "count" in table.roles:
            table.unread.append(table.roles.pop("count"))
        return [
            one._replace(commodity=commodity)
            for commodity, names in options.classes.items()
            for one in _of_class(table, [_columns(table, name) for name in several(names)])
        ]
    if "count" in table.roles:
        return [Counted([table.roles["count"]])]
    free = listed or table.unread
    numeric = [i for i in free if mostly(table, i, lambda cell: readings(str(cell)))]
    counted = _spread(free, dict(enumerate(table.names)), _groups(table))
    if counted and len(counted) >= len(listed) and all(len(one.columns) == 1 for one in counted):
        read = {one.columns[0] for one in counted}
        beside = [table.names[i] for i in numeric if i not in read and {i - 1, i + 1} & read]
        if beside and any(one.commodity for one in counted):
            said = f"counts are read from {listing([table.names[i] for i in sorted(read)])},"
            advice = passing("ignore", beside, "if these are no classes")
            table.warn(f"{said} but not from {listing(beside)}.", _BY_CLASS, advice)
        return counted
    names = {i: str(table.names[i]) for i in numeric}
    likely = [i for i, name in names.items() if is_measure(name)]
    if steady and not listed and len(likely) == 1:
        return [Counted(likely)]
    lacking = "there is no count."
    if listed:
        lacking = "those named as counts are not all periods, directions or known vehicles."
    elif table.at_points:
        lacking += " A table at coordinates has lon and lat (or x and y) and count."
    if numeric:
        lacking += f" These hold numbers: {listing([*names.values()], 30)}."
    parts = passing("classes", {"all": ["NAME", "NAME"]}, "to add up lanes or both directions")
    raise refusal(
        table,
        f"among the columns {_names(table)} {lacking}",
        as_role("count", "NAME", "if one has the whole count"),
        *[_BY_CLASS, parts] * (len(numeric) > 1),
    )


def is_measure(name: str) -> bool:
    """Say whether a column's name is that of an amount of traffic."""
    return bool(read_rate(name) or _COUNTING.search(name.lower()))


def _of_class(table: Table, named: list[list[int]]) -> list[Counted]:
    """A class's columns add up, within each period or direction under which their names repeat."""
    columns = [i for same in named for i in same]
    if len(columns) == len(named):
        return [Counted(columns)]
    counted = _spread(columns, _groups(table))
    if not counted:
        raise refusal(table, "the row above it has neither periods nor directions.")
    return counted


def _spread(columns: list[int], *rows: dict[int, Any]) -> list[Counted]:
    """Group columns by the period, direction or class that each row of the header gives them."""
    facets: dict[str, dict[int, Any]] = {}
    readers = {"when": _periods, "direction": _directions, "commodity": _vehicles}
    for row in rows:
        names = {i: row[i] for i in columns if row[i] is not None}
        for facet, read in readers.items():
            found = read(names)
            one_span = facet == "when" and any(clock.length for clock in found.values())
            if facet not in facets and (len(found) > 1 or one_span):
                facets[facet], columns = found, list(found)
                break
    groups = defaultdict(list)
    for i in columns if facets else ():
        groups[Counted([], **{facet: found[i] for facet, found in facets.items()})[1:]].append(i)
    return [Counted(own, *meaning) for meaning, own in groups.items()]


def _periods(names: dict[int, Any]) -> dict[int, Clock]:
    """Names may be times, or differ only in a number: a year, or one of the parts of a day."""
    clocks = {i: clock for i, name in names.items() if (clock := _heading_time(name))}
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
        if n > 1 and HOUR_NAME.fullmatch(plain(prefix)) and max(numbers) < 24:
            return {i: Clock("", h * HOUR, (h + 1) * HOUR) for i, h in numbered.items()}
        if n > 1 and all(TIME_WORD.fullmatch(str(number)) for number in numbers):
            return {i: Clock(str(year)) for i, year in numbered.items()}
    return {}


def _heading_time(cell: Any) -> Clock | None:
    clock = read_clock(cell) or read_clock(re.sub(r"^[^\W\d]+[ _]*", "", str(cell)))
    if clock is None and (bare := read_clock(cell, True)) and bare.stop is not None:
        return bare  # 7-8
    if clock is None and str(cell)[0].isalpha() and TIME_WORD.fullmatch(str(cell).lower()):
        return Clock(str(cell))
    return clock


def _directions(names: dict[int, Any]) -> dict[int, Any]:
    """A single letter is too often something else."""
    return {i: name for i, name in names.items() if str(name)[1:] and compass(name) is not None}


def _vehicles(names: dict[int, Any]) -> dict[int, str]:
    words = {i: plain(name) for i, name in names.items()}
    known = {i: w for i, w in words.items() if VEHICLE.fullmatch(w) or TOTAL.fullmatch(w)}
    return {i: word[:-1] if word[:-1] in PROFILES else word for i, word in known.items()}


def _check_names(table: Table, header: Header, options: Options) -> None:
    """Refuse a column in a unit that cannot be converted, and a misspelt one."""
    roles = [*table.roles.items(), *(("count", i) for i in table.counting if not options.classes)]
    for role, i in roles:
        name = str(table.names[i])
        words = name.lower()
        if role in header.renamed:
            continue
        if role in STEPS and re.search(_IN_TIME_UNITS, words):
            advice = as_role(role, name, "only if its numbers are steps as they are")
            raise refusal(table, f"the column {name!r} must hold steps. Convert it.", advice)
        rate = read_rate(name)
        odd_rate = role == "sd" and rate not in (None, read_rate(table.names[table.counting[0]]))
        odd_rate |= bool(re.search(_PER, words)) and not (rate or read_clock(name) or options.unit)
        if role in ("count", "sd") and (re.search(_SCALED, words) or odd_rate):
            advice = as_role(role, name, "only if its numbers are that already")
            raise refusal(
                table, f"the column {name!r} must hold numbers of agents. Convert it.", advice
            )
    wanted = {*STEPS, "commodity", "sd", "complete"}
    wanted |= {"heading"} if table.at_points else {*IDS[:-1]}
    absent = {plain(role): role for role in sorted(wanted - {*table.roles, *header.renamed})}
    for i in table.unread:
        if near := get_close_matches(plain(table.names[i]), absent, 1, 0.85):
            role, name = absent[near[0]], table.names[i]
            raise refusal(
                table,
                f"is the column {brief(name)} the {role}?",
                as_role(role, name, "if so"),
                as_role(role, None, "if not"),
            )


def _check_rows(table: Table) -> None:
    """Refuse flaws in the cells that are read, and drop the rows that have none of those cells."""
    side = ("station", "direction", "unit")
    used = {i: role for role, i in table.roles.items() if role not in side}
    used |= dict.fromkeys(table.counting, "count")
    rows = {label: row for row, label in enumerate(table.labels)} if table.flaws else {}
    for (label, i), flaw in table.flaws.items():
        row, role = rows.get(label), used.get(i, "time" if i in table.timed else None)
        if row is None or role is None:
            continue
        if flaw == "unsaved":
            reason = "is a formula with no value. Open the workbook and save it again."
            raise table.error(row, f"the {role} {reason}")
        if role == "count" and flaw == "merged":
            raise table.error(row, "the count is merged with the one above.")
        if role == "count":
            raise table.error(
                row,
                f"{brief(table.columns[0][row])} starts a row that ends before its count. "
                "Delete it if it is a note; otherwise the file may be cut short.",
            )
    cells = zip(*(table.columns[i] for i in used), strict=True)
    table.keep([row for row, own in enumerate(cells) if any(cell is not None for cell in own)])
