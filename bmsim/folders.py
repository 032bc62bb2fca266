"""Folders to write in, without `tempfile`, which has two faults on Windows.

Where a write is denied it tries other names, all but for ever (CPython issue 66305). And its folders are for their
owner alone, which files made in them still are after they have been moved out (CPython issue 118486).
"""

import os
import re
import shutil
import socket
import time
import zlib
from pathlib import Path

SCRATCH_PREFIX = ".writing-"

# The name tells which process of which machine owns the folder. Those of release 0.3.0 do not.
_SCRATCH = re.compile(re.escape(SCRATCH_PREFIX) + r"\w+(-(?P<machine>[0-9a-f]{8})-(?P<process>[0-9]{1,10}))?")
_LONGEST_SAVE = 3600  # Seconds. A process on another machine cannot be asked, so its folder is left for so long.
_CLOCK_SLACK = 10  # Seconds by which the times of files and of processes may disagree.


def scratch_folder(parent: Path) -> Path:
    """A new hidden folder with the permissions of `parent`, which is made if need be. The caller removes it."""
    parent.mkdir(parents=True, exist_ok=True)
    scratch = parent / f"{SCRATCH_PREFIX}{os.urandom(6).hex()}-{_this_machine()}-{os.getpid()}"
    scratch.mkdir()
    return scratch


def abandoned_scratch_folders(parent: Path) -> list[Path]:
    """Those whose process has ended without removing them."""
    found = []
    for path in parent.glob(f"{SCRATCH_PREFIX}*"):
        name = _SCRATCH.fullmatch(path.name)
        if name and path.is_dir() and not path.is_symlink() and not _is_in_use(path, name):
            found.append(path)
    return found


def _is_in_use(scratch: Path, name: re.Match[str]) -> bool:
    import psutil

    if name["process"] is None:
        return False
    try:
        changed = scratch.stat().st_mtime
        if name["machine"] != _this_machine():
            return time.time() - changed < _LONGEST_SAVE
        owner = psutil.Process(int(name["process"]))
        # A process that started later has only inherited the number.
        return bool(owner.status() != psutil.STATUS_ZOMBIE and owner.create_time() < changed + _CLOCK_SLACK)
    except psutil.NoSuchProcess:
        return False
    except (psutil.Error, OSError, OverflowError):
        return True


def _this_machine() -> str:
    return f"{zlib.crc32(os.fsencode(socket.gethostname())):08x}"


def make_writable(folder: Path) -> None:
    """Make the folder, and raise an `OSError` unless a file can be written there."""
    scratch = scratch_folder(folder)
    try:
        (scratch / "probe").touch()
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
