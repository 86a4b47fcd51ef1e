"""The benchmarks reach into the library, so a renamed function can break them unnoticed."""

import importlib
import pkgutil

import pytest

import benchmarks
from benchmarks.ablation.parts import PARTS


@pytest.mark.parametrize("part", PARTS, ids=lambda part: part.name)
def test_the_ablation_switches_off_functions_that_exist(part):
    assert callable(pkgutil.resolve_name(f"forecastle.transforms.{part.target}"))


def test_every_benchmark_imports():
    for module in pkgutil.walk_packages(benchmarks.__path__, "benchmarks."):
        assert importlib.import_module(module.name).__doc__ or module.ispkg, module.name
