"""The learnt effects of whole series, from which every reported size of an effect is taken."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from forecastle.analysis.usual import UsualValues
from forecastle.core.covariates import MAX_ONE_HOT
from forecastle.transforms.batch import BATCH_VALUES, Batch
from forecastle.transforms.effects.regression import Regression, Terms
from forecastle.transforms.effects.selection import design_effect
from forecastle.transforms.effects.terms import KNOWN, Term
from forecastle.transforms.pipeline import Request
from forecastle.transforms.preprocessor import Preprocessor
from forecastle.transforms.zeros import Zeros, find_zeros

Covariate = tuple[str, Hashable]  # its kind and its name
_VAGUE_VARIANCE = 4.0  # of a slope that the panel has not taught; it allows an elasticity of 4
# The prior was estimated from these same series, so the posterior variance is too small. This
# factor on it was chosen on the generated panels of benchmarks.explanations.
_POSTERIOR_INFLATION = 3.0


@dataclass(frozen=True, eq=False)
class Attribution:
    """A batch of series, with its closures and the regression on the steps that are open."""

    batch: Batch
    zeros: Zeros
    fit: Regression

    @classmethod
    def of(cls, request: Request, preprocessor: Preprocessor) -> Iterator[Attribution]:
        """Yield one for each batch of whole series, however long they are."""
        order = np.argsort(request.panel.lengths, kind="stable")
        order = order[request.panel.lengths[order] > 0]
        for chunk in request.panel.take(order).chunks(BATCH_VALUES) if order.size else ():
            part = request.panel.take(series := order[chunk])
            batch = Batch(part, request.future[series], part.tail(int(part.lengths.max())), series)
            zeros = find_zeros(batch, preprocessor.closures)
            is_closed = (zeros.flagged | zeros.periodic)[:, : batch.length]
            fit = Regression(batch.masked(is_closed), preprocessor.effect_model)
            yield cls(batch, zeros, fit.solve())

    def with_every_covariate(self) -> Attribution:
        """Add plain terms for the known covariates and categories that have none.

        The selection found no effect of those, and this fit shows how large one could still be.
        """
        model, terms = self.fit.model, []
        for feature in self.batch.panel.schema.known:
            if (name := feature.name) not in model.ranges:
                continue
            its_terms = [model.terms[k] for k in self.covariates.get((KNOWN, name), ())]
            if feature.categories is None and not its_terms:
                terms.append(Term(KNOWN, name, "log" if model.ranges[name][0] > 0 else "linear"))
            elif (count := len(feature.categories or ())) <= MAX_ONE_HOT:
                # One category needs no term, since the level stands for it.
                covered = {
                    *(term.value for term in its_terms),
                    self.usual((KNOWN, name)).typical[0, 0],
                }
                terms += [Term(KNOWN, name, "equals", k) for k in range(count) if k not in covered]
        if not terms:
            return self
        model = replace(
            model,
            terms=(*model.terms, *terms),
            mean=np.append(model.mean, np.zeros(len(terms))),
            variance=np.append(model.variance, np.full(len(terms), _VAGUE_VARIANCE)),
        )
        return replace(self, fit=Regression(self.fit.batch, model).solve())

    @cached_property
    def covariates(self) -> dict[Covariate, list[int]]:
        """The positions of the terms of each covariate that has any."""
        found: dict[Covariate, list[int]] = {}
        for k, term in enumerate(self.fit.model.terms):
            if self.fit.design.covariate(term.kind, term.source) is not None:
                found.setdefault((term.kind, term.source), []).append(k)
        return found

    @property
    def is_closed(self) -> np.ndarray:
        """Mark the ``[series, time + horizon]`` that are zero by a covariate or by a cycle."""
        return self.zeros.flagged | self.zeros.periodic

    @property
    def is_amount(self) -> np.ndarray:
        """Mark the ``[series, 1]`` that are never negative, of which a percentage makes sense."""
        return np.fmin.reduce(self.batch.values, axis=1, keepdims=True) >= 0

    def usual(self, covariate: Covariate) -> UsualValues:
        """Return a covariate's usual values over the batch's history and horizon."""
        return UsualValues.of(self.batch.panel, *covariate, self.batch.length, self.batch.horizon)

    def departure(self, covariate: Covariate, supposed: np.ndarray) -> np.ndarray:
        """Return how a covariate's columns would change if it had the ``supposed`` values."""
        fit, terms = self.fit, self.covariates[covariate]
        columns = fit.design.columns([fit.model.terms[k] for k in terms], supposed)
        return columns - fit.columns[terms]

    def errors(self, terms: Terms, gradient: np.ndarray, noise: np.ndarray | int = 0) -> np.ndarray:
        """Return the uncertainty of ``gradient [series, term]`` times these terms' slopes.

        The result ``[series, 3]`` may be summed over series, and ``margin`` reads it. It holds the
        standard error, and the independent variance and the shared error of an estimate from the
        series' own history alone. ``noise`` is a further standard error.
        """
        fit = self.fit
        pooled, individual = (
            np.einsum("sc,scd,sd->s", gradient, covariance[:, terms][..., terms], gradient).clip(0)
            + noise**2
            for covariance in (fit.covariance, fit.own_covariance)
        )
        pooled, shared = np.minimum(_POSTERIOR_INFLATION * pooled, individual), self._correlation
        return np.column_stack(
            [np.sqrt(pooled), (1 - shared) * individual, np.sqrt(shared * individual)]
        )

    @cached_property
    def _correlation(self) -> float:
        """The mean correlation between the residuals of two series."""
        errors = self.fit.errors
        excess = design_effect(self.batch, errors.residuals / errors.deviation) - 1
        return min(excess / max(len(self.batch) - 1, 1), 1)
