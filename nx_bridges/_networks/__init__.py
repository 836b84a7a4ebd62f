"""Network files, by their extension."""

from pathlib import Path

import networkx as nx

from .._errors import InputError
from .graphs import (
    read_gexf,
    read_graphml,
    read_node_link,
    write_gexf,
    write_graphml,
    write_node_link,
)
from .tntp import read_tntp, sibling

READERS = {
    ".graphml": read_graphml,
    ".xml": read_graphml,
    ".gexf": read_gexf,
    ".json": read_node_link,
    ".tntp": read_tntp,
}
WRITERS = {".graphml": write_graphml, ".gexf": write_gexf, ".json": write_node_link}


def read_network(path: Path) -> nx.Graph:
    """Return the graph in a file, whose extension names its format."""
    reader = READERS.get(path.suffix.lower())
    if reader is None:
        raise InputError(f"{path} is not a network: those end in .graphml, .gexf, .json or .tntp.")
    G = reader(path)  # type: ignore[operator]
    if not len(G):
        raise InputError(f"{path} has no nodes.")
    return G


def network_files(path: Path) -> list[Path]:
    """Return a network's file, and those beside it that belong to it."""
    if path.suffix.lower() != ".tntp":
        return [path]
    return [path, *filter(None, (sibling(path, kind) for kind in ("node", "flow", "trips")))]
