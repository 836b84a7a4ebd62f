"""Max-plus passes: best paths, and reachability as their special case."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from ..arrays import Floats, group_max
from ..chain import Chain
from ..constraints import Tilt


def arc_scores(chain: Chain, tilt: Tilt, t: int) -> Floats:
    """Return each arc's tilt, or -inf where the prior forbids it."""
    return tilt.on_arcs(t, np.where(chain.weights(t) > -np.inf, 0.0, -np.inf))


def scores(chain: Chain, tilt: Tilt, values: Floats, start: int, stop: int) -> Iterator[Floats]:
    """Yield, for each step from `start` to `stop`, the best score of a path to each cell.

    A path begins with its entry of `values`, and collects the tilt of every state and arc on it.
    Time runs backwards where `stop` is the earlier step.
    """
    sign = 1 if stop >= start else -1
    here = chain.src if sign > 0 else chain.dst
    cells = chain.ends(chain.commodities)[sign > 0]
    values = tilt.on_states(start, values)
    yield values
    for t in range(start, stop, sign):
        along = arc_scores(chain, tilt, min(t, t + sign)) + values.take(here, axis=1)
        best = group_max(along.ravel(), cells, values.size).reshape(values.shape)
        values = tilt.on_states(t + sign, best)
        yield values


def best(chain: Chain, tilt: Tilt, values: Floats, start: int, stop: int) -> Floats:
    """Return the last of `scores`."""
    return deque(scores(chain, tilt, values, start, stop), maxlen=1)[0]
