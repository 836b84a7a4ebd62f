"""Put a result on a graph as attributes: all of it, or nothing.

1. *Columns.* The result is read as named arrays over its states, moves and nodes.
2. *Targets.* Each entry is linked to the attribute dict that it belongs in. Entries that share a
   dict add up: the two directions of an undirected edge, and the steps of a temporal network that
   have the same graph.
3. *Earlier results.* A call replaces only what the same kind of call wrote under exactly the same
   prefix. There are two kinds: one writes a single result, and the other a set of periods.
4. *Commit.* Stale attributes are removed and the new ones set, with a log to undo both.

The names written are recorded as JSON text in the graph attribute ``bridge_attributes``, which
GraphML and JSON can save. So a user's own ``bridge_flow_counted`` is never taken for stale.

A result's *stem* is what its names have before the quantity. It is the prefix for a single result,
and the prefix with the period's name, such as ``bridge_am_``, for a period.
"""

import json
import re
from collections import Counter, defaultdict, deque
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, cached_property
from itertools import product, repeat
from operator import setitem
from typing import Any, NamedTuple
from unicodedata import combining, normalize

import numpy as np

from .._core.arrays import Bools, Floats, Ints, group_sum, ratio
from .._core.chain import STEADY
from .._utils.errors import Advice, InputError, arg, brief, listing, warn
from .._utils.values import choice
from ._attributes import attribute_name
from ._contents import Contents, locate_on_graph
from ._graph import Data, Layout, Scan

_AMOUNTS = ("marginal", "flow", "parking", "creation")
_POLICY = ("transition", "stay", "parking_rate", "creation_rate")
_QUANTITY = re.compile("|".join((*_POLICY, *_AMOUNTS)))
_NOT_IN_GML = re.compile("[^A-Za-z0-9_]+")
_REVERSE = "_reverse"
_RECORD = "attributes"
_ABSENT = object()

_Plan = dict[tuple[bool, str], tuple[list[Data], Floats]]
"""For each name on nodes (True) or on edges, the dicts and their new values."""


def check_write(write: Any, prefix: Any) -> None:
    """Refuse a bad `write` or `prefix`, before any work is done."""
    if write is not None:
        choice(write, "write", ("summary", "steps", False, True))
    if not isinstance(prefix, str) or not prefix:
        raise InputError(f"{arg('prefix')} must be some text, not {brief(prefix)}.")


def check_names(commodities: Sequence[Hashable], steps: int, parks: bool) -> None:
    """Refuse commodities, such as "t1", under whose names ``write="steps"`` is ambiguous."""
    seen = set()
    for t in (None, *range(steps + 1)):
        for commodity in (None, *commodities):
            quantities = list(_AMOUNTS[:1] if t == steps else _AMOUNTS)
            if t != steps and _has_policy(commodities, commodity, t, steps):
                quantities += _POLICY if parks else _POLICY[:2]
            for name in (_name(quantity, commodity, t) for quantity in quantities):
                if name in seen:
                    raise _clash(name)
                seen.add(name)


def check_graph(scan: Scan) -> None:
    """Refuse a view on which some edges would hold one direction's flow and others both."""
    for step in dict.fromkeys(scan.by_step or [scan]):
        if _directions_share_dicts(step) and step.lineage()[-1].is_directed():
            raise InputError(
                "This is a directed view of an undirected view, so some of its edges have no "
                "attributes of their own to write to.",
                Advice(f"Pass a copy, or {arg('write', False)}.", key="python"),
            )


def write_attributes(result: Contents, scan: Scan, write: Any, prefix: str) -> None:
    """Write the result on a graph, or on each graph of a temporal network."""
    check_write(write, prefix)
    if not write:
        return
    check_graph(scan)
    if scan.by_step and len(scan.by_step) != result.chain.steps:
        raise InputError(
            f"The result has {result.chain.steps:,} steps, "
            f"but there are {len(scan.by_step):,} graphs."
        )
    write_periods({None: result}, scan, write == "steps", prefix, named=False)


