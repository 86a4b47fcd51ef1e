"""The short ways through a panel's flat arrays give what indexing them gives."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from forecastle import TimeSeriesDataFrame
from forecastle.io.validation import InputValidator
from tests.samples import table


@given(st.lists(st.integers(2, 9), min_size=1, max_size=6), st.data())
def test_any_view_reads_its_own_rows(lengths, data):
    rows = table({k: 100 * k + np.arange(length) for k, length in enumerate(lengths)})
    frame = TimeSeriesDataFrame(rows.assign(past=-rows["target"]))
    panel = InputValidator.learn(frame)[1]
    chosen = data.draw(st.lists(st.integers(0, len(panel) - 1), min_size=1, unique=True))
    view = panel.take(np.array(chosen)).cut(data.draw(st.integers(0, 3)))
    view = view.last(data.draw(st.integers(1, 9)))
    assert list(view.ids) == chosen
    for name in ("values", "known", "past"):
        flat = getattr(view, name)
        np.testing.assert_array_equal(view.own_rows(flat), flat[view.rows()])
        steps = view.lengths[:, None] + np.arange(-2, 0)
        np.testing.assert_array_equal(view.tail(2, flat), view.gather(flat, slice(None), steps))
    for other in (view.compact(), view.detached()):
        assert [other.series(k).tolist() for k in range(len(view))] == [
            view.series(k).tolist() for k in range(len(view))
        ]
