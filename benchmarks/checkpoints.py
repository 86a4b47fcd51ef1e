"""Score files of PriorNet weights on real tasks, to choose among the checkpoints of a pretraining.

The figure is the loss of PriorNet alone, over that of Chronos-2. Choose on the default part of the
tasks, and confirm on the other.
"""

from __future__ import annotations

from pathlib import Path
from unittest import mock

import pandas as pd
import safetensors.numpy

from benchmarks import rolling, tables, tasks
from forecastle.models.pretrained.priornet import model


def main() -> None:
    parser = tasks.argument_parser(__doc__, "tasks/ and reference.csv")
    parser.add_argument("weights", type=Path, nargs="+", help="the first is the baseline")
    options = parser.parse_args()
    chronos = pd.read_csv(options.data / "reference.csv", index_col="task")["chronos2"]
    names = tasks.names(options.data, options.part)
    fit = {"hyperparameters": {"PriorNet": {}}, "skip_model_selection": True}
    losses = {}
    for path in options.weights:
        weights = safetensors.numpy.load_file(path)
        with mock.patch.object(model, "shipped_weights", return_value=weights):
            runs = [rolling.run_here(options.data, name, fit, {}) for name in names]
        losses[str(path)] = [run["loss"] for run in runs]
    ratios = pd.DataFrame(losses, index=pd.Index(names, name="task")).div(chronos[names], axis=0)
    tables.markdown("By task", ratios)
    summary = {
        "over Chronos-2's": ratios.apply(tables.geometric_mean_with_interval),
        "over the first's": ratios.div(ratios.iloc[:, 0], axis=0).apply(
            tables.geometric_mean_with_interval
        ),
    }
    tables.markdown("Loss", pd.DataFrame(summary).rename_axis("weights"))


if __name__ == "__main__":
    main()
