"""What a first run shows. The compiler is played by hand here, since the real one takes many seconds."""

import contextlib
import io
import re

import pytest

from bmsim import progress
from bmsim.cli import terminal


class Terminal(io.StringIO):
    def isatty(self):
        return True


def function(module, name):
    def made():
        pass

    made.__module__ = module
    made.__name__ = name
    return made


@contextlib.contextmanager
def compiling(module, name):
    progress.compile_started(function(module, name))
    yield
    progress.compile_ended(function(module, name))


def first_run():
    with compiling("bmsim.solver.mesh.steps", "_cut"), compiling("bmsim.model.premiums", "paid"):
        pass
    with compiling("bmsim.solver.backward.march", "march"), compiling("numba.cpython.builtins", "impl"):
        pass
    with compiling("bmsim.simulation.ledger", "replay"):
        print("a result")


@pytest.fixture
def screen(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "80")
    return Terminal()


def test_each_step_is_reported_under_its_kernel(monkeypatch):
    heard = []
    monkeypatch.setattr(progress, "on_compile_step", [heard.append])
    first_run()
    assert [(news.kernel, news.step) for news in heard if news.part == "the solver"] == [
        *[("cut", "cut"), ("cut", "paid"), ("cut", "cut"), ("cut", None)],
        *[("march", "march"), ("march", "march"), ("march", None)],
    ]


def test_a_log_gets_one_line_for_each_part():
    with contextlib.redirect_stderr(io.StringIO()) as log, terminal.attended():
        first_run()
    notice, *parts = log.getvalue().splitlines()
    assert "done once" in notice
    assert parts == ["Compiling the solver.", "Compiling the simulator."]


def test_a_terminal_shows_how_far_it_has_come_and_keeps_results_apart(screen, capsys):
    with contextlib.redirect_stderr(screen), terminal.attended():
        first_run()
    shown = list(dict.fromkeys(re.findall(r"Compiling (the \w+ \(\d done\): \w+)", screen.getvalue())))
    assert shown == ["the solver (0 done): cut", "the solver (1 done): march", "the simulator (2 done): replay"]
    assert capsys.readouterr().out == "a result\n"


def test_a_loop_keeps_its_bar_while_a_kernel_is_compiled_and_the_cursor_comes_back(screen, monkeypatch):
    monkeypatch.setattr(terminal, "_QUIET_SECONDS", -1)
    with contextlib.redirect_stderr(screen), terminal.attended():
        for _ in progress.track(range(2), "Sweeping", 2):
            first_run()
    assert re.search(r"50%.*Sweeping", screen.getvalue())
    assert re.findall(r"\x1b\[\?25(.)", screen.getvalue()) == ["l", "h"]  # hidden once, and shown again
