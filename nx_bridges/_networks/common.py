"""Moved to `graphs`."""

from .graphs import check_ids_as_text as check_ids_as_text
