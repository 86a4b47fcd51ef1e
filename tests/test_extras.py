"""The defaults need no extra, and a feature that does says how to install it."""

import re
import sys
import tomllib

import pytest
from typer.testing import CliRunner

from forecastle import FitError, TimeSeriesPredictor
from forecastle.cli.main import app
from tests.samples import ROOT, fit, run_python, seasonal

NAIVE = {"Naive": {}}
OPTIONAL = "bokeh chronos dask distributed fastapi jinja2 mcp psycopg uvicorn"


def command(line):
    CliRunner().invoke(app, line.split(), catch_exceptions=False)


def advice(extra):
    return re.escape(f'pip install ".[{extra}]"') + ".*" + re.escape(f"[{extra}] @ git+")


@pytest.mark.parametrize(
    ("module", "extra", "use"),
    [
        ("bokeh", "report", lambda fitted, data: fitted.report(data, "page.html")),
        ("jinja2", "report", lambda *_: command("forecast absent.csv --horizon 1 --report a.html")),
        ("distributed", "dask", lambda _, data: fit(data, NAIVE, cluster=object())),
        ("bokeh", "report", lambda *_: command("demo")),
        ("psycopg", "postgres", lambda *_: command("inspect postgresql://127.0.0.1:1/a?table=b")),
        ("mcp", "mcp", lambda *_: command("mcp .")),
    ],
)
def test_a_missing_extra_is_named_with_its_command(module, extra, use, monkeypatch, tmp_path):
    fitted = fit(data := seasonal(1), NAIVE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=advice(extra)):
        use(fitted, data)
    assert not list(tmp_path.iterdir())
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert extra in project["optional-dependencies"]


def test_chronos_is_skipped_with_the_same_advice(monkeypatch):
    monkeypatch.setitem(sys.modules, "chronos", None)
    with pytest.raises(FitError, match=advice("chronos")):
        TimeSeriesPredictor(verbosity=0).fit(seasonal(1), presets="bolt_tiny")


def test_the_default_fits_saves_and_plans_without_any_extra(tmp_path):
    seasonal(3).to_csv(tmp_path / "sales.csv")
    code = f"""
import sys
sys.modules.update(dict.fromkeys({OPTIONAL.split()}))
from forecastle.cli.main import app
lines = "fit sales.csv --horizon 7 -o saved", "predict saved -o a.xlsx"
lines += ("plan sales.csv --horizon 7",)
app("forecast sales.csv --horizon 7 --preset instant -q".split(), standalone_mode=False)
assert "sqlalchemy" not in sys.modules  # It would slow down the start.
for line in lines:
    app([*line.split(), "--quiet"], standalone_mode=False)
from forecastle import TimeSeriesPredictor
assert not TimeSeriesPredictor.load("saved").fit_summary()["failed_models"]
"""
    run_python(code, tmp_path, env={"PYTHONPATH": str(ROOT / "src")})
    assert {path.name for path in tmp_path.glob("*.xlsx")} == {"a.xlsx", "plan.xlsx"}
