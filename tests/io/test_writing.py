"""Files that are replaced all together or not at all, and tables whose text stays in its cell."""

import csv
import errno
import io
import json
import os
import tempfile
import tomllib
from types import SimpleNamespace

import pandas as pd
import pytest
import typer
from packaging.requirements import Requirement
from python_calamine import CalamineWorkbook

import bmsim
from bmsim.cli import app
from bmsim.io import tables
from bmsim.io.files import prepare, write_files
from tests.cases import ROOT

OLD, NEW = {"a": "old a", "c": "old c"}, {"a": "new a", "b": "new b", "c": "new c"}


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def sheets_of(data):
    """As another library than the writer's reads them."""
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    return {name: book.get_sheet_by_name(name).to_python() for name in book.sheet_names}


def refuse(*_, **__):
    raise PermissionError(errno.EACCES, "Permission denied")


def before_replacing(monkeypatch, name, action):
    replace = os.replace

    def hindered(source, target):
        if target.name == name:
            action()
        replace(source, target)

    monkeypatch.setattr(os, "replace", hindered)


@pytest.fixture(params=["links", "no links"])
def folder(request, tmp_path, monkeypatch):
    write_files(tmp_path, OLD)
    if request.param == "no links":
        monkeypatch.setattr(os, "link", refuse)
    return tmp_path


def test_all_files_are_replaced(folder):
    write_files(folder, NEW)
    assert contents(folder) == NEW


@pytest.mark.parametrize("locked", NEW)
def test_one_locked_file_leaves_all_as_they_were(folder, monkeypatch, locked):
    before_replacing(monkeypatch, locked, refuse)
    with pytest.raises(bmsim.InputError, match=f"cannot replace .*{locked}: Permission denied"):
        write_files(folder, NEW)
    assert contents(folder) == OLD


def test_ctrl_c_leaves_all_as_they_were(folder, monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    before_replacing(monkeypatch, "c", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write_files(folder, NEW)
    assert contents(folder) == OLD


def test_a_folder_in_the_way_is_kept(folder):
    write_files(folder / "b", OLD)
    with pytest.raises(bmsim.InputError, match=r"cannot replace .*b: "):
        write_files(folder, NEW)
    assert (contents(folder / "b"), (folder / "a").read_text()) == (OLD, "old a")


def test_a_disk_that_fills_leaves_all_as_they_were(folder):
    def pieces():
        yield "the start"
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(bmsim.InputError, match=r"cannot write .*c: No space left"):
        write_files(folder, NEW | {"c": pieces()})
    assert contents(folder) == OLD


def test_files_that_cannot_be_put_back_are_named(folder, monkeypatch):
    def lock_everything():
        monkeypatch.setattr(os, "replace", refuse)
        refuse()

    before_replacing(monkeypatch, "c", lock_everything)
    with pytest.raises(bmsim.InputError, match=r"only these files are new: a\."):
        write_files(folder, NEW)


def test_files_are_not_staged_in_a_private_folder(tmp_path, monkeypatch):
    """On Windows, the mode 0o700 gives a folder owner-only rights, which its files keep when they are moved."""
    modes, mkdir = [], os.mkdir
    monkeypatch.setattr(os, "mkdir", lambda path, mode=0o777: (modes.append(mode), mkdir(path, mode)))
    write_files(tmp_path / "out", NEW)
    assert (set(modes), contents(tmp_path / "out")) == ({0o777}, NEW)


@pytest.mark.parametrize("write", [prepare, lambda folder: write_files(folder, NEW)])
def test_a_write_that_windows_denies_is_tried_once(tmp_path, monkeypatch, write):
    """There `os.access` calls every folder writable, and `tempfile` then goes on to try other names."""
    tries = []

    def deny(path, *_):
        tries.append(path)
        assert len(tries) < 5
        refuse()

    with monkeypatch.context() as windows:
        windows.setattr(tempfile, "_os", SimpleNamespace(**vars(os) | {"name": "nt", "open": deny, "mkdir": deny}))
        windows.setattr(os, "mkdir", deny)
        with pytest.raises(bmsim.InputError, match=r"cannot write to the folder .*Permission denied"):
            write(tmp_path)


@pytest.mark.parametrize("kind", [object, "category"])
def test_a_line_end_in_a_name_stays_in_its_cell(kind):
    names = ["a\r=1+1", "b\r\nc", 'd"\r\n"', "e\n", "f\r"]
    text = "".join(tables.csv_pieces(pd.DataFrame({"class\r": pd.Series(names, dtype=kind), "n": 1})))
    assert list(csv.reader(io.StringIO(text, newline=""))) == [["class\r", "n"], *([name, "1"] for name in names)]
    assert text.endswith(",1\n")


@pytest.mark.parametrize("rows", [0, 4, 5])
def test_the_pieces_of_a_table_join_up(monkeypatch, rows):
    monkeypatch.setattr(tables, "_ROWS_A_PIECE", 2)
    table = pd.DataFrame({"n": range(rows), "x": 1 / 3, "class": "a,b"})
    assert "".join(tables.csv_pieces(table)) == table.to_csv(index=False, lineterminator="\n")
    assert json.loads("".join(tables.json_pieces(table))) == table.to_dict("records")


@pytest.mark.parametrize("text", ["", "7", "[7]", '{"a": 1}', "[" * 100_000], ids=lambda text: text[:9])
def test_a_damaged_checkpoint_is_named(tmp_path, paper, text):
    options = {"vary": {"claims.rate": [1]}, "policies": "always", "paths": 10, "out": tmp_path}
    bmsim.sweep(paper, **options)
    (tmp_path / "sweep-state" / "0.json").write_text(text)
    with pytest.raises(bmsim.InputError, match=r"0\.json cannot be read"):
        bmsim.sweep(paper, **options)


def test_every_command_that_saves_a_table_takes_xlsx():
    for name, each in typer.main.get_command(app).commands.items():
        flags = {flag for parameter in each.params for flag in parameter.opts}
        assert ("--xlsx" in flags) == ("--out" in flags and name != "page"), name


def test_xlsx_holds_the_table_of_the_csv_file(command, tmp_path):
    line = "advise belgium --set horizon=2 --loss 100 --at class=18/2"
    assert "Give --out" in command(line, "--xlsx").err
    assert command(line, "--xlsx", "--out", tmp_path).status == 0
    headings, *rows = sheets_of((tmp_path / "advise.xlsx").read_bytes())["advise"]
    book, text = pd.DataFrame(rows, columns=headings), pd.read_csv(tmp_path / "advise.csv")
    assert book["class"].tolist() == ["18/2"]
    pd.testing.assert_frame_equal(book, text, check_dtype=False, rtol=1e-14)
    assert "advise.xlsx is not of this run" in command(line, "--out", tmp_path).err


@pytest.mark.parametrize(
    ("system", "machine", "newer"),
    [("darwin", "x86_64", False), ("darwin", "arm64", True), ("win32", "AMD64", True), ("linux", "x86_64", True)],
)
def test_only_intel_macs_are_held_to_the_last_numba_with_wheels_for_them(system, machine, newer):
    needs = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    there = {"sys_platform": system, "platform_machine": machine}
    bounds = [n.specifier for n in needs if n.name == "numba" and (not n.marker or n.marker.evaluate(there))]
    assert [all(version in each for each in bounds) for version in ("0.62.1", "0.63.0")] == [True, newer]
