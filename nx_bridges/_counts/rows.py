"""What each row says, but for its place: when, who and how many."""

import re
from collections import Counter
from functools import cache
from typing import Any

from .._advice import Advice, Argument, Message, message_of
from .._errors import InputError, brief, listing
from .._files.cells import Numbers, is_missing, plain, readings
from .._values import whole
from .columns import HOUR_NAME, STEPS, TIME_WORD, Counted, mostly
from .options import Count, Options, passing, several
from .places import check_spelling
from .table import MOST_COUNTS, Table, check_size
from .times import (
    DAY,
    HOUR,
    Clock,
    Steps,
    as_text,
    is_clock,
    iso_days,
    may_be_clock,
    ordinal,
    read_clock,
    read_interval,
    read_rate,
    span_of,
    utc_offset,
    whole_days,
)

_MINUTE = re.compile(r"mm|min|minutes?")
_TIME = re.compile(
    r"(start|stop|end|from|to|date|time)?(time|hour|minute|second|period)s?(stamp|slot|start|end)?|"
    r"year|yr|month|day|weekday|date|datum|fecha|pvm|(uhr)?zeit|tijd|aika|klo"
)
_NO_TIME = re.compile(r"dur[aé]|dauer|travel|length|(^|[\W_])id$")
_END = re.compile(r"end(?!ar|er)|eind|stop|loppu|(?<![a-z])(fi[nm]|bis|tot?|hasta)(?![a-z])", re.I)
_YES, _NO = {"yes", "y", "true", "x", "1", "1.0"}, {"no", "n", "false", "0", "0.0"}

GIVE_A_TIME = "Give a step (who is there), or start and stop (who passes)."
TO_STEPS = Advice("To turn times into steps, use a road prior that has a step.", key="clock_times")
BY_PERIOD = passing("by_period", True, "to read_counts for steady flows")


def read_rows(
    table: Table, counted: list[Counted], times: list[Any], options: Options
) -> list[Count]:
    """Return a count for each row and each of `counted`. `times` has each row's own."""
    check_size(table.name, len(table.labels) * len(counted), MOST_COUNTS, "counts")
    numbers, marks = numbers_of(table, options), {_mark(m): m for m in several(options.missing)}
    above = [cell for i, cell in enumerate(table.above) if i and i in table.counting]
    shared = next(filter(read_rate, above), "") if counted[1:] else ""
    units = [_unit(options.unit, f"{table.names[one.columns[0]]} {shared}") for one in counted]
    days = iso_days(one.when.day for one in counted if one.when)
    heading = "heading" if "heading" in table.roles else "direction"
    counts = []
    for row, row_time in enumerate(times):
        try:
            sd = _number(table.cell(row, "sd"), "sd", numbers, marks)
            complete = _truth(table.cell(row, "complete"))
            check_spelling(table, "commodity", commodity := table.cell(row, "commodity"))
            row_unit = None if options.unit else read_rate(table.cell(row, "unit"))
            for (columns, kind, time, way), unit in zip(counted, units, strict=True):
                parts = [
                    _number(table.columns[i][row], "the count", numbers, marks) for i in columns
                ]
                value = None if None in parts else sum(part or 0.0 for part in parts)
                who, way = commodity if kind is None else kind, way or table.cell(row, heading)
                when = _joined(row_time, time._replace(day=days[time.day])) if time else row_time
                counts.append(
                    Count(table, row, value, sd, who, when, row_unit or unit, complete, way)
                )
        except InputError as error:
            raise table.error(row, message_of(error)) from None
    if all(count.value is None for count in counts):
        raise InputError(f"{table.name} has a header, but no counts.")
    return counts


def numbers_of(table: Table, options: Options) -> Numbers:
    """Return the reader of a table's numbers, all of which bear on its decimal mark."""
    roles = ("sd", *STEPS[:3], "lon", "lat", "x", "y")
    columns = [*table.counting, *(table.roles[role] for role in roles if role in table.roles)]
    cells = (cell for i in columns for cell in table.columns[i])
    return Numbers(cells, options.decimal, table.delimiter == ",")


def _mark(cell: Any) -> Any:
    """Return a marker by its value, so that -1 is also "-1.0"."""
    text = str(cell).strip()
    return next(iter(readings(text).values()), text.casefold())


def _number(cell: Any, name: str, numbers: Numbers, marks: dict[Any, Any]) -> float | None:
    if marks and _mark(cell) in marks:
        return None
    try:
        return numbers.read(cell, name)
    except InputError as error:
        if re.fullmatch(r"-\d*(\.0)?|\D+", str(cell)):
            known = [*marks.values(), cell] if marks else cell
            advice = passing("missing", known, "if that marks a missing count")
            if read_rate(cell):
                advice = passing("unit", cell, "in place of this row")
            raise InputError(Message(message_of(error), advice)) from None
        raise


