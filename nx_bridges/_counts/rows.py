"""How many were counted in each row, and who."""

import re
import unicodedata
from collections.abc import Hashable, Sequence
from functools import cache
from typing import Any

from .._advice import Advice, Argument, message_of
from .._errors import InputError, brief
from .._files.cells import is_missing, plain, readings
from . import words
from .columns import Counted
from .options import passing, problem, several
from .places import Ids, check_spelling, unguarded
from .table import MOST_COUNTS, Count, Table, check_size
from .times import Clock, iso_days


def read_rows(table: Table, counted: list[Counted], times: list[Any]) -> list[Count]:
    """Return a count for each row and each of `counted`. `times` has each row's own."""
    check_size(table.name, len(table.labels) * len(counted), MOST_COUNTS, "counts")
    given, marks = table.options.unit, {_mark(m): m for m in several(table.options.missing)}
    # A rate is as the user says, else as the row does, else as the header or the row above it does.
    above = [cell for i, cell in enumerate(table.above) if i and i in table.counting]
    shared = next(filter(words.rate, above), "") if counted[1:] else ""
    units = [words.rate(given or f"{table.names[one.columns[0]]} {shared}") for one in counted]
    days = iso_days(one.when.day for one in counted if one.when)
    heading = "heading" if "heading" in table.roles else "direction"
    counts = []
    for row, row_time in enumerate(times):
        try:
            sd = _number(table, table.cell(row, "sd"), "sd", marks)
            complete = _truth(table.cell(row, "complete"))
            check_spelling(table, "commodity", commodity := table.cell(row, "commodity"))
            row_unit = None if given else words.rate(table.cell(row, "unit"))
            for (columns, kind, time, way), unit in zip(counted, units, strict=True):
                parts = [_number(table, table.columns[i][row], "the count", marks) for i in columns]
                value = None if None in parts else sum(part or 0.0 for part in parts)
                who, way = commodity if kind is None else kind, way or table.cell(row, heading)
                when = _joined(row_time, time._replace(day=days[time.day])) if time else row_time
                unit = row_unit or unit
                counts.append(Count(table, row, value, sd, who, when, unit, complete, way))
        except InputError as error:
            raise table.error(row, message_of(error)) from None
    if all(count.value is None for count in counts):
        raise InputError(f"{table.name} has a header, but no counts.")
    return counts


def _joined(of_row: Any, of_column: Clock) -> Clock:
    """Return the time of a cell whose row and column each give a part of it."""
    if not isinstance(of_row, Clock):
        return of_column
    hours = of_row if of_column.start is None and of_column.stop is None else of_column
    return hours._replace(day=f"{of_row.day} {of_column.day}".strip())


def _mark(cell: Any) -> Any:
    """Return a marker by its value, so that -1 is also "-1.0"."""
    text = str(cell).strip()
    return next(iter(readings(text).values()), text.casefold())


def _number(table: Table, cell: Any, name: str, marks: dict[Any, Any]) -> float | None:
    if marks and _mark(cell) in marks:
        return None
    try:
        return table.numbers.read(cell, name)
    except InputError as error:
        if not re.fullmatch(r"-\d*(\.0)?|\D+", str(cell)):
            raise
        known = [*marks.values(), cell] if marks else cell
        advice = passing("missing", known, "if that marks a missing count")
        if words.rate(cell):
            advice = passing("unit", cell, "in place of this row")
        raise problem(message_of(error), advice) from None


def _truth(cell: Any) -> bool | None:
    if is_missing(cell):
        return None
    if (word := str(cell).lower()) not in words.YES | words.NO:
        raise InputError(f"complete is {brief(cell)}. Write yes or no, or leave it empty.")
    return word in words.YES


def folded(name: Any) -> str:
    """Return what two spellings of one commodity have in common."""
    return " ".join(unicodedata.normalize("NFKC", words.as_text(name)).casefold().split()).rstrip(
        ".,;:"
    )


def name_commodities(table: Table, counts: list[Count], names: Sequence[Hashable] | None) -> None:
    """Spell each count's commodity as in `names`, and make it None if it is everybody."""
    ids, met = Ids(names or (), "commodity"), dict[str, Hashable]()
    unmotorised = any(map(words.UNMOTORISED.occur_in, {count.commodity for count in counts}))
    listed = Argument("commodities", asked=True)

    @cache
    def name_of(cell: Any) -> Hashable:
        if ids.matches(cell):
            return ids.find(cell)
        if isinstance(cell, float) and cell.is_integer():
            cell = int(cell)
        if isinstance(cell, str) or table.kind != "frame":
            cell = unicodedata.normalize("NFC", unguarded(str(cell)))
        alike = [name for name in names or () if folded(name) == folded(cell)]
        if len(alike) == 1:
            return alike[0]
        # Beside bicycles, "all motor vehicles" is a subtotal.
        everybody = cell in words.TOTAL and not ("motor" in plain(cell) and unmotorised)
        if everybody or (is_missing(cell) and names is not None):
            return None
        if is_missing(cell):
            advice = Advice("Or list it in ", listed, ".")
            raise problem(f"is {brief(cell)} a commodity? If not, leave it empty.", advice)
        if (first := met.setdefault(folded(cell), cell)) != cell:
            said = f"the commodity {brief(cell)} is spelled {brief(first)} above. Spell them alike."
            raise problem(said, Advice("Or list the names in ", listed, "."))
        return cell

    for count in counts:
        try:
            count.commodity = None if count.commodity is None else name_of(count.commodity)
        except InputError as error:
            raise count.error(message_of(error)) from None


def check_commodity_column(table: Table, names: Sequence[Hashable] | None) -> None:
    """Ask about an unread column of which at least half the words are vehicles or commodities."""
    if table.options.classes or "commodity" in {*table.roles, *table.options.renamed}:
        return
    named = {word for word in map(plain, names or ()) if not word.isdecimal()}
    for i in table.unread:
        cells = {plain(cell) for cell in table.values(i) if isinstance(cell, str)}
        kinds = sum(cell in named or cell in words.VEHICLE for cell in cells)
        if 2 * kinds >= len(cells) > (0 if names else 1):  # one kind alone may well be everybody
            if_not = "if every row counts all agents"
            raise table.question(i, "commodity", "commodity", "if so", if_not)
