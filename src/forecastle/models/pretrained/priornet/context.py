"""From windows of a panel to what PriorNet is told of them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from forecastle.core.covariates import MAX_ONE_HOT, one_hot
from forecastle.core.nanops import centred_mean, zero_filled
from forecastle.core.schema import Feature
from forecastle.models.pretrained.priornet.inputs import Context, Inputs, build_inputs
from forecastle.models.windows.sampling import Windows

_LEVEL_STEPS = 57  # around a value, from whose mean its category's effect is measured
_PRIOR_VISITS = 3  # at which a category's mean counts by half


def inputs_of(windows: Windows, most: int, steps: np.ndarray, reads_known: bool = True) -> Inputs:
    """From at most so many steps of history. A window without any value gets a zero."""
    panel, length = windows.panel, min(most, int(windows.origin.max()))
    values = windows.before(panel.values, length)
    values[np.isnan(values).all(1), -1] = 0
    # Before a series begins, its covariates are as they first were, however long the batch is.
    begun = panel.gather(panel.known, windows.series, windows.steps(-length, 0).clip(0))
    known = np.concatenate([begun, windows.future()], 1)
    context = Context(
        values,
        panel.calendar_time(windows.series, windows.steps(-length, windows.horizon)),
        _as_numbers(known, panel.schema.known if reads_known else (), values),
        _as_numbers(windows.before(panel.past, length), panel.schema.past, values),
        panel.axis.cycles,
        panel.axis.step_length,
    )
    return build_inputs(context, steps)


def _as_numbers(matrix: np.ndarray, features: Sequence[Feature], values: np.ndarray) -> np.ndarray:
    """``[series, column, time]``: a few categories as indicators, and many by their mean target."""
    columns = [one_hot(matrix, features).values.transpose(0, 2, 1)]
    for k, feature in enumerate(features):
        if len(feature.categories or ()) > MAX_ONE_HOT:
            columns.append(_target_encoded(matrix[..., k], values)[:, None])
    return np.concatenate(columns, 1)


def _target_encoded(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A step's own value is left out of its code, or every category would seem to foretell it."""
    departures = values - centred_mean(values, _LEVEL_STEPS, least=0.0)
    departures = np.pad(
        departures, ((0, 0), (0, codes.shape[1] - values.shape[1])), constant_values=np.nan
    )
    seen, departures = ~np.isnan(departures), zero_filled(departures)
    groups = np.nan_to_num(codes, nan=-1).astype(int) + 1
    groups += (groups.max() + 1) * np.arange(len(groups))[:, None]
    groups = np.unique(groups, return_inverse=True)[1].reshape(groups.shape)
    total, visits = (
        np.bincount(groups.ravel(), each.ravel())[groups] for each in (departures, seen)
    )
    return (total - departures) / (visits - seen + _PRIOR_VISITS)
