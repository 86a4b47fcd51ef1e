import os
import re
import shutil
import subprocess

import pytest

from forecastle import TimeSeriesDataFrame
from tests.samples import fit, seasonal, shop

SCRIPT = "<script>document.title='run'</script>"
IMAGE = "<img src=x onerror=document.title='run'>"
BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium")
def test_a_browser_shows_ids_and_names_as_text(tmp_path):
    rows = shop(3).reset_index().replace({"s0": SCRIPT}).rename(columns={"price": IMAGE}).drop(20)
    data = TimeSeriesDataFrame(rows)
    history, future = data.get_model_inputs_for_scoring(7, [IMAGE])
    page = fit(history, settings={"known_covariates_names": [IMAGE]}).report(
        history, tmp_path / "r.html", future
    )
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        BROWSER,
        *flags,
        f"--user-data-dir={tmp_path / 'profile'}",
        "--dump-dom",
        page.as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout

    assert "<title>Forecast of target</title>" in dom
    assert "<script" not in dom
    assert "&lt;script&gt;document.title" in dom
    assert "&lt;img src=x" in dom
    assert re.findall(r'(?:src|href)="(.{15})', dom) == ["data:image/png;"] * 4
    sections = (
        "Added 1 missing rows",
        "Leaderboard",
        "Ensemble weights",
        "Coverage",
        "Worst series",
        "Feature importance",
    )
    assert all(section in dom for section in sections)


def test_steps_that_were_learnt_are_not_passed_off_as_a_test(tmp_path):
    train, test = seasonal(40).train_test_split(7)
    predictor = fit(train)
    seen, unseen = (
        predictor.report(data, tmp_path / "r.html").read_text() for data in (train, test)
    )
    assert "score_test" in unseen
    assert "score_test" not in seen
    assert len(re.findall(r"<td>s\d+</td>", seen)) == 10
