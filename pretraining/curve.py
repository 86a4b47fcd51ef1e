"""Plot a run's error against time: ``python -m pretraining.curve CURVE.csv OUT.png``."""

from __future__ import annotations

import sys

import pandas as pd
from matplotlib.figure import Figure


def main(curve: str, picture: str) -> None:
    table, figure = pd.read_csv(curve), Figure(figsize=(8, 3.4), layout="constrained")
    axes = figure.add_subplot(
        xscale="log", xlabel="minutes on one core", ylabel="error on unseen synthetic series"
    )
    axes.plot(table["cpu_seconds"] / 60, table["error"], color="#1f6fb2")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.25, which="both")
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    main(*sys.argv[1:])
