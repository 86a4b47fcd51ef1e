"""Data, saves and partitions in an S3-compatible store, which runs on the loopback address."""

import logging
import uuid

import boto3
import fsspec
import pandas as pd
import pytest
from fsspec.implementations.dirfs import DirFileSystem
from fsspec.implementations.memory import MemoryFileSystem
from moto.server import ThreadedMotoServer
from pyarrow import fs
from typer.testing import CliRunner

from forecastle import DataError, StorageError, TimeSeriesDataFrame, TimeSeriesPredictor
from forecastle.automl import trainer, updating
from forecastle.cli.main import app
from forecastle.places import files_in, place_of, writing
from forecastle.storage import bucket as buckets
from forecastle.storage.folder import MANIFEST, MARKER, Folder
from tests.samples import fit, seasonal

MODELS = {"Naive": {}, "LinearWindow": {}}


@pytest.fixture(scope="module")
def endpoint():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield "http://{}:{}".format(*server.get_host_and_port())
    server.stop()


@pytest.fixture
def bucket(endpoint, monkeypatch):
    settings = {"ENDPOINT_URL": endpoint, "ACCESS_KEY_ID": "a", "SECRET_ACCESS_KEY": "b"}
    for key, value in (settings | {"REGION": "us-east-1", "EC2_METADATA_DISABLED": "true"}).items():
        monkeypatch.setenv(f"AWS_{key}", value)
    store = fs.S3FileSystem(endpoint_override=endpoint, allow_bucket_creation=True)
    store.create_dir(name := uuid.uuid4().hex)
    return f"s3://{name}"


def put(url, content):
    with writing(place_of(url)) as stream:
        stream.write(content)


def assert_holds(url, predictor):
    pd.testing.assert_frame_equal(TimeSeriesPredictor.load(url).predict(), predictor.predict())


def unnamed_files(url):
    named = buckets.folder_at(place_of(url)).files_of(MANIFEST)
    return set(files_in(place_of(url))) - {MANIFEST, MARKER, *named}


def test_files_and_folders_are_read(bucket):
    rows = (data := seasonal(2)).reset_index()
    put(f"{bucket}/sales.csv", rows.to_csv(index=False).encode())
    for item, own in rows.groupby("item_id"):
        put(f"{bucket}/parts/item_id={item}/0.parquet", own.drop(columns="item_id").to_parquet())
    for name in ("sales.csv", "parts"):
        pd.testing.assert_frame_equal(TimeSeriesDataFrame(f"{bucket}/{name}"), data)
    with pytest.raises(FileNotFoundError, match=f"{bucket}/absent.csv"):
        TimeSeriesDataFrame(f"{bucket}/absent.csv")


def test_a_predictor_lives_there_and_a_copy_of_its_objects_opens_here(bucket, tmp_path):
    data, url = seasonal(), f"{bucket}/predictor"
    fit(data.slice_by_timestep(None, -1), MODELS, settings={"path": url})
    updated = TimeSeriesPredictor.load(url).update(data.slice_by_timestep(-1))
    assert updated.path == url
    assert_holds(url, updated)
    assert not unnamed_files(url)
    for name in files_in(place_of(url)):
        put(tmp_path / name, (place_of(url) / name).read_bytes())
    assert_holds(tmp_path, updated)


def test_an_update_is_rolled_back_and_the_log_lies_elsewhere(bucket, tmp_path, caplog):
    def command(*words):
        return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False).stdout

    data, url, log = seasonal(), f"{bucket}/predictor", tmp_path / "log.sqlite"
    fit(data.slice_by_timestep(None, -2), {"Naive": {}}, settings={"path": url})
    before = TimeSeriesPredictor.load(url).update(data.slice_by_timestep(None, -1))
    assert command("predict", url) == command("predict", url, "--log", log)
    assert "cannot hold a forecast log" in caplog.text
    data.to_csv(tmp_path / "new.csv")
    assert "scored in its place" in command("update", url, tmp_path / "new.csv")
    assert "the issued forecasts" in command("monitor", url, "--log", log)
    command("rollback", url)
    assert_holds(url, before)
    assert not unnamed_files(url)


