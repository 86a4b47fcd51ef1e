"""Save and load a whole fit, undo an update, and checkpoint one that is under way."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from forecastle import log
from forecastle.errors import StorageError, option
from forecastle.fitted import Fitted, TrainedModel
from forecastle.places import Place
from forecastle.resources import Deadline
from forecastle.storage import codec, migration
from forecastle.storage.bucket import folder_at
from forecastle.storage.folder import CHECKPOINT, MANIFEST, NEVER, Folder

LOG_FILE = "log.txt"
_MAX_ATTEMPTS = 50
_DIRECTORY = re.compile(r"(?<![\w/:.])(?:[A-Za-z]:\\|/)(?:[^\s/\\'\"]+[/\\])+")


class StaleError(StorageError):
    """Another writer has saved to the folder since this predictor read or wrote it."""


@contextlib.contextmanager
def locked(path: Place, deadline: Deadline = NEVER) -> Iterator[Folder]:
    """Claim a folder, and keep other writers out of it inside a block. Blocks may nest."""
    folder = folder_at(path)
    folder.claim()
    with folder.locked(deadline):
        yield folder


def save(fitted: Fitted, path: Place, expected: str | None, is_update: bool = False) -> None:
    """Save a fit. With an ``expected`` stamp, refuse to replace a save that has another one.

    The save of an update keeps the version before it, for a rollback.
    """
    with locked(path) as folder:
        _refuse_if_stale(path, expected)
        _write(fitted, folder, expected, is_update)


def _refuse_if_stale(path: Place, expected: str | None) -> None:
    if expected is not None and _saved_stamp(path) not in (None, expected):
        raise StaleError(
            f'Another writer has saved to "{path}" since it was read, and that work would be lost. '
            "Nothing was changed. Run the update again, or load it again, or save elsewhere."
        )


def _saved_stamp(path: Place) -> str | None:
    """Return the stamp of the saved fit, which is new whenever its forecasts may be."""
    if not holds_predictor(path):
        return None
    return folder_at(path).read_index(MANIFEST)["content"].get("stamp")


def latest(fitted: Fitted, path: Place, trusted: bool) -> tuple[Fitted, str]:
    """Return the fit that an update builds on, and the stamp of the save that it will replace.

    That is the saved fit if another writer has changed it. An interrupted fit was never saved, so
    it differs from the save without being older.
    """
    stamp = _saved_stamp(path) or fitted.stamp
    if stamp != fitted.stamp and not fitted.interrupted:
        fitted = load(path, trusted).running_on(fitted.settings.num_cpus, fitted.settings.device)
        log.info(f'"{path}" has changed since it was read, so the update builds on that.')
    return fitted, stamp


def _write(fitted: Fitted, folder: Folder, expected: str | None, is_update: bool) -> None:
    """Write the files, replace the manifest, and then remove what is no longer needed."""
    # A device belongs to a machine, and the predictor may be opened on another.
    settings = replace(fitted.settings, device="cpu" if fitted.settings.device == "cpu" else "auto")
    problems = {
        k: replace(v, reason=_DIRECTORY.sub("", v.reason)) for k, v in fitted.problems.items()
    }
    rest = codec.write(replace(fitted, settings=settings, problems=problems, models={}), folder)
    models = [_write_model(name, model, folder) for name, model in fitted.models.items()]
    files = [file for document in (rest, *models) for file in document.files]
    content: dict[str, Any] = {
        "fingerprint": fitted.fingerprint,
        "stamp": fitted.stamp,
        "fit": rest.content,
        "models": [document.content for document in models],
        "rows": fitted.stored and fitted.stored.fingerprint(),
    }
    if previous := _previous(folder, content, is_update):
        content |= {"previous": previous, "own_files": files}
        files = [*files, *previous["files"]]
    replaced = folder.files_of(MANIFEST) + folder.files_of(CHECKPOINT)
    _refuse_if_stale(folder.path, expected)  # A store has no lock to keep other writers out.
    folder.write_index(MANIFEST, content, files)
    can_resume = False  # The checkpoint of another fit, or of an unfinished one, is kept.
    with contextlib.suppress(StorageError):
        fingerprint = folder.read_index(CHECKPOINT)["content"]["fingerprint"]
        can_resume = fingerprint != fitted.fingerprint or fitted.interrupted
    if not can_resume:
        (folder.path / CHECKPOINT).unlink(missing_ok=True)
    folder.sweep(files, replaced)


def _previous(folder: Folder, content: dict[str, Any], is_update: bool) -> dict[str, Any] | None:
    """Return the index that a rollback of this save is to restore, if there is to be one.

    It is kept inside the manifest, so that both versions change in one step. An update that has
    changed no row does not count, or else running a bad update twice would make it final.
    """
    try:
        index = folder.read_index(MANIFEST)
    except StorageError:
        return None
    saved = index["content"]
    earlier = saved.pop("previous", None)
    key = "rows" if is_update else "stamp"
    if earlier and saved[key] == content[key] and content["rows"]:  # A slim save keeps no rows.
        return earlier
    index["files"] = saved.get("own_files", index["files"])
    return index if is_update else None


def roll_back(path: Place) -> None:
    """Restore the save that the last update replaced, in one step. There is no older one."""
    folder = folder_at(path)
    folder.read_index(MANIFEST)  # A mistyped folder is not created by the lock.
    with folder.locked():
        index = folder.read_index(MANIFEST)
        if (previous := index["content"].get("previous")) is None:
            raise StorageError(
                f'"{path}" has no update to roll back. Only the version before the last update is '
                "kept, until a rollback or a new fit."
            )
        for name in previous["files"]:
            folder.get(name)  # A damaged version must not replace a whole one.
        _refuse_if_stale(path, index["content"]["stamp"])
        folder.write_index(
            MANIFEST, previous["content"], previous["files"], previous["format_version"]
        )
        folder.sweep(previous["files"], index["files"])


def load_previous(path: Place, trusted: bool) -> Fitted | None:
    """Load the fit that a rollback would restore, if there is one."""
    folder = folder_at(path)
    previous = folder.read_index(MANIFEST)["content"].get("previous")
    return previous and _read(folder, previous, trusted)


def holds_predictor(path: Place) -> bool:
    return (path / MANIFEST).exists()


def load(path: Place, trusted: bool) -> Fitted:
    """Load a fit without the lock, so also from a read-only folder. Retry if a save interferes."""
    folder = folder_at(path)
    index, attempts = folder.read_index(MANIFEST), 0
    while True:
        try:
            return _read(folder, index, trusted)
        except (StorageError, FileNotFoundError):
            attempts, failed, index = attempts + 1, index, folder.read_index(MANIFEST)
            if attempts > _MAX_ATTEMPTS or (attempts > 3 and index == failed):
                raise
        if isinstance(path, Path) and os.access(path, os.W_OK) and index != failed:
            with folder.locked():
                return _read(folder, folder.read_index(MANIFEST), trusted)


def _read(folder: Folder, index: dict[str, Any], trusted: bool) -> Fitted:
    """Decode the fit that an index describes, upgrade it, and check its models' states."""
    with _as_damage(folder.path):
        content = index["content"]
        fitted = codec.read(content["fit"], folder, trusted)
        models = {entry["name"]: _read_model(entry, folder, trusted) for entry in content["models"]}
        whole = migration.upgraded_fit(replace(fitted, models=models), index["format_version"])
        whole.resolve(whole.best)
        for model in models.values():
            model.candidate.check_state(model.state)
            if model.window_state is not None:
                model.candidate.check_state(model.window_state)
    return whole


