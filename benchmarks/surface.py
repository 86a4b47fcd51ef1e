"""Print what a script can see of a library, as JSON.

The file imports nothing from this repository, because it also runs in AutoGluon's environment.
"""

from __future__ import annotations

import contextlib
import importlib
import inspect
import json
import pkgutil
import re
import sys
import tempfile
from types import ModuleType

import numpy as np
import pandas as pd


def declared(library: ModuleType) -> dict[str, list[str]]:
    found = {"methods": [], "arguments": []}
    for kind in (library.TimeSeriesPredictor, library.TimeSeriesDataFrame):
        for name, member in inspect.getmembers(kind):
            if name == "__init__" or not name.startswith("_"):
                if not hasattr(pd.DataFrame, name):
                    found["methods"].append(f"{kind.__name__}.{name}")
                # What AutoGluon overrides, Forecastle may inherit from pandas.
                counted = name in vars(kind) or library.__name__ == "forecastle"
                if counted and inspect.isroutine(member):
                    found["arguments"] += [
                        f"{kind.__name__}.{name}({each.name})"
                        for each in inspect.signature(member).parameters.values()
                        if each.name != "self" and each.kind < each.VAR_KEYWORD
                        if each.kind != each.VAR_POSITIONAL
                    ]
    return found | {"modules": [each.name for each in pkgutil.iter_modules(library.__path__)]}


def observed(library: ModuleType, folder: str) -> dict[str, list[str]]:
    index = pd.MultiIndex.from_product(
        [list("ab"), pd.date_range("2020-01-01", periods=60)], names=["item_id", "timestamp"]
    )
    values = np.random.default_rng(0).uniform(1, 2, (len(index), 2))
    data = library.TimeSeriesDataFrame(pd.DataFrame(values, index, ["target", "price"]))

    def unfitted(name: str, **more):
        return library.TimeSeriesPredictor(
            prediction_length=3, path=f"{folder}/{name}", verbosity=0, **more
        )

    predictor = unfitted("a").fit(data, hyperparameters={"Naive": {}, "Average": {}})
    results = {
        "predict": predictor.predict(data),
        "evaluate": predictor.evaluate(data),
        "leaderboard": predictor.leaderboard(data, extra_info=True),
        "feature_importance": predictor.feature_importance(data),
        "make_future_data_frame": predictor.make_future_data_frame(data),
        "fit_summary": predictor.fit_summary(),
        "info": predictor.info(),
    }
    mistakes = {
        "load of a missing folder": lambda: library.TimeSeriesPredictor.load(f"{folder}/none"),
        "predict before fit": lambda: unfitted("b").predict(data),
        "an unknown model": lambda: predictor.predict(data, model="none"),
        "an unknown preset": lambda: unfitted("c").fit(data, presets="none"),
        "an unknown metric": lambda: predictor.evaluate(data, metrics="none"),
        "a missing target": lambda: unfitted("d", target="sales").fit(data),
        "a table without dates": lambda: library.TimeSeriesDataFrame(pd.DataFrame({"a": [1.5]})),
    }
    errors = []
    for name, mistake in mistakes.items():
        try:
            mistake()
        except Exception as error:
            kinds = [each for each in type(error).__mro__[:-3] if each.__module__ == "builtins"]
            errors += [f"{name}: {each.__name__}" for each in kinds]
    keys = [f"{name}: {key}" for name, result in results.items() for key in result]
    return {"columns and keys": keys, "exception types": errors}


def names_of_autogluon() -> dict[str, list[str]]:
    from autogluon.timeseries import configs, metrics, models
    from autogluon.timeseries.models import ensemble

    def documented(module: ModuleType, suffix: str) -> dict[str, list[str]]:
        sections = {
            name.removesuffix(suffix): re.split("Parameters\n-+", inspect.getdoc(kind))[1:]
            for name, kind in inspect.getmembers(module, inspect.isclass)
            if name.endswith(suffix) and not name.startswith("Abstract")
        }
        return {
            k: re.findall(r"^(\w+) ?:", "\n".join(v), re.MULTILINE) for k, v in sections.items()
        }

    found = {
        "presets": list(configs.get_predictor_presets()),
        "metrics": [*metrics.AVAILABLE_METRICS, *metrics.METRIC_ALIASES],
    }
    for label, module, suffix in (("model", models, "Model"), ("ensemble", ensemble, "Ensemble")):
        own = documented(module, suffix)
        found[f"{label}s"] = list(own)
        found[f"{label} hyperparameters"] = [f"{k}.{name}" for k, v in own.items() for name in v]
    return found


def main(module: str) -> None:
    library = importlib.import_module(module)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):
        surface = declared(library) | observed(library, folder)
    print(json.dumps(surface | ({} if module == "forecastle" else names_of_autogluon())))


if __name__ == "__main__":
    main(sys.argv[1])
