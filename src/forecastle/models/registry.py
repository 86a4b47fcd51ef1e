"""The built-in models by name. Importing this loads none of their libraries."""

from __future__ import annotations

from forecastle.errors import UnknownNameError, unknown_name
from forecastle.models.base import Model
from forecastle.models.baselines import naive
from forecastle.models.baselines.npts import NPTS
from forecastle.models.linear.linear_window import LinearWindow
from forecastle.models.linear.panel_regression import PanelRegression
from forecastle.models.linear.shallow_window import ShallowWindow
from forecastle.models.neural import gluonts_models as gluonts
from forecastle.models.neural.windownet import WindowNet
from forecastle.models.pretrained.chronos import Chronos, Chronos2, Chronos3
from forecastle.models.pretrained.priornet.model import PriorNet
from forecastle.models.statistical import intermittent, statsforecast_models
from forecastle.models.statistical.panel_models import PanelETS, PanelTheta
from forecastle.models.trees.direct import DirectTabular, PerStepTabular
from forecastle.models.trees.recursive import RecursiveTabular

_FAMILIES: dict[str, tuple[type[Model], ...]] = {
    "baseline": (
        naive.Naive,
        naive.SeasonalNaive,
        naive.Average,
        naive.SeasonalAverage,
        naive.Zero,
        NPTS,
    ),
    "statistical": (
        PanelETS,
        PanelTheta,
        statsforecast_models.ETS,
        statsforecast_models.AutoETS,
        statsforecast_models.AutoCES,
        statsforecast_models.ARIMA,
        statsforecast_models.AutoARIMA,
        statsforecast_models.MSTL,
        statsforecast_models.StatEnsemble,
        statsforecast_models.Theta,
        statsforecast_models.AutoTheta,
        statsforecast_models.DynamicOptimizedTheta,
        intermittent.Croston,
        intermittent.ADIDA,
        intermittent.IMAPA,
        statsforecast_models.StatsForecast,
    ),
    "regression": (PanelRegression, LinearWindow, ShallowWindow),
    "prior": (PriorNet,),
    "tabular": (DirectTabular, RecursiveTabular, PerStepTabular),
    "deep": (
        WindowNet,
        gluonts.DeepAR,
        gluonts.PatchTST,
        gluonts.TemporalFusionTransformer,
        gluonts.TiDE,
        gluonts.DLinear,
        gluonts.SimpleFeedForward,
        gluonts.WaveNet,
    ),
    "pretrained": (Chronos3, Chronos2, Chronos),
}
MODELS = {kind.__name__: kind for kinds in _FAMILIES.values() for kind in kinds}
_ALIASES = {
    "TFT": "TemporalFusionTransformer",
    "CrostonSBA": "Croston",
    "Chronos-2": "Chronos2",
    "Chronos-3": "Chronos3",
}


def resolve_model(key: object) -> type[Model]:
    if isinstance(key, type) and issubclass(key, Model):
        return key
    if not isinstance(key, str):
        raise ValueError(
            "A model must be a name, a subclass of forecastle.models.Model, or a model object of "
            f"StatsForecast such as HoltWinters(season_length=7); got {key!r}."
        )
    name = key.removesuffix("Model")
    if (name := _ALIASES.get(name, name)) not in MODELS:
        raise UnknownNameError(unknown_name("model", key, [*MODELS, "TFT"]))
    return MODELS[name]


def is_built_in(kind: type[Model]) -> bool:
    return MODELS.get(kind.__name__) is kind


def family_of(kind: type[Model]) -> str:
    return next((family for family, kinds in _FAMILIES.items() if kind in kinds), "custom")
