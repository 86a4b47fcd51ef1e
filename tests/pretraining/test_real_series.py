"""Measured series are read from wheels, and mixed in with the synthetic ones."""

import zipfile

import numpy as np
import pandas as pd
import pytest

from pretraining import examples, real_series
from pretraining.frequencies import FREQUENCIES

LEVEL = 1e6  # far from any synthetic series


@pytest.fixture(scope="module")
def packages(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("packages"), np.random.default_rng(0)

    def csv(names, rows, separator):
        values = LEVEL + random.normal(size=(rows, len(names)))
        return pd.DataFrame(values, columns=names).to_csv(sep=separator, index=False)

    with zipfile.ZipFile(folder / "simbench-1.whl", "w") as wheel:
        for kind in ("Load", "RES"):
            wheel.writestr(f"mixed-all-0-sw/{kind}Profile.csv", csv(["time", kind], 4000, ";"))
    with zipfile.ZipFile(folder / "CityLearn-1.whl", "w") as wheel:
        column = "Equipment Electric Power [kWh]"
        wheel.writestr("2022_phase_all/Building_1.csv", csv([column], 1000, ","))
    return str(folder)


@pytest.fixture
def always_real(monkeypatch):
    hourly = next(each for each in FREQUENCIES if each.per_year == 8766)
    monkeypatch.setattr(examples, "draw_frequency", lambda random: hourly)
    monkeypatch.setitem(real_series._RATES, 8766, ("h", 1.0))


@pytest.mark.usefixtures("always_real")
def test_windows_come_from_the_wheels_only_if_they_are_given(packages):
    with np.errstate(all="ignore"):
        real, synthetic = (
            np.nanmedian(examples.draw_group(np.random.default_rng(0), each)[1])
            for each in (packages, "")
        )
    assert synthetic < LEVEL / 2 < real


@pytest.mark.usefixtures("always_real")
def test_a_missing_wheel_is_named(tmp_path):
    with pytest.raises(SystemExit, match="no wheel of simbench"):
        examples.draw_group(np.random.default_rng(0), str(tmp_path))