def write_periods(
    periods: Mapping[Any, Contents], scan: Scan, by_step: bool, prefix: str, named: bool
) -> None:
    """Write these results all at once, in place of the earlier ones of their kind.

    If they are `named`, they are periods, and each one's name follows the prefix. Otherwise there
    is a single result.
    """
    scans = list(dict.fromkeys(scan.by_step or [scan]))
    if any(map(_directions_share_dicts, scans)):
        warn(
            "In a directed view of an undirected graph, the two directions of an edge share their "
            "attributes, so both show the sum of their flows.",
            "Pass a copy to keep them apart.",
        )
    plan: _Plan = {}
    stems = period_prefixes(periods, prefix) if named else dict.fromkeys(periods, prefix)
    targets = None
    for period, result in periods.items():
        targets = targets or _targets(result.layout, scan)
        added = _plan(result, scan, targets, by_step, stems[period])
        if clashing := added.keys() & plan.keys():
            raise _clash(min(clashing)[1])
        plan |= added

    written = {name for _, name in plan}
    changes = {step: _change(step, prefix, stems, written) for step in scans}
    if taken := sorted(set().union(*(change.taken for change in changes.values()))):
        warn(
            f"The earlier results under {listing(taken, 3)} are replaced, because a period and "
            "their prefix have the same name.",
            f"To keep both, pass another {arg('prefix')}.",
        )
    if not named and None not in periods:
        _doubt_lone_period(scan, next(iter(periods)), prefix)
    _commit(plan, changes)


def _doubt_lone_period(scan: Scan, period: Any, prefix: str) -> None:
    """Warn if a period that is written as a single result is also on the graph under its name."""
    stems = period_prefixes([period], prefix)[period], f"{prefix}{period}_"  # Formats 3 and 2.
    for earlier in {f"{stem}flow" for stem in stems} & scan.edge_items().names:
        warn(
            f"The counts have only the period {brief(period)}, so it is written as {prefix}flow, "
            f"and {earlier} is still that of an earlier call.",
            "To replace that, estimate all the periods again.",
        )


def period_prefixes(periods: Iterable[Any], prefix: str) -> dict[Any, str]:
    """Return the prefix of each period's attributes, in the only characters that GML allows.

    Accents are dropped, and other signs become underscores. Names that are then alike are numbered.
    """
    prefixes, taken = {}, set()
    for period in periods:
        plain = "".join(c for c in normalize("NFKD", str(period)) if not combining(c))
        stem = name = _NOT_IN_GML.sub("_", plain).strip("_") or "period"
        number = 1
        while name in taken:
            name = f"{stem}_{(number := number + 1)}"
        taken.add(name)
        prefixes[period] = f"{prefix}{name}_"
    return prefixes


# 1. Columns


class _Column(NamedTuple):
    over: str
    """What the values belong to: "states", "moves" or "nodes"."""
    quantity: str
    values: Floats


class _Attribute(NamedTuple):
    """What an attribute's name stands for."""

    is_node: bool
    quantity: str
    commodity: Hashable
    t: int | None
    ending: str


def _name(quantity: str, commodity: Hashable, t: int | None) -> str:
    return attribute_name(quantity, commodity) + ("" if t is None else f"_t{t}")


def _clash(name: str) -> InputError:
    return InputError(f"Two results would be written as {name!r}.", "Rename a commodity.")


def _has_policy(names: Sequence[Hashable], commodity: Hashable, t: int | None, steps: int) -> bool:
    """Say whether a policy exists: it needs one commodity, and one step unless it is steady."""
    return (t is not None or steps == STEADY) and (commodity is not None or len(names) <= 1)


