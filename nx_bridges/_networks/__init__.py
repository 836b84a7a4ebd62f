"""Graph files, read and written so that ids, keys and the prior survive."""

from pathlib import Path

import networkx as nx

from .._errors import InputError
from .gexf import read_gexf, write_gexf
from .graphml import read_graphml, write_graphml
from .node_link import read_node_link, write_node_link
from .tntp import read_tntp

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
