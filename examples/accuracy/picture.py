"""Draw Roanoke's measured counts, the estimated volumes, and held-out against estimated.

    python -m examples.accuracy.picture DATA docs/images/roanoke.png

DATA/roanoke is a clone of github.com/byu-transpolab/roanoke_benchmark. It needs the plot extra.
"""

import sys

import matplotlib.pyplot as plt

import nx_bridges as nxb

from .measured import read_roanoke


def main(data, path):
    G, counts, stations, _ = read_roanoke(data)
    result = nxb.estimate_traffic(G, counts, stations=stations)
    validation = result.validation
    print(validation)

    figure, axes = plt.subplot_mosaic(
        "ab;cc", figsize=(9, 9), height_ratios=(5, 4), layout="constrained"
    )
    style = {"vmax": 40_000, "max_width": 3, "legend": "Vehicles a weekday"}
    nxb.plot.flow_map(G, counts, ax=axes["a"], title=f"Measured on {len(counts):,} links", **style)
    nxb.plot.flow_map(
        G, result.flow(), ax=axes["b"], title=f"Estimated on all {len(G.edges):,}", **style
    )
    nxb.plot.fit_plot(
        validation.estimated, validation.known, title="Stations held out", ax=axes["c"]
    )
    axes["c"].set(xlabel="Measured", ylabel="Estimated without that station")
    for text, label in zip(
        axes["c"].get_legend().get_texts(), ("a link", "estimated = measured"), strict=False
    ):
        text.set_text(label)
    credit = "Data: Virginia DOT and the Roanoke Valley Transportation Planning Organization, CC0"
    figure.supxlabel(credit, x=0.005, ha="left", fontsize=9, color="0.4")
    figure.savefig(path, dpi=110, bbox_inches="tight")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
