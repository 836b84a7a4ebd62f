"""Limited-memory BFGS on the dual, with a preconditioner and bounds.

SciPy's L-BFGS-B takes no preconditioner, and stops on differences of values, which vanish in
rounding long before the misfit reaches 1e-9.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from ..arrays import TINY, Bools, Floats, dot
from ..dual import Dual, Point
from .factor import Inverse
from .line_search import line_search
from .preconditioners import Preconditioner

_FEWEST_PAIRS, _MOST_PAIRS = 12, 200
"""L-BFGS remembers between this many steps. The first number is usual, and more than the second
does not help even where there are many slow modes."""
_CALL_COST = 5000
"""Calling a vector operation costs as much as this many of its entries."""
_FIRST_RADIUS = 20.0
"""A step first tries to move no potential by more nats than this, or 4 times the last step's."""
_STARVED = np.exp(-2)
"""A row is starved if its fitted value is below this share of its count. The dual is then far
from quadratic in its potential."""
_STARVED_SHARE = 0.05
"""Starved rows get a sweep of their own once they make up this much of the error."""


class Memory:
    """The latest steps s, the changes of gradient y that they caused, and the curvatures s . y."""

    def __init__(self, dual: Dual) -> None:
        # Keep as many pairs as add a third to the cost of a sweep. With bounds, each costs double.
        affordable = dual.chain.work // (3 * (len(dual.free) + _CALL_COST) * (1 + dual.bounded))
        size = min(max(affordable, _FEWEST_PAIRS), _MOST_PAIRS)
        self.pairs: deque[tuple[Floats, Floats, float]] = deque(maxlen=size)

    def add(self, old: Point, new: Point) -> None:
        """Remember a step if it meets the curvature condition, which keeps the model convex."""
        step, change = new.x - old.x, new.gradient - old.gradient
        if (curvature := dot(step, change)) > TINY:
            self.pairs.append((step, change, curvature))

    def direction(self, gradient: Floats, invert: Inverse, movable: Bools | None) -> Floats:
        """Return the quasi-Newton step on the `movable` rows, by the two-loop recursion."""
        pairs = list(self.pairs)
        if movable is not None:
            # A pair whose curvature lay nine tenths on rows now at their bound would mislead.
            gradient = gradient * movable
            cut = ((step * movable, change * movable, whole) for step, change, whole in pairs)
            pairs = [(s, y, sy) for s, y, whole in cut if (sy := dot(s, y)) > 0.1 * whole]
        vector, weights = -gradient, []
        for step, change, curvature in reversed(pairs):
            weights.append(dot(step, vector) / curvature)
            vector -= weights[-1] * change
        vector = invert(vector)
        for (step, change, curvature), weight in zip(pairs, reversed(weights), strict=True):
            vector += (weight - dot(change, vector) / curvature) * step
        return vector if movable is None else vector * movable


def lbfgs(dual: Dual, point: Point, *, precondition: bool, far: bool = False) -> Iterator[Point]:
    """Yield each iterate, until no step is found. The first step is Sinkhorn's.

    Without `precondition`, the model starts from Sinkhorn's diagonal alone. For `far`, see
    `Preconditioner`.
    """
    memory, preconditioner = Memory(dual), Preconditioner(dual, adaptive=precondition, far=far)
    radius = np.inf
    while True:
        with np.errstate(over="ignore", invalid="ignore"):  # An overflow is refused below.
            invert = preconditioner.inverse(point, memory.pairs[-1] if memory.pairs else None)
            movable = point.movable if dual.bounded else None
            direction = memory.direction(point.gradient, invert, movable)
        reach = float(abs(direction).max(initial=0.0))
        accepted = None
        if 0 < reach < np.inf:
            accepted = line_search(dual, point, direction, min(1.0, radius / reach))

        # With no step, forget the pairs, then the preconditioner, and then give up.
        if accepted is None:
            if memory.pairs:
                memory = Memory(dual)
            elif preconditioner.adaptive:
                preconditioner = Preconditioner(dual, adaptive=False)
            else:
                return
            continue

        better, length = accepted
        preconditioner.overshoots += length < 1
        better = _feed_starved(dual, better)
        # A long first step measures the curvature of a region that has been left for good.
        if radius < np.inf or reach < 1:
            memory.add(point, better)
        point, radius = better, max(_FIRST_RADIUS, 4 * length * reach)
        yield point


def _feed_starved(dual: Dual, point: Point) -> Point:
    """Follow a step that emptied some rows with Sinkhorn's, which refills them at once.

    The dual is nearly linear in such a row, so quasi-Newton steps would bring it back nat by nat.
    """
    starved = ~dual.upper & (point.fitted < _STARVED * (dual.target - dual.variance * point.x))
    if not -point.gradient[starved].sum() > _STARVED_SHARE * point.error:
        return point
    trial = dual(dual.project(point.x - point.movable * point.gradient / dual.diagonal(point)))
    return trial if trial.value < point.value else point