@contextlib.contextmanager
def _as_damage(path: Place) -> Iterator[None]:
    """Report any error from decoding a save as damage, unless it says what is wrong already."""
    try:
        yield
    except (StorageError, ImportError, OSError):
        raise
    except Exception as error:
        raise StorageError(
            f'"{path}" is damaged, or names something that Forecastle does not know: '
            f"{type(error).__name__}: {error}"
        ) from error


def _write_model(name: str, model: TrainedModel, folder: Folder) -> codec.Document:
    """Write a model. Its state holds any pretrained weights, so their local path is left out."""
    settings = dict(model.candidate.hyperparameters)
    if (source := Path(str(settings.get("model_path")))).is_absolute():
        settings["model_path"] = source.name
    candidate = replace(model.candidate, hyperparameters=settings)
    document = codec.write(replace(model, candidate=candidate), folder)
    document.content["name"] = name
    return document


def _read_model(entry: dict[str, Any], folder: Folder, trusted: bool) -> TrainedModel:
    if not isinstance(model := codec.read(entry, folder, trusted), TrainedModel):
        raise TypeError(f'"{entry["name"]}" is not a model')
    return model


class FolderCheckpoints:
    """Keeps finished models beside any earlier save, which stays whole until the fit is done."""

    def __init__(self, path: Place, resume: bool) -> None:
        self._folder, self._resume = folder_at(path), resume
        self._folder.claim()
        self._models: dict[str, TrainedModel] = {}
        self._documents: dict[str, codec.Document] = {}
        self._files: list[str] = []  # those of earlier states too, which are removed with them

    def restore(self, fingerprint: str) -> dict[str, TrainedModel]:
        """Begin the fit with this fingerprint. Return the models that an earlier run finished."""
        self._fingerprint, folder = fingerprint, self._folder
        present = [name for name in (CHECKPOINT, MANIFEST) if (folder.path / name).exists()]
        if not self._resume or not present:
            return {}
        content = (index := folder.read_index(present[0]))["content"]
        if content["fingerprint"] != fingerprint:
            raise StorageError(
                f'The fit in "{folder.path}" had other data or settings, so it cannot be resumed. '
                f"Pass the same ones, or leave out {option('resume', True)} to start afresh."
            )
        models, self._files = {}, index["files"]
        for entry in content["models"]:
            # It stays in the checkpoint even if this run is killed before it gets to the model.
            self._documents[entry["name"]] = codec.Document(entry, [])
            # The caller has passed the candidate again, so its saved form, maybe code, is not read.
            fields = {**entry["value"]["fields"], "candidate": None}
            try:
                with _as_damage(folder.path):
                    bare = {**entry, "value": {**entry["value"], "fields": fields}}
                    models[entry["name"]] = _read_model(bare, folder, trusted=False)
            except codec.UntrustedError:
                log.info(f"{entry['name']} is fitted again, because its checkpoint holds code.")
        return models

    def record(self, models: Mapping[str, TrainedModel]) -> None:
        """Write the models that are new or have changed. A failure is only a warning."""
        folder = self._folder
        try:
            with folder.locked():
                for name, model in models.items():
                    # Another writer's save may have swept the files away.
                    if self._models.get(name) is not model or not all(
                        (folder.path / file).exists() for file in self._documents[name].files
                    ):
                        self._documents[name] = document = _write_model(name, model, folder)
                        self._models[name] = model
                        self._files += document.files
                entries = [document.content for document in self._documents.values()]
                content = {"fingerprint": self._fingerprint, "models": entries}
                folder.write_index(CHECKPOINT, content, self._files)
        except (OSError, StorageError) as error:
            log.warning(f"The fit goes on, but its checkpoint could not be written: {error}")
