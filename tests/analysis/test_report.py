import json
import re
import shutil

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from forecastle import TimeSeriesDataFrame
from forecastle.analysis.report import chart
from tests.samples import LOCAL, fit, seasonal, shop, table

SCRIPT = "</script><script>document.title='run'</script>"
IMAGE = "<img src=x onerror=document.title='run'>"
BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
SOURCE = "name => Bokeh.documents[0].get_model_by_name(name).data"
PIXEL = """([x, y]) => {
    const view = Bokeh.index.roots[0], box = view.canvas_view.el.getBoundingClientRect();
    return [box.left + view.frame.x_scale.compute(x), box.top + view.frame.y_scale.compute(y)];
}"""


def words(path):
    page = path.read_text().split('<script id="figure-data"')[0].split("<body>")[1]
    return " ".join(re.sub("<[^>]+>", " ", page).split())


def charted(path):
    return json.loads(re.search(r'"series-data"[^>]*>(.*?)</script>', path.read_text())[1])


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium")
def test_the_chart_works_in_a_browser_and_text_stays_text(tmp_path):
    rows = shop(3).reset_index().replace({"s0": SCRIPT}).rename(columns={"price": IMAGE}).drop(20)
    rows.loc[40, "target"] = 5000
    history, future = TimeSeriesDataFrame(rows).get_model_inputs_for_scoring(7, [IMAGE])
    predictor = fit(history, settings={"known_covariates_names": [IMAGE]})
    path, problems, requests = predictor.report(history, tmp_path / "r.html", future), [], []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=BROWSER, args=FLAGS).new_page()
        page.on("pageerror", problems.append)
        page.on("console", lambda line: line.type == "error" and problems.append(line.text))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        expect(page.locator("#name")).to_have_text("total", timeout=60_000)

        page.fill("#search", "<SCRIPT")
        expect(page.locator("#name")).to_have_text(SCRIPT)
        assert page.evaluate(SOURCE, "masked")["y"] == [5000]
        drawn, expected = page.evaluate(SOURCE, "forecast"), predictor.predict(history, future)
        assert drawn["y"][:7] == pytest.approx(expected.loc[SCRIPT]["mean"].tolist(), rel=1e-4)
        first_step = page.locator("#steps tr").first.locator("td").all_inner_texts()
        assert float(first_step[1]) == drawn["y"][0]
        assert drawn["label"][0].startswith(f"{expected.loc[SCRIPT].index[0]:%Y-%m-%d}: forecast")

        top = "Bokeh.documents[0].get_model_by_name('value').end"
        assert page.evaluate(top) > 5000
        page.evaluate(f"Bokeh.documents[0].get_model_by_name('time').start = {drawn['x'][0]}")
        assert page.evaluate(top) < 500

        page.click("#worst a:text('s1')")
        expect(page.locator("#name")).to_have_text("s1")
        drawn = page.evaluate(SOURCE, "forecast")
        page.wait_for_timeout(500)  # for the axes to follow
        page.mouse.move(*page.evaluate(PIXEL, [drawn["x"][3], drawn["y"][3]]))
        expect(page.get_by_text(drawn["label"][3]).first).to_be_visible()

        page.set_viewport_size({"width": 360, "height": 700})
        page.wait_for_timeout(500)
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        assert page.title() == "Forecast of target"
        text = page.inner_text("body")
    assert problems == []
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert all(each in text for each in (IMAGE, "Added 1 missing rows", "Feature importance"))


def test_the_verdict_is_in_the_units_of_the_data(tmp_path):
    # Naive says 100 and misses by 10 on every step. A week ago misses by more, so is no baseline.
    history = np.tile([90, 90, 90, 90, 90, 90, 100], 6)
    train, test = TimeSeriesDataFrame(table({"a": [*history, *[110] * 7]})).train_test_split(7)
    text = words(fit(train, {"Naive": {}}).report(test, tmp_path / "r.html"))
    assert "The forecast is about as good as repeating the last value, and no better." in text
    assert "Average error 10 in the units of target, or 9.1% of the average value" in text
    assert "Bias -9.1% on average 10 too low" in text
    assert "only 7 values" in text
    weekly = TimeSeriesDataFrame(table({"a": np.resize(np.arange(52.0) % 9, 160)}, freq="W"))
    page = fit(weekly[:-7], {"Average": {}}).report(weekly, tmp_path / "r.html")
    assert "repeating the last year" in words(page)
    worse = words(fit(train, {"Zero": {}}).report(test, tmp_path / "r.html"))
    assert "did worse than" in worse
    assert "Coverage 0%" in worse


def test_the_worst_series_is_the_worst_for_its_size(tmp_path):
    noise = np.random.default_rng(0).normal(size=(2, 70))
    data = table({"large": 10_000 + 100 * noise[0], "small": 10 + 3 * noise[1]})
    text = words(fit(data).report(data, tmp_path / "r.html")).split("Worst series")[1]
    assert text.index("small") < text.index("large ")


