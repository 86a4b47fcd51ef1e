"""A real notebook shows a progress bar, and the results as tables and pictures."""

import nbformat
from nbclient import NotebookClient

from tests.samples import ROOT

CELLS = {
    "imports": "from tests.samples import CHEAP, TimeSeriesPredictor, seasonal",
    "predictor": "predictor = TimeSeriesPredictor(prediction_length=7)\n"
    "predictor.fit(data := seasonal(), hyperparameters=CHEAP)",
    "leaderboard": "predictor.leaderboard()",
    "backtest": "predictor.backtest(data, num_windows=2)",
    "plot": "predictor.plot(data, predictor.predict(data))",
}


def test_a_notebook_shows_progress_and_rich_results(tmp_path, monkeypatch):
    for name in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.delenv("MPLBACKEND")  # A notebook brings its own.
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, CELLS.values())))
    NotebookClient(notebook, resources={"metadata": {"path": ROOT}}).execute()
    outputs = {name: cell.outputs for name, cell in zip(CELLS, notebook.cells, strict=True)}

    for name, word in [("predictor", "PanelETS"), ("leaderboard", "weight"), ("backtest", "WQL")]:
        assert word in outputs[name][-1]["data"]["text/html"]
    assert 'Fitting models <progress value="4" max="4">' in str(outputs["predictor"])
    assert sum("image/png" in each.get("data", {}) for each in outputs["plot"]) == 1
    assert "warn" not in str(outputs).lower()
