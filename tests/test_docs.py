"""Each page's Python examples run in order, in a folder that holds the files they name."""

import re

import pytest

from forecastle.automl import presets
from forecastle.metrics.registry import METRICS
from forecastle.models.registry import MODELS
from tests.samples import FAMILIES, KNOWN, ROOT, seasonal, shop

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


RUN_HERE = [page for page in PAGES if examples(page) and page.name != "recipes.md"]


@pytest.mark.parametrize("page", RUN_HERE, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    seasonal(4, 120).to_csv("train.csv")
    sales = shop(4)
    sales[["target", *KNOWN]].to_csv("sales.csv")
    sales.static_features.assign(
        state=list("NNSS"), region=list("abcd"), purpose=list("xyxy")
    ).to_csv("items.csv")
    # The presets' models are tested elsewhere; here small ones stand in for them.
    load = presets.load_preset
    monkeypatch.setattr(
        presets,
        "load_preset",
        lambda name: {**load(name), "hyperparameters": FAMILIES, "num_val_windows": 1},
    )
    names = {}
    for example in examples(page):
        exec(example, names)
    assert not names["predictor"].fit_summary()["failed_models"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(("page", "names"), [("models.md", MODELS), ("metrics.md", METRICS)])
def test_every_name_is_documented(page, names):
    words = set(re.findall(r"\w+", (ROOT / "docs" / page).read_text()))
    assert set(names) <= words
