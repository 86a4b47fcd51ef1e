"""Whatever a planner changes in a workbook is in the next one, or the file is not replaced."""

import datetime
import random
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from openpyxl.chart import BarChart
from openpyxl.comments import Comment
from openpyxl.workbook.defined_name import DefinedName
from openpyxl.worksheet.datavalidation import DataValidation
from typer.testing import CliRunner

from forecastle import DataError, TimeSeriesPredictor
from forecastle.cli.main import app
from forecastle.cli.output import write_table
from forecastle.cli.server import Tools
from forecastle.planning import apply_overrides, read_overrides, recommend_orders, write_workbook
from tests.samples import fit, table

SALES = table({"tea": [20, 23, 19] * 25, "rye": [7, 9, 8] * 25, "007": [50] * 75}, "2024-02-01")
STOCK = pd.DataFrame({"item_id": ["tea", "rye"], "on_hand": [5, 0]})
COMMAND = (
    "plan sales.csv --horizon 30 --preset naive.toml --num-cpus 1 --quiet --stock stock.csv "
    "--lead-time 1 --service-level 0.9 -o plan.xlsx"
)
PLAN = Path("plan.xlsx")
# Rows 2 to 7 of "Overrides" are April and May of each item. The yellow columns are F to I.
FIRST_FREE_ROW = 8


@pytest.fixture(scope="module")
def predicted():
    predictor = fit(SALES, {"Naive": {}}, horizon=30)
    orders = recommend_orders(predictor.sample_paths(), STOCK, lead_time=1, service_level=0.9)
    return predictor.predict(), orders


@pytest.fixture
def plan(predicted, tmp_path, monkeypatch):
    """Write a first workbook, and return a function that writes the next from its overrides."""
    monkeypatch.chdir(tmp_path)
    SALES.to_csv("sales.csv", index=False)
    STOCK.to_csv("stock.csv", index=False)
    Path("naive.toml").write_text("[hyperparameters]\nNaive = {}\n")
    forecast, orders = predicted

    def write(overrides=read_overrides):
        overrides = overrides(PLAN) if callable(overrides) else overrides
        edited = forecast if overrides is None else apply_overrides(forecast, overrides)
        write_workbook(PLAN, SALES, edited, orders, overrides=overrides)

    write(None)
    return write


