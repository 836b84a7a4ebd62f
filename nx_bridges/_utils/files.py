"""Files as people have them: their text, their cells, and how to replace one safely.

`read_bytes` unpacks a file within its `Limits`.
`decode` is the one place where a file's bytes become text. Cells are read as people type them, with
blanks, stray spaces, and numbers with either decimal mark. `replacing` writes a file whole or not
at all, and only where its name says.
"""

import codecs
import csv
import datetime
import gzip
import io
import os
import re
import shutil
import stat
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .errors import InputError, arg, brief
from .values import number

FilePath = str | os.PathLike[str]


# From a file to bytes


class Limits(NamedTuple):
    """How large a file may be. The defaults are for a network, and are far above any city's."""

    subject: str = "a network"
    remedy: str = "Save only your area."
    rows: int = 10_000_000
    cells: int = 500_000_000
    size: int = 2 * 10**9
    """The bytes that may be unpacked, or held in memory."""
    text_size: int = 2 * 10**9
    """The same for packed text, which says nothing of its rows until it is parsed."""

    def check(self, name: Any, found: int, most: int, what: str) -> None:
        """Refuse what is past one of the limits."""
        if found > most:
            fact = f"{name} has {found:,} {what}, and the limit for {self.subject} is {most:,}."
            raise InputError(fact, self.remedy)

    def check_table(self, name: Any, rows: int, cells: int) -> None:
        self.check(name, rows, self.rows, "rows")
        self.check(name, cells, self.cells, "cells")


NETWORK_LIMITS = Limits()
GZIP_START = b"\x1f\x8b"


def format_suffix(path: Path) -> str:
    """Return the extension that names a file's format: ".csv" for both a.CSV and a.csv.gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def read_bytes(path: Path, limits: Limits = NETWORK_LIMITS) -> bytes:
    """Return the content of a file that is not empty, unpacked if it is gzipped."""
    limits.check(path, path.stat().st_size, limits.size, "bytes")
    data = path.read_bytes()
    if data.startswith(GZIP_START):
        data = _gunzip(data, path, limits)
    if not data or data.isspace():
        raise InputError(f"{path} is empty.")
    return data


def _gunzip(packed: bytes, path: Path, limits: Limits) -> bytes:
    """Measure the content piece by piece, and only then unpack it.

    The size that gzip records will not do: it is modulo 4 GB, it covers only the last of several
    joined files, and in a download that broke off it is noise.
    """
    size = 0
    try:
        with gzip.open(io.BytesIO(packed)) as file:
            while piece := file.read(2**20):
                size += len(piece)
                limits.check(path, size, limits.text_size, "bytes or more when unpacked")
            file.seek(0)
            return file.read(size)
    except (EOFError, OSError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file ({error}).", "Fetch it again.") from None


# From bytes to text

_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
"""The byte-order marks. UTF-32 comes first, because one of its marks starts like UTF-16's."""


class Text(NamedTuple):
    """A file's text, with Unix line ends."""

    text: str
    guessed: bool
    """Whether it is in a code page that nothing names, so that only its ASCII is certain."""


def as_path(path: Any, place: str) -> Path:
    """Return `path` as a Path, with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{place} must be a file's path, not {brief(path)}.")
    return Path(os.path.expanduser(path))


def _marked_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for name, marks in _MARKS.items():
        if data.startswith(marks):
            return name
    # In UTF-16, every second byte of Latin text is zero, and hardly any of the others.
    start = data[:400]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > max(len(start) // 8, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def decode(data: bytes, name: str, encoding: str | None = None) -> Text:
    """Decode by the file's own mark, else by `encoding`, else as UTF-8, else as Windows-1252."""
    known = _marked_encoding(data) or encoding
    guessed = False
    try:
        text = data.decode(known or "utf-8")
    except (LookupError, TypeError):
        remedy = f"Try {arg('encoding', 'cp1252')}."
        raise InputError(f"{arg('encoding', encoding)} is not an encoding.", remedy) from None
    except UnicodeDecodeError as error:
        if known:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"{name}, line {line}: this is not {known} text.") from None
        text = data.decode("cp1252", errors="replace")
        guessed = True
    text = text.rstrip("\0\x1a").replace("\ufeff", "")  # Padding, DOS's end mark, stray BOMs.
    if "\0" in text:
        raise InputError(f"{name} is not a text file.")
    if "\r\r" in text:  # Windows doubles the carriage return of text that already had one.
        text = re.sub(r"\r+", "\r", text)
    return Text(text.replace("\r\n", "\n").replace("\r", "\n"), guessed)


