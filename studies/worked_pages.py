"""Runs the manual's worked pages: `python -m studies.worked_pages [PAGE]...` rewrites their results and figures.

A PAGE is a name such as `recipes`. Its `python` blocks run in order, and so do the `bmsim` commands of its `sh` blocks,
in a scratch folder. A `text` block that follows one holds what it printed, and an image that follows holds the figure
that it drew. A block marked `csv NAME` or `toml NAME` is written to a file of that name.
"""

import contextlib
import io
import json
import re
import shlex
import sys
import tempfile
from pathlib import Path
from typing import Any

from matplotlib import pyplot

from bmsim.cli import main

DOCS = Path(__file__).parent.parent / "docs"
PAGES = ("tutorial.md", "recipes.md", "equations.md")
_BLOCK = re.compile(
    r"(?P<source>```(?P<language>python|sh|csv|toml) ?(?P<file>\S*)\n(?P<code>.*?)```\n)"
    r"(?P<printed>\n```text\n.*?```\n)?(?P<image>\n!\[[^\]]*\]\((?P<figure>[^)]*)\)\n)?",
    re.DOTALL,
)


def _run_commands(code: str) -> None:
    for line in code.splitlines():
        try:
            main(shlex.split(line)[1:])
        except SystemExit as stop:
            if stop.code:
                raise RuntimeError(f"{line} exits with {stop.code}") from None


def worked(text: str, figures: Path) -> str:
    """The page with fresh results. Its figures are saved under `figures`."""
    names: dict[str, Any] = {}

    def run(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if block["file"]:
                Path(block["file"]).write_text(block["code"], encoding="utf-8")
            elif block["language"] == "python":
                exec(block["code"], names)
            else:
                _run_commands(block["code"])
        if block["figure"]:
            pyplot.gcf().savefig(figures / Path(block["figure"]).name, dpi=90)
        pyplot.close("all")
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return block["source"] + (f"\n```text\n{lines}```\n" if lines else "") + (block["image"] or "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return _BLOCK.sub(run, text)


def notebook(text: str) -> str:
    """The same words and code, to be run."""
    cells = []
    done = 0
    for block in _BLOCK.finditer(text):
        cells += _words_cell(text[done : block.start()])
        code = block["code"].rstrip()
        if block["figure"]:
            code += ";"  # so that only the figure shows
        cells.append({"cell_type": "code", "execution_count": None, "outputs": [], "source": code})
        done = block.end()
    cells += _words_cell(text[done:])
    for number, cell in enumerate(cells):
        cell |= {"id": f"cell-{number}", "metadata": {}, "source": cell["source"].splitlines(keepends=True)}
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    book = {"cells": cells, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 5}
    return json.dumps(book, indent=1) + "\n"


def _words_cell(words: str) -> list[dict[str, Any]]:
    return [{"cell_type": "markdown", "source": words.strip()}] if words.strip() else []


def rewrite(name: str) -> None:
    page = DOCS / name
    text = worked(page.read_text(encoding="utf-8"), DOCS / "figures")
    page.write_text(text, encoding="utf-8")
    if name == "tutorial.md":
        (DOCS / "tutorial.ipynb").write_text(notebook(text), encoding="utf-8")


if __name__ == "__main__":
    names = [Path(name).with_suffix(".md").name for name in sys.argv[1:]] or list(PAGES)
    if unknown := [name for name in names if name not in PAGES]:
        sys.exit(f"{unknown[0]} is not a worked page. Choose from {', '.join(PAGES)}.")
    for name in names:
        rewrite(name)
