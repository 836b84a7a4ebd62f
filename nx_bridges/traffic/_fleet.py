"""Which vehicles are on the streets, and by which profile each of them drives.

A count is either of one class of vehicle or a total of all of them. Where a table has both, the
totals may include vehicles of no counted class, which then need a commodity of their own.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from .._core.arrays import Floats
from .._utils.errors import InputError, arg, listing, passing, warn
from .._utils.values import is_mapping
from ..bridge._commodities import Commodities, read_commodities
from ..bridge._observations import Passages, Snapshot
from ..io._counts.reader import CountSet, Period
from ..io._counts.table import excess
from ..roads._road_prior import drivers
from ..roads._routing import Driving
from ..roads._streets import Streets
from ..roads._vehicles import (
    PROFILES,
    Vehicle,
    check_directions,
    match_vehicle,
    preferences,
    profile_name,
    warn_of_missing_profiles,
)

_MINOR_SHARE = 0.1
"""Beside cars, each other vehicle's traffic as a share of theirs, unless counts say otherwise."""
_ROUNDING = 0.01
"""Classes add up to their total if they are within this share of it, or within their rounding."""
_REST = "rest"
"""The commodity, which drives as a car, for what the totals hold beyond cars and other classes."""
_NAME_THEM = passing("commodities", purpose="to say which vehicles there are")


def choose_commodities(
    given: Any, named: dict[Hashable, Vehicle], periods: Iterable[Period]
) -> Commodities:
    """Return the commodities as given, or else those that the vehicles and the counts name."""
    periods = list(periods)
    counted = (seen for period in periods for seen in period.counted)
    kinds = {seen.commodity: None for seen in counted if isinstance(seen, Passages | CountSet)}
    has_totals = None in kinds
    classes = [name for name in kinds if name is not None]
    if given is not None:
        names = list(read_commodities(given).names)
    elif not classes and len(named) <= 1:
        return read_commodities(None)
    else:
        # A vehicle that the counts spell in another way is the same commodity.
        spelled = {match_vehicle(name, named): name for name in classes if name not in named}
        vehicles = [name if name in classes else spelled.get(name, name) for name in named]
        names = list(dict.fromkeys([*vehicles, *classes] if has_totals else classes))

    shares = {name: _usual_share(name) for name in names}
    if has_totals and classes:
        split = _Split(periods, classes)
        uncounted = [name for name in names if name not in classes]
        if not uncounted and given is None:
            shares = _with_rest(shares, split)
            # The rest would be cars, and a program may ask for them whether or not there is any.
            has_cars = "car" in map(profile_name, shares)
            return replace(read_commodities(shares), absent=() if has_cars else ("car",))
        if not uncounted and (split.excess > 0).any():
            warn(
                f"The totals are above the sum of {listing(names)}, so they cannot all be met.",
                f"Add a name for the other vehicles to {arg('commodities')}.",
            )
        elif given is None and "car" not in map(profile_name, names):
            others = listing(uncounted)
            warn(f"What the totals hold beyond the classes is taken to be {others}.", _NAME_THEM)
    return read_commodities(given if is_mapping(given) else shares)


def _usual_share(name: Hashable) -> float:
    return 1.0 if profile_name(name) == "car" else _MINOR_SHARE


class _Split:
    """How the totals compare with their classes. It warns of classes that exceed their total.

    Attributes
    ----------
    totals, sums : array
        The total, and the sum of all the classes, at each place and period, or NaN.
    excess : array
        Each total less its sum, where both are known. A gap of mere rounding counts as 0.
    """

    def __init__(self, periods: list[Period], classes: list[Hashable]) -> None:
        passages = ([p for p in period.passages if isinstance(p, Passages)] for period in periods)
        table = np.hstack([_by_class(of_period, classes) for of_period in passages])
        self.totals: Floats = table[0]
        self.sums: Floats = table[1:].sum(axis=0)
        self.has_both = ~np.isnan(self.totals + self.sums)
        self.excess = excess(self.totals, self.sums, _ROUNDING, len(classes) / 2)[self.has_both]
        if over := np.count_nonzero(self.excess < 0):
            warn(
                f"The classes {listing(classes)} add up to more than the total in {over:,} of "
                f"{len(self.excess):,} counts, so these cannot all be met."
            )


