"""Write what was learnt into the files in ``presets/``, and record each fold's presets."""

from __future__ import annotations

import json
import re
import shutil
from dataclasses import asdict
from pathlib import Path

import numpy as np

from benchmarks.learn_presets.experience import CANDIDATES
from benchmarks.learn_presets.learning import CORE
from benchmarks.measure import WORK
from benchmarks.results import RESULTS
from forecastle.automl.presets import FOLDER
from forecastle.automl.priors import PRIORS_FILE, Priors

# best_quality tries every library, although these are too slow to be fitted on all tasks here.
_ZOO = ["AutoETS", "AutoTheta", "AutoARIMA", "DeepAR", "PatchTST", "TemporalFusionTransformer"]
_TABLE = "[hyperparameters]\n"
_FOLDS_FILE = RESULTS / "preset_folds.jsonl"


def write_priors(priors: Priors, folder: Path = FOLDER) -> None:
    text = json.dumps(asdict(priors), indent=2, default=_rounded)
    one_row_a_line = re.sub(r"\[[^]]*]", lambda row: json.dumps(json.loads(row[0])), text)
    (folder / PRIORS_FILE.name).write_text(one_row_a_line + "\n")


def write_presets(members: dict[str, list[str]], folder: Path = FOLDER) -> None:
    """Replace the table of models in each preset's file, and keep what stands above it."""
    for preset, optional in (members | {"fast_training": members["medium_quality"]}).items():
        models: dict[str, list[dict]] = {}
        for name in CORE + optional:
            kind = CANDIDATES[name].kind.__name__
            naming = {"name_suffix": name.removeprefix(kind).partition("_")[0]}
            naming = {k: v for k, v in (naming | {"optional": name in optional}).items() if v}
            settings = CANDIDATES[name].hyperparameters | ({"ag_args": naming} if naming else {})
            models.setdefault(kind, []).append(settings)
        if preset == "best_quality":
            models |= {"RecursiveTabular": [{}], "Chronos2": [{}]}
            models |= {kind: [{"ag_args": {"optional": True}}] for kind in _ZOO}
        lines = [
            f"{kind} = {_toml(variants[0] if len(variants) == 1 else variants)}\n"
            for kind, variants in models.items()
        ]
        path = folder / f"{preset}.toml"
        path.write_text(path.read_text().partition(_TABLE)[0] + _TABLE + "".join(lines))


def write_folds(folds: list[dict]) -> None:
    """Record what was learnt without each fold: its ``tasks``, ``members`` and ``priors``."""
    _FOLDS_FILE.write_text("".join(json.dumps(fold, default=_rounded) + "\n" for fold in folds))


def held_out_library(task: str) -> Path:
    """Return this checkout's source, with presets that were learnt without the task's source."""
    folds = map(json.loads, _FOLDS_FILE.read_text().splitlines())
    (fold,) = (fold for fold in folds if task in fold["tasks"])
    shutil.rmtree(home := WORK / "held_out" / task, ignore_errors=True)
    folder = shutil.copytree(FOLDER, home / "presets")
    write_priors(Priors(**fold["priors"]), folder)
    write_presets(fold["members"], folder)
    (home / "src").symlink_to(FOLDER.parent / "src")
    return home / "src"


def _rounded(row: np.ndarray) -> list[float]:
    return row.round(4).tolist()


def _toml(value: object) -> str:
    if isinstance(value, list):
        return "[\n" + "".join(f"  {_toml(item)},\n" for item in value) + "]"
    if isinstance(value, dict) and value:
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value)
