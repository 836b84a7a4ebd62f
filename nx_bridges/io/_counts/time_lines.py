"""When each period is, as its name says.

A period is known by its name alone, because that is all that a user's ``{period: ...}`` keeps.
`spans_of` puts the names on time lines: those that the reader gives, such as "2023-06-13
08:00-09:00", and those that people do, such as "Monday AM" or a time stamp.
"""

import calendar
import math
import re
from bisect import bisect
from collections.abc import Iterable
from typing import Any, NamedTuple

from . import words
from .times import Clock, iso_days, ordinal, read_clock
from .words import DAY, HOUR

CALENDAR, WEEK, ANY_DAY, EVERYTHING = "<calendar>", "<week>", "", "<everything>"
"""The time lines of dates, of weekdays, of times with no day, and of a period called "Total". Any
other label, such as "holiday", has a line of its own."""
_LONG = 1e11
"""More seconds than have passed since the year 1, where the calendar's line begins."""
_FROM, _NUMBERED, UNNAMED = "<from>", "<numbered>", "<unnamed>"
"""The `part` of a period called "08:00", of one called "7-9", and of one with no name."""


class Span(NamedTuple):
    """Where a period lies, in seconds along a time line."""

    line: str
    start: float
    stop: float
    length: float = math.nan
    """The seconds that it lasts, if they are known."""
    part: str = ""
    """If it is only some of the time from `start` to `stop`, what that is called: "am", for one."""
    date: str = ""
    """The ISO date on which it starts, if its name has one."""
    runs_on: bool = False
    """Whether it ends after that date."""

    def is_distinct_from(self, other: "Span") -> bool:
        """Say whether two parts of the same stretch of time are, by their names, not the same."""
        parts = {self.part, other.part}
        if not parts.isdisjoint((_FROM, _NUMBERED, UNNAMED)):
            return parts == {_FROM}
        shorter, longer = sorted((self.part, other.part), key=len)
        if shorter == longer or longer.startswith(f"{shorter} "):  # As "am peak" is within "am".
            return False
        return not any(
            one in wide and another not in opposite
            for one, another in ((shorter, longer), (longer, shorter))
            for wide, opposite in words.WIDE_PARTS
        )


# From names to spans


class _Name(NamedTuple):
    """A period's name, taken apart."""

    clock: Clock
    zone: float | None
    """The seconds by which its clock is ahead of UTC."""
    label: str
    """Its other words."""


_HOURS = re.compile(r"(?:^| )(\d+):(\d\d)(?::(?!00)(\d\d))?-(\d{2,}):(\d\d)(?::(\d\d))?$")
"""The reader's own form, in which 72:00 is a time. In 08:00:00-05:00, the end is an offset."""
_ZONE = re.compile(r"(?:(?<= )|(?<=:\d\d:\d\d))([-+])(\d\d):?(\d\d)(?= |$)")
_NUMBERS = re.compile(r"(?:^| )(?!(?:19|20)\d\d-\d\d$)(\d+) ?[-–] ?(\d+)$")
_YEAR_OR_MONTH = re.compile(r"((?:19|20)\d\d)(?:-(0[1-9]|1[0-2]))?")


def spans_of(periods: Iterable[Any]) -> list[Span]:
    """Return the span of each period. The names are read together, as a table's column is."""
    texts = [_as_text(period) for period in periods]
    whole_days = words.whole_days_among(texts)
    names = [_Name(Clock(), None, "daily") if t in whole_days else _taken_apart(t) for t in texts]
    if all(name.clock.day and not name.clock.start and not name.clock.stop for name in names):
        names = [name._replace(clock=Clock(name.clock.day)) for name in names]  # Time stamps.
    iso = iso_days(name.clock.day for name in names)
    names = [name._replace(clock=name.clock._replace(day=iso[name.clock.day])) for name in names]
    has_years = all(_YEAR_OR_MONTH.fullmatch(text) for text in texts if text.isdecimal())
    zones = _Zones(names)
    spans = [_span(name, zones, has_years) for name in names]
    for i, (name, span) in enumerate(zip(names, spans, strict=True)):
        if day := ordinal(name.clock.day):
            runs_on = span.stop > zones.midnight(day + 1)
            spans[i] = span._replace(date=name.clock.day, runs_on=runs_on)
    return spans


def _as_text(period: Any) -> str:
    if hasattr(period, "start_time"):  # A pandas Period.
        return _between(period.start_time, (period + 1).start_time)
    if hasattr(getattr(period, "left", None), "date"):  # A pandas Interval of time stamps.
        return _between(period.left, period.right)
    if hasattr(period, "left"):
        return f"{period.left}-{period.right}"
    parts = period if isinstance(period, tuple) else [period]
    return " ".join(words.as_text(part) for part in parts if part is not None).strip().lower()


def _between(first: Any, last: Any) -> str:
    """Return the name that the reader would give to the time between two stamps."""
    start = first.hour * HOUR + first.minute * 60 + first.second
    day = f"{first:%Y-%m-%d %z}".strip()
    return str(Clock(day, start, start + (last - first).total_seconds()))


