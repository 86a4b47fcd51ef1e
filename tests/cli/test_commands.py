import io
import subprocess
import sys
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

from forecastle import TimeSeriesDataFrame, TimeSeriesPredictor
from forecastle.cli.main import main
from tests.planning.test_overrides import type_into
from tests.samples import run_python, seasonal, shop
from tests.serving.test_partitioned import partitioned

QUICK = "--horizon 7 --preset quick.toml"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    seasonal(3).rename(index={"s0": "=1+1"}).to_csv("sales.csv")
    Path("quick.toml").write_text("[hyperparameters]\nNaive = {}\nPanelETS = {}\n")

    def run(line):
        monkeypatch.setattr(sys, "argv", ["forecastle", *line.split()])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, capsys.readouterr().out

    return run


def test_the_installed_command_keeps_progress_off_standard_output(run):
    command = [
        Path(sys.executable).with_name("forecastle"),
        "forecast",
        "sales.csv",
        *QUICK.split(),
    ]
    done = subprocess.run(
        [*command, "--report", "r.html"], capture_output=True, text=True, check=True
    )
    assert pd.read_csv(io.StringIO(done.stdout)).shape == (21, 12)
    assert "Best model" in done.stderr
    assert "Leaderboard" in Path("r.html").read_text()


def test_help_imports_nothing_heavy(tmp_path):
    code = """
import sys
from forecastle.cli.main import app
app(["forecast", "--help"], standalone_mode=False)
assert not {"pandas", "numpy"} & set(sys.modules)
"""
    assert "horizon" in run_python(code, tmp_path)[0]


def test_blas_is_told_not_to_spin_before_numpy_loads_it(tmp_path):
    code = """
import contextlib, os, sys
from forecastle.cli.main import main
sys.argv[1:] = ["--version"]
os.environ.pop("OPENBLAS_THREAD_TIMEOUT", None)
with contextlib.suppress(SystemExit):
    main()
print(os.environ["OPENBLAS_THREAD_TIMEOUT"], "numpy" in sys.modules)
"""
    assert "4 False" in run_python(code, tmp_path)[0]


def test_help_lists_the_main_flags_before_the_others(run):
    text = run("forecast --help")[1]
    order = ["--horizon", "--output", "More on the fit", "--seed", "Reading the file", "--decimal"]
    assert sorted(order, key=text.index) == order
    assert "predict-partitioned" in run("--help")[1]


@pytest.mark.parametrize("line", ["--help", "predict --help"])
def test_help_shows_no_value_for_a_flag_that_takes_none(run, line):
    text = run(line)[1]
    assert "--help" in text
    assert "<bool>" not in text


def test_a_formula_stays_text_in_every_format(run):
    assert run(f"fit sales.csv {QUICK} -o model")[0] == 0
    for suffix in ("csv", "xlsx", "parquet"):
        assert run(f"predict model sales.csv -o out.{suffix}") == (0, "")
    cell = openpyxl.load_workbook("out.xlsx").active["A2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")
    assert pd.read_csv("out.csv")["item_id"][0] == "'=1+1"
    pd.testing.assert_frame_equal(pd.read_excel("out.xlsx"), pd.read_parquet("out.parquet"))


def test_the_reconciliation_can_be_chosen(run):
    shop(6).to_csv("shop.csv"), shop(6).static_features.to_csv("items.csv")
    line = f"fit shop.csv {QUICK} --static items.csv --hierarchy kind -o model --reconciliation"
    assert run(f"{line} mintrace_ols")[0] == 0
    assert TimeSeriesPredictor.load("model").fit_summary(0)["reconciliation"] == "mintrace_ols"
    assert "mintrace_limited" in run(f"{line} top_down")[0]


def test_known_covariates_and_the_leaderboard(run):
    history, future = shop().get_model_inputs_for_scoring(7, ["price"])
    history.to_csv("history.csv"), future.to_csv("future.csv")
    assert run(f"fit history.csv {QUICK} --known price -o model")[0] == 0
    assert "--future" in run("predict model history.csv")[0]
    assert len(run("predict model history.csv --future future.csv")[1].splitlines()) == 57
    assert run("leaderboard model history.csv")[1].split()[:2] == ["model", "score_test"]


def test_an_added_model_a_function_as_the_metric_and_the_breakdowns(run):
    flags = f"{QUICK} --add-model Average --metric sklearn.metrics:max_error"
    header, *rows = run(f"backtest sales.csv {flags} --windows 1 --members")[1].splitlines()
    assert (header.split()[1], rows[-1].split()[0]) == ("max_error", "Average")
    assert run(f"fit sales.csv {flags} -o model")[0] == 0
    board = run("leaderboard model --trusted --by item --plot board.svg")[1]
    assert board.count("Average") == 3
    assert "Average" in Path("board.svg").read_text()
    assert "There is no" in run(f"fit sales.csv {QUICK} --metric math:error -o other")[0]


