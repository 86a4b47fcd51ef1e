"""A folder that several processes use, or that somebody has tampered with."""

import copy
import json
import random

import pytest

from benchmarks.sharing import torment
from forecastle import StorageError, TimeSeriesPredictor
from forecastle.storage.folder import MANIFEST, Folder
from tests.samples import CHEAP, TABULAR, fit, run_python, seasonal

JUNK = [None, -1, 10**30, 0.5, "", "x", [], [[]], {}, True]


@pytest.fixture
def folder(tmp_path):
    fit(seasonal(3), {**CHEAP, **TABULAR}, settings={"path": tmp_path / "saved"})
    return Folder(tmp_path / "saved")


def places(node):
    keys = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    for key in keys:
        yield node, key
        yield from places(node[key])


def test_a_manifest_with_a_valid_checksum_loads_or_is_refused(folder):
    index, draw, refused = folder.read_index(MANIFEST), random.Random(0), 0
    for _ in range(300):
        content = copy.deepcopy(index["content"])
        node, key = draw.choice(list(places(content)))
        if draw.random() < 0.3:
            del node[key]
        else:
            node[key] = draw.choice(JUNK)
        folder.write_index(MANIFEST, content, index["files"])
        try:
            TimeSeriesPredictor.load(folder.path)
        except StorageError:
            refused += 1
    assert refused > 100


def test_a_damaged_file_with_a_valid_checksum_loads_or_is_refused(folder):
    index, draw, refused = folder.read_index(MANIFEST), random.Random(0), 0
    for _ in range(100):
        name = draw.choice(index["files"])
        data = bytearray(folder.get(name))
        at = draw.randrange(min(len(data), 2000))
        data[at : at + draw.choice([1, 9, len(data)])] = draw.randbytes(1)
        other = folder.put(bytes(data), name.rpartition(".")[2])
        content = json.loads(json.dumps(index["content"]).replace(name, other))
        folder.write_index(MANIFEST, content, index["files"])
        try:
            TimeSeriesPredictor.load(folder.path)
        except StorageError:
            refused += 1
    assert refused > 50


def test_writers_and_readers_that_are_killed_lose_nothing(tmp_path):
    tally = torment(tmp_path, rounds=8)
    assert tally["acknowledged_rows"] > 0
    assert tally["lost_rows"] == tally["failed_loads"] == tally["errors"] == 0


def test_a_forked_child_forecasts_as_its_parent_does(folder, tmp_path):
    code = f"""
import os, signal
from forecastle import TimeSeriesPredictor
from tests.samples import seasonal
predictor = TimeSeriesPredictor.load({str(folder.path)!r}, num_cpus=2)
ask = lambda: predictor.predict(seasonal(3), model="DirectTabular", use_cache=False)
first = ask()
if not os.fork():
    signal.alarm(30)
    os._exit(0 if ask().equals(first) else 1)
print(os.wait()[1])
"""
    assert run_python(code, tmp_path)[0].strip() == "0"
