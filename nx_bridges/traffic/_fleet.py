"""Which vehicles are on the streets, and by which profile each of them drives.

A count is either of one class of vehicle or a total of all of them. Where a table has both, the
totals may include vehicles of no counted class, which then need a commodity of their own.
"""

from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from .._core.arrays import Floats
from .._utils.errors import Advice, Argument, listing, passing, warn
from .._utils.values import is_mapping
from ..bridge._commodities import Commodities, read_commodities
from ..bridge._observations import Passages
from ..io._counts.reader import Period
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
    counted = [[p for p in period.passages if isinstance(p, Passages)] for period in periods]
    classes = dict.fromkeys(passages.commodity for period in counted for passages in period)
    has_totals, rest = None in classes, None
    classes.pop(None, None)
    if given is not None:
        names = list(read_commodities(given).names)
    elif not classes and len(named) <= 1:
        return read_commodities(None)
    else:
        # A vehicle that the counts spell in another way is the same commodity.
        spelled = {match_vehicle(name, named): name for name in classes if name not in named}
        vehicles = [name if name in classes else spelled.get(name, name) for name in named]
        names = list(dict.fromkeys([*vehicles, *classes] if has_totals else classes))

    shares = {name: 1.0 if profile_name(name) == "car" else _MINOR_SHARE for name in names}
    if has_totals and classes:
        totals, sums = _totals_and_sums(counted, list(classes))
        is_closed = classes.keys() >= {*names}  # No commodity is free to take what is left over.
        excess = _excess(totals, sums, len(classes))
        if (excess < 0).any():
            warn(
                f"The classes {listing([*classes])} add up to more than the total in "
                f"{(excess < 0).sum():,} of {len(excess):,} counts, so these cannot all be met."
            )
        if is_closed and given is None:
            rest = _choose_rest(names, totals, sums, excess)
        elif is_closed and (excess > 0).any():
            warn(
                f"The totals are above the sum of {listing(names)}, so they cannot all be met.",
                Advice("Add a name for the other vehicles to ", Argument("commodities"), "."),
            )
        elif given is None and "car" not in map(profile_name, names):
            others = listing([name for name in names if name not in classes])
            warn(f"What the totals hold beyond the classes is taken to be {others}.", _NAME_THEM)
        if rest == _REST:
            shares[rest] = sum(shares.values()) * excess.clip(0).sum() / max(np.nansum(sums), 1)
    if is_mapping(given):
        return read_commodities(given)
    if rest not in (None, _REST):
        shares = {rest: 1.0 if rest == "car" else _MINOR_SHARE} | shares
    return read_commodities(shares)


def _totals_and_sums(
    counted: list[list[Passages]], classes: list[Hashable]
) -> tuple[Floats, Floats]:
    """Return the total, and the sum of all the classes, at each place and period, or NaN."""
    pairs = []
    for period in counted:
        counts: dict[Hashable, dict[Any, float]] = {name: {} for name in (None, *classes)}
        for passages in period:
            # What is not a number is skipped here, and is named when the problem is built.
            items = passages.counts.items() if is_mapping(passages.counts) else ()
            counts[passages.commodity] |= {key: n for key, n in items if isinstance(n, Real)}
        pairs += [
            (counts[None].get(place, np.nan), sum(counts[k].get(place, np.nan) for k in classes))
            for place in counts[None] | counts[classes[0]]
        ]
    totals, sums = np.array(pairs, dtype=float).reshape(-1, 2).T
    return totals, sums


def _excess(totals: Floats, sums: Floats, classes: int) -> Floats:
    """Return each total less the sum of its classes, where both are known. Rounding counts as 0."""
    both = ~np.isnan(totals + sums)
    excess = (totals - sums)[both]
    return excess * (abs(excess) > np.maximum(_ROUNDING * totals[both], classes / 2))


def _choose_rest(names: list[Hashable], totals: Floats, sums: Floats, excess: Floats) -> str | None:
    """Return the commodity for what the totals hold beyond the classes, if they hold more."""
    profiles = [profile_name(name) for name in names]
    rest = "car" if "car" not in profiles else "truck" if len(names) == 1 else _REST
    if len(excess):
        if not (excess > 0).any():
            return None
        if rest == _REST:
            share = excess.clip(0).sum() / totals[~np.isnan(totals + sums)].sum()
            warn(
                f"The totals are above the sum of {listing(names)}. The other {share:.0%} of the "
                f"vehicles are estimated as the commodity {_REST!r}, which drives as a car."
            )
        return rest

    # No place has both a total and all the classes, so their names and sizes must tell.
    if rest == _REST:
        return None
    if len(names) == 1 or ("truck" in profiles and None not in profiles):
        return rest
    sums, totals = sums[~np.isnan(sums)], totals[~np.isnan(totals)]
    are_all = len(sums) and len(totals) and np.median(sums) > np.median(totals) / 2
    warn(
        f"No place has both a total and counts of {listing(names)}. By their sizes, the totals are "
        f"taken to hold {'no other vehicles' if are_all else 'cars as well'}.",
        _NAME_THEM,
    )
    return None if are_all else rest


def fleet_of(
    streets: Streets, kinds: Commodities, named: dict[Hashable, Vehicle], banned: Any
) -> list[Driving]:
    """Put each commodity on the streets: by its own profile, or else as the first vehicle."""
    known, first = {_REST: PROFILES["car"]} | PROFILES | named, next(iter(named), "car")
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
