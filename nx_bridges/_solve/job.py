"""One solve, without the network and without any name: what a worker is sent."""

from dataclasses import dataclass

from .._core.arrays import Floats
from .._core.chain import Chain
from .._core.constraints import Constraints, CountSet
from .._core.dual import Solution
from .._core.feasibility.certificate import Infeasible
from .run import Options, minimise

Outcome = Solution | Infeasible


@dataclass(frozen=True, eq=False)
class Job:
    """Call it with the model's chain."""

    blocks: list[CountSet]
    agents: float
    shares: Floats
    parked: Floats
    options: Options
    guess: Floats | None

    def __call__(self, chain: Chain) -> Outcome:
        chain = chain.started(self.shares, self.parked)
        return minimise(
            chain, Constraints(self.blocks, chain), self.agents, self.options, self.guess
        )
