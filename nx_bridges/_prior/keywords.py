"""The keywords that describe a prior, and the checks that need no graph."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from .._advice import Advice, Argument, passing
from .._errors import InputError
from .._values import choice, number, positive
from .attributes import CREATION, LOT, PARKING, START, STAY, WEIGHT, Source
from .costs import weight_is_cost


@dataclass
class PriorKeywords:
    """The docstring of `solve` says what each one means."""

    commodities: Iterable[Hashable] | Mapping[Any, float] | None = None
    agents: str = "nodes"
    population: float | None = None
    weight: Source = WEIGHT
    cost: Source = None
    temperature: float = 1
    start: Source = START
    stay: Source = STAY
    parking: Source = PARKING
    creation: Source = CREATION
    lot: Source = LOT
    turns: Mapping[Any, Any] | None = None
    u_turn: Any = 1.0
    normalize: bool = True
    dead_ends: str = "stay"
    start_parked: Mapping[Any, float] | float | None = None
    max_memory: float | None = None

    def __post_init__(self) -> None:
        choice(self.agents, "agents", ("nodes", "edges"))
        choice(self.normalize, "normalize", (True, False))
        choice(self.dead_ends, "dead_ends", ("stay", "park", "raise"))
        if self.population is not None:
            self.population = number(self.population, "population")
        self.temperature = positive(self.temperature, "temperature")

    @property
    def preference(self) -> Source:
        """The source of the weights. An attribute that is the cost is no preference too."""
        return None if weight_is_cost(self.weight, self.cost) else self.weight

    @property
    def is_stochastic(self) -> bool:
        """Whether the weights out of each state are turned into probabilities."""
        return self.normalize and self.cost is None

    @property
    def most_stay(self) -> float:
        """The largest `stay`, which is a probability in a stochastic prior and else a weight."""
        return 1.0 if self.is_stochastic else math.inf

    def check_cost(self) -> None:
        """Refuse the keywords that need a cost, or that cannot go with one."""
        if self.cost is not None and self.population is not None:
            raise InputError(
                Argument("cost"),
                " cannot go with ",
                Argument("population"),
                ", which turns parking on: parking needs probabilities, and costs give weights.",
                WITHOUT_POPULATION,
                Advice("To fix the number of agents, use Total.", key="total"),
            )
        if self.cost is None and self.temperature != 1:
            advice = passing("cost", "weight", "or the name of another attribute with the costs")
            raise InputError(Argument("temperature"), " divides costs, and there are none.", advice)


WITHOUT_POPULATION = Advice("Leave ", Argument("population"), " out.")
PRIOR_KEYWORDS = tuple(field.name for field in fields(PriorKeywords))
"""Their names. `solve` and `Model` list them again, so that `help` and editors show them."""


def prior_keywords(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the prior's keywords out of the ``locals()`` of a function that takes some of them."""
    return {name: arguments[name] for name in PRIOR_KEYWORDS if name in arguments}
