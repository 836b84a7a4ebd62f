"""Find when each row was counted: at a step, over an interval of steps, or by the clock."""

import datetime
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

from ..._utils.errors import Advice, InputError, brief, listing, passing
from ..._utils.files import is_missing, plain
from ..._utils.values import whole
from . import words
from .table import Coded, Groups, Table, as_role, several
from .words import DAY, HOUR, as_text

GIVE_A_TIME = "Give a step (who is there), or start and stop (who passes)."
TO_STEPS = Advice("To turn times into steps, use a road prior that has a step.", key="clock_times")
BY_PERIOD = passing("by_period", True, "to read_counts for steady flows")
SPAN_OR_OFFSET = (
    "If that is wrong, write an offset after seconds, as in 07:00:00-05:00, and a span as in "
    "07:00 to 09:00."
)


class Steps(NamedTuple):
    """One step, or else an interval of steps. Its `stop` is None if it runs to the last step."""

    step: int | None = None
    start: int = 0
    stop: int | None = None

    def __str__(self) -> str:
        if self.step is not None:
            return f"step {self.step}"
        return "all" if self.stop is None else f"{self.start}-{self.stop}"


class Clock(NamedTuple):
    """A day, and a start and a stop in seconds from its midnight. Any part may be unknown.

    `day` is an ISO date where the table makes that certain, and otherwise the table's own words.
    """

    day: str = ""
    start: float | None = None
    stop: float | None = None

    @property
    def length(self) -> float | None:
        return None if self.start is None or self.stop is None else self.stop - self.start

    def __str__(self) -> str:
        start, stop = self.start, self.stop
        if start is not None and stop and DAY < stop <= start + DAY:  # It passes midnight.
            start, stop = start % DAY, stop - DAY
        hours = "-".join(_hh_mm(t) for t in (start, stop) if t is not None)
        return f"{self.day} {hours}".strip()


