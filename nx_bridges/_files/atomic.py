"""Write a file whole, or not at all, and only where its name says."""

import os
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .._errors import InputError


def check_target(path: Path) -> Path:
    """Return the file that `path` leads to, if it can be written."""
    try:
        target = Path(os.path.realpath(path))
        problem = _obstacle(target)
    except (OSError, ValueError) as error:  # The name may be too long, or hold a NUL.
        problem = str(getattr(error, "strerror", error)).lower()
    if problem:
        raise InputError(f"Cannot write {path}: {problem}.")
    return target


def _obstacle(target: Path) -> str | None:
    """Return the reason why a file cannot be written, or None if it can."""
    if not target.parent.is_dir():
        return f"there is no folder {target.parent}"
    if not os.access(target.parent, os.W_OK):
        return "its folder is read-only"
    with folder_beside(target):  # Only trying shows that the file system takes new files.
        pass
    try:
        mode = target.lstat().st_mode
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(mode):
        return "it is a folder" if stat.S_ISDIR(mode) else "it is not a regular file"
    return None if os.access(target, os.W_OK) else "it is read-only"


def folder_beside(target: Path) -> "tempfile.TemporaryDirectory[str]":
    """Return a folder for drafts. A rename is atomic only within one file system."""
    return tempfile.TemporaryDirectory(prefix=".nx-bridges-", dir=target.parent)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a draft, which takes the place of `path` if all goes well.

    The draft has the extension of `path`, because libraries choose a format by it. It lies under
    the user's own folder, whose name some libraries would take for a URL or an archive. Give such
    a library an open file, or let it write to memory.
    """
    target = check_target(path)
    with folder_beside(target) as folder:
        draft = Path(folder, f"draft{path.suffix.lower()}")
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
