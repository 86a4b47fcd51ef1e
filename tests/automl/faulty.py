"""Models that go wrong in every way that a real one can."""

import ctypes
import os
import resource
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from forecastle.models import Forecast, Model


class Plain(Model):
    """Leaves its process id in the file ``trace`` whenever it is fitted."""

    def fit(self, panel, deadline):
        if trace := self.hyperparameters.get("trace"):
            with open(trace, "a") as file:
                print(os.getpid(), file=file)
        self.act()

    def act(self):
        pass

    def predict(self, panel, future):
        mean = panel.tail(1).repeat(self.task.horizon, 1)
        return Forecast.normal(mean, 0 * mean + 1, self.task.quantile_levels)


class Raises(Plain):
    def act(self):
        raise ZeroDivisionError("on purpose")


class Crashes(Plain):
    def act(self):
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        ctypes.string_at(0)


class IsKilled(Plain):
    def act(self):
        os.kill(os.getpid(), signal.SIGKILL)


class DiesSlowly(Plain):
    """Its pipes close a moment before it is dead, as those of a large process do."""

    def act(self):
        os.closerange(3, 1024)
        time.sleep(0.2)
        os.kill(os.getpid(), signal.SIGKILL)


class Devours(Plain):
    def act(self):
        np.ones(2**55, np.uint8)


class Hangs(Plain):
    """In native code that holds the GIL, deaf to SIGTERM, with a child and a temporary file."""

    def act(self):
        if Path(self.hyperparameters["trace"]).with_name("cured").exists():
            return
        tempfile.mkstemp()
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        with open(self.hyperparameters["trace"], "a") as file:
            print(subprocess.Popen(["sleep", "600"]).pid, file=file)
        ctypes.PyDLL(None).sleep(600)
