"""How close estimated flows are to known ones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._core.arrays import Floats, group_sum
from .._errors import InputError, brief
from .._graph.layout import locate
from .._observations.sum import unpacked
from .._results.fit import geh
from .._results.flows import Flows, keyed
from .._signature import plain_signature
from .._values import choice, is_mapping, numbers


@dataclass(frozen=True)
class Score:
    """How close estimates are to known values. `score` and `cross_validate` return one.

    Attributes
    ----------
    relative_l1 : float
        ``sum |estimated - known| / sum known``. 0 is perfect.
    r2 : float
        The share of the known values' variance that is explained. NaN if they are all equal.
    geh_under_5 : float
        The share of the values whose GEH is under 5. Traffic modellers take that as a good fit to
        an hourly count.
    geh, estimated, known : dict
        Each value's GEH, ``sqrt(2 (estimated - known)^2 / (estimated + known))``, and the two
        numbers that were compared.
    """

    relative_l1: float
    r2: float
    geh_under_5: float
    geh: dict[Any, float] = field(repr=False)
    estimated: dict[Any, float] = field(repr=False)
    known: dict[Any, float] = field(repr=False)


@plain_signature
def score(estimated: Any, known: Any, *, complete: bool = False) -> Score:
    """Compare estimated flows with known ones, by relative L1 error, R² and GEH.

    Parameters
    ----------
    estimated, known : mapping, Series, Result or Simulation
        ``{edge: passages}``, or any other counts by key, such as a marginal. A result or a
        simulation stands for its ``flow()``. Every key of `known` must be estimated, or be a
        `Sum` of such keys.
    complete : bool, default False
        If True, the keys that `known` leaves out are known to be zero. Otherwise they are not
        scored.

    Returns
    -------
    Score
        With `relative_l1`, `r2`, `geh_under_5` and each key's `geh`.

    Examples
    --------
    >>> score = nxb.score({"a": 90, "b": 330, "c": 7}, {"a": 100, "b": 300})
    >>> score.relative_l1, round(score.r2, 2), round(score.geh["b"], 2)
    (0.1, 0.95, 1.69)
    """
    keys, values = _entries(estimated, "estimated")
    listed, counts = _entries(known, "known")
    position = {key: i for i, key in enumerate(keys)}
    # A Sum that was estimated as such is not taken apart.
    all_estimated = position.keys() >= {*listed}
    places, row = (listed, np.arange(len(listed))) if all_estimated else unpacked(listed)
    index = locate(places, position, "known", "key")
    summed = group_sum(values[index], row, len(listed))
    if not choice(complete, "complete", (True, False)):
        return compare(listed, summed, counts)
    rest = np.setdiff1d(np.arange(len(keys)), index)
    return compare(
        [*listed, *(keys[i] for i in rest.tolist())],
        np.append(summed, values[rest]),
        np.append(counts, np.zeros(len(rest))),
    )


def compare(keys: Sequence[Any], estimated: Floats, known: Floats) -> Score:
    """Score two arrays."""
    if not known.any():
        raise InputError("No known count is above zero, so there is no relative error.")
    error, scaled = (estimated - known) / known.max(), known / known.max()
    spread, statistic = np.square(scaled - scaled.mean()).sum(), geh(estimated, known)
    return Score(
        float(abs(estimated - known).sum() / known.sum()),
        float(1 - np.square(error).sum() / spread) if spread else math.nan,
        float(np.mean(statistic < 5)),
        keyed(keys, statistic),
        keyed(keys, estimated),
        keyed(keys, known),
    )


def _entries(given: Any, name: str) -> tuple[list[Any], Floats]:
    if isinstance(given, Flows):
        return given.edges, given.arrays.flow()
    if not is_mapping(given):
        raise InputError(f"{name} must be a mapping, a Series or a result, not {brief(given)}.")
    values: dict[Any, Any] = {}
    for key, value in given.items():
        if key in values:
            raise InputError(f"{name}: {brief(key)} is listed twice.")
        values[key] = value
    keys = list(values)
    return keys, numbers(list(values.values()), lambda i: f"{name}[{brief(keys[i])}]")
