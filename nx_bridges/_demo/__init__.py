"""A reconstruction of the paper's example."""

from .example import paper_example
from .run import run_demo

__all__ = ["paper_example", "run_demo"]
