"""Compare the presets by their recorded runs on the wild tasks, and draw the manual's picture.

First run ``python -m benchmarks.wild --part all --held-out --record`` with each preset.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks import tables
from benchmarks.results import RESULTS
from benchmarks.rolling import ROOT

_HELD_OUT = ", held out"


def over_the_default(results: pd.DataFrame, title: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Print each preset's loss and time over the default's, and return them by task."""
    wide = results.pivot_table(["loss", "seconds"], "task", "preset", sort=False).dropna()
    losses, times = (wide[k].div(wide[k, "medium_quality"], axis=0) for k in ("loss", "seconds"))
    summary = {
        "loss": losses.apply(tables.geometric_mean_with_interval),
        "worst task": losses.max().map("{:.3f} ".format) + losses.idxmax(),
        "time": tables.geometric_mean(times),
    }
    tables.markdown(f"{len(losses)} {title}, over the default", pd.DataFrame(summary))
    return losses, times


def draw(losses: pd.DataFrame, times: pd.DataFrame) -> None:
    """Draw each preset's loss against its time. Both are ratios as ``[task, preset]``."""
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.add_subplot(
        xscale="log",
        xlabel="time to fit and forecast, as a multiple of the default's",
        ylabel="change of the loss from the default's",
        title=f"Means over {len(losses)} tasks, with 95% intervals",
    )
    x = np.exp(np.log(times).mean()).sort_values()
    logs = np.log(losses[x.index])
    y = np.expm1(logs.mean())
    axes.errorbar(x, y, 1.96 * logs.sem(), fmt="o-", color="#1f6fb2", capsize=3)
    for preset in losses:
        label = preset.replace(" in ", "\nin ").replace(" without ", "\nwithout ")
        axes.annotate(label, (x[preset], y[preset]), textcoords="offset points", xytext=(8, 4))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_major_formatter("{x:+.1%}")
    axes.set_xlim(x.min() / 1.5, x.max() * 4)
    axes.grid(alpha=0.25)
    figure.savefig(ROOT / "docs" / "images" / "presets.png", dpi=110)


def main() -> None:
    results = pd.read_csv(RESULTS / "wild.csv")
    results = results[results["preset"].str.endswith(_HELD_OUT)]
    results = results.assign(preset=results["preset"].str.removesuffix(_HELD_OUT))
    draw(*over_the_default(results, "wild tasks"))


if __name__ == "__main__":
    main()
