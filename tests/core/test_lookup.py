import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

from forecastle.core.lookup import positions_in


def test_an_id_that_is_not_there_has_no_position():
    assert positions_in(pd.Index(["a", "b"]), pd.Index(["b", "c"])).tolist() == [1, -1]


def test_threads_may_be_the_first_to_search_an_index_together():
    ids = np.random.default_rng(0).permutation(200_000)
    together = threading.Barrier(4)

    def search(index):
        together.wait()
        return positions_in(index, pd.Index(ids[[7, 3]])).tolist()

    with ThreadPoolExecutor(4) as pool:
        for _ in range(20):
            assert list(pool.map(search, [pd.Index(ids)] * 4)) == [[7, 3]] * 4
