"""Turn the clock times of counts into periods for steady flows, or into steps."""

import datetime
import math
import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from ..._core.arrays import group_max
from ..._utils.errors import InputError, listing, passing, warn
from .table import Counts, Groups, Table, as_role
from .times import Clock, Steps, day_before, iso_days, ordinal, read_clock, settle_offsets
from .words import DAY, HOUR, as_text

_ISO_DAY = re.compile(r"(\d{4}(?:-\d\d-\d\d)?)(?: ([-+]\d{4})|( .*))?")
"""A year or an ISO date, perhaps followed by an offset from UTC or by a label."""


def close_spans(table: Table, counts: Counts) -> Counts:
    """Give an end to the counts that have only a start, or a start to those with only an end.

    A count lasts as long as the least gap between the times of its place. A gap of over an hour may
    be a pause, so it says nothing. A place with too few times to tell takes the table's least gap.
    If that says nothing either, a rate lasts as long as its unit.
    """
    moment = counts.when.floats(_open_moment)
    is_open = ~np.isnan(moment)
    if not is_open.any() or "step" in table.roles:
        return counts
    # Sort the distinct times of each place, and find the least gap between them.
    place = counts.codes("place")
    distinct = Groups(place, counts.when.codes).first
    distinct = distinct[is_open[distinct]]
    distinct = distinct[np.lexsort((moment[distinct], place[distinct]))]
    gap = np.diff(moment[distinct])
    is_gap = (np.diff(place[distinct]) == 0) & (gap > 0) & (gap <= HOUR)
    least = -group_max(-gap[is_gap], place[distinct[1:][is_gap]], place.max() + 1)

    # A single gap may be that of a missing row, unless it is an hour.
    usual = least.min()
    has_few_times = np.bincount(place[distinct], minlength=len(least)) < 3
    assumed = has_few_times & (least != usual)
    least[assumed & (least != HOUR)] = usual
    if usual < HOUR and (doubtful := assumed[place] & is_open).any():
        minutes = " or ".join(f"{seconds / 60:g}" for seconds in np.unique(least[place[doubtful]]))
        table.warn(
            f"the place of {table.row_names(counts.row[doubtful])} has too few rows to show how "
            f"long a count lasts, so {minutes} minutes is assumed.",
            "Give spans, as in 08:00-08:15.",
        )
    unit = counts.series.floats(lambda series: series.unit or math.inf)
    length = np.where(least[place] <= HOUR, least[place], unit)
    length = np.where(is_open & (length <= HOUR), length, 0)

    def closed(i: int) -> Any:
        if not (seconds := float(length[i])):
            return counts.when[i]
        day, start, stop = counts.when[i]
        start = stop - seconds if start is None else start
        return Clock(day, start, start + seconds)

    return replace(counts, when=Groups(counts.when.codes, length.astype(int)).map(closed))


def _open_moment(when: Any) -> float | None:
    """Return the seconds since year 1 of a time that has a start or an end, but not both."""
    if not isinstance(when, Clock) or (when.start is None) == (when.stop is None):
        return None
    return (ordinal(when.day) or 0) * DAY + (when.start or when.stop or 0)


def without_repeated_hour(counts: Counts) -> Counts:
    """Leave out the hour that local times repeat when the clocks go back, with a warning.

    A place then has twice as many rows as at the other times of that day. If that makes two, the
    first is kept. If it has a row for each lane, their order is unknown, so none is kept.
    """
    nights = {when.day for when in counts.when.items if _may_repeat(when)}
    rows = np.flatnonzero(counts.when.where(lambda t: isinstance(t, Clock) and t.day in nights))
    sundays = counts.take(rows)
    may_repeat = sundays.when.where(_may_repeat)
    detector = sundays.codes("place", "commodity")
    same = Groups(detector, sundays.when.codes)
    size = same.size[same.group]
    usual = group_max(np.where(may_repeat, 0.0, size), detector, len(sundays))
    repeats = may_repeat & (size == 2 * usual[detector])
    repeats[same.first[same.size == 2]] = False
    if not repeats.any():
        return counts
    warn(
        f"{listing(list(map(str, sundays.when.take(repeats).items)), 4)} comes twice, as it does "
        "when the clocks go back, so the repeat is left out.",
        "To keep both, give the times with their offset from UTC, as in 2023-10-29T02:00+01:00.",
    )
    return counts.take(np.delete(np.arange(len(counts)), rows[repeats]))


def _may_repeat(when: Any) -> bool:
    """Say whether a time is between 01:00 and 04:00 on a Sunday in either hemisphere's autumn."""
    if not isinstance(when, Clock) or not (day := ordinal(when.day)):
        return False
    date = datetime.date.fromordinal(day)
    is_night = HOUR <= (when.start or 0) < 4 * HOUR
    return is_night and date.weekday() == 6 and date.month in (4, 10, 11)


