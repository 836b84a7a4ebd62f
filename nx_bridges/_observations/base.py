"""What every kind of observation provides, and the reading of counts that they share."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from .._advice import Advice, Argument, Message
from .._core.arrays import Bools, Floats, Ints
from .._core.chain import ALL, STEADY
from .._errors import InputError, brief
from .._graph.layout import PARKED, Layout, Parked
from .._graph.scan import check_array_order, scan_of
from .._prior.attributes import Reader
from .._prior.compiled import CompiledPrior
from .._values import is_list, is_mapping, number, numbers
from .sum import unpacked


@dataclass(eq=False)
class Observed:
    """A set of counts for one step or interval and one commodity, in the user's unit.

    Count j is the linear function ``<f_j, M>`` of the path law M, where f_j adds up the entries of
    `index` whose `row` is j. The paper's mu_0 and mu_N are two such sets.
    """

    keys: Sequence[Any]
    """What the user calls each counted place."""
    counts: Floats
    sd: Floats
    """The standard deviation of each count. A count whose sd is 0 is exact."""
    index: Ints
    """The states at step `start`, none of them twice, or the arcs during ``start <= t < stop``."""
    row: Ints
    """For each entry of `index`, the position of the key that it adds to."""
    start: int
    stop: int | None = None
    """This is None for counts of states. A steady flow's one period is from 0 to 1."""
    commodity: int | None = None
    """The commodity's position, from ``prior.commodities.select``. None counts all agents."""
    upper: bool = False
    """Whether the counts are upper limits."""
    covers: str | None = None
    """This is "network" if every agent on the network is counted, and "all" if the parked are."""
    implied: bool = False
    """Whether these follow from other counts, and so stay out of reports."""
    source: int = 0
    """The observation's position in the call. This and the rest are filled in by `observed_by`."""
    name: str = ""
    kind: str = ""
    remedy: Advice | None = None

    def only(self, keep: Bools) -> "Observed":
        """Return the set with only the counts where `keep` is true."""
        kept_entries, renumbered = keep[self.row], np.cumsum(keep) - 1
        return replace(
            self,
            keys=[self.keys[i] for i in np.flatnonzero(keep).tolist()],
            counts=self.counts[keep],
            sd=self.sd[keep],
            index=self.index[kept_entries],
            row=renumbered[self.row[kept_entries]],
        )


class Observation(ABC):
    """Something known about the agents. It is checked when it meets a graph."""

    _remedy: ClassVar[Advice | None] = None
    """What to try when no flow fits an observation of this kind."""
    _steady: ClassVar[bool] = False
    """Whether it has a meaning without time. Only counts of arcs can."""

    @abstractmethod
    def _observed(self, prior: CompiledPrior, place: str) -> Iterator[Observed]:
        """Yield the counts as arrays. `place` names this observation in errors.

        ``prior.layout`` numbers the states, of which the parking states come last, and
        ``prior.chain`` has the arcs between them. `entries` and `deviations` check a user's counts.
        """

    def __repr__(self) -> str:
        shown = (
            f"{name}=<{len(value)} values>"
            if is_mapping(value) and len(value) > 4
            else f"{name}={brief(value)}"
            for name, value in vars(self).items()
            if value is not None and value is not False
        )
        return f"{type(self).__name__}({', '.join(shown)})"


Observations = Observation | Iterable[Observation] | Mapping[Any, Any] | str
"""What `observations` may be. Plain counts, by edge or as an attribute name, mean `Passages`."""


def sd_remedy(kind: str) -> Advice:
    """Return the advice to soften counts of this kind."""
    return Advice(
        f"If the counts may be wrong, give them an sd, as in {kind}(..., sd=...).", key="sd"
    )


def observed_by(
    observation: Observation, prior: CompiledPrior, name: str, source: int
) -> list[Observed]:
    """Check an observation against the graph, and return its counts."""
    kind = type(observation).__name__
    if prior.chain.steps == STEADY and not observation._steady:
        raise InputError(
            f"{name} is a {kind}, which describes single steps, but a steady flow has no steps.",
            Advice("Give Passages or a Total, or use solve.", key="python"),
        )
    count_sets = list(observation._observed(prior, name))
    for observed in count_sets:
        observed.source, observed.name, observed.kind = source, name, kind
        observed.remedy = observation._remedy
        if len(prior.commodities.names) == 1:
            observed.commodity = None
    return count_sets


def entries(
    prior: CompiledPrior, counts: Any, place: str, *, edges: bool = False, graphs: slice = ALL
) -> tuple[list[Any], Floats]:
    """Return the keys and values of counts on the states, or on `edges`.

    In a temporal network, an attribute name or an array refers to the chosen `graphs`.
    """
    if is_mapping(counts):
        keys = list(counts.keys())
        values = list(counts.values()) if callable(counts.values) else counts.to_numpy()
        if not callable(counts.values) and not counts.index.is_unique:
            twice = Counter(keys).most_common(1)[0][0]
            raise InputError(f"{place}: {brief(twice)} is listed twice.")
    elif isinstance(counts, str):
        keys, values = _attribute(prior, counts, place, edges, graphs)
    elif is_list(counts):
        keys, values = prior.layout.edges if edges else prior.layout.states, counts
        if len(values) != len(keys):
            raise InputError(
                f"{place} is a list of length {len(values)}, but there are {len(keys)} "
                f"{'edges' if edges else 'states'}. Give one count for each, or a mapping."
            )
        kind = "edge" if edges or prior.layout.on_edges else "node"
        check_array_order(values, prior.reordered.get(kind, [])[graphs], place, kind)
    else:
        raise InputError(
            f"{place} must be a mapping, a Series, an array or an attribute name, "
            f"not {brief(counts)}."
        )
    return keys, numbers(values, lambda i: f"{place}: the count of {brief(keys[i])}")


