"""Fit the priors, and choose each preset's members, by their losses on the tests of the tasks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from benchmarks.learn_presets.experience import CANDIDATES, FAMILIES, NAMES, Experience, slack_of
from forecastle.automl.priors import Priors
from forecastle.ensemble.weighted import prior_odds

# These take a fraction of a second, and a large panel falls back on them if the others are slow.
CORE = ["Naive", "SeasonalNaive", "PanelTheta", "PanelRegression", "LinearWindow", "PriorNet"]
# The mean of the seconds that a preset's models may take on one core, by their own estimates.
BUDGETS = {"medium_quality": 1.0, "high_quality": 30.0, "best_quality": 100.0}
_RISK_AVERSION = 10  # A loss of 10% on one task outweighs a gain of 10% on two others.
_MIN_STEP_GAIN = 0.0003  # A smaller gain of a further member is taken for noise.
_MAX_GAIN = 0.05  # One task with a larger gain or loss would decide where a model is tried.
_NUM_SUBSETS = 24  # of the members. The priors must suit any models that a user may combine.
_LEVEL_RIDGE, _SLOPE_RIDGE, _GAIN_RIDGE = 1e-4, 2e-3, 3.0


def risk(ratios):
    """Average ratios of losses, so that a task that gets worse counts more than one that gains."""
    return ((ratios**_RISK_AVERSION).mean() - 1) / _RISK_AVERSION


def learn_priors(experience: Experience) -> Priors:
    shapes, families = experience.properties, sorted(set(FAMILIES))
    priors = Priors(shapes.min(axis=0), shapes.max(axis=0), {}, {}, [])
    scaled = np.array([priors.scaled(shape) for shape in shapes])
    *log_weights, log_odds = _fit_weights(experience, scaled, families)
    priors = replace(
        priors,
        log_weights=dict(zip(families, log_weights, strict=True)),
        log_shrinkage_odds=log_odds,
    )
    return replace(priors, gains=_fit_gains(experience, scaled, priors))


def _fit_weights(experience: Experience, scaled: np.ndarray, families: list[str]) -> np.ndarray:
    """Return a row of coefficients for the weight of each family, and one for the shrinkage."""
    draws = np.random.default_rng(0).random((_NUM_SUBSETS, 1, len(NAMES)))
    subsets = draws < np.linspace(0.25, 0.8, _NUM_SUBSETS)[:, None, None]
    subsets = (subsets | np.isin(NAMES, "PriorNet")) & experience.is_fitted
    selected, closeness = (
        torch.tensor(np.array([method(used) for used in subsets]))  # [subset, task, member]
        for method in (experience.selected, experience.closeness)
    )
    forms, base_odds = map(torch.tensor, (experience.test_forms, prior_odds(experience.num_rows)))
    rows = [families.index(family) for family in FAMILIES]
    ridge = torch.tensor([_LEVEL_RIDGE] + [_SLOPE_RIDGE] * (scaled.shape[1] - 1))
    shape = len(families) + 1, scaled.shape[1]
    coefficients = torch.zeros(shape, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS([coefficients], max_iter=100, line_search_fn="strong_wolfe")

    def objective() -> torch.Tensor:
        optimizer.zero_grad()
        factors = (torch.tensor(scaled) @ coefficients.T).exp()  # [task, family]
        target, odds = closeness * factors[:, rows], (base_odds * factors[:, -1])[:, None]
        weights = (selected + odds * target / target.sum(-1, keepdim=True)) / (1 + odds)
        losses = torch.einsum("sta,tab,stb->st", weights, forms, weights)
        value = 100 * (risk(losses) + (ridge * coefficients**2).sum())  # in percent
        value.backward()
        return value

    optimizer.step(objective)
    return coefficients.detach().numpy()


def _fit_gains(experience: Experience, scaled: np.ndarray, priors: Priors) -> dict[str, np.ndarray]:
    """Regress the share of the loss that a member of each family removes when it joins the core."""
    core, gains = experience.test_loss(priors, experience.used(priors, CORE, [])), {}
    penalty = np.diag([0] + [_GAIN_RIDGE] * (scaled.shape[1] - 1))
    for member, name in enumerate(NAMES):
        family, tasks = FAMILIES[member], experience.is_fitted[:, member]
        if name not in CORE and family != "PriorNet":
            joined = experience.test_loss(priors, experience.used(priors, [*CORE, name], []))
            inputs, gain = scaled[tasks], np.log(core / joined)[tasks].clip(-_MAX_GAIN, _MAX_GAIN)
            solved = np.linalg.solve(inputs.T @ inputs + penalty, inputs.T @ gain)
            gains.setdefault(family, []).append(solved)
    return {family: np.mean(rows, axis=0) for family, rows in gains.items()}


def choose_members(experience: Experience, priors: Priors) -> dict[str, list[str]]:
    """Return the optional members of each preset, in the order of forward selection.

    A preset starts from the one before it. Each step adds the member with the highest gain for its
    time, as long as the preset stays within its budget.
    """

    def outcome(preset: str, members: list[str]) -> tuple[float, float]:
        used = experience.used(priors, CORE, members, slack_of(preset))
        seconds = (experience.seconds * used).sum(axis=1).mean()
        return risk(experience.test_loss(priors, used)), seconds

    chosen, presets = [], {}
    for preset, budget in BUDGETS.items():
        while True:
            (loss, seconds), rates = outcome(preset, chosen), {}
            for name in NAMES:
                if name not in CORE + chosen and _may_join(name, preset):
                    new_loss, new_seconds = outcome(preset, [*chosen, name])
                    if loss - new_loss > _MIN_STEP_GAIN and new_seconds <= budget:
                        rates[name] = (loss - new_loss) / (new_seconds - seconds)
            if not rates:
                break
            chosen = [*chosen, max(rates, key=rates.get)]
        presets[preset] = chosen
    return presets


def _may_join(name: str, preset: str) -> bool:
    """Tell whether a preset may have a member. None is given Chronos, which needs a download.

    The default needs no PyTorch. Nor does it run the network twice at the data's own frequency,
    which would make nearly every forecast slower. Only best_quality may have RecursiveTabular,
    whose forecast imports LightGBM. Beside PyTorch, that is reported to crash on macOS.
    """
    traits = CANDIDATES[name].traits
    if name == "RecursiveTabular" and preset != "best_quality":
        return False
    if preset != "medium_quality":
        return traits.family != "Chronos"
    return "torch" not in traits.libraries and not traits.family.startswith("PriorNet")