def _columns(
    result: Contents, scan: Scan, t: int | None, commodity: Hashable, by_step: bool
) -> Iterator[_Column]:
    """Yield the attributes of step t, or with None those of all steps together."""
    layout, steps = result.layout, result.chain.steps
    on_nodes = not layout.on_edges or scan.is_line_graph
    if steps != STEADY:
        held = result.on_states(t, commodity)[: len(layout.states)]
        yield _Column("states", "marginal", held / (steps + 1) if t is None else held)
    if t == steps:
        return
    flows = result.on_arcs(t, commodity)
    if layout.on_edges:
        yield _Column("states", "flow", result.by_edge(flows))
    if on_nodes:
        yield _Column("moves", "flow", flows[: len(layout.move_src)])
    for kind in ("parking", "creation"):
        if on_nodes:
            yield _Column("states", kind, result.by_state(flows, kind))
        else:
            yield _Column("nodes", kind, result.by_node(flows, kind))
    if t is None and commodity is None and result.bounds is not None:
        for name, values in result.bounds.on_graph(not scan.graph.is_directed()).items():
            yield _Column("states" if layout.on_edges else "moves", name, values)
    if by_step and _has_policy(result.commodities.named, commodity, t, steps):
        yield from _policy_columns(result, result.policy(t, commodity), flows, on_nodes)


def _policy_columns(
    result: Contents, policy: Floats, flows: Floats, on_nodes: bool
) -> Iterator[_Column]:
    layout, size, moves = result.layout, len(result.layout.states), len(result.layout.move_src)
    if on_nodes:
        yield _Column("moves", "transition", policy[:moves])
    else:
        # A turn has no place on this graph. An edge gets its share of the agents that face it.
        nodes, tail, head = layout.junctions
        facing = group_sum(
            group_sum(flows, result.chain.src, result.chain.size)[:size], head, len(nodes)
        )
        entering = group_sum(flows[:moves], layout.move_dst, size)
        yield _Column("states", "transition", np.minimum(ratio(entering, facing[tail]), 1.0))
    if result.chain.steps != STEADY:
        yield _Column("states", "stay", result.by_state(policy, "waiting"))
    if layout.reservoirs:
        for kind in ("parking", "creation"):
            yield _Column("states", f"{kind}_rate", result.by_state(policy, kind))


# 2. Targets


class _Target:
    """Where a column goes on one graph: its entry ``entries[i]`` belongs in the dict ``given[i]``.

    `dicts` lists each dict once. Unless the dicts may be `shared`, that takes no search.
    """

    def __init__(self, entries: Ints, given: list[Data], *, shared: bool) -> None:
        self._entries = entries
        self._given = given
        self.dicts = given
        self._owner: Ints | None = None
        if shared:
            self.dicts, self._owner = _distinct(given)
        self.is_listed: Bools | None = None
        """For undirected edges, whether each entry has the direction that ``G.edges`` lists."""

    def gather(self, values: Floats) -> Floats:
        """Return the sum of each dict's entries."""
        values = values[self._entries]
        return values if self._owner is None else group_sum(values, self._owner, len(self.dicts))

    @cached_property
    def directions(self) -> dict[str, "_Target"]:
        """The targets of probabilities, which do not add up, by the ending of their names."""
        if self.is_listed is None:
            return {"": self}
        return {"": self._where(self.is_listed), _REVERSE: self._where(~self.is_listed)}

    def without(self, other: "_Target") -> "_Target":
        """Leave out the dicts that `other` has too."""
        taken = set(map(id, other.dicts))
        return self._where([id(data) not in taken for data in self._given])

    def _where(self, chosen: Any) -> "_Target":
        kept = np.flatnonzero(chosen)
        return _Target(self._entries[kept], [self._given[i] for i in kept.tolist()], shared=True)


