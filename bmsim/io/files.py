"""Writing results so that a failure or an interruption leaves the folder as it was."""

import os
import shutil
import tomllib
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from bmsim.errors import InputError
from bmsim.folders import make_writable, scratch_folder
from bmsim.io.inputs import was_read
from bmsim.io.leftovers import REPLACED, UNFINISHED, clear_leftovers
from bmsim.io.text import read_text

Content = str | bytes | Iterable[str]


@contextmanager
def _explained(action: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot {action}: {error.strerror or error}. {remedy}") from None


def prepare(folder: Path) -> None:
    """Make the folder, and learn before any long work that it can be written to."""
    with _explained(f"write to the folder {folder}", "Choose another."):
        make_writable(folder)


def write_files(folder: Path, files: Mapping[str, Content]) -> None:
    """Write all files aside, then move them into place: all of them, or none. No input of the command is replaced."""
    files = _without_inputs(folder, files)
    with _explained(f"write to the folder {folder}", "Choose another."):
        clear_leftovers(folder)
        aside = scratch_folder(folder)
    try:
        for name, content in files.items():
            with _explained(f"write {folder / name}", "No file was changed."):
                draft = aside / f"{name}{UNFINISHED}"
                _write(draft, content)
                draft.rename(aside / name)
        _move_all(aside, folder, files)
    finally:
        shutil.rmtree(aside, ignore_errors=True)


def _without_inputs(folder: Path, files: Mapping[str, Content]) -> dict[str, Content]:
    """A repeated run reads the scenario that it is about to save. That file is right already, and is left alone."""
    others = {}
    for name, content in files.items():
        target = folder / name
        if not was_read(target):
            others[name] = content
        elif not _holds_the_same_scenario(target, content):
            raise InputError(
                f"{target} was read by this command, and its results would replace it. No file was changed. "
                "Give another folder as --out, or rename that file."
            )
    return others


def _holds_the_same_scenario(target: Path, content: Content) -> bool:
    if target.suffix != ".toml" or not isinstance(content, str):
        return False
    try:
        return tomllib.loads(read_text(target)) == tomllib.loads(content)
    except ValueError:
        return False


def _write(path: Path, content: Content) -> None:
    if isinstance(content, bytes):
        path.write_bytes(content)
        return
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        file.writelines([content] if isinstance(content, str) else content)


def _move_all(aside: Path, folder: Path, names: Collection[str]) -> None:
    try:
        for name in names:
            with _explained(
                f"replace {folder / name}", "No file was changed. Close or move it, or use another folder."
            ):
                _keep(folder / name, aside / f"{name}{REPLACED}")
                os.replace(aside / name, folder / name)
    except BaseException:
        _undo(aside, folder, [name for name in names if not (aside / name).exists()])
        raise


def _keep(target: Path, spare: Path) -> None:
    """Give the old file a second name, so that it can be put back and is never missing meanwhile."""
    if not os.path.lexists(target):
        return
    try:
        os.link(target, spare, follow_symlinks=False)
    except (OSError, NotImplementedError):  # some file systems have no links
        shutil.copy2(target, spare, follow_symlinks=False)


def _undo(aside: Path, folder: Path, moved: list[str]) -> None:
    stuck = []
    for name in moved:
        try:
            if os.path.lexists(spare := aside / f"{name}{REPLACED}"):
                os.replace(spare, folder / name)
            else:
                (folder / name).unlink()
        except OSError:
            stuck.append(name)
    if stuck:
        raise InputError(f"writing to {folder} failed half way, and only these files are new: {', '.join(stuck)}.")
