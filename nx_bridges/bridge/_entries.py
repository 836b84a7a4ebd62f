"""Read an observation's counts and their errors, in any of the forms in which users give them.

Counts are a mapping, a pandas Series, an array or the name of an attribute. On a temporal network,
an array or an attribute refers to the graph of the step that was observed.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np

from .._core.arrays import Floats
from .._core.chain import ALL
from .._utils.errors import InputError, arg, brief, listing, warn
from .._utils.signatures import did_you_mean
from .._utils.values import is_list, is_mapping, number, numbers
from ._attributes import Reader
from ._graph import Graphs, Items, check_array_order, scan_of
from ._prior import CompiledPrior


def read_entries(
    prior: CompiledPrior,
    counts: Any,
    place: str,
    *,
    edges: bool = False,
    graphs: slice = ALL,
    upper: bool = False,
) -> tuple[list[Any], Floats]:
    """Return the keys and values of counts on the states, or on `edges`.

    In a temporal network, an attribute name or an array refers to the chosen `graphs`. With
    `upper` the values are limits, which may be infinite.
    """
    if isinstance(counts, str):
        counts = _from_attribute(prior, str(counts), place, edges, graphs)
    if is_mapping(counts):
        is_series = not callable(counts.values)
        keys = list(counts.keys())
        values = counts.to_numpy() if is_series else list(counts.values())
        if is_series and not counts.index.is_unique:
            twice = Counter(keys).most_common(1)[0][0]
            raise InputError(f"{place}: {brief(twice)} is listed twice.")
    elif is_list(counts):
        keys = prior.layout.edges if edges else prior.layout.states
        values = counts
        if len(values) != len(keys):
            wanted = f"{len(keys)} {'edges' if edges else 'states'}"
            fact = f"{place} is a list of length {len(values)}, but there are {wanted}."
            raise InputError(fact, "Give one count for each, or a mapping.")
        kind = "edge" if edges or prior.layout.on_edges else "node"
        check_array_order(values, prior.reordered.get(kind, [])[graphs], place, kind)
    else:
        forms = "a mapping, a Series, an array or an attribute name"
        raise InputError(f"{place} must be {forms}, not {brief(counts)}.")
    if not upper:
        return keys, numbers(values, lambda i: f"{place}: the count of {brief(keys[i])}")
    is_infinite = [isinstance(value, Real) and value == math.inf for value in values]
    values = [0 if infinite else value for value, infinite in zip(values, is_infinite, strict=True)]
    limits = numbers(values, lambda i: f"{place}: the limit of {brief(keys[i])}")
    return keys, np.where(is_infinite, np.inf, limits)


def edge_attribute_by_step(
    prior: CompiledPrior, name: Any, place: str
) -> list[dict[Any, Any]] | None:
    """Return each step's ``{edge: value}`` of an attribute that the edges have and no state has.

    Return None if `name` is anything else. Steps that have the same graph share one dict.
    """
    if not isinstance(name, str) or prior.layout.on_edges or prior.graph is None:
        return None
    scan = scan_of(prior.graph)
    if name in scan.node_items().names:
        if name in scan.edge_items().names:
            warn(
                f"{place}: both nodes and edges have the attribute {name!r}, and only the nodes' "
                "limits are read.",
                "Give each kind that should hold a Capacity of its own, with the mapping from "
                "nx.get_node_attributes or nx.get_edge_attributes.",
            )
        return None
    if name not in scan.edge_items().names:
        names = {*scan.node_items().names, *scan.edge_items().names}
        hint = did_you_mean(name, [each for each in names if isinstance(each, str)])
        raise InputError(f"{place}: no node or edge has the attribute {name!r}.{hint}")
    steps = [step.edge_items() for step in scan.by_step] or [scan.edge_items()] * prior.chain.steps
    values = {}
    for items in set(steps):
        pairs = zip(items.keys(), items.values(name), strict=True)
        in_graph = pairs if items.present is None else compress(pairs, items.present)
        values[items] = {edge: value for edge, value in in_graph if value is not None}
    return [values[items] for items in steps]


def graph_at(prior: CompiledPrior, t: int) -> slice:
    """Choose the graph that describes step t. The last graph also describes the final step."""
    first = min(t, prior.chain.steps - 1)
    return slice(first, first + 1)


def ends_agree(prior: CompiledPrior, initial: str, final: Any) -> bool:
    """Say whether the first graph alone counts as many agents as there are at the end."""
    names = [counts for counts in (initial, final) if isinstance(counts, str)]
    prior = replace(prior, read_by_step=names)
    _, first = read_entries(prior, initial, "initial", graphs=graph_at(prior, 0))
    _, last = read_entries(prior, final, "final", graphs=graph_at(prior, prior.chain.steps))
    return math.isclose(first.sum(), last.sum())


def _from_attribute(
    prior: CompiledPrior, name: str, place: str, edges: bool, graphs: slice
) -> dict[Any, Any]:
    """Read counts from the chosen graphs, or from all graphs if the chosen ones have none."""
    if prior.graph is None:
        raise InputError(f"{place}: a model that was pickled has no graph to read {name!r} from.")

    def items_of(G: Graphs) -> Items:
        scan = scan_of(G)
        on_edges = (edges or prior.layout.on_edges) and not scan.is_line_graph
        return scan.edge_items() if on_edges else scan.node_items()

    if isinstance(prior.graph, list) and any(chosen := prior.graph[graphs]):
        # Repeating the first chosen graph keeps the numbers of the others right in messages.
        items = items_of(chosen[:1] * (graphs.start or 0) + chosen)
        if name in items.names:
            counts = _given(items, Reader.column(items, name, place))
            lacks_states = not edges and len(items.data) < len(prior.layout.states)
            if lacks_states and name not in prior.read_by_step:
                elsewhere = _in_other_graphs(items, items_of(prior.graph), name)
                counts |= _taken_along(prior, counts, elsewhere, place, is_first=graphs.start == 0)
            return counts
    items = items_of(prior.graph)
    return _given(items, Reader.column(items, name, place))


def _given(items: Items, values: list[Any] | None) -> dict[Any, Any]:
    pairs = zip(items.keys(), values or (), strict=False)
    return {key: value for key, value in pairs if value is not None}


def _in_other_graphs(own: Items, union: Items, name: str) -> dict[Any, Any]:
    """Return the counts of the states that a step's `own` graph lacks, and so cannot hold.

    Each is from the first graph that has one. But if some graph has other counts for the states
    that this one does have, then each graph's counts are of its own step, and none is returned.
    """
    own_counts = dict(zip(own.keys(), own.values(name), strict=True))
    found: dict[Any, Any] = {}
    for step in dict.fromkeys(union.by_step):
        for key, count in _given(step, step.values(name)).items():
            if key not in own_counts:
                found.setdefault(key, count)
            elif count != (own_counts[key] or 0):
                return {}
    return {key: n for key, n in found.items() if n and not (isinstance(n, Real) and math.isnan(n))}


def _taken_along(
    prior: CompiledPrior, own: dict[Any, Any], elsewhere: dict[Any, Any], place: str, is_first: bool
) -> dict[Any, Any]:
    """Return those counts from other graphs that belong with a step's `own`, and warn of them.

    Agents may start on a state that appears later, and wait for it. But if as many agents are
    counted elsewhere as here, they are the same ones at another step.
    """
    if not elsewhere:
        return {}
    totals = (read_entries(prior, counts, place)[1].sum() for counts in (own, elsewhere))
    is_taken = is_first and not math.isclose(*totals)
    warn(
        f"{place}: the graph of that step lacks {listing(list(elsewhere), 3)}. The count that "
        f"another graph has there is {'taken to be of this step' if is_taken else 'left out'}.",
        "To say otherwise, pass the counts as a mapping.",
    )
    return elsewhere if is_taken else {}


def read_deviations(sd: Any, keys: Sequence[Any], place: str) -> Floats:
    """Return the standard deviation of each count. 0 is exact."""
    if not is_mapping(sd):
        return np.full(len(keys), 0.0 if sd is None else number(sd, f"{place}: {arg('sd')}"))
    unused = dict(sd.items())
    values = [0.0 if (value := unused.pop(key, None)) is None else value for key in keys]
    if unused:
        raise InputError(f"{place}: sd lists {brief(next(iter(unused)))}, which has no count.")
    return numbers(values, lambda i: f"{place}: the sd of {brief(keys[i])}")
