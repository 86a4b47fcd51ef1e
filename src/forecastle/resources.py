"""What the machine offers: time, cores and devices."""

from __future__ import annotations

import collections
import contextlib
import functools
import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from forecastle.errors import check_choice

# A container sees its limit in one of these, under version 2 or version 1 of control groups.
_MEMORY_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
DEVICES = ("auto", "cpu", "cuda", "mps")
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Deadline:
    """The time by which a model's ``fit`` should return.

    A model that trains in a loop checks ``passed``, or plans its work by ``remaining``.
    ``Deadline.after(seconds)`` makes a deadline, and ``Deadline()`` is one that never passes.

    Parameters
    ----------
    at
        The moment in seconds, on the clock of ``time.monotonic``.

    Attributes
    ----------
    remaining : float
        The seconds left. They are infinite without a limit, and negative after the deadline.
    passed : bool
        Whether the time is up.

    Examples
    --------
    >>> Deadline().remaining
    inf
    >>> Deadline.after(0).passed
    True
    >>> Deadline.after(3600).share(0.5).remaining <= 1800
    True
    """

    at: float = math.inf

    @classmethod
    def after(cls, seconds: float | None) -> Deadline:
        return cls() if seconds is None else cls(time.monotonic() + seconds)

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle the deadline as the remaining time, since another machine has another clock."""
        return Deadline.after, (self.remaining,)

    @property
    def remaining(self) -> float:
        return self.at - time.monotonic()

    @property
    def passed(self) -> bool:
        return self.remaining <= 0

    def share(self, fraction: float) -> Deadline:
        """Return the deadline that comes after ``fraction`` of the remaining time."""
        return Deadline.after(max(self.remaining, 0.0) * fraction)


class _Fork:
    """Records whether this process was forked after OpenMP was loaded.

    Such a child inherits OpenMP's pool without its threads, and would wait for them forever.
    """

    stranded = False

    @classmethod
    def note(cls) -> None:
        cls.stranded = any(name in sys.modules for name in ("torch", "lightgbm"))


def _after_fork(action: Callable[[], None]) -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=action)


_after_fork(_Fork.note)


class ForkSafeLock:
    """A process-wide reentrant lock, which a forked child inherits unlocked."""

    def __init__(self) -> None:
        self._renew()
        _after_fork(self._renew)

    def _renew(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *error: object) -> None:
        with contextlib.suppress(RuntimeError):  # a fork inside the block replaced the lock
            self._lock.release()


def usable_cpus(requested: int | None = None) -> int:
    """Return the smallest of the request, the process's CPU affinity and the container's quota."""
    return min(_cpu_count(os.getpid()), requested or sys.maxsize)


@functools.cache
def _cpu_count(process: int) -> int:
    """Count the cores once in each process, since a small forecast asks several times."""
    import joblib

    return 1 if _Fork.stranded else int(joblib.cpu_count())


@functools.cache
def usable_memory() -> float:
    """Return the smallest of the machine's, the container's and the process's limit, in bytes."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError, ImportError):  # not on Windows
        import resource

        limits += [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
        limits += [resource.getrlimit(resource.RLIMIT_AS)[0]]
    for file in _MEMORY_LIMIT_FILES:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    return min(limit for limit in limits if limit > 0)


@functools.lru_cache(maxsize=1)
def _thread_pools(num_modules: int) -> Any:
    """Find the native thread pools. That is slow, and only an import can bring a new one."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().lib_controllers


@contextlib.contextmanager
def capped_threads(cpus: int) -> Iterator[None]:
    """Cap the OpenMP pools inside a block. Only the thread that set a limit can lift it.

    BLAS gets one thread. The matrices are small, and its threads stall each other on a busy
    machine, so the cores go to ``map_in_threads`` instead.
    """
    with contextlib.ExitStack() as stack:
        with _pools_lock:
            for pool in _thread_pools(len(sys.modules)):
                most = 1 if pool.user_api == "blas" else cpus
                if (threads := pool.num_threads or 0) > most:
                    pool.set_num_threads(most)
                    stack.callback(pool.set_num_threads, threads)
        stack.callback(_allowed_threads.reset, _allowed_threads.set(cpus))
        yield


_pools_lock = ForkSafeLock()
_allowed_threads: ContextVar[int] = ContextVar("allowed_threads", default=1)
_in_pool: ContextVar[bool] = ContextVar("in_pool", default=False)


def allowed_threads() -> int:
    """Return the threads that the enclosing ``capped_threads`` allows, or else 1."""
    return 1 if _in_pool.get() else _allowed_threads.get()


def map_in_threads(
    work: Callable[[_Item], _Result], items: Sequence[_Item], threads: int
) -> Iterator[_Result]:
    """Map NumPy work over items in threads, in order. Only a few results are held at a time.

    Each thread has the caller's context, such as its verbosity, and starts no threads of its own.
    """
    if min(threads, len(items)) < 2 or _in_pool.get():
        yield from map(work, items)
        return

    def alone(item: _Item) -> _Result:
        _in_pool.set(True)
        return work(item)

    with ThreadPoolExecutor(threads) as pool:
        pending: collections.deque[Future[_Result]] = collections.deque()
        for item in items:
            pending.append(pool.submit(copy_context().run, alone, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


def resolve_device(device: str) -> str:
    """Turn "auto" into a device that exists, and refuse one that does not. May import torch."""
    check_choice("device", device, DEVICES)
    if device == "cpu":
        return device
    import torch

    present = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    if present["cuda"] and _Fork.stranded:
        try:
            torch.cuda.init()
        except RuntimeError as error:  # CUDA cannot be used in a child once its parent has used it.
            if device == "cuda":
                raise ValueError(
                    'device="cuda" cannot be used in a process that was forked after its parent '
                    'had used the GPU. Load the predictor after the fork, or pass device="auto".'
                ) from error
            present["cuda"] = False
    if device == "auto":
        # Batches are small and some likelihoods lack Metal kernels, so "mps" is by request only.
        return "cuda" if present["cuda"] else "cpu"
    if not present[device]:
        raise ValueError(
            f'device="{device}" was asked for, but PyTorch finds no such device on this machine. '
            'Pass device="auto" or device="cpu".'
        )
    return device