def run_command(flags="--overrides plan.xlsx"):
    result = CliRunner().invoke(app, f"{COMMAND} {flags}".split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output


def change(action, path=PLAN):
    book = openpyxl.load_workbook(path)
    action(book)
    book.save(path)


def type_in(sheet="Overrides", **cells):
    change(lambda book: [book[sheet].__setitem__(*each) for each in cells.items()])


def assert_refused(write, message):
    before, files = PLAN.read_bytes(), set(Path().iterdir())
    with pytest.raises(DataError, match=message):
        write()
    assert PLAN.read_bytes() == before
    assert set(Path().iterdir()) == files


@pytest.mark.parametrize(
    ("sheet", "cells", "message"),
    [
        ("Orders", {"C3": 480}, r"lost: Orders!C3\. .*another name"),
        ("Orders", {"E2": None, "K9": "call Ann"}, "Orders!E2, Orders!K9"),
        ("Orders", {"B2": None}, "Orders!B2 is blank"),
        ("Orders", {"B2": 2.5}, "Orders!B2 needs an item, and a whole order"),
        ("By month", {"C2": "=B2"}, "'By month'!C2"),
        ("Summary", {"D1": "#REF!"}, "Summary!D1"),
        ("Summary", {"XFD1048576": 1}, "stray cells.*XFD1048576"),
        ("Checksums", {"B2": "AAAA"}, "cannot be found"),
        ("Overrides", {"E4": 300}, r"lost: Overrides!E4\."),
        ("Overrides", {"F2": 9, "J2": "asked for"}, r"lost: Overrides!J2\."),
        ("Overrides", {"F1": "Add", "G1": "Set"}, "Overrides!F1, Overrides!G1"),
        ("Overrides", {"A9": "tea"}, "Overrides!A9"),
        ("Overrides", {"H1": "Factor"}, 'one column "Scale"'),
        ("Overrides", {"J1": "Set", "J2": 5}, 'one column "Set"'),
        ("Overrides", {"G3": "3 pallets"}, 'G3 for "tea" has "3 pallets"'),
        ("Overrides", {"F3": "1.200"}, 'has "1.200"'),
        ("Overrides", {"F3": True}, 'has "True"'),
        ("Overrides", {"H3": datetime.date(2024, 2, 1)}, 'has "2024-02-01"'),
        ("Overrides", {"H3": "#DIV/0!"}, 'H3 holds "#DIV/0!"'),
        ("Overrides", {"I3": '="a"&"b"'}, "I3 holds"),
        ("Overrides", {"H3": 2, "B3": "#VALUE!"}, "B3 holds"),
        ("Overrides", {"H3": 2, "B3": None}, "H3 has lost its item or its month"),
        ("Overrides", {"H3": 2, "A3": None}, "H3 has lost its item or its month"),
        ("Overrides", {"F12": 900}, "F12 has lost its item or its month"),
    ],
)
def test_a_cell_that_cannot_be_kept_is_named(plan, sheet, cells, message):
    type_in(sheet, **cells)
    assert_refused(plan, message)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda book: book.create_sheet("Mine"), 'added sheet "Mine"'),
        (lambda book: book.remove(book["Orders"]), 'removed sheet "Orders"'),
        (lambda book: book.remove(book["Checksums"]), "cannot be found"),
        (lambda book: book["Orders"].delete_rows(3), "Orders!A3"),
        (lambda book: book["Overrides"].delete_rows(3), "Overrides!A3"),
        (lambda book: book["Overrides"].insert_cols(3), "Overrides!C1"),
        (lambda book: book["Orders"].add_chart(BarChart()), "chart, picture or shape on Orders"),
        (lambda book: setattr(book["Orders"]["A2"], "hyperlink", "a.pdf"), "link at Orders!A2"),
        (
            lambda book: setattr(book["Overrides"]["F2"], "comment", Comment("why?", "Ann")),
            "note at Overrides!F2",
        ),
        (lambda book: book.defined_names.add(DefinedName("VAT", attr_text="0.2")), 'name "VAT"'),
        (
            lambda book: book["Orders"].defined_names.add(
                DefinedName("Tea", attr_text="Orders!B2")
            ),
            'name "Tea"',
        ),
        (
            lambda book: book["Orders"].add_data_validation(DataValidation("whole", sqref="B2:B3")),
            "dropdown or input rule at Orders!B2:B3",
        ),
        (lambda book: setattr(book["Orders"].oddFooter.left, "text", "Draft"), "footer at Orders"),
    ],
)
def test_a_change_of_layout_or_an_attachment_is_named(plan, action, message):
    change(action)
    assert_refused(plan, message)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda: PLAN.write_bytes(PLAN.read_bytes()[:3000]),
        lambda: PLAN.write_text("item,budget\n"),
        lambda: openpyxl.Workbook().save(PLAN),
        lambda: STOCK.to_excel(PLAN, sheet_name="Overrides", engine="xlsxwriter"),
    ],
)
def test_a_damaged_or_foreign_file_is_left_alone(plan, spoil):
    spoil()
    assert_refused(lambda: plan(None), "not replaced")


def test_an_empty_file_is_replaced(plan):
    PLAN.write_bytes(b"")
    plan(None)
    assert read_overrides(PLAN).empty


def test_overrides_are_dropped_only_by_clearing_them(plan):
    type_in(H3=1.5, A8="rye", G8=40)
    assert_refused(lambda: plan(None), "Overrides!H3, Overrides!G8 would be lost.*--overrides")
    plan()
    carried = read_overrides(PLAN)
    assert_refused(lambda: plan(None), "would be lost")
    assert_refused(lambda: plan(carried.assign(scale=carried["scale"] * 2)), "H3 would be lost")
    type_in(G8=None)
    assert_refused(lambda: plan(carried), "would come back")
    plan()
    assert read_overrides(PLAN)["scale"].tolist() == [1.5]


def test_sorted_rows_notes_and_added_overrides_go_through(plan):
    def reverse(book):
        rows = list(book["Overrides"].iter_rows(min_row=2, values_only=True))
        book["Overrides"].delete_rows(2, len(rows))
        for row in reversed(rows):
            book["Overrides"].append(row)

    type_in(F2=100, I5="no number yet", A8="(all items)", H8=1.1, A9="rye", B9="5/2024", G9=8)
    change(reverse)
    typed = read_overrides(PLAN)
    assert typed["item_id"].tolist() == ["rye", "", "rye", "tea"]
    plan()
    assert sorted(map(str, read_overrides(PLAN).values)) == sorted(map(str, typed.values))


