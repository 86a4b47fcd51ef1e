"""Threads forecast side by side, and get what they would get alone."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from forecastle import pipelines
from forecastle.models.statistical.panel_models import PanelETS
from tests.samples import fit, seasonal


def test_a_small_request_does_not_wait_for_a_slow_one(monkeypatch):
    predictor = fit(data := seasonal(), {"PanelETS": {}, "PriorNet": {}})
    expected = predictor.predict(data, prediction_length=9, use_cache=False)
    begun, released, predict = threading.Event(), threading.Event(), PanelETS.predict

    def held_up(self, panel, future):
        if len(panel) > 1:
            begun.set()
            assert released.wait(20)
        return predict(self, panel, future)

    monkeypatch.setattr(PanelETS, "predict", held_up)
    with ThreadPoolExecutor(1) as pool:
        slow = pool.submit(predictor.predict, data, prediction_length=9)
        assert begun.wait(20)
        small = predictor.predict(data.loc[["s0"]], quantile_levels=[0.25])
        released.set()
    assert list(small.columns) == ["mean", "0.25"]
    pd.testing.assert_frame_equal(slow.result(), expected)


@pytest.mark.parametrize("cores", [1, 2])
def test_blocks_give_what_one_piece_gives(monkeypatch, cores):
    data = seasonal(23)
    data.iloc[np.arange(40, len(data), 170), 0] *= 9
    predictor = fit(data, {"PanelETS": {}, "LinearWindow": {}}, settings={"num_cpus": cores})
    expected = predictor.predict(data, use_cache=False)
    monkeypatch.setattr(pipelines, "BLOCK_VALUES", 200)
    pd.testing.assert_frame_equal(predictor.predict(data, use_cache=False), expected, rtol=1e-5)
