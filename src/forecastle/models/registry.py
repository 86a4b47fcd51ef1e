"""The built-in models by name. Importing this loads none of their libraries."""

from __future__ import annotations

from forecastle.errors import UnknownNameError, unknown_name
from forecastle.models.base import Model
from forecastle.models.deep import gluonts_models as gluonts
from forecastle.models.deep.windownet import WindowNet
from forecastle.models.local import baselines, statistical
from forecastle.models.local.npts import NPTS
from forecastle.models.local.panel_models import PanelETS, PanelTheta
from forecastle.models.pretrained.chronos import Chronos, Chronos2
from forecastle.models.prior.model import PriorNet
from forecastle.models.regression.linear_window import LinearWindow
from forecastle.models.regression.model import PanelRegression
from forecastle.models.regression.shallow_window import ShallowWindow
from forecastle.models.tabular.direct import DirectTabular, PerStepTabular
from forecastle.models.tabular.recursive import RecursiveTabular

_FAMILIES: dict[str, tuple[type[Model], ...]] = {
    "baseline": (
        *(baselines.Naive, baselines.SeasonalNaive, baselines.Average),
        *(baselines.SeasonalAverage, baselines.Zero, NPTS),
    ),
    "statistical": (
        *(PanelETS, PanelTheta, statistical.ETS, statistical.AutoETS, statistical.AutoCES),
        *(statistical.ARIMA, statistical.AutoARIMA, statistical.MSTL, statistical.StatEnsemble),
        *(statistical.Theta, statistical.AutoTheta, statistical.DynamicOptimizedTheta),
        *(statistical.Croston, statistical.ADIDA, statistical.IMAPA),
    ),
    "regression": (PanelRegression, LinearWindow, ShallowWindow),
    "prior": (PriorNet,),
    "tabular": (DirectTabular, RecursiveTabular, PerStepTabular),
    "deep": (
        *(WindowNet, gluonts.DeepAR, gluonts.PatchTST, gluonts.TemporalFusionTransformer),
        *(gluonts.TiDE, gluonts.DLinear, gluonts.SimpleFeedForward, gluonts.WaveNet),
    ),
    "pretrained": (Chronos2, Chronos),
}
MODELS = {kind.__name__: kind for kinds in _FAMILIES.values() for kind in kinds}
_ALIASES = {"TFT": "TemporalFusionTransformer", "CrostonSBA": "Croston", "Chronos-2": "Chronos2"}


def resolve_model(key: object) -> type[Model]:
    if isinstance(key, type) and issubclass(key, Model):
        return key
    if not isinstance(key, str):
        raise ValueError(
            f"A model must be a name or a subclass of forecastle.models.Model, got {key!r}."
        )
    name = key.removesuffix("Model")
    if (name := _ALIASES.get(name, name)) not in MODELS:
        raise UnknownNameError(unknown_name("model", key, [*MODELS, "TFT"]))
    return MODELS[name]


def is_built_in(kind: type[Model]) -> bool:
    return MODELS.get(kind.__name__) is kind


def family_of(kind: type[Model]) -> str:
    return next((family for family, kinds in _FAMILIES.items() if kind in kinds), "custom")