def _target(scan: Scan, is_node: bool, position: dict[Any, int] | None) -> _Target:
    """Return a graph's nodes or edges. `position` is each one's entry, or None if in order."""
    dicts = scan.node_data if is_node else scan.edge_dicts
    sources = entries = np.arange(len(dicts))
    if position is not None:
        keys = scan.nodes if is_node else scan.edges
        entries = np.array([position.get(key, -1) for key in keys], dtype=int)
        sources = np.flatnonzero(entries >= 0)
    receivers = sources
    if not is_node and scan.opposite is not None:
        # An undirected view of a directed graph shows one edge in two dicts. Both get it all.
        is_apart = [dicts[i] is not dicts[scan.opposite[i]] for i in sources.tolist()]
        apart = sources[np.flatnonzero(is_apart)]
        receivers = np.append(sources, scan.opposite[apart])
        sources = np.append(sources, apart)
    if receivers is not entries:
        dicts = [dicts[i] for i in receivers.tolist()]

    is_two_way = not is_node and (not scan.graph.is_directed() or _directions_share_dicts(scan))
    target = _Target(entries[sources], dicts, shared=is_two_way)
    if is_two_way:
        undirected = next(graph for graph in scan.lineage() if not graph.is_directed())
        order = {node: i for i, node in enumerate(undirected.adj)}
        rank = np.array([order[node] for node in scan.nodes], dtype=int)
        target.is_listed = (rank[scan.tail] <= rank[scan.head])[sources]
    return target


@np.errstate(under="ignore")
def _plan(
    result: Contents, scan: Scan, targets: dict[bool, list[_Target]], by_step: bool, prefix: str
) -> _Plan:
    """Return every attribute's dicts and values. Nothing is changed yet."""
    on_nodes = not result.layout.on_edges or scan.is_line_graph
    is_temporal = bool(scan.by_step)
    times: list[int | None] = [] if is_temporal else [None]
    if (by_step or is_temporal) and result.chain.steps != STEADY:
        times += range(result.chain.steps + 1)
    without = cache(_Target.without)

    sums: defaultdict[_Attribute, dict[_Target, Floats]] = defaultdict(dict)
    terms: defaultdict[_Attribute, Counter[_Target]] = defaultdict(Counter)
    for t, commodity in product(times, (None, *result.commodities.named)):
        for over, quantity, values in _columns(result, scan, t, commodity, by_step):
            is_node = over == ("states" if on_nodes else "nodes")
            steps = targets[is_node]
            now = steps[min(t or 0, len(steps) - 1)]
            places = list(now.directions.items()) if quantity in _POLICY else [("", now)]
            if quantity == "marginal" and t and t < len(steps) and steps[t - 1] is not now:
                # The moment t ends one graph's step and begins the next one's.
                places.append(("", without(steps[t - 1], now)))
            # A step is written under its own name, and in a temporal network adds to the summary.
            labels = [t] if by_step or not is_temporal else []
            if is_temporal and quantity in _AMOUNTS:
                labels.append(None)
            for (ending, target), label in product(places, labels):
                attribute = _Attribute(is_node, quantity, commodity, label, ending)
                sums[attribute][target] = sums[attribute].get(target, 0.0) + target.gather(values)
                terms[attribute][target] += 1

    plan: _Plan = {}
    for attribute, by_target in sums.items():
        name = prefix + _name(attribute.quantity, attribute.commodity, attribute.t)
        key = attribute.is_node, name + attribute.ending
        if key in plan:
            raise _clash(key[1])
        dicts, totals, moments = _joined(by_target, terms[attribute])
        plan[key] = dicts, totals / moments if attribute.quantity == "marginal" else totals
    return plan


def _joined(
    sums: dict[_Target, Floats], terms: Counter[_Target]
) -> tuple[list[Data], Floats, Floats]:
    """Return the targets' dicts, each once, with its total and the number of terms in that."""
    totals = np.concatenate(list(sums.values()))
    counts = np.repeat([terms[target] for target in sums], [len(target.dicts) for target in sums])
    if len(sums) == 1:
        return next(iter(sums)).dicts, totals, counts
    # Views of one graph share their dicts.
    dicts, owner = _distinct([data for target in sums for data in target.dicts])
    return dicts, group_sum(totals, owner, len(dicts)), group_sum(counts, owner, len(dicts))


