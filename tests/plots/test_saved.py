"""The figures that each command saves."""

import pytest
from matplotlib.image import imread

from tests.cases import ROOT

FORMS = ROOT / "tests" / "forms"


@pytest.mark.parametrize(
    ("line", "figures"),
    [
        ("solve paper", {"barrier-time", "barrier-clock"}),
        ("simulate paper --paths 30", {"wealth"}),
        ("simulate paper --events", {"paths"}),
        ("sweep paper --vary horizon=2,3 --policy always --paths 50 --jobs 1", {"sweep"}),
        ("occupancy paper", {"occupancy"}),
        ("portfolio malaysia --policy always --jobs 1", {"portfolio"}),
        ("design malaysia --policy always --jobs 1", {"design"}),
        ("fit", {"qq"}),
    ],
)
def test_a_command_saves_its_figures_as_png_files_that_are_not_blank(command, tmp_path, line, figures):
    file = [FORMS / "their-claims.csv"] if line == "fit" else []
    assert command(line, *file, "--out", tmp_path).status == 0
    assert {path.stem for path in tmp_path.glob("*.png")} == figures
    for name in figures:
        path = tmp_path / f"{name}.png"
        assert path.read_bytes().startswith(b"\x89PNG")
        pixels = imread(path)[..., :3]
        coloured = pixels.max(axis=-1) - pixels.min(axis=-1) > 0.2
        assert coloured[:, : int(0.7 * coloured.shape[1])].any()  # on the axes, and not only in the legend
