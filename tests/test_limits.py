"""The memory guard, under each kind of limit."""

import sys

import psutil
import pytest

import bmsim
from bmsim import limits

NO_LIMIT_V1 = "9223372036854771712"


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": "1000000000"}),
        ("0::/jobs/7", {"jobs/7/memory.max": "max", "jobs/memory.max": "1000000000", "other/memory.max": "5"}),
        ("5:cpu:/a\n4:memory:/b\n0::/", {"memory/b/memory.limit_in_bytes": "1000000000"}),
        ("4:memory:/b", {"memory/b/memory.limit_in_bytes": NO_LIMIT_V1, "memory/memory.limit_in_bytes": "1000000000"}),
        ("4:memory:/docker/unseen", {"memory/memory.limit_in_bytes": "1000000000"}),
    ],
)
def test_a_containers_limit_is_the_memory(tmp_path, monkeypatch, paper, groups, files):
    for name, text in (files | {"own": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(limits, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(limits, "_CGROUP_ROOT", tmp_path)
    assert limits.total_memory() == 1e9
    with pytest.raises(bmsim.LimitError, match=r"need 1\.2 GB of memory, and the limit here is 0\."):
        bmsim.simulate(paper, "always", paths=10_000_000)


def test_without_control_groups_the_memory_is_the_machines(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_OWN_CGROUPS", tmp_path / "missing")
    assert limits.total_memory() == psutil.virtual_memory().total


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these limits")
@pytest.mark.parametrize(("kind", "measure"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_what_is_left_under_a_ulimit_is_the_room(kind, measure):
    process, limit = psutil.Process(), getattr(psutil, kind)
    before = process.rlimit(limit)
    process.rlimit(limit, (getattr(process.memory_info(), measure) + 200_000_000, before[1]))
    try:
        limits.check_memory(5e7, "a table", "")
        with pytest.raises(bmsim.LimitError, match=r"need 0\.25 GB"):
            limits.check_memory(2.5e8, "a table", "")
    finally:
        process.rlimit(limit, before)
