"""Cells as people type them: blanks, stray spaces, and numbers with either decimal mark."""

import datetime
import re
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np

from .._advice import Argument, Message
from .._errors import InputError, brief
from .._values import number

_MISSING = {"na", "n/a", "#n/a", "<na>", "nan", "null", "none"}
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
_ASCII = str.maketrans("−．，０１２３４５６７８９", "-.,0123456789")
_NUMBERS = {
    mark: re.compile(
        rf"(?P<sign>[-+]?)(?=\{mark}?\d)"
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<gap>[{other}\s'’])(\d{{2,3}}(?P=gap))*\d{{3}})"
        rf"(\{mark}(?P<part>\d*))?(?P<power>[eE][-+]?\d{{1,3}})?"
    )
    for mark, other in (".,", ",.")
}
_PLAIN_DECIMAL = re.compile(r"[0-9]{1,20}\.([0-9]{1,2}|[0-9]{4,})")
"""A number whose point cannot separate thousands. It is common, and much quicker to read."""


def cleaned(cell: Any) -> Any:
    """Return `cell` without the space around it, or None if it is blank."""
    if isinstance(cell, str):
        return (cell if cell.isascii() else cell.translate(_INVISIBLE)).strip() or None
    return cell


def plain(cell: Any) -> str:
    """Return a word without its case, spaces, punctuation and unit in brackets."""
    text = "" if cell is None else re.sub(r"(?<=\S)\s*(\(.*\)|\[.*\])\s*$", "", str(cell))
    return re.sub(r"[\W_]+", "", text.casefold())


def is_missing(cell: Any) -> bool:
    """Say whether `cell` is blank, or one of the words that programs write for a blank."""
    return cell is None or (isinstance(cell, str) and cell.lower() in _MISSING)


def readings(text: str) -> dict[str, Decimal]:
    """Return the value of `text` under each decimal mark with which it is a number."""
    by_mark = {}
    for mark, pattern in _NUMBERS.items():
        if match := pattern.fullmatch(text.translate(_ASCII)):
            digits = re.sub(r"\D", "", match["whole"]) or "0"
            by_mark[mark] = Decimal(
                f"{match['sign']}{digits}.{match['part'] or ''}{match['power'] or ''}"
            )
    return by_mark


class Numbers:
    """Reads the numbers of one table.

    A number such as "1.234" depends on the decimal mark. That is the mark that the user gave, or
    else the one that the table's other numbers prove. Failing both, it is the point if the table's
    columns are separated by commas, and otherwise the number is refused as ambiguous.
    """

    def __init__(self, cells: Iterable[Any], decimal: str | None, comma_separated: bool) -> None:
        texts = {cell for cell in cells if isinstance(cell, str) and not cell.isdecimal()}
        plain_decimals = set(filter(_PLAIN_DECIMAL.fullmatch, texts))
        others = map(readings, texts - plain_decimals)
        proven = {next(iter(by_mark)) for by_mark in others if len(by_mark) == 1}
        proven |= {"."} if plain_decimals else set()
        self.given = decimal
        self._mark = decimal or (next(iter(proven)) if len(proven) == 1 else None)
        self._point_is_decimal = comma_separated and not proven

    def read(self, cell: Any, name: str, in_degrees: bool = False) -> float | None:
        """Return a finite number of at least 0, or None for a blank. Errors call it `name`."""
        if isinstance(cell, str) and self.given != "," and _PLAIN_DECIMAL.fullmatch(cell):
            return float(cell)
        if is_missing(cell):
            return None
        if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
            raise InputError(f"{name} is a date or a time ({cell}), not a number.")
        if isinstance(cell, bool | np.bool_):
            raise InputError(f"{name} is {cell}, which is not a number.")
        if isinstance(cell, str) and not cell.isdecimal():
            cell = self._parse(cell, name, in_degrees)
        return number(cell, name)

    def signed(self, cell: Any, name: str, in_degrees: bool = False) -> float:
        """Return a finite number of either sign. A blank is an error."""
        if isinstance(cell, str):
            negative, size = cell[:1] in "-−", re.sub(r"^[-−](?=[\d.,])", "", cell)
        else:
            negative = hasattr(cell, "__float__") and float(cell) < 0
            size = -cell if negative else cell
        value = self.read(size, name, in_degrees)
        if value is None:
            raise InputError(f"{name} is missing.")
        return -value if negative else value

    def _parse(self, text: str, name: str, in_degrees: bool) -> Decimal:
        by_mark = readings(text)
        if not by_mark:
            raise InputError(
                f"{name} is {brief(text)}, which is not a number."
                + (" Write 0 for none, or leave it empty if unobserved." if text in "-–—" else "")
            )
        if self.given and self.given not in by_mark:
            given = Argument("decimal", self.given)
            raise InputError(
                Message(f"{name} is {brief(text)}, which is not a number with ", given, ".")
            )
        # An angle of "24.944" is never 24,944 degrees.
        if len(set(by_mark.values())) == 1 or (in_degrees and not self.given):
            return min(by_mark.values())
        if self._mark or (self._point_is_decimal and "." in text):
            return by_mark[self._mark or "."]
        point, comma = (Argument("decimal", mark) for mark in ".,")
        raise InputError(
            Message(
                f"{name} {brief(text)} is ambiguous. Pass ",
                Message(point, f" to read it as {by_mark['.']}, or "),
                Message(comma, f" to read it as {by_mark[',']}."),
            )
        )