def test_steps_that_were_learnt_are_not_passed_off_as_a_test(tmp_path):
    train, test = seasonal(12).train_test_split(7)
    predictor = fit(train)
    seen, unseen = (words(predictor.report(data, tmp_path / "r.html")) for data in (train, test))
    assert "had not seen" in unseen
    assert "score_test" in unseen
    assert "validation window" in seen
    assert "score_test" not in seen


def test_a_full_page_says_what_it_leaves_out(tmp_path, monkeypatch):
    monkeypatch.setattr(chart, "_MAX_BYTES", 40_000)
    data = seasonal(100)
    path = fit(data, {"SeasonalNaive": {}}).report(data, tmp_path / "r.html")
    shown = charted(path)
    assert 10 < len(shown) < 100
    assert f"leaves out {101 - len(shown)} series" in words(path)  # One of them is the total.
    assert len(json.dumps(shown, separators=(",", ":"))) < 40_100


def test_an_event_is_marked_on_its_day(tmp_path):
    data = table({"shop": 100 + np.random.default_rng(0).normal(0, 3, 1812)}, start="2019-01-01")
    data.loc[data["timestamp"].dt.strftime("%m-%d") == "12-25", "target"] = 10
    path = fit(data, {"PanelETS": {}}, 14).report(data, tmp_path / "r.html")
    assert [position for position, _ in charted(path)[0]["events"]] == [1812 + 7]


def test_an_incomplete_period_is_among_the_findings(tmp_path):
    weeks = seasonal(1, 200).convert_frequency("W", agg_numeric="sum")
    page = words(fit(weeks).report(weeks, tmp_path / "r.html"))
    assert "the data covers only part of this period" in page


def promoted(count=6, length=200, continuous=False):
    """Return sales that are noise around the effects of a weekday and of one known covariate."""
    data, random = seasonal(count, length, noise=1), np.random.default_rng(1)
    draws = random.random(len(data))
    data["promotion"] = draws if continuous else 1.0 * (draws < 0.3)
    data["target"] += 100 * data["promotion"]
    return data


@pytest.mark.parametrize(
    ("continuous", "baseline"),
    [(False, "by promotion and weekday|on weekday and promotion"), (True, "linear regression on")],
)
def test_the_baseline_knows_the_covariates(continuous, baseline, tmp_path):
    train, test = promoted(continuous=continuous).train_test_split(7)
    settings = {"known_covariates_names": ["promotion"]}
    text = words(fit(train, LOCAL, settings=settings).report(test, tmp_path / "r.html"))
    assert re.search(baseline, text.split("Average error")[0])
    # The noise alone has an error of 2.1, and repeating the last week has one of over 30.
    assert 1.5 < float(re.search(r"whose average error is ([\d.]+)", text)[1]) < 3.5


def test_the_baseline_does_not_learn_the_values_that_it_is_scored_on(tmp_path):
    data = promoted(2)
    data["target"] += 50 * (data.groupby("item_id").cumcount(ascending=False) < 7)
    settings = {"known_covariates_names": ["promotion"]}
    predictor = fit(data.slice_by_timestep(None, -7), LOCAL, settings=settings)
    text = words(predictor.report(data, tmp_path / "r.html"))
    assert float(re.search(r"whose average error is ([\d.]+)", text)[1]) > 30


@pytest.mark.parametrize("settings", [{}, {"hierarchy": ["kind"]}, {"gap": 2}])
def test_the_total_and_the_largest_series_are_tabulated(settings, tmp_path):
    data = shop(6)
    predictor = fit(data, LOCAL, settings=settings)
    path = predictor.report(data, tmp_path / "r.html")
    rows, totals = words(path).split(" change ")[1].split(" These are"), predictor.predict_total()
    assert rows[0].startswith(f"total {totals['mean'].loc[data.item_ids].sum():,.0f} ")
    mean, low, high = totals.loc["s4"].iloc[0][["mean", "0.1", "0.9"]]
    before = data.loc["s4"]["target"].tail(7).sum()
    assert f"s4 {mean:,.0f} {low:,.0f} to {high:,.0f} {before:,.0f} " in rows[0]
    assert "next 7 days" in words(path)
    total = charted(path)[0]
    assert total["id"] == "total"
    assert total["values"] == pytest.approx(data["target"].groupby("timestamp").sum(), rel=1e-4)


def test_the_worst_series_come_with_reasons(tmp_path):
    series = dict(zip("abcd", np.random.default_rng(0).normal(100, 1, (4, 70)), strict=True))
    series["a"][-3:], series["b"][-2], series["c"][-7:] = 0, 400, series["c"][-7:] + 30
    series["e"] = np.resize([0, 0, 0, 0, 5], 70)
    train, test = TimeSeriesDataFrame(table(series)).train_test_split(7)
    page = fit(train, {"Average": {}}).report(test, tmp_path / "r.html").read_text()
    rows = page.split('<table id="worst">')[1].split("</table>")[0]
    reasons = dict(re.findall(r'>(\w)</a>.*?"words">(.*?)<', rows, re.DOTALL))
    assert reasons["a"].startswith("Zeros, in 3 of 7 steps")
    assert reasons["b"].startswith("One value, at 2023-03-11")
    assert reasons["c"].startswith("It ran above the forecast")
    assert reasons["e"].startswith("It is intermittent: 80%")
