"""Factors, units and dates as people save them: the clean table's numbers, or advice that leads somewhere."""

import re
import shlex
import unicodedata
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from brexbench import InputError
from brexbench.io import readers

ROW = np.arange(36)
CLEAN = pd.DataFrame({"dose": 5 * (ROW % 9 + 1), "site": np.tile(["Genève", "Zürich", "Bern"], 12), "y": ROW % 7 / 4})
A = np.c_[CLEAN.dose, CLEAN.site == "Genève", CLEAN.site == "Zürich"]
DATES = pd.Series(pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * (ROW % 9), "D"))
DAYS = 19723 + 7 * (ROW % 9)  # 54 years, with 13 leap days


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(frame, name="d.csv", **options):
    if frame is not None:
        writers = {".csv": frame.to_csv, ".xlsx": frame.to_excel, ".parquet": frame.to_parquet}
        writers[Path(name).suffix](name, index=False)
    return readers.read(Path(name), "y", **options)


def workbook(edit, frame=CLEAN, **options):
    frame.to_excel("d.xlsx", index=False)
    book = openpyxl.load_workbook("d.xlsx")
    edit(book.active)
    book.save("d.xlsx")
    return read(None, "d.xlsx", **options)


@pytest.mark.parametrize("form", ["{} mg", "{}mg", "{}.0 °C", "{}\xa0mg/dL", "{} years"])
def test_a_unit_is_taken_off(form):
    data = read(CLEAN.assign(dose=CLEAN.dose.map(form.format), y=CLEAN.y.map("{} kg".format)))
    assert np.array_equal(data.A, A) and np.array_equal(data.y, CLEAN.y)
    assert "without their unit in 'dose'" in data.notes[0] and "'y' (kg)" in data.notes[1]


def test_units_that_are_not_so_plain():
    CLEAN.assign(dose=[f"{dose},5 mg" for dose in CLEAN.dose], y=ROW % 7).to_csv("d.csv", sep=";", index=False)
    assert np.array_equal(read(None).A[:, 0], CLEAN.dose + 0.5)
    assert read(None, factors=["dose"]).names[:2] == ["dose=10,5 mg", "dose=15,5 mg"]
    assert read(CLEAN.assign(dose=["2wd", "4wd", "6wd"] * 12)).names[0] == "dose=4wd"
    assert read(CLEAN.assign(dose=["2010 Q1", "2011 Q1", "2012 Q1"] * 12)).names[0] == "dose=2011 Q1"
    assert read(CLEAN.assign(dose=["5 mg", "10 mg", "placebo"] * 12)).names[:2] == ["dose=5 mg", "dose=placebo"]
    assert "several units (g, mg)" in read(CLEAN.assign(dose=["5 mg", "1 g", "50 mg", "2 g"] * 9)).notes[0]
    with pytest.raises(InputError, match=r"several units \(mg, g\); convert them to one"):
        read(CLEAN.assign(dose=["1 g", *(f"{row} mg" for row in range(35))]))


def test_levels_that_look_the_same_are_one():
    decomposed = CLEAN.site.map(lambda name: unicodedata.normalize("NFD", name))
    data = read(CLEAN.assign(site=CLEAN.site.mask(ROW >= 12, decomposed).mask(ROW >= 24, CLEAN.site + "\u200b")))
    assert np.array_equal(data.A, A) and not data.notes
    assert read(CLEAN.assign(site=["d’Or", "d'Or", "l’Est"] * 12)).names[1:] == ["site=l’Est"]
    data = read(CLEAN.rename(columns={"dose": "dose\u0301"}), keep=["dosé"])
    assert data.keep == (0,)


@pytest.mark.parametrize("slip", ["Zürich.", "zürich", "Zurich", "Zürcih", "Zürih"])
def test_levels_that_are_spelt_almost_alike_are_named(slip):
    (note,) = read(CLEAN.assign(site=CLEAN.site.mask(ROW == 4, slip))).notes
    assert f"{slip!r} (row 6) and 'Zürich'" in note


