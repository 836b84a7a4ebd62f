"""Which periods add up to the time that they cover, and with what weights.

A day's count beside those of its hours must not be added to them. So a sum takes a *tiling*: some
of the periods, which do not overlap and yet cover all the time that any period covers. Of the
tilings it takes the best counted, by weighted interval scheduling. A rate is multiplied by the
length of its period, so every sum is in vehicles. Where the names leave a doubt, there is no sum.
"""

import math
from bisect import bisect, bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Floats
from ..._utils.errors import Advice, InputError, brief, listing, many, passing
from . import words
from .time_lines import ANY_DAY, CALENDAR, EVERYTHING, UNNAMED, WEEK, Span, spans_of
from .words import DAY

_CYCLES = {ANY_DAY: DAY, WEEK: 7 * DAY}
"""The time lines whose end joins their beginning, so that 22:00-02:00 overlaps 01:00-02:00."""
CHOOSE = Advice("Choose periods that do not overlap, as in total([...]).", key="overlap")

_Stretches = list[tuple[float, float]]


class _Entry(NamedTuple):
    """A period that may be added."""

    name: Any
    span: Span
    merit: float


def addends(
    rates: Mapping[Any, float | None], merit: Mapping[Any, float] | None = None
) -> dict[Any, float]:
    """Return the periods to add, each with the factor that turns its numbers into vehicles.

    `rates` has each period's `Period.rate`. Where there is a choice, the time is covered by the
    periods of most `merit`, and then by the shortest.
    """
    spans = dict(zip(rates, spans_of(rates), strict=True))
    lines: dict[str, list[_Entry]] = defaultdict(list)
    for name, span in spans.items():
        if span.part == UNNAMED and rates[name] == DAY:  # A table of AADT has no times.
            spans[name] = span = Span(ANY_DAY, 0, DAY, DAY)
        lines[span.line].append(_Entry(name, span, merit[name] if merit else 0.0))
    if EVERYTHING in lines:
        lines = {EVERYTHING: lines[EVERYTHING]}
    _check_lines(lines)
    chosen = {entry.name for entries in lines.values() for entry in _chosen(entries)}
    weights = {name: weight(spans[name], rates[name]) for name in rates if name in chosen}
    for name, factor in weights.items():
        if math.isnan(factor):
            raise _unknown_weight(name, spans[name])
    return weights


def are_disjoint(periods: Sequence[Any]) -> bool:
    """Say whether the periods are sure not to overlap."""
    try:
        return len(addends(dict.fromkeys(periods))) == len(periods)
    except InputError:
        return False


def described(periods: Iterable[Any], weights: Mapping[Any, float]) -> str:
    """Say in which unit a sum is, and what was done to the periods to get it."""
    text = f"the number of vehicles in {many(len(weights), 'period')}"
    if covered := [period for period in periods if period not in weights]:
        text += f", which already cover{'s' * (len(weights) == 1)} {listing(covered, 2)}"
    if any(factor != 1 for factor in weights.values()):
        text += ", with each rate multiplied by the length of its period"
    return text


def weight(span: Span, rate: float | None) -> float:
    """Return the vehicles that one unit of a period's counts stands for, or NaN."""
    if rate is None:
        return 1.0
    # A leap year is one year, and the day on which the clocks change is one day.
    is_one_unit = rate >= DAY and math.isclose(span.length, rate, rel_tol=0.05)
    return 1.0 if is_one_unit else span.length / rate


def _unknown_weight(name: Any, span: Span) -> InputError:
    as_counts = passing("unit", "count", "if each is the number of vehicles in its period")
    if span.length > 0:
        fact = f"The counts of {brief(name)} are called daily, but the period is shorter."
        return InputError(fact, as_counts, passing("unit", "veh/day", "if they are rates"))
    fact = f"The counts of {brief(name)} are rates, and the length of that period is unknown."
    return InputError(fact, "Name the periods by their times, as in 07:00-09:00.", as_counts)


def _may_overlap(first: _Entry, second: _Entry) -> InputError:
    return InputError(
        f"The periods {brief(first.name)} and {brief(second.name)} may overlap, so their sum "
        "could count vehicles twice.",
        CHOOSE,
    )


def _check_lines(lines: Mapping[str, list[_Entry]]) -> None:
    """Refuse time lines that may share some time. Other labels are taken for different times."""
    for line in lines if len(lines) > 1 else ():
        entries = lines[line]
        others = [other for other in lines if other != line] if _is_wide(line, entries) else []
        if line == ANY_DAY and WEEK in lines:
            others = [WEEK]
        if others:
            raise _may_overlap(entries[0], lines[others[0]][0])
    for entry in lines.get(WEEK, ()):
        kind = "weekday" if entry.span.start < 5 * DAY else "weekend"
        for line in lines.keys() & {kind, f"{kind}s"}:
            raise _may_overlap(entry, lines[line][0])


def _is_wide(line: str, entries: list[_Entry]) -> bool:
    """Say whether a line's periods may hold those of any other line, or lie within them."""
    if line == ANY_DAY:  # "AM" and "school run" are two times, but "Daily" and "Friday" are not.
        return any(entry.span.part in ("", UNNAMED) for entry in entries)
    return line == CALENDAR or line in words.SUMMARY


