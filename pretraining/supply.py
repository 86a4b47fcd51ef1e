"""Draw the examples of pretraining while the network learns, and divide them into batches.

A part is a dict of tensors that holds one window of each series of a group.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from forecastle.models.neural.session import tensors
from forecastle.models.pretrained.priornet.memory import MISSING
from pretraining.examples import draw_examples

_GROUPS_PER_TASK = 20  # each task has its own seed, so the number of workers changes no example

Seed = tuple[int, ...]
Shapes = list[dict[str, list[int]]]


def rounds_of_examples(
    seeds: Iterable[Seed], groups: int, device: str, workers: int
) -> Iterator[list[dict[str, Tensor]]]:
    """Yield the parts of ``groups`` groups for each seed. One worker is the calling process."""
    firsts = range(0, groups, _GROUPS_PER_TASK)
    tasks = [
        ((*seed, first), min(groups - first, _GROUPS_PER_TASK))
        for seed in seeds
        for first in firsts
    ]
    parallel = {
        "num_workers": workers,
        "worker_init_fn": _use_one_thread,
        "prefetch_factor": math.ceil(len(firsts) / workers) + 1,
    }
    options = parallel if workers > 1 else {}
    loader = DataLoader(_PackedExamples(), batch_size=None, sampler=tasks, **options)
    drawn = (_unpacked(values.to(device), shapes) for values, shapes in loader)
    for _ in range(len(tasks) // len(firsts)):
        yield [part for parts in itertools.islice(drawn, len(firsts)) for part in parts]


def batches(
    parts: list[dict[str, Tensor]], passes: int, size: int, random: np.random.Generator
) -> Iterator[tuple[float, list[dict[str, Tensor]]]]:
    """Yield each batch, together with the share of the round that comes before it.

    On a CPU, a batch is ``size`` parts, which need no padding. On a GPU, it is as many windows in
    one padded part, since starting an operation there takes longer than running it.
    """
    pool = padded(parts) if parts[0]["rest"].is_cuda else None
    count = len(parts) if pool is None else len(pool["rest"])
    order = np.concatenate([random.permutation(count) for _ in range(passes)])
    splits = np.array_split(order, max(passes * len(parts) // size, 1))
    for done, rows in enumerate(splits):
        if pool is None:
            yield done / len(splits), [parts[row] for row in rows]
        else:
            index = torch.from_numpy(rows).cuda()
            yield done / len(splits), [{name: each[index] for name, each in pool.items()}]


def padded(parts: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    """Join parts into one. Shorter histories gain steps at the start that attention ignores."""
    size, joined = len(parts[0]["rest"]), {}
    for name, first in parts[0].items():
        width = max(part[name].shape[-1] for part in parts)
        shape = (size * len(parts), *first.shape[1:-1], width)
        joined[name] = first.new_full(shape, MISSING if name == "absent" else 0)
        for rows, part in zip(joined[name].split(size), parts, strict=True):
            rows[..., width - part[name].shape[-1] :] = part[name]
    return joined


def _use_one_thread(worker: int) -> None:
    threadpool_limits(1)


class _PackedExamples(Dataset):
    def __getitem__(self, task: tuple[Seed, int]) -> tuple[Tensor, Shapes]:
        """Return a task's examples as one flat tensor, which is quick to send, and the shapes."""
        parts = [tensors(arrays, "cpu") for arrays in draw_examples(*task)]
        values = torch.cat([each.flatten().float() for part in parts for each in part.values()])
        return values, [{name: list(each.shape) for name, each in part.items()} for part in parts]


def _unpacked(values: Tensor, shapes: Shapes) -> list[dict[str, Tensor]]:
    pieces = iter(values.split([math.prod(shape) for part in shapes for shape in part.values()]))
    parts = [{name: next(pieces).view(shape) for name, shape in part.items()} for part in shapes]
    return [part | {"lead": part["lead"].long()} for part in parts]
