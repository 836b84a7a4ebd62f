"""Put a result on a graph: all of it, or nothing."""

from collections import deque
from collections.abc import Iterable
from itertools import repeat
from operator import setitem
from typing import Any

from .._core.arrays import Floats
from .._errors import InputError, brief
from .._graph.scan import Scan
from .._values import choice
from .columns import PROBABILITIES, columns
from .contents import Contents
from .record import record, record_name, written_before
from .targets import Dicts, targets

_ABSENT = object()

Plan = dict[tuple[bool, str], tuple[Dicts, Floats]]
"""For each name on nodes (True) or on edges, the dicts and their new values."""


def check_write(write: Any, prefix: Any) -> None:
    """Refuse a bad `write` or `prefix`, before any work is done."""
    if write is not None:
        choice(write, "write", ("summary", "steps", False, True))
    if not isinstance(prefix, str) or not prefix:
        raise InputError(
            f"prefix must be text, not {brief(prefix)}. Without one, results would overwrite "
            "the prior."
        )


def write_attributes(
    of: Contents, scan: Scan, write: Any, prefix: str, *, solved: bool = False
) -> None:
    """Write the result. `solved` says that `scan` is the very one that the problem came from."""
    check_write(write, prefix)
    if not write:
        return
    plan = _plan(of, scan, write == "steps", prefix, solved)
    graph, written = scan.graph, {name for _, name in plan}
    earlier = written_before(graph, prefix, scan.node_items().names | scan.edge_items().names)
    # Outside a view, its parent keeps the earlier attributes, so the record keeps their names.
    kept = written | earlier if len(scan.lineage()) > 1 else written
    undo: list[tuple[Dicts, str, Iterable[Any]]] = []
    try:
        for is_node, items in ((True, scan.node_items()), (False, scan.edge_items())):
            own = {name for kind, name in plan if kind == is_node}
            for name in items.names & (earlier | own):
                undo.append((items.data, name, [d.get(name, _ABSENT) for d in items.data]))
                if not solved or name not in own:
                    _restore(items.data, name, repeat(_ABSENT))
        for (_, name), (dicts, values) in plan.items():
            undo.append((dicts, name, repeat(_ABSENT)))
            floats = values.tolist() if values.any() else repeat(0.0)
            deque(map(setitem, dicts, repeat(name), floats), maxlen=0)
        name = record_name(prefix)
        undo.append(([graph.graph], name, [graph.graph.get(name, _ABSENT)]))
        graph.graph[name] = record(kept)
        for each in scan.lineage():
            getattr(each, "__networkx_cache__", {}).clear()
    except BaseException:
        for step in reversed(undo):
            _restore(*step)
        raise


def _plan(of: Contents, scan: Scan, by_step: bool, prefix: str, solved: bool) -> Plan:
    on_nodes = not of.layout.on_edges or scan.is_line_graph
    found, plan = targets(of.layout, scan, on_nodes, solved), {}
    for where, name, values in columns(of, by_step, on_nodes):
        for end, dicts, part in found[where].place(values, not name.startswith(PROBABILITIES)):
            key = (found[where].is_node, prefix + name + end)
            if key in plan:
                raise InputError(f"Two results would be written as {key[1]!r}. Rename a commodity.")
            plan[key] = dicts, part
    return plan


def _restore(dicts: Dicts, name: str, values: Iterable[Any]) -> None:
    for data, value in zip(dicts, values, strict=False):
        if value is _ABSENT:
            data.pop(name, None)
        else:
            data[name] = value
