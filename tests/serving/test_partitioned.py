import os

import fsspec
import numpy as np
import pandas as pd
import pytest

from forecastle import DataError, TimeSeriesDataFrame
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


def overwrite_unnoticed(table, path):
    """Replace a file, and keep its size and its date."""
    before = path.stat()
    table.to_parquet(path, compression=None)
    assert path.stat().st_size == before.st_size
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.parametrize("changed", ["history", "known", "static"])
def test_a_change_that_keeps_the_size_and_the_date_of_a_file_is_seen(changed, tmp_path):
    history, future = shop().get_model_inputs_for_scoring(7, KNOWN)
    predictor = fit(history, {"Naive": {}}, settings={"known_covariates_names": KNOWN})
    tables = {"history": history, "known": future, "static": history.static_features}
    for name, table in tables.items():
        table.reset_index().to_parquet(tmp_path / name, compression=None)

    def run():
        source, known, static = (tmp_path / name for name in tables)
        (output,) = predictor.predict_partitioned(
            source, tmp_path / "out", known, static_features=static
        )
        return output.stat().st_ino

    first = run()
    assert run() == first
    # Two swapped values leave the statistics in the file's footer as they were.
    table = tables[changed].reset_index()
    column = table.select_dtypes(float).columns[0]
    table.loc[[1, 2], column] = table.loc[[2, 1], column].array
    overwrite_unnoticed(table, tmp_path / changed)
    assert run() != first


def test_a_change_is_seen_in_a_store_that_has_no_dates(tmp_path):
    store, top, rows = fsspec.filesystem("memory"), tmp_path.name, seasonal(1).reset_index()
    predictor = fit(rows, {"Naive": {}})
    for _ in range(2):
        rows["target"] += 1
        store.pipe(f"/{top}/sales.parquet", rows.to_parquet(compression=None))
        (output,) = predictor.predict_partitioned(f"memory://{top}/sales.parquet", tmp_path)
        np.testing.assert_allclose(pd.read_parquet(output)["mean"], predictor.predict(rows)["mean"])


@pytest.mark.parametrize("kind", [int, str])
@pytest.mark.parametrize("in_folders", ["history", "known"])
def test_an_id_in_the_name_of_a_folder_has_the_type_of_the_fit(kind, in_folders, tmp_path):
    data = shop(4)[["target", "price"]].reset_index()
    data["item_id"] = ("40063813339" + data["item_id"].str[1:]).astype(kind)
    history, future = TimeSeriesDataFrame(data).get_model_inputs_for_scoring(7, ["price"])
    predictor = fit(history, {"LinearWindow": {}}, settings={"known_covariates_names": ["price"]})
    for name, table in {"history": history, "known": future}.items():
        folders = ["item_id"] if name == in_folders else None
        table.reset_index().to_parquet(tmp_path / name, partition_cols=folders)
    outputs = predictor.predict_partitioned(
        tmp_path / "history", tmp_path / "out", tmp_path / "known"
    )
    written = pd.concat(map(pd.read_parquet, outputs))
    np.testing.assert_allclose(written["mean"], predictor.predict(history, future)["mean"], 1e-5)