# Cells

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
"""A number under each decimal mark. Its digits may be grouped, in threes or as in India, by the
other mark, by spaces or by apostrophes."""
_PLAIN_DECIMAL = re.compile(r"[0-9]{1,20}\.([0-9]{1,2}|[0-9]{4,})")
"""A number whose point cannot separate thousands. It is common, and much quicker to read."""


@contextmanager
def long_csv_cells() -> Iterator[None]:
    """Lift the `csv` module's limit of 131,072 characters in a cell, which long WKT may pass."""
    usual = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(usual)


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
        proven = {"."} if plain_decimals else set()
        for by_mark in map(readings, texts - plain_decimals):
            if len(by_mark) == 1:
                proven.update(by_mark)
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
            negative = cell[:1] in "-−"
            size = re.sub(r"^[-−](?=[\d.,])", "", cell)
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
            remedy = "Write 0 for none, or leave it empty if unobserved." if text in "-–—" else ""
            raise InputError(f"{name} is {brief(text)}, which is not a number.", remedy)
        if self.given and self.given not in by_mark:
            given = arg("decimal", self.given)
            raise InputError(f"{name} is {brief(text)}, which is not a number with {given}.")
        # An angle of "24.944" is never 24,944 degrees.
        if len(set(by_mark.values())) == 1 or (in_degrees and not self.given):
            return min(by_mark.values())
        if self._mark or (self._point_is_decimal and "." in text):
            return by_mark[self._mark or "."]
        point, comma = (f"{arg('decimal', mark)} to read it as {by_mark[mark]}" for mark in ".,")
        raise InputError(f"{name} {brief(text)} is ambiguous.", f"Pass {point}, or {comma}.")


# Writing


def check_target(path: Path) -> Path:
    """Return the file that `path` leads to, if it can be written."""
    try:
        target = Path(os.path.realpath(path))
        problem = _obstacle(target)
    except (OSError, ValueError) as error:  # The name may be too long, or hold a NUL.
        problem = str(getattr(error, "strerror", error)).lower()
    if problem:
        raise InputError(f"Cannot write {path}: {problem}.")
    return target


def _obstacle(target: Path) -> str | None:
    """Return the reason why a file cannot be written, or None if it can."""
    if not target.parent.is_dir():
        return f"there is no folder {target.parent}"
    if not os.access(target.parent, os.W_OK):
        return "its folder is read-only"
    with folder_beside(target):  # Only trying shows that the file system takes new files.
        pass
    try:
        mode = target.lstat().st_mode
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(mode):
        return "it is a folder" if stat.S_ISDIR(mode) else "it is not a regular file"
    return None if os.access(target, os.W_OK) else "it is read-only"


def folder_beside(target: Path) -> "tempfile.TemporaryDirectory[str]":
    """Return a folder for drafts. A rename is atomic only within one file system."""
    return tempfile.TemporaryDirectory(prefix=".nx-bridges-", dir=target.parent)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a draft, which takes the place of `path` if all goes well.

    The draft has the extension of `path`, because libraries choose a format by it. It lies under
    the user's own folder, whose name some libraries would take for a URL or an archive. Give such
    a library an open file, or let it write to memory.
    """
    target = check_target(path)
    with folder_beside(target) as folder:
        draft = Path(folder, f"draft{path.suffix.lower()}")
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
