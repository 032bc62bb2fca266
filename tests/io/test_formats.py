"""Data files, formats that are not read, and workbooks that would exhaust memory."""

import bz2
import gzip
import io
import lzma
import pickle
import sqlite3
import sys
import zipfile
from contextlib import closing
from decimal import Decimal

import openpyxl
import pandas as pd
import pytest
import rdata
from openpyxl.styles import Font

from bmsim.errors import InputError
from bmsim.io.claims.sizes import read_losses
from tests.cases import ROOT

FORMS = ROOT / "tests" / "forms"
FRAME = pd.DataFrame({"id": [1, 2, 3], "amount": [300.0, 1200.0, 700.0]})


@pytest.fixture
def read(tmp_path):
    def read(data, *column, **options):
        (tmp_path / "claims").write_bytes(data.encode() if isinstance(data, str) else data)
        return read_losses(tmp_path / "claims", *column, **options).values.tolist()

    return read


def written_by(write):
    write(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize("file", ["two-tables.rda", "vector.rda", "missing.rds", "matrix.rds"])
def test_files_that_r_wrote(file):
    assert read_losses(FORMS / file).values.tolist() == [300, 1200, 700]


@pytest.mark.parametrize("compression", [None, "gzip", "bzip2", "xz"])
@pytest.mark.parametrize("file_format", ["xdr", "ascii"])
def test_each_way_to_save_an_rds_file(tmp_path, compression, file_format):
    rdata.write_rds(tmp_path / "claims", FRAME, compression=compression, file_format=file_format)
    assert read_losses(tmp_path / "claims").values.tolist() == [300, 1200, 700]


def test_several_tables_of_claims_in_an_r_file_need_a_name(tmp_path):
    rdata.write_rda(path := tmp_path / "claims.rda", {"motor": FRAME, "fire": 2 * FRAME})
    with pytest.raises(InputError, match=r"'motor', 'fire'.*--sheet"):
        read_losses(path)
    assert read_losses(path, sheet="fire").values.tolist() == [600, 2400, 1400]


def test_r_vectors_of_one_length_are_columns(tmp_path):
    rdata.write_rda(path := tmp_path / "claims.rda", {name: column.to_numpy() for name, column in FRAME.items()})
    assert read_losses(path, weight="id").weights.tolist() == [1, 2, 3]


def test_an_r_table_beside_objects_of_every_sort():
    assert read_losses(FORMS / "beside.rda", id="claim").values.tolist() == [300, 1200, 700]
    assert read_losses(FORMS / "beside.rda", where={"cover": "glass", "open": "FALSE"}).values.tolist() == [
        100,
        200,
        700,
    ]


def test_a_partitioned_parquet_folder_is_one_table(tmp_path):
    FRAME.assign(year=[2024, 2025, 2024]).to_parquet(tmp_path, partition_cols=["year"])
    (tmp_path / "_SUCCESS").touch()
    assert sorted(read_losses(tmp_path).values) == [300, 700, 1200]
    assert read_losses(tmp_path, where={"year": 2024}).values.tolist() == [300, 700]
    FRAME.assign(exposure=1).to_parquet(tmp_path / "policies.parquet")
    with pytest.raises(InputError, match="different columns"):
        read_losses(tmp_path)
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(InputError, match="may hold deleted rows"):
        read_losses(tmp_path)


def test_parquet_keeps_its_types_and_its_index(read):
    frame = pd.DataFrame({"amount": [Decimal("1.234"), None, Decimal("5.678")], "kind": list("abc")})
    assert read(written_by(frame.to_parquet)) == [1.234, 5.678]
    assert read(written_by(FRAME.set_index("amount").to_parquet)) == [300, 1200, 700]


def test_arff_with_comments_text_dates_gaps_and_sparse_rows(read):
    text = """% Claims, 2024
@RELATION\t'motor claims'
@ATTRIBUTE note STRING
@attribute day date "yyyy-MM-dd"
@attribute\t'claim amount'\tinteger
@attribute région {Île,'b, c'}
@DATA
'hit, run',2024-01-02,300.5,Île
% A remark.
x,2024-01-03,?,'b, c'
{0 y, 2 700}
"""
    assert read(text) == [300.5, 700]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((FORMS / "claims.parquet").read_bytes()[:900], "a Parquet file, but cannot be read"),
        ((FORMS / "claims.rda").read_bytes()[:150], "an R data file, but cannot be read"),
        ((FORMS / "claims.arff").read_text() + "7,1,200\n", "an ARFF file, but cannot be read.*line 13"),
        ((FORMS / "claims.arff").read_text() + "7,1,5%\n", "an ARFF file, but cannot be read.*line 13"),
        *((pack(b"amount\n1\n"), "a compressed file.*Unpack") for pack in (gzip.compress, bz2.compress, lzma.compress)),
        (written_by(FRAME.to_stata), "a Stata file"),
        (written_by(lambda file: FRAME.to_stata(file, version=118)), "a Stata file"),
        (written_by(FRAME.to_feather), "Feather file"),
        (pickle.dumps([1.5]), "pickle"),
        (b"%PDF-1.7\n\xe2\xe3", "a PDF file"),
        (FRAME.to_json(), "a JSON file"),
        (FRAME.to_json(orient="records", lines=True), "a JSON file"),
        ("[\n100,\n200\n]", "a JSON file"),
        (FRAME.to_html(), "HTML or XML"),
        (bytes(range(256)), "binary data"),
    ],
    ids=lambda value: "file" if isinstance(value, bytes) else value[:20],
)
def test_a_format_is_named_and_never_blamed_on_the_encoding(read, data, message):
    with pytest.raises(InputError, match=message) as refusal:
        read(data)
    assert "UTF-8" not in str(refusal.value)


