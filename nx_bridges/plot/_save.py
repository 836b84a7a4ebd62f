"""Write a picture whole, or not at all."""

import os
import secrets
from pathlib import Path

from .._errors import InputError


def write_bytes(path: Path, content: bytes) -> None:
    """Replace the file at `path` only once all of `content` is on disk."""
    partial = path.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        partial.write_bytes(content)
        os.replace(partial, path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    finally:
        partial.unlink(missing_ok=True)
