"""Fonts for the letters that matplotlib's own lack, as in Chinese and Japanese names."""

from contextlib import suppress

from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

_PLACEHOLDERS = "lastresort"  # a font with a box for every letter
_REGULAR_WEIGHT = 400


def add_fallbacks(ax: Axes) -> set[str]:
    """Let the texts of `ax` fall back on installed fonts. Gives the letters that no font has."""
    texts = [*ax.get_xticklabels(), *ax.get_yticklabels(), *ax.findobj(Text)]
    lacking = {text: _lacking(text) for text in texts if not text.get_text().isascii()}
    needy = {text: letters for text, letters in lacking.items() if letters}
    if not needy:
        return set()
    families, unmet = _families_for(set().union(*needy.values()))
    for text in needy:
        text.set_fontfamily([*text.get_fontfamily(), *families])
    return unmet


def _lacking(text: Text) -> set[str]:
    letters = set(text.get_text()) - {"\n"}
    properties = text.get_fontproperties().copy()
    for family in text.get_fontfamily():
        properties.set_family(family)
        letters -= _drawn(font_manager.findfont(properties), letters)
    return letters


def _drawn(file: str, letters: set[str]) -> set[str]:
    try:
        font = FT2Font(file)
    except (OSError, RuntimeError):  # removed or damaged since matplotlib listed it
        return set()
    return {letter for letter in letters if font.get_char_index(ord(letter))}


def _families_for(letters: set[str]) -> tuple[list[str], set[str]]:
    """Few families, so that names are no patchwork of styles; and the letters that are left."""
    offers = {family: _drawn(file, letters) for family, file in _installed().items()}
    families = []
    while any(offers.values()):
        best = max(offers, key=lambda family: (len(offers[family]), "Sans" in family))
        families.append(best)
        letters = letters - offers[best]
        offers = {family: offered & letters for family, offered in offers.items()}
    return families, letters


def _installed() -> dict[str, str]:
    """The plainest file of each family. matplotlib lists fonts only once, so those installed since are added."""
    manager = font_manager.fontManager
    for file in sorted(set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}):
        with suppress(Exception):  # as matplotlib does: it cannot use every font
            manager.addfont(file)
    files: dict[str, str] = {}
    for font in sorted(manager.ttflist, key=_oddness):
        if not font.name.replace(" ", "").lstrip(".").lower().startswith(_PLACEHOLDERS):
            files.setdefault(font.name, font.fname)
    return files


def _oddness(font: font_manager.FontEntry) -> tuple[bool, int, str]:
    weight = font_manager.weight_dict.get(str(font.weight)) or int(font.weight)
    return font.style != "normal", abs(weight - _REGULAR_WEIGHT), font.name
