"""Read the counts that a prior is learned from: a list of intervals, or a series of snapshots.

An *interval* here is a span of steps with counts of its own, which makes one bridge. `read_items`
checks the form of the user's counts, and `intervals_of` turns either form into such intervals.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np

from .._core.arrays import Floats
from .._utils.errors import (
    ConvergenceError,
    InfeasibleError,
    InputError,
    Message,
    arg,
    brief,
    listing,
    message_of,
    require,
    warn,
)
from .._utils.values import is_list, is_mapping, whole
from ..bridge._entries import read_deviations
from ..bridge._job import MAX_SWEEPS, SolverOptions, run
from ..bridge._observations import Snapshot, Total, states_of
from ..bridge._prior import CompiledPrior
from ..bridge._problem import Problem, as_keywords, problem_of

_KEYWORDS = ("initial", "final", "observations", "population")
_UNEVEN = 1.5
"""The longest gap between rows must be under this many times the shortest. Months may differ."""
_UNEVEN_NUMBERS = 1.2
"""Numbers are held to this, which allows for rounding and for months that are counted in days."""
_CYCLES = (4, 7, 12, 24, 28, 29, 30, 31, 52, 53, 60, 365, 366, 2400)
"""Quarters, days, months, hours, weeks, minutes and times like 2300 start again after these."""
_PACKED_CYCLES = {10: (4,), 100: (12, 52, 53, 60), 1000: (365, 366)}
"""The cycles that the last digits of a number may count, as in 20214, 845 and 2021365."""
_TEXT_DATES = ("ISO8601", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%b %Y", "%B %Y")
"""How a date may be written. Other text is taken for names."""
_PACKED_DATES = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M"}
"""How a date is written as a whole number, by the number of its digits."""


@dataclass(eq=False)
class _IntervalCounts:
    """The counts of one interval, as keywords of `Model.solve`."""

    name: str
    """Where they are in the user's `counts`, for errors."""
    keywords: dict[str, Any]
    follows: bool = False
    """Whether this interval continues the one before it, as in a series."""

    def problem(self, prior: CompiledPrior) -> Problem:
        """Check the counts against the prior."""
        with self._named():
            return problem_of(prior, **self.keywords)

    def solve(self, prior: CompiledPrior, warm_start: Any = None, doubt: bool = False) -> Any:
        """Return this interval's bridge. With `doubt`, warn of what looks unintended in it."""
        options = SolverOptions.checked("auto", 1e-9, MAX_SWEEPS, False, None)
        with self._named():
            return run(problem_of(prior, **self.keywords), options, warm_start, doubt=doubt)

    @contextmanager
    def _named(self) -> Iterator[None]:
        """Put this interval's name before the message of any error that it causes."""
        try:
            yield
        except (InputError, InfeasibleError, ConvergenceError) as error:
            message = message_of(error)
            error.args = (Message(f"{self.name}: {message.fact}", *message.advice),)
            raise


def read_steps(steps: Any) -> int:
    """Check the length of the intervals."""
    if steps is None:
        raise InputError(f"{arg('steps')} is None, but learning needs time, not a steady flow.")
    return whole(steps, "steps", 1)


def read_items(counts: Any) -> Any:
    """Return a series as a table with a snapshot in each row, and any other counts as keywords."""
    if getattr(counts, "ndim", 0) == 2 and (hasattr(counts, "columns") or counts.dtype != object):
        return counts
    if isinstance(counts, str) or hasattr(counts, "items") or not isinstance(counts, Iterable):
        raise InputError(
            "counts must be a table with a snapshot in each row, or a list with an item per "
            f"interval, not {brief(counts)}."
        )
    items = list(counts)
    if not items:
        raise InputError("counts is empty: there are no intervals to learn from.")
    if all(is_list(row) and all(isinstance(cell, Real) for cell in row) for row in items):
        if len(set(map(len, items))) > 1:
            raise InputError("The rows of counts differ in length.", "Give each a count per state.")
        return np.array(items)
    for i, item in enumerate(items):
        if (keywords := as_keywords(item, _KEYWORDS)) is None:
            raise InputError(
                f"counts[{i}] must be a pair (initial, final), or a dict with keys among "
                f"{listing(_KEYWORDS)}, not {brief(item)}.",
                "Put a series of snapshots in an array or a DataFrame.",
            )
        if isinstance(keywords.get("observations"), Iterator):
            keywords["observations"] = list(keywords["observations"])
        items[i] = keywords
    return items