def graph_at(prior: CompiledPrior, t: int) -> slice:
    """Choose the graph that describes step t. The last graph also describes the final step."""
    first = min(t, prior.chain.steps - 1)
    return slice(first, first + 1)


def _attribute(
    prior: CompiledPrior, name: str, place: str, edges: bool, graphs: slice
) -> tuple[list[Any], list[Any]]:
    """Read counts from the chosen graphs, or from all graphs if the chosen ones have none."""
    if prior.graph is None:
        raise InputError(f"{place}: a model that was pickled has no graph to read {name!r} from.")
    candidates = [prior.graph]
    if isinstance(prior.graph, list) and any(chosen := prior.graph[graphs]):
        # Repeating the first chosen graph keeps the numbers of the others right in messages.
        candidates.insert(0, chosen[:1] * (graphs.start or 0) + chosen)
    for scan in map(scan_of, candidates):
        on_edges = (edges or prior.layout.on_edges) and not scan.is_line_graph
        items = scan.edge_items() if on_edges else scan.node_items()
        if name in items.names:
            break
    values = Reader.column(items, str(name), place) or []
    given = [i for i, value in enumerate(values) if value is not None]
    keys = items.keys()
    return [keys[i] for i in given], [values[i] for i in given]


def deviations(sd: Any, keys: Sequence[Any], place: str) -> Floats:
    """Return the standard deviation of each count. 0 is exact."""
    if not is_mapping(sd):
        where = Message(f"{place}: ", Argument("sd"))
        return np.full(len(keys), 0.0 if sd is None else number(sd, where))
    given = dict(sd.items())
    values = [given.pop(key, None) for key in keys]
    if given:
        raise InputError(f"{place}: sd lists {brief(next(iter(given)))}, which has no count.")
    return numbers(
        [0.0 if v is None else v for v in values], lambda i: f"{place}: the sd of {brief(keys[i])}"
    )


def total_variance(sd: Floats) -> float:
    """Return the variance of a sum of counts. Each sd is capped, so that its square is finite."""
    return float(np.square(np.minimum(sd, 1e100)).sum())


def states_of(layout: Layout, keys: Sequence[Any], place: str) -> tuple[Ints, Ints]:
    """Return the states that the keys count, and for each state the position of its key."""
    if keys == layout.states:  # Arrays and simulations have such keys, which need no hashing.
        return np.arange(len(keys)), np.arange(len(keys))
    places, row = unpacked(keys)
    if Parked not in set(map(type, places)):
        return layout.find_all(places, place), row
    parked = np.array([isinstance(key, Parked) for key in places])
    lots = [lot_states(layout, places[i], place) for i in np.flatnonzero(parked).tolist()]
    moving = layout.find_all([places[i] for i in np.flatnonzero(~parked).tolist()], place)
    index = np.concatenate([moving, *lots])
    row = np.append(row[~parked], np.repeat(row[parked], [len(lot) for lot in lots]))
    # A Sum of PARKED and one of the lots counts that lot only once.
    row, index = np.unique([row, index], axis=1)
    return index, row


def lot_states(layout: Layout, lot: Parked, place: str) -> Ints:
    """Return the parking states that a count of `lot` covers."""
    if lot is PARKED and layout.reservoirs:
        return len(layout.states) + np.arange(len(layout.reservoirs))
    return np.array([layout.find(lot, place)])


def disjoint(observed: Observed, size: int) -> list[Observed]:
    """Split counts of states into sets that count no state twice, as the solvers need.

    The network has `size` states, and the parking states follow them. The largest sums are placed
    first, so that if there are districts which cover the network, the first set does too. Each
    count that includes a parking state is put in a set of its own.
    """
    parked = np.unique(observed.row[observed.index >= size])
    overlap = np.bincount(observed.index).max(initial=0) > 1
    if not overlap and not len(parked):
        return [observed]
    layer = np.zeros(len(observed.keys), dtype=int)
    if overlap:
        sizes = np.bincount(observed.row)
        members = np.split(
            observed.index[np.argsort(observed.row, kind="stable")], np.cumsum(sizes)
        )
        taken: list[set[int]] = []
        for j in np.setdiff1d(np.arange(len(sizes)), parked)[np.argsort(-np.delete(sizes, parked))]:
            states = set(members[j].tolist())
            layer[j] = next(
                (n for n, used in enumerate(taken) if states.isdisjoint(used)), len(taken)
            )
            if layer[j] == len(taken):
                taken.append(set())
            taken[layer[j]] |= states
    layer[parked] = layer.max() + 1 + np.arange(len(parked))
    return [observed.only(layer == n) for n in range(layer.max() + 1)]
