"""Text files in Unicode and in Windows code pages."""

import pytest

from forecastle import DataError, TimeSeriesDataFrame
from tests.samples import fit


def write(path, names, encoding, days=4):
    rows = [f"{name},{day},5" for name in names for day in range(days)]
    path.write_bytes("\n".join(["item_id,step,target", *rows]).encode(encoding))
    return path


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("name", ["£5 deal", "Größe", "São João", "12 m²", "Tromsø", "€"])
def test_western_names_keep_their_letters_and_signs(tmp_path, name, encoding):
    data = TimeSeriesDataFrame.from_path(write(tmp_path / "a.csv", [name], encoding))
    assert data.item_ids.tolist() == [name]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_the_only_accent_may_come_late_in_a_large_file(tmp_path, encoding):
    path = write(tmp_path / "a.csv", ["Bern", "Genève"], encoding, days=30_000)
    assert TimeSeriesDataFrame.from_path(path).item_ids.tolist() == ["Bern", "Genève"]


def test_a_header_that_begins_like_a_binary_format_is_text(tmp_path):
    (path := tmp_path / "a.csv").write_text("BMI,date\n21.5,2024-01-01\n21.7,2024-01-02\n")
    assert TimeSeriesDataFrame.from_path(path)["BMI"].tolist() == [21.5, 21.7]


def test_a_file_that_is_cut_within_a_letter_is_refused(tmp_path):
    (path := tmp_path / "a.csv").write_bytes("step,y,town\n1,5,Åre\n2,6,Umeå".encode()[:-1])
    with pytest.raises(DataError, match="encoding"):
        TimeSeriesDataFrame.from_path(path)


def test_another_code_page_is_shown_in_a_note_and_remembered_once_given(tmp_path):
    path = write(tmp_path / "a.csv", ["Омск"], "cp1251", days=12)
    notes = " ".join(TimeSeriesDataFrame.from_path(path).provenance.notes)
    assert all(words in notes for words in ("cp1252", "Îìñê", "encoding"))
    predictor = fit(TimeSeriesDataFrame.from_path(path, encoding="cp1251"), horizon=1)
    assert predictor.predict(path).item_ids.tolist() == ["Омск"]
