"""Use PyTorch without leaving a trace in the host program."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from forecastle.models.base import Task
from forecastle.resources import ForkSafeLock, resolve_device

# PyTorch's seed and thread count belong to the process, so threads take turns.
_TURN = ForkSafeLock()


@contextlib.contextmanager
def torch_session(task: Task) -> Iterator[str]:
    """Set the seed, threads, type and gradients of PyTorch for a while, and yield the device."""
    with _TURN, warnings.catch_warnings(action="ignore"):
        import torch

        device = resolve_device(task.device)
        threads = torch.get_num_threads()
        accelerators = (
            [] if device == "cpu" else [torch.cuda.current_device() if device == "cuda" else 0]
        )
        with torch.random.fork_rng(accelerators, device_type="mps" if device == "mps" else "cuda"):
            torch.default_generator.manual_seed(task.seed)
            if accelerators:
                getattr(torch, device).manual_seed(task.seed)
            dtype, strictness = torch.get_default_dtype(), torch.get_deterministic_debug_mode()
            if device == "cuda":  # Otherwise the same seed can give different weights.
                torch.set_deterministic_debug_mode(strictness or "warn")
            torch.set_num_threads(task.threads)
            torch.set_default_dtype(torch.float32)
            try:
                with torch.enable_grad():
                    yield device
            finally:
                torch.set_deterministic_debug_mode(strictness)
                torch.set_default_dtype(dtype)
                torch.set_num_threads(threads)


def tensors(arrays: dict[str, np.ndarray], device: str) -> dict[str, Any]:
    """Turn arrays into tensors on a device. Real numbers and booleans become float32."""
    import torch

    kinds = {"f": np.float32, "b": np.float32}
    return {
        name: torch.from_numpy(np.ascontiguousarray(array, kinds.get(array.dtype.kind))).to(device)
        for name, array in arrays.items()
    }


def weights_of(network: Any) -> dict[str, np.ndarray]:
    """Return a copy of the weights as arrays, which belong to no device."""
    return {
        name: value.detach().cpu().numpy().copy() for name, value in network.state_dict().items()
    }


def load_weights(network: Any, weights: dict[str, np.ndarray]) -> None:
    import torch

    network.load_state_dict({name: torch.tensor(value) for name, value in weights.items()})
