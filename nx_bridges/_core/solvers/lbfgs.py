"""Limited-memory BFGS on the dual, with a preconditioner and bounds.

scipy's L-BFGS-B takes no preconditioner, and stops on differences of values, which vanish in
rounding long before the misfit reaches 1e-9.
"""

from collections import deque
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..arrays import Bools, Floats, dot
from ..dual import Dual, Point
from .factor import Preconditioner
from .laplacian import laplacian
from .line_search import line_search

_PAIRS = (12, 200)
_SLOW_MODE = 0.4
_FIRST_RADIUS = 20.0


class Memory:
    """The latest steps and the changes of gradient that they caused."""

    def __init__(self, dual: Dual) -> None:
        # As many as add about a third to the cost of a sweep: hard problems have many slow modes.
        affordable = dual.chain.work // (3 * (len(dual.free) + 5000) * (1 + dual.bounded))
        size = min(max(affordable, _PAIRS[0]), _PAIRS[1])
        self.pairs: deque[tuple[Floats, Floats, float]] = deque(maxlen=size)

    def add(self, old: Point, new: Point) -> None:
        step, change = new.x - old.x, new.gradient - old.gradient
        if (curvature := dot(step, change)) > 1e-280:
            self.pairs.append((step, change, curvature))

    def softness(self, diagonal: Floats) -> float:
        """Return the latest step's curvature as a share of the diagonal's. Small means slow."""
        if not self.pairs:
            return 1.0
        step, _, curvature = self.pairs[-1]
        return curvature / max(dot(step * diagonal, step), 1e-300)

    def scale(self, invert: Preconditioner, movable: Bools) -> float:
        """Return the factor that fits `invert` to the latest step."""
        if not self.pairs:
            return 1.0
        _, change, curvature = self.pairs[-1]
        change = change * movable
        return min(max(curvature / max(dot(change, invert(change)), 1e-300), 1e-3), 10.0)

    def direction(
        self, gradient: Floats, invert: Preconditioner, scale: float, movable: Bools | None
    ) -> Floats:
        """Return the quasi-Newton step on the `movable` rows, from ``scale * invert``."""
        pairs = list(self.pairs)
        if movable is not None:
            gradient = gradient * movable
            cut = ((step * movable, change * movable, whole) for step, change, whole in pairs)
            pairs = [(s, y, sy) for s, y, whole in cut if (sy := dot(s, y)) > 0.1 * whole]
        work, weights = -gradient, []
        for step, change, curvature in reversed(pairs):
            weights.append(dot(step, work) / curvature)
            work -= weights[-1] * change
        work = scale * invert(work)
        for (step, change, curvature), weight in zip(pairs, reversed(weights), strict=True):
            work += (weight - dot(change, work) / curvature) * step
        return work if movable is None else work * movable


def lbfgs(dual: Dual, point: Point, *, precondition: bool = False) -> Iterator[Point]:
    """Yield each iterate. With `precondition`, add the Laplacian once a slow mode shows."""
    memory, radius = Memory(dual), np.inf
    smooth: Preconditioner | None = None
    while True:
        diagonal = dual.scale(point)
        if precondition and memory.softness(diagonal) < _SLOW_MODE:
            precondition, smooth = False, laplacian(dual, point)
        invert = partial(_invert, diagonal, smooth)
        with np.errstate(over="ignore", invalid="ignore"):
            scale = memory.scale(invert, point.movable) if smooth is None else 1.0
            movable = point.movable if dual.bounded else None
            direction = memory.direction(point.gradient, invert, scale, movable)
        reach = float(abs(direction).max(initial=0.0))
        found = None
        if 0 < reach < np.inf:
            found = line_search(dual, point, direction, min(1.0, radius / reach))
        if found is None:
            if not memory.pairs and smooth is None:
                return
            memory, smooth = Memory(dual), smooth if memory.pairs else None
            continue
        # A long first step measures the curvature of a region that has been left for good.
        if radius < np.inf or reach < 1:
            memory.add(point, found[0])
        point, radius = found[0], max(_FIRST_RADIUS, 4 * found[1] * reach)
        yield point


def _invert(diagonal: Floats, smooth: Preconditioner | None, vector: Floats) -> Floats:
    return vector / diagonal if smooth is None else vector / diagonal + smooth(vector)