def test_levels_that_differ_on_purpose_are_not():
    assert not read(CLEAN.assign(site=["A+", "Type B", "<5", ">5", "A-", "Type A"] * 6)).notes
    (note,) = read(CLEAN.assign(site=["A+", "Type B", "<5", ">5", *["A-", "Type A"] * 16])).notes
    assert "alike" not in note


@pytest.mark.parametrize(
    ("stray", "said"),
    [
        ("Ｂｅｒｎ", "'Ｂｅｒｎ' (row 6) and 'Bern'"),
        ("<b>Bern</b>", "'<b>Bern</b>' (row 6); the first is the reference"),
    ],
)
def test_a_level_of_one_row_is_named(stray, said):
    (note,) = read(CLEAN.assign(site=CLEAN.site.mask(ROW == 4, stray))).notes
    assert said in note


@pytest.mark.parametrize("name", ["d.csv", "d.xlsx", "d.parquet"])
def test_codes_that_are_equal_as_numbers_stay_apart(name):
    frame = pd.concat([CLEAN.assign(site=["3.1", "3.9", "3.10"] * 12)] * 7)  # longer than a reader's sample
    data = read(frame, name, factors=["site"])
    assert data.names == ["dose", "site=3.10", "site=3.9"]
    assert np.array_equal(data.A[:, 1], frame.site == "3.10")


def test_a_level_without_weight_is_not_the_reference():
    data = read(CLEAN.assign(w=1.0 * (CLEAN.site != "Bern")), weights="w")
    assert data.encoding.factors["site"] == ("Genève", "Bern", "Zürich")
    assert data.notes[0].endswith("no weight, which get no coefficient: 'Bern'")
    np.savez("d.npz", A=np.c_[ROW % 3], y=ROW, w=ROW % 3)
    assert read(None, "d.npz", weights="w", factors=["1"]).names == ["x0=0", "x0=2"]


def test_parquets_categories_of_numbers_are_a_factor_or_labels():
    frame = CLEAN.assign(site=pd.Categorical([3, 1, 20] * 12), y=pd.Categorical([2, 10] * 18))
    data = read(frame, "d.parquet", loss="logistic")
    assert data.names == ["dose", "site=3", "site=20"]
    assert data.y.tolist() == [2, 10] * 18
    frame.to_parquet("parts", partition_cols=["dose"])
    assert read(None, "parts").encoding.factors["site"] == ("1", "3", "20")


def test_formats_that_would_be_misread_are_refused_by_name():
    CLEAN.to_parquet("lake", partition_cols=["dose"])
    Path("lake/_delta_log").mkdir()
    Path("d.txt").write_text("%%MatrixMarket matrix array real general\n2 1\n1\n2\n")
    for name, kind in (("lake", "Delta Lake"), ("lake/dose=5", "Delta Lake"), ("d.txt", ".mtx files")):
        with pytest.raises(InputError, match=kind):
            read(None, name)


@pytest.mark.parametrize(("form", "share"), [("0.0_%", False), ("0.0*%", False), ("0.0%_)", True), ("[Red]0%", True)])
def test_only_a_percent_sign_that_scales_makes_a_share(form, share):
    def edit(sheet):
        sheet["A2"].number_format = form

    assert workbook(edit).encoding.columns[0].share == share


@pytest.mark.parametrize("units", ["-,-,-", "1,-,kg", "-,name,kg"])
def test_a_row_of_units_with_a_dash_is_not_taken_for_missing_values(units):
    header, *lines = CLEAN.to_csv(index=False).splitlines()
    Path("d.csv").write_text("\n".join([header, units, *lines]), encoding="utf-8")
    with pytest.raises(InputError, match="row 2 looks like units"):
        read(None)


def test_a_first_row_of_data_with_a_dash_is_no_row_of_units():
    Path("d.csv").write_text("dose,site,y\n1,-,1\n2,a,3\n4,-,2\n5,a,7\n")
    assert read(None).y.tolist() == [1, 3, 2, 7]
    Path("d.csv").write_text("dose,y\n-,1\n2,3\n4,2\n5,7\n")
    with pytest.raises(InputError, match="--missing drop"):
        read(None)


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%Y %H:%M", "%Y-%m-%dT%H:%M:%SZ", "%d %b %Y", "%B %d, %Y"]
)
def test_dates_in_text(form):
    data = read(CLEAN.assign(dose=DATES.dt.strftime(form)))
    assert np.array_equal(data.A[:, 0], DAYS) and "numbers of days" in data.notes[0]


