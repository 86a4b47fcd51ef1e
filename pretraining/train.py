"""Pretrain PriorNet. Run it again with the same arguments to resume from the last checkpoint."""

from __future__ import annotations

import argparse
import time
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import safetensors.numpy
import torch
from torch import Tensor

from forecastle.atomic import replacing
from forecastle.models.neural.session import load_weights
from forecastle.models.pretrained.priornet import trainable
from forecastle.models.pretrained.priornet.model import WEIGHTS_FILE
from forecastle.models.pretrained.priornet.network import LEVELS
from forecastle.models.pretrained.priornet.trainable import PriorNetwork, Shape
from forecastle.resources import capped_threads, resolve_device
from pretraining.examples import draw_group
from pretraining.soap import Soap
from pretraining.supply import batches, rounds_of_examples

_VALIDATION_SEED = (2**31,)


@dataclass(frozen=True)
class Recipe:
    """Everything that decides the weights. A round draws new examples and learns from them."""

    start: str = "shipped"  # or a file of weights, or "random" for a new network of the sizes below
    seed: int = 0  # each stage of training needs its own, or it would see the same examples again
    rounds: int = 76
    groups: int = 400  # of windows, in each round
    passes: int = 2  # over each round's examples, which cost about as much to draw as to learn
    batch_parts: int = 16  # of 24 windows each
    learning_rate: float = 1.2e-3
    weight_decay: float = 0.03
    trained_share: float = 1.0  # of the saved weights; the rest is those that the run started from
    encoder_width: int = 320
    encoder_blocks: int = 4
    decoder_width: int = 192
    decoder_blocks: int = 3
    bits: int = 16  # halves the time where the hardware has bfloat16; elsewhere 32 is far quicker

    def rate(self, step: int, progress: float) -> float:
        """A short warm-up, a plateau, and a straight fall over the last two thirds."""
        return self.learning_rate * min(step / 100, 1) * min(1.5 * (1 - progress) + 0.01, 1)


class Run:
    def __init__(self, recipe: Recipe, folder: Path, device: str, workers: int = 1) -> None:
        """With more than one worker, so many processes draw the examples."""
        self.recipe, self.folder = recipe, folder
        self.network = _first_network(recipe).to(device)
        self._first = {name: each.clone() for name, each in self.network.state_dict().items()}
        self.optimizer = Soap(self.network.parameters(), recipe.weight_decay, recipe.bits == 16)
        (unseen,) = rounds_of_examples([_VALIDATION_SEED], recipe.groups // 2 + 1, device, workers)
        # These are copies, since a part is a view that would keep all the others in memory.
        self._validation = [{k: each.clone() for k, each in part.items()} for part in unseen[::4]]
        self.step, self.curve = 0, []
        if (path := folder / "checkpoint.pt").exists():
            saved = torch.load(path, map_location=device, weights_only=True)
            if saved["recipe"] != asdict(recipe):
                raise SystemExit(f'"{folder}" holds a run of another recipe: {saved["recipe"]}.')
            self.network.load_state_dict(saved["network"])
            self.optimizer.load_state_dict(saved["optimizer"])
            self.step, self.curve = saved["step"], saved["curve"]
        seeds = [(recipe.seed, number) for number in range(len(self.curve), recipe.rounds)]
        self._rounds = rounds_of_examples(seeds, recipe.groups, device, workers)

    def finish(self) -> None:
        while len(self.curve) < self.recipe.rounds:
            self.learn_round()

    def learn_round(self) -> None:
        recipe, number, started = self.recipe, len(self.curve), time.process_time()
        examples = next(self._rounds)
        random = np.random.default_rng([recipe.seed, number, 1])
        for done, parts in batches(examples, recipe.passes, recipe.batch_parts, random):
            self.optimizer.zero_grad()
            trainable.loss(*self.network(parts, recipe.bits == 16), _targets(parts)).backward()
            if torch.nn.utils.clip_grad_norm_(self.network.parameters(), 0.3).isfinite():
                self.step += 1
                progress = (number + done) / recipe.rounds
                self.optimizer.advance(recipe.rate(self.step, progress), self.step)
        seconds = time.process_time() - started + (self.curve[-1][0] if self.curve else 0)
        self.curve.append((seconds, self.error()))
        self._save()
        print(f"round {number + 1}: {seconds:,.0f} s, error {self.curve[-1][1]:.4f}", flush=True)

    @torch.no_grad()
    def error(self) -> float:
        """The geometric mean over unseen windows of the quantile loss, in the network's units."""
        examples = _targets(self._validation)
        quantiles = torch.cat([self.network([part])[1] for part in self._validation])
        error = examples["latent"][..., None] - quantiles
        pinball = (error * (error.new_tensor(LEVELS) - (error < 0).float())).mean(-1)
        return ((pinball * examples["weight"]).mean(-1) + 0.01).log().mean().exp().item()

    def _save(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        weights = self.network.state_dict()
        state = {"recipe": asdict(self.recipe), "step": self.step, "curve": self.curve}
        with replacing(self.folder / "checkpoint.pt") as path:
            torch.save(
                {**state, "network": weights, "optimizer": self.optimizer.state_dict()}, path
            )
        halves = {
            name: self._first[name].lerp(each, self.recipe.trained_share).cpu().half().numpy()
            for name, each in weights.items()
        }
        for name in ("weights", f"round_{len(self.curve):03}"):
            with replacing(self.folder / f"{name}.safetensors") as path:
                path.write_bytes(safetensors.numpy.save(halves))
        rows = "".join(f"{seconds:.0f},{error:.5f}\n" for seconds, error in self.curve)
        (self.folder / "curve.csv").write_text("cpu_seconds,error\n" + rows)


def _first_network(recipe: Recipe) -> PriorNetwork:
    torch.manual_seed(recipe.seed)
    if recipe.start == "random":
        with np.errstate(all="ignore"):
            inputs = draw_group(np.random.default_rng(0))[0]
        encoder = (recipe.encoder_width, recipe.encoder_blocks)
        decoder = (recipe.decoder_width, recipe.decoder_blocks)
        return PriorNetwork(Shape.for_inputs(inputs, encoder, decoder))
    stored = safetensors.numpy.load_file(
        WEIGHTS_FILE if recipe.start == "shipped" else recipe.start
    )
    weights = {name: each.astype(np.float32) for name, each in stored.items()}
    network = PriorNetwork(Shape.of(weights))
    load_weights(network, weights)
    return network


def _targets(parts: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    names = ("target", "latent", "weight")
    return {name: torch.cat([part[name] for part in parts]) for name in names}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("pretraining/work"))
    parser.add_argument("--device", default="auto")
    parser.add_argument("--threads", type=int, default=1, help="more can change the last digits")
    parser.add_argument("--workers", type=int, default=1, help="processes that draw the examples")
    for name, default in asdict(Recipe()).items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=type(default), default=default)
    options = vars(parser.parse_args())
    folder, device, threads = (options.pop(name) for name in ("folder", "device", "threads"))
    workers = options.pop("workers")
    torch.set_num_threads(threads)
    torch.set_flush_denormal(True)
    with capped_threads(threads):
        Run(Recipe(**options), folder, resolve_device(device), workers).finish()


if __name__ == "__main__":
    main()