def _chosen(entries: list[_Entry]) -> list[_Entry]:
    """Return the periods to add among those of one time line."""
    exact = [entry for entry in entries if not entry.span.part]
    covered = _union(entry.span for entry in exact)
    tiling = _best_tiling(exact)
    tiled = _union(entry.span for entry in tiling)
    if tiled != covered:
        left = next(entry for entry in exact if not _lies_in(entry.span, tiled))
        other = next(entry for entry in tiling if _meets(left.span, _union([entry.span])))
        raise InputError(
            f"The periods {brief(other.name)} and {brief(left.name)} overlap, and no choice of "
            "periods covers the time just once.",
            CHOOSE,
        )

    # A period whose hours are not known is either within the others, or clear of them.
    vague = [entry for entry in entries if entry.span.part and not _lies_in(entry.span, covered)]
    running: list[_Entry] = []
    for entry in sorted(vague, key=lambda entry: entry.span.start):
        if _meets(entry.span, covered):
            other = next(each for each in tiling if _meets(entry.span, _union([each.span])))
            raise _may_overlap(other, entry)
        running = [other for other in running if other.span.stop > entry.span.start]
        for other in running:
            if not other.span.is_distinct_from(entry.span):
                raise _may_overlap(other, entry)
        running.append(entry)
    return tiling + vague


# Stretches of time


def _wraps(span: Span) -> bool:
    cycle = _CYCLES.get(span.line, math.inf)
    return span.start < cycle < span.stop <= span.start + cycle


def _pieces(span: Span) -> _Stretches:
    if not _wraps(span):
        return [(span.start, span.stop)]
    cycle = _CYCLES[span.line]
    return [(0, span.stop - cycle), (span.start, cycle)]


def _union(spans: Iterable[Span]) -> _Stretches:
    """Return the time that some spans cover, as stretches in order with gaps between them."""
    union: _Stretches = []
    for start, stop in sorted(piece for span in spans for piece in _pieces(span)):
        if union and start <= union[-1][1]:
            union[-1] = union[-1][0], max(stop, union[-1][1])
        else:
            union.append((start, stop))
    return union


def _lies_in(span: Span, union: _Stretches) -> bool:
    return all(any(a <= start and stop <= b for a, b in union) for start, stop in _pieces(span))


def _meets(span: Span, union: _Stretches) -> bool:
    return any(a < stop and start < b for a, b in union for start, stop in _pieces(span))


# Tilings

_Score = tuple[float, float, int]
"""The seconds that a tiling covers, those weighted by merit, and its number of periods."""


def _best_tiling(entries: list[_Entry]) -> list[_Entry]:
    """Return the periods without overlap that have the best score.

    A cycle is cut open at its beginning, and in turn at the start of each period that passes that.
    """
    plain = [(e.span.start, e.span.stop, e) for e in entries if not _wraps(e.span)]
    tilings = [_scheduled(plain)]
    for cut in {entry.span.start for entry in entries if _wraps(entry.span)}:
        cycle = _CYCLES[entries[0].span.line]
        shifts = ((cycle * (e.span.start < cut), e) for e in entries)
        moved = [(e.span.start + shift, e.span.stop + shift, e) for shift, e in shifts]
        tilings.append(_scheduled([each for each in moved if each[1] <= cut + cycle]))
    return max(tilings, key=lambda tiling: tiling[0])[1]


def _scheduled(intervals: list[tuple[float, float, _Entry]]) -> tuple[_Score, list[_Entry]]:
    """Solve weighted interval scheduling. ``best[i]`` is the best score of the first i to stop."""
    intervals = sorted(intervals, key=lambda interval: interval[1])
    stops = [stop for _, stop, _ in intervals]
    best: list[_Score] = [(0.0, 0.0, 0)]
    for i, (start, stop, entry) in enumerate(intervals):
        seconds, merit, number = best[bisect(stops, start, hi=i)]
        length = stop - start
        best.append(max(best[i], (seconds + length, merit + length * entry.merit, number + 1)))
    chosen = []
    i = len(intervals)
    while i:
        i -= 1
        if best[i + 1] != best[i]:
            start, _, entry = intervals[i]
            chosen.append(entry)
            i = bisect(stops, start, hi=i)
    return best[-1], chosen


# One detector's shorter periods


def add_up_parts(
    spans: Sequence[Span], rates: Sequence[float | None], counts: Floats, sd: Floats
) -> None:
    """Give a detector a count in each period that it lacks, but has counted in shorter periods.

    Detectors that count quarters of an hour then inform the hour that others count, so that one
    tiling has the counts of both. `counts` and `sd` have a row for each period, and are changed.
    """
    weights = [weight(span, rate) for span, rate in zip(spans, rates, strict=True)]
    known = [t for t, span in enumerate(spans) if span.length > 0 and weights[t] > 0]
    for t, parts in _with_parts(spans, known):
        lacking = np.flatnonzero(np.isnan(counts[t]))
        # The count and the sd from the period's start up to each later time, or NaN.
        up_to = {spans[t].start: np.zeros((2, len(lacking)))}
        for part in parts:
            if (before := up_to.get(spans[part].start)) is not None:
                sums = before + weights[part] * np.array([counts[part, lacking], sd[part, lacking]])
                found = up_to.get(spans[part].stop, sums)
                up_to[spans[part].stop] = np.where(np.isnan(found[0]), sums, found)
        if (whole := up_to.get(spans[t].stop)) is not None:
            is_whole = ~np.isnan(whole[0])
            rows = lacking[is_whole]
            counts[t, rows], sd[t, rows] = whole[:, is_whole] / weights[t]


def _with_parts(spans: Sequence[Span], periods: list[int]) -> Iterator[tuple[int, list[int]]]:
    """Yield each period in which others start, with those in order of their start."""
    periods = sorted(periods, key=lambda t: spans[t][:2])
    starts = [spans[t][:2] for t in periods]
    for t in periods:
        line, start, stop, *_ = spans[t]
        within = periods[bisect_left(starts, (line, start)) : bisect_left(starts, (line, stop))]
        if parts := [part for part in within if part != t]:
            yield t, parts