def _unit(given: str | None, name: Any) -> float | None:
    """Return the seconds that counts are per: as the user says, else as their header does."""
    if given is None:
        return read_rate(name)
    if given != "count" and read_rate(given) is None:
        forms = "'veh/h', 'veh/15min', 'veh/day', 'AADT' or 'count'"
        raise InputError(Message(Argument("unit"), f" must be like {forms}, not {brief(given)}."))
    return read_rate(given)


def _truth(cell: Any) -> bool | None:
    if is_missing(cell):
        return None
    if (word := str(cell).lower()) not in _YES | _NO:
        raise InputError(f"complete is {brief(cell)}. Write yes or no, or leave it empty.")
    return word in _YES


# Times


def time_kind(table: Table, column: int) -> str | None:
    """Say whether a column holds a "clock" (a date too), an "hour", or a "label" of some time."""
    name = table.names[column]
    if _NO_TIME.search(str(name).lower()):
        return None
    if mostly(table, column, read_clock):
        return "clock"
    if HOUR_NAME.fullmatch(plain(name)) and mostly(
        table, column, lambda cell: read_clock(cell, True)
    ):
        return "hour"
    values = table.values(column)
    if _TIME.fullmatch(plain(name)):
        dotted = mostly(table, column, lambda cell: re.fullmatch(r"\d\d?\.[0-5]\d", str(cell)))
        return "clock" if dotted or is_clock(values) or may_be_clock(values) else "label"
    timelike = values and all(TIME_WORD.fullmatch(as_text(cell).lower()) for cell in values)
    return "label" if timelike else None


def read_times(table: Table, options: Options, clock: bool, find: bool) -> list[Any]:
    """Return each row's `Steps` or `Clock`, or None.

    With `clock`, times of day have a use. With `find`, they are looked for among unread columns.
    """
    renamed = options.columns or {}
    stepped = {role: table.roles[role] for role in STEPS if role in table.roles}
    cells = [cell for i in stepped.values() for cell in table.values(i) if not is_missing(cell)]
    if stepped and not is_clock(cells) and not (clock and cells and read_clock(cells[0])):
        names = [str(table.names[i]) for i in stepped.values()]
        as_time = passing("columns", {"time": names if names[1:] else names[0]}, "for times of day")
        certain = renamed.keys() & stepped or "fitted" in table.names  # an exported fit has steps
        if clock and not certain and may_be_clock(cells):
            as_steps = passing("columns", dict(zip(stepped, names, strict=True)), "for steps")
            said = f"{listing(cells, 4)} may be steps, or each a time of day."
            raise table.problem(said, as_time, as_steps)
        if clock and HOUR_NAME.fullmatch(plain(names[0])):
            table.warn(f"{names[0]!r} is read as steps, which are not hours.", as_time)
        numbers = numbers_of(table, options)
        return [_steps(table, row, numbers) for row in range(len(table.labels))]

    kinds = dict.fromkeys(stepped.values(), "clock")
    for i in table.timed:  # the user has named these as a date or a time
        if plain(table.names[i]) not in map(plain, several(renamed.get("time"))):
            kinds[i] = "clock" if mostly(table, i, read_clock) else "label"
        else:
            hours = all(re.fullmatch(r"\d\d?", as_text(cell)) for cell in table.values(i))
            kinds[i] = "hour" if hours else "clock"
    if (find or kinds) and not options.is_of_one_time:
        kinds |= {i: kind for i in table.unread if (kind := time_kind(table, i))}
    minutes = [i for i in (*kinds, *table.unread) if _MINUTE.fullmatch(plain(table.names[i]))]
    if minutes and "hour" in kinds.values():
        kinds[minutes[0]] = "minute"
    table.timed, table.unread = sorted(kinds), [i for i in table.unread if i not in kinds]
    return _clocks(table, dict(sorted(kinds.items())))


def _steps(table: Table, row: int, numbers: Numbers) -> Steps | None:
    def step(role: str) -> int:
        value = numbers.read(table.cell(row, role), role) or 0.0
        return whole(int(value) if value.is_integer() else value, role)

    given = [role for role in STEPS if not is_missing(table.cell(row, role))]
    try:
        if given == ["step"]:
            return Steps(step("step"))
        if given == ["start", "stop"]:
            return read_interval((step("start"), step("stop")))
        if given == ["interval"]:
            return read_interval(table.cell(row, "interval"))
    except InputError as error:
        raise table.error(row, message_of(error)) from None
    if given:
        raise table.error(row, f"this row has {' and '.join(given)}. {GIVE_A_TIME}")
    return None


