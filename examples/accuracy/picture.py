"""Draw Roanoke's measured counts, the estimated volumes, and held-out against estimated.

Usage: python examples/accuracy/picture.py FOLDER roanoke.png

FOLDER is a clone of github.com/byu-transpolab/roanoke_benchmark. It needs the plot extra.
"""

import sys

import matplotlib.pyplot as plt
import roanoke

import nx_bridges as nxb


def main(folder, path):
    G, counts, stations, _ = roanoke.read(folder)
    result = nxb.estimate_traffic(G, counts, stations=stations)
    found = result.validation
    print(found)

    figure, (left, middle, right) = plt.subplots(
        1, 3, figsize=(15, 5.6), width_ratios=(5, 5, 4), layout="constrained"
    )
    style = {"vmax": 40_000, "max_width": 4, "legend": "Vehicles a weekday"}
    measured = f"Roanoke, Virginia: measured on {len(counts):,} links"
    nxb.plot.flow_map(G, counts, ax=left, title=measured, **style)
    nxb.plot.flow_map(G, result, ax=middle, title=f"Estimated on all {len(G.edges):,}", **style)
    held_out = f"Stations held out: off by {found.relative_l1:.0%}"
    nxb.plot.fit_plot(found.estimated, found.known, title=held_out, ax=right)
    right.set(xlabel="Measured", ylabel="Estimated without that station")
    right.get_legend().get_texts()[0].set_text("a link")
    right.get_legend().get_texts()[1].set_text("estimated = measured")
    credit = "Data: Virginia DOT and the Roanoke Valley Transportation Planning Organization, CC0"
    figure.supxlabel(credit, x=0.005, ha="left", fontsize=8, color="0.4")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
