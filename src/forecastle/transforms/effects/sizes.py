"""The effects that a series' own history proves, in plain sizes."""

from __future__ import annotations

import numpy as np

from forecastle.core.nanops import nan_mean
from forecastle.transforms.effects.evidence import occurrence_starts
from forecastle.transforms.effects.regression import Regression
from forecastle.transforms.effects.terms import CALENDAR, WAVE
from forecastle.transforms.findings import Findings

ACTION = "taken out for the models, and put back"
SIGNIFICANT = 4.5  # standard errors, that an effect needs to be named to the user


def describe_terms(fit: Regression) -> list[Findings]:
    """Terms of one name, such as the bends of a covariate, make one finding."""
    terms, observed, findings = fit.model.terms, ~np.isnan(fit.target), []
    significant, past = fit.own**2 > SIGNIFICANT**2 * fit.own_variance, slice(fit.batch.length)
    names = np.array([term.name for term in terms], object)
    for name in dict.fromkeys(names[significant.any(0)]):
        alike = names == name
        term, rows = terms[int(alike.argmax())], np.flatnonzero(significant[:, alike].any(1))
        shift, factor = fit.shift_and_factor(fit.effect(alike)[:, past])
        change = np.where(observed, shift / fit.size + factor - 1, np.nan)[rows]
        if term.shape == "equals" or (term.kind == CALENDAR and term.shape == "linear"):
            signal = fit.design.signal(term)[:, past]
            size = nan_mean(np.where(np.broadcast_to(signal, observed.shape)[rows], change, np.nan))
            times = occurrence_starts(signal, observed).sum(1)[rows]
            facts = {"size": size, "times": times, "plural": np.where(times == 1, "", "s")}
            detail = "{size:+.0%} on {name}, seen {times} time{plural}"
        else:
            facts = {"low": np.nanmin(change, axis=1), "high": np.nanmax(change, axis=1)}
            detail = "{low:+.0%} to {high:+.0%} with {name}"
        kind = "cycle" if term.kind == WAVE else "event"
        findings.append(Findings(kind, rows, detail, ACTION, {"name": name, **facts}))
    return findings