def _clocks(table: Table, kinds: dict[int, str]) -> list[Any]:
    """Put each row's time together from its labels, its date and one or two times of day."""
    minute = next((i for i, kind in kinds.items() if kind == "minute"), None)
    read = {i: _clock_cells(table, i, kind, minute is None) for i, kind in kinds.items()}
    timed = [i for i in kinds if i != minute and any(c.start is not None for c in read[i].values())]
    timed = [i for i in timed if kinds[i] == "clock"] or timed  # an hour beside a time repeats it
    if len(timed) > 2:
        names = [table.names[i] for i in timed]
        advice = passing("ignore", "NAME", "for each that is neither the start nor the end")
        raise table.problem(f"{listing(names)} all hold times of day.", advice)
    is_end = {i: kinds[i] == "clock" and bool(_END.search(str(table.names[i]))) for i in timed}
    if len(timed) == 1:  # a day that runs up to 24:00, and not from 00:00, names the ends
        starts = {clock.start for clock in read[timed[0]].values()}
        is_end[timed[0]] |= DAY in starts and 0 not in starts
    timed.sort(key=is_end.__getitem__)

    @cache
    def time_of(*cells: Any) -> Clock | None:
        parts = {i: read[i].get(cell, Clock()) for i, cell in zip(kinds, cells, strict=True)}
        labels = dict.fromkeys(parts[i].day for i in kinds if i not in timed[1:] and parts[i].day)
        # A year beside its date only repeats it.
        day = " ".join(
            a for a in labels if not any(len(a) == 4 < len(b) and a in b for b in labels)
        )
        if not timed or (start := (first := parts[timed[0]]).start) is None:
            return Clock(day) if day else None
        if first.stop is not None:
            return Clock(day, start, first.stop)
        if minute is not None and kinds[timed[0]] == "hour":
            start += parts[minute].start or 0
        if timed[1:] and (last := parts[timed[1]]).start is not None:
            begun, ended = ordinal(first.day), ordinal(last.day)
            return span_of(day, start, last.start + DAY * (ended - begun if begun and ended else 0))
        return (
            Clock(day, None, span_of(day, 0, start).stop) if is_end[timed[0]] else Clock(day, start)
        )

    return [time_of(*(table.columns[i][row] for i in kinds)) for row in range(len(table.labels))]


def _clock_cells(table: Table, column: int, kind: str, whole_hours: bool) -> dict[Any, Clock]:
    """Return the time that each of a column's values stands for."""
    name, clocks = table.names[column], {}
    for cell in (cell for cell in table.values(column) if not is_missing(cell)):
        text = as_text(cell)
        # Among 745 and 800, 45 is a quarter to one in the morning, and so is the minute 45.
        padded = text.zfill(4) if kind != "hour" and text.isdecimal() else cell
        if (clock := Clock(text) if kind == "label" else read_clock(padded, True)) is None:
            said = f"{brief(cell)} in {brief(name)} is no date or time of day."
            row = table.columns[column].index(cell)
            raise table.error(row, said, " Delete the row if it holds totals or a note.")
        clocks[cell] = clock
    starts = {clock.start or 0 for clock in clocks.values()}
    clocks = dict(zip(clocks, whole_days(list(clocks.values())), strict=True))
    if kind == "hour" and whole_hours and all(start % HOUR == 0 for start in starts):
        # Hours that are numbered up to 24 are named by their end.
        back = HOUR * ("end" in plain(name) or (DAY in starts and 0 not in starts))
        for cell, (day, start, stop) in clocks.items():
            if stop is None and start is not None:
                clocks[cell] = Clock(day, start - back, start - back + HOUR)
    days = iso_days(clock.day for clock in clocks.values())
    # The clock is read as it stands, so a date with two zones is two days, each named by its zone.
    zones = Counter(day for day, _ in {(c.day, utc_offset(cell)) for cell, c in clocks.items()})
    return {
        cell: c._replace(day=f"{days[c.day]} {utc_offset(cell) * (zones[c.day] > 1)}".strip())
        for cell, c in clocks.items()
    }


def _joined(of_row: Any, of_column: Clock) -> Clock:
    """Return the time of a cell whose row and column each give a part of it."""
    if not isinstance(of_row, Clock):
        return of_column
    hours = of_row if of_column.start is None else of_column
    return hours._replace(day=f"{of_row.day} {of_column.day}".strip())
