"""Text stays in its cell of a CSV file."""

import csv
import io

import pandas as pd
import pytest

from forecastle.cli.output import write_table


@pytest.mark.parametrize(("name", "item"), [("item_id", "x\ry"), ("first\rsecond", "x")])
def test_a_carriage_return_splits_no_printed_row(name, item, capsys):
    write_table(pd.DataFrame({name: [item, "z"], "mean": [1.5, 2.5]}), None)
    rows = list(csv.reader(io.StringIO(capsys.readouterr().out, newline="")))
    assert rows == [[name, "mean"], [item, "1.5"], ["z", "2.5"]]
