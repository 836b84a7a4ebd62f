"""Messages whose argument names and advice are data, so that each front end can word them.

A `Message` is a string in Python's words that remembers its parts. The command line words the same
parts as options, and leaves out the advice that it has no option for::

    raise InputError("Node 3 is a dead end.", passing("dead_ends", "park"))

`InputError` and `warn` take the parts themselves. An f-string keeps only the text, so anywhere else
join parts with `Message`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

_NO_VALUE: Any = ...


@dataclass(frozen=True)
class Argument:
    """A keyword argument: ``steps``, or with a value ``dead_ends="park"``."""

    name: str
    value: Any = _NO_VALUE
    asked: bool = False
    """Whether the reader is asked to pass it with a value of their own, as in ``population=``."""

    @property
    def has_value(self) -> bool:
        return self.value is not _NO_VALUE

    def __str__(self) -> str:
        if not self.has_value:
            return f"{self.name}=" if self.asked else self.name
        text = f'"{self.value}"' if isinstance(self.value, str) else repr(self.value)
        return f"{self.name}={text}"


class Advice:
    """One remedy, in whole sentences.

    A remedy has a `key` if the command line must replace its whole sentence, and not just turn its
    arguments into options. The key "python" marks one that the command line leaves out.
    """

    def __init__(self, *parts: "str | Argument", key: str | None = None) -> None:
        self.text, self.key = Message(*parts), key

    @property
    def arguments(self) -> list[Argument]:
        """The arguments that it names."""
        return [part for part in self.text.parts if isinstance(part, Argument)]

    def __str__(self) -> str:
        return str(self.text)

    def __repr__(self) -> str:
        return f"Advice({str(self)!r})"


Part = str | Argument | Advice
"""What a `Message` is made of."""


def passing(name: str, value: Any = _NO_VALUE, purpose: str = "") -> Advice:
    """Return the advice "Pass name=value", or just "Pass name=". `purpose` ends the sentence."""
    return Advice(
        "Pass ", Argument(name, value, asked=value is _NO_VALUE), f" {purpose}." if purpose else "."
    )


class Message(str):
    """A string that remembers its parts.

    Text and arguments are joined as they stand. Each piece of advice follows after a space.
    """

    parts: tuple[Part, ...]

    def __new__(cls, *given: Part) -> "Message":
        parts = tuple(
            p for part in given for p in (part.parts if isinstance(part, Message) else [part])
        )
        message = super().__new__(cls, _joined(parts, str, str))
        message.parts = parts
        return message

    def __reduce__(self) -> tuple[Any, ...]:
        return Message, self.parts

    @property
    def advice(self) -> list[Advice]:
        return [part for part in self.parts if isinstance(part, Advice)]

    def worded(self, argument: Callable[[Argument], str], advice: Callable[[Advice], str]) -> str:
        """Return the text in other words. Advice that is worded as "" is left out."""
        return _joined(self.parts, argument, advice)


def _joined(
    parts: tuple[Part, ...], argument: Callable[[Argument], str], advice: Callable[[Advice], str]
) -> str:
    text = ""
    for part in parts:
        if not isinstance(part, Advice):
            text += argument(part) if isinstance(part, Argument) else str(part)
        elif words := advice(part):
            text += f" {words}" if text else words
    return text


def message_of(error: BaseException) -> Message:
    """Return the message of an error or a warning, with its parts if it has any."""
    first = error.args[0] if len(error.args) == 1 else None
    return first if isinstance(first, Message) else Message(str(error))
