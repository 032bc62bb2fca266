"""What is told by its shape, under headings that say nothing; and what must not be."""

import numpy as np
import pandas as pd
import pytest
import rdata

import bmsim
from bmsim.io.claims.sizes import read_losses

AMOUNTS = [310, 95, 1200, 640, 75, 2050]
BODY = "".join(f"{number},{'NS'[number % 2]},{amount}\n" for number, amount in enumerate(AMOUNTS, start=1))


@pytest.fixture
def read(tmp_path):
    def read(text, *column, **options):
        (tmp_path / "claims.csv").write_text(text, encoding="utf-8")
        return read_losses(tmp_path / "claims.csv", *column, **options)

    return read


@pytest.mark.parametrize(
    "ending",
    [
        ",,728",
        "\n,,728\n,,745",
        "Median,,475",
        "Total,,4370\n,,728",
        ",,4370\n,,728",
        "\n,Max,2050",
        ",,728\nSource: us,,",
    ],
)
def test_a_row_under_the_table_is_no_claim(read, ending):
    amounts, _, notes = read(f"a,b,amount\n{BODY}{ending}\n")
    assert amounts.tolist() == AMOUNTS
    assert any("stands under the table" in note for note in notes)


def test_a_row_under_a_dataframe_or_outside_a_filter_is_no_claim_either(read):
    frame = pd.DataFrame({"a": [*range(6), None], "b": [*"NSNSNS", None], "amount": [*AMOUNTS, 728]})
    assert bmsim.fit(frame)["n"][0] == 6
    assert read(f"a,b,amount\n{BODY},,728\n", where="b!=N").values.tolist() == AMOUNTS[::2]


def test_a_last_record_with_a_blank_is_kept_in_doubt(read):
    amounts, _, (note,) = read(f"a,b,amount\n{BODY}7,,728\n")
    assert amounts.tolist() == [*AMOUNTS, 728]
    assert "ends with 1 row lacking what all others have (line 8" in note


@pytest.mark.parametrize("text", [f"a,b,amount\n7,,728\n{BODY}8,,50\n", f"a,b,amount\n{BODY}" + "7,,50\n" * 20])
def test_blanks_that_others_have_too_are_no_sign(read, text):
    assert read(text).notes == []


def claims_by_name(seed, claims, ratio):
    generator = np.random.default_rng(seed)
    names = generator.choice(["jeden", "dwa", "trzy"], claims, p=[0.6, 0.3, 0.1])
    amounts = generator.lognormal(7, 1, claims) * np.where(names == "trzy", ratio, 1)
    return pd.DataFrame({"x": names, "amount": amounts.round(2)})


@pytest.mark.parametrize(("claims", "ratio"), [(100, 20), (3000, 3), (3000, 0.3)])
def test_names_between_which_amounts_differ_are_covers(read, claims, ratio):
    frame = claims_by_name(1, claims, ratio).sort_values("x")
    (note,) = read(frame.to_csv(index=False)).notes
    assert "'x' seems to hold 3 covers" in note


@pytest.mark.parametrize(("claims", "ratio"), [(8, 1), (30, 1), (3000, 1.4)])
def test_chance_and_small_differences_make_no_covers(read, claims, ratio):
    assert not any(read(claims_by_name(seed, claims, ratio).to_csv(index=False)).notes for seed in range(8))


@pytest.mark.parametrize(("unclaimed", "advice"), [("", "--kind x"), ("dwa", "Give --where x=")])
def test_covers_in_a_file_of_policies(read, unclaimed, advice):
    text = claims_by_name(1, 100, 20).assign(k=1).to_csv(index=False) + f"{unclaimed},0,0\n" * 300
    assert advice in read(text, count="k").notes[0]


@pytest.mark.parametrize(
    ("values", "is_days"),
    [
        (lambda draw: np.minimum(draw.integers(1, 700, 500), 365), True),
        (lambda draw: draw.integers(1, 366, 500), True),
        (lambda draw: draw.choice([365, 365, 730, 120], 500), True),
        (lambda draw: np.full(500, 365), False),
        (lambda draw: np.arange(1, 366), False),
        (lambda draw: np.r_[360, draw.integers(40, 150, 499)], False),
        (lambda draw: draw.integers(100, 900, 500), False),
    ],
    ids=["whole years", "spread", "several years", "all a year", "row numbers", "engine power", "premiums"],
)
def test_days_of_cover(values, is_days):
    generator = np.random.default_rng(1)
    column = values(generator)
    table = bmsim.fit(pd.DataFrame({"x": column, "k": generator.poisson(0.2, column.size)}), count="k")
    assert any("'x' looks like days" in doubt for doubt in table.attrs["doubts"]) == is_days


@pytest.mark.parametrize(
    "text",
    [
        '"zone","amount"\n"1","A",5.5\n"2","B",7\n',
        '"zone" "amount"\n"first" "A" 5.5\n"second" "B" 7\n',
        "zone\tamount\n3\tA\t5.5\n8\tB\t7\n",
        '"zone";"amount";\n"1";3;5.5;\n;;;\n"2";4;7;\n',
        '"","amount"\n"1",5.5\n"2",7\n',
        '"amount";"zone"\n"5.5";"A";\n"7";"B";\n',
    ],
)
def test_row_names_of_r(read, text):
    assert read(text).values.tolist() == [5.5, 7]


@pytest.mark.parametrize("text", ["zone,amount\n1,5,50\n2,7,25\n", "id;amount\n1;5;50\n2;7;25\n"])
def test_a_decimal_comma_or_a_last_column_is_not_taken_for_row_names(read, text):
    with pytest.raises(bmsim.InputError):
        read(text)


@pytest.mark.parametrize(("declared", "given"), [("CP1250", None), ("CP1252", "cp1250")])
def test_the_encoding_of_an_r_file(tmp_path, declared, given):
    rdata.write_rds(path := tmp_path / "claims.rds", pd.DataFrame({"xkoda": [5.0, 7.0], "y": 0.5}), compression=None)
    ascii_name = b"\x00\x04\x00\x09\x00\x00\x00\x05xkoda"
    native_name = b"\x00\x00\x00\x09\x00\x00\x00\x05" + "łkoda".encode("cp1250")
    data = path.read_bytes().replace(ascii_name, native_name)
    path.write_bytes(data.replace(b"\x05UTF-8", b"\x06" + declared.encode()))
    options = {"encoding": given} if given else {}
    assert read_losses(path, "łkoda", **options).values.tolist() == [5, 7]
