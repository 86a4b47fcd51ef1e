"""Hugging Face checkpoints of Chronos: find or download one, hold its bytes, and open it safely."""

from __future__ import annotations

import contextlib
import json
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from forecastle.errors import some

Checkpoint = dict[str, np.ndarray]  # the bytes of each file, by its name

_FILES = _CONFIG, _WEIGHTS = "config.json", "model.safetensors"
_SHORT_NAMES = {
    f"bolt_{size}": f"amazon/chronos-bolt-{size}" for size in ("tiny", "mini", "small", "base")
}
# The commit of each repository that is downloaded unless the user names another revision.
_PINNED_REVISIONS = {
    "amazon/chronos-2": "915ec4364a8c2ad819c5cbfaf17fb092943969b0",
    "amazon/chronos-bolt-tiny": "b2a474ce261ca45f27a2113e01fc731cf34f9095",
    "amazon/chronos-bolt-mini": "45d786f01ea3f5a3aa89da750b4ffc276122e111",
    "amazon/chronos-bolt-small": "a910a04544e1ca518777f0ebc30f0ca2a0ea08bb",
    "amazon/chronos-bolt-base": "64e60f42d25e2774fb7b95e1f6ea8d9999d6dcd3",
}
_NAMED_IN_CONFIG = (
    "architectures",
    "model_type",
    "chronos_pipeline_class",
    "dense_act_fn",
    "feed_forward_proj",
    "embedding_model_id",  # Chronos-3 wants the name, and loads that model only to read text
)


def locate(name: str, revision: str | None, download: bool) -> Path | None:
    """Return the folder of a checkpoint, given by its path or by its name on the hub."""
    if Path(name).expanduser().is_dir():
        return Path(name).expanduser()
    import huggingface_hub as hub

    name = _SHORT_NAMES.get(name, name)
    revision = revision or _PINNED_REVISIONS.get(name)
    with contextlib.suppress(ValueError):  # a missing folder is not a valid hub name
        cached = [hub.try_to_load_from_cache(name, file, revision=revision) for file in _FILES]
        if all(isinstance(path, str) for path in cached):
            return Path(str(cached[0])).parent
    if not download:
        return None
    try:
        return Path(str(hub.snapshot_download(name, revision=revision, allow_patterns=[*_FILES])))
    except Exception as error:  # The hub's client raises many kinds, with messages of a page.
        raise OSError(f'"{name}" could not be downloaded ({type(error).__name__}).') from error


def read(folder: Path | Checkpoint | None, name: str) -> Checkpoint:
    if isinstance(folder, dict):  # It was read before.
        return folder
    if folder is None or not all((folder / file).is_file() for file in _FILES):
        raise ValueError(f'"{name}" does not hold {" and ".join(_FILES)}.')
    return {file: np.fromfile(folder / file, np.uint8) for file in _FILES}


def write(checkpoint: Checkpoint, folder: Path) -> None:
    if taken := [file for file in _FILES if (folder / file).exists()]:
        raise FileExistsError(f'"{folder}" holds {taken[0]} already. Choose another folder.')
    folder.mkdir(parents=True, exist_ok=True)
    for file in _FILES:
        checkpoint[file].tofile(folder / file)


def open_network(checkpoint: Checkpoint, network_class: Any) -> Any:
    """Build a network of ``chronos-forecasting``, with its weights in memory as float32."""
    from transformers import AutoConfig

    with tempfile.TemporaryDirectory() as folder, _quiet_transformers():
        checkpoint[_WEIGHTS].tofile(Path(folder, _WEIGHTS))
        config = _architecture(json.loads(checkpoint[_CONFIG].tobytes()))
        if config.get("architectures") != [network_class.__name__]:
            raise ValueError(
                f"The checkpoint holds {some(config.get('architectures') or ['no architecture'])}, "
                f'and this model needs "{network_class.__name__}". Use Chronos for Chronos-Bolt, '
                "Chronos2 for Chronos-2, and Chronos3 for Chronos-3."
            )
        Path(folder, _CONFIG).write_text(json.dumps(config | {"dtype": "float32"}))
        options = {"local_files_only": True, "trust_remote_code": False}
        network = network_class.from_pretrained(
            folder,
            config=AutoConfig.from_pretrained(folder, **options),
            use_safetensors=True,
            ignore_mismatched_sizes=True,  # The check below names them.
            **options,
        )
        _check_weights(network, Path(folder, _WEIGHTS))
        for parameter in network.parameters():
            parameter.data = parameter.data.float().clone()  # no longer mapped from the file
    return network


def _check_weights(network: Any, file: Path) -> None:
    """Raise an error unless each tensor of the network has the values that the file gives it.

    transformers fills in random values for the others. Its own report is not enough, because
    Chronos-Bolt exempts its input and output layers from it.
    """
    from safetensors.torch import load_file

    stored = load_file(file)
    wanted = network.state_dict(keep_vars=True)
    loaded = {  # Tied tensors have several names, and are stored under one of them.
        id(tensor)
        for name, tensor in wanted.items()
        if name in stored and tensor.equal(stored[name].to(tensor.dtype))
    }
    wrong = [name for name, tensor in wanted.items() if id(tensor) not in loaded]
    # A configuration with too few layers would run the first part of the network alone.
    kinds = {re.sub(r"\d+", "", name) for name in wanted}
    unused = [name for name in stored if name not in wanted]
    wrong += [name for name in unused if re.sub(r"\d+", "", name) in kinds]
    if wrong:
        others = f" It holds unused tensors such as {some(unused, 2)}." if unused else ""
        raise ValueError(
            f"The checkpoint's {_WEIGHTS} does not match its {_CONFIG}: the tensors "
            f"{some(wrong, 3)} are missing, surplus, of the wrong shape or not numbers.{others} "
            "Download the checkpoint again, or save the plain network with save_pretrained."
        )


def with_weights_of(checkpoint: Checkpoint, network: Any) -> Checkpoint:
    for parameter in network.parameters():
        parameter.data = parameter.data.cpu().clone()  # out of the optimiser's one vector
    with tempfile.TemporaryDirectory() as folder, _quiet_transformers():
        network.save_pretrained(folder)
        return {**checkpoint, _WEIGHTS: np.fromfile(Path(folder, _WEIGHTS), np.uint8)}


def _architecture(config: dict[str, Any]) -> dict[str, Any]:
    """Keep only a configuration's sizes and switches, since other entries can run remote code."""

    def plain(key: str, value: Any) -> bool:
        if isinstance(value, str):
            return key in _NAMED_IN_CONFIG and bool(re.fullmatch(r"[\w./-]+", value))
        if isinstance(value, dict):
            is_known = key in ("chronos_config", "text_config")
            return is_known and all(plain(*pair) for pair in value.items())
        if isinstance(value, list):
            return key in ("quantiles", "architectures") and all(plain(key, item) for item in value)
        return not re.search("kernel|remote", key)

    return {key: value for key, value in config.items() if plain(key, value)}


@contextlib.contextmanager
def _quiet_transformers() -> Iterator[None]:
    from transformers.utils import logging

    level = logging.get_verbosity()
    bars = logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(level)
        if bars:
            logging.enable_progress_bar()