def _hh_mm(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + (f":{rest:02}" if rest else "")


# Cells

_DATE = re.compile(
    r"""(?:[^\W\d]+,?\ )??(?P<day>                                    # after any weekday:
        (?:19|20)\d\d[-/.][01]?\d[-/.][0-3]?\d                        # 2023-06-13
      | [0-3]?\d(?P<mark>[-/.])[0-3]?\d(?P=mark)(?:19|20)?\d\d        # 13/06/2023
      | [0-3]?\d\.?[- ][^\W\d]{3,9}\.?[- ](?:19|20)?\d\d              # 13 June 2023
      | [^\W\d]{3,9}\.?\ [0-3]?\d,\ (?:19|20)\d\d                     # June 13, 2023
    )(?:(?:z|\+\d\d:\d\d)?$|[t ,]+)                                   # and any zone""",
    re.VERBOSE,
)
_TIME = r"(\d\d?)(?:[:h.]?([0-5]\d)(?::([0-5]\d)(?:\.\d+)?)?)?\s*(?:([ap])\.?m\.?|h|uhr)?"
_SPAN = re.compile(rf"{_TIME}(?:\s*(?:[-–—_~]|[^\W\d]{{1,3}})\s*{_TIME})?")
_SURELY_TIME = re.compile(r"\d[:h][0-5]\d(?!\d)|\d\s*([ap]\.?m|h|uhr)\b")
_ZERO_FIRST = re.compile(r"(?<![\d.])0\d\.?[0-5]\d(?!\d)")
_YEAR = re.compile(r"(19|20)\d\d|\d[-/.]\d\d?[-/.]\d\d$")
_ZONE = re.compile(
    r"""(?: \s*(?:z|utc|gmt)                                  # 07:00Z
          | (?: \s*(?:utc|gmt)\s*                             # 07:00 UTC-5
              | \s*(?=\+)(?=.\d\d)                            # 07:00+01:00
              | (?<=:\d\d:\d\d)(?:\.\d+)?\s*(?=-\d\d)         # 07:00:00-05:00
              | (?<=\d[-–]\d\d:\d\d)\s*(?=-\d\d)              # 07:00-08:00-05:00
              | (?<=:\d\d:\d\d\ [ap]m)\s*(?=-\d\d)            # 7:00:00 AM -0500
              | (?<=:\d\d:\d\d[ap]m)\s*(?=-\d\d)              # 7:00:00AM-0500
            )(?P<sign>[-+])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?
        )$""",
    re.VERBOSE,
)
"""An offset from UTC that cannot be the end of a span."""
_SPAN_OR_ZONE = re.compile(r"(?P<start>\d\d?:\d\d(?P<half> ?[AaPp][Mm])?) ?-(?P<end>\d\d(:?\d\d)?)")
_WEST = re.compile(r"(0[1-9]|1[0-2])(:?00)?|0[239]:?30")
"""The offsets that are in use west of Greenwich."""


class _Written(NamedTuple):
    """The groups of `_TIME`. `half` is "a" for am, or "p" for pm."""

    hours: str
    minutes: str | None
    seconds: str | None
    half: str | None

    def since_midnight(self) -> int:
        hour = int(self.hours) % 12 + 12 * (self.half == "p") if self.half else int(self.hours)
        return hour * HOUR + int(self.minutes or 0) * 60 + int(self.seconds or 0)


def read_clock(cell: Any, bare: bool = False) -> Clock | None:
    """Read a date, a time of day, a span between two times, or a date with either of those.

    Anything else gives None. With `bare`, digits alone are a time too, as in 8, 745 or 0800.
    An offset from UTC is dropped. ``07:00-05:00`` is a span, unless `settle_offsets` has said no.
    """
    if isinstance(cell, datetime.timedelta):
        return Clock("", cell.total_seconds())
    return _read_text(str(cell), bare)


@lru_cache(maxsize=100_000)
def _read_text(text: str, bare: bool) -> Clock | None:
    """The cache goes by text, since time stamps of one instant are equal whatever their zones."""
    text = as_text(text).lower()
    day = ""
    if date := _DATE.match(text):
        day = date["day"]
        text = text[date.end() :]
        if not text:
            return Clock(day)
    if not (span := _SPAN.fullmatch(_ZONE.sub("", text) if ":" in text or day else text)):
        return None
    first = _Written(*span.groups()[:4])
    last = _Written(*span.groups()[4:])
    is_time = bare or _SURELY_TIME.search(text) or (last.hours and _ZERO_FIRST.search(text))
    if not is_time or max(int(first.hours), int(last.hours or 0)) > 24:
        return None
    start = first.since_midnight()
    if not last.hours:
        return Clock(day, start)
    stop = last.since_midnight()
    if last.half and not first.half:
        # As in 11:00-12:00PM, it starts at most 12 hours before its end.
        length = (stop - start) % (DAY // 2) or DAY // 2
        start = (stop - length) % DAY
    return _span(day, start, stop)


def _span(day: str, start: float, stop: float) -> Clock:
    """Return the span from `start` to `stop`, which is on the next day if it is not later.

    People often write the last second or minute that a span includes, so both 08:00-08:14:59 and
    08:00-08:14 end at 08:15.
    """
    five_minutes = 300
    if stop % 60 == 59:
        stop += 1
    elif start % five_minutes == 0 and (stop + 60) % five_minutes == 0:
        stop += 60
    return Clock(day, start, stop + DAY * (stop <= start))


def whole_days(clocks: list[Clock]) -> list[Clock]:
    """Drop the time of day from dates that are all at midnight, as a spreadsheet stores them."""
    if all(clock.day and not clock.start and not clock.stop for clock in clocks):
        return [Clock(clock.day) for clock in clocks]
    return clocks


def are_ends(clocks: Iterable[Clock]) -> bool:
    """Say whether times are the ends of intervals, because they have 24:00 but no 00:00."""
    starts = {clock.start for clock in clocks}
    return DAY in starts and 0 not in starts


def day_before(day: str) -> str:
    return str(datetime.date.fromisoformat(day) - datetime.timedelta(1))


def _utc_offset(cell: Any) -> str:
    """Return the zone of a time stamp, as "+0200", or "" if it has none."""
    text = str(cell).lower()
    if ":" not in text or not (zone := _ZONE.search(text)):
        return ""
    return f"{zone['sign'] or '+'}{zone['hours'] or '':0>2}{zone['minutes'] or '00'}"


def settle_offsets(cells: Iterable[Any]) -> tuple[dict[Any, str], str]:
    """Decide whether ``07:00-05:00`` is a span, or 07:00 at five hours behind UTC.

    One cell cannot show that, so all the `cells` of a table are judged together. Return those that
    have an offset, rewritten so that they show it, and a warning if it is in doubt.
    """
    found = {}
    has_other_zones = False
    for cell in cells:
        if isinstance(cell, str):
            date = _DATE.match(cell.lower())
            if match := _SPAN_OR_ZONE.fullmatch(cell, date.end() if date else 0):
                found[cell] = match
            elif not has_other_zones:
                has_other_zones = bool(_utc_offset(cell))
    ends = {match["end"] for match in found.values()}
    if not all(map(_WEST.fullmatch, ends)):
        return {}, ""
    spans = {(c.start or 0, c.length or 0) for cell in found if (c := read_clock(cell))}
    starts, lengths = {start for start, _ in spans}, {length for _, length in spans}
    # No count lasts from 07:00 to 05:00, though a night may begin as early as 15:00.
    is_odd = [DAY / 2 < length < DAY and start < 15 * HOUR for start, length in spans]
    moves_with_start = len(lengths) == 1 < len(ends)
    if not spans or (moves_with_start and not any(is_odd)):
        return {}, ""

    # The offsets of one place differ by an hour at most, and many times share each.
    offsets = [(start + length) % DAY for start, length in spans]
    is_one_zone = max(offsets) - min(offsets) <= HOUR
    sharing = len(starts) / len(ends)
    dates = {cell[: match.start()] for cell, match in found.items()}
    are_dated = "" not in dates
    # A span seldom follows a T, or has AM or PM at its start alone.
    like_stamps = are_dated and all(c[m.start() - 1] in "Tt" or m["half"] for c, m in found.items())
    at_midnight = are_dated and is_one_zone and starts == {0}
    are_days = at_midnight and len(dates) == len(found) > 1
    is_sure = (
        (are_dated and has_other_zones)
        or (sharing >= 2 and any(is_odd))
        or (like_stamps and is_one_zone and (sharing > 1 or any(is_odd)))
        or (are_days and (like_stamps or len(ends) > 1))
    )
    example = next(iter(found))
    if is_sure or are_days or (are_dated and (sharing > 3 or all(is_odd))):
        stamps = {cell: f"{cell[: m.end('start')]} UTC-{m['end']}" for cell, m in found.items()}
        return stamps, "" if is_sure else f"{example!r} is read as a time with its offset from UTC."
    if all(start + length > DAY for start, length in spans):
        is_doubtful = are_dated or sharing > 1 or any(is_odd)
        return {}, f"{example!r} is read as a span that passes midnight." if is_doubtful else ""
    is_doubtful = at_midnight or sharing >= 3 or (like_stamps and (is_one_zone or any(is_odd)))
    return {}, f"{example!r} is read as a span." if is_doubtful else ""


def with_offsets(clocks: dict[Any, Clock], stamps: dict[Any, str]) -> dict[Any, Clock]:
    """Name a date that has two offsets from UTC once with each, since zones are not converted."""
    offset = {cell: _utc_offset(stamps.get(cell, cell)) for cell in clocks}
    zones = Counter(day for day, _ in {(c.day, offset[cell]) for cell, c in clocks.items()})
    return {
        cell: c._replace(day=f"{c.day} {offset[cell] * (zones[c.day] > 1)}".strip())
        for cell, c in clocks.items()
    }


def _clock_change(first: Any, last: Any) -> float:
    """Return the seconds by which the clocks went forward between two time stamps."""
    before, after = _utc_offset(first), _utc_offset(last)
    if before == after or not (before and after):
        return 0
    offsets = [datetime.datetime.strptime(zone, "%z") for zone in (before, after)]
    return (offsets[0] - offsets[1]).total_seconds()


def iso_days(days: Iterable[str]) -> dict[str, str]:
    """Return each day as an ISO date, if its form or the other days show which part is the month.

    A date such as 01/09/2023 is not guessed at. It stays as it is, and serves as a label.
    """
    iso = {day: day for day in days}
    parts = [p for day in iso if (p := re.fullmatch(r"(\d\d?)([-/.])(\d+)\2\d+", day))]
    # A number above 12 is no month, and a date with dots always begins with its day.
    day_first = any(int(p[1]) > 12 or p[2] == "." for p in parts)
    month_first = any(int(p[1]) <= 12 < int(p[3]) for p in parts)
    forms = ["%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y"]
    if day_first != month_first:
        forms.append("%d %m %Y" if day_first else "%m %d %Y")
    for day in iso:
        text = re.sub(r"\W+", " ", re.sub(r"^((?:19|20)\d\d)(\d\d)(\d\d)$", r"\1 \2 \3", day))
        for form in forms:
            with suppress(ValueError):
                iso[day] = f"{datetime.datetime.strptime(text, form):%Y-%m-%d}"
    return iso


@lru_cache(maxsize=10_000)
def ordinal(day: str) -> int | None:
    """Return the number of an ISO date, or None for another label."""
    try:
        return datetime.date.fromisoformat(day).toordinal()
    except ValueError:
        return None


def read_interval(value: Any) -> Steps:
    """Read an interval of steps: "all", text such as "2-5", a pair, or a pandas Interval."""
    if isinstance(value, str):
        if value.lower() == "all":
            return Steps()
        if read_clock(value):
            advice = passing("period", value, "in its place")
            raise InputError(f"the interval {value!r} is a time of day.", advice)
        match = re.fullmatch(r"[\[(]?(\d+)\s*(?:[-–—:]|\.\.|to|(?<=\d),\s)\s*(\d+)\)?", value)
        value = match.groups() if match else value
    elif hasattr(value, "left"):
        value = value.left, value.right
    if not isinstance(value, tuple | list) or len(value) != 2:
        hint = " A spreadsheet has made it a date: use start and stop columns."
        raise InputError(
            f"the interval is {brief(value)}. Give its first and last step, as in 0-5, or 'all'."
            + hint * hasattr(value, "strftime")
        )
    start = whole(value[0], "start")
    return Steps(None, start, whole(value[1], "stop", start + 1))


def _is_clock(cells: Iterable[Any]) -> bool:
    """Say whether a column that should hold steps has a time of day, such as 08:15 or 0815."""
    return any(
        (clock := read_clock(cell, True))
        and clock.start is not None
        and (read_clock(cell) or _ZERO_FIRST.fullmatch(str(cell)))
        for cell in cells
        if not isinstance(cell, int | float)
    )


def _may_be_clock(cells: Sequence[Any]) -> bool:
    """Say whether steps could as well be times of day without the colon: 745, or 1600-1700.

    Steps usually start near 0. So round minutes may be times if none is before 05:00, or if they
    are evenly spaced by the clock but not as numbers, as 30, 45, 100 and 115 are.
    """
    texts = {part for cell in cells for part in re.split(r"\s*[-–—_]\s*", as_text(cell))}
    if len(texts) < 2 or not all(text.isdecimal() and len(text) <= 4 for text in texts):
        return False
    values = sorted(map(int, texts))
    if any(value % 5 or value % 100 >= 60 or value > 2400 for value in values):
        return False
    minutes = [value // 100 * 60 + value % 100 for value in values]
    gaps, clock_gaps = ({b - a for a, b in pairwise(row)} for row in (values, minutes))
    all_day = clock_gaps == {60} and len(values) >= 24
    return values[0] >= 500 or all_day or (len(clock_gaps) == 1 < len(gaps))


# Columns


def _time_kind(table: Table, column: int) -> str | None:
    """Return "clock" for a column of dates or times, "hour", "label" for one like AM, or None."""
    name = table.names[column]
    values = table.values(column)
    if words.NO_TIME.occur_in(name):
        return None
    all_day = words.whole_days_among(values) if name in words.TIME else set()
    if all_day and not any(read_clock(cell, True) for cell in values if cell not in all_day):
        return "label"  # Beside "AM", "24h" is no time of day.
    if table.mostly(column, read_clock):
        return "clock"
    if name in words.HOURS and table.mostly(column, lambda cell: read_clock(cell, True)):
        return "hour"
    if name in words.TIME:
        dotted = table.mostly(column, lambda cell: re.fullmatch(r"\d\d?\.[0-5]\d", str(cell)))
        return "clock" if dotted or _is_clock(values) or _may_be_clock(values) else "label"
    labels = values and all(words.TIME_LABEL.fullmatch(as_text(cell)) for cell in values)
    return "label" if labels else None


def read_times(table: Table, by_clock: bool, find: bool, pool_dates: bool) -> Coded[Any]:
    """Return each row's `Steps` or `Clock`, or None.

    `by_clock` says whether the caller can use times of day, and `find` whether to take them from
    the unread columns. With `pool_dates`, a column that gives each place one date is left out.
    """
    unnamed = (*table.unread, *table.role_columns("station"))
    table.time_kinds = {i: kind for i in unnamed if (kind := _time_kind(table, i))}
    stepped = table.role_columns(*words.STEPS)
    cells = [cell for i in stepped for cell in table.given(i)]
    if stepped and not _is_clock(cells) and not (by_clock and cells and read_clock(cells[0])):
        if by_clock:
            _check_steps(table, cells)
        return table.alike(stepped).map(lambda row: _steps(table, row))

    kinds = dict.fromkeys(stepped, "clock") | {i: _named_kind(table, i) for i in table.timed}
    if (find or kinds) and not table.options.goes_without(*words.STEPS, "time"):
        kinds |= {i: table.time_kinds[i] for i in table.unread if i in table.time_kinds}
    minutes = [i for i in (*kinds, *table.unread) if table.names[i] in words.MINUTES]
    if minutes and "hour" in kinds.values():
        kinds[minutes[0]] = "minute"
    table.timed = sorted(kinds)
    table.unread = [i for i in table.unread if i not in kinds]
    return _clocks(table, dict(sorted(kinds.items())), pool_dates)


def _named_kind(table: Table, column: int) -> str:
    """Return the `_time_kind` of a column that the user has named as a date or a time."""
    if plain(table.names[column]) not in map(plain, several(table.options.renamed.get("time"))):
        return "clock" if table.mostly(column, read_clock) else "label"
    are_hours = all(re.fullmatch(r"\d\d?", as_text(cell)) for cell in table.values(column))
    return "hour" if are_hours else "clock"


def _check_steps(table: Table, cells: list[Any]) -> None:
    """Ask whether the `cells` that would be read as steps are times of day."""
    named = {role: table.title(table.roles[role]) for role in words.STEPS if role in table.roles}
    names = list(named.values())
    as_time = as_role("time", names if len(names) > 1 else names[0], "for times of day")
    is_exported_fit = "fitted" in table.names
    if not (table.options.renamed.keys() & named or is_exported_fit) and _may_be_clock(cells):
        fact = f"{listing(cells, 4)} may be steps, or each a time of day."
        raise table.error(fact, as_time, passing("columns", named, "for steps"))
    if names[0] in words.HOURS:
        table.warn(f"{names[0]!r} is read as steps, which are not hours.", as_time)


def _steps(table: Table, row: int) -> Steps | None:
    """Return the step or the interval that a row gives, or None."""

    def step(role: str) -> int:
        value = table.numbers.read(table.cell(row, role), role) or 0.0
        return whole(int(value) if value.is_integer() else value, role)

    given = [role for role in words.STEPS if not is_missing(table.cell(row, role))]
    try:
        if given == ["step"]:
            return Steps(step("step"))
        if given == ["start", "stop"]:
            return read_interval((step("start"), step("stop")))
        if given == ["interval"]:
            return read_interval(table.cell(row, "interval"))
    except InputError as error:
        raise table.row_error(row, error) from None
    if given:
        raise table.row_error(row, f"this row has {' and '.join(given)}.", GIVE_A_TIME)
    return None


def _clocks(table: Table, kinds: dict[int, str], pool_dates: bool) -> Coded[Any]:
    """Put each row's time together from its labels, its date, and one or two times of day.

    `kinds` has the `_time_kind` of each column that bears on the time.
    """
    minute = next((i for i, kind in kinds.items() if kind == "minute"), None)
    stamps, doubt = settle_offsets(c for i in kinds if kinds[i] != "label" for c in table.given(i))
    if doubt:
        table.warn(doubt, SPAN_OR_OFFSET)
    clocks_in = {i: _clock_cells(table, i, kinds[i], minute is None, stamps) for i in kinds}
    table.stamped |= {c: clocks_in[i][c] for i in kinds for c in clocks_in[i] if c in stamps}

    # Find the column of the start, and that of the end.
    timed = [i for i in kinds if any(clock.start is not None for clock in clocks_in[i].values())]
    timed = [i for i in timed if i != minute]
    # Beside a column of times, a column of hours only repeats them.
    timed = [i for i in timed if kinds[i] == "clock"] or timed
    if len(timed) > 2:
        advice = passing("ignore", "NAME", "for each that is neither the start nor the end")
        raise table.error(f"{listing(table.titles(timed))} all hold times of day.", advice)
    is_end = {i: kinds[i] == "clock" and words.END.occur_in(table.names[i]) for i in timed}
    if len(timed) == 1:
        is_end[timed[0]] |= are_ends(clocks_in[timed[0]].values())
    timed.sort(key=is_end.__getitem__)

    # Find the columns that name the day. The date of the end does not.
    days = {i: {cell: c.day for cell, c in clocks_in[i].items() if c.day} for i in kinds}
    days = {i: days[i] for i in kinds if days[i] and i not in timed[1:]}
    if table.options.goes_without("date"):
        days = {}
    pooled = [i for i in days if pool_dates and _is_date_of_place(table, i, days[i], i in timed)]
    dated = _day_columns(table, {i: days[i] for i in days if i not in pooled})

    def time_of(row: int) -> Clock | None:
        parts = {i: clocks_in[i].get(table.columns[i][row], Clock()) for i in kinds}
        labels = dict.fromkeys(parts[i].day for i in dated if parts[i].day)
        years = {a for a in labels for b in labels if len(a) == 4 < len(b) and a in b}
        day = " ".join(label for label in labels if label not in years)  # A date includes its year.
        if not timed or (start := (first := parts[timed[0]]).start) is None:
            return Clock(day) if day else None
        if first.stop is not None:
            return Clock(day, start, first.stop)
        if minute is not None and kinds[timed[0]] == "hour":
            start += parts[minute].start or 0
        if timed[1:] and (last := parts[timed[1]]).start is not None:
            begun, ended = (ordinal(clock.day.partition(" ")[0]) for clock in (first, last))
            stop = last.start + DAY * (ended - begun if begun and ended else 0)
            cells = [table.columns[i][row] for i in timed]
            return _span(day, start, stop - _clock_change(*map(stamps.get, cells, cells)))
        if is_end[timed[0]]:
            if start == 0 and ordinal(first.day):  # An end at 00:00 is that of the day before.
                day = day.replace(first.day, day_before(first.day))
            return Clock(day, None, _span(day, 0, start).stop)
        return Clock(day, start)

    return table.alike(kinds).map(time_of)


def _is_date_of_place(table: Table, column: int, day_of: dict[Any, str], has_hours: bool) -> bool:
    """Say, with a warning, whether a column gives each place one date, as a survey's does.

    Such dates would cut the table into periods that have no place in common.
    """
    name = table.title(column)
    days = set(day_of.values())
    renamed = table.options.renamed
    named = [*several(renamed.get("date")), *several(renamed.get("time"))]
    if len(days) < 2 or plain(name) in map(plain, named) or not all(map(_YEAR.search, days)):
        return False
    places = table.alike(table.role_columns(*words.PLACE_ROLES))
    if places.differ(table.columns[column].map(day_of.get).codes).any():
        return False
    if not renamed.get("date"):
        option, value = ("columns", {"date": None}) if has_hours else ("ignore", name)
        table.warn(
            f"each place has only one date in {name!r}, so all the dates are taken together.",
            passing(option, value, "if that is right"),
            as_role("date", name, "to keep them apart"),
        )
    return True


def _day_columns(table: Table, days: dict[int, dict[Any, str]]) -> list[int]:
    """Return the columns that name a row's day: its date first, and no weekday that repeats it.

    `days` has, for each column, the day that each of its cells names.
    """
    dates = [i for i, day_of in days.items() if any(map(ordinal, set(day_of.values())))][:1]

    def repeats_date(i: int) -> bool:
        same_date = Groups(table.columns[dates[0]].map(days[dates[0]].get).codes)
        return len(days[i]) > 1 and not same_date.differ(table.columns[i].codes).any()

    return dates + [i for i in days if i not in dates and not (dates and repeats_date(i))]


def _clock_cells(
    table: Table, column: int, kind: str, whole_hours: bool, stamps: dict[Any, str]
) -> dict[Any, Clock]:
    """Return the time that each of a column's values stands for. `stamps` rewrites some."""
    name = table.names[column]
    clocks = {}
    all_day = words.whole_days_among(table.given(column))
    for cell in table.given(column):
        text = as_text(cell)
        # Among times like 745, the cell 45 means 00:45. That also suits a column of minutes.
        padded = text.zfill(4) if kind != "hour" and text.isdecimal() else stamps.get(cell, cell)
        is_label = kind == "label" or cell in all_day
        if (clock := Clock(text) if is_label else read_clock(padded, True)) is None:
            raise table.row_error(
                table.columns[column].first_row(cell),
                f"{brief(cell)} in {brief(name)} is not a date or a time of day.",
                "Delete the row if it holds totals or a note.",
            )
        clocks[cell] = clock
    clocks = dict(zip(clocks, whole_days(list(clocks.values())), strict=True))
    if kind == "hour" and whole_hours and all((c.start or 0) % HOUR == 0 for c in clocks.values()):
        back = HOUR * ("end" in plain(name) or are_ends(clocks.values()))
        for cell, (day, start, stop) in clocks.items():
            if stop is None and start is not None:
                clocks[cell] = Clock(day, start - back, start - back + HOUR)
    days = iso_days(clock.day for clock in clocks.values())
    return with_offsets({cell: c._replace(day=days[c.day]) for cell, c in clocks.items()}, stamps)
