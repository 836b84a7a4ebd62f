"""When a count was taken: in steps or by the clock, and the way from the clock to steps."""

import datetime
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

from .._advice import Message
from .._errors import InputError, brief, listing, warn
from .._values import whole
from .options import Count, passing

HOUR, DAY = 3600, 86_400


class Steps(NamedTuple):
    """A step, or else an interval whose `stop` is None if it runs to the last step."""

    step: int | None = None
    start: int = 0
    stop: int | None = None


class Clock(NamedTuple):
    """A day, and seconds from its midnight. Any part may be unknown.

    `day` is a label: an ISO date where the table makes that certain, else its own words.
    """

    day: str = ""
    start: float | None = None
    stop: float | None = None

    @property
    def length(self) -> float | None:
        return None if self.start is None or self.stop is None else self.stop - self.start

    def __str__(self) -> str:
        start, stop = self.start, self.stop
        if start is not None and stop and DAY < stop <= start + DAY:  # past midnight
            start, stop = start % DAY, stop - DAY
        hours = "-".join(_hh_mm(t) for t in (start, stop) if t is not None)
        return f"{self.day} {hours}".strip()


def _hh_mm(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + f":{rest:02}" * bool(rest)


# Cells

_DATE = re.compile(
    r"""(?:[^\W\d]+,?\ )??(?P<day>                                    # after any weekday:
        (?:19|20)\d\d[-/.][01]?\d[-/.][0-3]?\d                        # 2023-06-13
      | [0-3]?\d(?P<mark>[-/.])[0-3]?\d(?P=mark)(?:19|20)?\d\d        # 13/06/2023
      | [0-3]?\d\.?[- ][^\W\d]{3,9}\.?[- ](?:19|20)?\d\d              # 13 June 2023
      | [^\W\d]{3,9}\.?\ [0-3]?\d,\ (?:19|20)\d\d                     # June 13, 2023
    )(?:$|[t ,]+)""",
    re.VERBOSE,
)
_TIME = r"(\d\d?)(?:[:h.]?([0-5]\d)(?::([0-5]\d)(?:\.\d+)?)?)?\s*(?:([ap])\.?m\.?|h|uhr)?"
_SPAN = re.compile(rf"{_TIME}(?:\s*(?:[-–—_~]|[^\W\d]{{1,3}})\s*{_TIME})?")
_SURELY = re.compile(r"\d[:h][0-5]\d(?!\d)|\d\s*([ap]\.?m|h|uhr)\b")
_ZERO_FIRST = re.compile(r"(?<![\d.])0\d\.?[0-5]\d(?!\d)")
_ZONE = re.compile(r"\s*(z|utc)$|(?<=:\d\d:\d\d)(\.\d+)?\s*([-+]\d\d(:?\d\d)?)$")


@lru_cache(maxsize=100_000, typed=True)
def read_clock(cell: Any, bare: bool = False) -> Clock | None:
    """Read a date, a time of day or a span of two, or both. Return None for anything else.

    With `bare`, digits alone are a time too: 8, 745 or 0800.
    """
    if isinstance(cell, datetime.timedelta):
        return Clock("", cell.total_seconds())
    text, day = as_text(cell).lower(), ""
    if date := _DATE.match(text):
        day, text = date["day"], _ZONE.sub("", text[date.end() :])
        if not text:
            return Clock(day)
    span = _SPAN.fullmatch(text)
    if not span or not (bare or _SURELY.search(text) or (span[5] and _ZERO_FIRST.search(text))):
        return None
    if max(int(span[1]), int(span[5] or 0)) > 24:
        return None
    start = _seconds(*span.groups()[:4])
    if not span[5]:
        return Clock(day, start)
    stop = _seconds(*span.groups()[4:])
    if span[8] and not span[4]:  # 11:00-12:00PM starts in the twelve hours before its end
        start = (stop - ((stop - start) % (DAY // 2) or DAY // 2)) % DAY
    return span_of(day, start, stop)


def span_of(day: str, start: float, stop: float) -> Clock:
    """A span may pass midnight, and one that ends at 08:14 or 08:14:59 includes that minute."""
    stop += 1 if stop % 60 == 59 else 60 * (stop % 300 == 240 and start % 300 == 0)
    return Clock(day, start, stop + DAY * (stop <= start))


def whole_days(clocks: list[Clock]) -> list[Clock]:
    """Dates that are all at midnight, as a spreadsheet stores them, have no time of day."""
    if all(clock.day and not clock.start and not clock.stop for clock in clocks):
        return [Clock(clock.day) for clock in clocks]
    return clocks


def utc_offset(cell: Any) -> str:
    """Return the zone of a time stamp, as "+0200", or "" if it has none."""
    zone = _ZONE.search(str(cell).lower())
    return "" if not zone else "+0000" if zone[1] else zone[3].replace(":", "").ljust(5, "0")


def _seconds(hours: str, minutes: str | None, seconds: str | None, half: str | None) -> int:
    hour = int(hours) % 12 + 12 * (half == "p") if half else int(hours)
    return hour * HOUR + int(minutes or 0) * 60 + int(seconds or 0)


def as_text(cell: Any) -> str:
    """Return a cell as it was typed: a whole number has no decimals."""
    return re.sub(r"^(-?\d+)[.,]0$", r"\1", str(cell))


def iso_days(days: Iterable[str]) -> dict[str, str]:
    """Return each day as an ISO date, if its form or the other days show which part is the month.

    01/09/2023 alone is not guessed at: it stays as it is, and serves as a label.
    """
    parts = {day: re.fullmatch(r"(\d+)([-/.])(\d+)\2(\d+)", day) for day in days}
    numbers = {day: (int(p[1]), int(p[3]), int(p[4]), p[2]) for day, p in parts.items() if p}
    day_first = any(12 < a <= 31 or mark == "." for a, _, _, mark in numbers.values())
    month_first = any(b > 12 and a <= 12 for a, b, _, _ in numbers.values())
    found = {day: re.sub(r"^((?:19|20)\d\d)([01]\d)([0-3]\d)$", r"\1-\2-\3", day) for day in parts}
    for day, (a, b, c, _) in numbers.items():
        if a > 999:
            found[day] = f"{a}-{b:02}-{c:02}"
        elif c > 999 and day_first != month_first:
            found[day] = f"{c}-{b:02}-{a:02}" if day_first else f"{c}-{a:02}-{b:02}"
    for day in found:
        for form in ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y"):
            with suppress(ValueError):
                date = datetime.datetime.strptime(re.sub(r"\W+", " ", day), form)
                found[day] = f"{date:%Y-%m-%d}"
    return found


def ordinal(day: str) -> int | None:
    """Return the number of an ISO date, or None for another label."""
    try:
        return datetime.date.fromisoformat(day).toordinal()
    except ValueError:
        return None


def read_interval(value: Any) -> Steps:
    """Accept "all", "2-5" and the like, a pair, or a pandas Interval."""
    if isinstance(value, str):
        if value.lower() == "all":
            return Steps()
        if read_clock(value):
            advice = passing("period", value, "in its place")
            raise InputError(Message(f"the interval {value!r} is a time of day.", advice))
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


def is_clock(cells: Iterable[Any]) -> bool:
    """Say whether a column that should hold steps has a time of day, such as 08:15 or 0815."""
    return any(
        (clock := read_clock(cell, True))
        and clock.start is not None
        and (read_clock(cell) or _ZERO_FIRST.fullmatch(str(cell)))
        for cell in cells
        if not isinstance(cell, int | float)
    )


def may_be_clock(cells: Sequence[Any]) -> bool:
    """Say whether steps could as well be times of day without the colon: 745, or 1600-1700.

    Steps are counted from 0, so they may be times if all are round minutes and none is before
    05:00, or if they are spaced evenly by the clock and not as numbers: 30, 45, 100, 115.
    """
    texts = {part for cell in cells for part in re.split(r"\s*[-–—_]\s*", as_text(cell))}
    if len(texts) < 2 or not all(text.isdecimal() and len(text) <= 4 for text in texts):
        return False
    values = sorted(map(int, texts))
    if any(value % 5 or value % 100 >= 60 or value > 2400 for value in values):
        return False
    minutes = [value // 100 * 60 + value % 100 for value in values]
    gaps, clock_gaps = ({b - a for a, b in pairwise(each)} for each in (values, minutes))
    all_day = clock_gaps == {60} and len(values) >= 24
    return values[0] >= 500 or all_day or (len(clock_gaps) == 1 < len(gaps))


# Rates

_SECONDS = {
    1: "s|sec|second",
    60: "min|minute",
    HOUR: "h|hr|hour|heure|std|stunde|hora|ora|uur",
    DAY: "d|day|j|jour|tag|d[ií]a|giorno|dag|etmaal",
    7 * DAY: "week",
    365 * DAY: "y|yr|year|an|jahr|año",
}
_NAMED_RATES = {
    HOUR: "hourly|vph",
    DAY: "daily|vpd|aa?w?dt|aadf|dtv[a-z]?|t?mj[ao]|imd|tgm|tmda|vdm|ådt|24 ?h",
}


@lru_cache(maxsize=1000)
def read_rate(text: Any) -> float | None:
    """Return the seconds that "veh/h", "Kfz/24h" or "AADT" is per, or None if it is no rate."""
    words = str(text).lower().replace("_", " ")
    for seconds, names in _SECONDS.items():
        if match := re.search(rf"(?:/|\b(?:per|par|pro|por)\b)\s*(\d*)[\s-]*({names})s?\b", words):
            if not re.match(r"\s*(/|per\b)", words[match.end() :]):  # veh/h/lane
                return seconds * int(match[1] or 1) or None
            return None
    named = (
        seconds for seconds, names in _NAMED_RATES.items() if re.search(rf"\b({names})\b", words)
    )
    return next(named, None)


# Counts


def close_spans(counts: list[Count]) -> None:
    """Give an end to the counts that have only a start, or a start to those with only an end.

    Each lasts as long as the least gap between its place's times, or else the table's. A gap of
    over an hour may be a pause, so it says nothing; then a rate's own unit serves.
    """
    open_ended = [c for c in counts if isinstance(c.when, Clock) and c.when[1:].count(None) == 1]
    times: dict[Any, set[float]] = defaultdict(set)
    for count in open_ended:
        times[count.table, count.place].add(
            (ordinal(count.when.day) or 0) * DAY + (count.when.start or count.when.stop or 0)
        )

    def least_gap(moments: set[float]) -> float:
        return min((b - a for a, b in pairwise(sorted(moments)) if b - a <= HOUR), default=math.inf)

    gaps = {key: least_gap(moments) for key, moments in times.items()}
    usual: dict[Any, float] = {}
    for (table, _), gap in gaps.items():
        usual[table] = min(gap, usual.get(table, math.inf))
    for count in open_ended:
        key, (day, start, stop) = (count.table, count.place), count.when
        # A single gap may be a missing row.
        length = gaps[key] if len(times[key]) > 2 else usual[count.table]
        if math.isinf(length):
            length = count.unit or math.inf
        if length <= HOUR and "step" not in count.table.roles:
            start = stop - length if start is None else start
            count.when = Clock(day, start, start + length)


def read_period(period: Any) -> Clock:
    """Read the option that selects a period: a date, a span of the clock, both, or a label."""
    text = as_text(period).strip()
    label, _, hours = text.rpartition(" ")
    clock = read_clock(text)
    if clock is None and (clock := read_clock(hours)):
        return clock._replace(day=label)
    return clock._replace(day=iso_days([clock.day])[clock.day]) if clock else Clock(text)


def within(counts: list[Count], period: Clock, timeless: bool) -> list[Count]:
    """Return the counts inside a period. With `timeless`, those that have no time are for it."""

    def inside(when: Any) -> bool:
        if not isinstance(when, Clock):
            return when is None and timeless
        # A year or a month selects the dates that begin with it.
        if when.day and period.day and not re.match(rf"{re.escape(period.day)}\b", when.day, re.I):
            return False
        if period.start is None or when.start is None:
            return period.start is None
        if period.stop is None:
            return when.start == period.start
        return period.start <= when.start and (when.stop or when.start) <= period.stop

    if (period.stop or 0) > DAY:
        _past_midnight(counts, period.start or 0)
    kept = [count for count in counts if inside(count.when)]
    if not kept:
        known = listing(list(dict.fromkeys(str(count.when or "none") for count in counts)))
        raise InputError(f"No count lies in the period {str(period)!r}. The times are {known}.")
    return [replace(count, when=period) if count.when is None else count for count in kept]


def _past_midnight(counts: list[Count], evening: float) -> None:
    """Count the times before `evening` as the late hours of the day before: 01:00 as 25:00."""
    timed = [c for c in counts if isinstance(c.when, Clock) and c.when.start is not None]
    days = {count.when.day for count in timed}
    if len(days) > 1 and not all(map(ordinal, days)):
        unknown = f"the order of {listing(sorted(days))} is unknown"
        raise InputError(f"The period passes midnight, but {unknown}. End it at 24:00.")
    for count in timed:
        day, start, stop = count.when
        if start < evening:
            if len(days) > 1:
                day = str(datetime.date.fromisoformat(day) - datetime.timedelta(1))
            count.when = Clock(day, start + DAY, stop and stop + DAY)


def add_up(counts: list[Count], period: Clock) -> list[Count]:
    """Join each place's counts over a span of the clock, day by day. A rate takes the mean."""
    if period.start is None or period.stop is None:
        return counts
    groups = defaultdict(list)
    for count in counts:
        groups[count.place, count.when.day, count.commodity].append(count)
    joined, partial = [], []
    for (_, day, _), group in groups.items():
        whole_span = period._replace(day=day)
        parts = [c for c in group if c.when == whole_span] or sorted(group, key=lambda c: c.when[1])
        ends = [period.start, *(c.when.stop for c in parts)]
        if ends != [*(c.when.start for c in parts), period.stop] or any(
            c.value is None for c in parts
        ):
            partial.append(f"{group[0].table.name}, {group[0].table.row_name(group[0].row)}")
            continue
        length = period.stop - period.start
        weights = [c.when.length / length if c.unit else 1.0 for c in parts]
        value = math.fsum(w * (c.value or 0) for w, c in zip(weights, parts, strict=True))
        sd = math.hypot(*(w * (c.sd or 0) for w, c in zip(weights, parts, strict=True)))
        exact = all(c.sd is None for c in parts)
        joined.append(replace(parts[0], when=whole_span, value=value, sd=None if exact else sd))
    if partial:
        gaps = f"The counts at the place of {listing(partial, quote=False)} do not cover {period}"
        if not joined:
            raise InputError(f"{gaps}. Choose a period that they fill.")
        warn(f"{gaps}, so they are left out.")
    return joined


def to_steps(counts: list[Count], seconds: float, period: Clock | None) -> Clock | None:
    """Turn clock times into steps of `seconds`. Return the time of step 0, if there are any."""
    timed = [count for count in counts if isinstance(count.when, Clock)]
    if not timed:
        return None
    for count in timed:
        if count.when.start is None:
            raise count.error(
                f"{str(count.when)!r} has no time of day at which it starts.",
                passing("columns", {"time": "NAME"}, "if a column has it"),
                passing("interval", "all", "if the counts are for all the steps"),
            )
    # Rows of one date, or none, may run on from 23:45 to 00:00.
    series = list(dict.fromkeys(c.when for c in timed if c.place == timed[0].place))
    runs_on = all(a.stop and a.stop % DAY == b.start for a, b in pairwise(series))
    if runs_on and period is None and len({count.when.day for count in timed}) == 1:
        _past_midnight(timed, series[0].start if series[-1].start < series[0].start else 0)
    midnight = _midnights(timed)
    first = min(timed, key=lambda count: midnight[count.when.day] + count.when.start).when
    origin = Clock(first.day, first.start if not period or period.start is None else period.start)
    for count in timed:
        day, start, stop = count.when
        shift = midnight[day] - midnight[origin.day] - (origin.start or 0)
        begin = round((start + shift) / seconds)
        if "step" in count.table.roles:
            count.when = Steps(begin)
            continue
        if stop is None:
            raise count.error(
                f"the count starts at {count.when}, but has no end, as in 08:00-08:15.",
                *[passing("unit", "veh/15min", "if each row counts 15 minutes")] * (not count.unit),
            )
        end = round((stop + shift) / seconds)
        # A tenth is about the error of a detector, and the same limit as for a road's time.
        if abs((end - begin) * seconds - (stop - start)) > (stop - start) / 10:
            raise count.error(
                f"{count.when} is no whole number of steps of {seconds:g} s. "
                f"Choose a step that divides {stop - start:g} s."
            )
        count.when = Steps(None, begin, end)
    return origin


def _midnights(timed: list[Count]) -> dict[str, float]:
    """Return when each day begins. Only days that follow each other are one stretch of time."""
    days = list(dict.fromkeys(count.when.day for count in timed))
    if len(set(days) - {""}) <= 1:
        return dict.fromkeys(days, 0.0)
    numbers = [ordinal(day) or 0 for day in days]
    if all(numbers) and max(numbers) - min(numbers) == len(days) - 1:
        return {day: n * float(DAY) for day, n in zip(days, numbers, strict=True)}
    table = timed[-1].table
    dated = [table.names[i] for i in table.timed if len(table.values(i)) > 1]
    said = f"the rows differ in {listing(dated)}: {listing(days)} are not one stretch of time."
    raise table.problem(said, passing("period", days[-1], "to read one"))
