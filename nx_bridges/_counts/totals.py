"""Find the classes of vehicle that are really totals of other classes."""

from collections.abc import Hashable, Sequence

import numpy as np

from .._core.arrays import Floats
from .._errors import brief, listing, warn
from .._roads.vehicles import PROFILES
from . import words
from .coded import Groups
from .counts import Counts

_MOST_CLASSES = 16
"""Subtotals are looked for among all subsets of the classes, so only up to this many."""


def without_totals(counts: Counts, names: Sequence[Hashable] | None) -> Counts:
    """Deal with each class that is always the sum of others. `names` are the user's commodities.

    The sum of all the other classes becomes a count of everybody. The sum of only some of them says
    nothing new, and is left out.
    """
    is_everybody = _totals(counts, names)
    for series in counts.series.items:
        if names is not None and series.commodity not in (None, *is_everybody, *names):
            problem = f"unknown commodity {brief(series.commodity)}."
            raise series.error(f"{problem} The commodities are {listing(names)}.")
    if not is_everybody:
        return counts
    groups = Groups(counts.codes("place"), counts.when.codes)
    is_pooled = groups.total(counts.series.where(lambda s: s.commodity is None)) > 0
    kept = counts.series.where(lambda s: s.commodity not in is_everybody)
    kept |= counts.series.where(lambda s: is_everybody.get(s.commodity)) & ~is_pooled[groups.group]
    for series in counts.series.items:
        series.commodity = None if series.commodity in is_everybody else series.commodity
    return counts.take(kept)


def _totals(counts: Counts, names: Sequence[Hashable] | None) -> dict[Hashable, bool]:
    """Return the classes that are a sum of others, each with whether it is of all the others."""
    classes = list({s.commodity: None for s in counts.series.items if s.commodity is not None})
    doubtful = [k for k in classes if k not in (names or PROFILES) and k not in words.VEHICLE]
    if not doubtful or not 3 <= len(classes) <= _MOST_CLASSES:
        return {}
    # Lay the values out with a row for each place and time, and a column for each class.
    classed = counts.take(counts.series.where(lambda series: series.commodity is not None))
    rows = Groups(classed.codes("place"), classed.when.codes)
    columns = classed.series.floats(lambda series: classes.index(series.commodity)).astype(int)
    values = np.full((len(rows), len(classes)), np.nan)
    values[rows.group, columns] = classed.value
    totals = {}
    for k, name in enumerate(classes):
        if name not in doubtful or not (parts := _parts(values, k)):
            continue
        problem = f"{brief(name)} is the sum of {listing([classes[i] for i in parts])} in every row"
        # Classes in fixed shares, such as 50, 30 and 20, may add up by chance, and so may one of
        # many subsets. Rows with different mixes rule that out. For the last class, where a total
        # usually stands, a table with a single row is enough.
        known = values[(values[:, k] > 0) & ~np.isnan(values[:, parts]).any(axis=1)]
        mixes = len(np.unique(np.round(known[:, parts] / known[:, [k]], 6), axis=0))
        of_all, last = len(parts) == len(classes) - 1, k == len(classes) - 1
        if of_all and (mixes > 1 or (last and len(known) == 1) or names is not None):
            warn(f"{problem}, so it is read as a count of all agents.")
            totals[name] = True
        elif mixes >= len(classes) - 1 or name in words.TOTAL:
            warn(f"{problem}, so it is left out.")
            totals[name] = False
        elif of_all or last:
            warn(f"{problem}, but is read as one more class. Leave out its rows if it is a total.")
    return totals


def _parts(values: Floats, total: int) -> list[int]:
    """Return the most columns whose sum is the column `total`, wherever all are known."""
    others = np.array([i for i in range(values.shape[1]) if i != total])
    rows = values[(values[:, total] > 0) & (np.isfinite(values).sum(axis=1) > 2)]
    subsets = (np.arange(2 ** len(others))[:, None] >> np.arange(len(others))) & 1
    subsets = subsets[subsets.sum(axis=1) > 1]
    # Row by row, drop the subsets that do not add up, and note those that have been seen to.
    confirmed = np.zeros(len(subsets), dtype=bool)
    for row in rows[:1000]:
        known = subsets @ np.isnan(row[others]) == 0
        equal = np.isclose(subsets @ np.nan_to_num(row[others]), row[total], rtol=1e-9, atol=0)
        confirmed = (confirmed | known)[equal | ~known]
        subsets = subsets[equal | ~known]
    # At least two parts must be above 0, or a class would be the "sum" of one that equals it.
    subsets = subsets[confirmed & (subsets @ (np.nansum(rows[:, others], axis=0) > 0) > 1)]
    return others[max(subsets, key=sum) == 1].tolist() if len(subsets) else []
