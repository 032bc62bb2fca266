"""The words of a page: those of a bundled language, with the publisher's own laid over them.

A language is one file in `languages`. English is the model for all others: it fixes the keys, and the placeholders
that each text may hold. `assets/words.js` fills those in.
"""

import re
import reprlib
import tomllib
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any, NamedTuple

from bmsim.errors import DataWarning, InputError, suggest, warn_caller
from bmsim.model.claims import Kind

LANGUAGES = ("en", "fr", "de", "ja")

_FOLDER = files("bmsim.webpage") / "languages"
_PLACEHOLDER = re.compile(r"\{([a-z_]+)\}")  # as in words.js
_PLURAL_FORMS = ("zero", "one", "two", "few", "many", "other")  # the categories of the browser's Intl.PluralRules
_LANGUAGE_TAG = re.compile(r"[a-z]{2,3}(-[a-z]{4})?(-[a-z]{2}|-[0-9]{3})?", re.IGNORECASE | re.ASCII)
_KEYS_NAMED = 3  # in a note: enough to show the pattern, on one line

Text = str | dict[str, str]  # one text, or one for each plural form


class Words(NamedTuple):
    language: str  # a tag such as "fr" or "de-CH", which sets how numbers are written
    texts: dict[str, Text]  # by keys such as "form.level"
    kinds: dict[str, str]  # what kinds of claim are called


def choose_words(language: str | None, own: Mapping[str, Any], kinds: Sequence[Kind]) -> Words:
    """The words for a page. `own` is what a publisher's file holds, and `kinds` of the result go by their names."""
    english = _bundled("en")
    publisher = _parsed(own)
    _check_texts(publisher.texts, english.texts)
    _note_unknown_kinds(publisher.kinds, kinds, english.kinds)

    tag = _chosen_tag(language, publisher.language)
    code = _code_of(tag)
    if code in LANGUAGES:
        bundled = _bundled(code)
    elif publisher.texts:
        bundled = english
        _note_untranslated(tag, [key for key in english.texts if key not in publisher.texts])
    else:
        raise InputError(
            f"language: bmsim has no words in {tag!r}. Choose from {', '.join(LANGUAGES)}, "
            f"or translate {_FOLDER / 'en.toml'} and give it as words."
        )
    return Words(tag, bundled.texts | publisher.texts, _kinds_called(kinds, publisher.kinds, bundled.kinds))


def _bundled(code: str) -> Words:
    return _parsed(tomllib.loads((_FOLDER / f"{code}.toml").read_text(encoding="utf-8")))


def _parsed(content: Mapping[str, Any]) -> Words:
    sections = dict(content)
    language = sections.pop("language", "")
    kinds = sections.pop("kinds", {})
    if not (isinstance(kinds, Mapping) and all(isinstance(called, str) and called for called in kinds.values())):
        raise InputError(f'words: kinds must give texts by name, as glass = "windscreen", not {reprlib.repr(kinds)}.')

    texts: dict[str, Text] = {}
    for section, entries in sections.items():
        if isinstance(entries, Mapping) and "." not in str(section):
            texts |= {f"{section}.{name}": text for name, text in entries.items()}
        else:
            texts[str(section)] = entries  # a key that is dotted already, or else one that is refused later
    return Words(language, texts, dict(kinds))


def _code_of(tag: str) -> str:
    return tag.partition("-")[0].lower()


def _chosen_tag(asked: str | None, in_words: str) -> str:
    """The language that was asked for, or else the one that the publisher's words name."""
    given = [tag for tag in (asked, in_words) if tag not in (None, "")]
    for tag in given:
        if not (isinstance(tag, str) and _LANGUAGE_TAG.fullmatch(tag)):
            raise InputError(f"language must be a code such as {', '.join(LANGUAGES)} or de-CH, not {tag!r}.")
    if asked and in_words and _code_of(asked) != _code_of(in_words):
        warn_caller(f"words: language = {in_words!r} has no effect, since {asked!r} was asked for", DataWarning)
    return asked or in_words or "en"


def _check_texts(texts: Mapping[str, Any], english: Mapping[str, Text]) -> None:
    for key, text in texts.items():
        if key not in english:
            raise InputError(f"words: unknown key {key!r}. {suggest(key, english)} {_FOLDER / 'en.toml'} has them all.")
        expected = _placeholders(english[key])
        _check_form(key, text, is_counted="count" in expected)
        found = _placeholders(text)
        if unknown := sorted(found - expected):
            allowed = f"It may hold {_braced(expected)}." if expected else "It holds no placeholder."
            raise InputError(f"words: {key} holds {{{unknown[0]}}}, which the page cannot fill in. {allowed}")
        if left_out := expected - found:
            warn_caller(f"words: {key} leaves out {_braced(left_out)}, so the page will not show that", DataWarning)


def _check_form(key: str, text: Any, is_counted: bool) -> None:
    if isinstance(text, str):
        return
    if not (is_counted and isinstance(text, dict)):
        raise InputError(f"words: {key} must be text, not {reprlib.repr(text)}.")
    for form, wording in text.items():
        if form not in _PLURAL_FORMS:
            raise InputError(f"words: {key} has an unknown plural form {form!r}. {suggest(form, _PLURAL_FORMS)}")
        _check_form(f"{key}.{form}", wording, is_counted=False)
    if "other" not in text:
        raise InputError(f"words: {key}.other is missing. Add it: it serves each count that has no form of its own.")


def _placeholders(text: Text) -> set[str]:
    wordings = [text] if isinstance(text, str) else text.values()
    return {name for wording in wordings for name in _PLACEHOLDER.findall(wording)}


def _braced(names: set[str]) -> str:
    return " and ".join(f"{{{name}}}" for name in sorted(names))


def _note_untranslated(tag: str, keys: list[str]) -> None:
    if keys:
        examples = ", ".join(keys[:_KEYS_NAMED])
        warn_caller(f"words: the page in {tag!r} keeps {len(keys)} of its texts in English: {examples}", DataWarning)


def _note_unknown_kinds(called: Mapping[str, str], kinds: Sequence[Kind], bundled: Mapping[str, str]) -> None:
    """A copy of a bundled file names the kinds of all bundled scales, so those draw no note."""
    known = {*bundled, *(kind.name for kind in kinds), *(kind.description for kind in kinds)}
    for name in called:
        if name not in known:
            warn_caller(f"words: kinds.{name} has no effect, since the scenario has no such kind", DataWarning)


def _kinds_called(kinds: Sequence[Kind], own: Mapping[str, str], bundled: Mapping[str, str]) -> dict[str, str]:
    """A bundled language translates only what the page would show, so it never overrules a description."""
    called: dict[str, str] = {}
    for kind in kinds:
        untranslated = kind.description or kind.name
        shown = own.get(kind.name) or own.get(untranslated) or bundled.get(untranslated, untranslated)
        if shown in called.values():
            raise InputError(f"words: two kinds would both be called {shown!r}. Tell them apart under [kinds].")
        called[kind.name] = shown
    return called
