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


def _embedding_sizes(arguments: dict[str, Any]) -> list[int] | None:
    """Return the user's size of each static category's embedding, or None if none is given."""
    given = arguments["embedding_dimension"]
    return [given] * arguments["num_feat_static_cat"] if isinstance(given, int) else given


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
    _network_class = "gluonts.torch.model.deepar:DeepARModel"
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

    def _own_arguments(self, usual: dict[str, Any]) -> dict[str, Any]:
        if not hasattr(usual["distr_output"], "distribution"):
            raise ValueError(
                "DeepAR feeds samples back to itself, so it needs a DistributionOutput."
            )
        return {
            "freq": "",  # only read to choose lags
            "lags_seq": self._plan.lags,
            "embedding_dimension": _embedding_sizes(usual),
        }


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
    _network_class = "gluonts.torch.model.patch_tst:PatchTSTModel"
    _seconds_per_step = 1e-6
    _default_context = (96, 0)

    def _own_arguments(self, usual: dict[str, Any]) -> dict[str, Any]:
        dynamic = usual["num_feat_dynamic_real"] if self._plan.encoder("known").sizes else 0
        patch_length = min(usual["patch_len"], self._context)
        return {"patch_len": patch_length, "num_feat_dynamic_real": dynamic}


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
    _network_class = "gluonts.torch.model.tft:TemporalFusionTransformerModel"
    _seconds_per_step = 6e-6
    _default_context = (64, 2)

    def _output(self) -> Any:
        from gluonts.torch.distributions import QuantileOutput

        levels = sorted({*self.task.quantile_levels, 0.1, 0.9})
        return self.hyperparameters["distr_output"] or QuantileOutput(levels)

    def _own_arguments(self, usual: dict[str, Any]) -> dict[str, Any]:
        encoder = self._plan.encoder("past")
        past = encoder.dense(np.zeros((1, len(encoder.sizes)))).shape[1]
        return {
            "d_hidden": usual["hidden_dim"],
            "d_var": usual["variable_dim"],
            "d_feat_static_real": [usual["num_feat_static_real"]],
            "c_feat_static_cat": usual["cardinality"],
            "d_feat_dynamic_real": [usual["num_feat_dynamic_real"]],
            "d_past_feat_dynamic_real": [past] if past else [],
        }

    def _inputs(self, windows: Windows) -> tuple[dict[str, np.ndarray], np.ndarray]:
        inputs, unit = super()._inputs(windows)
        dynamic = np.hstack([inputs["past_time_feat"], inputs["future_time_feat"]])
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
    _network_class = "gluonts.torch.model.tide:TiDEModel"
    _seconds_per_step = 5e-7
    _default_context = (64, 2)

    def _own_arguments(self, usual: dict[str, Any]) -> dict[str, Any]:
        sizes = _embedding_sizes(usual) or [min(16, size) for size in usual["cardinality"]]
        return {"embedding_dimension": sizes}


class DLinear(GluonTSModel):
    """Linear maps of a moving average and of the remainder (Zeng et al., 2023)."""

    defaults: ClassVar = {
        **_DEFAULTS,
        "hidden_dimension": 20,
        "kernel_size": 25,
        "scaling": "mean",
    }
    _network_class = "gluonts.torch.model.d_linear:DLinearModel"
    _seconds_per_step = 2e-7
    _default_context = (96, 0)


class SimpleFeedForward(GluonTSModel):
    """A small multilayer perceptron."""

    defaults: ClassVar = {
        **_DEFAULTS,
        "hidden_dimensions": [20, 20],
        "batch_norm": False,
    }
    _network_class = "gluonts.torch.model.simple_feedforward:SimpleFeedForwardModel"
    _seconds_per_step = 1e-7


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
    _network_class = "gluonts.torch.model.wavenet:WaveNet"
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
        stride = max(len(panel) // 2000, 1)
        part = panel.take(slice(None, None, stride)).last(4 * self._past_length())
        values = part.values[part.rows()]
        scaled = values / np.repeat(np.maximum(part.mean(np.abs(values)), 1e-300), part.lengths)
        half = self.hyperparameters["num_bins"] // 2
        low, high = np.nanmin(scaled), np.nanmax(scaled)
        evenly = np.linspace(low - 0.5 * abs(low), high + 0.5 * abs(high) + 1e-3, half)
        quantiles = np.nanquantile(scaled, np.linspace(0, 1, half))
        return {"bins": np.union1d(evenly, quantiles).tolist()}

    def _own_arguments(self, usual: dict[str, Any]) -> dict[str, Any]:
        return {
            "pred_length": self.task.horizon,
            "bin_values": self._plan.bins,
            "dilation_depth": self._depth,
        }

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
