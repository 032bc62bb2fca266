import json
import tomllib

import numpy as np
import pandas as pd
import pytest
import typer
from matplotlib.figure import Figure
from typer.testing import CliRunner

from bmsim.cli.fit import fit
from bmsim.evaluation import fit as fitting
from bmsim.plots.quantiles import plot_fit
from tests.cases import ROOT

FORMS = ROOT / "tests" / "forms"
AMOUNTS = np.random.default_rng(1).lognormal(6, 1.2, 400).round(2)
NAME = r"[bold]cost $\oops$"  # Markup for a terminal, and broken mathematics for a figure.


@pytest.fixture
def run(tmp_path):
    path = tmp_path / "policies.csv"
    rows = {"years": 0.5, "claims": [1] * 400 + [0] * 600, NAME: [*AMOUNTS, *[0] * 600]}
    pd.DataFrame(rows).to_csv(path, index=False)
    app = typer.Typer()
    app.command()(fit)

    def run(*options):
        result = CliRunner().invoke(app, [str(path), "--amount", NAME, *options], catch_exceptions=False)
        assert result.exit_code == 0
        return result

    return run


def block(text):
    return tomllib.loads(text[text.index("[claims]") :])["claims"]


def test_the_table_ends_with_a_block_to_paste(run):
    result = run("--count", "claims", "--exposure", "years")
    meanlog, sdlog = (pytest.approx(f(np.log(AMOUNTS)), rel=1e-5) for f in (np.mean, np.std))
    size = {"law": "lognormal", "meanlog": meanlog, "sdlog": sdlog}
    assert block(result.stdout) == {"rate": 0.8, "size": size}
    assert "400 of 1,000 rows" in result.stderr
    assert "[bold]cost" in result.stderr


def test_json_stays_strict_and_a_missing_rate_is_explained(run):
    result = run("--format", "json")
    best = json.loads(result.stdout)[0]
    assert (best["law"], best["n"], best["rate"]) == ("lognormal", 400, None)
    assert set(best["parameters"]) == {"meanlog", "sdlog"}
    assert "no exposure" in result.stderr
    assert "rate" not in block(result.stderr)


def test_out_writes_the_figure(run, tmp_path):
    run("--out", str(tmp_path / "results"))
    assert list((tmp_path / "results").glob("*qq*"))


def test_the_figure_has_a_series_for_each_law_with_a_maximum():
    light = np.random.default_rng(1).gamma(3, 100, 200)
    ax = Figure().subplots()
    assert plot_fit(fitting.fit(pd.DataFrame({"loss": light})), ax) is ax
    laws = {text.get_text().split()[0] for text in ax.get_legend().get_texts()}
    assert laws == {"exponential", "gamma", "lognormal", "weibull"}


def test_counts_alone_give_a_rate_a_portfolio_block_and_their_own_figure(command, tmp_path):
    run = command("fit --count claims --weight policies --out", tmp_path, FORMS / "frequency-table.csv")
    assert tomllib.loads(run.out[run.out.index("[claims]") :]) == {
        "claims": {"rate": 0.101081},
        "portfolio": {"mixing": {"law": "gamma", "shape": 1.63127}},
    }
    assert "a year a policy" in run.err
    assert (tmp_path / "counts.png").exists()


def test_poisson_counts_give_no_portfolio_block(command, tmp_path):
    run = command("fit --format json --out", tmp_path, FORMS / "their-claims.csv", "--policies", FORMS / "policies.csv")
    best = run.records[0]
    assert (best["rate"], best["rate_se"], best["mixing_shape"]) == (0.75, pytest.approx(3**0.5 / 4), None)
    assert best["parameters_se"] == pytest.approx({"mean": 2200 / 3 / 3**0.5})
    assert "[portfolio]" not in run.err


def test_a_doubt_travels_with_the_block(command):
    run = command("fit", FORMS / "sizes-with-counts.csv")
    assert "# Warning: the column 'number of claims' looks like a count" in run.out
    assert block(run.out) == {"size": {"law": "exponential", "mean": 1360}}


def test_the_figure_of_counts_shows_both_laws():
    table = fitting.fit(FORMS / "frequency-table.csv", count="claims", weight="policies")
    ax = plot_fit(table, Figure().subplots())
    assert [bar.get_height() for bar in ax.patches] == [96978, 9240, 704, 43, 9]
    assert [line.get_label() for line in ax.lines] == ["Poisson", "negative binomial"]


def test_claims_and_policies_in_two_sheets_of_one_workbook(command, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"amount": [100, 300, 800]}).to_excel(book, sheet_name="claims", index=False)
        for name, years in (("2024", 1.0), ("2025", 0.5)):
            pd.DataFrame({"ClaimNb": [0, 1, 2, 0], "Exposure": years}).to_excel(book, sheet_name=name, index=False)
    line = "fit --format json --sheet claims"
    assert "--policies-sheet" in command(line, path, "--policies", path).err
    assert command(line, path, "--policies", path, "--policies-sheet", "2025").records[0]["rate"] == 3 / 2
    assert "Give that file too" in command(line, path, "--policies-sheet", "2025").err
