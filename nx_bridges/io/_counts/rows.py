"""Make a count of each number in a table, and leave one for each place, time and commodity.

Nothing may be counted twice. So a commodity's name is matched loosely against the user's, and a
lane or a class that turns out to be the total of others is not taken for one more of them.

Nothing is merged in silence. The guards here rest on the rows alone. Whatever its name or language,
a column that was not read is named wherever it tells apart rows that are being merged.

A *detector* is a place and a commodity, and a *group* is the counts of one detector at one time.
"""

import re
import unicodedata
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from ..._core.arrays import Bools, Floats, Ints, group_max, members
from ..._utils.errors import InputError, arg, brief, listing, message_of, passing, warn
from ..._utils.files import is_missing, plain, readings
from ...roads._vehicles import PROFILES
from . import words
from .columns import TURNS, CountColumns
from .ids import Ids, check_spelling, unguarded
from .table import Coded, Counts, Groups, Remedy, Series, Table, as_role, excess, several
from .times import Clock, iso_days

_MOST_CLASSES = 16
"""Subtotals are looked for among all subsets of the classes, so only up to this many."""


def read_rows(table: Table, counted: list[CountColumns], times: Coded[Any]) -> Counts:
    """Return a count for each row and each of `counted`. `times` has each row's time."""
    options = table.options
    rows = np.arange(len(table.labels))
    markers = {_marker(cell): cell for cell in several(options.missing)}

    def numbers(column: int | None, name: str) -> Floats:
        return table.parsed(column, partial(_number, table, name, markers)).floats(lambda n: n)

    # The rows that agree in all but their time and their numbers belong to one series.
    sds = numbers(table.roles.get("sd"), "sd")
    complete = table.parsed(table.roles.get("complete"), _truth)
    table.parsed(table.roles.get("commodity"), partial(check_spelling, table, "commodity"))
    shared = (*words.PLACE_ROLES, table.direction_role, "commodity", "unit", "complete", "station")
    alike = table.alike(table.role_columns(*shared))

    # In a wide table, the row above the header may give the unit of all the counts.
    above = [cell for i, cell in enumerate(table.above) if i and i in table.counting]
    unit_above = next(filter(words.rate, above), "") if counted[1:] else ""
    days = iso_days(group.when.day for group in counted if group.when)

    def title(group: CountColumns) -> str:
        """Return the name that may give a unit. In the period "18-24h", "24h" is none."""
        name = table.title(group.columns[0])
        return re.sub(r"(?i)24\s?h", "", name) if group.when else name

    def series_of(group: CountColumns, row: int) -> Series:
        header = f"{title(group)} {unit_above}"
        unit = words.rate(options.unit or table.cell(row, "unit"))
        station = table.cell(row, "station")
        return Series(
            table,
            row,
            commodity=table.cell(row, "commodity") if group.commodity is None else group.commodity,
            direction=group.direction or table.cell(row, table.direction_role),
            unit=unit if options.unit else unit or words.rate(header),
            complete=complete[row],
            station=None if is_missing(station) else station,
        )

    # Columns that differ only in their period belong to the same series.
    series: dict[Any, Coded[Series]] = {}
    parts = []
    for group in counted:
        key = group.commodity, group.direction, words.rate(title(group))
        if key not in series:
            series[key] = alike.map(partial(series_of, group))
        values = np.sum([numbers(i, "the count") for i in group.columns], axis=0)
        period = group.when and group.when._replace(day=days[group.when.day])
        when = times.map(partial(_joined, of_column=period)) if period else times
        parts.append(Counts(series[key], when, rows, values, sds))
    counts = Counts.end_to_end(parts)
    if not counts.is_observed.any():
        raise InputError(f"{table.name} has a header, but no counts.")
    return counts.take(np.argsort(counts.row, kind="stable")) if parts[1:] else counts


def blank_rows(table: Table) -> Bools:
    """Say which rows have no count."""
    markers = set(map(_marker, several(table.options.missing)))

    def is_blank(cell: Any) -> bool:
        return is_missing(cell) or (bool(markers) and _marker(cell) in markers)

    return np.all([table.columns[i].where(is_blank) for i in table.counting], axis=0)


