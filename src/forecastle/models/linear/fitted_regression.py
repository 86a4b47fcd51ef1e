"""Fit PanelRegression to series of one window length, and forecast from that fit."""

from __future__ import annotations

import numpy as np

from forecastle.core.forecast import Forecast, Levels, normal_scores
from forecastle.core.nanops import forward_fill, nan_mean, nan_quantiles, zero_share
from forecastle.models.linear.columns import RAMPS, TimeColumns
from forecastle.models.linear.posterior import Posterior, Prior, robust_posterior

_LOG_OFFSET = 0.05  # of the series' size, so that a zero has a logarithm
_MAX_ZEROS = 0.1  # with a larger share of zeros, the log scale is not considered
_MAX_LOG_EFFECT = 3.0  # a factor of twenty; more is extrapolation
_MAX_LOG = 10.0  # far above any real ratio to the series' size, and far below an overflow


class SeriesRegressions:
    """The regressions of some series on the ``time`` columns and on their covariates.

    ``values`` is ``[series, time]``, and ``covariates`` is ``[series, column, time + horizon]``.
    Each series is divided by its ``size``. It is also ``logged`` if ``effects`` asks for that, or
    if it fits better so. Each method solves the regressions anew.
    """

    def __init__(
        self,
        values: np.ndarray,
        time: TimeColumns,
        covariates: np.ndarray,
        prior: Prior,
        effects: str,
    ) -> None:
        self.time, self.covariates, self.prior = time, covariates, prior
        self.size = size = nan_mean(np.abs(values), 1.0)[:, None]
        size[size == 0] = 1
        logged = (np.fmin.reduce(values, axis=1) >= 0) & (effects != "additive")
        logged &= (zero_share(values, 1.0) <= _MAX_ZEROS) | (effects == "multiplicative")
        plain = values / size
        logs = np.log(np.abs(values) / size + _LOG_OFFSET)
        if effects == "auto" and (rows := np.flatnonzero(logged)).size:
            fits = (
                robust_posterior(scale[rows], time, covariates[rows], prior, rounds=1)
                for scale in (plain, logs)
            )
            plain_error, log_error = (nan_mean(np.abs(fit.residuals)) for fit in fits)
            # Compare the likelihoods on the original scale, using the logarithm's Jacobian.
            logged[rows] = log_error * np.exp(nan_mean(logs[rows], 0.0)) < plain_error
        self.logged = logged[:, None]
        self.target = np.where(self.logged, logs, plain)

    def posterior(self) -> Posterior:
        return robust_posterior(self.target, self.time, self.covariates, self.prior)

    def covariate_effects(self) -> np.ndarray:
        """Return the shift and the factor, stacked as ``[2, series, time + horizon]``."""
        slopes = self.posterior().slopes[:, None, len(self.time.group) :].astype(np.float32)
        effect = np.nan_to_num(slopes @ self.covariates)[:, 0].astype(float)
        factor = np.exp(self.logged * effect.clip(-_MAX_LOG_EFFECT, _MAX_LOG_EFFECT))
        shift = self.size * np.where(self.logged, _LOG_OFFSET * (factor - 1), effect)
        return np.array([shift, factor])

    def forecast(self, levels: Levels) -> Forecast:
        """Return the residuals' quantiles, widened by the uncertainty of slopes and trend."""
        posterior, scores = self.posterior(), normal_scores(levels)
        residuals = posterior.residuals
        length = residuals.shape[1]
        shared = self.time.values[None, length:].mT.repeat(len(residuals), 0)
        columns = np.hstack([shared, self.covariates[..., length:]], dtype=float)
        steps = np.arange(1, columns.shape[-1] + 1)
        kept = posterior.memory[:, None] ** steps  # the share of the latest residual
        limit = 3 * np.sqrt(nan_mean(residuals**2, 0.0))[:, None]
        latest = np.nan_to_num(forward_fill(residuals[:, -4:])[:, -1:]).clip(-limit, limit)
        centre = (posterior.slopes[:, None] @ columns)[:, 0] + kept * latest
        of_slopes = np.einsum("sch,sch->sh", columns, posterior.covariance @ columns).clip(0)
        of_ramp = posterior.variances[:, np.argmax(self.time.group == RAMPS), None]
        unknown = of_slopes * (1 - kept) + of_ramp / self.time.spacing * steps

        scatter = np.nan_to_num(nan_quantiles(residuals, levels))[:, None]
        median = scatter[..., levels.index(0.5), None]
        noise = (scatter - median) * np.sqrt(1 - kept**2)[..., None]
        reach = np.hypot(noise, np.sqrt(unknown)[..., None] * scores)
        quantiles = centre[..., None] + median + np.sign(scores) * reach
        from_logs = np.exp(quantiles.clip(max=_MAX_LOG)) - _LOG_OFFSET
        quantiles = np.where(self.logged[..., None], from_logs, quantiles)

        # Duan's smearing turns the mean of the logarithm into that of the value. A series without
        # any residual gets NaN, and so the fallback.
        smearing = nan_mean(np.exp(residuals.clip(max=_MAX_LOG)))[:, None]
        from_logs = np.exp((centre + unknown.clip(max=1) / 2).clip(max=_MAX_LOG)) * smearing
        mean = np.where(self.logged, from_logs - _LOG_OFFSET, centre + nan_mean(residuals)[:, None])
        return Forecast(self.size * mean, self.size[..., None] * quantiles, levels)