def population_in(items: Any) -> Any:
    """Return the first interval's population. If there is one, the prior must allow parking."""
    return items[0].get("population") if isinstance(items, list) else None


def intervals_of(items: Any, prior: CompiledPrior, sd: Any) -> list[_IntervalCounts]:
    """Return the intervals of what `read_items` gave. `sd` is the noise of the plain snapshots."""
    if not isinstance(items, list):
        return _series(items, prior, sd)
    intervals = []
    for i, keywords in enumerate(items):
        if sd is not None:
            if keywords.keys() - {"initial", "final", "population"}:
                raise InputError(
                    f"{arg('sd')} is for a series or for pairs, but counts[{i}] has observations.",
                    "Give each observation its own, as in Snapshot(..., sd=...).",
                )
            ends = (("initial", 0), ("final", prior.chain.steps))
            noisy = {
                name: Snapshot(t, keywords[name], complete=True, sd=sd)
                for name, t in ends
                if keywords.get(name) is not None
            }
            keywords = {"observations": noisy, "population": keywords.get("population")}
        intervals.append(_IntervalCounts(f"counts[{i}]", keywords))
    return intervals


def noise_by_state(prior: CompiledPrior, sd: Any) -> Floats:
    """Return the variance of the error in each state's count, from an `sd` that is being fitted."""
    place = f"What {arg('prior')} returns"
    keys = list(sd.keys()) if is_mapping(sd) else prior.layout.states
    deviations = read_deviations(sd, keys, place)
    index, row = states_of(prior.layout, keys, f"{place}: sd")
    variances = np.full(prior.chain.size, 0.0 if is_mapping(sd) else deviations[0] ** 2)
    variances[index] = deviations[row] ** 2
    return variances


def _series(table: Any, prior: CompiledPrior, sd: Any) -> list[_IntervalCounts]:
    """Cut a table into an interval from each row to the next. An empty cell was not counted."""
    states = prior.layout.states
    keys, rows = _read_table(table, states)
    listed = set(states_of(prior.layout, keys, "The columns of counts")[0].tolist())
    empty = {state: 0.0 for i, state in enumerate(states) if i not in listed}
    counted = ~np.isnan(rows)
    if by_state := hasattr(sd, "items"):
        sd = dict(sd.items())
        states_of(prior.layout, list(sd), "sd")

    def snapshot(row: int, t: int) -> Snapshot:
        cells = zip(keys, rows[row].tolist(), counted[row].tolist(), strict=True)
        counts = {key: count for key, count, known in cells if known} | empty
        noise = {key: sd[key] for key in sd.keys() & counts.keys()} if by_state else sd
        return Snapshot(t, counts, sd=noise)

    complete = np.asarray(counted.all(axis=1))
    intervals = []
    for before, after in pairwise(range(len(rows))):
        ends = ((before, 0), (after, prior.chain.steps))
        seen: dict[str, Any] = {f"row {row}": snapshot(row, t) for row, t in ends}
        if not complete[before] and complete.any() and prior.population is None:
            seen["the complete rows"] = Total({None: rows[complete].sum(axis=1).mean()})
        name = f"counts, rows {before} and {after}"
        intervals.append(_IntervalCounts(name, {"observations": seen}, follows=before > 0))
    return intervals


def _read_table(table: Any, states: Sequence[Any]) -> tuple[Sequence[Any], Floats]:
    """Return the state of each column, and the counts, with NaN where there is none."""
    is_frame = hasattr(table, "columns")
    keys = list(table.columns) if is_frame else states
    try:
        if is_frame:
            rows = table.to_numpy(float, na_value=np.nan)
        else:
            rows = np.ma.filled(np.ma.asarray(table, float), np.nan)
    except (TypeError, ValueError) as error:
        remedy = "Make a column of times the index."
        raise InputError(f"counts must hold only numbers ({error}).", remedy) from None
    if len(rows) < 2 or rows.shape[1] != len(keys):
        raise InputError(
            f"counts has the shape {rows.shape}, but a series needs at least two rows, one for "
            f"each snapshot, and a column for each of the {len(keys):,} states."
        )
    if len(set(keys)) < len(keys):
        raise InputError(f"counts has two columns for {brief(max(keys, key=keys.count))}.")
    if is_frame and not _is_regular(table.index):
        warn(
            "The times of the rows of counts are not in order and equally spaced, but are taken "
            "to be.",
            "Sort them, and add a row of NaN for each missing time, as df.reindex(times) does.",
            "If the index does not hold times, pass df.reset_index(drop=True).",
        )
    return keys, rows


