"""The predictor, which checks arguments, converts tables, and delegates the work."""

from __future__ import annotations

import contextlib
import inspect
import os
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import pandas as pd

from forecastle import log
from forecastle.analysis import (
    anomalies,
    backtests,
    dask_backtest,
    decomposition,
    diagnosis,
    effect_sizes,
    explanation,
    importance,
    plots,
    scoring,
    summary,
    walk_forward,
)
from forecastle.analysis.backtest_result import BacktestResult
from forecastle.analysis.leaderboard import leaderboard, plot_leaderboard
from forecastle.analysis.report.page import write_report
from forecastle.analysis.scenarios import compare_scenarios
from forecastle.automl import trainer, updating
from forecastle.automl.plan import Plan, check_time_limit, plan_for_backtest
from forecastle.errors import NotFittedError, check_choice, check_count
from forecastle.evaluation.splits import ExpandingWindowSplitter
from forecastle.fitted import Fitted
from forecastle.io import dask_frames
from forecastle.io.frame import TimeSeriesDataFrame
from forecastle.metrics.registry import MetricLike
from forecastle.places import Place, local_path, place_of
from forecastle.resources import Deadline, capped_threads, resolve_device
from forecastle.serving import distributed
from forecastle.serving.forecaster import Forecaster
from forecastle.serving.history import with_aggregates
from forecastle.serving.requests import Call, future_rows_before_fit
from forecastle.settings import Settings
from forecastle.storage import saving

if TYPE_CHECKING:
    import dask.dataframe
    import polars
    import pyarrow
    from distributed import Client
    from matplotlib.figure import Figure

    from forecastle.evaluation.splits import Splitter
    from forecastle.monitoring import ForecastLog

PathLike = str | os.PathLike[str]
Table: TypeAlias = (
    "pd.DataFrame | polars.DataFrame | pyarrow.Table | dask.dataframe.DataFrame | PathLike"
)
# The arguments that say how a predictor runs, and so can change without a new fit.
_RUNTIME_ARGUMENTS = {
    "path",
    "verbosity",
    "log_to_file",
    "log_file_path",
    "cache_predictions",
    "device",
    "num_cpus",
}
# The arguments that the methods which forecast share, in the order of ``Call.of``.
_CALL_ARGUMENTS = (
    "data",
    "known_covariates",
    "model",
    "new_items",
    "prediction_length",
    "quantile_levels",
    "lifecycle",
)


