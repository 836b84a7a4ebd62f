"""Bytes on disk: decoding text, reading cells as people type them, and writing whole files."""
