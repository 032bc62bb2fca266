"""The finished settings of a sweep, kept in a folder so that it can resume. Format 1:

sweep-state/plan.json   {"format": 1, "plan": all that decides the numbers}
sweep-state/N.json      the rows of setting N, counted from 0
"""

import json
from pathlib import Path
from typing import Any

from bmsim.errors import InputError
from bmsim.io.files import write_files

FORMAT = 1
Rows = list[dict[str, Any]]


class Checkpoints:
    def __init__(self, out: Path) -> None:
        self.out = out
        self.folder = out / "sweep-state"
        self.plan: dict[str, Any] | None = None
        if (self.folder / "plan.json").exists():
            stored = self._read("plan.json")
            is_of_our_format = isinstance(stored, dict) and stored.get("format") == FORMAT
            if not is_of_our_format or not isinstance(stored.get("plan"), dict):
                raise InputError(
                    f"{self.folder} is not a sweep of format {FORMAT}. Upgrade bmsim, or use another folder."
                )
            self.plan = stored["plan"]
        elif any(self.folder.glob("*.json")):
            raise InputError(f"{self.folder} holds results but no plan.json to say of what. Use another folder.")

    def claim(self, plan: dict[str, Any]) -> None:
        """Start on `plan`, or make sure that it is the one already here."""
        if self.plan is None:
            write_files(self.folder, {"plan.json": json.dumps({"format": FORMAT, "plan": plan}, indent=1)})
            return
        as_if_stored = json.loads(json.dumps(plan))  # tuples come back as lists
        for key in as_if_stored | self.plan:  # a key that a plan leaves out is at its default
            stored = self.plan.get(key)
            wanted = as_if_stored.get(key)
            if stored != wanted:
                detail = "" if key == "scenario" else f" ({stored}, not {wanted})"
                raise InputError(
                    f"{self.out} holds a sweep that differs in its {key}{detail}. Repeat that sweep to resume "
                    "it, or use another folder."
                )

    def load(self, setting: int) -> Rows | None:
        name = f"{setting}.json"
        if not (self.folder / name).exists():
            return None
        rows = self._read(name)
        if not isinstance(rows, list) or not all(isinstance(row, dict) and "policy" in row for row in rows):
            raise self._damaged(name, "it holds no rows of a sweep")
        return rows

    def save(self, setting: int, rows: Rows) -> None:
        write_files(self.folder, {f"{setting}.json": json.dumps(rows)})

    def _read(self, name: str) -> Any:
        try:
            return json.loads((self.folder / name).read_bytes())
        except (OSError, ValueError, RecursionError) as error:
            raise self._damaged(name, error) from None

    def _damaged(self, name: str, reason: object) -> InputError:
        return InputError(f"{self.folder / name} cannot be read ({reason}). Delete it and run again.")
