"""The options of reading counts, and the advice to pass one."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from .._advice import Advice, Argument, Message
from .._errors import InputError, brief
from .._values import choice, is_list, number, positive
from . import words

Part = str | Argument | Advice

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


@dataclass(kw_only=True)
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
                setattr(self, name, check(value, name))
        self.renamed = dict(self.columns or {})
        for role in self.renamed:
            choice(role, Message("A role in ", Argument("columns")), words.ROLES)
        if self.step is not None and self.interval is not None:
            step, interval = Argument("step", asked=True), Argument("interval", asked=True)
            raise problem("Pass ", step, " or ", interval, ", not both.")
        if self.unit not in (None, "count") and words.rate(self.unit) is None:
            forms = "'veh/h', 'veh/15min', 'veh/day', 'AADT' or 'count'"
            raise problem(Argument("unit"), f" must be like {forms}, not {brief(self.unit)}.")

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """Pick the options out of a function's arguments."""
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})

    @property
    def gives_time(self) -> bool:
        """Whether the user gives the step or the interval of the rows that have none."""
        return self.step is not None or self.interval is not None

    @property
    def is_of_one_time(self) -> bool:
        """Whether the user has said that the table has no column for the time."""
        return any(self.renamed.get(role, "") is None for role in (*words.STEPS, "date", "time"))


def several(value: Any) -> list[Any]:
    """Return the items of an option that takes none, one or a list."""
    if value is None:
        return []
    return list(value) if is_list(value) or isinstance(value, set | frozenset) else [value]


def problem(*parts: Part) -> InputError:
    return InputError(Message(*parts))


def passing(name: str, value: Any, purpose: str) -> Advice:
    """Return the advice "Pass name=value", to which `purpose` says when it is right."""
    return Advice("Pass ", Argument(name, value), f" {purpose}.")


def as_role(role: str, name: Any, purpose: str) -> Advice:
    """Return the advice to give a column a role, or with None to go without one."""
    return passing("columns", {role: name}, purpose)


TO_STEPS = Advice("To turn times into steps, use a road prior that has a step.", key="clock_times")
BY_PERIOD = passing("by_period", True, "to read_counts for steady flows")
