"""Compare the forecasts under several plans for the known covariates."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from forecastle.analysis.attribution import Attribution
from forecastle.analysis.sums import margin, noted, summed
from forecastle.core.forecast import Forecast, normal_scores
from forecastle.core.nanops import forward_fill, zero_filled
from forecastle.errors import DataError
from forecastle.io.columns import ITEM_ID
from forecastle.postprocess import copula
from forecastle.serving.forecaster import Forecaster
from forecastle.serving.requests import Call
from forecastle.transforms.effects.terms import KNOWN
from forecastle.transforms.pipeline import Request


def compare_scenarios(
    forecaster: Forecaster,
    scenarios: Mapping[Hashable, Any],
    data: Any,
    model: str | None,
    lifecycle: Any,
    by: str,
    level: float,
) -> pd.DataFrame:
    """Return each scenario's totals over the horizon, and their changes from the first one's."""
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise ValueError(
            "scenarios must map names to tables of known covariates, such as "
            '{"as planned": future, "price cut": cheaper}.'
        )
    if not forecaster.fitted.validator.given_known:
        raise ValueError("Scenarios differ in their known covariates, and this predictor has none.")
    requests, forecasts = [], []
    for name, known_covariates in scenarios.items():
        try:
            call = Call.of(forecaster, data, known_covariates, model, lifecycle=lifecycle)
            requests.append(call.request())
        except DataError as error:
            raise DataError(f'In the scenario "{name}": {error}') from None
        if not np.array_equal(call.panel.stop, requests[0].panel.stop):
            raise DataError(f'The scenario "{name}" begins on another date than the first one.')
        forecast = call.shown(requests[-1]).take(slice(len(call.panel)))
        is_unseen = np.broadcast_to(~call.problem.horizon.is_shown, forecast.mean.shape)
        forecasts.append(forecast.filled(is_unseen, np.nan))
    totals = np.array([np.nansum(forecast.mean, axis=1) for forecast in forecasts]).T
    cells = np.dstack([totals, _errors(call, requests, forecasts)])
    ids, cells = summed(call, by, cells)
    total, reach = cells[..., 0].T, margin(cells[..., 2:], level, cells[..., 1]).T
    change, first = total - total[0], np.where(total[0] > 0, total[0], np.nan)
    figures = {
        "total": total,
        "change": change,
        "change_lower": change - reach,
        "change_upper": change + reach,
        "change_percent": 100 * change / first,
    }
    labels = {"scenario": pd.Series(list(scenarios)).repeat(len(ids)).to_numpy()}
    labels[ITEM_ID] = ids[np.tile(np.arange(len(ids)), len(scenarios))]
    return noted(call, labels | {name: values.ravel() for name, values in figures.items()})


@np.errstate(all="ignore")
def _errors(call: Call, requests: list[Request], forecasts: list[Forecast]) -> np.ndarray:
    """Return the uncertainty of each change, as ``[series, scenario, 4]``.

    The first figure is by how much the model's change differs from the regression's. The others
    are the ``Attribution.errors`` of the effects and of the values that they act on. Those values
    are taken to lie at the same quantiles in every scenario.
    """
    fitted, first = call.fitted, forecasts[0]
    errors = np.zeros((len(call.panel), len(requests), 4))
    masked = fitted.pipelines.masked(requests[0]).take(slice(len(call.panel)))
    correlations = np.array([copula.correlation(row, call.horizon) for row in fitted.error_copula])
    for found in Attribution.of(masked, fitted.preprocessor):
        learnt, batch = found.with_every_covariate(), found.batch
        fit, series, is_sparse = learnt.fit, batch.series, copula.is_sparse(batch.panel)
        for number, (request, forecast) in enumerate(zip(requests, forecasts, strict=True)):
            before, after = first.mean[series], forecast.mean[series]
            is_open = np.abs(before * after) > 0  # The regression has no say in a closure.
            change = np.where(is_open, after - before, 0)
            slope = np.where(is_open, fit.slope_at((before + after) / 2), 0)
            known = replace(batch, future=request.future[series]).known
            gradient = np.zeros_like(fit.slopes)  # [series, term]
            for k, name in enumerate(batch.panel.schema.names(KNOWN)):
                if terms := learnt.covariates.get((KNOWN, name)):
                    departure = learnt.departure((KNOWN, name), forward_fill(known[..., k]))
                    gradient[:, terms] = (departure[..., batch.length :] * slope).sum(-1).T
            spread = zero_filled(_deviation(forecast) - _deviation(first))[series]
            smooth, sparse = np.einsum("ksh,sh->ks", spread @ correlations, spread)
            noise = np.sqrt(np.where(is_sparse, sparse, smooth))
            errors[series, number, 0] = change.sum(1) - (gradient * fit.slopes).sum(1)
            errors[series, number, 1:] = learnt.errors(slice(None), gradient, noise)
    return errors


def _deviation(forecast: Forecast) -> np.ndarray:
    """Return the standard deviation of each ``[series, step]``, or NaN for a median alone."""
    return np.ptp(forecast.quantiles, axis=-1) / np.ptp(normal_scores(forecast.levels))
