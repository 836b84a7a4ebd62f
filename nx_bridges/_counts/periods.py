"""From the clock times of counts to periods for steady flows, or to steps."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from typing import Any

from .._errors import InputError, listing, warn
from .merge import combine
from .options import as_role, passing
from .table import Count
from .times import Clock, Steps, day_before, iso_days, ordinal, read_clock
from .words import DAY, HOUR, as_text


def close_spans(counts: list[Count]) -> None:
    """Give an end to the counts that have only a start, or a start to those with only an end.

    Each lasts as long as the least gap between its place's times, or else the table's. A gap of
    over an hour may be a pause, so it says nothing; then a rate's own unit serves.
    """
    open_ended = [c for c in counts if isinstance(c.when, Clock) and c.when[1:].count(None) == 1]
    times: dict[Any, set[float]] = defaultdict(set)
    for count in open_ended:
        day, start, stop = count.when
        times[count.table, count.place].add((ordinal(day) or 0) * DAY + (start or stop or 0))
    least: dict[Any, float] = defaultdict(lambda: math.inf)  # by table, and by table and place
    for key, moments in times.items():
        gaps = (b - a for a, b in pairwise(sorted(moments)) if b - a <= HOUR)
        least[key] = min(gaps, default=math.inf)
        least[key[0]] = min(least[key[0]], least[key])
    for count in open_ended:
        key, (day, start, stop) = (count.table, count.place), count.when
        length = least[key if len(times[key]) > 2 else count.table]  # one gap may be a missing row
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
            day = day_before(day) if len(days) > 1 else day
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
        starts, stops = [c.when.start for c in parts], [c.when.stop for c in parts]
        if [period.start, *stops] != [*starts, period.stop] or any(c.value is None for c in parts):
            partial.append(f"{group[0].table.name}, {group[0].table.row_name(group[0].row)}")
            continue
        length = period.stop - period.start
        weights = [c.when.length / length if c.unit else 1.0 for c in parts]
        joined.append(replace(combine(parts, weights), when=whole_span))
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
                as_role("time", "NAME", "if a column has it"),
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
            said = f"the count starts at {count.when}, but has no end, as in 08:00-08:15."
            if count.unit:
                raise count.error(said)
            raise count.error(said, passing("unit", "veh/15min", "if each row counts 15 minutes"))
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
    dated = table.titles(i for i in table.timed if table.values(i)[1:])
    said = f"the rows differ in {listing(dated)}: {listing(days)} are not one stretch of time."
    raise table.problem(said, passing("period", days[-1], "to read one"))


def in_order(periods: Iterable[Any]) -> list[Any]:
    """Sort periods by the clock. Days that are not ISO dates keep the table's order."""
    order = list(periods)
    if not all(isinstance(when, Clock) for when in order):
        return order
    days = list(dict.fromkeys(when.day for when in order))
    rank = {day: i for i, day in enumerate(sorted(days) if all(map(ordinal, days)) else days)}
    return sorted(order, key=lambda when: (rank[when.day], when.start or 0))
