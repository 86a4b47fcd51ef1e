"""Print the tables of docs/benchmarks.md from the recorded results, and draw its plot."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.measure import hardware
from benchmarks.results import RESULTS

OURS, PEER = "high_quality", "AutoGluon"
STATISTICAL = ("SeasonalNaive", "AutoETS", "AutoTheta", "AutoARIMA", "StatEnsemble")
RIVALS = (PEER, *STATISTICAL, "DeepAR", "TFT")
_TIE = 0.001


def geometric_mean(values: pd.DataFrame) -> pd.Series:
    return np.exp(np.log(values).mean())


def geometric_mean_with_interval(ratios: pd.Series) -> str:
    """The interval holds 95% of the means of the tasks when they are drawn with replacement."""
    logs = np.log(ratios.to_numpy(float))
    if len(logs) < 2 or np.isnan(logs).any() or not np.ptp(logs):
        return f"{np.exp(logs.mean()):.3f}"
    resampled = stats.bootstrap([logs], np.mean, method="percentile", random_state=0)
    low, high = np.exp(resampled.confidence_interval)
    return f"{np.exp(logs.mean()):.3f} ({low:.3f} to {high:.3f})"


def by_panel(results: pd.DataFrame, column: str) -> pd.DataFrame:
    return results.pivot(index="panel", columns="contestant", values=column)


def against_peer(results: pd.DataFrame) -> pd.DataFrame:
    """Over the panels that each contestant finished."""
    ratios = {
        column: (table := by_panel(results, column)).div(table[PEER], axis=0)
        for column in ("WQL", "MASE", "seconds", "peak_mb")
    }
    return pd.DataFrame(
        {
            "panels": ratios["WQL"].count(),
            **{column: geometric_mean(table) for column, table in ratios.items()},
            "lower WQL": (ratios["WQL"] < 1).sum(),
            "coverage error": (by_panel(results, "cover80") - 0.8).abs().mean(),
        }
    ).sort_values("WQL")


def tournament(errors: pd.DataFrame, own: str) -> pd.DataFrame:
    """The paper's summary. Ranks and rescaled errors are over the panels that all finished."""
    common, behind = errors.dropna(), errors.sub(errors[own], axis=0)
    rescaled = common.sub(common.min(axis=1), axis=0).div(np.ptp(common.to_numpy(), axis=1), axis=0)
    return pd.DataFrame(
        {
            "wins": (behind < -_TIE).sum(),
            "losses": (behind > _TIE).sum(),
            "ties": (behind.abs() <= _TIE).sum(),
            "failures": errors.isna().sum(),
            "champion": errors.eq(errors.min(axis=1), axis=0).sum(),
            "rank": common.rank(axis=1).mean(),
            "rescaled error": rescaled.mean(),
            "beats SeasonalNaive": errors.lt(errors["SeasonalNaive"], axis=0).sum()
            / errors.count(),
        }
    ).sort_values("rank")


def markdown(title: str, table: pd.DataFrame, digits: int = 3) -> None:
    table = table.reset_index()
    rows = [
        [
            ("" if np.isnan(v) else f"{v:.{digits}f}") if isinstance(v, float) else str(v)
            for v in row
        ]
        for row in table.itertuples(index=False)
    ]
    lines = [list(table.columns), ["---"] * table.shape[1], *rows]
    print(f"\n{title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n")


def plot(summary: pd.DataFrame) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 6.5), layout="constrained")
    axes = figure.add_subplot(
        xscale="log",
        xlabel="time, relative to AutoGluon",
        ylabel="WQL, relative to AutoGluon",
    )

    for name, row in summary.dropna(subset="seconds").iterrows():
        axes.plot(row["seconds"], row["WQL"], "o", color="#70757d" if name in RIVALS else "#1f6fb2")
        left = name in ("fast_training", OURS, PEER)  # beside a close neighbour, or the edge
        axes.annotate(
            name,
            (row["seconds"], row["WQL"]),
            (-7 if left else 7, -3),
            textcoords="offset points",
            ha="right" if left else "left",
            size=8,
        )
    axes.xaxis.set_major_formatter("{x:g}")
    axes.margins(0.1)
    axes.grid(alpha=0.25, which="both")
    figure.savefig(RESULTS.parents[1] / "docs" / "images" / "accuracy.png", dpi=110)


def report(results: pd.DataFrame) -> None:
    print(hardware())
    present = list(results["contestant"].unique())
    if PEER in present:
        markdown("Relative to AutoGluon", summary := against_peer(results))
        plot(summary)
    if {OURS, PEER} <= set(present):
        pair = results[results["contestant"].isin([OURS, PEER])]
        columns = {
            f"{column} {name}": by_panel(pair, column)[name]
            for column in ("WQL", "MASE")
            for name in (OURS, PEER)
        }
        markdown("By panel", pd.DataFrame(columns), digits=4)
    if {OURS, "SeasonalNaive"} <= set(present):
        rivals = [name for name in RIVALS if name in present]
        for metric in ("WQL", "MASE"):
            markdown(
                f"{metric}: against {OURS}",
                tournament(by_panel(results, metric)[[OURS, *rivals]], OURS),
            )
        errors = by_panel(results, "WQL")
        ablations = {
            name: tournament(errors[[name, *rivals]], name).loc[
                name, ["champion", "rank", "rescaled error"]
            ]
            for name in present
            if name.startswith(OURS)
        }
        markdown(
            "Ablations, each among the rivals",
            pd.DataFrame(ablations).T.rename_axis("variant").sort_values("rescaled error"),
        )


if __name__ == "__main__":
    report(pd.read_csv(RESULTS / "accuracy.csv"))
