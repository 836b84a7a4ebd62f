"""The check of counts that holds only for vehicles on lanes, which `bridge` cannot make itself."""

import numpy as np

from .._utils.errors import Advice, amount, brief, listing, warn
from ..bridge._observations import places_of
from ..bridge._problem import Problem

_MOST_PER_SECOND = 5.0
"""A lane carries about half a vehicle a second, so no road of ten lanes carries more."""
_BURST = 50
"""This many vehicles may pass in a burst, however short the time."""


def doubt_volumes(problem: Problem) -> None:
    """Warn of passages that no road could carry, if the graph says how long a step takes."""
    if problem.step_seconds is None:
        return
    too_many = []
    for observed in problem.observed:
        if observed.stop is None:
            continue
        seconds = problem.step_seconds * (observed.stop - observed.start)
        most = _MOST_PER_SECOND * seconds
        for i in np.flatnonzero(observed.counts > max(most, _BURST)).tolist():
            key, count = observed.keys[i], observed.counts[i]
            if count > most * len(places_of(key)):
                too_many.append(f"{amount(count)} at {brief(key)} in {seconds:g} s")
    if too_many:
        counts = listing(too_many, 3, quote=False)
        warn(
            f"No road carries {counts}. These look like hourly or daily volumes.",
            Advice("For those, use estimate_traffic or solve_steady.", key="steady"),
        )
