"""Every kind of table and workspace: the right numbers, or a message that names the cause and the remedy."""

import bz2
import gzip
import io as memory
import lzma
import struct
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

from brexbench import InputError
from brexbench.io import readers
from brexbench.io.formats import sources

RNG = np.random.default_rng(1)
FRAME = pd.DataFrame(RNG.integers(1, 40, (24, 3)), columns=["hours", "parts", "visits"])
FRAME["cost"] = (3 * FRAME.hours + 5 + RNG.standard_normal(24)).round(2)
A, Y, NAMES = FRAME.iloc[:, :3].to_numpy(float), FRAME.cost.to_numpy(), ["hours", "parts", "visits"]
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, *ROWS = CLEAN.splitlines()


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(content, target="cost", name="d.csv", **options):
    if content is not None:
        Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return readers.read(Path(name), target, **options)


def assert_clean(data, names=NAMES):
    assert np.array_equal(data.A.toarray() if sparse.issparse(data.A) else data.A, A)
    assert np.array_equal(data.y, Y)
    assert [data.name(column) for column in range(3)] == names


def zipped(name, content):
    stream = memory.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return stream.getvalue()


PACKERS = {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress, "zip": lambda data: zipped("d.csv", data)}


@pytest.mark.parametrize("suffix", PACKERS)
def test_compressed_tables_and_their_unpacked_size(suffix, monkeypatch):
    assert_clean(read(PACKERS[suffix](CLEAN.encode()), name=f"d.csv.{suffix}"))
    monkeypatch.setattr(sources, "TEXT_LIMIT", 5000)
    packed = PACKERS[suffix](CLEAN.encode() * 100)
    assert len(packed) < 5000
    with pytest.raises(InputError, match="unpacked, it is past the size limit"):
        read(packed, name=f"d.csv.{suffix}")
    with pytest.raises(InputError, match="not a readable"):
        read(PACKERS[suffix](CLEAN.encode())[:-20], name=f"d.csv.{suffix}")


def test_sheets():
    with pd.ExcelWriter("d.xlsx") as book:
        (2 * FRAME).to_excel(book, sheet_name="Old", index=False)
        FRAME.to_excel(book, sheet_name="New", index=False, startrow=2, startcol=1)
    first = read(None, name="d.xlsx")
    assert np.array_equal(first.A, 2 * A) and "--sheet: 'New'" in first.notes[0]
    assert_clean(read(None, name="d.xlsx", sheet="new"))
    assert_clean(read(None, name="d.xlsx", sheet="2"))
    with pytest.raises(InputError, match="did you mean 'New'"):
        read(None, name="d.xlsx", sheet="Neww")


def test_parquet_npy_and_standard_input(monkeypatch):
    FRAME.to_parquet("d.parquet")
    assert_clean(read(None, name="d.parquet"))
    np.save("d.npy", FRAME.to_numpy(float))
    assert_clean(read(None, "-1", "d.npy"), ["column 1", "column 2", "column 3"])
    for content in (CLEAN.encode(), gzip.compress(CLEAN.encode()), Path("d.parquet").read_bytes()):
        monkeypatch.setattr(sys, "stdin", memory.TextIOWrapper(memory.BytesIO(content)))
        assert_clean(read(None, name="-"))


def test_a_missing_extra_is_named(monkeypatch):
    FRAME.to_excel("d.xlsx", index=False)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match="needs openpyxl; install brexbench with its excel extra"):
        read(None, name="d.xlsx")


def test_a_row_of_totals():
    text = pd.concat([FRAME, FRAME.sum().to_frame("Total").T]).to_csv()
    with pytest.raises(InputError, match=r"row 26 \('Total'\) sums the others.*--totals drop"):
        read(text)
    assert_clean(read(text, totals="drop"))
    assert read(text, totals="keep").y[-1] == pytest.approx(Y.sum())
    unlabelled = pd.concat([FRAME, FRAME.sum().to_frame().T]).to_csv(index=False)
    assert "row 26 sums the others" in read(unlabelled).notes[0]


def test_a_header_of_numbers():
    text = "\n".join(["400,410,420,500", *ROWS])
    data = read(text, "4")
    assert len(data.y) == 25 and "no header was seen" in data.notes[0] and "--header" in data.notes[0]
    assert_clean(read(text, "500", header=True), ["400", "410", "420"])


@pytest.mark.parametrize("target", ["cost", "4"])
@pytest.mark.parametrize("units", ["h,pieces,count,EUR", "[h],,-,[€]", "h,1,%,EUR\nint,int,int,float"])
def test_a_row_of_units(units, target):
    data = read("\n".join([HEADER, units, *ROWS]), target)
    assert_clean(data)
    assert "line 2 was taken as a row of units" in data.notes[0]


