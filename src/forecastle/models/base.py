"""The base class of all models, with the description of their task and of their cost."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from forecastle.core.forecast import Forecast, Levels
from forecastle.core.panel import Panel
from forecastle.errors import check_choice, check_count
from forecastle.models.traits import Traits
from forecastle.resources import Deadline

State = dict[str, Any]
Hyperparameters = Mapping[str, Any]


@dataclass(frozen=True)
class Task:
    """The forecasting problem and the resources that a model gets, as ``self.task``.

    During ``predict``, a model without a ``fit`` method sees the horizon and the levels that the
    caller asked for. A model that learns always sees those that it was fitted with.

    Parameters
    ----------
    horizon
        The number of steps to forecast.
    quantile_levels
        The levels to forecast, in rising order. They always include 0.5.
    objective : {"quantile", "absolute", "squared", "mape", "smape"}
        The training loss that suits the predictor's metric.
    scale_free
        Whether the metric counts small series as much as large ones.
    horizon_weight
        The weight of each step in the metric, if the steps are not weighted equally.
    seed
        The seed for any random numbers.
    threads
        The number of threads that the model may use.
    device
        The device for neural networks, such as "cpu" or "cuda".
    new_data_share
        How much new data ``update`` has to learn from, up to 1 for a whole horizon or more.

    Examples
    --------
    >>> Task(horizon=7, quantile_levels=(0.1, 0.5, 0.9)).objective
    'quantile'
    """

    horizon: int
    quantile_levels: Levels
    objective: str = "quantile"
    scale_free: bool = False
    horizon_weight: tuple[float, ...] | None = None
    seed: int = 123
    threads: int = 1
    device: str = "cpu"
    new_data_share: float = 1.0


@dataclass(frozen=True)
class Cost:
    """An estimate of the time that a model needs, in seconds on one core.

    Under a time limit, the estimates decide which models are shortened or skipped. They are
    corrected by the speed that is observed during the fit, so they only need to be roughly right.

    Parameters
    ----------
    fit
        The time of one call of ``fit``.
    predict
        The time of forecasting every series once.
    startup
        The time of the model's imports, which is spent once in each process.
    update_share
        The time of ``update``, as a share of that of ``fit``.
    least_share
        The smallest share of the time of ``fit`` that still gives a useful model.

    Examples
    --------
    >>> Cost(fit=30, predict=0.5, least_share=0.2).startup
    0.0
    """

    fit: float = 0.0
    predict: float = 0.0
    startup: float = 0.0
    update_share: float = 1.0
    least_share: float = 1.0


class Model:
    """The base class of forecasting models.

    A subclass implements ``predict``, and also ``fit`` if it learns. ``update``, ``cost``,
    ``get_state`` and ``set_state`` are optional. The other methods serve the built-in models, and
    may change in any release. Pass the class itself as a key of ``hyperparameters``.

    Parameters
    ----------
    task
        The horizon, the quantile levels and the resources. It is kept as ``self.task``.
    **hyperparameters
        The user's settings. With the ``defaults``, they are kept as ``self.hyperparameters``.

    Attributes
    ----------
    defaults
        The hyperparameters and their default values. If there are any, other names are refused.
    covariates
        The kinds of covariate that the model reads, out of "known", "past" and "static".

    Raises
    ------
    ValueError
        If a hyperparameter is not among the ``defaults``.

    Examples
    --------
    >>> import pandas as pd
    >>> from forecastle import TimeSeriesPredictor
    >>> class RecentMean(Model):
    ...     defaults = {"steps": 3}
    ...
    ...     def predict(self, panel, future):
    ...         recent = panel.tail(self.hyperparameters["steps"])  # [series, step]
    ...         mean = np.nanmean(recent, axis=1, keepdims=True).repeat(self.task.horizon, 1)
    ...         return Forecast.normal(mean, np.ones_like(mean), self.task.quantile_levels)
    >>> days = pd.date_range("2024-01-01", periods=8)
    >>> sales = pd.DataFrame({"timestamp": days, "target": [4, 7, 5, 6, 4, 7, 5, 6]})
    >>> predictor = TimeSeriesPredictor(prediction_length=2, verbosity=0)
    >>> predictor = predictor.fit(sales, hyperparameters={RecentMean: {"steps": 2}})
    >>> predictor.predict()["mean"].tolist()
    [5.5, 5.5]
    """

    defaults: ClassVar[Hyperparameters] = {}
    covariates: ClassVar[tuple[str, ...]] = ()

    _traits: ClassVar[Traits] = Traits()

    def __init__(self, task: Task, **hyperparameters: Any) -> None:
        for name in hyperparameters if self.defaults else ():
            check_choice(f"{type(self).__name__} hyperparameter", name, self.defaults)
        self.task = task
        self.hyperparameters = {**self.defaults, **hyperparameters}

    def fit(self, panel: Panel, deadline: Deadline) -> None:
        """Learn from the training series. By default, nothing is learnt.

        Parameters
        ----------
        panel
            The series, with their covariates.
        deadline
            The time by which to return. Stop training once ``deadline.passed`` is true.

        Examples
        --------
        >>> class Drift(Model):
        ...     def fit(self, panel, deadline):
        ...         self.slope = float(np.nanmean(panel.lagged_changes(1)))
        """

    def update(self, panel: Panel, deadline: Deadline) -> None:
        """Learn from series that have grown since the last fit. By default, this calls ``fit``.

        Parameters
        ----------
        panel
            The whole series, including the steps that the model has already seen.
        deadline
            The time by which to return.

        Examples
        --------
        >>> class Frozen(Model):
        ...     def update(self, panel, deadline):
        ...         pass  # Keep what the first fit has learnt.
        """
        self.fit(panel, deadline)

    def predict(self, panel: Panel, future: np.ndarray) -> Forecast:
        """Forecast the steps that follow each series.

        Parameters
        ----------
        panel
            The series, which need not be those of ``fit``. Each has at least one observed value.
        future
            The known covariates of the horizon, as ``[series, step, covariate]``.

        Returns
        -------
        Forecast
            The means and the quantiles at ``self.task.quantile_levels``. A series that is left as
            NaN gets the seasonal naive forecast.

        Raises
        ------
        NotImplementedError
            If the subclass does not implement this method.

        Examples
        --------
        >>> class LastValue(Model):
        ...     def predict(self, panel, future):
        ...         mean = panel.tail(1).repeat(self.task.horizon, axis=1)
        ...         return Forecast.normal(mean, 0.1 * abs(mean), self.task.quantile_levels)
        """
        raise NotImplementedError(f"{type(self).__name__} must implement predict.")

    def cost(self, panel: Panel) -> Cost:
        """Estimate the time that the model needs. By default, it is assumed to be about a second.

        Parameters
        ----------
        panel
            The series that the model would be fitted to.

        Returns
        -------
        Cost
            The estimate, in seconds on one core.

        Examples
        --------
        >>> class Slow(Model):
        ...     def cost(self, panel):
        ...         return Cost(fit=0.001 * panel.lengths.sum())
        """
        return Cost(fit=1.0, least_share=0.0)

    def get_state(self) -> State:
        """Return what ``fit`` has learnt, so that it can be saved or sent to another process.

        Returns
        -------
        dict
            By default, all attributes except ``task`` and ``hyperparameters``. Arrays, text,
            numbers, lists and dicts are saved as plain data, and anything else is pickled.

        Examples
        --------
        >>> model = Model(Task(7, (0.5,)))
        >>> model.slope = 0.25
        >>> model.get_state()
        {'slope': 0.25}
        """
        return {k: v for k, v in vars(self).items() if k not in ("task", "hyperparameters")}

    def set_state(self, state: State) -> None:
        """Restore what ``fit`` has learnt. By default, each entry becomes an attribute.

        Parameters
        ----------
        state
            A result of ``get_state``.

        Examples
        --------
        >>> model = Model(Task(7, (0.5,)))
        >>> model.set_state({"slope": 0.25})
        >>> model.slope
        0.25
        """
        vars(self).update(state)

    def export_checkpoint(self, folder: Path) -> bool:
        """Write the model in its library's own format, and return whether it has one."""
        return False

    def obstacle_to_running(self) -> str | None:
        """Say why the model cannot run on this machine, if that is known without trying."""
        return None

    def adjustable_training_steps(self, panel: Panel) -> dict[str, int]:
        """Return the hyperparameter that a preset may lower to train for less long, by name."""
        return {}

    def _count(self, name: str, least: int = 1) -> int:
        """Return a hyperparameter that must be a whole number."""
        return check_count(name, self.hyperparameters[name], least=least)

    def _season_length(self, panel: Panel) -> int:
        return int(self.hyperparameters.get("seasonal_period") or panel.axis.season_length)

    @classmethod
    def check_saved_state(cls, state: State) -> None:
        """Raise an error if a saved state is malformed."""

    @classmethod
    def saved_inputs(cls, hyperparameters: Hyperparameters, state: State) -> dict[str, Any]:
        """Return hyperparameters that let another fit reuse what this one read from elsewhere."""
        return {}

    @classmethod
    def traits_for(cls, hyperparameters: Hyperparameters) -> Traits:
        """Return what the planner and the pipeline need to know of the model."""
        return cls._traits


def learns(kind: type[Model]) -> bool:
    """Tell whether a model has a ``fit`` method of its own."""
    return kind.fit is not Model.fit
