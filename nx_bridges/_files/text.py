"""The one place where a file's bytes become text."""

import codecs
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

from .._advice import Advice, Argument, Message
from .._errors import InputError, brief

FilePath = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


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


def read_bytes(path: Path) -> bytes:
    """Return the content of a file that is not empty."""
    data = path.read_bytes()
    if not data.strip():
        raise InputError(f"{path} is empty.")
    return data


def marked_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > max(len(data[:400]) // 8, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def decode(data: bytes, name: str, encoding: str | None = None) -> Text:
    """Decode by the file's own mark, else by `encoding`, else as UTF-8, else as Windows-1252."""
    known = marked_encoding(data) or encoding
    guessed = False
    try:
        text = data.decode(known or "utf-8")
    except (LookupError, TypeError):
        advice = Advice("Try ", Argument("encoding", "cp1252"), ".")
        given = Argument("encoding", encoding)
        raise InputError(Message(given, " is not an encoding.", advice)) from None
    except UnicodeDecodeError as error:
        if known:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"{name}, line {line}: this is not {known} text.") from None
        text, guessed = data.decode("cp1252", errors="replace"), True
    text = text.rstrip("\0\x1a").replace("\ufeff", "")
    if "\0" in text:
        raise InputError(f"{name} is not a text file.")
    if "\r\r" in text:  # Windows doubles the carriage return of text that already had one.
        text = re.sub(r"\r+", "\r", text)
    return Text(text.replace("\r\n", "\n").replace("\r", "\n"), guessed)