def drop_uncounted_sites(table: Table) -> None:
    """Drop the rows of the places that have no count at all, so that they change nothing.

    The blank rows of a counted place stay, since they show how long its counts last. So do those
    that may be a missing part of another row's total: a lane, or a line's other direction.
    """
    may_be_parts = table.options.duplicates == "sum" or (
        table.has_lines and "direction" in table.roles
    )
    is_blank = blank_rows(table)
    if is_blank.any() and not (is_blank.all() or may_be_parts or table.may_be_complete):
        sites = table.alike(table.role_columns(*words.PLACE_ROLES))
        table.keep(sites.any(~is_blank)[sites.group])


def _joined(of_row: Any, of_column: Clock) -> Clock:
    """Return the time of a cell whose row and column each give a part of it."""
    if not isinstance(of_row, Clock):
        return of_column
    hours = of_row if of_column.start is None and of_column.stop is None else of_column
    return hours._replace(day=f"{of_row.day} {of_column.day}".strip())


def _marker(cell: Any) -> Any:
    """Return a marker of a missing count by its value, so that -1 also matches "-1.0"."""
    text = str(cell).strip()
    return next(iter(readings(text).values()), text.casefold())


def _number(table: Table, name: str, markers: dict[Any, Any], cell: Any) -> float | None:
    """Read a count or an sd, or return None for one of the user's markers of a missing count."""
    if markers and _marker(cell) in markers:
        return None
    try:
        return table.numbers.read(cell, name)
    except InputError as error:
        if not re.fullmatch(r"-\d*(\.0)?|\D+", str(cell)):
            raise
        known = [*markers.values(), cell] if markers else cell
        advice = passing("missing", known, "if that marks a missing count")
        if words.rate(cell):
            advice = passing("unit", cell, "in place of this row")
        raise InputError(message_of(error), advice) from None


def _truth(cell: Any) -> bool | None:
    if is_missing(cell):
        return None
    if (word := str(cell).lower()) not in words.YES | words.NO:
        raise InputError(f"complete is {brief(cell)}.", "Write yes or no, or leave it empty.")
    return word in words.YES


# The names of the commodities


def name_commodities(table: Table, counts: Counts, names: Sequence[Hashable] | None) -> None:
    """Spell each count's commodity as in `names`, and make it None if it is everybody."""
    ids = Ids(names or (), "commodity")
    first_spelling: dict[str, Hashable] = {}
    cells = {series.commodity for series in counts.series.items}
    unmotorised = any(map(words.UNMOTORISED.occur_in, cells))
    listed = arg("commodities", ...)

    @cache
    def name_of(cell: Any) -> Hashable:
        if ids.matches(cell):
            return ids.find(cell)
        if isinstance(cell, float) and cell.is_integer():
            cell = int(cell)
        if isinstance(cell, str) or table.kind == "xlsx":
            cell = unicodedata.normalize("NFC", unguarded(str(cell)))
        alike = [name for name in names or () if words.folded(name) == words.folded(cell)]
        if len(alike) == 1:
            return alike[0]
        # Beside bicycles, "all motor vehicles" is a subtotal.
        everybody = cell in words.TOTAL and not ("motor" in plain(cell) and unmotorised)
        if everybody or (is_missing(cell) and names is not None):
            return None
        if is_missing(cell):
            question = f"is {brief(cell)} a commodity? If not, leave it empty."
            raise InputError(question, f"If so, list it in {listed}.")
        if (first := first_spelling.setdefault(words.folded(cell), cell)) != cell:
            fact = f"the commodity {brief(cell)} is spelled {brief(first)} above. Spell them alike."
            raise InputError(fact, f"Or list them in {listed}.")
        return cell

    for series in sorted(counts.series.items, key=lambda series: series.row):
        try:
            series.commodity = None if series.commodity is None else name_of(series.commodity)
        except InputError as error:
            raise table.row_error(series.row, error) from None


# Several counts of one detector at one time


