"""`bmsim page`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from bmsim.cli import options as o
from bmsim.cli.output import printable

_LANGUAGE = "en (the default), fr, de or ja. The last three are model-translated. Numbers follow the language."
_WORDS = (
    'Your own words, in TOML, as form.level = "Your grade". They replace those of the language. '
    "The file bmsim/webpage/languages/en.toml has all the keys."
)


def page(
    scenario: o.ScenarioArgument,
    out: Annotated[Path, Option(metavar="DIR", help="The folder to write index.html in.")],
    title: Annotated[str | None, Option(help="The page's heading. Default: the reader's question.")] = None,
    currency: Annotated[str, Option(help="A sign or code to show with amounts, such as EUR.")] = "",
    language: Annotated[str | None, Option(metavar="CODE", help=_LANGUAGE)] = None,
    words: Annotated[Path | None, Option(metavar="FILE", help=_WORDS)] = None,
    changes: o.SetOption = None,
) -> None:
    """Write a web page that tells a policyholder whether to report a loss."""
    model = o.load_scenario(scenario, changes)

    from bmsim.evaluation.page import page as write_page

    path = write_page(model, out, title=title, currency=currency, language=language, words=words)
    print(printable(f"Wrote {path}. Open it in a browser, or put it on any website."))
