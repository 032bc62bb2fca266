"""Names in letters that matplotlib's font lacks. The machine's own fonts are hidden, and one is made here."""

import io
import warnings

import matplotlib
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from matplotlib.figure import Figure

import bmsim
from bmsim.scenarios import bundled

NAME = "等级あ"


@pytest.fixture
def installed(monkeypatch):
    """The list of the machine's font files, which starts empty."""
    files, manager = [], font_manager.fontManager
    own = [font for font in manager.ttflist if font.fname.startswith(matplotlib.get_data_path())]
    monkeypatch.setattr(manager, "ttflist", own)
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: files)
    return files


def font_of(folder, family, letters):
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    pen.lineTo((400, 700))
    pen.lineTo((800, 0))
    pen.closePath()
    glyphs, font = dict.fromkeys([".notdef", "triangle"], pen.glyph()), FontBuilder(1000)
    font.setupGlyphOrder(list(glyphs))
    font.setupCharacterMap(dict.fromkeys(map(ord, letters), "triangle"))
    font.setupGlyf(glyphs)
    font.setupHorizontalMetrics(dict.fromkeys(glyphs, (900, 0)))
    font.setupHorizontalHeader(ascent=800, descent=-200)
    font.setupNameTable({"familyName": family, "styleName": "Regular"})
    font.setupOS2()
    font.setupPost()
    font.save(folder / f"{family}.ttf")
    return str(folder / f"{family}.ttf")


@pytest.fixture
def file(tmp_path):
    (tmp_path / "s.toml").write_text(bundled()["paper"].read_text().replace("C1", NAME), encoding="utf-8")
    return tmp_path / "s.toml"


def test_figures_use_fonts_installed_after_matplotlib_listed_them(installed, tmp_path, file):
    (tmp_path / "damaged.ttf").write_text("no font")
    installed += [font_of(tmp_path, "Han", NAME[:2]), font_of(tmp_path, "Kana", NAME[2]), str(tmp_path / "damaged.ttf")]
    scenario, settings = bmsim.load(file), list(matplotlib.rcParams["font.family"])
    drawings = {
        bmsim.plots.plot_occupancy: bmsim.occupancy(scenario, "always"),
        bmsim.plots.plot_differences: bmsim.compare(scenario, {NAME: "always", "other": "never"}, paths=100, seed=1),
        bmsim.plots.plot_sweep: bmsim.sweep(scenario, {"start.class": ["C2", NAME]}, "always", paths=9999, seed=1),
    }
    for plot, table in drawings.items():
        figure = Figure(layout="constrained")
        plot(table, figure.add_subplot())
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Glyph")
            figure.savefig(io.BytesIO(), format="png")
        named = [text for text in figure.findobj(matplotlib.text.Text) if NAME in text.get_text()]
        assert {tuple(text.get_fontfamily()) for text in named} == {(*settings, "Han", "Kana")}
    assert matplotlib.rcParams["font.family"] == settings


def test_letters_that_no_font_has_get_one_warning(installed, command, tmp_path, file):
    run = command("solve", file, "--out", tmp_path)
    (warning,) = (line for line in run.err.splitlines() if line.startswith("Warning"))
    assert run.status == 0
    assert "no installed font has: あ 等 级" in warning