_Differing = dict[tuple[Table, int], Bools]
"""For a table's column, whether each group has rows that differ in it."""

_MERGE_THEM = (
    f"Pass {arg('duplicates', 'sum')} if they are separate lanes or directions, "
    f"or {arg('duplicates', 'mean')} if they saw the same traffic."
)
_MEND_THEM = "Add them up if they are parts of one count, or delete one."


def merged(counts: Counts, duplicates: str, two_way: str | None) -> Counts:
    """Return one count for each place, time and commodity, on every stretch of its street."""
    counts = _merge(counts, duplicates)
    if any(series.placement.label for series in counts.series.items):
        counts = _merge(_add_directions(counts), duplicates)
    counts = _along_streets(counts)
    if two_way == "split":
        counts = _merge(_halves(counts), duplicates)
    return counts


def _merge(counts: Counts, duplicates: str) -> Counts:
    """Join the counts of one place, time and commodity, as the option `duplicates` says."""
    detector = counts.series.map(_detector_of).codes
    groups = Groups(detector, counts.when.codes)
    if len(groups) < len(counts) and duplicates != "sum":  # In a sum, a blank is a missing part.
        kept = _without_spare_blanks(counts, groups)
        counts, detector = counts.take(kept), detector[kept]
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
    joined = _combined(counts, groups, duplicates)
    if duplicates == "sum":
        _forget_partial_sums(joined, detector[groups.first], groups.size, is_total[groups.first])
    return joined


def _without_spare_blanks(counts: Counts, groups: Groups) -> Bools:
    """Say which counts to keep: a group's observed ones, or its first if it has none."""
    kept = counts.is_observed
    kept[groups.first] |= ~groups.any(kept)
    return kept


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
    joined = counts.added_up(groups, divisor=np.maximum(observed, 1) if duplicates == "mean" else 1)
    if (is_partial := ~is_known & (observed > 0)).any():
        rows = counts.row_names(is_partial[groups.group] & ~counts.is_observed)
        warn(f"A lane has no count in {rows}, so the sum of its place is taken as unobserved.")
    joined.value[~is_known] = joined.sd[~is_known] = np.nan
    return joined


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
        totals, doubtful = [], []
        for code in always_sums:
            rows = telling & (codes == code)
            mixes = smallest[groups.group[rows]] / value[rows]
            if np.ptp(mixes) > 1e-6:
                totals.append(cells[code])
                marks.append(code)
            elif i not in table.ignored:
                doubtful.append(cells[code])
        fact = f"in {table.title(i)!r} is always the sum of the other rows"
        if totals:
            table.warn(f"{listing(totals, 3)} {fact}, so it is read as their total.")
        if doubtful:
            advice = passing("where", {table.title(i): doubtful[0]}, "if it is their total")
            table.warn(f"{listing(doubtful, 3)} {fact}, but is merged with them.", advice)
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
    usual = _MERGE_THEM if table.by_coordinates else _MEND_THEM
    remedies = _telling_apart(table, rows, columns) if columns else [usual]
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


def _add_directions(counts: Counts) -> Counts:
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


def _along_streets(counts: Counts) -> Counts:
    """Put each count on the further stretches of its street too, where they have no count yet."""
    if not any(series.placement.further for series in counts.series.items):
        return counts
    copies = _copied(counts.take(counts.is_observed), lambda s: s.placement.further)
    both = Counts.end_to_end([counts, copies])
    both = both.take(_without_spare_blanks(both, both.at_one_time("place", "commodity")))
    return both.take(both.at_one_time("place", "commodity").first)


def _halves(counts: Counts) -> Counts:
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


# The classes of vehicle that are really totals of other classes


