"""The manual's examples run, and its commands paste into any shell."""

import os
import re
import shlex
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest

import bmsim
from bmsim.cli import app
from tests.cases import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), ROOT / "data" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RELEASED = [f"tests/stored/examples-{release}.md" for release in ("0.1.0", "0.2.0", "0.3.0")]
COMMAND = re.compile(r"(bmsim|pip|python|pytest|make|dask) |--\w")
# What bash, zsh and PowerShell read alike: plain words, words in double quotes that hold nothing to expand, `> FILE`.
# A ! recalls an earlier command, unless = follows it.
WORD = r"""(?:[\w€./-][\w€./:=-]*|"(?:[^"$`!\\]|!=)+")"""
PORTABLE = re.compile(rf"[a-z-]+(?: {WORD})*(?: > [\w.]+)?")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def commands_on(page):
    """The lines of its `sh` blocks, and the commands and options quoted in its text."""
    text = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    quoted = [span.replace("\n", " ") for span in re.findall(r"`([^`]*)`", text) if COMMAND.match(span)]
    return [line for block in blocks(page, "(?:sh|bash|shell|console)") for line in block.splitlines()] + quoted


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_hold_nothing_that_shells_read_differently(page):
    assert [line for line in commands_on(page) if not PORTABLE.fullmatch(line)] == []


@pytest.mark.parametrize(
    "line",
    [
        "bmsim compare paper  # a comment, which zsh passes on",
        "bmsim solve paper --at class=*",
        "pip install .[dev]",
        "bmsim solve paper --at class=C1,time=1",
        'bmsim page belgium --currency "$"',
        'bmsim page belgium --title "Claim!"',
        """bmsim solve paper --at 'class="a"'""",
        "bmsim compare paper \\",
        "BMSIM_TRACEBACK=1 bmsim compare paper",
        "pip install . && bmsim compare paper",
    ],
)
def test_a_command_that_some_shell_would_misread_is_seen(line):
    assert not PORTABLE.fullmatch(line)


@pytest.mark.parametrize("shell", [["bash", "--norc"], ["zsh", "-f"]], ids=lambda shell: shell[0])
def test_a_shell_passes_on_the_words_as_written(shell, tmp_path):
    """In an interactive shell, as when they are pasted, with `printf` in the place of each program."""
    if not shutil.which(shell[0]):
        pytest.skip(f"{shell[0]} is not installed")
    lines = [line.partition(" > ")[0] for page in PAGES for line in commands_on(page) if PORTABLE.fullmatch(line)]
    script = "".join(f"printf '%s\\n' {line}\n" for line in lines)
    options = {"cwd": tmp_path, "env": os.environ | {"HOME": str(tmp_path)}, "start_new_session": True, "timeout": 60}
    run = subprocess.run([*shell, "-i"], input=script, capture_output=True, encoding="utf-8", **options)
    assert run.stdout.splitlines() == [word for line in lines for word in shlex.split(line)]


def test_the_commands_of_every_readme_run(command, tmp_path, monkeypatch):
    """Those that several releases share are run once."""
    monkeypatch.chdir(tmp_path)
    jobs = {}
    for page in ("README.md", *RELEASED):
        lines = [line for block in blocks(page, "sh") for line in block.splitlines() if line.startswith("bmsim ")]
        assert len(lines) >= 5
        for line in lines:
            words, _, file = line.partition("#")[0].removeprefix("bmsim ").partition(">")
            jobs[tuple(shlex.split(words))] = file.strip()
    for words, file in jobs.items():
        run = command("", *words)
        assert (run.status, bool(run.out) or "Wrote" in run.err) == (0, True), (words, run.err)
        if file:
            Path(file).write_text(run.out)


def test_the_readmes_python_prints_what_it_says(capsys):
    (code,) = blocks("README.md", "python")
    exec(code, {})
    assert float(capsys.readouterr().out.split()[0]) == pytest.approx(
        float(re.search(r"# (0\.\d+)", code)[1]), abs=1e-5
    )


@pytest.mark.parametrize("page", ["docs/python.md", *RELEASED])
def test_the_python_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    assert (names["table"].z.abs() < 4).all()
    assert (tmp_path / "paths.png").exists()


def test_the_scenario_on_its_page_is_the_papers(tmp_path, paper):
    (tmp_path / "s.toml").write_text(blocks("docs/scenarios.md", "toml")[0])
    assert bmsim.load(tmp_path / "s.toml") == paper


def test_the_kinds_on_that_page_can_be_pasted(paper):
    scenario = paper.replace(tomllib.loads(blocks("docs/scenarios.md", "toml")[1]))
    assert [kind.share for kind in scenario.claims.by_kind] == pytest.approx([0.6, 0.1, 0.3])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_a_command_is_found_by_its_name():
    for command in app.registered_commands:
        assert command.callback.__module__ == f"bmsim.cli.{command.callback.__name__}"


def test_every_public_name_resolves():
    assert all(getattr(bmsim, name) for name in bmsim.__all__)
