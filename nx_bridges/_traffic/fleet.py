"""Which vehicles are on the streets, and by which profile each of them drives."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from .._advice import Advice, Argument, Message
from .._counts.read import Period
from .._errors import brief, listing, warn
from .._prior.commodities import Commodities, read_commodities
from .._roads.prior import drivers
from .._roads.routed import Driving
from .._roads.streets import Streets
from .._roads.vehicles import PROFILES, Vehicle, check_directions, preferences
from .._values import is_mapping

_MINOR_SHARE = 0.1
"""Beside cars, each other vehicle's traffic as a share of theirs, unless counts say otherwise."""
_SYNONYMS = {"hgv": "truck", "lorry": "truck", "lorrie": "truck", "bike": "bicycle"}
"""Other names of the built-in profiles, without a final s."""


def choose_commodities(
    given: Any, named: dict[Hashable, Vehicle], periods: Iterable[Period]
) -> Commodities:
    """Return the commodities as given, or else those that the vehicles and the counts name."""
    if is_mapping(given):
        return read_commodities(given)
    if given is None:
        seen = [getattr(each, "commodity", None) for own in periods for each in own.passages]
        classes = [name for name in seen if name is not None]
        if not classes and len(named) <= 1:
            return read_commodities(None)
        given = list(dict.fromkeys([*named, *classes] if None in seen else classes))
        has_cars = "car" in map(_singular, given)
        if None in seen and (len(given) == 1 or not (named or has_cars)):
            given.insert(0, "truck" if has_cars else "car")  # the rest of the pooled counts
    names = read_commodities(given).names
    return read_commodities({k: 1.0 if _singular(k) == "car" else _MINOR_SHARE for k in names})


def _singular(name: Hashable) -> str:
    """Return a class as a profile would be spelled, since a table may say "Trucks" or "HGV"."""
    word = str(name).lower().removesuffix("s")
    return _SYNONYMS.get(word, word)


def fleet_of(
    streets: Streets, kinds: Commodities, named: dict[Hashable, Vehicle], banned: Any
) -> list[Driving]:
    """Put each commodity on the streets: by its own profile, or else as the first vehicle."""
    known = (named or {"car": PROFILES["car"]}) | {
        name: profile for name, profile in PROFILES.items() if name not in named
    }
    first = next(iter(known))
    names = kinds.named or (first,)
    profiles = {name: known.get(name) or known.get(_singular(name), known[first]) for name in names}
    check_directions(streets, profiles)
    if unknown := [name for name in names if name not in known and _singular(name) not in known]:
        _warn_of_ignored_bans(streets, unknown, first, known[first])
    if isinstance(banned, Mapping):  # as for `road_prior`, bans may name a vehicle that is absent
        profiles |= {name: known[name] for name in banned if name in known}
    fleet = drivers(streets, profiles, banned)
    return [fleet[name] for name in names]


def _warn_of_ignored_bans(
    streets: Streets, unknown: list[Hashable], first: Hashable, profile: Vehicle
) -> None:
    """Name the classes that have no profile, if it matters whether they are trucks."""
    if preferences(profile, streets)[preferences(PROFILES["truck"], streets) == 0].any():
        example = Argument("vehicles", {"car": "car", unknown[0]: "truck"})
        said = (
            f"No vehicle profile is called {listing(unknown)}, so that of {brief(first)} is used, "
            "also on roads that are closed to trucks."
        )
        warn(Message(said, Advice("Give each class its profile, as in ", example, ".")))
