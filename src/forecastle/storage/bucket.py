"""A predictor's folder in an object store, which has neither locks nor renaming.

Each writer begins the names of its files with a prefix of its own, and then replaces the index,
which is one object. No two writers share a file, so none can spoil another's save, and the last
index wins. The prefix is not a folder, since a store keeps a folder whose files are deleted.
"""

from __future__ import annotations

import contextlib
import uuid
from collections.abc import Iterable, Iterator

from forecastle.places import Place, Remote, files_in, writing
from forecastle.resources import Deadline
from forecastle.storage.folder import CHECKPOINT, MANIFEST, MARKER, NEVER, Folder, is_own_file

_ABANDONED_NS = 24 * 3600 * 10**9  # a younger file that no index names may be a running save's


class Bucket(Folder):
    def __init__(self, path: Remote) -> None:
        super().__init__(path, prefix=f"{uuid.uuid4().hex}-")

    def claim(self) -> None:
        """Write the marker, which also shows at once whether the store can be written to."""
        self.check_writable()
        with writing(self.path / MARKER):
            pass

    @contextlib.contextmanager
    def locked(self, deadline: Deadline = NEVER) -> Iterator[None]:
        yield

    def sweep(self, keep: Iterable[str], replaced: Iterable[str]) -> None:
        """Remove the files of the indexes that were ``replaced``, and those long abandoned."""
        files, replaced = files_in(self.path), set(replaced)
        kept = {*keep, *self.files_of(MANIFEST), *self.files_of(CHECKPOINT)}
        now = max((each.mtime_ns or 0 for each in files.values()), default=0)  # the store's clock
        for name, file in files.items():
            is_abandoned = now - (file.mtime_ns or now) > _ABANDONED_NS
            if name not in kept and is_own_file(name) and (name in replaced or is_abandoned):
                (self.path / name).unlink(missing_ok=True)


def folder_at(place: Place) -> Folder:
    return Bucket(place) if isinstance(place, Remote) else Folder(place)
