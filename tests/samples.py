"""Small synthetic panels, and quick fits of them."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from forecastle import TimeSeriesDataFrame, TimeSeriesPredictor

ROOT = Path(__file__).parents[1]
LOCAL = {"PanelETS": {}}
TABULAR = {"DirectTabular": {"n_estimators": 15, "max_num_samples": 3000}}
DEEP = {"WindowNet": {"max_steps": 25, "hidden_size": 16, "batch_size": 64}}
FAMILIES = {**LOCAL, **TABULAR, **DEEP}
CHEAP = {"Naive": {}, "SeasonalNaive": {}, "Average": {}, "PanelETS": {}}


def table(series, start="2023-01-02", freq="D"):
    """A long table from ``{id: values}``."""
    parts = [
        pd.DataFrame(
            {
                "item_id": item,
                "timestamp": pd.date_range(start, periods=len(values), freq=freq),
                "target": np.asarray(values, float),
            }
        )
        for item, values in series.items()
    ]
    return pd.concat(parts, ignore_index=True)


def seasonal(count=6, length=70, period=7, noise=0.5, seed=0, freq="D"):
    random, steps = np.random.default_rng(seed), np.arange(length)
    series = {
        f"s{k}": (1 + k % 5) * (30 + 10 * np.sin(2 * np.pi * (steps + k) / period))
        + random.normal(0, noise * (1 + k % 5), length)
        for k in range(count)
    }
    return TimeSeriesDataFrame(table(series, freq=freq))


def shop(count=8, length=84, seed=0):
    """Sales that fall by 8 for each unit of price, with every kind of covariate."""
    data, random = seasonal(count, length, seed=seed), np.random.default_rng(seed + 1)
    data["price"] = random.uniform(2, 4, len(data))
    data["noise"] = random.normal(size=len(data))
    data["display"] = random.choice(["none", "shelf", "window"], len(data))
    data["visits"] = random.poisson(20, len(data))
    data["target"] += 40 - 8 * data["price"]
    kinds = {"kind": [f"k{k % 5}" for k in range(count)], "area": random.uniform(size=count)}
    data.static_features = pd.DataFrame(kinds, index=data.item_ids)
    return data


KNOWN = ["price", "noise", "display"]


def fit(data, models=CHEAP, horizon=7, settings=None, **arguments):
    options = {"prediction_length": horizon, "verbosity": 0, "num_cpus": 1, **(settings or {})}
    return TimeSeriesPredictor(**options).fit(data, hyperparameters=models, **arguments)


def assert_sound(forecast):
    assert np.isfinite(forecast.to_numpy()).all()
    assert (np.diff(forecast.drop(columns="mean").to_numpy(), axis=1) >= 0).all()


def stamps(forecast):
    return forecast.loc[forecast.item_ids[0]].index


def start_python(code, folder, **options):
    """Run a script that has no ``__main__`` guard, in a process of its own."""
    (folder / "script.py").write_text(code)
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **options.pop("env", {})}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "-B", "script.py"]
    return subprocess.Popen(command, cwd=folder, env=environment, **pipes, **options)


def run_python(code, folder, **options):
    process = start_python(code, folder, **options)
    output, errors = process.communicate(timeout=200)
    assert process.returncode == 0, errors
    return output, errors


def write_chronos_checkpoints(folder):
    """Tiny, randomly initialised Chronos models, saved as the hub would hold them."""
    import torch
    from chronos.chronos2 import Chronos2CoreConfig, Chronos2Model
    from chronos.chronos3 import Chronos3Config, Chronos3Model
    from chronos.chronos_bolt import ChronosBoltModelForForecasting
    from transformers import T5Config

    torch.manual_seed(0)
    sizes = {"d_model": 16, "d_ff": 16, "d_kv": 4, "num_heads": 2, "num_layers": 1}
    shared = {
        "context_length": 64,
        "input_patch_size": 8,
        "input_patch_stride": 8,
        "quantiles": [round(0.1 * k, 1) for k in range(1, 10)],
        "use_reg_token": True,
    }
    bolt = T5Config(**sizes, decoder_start_token_id=0, initializer_factor=0.05)
    bolt.chronos_config = {**shared, "prediction_length": 16}
    bolt.chronos_pipeline_class = "ChronosBoltPipeline"
    ChronosBoltModelForForecasting(bolt).save_pretrained(folder / "Chronos")
    second = Chronos2CoreConfig(**sizes, initializer_factor=0.5)
    second.chronos_config = {**shared, "output_patch_size": 8, "max_output_patches": 2}
    second.chronos_pipeline_class = "Chronos2Pipeline"
    Chronos2Model(second).save_pretrained(folder / "Chronos2")
    # The published Chronos-3 is in half precision, and has inputs for text.
    text = {"embed_dim": 8, "embedding_model_id": "nobody/text-0.1"}
    text |= {"max_series_tokens": 2, "max_position_row_tokens": 2}
    third = Chronos3Config(**sizes, chronos_config=second.chronos_config, text_config=text)
    Chronos3Model(third).half().save_pretrained(folder / "Chronos3")
