"""Leave one count for each place, time and commodity, and merge nothing in silence.

The guards here rest on the rows alone. Whatever its name or language, a column that was not read
is named wherever it tells apart rows that are being merged.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.arrays import Bools, Ints
from ..._utils.errors import Advice, Argument, InputError, brief, listing, passing, warn
from ..._utils.files import readings
from . import words
from .options import BY_PERIOD, TO_STEPS, TURNS, as_role
from .table import Coded, Counts, Groups, Series, Table
from .times import Steps, read_clock, time_kind

# --------------------------------------------------------------------------------------------------
# Leave one count for each place, time and commodity, and merge nothing in silence.


Differing = dict[tuple[Table, int], Bools]
"""For a table's column, whether each group has rows that differ in it."""


def merge(counts: Counts, duplicates: str) -> Counts:
    """Join the counts of one place, time and commodity, as the option `duplicates` says."""

    def counted(series: Series) -> tuple[Any, ...]:
        name = series.commodity
        spelled = words.folded(name) if isinstance(name, str) else name
        return series.place, spelled, series.placement.label

    what = counts.series.map(counted).codes
    groups = Groups(what, counts.when.codes)
    if len(groups) == len(counts):
        return counts
    differing = _differing_columns(counts, groups)
    if duplicates == "raise":
        raise _duplicate(counts, groups, differing, np.argmax(groups.size > 1))
    is_total = _total_rows(counts, groups, differing)
    _check_merging(counts, groups, differing, duplicates)

    # A row that holds the total of the lanes stands for all of them.
    has_total = groups.total(is_total) > 0
    if has_total.any():
        kept = ~has_total[groups.group]
        kept[np.flatnonzero(is_total)[Groups(groups.group[is_total]).first]] = True
        counts, what, is_total = counts.take(kept), what[kept], is_total[kept]
        groups = Groups(what, counts.when.codes)
    if (mixed := groups.differ(counts.codes("unit"))).any():
        last = groups.rows_of(np.argmax(mixed))[-1]
        raise counts.error(last, "this row is merged with one in another unit.")
    seen = groups.total(~np.isnan(counts.value))
    with_sd = groups.total(~np.isnan(counts.value + counts.sd))
    known = seen == groups.size if duplicates == "sum" else seen > 0
    if (mixed := known & (with_sd > 0) & (with_sd < seen)).any():
        rows = counts.row_names(groups.rows_of(np.argmax(mixed)))
        raise InputError(f"The counts of {rows} share an edge. Give all or none an sd.")
    merged = counts.added_up(groups, divisor=np.maximum(seen, 1) if duplicates == "mean" else 1)

    lanes = np.zeros(what.max() + 1, dtype=int)
    np.maximum.at(lanes, what[groups.first], groups.size)
    partial = (groups.size < lanes[what[groups.first]]) & ~is_total[groups.first]
    if duplicates == "sum" and partial.any():
        known &= ~partial
        warn(
            f"At the time of {merged.row_names(np.flatnonzero(partial))}, the place has fewer rows "
            "than at other times. A lane may be missing, so their sum is taken as unobserved."
        )
    merged.value[~known] = merged.sd[~known] = np.nan
    return merged


def _cell_codes(counts: Counts, table: Table, column: int) -> Ints:
    """Return the code of each count's cell in a column. It is -1 for a count of another table."""
    is_in_table = counts.series.where(lambda series: series.table is table)
    return np.where(is_in_table, table.columns[column].codes[counts.row * is_in_table], -1)


def _differing_columns(counts: Counts, groups: Groups) -> Differing:
    """Return the columns that tell apart the rows of any group that lies within one table."""
    in_one_table, differing = ~groups.differ(counts.codes("table")), {}
    for table in dict.fromkeys(series.table for series in counts.series.items):
        roles = ["station"] if table.by_coordinates else ["station", "direction"]
        for i in (*table.unread, *table.ignored, *table.role_columns(*roles)):
            if (differs := in_one_table & groups.differ(_cell_codes(counts, table, i))).any():
                differing[table, i] = differs
    return differing