def _by_class(observations: Iterable[Any], classes: Sequence[Hashable]) -> Floats:
    """Return the counts of one time by place: a row of totals, then a row for each class."""
    counts: dict[Hashable, dict[Any, float]] = {name: {} for name in (None, *classes)}
    for seen in observations:
        # What is not a number is skipped here, and is named when the problem is built.
        items = seen.counts.items() if is_mapping(seen.counts) else ()
        counts[seen.commodity] |= {key: n for key, n in items if isinstance(n, Real)}
    places = counts[None] | counts[classes[0]]
    return np.array(
        [[row.get(place, np.nan) for place in places] for row in counts.values()], float
    )


def _with_rest(shares: dict[Hashable, float], split: _Split) -> dict[Hashable, float]:
    """Add a commodity for what the totals hold beyond the classes, if they hold more."""
    names = list(shares)
    profiles = [profile_name(name) for name in names]
    if "car" not in profiles:
        rest = "car"
    elif len(names) == 1:
        rest = "truck"
    else:
        rest = _REST
    if len(split.excess):
        holds_more = (split.excess > 0).any()
    elif rest == _REST:  # No place has both a total and all the classes, so their names must tell.
        holds_more = False
    else:
        is_evident = len(names) == 1 or ("truck" in profiles and None not in profiles)
        holds_more = is_evident or _are_far_larger(split, names)
    if not holds_more:
        return shares
    if rest != _REST:
        return {rest: _usual_share(rest)} | shares
    beyond = split.excess.clip(0).sum()
    warn(
        f"The totals are above the sum of {listing(names)}. The other "
        f"{beyond / split.totals[split.has_both].sum():.0%} of the vehicles are estimated as the "
        f"commodity {_REST!r}, which drives as a car."
    )
    return shares | {_REST: sum(shares.values()) * beyond / max(np.nansum(split.sums), 1)}


def _are_far_larger(split: _Split, names: list[Hashable]) -> bool:
    """Say, with a warning, whether the totals at some places are twice the classes at others."""
    sums, totals = (values[~np.isnan(values)] for values in (split.sums, split.totals))
    are_all = len(sums) and len(totals) and np.median(sums) > np.median(totals) / 2
    warn(
        f"No place has both a total and counts of {listing(names)}. By their sizes, the totals are "
        f"taken to hold {'no other vehicles' if are_all else 'cars as well'}.",
        _NAME_THEM,
    )
    return not are_all


def counted_commodities(observations: Sequence[Snapshot | Passages]) -> list[Hashable] | None:
    """Return the commodities that counts in time name, or None.

    These counts may be exact, so no rest is estimated. A count of all agents that is not the sum of
    its classes is refused, because it may include a commodity that the table never names.
    """
    names = [name for name in {seen.commodity: None for seen in observations} if name is not None]
    if not names:
        return None
    by_time = defaultdict(list)
    for seen in observations:
        by_time[seen.t if isinstance(seen, Snapshot) else (seen.start, seen.stop)].append(seen)
    for same_time in by_time.values():
        table = _by_class(same_time, names)
        totals, *classes = table[:, ~np.isnan(table[0])]
        if np.isnan(classes).all(axis=0).any() or excess(totals, np.nansum(classes, axis=0)).any():
            raise InputError(
                f"Some rows count {listing(names)} and some count all agents.",
                f"List every commodity with {arg('commodities')}.",
            )
    return names


def fleet_of(
    streets: Streets, kinds: Commodities, named: dict[Hashable, Vehicle], banned: Any
) -> list[Driving]:
    """Put each commodity on the streets: by its own profile, or else as the first vehicle."""
    known = {_REST: PROFILES["car"]} | PROFILES | named
    first = next(iter(named), "car")
    names = kinds.named or (first,)
    vehicle_of = {name: name if name in known else match_vehicle(name, named) for name in names}
    profiles = {name: known[first if key is None else key] for name, key in vehicle_of.items()}
    check_directions(streets, profiles)
    if unknown := [name for name in names if vehicle_of[name] is None]:
        # The choice of a profile matters only if the profiles differ in where they may go.
        is_open = [preferences(v, streets) > 0 for v in (known[first], *PROFILES.values())]
        if np.ptp(np.array(is_open, dtype=int), axis=0).any():
            warn_of_missing_profiles(unknown, first, {"car": "car"})
    if isinstance(banned, Mapping):  # As for `road_prior`, bans may name a vehicle that is absent.
        profiles |= {name: known[name] for name in banned if name in known}
        banned = {k: banned[v] for k, v in vehicle_of.items() if v in banned} | dict(banned)
    fleet = drivers(streets, profiles, banned)
    return [fleet[name] for name in names]
