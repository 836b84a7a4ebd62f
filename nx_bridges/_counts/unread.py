"""Refuse a table whose unread columns would change what its counts mean."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

from .._errors import InputError, brief
from .._files.cells import plain
from .table import Table

_TIME = re.compile(
    r"(start|stop|end|from|to|date)?(time|hour|minute|second|period)s?(stamp|slot|start|end)?"
)
_VEHICLE = re.compile(r"(car|truck|van|[hl]gv|taxi|bike|(bi|motor)cycle)s?|bus(es)?|lorr(y|ies)")
_BOTH_WAYS = re.compile(r"both(ways|directions)?|(two|2)way|bidirectional|combined")


def check_unread(table: Table, commodities: Sequence[Hashable] | None = None) -> None:
    """Raise if such a column says when, who or which way. Ignoring a role by name settles it."""
    timed = not table.settled.isdisjoint(("step", "start", "stop", "interval"))
    for name, cells in table.unread.items():
        if not timed and _TIME.fullmatch(plain(name)) and len(set(map(str, cells.values()))) > 1:
            raise InputError(
                f"{table.name}: the rows differ in {brief(name)}, which is not read as a time. "
                f'Pass columns={{"step": "{name}"}} if it holds steps (or name it as the start, '
                'stop or interval), and columns={"step": None} if all rows are for one time.'
            )
        if "commodity" not in table.settled and _names_commodities(cells, commodities):
            raise InputError(
                f"{table.name}: is the column {brief(name)} the commodity? Pass "
                f'columns={{"commodity": "{name}"}} if so, and columns={{"commodity": None}} if '
                "every row counts all agents."
            )
        if "u" in table.roles and plain(name) in ("direction", "dir"):
            for row in (row for row, cell in cells.items() if _BOTH_WAYS.fullmatch(plain(cell))):
                raise InputError(
                    f"{table.place(row)}: the direction is {brief(cells[row])}, but a row counts "
                    "only from u to v. Give each direction its own row."
                )


def _names_commodities(cells: dict[Any, Any], commodities: Sequence[Hashable] | None) -> bool:
    """At least half its words are vehicles or commodities. One kind alone may well be everybody."""
    words = set(map(plain, {cell for cell in cells.values() if isinstance(cell, str)}))
    named = {word for word in map(plain, commodities or ()) if not word.isdecimal()}
    kinds = sum(word in named or bool(_VEHICLE.fullmatch(word)) for word in words)
    return 2 * kinds >= len(words) > (0 if commodities else 1)
