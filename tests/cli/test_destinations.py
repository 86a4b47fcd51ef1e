import pytest

from forecastle.cli.output import check_destinations


@pytest.mark.parametrize(
    ("plot", "message"),
    [("missing/board.png", "a folder that exists"), ("data.csv", "would overwrite")],
)
def test_a_plot_is_checked_as_an_output_before_the_work(tmp_path, plot, message):
    with pytest.raises(ValueError, match=message):
        check_destinations({"file": tmp_path / "data.csv", "plot": tmp_path / plot})