def test_reading_overrides_tells_of_changes_that_are_not_applied(plan, caplog):
    type_in(E2=999, H3=2)
    assert read_overrides(PLAN)["scale"].tolist() == [2]
    assert "not applied: Overrides!E2" in caplog.text


def test_the_placeholder_result_of_a_scripts_formula_is_not_an_override(tmp_path):
    row = {"Item": "tea", "Month": "2024-05", "Set": "=2*60", "Add": "", "Scale": "", "Reason": ""}
    pd.DataFrame([row]).to_excel(tmp_path / "a.xlsx", sheet_name="Overrides", engine="xlsxwriter")
    with pytest.raises(DataError, match="D2 holds"):
        read_overrides(tmp_path / "a.xlsx")


def test_a_calculated_formula_is_an_override(plan):
    type_in(F2="=2*60")
    with zipfile.ZipFile(shutil.copy(PLAN, "b.zip")) as old, zipfile.ZipFile(PLAN, "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"</f><v ?(/>|></v>)", b"</f><v>120</v>", old.read(name)))
    plan()
    assert read_overrides(PLAN)["set"].tolist() == [120]


def test_a_workbook_without_checksums_is_replaced_only_if_nobody_saved_it(plan):
    released = Path(__file__).with_name("plan_without_checksums.xlsx")
    shutil.copy(released, PLAN)
    assert_refused(lambda: plan(None), "H3 would be lost")
    plan()
    shutil.copy(released, PLAN)
    type_in("Orders", B2=480)
    assert_refused(plan, "earlier Forecastle.*another name")
    run_command("--overrides plan.xlsx -o next.xlsx")
    assert read_overrides("next.xlsx")["reason"].tolist() == ["a fair"]


def save_in_libreoffice():
    if not shutil.which("soffice"):
        pytest.skip("LibreOffice is not installed.")
    profile = f"-env:UserInstallation={Path('profile').resolve().as_uri()}"
    command = ["soffice", profile, "--headless", "--convert-to", "xlsx", "--outdir", "saved", PLAN]
    subprocess.run(command, check=True, capture_output=True)
    shutil.move("saved" / PLAN, PLAN)


@pytest.mark.parametrize("save", [lambda: change(id), save_in_libreoffice])
def test_saving_again_is_no_edit(plan, save):
    names = ["=1+1", " padded ", "two\r\nlines", "bell\x07", "#N/A", "1e5", "日本茶"]
    levels = {name: [10.0 ** (3 * k - 9) / 7] * 40 for k, name in enumerate(names)}
    forecast = fit(data := table(levels, "1899-11-01 06:30"), {"Naive": {}}, horizon=450).predict()
    edits = pd.DataFrame({"item_id": "1e5", "month": ["1899-12", "1900-02", "1901-01"]})
    edits = edits.assign(scale=1 / 3, reason=["=A1", "one\ntwo", "5"])
    write_workbook(PLAN, data, forecast, overrides=edits)
    save()
    write_workbook(PLAN, data, forecast, overrides=edits)
    pd.testing.assert_frame_equal(read_overrides(PLAN)[list(edits)], edits)


def test_the_command_refuses_before_it_fits(plan, monkeypatch):
    monkeypatch.setattr(TimeSeriesPredictor, "fit", lambda *_, **__: sys.exit("It was fitted."))
    type_in(H2=2)
    assert_refused(lambda: run_command(""), "Overrides!H2")
    type_in("Orders", E2=480)
    assert_refused(run_command, "Orders!E2")


def test_edits_that_are_saved_during_the_fit_are_safe(plan, monkeypatch):
    edits, real_fit = iter([{"G4": 25}, {"D4": 1}]), TimeSeriesPredictor.fit

    def fit_slowly(*args, **kwargs):
        type_in(**next(edits))
        return real_fit(*args, **kwargs)

    monkeypatch.setattr(TimeSeriesPredictor, "fit", fit_slowly)
    run_command()
    assert read_overrides(PLAN)["add"].tolist() == [25]
    with pytest.raises(DataError, match="Overrides!D4"):
        run_command()
    assert openpyxl.load_workbook(PLAN)["Overrides"]["D4"].value == 1


def edit_an_override(book, chance):
    """Make an edit that must go through: fill in, change or clear a row's yellow cells."""
    sheet, row = book["Overrides"], chance.randrange(2, FIRST_FREE_ROW)
    for column in "FGH":
        sheet[f"{column}{row}"] = None
    sheet[f"{chance.choice('FGH')}{row}"] = chance.choice([None, 0, 3, chance.randint(1, 99) / 8])
    sheet[f"I{row}"] = chance.choice([None, "a tender", "5% more, says Ann"])


def edit_anything(book, chance):
    sheet = chance.choice([*book, book["Overrides"], book["Overrides"]])
    cell = sheet.cell(chance.randint(1, sheet.max_row + 1), chance.randint(1, sheet.max_column + 1))
    values = [None, 612, -0.5, "two boxes", "2024/05", "#NUM!", "=B2+1", datetime.date(2024, 5, 9)]
    match chance.randrange(12):
        case 0:
            cell.comment = Comment("Is this right?", "Ann")
        case 1:
            book.create_sheet()["A1"] = "my sums"
        case 2:
            sheet.delete_cols(cell.column)
        case _:
            cell.value = chance.choice(values)


def content():
    """Return each filled cell of the workbook, as a library other than ours reads it."""
    return {
        (sheet.title, cell.coordinate): (cell.value, cell.comment and cell.comment.text)
        for sheet in openpyxl.load_workbook(PLAN)
        for row in sheet.iter_rows()
        for cell in row
        if cell.value is not None or cell.comment
    }


@pytest.mark.parametrize(("in_shell", "cycles"), [(False, 15), (True, 10)])
def test_random_edits_are_kept_or_the_file_is_untouched(plan, in_shell, cycles):
    chance, outcomes = random.Random(cycles), []
    for _ in range(cycles):
        written, original = content(), PLAN.read_bytes()
        actions = chance.choices([edit_an_override, edit_anything], [2, 1], k=chance.randint(1, 3))
        for action in actions:
            change(lambda book, action=action: action(book, chance))
        typed, saved = content(), PLAN.read_bytes()
        passes_overrides = chance.random() < 0.8
        try:
            if in_shell:
                run_command("--overrides plan.xlsx" if passes_overrides else "")
            else:
                plan(read_overrides if passes_overrides else None)
        except DataError:
            assert PLAN.read_bytes() == saved
            assert edit_anything in actions or not passes_overrides
            PLAN.write_bytes(original)
            outcomes.append("refused")
        else:
            now = content()
            for key in written.keys() | typed.keys():
                is_yellow = key[0] == "Overrides" and key[1][0] in "FGHI"
                if is_yellow or written.get(key) != typed.get(key):
                    assert [*map(str, now.get(key, ()))] == [*map(str, typed.get(key, ()))], key
            outcomes.append("kept")
    assert min(outcomes.count("refused"), outcomes.count("kept")) >= cycles // 5


@pytest.mark.parametrize(
    "line",
    [
        "forecast sales.csv --horizon 3 -o plan.xlsx",
        "forecast sales.csv --horizon 3 --report plan.xlsx",
        "backtest sales.csv --horizon 3 -o plan.xlsx",
        "impute predictor -o link.csv",
    ],
)
def test_no_other_command_replaces_a_plan(plan, line, monkeypatch):
    type_in(F2=900)
    Path("link.csv").symlink_to(PLAN)
    monkeypatch.delattr(TimeSeriesPredictor, "fit")
    before, result = PLAN.read_bytes(), CliRunner().invoke(app, line.split())
    assert "was not replaced" in str(result.exception)
    assert PLAN.read_bytes() == before


def test_a_table_replaces_an_earlier_table_and_never_a_plan(plan):
    for rows in (1, 2):
        write_table(STOCK.head(rows), Path("table.xlsx"))
    assert len(pd.read_excel("table.xlsx")) == 2
    before = PLAN.read_bytes()
    with pytest.raises(ValueError, match="was not replaced"):
        write_table(STOCK, PLAN)
    with pytest.raises(ValueError, match="was not replaced"):
        Tools(Path()).forecast("sales.csv", output="plan.xlsx")
    assert PLAN.read_bytes() == before