def test_predict_partitioned(run):
    run(f"fit sales.csv {QUICK} -o model")
    partitioned(seasonal(), Path("in"))
    assert run("predict-partitioned model in out")[0] == 0
    assert len(pd.read_parquet("out")) == 42


def test_inspect(run):
    Path("odd.csv").write_text(
        "Report\n\nday;litres\n13.01.2023;1,5\n14.01.2023;N/A\n15.01.2023;2\n"
    )
    code, output = run("inspect odd.csv")
    assert code == 0
    assert all(
        part in output
        for part in ("2023-01-13 to 2023-01-15", "litres", "day first", "above the header")
    )


def test_inspect_sums_up_the_findings(run):
    data = seasonal(2)
    data.iloc[[5, 30, 90], 0] = -999
    data.to_csv("coded.csv")
    assert 'Found 3 placeholder values ("-999") in 2 series' in run("inspect coded.csv")[1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"forecast nothing.csv {QUICK}", "no file"),
        (f"forecast sales.csv {QUICK} --target taget", 'Did you mean "target"'),
        (f"forecast sales.csv {QUICK} -o out.txt", ".csv, .parquet or .xlsx"),
        (f"forecast sales.csv {QUICK} -o sales.csv", "overwrite"),
        (f"forecast doubt.csv {QUICK}", "--dayfirst or --monthfirst"),
        (f"backtest sales.csv {QUICK} --cutoff 02/03/2023", "could be 2023-03-02 or 2023-02-03"),
        (f"backtest sales.csv {QUICK} --cutoff soon", '"soon"'),
        ("forecast sales.csv --horizon 0", "--horizon"),
        (f"fit sales.csv {QUICK} -o sales.csv", "not a folder"),
        ("predict . sales.csv", "not a saved predictor"),
    ],
)
def test_a_mistake_gives_one_message(run, line, message):
    Path("doubt.csv").write_text("date,y\n01/02/2023,1\n01/03/2023,2\n01/04/2023,3\n")
    code, output = run(line)
    assert code.startswith("Error: ")
    assert message in code
    assert output == ""


def test_a_failed_write_leaves_the_old_output(run, monkeypatch):
    def half_written(table, path, **options):
        Path(path).write_text("half")
        raise OSError("No space left on device")

    Path("out.csv").write_text("old")
    monkeypatch.setattr(pd.DataFrame, "to_csv", half_written)
    assert "No space" in run(f"forecast sales.csv {QUICK} -o out.csv")[0]
    assert [path.read_text() for path in Path().glob("*out.csv*")] == ["old"]


def test_update_tells_how_the_forecast_did_and_can_fail_on_drift(run):
    data = seasonal(3, 84)
    data.slice_by_timestep(None, 70).to_csv("old.csv")
    data.slice_by_timestep(70, 77).to_csv("usual.csv")
    (3 * data.slice_by_timestep(77, None)).to_csv("surge.csv")
    assert run(f"fit old.csv {QUICK} -o model")[0] == 0
    code, text = run("update model usual.csv --fail-on-drift")
    assert (code, "On 21 new values" in text, "Warning" in text) == (0, True, False)
    code, text = run("update model surge.csv --fail-on-drift")
    assert (code, "drifted" in text) == (3, True)
    assert run("update model surge.csv") == (0, "None of the new values had been forecast.\n")
    assert run("update nowhere usual.csv")[0] not in (0, 3)
    assert not Path("nowhere").exists()


def test_order_lines_split_between_two_nights_are_summed(run):
    times = pd.date_range("2024-01-01", periods=24 * 7 * 12, freq="h")
    lines = pd.DataFrame({"product": "tea", "time": times, "quantity": 1})
    lines[:-250].to_csv("old.csv", index=False)
    lines[-250:].to_csv("new.csv", index=False)
    assert run(f"fit old.csv {QUICK} --freq W --aggregate sum -o model")[0] == 0
    assert run("update model new.csv")[0] == 0
    assert list(TimeSeriesPredictor.load("model")._fitted.history.series(0)) == [168] * 12


def test_a_retail_file_with_planned_rows_is_forecast_for_those_dates(run):
    days = pd.date_range("2024-01-01", periods=77)
    index = pd.MultiIndex.from_product([days, [1, 2], ["tea", "jam"]])
    rows = index.to_frame(index=False, name=["date", "store", "item"])
    rows["promo"] = 1 * (rows.index % 13 == 0)
    rows["sales"] = (20 + rows.index % 5 + 9 * rows["promo"]).where(rows["date"] < days[70])
    rows.to_csv("retail.csv", index=False)
    code, text = run(f"forecast retail.csv --target sales {QUICK} --bounds 0 21")
    result = pd.read_csv(io.StringIO(text), parse_dates=["timestamp"])
    assert code == 0
    assert set(result["timestamp"]) == set(days[70:])
    assert len(result.groupby(["store", "item"])) == 4
    assert result["0.9"].max() == 21
    assert "--id" in run("inspect retail.csv --target sales")[1]