def two_part_tables():
    """Return the history and the future prices of two shops with the same items."""
    rows = shop(4)[["target", "price"]].reset_index()
    number = rows.pop("item_id").str[1:].astype(int)
    rows = rows.assign(shop=number // 2, item=np.where(number % 2, "tea", "rye"))
    is_future = rows["timestamp"] > rows["timestamp"].max() - pd.Timedelta(days=7)
    return rows[~is_future], rows[is_future].drop(columns="target")


@pytest.mark.parametrize("folders", [None, ["shop"], ["item"], ["shop", "item"]])
@pytest.mark.parametrize("given", [None, ["shop", "item"]])
def test_an_id_of_two_parts_is_that_of_the_fit(folders, given, tmp_path):
    history, future = two_part_tables()
    static = pd.DataFrame({"shop": [0, 1], "area": [30.0, 80.0]})
    frame = TimeSeriesDataFrame(history, static, ["shop", "item"])
    predictor = fit(frame, {"LinearWindow": {}}, settings={"known_covariates_names": ["price"]})
    history.to_parquet(source := tmp_path / "in", partition_cols=folders)
    future.to_parquet(known := tmp_path / "known", partition_cols=["shop"])
    static.to_parquet(tmp_path / "static")
    predictor.predict_partitioned(
        source, tmp_path / "out", known, static_features=tmp_path / "static", id_column=given
    )
    written = TimeSeriesDataFrame(tmp_path / "out", id_column=["shop", "item"])
    expected = predictor.predict(frame, future)["mean"]
    np.testing.assert_allclose(written["mean"].reindex(expected.index), expected, 1e-5)


def test_a_split_series_with_an_id_of_two_parts_is_refused(tmp_path):
    history, _ = two_part_tables()
    predictor = fit(TimeSeriesDataFrame(history, id_column=["shop", "item"]), {"Naive": {}})
    history.assign(half=history.index % 2).to_parquet(tmp_path / "in", partition_cols=["half"])
    with pytest.raises(DataError, match=r'"\d.(tea|rye)" is split'):
        predictor.predict_partitioned(tmp_path / "in", tmp_path / "out")


def test_future_rows_in_the_files_are_the_known_covariates(tmp_path):
    data = TimeSeriesDataFrame(shop(4)[["target", "price"]].reset_index())
    history, future = data.get_model_inputs_for_scoring(7, ["price"])
    predictor = fit(history, {"LinearWindow": {}}, settings={"known_covariates_names": ["price"]})
    with pytest.raises(DataError, match="Pass known_covariates"):
        predictor.predict_partitioned(partitioned(history, tmp_path / "past"), tmp_path / "out")
    source = partitioned(pd.concat([history, future]).sort_index(), tmp_path / "in")
    predictor.predict_partitioned(source, tmp_path / "out")
    expected = predictor.predict(history, future)["mean"]
    np.testing.assert_allclose(pd.read_parquet(tmp_path / "out")["mean"], expected, 1e-5)


def assortment(kind):
    """Return rows with launches, their future prices, and a lifecycle that links the files."""
    starts = {0: 0, 1: 0, 2: 20, 3: 25, 4: 30, 5: 66, 6: 67}
    dates = pd.date_range("2024-01-01", periods=77)
    rows = pd.concat(
        pd.DataFrame({"item_id": kind(item), "timestamp": dates[start:], "price": 2.0}).assign(
            target=lambda part, item=item: np.minimum(part.index + 1, 9.0) * (item + 5)
        )
        for item, start in (starts | {7: 70, 8: 70}).items()
    )
    is_past = rows["timestamp"] < dates[70]
    lifecycle = [
        {"item_id": 0, "end": dates[72]},
        {"item_id": 5, "predecessor": 0, "share": 0.5},
        {"item_id": 6, "launch": dates[67]},
        {"item_id": 7, "launch": dates[72], "predecessor": 5},
        {"item_id": 8, "launch": dates[73]},
    ]
    return TimeSeriesDataFrame(rows[is_past]), rows[~is_past].drop(columns="target"), lifecycle


@pytest.mark.parametrize("kind", [int, str])
def test_launches_and_successors_rest_on_other_files(kind, tmp_path):
    history, future, lifecycle = assortment(kind)
    settings = {"known_covariates_names": ["price"], "lifecycle": pd.DataFrame(lifecycle)}
    predictor = fit(history, {"Naive": {}}, settings=settings)
    source = partitioned(history, tmp_path / "in")
    future.to_parquet(known := tmp_path / "known")
    for factor in (1, 2):  # The second run changes only the file of a predecessor.
        history.loc[history.item_ids[:1], "target"] *= factor
        history.loc[history.item_ids[:2]].reset_index().to_parquet(source / "0.parquet")
        predictor.predict_partitioned(source, tmp_path / "out", known)
        written = pd.read_parquet(tmp_path / "out").set_index(["item_id", "timestamp"])
        expected = pd.DataFrame(predictor.predict(history, future))
        pd.testing.assert_frame_equal(written.sort_index(), expected.sort_index())


def test_a_successor_with_an_id_of_two_parts(tmp_path):
    history, future = two_part_tables()
    frame = TimeSeriesDataFrame(history, id_column=["shop", "item"])
    lifecycle = pd.DataFrame([{"item_id": frame.item_ids[3], "predecessor": frame.item_ids[0]}])
    lifecycle.loc[1] = frame.item_ids[0], None
    lifecycle["end"] = [None, future["timestamp"].min()]
    settings = {"known_covariates_names": ["price"], "lifecycle": lifecycle}
    predictor = fit(frame, {"Naive": {}}, settings=settings)
    history.to_parquet(source := tmp_path / "in", partition_cols=["shop"])
    future.to_parquet(known := tmp_path / "known")
    predictor.predict_partitioned(source, tmp_path / "out", known)
    written = TimeSeriesDataFrame(tmp_path / "out", id_column=["shop", "item"])["mean"]
    expected = predictor.predict(frame, future)["mean"]
    np.testing.assert_allclose(written.sort_index(), expected.sort_index())


def test_a_coming_item_needs_a_row_where_folders_name_the_items(tmp_path):
    data = seasonal(2)
    lifecycle = pd.DataFrame([{"item_id": "next", "predecessor": "s0"}])
    predictor, rows = fit(data, settings={"lifecycle": lifecycle}), data.reset_index()
    rows.to_parquet(source := tmp_path / "in", partition_cols=["item_id"])
    with pytest.raises(ValueError, match="row with a blank target"):
        predictor.predict_partitioned(source, tmp_path / "out")
    rows[-1:].assign(item_id="next", target=np.nan).to_parquet(source, partition_cols=["item_id"])
    predictor.predict_partitioned(source, tmp_path / "out")
    written = pd.read_parquet(tmp_path / "out/item_id=next")
    np.testing.assert_allclose(written["mean"], predictor.predict().loc["next", "mean"])
