import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from forecastle import DataError, TimeSeriesPredictor
from forecastle.planning import recommend_orders, replay_orders
from tests.samples import table

DATES = pd.date_range("2024-01-01", periods=9)
COSTS = {"holding_cost": 0.2, "shortage_cost": 1.0}


def paths_of(**demand):
    """Each item's is ``[step, sample]``."""
    parts = {k: pd.DataFrame(np.array(v, float), DATES[: len(v)]) for k, v in demand.items()}
    return pd.concat(parts, names=["item_id", "timestamp"])


def stock_of(**on_hand):
    return pd.DataFrame({"item_id": list(on_hand), "on_hand": list(on_hand.values())})


def played(demand, stock, arrivals, first):
    """One path, step by step: the units held and the sales lost from the step ``first`` on."""
    held = lost = 0
    for step, wanted in enumerate(demand):
        sold = min(stock := stock + arrivals[step], wanted)
        stock -= sold
        if step >= first:
            held, lost = held + stock, lost + wanted - sold
    return held, lost


@settings(max_examples=60)
@given(
    st.integers(0, 10**6),
    st.integers(0, 3),
    st.integers(1, 3),
    st.integers(1, 4),
    st.integers(0, 9),
)
def test_the_order_is_the_best_of_all_that_could_be_placed(seed, lead, review, pack, least):
    random = np.random.default_rng(seed)
    demand, on_hand = (
        random.poisson(random.uniform(0.3, 5), (lead + review, 20)),
        random.integers(9),
    )
    due, holding = random.poisson(0.7, lead + review), random.choice([0.05, 0.3, 2])
    incoming = pd.DataFrame({"item_id": "a", "timestamp": DATES[: len(due)], "quantity": due})
    options = [order for order in range(0, 70, pack) if order == 0 or order >= least]
    arrivals = [due + order * (np.arange(len(due)) == lead) for order in options]
    outcomes = np.array(
        [[played(path, on_hand, each, lead) for path in demand.T] for each in arrivals]
    )
    terms = {"lead_time": lead, "review_period": review, "pack_size": pack, "min_order": least}

    def order(**goal):
        return recommend_orders(paths_of(a=demand), stock_of(a=on_hand), incoming, **terms, **goal)

    costs = (outcomes.mean(1) @ [holding, 1]).round(9)
    assert order(holding_cost=holding, shortage_cost=1)["order"].item() == options[costs.argmin()]
    served, row = (outcomes[..., 1] == 0).mean(1), order(service_level=0.9).iloc[0]
    assert row["order"] == options[(served >= 0.9).argmax()]
    assert row["stockout_chance"] == pytest.approx(1 - served[(served >= 0.9).argmax()])


def test_sales_that_are_lost_before_the_order_arrives_are_not_ordered():
    row = recommend_orders(paths_of(a=[[10], [10], [10]]), stock_of(a=4), lead_time=2, **COSTS).loc[
        "a"
    ]
    assert row[["order", "lost_before_arrival", "expected_demand"]].tolist() == [10, 16, 30]


def test_less_is_ordered_where_the_rest_would_stay_on_the_shelf():
    first = np.arange(1, 21)
    paths = paths_of(ending=[first, *[0 * first] * 8], lasting=[first] * 9)
    orders = recommend_orders(paths, stock_of(ending=0, lasting=0), lead_time=0, **COSTS)["order"]
    assert orders.to_dict() == {"ending": 8, "lasting": 17}


def test_a_column_of_a_stock_file_overrules_the_keyword(tmp_path):
    (tmp_path / "stock.csv").write_text("Item ID,On hand,pack_size\n7,0,12\n8,0,\n")
    paths = paths_of(a=[[5]], b=[[5]]).rename({"a": 7, "b": 8})
    orders = recommend_orders(paths, tmp_path / "stock.csv", lead_time=0, service_level=0.9)
    assert orders["order"].to_dict() == {7: 12, 8: 5}


@pytest.mark.parametrize(
    ("stock", "terms", "message"),
    [
        (stock_of(b=1), {}, 'stock names "b", which has no paths'),
        (stock_of(a=-1), {}, '"a" has a on_hand that is not a number of at least 0'),
        (stock_of(a=1), {"lead_time": -1}, '"a" has a lead_time that is not a number'),
        (stock_of(a=1), {"lead_time": 2}, '"a" has paths of 2 steps.*prediction_length=3'),
        (stock_of(a=1), {"service_level": 95}, "not between 0 and 1: 95"),
        (stock_of(a=1), {"service_level": None}, "neither a service_level"),
        (stock_of(a=1), COSTS, "both a service_level and costs"),
        (pd.concat([stock_of(a=1)] * 2), {}, '"a" has several rows'),
    ],
)
def test_bad_input_names_the_item(stock, terms, message):
    terms = {"lead_time": 1, "service_level": 0.9, **terms}
    with pytest.raises(DataError, match=message):
        recommend_orders(paths_of(a=[[1], [1]]), stock, **terms)


