"""The control for the learner of effects: a preset none of whose models gets what was learnt."""

from __future__ import annotations

import json
from pathlib import Path

from benchmarks.measure import WORK
from forecastle.automl.presets import load_preset


def without_effects(preset: str) -> list[str]:
    """For ``presets=``. Unlike ``hyperparameters=``, a second preset keeps the first's budgets."""
    lines = ["[hyperparameters]"]
    for model, settings in load_preset(preset)["hyperparameters"].items():
        variants = settings if isinstance(settings, list) else [settings]
        plain = [{**each, "disable_effects": True} for each in variants]
        lines.append(f"{model} = {json.dumps(plain, separators=(', ', ' = '))}")
    WORK.mkdir(exist_ok=True)
    path = WORK / f"{Path(preset).stem}_without_effects.toml"
    path.write_text("\n".join(lines))
    return [preset, str(path)]
