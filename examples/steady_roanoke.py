"""A weekday's traffic on every street of Roanoke, from its measured counts, by `solve_steady`.

    python -m examples.steady_roanoke FOLDER

FOLDER is a clone of github.com/byu-transpolab/roanoke_benchmark. The example builds a road prior,
solves for the counts and checks the answer. `estimate_traffic` is one call, and more accurate.
"""

import sys
from pathlib import Path

import nx_bridges as nxb

from .accuracy import roanoke


def main(folder: Path) -> nxb.SteadyResult:
    town = roanoke.read(folder)
    prior = nxb.road_prior(town.graph, vehicles="car")
    # Real counts conflict, so they need an sd. A small one lets them outweigh the prior.
    sd = {edge: 0.1 * count**0.5 for edge, count in town.counts.items()}
    result = nxb.solve_steady(prior, [nxb.Passages(town.counts, sd=sd)])
    result.write(town.graph)
    print(result, result.fit(), sep="\n\n")
    held_out = nxb.cross_validate(result, stations=town.stations)
    print(f"\nRelative L1 error on stations held out: {held_out.relative_l1:.3f}")
    return result


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