def test_a_short_header():
    with pytest.raises(InputError, match="3 names for 4 columns, and the first column repeats values"):
        read("\n".join(["hours,parts,cost", *ROWS]))


@pytest.mark.parametrize("money", ["${:.2f}", "{:.2f} €", "EUR {:.2f}"])
def test_percent_and_currency_signs(money):
    signed = FRAME.assign(parts=FRAME.parts.map("{}%".format), cost=FRAME.cost.map(money.format))
    assert_clean(read(signed.to_csv(index=False)))
    signed.loc[3, "cost"] = "£5"
    with pytest.raises(InputError, match="row 5, column 4.*use one unit"):
        read(signed.to_csv(index=False))


def test_missing_values_count_only_in_the_columns_in_use():
    incomplete = FRAME.assign(parts=FRAME.parts.mask(FRAME.index == 3), remark=[np.nan] * 20 + [1, 2, 3, 4])
    text = incomplete.to_csv(index=False, na_rep="NA")
    with pytest.raises(InputError, match=r"row 5, column 2 \('parts'\) is 'NA'.*--missing drop"):
        read(text, drop=["remark"])
    data = read(text, drop=["remark"], missing="drop")
    assert np.array_equal(data.A, np.delete(A, 3, axis=0)) and "dropped 1 of 24 rows" in data.notes[0]


def test_identifiers_and_stray_words_are_named():
    with pytest.raises(InputError, match="'full name'.*identifiers.*--drop 'full name'"):
        read(FRAME.assign(**{"full name": [f"P {i}" for i in range(24)]}).to_csv(index=False))
    with pytest.raises(InputError, match=r"row 4, column 1 \('hours'\) is 'ten'"):
        read(FRAME.assign(hours=FRAME.hours.astype(object).mask(FRAME.index == 2, "ten")).to_csv(index=False))


def test_a_long_table_is_read_exactly_and_its_late_faults_are_named():
    values = RNG.standard_normal((9000, 4))
    lines = [HEADER, *(",".join(map(repr, row)) for row in values.tolist())]
    data = read("\n".join(lines))
    assert np.array_equal(data.A, values[:, :3]) and np.array_equal(data.y, values[:, 3])
    faults = {"1,,3,4": "row 8000, column 2 .* is missing", "1,2,nan,4": "row 8000, column 3 .* is 'nan'"}
    faults |= {"1,2,3,4,5": "line 8000 has 5 cells", "1,x,3,4": "row 8000, column 2 .* is 'x'"}
    for line, message in faults.items():
        with pytest.raises(InputError, match=message):
            read("\n".join([*lines[:7999], line, *lines[8000:]]))


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def test_a_workspace_with_a_string_variable():
    io.savemat("d.mat", {"A": A, "y": Y})
    # An object of class 17, as MathWorks' "MAT-File Format" and SciPy's reader lay it out.
    reference = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 6, 1)) + element(1, b"")
    reference += element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    parts = [element(6, struct.pack("<II", 17, 0)), *(element(1, text) for text in (b"title", b"MCOS", b"string"))]
    whole = Path("d.mat").read_bytes()
    string = element(14, b"".join(parts) + element(14, reference))
    for content in (whole + string, whole[:128] + string + whole[128:]):
        assert_clean(read(content, None, "d.mat"), ["x1", "x2", "x3"])


def test_a_large_sparse_logical_matrix():
    size = 200_000
    io.savemat("d.mat", {"A": sparse.eye_array(size, dtype=bool, format="csc"), "y": np.ones(size)})
    data = read(None, None, "d.mat")
    assert data.A.shape == (size, size) and data.A.nnz == size


@pytest.mark.parametrize("dense", [True, False])
def test_matlab_7_3(dense):
    with pytest.importorskip("h5py").File("d.mat", "w", userblock_size=512) as file:
        file["y"] = Y[None, :]
        if dense:
            file["A"] = A.T
        else:
            matrix, group = sparse.csc_array(A), file.create_group("A")
            group.attrs["MATLAB_sparse"] = len(A)
            group["data"], group["ir"], group["jc"] = matrix.data, matrix.indices, matrix.indptr
    with open("d.mat", "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert_clean(read(None, None, "d.mat"), ["x1", "x2", "x3"])


def test_a_title_that_names_a_flag_is_no_part_of_an_error():
    with pytest.raises(InputError, match=r"did you mean 'cost'\?$"):
        read(f"see --sheet\n\n{CLEAN}", target="costs")


def test_an_error_quotes_a_name_as_it_is():
    with pytest.raises(InputError, match=r"no column 'why\?\. no'"):
        read(CLEAN, target="why?. no")


def test_a_missing_file_is_named_once():
    with pytest.raises(InputError, match=r"^d\.csv: no such file$"):
        read(None)
