"""What one row of a count table says: where, when, who and how many."""

import datetime
import re
import unicodedata
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from .._errors import InputError, brief, listing
from .._files.cells import Numbers, is_missing
from .._graph.layout import PARKED
from .._values import whole
from .ids import Ids, Places, unguarded
from .table import Table

_IDS = ("node", "u", "v", "key", "w", "next_key", "commodity")
_TIMES = ("step", "start", "stop", "interval")
_CLOCK = re.compile(r"(?<!\d)(([01]?\d|2[0-4])[:h]|0\d)[0-5]\d(?!\d)|\d\s*[ap]\.?m\b", re.I)
"""08:15, 8h15, 0815 and 8 am."""
_EVERYBODY = ("all", "all vehicles", "total")
_YES, _NO = {"yes", "y", "true", "x", "1", "1.0"}, {"no", "n", "false", "0", "0.0"}


class When(NamedTuple):
    """A step, or else an interval whose `stop` is None if it runs to the last step."""

    step: int | None = None
    start: int = 0
    stop: int | None = None


class Count(NamedTuple):
    """One row. `value`, its count, is None where it is unobserved."""

    where: Any
    when: When
    commodity: Hashable
    value: float | None
    sd: float | None
    complete: bool | None


def _refuse_clock(cell: Any, role: str) -> None:
    if isinstance(cell, datetime.time) or (isinstance(cell, str) and _CLOCK.search(cell)):
        raise InputError(
            f"the {role} {brief(str(cell))} looks like a time of day. Give steps, counted from 0: "
            "with 5 s to a step, the first quarter of an hour is from 0 to 180."
        )


def read_interval(value: Any) -> When:
    """Accept "all", "2-5" and the like, a pair, or a pandas Interval."""
    _refuse_clock(value, "interval")
    if isinstance(value, str):
        if value.lower() == "all":
            return When()
        match = re.fullmatch(r"[\[(]?(\d+)\s*(?:[-–—:]|\.\.|to|(?<=\d),\s)\s*(\d+)\)?", value)
        value = match.groups() if match else value
    elif hasattr(value, "left"):
        value = value.left, value.right
    if not isinstance(value, tuple | list) or len(value) != 2:
        hint = " A spreadsheet has made it a date: use start and stop columns."
        raise InputError(
            f"the interval is {brief(value)}. Give its first and last step, as in 0-5, or 'all'."
            + hint * hasattr(value, "strftime")
        )
    start = whole(value[0], "start")
    return When(None, start, whole(value[1], "stop", start + 1))


