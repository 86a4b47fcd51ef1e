"""What the checks found, as arrays that become a table or a summary only when asked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from forecastle.core.panel import Panel
from forecastle.errors import some
from forecastle.io.columns import ITEM_ID, TIMESTAMP

MASKED = "masked for the models"
FAULTS = ("incomplete", "placeholder", "outlier", "episode", "surprise", "launch")
_NOUNS = {
    "incomplete": ("incomplete period", "incomplete periods"),
    "placeholder": ("placeholder value", "placeholder values"),
    "outlier": ("outlier", "outliers"),
    "episode": ("one-off episode", "one-off episodes"),
    "surprise": ("surprise in the last steps", "surprises in the last steps"),
    "launch": ("launch after zeros", "launches after zeros"),
    "step": ("step to a new level", "steps to a new level"),
    "lost_sales": ("history of stock-outs", "histories of stock-outs"),
    "event": ("event", "events"),
    "cycle": ("cycle", "cycles"),
    "structure": ("constraint", "constraints"),
}


@dataclass(frozen=True)
class Findings:
    """Findings of one kind. ``detail`` is a format string, whose fields ``facts`` fills."""

    kind: str
    series: np.ndarray  # [finding]
    detail: str
    action: str
    facts: Mapping[str, Any] = field(default_factory=dict)  # each one value, or [finding]
    # One value or [finding]: -1 is the series' latest step, and 0 means the series as a whole.
    position: np.ndarray | int = 0

    @classmethod
    def of_constraint(cls, series: np.ndarray, name: str | np.ndarray, action: str) -> Findings:
        """Report a rule that these series always follow."""
        return cls("structure", series, "{name}", action, {"name": name})

    @property
    def positions(self) -> np.ndarray:
        return np.broadcast_to(self.position, self.series.shape)

    def among(self, series: np.ndarray) -> Findings:
        """Map the series' positions in a batch to their positions in the panel, ``series``."""
        return replace(self, series=series[self.series])

    def take(self, chosen: np.ndarray) -> Findings:
        facts = {name: self.fact(name)[chosen] for name in self.facts}
        position = self.positions[chosen]
        return replace(self, series=self.series[chosen], facts=facts, position=position)

    def fact(self, name: str) -> np.ndarray:
        return np.broadcast_to(self.facts[name], self.series.shape)

    def details(self) -> list[str]:
        """Return the text of each finding."""
        if self.detail == "{name}":
            return self.fact("name").tolist()
        facts = {name: self.fact(name).tolist() for name in self.facts}
        return [
            self.detail.format_map({name: values[k] for name, values in facts.items()})
            for k in range(len(self.series))
        ]


def as_table(findings: Sequence[Findings], panel: Panel) -> pd.DataFrame:
    """Return a table with a row for each finding, ordered by series and then by time."""
    series = np.concatenate([np.empty(0, int), *(finding.series for finding in findings)])
    position = np.concatenate([np.empty(0, int), *(finding.positions for finding in findings)])
    stamps = panel.axis.dates(panel.stop[series] + position * panel.axis.step, panel.anchor[series])
    counts = [len(finding.series) for finding in findings]
    table = pd.DataFrame(
        {
            ITEM_ID: panel.ids[series],
            "kind": np.repeat(np.array([finding.kind for finding in findings], object), counts),
            TIMESTAMP: stamps.where(position < 0),
            "detail": np.array(
                [text for finding in findings for text in finding.details()], object
            ),
            "action": np.repeat(np.array([finding.action for finding in findings], object), counts),
        }
    )
    return table.iloc[np.lexsort((position, series))].reset_index(drop=True)


def summary(findings: Sequence[Findings], kinds: Sequence[str] = tuple(_NOUNS)) -> list[str]:
    """Return a summary sentence for each kind of finding that occurs."""
    lines = []
    for kind in kinds:
        parts = [finding for finding in findings if finding.kind == kind and finding.series.size]
        if not parts:
            continue
        series = np.concatenate([part.series for part in parts])
        counted = f"{len(series):,} {_NOUNS[kind][len(series) > 1]}"
        names = [pd.Series(part.fact("name")) for part in parts if "name" in part.facts]
        examples = f" ({some(pd.concat(names).value_counts().index, 3)})" if names else ""
        actions = "; ".join(dict.fromkeys(part.action for part in parts))
        lines.append(f"Found {counted}{examples} in {len(np.unique(series)):,} series: {actions}.")
    return lines
