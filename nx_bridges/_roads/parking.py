"""The rates at which vehicles leave the streets and join them: at gates, and at the kerb."""

import numpy as np

from .._core.arrays import Floats, group_sum, ratio
from .classes import classes
from .streets import Streets
from .turns import Turns

_MOST_CREATION = 0.9
"""Below 1, so that a parked vehicle can always stay parked."""


def kerb_rates(streets: Streets, trip_length: float) -> Floats:
    """Return the chance that a trip of this mean length ends on each edge that it passes."""
    lined = streets.each(lambda names: any(c.parking for c in classes(names)), "highway")
    return -np.expm1(-streets.length / trip_length) * lined


def gate_rates(
    streets: Streets, turns: Turns, weight: Floats, preference: Floats, cut: Floats
) -> tuple[Floats, Floats]:
    """Return the shares of each edge's traffic that leave after it, and that entered just before.

    A street that was cut off counts as one more way on from its node, and one more way in.
    """
    scan, size = streets.scan, len(preference)
    through = ((weight > 0) & ~turns.is_u_turn & (preference[turns.src] > 0)).astype(float)
    ways_on, ways_in = group_sum(through, turns.src, size), group_sum(through, turns.dst, size)
    ahead, behind = cut[scan.head], cut[scan.tail]
    return ratio(ahead, ahead + ways_on), ratio(behind, behind + ways_in)


def creation_rates(entering: Floats, leaving: Floats, start: Floats, parked_share: float) -> Floats:
    """Scale the entries so that, with this share parked, as many join the streets as leave them.

    `leaving` is the chance of leaving in one step, and `start` says where the vehicles are.
    """
    total = ratio((start * leaving).sum(), start.sum()) * (1 - parked_share) / parked_share
    return ratio(entering, entering.sum()) * min(float(total), _MOST_CREATION)
