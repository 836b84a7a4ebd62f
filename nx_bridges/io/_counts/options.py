"""The options for reading counts, and the advice that names one of them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from ..._utils.errors import Advice, Argument, InputError, Message, brief, passing
from ..._utils.values import choice, is_list, number, positive
from . import words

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
class CountOptions:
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
    edge_id: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    layer: str | None = None
    crs: Any = None
    counts_crs: Any = None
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
        self.crs = self.counts_crs if self.crs is None else self.crs  # The command's name for it.
        self.renamed = dict(self.columns or {})
        """The user's name for the column of each role, or None for a role to go without."""
        for role in self.renamed:
            choice(role, Message("A role in ", Argument("columns")), words.ROLES)
        if self.edge_id is not None or self.renamed.get("edge_id"):  # Either name serves for both.
            self.edge_id = self.edge_id or self.renamed["edge_id"]
            self.renamed.setdefault("edge_id", self.edge_id)
        if self.step is not None and self.interval is not None:
            step, interval = Argument("step", asked=True), Argument("interval", asked=True)
            raise InputError("Pass ", step, " or ", interval, ", not both.")
        if self.unit not in (None, "count") and words.rate(self.unit) is None:
            forms = "'veh/h', 'veh/15min', 'veh/day', 'AADT' or 'count'"
            raise InputError(Argument("unit"), f" must be like {forms}, not {brief(self.unit)}.")

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "CountOptions":
        """Pick the options out of a function's arguments."""
        return cls(**{name: arguments[name] for name in OPTION_NAMES if name in arguments})

    def is_given(self, name: str) -> bool:
        """Say whether an option differs from its default."""
        value, default = getattr(self, name), getattr(CountOptions, name)
        return value is not default and not (isinstance(value, float | str) and value == default)

    def goes_without(self, *roles: str) -> bool:
        """Say whether the user has said of one of these roles that no column plays it."""
        return any(self.renamed.get(role, "") is None for role in roles)

    @property
    def gives_time(self) -> bool:
        """Whether the user gives the step or the interval of the rows that have none."""
        return self.step is not None or self.interval is not None

    @property
    def gives_totals(self) -> bool:
        """Whether the user says that a count with no direction is of both directions together."""
        return self.two_way in ("sum", "split")


OPTION_NAMES = [option.name for option in fields(CountOptions)]


def several(value: Any) -> list[Any]:
    """Return the items of an option that takes None, one item or a list."""
    if value is None:
        return []
    return list(value) if is_list(value) or isinstance(value, set | frozenset) else [value]


def as_role(role: str, name: Any, purpose: str) -> Advice:
    """Return the advice to give the column `name` a role, or with None to go without that role."""
    return passing("columns", {role: name}, purpose)


TO_STEPS = Advice("To turn times into steps, use a road prior that has a step.", key="clock_times")
BY_PERIOD = passing("by_period", True, "to read_counts for steady flows")
TURNS = Advice("For turns, see the recipe 'Turning movements' in the manual's page on counts.")