@pytest.mark.parametrize("resume", [False, True])
@pytest.mark.parametrize("inside", ["", "/team/predictor"])
def test_a_missing_bucket_is_refused_before_the_training(bucket, monkeypatch, inside, resume):
    monkeypatch.setattr(trainer, "train", lambda *_: pytest.fail("The training began."))
    with pytest.raises(OSError, match=r"(?i)bucket"):
        fit(seasonal(), settings={"path": f"{bucket}-absent{inside}"}, resume=resume)


def test_saves_updates_and_new_fits_leave_no_folder_markers_behind(bucket, endpoint):
    client = boto3.Session().client("s3", endpoint_url=endpoint, region_name="us-east-1")
    data, url = seasonal(), f"{bucket}/predictor"

    def markers():
        listed = client.list_objects_v2(Bucket=bucket.removeprefix("s3://"))["Contents"]
        return {each["Key"] for each in listed if each["Key"].endswith("/")}

    predictor = fit(data.slice_by_timestep(None, -1), MODELS, settings={"path": url})
    first = markers()
    predictor.update(data)
    predictor.save(only_best=True)
    fit(data, MODELS, settings={"path": url})
    assert markers() == first


def test_a_save_whose_prefix_is_a_folder_is_read_and_swept(bucket, monkeypatch):
    predictor = fit(seasonal(), MODELS)
    with monkeypatch.context() as patch:
        prefix = f"{uuid.uuid4().hex}/"
        patch.setattr(buckets.Bucket, "__init__", lambda *given: Folder.__init__(*given, prefix))
        predictor.save(bucket)
    assert_holds(bucket, predictor)
    predictor.save(bucket)
    assert not unnamed_files(bucket)


@pytest.mark.parametrize("can_copy", [True, False])
def test_a_store_with_real_folders_takes_saves_and_partitions(tmp_path, can_copy):
    class WorkerForecaster(DirFileSystem):
        """It makes no folder by itself. Like fsspec's SFTP, it may rename and not copy."""

        protocol = "share"
        cachable = False

        def __init__(self):
            super().__init__(str(tmp_path), fsspec.filesystem("file"))

        def copy(self, *paths):
            if not can_copy:
                raise NotImplementedError
            super().copy(*paths)

        def mv(self, old, new):
            super().mv(old, new)

    fsspec.register_implementation("share", WorkerForecaster, clobber=True)
    data, top = seasonal(2), f"share://{tmp_path.name}"
    predictor = fit(data.slice_by_timestep(None, -1), MODELS, settings={"path": f"{top}/saved"})
    assert_holds(f"{top}/saved", predictor.update(data))
    assert [path.name for path in tmp_path.glob("*/saved/**/")] == ["saved", "data"]

    data.reset_index().to_parquet(tmp_path / "in", partition_cols=["item_id"])
    predictor.predict_partitioned(tmp_path / "in", f"{top}/out")
    assert TimeSeriesDataFrame(f"{top}/out").num_items == 2


def test_a_write_that_fails_midway_leaves_the_earlier_object(bucket):
    put(f"{bucket}/file", b"whole")

    def interrupted():
        with writing(place_of(f"{bucket}/file")) as stream:
            stream.write(b"ha")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert place_of(f"{bucket}/file").read_bytes() == b"whole"
    assert list(files_in(place_of(bucket))) == ["file"]


