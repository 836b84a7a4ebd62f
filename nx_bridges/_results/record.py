"""Which attributes of a graph an earlier solve wrote.

Their names are kept as JSON text in the graph attribute ``bridge_attributes``, which GraphML and
JSON can save. So a user's own ``bridge_flow_counted`` is never taken for a stale result.
"""

import json
import re
from contextlib import suppress
from typing import Any

import networkx as nx

_QUANTITY = "flow|marginal|parking_rate|creation_rate|parking|creation|transition|stay"
_STEP = r"_t\d+(?:_reverse)?"


def record_name(prefix: str) -> str:
    return f"{prefix}attributes"


def record(names: set[str]) -> str:
    """Return the value of the record."""
    return json.dumps(sorted(names))


def written_before(graph: nx.Graph, prefix: str, present: set[Any]) -> set[str]:
    """Return the recorded names.

    GEXF and line graphs lose the record. A commodity's results are then known by its having both
    a flow and a marginal among the attributes `present`.
    """
    names = graph.graph.get(record_name(prefix))
    with suppress(TypeError, ValueError):
        names = json.loads(names)
    if isinstance(names, list):
        return set(map(str, names))
    pattern = re.compile(rf"{re.escape(prefix)}(?:{_QUANTITY})(?:{_STEP}|(_.+?)(?:{_STEP})?)?")
    matches = (pattern.fullmatch(name) for name in present if isinstance(name, str))
    return {
        match[0]
        for match in matches
        if match and {f"{prefix}{q}{match[1] or ''}" for q in ("flow", "marginal")} <= present
    }