@pytest.mark.parametrize("name", ["d.xlsx", "d.parquet"])
def test_dates_with_a_type(name):
    data = read(CLEAN.assign(dose=DATES.mask(ROW == 0)), name, missing="drop")
    assert np.array_equal(data.A[:, 0], DAYS[1:])


def test_day_and_month_are_not_guessed():
    dates = [f"{row % 12 + 1}/{row // 12 + 1}/2024" for row in ROW]
    with pytest.raises(InputError, match="day and month could be either way"):
        read(CLEAN.assign(dose=dates))
    assert "two digits for the year" in read(CLEAN.assign(dose=DATES.dt.strftime("%m/%d/%y"))).notes[0]
    told = CLEAN.assign(dose=["1/13/2024", *dates[1:]], y=CLEAN.y.mask(ROW == 0))
    assert read(told, missing="drop").A[0, 0] == 19723 + 31


@pytest.mark.parametrize("name", ["d.csv", "d.xlsx"])
def test_a_failed_formula_is_a_missing_value(name):
    failed = CLEAN.assign(dose=CLEAN.dose.astype(object).mask(ROW < 9, "#DIV/0!"))
    failed.loc[9, "site"] = "#REF!"
    assert np.array_equal(read(failed, name, missing="drop").A, A[10:])


@pytest.mark.parametrize(
    ("name", "levels"),
    [("d.parquet", "01 02 03"), ("d.parquet", "1 2 10"), ("d.parquet", "EU NA SA"), ("d.xlsx", "01 02 10")],
)
def test_a_format_with_types_is_believed(name, levels):
    spelling = dict(zip(["Bern", "Genève", "Zürich"], levels.split(), strict=True))
    assert np.array_equal(read(CLEAN.assign(site=CLEAN.site.map(spelling)), name).A, A)


def test_codes_in_a_text_file_need_the_flag():
    coded = CLEAN.assign(site=CLEAN.site.map({"Bern": "01", "Genève": "02", "Zürich": "10"}))
    assert "add --factor site" in read(coded).notes[0]
    data = read(coded, factors=["site"])
    assert np.array_equal(data.A, A) and data.names[1:] == ["site=02", "site=10"]
    np.savez("d.npz", A=coded[["dose", "site"]].to_numpy(float), y=CLEAN.y)
    assert np.array_equal(read(None, "d.npz", factors=["x1"]).A, A)


@pytest.mark.parametrize("key", ["site", "dose"])
def test_a_folder_of_parts(key):
    CLEAN.assign(y=ROW).to_parquet("d.parquet", partition_cols=[key])
    Path("d.parquet/_SUCCESS").touch()
    data = read(None, "d.parquet")
    columns = [data.names.index(name) for name in ("dose", "site=Genève", "site=Zürich")]
    assert np.array_equal(data.A[np.argsort(data.y)][:, columns], A)
    CLEAN.drop(columns="y").to_parquet("d.parquet/other.parquet")
    with pytest.raises(InputError, match="have different columns"):
        read(None, "d.parquet")
    with pytest.raises(InputError, match=r"is a folder, and d\.parquet is no part"):
        read(None, ".")


def test_partition_keys_keep_their_spelling_and_parts_their_order():
    folders = ["a%20b=2/lot=01", "a%20b=10/lot=02", "a%20b=10/lot=x%2Fy", "a%20b=10/lot=__HIVE_DEFAULT_PARTITION__"]
    for index, folder in enumerate(folders):
        Path("_d", folder).mkdir(parents=True)
        for number in (2, 10):
            pd.DataFrame({"y": [100 * index + number]}).to_parquet(f"_d/{folder}/part-{number}.parquet")
    data = read(None, "_d", factors=["lot"], missing="level")
    assert data.y.tolist() == [2, 10, 102, 110, 202, 210, 302, 310]
    assert data.names == ["a b", "lot=02", "lot=x/y", "lot=(missing)"]
    assert data.A[::2].tolist() == [[2, 0, 0, 0], [10, 1, 0, 0], [10, 0, 1, 0], [10, 0, 0, 1]]


