from dataclasses import replace

import numpy as np
import pytest
import torch
from safetensors.numpy import load_file

from forecastle.models.pretrained.priornet.model import shipped_weights
from pretraining.examples import draw_examples
from pretraining.frequencies import FREQUENCIES
from pretraining.panels import draw_panel
from pretraining.scenes import Scene
from pretraining.series import FAMILIES
from pretraining.supply import padded, rounds_of_examples
from pretraining.train import Recipe, Run

TINY = Recipe(
    start="random",
    bits=32,  # 16 is many times slower on a CPU without bfloat16
    rounds=3,
    groups=4,
    batch_parts=2,
    encoder_width=16,
    decoder_width=16,
    learning_rate=0.02,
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


def test_a_run_starts_from_the_shipped_weights(tmp_path):
    with torch.random.fork_rng([]):
        network = Run(replace(TINY, start="shipped"), tmp_path, "cpu").network
    for name, tensor in network.state_dict().items():
        np.testing.assert_array_equal(tensor, shipped_weights()[name])


def test_the_saved_weights_can_stay_close_to_the_first(tmp_path):
    moves = []
    for share in (1.0, 0.25):
        with torch.random.fork_rng([]):
            run = Run(replace(TINY, rounds=1, trained_share=share), tmp_path / str(share), "cpu")
            run.finish()
        moves.append(load_file(run.folder / "weights.safetensors")["head.bias"])  # it starts at 0
    assert moves[0].any()
    np.testing.assert_allclose(moves[1], moves[0] / 4, atol=1e-4)


def test_several_processes_draw_the_same_examples_as_one(tmp_path):
    with torch.random.fork_rng([]):
        one, two = (Run(TINY, tmp_path, "cpu", workers).error() for workers in (1, 2))
    assert one == pytest.approx(two, rel=1e-4)


def test_padding_the_histories_to_one_length_changes_no_forecast(tmp_path):
    (parts,) = rounds_of_examples([(3,)], 5, "cpu", 1)
    assert len({part["rest"].shape[1] for part in parts}) > 2
    with torch.random.fork_rng([]), torch.no_grad():
        network = Run(replace(TINY, start="shipped"), tmp_path, "cpu").network
        torch.testing.assert_close(network([padded(parts)]), network(parts), rtol=1e-3, atol=1e-3)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
def test_a_run_on_a_gpu_learns_and_resumes(tmp_path):
    recipe = replace(TINY, bits=16)
    with torch.random.fork_rng():
        first = Run(recipe, tmp_path, "cuda")
        untrained = first.error()
        first.learn_round()
        (second := Run(recipe, tmp_path, "cuda")).finish()
    assert second.curve[0] == first.curve[0]
    assert second.error() < untrained


def test_panels_share_much_little_or_nothing():
    random, monthly = np.random.default_rng(0), FREQUENCIES[2]
    shared = []
    for _ in range(30):
        changes = np.diff(draw_panel(Scene(random, 120, monthly), 12).values[:12])
        with np.errstate(all="ignore"):
            shared.append(np.nanmean(np.corrcoef(changes)[np.triu_indices(12, 1)]))
    assert min(shared) < 0.05
    assert max(shared) > 0.6