def _total_rows(counts: Counts, groups: Groups, differing: Differing) -> Bools:
    """Say which counts are the total of the lanes that they are grouped with.

    Such a row has a cell that says "total", or a cell such as lane 0 whose row is always the sum of
    the others. That must hold for more than one mix of lanes, since one mix may add up by chance.
    """
    value, is_total = np.nan_to_num(counts.value), np.zeros(len(counts), dtype=bool)
    is_sum = np.isclose(2 * value, groups.total(value)[groups.group], rtol=1e-9, atol=0)
    is_telling = (groups.size > 2) & (groups.total(value == 0) == 0)
    smallest = np.full(len(groups), np.inf)
    np.minimum.at(smallest, groups.group, value)
    for (table, i), differs in differing.items():
        codes, cells = _cell_codes(counts, table, i), table.columns[i].items
        telling = (differs & is_telling)[groups.group]
        marks = [code for code, cell in enumerate(cells) if cell in words.TOTAL]
        for code in np.setdiff1d(codes[telling], np.append(codes[telling & ~is_sum], marks)):
            rows, name = telling & (codes == code), str(table.names[i])
            problem = f"{brief(cells[code])} in {name!r} is always the sum of the other rows"
            if np.ptp(smallest[groups.group[rows]] / value[rows]) > 1e-6:
                table.warn(f"{problem}, so it is read as their total.")
                marks.append(code)
            elif i not in table.ignored:
                advice = passing("where", {name: cells[code]}, "if it is their total")
                table.warn(f"{problem}, but is merged with them.", advice)
        is_total |= np.isin(codes, marks)
    return is_total


def _check_merging(counts: Counts, groups: Groups, differing: Differing, duplicates: str) -> None:
    """Refuse a sum over times and a mean over directions, and name what other rows differ in."""
    # The mean of a street's two directions would be half of its traffic.
    may_halve = counts.series.where(_may_be_one_direction)[groups.first] & (duplicates == "mean")
    for (table, i), differs in differing.items():
        if duplicates == "sum" and i not in table.ignored and _keeps_apart(table, i):
            raise _duplicate(counts, groups, differing, np.argmax(differs))
        if (differs & may_halve).any() and words.DIRECTION.occur_in(table.names[i]):
            if_so, if_not = "to add up the two directions of each site", "to average them"
            raise table.question(i, "direction", "direction of travel", if_so, if_not)
    for table in {series.table: None for series in counts.series.items if series.table.has_lines}:
        lines = _cell_codes(counts, table, table.roles["position"])
        same = Groups(groups.group, lines + 1)
        if (shared := may_halve[groups.group] & (same.size[same.group] > 1) & (lines >= 0)).any():
            table.warn(
                f"{table.row_names(counts.row[shared])} share their line with another row, and are "
                "averaged. If they are the two directions of a street, that halves its traffic.",
                as_role("direction", "NAME", "to name the column that tells the directions apart"),
                as_role("direction", None, "if each row counts both directions"),
            )
    if names := list({str(t.names[i]): None for t, i in differing if i not in t.ignored}):
        warn(
            f"Rows that differ in {listing(names)} were merged.",
            passing("where", {names[0]: "VALUE"}, "if they are of different times"),
            passing("ignore", names, "if merging them is right"),
        )


def _may_be_one_direction(series: Series) -> bool:
    """Say whether a series is taken for a two-way total only because it has no heading."""
    is_stated = series.placement.label or series.table.options.goes_without("direction")
    return series.placement.two_way and not (is_stated or words.is_both_ways(series.direction))


def _keeps_apart(table: Table, column: int) -> bool:
    """Say whether a column is a time or a direction, across which counts do not add up."""
    return column == table.roles.get("direction") or time_kind(table, column) is not None