def _taken_apart(text: str) -> _Name:
    """Split a name such as "2023-10-29 +0100 02:00-03:00" or "weekday am"."""
    zone = None
    hours = None
    text = re.sub(r"^(\d{4}-\d\d-\d\d)[_/|;:,]", r"\1 ", text)
    text = re.sub(r"[()\[\]]", " ", text).strip()
    if match := _HOURS.search(text):
        h, m, s, last_h, last_m, last_s = (int(part or 0) for part in match.groups())
        exact = Clock("", h * HOUR + m * 60 + s, last_h * HOUR + last_m * 60 + last_s)
        hours = read_clock(match[0].strip()) or exact
        text = text[: match.start()]
    if match := _ZONE.search(text):
        zone = int(match[1] + "1") * (int(match[2]) * HOUR + int(match[3]) * 60)
        text = text[: match.start()] + text[match.end() :]
    # The longest run of words at the start that is a date or a time, and then that at the end.
    tokens = text.split()
    clock = Clock()
    for cut in range(len(tokens), 0, -1):
        if found := _clock(" ".join(tokens[:cut])):
            clock, tokens = found, tokens[cut:]
            break
    for cut in range(len(tokens) if hours is None and clock.start is None else 0):
        last = " ".join(tokens[cut:])
        if not words.WHOLE_DAY.fullmatch(last) and (hours := _clock(last)):
            clock, tokens = clock._replace(day=clock.day or hours.day), tokens[:cut]
            break
    if clock.day and clock.start == DAY and clock.stop is None and text.endswith("h"):
        clock = Clock(clock.day)  # A date and "24h".
    return _Name(hours._replace(day=clock.day) if hours else clock, zone, " ".join(tokens))


def _clock(text: str) -> Clock | None:
    """Read a date or a time. "2023 am" and "1 pm" are more likely parts of a year or of a day."""
    return None if re.fullmatch(r"(\S+ )?\d+ [ap]m", text) else read_clock(text)


class _Zones:
    """The offsets from UTC that some names give. The reader gives them only where they change."""

    def __init__(self, names: list[_Name]) -> None:
        self._known = sorted(
            (day, (name.clock.start or 0) - name.zone, name.zone)
            for name in names
            if name.zone is not None and (day := ordinal(name.clock.day))
        )

    def midnight(self, day: int) -> float:
        """Return when a day begins, by the offset that is given nearest to then."""
        after = bisect(self._known, (day,))
        near = self._known[max(after - 1, 0) : after + 1]
        zone = min(near, key=lambda known: abs(known[0] + 0.5 - day))[2] if near else 0
        return day * DAY - zone


def _span(name: _Name, zones: _Zones, has_years: bool) -> Span:
    """Return the span of one name. `has_years` says whether four digits are a year."""
    (date, start, stop), zone, label = name
    if has_years and not date and start is None and (match := _YEAR_OR_MONTH.fullmatch(label)):
        year, month = int(match[1]), int(match[2] or 0)
        first = ordinal(f"{year}-{month or 1:02}-01") or 0
        days = calendar.monthrange(year, month)[1] if month else 365 + calendar.isleap(year)
        return Span(CALENDAR, zones.midnight(first), zones.midnight(first + days), days * DAY)

    # Find the day, and what the words say of the time within it.
    numbers = _NUMBERS.search(label) if start is None else None
    label = label[: numbers.start()] if numbers else label
    label, is_whole_day = words.WHOLE_DAY.subn("", re.sub(r"[\W_]+", " ", label))
    part = " ".join(match[0] for match in words.PART_OF_DAY.finditer(label))
    others = words.PART_OF_DAY.sub("", label).split()
    rest = " ".join(word for word in others if word not in words.TOTAL and word != "period")
    weekday = words.weekday(rest)
    if day := ordinal(date):
        line, begins, ends = CALENDAR, zones.midnight(day), zones.midnight(day + 1)
        midnight = begins if zone is None else day * DAY - zone
        part = label.strip() if rest and weekday is None and not is_whole_day else part
    else:
        line = f"{date} {rest}".strip() if date or weekday is None else WEEK
        begins = midnight = DAY * (weekday or 0) * (line == WEEK)
        ends = begins + DAY

    if start is not None and stop is not None:
        return Span(line, midnight + start, midnight + stop, stop - start)
    if start is not None:
        return Span(line, midnight + min(start, DAY - 1), ends, part=_FROM)
    if numbers:  # They may be hours, steps, or a month and a day.
        first, last = map(int, numbers.groups())
        last += 24 * (last <= first)
        return Span(line, midnight + first * HOUR, midnight + last * HOUR, part=_NUMBERED)
    if part:
        noon = begins + DAY / 2
        said = part.split()
        earliest, latest = noon if "pm" in said else begins, noon if "am" in said else ends
        return Span(line, earliest, latest, part=part)
    if date or is_whole_day or weekday is not None:
        return Span(line, begins, ends, ends - begins)
    if others or line:
        return Span(line or EVERYTHING, 0, _LONG)
    return Span(ANY_DAY, 0, DAY, part=UNNAMED)
