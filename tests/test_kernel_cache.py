"""The cache of compiled kernels, tried on a small kernel in a copy of the package."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.cases import ROOT

FIELDS = "from typing import NamedTuple\nclass Pair(NamedTuple):\n    {}: float\n    {}: float\n"
KERNEL = "from bmsim.compiled import kernel\n@kernel\ndef gap(pair):\n    return pair.high - pair.low\n"
PROGRAM = """
from bmsim import progress
from bmsim.small_fields import Pair
from bmsim.small_kernel import gap
progress.on_compile.append(lambda: print("compiling"))
print(gap(Pair(low={low}, high={high})))
"""


@pytest.fixture
def run(tmp_path):
    package = shutil.copytree(ROOT / "bmsim", tmp_path / "bmsim", ignore=shutil.ignore_patterns("__pycache__"))
    (package / "small_fields.py").write_text(FIELDS.format("low", "high"))
    (package / "small_kernel.py").write_text(KERNEL)

    def words_printed(first="", cache="cache", low=1.0, high=3.0):
        settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / cache)}
        command = [sys.executable, "-B", "-W", "error", "-c", first + PROGRAM.format(low=low, high=high)]
        done = subprocess.run(command, cwd=tmp_path, env=settings, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return set(done.stdout.split())

    return words_printed


def test_only_a_first_run_compiles_and_one_after_damage_to_the_cache(run, tmp_path):
    assert run() == {"compiling", "2.0"}
    for pattern, content in (("*.nbc", b""), ("*.nb?", b"damaged")):
        for path in tmp_path.rglob(pattern):
            path.write_bytes(content)
        assert run() == {"compiling", "2.0"}
    assert run() == {"2.0"}


def test_an_edit_in_a_file_with_no_kernel_leaves_none_stale(run, tmp_path):
    run()
    (tmp_path / "bmsim" / "small_fields.py").write_text(FIELDS.format("high", "low"))
    assert run() == {"compiling", "2.0"}  # the old code would give -2.0


def test_the_code_for_other_arguments_is_not_taken(run, tmp_path):
    """As two first runs at once may leave it."""
    run()
    run(low=1, high=3)
    for_floats, for_integers = sorted(tmp_path.rglob("*.nbc"))
    shutil.copy(for_integers, for_floats)
    assert run(low=0.5) == {"compiling", "2.5"}


def test_kernels_run_where_no_cache_can_be_written(run, tmp_path):
    (tmp_path / "file").touch()
    assert run(cache="file") == {"compiling", "2.0"}


@pytest.mark.parametrize(
    "change",
    [
        "caching.Cache.__init__ = lambda self, other, arguments: None",
        "del caching.Cache._load_overload",
        "caching.Cache.save_overload = lambda self: None",
    ],
)
def test_kernels_run_uncached_if_numba_changes_its_private_classes(run, change):
    assert run(first=f"from numba.core import caching; {change}") == {"compiling", "2.0"}
