"""Keep the predictor that was last saved in a folder loaded, across updates and rollbacks."""

from __future__ import annotations

import asyncio
import threading
from pathlib import Path

from forecastle import log
from forecastle.places import Place
from forecastle.predictor import TimeSeriesPredictor
from forecastle.storage.folder import MANIFEST


class LatestPredictor:
    """Loads the predictor again whenever its manifest changes, as it does with every save.

    A new predictor replaces the old one only once it is ready, and a request keeps the one that it
    began with. While the folder cannot be loaded, the old one stays and ``is_stale`` is true.
    """

    def __init__(self, folder: Place, trusted: bool) -> None:
        self._folder, self._trusted, self._lock = folder, trusted, threading.Lock()
        # The manifest is read before the predictor, so that a save between the two is not missed.
        self._manifest = self._read_manifest()
        self._load()

    def _read_manifest(self) -> bytes | None:
        try:
            return (self._folder / MANIFEST).read_bytes()
        except OSError:  # Loading says what is wrong.
            return None

    def _load(self) -> None:
        predictor = TimeSeriesPredictor.load(self._folder, trusted=self._trusted)
        predictor.verbosity = 1
        predictor.persist()
        self.predictor, self.is_stale = predictor, False
        log.info(f'Loaded the predictor in "{self._folder}".')

    def _refresh(self, retry: bool) -> None:
        with self._lock:
            try:
                if (manifest := self._read_manifest()) != self._manifest or retry:
                    self._manifest = manifest
                    self._load()
            except Exception as error:  # No fault of a new save may stop the service.
                if not self.is_stale:
                    log.warning(f"The service keeps the predictor that it has loaded: {error}")
                self.is_stale = True

    def for_request(self) -> TimeSeriesPredictor:
        """Return the predictor. From a local folder, it includes every save that has finished.

        An object store is only polled, since a request should not wait for the network.
        """
        if isinstance(self._folder, Path):
            self._refresh(retry=False)
        return self.predictor

    async def poll(self, seconds: float) -> None:
        """Look for a new save at intervals, and try again to load one that has failed."""
        while True:
            await asyncio.sleep(seconds)
            await asyncio.to_thread(self._refresh, retry=self.is_stale)
