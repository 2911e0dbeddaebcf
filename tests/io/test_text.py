"""Character encodings: the documented ones are read exactly, and no other makes two levels of a factor equal."""

import io
from pathlib import Path

import pytest

from brexbench import InputError
from brexbench.core import files
from brexbench.io import readers
from brexbench.io.formats.text import Text

DOCUMENTED = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
# Tables that look too little like prose for a statistical guess at their encoding.
SHORT = ["site,x\né,5.0\nè,-0.0\n", "site,x0\n£5,0.0\n£7,2.0\n", "ÉTÉ,y\n0,0\n1,1\n", "d’Or\t5 €\n“x”\t7 °C"]
LONG = "site,y\n" + "Bern,1\n" * 80_000  # more than two blocks


def decoded(content):
    return "".join(Text(io.BytesIO(content), None).blocks())


def table_of(levels):
    return "city,y\n" + "".join(f"{level},{value}\n" for value, level in enumerate(levels)) * 4


@pytest.mark.parametrize("encoding", DOCUMENTED)
def test_short_files_are_read_exactly(encoding, tmp_path):
    for text in SHORT:
        (tmp_path / "d.csv").write_bytes(text.encode(encoding))
        assert files.read_text(tmp_path / "d.csv") == (text, encoding == "cp1252")
        assert decoded(text.encode(encoding)) == text


@pytest.mark.parametrize("encoding", DOCUMENTED)
def test_one_accented_letter_late_in_a_long_file(encoding):
    text = LONG + "Genève,2\n"
    assert decoded(text.encode(encoding)) == text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_a_character_that_spans_two_blocks(encoding):
    for shift in range(2):
        text = "y," + "x" * shift + "😊" * 70_000 + "\n"
        assert decoded(text.encode(encoding)) == text


def test_a_long_file_is_never_read_whole():
    class Stream(io.BytesIO):
        def read(self, size=-1):
            assert 0 <= size < len(LONG) / 2
            return super().read(size)

    assert Text(Stream((LONG + "Genève,2\n").encode("cp1252")), None).assumed


def test_a_late_byte_of_another_encoding_is_refused():
    with pytest.raises(InputError, match="is not text in UTF-8, UTF-16 or Windows-1252"):
        decoded(f"é{LONG}".encode() + "é,2\n".encode("cp1252"))


def test_a_nul_byte_is_named():
    with pytest.raises(InputError, match="NUL bytes"):
        decoded("site,y\nGen\0ève,1\n".encode())


@pytest.mark.parametrize(("encoding", "levels"), [("gbk", ["北京", "上海", "天津"]), ("cp1251", ["да", "нет", "Омск"])])
def test_a_file_that_passes_for_windows_1252_keeps_its_levels_apart(encoding, levels, tmp_path):
    (tmp_path / "d.csv").write_text(table_of(levels), encoding)
    data = readers.read(tmp_path / "d.csv", "y")
    assert len(data.encoding.factors["city"]) == 3 and "read as Windows-1252" in data.notes[0]


@pytest.mark.parametrize("levels", [["東", "伯"], ["あ", "く"]])
def test_levels_that_only_a_wrong_encoding_makes_alike_are_not_merged(levels, tmp_path):
    (tmp_path / "d.csv").write_text(table_of(levels), "shift_jis")
    with pytest.raises(InputError, match="would be taken as equal; give the encoding"):
        readers.read(tmp_path / "d.csv", "y")


def test_curly_and_straight_quotes_are_one_level_in_windows_1252(tmp_path):
    (tmp_path / "d.csv").write_text(table_of(["l’été", "l'été", "x"]), "cp1252")
    assert readers.read(tmp_path / "d.csv", "y").encoding.factors["city"] == ("l'été", "x")


def test_shift_jis_is_read_only_when_it_is_named(brex):
    Path("d.csv").write_text(table_of(["x", "上", "阪"]), "shift_jis")
    fit = ("solve", "d.csv", "--target", "y", "--max-nonzeros", 2, "--output", "m.json")
    status, _, err = brex(*fit)
    assert status == 2 and "--encoding" in err
    status, out, _ = brex(*fit, "--encoding", "shift_jis")
    assert status == 0 and "city=上" in out and "city=阪" in out
    status, _, err = brex("predict", "m.json", "d.csv")
    assert status == 2 and "--encoding" in err


def test_a_refusal_names_no_flag_where_there_is_none(tmp_path):
    (tmp_path / "d.csv").write_text(table_of(["x", "上", "阪"]), "shift_jis")
    for read in (files.read_text, readers.read):
        with pytest.raises(InputError, match="save it as UTF-8") as refusal:
            read(tmp_path / "d.csv")
        assert "--" not in refusal.value.fault
