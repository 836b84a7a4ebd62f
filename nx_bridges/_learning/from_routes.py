"""Learn a prior from the routes that agents took."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import networkx as nx
import numpy as np

from .._errors import InputError, listing
from .._prior.attributes import START, STAY, WEIGHT, Source
from .._prior.commodities import read_commodities
from .._values import choice, whole
from .moves import Moves
from .prior import Prior
from .routes import Labelled, RouteReader, by_commodity
from .shrinkage import read_strength, shrink
from .waiting import fit_stay

Routes = Iterable[Sequence[Any]] | Mapping[Hashable, Iterable[Sequence[Any]]]


def fit_prior(
    L: nx.Graph,
    routes: Routes | None = None,
    *,
    tracks: Routes | None = None,
    every: int = 1,
    strength: float | None = None,
    broken: str = "raise",
    agents: str = "nodes",
    weight: Source = WEIGHT,
    start: Source = START,
    stay: Source = STAY,
) -> nx.DiGraph:
    """Return a copy of L whose prior is learned from routes.

    The routes give `weight` and `start`, and timed tracks give `stay`. Each is shrunk towards the
    prior already on L. What L forbids stays forbidden, and what it allows keeps some weight.

    Parameters
    ----------
    L : NetworkX graph
        A line graph, or any graph whose nodes are the states. It is left alone.
    routes : sequences of states, or ``{commodity: sequences}``
        Where each agent went. A repeated state is a move round a self-loop if there is one, and
        is otherwise ignored. A commodity with few routes, or none, borrows from the others.
    tracks : like `routes`, optional
        For each route, the agent's state at steps 0, `every`, ``2 * every`` and so on. None or NaN
        is a missed fix. Tracks with a state for every step need no `routes`.
    every : int
        The steps from one fix to the next.
    strength : number, optional
        How many observed departures from a state the prior on L is worth, in a plain weighted
        mean of the two. By default the data decide, and also correct the prior for how popular
        each move's destination is.
    broken : {"raise", "skip"}
        What to do about a move that L lacks or forbids.
    agents : {"nodes", "edges"}
        With "edges", the states are L's edges, and its line graph is returned.
    weight, start, stay
        Where the prior on L comes from, as for `solve`. The copy has the default names.

    Returns
    -------
    networkx.DiGraph or networkx.MultiDiGraph
        It is directed even if L is not, because each direction learns its own weight.

    Examples
    --------
    >>> G = nx.DiGraph([("a", "b"), ("a", "c"), ("a", "d")])
    >>> learned = nxb.fit_prior(G, [["a", "b"]] * 6 + [["a", "c"]] * 3, strength=3)
    >>> [round(data["weight"], 2) for data in learned["a"].values()]
    [1.75, 1.0, 0.25]
    """
    every = whole(every, "every", 1)
    strength = None if strength is None else read_strength(strength)
    skip = choice(broken, "broken", ("raise", "skip")) == "skip"
    paths = None if routes is None else by_commodity(routes, "routes")
    fixes = None if tracks is None else by_commodity(tracks, "tracks")
    given = _check_pairing(paths, fixes, every)
    names = [name for name in given if name is not None]
    prior = Prior(
        L,
        read_commodities(names or None).named,
        agents,
        {"weight": weight, "start": start, "stay": stay},
    )
    moves = Moves(prior)
    tallies = [
        RouteReader(prior, moves, k, every, skip).read(
            (paths or {}).get(name), (fixes or {}).get(name)
        )
        for k, name in enumerate(prior.names)
    ]
    starts = np.stack([t.starts for t in tallies], axis=1)
    learned = {
        "weight": moves.fit(np.stack([t.moves for t in tallies], axis=1), starts, strength),
        "start": shrink(prior.choices["start"], starts.sum(axis=0)).mean,
    }
    if fixes is not None:
        if not any(t.gaps for t in tallies):
            raise InputError("No track has two fixes, so the tracks say nothing about waiting.")
        learned["stay"] = fit_stay(prior, [t.gaps for t in tallies], strength)
    return prior.write(learned)


def _check_pairing(routes: Labelled | None, tracks: Labelled | None, every: int) -> Labelled:
    """Return whichever of the two says where the agents went."""
    if tracks is None and every > 1:
        raise InputError("every is the spacing of the fixes in tracks, but there are no tracks.")
    if routes is None and every > 1:
        raise InputError(
            f"With a fix every {every} steps, the tracks do not show the states between the fixes. "
            "Pass each track's route in routes."
        )
    given = tracks if routes is None else routes
    if not given or not any(states for own in given.values() for _, states in own):
        raise InputError("There are no routes to learn from.")
    for name, own in (tracks or {}).items():
        if name not in given:
            raise InputError(
                f"tracks has the commodity {name!r}, but routes has {listing(list(given))}. "
                "Give both by commodity, or neither."
            )
        if len(own) != len(given[name]):
            raise InputError(
                f"There are {len(own):,} tracks for {len(given[name]):,} routes"
                f"{'' if name is None else f' of {name!r}'}. Give one track for each route, "
                "an empty one if it was not timed."
            )
    return given
