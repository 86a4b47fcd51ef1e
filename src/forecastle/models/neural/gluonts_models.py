"""The GluonTS networks, with their architecture settings."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np

from forecastle.core.panel import Panel
from forecastle.errors import check_count
from forecastle.models.neural.gluonts_base import TRAINING_DEFAULTS, GluonTSModel
from forecastle.models.windows.sampling import Windows

_DEFAULTS = {**TRAINING_DEFAULTS, "distr_output": None}


def _embedding_sizes(model: GluonTSModel, cardinalities: list[int]) -> list[int] | None:
    given = model.hyperparameters["embedding_dimension"]
    return [given] * len(cardinalities) if isinstance(given, int) else given


class DeepAR(GluonTSModel):
    """An autoregressive LSTM that samples whole paths (Salinas et al., 2020)."""

    defaults: ClassVar = {
        **_DEFAULTS,
        "num_layers": 2,
        "hidden_size": 40,
        "dropout_rate": 0.1,
        "scaling": True,
        "default_scale": None,
        "nonnegative_pred_samples": False,
        "lags": None,
        "embedding_dimension": None,
    }
    covariates = ("known", "static")
    _seconds_per_step = 2.5e-6
    _samples_paths = True

    def _describe(self, panel: Panel) -> dict[str, Any]:
        if (given := self.hyperparameters["lags"]) is not None:
            return {"lags": [check_count("A lag", lag) for lag in given]}
        longest = max(min(int(np.quantile(panel.lengths, 0.9)), 800), 1)
        seasonal = [
            round(k * cycle) + shift
            for cycle in panel.axis.cycles
            for k in (1, 2, 3)
            for shift in (-1, 0, 1)
        ]
        return {"lags": sorted({lag for lag in (*range(1, 8), *seasonal) if lag <= longest})}

    def _past_length(self) -> int:
        return int(self._context + max(self._plan.lags))

    def _create(self, features: dict[str, Any]) -> Any:
        from gluonts.torch.model.deepar import DeepARModel

        if not hasattr(self._output(), "distribution"):
            raise ValueError(
                "DeepAR feeds samples back to itself, so it needs a DistributionOutput."
            )
        return DeepARModel(
            freq="",  # only read to choose lags
            lags_seq=self._plan.lags,
            embedding_dimension=_embedding_sizes(self, features["cardinality"]),
            num_parallel_samples=self.hyperparameters["num_samples"],
            **features,
            **self._architecture(),
        )


class PatchTST(GluonTSModel):
    """A transformer over patches of the history (Nie et al., 2023)."""

    defaults: ClassVar = {
        **_DEFAULTS,
        "patch_len": 16,
        "stride": 8,
        "d_model": 32,
        "nhead": 4,
        "dim_feedforward": 128,
        "num_encoder_layers": 2,
        "dropout": 0.1,
        "activation": "relu",
        "norm_first": False,
        "padding_patch": "end",
        "scaling": "mean",
    }
    covariates = ("known",)
    _seconds_per_step = 1e-6
    _default_context = (96, 0)

    def _create(self, features: dict[str, Any]) -> Any:
        from gluonts.torch.model.patch_tst import PatchTSTModel

        arguments = self._architecture()
        arguments["patch_len"] = min(arguments["patch_len"], self._context)
        dynamic = features["num_feat_dynamic_real"] if self._plan.encoder("known").sizes else 0
        return PatchTSTModel(num_feat_dynamic_real=dynamic, **arguments)


class TemporalFusionTransformer(GluonTSModel):
    """An LSTM with attention and variable selection (Lim et al., 2021). Predicts quantiles."""

    defaults: ClassVar = {
        **_DEFAULTS,
        "hidden_dim": 32,
        "variable_dim": 32,
        "num_heads": 4,
        "dropout_rate": 0.1,
    }
    covariates = ("known", "past", "static")
    _seconds_per_step = 6e-6
    _default_context = (64, 2)

    def _output(self) -> Any:
        from gluonts.torch.distributions import QuantileOutput

        levels = sorted({*self.task.quantile_levels, 0.1, 0.9})
        return self.hyperparameters["distr_output"] or QuantileOutput(levels)

    def _create(self, features: dict[str, Any]) -> Any:
        from gluonts.torch.model.tft import TemporalFusionTransformerModel

        arguments, encoder = self._architecture(), self._plan.encoder("past")
        past = encoder.dense(np.zeros((1, len(encoder.sizes)))).shape[1]
        return TemporalFusionTransformerModel(
            d_hidden=arguments.pop("hidden_dim"),
            d_var=arguments.pop("variable_dim"),
            d_feat_static_real=[features["num_feat_static_real"]],
            c_feat_static_cat=features["cardinality"],
            d_feat_dynamic_real=[features["num_feat_dynamic_real"]],
            d_past_feat_dynamic_real=[past] if past else [],
            **arguments,
        )

    def _inputs(self, windows: Windows) -> tuple[dict[str, np.ndarray], np.ndarray]:
        inputs, unit = super()._inputs(windows)
        dynamic = np.concatenate([inputs["past_time_feat"], inputs["future_time_feat"]], axis=1)
        past = self._plan.encoder("past").dense(windows.before(windows.panel.past, self._context))
        # Attention over a context with nothing observed is NaN.
        inputs["past_observed_values"][:, -1] |= ~inputs["past_observed_values"].any(axis=1)
        return {**inputs, "feat_dynamic_real": dynamic, "past_feat_dynamic_real": past}, unit


class TiDE(GluonTSModel):
    """A dense encoder and decoder (Das et al., 2023)."""

    defaults: ClassVar = {
        **_DEFAULTS,
        "encoder_hidden_dim": 64,
        "decoder_hidden_dim": 64,
        "temporal_hidden_dim": 64,
        "feat_proj_hidden_dim": 4,
        "distr_hidden_dim": 64,
        "decoder_output_dim": 16,
        "num_layers_encoder": 2,
        "num_layers_decoder": 2,
        "num_feat_dynamic_proj": 2,
        "dropout_rate": 0.1,
        "layer_norm": False,
        "scaling": "mean",
        "embedding_dimension": None,
    }
    covariates = ("known", "static")
    _seconds_per_step = 5e-7
    _default_context = (64, 2)

    def _create(self, features: dict[str, Any]) -> Any:
        from gluonts.torch.model.tide import TiDEModel

        return TiDEModel(
            embedding_dimension=_embedding_sizes(self, features["cardinality"])
            or [min(16, size) for size in features["cardinality"]],
            **features,
            **self._architecture(),
        )


class DLinear(GluonTSModel):
    """Linear maps of a moving average and of the remainder (Zeng et al., 2023)."""

    defaults: ClassVar = {
        **_DEFAULTS,
        "hidden_dimension": 20,
        "kernel_size": 25,
        "scaling": "mean",
    }
    _seconds_per_step = 2e-7
    _default_context = (96, 0)

    def _create(self, features: dict[str, Any]) -> Any:
        from gluonts.torch.model.d_linear import DLinearModel

        return DLinearModel(**self._architecture())


class SimpleFeedForward(GluonTSModel):
    """A small multilayer perceptron."""

    defaults: ClassVar = {
        **_DEFAULTS,
        "hidden_dimensions": [20, 20],
        "batch_norm": False,
    }
    _seconds_per_step = 1e-7

    def _create(self, features: dict[str, Any]) -> Any:
        from gluonts.torch.model.simple_feedforward import SimpleFeedForwardModel

        return SimpleFeedForwardModel(**self._architecture())


class WaveNet(GluonTSModel):
    """Dilated causal convolutions over binned values (van den Oord et al., 2016)."""

    defaults: ClassVar = {
        **TRAINING_DEFAULTS,
        "num_bins": 256,
        "num_residual_channels": 24,
        "num_skip_channels": 32,
        "num_stacks": 1,
        "temperature": 1.0,
        "num_samples": 100,
        "lr": 3e-3,
        "dilation_depth": None,
        "seasonality": None,
        "embedding_dimension": 5,
        "use_log_scale_feature": True,
    }
    covariates = ("known", "static")
    _seconds_per_step = 5e-6
    _samples_paths = True

    @property
    def _depth(self) -> int:
        """Return the number of dilations. By default they cover the context and two seasons."""
        steps = max(self._context, 2 * (self.hyperparameters["seasonality"] or 1))
        return int(
            self.hyperparameters["dilation_depth"] or np.clip(math.ceil(math.log2(steps)), 2, 9)
        )

    def _past_length(self) -> int:
        return int(self.hyperparameters["num_stacks"] * (2**self._depth - 1) + 1)

    def _describe(self, panel: Panel) -> dict[str, Any]:
        """Return bins that are finest where the scaled values of this panel mostly lie."""
        part = panel.take(slice(None, None, max(len(panel) // 2000, 1))).last(
            4 * self._past_length()
        )
        values = part.values[part.rows()]
        scaled = values / np.repeat(np.maximum(part.mean(np.abs(values)), 1e-300), part.lengths)
        half = self.hyperparameters["num_bins"] // 2
        low, high = np.nanmin(scaled), np.nanmax(scaled)
        evenly = np.linspace(low - 0.5 * abs(low), high + 0.5 * abs(high) + 1e-3, half)
        return {
            "bins": np.unique([*evenly, *np.nanquantile(scaled, np.linspace(0, 1, half))]).tolist()
        }

    def _create(self, features: dict[str, Any]) -> Any:
        from gluonts.torch.model.wavenet import WaveNet as Network

        names = (
            "num_residual_channels",
            "num_skip_channels",
            "num_stacks",
            "temperature",
            "embedding_dimension",
            "use_log_scale_feature",
        )
        del features["num_feat_static_cat"]
        return Network(
            pred_length=self.task.horizon,
            bin_values=self._plan.bins,
            dilation_depth=self._depth,
            num_parallel_samples=self.hyperparameters["num_samples"],
            **features,
            **{name: self.hyperparameters[name] for name in names},
        )

    def _inputs(self, windows: Windows) -> tuple[dict[str, np.ndarray], np.ndarray]:
        inputs, unit = super()._inputs(windows)
        scale = np.abs(inputs["past_target"]).mean(axis=1, keepdims=True)
        inputs["scale"] = scale = np.where(scale > 0, scale, 1.0)
        centres = np.array(self._plan.bins)
        for part in ("past", "future"):
            inputs[f"{part}_target"] = np.digitize(
                inputs[f"{part}_target"] / scale, (centres[1:] + centres[:-1]) / 2
            )
            inputs[f"{part}_time_feat"] = inputs[f"{part}_time_feat"].transpose(0, 2, 1)
        return inputs, unit
