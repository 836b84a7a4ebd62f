"""The ``nx-bridges`` command."""

from .run import main

__all__ = ["main"]
