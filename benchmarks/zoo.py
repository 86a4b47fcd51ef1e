"""Our training of GluonTS's networks beside its own estimators, with as many batches."""

from __future__ import annotations

from benchmarks import panels
from benchmarks.accuracy import arguments, ours, run
from benchmarks.results import record

_PANELS = ("m1_quarterly", "tourism_monthly", "nn5_weekly")
_EPOCHS = 20  # of 50 batches of 64 windows
_CONTEXTS = {"DeepAR": 10, "PatchTST": 96, "TemporalFusionTransformer": 64}  # or two horizons
_CAP = 900


def main() -> None:
    options = arguments(__doc__).parse_args()
    for panel in (panels.load(name, options.data) for name in options.panels or _PANELS):
        for model, least in _CONTEXTS.items():
            context = max(least, 2 * panel.horizon)
            settings = {model: {"max_epochs": _EPOCHS, "context_length": context}}
            given = {"model": model, "epochs": _EPOCHS, "context": context}
            own = run(panel, model, ours(hyperparameters=settings, skip_model_selection=True), _CAP)
            theirs = run(panel, f"GluonTS-{model}", {"module": "gluonts", "fit": given}, _CAP)
            if errors := [each["error"] for each in (own, theirs) if each["error"]]:
                raise SystemExit(f"{model} on {panel.name}: {errors[0]}")
            row = {"panel": panel.name, "model": model, "WQL_ratio": own["WQL"] / theirs["WQL"]}
            record("zoo", [row], ["panel", "model"])


if __name__ == "__main__":
    main()
