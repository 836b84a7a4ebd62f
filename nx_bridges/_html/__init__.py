"""An interactive map in one HTML file."""

from typing import Any


def to_html(G: Any, result: Any, path: Any) -> None:
    """Write an interactive map."""
    raise NotImplementedError
