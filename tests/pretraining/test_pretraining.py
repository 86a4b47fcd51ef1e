from dataclasses import replace

import numpy as np
import pytest
import torch

from pretraining.examples import draw_examples
from pretraining.frequencies import FREQUENCIES
from pretraining.scenes import Scene
from pretraining.series import FAMILIES
from pretraining.train import Recipe, Run

TINY = Recipe(
    rounds=3, groups=4, batch_parts=2, encoder_width=16, decoder_width=16, learning_rate=0.02
)


@pytest.mark.parametrize("frequency", FREQUENCIES, ids=lambda each: f"{each.per_year:g} a year")
def test_every_family_gives_finite_series(frequency):
    random = np.random.default_rng(0)
    for name in frequency.families:
        for length in (8, 60, 900):
            values = FAMILIES[name](Scene(random, length, frequency))
            assert values.shape == (length,)
            assert np.isfinite(values).all()


def test_examples_repeat_with_their_seed():
    first, again, other = (draw_examples((seed,), 2)[-1] for seed in (1, 1, 2))
    assert all(np.isfinite(first[name]).all() for name in ("window", "steps", "target"))
    assert all(np.array_equal(first[name], again[name], equal_nan=True) for name in first)
    assert not np.array_equal(first["target"], other["target"])


def test_a_run_that_is_stopped_and_resumed_ends_with_the_same_weights(tmp_path):
    with torch.random.fork_rng([]):
        whole = Run(TINY, tmp_path / "whole", "cpu")
        untrained = whole.error()
        whole.finish()
        Run(TINY, tmp_path / "parts", "cpu").learn_round()
        Run(TINY, tmp_path / "parts", "cpu").finish()
        with pytest.raises(SystemExit, match="another recipe"):
            Run(replace(TINY, seed=1), tmp_path / "parts", "cpu")
    assert whole.error() < untrained
    weights = [
        (tmp_path / name / "weights.safetensors").read_bytes() for name in ("whole", "parts")
    ]
    assert weights[0] == weights[1]
