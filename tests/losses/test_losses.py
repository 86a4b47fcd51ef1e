import numpy as np
import pytest
import torch
from scipy import stats

from forecastle import losses
from tests.samples import assert_sound, fit, seasonal

Y, Y_HAT = torch.tensor([[1.0, 4.0]]), torch.tensor([[1.5, 1.0]])
LEVELS, QUANTILES = [0.25, 0.75], torch.tensor([[[0.0, 1.5], [1.0, 6.0]]])
HISTORY = torch.tensor([[0.0, 4.0, 2.0]])
BY_HAND = [
    (losses.MAE(), 1.75),
    (losses.MAE(horizon_weight=[3, 1]), 1.125),
    (losses.MSE(), 4.625),
    (losses.RMSE(), 4.625**0.5),
    (losses.MAPE(), 0.625),
    (losses.SMAPE(), 0.8),
    (losses.MASE(1), 1.75 / 3),
    (losses.relMSE(HISTORY), 4.625 / 2.5),
    (losses.QuantileLoss(0.8), (0.1 + 2.4) / 2),
    (losses.HuberLoss(), (0.125 + 2.5) / 2),
    (losses.HuberQLoss(0.8), (0.025 + 2) / 2),
    (losses.TukeyLoss(2, normalize=False), (2 / 3) * (2 - (15 / 16) ** 3) / 2),
    (losses.MQLoss(quantiles=LEVELS), (0.25 + 0.125 + 0.75 + 0.5) / 4),
    (losses.HuberMQLoss(quantiles=LEVELS), 0.25 * (0.5 + 0.125 + 2.5 + 1.5) / 4),
    (losses.sCRPS(quantiles=LEVELS), 2 * 1.625 / 4 / 2.5),
]


def name(value):
    return getattr(value, "distribution", type(value).__name__)


def call(loss, y, y_hat, **more):
    history = {"y_insample": HISTORY} if isinstance(loss, losses.MASE) else {}
    return loss(y=y, y_hat=y_hat, **history, **more)


def forecast_for(loss):
    return (QUANTILES if isinstance(loss, losses.MQLoss) else Y_HAT).clone()


@pytest.mark.parametrize(("loss", "expected"), BY_HAND, ids=name)
def test_matches_a_value_worked_out_by_hand(loss, expected):
    assert call(loss, Y, forecast_for(loss)).item() == pytest.approx(expected)


@pytest.mark.parametrize("loss", [loss for loss, _ in BY_HAND], ids=name)
@pytest.mark.parametrize("mask", [0.0, 1.0])
def test_gradients_are_finite_at_zero_and_under_a_full_mask(loss, mask):
    y_hat = (0 * forecast_for(loss)).requires_grad_()
    value = call(loss, 0 * Y, y_hat, mask=torch.full_like(Y, mask))
    value.backward()
    assert value.item() == 0
    assert y_hat.grad.isfinite().all()


def test_a_mask_hides_missing_values():
    y, mask = torch.tensor([[np.nan, 4.0]]), torch.tensor([[0, 1]])
    assert losses.MAE()(y=y, y_hat=Y_HAT, mask=mask).item() == 3


def test_accuracy_and_levels():
    assert losses.Accuracy()(y=Y, y_hat=torch.tensor([[1.0, 0.0]])).item() == 0.5
    assert losses.MQLoss(level=[80]).quantiles.tolist() == pytest.approx([0.1, 0.5, 0.9])


def tweedie_density(y):
    """Mean 2, dispersion 1 and power 1.5, summed straight from the Poisson-Gamma definition."""
    counts, rate, scale = np.arange(1, 200)[:, None], 2**0.5 / 0.5, 0.5 * 2**0.5
    positive = (stats.poisson.pmf(counts, rate) * stats.gamma.pdf(y, counts, scale=scale)).sum(0)
    return np.where(y > 0, positive, np.exp(-rate))


def mixed(*parts):
    return lambda y: np.mean([part(y) for part in parts], axis=0)


