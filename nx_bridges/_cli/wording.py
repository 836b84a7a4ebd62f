"""The library's messages in the words of the running command.

A `Message` keeps its arguments and its advice as data. An argument becomes the option whose `dest`
is that keyword. Advice is left out if it needs an option that the command lacks, so that whatever
is advised can be typed.
"""

import shlex
from collections.abc import Mapping
from typing import Any

from .._utils.errors import Advice, Argument, message_of, unmarked

_SENTENCES = {
    "python": "",
    "network_crs": "Pass --crs with the network's coordinate system.",
    "time_unit": "Name the unit of time with --time-unit s, min or h.",
    "length_unit": "Name the unit of length with --length-unit m, km, ft or mi.",
    "clock_times": "Pass --road SECONDS to turn times into steps, or use nx-bridges traffic.",
    "parking": "If agents can park or enter, pass --population with --parking and --creation.",
    "sd": "If the counts may be wrong, add an sd column or pass --sd.",
    "total": "To fix the number of agents, use --total.",
    "overlap": "Keep only periods that do not overlap, with --where or --period.",
    "steady": "For counts of an hour or a day on streets, use nx-bridges traffic.",
}
"""The advice that takes other words here, and not just other options, by its key."""


class Wording:
    """`flags` has the command's option for each keyword. A command may add `sentences`."""

    def __init__(self, flags: Mapping[str, str]) -> None:
        self._flags = flags
        self.sentences = dict(_SENTENCES)

    def withdraw(self, *keywords: str) -> None:
        """Advise these no more, because another option rules them out."""
        self._flags = {name: flag for name, flag in self._flags.items() if name not in keywords}

    def describe(self, problem: BaseException) -> str:
        """Return the message of an error or a warning."""
        message = message_of(problem)
        sentences = [unmarked(message.fact, self._option), *map(self._advice, message.advice)]
        return " ".join(filter(None, sentences))

    def _advice(self, advice: Advice) -> str:
        if advice.key in self.sentences:
            return self.sentences[advice.key]
        if advice.key == "road_step":  # In other advice, `step` is the time of a snapshot.
            road = Wording({**self._flags, "step": "--road"})
            return unmarked(advice.marked, road._option) if "road" in self._flags else ""
        if all(argument.name in self._flags for argument in advice.arguments):
            return unmarked(advice.marked, self._option)
        return ""

    def _option(self, argument: Argument) -> str:
        """Return an argument as an option, or in Python's words if the command has none for it."""
        if argument.name not in self._flags:
            return str(argument)
        flag = self._flags[argument.name]
        value = argument.value
        if not argument.has_value or value is True:
            return flag
        if value is False:
            return f"--no-{flag.removeprefix('--').removeprefix('no-')}"
        if not isinstance(value, Mapping):
            return f"{flag} {_typed(value)}"
        pairs = [f"{_typed(name)}={_typed(each)}" for name, each in value.items()]
        if argument.name == "vehicles":  # The other options are repeated for each pair.
            return f"{flag} {','.join(pairs)}"
        return " ".join(f"{flag} {pair}" for pair in pairs)


def _typed(value: Any) -> str:
    """Return a value as it is typed in a shell. Double quotes serve on Windows too."""
    if isinstance(value, list | tuple):
        value = ",".join(map(str, value))
    if not isinstance(value, str):
        return "none" if value is None else str(value)
    if value[:1].isalnum() and all(char.isalnum() or char in "_-:,./" for char in value):
        return value
    return shlex.quote(value) if set(value) & set('"$`\\!') else f'"{value}"'


def printable(text: str) -> str:
    """Return text as one line, so that a name from a file cannot send codes to the terminal."""
    return "".join(char if char.isprintable() else " " for char in text)
