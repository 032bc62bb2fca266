"""Writing results so that an interruption leaves no half-written file."""

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path

from bmsim.errors import InputError


def _refusal(folder: Path, error: OSError) -> InputError:
    return InputError(f"cannot write to the folder {folder}: {error.strerror}. Choose another.")


def prepare(folder: Path) -> None:
    """Make the folder, and learn before any long work that it can be written to."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise _refusal(folder, error) from None


def write_files(folder: Path, files: Mapping[str, str | bytes]) -> None:
    """Write all files aside, then move them into place."""
    prepare(folder)
    try:
        with tempfile.TemporaryDirectory(dir=folder, prefix=".writing-") as aside:
            for name, content in files.items():
                Path(aside, name).write_bytes(content.encode() if isinstance(content, str) else content)
            for name in files:
                os.replace(Path(aside, name), folder / name)
    except OSError as error:
        raise _refusal(folder, error) from None