def test_a_failed_save_spoils_nothing_and_is_swept_a_day_later(bucket, monkeypatch):
    first, second = (fit(seasonal(seed=seed), MODELS) for seed in (0, 1))
    first.save(bucket)
    with monkeypatch.context() as patch:
        patch.setattr(buckets.Bucket, "write_index", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            second.save(bucket)
    assert_holds(bucket, first)
    first.save(bucket)
    assert unnamed_files(bucket)
    monkeypatch.setattr(buckets, "_ABANDONED_NS", -1)
    put(f"{bucket}/data/notes.txt", b"not ours")
    first.save(bucket)
    assert unnamed_files(bucket) == {"data/notes.txt"}


def test_a_save_that_another_overtakes_is_whole_though_both_hold_the_same(bucket, monkeypatch):
    slow, quick = (fit(seasonal(seed=seed), MODELS) for seed in (0, 1))
    slow.save(bucket)
    write_index = buckets.Bucket.write_index

    def overtaken(*arguments):
        monkeypatch.setattr(buckets.Bucket, "write_index", write_index)
        quick.save(bucket)  # which sweeps the first save, whose files the slow one has too
        assert_holds(bucket, quick)
        write_index(*arguments)

    monkeypatch.setattr(buckets.Bucket, "write_index", overtaken)
    slow.save(bucket)
    assert_holds(bucket, slow)


def test_an_update_yields_to_a_save_that_was_made_meanwhile(bucket, monkeypatch):
    data, update = seasonal(), updating.update
    own = fit(data.slice_by_timestep(None, -1), MODELS, settings={"path": bucket})
    other = fit(seasonal(seed=1), MODELS)
    monkeypatch.setattr(updating, "update", lambda *given: other.save(bucket) or update(*given))
    with pytest.raises(StorageError, match="Run the update again"):
        own.update(data)
    assert_holds(bucket, other)


def test_partitions_are_forecast_from_the_store_into_it_by_the_command(bucket):
    predictor = fit(data := seasonal(4), MODELS, settings={"path": f"{bucket}/predictor"})
    for item in data.item_ids:
        put(f"{bucket}/in/{item}.parquet", data.loc[[item]].reset_index().to_parquet())
    places = [f"{bucket}/{name}" for name in ("predictor", "in", "out")]
    CliRunner().invoke(app, ["predict-partitioned", *places], catch_exceptions=False)
    expected = predictor.predict()
    pd.testing.assert_frame_equal(TimeSeriesDataFrame(places[2]), expected, rtol=1e-5)

    (place_of(places[1]) / "s0.parquet").unlink()
    outputs = predictor.predict_partitioned(*places[1:])
    assert outputs == [f"{bucket}/out/s{k}.parquet" for k in (1, 2, 3)]
    assert len(files_in(place_of(places[2]))) == 3


@pytest.mark.parametrize("password", ["opensesame", "open/sesame+", "open@ses?a#me 5%", "12/open"])
def test_a_password_of_any_characters_works_and_is_not_shown(bucket, password):
    url = bucket.replace("://", f"://me:{password}@")
    with pytest.raises(StorageError, match=f'"{bucket}/absent" is not a saved predictor'):
        TimeSeriesPredictor.load(f"{url}/absent")
    put(f"{bucket}/in/a@b.parquet", seasonal(1).reset_index().to_parquet())
    outputs = fit(seasonal(1), {"Naive": {}}).predict_partitioned(f"{url}/in", f"{url}/out")
    assert outputs == [f"{bucket}/out/a@b.parquet"]


class Remembering(MemoryFileSystem):
    """Answers from the listings that it has seen, as fsspec's clients of real stores do."""

    protocol = "remembering"

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("remembering://"))

    info, exists, find = (
        getattr(fsspec.AbstractFileSystem, name) for name in ("info", "exists", "find")
    )

    def ls(self, path, detail=True, **options):
        if (path := self._strip_protocol(path)) not in self.dircache:
            self.dircache[path] = super().ls(path, detail=True)
        return [each if detail else each["name"] for each in self.dircache[path]]

    def cp_file(self, source, destination, **options):
        self.pipe_file(destination, self.store[source].getvalue())

    def rm(self, path, **options):
        del self.store[path]


def test_changes_by_others_are_seen_in_a_store_that_keeps_its_listings(tmp_path):
    fsspec.register_implementation("remembering", Remembering, clobber=True)
    cached, direct = (f"{scheme}://{tmp_path.name}" for scheme in ("remembering", "memory"))
    for count in (1, 2):
        predictor = fit(data := seasonal(count), {"Naive": {}})
        predictor.save(f"{direct}/saved")
        assert_holds(f"{cached}/saved", predictor)
        put(f"{direct}/in/{count}.parquet", data.iloc[-70:].reset_index().to_parquet())
        assert len(predictor.predict_partitioned(f"{cached}/in", tmp_path)) == count


def test_other_stores_go_through_fsspec():
    predictor = fit(seasonal(), MODELS, settings={"path": (url := "memory://forecastle/saved")})
    assert_holds(url, predictor)
    with pytest.raises(DataError, match="cannot be opened as an object store"):
        predictor.save("nonsense://forecastle/saved")
    with pytest.raises(ValueError, match="needs a path on the machine"):
        predictor.report(seasonal(), f"{url}/report.html")