class RowReader:
    """Reads the rows of one table. Its errors leave the row's number to the caller."""

    def __init__(
        self,
        table: Table,
        places: Places,
        commodities: Sequence[Hashable] | None,
        decimal: str | None,
        default: When | None,
    ) -> None:
        self._table, self._places, self._default = table, places, default
        self._commodities = commodities
        self._ids = Ids(commodities or (), "commodity")
        self._met: dict[str, Hashable] = {}
        cells = (row.get(role) for _, row in table.rows for role in ("count", "sd", *_TIMES[:3]))
        self._numbers = Numbers(cells, decimal, table.delimiter == ",")

    def read(self, row: dict[str, Any]) -> Count:
        """Return what `row` says."""
        self._check_ids(row)
        kind, where = self._where(row)
        when = self._when(row, kind)
        complete = _truth(row.get("complete"))
        if complete and when.step is None:
            raise InputError("only a snapshot can be complete, and this row has an interval.")
        return Count(
            where,
            when,
            self._commodity(row.get("commodity")),
            self._numbers.read(row["count"], "the count"),
            self._numbers.read(row.get("sd"), "sd"),
            complete,
        )

    def _check_ids(self, row: dict[str, Any]) -> None:
        table = self._table
        for role in _IDS if table.guessed or table.kind == "xlsx" else ():
            cell = row.get(role)
            if table.guessed and cell is not None and not cell.isascii():
                raise InputError(
                    f"the file is not UTF-8, so the {role} {brief(cell)} depends on its code page. "
                    'Pass encoding="cp1252" if that reads right, or name another, or save as UTF-8.'
                )
            if isinstance(cell, int | float) and abs(cell) >= 1e15:
                raise InputError(
                    f"the {role} {cell} is stored as a number, of which a spreadsheet keeps only "
                    "15 digits. Save the ids as text, from the original data."
                )

    def _given(self, cell: Any) -> bool:
        """A node may be called "NA"."""
        return cell is not None and (not is_missing(cell) or bool(self._places.nodes.matches(cell)))

    def _where(self, row: dict[str, Any]) -> tuple[str, Any]:
        places = self._places
        given = [role for role in ("node", "u", "v", "w") if self._given(row.get(role))]
        if given in (["node"], ["u"]):
            cell = row[given[0]]
            if (
                isinstance(cell, str)
                and cell.upper() == "PARKED"
                and not places.nodes.matches(cell)
            ):
                return "parked", PARKED
        if given == ["node"]:
            return "node", places.nodes.find(row["node"])
        if given not in (["u", "v"], ["u", "v", "w"]):
            has = f"has {' and '.join(given)}" if given else "names no place"
            raise InputError(
                f"this row {has}. Give either a node, or both u and v. "
                "Delete it if it holds totals, units or a note."
            )
        edge = places.edge(row["u"], row["v"], row.get("key"))
        if "w" not in given:
            return "edge", edge
        if not places.on_edges:
            raise InputError('u, v and w name a turn. Counting turns needs agents="edges".')
        return "turn", (edge, places.edge(row["v"], row["w"], row.get("next_key"), "next_key"))

    def _when(self, row: dict[str, Any], kind: str) -> When:
        given = [role for role in _TIMES if not is_missing(row.get(role))]
        if given == ["step"]:
            when = When(self._step(row, "step"))
        elif given == ["start", "stop"]:
            when = read_interval((self._step(row, "start"), self._step(row, "stop")))
        elif given == ["interval"]:
            when = read_interval(row["interval"])
        elif not given and self._default:
            when = self._default
        else:
            has = f"has {' and '.join(given)}" if given else "does not say when"
            raise InputError(
                f"this row {has}. Give a step (who is there), or start and stop (who passes)."
                + ' For the whole table, pass step= or interval="all".' * (not given)
            )
        self._check_kind(kind, when.step is not None)
        return when

    def _step(self, row: dict[str, Any], role: str) -> int:
        _refuse_clock(row[role], role)
        value = self._numbers.read(row[role], role) or 0.0
        return whole(int(value) if value.is_integer() else value, role)

    def _check_kind(self, kind: str, snapshot: bool) -> None:
        """A step never stands for passages, nor an interval for a snapshot."""
        on_edges = self._places.on_edges
        if not snapshot and kind in ("node", "parked"):
            raise InputError("an interval counts passages, which need an edge (u and v).")
        if snapshot and kind == "turn":
            raise InputError("a turn is counted over an interval. Give start and stop, not a step.")
        if snapshot and kind == "edge" and not on_edges:
            raise InputError(
                "an edge and a step count who is on that edge, but the agents are on nodes. "
                'Pass agents="edges", or, for passages, give start and stop in place of step.'
            )
        if kind == "node" and on_edges:
            raise InputError("this counts a node, but the agents are on edges. Give u and v.")

    def _commodity(self, cell: Any) -> Hashable:
        if cell is None:
            return None
        if self._ids.matches(cell):
            return self._ids.find(cell)
        if isinstance(cell, float) and cell.is_integer():
            cell = int(cell)
        if isinstance(cell, str) or self._table.kind != "frame":
            cell = unicodedata.normalize("NFC", unguarded(str(cell)))
        folded = _folded(cell)
        alike = [name for name in self._commodities or () if _folded(name) == folded]
        if len(alike) == 1:
            return alike[0]
        if folded in _EVERYBODY or (is_missing(cell) and self._commodities is not None):
            return None
        if self._commodities is not None:
            known = listing(self._commodities)
            raise InputError(f"unknown commodity {brief(cell)}. The commodities are {known}.")
        if is_missing(cell) or not isinstance(cell, Hashable):
            raise InputError(
                f"is {brief(cell)} a commodity? Leave it empty, or list it in commodities=."
            )
        if (first := self._met.setdefault(folded, cell)) != cell:
            raise InputError(
                f"the commodity {brief(cell)} is spelled {brief(first)} above. "
                "Spell them alike, or list the names in commodities=."
            )
        return cell


def _folded(name: Any) -> str:
    """Return what two spellings of one commodity have in common."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split()).rstrip(".,;:")


def _truth(cell: Any) -> bool | None:
    if is_missing(cell):
        return None
    if (word := str(cell).lower()) not in _YES | _NO:
        raise InputError(f"complete is {brief(cell)}. Write yes or no, or leave it empty.")
    return word in _YES
