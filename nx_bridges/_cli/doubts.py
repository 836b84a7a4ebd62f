"""Warn where a command is valid, but is unlikely to mean what it says."""

import warnings
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import networkx as nx

from .._errors import listing
from .._graph.scan import Scan
from .._observations.snapshot import Snapshot
from .._observations.total import Total
from .._roads.vehicles import PROFILES
from .arguments import PRIOR


def warn_of_doubts(args: Namespace, G: nx.Graph, problem: dict[str, Any]) -> None:
    """`problem` holds the arguments of `solve` that the counts decide."""
    commodities = list(problem["commodities"] or ())
    prior = _own_prior(args, G, commodities) if args.road is None else _roads(args, commodities)
    for message in (*prior, *_times(args, problem["observations"])):
        warnings.warn(message, stacklevel=1)


def _own_prior(args: Namespace, G: nx.Graph, commodities: list[str]) -> Iterator[str]:
    names = [str(name) for name in Scan(G).edge_items().names]
    weight = getattr(args, "weight", "weight")
    own = sorted(name for name in names if name.startswith(f"{weight}_"))
    if own and not commodities:
        yield (
            f"The edges have {listing(own)}, which is unused unless --commodities names its "
            "commodity."
        )
    chosen = own or {"weight", "stay"} & {*names} or any(name in args for name in PRIOR)
    if "highway" in names and not chosen:
        yield (
            "This is a street network, but every road takes one step and all are equally likely. "
            "Pass --road SECONDS for the road prior, or --weight none to keep this one."
        )


def _roads(args: Namespace, commodities: list[str]) -> Iterator[str]:
    if others := [name for name in commodities if name not in {*PROFILES, *(args.vehicles or ())}]:
        first = next(iter((args.vehicles or {"car": "car"}).values()))
        yield (
            f"No vehicle profile is called {listing(others)}, so the {first} profile is used. "
            f"Choose with --vehicles {others[0]}=truck or {others[0]}=car."
        )


def _times(args: Namespace, observed: list[Any]) -> Iterator[str]:
    counts = [o for o in observed if not isinstance(o, Total)]
    first = min(o.t if isinstance(o, Snapshot) else o.start for o in counts)
    if first and args.steps is None:
        yield (
            f"The counts begin at step {first}, but the flows include the moves from step 0. "
            "Number the steps from 0, or pass --steps if that is meant."
        )
    counted = any(isinstance(o, Snapshot) and o.t == 0 for o in counts)
    if (args.open_boundary or args.street_parking) and args.start_parked is None and not counted:
        yield (
            "The whole population starts on the streets. Pass --start-parked with the share "
            "that starts parked or outside."
        )