def _duplicate(counts: Counts, groups: Groups, differing: Differing, group: Any) -> InputError:
    """Return the error for a group of repeated rows. It names the columns in which they differ."""
    members = groups.rows_of(group)
    first, rows = counts.series[members[0]], counts.row[members].tolist()
    table, cause = first.table, ""
    columns = [i for (t, i), differs in differing.items() if differs[group] and i not in t.ignored]
    advice = [
        passing("duplicates", "sum", "if they are separate lanes or directions"),
        passing("duplicates", "mean", "if they saw the same traffic"),
    ]
    if columns:
        cause = f" They differ in {listing(table.titles(columns))}."
        apart = [i for i in columns if _keeps_apart(table, i)]
        column = min(apart or columns, key=lambda i: len(table.values(i)))
        name, cell = str(table.names[column]), table.columns[column][rows[0]]
        roles = "time, commodity or direction" if table.by_coordinates else "time or commodity"
        advice = [
            *([] if apart else advice),
            passing("where", {name: cell}, "to read only some rows"),
            as_role("date", name, f"if it tells days apart, or name it as the {roles}"),
        ]
        if any(table.columns[i][row] in words.MOVEMENT for i in columns for row in rows):
            advice.insert(0, TURNS)
    elif not table.by_coordinates:
        cause, advice = " Add them up if they are parts of one count, or delete one.", []
    if table.by_coordinates and all(counts.series[i].table is table for i in members):
        problem = f"the counts of {table.row_names(rows)} all fall on edge {brief(first.place)}."
        return table.error(problem, cause, *advice)
    other = table.row_name(rows[0])
    if counts.series[members[1]].table is not table:
        other = f"{table.name}, {other}"
    problem = f"a duplicate of {other}, which counts {brief(first.place)} for the same time."
    return counts.error(members[1], problem, cause, *advice)


# The directions and the stretches of a street


def add_directions(counts: Counts) -> Counts:
    """Add up the two labelled directions of each site, as the total of its street.

    More than two labels are taken for other spellings of the two, so the total is twice their mean.
    """
    labelled = counts.series.where(lambda series: series.placement.label)
    parts = counts.take(labelled)
    sites = parts.series.map(lambda s: (s.placement.label and s.placement.label[0], s.commodity))
    groups = Groups(sites.codes, parts.when.codes)
    seen = groups.total(~np.isnan(parts.value))
    totals = parts.added_up(groups, divisor=np.where(seen > 1, seen / 2, np.nan))
    totals.series = totals.series.map(lambda series: series.moved(label=None))
    for odd, problem in (
        (seen == 1, "a count of only one direction, so its total is taken as unobserved"),
        (seen > 2, "over two names for its directions, so its total is twice their mean"),
    ):
        if odd.any():
            warn(f"The site of {totals.row_names(np.flatnonzero(odd))} has {problem}.")
    return Counts.end_to_end([counts.take(~labelled), totals])


def along_streets(counts: Counts) -> Counts:
    """Put each count on the further stretches of its street too, where they have no count yet."""
    if not any(series.placement.further for series in counts.series.items):
        return counts
    copies = _copied(counts.take(~np.isnan(counts.value)), lambda s: s.placement.further)
    both = Counts.end_to_end([counts, copies])
    return both.take(Groups(both.codes("place", "commodity"), both.when.codes).first)


def halves(counts: Counts) -> Counts:
    """Give each direction half of every two-way total. The halves' variances add up to its own."""
    counts = _copied(counts, lambda s: s.place.places if s.placement.two_way else [s.place])
    parts = counts.series.floats(lambda series: 2 if series.placement.two_way else 1)
    return replace(counts, value=counts.value / parts, sd=counts.sd / np.sqrt(parts))


