"""The secrets in a URL are never shown, and a URL never becomes a local path."""

import nturl2path
import os
from pathlib import Path, PureWindowsPath

import distributed
import fsspec
import pytest
import typer
from typer.testing import CliRunner

from forecastle import DataError, TimeSeriesDataFrame, TimeSeriesPredictor
from forecastle.automl.executors.cluster import connect
from forecastle.cli.arguments import Commands
from forecastle.cli.main import app
from forecastle.cli.server import Tools
from forecastle.places import arrow_path, place_of, redacted
from tests.samples import fit, seasonal

SECRET = "opensesame"
WITH_SECRETS = [
    f"://me:{SECRET}@host/sales",
    f"://me:a/{SECRET}?b#c@host/sales",
    f"://me:a@b/{SECRET}@host/sales",
    f"://{SECRET}@host/sales",
    f"://host/sales?sv=2024&sig={SECRET}%3D",
    f"://me:{SECRET}?x=1@host/sales",
    f"://me:a@{SECRET}?x=1@host/sales",
    f"://me:12/{SECRET}@host/sales",
    f"://me:a@host/sales?user=a@b.org&token={SECRET}",
    f"://host/sales;key={SECRET}",
    f"://host:8080/sales?user=a@b.org&token={SECRET}",
]


class Talkative(fsspec.AbstractFileSystem):
    """Quotes its URL in an error, and in the cause of that error."""

    protocol = "talkative"

    @staticmethod
    def _get_kwargs_from_urls(path):
        return {"url": path}

    def info(self, path, **options):
        url = self.storage_options["url"]
        raise PermissionError(f"No access to {url}") from RuntimeError(f"GET {url}")


@pytest.fixture(scope="module")
def predictor():
    fsspec.register_implementation("talkative", Talkative, clobber=True)
    return fit(seasonal(2), {"Naive": {}})


def messages(error):
    if error is None:
        return ""
    return f"{error} {error!r} {messages(error.__cause__)} {messages(error.__context__)}"


@pytest.mark.parametrize("rest", WITH_SECRETS)
@pytest.mark.parametrize("scheme", ["talkative", "unknown", "https", "simplecache::memory"])
def test_no_error_or_cause_holds_a_secret(predictor, scheme, rest, tmp_path):
    for use in (
        TimeSeriesDataFrame,
        TimeSeriesPredictor.load,
        predictor.save,
        predictor.export_model,
        lambda url: predictor.predict_partitioned(url, tmp_path),
        lambda url: TimeSeriesPredictor().fit(seasonal(2), presets=url),
        Tools(tmp_path).inspect,
    ):
        with pytest.raises((ValueError, OSError)) as caught:
            use(scheme + rest)
        assert SECRET not in messages(caught.value)


@pytest.mark.parametrize("url", [f"me:{SECRET}?*@{{}}", f"{{}}?sig={SECRET}"])
def test_no_secret_reaches_the_files_of_a_save(url, tmp_path):
    url = "memory://" + url.format(f"{tmp_path.name}/saved")
    fit(seasonal(2), {"Naive": {}}, settings={"path": url})
    files = fsspec.filesystem("memory").cat(f"/{tmp_path.name}/**", on_error="omit")
    assert SECRET not in str(files)
    assert f"/{tmp_path.name}/saved/manifest.json" in files


def test_an_error_keeps_its_kind_and_the_rest_of_its_message(predictor):
    with pytest.raises(PermissionError, match=r"No access to talkative://\*\*\*@host"):
        TimeSeriesDataFrame("talkative" + WITH_SECRETS[0])


@pytest.mark.parametrize(
    "text",
    [
        "s3://bucket/sales@2024/a.csv",
        "s3://bucket/hour=10:00/user=a@b.org/a.csv",
        "abfss://container@account.dfs.core.windows.net/sales",
        "hdfs://node:8020/sales",
        "reports/what?.html",
    ],
)
def test_a_path_without_secrets_is_shown_and_used_as_it_is(text):
    assert redacted(text) == str(place_of(text)) == os.fspath(place_of(text)) == text