def _targets(layout: Layout, scan: Scan) -> dict[bool, list[_Target]]:
    """Return the targets on nodes (True) and on edges: one for each step, or one for all."""
    on_nodes = not layout.on_edges or scan.is_line_graph
    positions: dict[bool, dict[Any, int] | None] = {True: None, False: None}
    if scan.by_step or not _in_order(layout, scan, on_nodes):
        nodes = layout.states if on_nodes else layout.junctions[0]
        edges = layout.moves if on_nodes else layout.states
        locate_on_graph(nodes, scan.position, "node")
        locate_on_graph(edges, dict.fromkeys(scan.edges, 0), "edge")
        for is_node, keys in ((True, nodes), (False, edges)):
            positions[is_node] = {key: i for i, key in enumerate(keys)}
    steps = scan.by_step or [scan]
    targets = {}
    for is_node, position in positions.items():
        made = {step: _target(step, is_node, position) for step in dict.fromkeys(steps)}
        targets[is_node] = [made[step] for step in steps]
    return targets


def _in_order(layout: Layout, scan: Scan, on_nodes: bool) -> bool:
    """Say whether the graph lists just the result's nodes and edges, in the result's order."""
    if not on_nodes:
        return layout.junctions[0] == scan.nodes and layout.states == scan.edges
    return (
        (layout.states, layout.keys) == (scan.nodes, scan.keys)
        and np.array_equal(layout.move_src, scan.tail)
        and np.array_equal(layout.move_dst, scan.head)
    )


def _distinct(dicts: list[Data]) -> tuple[list[Data], Ints]:
    """Return each dict once, and the position there of each one given."""
    identities = np.fromiter(map(id, dicts), dtype=np.uintp, count=len(dicts))
    _, first, owner = np.unique(identities, return_index=True, return_inverse=True)
    return [dicts[i] for i in first.tolist()], owner


def _directions_share_dicts(scan: Scan) -> bool:
    """Say whether a directed view shows one undirected edge as two."""
    if not scan.graph.is_directed() or all(graph.is_directed() for graph in scan.lineage()):
        return False
    return len(set(map(id, scan.edge_dicts))) < len(scan.edge_dicts)


# 3. Earlier results


class _Change(NamedTuple):
    """What a call changes on one graph, besides setting the new values."""

    stale: set[str]
    """The names of the attributes that go."""
    records: dict[str, set[str]]
    """The new names in each record that changes, by its prefix."""
    taken: set[str]
    """The stems that it takes over from another kind of call, or from another prefix."""


def _change(scan: Scan, prefix: str, stems: dict[Any, str], written: set[str]) -> _Change:
    """Find what gives way to the results with these `stems`, whose names are `written`."""
    records = _records(scan)
    new_stems = set(stems.values())
    is_single = prefix in new_stems
    # Two results cannot share a stem. So the earlier one goes whole, whoever wrote it.
    claimed = new_stems if is_single else new_stems | _stems_of_format_2(records, prefix, stems)
    change = _Change(set(), {prefix: records.get(prefix, set())}, set())
    unrecorded = set(new_stems)
    for owner, names in records.items():
        for stem, result_names in _by_stem(names, owner).items():
            is_same_kind = owner == prefix and is_single == (stem == prefix)
            if is_same_kind or stem in claimed:
                change.stale.update(result_names)
                change.records.setdefault(owner, names).difference_update(result_names)
                unrecorded.discard(stem)
            if not is_same_kind and stem in claimed:
                change.taken.add(stem)

    present = scan.node_items().names | scan.edge_items().names
    for stem in unrecorded:
        change.stale.update(present.intersection(_unrecorded_names(present, stem)))
    change.records[prefix] |= written
    if _NOT_IN_GML.search(prefix):  # It could pass for a period: see `_stems_of_format_2`.
        change.records[prefix].add(prefix + _RECORD)
    if len(scan.lineage()) > 1:  # Outside a view, its parent keeps the earlier attributes.
        change.records[prefix] |= change.stale
    return change


def _records(scan: Scan) -> dict[str, set[str]]:
    """Return the names that were written on a graph, by the prefix of their call."""
    records = {}
    for key, names in scan.graph.graph.items():
        if isinstance(key, str) and key.endswith(_RECORD):
            with suppress(TypeError, ValueError):
                names = json.loads(names)
            if isinstance(names, list):
                records[key.removesuffix(_RECORD)] = set(map(str, names))
    return records