def without_totals(counts: Counts, names: Sequence[Hashable] | None) -> Counts:
    """Deal with each class that is always the sum of others. `names` are the user's commodities.

    The sum of all the other classes becomes a count of everybody. The sum of only some of them says
    nothing new, and is left out.
    """
    is_everybody = _totals(counts, names)
    if names is not None:
        is_known = counts.series.where(lambda s: s.commodity in (None, *is_everybody, *names))
        if (is_wrong := ~is_known & counts.is_observed).any():
            i = np.argmax(is_wrong)
            name = brief(counts.series[i].commodity)
            raise counts.error(i, f"unknown commodity {name}, not one of {listing(names)}.")
        counts = counts.take(is_known)
    if not is_everybody:
        return counts
    groups = counts.at_one_time("place")
    is_pooled = groups.any(counts.series.where(lambda s: s.commodity is None))
    kept = counts.series.where(lambda s: s.commodity not in is_everybody)
    kept |= counts.series.where(lambda s: is_everybody.get(s.commodity)) & ~is_pooled[groups.group]
    for series in counts.series.items:
        series.commodity = None if series.commodity in is_everybody else series.commodity
    return counts.take(kept)


def _totals(counts: Counts, names: Sequence[Hashable] | None) -> dict[Hashable, bool]:
    """Return the classes that are a sum of others, each with whether it is of all the others."""
    classes = list({s.commodity: None for s in counts.series.items if s.commodity is not None})
    doubtful = [k for k in classes if k not in (names or PROFILES) and k not in words.VEHICLE]
    if not doubtful or not 3 <= len(classes) <= _MOST_CLASSES:
        return {}
    # Lay the values out with a row for each place and time, and a column for each class.
    classed = counts.take(counts.series.where(lambda series: series.commodity is not None))
    rows = classed.at_one_time("place")
    columns = classed.series.floats(lambda series: classes.index(series.commodity)).astype(int)
    values = np.full((len(rows), len(classes)), np.nan)
    values[rows.group, columns] = classed.value
    totals = {}
    for k, name in enumerate(classes):
        if name not in doubtful or not (parts := _parts(values, k)):
            continue
        problem = f"{brief(name)} is the sum of {listing([classes[i] for i in parts])} in every row"
        # Classes in fixed shares, such as 50, 30 and 20, may add up by chance, and so may one of
        # many subsets. Rows with different mixes rule that out. For the last class, where a total
        # usually stands, a table with a single row is enough.
        known = values[(values[:, k] > 0) & ~np.isnan(values[:, parts]).any(axis=1)]
        mixes = len(np.unique(np.round(known[:, parts] / known[:, [k]], 6), axis=0))
        of_all = len(parts) == len(classes) - 1
        last = k == len(classes) - 1
        if of_all and (mixes > 1 or (last and len(known) == 1) or names is not None):
            warn(f"{problem}, so it is read as a count of all agents.")
            totals[name] = True
        elif mixes >= len(classes) - 1 or name in words.TOTAL:
            warn(f"{problem}, so it is left out.")
            totals[name] = False
        elif of_all or last:
            warn(f"{problem}, but is read as one more class. Leave out its rows if it is a total.")
    return totals


def _parts(values: Floats, total: int) -> list[int]:
    """Return the most columns whose sum is the column `total`, wherever all are known."""
    others = np.array([i for i in range(values.shape[1]) if i != total])
    rows = values[(values[:, total] > 0) & (np.isfinite(values).sum(axis=1) > 2)]
    # A subset is a row of 0s and 1s: the binary digits of its number.
    subsets = (np.arange(2 ** len(others))[:, None] >> np.arange(len(others))) & 1
    subsets = subsets[subsets.sum(axis=1) > 1]
    # Row by row, drop the subsets that do not add up, and note those that have been seen to.
    confirmed = np.zeros(len(subsets), dtype=bool)
    for row in rows[:1000]:
        known = subsets @ np.isnan(row[others]) == 0
        adds_up = excess(row[total], subsets @ np.nan_to_num(row[others])) == 0
        is_possible = adds_up | ~known
        confirmed = (confirmed | known)[is_possible]
        subsets = subsets[is_possible]
    # At least two parts must be above 0, or a class would be the "sum" of one that equals it.
    is_ever_positive = np.nansum(rows[:, others], axis=0) > 0
    subsets = subsets[confirmed & (subsets @ is_ever_positive > 1)]
    return others[max(subsets, key=sum) == 1].tolist() if len(subsets) else []
