"""`bmsim scenarios`."""

from typing import Annotated

from typer import Argument

from bmsim.cli import options as o
from bmsim.cli.options import Format
from bmsim.cli.output import show
from bmsim.errors import InputError, suggest
from bmsim.scenarios import bundled


def scenarios(
    name: Annotated[str | None, Argument(help="Print this one, to save and edit.")] = None,
    format: o.FormatOption = Format.table,
) -> None:
    """List the bundled scenarios, or print one to start from."""
    texts = {key: path.read_text(encoding="utf-8") for key, path in bundled().items()}
    if name is not None:
        if name not in texts:
            raise InputError(f"no bundled scenario is named {name!r}. {suggest(name, texts)}")
        print(texts[name], end="")
        return
    table = {"name": list(texts), "description": [text.split("\n")[0][2:] for text in texts.values()]}
    show(table, format, {"name": "name", "description": "description"})
