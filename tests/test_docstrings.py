"""Every example in the package's docstrings runs, and the predictor's name every parameter."""

import copy
import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest

import forecastle
from forecastle import TimeSeriesPredictor

SOURCE = Path(forecastle.__file__).parents[1]
MODULES = [
    ".".join(path.relative_to(SOURCE).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((SOURCE / "forecastle").rglob("*.py"))
    if ">>> " in path.read_text()
]
METHODS = {
    name: method
    for name, method in inspect.getmembers(TimeSeriesPredictor, inspect.isroutine)
    if not name.startswith("_")
}


@pytest.mark.parametrize("module", MODULES)
def test_the_examples_run(module, tmp_path, monkeypatch):
    """An example continues from that of its class or else its module, in an empty folder."""
    from matplotlib import pyplot

    runner = doctest.DocTestRunner(False, optionflags=doctest.NORMALIZE_WHITESPACE)
    made = {}  # the names that each docstring's example has defined
    for test in doctest.DocTestFinder().find(importlib.import_module(module)):
        (folder := tmp_path / test.name).mkdir()
        monkeypatch.chdir(folder)
        for name, value in made.get(test.name.rpartition(".")[0], {}).items():
            test.globs[name] = copy.copy(value) if type(value) is TimeSeriesPredictor else value
        runner.run(test, clear_globs=False)
        made[test.name] = test.globs
        pyplot.close("all")
    assert runner.tries
    assert not runner.failures


@pytest.mark.parametrize("name", METHODS)
def test_a_method_of_the_predictor_is_documented(name):
    text, signature = inspect.getdoc(METHODS[name]), inspect.signature(METHODS[name])
    listed = re.findall(r"^\**(\w+)(?: :.*)?\n    \S", text, re.MULTILINE)
    assert set(signature.parameters) - {"self"} <= set(listed)
    assert "Returns\n---" in text or signature.return_annotation == "None"
    assert ">>> " in text
    assert "Any" not in {parameter.annotation for parameter in named_parameters(signature)}


def named_parameters(signature):
    return [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
