"""The options of reading counts, and the record that passes from stage to stage."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from .._advice import Advice, Argument, Message
from .._errors import InputError, brief
from .._values import choice, is_list, number, positive
from .table import Table

_CHOICES = {
    "agents": ("nodes", "edges"),
    "decimal": (".", ","),
    "too_far": ("raise", "drop"),
    "unplaced": ("raise", "drop"),
    "two_way": ("raise", "sum", "split"),
    "junctions": ("raise", "sum"),
    "duplicates": ("raise", "sum", "mean"),
}
_MAPPINGS = {"columns": {"count": "AADT"}, "classes": {"car": "Cars"}, "where": {"year": 2023}}


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `read_counts`, which documents them."""

    agents: str = "nodes"
    commodities: Any = None
    complete: Any = False
    sd: float | None = None
    step: int | None = None
    interval: Any = None
    period: str | None = None
    unit: str | None = None
    columns: Mapping[str, Any] | None = None
    classes: Mapping[Hashable, Any] | None = None
    where: Mapping[str, Any] | None = None
    ignore: Any = ()
    missing: Any = ()
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    crs: Any = None
    vehicles: Any = None
    max_distance: float = 30.0
    max_angle: float | None = None
    too_far: str = "raise"
    unplaced: str = "raise"
    two_way: str | None = None
    junctions: str | None = None
    duplicates: str = "raise"

    def __post_init__(self) -> None:
        for name, allowed in _CHOICES.items():
            if (value := getattr(self, name)) is not None:
                choice(value, name, allowed)
        for name, example in _MAPPINGS.items():
            if not isinstance(value := getattr(self, name), Mapping | None):
                raise InputError(f"{name} must be like {example}, not {brief(value)}.")
        for name, check in (("sd", number), ("max_distance", positive), ("max_angle", positive)):
            if (value := getattr(self, name)) is not None:
                try:
                    object.__setattr__(self, name, check(value, ""))
                except InputError as error:
                    raise InputError(Message(Argument(name), str(error))) from None
        if self.step is not None and self.interval is not None:
            step, interval = Argument("step", asked=True), Argument("interval", asked=True)
            raise InputError(Message("Pass ", step, " or ", interval, ", not both."))

    @property
    def is_of_one_time(self) -> bool:
        """Whether the user has said that the table has no column for the time."""
        roles = ("step", "start", "stop", "interval", "date", "time")
        return any((self.columns or {}).get(role, "") is None for role in roles)


@dataclass(slots=True)
class Count:
    """One number of a table. `value` is None where it is unobserved."""

    table: Table
    row: int
    value: float | None
    sd: float | None
    commodity: Hashable
    when: Any
    """Its `Steps` or its `Clock`, or None."""
    unit: float | None
    """For a rate, the seconds that it is per."""
    complete: bool | None
    direction: Any
    """Its heading or direction, as the table gives it."""
    place: Any = None
    kind: str = "edge"
    """Its place is a "node", an "edge" (or a `Sum` of them), a "turn" or "parked"."""
    distance: float = 0.0
    """The metres from its coordinates to its edge."""

    def error(self, *parts: str | Argument | Advice) -> InputError:
        """Return an error that names the row."""
        return self.table.error(self.row, *parts)


def several(value: Any) -> list[Any]:
    """Return the items of an option that takes none, one or a list."""
    if value is None:
        return []
    return list(value) if is_list(value) or isinstance(value, set | frozenset) else [value]


def passing(name: str, value: Any, purpose: str) -> Advice:
    """Return the advice "Pass name=value", to which `purpose` says when it is right."""
    return Advice("Pass ", Argument(name, value), f" {purpose}.")