single = losses.DistributionLoss
LIKELIHOODS = [
    (single("Normal"), [2.0, 1.5], stats.norm(2, 1.5).pdf),
    (single("StudentT"), [4.0, 2.0, 1.5], stats.t(4, 2, 1.5).pdf),
    (single("Poisson"), [3.0], stats.poisson(3).pmf),
    (single("NegativeBinomial"), [3.0, 0.6], stats.nbinom(3, 0.4).pmf),
    (single("Bernoulli"), [0.3], stats.bernoulli(0.3).pmf),
    (single("Tweedie"), [np.log(2), 1.0], tweedie_density),
    (losses.PMM(2), [[1.0, 9.0]], mixed(stats.poisson(1).pmf, stats.poisson(9).pmf)),
    (losses.GMM(2), [[1.0, 8.0], [0.5, 2.0]], mixed(stats.norm(1, 0.5).pdf, stats.norm(8, 2).pdf)),
    (
        losses.NBMM(2),
        [[2.0, 20.0], [0.5, 0.7]],
        mixed(stats.nbinom(2, 0.5).pmf, stats.nbinom(20, 0.3).pmf),
    ),
]
each_likelihood = pytest.mark.parametrize(("loss", "truth", "density"), LIKELIHOODS, ids=name)


def spread(arguments, steps):
    tensors = (torch.as_tensor(each, dtype=torch.float32) for each in arguments)
    return tuple(each.expand(1, steps, *each.shape) for each in tensors)


@each_likelihood
def test_likelihoods_match_scipy(loss, truth, density):
    y = np.array([0.0, 1.0] if loss.distribution == "Bernoulli" else [0.0, 1.0, 7.0])
    value = loss(y=torch.tensor(y[None]).float(), distr_args=spread(truth, len(y)))
    assert value.item() == pytest.approx(-np.log(density(y)).mean(), rel=1e-4)


@each_likelihood
@pytest.mark.parametrize("mask", [0.0, 1.0])
def test_likelihoods_have_finite_gradients(loss, truth, density, mask):
    arguments = [torch.tensor(each, requires_grad=True) for each in truth]
    loss(y=0 * Y, distr_args=spread(arguments, 2), mask=torch.full_like(Y, mask)).backward()
    assert all(each.grad.isfinite().all() for each in arguments)


@each_likelihood
def test_likelihoods_recover_their_parameters(loss, truth, density):
    torch.manual_seed(0)
    samples, quantiles = loss.sample(spread(truth, 1), num_samples=10_000)
    assert quantiles.shape == (1, 1, 5)
    logs = (0.7 * torch.tensor(truth, dtype=torch.float32)).log().requires_grad_()
    for rate in np.geomspace(0.05, 0.002, 250):
        value = loss(y=samples[0], distr_args=spread(logs.exp(), 10_000))
        logs.data -= rate * torch.autograd.grad(value, logs)[0].sign()
    np.testing.assert_allclose(logs.exp().detach(), truth, rtol=0.2)


TRAINABLE = [loss for loss, _ in BY_HAND if loss.horizon_weight is None] + [
    loss for loss, _, _ in LIKELIHOODS if loss.distribution != "Bernoulli"
]


def windownet(loss, steps=80):
    return {
        "WindowNet": {
            "loss": loss,
            "max_steps": steps,
            "hidden_size": 16,
            "batch_size": 32,
            "lr": 0.01,
        }
    }


@pytest.mark.parametrize("loss", TRAINABLE, ids=name)
def test_every_differentiable_loss_trains_a_model(loss):
    data = seasonal()
    data["target"] = data["target"].round()
    train, test = data.train_test_split(7)
    predictor = fit(
        train, {**windownet(loss), "Naive": {}}, num_val_windows=1, enable_ensemble=False
    )
    assert_sound(forecast := predictor.predict(train, model="WindowNet"))
    assert (forecast["0.9"] > forecast["0.1"]).all()
    errors = [-predictor.evaluate(test, model, "MAE")["MAE"] for model in ("WindowNet", "Naive")]
    assert errors[0] < 0.4 * errors[1]


def test_bernoulli_trains_on_a_binary_target():
    data = seasonal()
    data["target"] = (
        data["target"] > data["target"].groupby(level=0).transform("median") * 1.05
    ) * 1.0
    train, test = data.train_test_split(7)
    assert fit(train, windownet(single("Bernoulli"))).evaluate(test, metrics="MAE")["MAE"] > -0.2


@pytest.mark.parametrize(
    ("loss", "reason"), [(single("Poisson"), "non-negative"), (losses.Accuracy(), "no gradient")]
)
def test_an_impossible_loss_is_refused(loss, reason):
    with pytest.raises(RuntimeError, match=reason):
        fit(seasonal() - 50, windownet(loss))
