"""PriorNet can read a series as several coarser ones, and can stay close to its first weights."""

import numpy as np
import pandas as pd
import pytest

from forecastle import FitError, TimeSeriesDataFrame
from forecastle.models.pretrained.priornet.model import shipped_weights
from tests.samples import assert_sound, fit, seasonal, shop, table

PLAIN = {"covariate_regressor": None, "read_related_series": False}


def fitted(data, horizon, known=(), **hyperparameters):
    settings = {"known_covariates_names": known, "clean": False}
    return fit(data, {"PriorNet": hyperparameters}, horizon, settings, skip_model_selection=True)


def test_each_weekday_is_forecast_from_its_own_values_alone():
    values = np.random.default_rng(0).normal(100, 5, 143)
    data = TimeSeriesDataFrame(table({"a": values}))
    values[4::7] += 50  # The second step of the horizon falls on this weekday.
    predictor = fitted(data, 10, stride="auto", **PLAIN)
    before = predictor.predict(data)["mean"].to_numpy()
    after = predictor.predict(table({"a": values}))["mean"].to_numpy()
    assert after - before == pytest.approx(50 * (np.arange(10) % 7 == 1), abs=3)


@pytest.mark.parametrize("length", [1, 5, 38])
def test_a_short_series_gets_the_same_forecast_alone_as_among_longer_ones(length):
    history, future = shop().get_model_inputs_for_scoring(9, ["price"])
    predictor = fitted(history, 9, ["price"], stride=7)
    short = history.loc[["s0"]].iloc[-length:].rename(index={"s0": "new"})
    ahead = future.rename(index={"s0": "new"})
    both = TimeSeriesDataFrame(pd.concat([short, history.loc[["s1"]]]))
    short.static_features = both.static_features = history.static_features.rename({"s0": "new"})
    alone = predictor.predict(short, ahead)
    assert_sound(alone)
    assert alone["0.5"].min() > 0
    assert np.allclose(alone, predictor.predict(both, ahead).loc[["new"]], rtol=1e-3)


def test_a_stride_cannot_be_fine_tuned():
    with pytest.raises(FitError, match="not both"):
        fitted(seasonal(), 7, stride=7, fine_tune=True)


def test_a_share_of_the_tuned_weights_moves_that_share_of_the_way():
    moves = []
    for share in (1.0, 0.5):
        predictor = fitted(seasonal(), 7, fine_tune=True, fine_tune_share=share)
        weights = predictor._fitted.models["PriorNet"].state["weights"]
        change = weights["head.weight"].astype(float) - shipped_weights()["head.weight"]
        moves.append(np.abs(change).mean())
    assert moves[1] / moves[0] == pytest.approx(0.5, abs=0.1)