def _copied(counts: Counts, places: Callable[[Series], Sequence[Any]]) -> Counts:
    """Return a copy of each count at each of the places that are given for its series."""
    moved = [[s.moved(place=place) for place in places(s)] for s in counts.series.items]
    sizes = np.array(list(map(len, moved)), dtype=int)
    repeats = sizes[counts.series.codes]
    original = np.repeat(np.arange(len(counts)), repeats)
    rank = np.arange(len(original)) - (np.cumsum(repeats) - repeats)[original]
    codes = (np.cumsum(sizes) - sizes)[counts.series.codes[original]] + rank
    series = Coded([copy for copies in moved for copy in copies], codes)
    return replace(counts.take(original), series=series)


# --------------------------------------------------------------------------------------------------
# Guard against taking rows of different places for one time, when an unread column differs.


def check_times(table: Table, times: Coded[Any], seconds: float | None) -> None:
    """Refuse rows that are taken for one time, though a column that looks like a time differs."""
    if (options := table.options).goes_without(*words.TIME_ROLES):
        return
    kinds = {i: kind for i in table.unread if (kind := time_kind(table, i))}
    for i in _varying(table, np.arange(len(table.labels)), times.codes, list(kinds)):
        name, values = str(table.names[i]), table.values(i)
        problem = f"the rows differ in {name!r}, which is not read as a time."
        advice = [passing("where", {name: values[-1]}, "to read the rows of one time")]
        ignore = passing("ignore", name, "if the rows may be taken together anyway")
        if any(isinstance(when, Steps) for when in times.items):
            table.warn(problem, *advice, ignore)
            continue
        if options.gives_time:
            given = Argument("interval" if options.step is None else "step")
            advice.append(Advice("Leave out ", given, " to read its times."))
        if not seconds:
            apart = as_role("date" if kinds[i] == "label" else "time", name, "to snap_counts")
            advice += [TO_STEPS, BY_PERIOD, Advice(apart.text, key="python")]
        raise table.error(problem, *advice, ignore)


def warn_of_unread(table: Table, counts: Counts) -> None:
    """Name the unread columns that sort the rows of one time into a few kinds, as a day would.

    Rows that have steps are not checked, since they have said when they were counted.
    """
    doubtful = [i for i in table.unread if _is_category(table, i)]
    if not doubtful or table.options.goes_without(*words.TIME_ROLES):
        return
    has_no_steps = counts.when.where(lambda when: not isinstance(when, Steps))
    rows = counts.series.where(lambda series: series.table is table) & has_no_steps
    if varying := _varying(table, counts.row[rows], counts.when.codes[rows], doubtful):
        names = table.titles(varying)
        table.warn(
            f"the rows differ in {listing(names)}, which is not read, and are taken together.",
            passing("where", {names[0]: table.values(varying[0])[0]}, "to read only some"),
            passing("ignore", names, "if that is right"),
        )


def _is_category(table: Table, column: int) -> bool:
    """Say whether a column sorts rows into a few kinds, as a weekday or a week's number would.

    It does if it has at most 12 different words, or only numbers that could be weeks, minutes or
    times of day. A column that describes the place or counts a vehicle does not.
    """
    name = re.sub(r"[\W_]+", " ", str(table.names[column]))
    if words.describes_place(name) or any(word in words.VEHICLE for word in name.split()):
        return False
    texts = [words.as_text(cell) for cell in table.given(column)[:100]]
    if not all(map(readings, texts)):
        return len(table.values(column)) <= 12
    # Beside several columns of counts, this is likely to count another class, or their total.
    if table.counting[1:] and (column > min(table.counting) or words.is_measure(name)):
        return False
    round_times = all((c := read_clock(text, True)) and (c.start or 0) % 900 == 0 for text in texts)
    return round_times or all(text.isdecimal() and int(text) <= 60 for text in texts)


def _varying(table: Table, rows: Ints, times: Ints, columns: list[int]) -> list[int]:
    """Return the columns in which two of these rows differ though their times are the same."""

    def varies(column: Coded[Any]) -> bool:
        filled = column.where(lambda cell: cell is not None)[rows]
        return bool(Groups(times[filled]).differ(column.codes[rows[filled]]).any())

    return [i for i in columns if varies(table.columns[i])]
