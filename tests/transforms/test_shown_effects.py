"""A model that reads the learnt effects can restore the history from what it is shown."""

import numpy as np

from forecastle.core.schema import EFFECT_FEATURES
from forecastle.transforms.pipeline import Request
from tests.samples import KNOWN, fit, shop


def test_the_shown_effects_are_those_that_were_taken_out():
    data = shop(4, 140)
    data.iloc[60, 0] = 5000  # the effects of this series are estimated again without its outlier
    fitted = fit(data, {"Naive": {}}, 7, {"known_covariates_names": KNOWN})._fitted
    preprocessor, panel = fitted.pipelines.preprocessor, fitted.stored.panel
    request = Request(panel.cut(7).compact(), panel.tail(7, panel.known), (0.5,))
    masked = request.after(preprocessor.outliers)
    assert np.isnan(masked.panel.series(0)[60])

    shown = masked.after(preprocessor.adjustments(shown=True))
    assert shown.panel.schema.known[-2:] == EFFECT_FEATURES
    shift, factor = shown.panel.known[:, -2:].T
    assert not np.allclose(shown.panel.values, masked.panel.values, equal_nan=True)
    np.testing.assert_allclose(shift + factor * shown.panel.values, masked.panel.values, rtol=1e-4)
    assert np.ptp(shown.future[..., -2:], axis=1).any(axis=1).all()
