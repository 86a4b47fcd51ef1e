"""A predictor's folder in an object store, which has neither locks nor renaming.

Each writer begins the names of its files with a prefix of its own, and then replaces the index,
which is one object. No two writers share a file, so none can spoil another's save, and the last
index wins. The prefix is not a folder, since a store keeps a folder whose files are deleted.
"""

from __future__ import annotations

import contextlib
import uuid
from collections.abc import Collection, Iterator

from forecastle.places import Place, Remote, files_in, writing
from forecastle.resources import Deadline
from forecastle.storage.folder import MANIFEST, MARKER, NEVER, Folder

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

    def _removable(self, replaced: Collection[str]) -> set[str]:
        """Return the files of the indexes that were ``replaced``, and those long abandoned."""
        times = {name: file.mtime_ns for name, file in files_in(self.path).items() if file.mtime_ns}
        cutoff = max(times.values(), default=0) - _ABANDONED_NS  # by the store's own clock
        abandoned = [name for name in times if times[name] < cutoff]
        return {*replaced, *abandoned}.difference(self.files_of(MANIFEST))


def folder_at(place: Place) -> Folder:
    return Bucket(place) if isinstance(place, Remote) else Folder(place)