def test_the_advice_on_missing_values_leads_to_most_rows():
    incomplete = CLEAN.assign(**{"a remark": np.where(ROW == 3, "late", None), "w": np.where(ROW < 9, ROW % 2, np.nan)})
    incomplete.loc[0, "dose"] = np.nan
    for missing in ("drop", "error"):
        with pytest.raises(InputError) as refusal:
            read(incomplete, missing=missing)
    flags = shlex.split(re.search("--drop.*", str(refusal.value))[0].replace(",", ""))
    dropped = [flags[index + 1] for index, flag in enumerate(flags) if flag == "--drop"]
    assert flags[-2:] == ["--missing", "drop"] and np.array_equal(read(None, drop=dropped, missing="drop").A, A[1:])
    assert "--drop w to fit more rows" in read(None, drop=["a remark"], missing="drop").notes[1]


def test_a_missing_value_as_a_level():
    incomplete = CLEAN.assign(site=CLEAN.site.mask(CLEAN.site == "Zürich"))
    with pytest.raises(InputError, match="--missing level"):
        read(incomplete)
    data = read(incomplete, missing="level")
    assert np.array_equal(data.A, A) and data.names[2] == "site=(missing)"
    with pytest.raises(InputError, match="'dose'.*only in a factor can a missing value be a level.*--missing drop"):
        read(incomplete.assign(dose=CLEAN.dose.mask(ROW == 0)), missing="level")


def test_hidden_rows_and_columns_are_read_and_named():
    def hide(sheet):
        sheet.row_dimensions[5].hidden = sheet.column_dimensions["B"].hidden = True

    data = workbook(hide)
    assert np.array_equal(data.A, A) and "(1, from row 5)" in data.notes[0] and "'site'" in data.notes[1]


def test_a_cover_sheet_is_passed_over():
    data = workbook(lambda sheet: sheet.parent.create_sheet("About", 0).append(["A trial"]))
    assert np.array_equal(data.A, A) and "--sheet: 'About'" in data.notes[0]


def test_merged_cells():
    def merge(sheet):
        sheet.insert_rows(1)
        sheet["A1"], sheet["C1"] = "design", "y"
        for cells in ("A1:B1", "C1:C2", "B3:B14", "B15:B26", "B27:B38"):
            sheet.merge_cells(cells)

    by_site = CLEAN.sort_values("site")
    data = workbook(merge, by_site)
    assert np.array_equal(data.A, A[by_site.index]) and "merged cells (3)" in data.notes[0]


def test_a_formula_with_no_stored_value():
    def compute(sheet):
        sheet["D1"] = "twice"
        for line in range(2, 38):
            sheet[f"D{line}"] = f"=2*A{line}"

    message = r"row 2, column 4 \('twice'\) is a formula with no stored value"
    with pytest.raises(InputError, match=message):
        workbook(compute, missing="drop")
    assert np.array_equal(read(None, "d.xlsx", drop=["twice"]).A, A)
    for value in (b"0", b"7"):
        with zipfile.ZipFile("d.xlsx") as old, zipfile.ZipFile(f"{value.decode()}.xlsx", "w") as new:
            for name in old.namelist():
                new.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>%s</v>" % value, old.read(name)))
    assert (read(None, "7.xlsx").A[:, 3] == 7).all()
    with pytest.raises(InputError, match=message):  # as XlsxWriter leaves it
        read(None, "0.xlsx")


def test_a_cell_shown_as_a_percentage():
    def show(sheet):
        for cell in sheet["A"]:
            cell.number_format = "0%"

    data = workbook(show, CLEAN.assign(dose=CLEAN.dose / 100))
    assert np.array_equal(data.A[:, 0], CLEAN.dose / 100) and "45% as 0.45, in 'dose'" in data.notes[0]
    typed = CLEAN.assign(dose=CLEAN.dose.map("{}%".format))
    assert data.encoding.apply(typed) == pytest.approx(data.A)
