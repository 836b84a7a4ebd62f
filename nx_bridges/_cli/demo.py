"""``nx-bridges demo``: the paper's example."""

from argparse import Namespace
from pathlib import Path

from .._demo import run_demo
from .._optional import require

FOLDER = Path("nx-bridges-demo")


def demo(args: Namespace) -> None:
    """Print the summary, and draw the figures if matplotlib is there or they are asked for."""
    if args.no_figures:
        return run_demo(None)
    try:
        require("matplotlib", "plot")
    except ImportError:
        if args.output is not None:
            raise
        run_demo(None)
        return print(
            '\nTo get the figures too, run in a clone of nx-bridges: pip install ".[plot]"'
        )
    return run_demo(args.output or FOLDER)