def test_totals(run):
    code, text = run(f"forecast sales.csv {QUICK} --total 7")
    assert code == 0
    assert pd.read_csv(io.StringIO(text))["mean"].tolist() == pytest.approx([210, 420, 630], 0.05)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_what_is_read_can_be_edited(run, suffix):
    getattr(pd.read_csv("sales.csv"), f"to_{suffix}")(f"copy.{suffix}", index=False)
    data = TimeSeriesDataFrame.from_path(f"copy.{suffix}")
    data.iloc[0, 0] = -1
    assert data["target"].min() == -1


def test_backtest_prints_the_scores_and_writes_the_forecasts(run):
    code, output = run(f"backtest sales.csv {QUICK} --windows 2 -o rows.csv --report page.html")
    assert code == 0
    assert "SeasonalNaive" in output
    assert len(pd.read_csv("rows.csv")) == 3 * 2 * 7
    assert Path("page.html").exists()


def test_backtest_forecasts_from_the_given_cutoffs(run):
    dates = sorted(pd.read_csv("sales.csv")["timestamp"].unique())
    first, second = dates[40], dates[55]
    code, _ = run(f"backtest sales.csv {QUICK} --cutoff {first} --cutoff {second} -o rows.csv")
    assert code == 0
    assert sorted(pd.read_csv("rows.csv")["cutoff"].unique()) == [first, second]


@pytest.mark.parametrize(
    ("spelling", "flags"),
    [
        ("%d/%m/%Y", "--cutoff 02/03/2023"),
        ("%m/%d/%Y", "--cutoff 03/02/2023"),
        ("%d.%m.%y", "--cutoff 02.03.23"),
        ("%d/%m/%Y", "--cutoff 2023-03-02"),
        ("%Y%d%m", "--cutoff 20230203 --time-format %Y%d%m"),
        ("%Y-%m-%d", "--cutoff 02/03/2023 --dayfirst"),
    ],
)
def test_a_cutoff_is_read_as_the_dates_of_the_file_are(run, spelling, flags):
    seasonal(2).to_csv("spelt.csv", date_format=spelling)
    assert run(f"backtest spelt.csv {QUICK} {flags} -o rows.csv")[0] == 0
    assert set(pd.read_csv("rows.csv")["cutoff"]) == {"2023-03-02"}


@pytest.mark.parametrize(
    ("times", "flags", "expected"),
    [
        (range(202301, 202341), "--cutoff 202310 --time-format yyyyww", "2023-03-06"),
        (range(1981, 2021), "--cutoff 2010", "2010-01-01"),
    ],
)
def test_a_cutoff_may_be_a_week_or_a_year(run, times, flags, expected):
    pd.DataFrame({"time": times, "target": [3, 5] * 20}).to_csv("coded.csv", index=False)
    assert run(f"backtest coded.csv {QUICK} {flags} -o rows.csv")[0] == 0
    assert set(pd.read_csv("rows.csv")["cutoff"]) == {expected}


def test_anomalies_tells_a_scheduler_by_its_exit_code(run):
    run(f"fit sales.csv {QUICK} -o model")
    new = seasonal(3, 73).slice_by_timestep(-3, None)
    new.to_csv("new.csv")
    assert run("anomalies model new.csv --level 0.9999")[0] == 0
    new.iloc[4] += 500
    new.to_csv("new.csv")
    code, output = run("anomalies model new.csv --level 0.9999")
    assert (code, pd.read_csv(io.StringIO(output))["item_id"].tolist()) == (3, ["s1"])


def test_a_saved_predictor_answers_without_a_file(run):
    run(f"fit sales.csv {QUICK} -o model")
    lines = {"predict model --horizon 9": 27, "decompose model": 3 * 77, "impute model": 3 * 70}
    assert {line: len(pd.read_csv(io.StringIO(run(line)[1]))) for line in lines} == lines


def test_plan_goes_to_a_workbook_and_never_loses_its_edits(run):
    Path("stock.csv").write_text("item_id,on_hand\ns1,0\n")
    line = f"plan sales.csv {QUICK} --stock stock.csv --lead-time 1 --service-level 0.9"

    def order():
        return pd.read_excel("plan.xlsx", "Orders")["Order"].item()

    assert run(line)[0] == 0
    before = order()
    type_into("plan.xlsx", "s1", 3, Scale=2)
    assert run(line)[0] != 0
    assert run(f"{line} --overrides plan.xlsx")[0] == 0
    assert order() == pytest.approx(2 * before, abs=1)
