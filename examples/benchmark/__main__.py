"""Measure speed and memory, side by side with the alternatives, and print Markdown tables.

    python -m examples.benchmark FOLDER [PART ...]

FOLDER holds the TNTP files of ChicagoSketch, ChicagoRegional and Sydney. The other data sets are
in folders beside it. Parts that compare with the last release take it from this git repository.
"""

import argparse
from importlib import import_module
from pathlib import Path

from .parts import PARTS, Networks, Table

MODULES = ("fleet", "series", "learning", "steady", "traffic", "periods", "tables")
"""Each of these parts is a module, with a function of the same name that takes FOLDER."""
NAMES = (*PARTS, *MODULES)


def rows(name: str, folder: Path) -> Table:
    """Run one part."""
    if name in PARTS:
        return PARTS[name](Networks(folder))
    return getattr(import_module(f".{name}", __package__), name)(folder)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(NAMES)}; by default all")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(NAMES):
        parser.error(f"unknown part {unknown.pop()!r}: choose from {', '.join(NAMES)}")
    for name in arguments.parts or NAMES:
        print(f"\n## {name}\n\n| work | measured |\n|---|---|")
        for work, measured in rows(name, arguments.folder):
            print(f"| {work} | {measured} |", flush=True)


if __name__ == "__main__":
    main()