def read_period(period: Any) -> Clock:
    """Read the option that selects a period: a date, a span of the clock, both, or a label."""
    text = as_text(period).strip()
    label, _, hours = text.rpartition(" ")
    clock = read_clock(text)
    if clock and (clock.length or 0) > DAY / 2 and re.search(r"\dT\d", text):
        clock = read_clock(settle_offsets([text])[0].get(text, text))
    if clock is None and (clock := read_clock(hours)):
        return clock._replace(day=label)
    return clock._replace(day=iso_days([clock.day])[clock.day]) if clock else Clock(text)


def _as_in_tables(counts: Counts, period: Clock) -> Clock:
    """Read a period as a table does, if it is spelt like one of that table's times with offsets."""
    for series in counts.series.items:
        if clock := series.table.stamped.get(str(series.table.options.period)):
            return clock
    return period


def within(counts: Counts, period: Clock, timeless: bool) -> Counts:
    """Return the counts inside a period. With `timeless`, a count with no time is in it."""
    period = _as_in_tables(counts, period)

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
        counts = _past_midnight(counts, period.start or 0)
    kept = counts.take(counts.when.where(inside))
    if not len(kept):
        known = listing([str(when or "none") for when in counts.when.items])
        raise InputError(f"No count lies in the period {str(period)!r}. The times are {known}.")
    return kept.retimed(lambda when: when or period)


def _past_midnight(counts: Counts, evening: float) -> Counts:
    """Count the times before `evening` as the late hours of the day before: 01:00 as 25:00."""
    clocks = [when for when in counts.when.items if isinstance(when, Clock)]
    timed = [when for when in clocks if when.start is not None]
    days = {when.day for when in timed}
    if len(days) > 1 and not all(map(ordinal, days)):
        unknown = f"the order of {listing(sorted(days))} is unknown"
        raise InputError(f"The period passes midnight, but {unknown}.", "End it at 24:00.")
    late = {}
    for day, start, stop in timed:
        if start is not None and start < evening:
            before = day_before(day) if len(days) > 1 else day
            late[day, start, stop] = Clock(before, start + DAY, stop and stop + DAY)
    return counts.retimed(lambda when: late.get(when, when))


def one_time_for_each_name(counts: Counts) -> Counts:
    """Make one period of the times that are called alike. The interval "all" is no period."""
    first_called: dict[str, Any] = {}

    def period_of(when: Any) -> Any:
        return None if when in (None, Steps()) else first_called.setdefault(str(when), when)

    return counts.retimed(period_of)


def warn_of_overruled(counts: Counts, before: Counts) -> None:
    """Name the counts that a later row overrules, where times that differed `before` are now one.

    They are not merged as duplicates are. Snapshots a few seconds apart fall on one step, and
    their sum would count each agent several times.
    """
    if len(counts.when.items) == len(before.when.items):
        return
    latest_first = counts.take(np.flatnonzero(counts.is_observed)[::-1])
    groups = latest_first.at_one_time("place", "commodity")
    if (is_overruled := groups.unlike_first(latest_first.value)).any():
        warn(
            f"The count of {latest_first.row_names(is_overruled)} is left out, because a later row "
            "has another for the same place, in the same step or period.",
            "Keep one row for each place and time.",
        )


def add_up(counts: Counts, period: Clock) -> Counts:
    """Join each place's counts over a span of the clock, day by day. A rate takes the mean."""
    period = _as_in_tables(counts, period)
    if period.start is None or period.stop is None:
        return counts

    def by_day(counts: Counts) -> Groups:
        return Groups(counts.codes("place", "commodity"), counts.when.map(lambda t: t.day).codes)

    # A count of the whole span stands for the parts of it.
    days = by_day(counts)
    is_whole = counts.when.where(lambda t: (t.start, t.stop) == (period.start, period.stop))
    is_needed = is_whole | ~days.any(is_whole)[days.group]
    order = np.lexsort((counts.when.floats(lambda when: when.start), days.group))
    counts = counts.take(order[is_needed[order]])

    # The parts cover the span if each starts where the one before it stops.
    days = by_day(counts)
    start, stop = counts.when.floats(lambda t: t.start), counts.when.floats(lambda t: t.stop)
    reached = np.roll(stop, 1)
    reached[days.first] = period.start
    has_gap = days.any((start != reached) | ~counts.is_observed)
    has_gap |= stop[days.first + days.size - 1] != period.stop
    # Each part becomes a number of vehicles, and their sum is put in the unit of the first part.
    unit = counts.series.floats(lambda series: series.unit)
    vehicles = np.nan_to_num((stop - start) / unit, nan=1.0)
    units_in_span = np.nan_to_num((period.stop - period.start) / unit[days.first], nan=1.0)
    sums = counts.added_up(days, vehicles / units_in_span[days.group])
    sums = sums.retimed(lambda when: period._replace(day=when.day))
    if has_gap.any():
        problem = f"The counts at the place of {sums.row_names(has_gap)} do not cover {period}"
        if has_gap.all():
            raise InputError(f"{problem}.", "Choose a period that they fill.")
        warn(f"{problem}, so they are left out.")
    return sums.take(~has_gap)