class TimeSeriesPredictor:
    """Backtests many models on a table of series, combines them, and forecasts.

    Wherever a method takes data, that may be a TimeSeriesDataFrame, a pandas, polars or Arrow
    table, a path or an object store's URL. ``fit``, ``predict`` and ``backtest`` also take a Dask
    DataFrame. Columns other than the target and the known covariates are past covariates.

    Parameters
    ----------
    target
        The column to forecast, or a list of several. ``label`` is another name for this argument.
    known_covariates_names
        Columns whose future values will be given to ``predict``.
    prediction_length
        The number of steps to forecast.
    freq
        A pandas frequency to convert the data to. By default the data's own is found.
    eval_metric, eval_metric_seasonal_period, horizon_weight
        The metric that ranks and combines models, the season by which it scales errors, and a
        weight for each step. The metric is a name, a TimeSeriesScorer, or a function of the actual
        values and the forecasts, as in scikit-learn.
    path
        A folder or a store's URL, for checkpoints and the fitted predictor. Without it nothing
        is written.
    verbosity
        0 is silent, 1 warns, 2 tells the story of a fit, and 3 adds tracebacks.
    log_to_file, log_file_path
        Whether messages are also appended to a file, by default one in ``path``.
    quantile_levels
        The deciles by default.
    cache_predictions
        Whether recent forecasts are remembered by the content of their data.
    bounds : "auto", None or (low, high)
        "auto" floors forecasts at zero if the training target is never negative.
    holidays
        A country ("DE") or region ("DE-BY") whose public holidays become known covariates.
    hierarchy
        Lists of static features, each from coarse to fine, over which forecasts must add up.
    reconciliation
        How the forecasts of a hierarchy are made to add up: "bottom_up", "mintrace_limited",
        "mintrace_spread", "mintrace_variance", "mintrace_structural" or "mintrace_ols". With known
        covariates "auto" is "bottom_up", so that one item's price does not move the other items.
        Without them it is whichever of the first two validates better.
    clean : "auto" or False
        Whether outliers, placeholder values and one-off episodes are masked for the models.
    device : {"auto", "cpu", "cuda", "mps"}
        Where the networks run. "auto" takes CUDA if there is one.
    num_cpus
        The most cores to use. By default, all that the process may.
    gap
        The steps between the end of the data and the first that is forecast and scored.
    weight_column
        A static feature or a column that weights series or rows, in selection and in scores.
    availability
        A column of flags or shares. Where it is below 1, the target is a lower bound on demand.
    lifecycle
        A table or a file with "item_id" and any of "launch", "end", "predecessor" and "share".
        Each call that forecasts takes one too, which then replaces this.

    Attributes
    ----------
    known_covariates_names, prediction_length, gap, quantile_levels, cache_predictions
        The arguments of these names, with their defaults filled in.
    eval_metric, eval_metric_seasonal_period, horizon_weight
        The metric as a TimeSeriesScorer, and its season and weights.

    Raises
    ------
    ValueError
        If an argument is invalid. Every method that needs a fit raises NotFittedError before it.

    Examples
    --------
    The examples of the methods continue from this one.

    >>> import numpy as np, pandas as pd
    >>> from forecastle import TimeSeriesPredictor
    >>> days = pd.date_range("2024-01-01", periods=70)
    >>> data = pd.DataFrame({"item_id": "shop", "timestamp": days, "target": 20 + days.dayofweek})
    >>> data["target"] += np.random.default_rng(0).normal(0, 0.1, 70)
    >>> train = data.iloc[:-7]
    >>> models = {"Naive": {}, "SeasonalNaive": {}}
    >>> predictor = TimeSeriesPredictor(prediction_length=7, verbosity=0)
    >>> predictor.fit(train, hyperparameters=models).is_fit
    True
    """

    def __init__(
        self,
        target: Hashable | list[Hashable] | None = None,
        known_covariates_names: Sequence[Hashable] | None = None,
        prediction_length: int = 1,
        freq: str | pd.DateOffset | None = None,
        eval_metric: MetricLike | None = "WQL",
        eval_metric_seasonal_period: int | None = None,
        horizon_weight: Sequence[float] | None = None,
        path: PathLike | None = None,
        verbosity: int = 2,
        log_to_file: bool = False,
        log_file_path: PathLike = "auto",
        quantile_levels: Sequence[float] | None = None,
        cache_predictions: bool = True,
        label: Hashable | None = None,
        *,
        bounds: str | tuple[float | None, float | None] | None = "auto",
        holidays: str | None = None,
        hierarchy: Sequence[Sequence[Hashable]] | None = None,
        reconciliation: str = "auto",
        clean: str | bool = "auto",
        device: str = "auto",
        num_cpus: int | None = None,
        gap: int = 0,
        weight_column: Hashable | None = None,
        availability: Hashable | None = None,
        lifecycle: Table | None = None,
    ) -> None:
        self._settings = Settings.checked(locals())
        self.path = None if path is None else os.fspath(_absolute(path))
        self.verbosity = verbosity
        self._log_file: Path | None = None
        if log_to_file and log_file_path != "auto":
            self._log_file = local_path(log_file_path)
        elif log_to_file and path is not None:
            self._log_file = local_path(path) / saving.LOG_FILE
        self._forecaster: Forecaster | None = None
        self._trusted = False
        # What each folder held when this predictor last read or wrote it.
        self._saved_stamps: dict[Place, str] = {}

    known_covariates_names = property(lambda self: list(self._settings.known))
    prediction_length = property(lambda self: self._settings.length)
    gap = property(lambda self: self._settings.gap)
    quantile_levels = property(lambda self: list(self._settings.levels))
    eval_metric = property(lambda self: self._settings.metric)
    eval_metric_seasonal_period = property(lambda self: self._settings.metric.seasonal_period)
    horizon_weight = property(lambda self: self._settings.metric.horizon_weight)
    cache_predictions = property(lambda self: self._settings.cache)

    def __repr__(self) -> str:
        facts = summary.overview(self._settings, self.fit_result)
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in facts.items())})"

    def _repr_html_(self) -> str:
        with self._working(0):
            return summary.as_html(self._settings, self._forecaster)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the arguments that give an unfitted predictor like this one.

        Parameters
        ----------
        deep
            It is accepted for scikit-learn's sake, and has no effect.

        Returns
        -------
        dict
            The arguments of the constructor by name.

        Examples
        --------
        >>> predictor.get_params()["prediction_length"]
        7
        """
        values = self._settings.as_arguments() | {
            "path": self.path,
            "verbosity": self.verbosity,
            "log_to_file": bool(self._log_file),
            "log_file_path": self._log_file or "auto",
        }
        names = inspect.signature(TimeSeriesPredictor).parameters
        return {name: values[name] for name in names if name in values}

    def set_params(self, **params: Any) -> Self:
        """Change arguments of the constructor, as in scikit-learn.

        A fit is kept if only ``path``, ``verbosity``, ``log_to_file``, ``log_file_path``,
        ``cache_predictions``, ``device`` or ``num_cpus`` is given. Any other argument changes what
        the models would have learnt, so the predictor must then be fitted again.

        Parameters
        ----------
        **params
            Any arguments of the constructor.

        Returns
        -------
        TimeSeriesPredictor
            This predictor.

        Raises
        ------
        ValueError
            If a name is unknown or a value is invalid. The predictor then stays as it was.

        Examples
        --------
        >>> predictor.set_params(num_cpus=1).is_fit
        True
        >>> predictor.set_params(prediction_length=14).is_fit
        False
        """
        for name in params:
            check_choice("parameter", name, inspect.signature(TimeSeriesPredictor).parameters)
        arguments = self.get_params()
        if "label" in params:  # It is another name for the target.
            del arguments["target"]
        changed = TimeSeriesPredictor(**arguments | params)
        changed._trusted, changed._saved_stamps = self._trusted, self._saved_stamps
        if self.is_fit and params.keys() <= _RUNTIME_ARGUMENTS:
            changed._forecaster = Forecaster(replace(self._fitted, settings=changed._settings))
        vars(self).update(vars(changed))
        return self

    def __sklearn_clone__(self) -> Self:
        """Return an unfitted copy without the ``path``, whose fit would replace this one's save."""
        arguments: dict[str, Any] = {**self.get_params(), "path": None}
        return type(self)(**arguments)

    @property
    def is_fit(self) -> bool:
        """Whether the predictor has been fitted or loaded."""
        return self._forecaster is not None

    @property
    def fit_result(self) -> Fitted | None:
        """All that the fit produced, or None before it. Its fields may change in any release."""
        return self._fitted if self.is_fit else None

    @property
    def target(self) -> Any:
        """The name of the column, or a list if there are several."""
        if not self.is_fit:
            return self._settings.target_argument
        first, *others = self._fitted.validator.target_columns
        return [first, *others] if others else first

    @property
    def freq(self) -> str | None:
        """The pandas frequency of the series. Before the fit, it is the one that was given."""
        return self._fitted.validator.freq if self.is_fit else self._settings.freq

    @property
    def model_best(self) -> str:
        """The model that forecasts when none is named."""
        return self._fitted.best

    def model_names(self) -> list[str]:
        """List the models and the ensembles, in the order in which they were fitted.

        Returns
        -------
        list of str
            Their names. The list is empty before the fit.

        Examples
        --------
        >>> predictor.model_names()
        ['Naive', 'SeasonalNaive', 'WeightedEnsemble']
        """
        return list(self._fitted.entries) if self.is_fit else []

    @property
    def _served(self) -> Forecaster:
        if self._forecaster is None:
            raise NotFittedError("This predictor is not fitted yet. Call fit first.")
        return self._forecaster

    def _frame(self, data: Table) -> TimeSeriesDataFrame:
        """Read a table, in the way that the training data was read if there has been a fit."""
        return self._settings.frame(data, self._fitted.validator.recipe if self.is_fit else None)

    @property
    def _place(self) -> Place | None:
        return None if self.path is None else place_of(self.path)

    @property
    def _fitted(self) -> Fitted:
        return self._served.fitted

    @contextlib.contextmanager
    def _working(self, verbosity: int | None = None) -> Iterator[None]:
        """Apply the predictor's logging and its limit on threads inside a block."""
        level = self.verbosity if verbosity is None else verbosity
        with (
            log.verbosity(level),
            log.without_repeats(),
            log.copied_to(self._log_file),
            capped_threads(self._settings.cpus),
        ):
            yield

    def _call(self, arguments: Mapping[str, Any]) -> Call:
        """Read and check a method's arguments. One that it lacks takes its default."""
        return Call.of(self._served, *map(arguments.get, _CALL_ARGUMENTS))

    def _adopt(self, fitted: Fitted) -> None:
        """Serve this fit from now on, and save it if the predictor has a folder."""
        earlier, self._forecaster = self._forecaster, Forecaster(fitted)
        if (place := self._place) and fitted.interrupted and saving.holds_predictor(place):
            log.warning(f'The unfinished fit does not replace the predictor saved in "{place}".')
        elif place:
            try:
                self.save()
            except saving.StaleError:
                self._forecaster = earlier
                raise
            except OSError as error:
                log.warning(f"The predictor works, but could not be saved: {error}")

    def fit(
        self,
        train_data: Table,
        tuning_data: Table | None = None,
        time_limit: float | None = None,
        presets: PathLike | list[Any] | None = None,
        hyperparameters: str | Mapping[Any, Any] | None = None,
        hyperparameter_tune_kwargs: str | Mapping[str, Any] | None = None,
        excluded_model_types: Sequence[Any] | None = None,
        ensemble_hyperparameters: Mapping[str, Any] | list[Mapping[str, Any]] | None = None,
        num_val_windows: int | tuple[int, ...] | str | None = None,
        val_step_size: int | None = None,
        refit_every_n_windows: int | str | None = "auto",
        refit_full: bool | None = None,
        enable_ensemble: bool | None = None,
        skip_model_selection: bool | None = None,
        random_seed: int | None = 123,
        verbosity: int | None = None,
        *,
        resume: bool = False,
        cluster: Client | str | None = None,
        val_alignment: str | None = None,
        splitter: Splitter | None = None,
        additional_models: Mapping[Any, Any] | None = None,
    ) -> Self:
        """Validate the models, combine them, and train them on the whole history.

        An argument that is given overrides the preset. A second call starts afresh.

        Parameters
        ----------
        train_data
            The series to learn from.
        tuning_data
            Series whose last steps are scored in place of windows of ``train_data``.
        time_limit
            Seconds of wall-clock time for the whole fit.
        presets
            "instant", "fast_training", "medium_quality" (the default), "high_quality",
            "best_quality", or the path of a TOML file.
        hyperparameters
            Maps a model's name or class to a dict of settings, or to a list of such dicts. These
            models replace the preset's.
        hyperparameter_tune_kwargs
            "auto", "random", or a dict with "num_trials" and "searcher".
        excluded_model_types
            The names or classes of models to leave out. It does not apply to ``additional_models``.
        ensemble_hyperparameters
            Maps ensemble methods to their settings, such as ``{"Greedy": {}}``. A list of such
            dicts stacks them in layers, and ``num_val_windows`` then gives each layer's windows.
        num_val_windows
            The number of validation windows, or "auto" to choose it from the data.
        val_step_size
            The steps between the windows. By default it is the ``prediction_length``.
        refit_every_n_windows
            How often the models learn again as the windows advance. None means never.
        refit_full
            By default models go on to learn the validation steps under their own names. True adds
            those as "_FULL" copies instead, and False leaves models as they were validated.
        enable_ensemble
            Whether to combine the models. By default they are combined.
        skip_model_selection
            Whether to fit a single model without validating it.
        random_seed
            The seed of all training and sampling.
        verbosity
            The verbosity for this call. By default it is the predictor's.
        resume
            Whether to go on from the checkpoint in ``path``.
        cluster
            A Dask Client, or the address of a scheduler, on which the work is done.
        val_alignment
            Whether series that end on different dates are validated from a common date ("date"), or
            each on its own last steps ("series"). "auto" takes the date where they share a
            calendar.
        splitter
            An object that chooses the validation windows, such as those in ``forecastle.splitter``.
            It cannot go with ``tuning_data``, ``num_val_windows``, ``val_step_size`` or
            ``val_alignment``.
        additional_models
            Models in the form of ``hyperparameters``, which are fitted beside the preset's.

        Returns
        -------
        TimeSeriesPredictor
            This predictor.

        Raises
        ------
        DataError
            If the data cannot be used.
        ValueError
            If an argument, a model or one of its settings is unknown or invalid.
        FitError
            If no model could be fitted. The message gives each model's reason.

        Examples
        --------
        >>> predictor = predictor.fit(train, presets="instant", additional_models={"Average": {}})
        >>> {"PriorNet", "Average"} <= set(predictor.model_names())
        True
        """
        if resume and self.path is None:
            raise ValueError("resume=True needs the folder of the earlier fit. Pass path.")
        with self._working(verbosity):
            plan = Plan.checked(locals())
            checkpoints = saving.FolderCheckpoints(self._place, resume) if self._place else None
            is_sample = False
            if dask_frames.is_dask(train_data):
                train_data, is_sample = distributed.sample_for_fit(
                    self._settings, train_data, cluster
                )
            fitted = trainer.train(
                self._settings, plan, train_data, tuning_data, cluster, checkpoints
            )
            self._saved_stamps = {}  # a new fit is meant to replace whatever was saved
            self._adopt(
                replace(fitted, stored=replace(fitted.stored_history(), is_sample=is_sample))
            )
        return self

    def update(
        self,
        data: Table,
        time_limit: float | None = None,
        *,
        overlap: str = "auto",
        force: bool = False,
        dry_run: bool = False,
    ) -> Any:
        """Take in new rows, train the models further, and weight them again.

        With a ``path``, the update builds on whatever was last saved there, and is saved before it
        returns. If that fails, it raises and changes nothing.

        Parameters
        ----------
        data
            The new rows, alone or with their history.
        time_limit
            Seconds of wall-clock time for the update.
        overlap
            What to do with order lines whose item and time are stored, and that do not repeat
            stored lines: "auto" refuses them, "add" takes them as further lines, and "replace"
            corrects the stored ones. With "restate", the file is all there is from its first date
            to its last. In a plain table, a blank cell erases the stored value only with "replace".
        force
            Whether to take in rows that look like a mistake: a value of another order of magnitude
            than its series has had, or a date that lies about a year or more from the others.
        dry_run
            Whether to check the rows and report what they would change, without changing anything.

        Returns
        -------
        TimeSeriesPredictor or pandas.DataFrame
            This predictor. A dry run returns a row for each value of the target that would be
            added, changed or removed, with "item_id", "timestamp", "change", "stored" and "new".

        Raises
        ------
        DataError
            If rows are implausible and not forced, in a dry run too. The message names them.

        Examples
        --------
        >>> len(predictor.update(data.iloc[-7:]).history())
        70
        """
        deadline = Deadline.after(check_time_limit(time_limit))
        fitted, place = self._fitted, self._place
        # Other writers wait until this update is saved. Where there are no locks, it yields.
        lock = saving.locked(place, deadline) if place and not dry_run else contextlib.nullcontext()
        with self._working(), lock:
            if place:
                fitted, stamp = saving.latest(fitted, place, self._trusted)
            joined = updating.checked_rows(fitted, data, overlap, force)
            if dry_run:
                log.info(joined.summary(("would add", "change", "remove")))
                return fitted.validator.decode(joined.changes())
            fitted = updating.update(fitted, joined, deadline)
            if place:
                saving.save(fitted, place, stamp, is_update=True)
                self._saved_stamps = {**self._saved_stamps, place: fitted.stamp}
        self._settings, self._forecaster = fitted.settings, Forecaster(fitted)
        return self

    def history(self) -> TimeSeriesDataFrame:
        """Return the stored rows as the user gave them to ``fit`` and ``update``.

        Returns
        -------
        TimeSeriesDataFrame
            The rows. Nothing in them is masked, and no series holds values that it inherits from
            another.

        Raises
        ------
        ValueError
            If the predictor was saved with ``only_best=True``, which leaves out the history.

        Examples
        --------
        >>> len(predictor.history())
        63
        """
        return self._fitted.stored_history().rows(self._fitted.validator)

    def with_aggregates(self, data: Table | None = None) -> TimeSeriesDataFrame:
        """Return the history of the series, followed by that of the hierarchy's aggregates.

        An aggregate has the sum of its series' targets, and the mean of their covariates. A series
        counts with its last value in a gap, unless half of the aggregate's series are missing.

        Parameters
        ----------
        data
            The series to add up. By default they are the stored history.

        Returns
        -------
        TimeSeriesDataFrame
            The rows, under the ids that ``predict`` gives. Without a hierarchy none are added.

        Raises
        ------
        DataError
            If a series has no place in the hierarchy.

        Examples
        --------
        >>> from forecastle import TimeSeriesDataFrame
        >>> shops = pd.concat([train, train.assign(item_id="kiosk")])
        >>> towns = pd.DataFrame({"item_id": ["shop", "kiosk"], "town": "Ely"})
        >>> summed = TimeSeriesPredictor(hierarchy=["town"], verbosity=0)
        >>> summed = summed.fit(TimeSeriesDataFrame(shops, towns), hyperparameters=models)
        >>> summed.with_aggregates().item_ids.tolist()
        ['shop', 'kiosk', 'total', 'town=Ely']
        """
        with self._working():
            return with_aggregates(self._fitted, data)

    def refit_full(self, model: str = "all", set_best_to_refit_full: bool = True) -> dict[str, str]:
        """Add copies of models that have learnt the whole history, with names that end in "_FULL".

        Parameters
        ----------
        model
            "all", "best", or the name of one model.
        set_best_to_refit_full
            Whether the copy of the best model becomes ``model_best``.

        Returns
        -------
        dict
            The name of each copy, by the name of its original.

        Raises
        ------
        ValueError
            If there is no model of a given name.

        Examples
        --------
        >>> predictor.refit_full("Naive")
        {'Naive': 'Naive_FULL'}
        """
        with self._working():
            self._adopt(updating.refit_full(self._fitted, model, set_best_to_refit_full))
        return {original: copy for copy, original in self._fitted.originals.items()}

    def predict(
        self,
        data: Table | None = None,
        known_covariates: Table | None = None,
        model: str | None = None,
        use_cache: bool = True,
        random_seed: int | None = None,
        *,
        new_items: Table | None = None,
        prediction_length: int | None = None,
        quantile_levels: Sequence[float] | None = None,
        lifecycle: Table | None = None,
    ) -> TimeSeriesDataFrame:
        """Forecast the steps that follow each series.

        A warning says when the length or the levels go beyond what was validated.

        Parameters
        ----------
        data
            The series to continue. By default it is the history that ``fit`` and ``update`` stored.
        known_covariates
            The known covariates for the rows that ``make_future_data_frame`` lists.
        model
            The name of a model on the leaderboard. By default it is ``model_best``.
        use_cache
            Whether an earlier forecast of the same data may be reused.
        random_seed
            The seed of any random draws. By default it is that of the fit.
        new_items
            A table of static features, with a row for each item that has no history.
        prediction_length
            The number of steps, if it differs from that of the fit.
        quantile_levels
            The quantile levels, if they differ from those of the fit.
        lifecycle
            A table of launches, ends and successors, which replaces the predictor's own.

        Returns
        -------
        TimeSeriesDataFrame
            A row for each item and step, with the column "mean" and one for each quantile level.
            ``attrs["cold_start"]`` lists the series that were forecast from the early lives of
            other items. For a Dask DataFrame the result is one too, with the id and the timestamp
            as columns.

        Raises
        ------
        DataError
            If the data cannot be used, or known covariates are missing for the horizon.
        FitError
            If the model fails on this data.

        Examples
        --------
        >>> predictor.predict()["mean"].round().tolist()
        [20.0, 21.0, 22.0, 23.0, 24.0, 25.0, 26.0]
        """
        with self._working():
            if dask_frames.is_dask(data):
                distributed.refuse(new_items=new_items, lifecycle=lifecycle)
                return distributed.predict(
                    self._fitted,
                    data,
                    known_covariates,
                    model,
                    prediction_length,
                    quantile_levels,
                    random_seed,
                )
            return self._call(locals()).forecast_table(use_cache, random_seed)

    def sample_paths(
        self,
        data: Table | None = None,
        known_covariates: Table | None = None,
        num_samples: int = 100,
        *,
        model: str | None = None,
        random_seed: int | None = None,
        new_items: Table | None = None,
        prediction_length: int | None = None,
        quantile_levels: Sequence[float] | None = None,
        lifecycle: Table | None = None,
    ) -> TimeSeriesDataFrame:
        """Draw joint samples of the horizon.

        A sample is one possible future, so sums and maxima over its steps are meaningful. In a
        hierarchy, each sample adds up.

        Parameters
        ----------
        data
            The series to continue. By default it is the history that ``fit`` and ``update`` stored.
        known_covariates
            The known covariates for the rows that ``make_future_data_frame`` lists.
        num_samples
            The number of samples.
        model
            The name of a model on the leaderboard. By default it is ``model_best``.
        random_seed
            The seed of any random draws. By default it is that of the fit.
        new_items
            A table of static features, with a row for each item that has no history.
        prediction_length
            The number of steps, if it differs from that of the fit.
        quantile_levels
            The quantile levels, if they differ from those of the fit.
        lifecycle
            A table of launches, ends and successors, which replaces the predictor's own.

        Returns
        -------
        TimeSeriesDataFrame
            The rows of ``predict``, with a column for each sample.

        Raises
        ------
        DataError
            If the data cannot be used, or known covariates are missing for the horizon.

        Examples
        --------
        >>> predictor.sample_paths(num_samples=50).shape
        (7, 50)
        """
        with self._working():
            return self._call(locals()).path_table(num_samples, random_seed)

    def predict_total(
        self,
        data: Table | None = None,
        known_covariates: Table | None = None,
        steps: int | None = None,
        freq: str | pd.DateOffset | None = None,
        *,
        model: str | None = None,
        new_items: Table | None = None,
        prediction_length: int | None = None,
        quantile_levels: Sequence[float] | None = None,
        lifecycle: Table | None = None,
    ) -> TimeSeriesDataFrame:
        """Forecast the sum over several steps.

        Parameters
        ----------
        data
            The series to continue. By default it is the history that ``fit`` and ``update`` stored.
        known_covariates
            The known covariates for the rows that ``make_future_data_frame`` lists.
        steps
            The number of first steps to sum; by default all. The row has the first one's date.
        freq
            A coarser frequency, such as "W" or "MS". Each of its periods that ends within the steps
            gets a row, and one that has begun includes its actual values.
        model
            The name of a model on the leaderboard. By default it is ``model_best``.
        new_items
            A table of static features, with a row for each item that has no history.
        prediction_length
            The number of steps, if it differs from that of the fit.
        quantile_levels
            The quantile levels, if they differ from those of the fit.
        lifecycle
            A table of launches, ends and successors, which replaces the predictor's own.

        Returns
        -------
        TimeSeriesDataFrame
            The mean and the quantiles of each sum, in the columns of ``predict``.

        Raises
        ------
        DataError
            If the data cannot be used, or known covariates are missing for the horizon.

        Examples
        --------
        >>> predictor.predict_total(steps=2)["mean"].round().tolist()
        [41.0]
        """
        with self._working():
            return self._call(locals()).total_table(steps, freq)

    def predict_partitioned(
        self,
        source: PathLike,
        destination: PathLike,
        known_covariates: PathLike | None = None,
        *,
        static_features: PathLike | None = None,
        model: str | None = None,
        id_column: Hashable | list[Hashable] | None = None,
        timestamp_column: Hashable | None = None,
        cluster: Client | str | None = None,
    ) -> list[Any]:
        """Forecast a Parquet dataset file by file, and skip the files that are finished.

        Parameters
        ----------
        source
            The folder or the URL of the dataset. Each series must lie within one file.
        destination
            The folder or the URL for the forecasts.
        known_covariates
            A Parquet dataset with the known covariates of the horizon.
        static_features
            A file with the static features.
        model
            The name of a model on the leaderboard. By default it is ``model_best``.
        id_column
            The column or columns of the ids, if they differ from those of the fit.
        timestamp_column
            The column of the timestamps, if it is not found by itself.
        cluster
            A Dask Client, or the address of a scheduler, on which the work is done.

        Returns
        -------
        list
            The outputs: as paths, or as URLs if they are in an object store.

        Raises
        ------
        ValueError
            If the destination overlaps an input, or holds a file that is not a forecast.

        Examples
        --------
        >>> train.to_parquet("history", partition_cols=["item_id"])
        >>> len(predictor.predict_partitioned("history", "forecasts"))
        1
        """
        from forecastle.serving.partitioned import predict_partitioned

        with self._working():
            return predict_partitioned(
                self._fitted,
                _absolute(source),
                _absolute(destination),
                known=None if known_covariates is None else _absolute(known_covariates),
                static=None if static_features is None else _absolute(static_features),
                model=model,
                id_column=id_column,
                timestamp_column=timestamp_column,
                cluster=cluster,
            )

    def make_future_data_frame(
        self,
        data: Table | None = None,
        *,
        new_items: Table | None = None,
        prediction_length: int | None = None,
        lifecycle: Table | None = None,
    ) -> pd.DataFrame:
        """List the rows that ``predict`` will forecast, and needs known covariates for.

        With ``data``, this works before ``fit`` too.

        Parameters
        ----------
        data
            The series to continue. By default it is the history that ``fit`` and ``update`` stored.
        new_items
            A table of static features, with a row for each item that has no history.
        prediction_length
            The number of steps, if it differs from that of the fit.
        lifecycle
            A table of launches, ends and successors, which replaces the predictor's own.

        Returns
        -------
        pandas.DataFrame
            The columns "item_id" and "timestamp".

        Raises
        ------
        DataError
            If the data cannot be used.

        Examples
        --------
        >>> predictor.make_future_data_frame().shape
        (7, 2)
        """
        with self._working():
            if not self.is_fit and data is not None:
                return future_rows_before_fit(self._settings, data, prediction_length)
            return self._call(locals()).future_rows()

    def backtest(
        self,
        data: Table,
        num_windows: int | None = None,
        step: int | None = None,
        refit_every: int | None = None,
        compare: Table | Mapping[str, Table] | None = None,
        *,
        time_limit: float | None = None,
        num_samples: int | None = None,
        splitter: Splitter | None = None,
        include_members: bool = False,
        **fit_arguments: Any,
    ) -> BacktestResult:
        """Forecast from past origins, with fits that never saw what follows.

        It works before ``fit``, and leaves this predictor as it is. A large Dask DataFrame is
        fitted and scored on a sample of its series; the result's ``forecasts`` cover them all.

        Parameters
        ----------
        data
            The series, with the values to score.
        num_windows
            The number of origins, which is three by default. The last window ends with the data.
        step
            The steps from one origin to the next. By default it is the ``prediction_length``.
        refit_every
            The windows from one fit to the next. None fits once, before the first.
        compare
            Your own forecasts: a table or a file, or a dict of them by name. Each has "item_id",
            "timestamp" and "mean", and may have "cutoff" and quantiles.
        time_limit
            Seconds for the whole backtest.
        num_samples
            The number of paths to draw from each origin, for ``planning.replay_orders``.
        splitter
            An object that chooses the windows, in place of ``num_windows`` and ``step``.
        include_members
            Whether each model of the fit is scored too, beside the best one.
        **fit_arguments
            Arguments of ``fit``, such as ``presets``. Without any, a fitted predictor's own models
            are tested, and ``additional_models`` joins them.

        Returns
        -------
        BacktestResult
            The forecasts, and their scores beside those of simple baselines.

        Raises
        ------
        DataError
            If the series are too short for the windows.
        FitError
            If no model could be fitted.

        Examples
        --------
        >>> result = predictor.backtest(data, include_members=True)
        >>> result.scores().index.tolist()
        ['Forecastle', 'Naive', 'SeasonalNaive', 'Naive (member)', 'SeasonalNaive (member)']
        """
        settings, fitted = self._settings, self.fit_result
        if splitter is None:
            count = 3 if num_windows is None else num_windows
            splitter = ExpandingWindowSplitter(settings.length, count, step)
        elif num_windows is not None or step is not None:
            raise ValueError("A splitter chooses the windows, so leave out num_windows and step.")
        with self._working():
            plan, cluster = plan_for_backtest(fitted, fit_arguments), fit_arguments.get("cluster")
            run = walk_forward.WalkForward(
                settings,
                plan,
                splitter,
                refit_every,
                compare,
                time_limit,
                num_samples,
                cluster,
                include_members,
            )
            if dask_frames.is_dask(data):
                return dask_backtest.backtest(run, data)
            return run.on(self._frame(data)).result

    def decompose(
        self,
        data: Table | None = None,
        known_covariates: Table | None = None,
        model: str | None = None,
        *,
        lifecycle: Table | None = None,
    ) -> TimeSeriesDataFrame:
        """Split the history and the forecast into a level, seasons, effects and a remainder.

        Parameters
        ----------
        data
            The series to continue. By default it is the history that ``fit`` and ``update`` stored.
        known_covariates
            The known covariates for the rows that ``make_future_data_frame`` lists.
        model
            The name of a model on the leaderboard. By default it is ``model_best``.
        lifecycle
            A table of launches, ends and successors, which replaces the predictor's own.

        Returns
        -------
        TimeSeriesDataFrame
            The columns "level", one for each season, "events", "covariates" and "remainder". A row
            of the history adds up to its value, and one of the horizon to the mean forecast.

        Raises
        ------
        DataError
            If the data cannot be used, or known covariates are missing for the horizon.

        Examples
        --------
        >>> "season_week" in predictor.decompose()
        True
        """
        with self._working():
            return decomposition.decompose(self._call(locals()))

    def detect_anomalies(
        self, data: Table, level: float = 0.99, *, steps: int | None = None
    ) -> pd.DataFrame:
        """Compare each new value with the forecast that was made from the steps before it.

        An anomaly is hidden from the forecasts of the next steps. So is every step of an outage, in
        which a series is stuck or has dropped far, for as long as it lasts.

        Parameters
        ----------
        data
            The new rows, alone or with their history.
        level
            A value outside the central interval of this level is an anomaly.
        steps
            The number of last steps to check, new or not. By default the new ones are checked.

        Returns
        -------
        pandas.DataFrame
            The columns "item_id", "timestamp", "target", "expected", "lower", "upper", "p_value"
            and "anomaly".

        Raises
        ------
        DataError
            If the data cannot be used.

        Examples
        --------
        >>> spike = data.iloc[[63]].assign(target=40.0)
        >>> predictor.detect_anomalies(spike)["anomaly"].tolist()
        [True]
        """
        with self._working():
            return anomalies.detect_anomalies(self._served, data, level, steps)

    def impute(self, data: Table | None = None) -> TimeSeriesDataFrame:
        """Fill the gaps of each series from its pattern, events and covariates.

        With ``data``, this works before ``fit`` too.

        Parameters
        ----------
        data
            The series to fill. By default it is the stored history.

        Returns
        -------
        TimeSeriesDataFrame
            The data, with the column "imputed", which marks what was filled.

        Raises
        ------
        DataError
            If the data cannot be used.

        Examples
        --------
        >>> int(predictor.impute(data.drop(index=30))["imputed"].sum())
        1
        """
        with self._working():
            return diagnosis.impute(self._settings, self.fit_result, data)

    def diagnose(self, data: Table | None = None) -> pd.DataFrame:
        """List what the history shows, and what is done about it. This works before ``fit`` too.

        Parameters
        ----------
        data
            The series to examine. By default it is the stored history.

        Returns
        -------
        pandas.DataFrame
            The columns "item_id", "kind", "timestamp", "detail" and "action". A finding about a
            whole series, such as an event or a cycle, has no timestamp.

        Raises
        ------
        DataError
            If the data cannot be used.

        Examples
        --------
        >>> predictor.diagnose(data).columns.tolist()
        ['item_id', 'kind', 'timestamp', 'detail', 'action']
        """
        with self._working():
            return diagnosis.diagnose(self._settings, self.fit_result, data)

    def evaluate(
        self,
        data: Table,
        model: str | None = None,
        metrics: scoring.Metrics = None,
        cutoff: int | None = None,
        display: bool = False,
        use_cache: bool = True,
        *,
        by: str | None = None,
    ) -> Any:
        """Score the forecast of each series' last steps. Higher is better.

        Parameters
        ----------
        data
            The series, with the values to score.
        model
            The name of a model on the leaderboard. By default it is ``model_best``.
        metrics
            One metric or a list, each in a form that ``eval_metric`` takes. By default it is the
            predictor's own. "Coverage" is the share of values between the outermost quantiles.
        cutoff
            A negative number: the scored steps begin so many steps before the end of each series.
            By default they are the last ones.
        display
            Whether to print the result too.
        use_cache
            Whether an earlier forecast of the same data may be reused.
        by
            "item", "step" or "level". Under a hierarchy, only "item" and "level" take in the
            aggregates.

        Returns
        -------
        dict or pandas.DataFrame
            The scores by the names of their metrics, or with ``by``, a row for each group.

        Raises
        ------
        DataError
            If the series are too short, or have no value to score.

        Examples
        --------
        >>> def worst_error(actual, forecast):
        ...     return np.abs(actual - forecast).max()
        >>> -1 < predictor.evaluate(data, metrics=worst_error)["worst_error"] < 0
        True
        """
        with self._working():
            scores = scoring.evaluate(self._served, data, model, metrics, cutoff, by, use_cache)
        if display:
            print(scores)
        return scores

    def leaderboard(
        self,
        data: Table | None = None,
        cutoff: int | None = None,
        extra_info: bool = False,
        extra_metrics: scoring.Metrics = None,
        display: bool = False,
        use_cache: bool = True,
        silent: bool | None = None,
        *,
        by: str | None = None,
    ) -> pd.DataFrame:
        """Rank the models by their scores, best first. Higher is better.

        Parameters
        ----------
        data
            Series whose last steps give test scores. The models are then ranked by those.
        cutoff
            A negative number: the scored steps begin so many steps before the end of each series.
            By default they are the last ones.
        extra_info
            Whether to add the column "hyperparameters".
        extra_metrics
            Further metrics to compute on ``data``.
        display
            Whether to print the result too.
        use_cache
            It has no effect, because test forecasts are timed and so are always made afresh.
        silent
            False is another way to say ``display=True``.
        by
            "item" or "window", for the scores of each model on each of those.

        Returns
        -------
        pandas.DataFrame
            A row for each "model", with its scores, its times in seconds, and its "weight" in the
            ensemble. "p_value" tests whether it is worse than the first row by more than noise, and
            "significant" says whether that is below 0.05. With ``by``, the rows hold the "model",
            the "item_id" or the "window" and its "cutoff", and the scores.

        Raises
        ------
        ValueError
            If ``extra_metrics`` is given without ``data``, or ``by`` when there is nothing to
            score.

        Examples
        --------
        >>> board = predictor.leaderboard().set_index("model")
        >>> bool(board.loc["Naive", "significant"])
        True
        >>> predictor.leaderboard(by="window").columns.tolist()
        ['model', 'window', 'cutoff', 'score_val']
        """
        with self._working():
            test = None if data is None else scoring.fold_to_test(self._fitted, data, cutoff)
            table = leaderboard(self._served, test, extra_info, extra_metrics, by)
        if display or silent is False:
            print(table.to_string())
        return table

    def plot_leaderboard(self, data: Table | None = None) -> Figure:
        """Draw each model's score against its time to fit and its time to forecast.

        The times of an ensemble include those of its members.

        Parameters
        ----------
        data
            Series whose last steps give test scores. By default the validation scores are drawn.

        Returns
        -------
        matplotlib.figure.Figure
            A figure with a panel for each of the two times.

        Raises
        ------
        ValueError
            If no model has a score.

        Examples
        --------
        >>> len(predictor.plot_leaderboard().axes)
        2
        """
        with self._working():
            test = None if data is None else scoring.fold_to_test(self._fitted, data, None)
            return plot_leaderboard(self._served, test)

    def backtest_predictions(
        self,
        data: Table | None = None,
        model: str | list[str] | None = None,
        num_val_windows: int | None = None,
        val_step_size: int | None = None,
        use_cache: bool = True,
    ) -> Any:
        """Return a fitted model's forecast of each of several windows, oldest first.

        Parameters
        ----------
        data
            The series to cut the windows from. By default the fit's own windows are returned.
        model
            The name of a model, or a list of names. By default it is ``model_best``.
        num_val_windows
            The number of windows. By default it is one with ``data``, and all of the fit's without.
        val_step_size
            The steps between the windows of ``data``. By default it is the ``prediction_length``.
        use_cache
            Whether an earlier forecast of the same data may be reused.

        Returns
        -------
        list of TimeSeriesDataFrame or dict
            The forecasts. If ``model`` is a list, they come in a dict by name.

        Raises
        ------
        ValueError
            If there is no ``data``, and the fit does not hold the windows that are asked for.

        Examples
        --------
        >>> len(predictor.backtest_predictions(num_val_windows=2))
        2
        """
        windows = (num_val_windows, val_step_size, use_cache)
        if isinstance(model, list):
            return {name: self.backtest_predictions(data, name, *windows) for name in model}
        with self._working():
            return backtests.predictions(self._served, data, model, *windows)

    def backtest_targets(
        self,
        data: Table | None = None,
        num_val_windows: int | None = None,
        val_step_size: int | None = None,
    ) -> list[TimeSeriesDataFrame]:
        """Return the series up to the end of each window of ``backtest_predictions``.

        Parameters
        ----------
        data
            The series to cut the windows from. By default the fit's own windows are returned.
        num_val_windows
            The number of windows. By default it is one with ``data``, and all of the fit's without.
        val_step_size
            The steps between the windows of ``data``. By default it is the ``prediction_length``.

        Returns
        -------
        list of TimeSeriesDataFrame
            The history and the actual values of each window, oldest first.

        Raises
        ------
        ValueError
            If there is no ``data``, and the fit does not hold the windows that are asked for.

        Examples
        --------
        >>> [len(window) for window in predictor.backtest_targets(num_val_windows=2)]
        [56, 63]
        """
        with self._working():
            return backtests.targets(self._fitted, data, num_val_windows, val_step_size)

    def feature_importance(
        self,
        data: Table | None = None,
        model: str | None = None,
        metric: MetricLike | None = None,
        features: Iterable[Hashable] | None = None,
        time_limit: float | None = None,
        method: str = "permutation",
        subsample_size: int = 50,
        num_iterations: int | None = None,
        random_seed: int | None = 123,
        relative_scores: bool = False,
        include_confidence_band: bool = True,
        confidence_level: float = 0.99,
    ) -> pd.DataFrame:
        """Measure how much the forecast of the last steps needs each covariate.

        The importance is how far the score falls when the covariate is shuffled. A known covariate
        keeps its history, and is shuffled only over the horizon.

        Parameters
        ----------
        data
            The series to score. By default it is the stored history.
        model
            The name of a model on the leaderboard. By default it is ``model_best``.
        metric
            The metric. By default it is the predictor's own.
        features
            The covariates and static features to test. By default all are tested.
        time_limit
            Seconds after which no further iteration begins.
        method
            "permutation" shuffles a covariate, and "naive" holds it constant.
        subsample_size
            The number of series in each iteration.
        num_iterations
            The number of iterations, which is five by default.
        random_seed
            The seed of the samples and the shuffles.
        relative_scores
            Whether each fall is given as a share of the score.
        include_confidence_band
            Whether to add the bounds of a confidence interval.
        confidence_level
            The level of that interval.

        Returns
        -------
        pandas.DataFrame
            A row for each feature, with its "importance", "stdev" and "n". The column "used" tells
            whether the model reads it at all.

        Raises
        ------
        ValueError
            If a feature, the method or the metric is unknown.

        Examples
        --------
        >>> promoted = data.assign(promotion=1 * (data.index % 3 == 0))
        >>> promoted["target"] += 10 * promoted["promotion"]
        >>> shop = TimeSeriesPredictor(None, ["promotion"], prediction_length=7, verbosity=0)
        >>> table = shop.fit(promoted[:-7], presets="instant").feature_importance(promoted)
        >>> bool(table.loc["promotion", "importance"] > 0.05)
        True
        """
        deadline, fitted = Deadline.after(check_time_limit(time_limit)), self._fitted
        rounds = 5 if num_iterations is None else num_iterations
        confidence = confidence_level if include_confidence_band else None
        experiment = importance.Experiment(
            method, subsample_size, rounds, random_seed or 0, relative_scores, confidence
        )
        with self._working():
            panel = fitted.stored_history().panel if data is None else fitted.validator.panel(data)
            name = fitted.resolve(model)
            return importance.feature_importance(
                self._served, panel, name, metric, features, experiment, deadline
            )

    def explain(
        self,
        data: Table | None = None,
        known_covariates: Table | None = None,
        model: str | None = None,
        *,
        lifecycle: Table | None = None,
    ) -> TimeSeriesDataFrame:
        """Split the forecast into a baseline and the part of each known covariate and event.

        The baseline is the forecast without events, with each known covariate at its usual value.

        Parameters
        ----------
        data
            The series to continue. By default it is the history that ``fit`` and ``update`` stored.
        known_covariates
            The known covariates for the rows that ``make_future_data_frame`` lists.
        model
            The name of a model on the leaderboard. By default it is ``model_best``.
        lifecycle
            A table of launches, ends and successors, which replaces the predictor's own.

        Returns
        -------
        TimeSeriesDataFrame
            The column "baseline" and one for each part. A row adds up to the "mean" of ``predict``.

        Raises
        ------
        DataError
            If the data cannot be used, or known covariates are missing for the horizon.

        Examples
        --------
        >>> predictor.explain().columns.tolist()
        ['baseline']
        """
        with self._working():
            return explanation.explain(self._call(locals()))

    def effects(
        self, data: Table | None = None, *, by: str = "item", level: float = 0.9
    ) -> pd.DataFrame:
        """List how much each covariate and event changes each series.

        The figures show what the model has learnt from the history. They are no proof of cause.

        Parameters
        ----------
        data
            The series to examine. By default it is the history that ``fit`` and ``update`` stored.
        by
            "item" for each series and any aggregates, or "total" for the sum of all series.
        level
            The probability that an interval holds the true effect.

        Returns
        -------
        pandas.DataFrame
            A row for each "item_id" and "feature", with its "effect", the bounds "lower" and
            "upper", and the "unit". That is "percent" for a flag, a category or an event,
            "elasticity" for a positive number such as a price, and such a one as "percent per unit"
            for any other number. A series with negative values has "units" in place of percentages.

        Raises
        ------
        DataError
            If the data cannot be used.
        ValueError
            If ``by`` or ``level`` is invalid.

        Examples
        --------
        >>> promoted = data.assign(promotion=1 * (data.index % 5 == 0))
        >>> promoted["target"] *= 1 + 0.3 * promoted["promotion"]
        >>> shop = TimeSeriesPredictor(known_covariates_names=["promotion"], verbosity=0)
        >>> table = shop.fit(promoted, presets="instant").effects()
        >>> table[["feature", "effect", "unit"]].round().values.tolist()
        [['promotion', 30.0, 'percent']]
        """
        with self._working():
            return effect_sizes.effects(self._call(locals()), by, level)

    def compare_scenarios(
        self,
        scenarios: Mapping[Any, Table | None],
        data: Table | None = None,
        *,
        by: str = "item",
        level: float = 0.9,
        model: str | None = None,
        lifecycle: Table | None = None,
    ) -> pd.DataFrame:
        """Compare the forecast totals of the horizon under several plans, such as two prices.

        The figures show what the model has learnt from the history. They are no proof of cause.

        Parameters
        ----------
        scenarios
            Maps names to tables of known covariates, each as ``predict`` takes it. The others are
            compared with the first.
        data
            The series to continue. By default it is the history that ``fit`` and ``update`` stored.
        by
            "item" for each series and any aggregates, or "total" for the sum of all series.
        level
            The probability that an interval holds the true change.
        model
            The name of a model on the leaderboard. By default it is ``model_best``.
        lifecycle
            A table of launches, ends and successors, which replaces the predictor's own.

        Returns
        -------
        pandas.DataFrame
            A row for each "scenario" and "item_id". "total" is the sum of the mean forecast, and
            "change" its difference from the first scenario's, with the bounds "change_lower" and
            "change_upper". "change_percent" is that change as a percentage.

        Raises
        ------
        DataError
            If the data cannot be used, or a scenario lacks known covariates for the horizon.
        ValueError
            If there is no scenario, or the predictor has no known covariates.

        Examples
        --------
        >>> promoted = data.assign(promotion=1 * (data.index % 5 == 0))
        >>> promoted["target"] += 10 * promoted["promotion"]
        >>> shop = TimeSeriesPredictor(known_covariates_names=["promotion"], verbosity=0)
        >>> rows = shop.fit(promoted, presets="instant").make_future_data_frame()
        >>> plans = {"off": rows.assign(promotion=0), "on": rows.assign(promotion=1)}
        >>> shop.compare_scenarios(plans)["change"].round().tolist()
        [0.0, 10.0]
        """
        with self._working():
            return compare_scenarios(self._served, scenarios, data, model, lifecycle, by, level)

    def report(
        self,
        data: Table,
        path: PathLike,
        known_covariates: Table | None = None,
        *,
        backtest: BacktestResult | None = None,
        forecast_log: ForecastLog | PathLike | None = None,
    ) -> Path:
        """Write one offline HTML page with the forecast, its accuracy and the findings.

        Parameters
        ----------
        data
            The series to forecast.
        path
            The file to write.
        known_covariates
            The known covariates for the rows that ``make_future_data_frame`` lists.
        backtest
            The result of ``backtest``, by which the page then judges the forecast.
        forecast_log
            A ForecastLog or its location. The page then also scores the forecasts that were issued.

        Returns
        -------
        pathlib.Path
            The file.

        Raises
        ------
        ImportError
            If the extra "report" is not installed.
        DataError
            If the data cannot be used, or known covariates are missing for the horizon.

        Examples
        --------
        >>> predictor.report(data, "report.html").name
        'report.html'
        """
        windows = None if backtest is None else backtest.cells
        with self._working():
            write_report(
                self._served, data, known_covariates, local_path(path), windows, forecast_log
            )
        return Path(place_of(path))

    def plot(
        self,
        data: Table,
        predictions: Table | None = None,
        quantile_levels: Sequence[float] | None = None,
        item_ids: Sequence[Hashable] | None = None,
        max_num_item_ids: int = 8,
        max_history_length: int | None = None,
        point_forecast_column: str | None = None,
        matplotlib_rc_params: Mapping[str, Any] | None = None,
    ) -> Figure:
        """Draw series with their forecasts. A cross marks each value that is masked for the models.

        Parameters
        ----------
        data
            The observed series.
        predictions
            The result of ``predict``.
        quantile_levels
            A band is drawn between each pair of these levels. By default it is between the
            outermost ones.
        item_ids
            The series to draw, or aggregates of a hierarchy. By default they are the first series.
        max_num_item_ids
            The most series to draw if ``item_ids`` is not given.
        max_history_length
            The most observed steps to draw of each series. By default it is a few times the length
            of the forecast, or the whole history if there is no forecast.
        point_forecast_column
            The column that is drawn as a line. By default it is "mean".
        matplotlib_rc_params
            Settings of Matplotlib that override our style.

        Returns
        -------
        matplotlib.figure.Figure
            A figure with a panel for each series.

        Raises
        ------
        ValueError
            If a series, a level or the column does not exist.

        Examples
        --------
        >>> len(predictor.plot(train, predictor.predict()).axes)
        1
        """
        with self._working(), plots.style(matplotlib_rc_params):
            return plots.forecasts(
                self._settings,
                self.fit_result,
                self._frame(data),
                predictions,
                item_ids,
                max_num_item_ids,
                max_history_length,
                quantile_levels,
                point_forecast_column,
            )

    def plot_explanation(
        self,
        explanation: TimeSeriesDataFrame,
        item_ids: Sequence[Hashable] | None = None,
        max_num_item_ids: int = 4,
    ) -> Figure:
        """Draw the parts of a forecast as bars that stack up and down from its baseline.

        Parameters
        ----------
        explanation
            The result of ``explain``.
        item_ids
            The series to draw. By default they are the first ones.
        max_num_item_ids
            The most series to draw if ``item_ids`` is not given.

        Returns
        -------
        matplotlib.figure.Figure
            A figure with a panel for each series.

        Raises
        ------
        ValueError
            If there is no series of a given id.

        Examples
        --------
        >>> figure = predictor.plot_explanation(predictor.explain())
        """
        return plots.explanations(self._by_series(explanation), item_ids, max_num_item_ids)

    def plot_decomposition(
        self, decomposition: TimeSeriesDataFrame, item_id: Hashable | None = None
    ) -> Figure:
        """Draw one series above each of its parts.

        Parameters
        ----------
        decomposition
            The result of ``decompose``.
        item_id
            The series to draw. By default it is the first.

        Returns
        -------
        matplotlib.figure.Figure
            A figure with a panel for the series, and one for each part that is not always zero.

        Raises
        ------
        ValueError
            If there is no series of a given id.

        Examples
        --------
        >>> figure = predictor.plot_decomposition(predictor.decompose())
        """
        return plots.components(self._by_series(decomposition), item_id, self._settings.horizon)

    def _by_series(self, result: TimeSeriesDataFrame) -> Any:
        return self._fitted.validator.encode(result) if self.is_fit else result

    def info(self) -> dict[str, Any]:
        """Describe the predictor.

        Returns
        -------
        dict
            The settings, the columns in use, and under "model_info" the details of each model.

        Examples
        --------
        >>> predictor.info()["freq"]
        'D'
        """
        return {"path": self._place and str(self._place), **summary.info(self._fitted)}

    def fit_summary(self, verbosity: int = 1) -> dict[str, Any]:
        """Summarise the fit.

        Parameters
        ----------
        verbosity
            With 0, the leaderboard is not logged.

        Returns
        -------
        dict
            The scores, the ensemble's weights, the repairs of the data, and each failed or skipped
            model with its reason.

        Examples
        --------
        >>> predictor.fit_summary()["failed_models"]
        {}
        """
        result = summary.fit_summary(self._served)
        result["model_paths"] = dict.fromkeys(self.model_names(), self.info()["path"])
        with self._working(min(self.verbosity, verbosity + 1)):
            log.info(result["leaderboard"].to_string())
        return result

    def persist(
        self, models: str | Iterable[str] = "best", with_ancestors: bool = True
    ) -> list[str]:
        """Load models into memory now, and not at their first use.

        Parameters
        ----------
        models
            "best", "all", or the names of models.
        with_ancestors
            Whether the members of an ensemble are loaded with it.

        Returns
        -------
        list of str
            The names of the models.

        Raises
        ------
        ValueError
            If there is no model of a given name.

        Examples
        --------
        >>> predictor.persist(["Naive"])
        ['Naive']
        """
        return self._served.persist(models, with_ancestors)

    def unpersist(self) -> list[str]:
        """Free the loaded models and the cached forecasts. They come back when they are needed.

        Returns
        -------
        list of str
            The names of the models that were loaded.

        Examples
        --------
        >>> _ = predictor.persist(["Naive"])
        >>> "Naive" in predictor.unpersist()
        True
        """
        return self._served.unpersist()

    def save(self, path: PathLike | None = None, only_best: bool = False) -> None:
        """Write the predictor to a folder in one atomic step.

        Parameters
        ----------
        path
            The folder, or the URL of an object store. By default it is the predictor's own
            ``path``.
        only_best
            Whether to leave out the training data, the backtests and all other models.

        Raises
        ------
        ValueError
            If neither the call nor the predictor has a path.
        StorageError
            If another writer has saved to the folder since this predictor read or wrote it. Nothing
            is changed then.

        Examples
        --------
        >>> predictor.save("model")
        """
        if (folder := self.path if path is None else path) is None:
            raise ValueError("This predictor has no folder of its own. Pass path.")
        place, fitted = _absolute(folder), self._fitted.slimmed() if only_best else self._fitted
        saving.save(fitted, place, self._saved_stamps.get(place))
        self._saved_stamps = {**self._saved_stamps, place: fitted.stamp}

    def export_model(self, path: PathLike, model: str | None = None) -> str:
        """Write a Chronos model, fine-tuned or not, as a Hugging Face checkpoint.

        Parameters
        ----------
        path
            The folder to write.
        model
            The name of a model on the leaderboard. By default it is ``model_best``.

        Returns
        -------
        str
            The folder.

        Raises
        ------
        ValueError
            If the model is not a Chronos model.
        FileExistsError
            If the folder holds a checkpoint already.

        Examples
        --------
        This one is not run by the tests, because it downloads the model.

        >>> predictor.fit(train, hyperparameters={"Chronos2": {}})  # doctest: +SKIP
        >>> predictor.export_model("checkpoint")  # doctest: +SKIP
        """
        self._served.export(self._fitted.resolve(model), local_path(path))
        return str(local_path(path))

    @classmethod
    def load(
        cls,
        path: PathLike,
        require_version_match: bool = True,
        *,
        trusted: bool = False,
        num_cpus: int | None = None,
        device: str | None = None,
    ) -> Self:
        """Open a saved predictor.

        Parameters
        ----------
        path
            The folder, or the URL of an object store.
        require_version_match
            It has no effect, because every release opens what earlier ones saved.
        trusted
            Whether to run the code of a user's own models, metrics or functions in the folder.
        num_cpus
            The most cores to use, in place of the number that it was fitted with.
        device
            The device, in place of the one that it was fitted with.

        Returns
        -------
        TimeSeriesPredictor
            The predictor, with the folder as its ``path``.

        Raises
        ------
        StorageError
            If the folder is damaged, or holds a user's code and is not ``trusted``.

        Examples
        --------
        >>> predictor.save("model")
        >>> TimeSeriesPredictor.load("model").is_fit
        True
        """
        fitted, predictor = saving.load(_absolute(path), trusted), cls(path=path)
        if device is not None and device != "auto":
            resolve_device(device)
        cores = fitted.settings.num_cpus if num_cpus is None else check_count("num_cpus", num_cpus)
        fitted = fitted.running_on(cores, device or fitted.settings.device)
        predictor._trusted, predictor._saved_stamps = trusted, {_absolute(path): fitted.stamp}
        predictor._settings, predictor._forecaster = fitted.settings, Forecaster(fitted)
        predictor.verbosity = fitted.settings.verbosity
        return predictor


def _absolute(path: PathLike) -> Place:
    return place_of(path).resolve()
