import pandas as pd
import pytest

from forecastle import DataError
from tests.samples import KNOWN, TABULAR, fit, seasonal, shop


def partitioned(data, folder):
    folder.mkdir()
    for first in range(0, data.num_items, 2):
        data.loc[data.item_ids[first : first + 2]].reset_index().to_parquet(
            folder / f"{first}.parquet"
        )
    return folder


def test_gives_what_predict_gives_with_all_covariates(tmp_path):
    history, future = shop().get_model_inputs_for_scoring(7, KNOWN)
    predictor = fit(history, TABULAR, settings={"known_covariates_names": KNOWN})
    history.static_features.reset_index().to_parquet(static := tmp_path / "static.parquet")
    source, known = partitioned(history, tmp_path / "in"), partitioned(future, tmp_path / "future")
    assert (
        len(predictor.predict_partitioned(source, tmp_path / "out", known, static_features=static))
        == 4
    )
    expected = predictor.predict(history, future).reset_index()
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out"), expected)


def test_a_second_run_does_only_what_is_missing_or_stale(tmp_path):
    data = seasonal()
    predictor, source = fit(data), partitioned(data, tmp_path / "in")
    outputs = predictor.predict_partitioned(source, tmp_path / "out")
    before = [path.stat().st_mtime_ns for path in outputs]
    outputs[0].unlink()
    (data.loc[["s2"]] + 1).reset_index().to_parquet(source / "2.parquet")
    predictor.predict_partitioned(source, tmp_path / "out")
    assert [path.stat().st_mtime_ns == old for path, old in zip(outputs, before, strict=True)] == [
        False,
        False,
        True,
    ]


def test_ids_in_folder_names(tmp_path):
    data = seasonal(2).rename(index={"s0": "007", "s1": "7"})
    data.reset_index().to_parquet(tmp_path / "in", partition_cols=["item_id"])
    outputs = fit(data).predict_partitioned(tmp_path / "in", tmp_path / "out")
    assert [path.parent.name for path in outputs] == ["item_id=007", "item_id=7"]


def test_a_split_series_is_refused_before_anything_is_written(tmp_path):
    data = seasonal()
    source = partitioned(data.slice_by_timestep(None, -5), tmp_path / "in")
    data.loc[["s3"]].slice_by_timestep(-5).reset_index().to_parquet(source / "late.parquet")
    with pytest.raises(DataError, match='"s3" is split'):
        fit(data).predict_partitioned(source, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_other_data_is_never_overwritten(tmp_path):
    data = seasonal()
    source, other = partitioned(data, tmp_path / "in"), partitioned(data, tmp_path / "other")
    for destination, message in ((source, "overlaps"), (other, "not a forecast")):
        with pytest.raises(ValueError, match=message):
            fit(data).predict_partitioned(source, destination)
