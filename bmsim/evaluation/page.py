"""`page`: a web page that tells a policyholder whether to report a loss, or to pay a claim back."""

import tomllib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from bmsim.errors import InputError
from bmsim.io.files import prepare, write_files
from bmsim.io.text import read_text
from bmsim.model.scenario import Scenario, require_scenario
from bmsim.webpage.document import document
from bmsim.webpage.words import choose_words

_FILE = "index.html"


def page(
    scenario: Scenario,
    out: str | PathLike[str],
    *,
    title: str | None = None,
    currency: str = "",
    language: str | None = None,
    words: str | PathLike[str] | Mapping[str, Any] | None = None,
) -> Path:
    """Write a web page on which a policyholder gets the answers of `advise`.

    The page is one file, which needs no server and makes no request. It covers base premiums from a quarter to four
    times the scenario's.

    Args:
        scenario: A scenario with a scale. The page lists its deductible, losses and horizon as assumptions.
        out: The folder to write `index.html` in. It is made if it is missing.
        title: The heading. By default it is the question that the reader has chosen.
        currency: A sign or a code to show with amounts, such as "€" or "CHF". It converts nothing.
        language: "en", "fr", "de" or "ja", of which the last three are model-translated. Numbers are written as in
            that language, or as in a region of it such as "de-CH". By default it is the one that `words` names, or
            else English.
        words: Your own words, which replace those of the language: a TOML file, or a mapping such as
            `{"form.level": "Your no-claim discount"}`. The file `bmsim/webpage/languages/en.toml` has all the keys.

    Returns:
        The path of `index.html`.

    Example:
        >>> import tempfile
        >>> import bmsim
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = bmsim.page(bmsim.load("malaysia"), folder, currency="€", language="fr")
        >>> path.name
        'index.html'
    """
    require_scenario(scenario)
    if scenario.scale is None:
        raise InputError(
            "page needs a scenario with a [scale], and this one has [[classes]]: the page asks for a level and a "
            "yearly premium. Try belgium, or use advise for this scenario."
        )
    if not scenario.scale.base_premium:
        raise InputError("scale.base_premium is 0, so the page would cover no premium. Give a typical one.")
    if not isinstance(out, str | PathLike):
        raise InputError(f"out must be the path of a folder, not {out!r}.")
    if not isinstance(title, str | None):
        raise InputError(f"title must be text, not {title!r}.")
    if not isinstance(currency, str):
        raise InputError(f'currency must be text, such as "€" or "CHF", not {currency!r}.')
    chosen_words = choose_words(language, _own_words(words), scenario.states.kinds)

    folder = Path(out)
    prepare(folder)
    text = document(scenario, scenario.scale, chosen_words, (title or "").strip(), currency.strip())
    write_files(folder, {_FILE: text})
    return folder / _FILE


def _own_words(words: object) -> Mapping[str, Any]:
    if words is None:
        return {}
    if isinstance(words, Mapping):
        return words
    if not isinstance(words, str | PathLike):
        raise InputError(f"words must be the path of a TOML file or a mapping, not {words!r}.")
    text = read_text(Path(words))
    try:
        content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f'{words} is not valid TOML: {error}. Write lines such as form.level = "Grade".') from None
    if not content:
        raise InputError(f'{words} holds no words. Write lines such as form.level = "Grade".')
    return content
