"""The hidden folder that a save leaves behind if it is killed.

It may hold the only copy of a file: a new one that was not yet moved into place, or an old one that a new one has
replaced. Those are kept, in a folder that can be seen.
"""

import filecmp
from contextlib import suppress
from pathlib import Path

from bmsim.errors import DataWarning, warn_caller
from bmsim.folders import SCRATCH_PREFIX, abandoned_scratch_folders

UNFINISHED = ".part"  # Ends the name of a new file while it is being written.
REPLACED = ".old"  # Ends the name of the file that a new one replaces.


def clear_leftovers(folder: Path) -> None:
    """What cannot be cleared, as for lack of permission, stays as it is and does not stop a save."""
    for scratch in abandoned_scratch_folders(folder):
        with suppress(OSError):
            _clear(scratch, folder)


def _clear(scratch: Path, folder: Path) -> None:
    for file in list(scratch.iterdir()):
        if _holds_nothing_new(file, folder):
            file.unlink()
    names = sorted(file.name for file in scratch.iterdir())
    if not names:
        scratch.rmdir()
        return
    kept = scratch.rename(folder / f"interrupted-save-{scratch.name.removeprefix(SCRATCH_PREFIX).partition('-')[0]}")
    warn_caller(
        f"an earlier save to {folder} was cut short, and may have left files of two runs there. What it held is now "
        f"in {kept}: {', '.join(names)}. A name that ends in {REPLACED} is the file from before that save.",
        DataWarning,
    )


def _holds_nothing_new(file: Path, folder: Path) -> bool:
    if not file.is_file():
        return False
    if file.suffix == UNFINISHED or file.stat().st_size == 0:
        return True
    in_place = folder / file.name.removesuffix(REPLACED)
    return in_place.is_file() and filecmp.cmp(file, in_place, shallow=False)
