"""Whatever is done to a good input, a reader gives a result or an `InputError`."""

import math
import random
import warnings
from contextlib import suppress

import numpy as np
import pytest
from numpy.dtypes import StringDType

import bmsim
from bmsim.errors import InputError, LimitError
from bmsim.fitting.ranking import ranked_estimates
from bmsim.io.cells.bands import read_band
from bmsim.io.cells.numbers import MARKS, read_number, read_numbers
from bmsim.io.claims.sizes import read_losses
from bmsim.io.scales.table import read_scale
from bmsim.model.positions import locate_one
from bmsim.scenarios import bundled
from tests.cases import ROOT
from tests.io.test_claims_file import FORMS as CLAIMS
from tests.io.test_scale_file import FORMS as SCALES

EFFORT = 1  # Raise it for a longer search.
FORMS = ROOT / "tests" / "forms"
AWKWARD_SCALES = [(FORMS.parent / "awkward" / name).read_text("utf-8") for name in ("ladder.csv", "two-covers.csv")]
PIECES = [
    *",;.\t |\"'\n\r-+=()[]{}<>%#*/\\eE019\0\x1a\x1f\xa0\ufeff\u2028€²٣",
    *["inf", "nan", "1e999", "1e-320", "1e149", "-0", "true", "Total", "amount", "9" * 5000, "0x" + "f" * 5000],
    *["[" * 2000, "a." * 2000, " " * 3000, "1," * 300, "1979-05-27", "{}", "[]", '""', "cls", "self", "file"],
]


def mangle(text, generator):
    """A few edits: insert, replace, cut, repeat or move a stretch."""
    for _ in range(generator.randint(1, 3)):
        start = generator.randint(0, len(text))
        end = start + generator.choice([0, 1, 1, 2, 5, 30])
        before, stretch, after = text[:start], text[start:end], text[end:]
        piece = generator.choice(PIECES)
        text = generator.choice(
            [
                before + piece + after,
                before + piece + stretch + after,
                before + after,
                before + 3 * stretch + after,
                stretch + before + after,
                before,
            ]
        )
    return text


def mangle_a_word(text, generator):
    """Edits that keep the syntax get past the parser, to the checks behind it."""
    words = text.split(" ")
    words[generator.randrange(len(words))] = generator.choice([*PIECES, *words])
    return " ".join(words)


def results(read, samples, trials):
    """Of the mangled samples that are not refused, of which there must be some, and some that are."""
    generator, found = random.Random(1), []
    for _ in range(trials * EFFORT):
        text = generator.choice([mangle, mangle, mangle_a_word])(generator.choice(samples), generator)
        try:
            with suppress(InputError, LimitError), warnings.catch_warnings():
                warnings.simplefilter("ignore", bmsim.DataWarning)
                found.append(read(text))
        except Exception as error:
            error.add_note(f"The input was {text[:2000]!r}")
            raise
    assert 0 < len(found) < trials * EFFORT
    return found


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "file").write_bytes(text.encode())
        return tmp_path / "file"

    return save


@pytest.fixture
def fitted_once(monkeypatch):
    """Many edits leave the same claims, and fitting those again would show nothing new."""
    fits = {}

    def remembered(sample):
        key = np.concatenate([sample.weights, sample.lower, sample.upper, sample.thresholds.values]).tobytes()
        if key not in fits:
            fits[key] = ranked_estimates(sample)
        return fits[key]

    monkeypatch.setattr("bmsim.evaluation.fit.ranked_estimates", remembered)


def test_numbers_and_bands():
    generator = random.Random(1)
    samples = ["1,234.50", "1.234,50 €", "(1 234)", "CHF 1'234.-", "1.2E+03", "250-500", "(0,250]", "5000 or more"]
    cells = [mangle(generator.choice(samples), generator) for _ in range(3000 * EFFORT)]
    together = read_numbers(np.array(cells, dtype=StringDType())).values
    for mark in MARKS:
        np.testing.assert_array_equal(together[mark], [read_number(cell.replace("\n", " "), mark) for cell in cells])
        assert all(0 <= band[0] <= band[1] for cell in cells if (band := read_band(cell, mark)))
    for cell, value in zip(cells, together["."], strict=True):
        with suppress(ValueError):
            assert math.isnan(value) or value == float(cell)


def test_delimited_text(saved):
    samples = [*CLAIMS.values(), (FORMS / "claims.arff").read_text()]
    for losses in results(lambda text: read_losses(saved(text)), samples, 1000):
        assert losses.values.size
        assert ((losses.values > 0) & np.isfinite(losses.values)).all()


@pytest.mark.parametrize(
    ("file", "options"),
    [
        ("sizes-with-counts.csv", {"weight": "number of claims", "limit": 1000}),
        ("bands.csv", {"weight": "number of claims", "reported_above": 250, "exposure": 100}),
        ("bands-two-columns.csv", {"lower": "lower", "upper": "upper", "weight": "claims"}),
        ("frequency-table.csv", {"count": "claims", "weight": "policies"}),
        ("policies.csv", {"count": "ClaimNb", "exposure": "Exposure"}),
        ("../awkward/own-deductibles.csv", {"reported_above": "deductible", "where": "loss>7000"}),
        ("../awkward/payments.csv", {"id": "claim_no", "amount": "payment_size", "limit": "claim_size"}),
        ("../awkward/covers-claims.csv", {"id": "policy", "kind": "guarantee", "where": {"guarantee": "TPL"}}),
    ],
)
@pytest.mark.usefixtures("fitted_once")
def test_tables_through_to_their_fit(saved, file, options):
    for table in results(lambda text: bmsim.fit(saved(text), **options), [(FORMS / file).read_text()], 50):
        for row in table[table["converged"]].itertuples():
            assert np.isfinite([*row.parameters.values(), *row.parameters_se.values()]).all()


def test_scales(saved):
    def read(text):
        return bmsim.Scale(base_premium=1, classes=read_scale(saved(text))[0])

    for scale in results(read, [*SCALES.values(), *AWKWARD_SCALES], 600):
        assert all(len(each.next) >= 2 for each in scale.classes)


@pytest.mark.parametrize(
    ("name", "state"),
    [("paper", "class=C2, time=1.6, clock=1.6, wealth=5"), ("belgium", "class=18/2, time=3.5, reported=1")],
)
def test_states(name, state):
    scenario = bmsim.load(name)
    for position in results(lambda text: locate_one(scenario, text), [state], 1000):
        assert 0 <= position.time[0] <= scenario.horizon
        assert np.isfinite(np.concatenate(position)).all()


def test_scenario_files(saved):
    names = ("paper", "power-utility", "three-classes", "malaysia")
    lines = [bundled()[name].read_text().splitlines() for name in names]
    samples = ["\n".join(line for line in each if not line.startswith("#")) for each in lines]
    for scenario in results(lambda text: bmsim.load(saved(text)), samples, 1500):
        assert scenario.replace({}) == scenario