@pytest.mark.parametrize(
    "start",
    [
        "account.blob.core.windows.net/container",
        "container@account.dfs.core.windows.net",
        "account@localhost:10000/container",
        "account@container",
    ],
)
def test_each_form_of_an_azure_url_gives_a_path_that_begins_with_the_container(start):
    with arrow_path(place_of(f"abfs://{start}/sales/a.csv")) as (_, path):  # opens no connection
        assert path == "container/sales/a.csv"


@pytest.mark.parametrize("scheme", ["tls://", ""])
def test_the_address_of_a_cluster_is_masked(monkeypatch, scheme):
    def refuse(self, address, **options):
        raise OSError(f"Timed out trying to connect to {address}")

    monkeypatch.setattr(distributed, "Client", type("Client", (), {"__init__": refuse}))
    with pytest.raises(OSError, match="scheduler:8786") as caught:  # noqa: SIM117
        with connect(f"{scheme}me:{SECRET}@scheduler:8786"):
            pass
    assert SECRET not in messages(caught.value)


@pytest.mark.parametrize(
    "url",
    ["memory://b/a", Path("memory://b/a"), " memory://b/a", "zip://a::memory://b", "file://b/a"],
)
def test_no_url_leaves_anything_in_the_working_folder(predictor, url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for use in (
        lambda: predictor.report(seasonal(2), url),
        lambda: TimeSeriesPredictor(log_to_file=True, log_file_path=url),
        lambda: Tools(tmp_path).fit("sales.csv", 3, predictor=str(url)),
    ):
        with pytest.raises(ValueError, match=r"URL|another machine"):
            use()
    if isinstance(url, Path) or url.strip().startswith("memory"):
        predictor.save(url)
        assert TimeSeriesPredictor.load("memory://b/a").is_fit
    else:
        with pytest.raises(DataError):
            predictor.save(url)
    assert not list(tmp_path.iterdir())


def test_a_file_url_names_an_absolute_path(tmp_path):
    folder = tmp_path / "my sales"
    assert place_of(folder.as_uri().replace("//", "//localhost")) == folder
    assert place_of(folder.as_uri()) == place_of(Path(folder.as_uri())) == folder


@pytest.mark.parametrize("start", ["file:///", "file://localhost/", "FILE:/"])
def test_a_file_url_may_name_a_windows_drive(monkeypatch, start):
    monkeypatch.setattr("urllib.request.url2pathname", nturl2path.url2pathname)
    place = place_of(f"{start}C:/my%20sales/a@b.csv")
    assert PureWindowsPath(str(place)).parts == ("C:\\", "my sales", "a@b.csv")


@pytest.mark.parametrize("path", ["C:/sales/a.csv", "C://sales/a.csv", "C:\\sales\\a.csv"])
def test_a_windows_drive_is_not_a_scheme(path):
    assert place_of(path) == Path(path)


@pytest.mark.parametrize("flag", ["--output", "--report", "--static", "--lifecycle"])
def test_a_command_shows_no_secret_of_an_option(flag, tmp_path):
    seasonal(2).to_csv(file := tmp_path / "sales.csv")
    url = f"memory://me:{SECRET}@bucket/absent.csv"
    result = CliRunner().invoke(app, ["forecast", str(file), "--horizon", "3", flag, url])
    assert "bucket/absent.csv" in str(result.exception)
    assert SECRET not in result.output + messages(result.exception)


@pytest.mark.parametrize("before", [[], ["forecast", "sales.csv", "--horizon", "3"]])
def test_a_usage_error_shows_no_secret(before):
    commands = typer.Typer(cls=Commands)
    commands.registered_commands = app.registered_commands
    result = CliRunner().invoke(commands, [*before, "memory" + WITH_SECRETS[0]])
    assert "***" in result.output
    assert SECRET not in result.output
