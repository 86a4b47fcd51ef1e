"""The classes that a saved predictor may name. Nothing else is ever imported or constructed."""

from __future__ import annotations

import importlib
import sys
from typing import Any

from forecastle.core.fold import Fold
from forecastle.core.forecast import Forecast
from forecastle.core.panel import Panel
from forecastle.core.schema import Feature, Schema
from forecastle.core.targets import SeriesId
from forecastle.core.timeaxis import TimeAxis
from forecastle.ensemble.blend import Blend
from forecastle.ensemble.fitting import Ensemble
from forecastle.ensemble.plan import EnsemblePlan
from forecastle.ensemble.tabular import TreeBlend
from forecastle.ensemble.young_series import YoungSeries
from forecastle.fitted import Failure, Fitted, TrainedEnsemble, TrainedModel
from forecastle.history.stored import History
from forecastle.io.lifecycle import Lifecycle
from forecastle.io.order_lines.ledger import Ledger
from forecastle.io.readers.recipe import Recipe, TimeRecipe
from forecastle.io.targets import Targets
from forecastle.io.validation import InputValidator
from forecastle.metrics.registry import METRICS
from forecastle.models.candidate import Candidate
from forecastle.postprocess.calibration import Calibration
from forecastle.settings import Settings
from forecastle.transforms.cold_start import Neighbours
from forecastle.transforms.effects.regression import EffectModel
from forecastle.transforms.effects.shared_year import SharedYear
from forecastle.transforms.effects.terms import Term
from forecastle.transforms.preprocessor import Preprocessor

# These names, and the names of the fields, are part of the saved format.
RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        Fitted,
        Settings,
        InputValidator,
        Schema,
        Feature,
        TimeAxis,
        Panel,
        Fold,
        Forecast,
        TrainedModel,
        Candidate,
        Failure,
        Neighbours,
        Preprocessor,
        EffectModel,
        SharedYear,
        Term,
        Recipe,
        TimeRecipe,
        Ledger,
        History,
        Lifecycle,
        Targets,
        SeriesId,
        TrainedEnsemble,
        EnsemblePlan,
        Ensemble,
        Blend,
        TreeBlend,
        YoungSeries,
        Calibration,
    )
}


_MODULES = {"loss": "forecastle.losses", "output": "gluonts.torch.distributions"}


def describe(value: Any) -> tuple[str, str, tuple[Any, ...], dict[str, Any]] | None:
    """Return the family, name and arguments of a built-in metric, loss or GluonTS output."""
    kind = type(value)
    if METRICS.get(kind.__name__) is kind:
        names = ("prediction_length", "seasonal_period", "horizon_weight")
        return "metric", kind.__name__, (), {name: getattr(value, name) for name in names}
    if _exports("loss", kind):
        args, kwargs = value.arguments
        return "loss", kind.__name__, args, kwargs
    if _exports("output", kind) and kind.__name__.endswith("Output"):
        return "output", kind.__name__, (), dict(getattr(value, "__init_args__", {}))
    return None


def _exports(family: str, kind: type) -> bool:
    return getattr(sys.modules.get(_MODULES[family]), kind.__name__, None) is kind


def construct(family: str, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Build the object that ``describe`` has described. Any other name is refused."""
    if family == "metric":
        return METRICS[name](*args, **kwargs)
    module = importlib.import_module(_MODULES[family])
    if name not in module.__all__ or (family == "output" and not name.endswith("Output")):
        raise KeyError(name)
    return getattr(module, name)(*args, **kwargs)
