"""The values of options: how their text is read, and which of them were given."""

import os
from argparse import ArgumentTypeError, Namespace
from pathlib import Path
from typing import Any


def given(args: Namespace, *names: str) -> dict[str, Any]:
    """Return those of these options that were passed, as keyword arguments."""
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def path(text: str) -> Path:
    """Read a file's name, in which ``~`` is the home folder."""
    return Path(os.path.expanduser(text))


def shares(text: str) -> dict[str, float] | list[str]:
    """Read ``car,truck`` or ``car=2,truck=1``."""
    if "=" in text:
        return _numbers(text, "car,truck or car=2,truck=1")
    return list(_pairs(text))


def totals(text: str) -> dict[str | None, float]:
    """Read ``3000`` or ``car=2000,truck=1000``."""
    try:
        return {None: float(text)}
    except ValueError:
        return _numbers(text, "3000 or car=2000,truck=1000")


def vehicles(text: str) -> dict[str, str]:
    """Read ``car,bus=truck`` as the profile of each commodity."""
    return {name: profile or name for name, profile in _pairs(text).items()}


def source(text: str) -> float | str | None:
    """Read a number, ``none``, or else an attribute's name."""
    try:
        return float(text)
    except ValueError:
        return None if text.lower() == "none" else text


def _pairs(text: str) -> dict[str, str | None]:
    parts = [part.partition("=") for part in text.split(",")]
    pairs = {name.strip(): value.strip() if equals else None for name, equals, value in parts}
    if "" in pairs or len(pairs) < len(parts):
        raise ArgumentTypeError(f"{text!r} has a name that is empty or repeated")
    return pairs


def _numbers(text: str, form: str) -> dict[Any, float]:
    try:
        return {name: float(value or "") for name, value in _pairs(text).items()}
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not like {form}") from None
