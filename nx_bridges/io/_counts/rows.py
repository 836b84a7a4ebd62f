"""Make a count of each number in a table, and settle its commodity.

A commodity's name is matched loosely against the user's. A class that turns out to be the total of
other classes is not one more commodity, since its vehicles would then be counted twice.
"""

import re
import unicodedata
from collections.abc import Hashable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from ..._core.arrays import Floats
from ..._utils.errors import InputError, arg, brief, listing, message_of, passing, warn
from ..._utils.files import is_missing, plain, readings
from ...roads._vehicles import PROFILES
from . import words
from .columns import CountColumns
from .ids import Ids, check_spelling, unguarded
from .table import MOST_COUNTS, Coded, Counts, Series, Table, check_size, excess, several
from .times import Clock, iso_days
from .words import folded

_MOST_CLASSES = 16
"""Subtotals are looked for among all subsets of the classes, so only up to this many."""


def read_rows(table: Table, counted: list[CountColumns], times: Coded[Any]) -> Counts:
    """Return a count for each row and each of `counted`. `times` has each row's time."""
    options = table.options
    rows = np.arange(len(table.labels))
    check_size(table.name, len(rows) * len(counted), MOST_COUNTS, "counts")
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

    def series_of(group: CountColumns, row: int) -> Series:
        header = f"{table.names[group.columns[0]]} {unit_above}"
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
        key = group.commodity, group.direction, words.rate(table.names[group.columns[0]])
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
        alike = [name for name in names or () if folded(name) == folded(cell)]
        if len(alike) == 1:
            return alike[0]
        # Beside bicycles, "all motor vehicles" is a subtotal.
        everybody = cell in words.TOTAL and not ("motor" in plain(cell) and unmotorised)
        if everybody or (is_missing(cell) and names is not None):
            return None
        if is_missing(cell):
            question = f"is {brief(cell)} a commodity? If not, leave it empty."
            raise InputError(question, f"If so, list it in {listed}.")
        if (first := first_spelling.setdefault(folded(cell), cell)) != cell:
            fact = f"the commodity {brief(cell)} is spelled {brief(first)} above. Spell them alike."
            raise InputError(fact, f"Or list them in {listed}.")
        return cell

    for series in sorted(counts.series.items, key=lambda series: series.row):
        try:
            series.commodity = None if series.commodity is None else name_of(series.commodity)
        except InputError as error:
            raise table.row_error(series.row, error) from None


# The classes of vehicle that are really totals of other classes


def without_totals(counts: Counts, names: Sequence[Hashable] | None) -> Counts:
    """Deal with each class that is always the sum of others. `names` are the user's commodities.

    The sum of all the other classes becomes a count of everybody. The sum of only some of them says
    nothing new, and is left out.
    """
    is_everybody = _totals(counts, names)
    for series in counts.series.items:
        if names is not None and series.commodity not in (None, *is_everybody, *names):
            fact = f"unknown commodity {brief(series.commodity)}, not one of {listing(names)}."
            raise series.table.row_error(series.row, fact)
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
