import json
import re
import shutil

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from forecastle import TimeSeriesDataFrame
from forecastle.analysis.report import chart
from tests.samples import fit, seasonal, shop, table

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
        expect(page.locator("#name")).to_have_text("s2", timeout=60_000)  # the largest

        page.fill("#search", "<SCRIPT")
        expect(page.locator("#name")).to_have_text(SCRIPT)
        assert page.evaluate(SOURCE, "masked")["y"] == [5000]
        drawn, expected = page.evaluate(SOURCE, "forecast"), predictor.predict(history, future)
        assert drawn["y"][:7] == pytest.approx(expected.loc[SCRIPT]["mean"].tolist(), rel=1e-4)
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
    assert f"leaves out {100 - len(shown)} series" in words(path)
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
