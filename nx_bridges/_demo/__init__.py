"""Made-up data that needs no download: the paper's example, and a town with traffic counts."""

from .example import paper_example
from .run import run_demo
from .town import example_town

__all__ = ["example_town", "paper_example", "run_demo"]
