"""Import an optional dependency, or say how to install it."""

import re
from importlib import import_module, metadata
from typing import Any


def require(module: str, extra: str) -> Any:
    """Return `module`, which the extra named `extra` installs."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        packages = " ".join(dict.fromkeys(_packages_of(extra))) or package
        raise ImportError(
            f"This needs {package}, which comes with nx-bridges' {extra!r} extra. "
            f'Run: pip install {packages} (or, in a clone, pip install ".[{extra}]")'
        ) from error


def _packages_of(extra: str) -> list[str]:
    """Return the packages that an extra lists in the installed metadata, or none if there is none.

    The hint names these, and never ``nx-bridges[extra]``, because the project is not on PyPI.
    """
    try:
        requirements = "\n".join(metadata.requires("nx-bridges") or ())
    except metadata.PackageNotFoundError:
        return []
    packages = []
    # A line reads like: nx-bridges[tables]; extra == "gis"
    for name, extras in re.findall(
        rf"(?m)^([\w.-]+)\[?([\w,]*).*extra == .{extra}.$", requirements
    ):
        if name == "nx-bridges":
            packages += [package for part in extras.split(",") for package in _packages_of(part)]
        else:
            packages.append(name)
    return packages
