"""Guard against taking rows of different places for one time, when an unread column differs."""

import re
from typing import Any

import numpy as np

from .._advice import Advice, Argument, passing
from .._core.arrays import Ints
from .._errors import listing
from .._files.cells import readings
from . import words
from .coded import Coded, Groups
from .counts import Counts
from .options import BY_PERIOD, TO_STEPS, as_role
from .table import Table
from .times import Steps, read_clock, time_kind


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
