import gzip

import numpy as np
import pytest

from bmsim.errors import InputError
from bmsim.io.text import read_text

TEXT = 'name = "Schadenhöhe"\ncost = "12 €"\n'


@pytest.fixture
def saved(tmp_path):
    def save(data):
        path = tmp_path / "file.txt"
        path.write_bytes(data)
        return path

    return save


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_unicode_with_or_without_a_mark(saved, mark, encoding, line_end):
    assert read_text(saved((mark + TEXT.replace("\n", line_end)).encode(encoding))) == TEXT


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TEXT, "cp1252"),
        ("année;coût\n2020;1\xa0234,50 €\n", "cp1252"),
        ("id,amount\n1,£12.50\n2,£7.00\n", "cp1252"),
        ("# Bonus-malus à la française\nhorizon = 5\n", "cp1252"),
        ("номер;сумма убытка\n1;12,5\n", "cp1251"),
        ("事故番号,支払保険金の合計\n1,1200\n", "cp932"),
    ],
)
def test_windows_code_pages(saved, text, encoding):
    assert read_text(saved(text.encode(encoding))) == text


def test_an_accent_far_down_the_file(saved):
    text = "Gent,12.5\n" * 50_000 + "Liège,7\n"
    assert read_text(saved(text.encode("cp1252"))) == text


def test_a_named_encoding_settles_the_code_page(saved):
    assert read_text(saved("škoda;částka\n".encode("cp1250")), encoding="cp1250") == "škoda;částka\n"


@pytest.mark.parametrize(
    ("encoding", "message"),
    [("utf-8", r"not utf-8 text \(at byte 16\).*--encoding"), ("klingon", "'klingon' is unknown")],
)
def test_a_wrong_encoding_is_named(saved, encoding, message):
    with pytest.raises(InputError, match=message):
        read_text(saved(TEXT.encode("cp1252")), encoding=encoding)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.random.default_rng(1).bytes(4000), "binary data"),
        (gzip.compress(TEXT.encode(), mtime=0), "a compressed file"),
        (bytes(100), "binary data"),
    ],
    ids=["noise", "gzip", "zeros"],
)
def test_binary_files_are_refused_without_blaming_the_encoding(saved, data, message):
    with pytest.raises(InputError, match=message) as refusal:
        read_text(saved(data))
    assert "--encoding" not in str(refusal.value)


def test_a_missing_file_and_a_folder(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_text(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)