@pytest.fixture(scope="module")
def backtest():
    data = table(dict(enumerate(np.random.default_rng(0).poisson(40, (25, 100)))))
    predictor = TimeSeriesPredictor(prediction_length=4, verbosity=0)
    return predictor.backtest(data, 20, 1, num_samples=200, hyperparameters={"PanelETS": {}})


def test_a_replay_meets_the_service_level_with_less_stock_than_a_rule_of_cover(backtest):
    ours, rule = replay_orders(backtest, lead_time=2, service_level=0.8).to_dict("records")
    assert ours["service_level"] == pytest.approx(0.8, abs=0.06)
    assert ours["stock"] < rule["stock"] / 2


def replayed_on(times):
    def own(paths, stock, incoming):
        return recommend_orders(paths, stock, incoming, lead_time=2, service_level=0.8)["order"]

    sales = np.random.default_rng(0).poisson(50, len(times))
    data = pd.DataFrame({"item_id": "tea", "timestamp": times, "target": sales})
    predictor = TimeSeriesPredictor(
        prediction_length=4, eval_metric_seasonal_period=1, clean=False, verbosity=0
    )
    result = predictor.backtest(data, 5, 1, num_samples=50, hyperparameters={"Average": {}})
    return replay_orders(result, lead_time=2, service_level=0.8, policies={"own": own})


@pytest.fixture(scope="module")
def daily_replay():
    return replayed_on(pd.date_range("2020-01-01", periods=40))


@pytest.mark.parametrize(
    "times",
    [
        *(
            pytest.param(pd.date_range("2020-01-01", periods=40, freq=freq), id=freq)
            for freq in ("W-MON", "W-SUN", "W-THU", "2W-SAT", "MS", "ME", "BME", "QE", "SME", "h")
        ),
        pytest.param(pd.date_range("2023-02-01", periods=40, freq="W", tz="CET"), id="zone"),
        pytest.param(pd.date_range("2020-01-01 12:00", periods=40, freq="W"), id="noon"),
        pytest.param(np.arange(40), id="numbers"),
    ],
)
def test_a_replay_does_not_depend_on_how_the_steps_are_dated(times, daily_replay):
    pd.testing.assert_frame_equal(replayed_on(times), daily_replay, rtol=0.01)


def test_a_replay_refuses_a_backtest_of_several_targets():
    data = table({"a": np.arange(40.0)}).assign(price=2.0)
    predictor = TimeSeriesPredictor(target=["target", "price"], prediction_length=3, verbosity=0)
    result = predictor.backtest(data, 3, 1, num_samples=9, hyperparameters={"Naive": {}})
    with pytest.raises(DataError, match="one target"):
        replay_orders(result, lead_time=1, service_level=0.9)


def test_a_replay_counts_the_costs_of_ones_own_policy(backtest):
    def never(paths, stock, incoming):
        return pd.Series(0, stock["item_id"])

    row = replay_orders(backtest, lead_time=0, policies={"never": never}, **COSTS).loc["never"]
    assert row["cost"] == row["lost"] == backtest.forecasts.query("step == 1")["target"].sum()
    assert row["fill_rate"] == 0


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"lead_time": 4}, "paths of 4 steps.*prediction_length=5"),
        ({"lead_time": 10**13}, "paths of 4 steps"),
        ({"lead_time": 10**400}, "paths of 4 steps"),
        ({"cover": 10**400}, "cover must be"),
        ({"cover": np.inf}, "cover must be"),
        ({"cover": -1}, "cover must be"),
        ({"review_period": 10**13}, "step of its backtest"),
    ],
)
def test_a_replay_refuses_sizes_before_it_allocates(backtest, terms, message):
    with pytest.raises(ValueError, match=message):
        replay_orders(backtest, service_level=0.9, **{"lead_time": 1, **terms})


@pytest.mark.parametrize("name", ["lead_time", "review_period", "pack_size", "min_order"])
@pytest.mark.parametrize("size", [1e19, 10**400], ids=["beyond int64", "beyond float"])
def test_an_absurd_size_is_refused_as_a_keyword_and_as_a_column(name, size):
    paths, terms = paths_of(a=[[1], [1]]), {"lead_time": 1, **COSTS}
    with pytest.raises(DataError, match=f"{name} above the limit"):
        recommend_orders(paths, stock_of(a=1), **terms | {name: size})
    column = pd.Series([size], dtype=object)
    with pytest.raises(DataError, match=f"{name} above the limit"):
        recommend_orders(paths, stock_of(a=1).assign(**{name: column}), **terms)
