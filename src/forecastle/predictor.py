"""The front door. It checks arguments, converts tables, and delegates."""

from __future__ import annotations

import contextlib
import html
import inspect
import os
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from forecastle import log
from forecastle.analysis import (
    anomalies,
    backtests,
    dask_backtest,
    decomposition,
    diagnosis,
    explanation,
    importance,
    plots,
    scoring,
    summary,
    walk_forward,
)
from forecastle.analysis.backtest_result import BacktestResult
from forecastle.analysis.leaderboard import leaderboard
from forecastle.analysis.report.page import write_report
from forecastle.automl import trainer, updating
from forecastle.automl.plan import Plan, check_time_limit, plan_for_backtest
from forecastle.errors import NotFittedError, check_count
from forecastle.evaluation.splits import ExpandingWindowSplitter
from forecastle.fitted import Fitted
from forecastle.io import dask_frames
from forecastle.io.frame import TimeSeriesDataFrame, as_frame
from forecastle.io.readers.recipe import Recipe
from forecastle.metrics.registry import MetricLike
from forecastle.places import Place, local_path, place_of
from forecastle.resources import Deadline, capped_threads, resolve_device
from forecastle.serving import distributed
from forecastle.serving.forecaster import Forecaster
from forecastle.serving.requests import Call, future_rows_before_fit
from forecastle.settings import Settings
from forecastle.storage import saving

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PathLike = str | os.PathLike[str]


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
        The metric that ranks and combines models, by name or as a TimeSeriesScorer.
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
    clean : "auto" or False
        Whether outliers, placeholder values and one-off episodes are masked for the models.
    device : {"auto", "cpu", "cuda", "mps"}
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
    """

    def __init__(
        self,
        target: Hashable | list[Hashable] | None = None,
        known_covariates_names: Sequence[Hashable] | None = None,
        prediction_length: int = 1,
        freq: Any = None,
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
        clean: str | bool = "auto",
        device: str = "auto",
        num_cpus: int | None = None,
        gap: int = 0,
        weight_column: Hashable | None = None,
        availability: Hashable | None = None,
        lifecycle: Any = None,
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
        table = self.leaderboard().to_html(index=False, max_rows=20) if self.is_fit else ""
        return f"<p><code>{html.escape(repr(self))}</code></p>{table}"

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the arguments that give an unfitted predictor like this one."""
        values = self._settings.as_arguments() | {
            "path": self.path,
            "verbosity": self.verbosity,
            "log_to_file": bool(self._log_file),
            "log_file_path": self._log_file or "auto",
        }
        names = inspect.signature(TimeSeriesPredictor).parameters
        return {name: values[name] for name in names if name in values}

    def __sklearn_clone__(self) -> Self:
        """Without the ``path``, so that fitting the clone does not replace this one's save."""
        arguments: dict[str, Any] = {**self.get_params(), "path": None}
        return type(self)(**arguments)

    @property
    def is_fit(self) -> bool:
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
        return self._fitted.validator.freq if self.is_fit else self._settings.freq

    @property
    def model_best(self) -> str:
        """The model that forecasts when none is named."""
        return self._fitted.best

    def model_names(self) -> list[str]:
        return list(self._fitted.entries) if self.is_fit else []

    @property
    def _served(self) -> Forecaster:
        if self._forecaster is None:
            raise NotFittedError("This predictor is not fitted yet. Call fit first.")
        return self._forecaster

    @property
    def _recipe(self) -> Recipe | None:
        return self._fitted.validator.recipe if self.is_fit else None

    @property
    def _place(self) -> Place | None:
        return None if self.path is None else place_of(self.path)

    @property
    def _fitted(self) -> Fitted:
        return self._served.fitted

    @contextlib.contextmanager
    def _working(self, verbosity: int | None = None) -> Iterator[None]:
        level = self.verbosity if verbosity is None else verbosity
        with (
            log.verbosity(level),
            log.copied_to(self._log_file),
            capped_threads(self._settings.cpus),
        ):
            yield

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
        train_data: Any,
        tuning_data: Any = None,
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
        cluster: Any = None,
        val_alignment: str | None = None,
        splitter: Any = None,
        additional_models: Mapping[Any, Any] | None = None,
    ) -> Self:
        """Backtest the models, combine them, and teach them the whole history.

        An argument that is given overrides the preset.

        Parameters
        ----------
        tuning_data
            Series whose last steps are scored in place of windows of ``train_data``.
        time_limit
            Seconds of wall-clock time for the whole fit.
        presets
            "instant", "fast_training", "medium_quality" (the default), "high_quality",
            "best_quality", or the path of a TOML file.
        hyperparameters
            Maps a model's name or class to a dict of settings, or to a list of such dicts.
        hyperparameter_tune_kwargs
            "auto", "random", or a dict with "num_trials" and "searcher".
        ensemble_hyperparameters
            Maps ensemble methods to their settings, such as ``{"Greedy": {}}``. A list of such
            dicts stacks them in layers, and ``num_val_windows`` then gives each layer's windows.
        num_val_windows, val_step_size, refit_every_n_windows
            The number of validation windows or "auto", the steps between them, and how often
            models learn again as the windows advance (None: never).
        refit_full
            By default models go on to learn the validation steps under their own names. True
            adds those as "_FULL" copies instead, and False leaves models as they were validated.
        resume
            Go on from the checkpoint in ``path``.
        cluster
            A Dask Client or a scheduler's address.
        val_alignment : {"auto", "date", "series"}
            Whether series that end on different dates are validated from a common date, or each
            on its own last steps. "auto" takes the date where they share a calendar.
        splitter
            An object that chooses the validation windows, such as those in ``forecastle.splitter``.
            It cannot go with ``tuning_data``, ``num_val_windows``, ``val_step_size`` or
            ``val_alignment``.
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
        data: Any,
        time_limit: float | None = None,
        *,
        overlap: str = "auto",
        force: bool = False,
        dry_run: bool = False,
    ) -> Any:
        """Take in new rows, alone or with their history: warm-start and re-weight the models.

        With a ``path``, the update builds on whatever was last saved there, and is saved before
        it returns. If that fails, it raises and changes nothing.

        Parameters
        ----------
        overlap : {"auto", "add", "replace", "restate"}
            For order lines whose item and time are stored, and that do not repeat a stored stretch:
            whether they are refused, are further lines, or correct the stored ones. With "restate",
            the file is all there is from its first date to its last. In a plain table, a blank cell
            erases the stored value only with "replace".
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
        """
        deadline, own = Deadline.after(check_time_limit(time_limit)), self._fitted

        def latest(newer: Fitted | None) -> Fitted:
            if newer is None or own.interrupted:
                return own
            log.info(
                f'"{self._place}" has changed since it was read, so the update builds on that.'
            )
            return newer.running_on(self._settings.num_cpus, self._settings.device)

        def updated(newer: Fitted | None) -> Fitted:
            fitted = latest(newer)
            joined = updating.checked_rows(fitted, data, overlap, force)
            return updating.update(fitted, joined, deadline)

        with self._working():
            place = self._place
            if dry_run:
                newer = saving.load_if_newer(place, own.stamp, self._trusted) if place else None
                fitted = latest(newer)
                joined = updating.checked_rows(fitted, data, overlap, force)
                log.info(joined.summary(("would add", "change", "remove")))
                return fitted.validator.decode(joined.changes())
            if place is None:
                fitted = updated(None)
            else:
                fitted = saving.update(place, own.stamp, self._trusted, deadline, updated)
                self._saved_stamps = {**self._saved_stamps, place: fitted.stamp}
        self._settings, self._forecaster = fitted.settings, Forecaster(fitted)
        return self

    def history(self) -> TimeSeriesDataFrame:
        """Return the stored rows as the user gave them to ``fit`` and ``update``.

        Nothing in them is masked, and no series holds values that it inherits from another.

        Raises
        ------
        ValueError
            If the predictor was saved with ``only_best=True``, which leaves out the history.
        """
        return self._fitted.stored_history().rows(self._fitted.validator)

    def refit_full(self, model: str = "all", set_best_to_refit_full: bool = True) -> dict[str, str]:
        """Add "_FULL" copies of "all" models, the "best" or one by name. Returns their names."""
        with self._working():
            self._adopt(updating.refit_full(self._fitted, model, set_best_to_refit_full))
        return {original: copy for copy, original in self._fitted.originals.items()}

    def predict(
        self,
        data: Any = None,
        known_covariates: Any = None,
        model: str | None = None,
        use_cache: bool = True,
        random_seed: int | None = None,
        *,
        new_items: Any = None,
        prediction_length: int | None = None,
        quantile_levels: Sequence[float] | None = None,
        lifecycle: Any = None,
    ) -> TimeSeriesDataFrame:
        """Forecast the steps after each series, as the column "mean" and one per quantile level.

        Without ``data``, it continues the history that ``fit`` and ``update`` have stored.
        ``new_items`` is a table of static features, with a row for each item that has no history.
        Series forecast from other items' early lives are listed in ``attrs["cold_start"]``.
        ``prediction_length`` and ``quantile_levels`` may differ from those of the fit. A warning
        says when they go beyond what was validated. For a Dask DataFrame the result is one too,
        with the id and the timestamp as columns.
        """
        with self._working():
            if dask_frames.is_dask(data):
                distributed.refuse(new_items=new_items, lifecycle=lifecycle)
                share = distributed.Share.of(
                    self._fitted, model, prediction_length, quantile_levels
                )
                return distributed.predict(share, data, known_covariates, random_seed)
            asked = new_items, prediction_length, quantile_levels, lifecycle
            call = Call.of(self._served, data, known_covariates, model, *asked)
            return call.forecast_table(use_cache, random_seed)

    def sample_paths(
        self,
        data: Any = None,
        known_covariates: Any = None,
        num_samples: int = 100,
        *,
        model: str | None = None,
        random_seed: int | None = None,
        new_items: Any = None,
        prediction_length: int | None = None,
        quantile_levels: Sequence[float] | None = None,
        lifecycle: Any = None,
    ) -> TimeSeriesDataFrame:
        """Joint samples of the horizon: the rows of ``predict``, and a column for each sample.

        A column is one possible future, so sums and maxima over its steps are meaningful. In a
        hierarchy, each column adds up.
        """
        with self._working():
            asked = new_items, prediction_length, quantile_levels, lifecycle
            call = Call.of(self._served, data, known_covariates, model, *asked)
            return call.path_table(num_samples, random_seed)

    def predict_total(
        self,
        data: Any = None,
        known_covariates: Any = None,
        steps: int | None = None,
        freq: Any = None,
        *,
        model: str | None = None,
        new_items: Any = None,
        prediction_length: int | None = None,
        quantile_levels: Sequence[float] | None = None,
        lifecycle: Any = None,
    ) -> TimeSeriesDataFrame:
        """The mean and the quantiles of a sum, in the columns of ``predict``.

        Parameters
        ----------
        steps
            The number of first steps to sum; by default all. The row has the first one's date.
        freq
            A coarser frequency, such as "W" or "MS". Each of its periods that ends within the
            steps gets a row, and one that has begun includes its actual values.
        """
        with self._working():
            asked = new_items, prediction_length, quantile_levels, lifecycle
            call = Call.of(self._served, data, known_covariates, model, *asked)
            return call.total_table(steps, freq)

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
        cluster: Any = None,
    ) -> list[Any]:
        """Forecast a Parquet dataset file by file, skipping finished files.

        Returns the outputs: as paths, or as URLs if they are in an object store.
        """
        from forecastle.serving.partitioned import predict_partitioned

        with self._working():
            return predict_partitioned(
                self._served,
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
        data: Any = None,
        *,
        new_items: Any = None,
        prediction_length: int | None = None,
        lifecycle: Any = None,
    ) -> pd.DataFrame:
        """The ids and timestamps that ``predict`` will forecast, and needs covariates for."""
        with self._working():
            if not self.is_fit and data is not None:
                return future_rows_before_fit(self._settings, data, prediction_length)
            asked = new_items, prediction_length, None, lifecycle
            return Call.of(self._served, data, None, None, *asked).future_rows()

    def backtest(
        self,
        data: Any,
        num_windows: int = 3,
        step: int | None = None,
        refit_every: int | None = None,
        compare: Any = None,
        *,
        time_limit: float | None = None,
        num_samples: int | None = None,
        splitter: Any = None,
        **fit_arguments: Any,
    ) -> BacktestResult:
        """Forecast from past origins, with fits that never saw what follows.

        It works before ``fit``, and leaves this predictor as it is. A large Dask DataFrame is
        fitted and scored on a sample of its series; the result's ``forecasts`` cover them all.

        Parameters
        ----------
        num_windows, step
            The last window ends with the data, and each earlier one lies ``step`` steps before the
            next. By default that is the ``prediction_length``.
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
        **fit_arguments
            Such as ``presets``. Without any, a fitted predictor's own models are tested.
        """
        settings, fitted = self._settings, self.fit_result
        if splitter is None:
            splitter = ExpandingWindowSplitter(settings.length, num_windows, step)
        elif (num_windows, step) != (3, None):
            raise ValueError("A splitter chooses the windows, so leave out num_windows and step.")
        with self._working():
            plan, cluster = plan_for_backtest(fitted, fit_arguments), fit_arguments.get("cluster")
            run = walk_forward.Run(
                settings, plan, splitter, refit_every, compare, time_limit, num_samples, cluster
            )
            if dask_frames.is_dask(data):
                return dask_backtest.backtest(run, data)
            return run.on(settings.frame(data, self._recipe)).result

    def decompose(
        self,
        data: Any = None,
        known_covariates: Any = None,
        model: str | None = None,
        *,
        lifecycle: Any = None,
    ) -> TimeSeriesDataFrame:
        """The "level", each season, "events", "covariates" and the "remainder", for each step.

        A row of the history adds up to its value, and one of the horizon to the mean forecast.
        """
        with self._working():
            return decomposition.decompose(
                Call.of(self._served, data, known_covariates, model, lifecycle=lifecycle)
            )

    def detect_anomalies(
        self, data: Any, level: float = 0.99, *, steps: int | None = None
    ) -> pd.DataFrame:
        """Compare each new value with the forecast that was made from the steps before it.

        The data is the new rows, alone or with their history. ``steps`` checks so many last steps
        instead, new or not. A value outside the central interval of this ``level`` is an anomaly,
        and is hidden from the forecasts of the next steps. So is every step of an outage, in which
        a series is stuck or has dropped far, for as long as it lasts. The columns are "item_id",
        "timestamp", "target", "expected", "lower", "upper", "p_value" and "anomaly".
        """
        with self._working():
            return anomalies.detect_anomalies(self._served, data, level, steps)

    def impute(self, data: Any = None) -> TimeSeriesDataFrame:
        """The data with its gaps filled from each series' pattern, events and covariates.

        The column "imputed" marks what was filled. This works before ``fit`` too.
        """
        with self._working():
            return diagnosis.impute(self._settings, self.fit_result, data)

    def diagnose(self, data: Any) -> pd.DataFrame:
        """What the history shows, and what is done about it. This works before ``fit`` too.

        The columns are "item_id", "kind", "timestamp", "detail" and "action". A finding about a
        whole series, such as an event or a cycle, has no timestamp.
        """
        with self._working():
            return diagnosis.diagnose(self._settings, self.fit_result, data)

    def evaluate(
        self,
        data: Any,
        model: str | None = None,
        metrics: scoring.Metrics = None,
        cutoff: int | None = None,
        display: bool = False,
        use_cache: bool = True,
        *,
        by: str | None = None,
    ) -> Any:
        """Score the forecast of each series' last steps, or of those from the negative ``cutoff``.

        Returns a dict by metric name, or a table if ``by`` is "item", "step" or "level". Higher is
        better. Under a hierarchy only "item" and "level" take in the aggregates.
        The metric "Coverage" is the share of values between the outermost quantiles.
        """
        with self._working():
            scores = scoring.evaluate(self._served, data, model, metrics, cutoff, by, use_cache)
        if display:
            print(scores)
        return scores

    def leaderboard(
        self,
        data: Any = None,
        cutoff: int | None = None,
        extra_info: bool = False,
        extra_metrics: scoring.Metrics = None,
        display: bool = False,
        use_cache: bool = True,
        silent: bool | None = None,
    ) -> pd.DataFrame:
        """Every model's scores and times, best first. With data, its test scores too.

        Test forecasts are timed, so they are made afresh whatever ``use_cache`` says.
        ``silent=False`` is another way to say ``display=True``.
        """
        with self._working():
            test = None if data is None else scoring.fold_to_test(self._fitted, data, cutoff)
            table = leaderboard(self._served, test, extra_info, extra_metrics)
        if display or silent is False:
            print(table.to_string())
        return table

    def backtest_predictions(
        self,
        data: Any = None,
        model: str | list[str] | None = None,
        num_val_windows: int | None = None,
        val_step_size: int | None = None,
        use_cache: bool = True,
    ) -> Any:
        """A forecast of each window, oldest first. Without data, those of the fit's own windows.

        If ``model`` is a list, the result is a dict by name.
        """
        windows = (num_val_windows, val_step_size, use_cache)
        if isinstance(model, list):
            return {name: self.backtest_predictions(data, name, *windows) for name in model}
        with self._working():
            return backtests.predictions(self._served, data, model, *windows)

    def backtest_targets(
        self, data: Any = None, num_val_windows: int | None = None, val_step_size: int | None = None
    ) -> list[TimeSeriesDataFrame]:
        """The series up to the end of each window of ``backtest_predictions``."""
        with self._working():
            return backtests.targets(self._fitted, data, num_val_windows, val_step_size)

    def feature_importance(
        self,
        data: Any = None,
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
        """The fall in the score of the last steps when a covariate is shuffled.

        Each iteration takes ``subsample_size`` series. ``method="naive"`` holds the covariate
        constant instead. The column "used" tells whether the model reads it at all.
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
        data: Any = None,
        known_covariates: Any = None,
        model: str | None = None,
        *,
        lifecycle: Any = None,
    ) -> TimeSeriesDataFrame:
        """A "baseline" and the part of each known covariate and event. A row adds up to its "mean".

        The baseline is the forecast without events, with each known covariate at its usual value.
        """
        with self._working():
            return explanation.explain(
                Call.of(self._served, data, known_covariates, model, lifecycle=lifecycle)
            )

    def report(
        self,
        data: Any,
        path: PathLike,
        known_covariates: Any = None,
        *,
        backtest: BacktestResult | None = None,
    ) -> Path:
        """Write one offline HTML page: how good the forecast is, the findings, and a chart.

        With the result of ``backtest``, the page judges the forecast by that.
        """
        windows = None if backtest is None else backtest.cells
        with self._working():
            write_report(self._served, data, known_covariates, local_path(path), windows)
        return Path(place_of(path))

    def plot(
        self,
        data: Any,
        predictions: Any = None,
        quantile_levels: Sequence[float] | None = None,
        item_ids: Sequence[Hashable] | None = None,
        max_num_item_ids: int = 8,
        max_history_length: int | None = None,
        point_forecast_column: str | None = None,
        matplotlib_rc_params: Mapping[str, Any] | None = None,
    ) -> Figure:
        """Draw series with their forecasts, and a band between each pair of quantile levels.

        A cross marks each value that is masked for the models.
        """
        with self._working(), plots.style(matplotlib_rc_params):
            frame, ahead, values = self._settings.by_series(
                self._settings.frame(data, self._recipe),
                None if predictions is None else as_frame(predictions),
            )
            items = plots.choose_items(
                plots.offered_items(frame, ahead), item_ids, max_num_item_ids
            )
            masked = diagnosis.masked_points(self._settings, self.fit_result, frame, items)
            return plots.forecasts(
                frame,
                values or self.target,
                ahead,
                items,
                max_history_length,
                quantile_levels,
                point_forecast_column,
                masked,
            )

    def plot_explanation(
        self,
        explanation: TimeSeriesDataFrame,
        item_ids: Sequence[Hashable] | None = None,
        max_num_item_ids: int = 4,
    ) -> Figure:
        """Draw the result of ``explain``."""
        explanation = self._by_series(explanation)
        items = plots.choose_items(explanation.item_ids, item_ids, max_num_item_ids)
        with plots.style():
            return plots.explanations(explanation, items)

    def plot_decomposition(
        self, decomposition: TimeSeriesDataFrame, item_id: Hashable | None = None
    ) -> Figure:
        """Draw one series of the result of ``decompose``, by default the first."""
        parts = self._by_series(decomposition)
        (item,) = plots.choose_items(parts.item_ids, None if item_id is None else [item_id], 1)
        with plots.style():
            return plots.components(parts, item, self._settings.horizon)

    def _by_series(self, result: TimeSeriesDataFrame) -> Any:
        return self._fitted.validator.encode(result) if self.is_fit else result

    def info(self) -> dict[str, Any]:
        """The settings, the columns in use, and each model's details."""
        return {"path": self._place and str(self._place), **summary.info(self._fitted)}

    def fit_summary(self, verbosity: int = 1) -> dict[str, Any]:
        """Scores, ensemble weights, repairs, and each failed or skipped model with its reason."""
        result = summary.fit_summary(self._served)
        result["model_paths"] = dict.fromkeys(self.model_names(), self.info()["path"])
        with self._working(min(self.verbosity, verbosity + 1)):
            log.info(result["leaderboard"].to_string())
        return result

    def persist(
        self, models: str | Iterable[str] = "best", with_ancestors: bool = True
    ) -> list[str]:
        """Bring the "best", "all" or the named models to life now, and not at their first use."""
        return self._served.persist(models, with_ancestors)

    def unpersist(self) -> list[str]:
        """Let go of live models and cached forecasts. They come back when they are needed."""
        return self._served.unpersist()

    def save(self, path: PathLike | None = None, only_best: bool = False) -> None:
        """Write the predictor to a folder, by default its own ``path``, in one atomic step.

        ``only_best`` leaves out the training data, the backtests and all other models.
        If another writer has saved to the folder since this predictor read or wrote it, this raises
        StorageError and changes nothing.
        """
        if (folder := self.path if path is None else path) is None:
            raise ValueError("This predictor has no folder of its own. Pass path.")
        place, fitted = _absolute(folder), self._fitted.slimmed() if only_best else self._fitted
        saving.save(fitted, place, self._saved_stamps.get(place))
        self._saved_stamps = {**self._saved_stamps, place: fitted.stamp}

    def export_model(self, path: PathLike, model: str | None = None) -> str:
        """Write a Chronos model, fine-tuned or not, as a Hugging Face checkpoint."""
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
        """Open a saved predictor. A user's own classes in it are code, and need ``trusted=True``.

        Every release opens what earlier ones saved, whatever ``require_version_match`` says.
        ``num_cpus`` and ``device`` replace those that it was fitted with.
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