def to_steps(counts: Counts, seconds: float, period: Clock | None) -> tuple[Counts, Clock | None]:
    """Turn clock times into steps of `seconds`. Also return the time of step 0, if there is one."""
    clocks = [when for when in counts.when.items if isinstance(when, Clock)]
    if not clocks:
        return counts, None
    for when in clocks:
        if when.start is None:
            raise counts.error(
                counts.when.first_row(when),
                f"{str(when)!r} has no time of day at which it starts.",
                as_role("time", "NAME", "if a column has it"),
                passing("interval", "all", "if the counts are for all the steps"),
            )
    # The rows of one date, or of none, may run on from 23:45 to 00:00. The first place shows that.
    is_timed = counts.when.where(lambda when: isinstance(when, Clock))
    first = np.argmax(is_timed)
    place = counts.codes("place")
    codes = counts.when.codes[is_timed & (place == place[first])]
    spans = [counts.when.items[code] for code in dict.fromkeys(codes.tolist())]
    runs_on = all(a.stop and a.stop % DAY == b.start for a, b in pairwise(spans))
    if runs_on and period is None and len({when.day for when in clocks}) == 1:
        counts = _past_midnight(counts, spans[0].start if spans[-1].start < spans[0].start else 0)
        clocks = [when for when in counts.when.items if isinstance(when, Clock)]

    midnight = _midnights(counts.series[first].table, clocks)
    earliest = min(clocks, key=lambda when: midnight[when.day] + (when.start or 0))
    start = period.start if period and period.start is not None else earliest.start
    origin = Clock(earliest.day, start)
    zero = midnight[origin.day] + (origin.start or 0)

    def steps_of(i: int) -> Any:
        if not isinstance(when := counts.when[i], Clock):
            return when
        return _in_steps(counts, i, midnight[when.day] - zero, seconds)

    return replace(counts, when=counts.at_one_time("table").map(steps_of)), origin


def _in_steps(counts: Counts, i: int, shift: float, seconds: float) -> Steps:
    """Return count i's steps. Adding `shift` to its time of day gives the seconds since step 0."""
    when = counts.when[i]
    series = counts.series[i]
    begin = round((when.start + shift) / seconds)
    if "step" in series.table.roles:
        return Steps(begin)
    if when.stop is None:
        problem = f"the count starts at {when}, but has no end, as in 08:00-08:15."
        advice = passing("unit", "veh/15min", "if each row counts 15 minutes")
        raise counts.error(i, problem, "" if series.unit else advice)
    end = round((when.stop + shift) / seconds)
    # Rounding may change the length by a tenth, which is about the error of a detector.
    if abs((end - begin) * seconds - when.length) > when.length / 10:
        problem = f"{when} is no whole number of steps of {seconds:g} s."
        raise counts.error(i, f"{problem} Choose a step that divides {when.length:g} s.")
    return Steps(None, begin, end)


def _midnights(table: Table, clocks: list[Clock]) -> dict[str, float]:
    """Return when each day begins. Only days that follow each other are one stretch of time."""
    days = list(dict.fromkeys(when.day for when in clocks))
    if len(set(days) - {""}) <= 1:
        return dict.fromkeys(days, 0.0)
    numbers = [ordinal(day) or 0 for day in days]
    if all(numbers) and max(numbers) - min(numbers) == len(days) - 1:
        return {day: n * float(DAY) for day, n in zip(days, numbers, strict=True)}
    dated = table.titles(i for i in table.timed if table.values(i)[1:])
    problem = f"the rows differ in {listing(dated)}: {listing(days)} are not one stretch of time."
    raise table.error(problem, passing("period", days[-1], "to read one"))


def in_order(periods: Iterable[Any]) -> list[Any]:
    """Sort periods by time. Days that are only labels, such as "AM", keep the table's order."""
    order = list(periods)
    if not all(isinstance(when, Clock) for when in order):
        return sorted(order, key=lambda when: (when and when.start) or 0)
    days = list(dict.fromkeys(when.day for when in order))
    parts = {day: _ISO_DAY.fullmatch(day) for day in days}
    rank = {day: i for i, day in enumerate(days)}
    are_dates = all(parts.values())

    def moment(when: Clock) -> tuple[str, int, float]:
        if not (are_dates and (match := parts[when.day])):
            return "", rank[when.day], when.start or 0
        date, offset, label = match.groups()
        ahead_of_utc = int(offset or 0) * HOUR / 100  # Two offsets of one day differ by an hour.
        return date, rank[when.day] if label else 0, (when.start or 0) - ahead_of_utc

    return sorted(order, key=moment)
