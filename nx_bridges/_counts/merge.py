"""Leave one count for each place, time and commodity, and merge nothing in silence.

The guards here rest on the rows alone. Whatever its name or language, a column that was not read
is named wherever it tells apart rows that are being taken together.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from .._advice import Advice, Argument, Message
from .._core.arrays import Floats
from .._errors import InputError, brief, listing, warn
from .._files.cells import readings
from .._roads.vehicles import PROFILES
from . import words
from .options import BY_PERIOD, TO_STEPS, as_role, passing
from .rows import folded
from .table import Count, Table
from .times import Steps, read_clock, time_kind

_MOST_CLASSES = 16
"""Subtotals are looked for among all subsets of the classes, so only up to this many."""


# Totals among classes


def without_totals(counts: list[Count], names: Sequence[Hashable] | None) -> list[Count]:
    """A class that is always the sum of others is no class.

    The sum of all the others counts everybody. The sum of some says nothing new, and is left out.
    """
    is_everybody = _totals(counts, names)
    pooled = {(count.place, count.when) for count in counts if count.commodity is None}
    kept = []
    for count in counts:
        if count.commodity not in is_everybody:
            if names is not None and count.commodity not in (None, *names):
                unknown = f"unknown commodity {brief(count.commodity)}."
                raise count.error(f"{unknown} The commodities are {listing(names)}.")
            kept.append(count)
        elif is_everybody[count.commodity] and (count.place, count.when) not in pooled:
            kept.append(replace(count, commodity=None))
    return kept


def _totals(counts: list[Count], names: Sequence[Hashable] | None) -> dict[Hashable, bool]:
    """Return the classes that are a sum of others, each with whether it is of all the others."""
    classes = list(dict.fromkeys(c.commodity for c in counts if c.commodity is not None))
    if not 3 <= len(classes) <= _MOST_CLASSES:
        return {}
    rows: dict[Any, Floats] = defaultdict(lambda: np.full(len(classes), np.nan))
    for count in counts:
        if count.commodity is not None and count.value is not None:
            rows[count.place, count.when][classes.index(count.commodity)] = count.value
    values = np.array(list(rows.values())).reshape(-1, len(classes))
    totals = {}
    for k, name in enumerate(classes):
        is_class = name in (names or PROFILES) or name in words.VEHICLE
        if is_class or not (parts := _parts(values, k)):
            continue
        said = f"{brief(name)} is the sum of {listing([classes[i] for i in parts])} in every row"
        # Classes in fixed shares, such as 50, 30 and 20, add up by chance, and so does one of many
        # subsets. Rows in other proportions rule that out. One row will do for a last class.
        known = values[(values[:, k] > 0) & ~np.isnan(values[:, parts]).any(axis=1)]
        mixes = len(np.unique(np.round(known[:, parts] / known[:, [k]], 6), axis=0))
        of_all, last = len(parts) == len(classes) - 1, k == len(classes) - 1
        if of_all and (mixes > 1 or (last and len(known) == 1) or names is not None):
            warn(f"{said}, so it is read as a count of all agents.")
            totals[name] = True
        elif mixes >= len(classes) - 1 or name in words.TOTAL:
            warn(f"{said}, so it is left out.")
            totals[name] = False
        elif of_all or last:
            warn(f"{said}, but is read as one more class. Leave out its rows if it is a total.")
    return totals


def _parts(values: Floats, total: int) -> list[int]:
    """Return the most columns that add up to the column `total` wherever all are known."""
    others = np.array([i for i in range(values.shape[1]) if i != total])
    rows = values[(values[:, total] > 0) & (np.isfinite(values).sum(axis=1) > 2)]
    subsets = (np.arange(2 ** len(others))[:, None] >> np.arange(len(others))) & 1
    subsets = subsets[subsets.sum(axis=1) > 1]
    shown = np.zeros(len(subsets), dtype=bool)
    for row in rows[:1000]:
        known = subsets @ np.isnan(row[others]) == 0
        equal = np.isclose(subsets @ np.nan_to_num(row[others]), row[total], rtol=1e-9, atol=0)
        shown = (shown | known)[equal | ~known]
        subsets = subsets[equal | ~known]
    # With a part that is always 0, a class would be the "sum" of its twin.
    subsets = subsets[shown & (subsets @ (np.nansum(rows[:, others], axis=0) > 0) > 1)]
    return others[max(subsets, key=sum) == 1].tolist() if len(subsets) else []


# Rows of one place


def merge(counts: list[Count], duplicates: str) -> list[Count]:
    """Join the counts of one place, time and commodity, as `duplicates` says."""
    groups = defaultdict(list)
    spelled = {c: folded(c) if isinstance(c, str) else c for c in {c.commodity for c in counts}}
    for count in counts:
        groups[count.place, spelled[count.commodity], count.when].append(count)
    if len(groups) == len(counts):
        return counts
    repeated = [group for group in groups.values() if group[1:]]
    told, keeps_apart = dict[str, None](), cache(_keeps_apart)
    for group in repeated:
        table, differing = group[0].table, _differing(group)
        wrong_sum = duplicates == "sum" and any(keeps_apart(table, i) for i in differing)
        if duplicates == "raise" or wrong_sum:
            raise _duplicate(group, differing)
        told |= dict.fromkeys(table.titles(differing))
    is_total, totals, lanes = _total_rows(repeated), {}, defaultdict[Any, int](int)
    if told:
        choose = passing("where", {next(iter(told)): "VALUE"}, "if they are of different times")
        agree = passing("ignore", list(told), "if that is right")
        warn(Message(f"Rows that differ in {listing(list(told))} were merged.", choose, agree))
    for key, group in groups.items():
        totals[key] = next(filter(is_total, group), None)
        lanes[key[:2]] = max(lanes[key[:2]], 1 if totals[key] else len(group))
    merged, partial = [], []
    for key, group in groups.items():
        merged.append(totals[key] or _join(group, duplicates))
        if duplicates == "sum" and len(group) < lanes[key[:2]] and not totals[key]:
            merged[-1] = replace(merged[-1], value=None, sd=None)
            partial.append(group[0].table.row_name(group[0].row))
    if partial:
        warn(
            f"At the time of {listing(partial, quote=False)}, the place has fewer rows than at "
            "other times. A lane may be missing, so their sum is taken as unobserved."
        )
    return merged


def _total_rows(groups: list[list[Count]]) -> Callable[[Count], bool]:
    """Return a test for the rows that hold the total of the lanes, and so stand for them.

    A cell says so or, as lane 0 may be, is always in the row that is the sum of the others.
    """
    marks, mixes, says_total = set(), defaultdict(set), cache(lambda cell: cell in words.TOTAL)
    for group in groups:
        table, values = group[0].table, [count.value or 0.0 for count in group]
        for i in _differing(group, table.ignored):
            for count, value in zip(group, values, strict=True):
                if says_total(cell := table.columns[i][count.row]):
                    marks.add((table, i, cell))
                elif group[2:] and all(values):
                    adds_up = math.isclose(2 * value, sum(values))
                    mixes[table, i, cell].add(round(min(values) / value, 6) if adds_up else None)
    for (table, i, cell), shares in mixes.items():
        said = f"{brief(cell)} in {brief(table.names[i])} is always the sum of the other rows"
        if None not in shares and len(shares) > 1:
            table.warn(f"{said}, so it is read as their total.")
            marks.add((table, i, cell))
        elif None not in shares and i not in table.ignored:  # one mix may add up by chance
            advice = passing("where", {str(table.names[i]): cell}, "if it is their total")
            table.warn(f"{said}, but is merged with them.", advice)
    return lambda c: any(t is c.table and t.columns[i][c.row] == cell for t, i, cell in marks)


def _differing(group: list[Count], also: Iterable[int] = ()) -> list[int]:
    """Return the columns that tell apart the rows of a group, if they are of one table."""
    table = group[0].table
    if len(group) == 1 or any(count.table is not table for count in group):
        return []
    roles = ["station"] if table.at_points else ["station", "direction"]
    columns = [*table.unread, *also, *(table.roles[role] for role in roles if role in table.roles)]
    return [i for i in columns if len({table.columns[i][count.row] for count in group}) > 1]


def _keeps_apart(table: Table, column: int) -> bool:
    """Say whether a column is a time or a direction, across which counts do not add up."""
    return column == table.roles.get("direction") or time_kind(table, column) is not None


def _duplicate(group: list[Count], differing: list[int]) -> InputError:
    """Name the columns that differ, and advise merging only where none is a time or a direction."""
    first, second = group[:2]
    table = first.table
    advice = [
        passing("duplicates", "sum", "if they are separate lanes"),
        passing("duplicates", "mean", "if they saw the same traffic"),
    ]
    cause = ""
    if differing:
        cause = f" They differ in {listing(table.titles(differing))}."
        apart = [i for i in differing if _keeps_apart(table, i)]
        column = min(apart or differing, key=lambda i: len(table.values(i)))
        name, value = str(table.names[column]), table.columns[column][first.row]
        roles = "time, commodity or heading" if table.at_points else "time or commodity"
        advice = [
            passing("where", {name: value}, "to read only some rows"),
            as_role("date", name, f"if it tells days apart, or name it as the {roles}"),
            *([] if apart else advice),
        ]
    elif not table.at_points:
        cause, advice = " Add them up if they are parts of one count, or delete one.", []
    if table.at_points and all(count.table is table for count in group):
        rows = table.row_names(count.row for count in group)
        said = f"the counts of {rows} all fall on edge {brief(first.place)}."
        return table.problem(said, cause, *advice)
    other = table.row_name(first.row)
    if second.table is not table:
        other = f"{table.name}, {other}"
    said = f"a duplicate of {other}, which counts {brief(first.place)} for the same time."
    return second.error(said, cause, *advice)


def _join(group: list[Count], duplicates: str) -> Count:
    """A sum with an unobserved part is unobserved."""
    if len(group) == 1:
        return group[0]
    if len({count.unit for count in group}) > 1:
        raise group[1].error("this row is merged with one in another unit.")
    seen = [count for count in group if count.value is not None]
    if not seen or (duplicates == "sum" and len(seen) < len(group)):
        return replace(group[0], value=None, sd=None)
    if len({count.sd is None for count in seen}) > 1:
        rows = listing([count.table.row_name(count.row) for count in group], quote=False)
        raise InputError(f"The counts of {rows} share an edge. Give all or none an sd.")
    total = combine(seen, [1.0] * len(seen), len(seen) if duplicates == "mean" else 1)
    return replace(group[0], value=total.value, sd=total.sd, distance=total.distance)


def combine(counts: list[Count], weights: list[float], divisor: float = 1) -> Count:
    """Return a weighted sum of counts over `divisor`. Errors are taken to be independent."""
    pairs = list(zip(weights, counts, strict=True))
    value = math.fsum(weight * (count.value or 0) for weight, count in pairs) / divisor
    deviations = [weight * count.sd for weight, count in pairs if count.sd is not None]
    sd = math.hypot(*deviations) / divisor if deviations else None
    return replace(counts[0], value=value, sd=sd, distance=max(c.distance for c in counts))


# Rows of different places


def check_times(table: Table, times: list[Any], seconds: float | None) -> None:
    """Refuse rows that are taken for one time, though a column that looks like a time differs."""
    if (options := table.options).is_of_one_time:
        return
    kinds = {i: kind for i in table.unread if (kind := time_kind(table, i))}
    for i in _varying(table, enumerate(times), list(kinds)):
        name, values = str(table.names[i]), table.values(i)
        said = f"the rows differ in {name!r}, which is not read as a time."
        advice = [passing("where", {name: values[-1]}, "to read the rows of one time")]
        ignore = passing("ignore", name, "if the rows may be taken together all the same")
        if any(isinstance(when, Steps) for when in times):
            table.warn(said, *advice, ignore)
            continue
        if options.gives_time:
            given = Argument("interval" if options.step is None else "step")
            advice.append(Advice("Leave out ", given, " to read its times."))
        if not seconds:
            apart = as_role("date" if kinds[i] == "label" else "time", name, "to snap_counts")
            advice += [TO_STEPS, BY_PERIOD, Advice(apart.text, key="python")]
        raise table.problem(said, *advice, ignore)


def warn_of_unread(table: Table, counts: list[Count]) -> None:
    """Name the columns that sort rows of one time into a few kinds, as a day or an hour would.

    A table that has steps has said when each row is for.
    """
    if table.options.is_of_one_time or (counts and isinstance(counts[0].when, Steps)):
        return
    doubtful = [i for i in table.unread if _is_category(table, i)]
    if found := _varying(table, ((count.row, count.when) for count in counts), doubtful):
        names = table.titles(found)
        table.warn(
            f"the rows differ in {listing(names)}, which is not read, and are taken together.",
            passing("where", {names[0]: table.values(found[0])[0]}, "to read only some"),
            passing("ignore", names, "if that is right"),
        )


def _is_category(table: Table, column: int) -> bool:
    """It has no more words than a year has months, or numbers that may be weeks or minutes."""
    name = re.sub(r"[\W_]+|(?<=[a-z])(?=I[Dd]$)", " ", str(table.names[column])).lower()
    describes = words.DESCRIPTION.occur_in(name) and not words.KIND.occur_in(name)
    if describes or any(word in words.VEHICLE for word in name.split()):
        return False
    texts = [words.as_text(cell) for cell in table.given(column)[:100]]
    if not all(map(readings, texts)):
        return len(table.values(column)) <= 12
    # Another class, or their total.
    if table.counting[1:] and (column > min(table.counting) or words.is_measure(name)):
        return False
    round_times = all((c := read_clock(text, True)) and (c.start or 0) % 900 == 0 for text in texts)
    return round_times or all(text.isdecimal() and int(text) <= 60 for text in texts)


def _varying(table: Table, rows: Iterable[tuple[int, Any]], columns: list[int]) -> list[int]:
    """Return the columns in which two rows of one time differ. `rows` has each with its time."""
    timed, found = list(rows) if columns else [], []
    for i in columns:
        first: dict[Any, Any] = {}
        cells = ((table.columns[i][row], when) for row, when in timed)
        if any(cell is not None and first.setdefault(when, cell) != cell for cell, when in cells):
            found.append(i)
    return found