def _is_regular(index: Any) -> bool:
    """Say whether a pandas index rises evenly, by the clock or the calendar, or holds no times."""
    pd = require("pandas", "tables")
    if getattr(index, "freq", None) and index.dtype.kind == "M":  # Such as business hours.
        return bool(index.is_monotonic_increasing)
    # Of several levels, take the first that tells all rows apart, or else the last that changes.
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    changing = [level for level in levels if level.nunique() > 1] or levels
    level = next((level for level in changing if level.is_unique), changing[-1])
    labels = pd.Index(level.tolist())  # This finds the plainest type.
    if labels.inferred_type == "string":
        if labels.str.fullmatch(r"\d{1,15}|\d{4}-?(Q\d|W\d\d)").all():
            labels = labels.str.replace(r"\D", "", regex=True).astype("int64")
        elif labels.str.fullmatch(r"([01]?\d|2[0-3])(:[0-5]\d){1,2}").all():
            labels = pd.Index(pd.to_datetime(labels, format="mixed").time)
    if isinstance(labels, pd.IntervalIndex):
        labels = labels.left
    if isinstance(labels, pd.PeriodIndex):
        if _rises_evenly(np.diff(labels.asi8)):
            return True
        labels = labels.astype(str) if labels.freqstr == "D" else pd.Index(labels.asi8)
    if labels.dtype.kind == "m":
        return _rises_evenly(np.diff(labels.total_seconds()))
    if labels.inferred_type == "time":
        hours = [time.hour + time.minute / 60 + time.second / 3600 for time in labels]
        return _rises_evenly(12 - (12 - np.diff(hours)) % 24)  # Midnight may pass.

    is_number = labels.dtype.kind in "iuf"
    layouts: Sequence[str] = _TEXT_DATES
    if is_number:
        if _counts_evenly(labels.to_numpy(float), is_inner=len(changing) > 1):
            return True
        labels, first = labels.astype(str), str(labels[0])
        layouts = [layout for digits, layout in _PACKED_DATES.items() if digits == len(first)]
    readings = [labels] if labels.dtype.kind == "M" else []
    for layout in layouts if labels.inferred_type in ("string", "date", "datetime") else ():
        with suppress(ValueError, OverflowError):
            readings.append(pd.to_datetime(labels, format=layout, utc=True))
    return any(map(_keeps_time, readings)) if readings else not is_number


def _counts_evenly(numbers: Floats, is_inner: bool) -> bool:
    """Say whether numbers rise evenly, except where they or their last digits start again.

    An inner level of an index may have a cycle of any length, as the halves of a year do.
    """
    if _rises_evenly(np.diff(numbers), _UNEVEN_NUMBERS):
        return True
    if _goes_round(numbers, [*_CYCLES, np.ptp(numbers) + 1] if is_inner else _CYCLES):
        return True
    for base, cycles in _PACKED_CYCLES.items():
        leading, last = np.divmod(numbers, base)
        carries = np.diff(leading) % 24 == (np.diff(last) < 0)  # Hours pass midnight.
        if carries.all() and _goes_round(last, cycles):
            return True
    return False


def _goes_round(numbers: Floats, cycles: Sequence[float]) -> bool:
    """Say whether numbers rise by one step, and fall only at the end of one of the cycles."""
    gaps = np.diff(numbers)
    step = gaps[gaps > 0].min(initial=np.inf)
    lengths = step - gaps
    ends = np.isin(lengths, cycles) & (numbers[:-1] <= lengths) & (2 * step <= lengths)
    return bool(((gaps == step) | ends).all())


def _keeps_time(times: Any) -> bool:
    """Say whether times are evenly spaced: in fact, on the local clock, or in business days."""
    local = times.tz_localize(None)
    if any(_rises_evenly(np.diff((each - each[0]).total_seconds())) for each in (times, local)):
        return True
    days = local.to_numpy().astype("datetime64[D]")
    return bool(np.is_busday(days).all() and (np.busday_count(days[:-1], days[1:]) == 1).all())


def _rises_evenly(gaps: Floats, uneven: float = _UNEVEN) -> bool:
    return bool(gaps.min() > 0 and gaps.max() < uneven * gaps.min())