def test_a_database_is_named(tmp_path):
    with closing(sqlite3.connect(tmp_path / "claims")) as database:
        FRAME.to_sql("claims", database)
    with pytest.raises(InputError, match="an SQLite database, which bmsim does not read"):
        read_losses(tmp_path / "claims")


@pytest.mark.parametrize(("file", "library"), [("claims.parquet", "pyarrow"), ("claims.rda", "rdata")])
def test_a_missing_extra_is_named(monkeypatch, file, library):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=r"needs the extra `files`.*\.\[files\]"):
        read_losses(FORMS / file)


@pytest.mark.parametrize(
    ("file", "message"),
    [("stray-cell.xlsx", "603 filled cells, but they reach as far as XFD6000"), ("long-duration.xlsx", "row 2: ")],
)
def test_a_workbook_that_cannot_be_held_is_refused_with_the_place(file, message):
    with pytest.raises(InputError, match=message):
        read_losses(FORMS / file)


def test_only_filled_cells_of_sheets_that_are_read_count_as_stray(read):
    book = openpyxl.Workbook()
    for row in (["amount"], [5], [7]):
        book.active.append(row)
    book.active["XFD900000"].font = Font(bold=True)
    other = book.create_sheet("other")
    other["A900000"] = other["XFD2"] = "x"
    assert read(written_by(book.save), sheet="Sheet") == [5, 7]
    with pytest.raises(InputError, match=r"sheet 'other'.*A900000 and XFD2"):
        read(written_by(book.save))


def ods(more_rows):
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in ("office", "table", "text")
    )
    rows = "".join(f"<table:table-row>{ods_cell(amount)}</table:table-row>" for amount in (5, 7)) + more_rows
    body = f'<office:body><office:spreadsheet><table:table table:name="S">{rows}</table:table></office:spreadsheet>'
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml", f"<office:document-content {spaces}>{body}</office:body></office:document-content>"
        )
    return file.getvalue()


def ods_cell(number):
    return f'<table:table-cell office:value-type="float" office:value="{number}"/>'


def test_a_stray_cell_in_an_ods_file(read):
    gap = '<table:table-cell table:number-columns-repeated="16383"/>'
    empty = f'<table:table-row table:number-rows-repeated="5997">{gap}</table:table-row>'
    assert read(ods(empty)) == [5, 7]
    with pytest.raises(InputError, match="as far as XFD6000"):
        read(ods(f"{empty}<table:table-row>{gap}{ods_cell(1)}</table:table-row>"))
