"""Measure speed and memory, side by side with the alternatives, and print Markdown tables.

    python -m examples.benchmark FOLDER [PART ...]

FOLDER holds the TNTP files of ChicagoSketch, ChicagoRegional and Sydney. The parts `far` and
`first_calls` take release 0.1 from this git repository.
"""

import argparse
from pathlib import Path

from .parts import PARTS, Networks


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}: choose from {', '.join(PARTS)}")
    roads = Networks(arguments.folder)
    for name in arguments.parts or PARTS:
        print(f"\n## {name}\n\n| work | measured |\n|---|---|")
        for work, measured in PARTS[name](roads):
            print(f"| {work} | {measured} |", flush=True)


if __name__ == "__main__":
    main()
