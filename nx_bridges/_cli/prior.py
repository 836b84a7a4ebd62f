"""The prior that the options ask for: the network's own attributes, or the road prior."""

import warnings
from argparse import Namespace
from typing import Any

import networkx as nx

from .._errors import InputError
from .._graph.scan import Scan
from .._roads.prior import road_prior
from .._roads.vehicles import positive
from .._values import number
from .arguments import PRIOR
from .options import given

_ROAD = ("vehicles", "open_boundary", "street_parking", "trip_length", "parked_share")


def check_options(args: Namespace) -> None:
    """Refuse an option that would have no effect."""
    if args.road is None:
        for name in given(args, *_ROAD):
            raise InputError(
                f"--{name.replace('_', '-')} is for the road prior: add --road SECONDS."
            )
        return
    positive(args.road, "--road")
    clashes = [f"--{name}" for name in PRIOR if name in args]
    clashes += ["--no-normalize"] * (args.normalize is False) + ["--agents nodes"] * (
        args.agents == "nodes"
    )
    if clashes:
        raise InputError(f"--road makes the whole prior, with agents on edges. Drop {clashes[0]}.")
    if (args.open_boundary or args.street_parking) and args.population is None:
        raise InputError("Vehicles that park or leave need --population, which counts them too.")


def with_prior(G: nx.Graph, args: Namespace) -> tuple[nx.Graph, dict[str, Any]]:
    """Return the graph to solve, and the arguments of `solve` that describe its prior."""
    options = given(args, "start_parked", "dead_ends")
    if args.road is None:
        sources = {name: getattr(args, name) for name in PRIOR if name in args}
        return G, options | sources | given(args, "u_turn", "normalize")
    return road_prior(_in_seconds(G), args.road, **given(args, *_ROAD, "u_turn")), options


def _in_seconds(G: nx.Graph) -> nx.Graph:
    """A TNTP network has times in minutes, and lengths in any unit but the metre."""
    edges = Scan(G).edge_items()
    if "free_flow_time" not in edges.names or "travel_time" in edges.names:
        return G
    warnings.warn("The road prior takes free_flow_time in minutes, and no length.", stacklevel=1)
    H = G.copy()
    for edge, data in H.edges.items():
        data.pop("length", None)
        data["travel_time"] = 60 * number(data.get("free_flow_time"), f"free_flow_time of {edge}")
    return H
