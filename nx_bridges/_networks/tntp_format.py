"""What all TNTP files share: metadata in angle brackets, comments after a tilde, and rows."""

import math
import re
from pathlib import Path

from .._errors import InputError, brief
from .._files.text import decode, read_bytes

_TAG = re.compile(r"<([^>]*)>(.*)")


class TntpFile:
    """A file split into metadata, the names of its columns, and numbered lines of data."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.metadata: dict[str, str] = {}
        self.header: list[str] = []
        self.lines: list[tuple[int, str]] = []
        text = decode(read_bytes(path), str(path)).text
        for number, line in enumerate(map(str.strip, text.split("\n")), 1):
            if line.startswith("<") and (tag := _TAG.match(line)):
                name = " ".join(tag[1].upper().split())
                self.metadata[name] = tag[2].partition("~")[0].strip()
            elif data := line.partition("~")[0].strip().lstrip(";"):
                self.lines.append((number, data))
            elif line and not self.lines and len(names := _names(line)) >= len(self.header):
                self.header = names

    def error(self, line: int | None, message: str) -> InputError:
        """Return an error that names the file and the line."""
        return InputError(f"{self.path}{'' if line is None else f', line {line}'}: {message}")

    def declared(self, name: str) -> int | None:
        """Return a whole number from the metadata, if it is there."""
        text = self.metadata.get(name)
        if text is not None and not re.fullmatch(r"-1|\d{1,18}", text):
            raise self.error(None, f"<{name}> is {brief(text)}, which is not a whole number.")
        return None if text in (None, "-1") else int(text)

    def rows(self, least: int, wanted: str) -> list[tuple[int, list[str]]]:
        """Return the fields of each line, all equally many, below a header if there is one."""
        lines = self.lines
        if lines and not re.search(r"(^|\s)[-+.]?\d", lines[0][1]):
            self.header, lines = _names(lines[0][1]), lines[1:]
        if not lines:
            raise self.error(None, f"there are no rows of {wanted}.")
        rows = [(n, line.rstrip("; \t").replace(":", " ").split()) for n, line in lines]
        width = len(rows[0][1])
        if width < least:
            raise self.error(rows[0][0], f"expected {wanted}, not {brief(lines[0][1])}.")
        for number, fields in rows:
            if len(fields) != width:
                cut = " The file is cut short." * (number == rows[-1][0] and len(fields) < width)
                raise self.error(
                    number, f"{len(fields)} values, but line {rows[0][0]} has {width}.{cut}"
                )
        self.check_end([line for _, line in lines])
        return rows

    def check_end(self, lines: list[str]) -> None:
        """Refuse a last line that lacks the semicolon which ends all the others."""
        if len(lines) > 1 and lines[-1][-1] != ";" and all(s[-1] == ";" for s in lines[:-1]):
            raise self.error(self.lines[-1][0], "no ';' ends this line. The file is cut short.")

    def node(self, text: str, line: int) -> int:
        """Return a node's number."""
        digits = text.removesuffix(".0")
        if not digits.isdecimal() or len(digits) > 100:
            raise self.error(line, f"{brief(text)} is not a node's number.")
        return int(digits)

    def value(self, text: str, line: int | None, name: str) -> float:
        """Return a finite number."""
        try:
            if math.isfinite(value := float(text)):
                return value
        except ValueError:
            pass
        hint = " TNTP has decimal points, and no thousands separators." * ("," in text)
        raise self.error(line, f"{name} is {brief(text)}, which is not a finite number.{hint}")


def _names(line: str) -> list[str]:
    """Return a header's names in snake case, without units in brackets."""
    line = re.sub(r"\(.*?\)", "", line).strip("~; \t")
    parts = line.split("\t") if "\t" in line else line.split()
    return [name for part in parts if (name := "_".join(re.findall(r"\w+", part.lower())))]
