"""The values of options: how their text is read, and which of them were given."""

import os
import shlex
from argparse import ArgumentTypeError, Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .._utils.errors import Advice, Argument, message_of, unmarked

# --------------------------------------------------------------------------------------------------
# The values of options: how their text is read, and which of them were given.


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


# --------------------------------------------------------------------------------------------------
# The library's messages in the words of the running command.
#
# A `Message` keeps its arguments and its advice as data. An argument becomes the option whose
# `dest`
# is that keyword. Advice is left out if it needs an option that the command lacks, so that whatever
# is advised can be typed.


_SENTENCES = {
    "python": "",
    "network_crs": "Pass --crs with the network's coordinate system.",
    "time_unit": "Name the unit of time with --time-unit s, min or h.",
    "length_unit": "Name the unit of length with --length-unit m, km, ft or mi.",
    "clock_times": "Pass --road SECONDS to turn times into steps, or use nx-bridges traffic.",
    "parking": "If agents can park or enter, pass --population with --parking and --creation.",
    "sd": "If the counts may be wrong, add an sd column or pass --sd.",
    "total": "To fix the number of agents, use --total.",
    "steady": "For counts of an hour or a day on streets, use nx-bridges traffic.",
}
"""The advice that takes other words here, and not just other options, by its key."""


class Wording:
    """`flags` lists the command's options for each keyword. A command may add `sentences`."""

    def __init__(self, flags: Mapping[str, list[str]]) -> None:
        self._flags, self.sentences = dict(flags), dict(_SENTENCES)

    def withdraw(self, *keywords: str) -> None:
        """Advise these no more, because another option rules them out."""
        self._flags = {name: flags for name, flags in self._flags.items() if name not in keywords}

    def describe(self, problem: BaseException) -> str:
        """Return the message of an error or a warning."""
        message = message_of(problem)
        sentences = [unmarked(message.fact, self._option), *map(self._advice, message.advice)]
        return " ".join(filter(None, sentences))

    def _advice(self, advice: Advice) -> str:
        if advice.key in self.sentences:
            return self.sentences[advice.key]
        if advice.key == "road_step":  # In other advice, `step` is the time of a snapshot.
            road = Wording({**self._flags, "step": ["--road"]})
            return unmarked(advice.marked, road._option) if "road" in self._flags else ""
        if all(argument.name in self._flags for argument in advice.arguments):
            return unmarked(advice.marked, self._option)
        return ""

    def _option(self, argument: Argument) -> str:
        flags, value = self._flags.get(argument.name), argument.value
        if not flags:
            return str(argument)
        if not argument.has_value or value is True:
            return flags[0]
        if value is False:
            return f"--no-{flags[0].removeprefix('--').removeprefix('no-')}"
        if isinstance(value, Mapping) and argument.name == "vehicles":
            # This option takes all its pairs at once. The others are repeated for each pair.
            return f"{flags[0]} " + ",".join(f"{_typed(k)}={_typed(v)}" for k, v in value.items())
        if isinstance(value, Mapping):
            return " ".join(f"{flags[0]} {_typed(k)}={_typed(v)}" for k, v in value.items())
        return f"{flags[0]} {_typed(value)}"


def _typed(value: Any) -> str:
    """Return a value as it is typed in a shell. Double quotes serve on Windows too."""
    if isinstance(value, list | tuple):
        value = ",".join(map(str, value))
    if not isinstance(value, str):
        return "none" if value is None else str(value)
    if value[:1].isalnum() and all(char.isalnum() or char in "_-:,./" for char in value):
        return value
    return shlex.quote(value) if set(value) & set('"$`\\!') else f'"{value}"'
