"""Leave one count for each place, time and commodity, and merge nothing in silence.

The guards here rest on the rows alone. Whatever its name or language, a column that was not read
is named wherever it tells apart rows that are being merged.

A *detector* is a place and a commodity, and a *group* is the counts of one detector at one time.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.arrays import Bools, Ints, group_max, members
from ..._utils.errors import InputError, arg, brief, listing, passing, warn
from . import words
from .columns import TURNS
from .table import Coded, Counts, Groups, Remedy, Series, Table, as_role, excess

_Differing = dict[tuple[Table, int], Bools]
"""For a table's column, whether each group has rows that differ in it."""

_MERGE_THEM = (
    f"Pass {arg('duplicates', 'sum')} if they are separate lanes or directions, "
    f"or {arg('duplicates', 'mean')} if they saw the same traffic."
)
_MEND_THEM = "Add them up if they are parts of one count, or delete one."


def merge(counts: Counts, duplicates: str) -> Counts:
    """Join the counts of one place, time and commodity, as the option `duplicates` says."""
    detector = counts.series.map(_detector_of).codes
    groups = Groups(detector, counts.when.codes)
    if len(groups) == len(counts):
        return counts
    differing = _differing_columns(counts, groups)
    if duplicates == "raise":
        raise _duplicate(counts, groups, differing, np.argmax(groups.size > 1))
    is_total = _total_rows(counts, groups, differing)
    _check_merging(counts, groups, differing, duplicates)

    if is_total.any():
        kept = _standing_for_lanes(groups, is_total)
        counts, detector, is_total = counts.take(kept), detector[kept], is_total[kept]
        groups = Groups(detector, counts.when.codes)
    merged = _combined(counts, groups, duplicates)
    if duplicates == "sum":
        _forget_partial_sums(merged, detector[groups.first], groups.size, is_total[groups.first])
    return merged


def _detector_of(series: Series) -> tuple[Any, ...]:
    name = series.commodity
    spelled = words.folded(name) if isinstance(name, str) else name
    return series.place, spelled, series.placement.label


def _standing_for_lanes(groups: Groups, is_total: Bools) -> Bools:
    """Say which counts to keep: a group's first total, or all its lanes if it has no total."""
    kept = ~groups.any(is_total)[groups.group]
    totals = np.flatnonzero(is_total)
    kept[totals[Groups(groups.group[totals]).first]] = True
    return kept


def _combined(counts: Counts, groups: Groups, duplicates: str) -> Counts:
    """Return each group's sum, which needs all its counts, or its mean, which needs only one."""
    if (has_two_units := groups.differ(counts.codes("unit"))).any():
        last = groups.rows_of(np.argmax(has_two_units))[-1]
        raise counts.error(last, "this row is merged with one in another unit.")
    observed = groups.total(counts.is_observed)
    is_known = observed == groups.size if duplicates == "sum" else observed > 0
    with_sd = groups.total(counts.is_observed & ~np.isnan(counts.sd))
    if (lacks_an_sd := is_known & (with_sd > 0) & (with_sd < observed)).any():
        rows = counts.row_names(groups.group == np.argmax(lacks_an_sd))
        raise InputError(f"The counts of {rows} share an edge.", "Give all or none an sd.")
    merged = counts.added_up(groups, divisor=np.maximum(observed, 1) if duplicates == "mean" else 1)
    merged.value[~is_known] = merged.sd[~is_known] = np.nan
    return merged


def _forget_partial_sums(sums: Counts, detector: Ints, lanes: Ints, is_total: Bools) -> None:
    """Take a sum as unobserved if it has fewer `lanes` than its detector has at another time."""
    most_lanes = group_max(lanes.astype(float), detector, detector.max() + 1)
    if (is_partial := (lanes < most_lanes[detector]) & ~is_total).any():
        sums.value[is_partial] = sums.sd[is_partial] = np.nan
        warn(
            f"At the time of {sums.row_names(is_partial)}, the place has fewer rows than at other "
            "times. A lane may be missing, so their sum is taken as unobserved."
        )


# What tells the rows of a group apart


def _cell_codes(counts: Counts, table: Table, column: int) -> Ints:
    """Return the code of each count's cell in a column. It is -1 for a count of another table."""
    is_in_table = counts.series.where(lambda series: series.table is table)
    return np.where(is_in_table, table.columns[column].codes[counts.row * is_in_table], -1)


def _differing_columns(counts: Counts, groups: Groups) -> _Differing:
    """Return the columns that tell apart the rows of any group that lies within one table."""
    in_one_table = ~groups.differ(counts.codes("table"))
    differing = {}
    for table in dict.fromkeys(series.table for series in counts.series.items):
        roles = ["station"] if table.by_coordinates else ["station", "direction"]
        for i in (*table.unread, *table.ignored, *table.role_columns(*roles)):
            if (differs := in_one_table & groups.differ(_cell_codes(counts, table, i))).any():
                differing[table, i] = differs
    return differing


