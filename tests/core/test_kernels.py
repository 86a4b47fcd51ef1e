"""The regression and the seasonal profile that the models and the transforms share."""

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from forecastle.core import regression, seasonality


def test_weighted_ridge_slopes_are_those_of_scikit_learn():
    random = np.random.default_rng(0)
    columns, target = random.normal(size=(2, 3, 40)), random.normal(size=(2, 40))
    weights = random.random((2, 40))
    slopes = regression.ridge_slopes(*regression.normal_equations(columns, target, weights), 5.0)
    for k in range(2):
        expected = Ridge(5.0, fit_intercept=False).fit(columns[k].T, target[k], weights[k])
        np.testing.assert_allclose(slopes[k], expected.coef_)


def test_a_column_without_evidence_keeps_its_prior():
    gram, moment = np.array([[[6.0, 0], [0, 0]]]), np.array([[18.0, 0]])
    slopes, covariance = regression.posterior(gram, moment, precision=2.0, mean=np.array([1, 7]))
    np.testing.assert_allclose(slopes, [[2.5, 7]])
    np.testing.assert_allclose(covariance, [[[1 / 8, 0], [0, 1 / 2]]])


def test_rounding_makes_identical_columns_solvable():
    slopes = regression.ridge_slopes(np.ones((1, 2, 2)), np.ones((1, 2)), 0.0, rounding=1e-6)
    np.testing.assert_allclose(slopes, [[0.5, 0.5]], rtol=1e-5)


def test_a_profile_skips_gaps_and_goes_on_from_the_next_step():
    values = np.array([[9, 1, np.nan, 7, 3, np.nan, 8]])
    profile = seasonality.phase_means(values, 3)
    assert profile.tolist() == [[2, 0, 8]]
    assert seasonality.repeated(profile, 2, 4).tolist() == [[0, 8, 2, 0, 8, 2]]


def test_a_weighted_profile_follows_the_heavier_cycle():
    values, weights = np.array([[0.0, 10, 4, 30]]), np.array([[1.0, 1, 3, 0]])
    np.testing.assert_allclose(seasonality.phase_means(values, 2, weights), [[3, 10]])


def test_a_season_does_not_affect_the_slope():
    values = 0.5 * np.arange(10) + np.resize([0, 9, 30], 10)
    assert seasonality.seasonal_slope(values[None], 3).item() == pytest.approx(0.5)
