"""The predictor's docstrings name every parameter, and their examples run."""

import copy
import doctest
import inspect
import re

import pytest

from forecastle import TimeSeriesPredictor

METHODS = {
    name: method
    for name, method in inspect.getmembers(TimeSeriesPredictor, inspect.isroutine)
    if not name.startswith("_")
}


def run_examples(documented, names):
    examples = doctest.DocTestParser().get_doctest(
        inspect.getdoc(documented), names, documented.__name__, None, None
    )
    assert not doctest.DocTestRunner().run(examples, clear_globs=False).failed
    return examples.globs


@pytest.fixture(scope="module")
def names_of_the_first_example():
    return run_examples(TimeSeriesPredictor, {})


@pytest.mark.parametrize("name", METHODS)
def test_a_method_is_documented(name, names_of_the_first_example, tmp_path, monkeypatch):
    from matplotlib import pyplot

    monkeypatch.chdir(tmp_path)
    listed = re.findall(r"^\**(\w+)(?: :.*)?\n    \S", inspect.getdoc(METHODS[name]), re.MULTILINE)
    assert set(inspect.signature(METHODS[name]).parameters) - {"self"} <= set(listed)
    names = names_of_the_first_example
    run_examples(METHODS[name], {**names, "predictor": copy.copy(names["predictor"])})
    pyplot.close("all")