def _by_stem(names: set[str], prefix: str) -> dict[str, set[str]]:
    """Split a record into its results. Each has a flow, a parking and a creation after its stem."""
    candidates = {name.removesuffix("flow") for name in names if name.endswith("flow")}
    stems = {stem for stem in candidates if {f"{stem}parking", f"{stem}creation"} <= names}
    results = defaultdict(set)
    for name in names:
        starts = {name[: quantity.start()] for quantity in _QUANTITY.finditer(name)}
        results[max(starts & stems, key=len, default=prefix)].add(name)
    return results


def _stems_of_format_2(
    records: dict[str, set[str]], prefix: str, periods: Iterable[Any]
) -> set[str]:
    """Return the stems under which release 0.2 wrote these same periods.

    It wrote each of several as a steady call of its own, with the period's name unchanged in the
    prefix. Today's record of such a prefix lists itself, and so is never taken for one of those.
    """
    possible = {
        stem
        for stem, names in records.items()
        if stem != prefix and names.isdisjoint({stem + "marginal", stem + _RECORD})
    }
    return possible & {f"{prefix}{period}_" for period in periods} if len(possible) > 1 else set()


def _unrecorded_names(present: set[Any], stem: str) -> Iterator[str]:
    """Yield the names of an earlier result whose record was lost, as it is in a GEXF file.

    A commodity's attributes are then known by their coming as a set: a flow, with a marginal or,
    for a steady flow, with parking and creation. The interval of a flow goes with that flow.
    """
    if f"{stem}flow" not in present:
        return
    pattern = re.compile(rf"{re.escape(stem)}({_QUANTITY.pattern})(_.+?)??(?:_t\d+)?({_REVERSE})?")
    # An edge list keeps no more of a set than this.
    yield from (f"{stem}flow_low", f"{stem}flow_high")
    for name in present:
        if not isinstance(name, str) or not (match := pattern.fullmatch(name)):
            continue
        quantity, commodity, is_reverse = match.groups("")
        has = {amount for amount in _AMOUNTS if f"{stem}{amount}{commodity}" in present}
        is_set = has >= {"flow", "marginal"} or has >= {"flow", "parking", "creation"}
        if is_set and (quantity in _POLICY or not is_reverse):
            yield from (name, f"{name}_low", f"{name}_high") if quantity == "flow" else [name]


# 4. Commit


def _commit(plan: _Plan, changes: dict[Scan, _Change]) -> None:
    """Make the changes on each graph, and set the plan's values. Any failure undoes it all."""
    undo: list[tuple[list[Data], str, Iterable[Any]]] = []
    try:
        for scan, change in changes.items():
            for is_node, items, dicts in (
                (True, scan.node_items(), scan.node_data),
                (False, scan.edge_items(), scan.edge_dicts),
            ):
                for name in items.names:
                    new = plan.get((is_node, name))
                    if new is not None or name in change.stale:
                        undo.append((dicts, name, [d.get(name, _ABSENT) for d in dicts]))
                        if new is None or new[0] is not dicts:  # Else each is about to be set.
                            _restore(dicts, name, repeat(_ABSENT))
        for (_, name), (dicts, values) in plan.items():
            undo.append((dicts, name, repeat(_ABSENT)))
            floats = values.tolist() if values.any() else repeat(0.0)
            deque(map(setitem, dicts, repeat(name), floats), maxlen=0)  # This loops at C speed.
        for scan, change in changes.items():
            marks = scan.graph.graph
            for prefix, names in change.records.items():
                key = prefix + _RECORD
                undo.append(([marks], key, [marks.get(key, _ABSENT)]))
                _restore([marks], key, [json.dumps(sorted(names)) if names else _ABSENT])
            for graph in scan.lineage():
                getattr(graph, "__networkx_cache__", {}).clear()
    except BaseException:
        for step in reversed(undo):
            _restore(*step)
        raise


def _restore(dicts: list[Data], name: str, values: Iterable[Any]) -> None:
    for data, value in zip(dicts, values, strict=False):
        if value is _ABSENT:
            data.pop(name, None)
        else:
            data[name] = value