def _total_rows(counts: Counts, groups: Groups, differing: _Differing) -> Bools:
    """Say which counts are the total of the lanes that they are grouped with.

    Such a row has a cell that says "total", or a cell such as lane 0 whose row is always the sum of
    the others. That must hold for more than one mix of lanes, since one mix may add up by chance.
    """
    value = np.nan_to_num(counts.value)
    is_total = np.zeros(len(counts), dtype=bool)
    # A row that is the sum of the others is half of its group. Among two rows, or beside a count
    # of 0, that only shows two counts to be equal.
    is_sum = excess(groups.total(value)[groups.group], 2 * value) == 0
    is_telling = (groups.size > 2) & ~groups.any(value == 0)
    smallest = -group_max(-value, groups.group, len(groups))
    for (table, i), differs in differing.items():
        codes = _cell_codes(counts, table, i)
        cells = table.columns[i].items
        telling = (differs & is_telling)[groups.group]
        marks = [code for code, cell in enumerate(cells) if cell in words.TOTAL]
        always_sums = np.setdiff1d(codes[telling], np.append(codes[telling & ~is_sum], marks))
        for code in always_sums:
            rows = telling & (codes == code)
            fact = f"{brief(cells[code])} in {table.title(i)!r} is always the sum of the other rows"
            mixes = smallest[groups.group[rows]] / value[rows]
            if np.ptp(mixes) > 1e-6:
                table.warn(f"{fact}, so it is read as their total.")
                marks.append(code)
            elif i not in table.ignored:
                advice = passing("where", {table.title(i): cells[code]}, "if it is their total")
                table.warn(f"{fact}, but is merged with them.", advice)
        is_total |= np.isin(codes, marks)
    return is_total


def _check_merging(counts: Counts, groups: Groups, differing: _Differing, duplicates: str) -> None:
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
    if names := list({table.title(i): None for table, i in differing if i not in table.ignored}):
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
    return column == table.roles.get("direction") or column in table.time_kinds


def _duplicate(counts: Counts, groups: Groups, differing: _Differing, group: Any) -> InputError:
    """Return the error for a group of repeated rows. It names the columns in which they differ."""
    repeats = groups.rows_of(group)
    series = counts.series[repeats[0]]
    table = series.table
    rows = counts.row[repeats].tolist()
    columns = [i for (t, i), differs in differing.items() if differs[group] and i not in t.ignored]
    cause = f" They differ in {listing(table.titles(columns))}." if columns else ""
    remedies: list[Remedy] = [_MERGE_THEM if table.by_coordinates else _MEND_THEM]
    if columns:
        remedies = _telling_apart(table, rows, columns)
    place = brief(series.place)
    if table.by_coordinates and all(counts.series[i].table is table for i in repeats):
        fact = f"the counts of {table.row_names(rows)} all fall on edge {place}.{cause}"
        return table.error(fact, *remedies)
    first = table.row_name(rows[0])
    if counts.series[repeats[1]].table is not table:
        first = f"{table.name}, {first}"
    fact = f"a duplicate of {first}, which counts {place} for the same time.{cause}"
    return counts.error(repeats[1], fact, *remedies)


def _telling_apart(table: Table, rows: list[int], columns: list[int]) -> list[Remedy]:
    """Return the remedies for repeated rows that differ in these columns."""
    are_turns = any(table.columns[i][row] in words.MOVEMENT for i in columns for row in rows)
    apart = [i for i in columns if _keeps_apart(table, i)]
    column = min(apart or columns, key=lambda i: len(table.values(i)))
    name = table.title(column)
    return [
        TURNS if are_turns else "",
        "" if apart else _MERGE_THEM,
        passing("where", {name: table.columns[column][rows[0]]}, "to read only some rows"),
        as_role("date", name, "if it tells days apart, or give it another role"),
    ]


# The directions and the stretches of a street


def add_directions(counts: Counts) -> Counts:
    """Add up the two labelled directions of each site, as the total of its street.

    More than two labels are taken for other spellings of the two, so the total is twice their mean.
    """
    labelled = counts.series.where(lambda series: series.placement.label)
    parts = counts.take(labelled)
    sites = parts.series.map(lambda s: (s.placement.label and s.placement.label[0], s.commodity))
    groups = Groups(sites.codes, parts.when.codes)
    seen = groups.total(parts.is_observed)
    totals = parts.added_up(groups, divisor=np.where(seen > 1, seen / 2, np.nan))
    totals.series = totals.series.map(lambda series: series.moved(label=None))
    for odd, problem in (
        (seen == 1, "a count of only one direction, so its total is taken as unobserved"),
        (seen > 2, "over two names for its directions, so its total is twice their mean"),
    ):
        if odd.any():
            warn(f"The site of {totals.row_names(odd)} has {problem}.")
    return Counts.end_to_end([counts.take(~labelled), totals])


def along_streets(counts: Counts) -> Counts:
    """Put each count on the further stretches of its street too, where they have no count yet."""
    if not any(series.placement.further for series in counts.series.items):
        return counts
    copies = _copied(counts.take(counts.is_observed), lambda s: s.placement.further)
    both = Counts.end_to_end([counts, copies])
    return both.take(both.at_one_time("place", "commodity").first)


def halves(counts: Counts) -> Counts:
    """Give each direction half of every two-way total. The halves' variances add up to its own."""
    counts = _copied(counts, lambda s: s.place.places if s.placement.two_way else [s.place])
    parts = counts.series.floats(lambda series: 2 if series.placement.two_way else 1)
    return replace(counts, value=counts.value / parts, sd=counts.sd / np.sqrt(parts))


def _copied(counts: Counts, places: Callable[[Series], Sequence[Any]]) -> Counts:
    """Return a copy of each count at each of the places that are given for its series."""
    moved = [[s.moved(place=place) for place in places(s)] for s in counts.series.items]
    copies = [copy for of_series in moved for copy in of_series]
    source = np.repeat(np.arange(len(moved)), list(map(len, moved)))
    original, codes = members(source, len(moved), counts.series.codes)
    return replace(counts.take(original), series=Coded(copies, codes))
