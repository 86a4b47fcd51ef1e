"""The program that a worker process runs: read a workload, then answer jobs until stopped.

Where there is ``fork``, the process splits in two. The child does the work. The parent only
watches, so that it can clean up even if the child hangs in native code or the fit is killed.
"""

from __future__ import annotations

import contextlib
import ctypes
import os
import pickle
import shutil
import signal
import sys
import tempfile
import time
from pathlib import Path

_PR_SET_CHILD_SUBREAPER = 36  # from linux/prctl.h
_GRACE = 0.3


def main(owner: int) -> None:
    if hasattr(os, "fork"):
        _split(owner)
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    _detach_streams()
    with contextlib.suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")  # if memory runs out, kill this first

    import cloudpickle

    from forecastle.automl.executors.base import NOT_PASSED
    from forecastle.automl.jobs import run_job
    from forecastle.fitted import Failure

    skeleton, arrays = pickle.load(requests)
    workload, reply = pickle.loads(skeleton, buffers=arrays), b""
    while True:
        pickle.dump(reply, replies)
        replies.flush()
        message = pickle.load(requests)
        try:
            reply = cloudpickle.dumps(run_job(pickle.loads(message), workload))
        except Exception as error:
            reply = pickle.dumps(Failure.of(error, NOT_PASSED))


def _split(owner: int) -> None:
    """Fork, and return in the child. The parent waits for it, cleans up and exits."""
    stops: list[int] = []
    signal.signal(signal.SIGTERM, lambda number, frame: stops.append(number))
    scratch = None
    with contextlib.suppress(OSError):  # most jobs need no temporary folder
        scratch = tempfile.mkdtemp(prefix="forecastle-")
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    if not (child := os.fork()):
        os.setpgid(0, 0)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if scratch is not None:
            os.environ["TMPDIR"] = tempfile.tempdir = scratch
        return
    with contextlib.suppress(OSError):
        os.setpgid(child, child)
    _detach_streams()
    ended, status = 0, 0
    while not (ended or stops or os.getppid() != owner):
        time.sleep(0.01)
        ended, status = os.waitpid(child, os.WNOHANG)
    # The pause between the signals lets joblib's helper remove its semaphores.
    for number in (signal.SIGTERM, signal.SIGKILL):
        _signal_and_reap(child, number)
    if scratch is not None:
        shutil.rmtree(scratch, ignore_errors=True)
    code = os.waitstatus_to_exitcode(status)
    os._exit(code if code >= 0 else 128 - code)


def _signal_and_reap(group: int, number: int) -> None:
    until = time.monotonic() + _GRACE
    with contextlib.suppress(OSError):  # nothing is left to signal, or to wait for
        os.killpg(group, number)
        while time.monotonic() < until:
            if not os.waitpid(-1, os.WNOHANG)[0]:
                time.sleep(0.002)


def _detach_streams() -> None:
    null = os.open(os.devnull, os.O_RDWR)
    os.dup2(null, 0)
    os.dup2(null, 1)


if __name__ == "__main__":
    main(int(sys.argv[1]))
