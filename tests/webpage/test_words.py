"""The files of words, and what `page` makes of a publisher's own. No browser is needed."""

import json
import re
import tomllib

import pytest

import bmsim
from bmsim.webpage.words import LANGUAGES
from tests.cases import ROOT, scale_with_kinds

WEBPAGE = ROOT / "bmsim" / "webpage"
SCENARIO = scale_with_kinds(horizon=1)


def source(language):
    return (WEBPAGE / "languages" / f"{language}.toml").read_text(encoding="utf-8")


def texts(language):
    """Each text by its section and key, with its plural forms run together."""
    sections = tomllib.loads(source(language))
    assert sections.pop("language") == language
    return {
        (section, key): text if isinstance(text, str) else " ".join(text.values())
        for section, entries in sections.items()
        for key, text in entries.items()
    }


def data_of(path):
    return json.loads(re.search('type="application/json">(.*?)</script>', path.read_text(encoding="utf-8"))[1])


def test_the_bundled_languages_are_the_files():
    assert {path.stem for path in (WEBPAGE / "languages").iterdir()} == set(LANGUAGES)


@pytest.mark.parametrize("language", ["fr", "de", "ja"])
def test_each_language_has_every_word_with_the_same_placeholders(language):
    english = texts("en")
    translated = texts(language)
    assert list(translated) == list(english)
    for key, text in english.items():
        assert set(re.findall(r"\{.*?\}", translated[key])) == set(re.findall(r"\{.*?\}", text)), key
        has_words = re.search("[A-Za-z]", re.sub(r"\{.*?\}", "", text))
        assert translated[key] != text or not has_words, key
    assert "Model-translated" in source(language).partition("\n")[0]
    assert translated["page", "translation"]


def test_every_key_that_the_page_names_has_a_word():
    keys = {f"{section}.{key}" for section, key in texts("en")}
    sections = "|".join({section for section, _ in texts("en")})
    script = "".join(path.read_text(encoding="utf-8") for path in (WEBPAGE / "assets").glob("*.js"))
    named = set(re.findall(rf'"((?:{sections})\.[a-z_]+)"', script))
    by_question = set(re.findall(r"question\}\.([a-z_]+)`", script))
    named |= {f"{question}.{key}" for question in ("loss", "repay") for key in by_question}
    assert len(named) > 100
    assert named <= keys
    assert {key[5:] for key in keys if key[:5] == "loss."} == {key[6:] for key in keys if key[:6] == "repay."}


@pytest.mark.parametrize("name", ["france-kinds", "japan-kinds"])
def test_the_bundled_kinds_are_translated(name):
    assert all(("kinds", kind.description or kind.name) in texts("en") for kind in bmsim.load(name).states.kinds)


def test_a_file_of_words_is_laid_over_its_language(command, tmp_path):
    words = tmp_path / "words.toml"
    words.write_text('form.level = "Coefficient"\n[kinds]\n"no count" = "Sans effet"\n', encoding="utf-8-sig")
    run = command("page japan-kinds --set horizon=1 --language fr-CH --words", words, "--out", tmp_path)
    assert (run.status, run.err) == (0, "")
    data = data_of(tmp_path / "index.html")
    assert data["language"] == "fr-CH"
    assert data["words"]["form.level"] == "Coefficient"
    assert data["words"]["form.kind"] == "Type de sinistre"
    assert [(kind["name"], kind["called"]) for kind in data["kinds"][1::2]] == [
        ("injury", "blessure d\u2019un tiers"),
        ("no count", "Sans effet"),
    ]


@pytest.mark.parametrize("language", LANGUAGES)
def test_a_copy_of_a_bundled_file_gives_the_page_of_its_language(tmp_path, recwarn, language):
    copied = bmsim.page(SCENARIO, tmp_path / "copied", words=WEBPAGE / "languages" / f"{language}.toml")
    assert copied.read_bytes() == bmsim.page(SCENARIO, tmp_path, language=language).read_bytes()
    assert not recwarn.list


def test_a_translation_does_not_overrule_a_description(tmp_path):
    described = SCENARIO.replace({"claims.kinds.glass.description": "pare-brise seul"})
    assert data_of(bmsim.page(SCENARIO, tmp_path, language="fr"))["kinds"][3]["called"] == "bris de glace"
    assert data_of(bmsim.page(described, tmp_path, language="fr"))["kinds"][3]["called"] == "pare-brise seul"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('form.levle = "x"', "unknown key 'form.levle'. Did you mean 'form.level'"),
        ('level = "x"', "unknown key 'level'"),
        ("form.level = 3", "form.level must be text"),
        ('form.level = { other = "x" }', "form.level must be text"),
        ('answer.pay = "Pay {amont}"', r"answer.pay holds \{amont\}.* may hold \{amount\}"),
        ('memory.exactly.one = "a year"', "memory.exactly.other is missing"),
        ('memory.exactly.otehr = "x"', "unknown plural form 'otehr'"),
        ("memory.exactly.other = 1", "memory.exactly.other must be text"),
        ('kinds = "x"', "kinds must give texts by name"),
        ('kinds.crash = "glass"', "two kinds would both be called 'glass'"),
        ("language = '\"><b>'", "language must be a code"),
        ('language = "nl"', "no words in 'nl'. Choose from en, fr, de, ja"),
        ('{"form": {"level": "x"}}', "is not valid TOML"),
        ("# nothing", "holds no words"),
    ],
)
def test_wrong_words_are_refused_before_anything_is_written(tmp_path, text, cause):
    (tmp_path / "words.toml").write_text(text)
    with pytest.raises(bmsim.InputError, match=cause):
        bmsim.page(SCENARIO, tmp_path / "site", words=tmp_path / "words.toml")
    assert not (tmp_path / "site").exists()


@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({"words": {"answer.pay": "Pay."}}, r"answer.pay leaves out \{amount\}"),
        ({"words": {"kinds": {"hail": "grêle"}}}, "kinds.hail has no effect"),
        ({"words": {"language": "de"}, "language": "fr"}, "language = 'de' has no effect"),
        ({"words": {"form": {"level": "Trede"}}, "language": "nl"}, r"keeps \d+ of its texts in English"),
    ],
)
def test_words_that_fall_short_draw_a_note(tmp_path, options, note):
    with pytest.warns(bmsim.DataWarning, match=note):
        bmsim.page(SCENARIO, tmp_path, **options)


def test_a_description_must_fit_one_kind_only():
    with pytest.raises(bmsim.InputError, match=r"kinds\.crash\.description: 'glass' also stands for the kind 'glass'"):
        SCENARIO.replace({"claims.kinds.crash.description": "glass"})
