"""Measured series of electricity use and generation, which are mixed in with the synthetic ones.

They are read from two wheels, which ``make pretrain`` downloads without installing them:

- ``simbench`` holds a year of load and generation profiles, by the quarter of an hour. It is by the
  University of Kassel, TU Dortmund, RWTH Aachen and Fraunhofer IEE, under the Open Database
  License.
- ``citylearn`` holds a year of the hourly electricity use of 17 homes. It is by Vazquez-Canteli,
  Nweye and Nagy, under the MIT licence.
"""

from __future__ import annotations

import functools
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from pretraining.components import Parts
from pretraining.frequencies import Frequency
from pretraining.scenes import Scene

# For each number of steps in a year: pandas' name of the step, and the share of real windows.
_RATES = {365.25: ("D", 0.05), 8766: ("h", 0.15), 17532: ("30min", 0.3), 35064: ("15min", 0.3)}


@dataclass(frozen=True)
class Source:
    """Measured series on the same dates."""

    values: np.ndarray  # [series, step]
    moments: np.ndarray  # [step], in microseconds since 1970

    def draw_story(self, scene: Scene) -> np.ndarray:
        """Return a random stretch of one series, or of a sum of two, and give the scene its dates.

        There are few series, and the sums keep the network from learning them by heart.
        """
        start = scene.random.integers(len(self.moments) - scene.length + 1)
        steps = slice(start, start + scene.length)
        scene.moments = self.moments[steps]
        first, second = self.values[scene.random.integers(len(self.values), size=2), steps]
        first_move, second_move = np.abs(np.diff([first, second])).mean(1) + 1e-9
        return first + scene.chance(0.5) * scene.scale(0.2, 1) * first_move / second_move * second


def draw_source(draw: Parts, frequency: Frequency, packages: str) -> Source | None:
    """Choose where a group of windows comes from. Return None if it is to be synthetic."""
    step, share = _RATES.get(frequency.per_year, ("", 0.0))
    if not packages or not draw.chance(share):
        return None
    sources = _sources(Path(packages), step)
    weights = np.sqrt([len(source.values) for source in sources])
    return sources[draw.random.choice(len(sources), p=weights / weights.sum())]


@functools.cache
def _sources(packages: Path, step: str) -> list[Source]:
    """Average each table to the given step. One that was recorded less often is left out."""
    tables = [table.resample(step).mean() for table in _tables(packages)]
    return [
        Source(table.to_numpy().T, table.index.to_numpy("datetime64[us]").astype(np.int64))
        for table in tables
        if table.notna().all(axis=None)
    ]


@functools.cache
def _tables(packages: Path) -> list[pd.DataFrame]:
    kinds = ("mixed-all-0-sw/LoadProfile.csv", "mixed-all-0-sw/RESProfile.csv")
    profiles = [_read(packages, "simbench", kind, ";")[0] for kind in kinds]
    grid = pd.concat(profiles, axis=1).drop(columns="time")
    grid = grid.loc[:, ~grid.columns.str.contains("qload")]  # reactive power repeats the load
    grid.index = pd.date_range("2016-01-01", periods=len(grid), freq="15min")

    buildings = _read(packages, "citylearn", "2022_phase_all/Building", ",")
    homes = pd.concat([table["Equipment Electric Power [kWh]"] for table in buildings], axis=1)
    homes.index = pd.date_range("2016-07-31 23:00", periods=len(homes), freq="h")
    return [grid, homes]


def _read(packages: Path, package: str, part_of_name: str, separator: str) -> list[pd.DataFrame]:
    wheels = [path for path in packages.glob("*.whl") if path.name.lower().startswith(package)]
    if not wheels:
        raise SystemExit(f'"{packages}" holds no wheel of {package}. Run "make pretrain".')
    with zipfile.ZipFile(wheels[0]) as wheel:
        names = sorted(name for name in wheel.namelist() if part_of_name in name)
        return [pd.read_csv(wheel.open(name), sep=separator) for name in names]
