"""Imports point one way, and a module keeps to its own private names."""

import ast
import re
from pathlib import Path

import pytest

import forecastle

ROOT = Path(forecastle.__file__).parent
# A module may import from its own entry and from those after it.
LAYERS = """
    __main__ cli service results __init__ dataset planning splitter predictor analysis monitoring
    storage serving automl fitted pipelines settings problem history ensemble postprocess evaluation
    models compat space transforms metrics losses io core resources places atomic log errors
    scoped
""".split()  # noqa: SIM905
OF_LIBRARIES = {"_from_mgr", "_mgr", "_filename", "_exit", "_meta"}  # of pandas, dateutil, os, Dask
OF_LIBRARIES |= {"_ConfigAliases", "_get_all_param_aliases"}  # LightGBM has no public list
MODULES = {path.relative_to(ROOT).as_posix(): path.read_text() for path in ROOT.rglob("*.py")}


def upward_imports(name, source):
    own = LAYERS.index(name.split("/")[0].removesuffix(".py"))
    imported = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{name} has a relative import"
            imported += [f"{node.module}.{each.name}" for each in node.names]
        elif isinstance(node, ast.Import):
            imported += [each.name for each in node.names]
    layers = [each.split(".")[1] for each in imported if each.startswith("forecastle.")]
    return [each for each in layers if each != "__version__" and LAYERS.index(each) < own]


def foreign_private_names(source):
    """Those that are read from another object than ``self``, and that the module never defines."""
    read, defined = set(), set(OF_LIBRARIES)
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.FunctionDef(name=name) | ast.Name(id=name, ctx=ast.Store()):
                defined.add(name)
            case ast.Attribute(value=ast.Name(id="self" | "cls"), attr=name, ctx=ast.Store()):
                defined.add(name)
            case ast.Attribute(value=ast.Name(id="self" | "cls") | ast.Call(ast.Name(id="super"))):
                pass
            case ast.Attribute(attr=name) | ast.alias(name=name):
                read.add(name)
            case ast.Call(func=ast.Name(id="getattr"), args=[_, ast.Constant(value=name), *_]):
                read.add(name)
    return {name for name in read - defined if name.startswith("_") and not name.endswith("__")}


def test_imports_point_one_way():
    found = {name: upward_imports(name, source) for name, source in MODULES.items()}
    assert {name: layers for name, layers in found.items() if layers} == {}
    assert upward_imports("core/x.py", "def f():\n from forecastle import models") == ["models"]


def test_no_module_reads_the_private_names_of_another():
    found = {name: foreign_private_names(source) for name, source in MODULES.items()}
    assert {name: names for name, names in found.items() if names} == {}


@pytest.mark.parametrize("source", ["metric._on()", "from a import _on", "getattr(a, '_on')"])
def test_each_way_to_read_a_private_name_is_seen(source):
    assert foreign_private_names(source) == {"_on"}


def names_in(source):
    """The names that a module's code uses. A local variable's begins with a space."""
    nodes, fields = list(ast.walk(ast.parse(source))), ("attr", "arg", "name", "module")
    found = [getattr(node, each, None) for node in nodes for each in fields]
    local = {f" {node.id}" for node in nodes if isinstance(node, ast.Name)}
    return local | {name for name in found if isinstance(name, str)}


def modules_that_use(pattern):
    """Leave out the public signatures, their checked form, and the list of the saved types."""
    edge = ("predictor.py", "cli/options.py", "settings.py", "storage/")
    return sorted(
        name
        for name, source in MODULES.items()
        if not name.startswith(edge) and any(re.search(pattern, n) for n in names_in(source))
    )


@pytest.mark.parametrize(
    ("pattern", "most"),
    [
        (r"^gap$", 5),  # a local variable of that name is mostly a gap between values
        (r"^(Targets|SeriesId|TARGET_NAME|other_targets|target_columns)$", 5),
        (r"(?i)hierarch|^summing$|^aggregates$", 8),
    ],
    ids=["gap", "several targets", "hierarchies"],
)
def test_a_feature_is_known_in_few_files(pattern, most):
    assert 0 < len(found := modules_that_use(pattern)) <= most, found


def test_order_lines_are_handled_in_one_package():
    """Other modules only hand the lines over, from the reader to the frame and to the history."""
    outside = [name for name in modules_that_use("order_lines") if "order_lines/" not in name]
    assert outside == [
        "history/appending.py",
        "history/stored.py",
        "io/frame.py",
        "io/reading.py",
    ]
