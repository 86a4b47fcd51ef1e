import pandas as pd
import pytest

from tests.automl.faulty import Plain
from tests.samples import fit, seasonal

PRESET = """train_budget = {}
[hyperparameters]
Naive = {{}}
WindowNet = [{{ max_steps = 40 }}, {{ max_steps = 40, transform = "log" }}]
"""


def fit_within(budget, folder, **arguments):
    (path := folder / "own.toml").write_text(PRESET.format(budget))
    return fit(seasonal(), None, presets=path, num_val_windows=1, **arguments)


def steps(predictor):
    models = predictor.fit_summary()["model_hyperparams"]
    return {name: own["max_steps"] for name, own in models.items() if "WindowNet" in name}


@pytest.mark.parametrize(("budget", "time_limit"), [(1000, None), (0.001, 1000)])
def test_networks_train_in_full_within_the_budget_or_under_a_time_limit(
    tmp_path, budget, time_limit
):
    predictor = fit_within(budget, tmp_path, time_limit=time_limit)
    assert steps(predictor) == {"WindowNet": 40, "WindowNet_2": 40}


def test_a_small_budget_leaves_one_shortened_network_and_repeats_exactly(tmp_path):
    first, second = (fit_within(0.001, tmp_path) for _ in range(2))
    assert steps(first) == {"WindowNet": 8}
    pd.testing.assert_frame_equal(
        *(each.predict(seasonal(), model="WindowNet") for each in (first, second)), check_exact=True
    )


def test_a_network_that_is_skipped_takes_nothing_from_the_budget(tmp_path):
    skipped = "{ fine_tune = true, fine_tune_steps = 1_000_000, ag_args = { optional = true } }"
    (path := tmp_path / "own.toml").write_text(
        f"forecast_slack = 1\n{PRESET.format(1000)}PriorNet = {skipped}"
    )
    predictor = fit(seasonal(), None, presets=path, num_val_windows=1)
    assert steps(predictor) == {"WindowNet": 40, "WindowNet_2": 40}


@pytest.mark.parametrize("limit", [40, 1000])
def test_a_model_without_a_backtest_stops_training_in_time_for_its_trial_forecast(limit):
    """A model that is late is stopped, and all of its training would be lost."""
    given = []

    class Patient(Plain):
        def fit(self, panel, deadline):
            given.append(deadline.remaining)

    fit(seasonal(), {Patient: {}}, skip_model_selection=True, time_limit=limit)
    assert 0.5 * limit < given[0] < 0.97 * limit - 3
