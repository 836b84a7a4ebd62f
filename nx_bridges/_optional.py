"""Import an optional dependency, or say which extra provides it."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str) -> Any:
    """Return `module`, which the extra named `extra` installs."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, which comes with nx-bridges' {extra!r} extra. "
            f'In a clone of nx-bridges, run: pip install ".[{extra}]"'
        ) from error
