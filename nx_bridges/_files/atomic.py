"""Write a file whole, or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .._errors import InputError


def check_target(path: Path) -> Path:
    """Return the file that `path` leads to, if it can be written."""
    target = Path(os.path.realpath(path))
    problem = None
    if not target.parent.is_dir():
        problem = f"there is no folder {target.parent}"
    elif os.path.lexists(target) and not target.is_file():
        problem = "it is a folder" if target.is_dir() else "it is not a regular file"
    elif not os.access(target.parent, os.W_OK):
        problem = "its folder is read-only"
    elif target.exists() and not os.access(target, os.W_OK):
        problem = "it is read-only"
    if problem:
        raise InputError(f"Cannot write {path}: {problem}.")
    return target


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a draft with the same name, which takes the place of `path` if all goes well."""
    target = check_target(path)
    with tempfile.TemporaryDirectory(prefix=".nx-bridges-", dir=target.parent) as folder:
        draft = Path(folder, path.name)
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
