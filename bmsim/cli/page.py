"""`bmsim page`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from bmsim.cli import options as o
from bmsim.cli.output import printable


def page(
    scenario: o.ScenarioArgument,
    out: Annotated[Path, Option(metavar="DIR", help="The folder to write index.html in.")],
    title: Annotated[str | None, Option(help="The page's heading.")] = None,
    currency: Annotated[str, Option(help="A sign or code to show with amounts, such as EUR.")] = "",
    changes: o.SetOption = None,
) -> None:
    """Write a web page that tells a policyholder whether to report a loss."""
    model = o.load_scenario(scenario, changes)

    from bmsim.evaluation.page import page as write_page

    path = write_page(model, out, title=title, currency=currency)
    print(printable(f"Wrote {path}. Open it in a browser, or put it on any website."))
