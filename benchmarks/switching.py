"""What AutoGluon's public surface has, and how much of it Forecastle accepts."""

from __future__ import annotations

import json
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from benchmarks.measure import peer_python
from benchmarks.results import record
from forecastle import log
from forecastle.automl.candidates import list_candidates
from forecastle.automl.presets import load_preset
from forecastle.compat.autogluon import ABSENT_MODELS, translated
from forecastle.ensemble.fitting import check_method
from forecastle.errors import UnknownNameError
from forecastle.metrics.registry import resolve_metric
from forecastle.models.registry import resolve_model


def surface(python: str, module: str) -> dict[str, list[str]]:
    script = Path(__file__).with_name("surface.py")
    return json.loads(subprocess.check_output([python, "-P", script, module]))


def _model_hyperparameter(text: str) -> None:
    model, name = text.split(".")
    list_candidates({model: {name: None}}, None)[0].check()


def _ensemble_hyperparameter(text: str) -> None:
    """Only the name is tried, so a complaint about the value does not count."""
    method, name = text.split(".")
    try:
        check_method(method, translated(method, {name: 1}, {}))
    except UnknownNameError as error:
        if "hyperparameter" in str(error):
            raise


_CHECKS: dict[str, Callable[[str], object]] = {
    "presets": load_preset,
    "metrics": lambda name: resolve_metric(name, 1),
    "models": resolve_model,
    "model hyperparameters": _model_hyperparameter,
    "ensembles": lambda name: check_method(name, {}),
    "ensemble hyperparameters": _ensemble_hyperparameter,
}


def _is_accepted(kind: str, name: str) -> bool:
    try:
        with log.verbosity(0):
            _CHECKS[kind](name)
    except ValueError:
        return False
    return True


def main() -> None:
    theirs = surface(peer_python(), "autogluon.timeseries")
    ours, rows = surface(sys.executable, "forecastle"), []
    for kind, every in theirs.items():
        # A missing method or model is counted once, and not again for each of its arguments.
        lacking = [*ABSENT_MODELS, *set(theirs["methods"]) - set(ours["methods"])]
        prefixes = tuple(f"{name}{mark}" for name in lacking for mark in ".(")
        names = [name for name in dict.fromkeys(every) if not name.startswith(prefixes)]
        missing = [
            name
            for name in names
            if not (name in ours[kind] if kind in ours else _is_accepted(kind, name))
        ]
        counts = {"autogluon": len(names), "accepted": len(names) - len(missing)}
        rows.append({"kind": kind, **counts, "missing": "; ".join(missing)})
    record("switching", rows, ["kind"])


if __name__ == "__main__":
    main()
