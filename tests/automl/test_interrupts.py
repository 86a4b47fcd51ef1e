from forecastle import TimeSeriesPredictor
from forecastle.models import Model
from tests.samples import fit, seasonal


class Interrupted(Model):
    def predict(self, panel, future):
        raise KeyboardInterrupt


def test_an_interrupted_fit_leaves_the_saved_predictor_as_it_was(tmp_path):
    settings = {"path": tmp_path}
    good = fit(seasonal(), settings=settings).model_names()
    partial = fit(seasonal(), {"Naive": {}, Interrupted: {}}, settings=settings)
    assert partial.model_names() == ["Naive"] != good
    assert TimeSeriesPredictor.load(tmp_path).model_names() == good
