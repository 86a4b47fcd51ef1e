"""Speed, each as a ratio to a reference that is measured in the same run."""

from __future__ import annotations

import itertools
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import panels
from benchmarks.accuracy import ours, peer, run
from benchmarks.results import figures
from benchmarks.suite import prepare, run_suite, synthetic, timed
from forecastle import TimeSeriesDataFrame

_CAP = 3600


def _compare(
    name: str, panel: panels.BenchmarkPanel, own: dict, other: dict, time: str = "seconds"
) -> None:
    we, they = (run(panel, f"{name}_{k}", request, _CAP) for k, request in enumerate((own, other)))
    figures(
        name,
        seconds=we[time],
        reference_seconds=they[time],
        times_faster=they[time] / we[time],
        WQL=we["WQL"],
        reference_WQL=they["WQL"],
    )


def panel_ets(data: Path | None) -> None:
    requests = (ours(hyperparameters={name: {}}) for name in ("PanelETS", "AutoETS"))
    _compare("panel_ets", panels.load("m3_quarterly"), *requests)


def seasonal_naive(data: Path | None) -> None:
    requests = (each(hyperparameters={"SeasonalNaive": {}}) for each in (ours, peer))
    _compare("seasonal_naive", panels.load("m4_yearly", data), *requests)


def fast_training(data: Path | None) -> None:
    models = ("SeasonalNaive", "ETS", "Theta", "RecursiveTabular", "DirectTabular")
    other = peer(hyperparameters={name: {} for name in models})
    _compare("fast_training", panels.load("m4_yearly", data), ours(presets="fast_training"), other)


def latency(data: Path | None) -> None:
    requests = (
        {**each(presets="medium_quality", time_limit=60), "latency": True} for each in (ours, peer)
    )
    _compare("latency", panels.load("nn5_weekly", data), *requests, time="latency_s")


def read_csv(data: Path | None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        import pyarrow as pa
        import pyarrow.csv

        rows = synthetic(10_000, 1000)
        rows["item_id"] = pd.Categorical(rows["item_id"]).rename_categories("item_{}".format)
        table = pa.Table.from_pandas(rows.astype({"timestamp": "date32[pyarrow]"}))
        pyarrow.csv.write_csv(
            table, path := Path(folder, "a.csv"), pyarrow.csv.WriteOptions(quoting_style="none")
        )
        reference = min(timed(pd.read_csv, path, parse_dates=["timestamp"])[1] for _ in range(2))
        seconds = min(timed(TimeSeriesDataFrame.from_path, path)[1] for _ in range(2))
    figures("read_csv", seconds=seconds, reference_seconds=reference, ratio=seconds / reference)


def order_lines(data: Path | None) -> None:
    """Ten million lines of 2,000 products over two years, summed by day."""
    import pyarrow as pa
    import pyarrow.csv

    random, count = np.random.default_rng(0), 10_000_000
    moments = np.datetime64("2022-01-01", "s") + np.sort(random.integers(0, 730 * 86_400, count))
    names = pa.array([f"item_{k}" for k in range(2000)]).take(random.integers(0, 2000, count))
    lines = pa.table({"product": names, "time": moments, "quantity": random.poisson(2, count)})

    def by_pandas(path: Path) -> pd.Series:
        table = pd.read_csv(path, parse_dates=["time"])
        return table.groupby(["product", pd.Grouper(key="time", freq="D")])["quantity"].sum()

    with tempfile.TemporaryDirectory() as folder:
        options = pyarrow.csv.WriteOptions(quoting_style="none")
        pyarrow.csv.write_csv(lines, path := Path(folder, "a.csv"), options)
        reference = timed(by_pandas, path)[1]
        seconds = timed(TimeSeriesDataFrame.from_transactions, path, freq="D")[1]
    figures("order_lines", seconds=seconds, reference_seconds=reference, ratio=seconds / reference)


def paths(data: Path | None) -> None:
    """A hundred paths against one forecast, with the default preset and no cache."""
    for name in ("m3_monthly", "m4_hourly", "car_parts"):
        predictor, train, _ = prepare(panels.load(name, data), cache_predictions=False)
        predictor.fit(train).predict(train)
        reference, seconds = (
            min(timed(method, train)[1] for _ in range(3))
            for method in (predictor.predict, predictor.sample_paths)
        )
        figures(f"paths_{name}", seconds=seconds, ratio=seconds / reference)


def training_batches(data: Path | None) -> None:
    """DeepAR's batches, gathered from the Panel and through GluonTS's transformations."""
    from gluonts.torch import DeepAREstimator

    from forecastle.models import Deadline
    from forecastle.models.registry import MODELS
    from forecastle.models.windows import WindowSampler

    predictor, train, _ = prepare(panels.load("m3_monthly"))
    fitted = predictor.fit(train, hyperparameters={"Naive": {}})._fitted
    panel, task = fitted.history, fitted.settings.task(0)
    model = MODELS["DeepAR"](task, max_epochs=1, num_batches_per_epoch=1)
    model.fit(panel, Deadline())
    sampler = WindowSampler(panel, task)
    seconds = timed(lambda: [model._inputs(sampler.draw(64)) for _ in range(100)])[1]

    estimator = DeepAREstimator(
        "M", task.horizon, 2 * task.horizon, batch_size=64, num_batches_per_epoch=100
    )
    entries = [
        {"start": pd.Period("1990", "M"), "target": np.float32(panel.series(k))}
        for k in range(len(panel))
    ]
    cached = list(estimator.create_transformation().apply(entries))
    loader = estimator.create_training_data_loader(cached, estimator.create_lightning_module())
    reference = timed(list, itertools.islice(loader, 100))[1]
    figures(
        "training_batches",
        seconds=seconds,
        reference_seconds=reference,
        times_faster=reference / seconds,
    )


if __name__ == "__main__":
    run_suite(
        __doc__,
        panel_ets,
        seasonal_naive,
        fast_training,
        latency,
        read_csv,
        order_lines,
        paths,
        training_batches,
    )
