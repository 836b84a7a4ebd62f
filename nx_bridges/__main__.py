"""``python -m nx_bridges`` is the ``nx-bridges`` command."""

from ._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
