import io
import shutil

import openpyxl
import pandas as pd
import pytest

import bmsim
from bmsim.cli.options import load_scenario
from bmsim.errors import InputError
from bmsim.io.scales.table import read_scale
from bmsim.io.scenario_file import dumps
from bmsim.scenarios import bundled
from tests.cases import ROOT

FILE = ROOT / "tests" / "forms" / "scale.csv"
CLASSES = [
    {"name": "A", "relativity": 1, "next": ["B", "A", "A"]},
    {"name": "B", "relativity": 0.8, "next": ["C", "A", "A"]},
    {"name": "C", "relativity": 0.625, "next": ["C", "B", "A"]},
]
BODY = "A,1,B,A,A\nB,0.8,C,A,A\nC,0.625,C,B,A\n"
PLAIN = "class,relativity,0,1,2\n" + BODY
SCENARIO = bundled()["malaysia"].read_text().partition("classes = [")[0].replace('"0"', '"A"') + 'file = "scale.csv"\n'

FORMS = {
    "shared": FILE.read_text(),
    "plain": PLAIN,
    "no headings": BODY,
    "title with a comma": "No-claims discount, 2026\n" + PLAIN,
    "spaces": PLAIN.replace(",", " "),
    "aligned": "Class  Premium  0 claims  1 claim  2+\nA  100 %  B  A  A\nB  80 %  C  A  A\nC  62.5 %  C  B  A\n",
    "per cent in the heading": "Klasse;Prämie (%);schadenfrei;1;mehr\nA;100;B;A;A\nB;80;C;A;A\nC;62,5;C;B;A\n",
    "two rows of headings": "Class,Premium,Class after,,\n,,0,1,2+\n" + BODY,
    "a row of units": "class,premium,0,1,2\n,(%),,,\nA,100,B,A,A\nB,80,C,A,A\nC,62.5,C,B,A\n",
    "words": "level,premium level,claim-free,one claim,more than 1\n" + BODY,
    "level as the premium": "class,level,0 claims,1 claim,2 claims\n" + BODY,
    "another order": "2+,1,0,relativity,class\nA,A,B,1,A\nA,A,C,0.8,B\nA,B,C,0.625,C\n",
    "after the discount": "class,premium after discount,0,1,2\n" + BODY,
    "discounts": "Class,No claims discount,0 claims,1 claim,2 claims\nA,0,B,A,A\nB,20%,C,A,A\nC,37.5%,C,B,A\n",
    "discounts as fractions": "class,discount on premium,0,1,2\nA,0,B,A,A\nB,0.2,C,A,A\nC,0.375,C,B,A\n",
    "NCD": "Step,NCD (%),NCD after no claim,NCD after 1 claim,NCD after 2\nA,0,B,A,A\nB,20,C,A,A\nC,37.5,C,B,A\n",
    "a title of two cells": "Tariff 2026,,valid from 1 May,,\n" + PLAIN,
    "reversed, with no word for the class": "2,1,0,NCD,step\nA,A,B,0%,A\nA,A,C,20%,B\nA,B,C,37.5%,C\n",
    "moves in words": "Class,Premium,Class after 1 year,,\n,,clean,claim,more\n" + BODY,
    "a margin": "".join(f",{line},\n" for line in PLAIN.splitlines()),
}


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "scale.csv").write_text(text, encoding="utf-8")
        return read_scale(tmp_path / "scale.csv", **options)

    return read


@pytest.fixture
def scenario(tmp_path):
    shutil.copy(FILE, tmp_path)
    (tmp_path / "s.toml").write_text(SCENARIO)
    return tmp_path / "s.toml"


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_the_same_scale(read, form):
    assert read(FORMS[form]) == (CLASSES, [])


@pytest.mark.parametrize("name", ["belgium", "switzerland", "malaysia"])
@pytest.mark.parametrize("kind", ["csv", "excel", "parquet"])
def test_a_bundled_scale_comes_back_from_a_table(tmp_path, name, kind):
    scenario = bmsim.load(name)
    width = max(len(each.next) for each in scenario.scale.classes)
    rows = [
        [c.name, c.level, c.relativity, *c.next, *c.next[-1:] * (width - len(c.next))] for c in scenario.scale.classes
    ]
    frame = pd.DataFrame(rows, columns=["class", "level", "relativity", *map(str, range(width))])
    getattr(frame, f"to_{kind}")(path := tmp_path / "scale.xlsx", index=False)
    for found, true in zip(bmsim.load(name, {"scale.file": path}).scale.classes, scenario.scale.classes, strict=True):
        assert (found.name, found.level, found.relativity) == (true.name, true.level, true.relativity)
        assert found.next == (true.next + true.next[-1:] * width)[:width]


def test_a_class_may_be_called_by_its_discount(read):
    body = "{}0%,25%,0%\n{}25%,38.33%,0%\n{}38.33%,38.33%,0%\n"
    for text in ("NCD,0 claims,1 claim\n" + body.format("", "", ""), "Year,NCD,0,1\n" + body.format("1,", "2,", "3,")):
        found = [(each["name"], each["relativity"], *each["next"]) for each in read(text)[0]]
        assert found == [("0%", 1, "25%", "0%"), ("25%", 0.75, "38.33%", "0%"), ("38.33%", 0.6167, "38.33%", "0%")]


@pytest.mark.parametrize(
    ("headings", "before"),
    [
        ("years,step,premium", "012"),
        ("years,class,premium", "123"),
        ("jaren,trede,tarief", "012"),
        ("group,trede,tarief", "xxy"),
        ("group,trede,tarief", ["x", "", ""]),
    ],
)
def test_a_column_before_the_class_is_passed_over(read, headings, before):
    rows = [f"{first},{row}" for first, row in zip(before, ["1,1.5,2,1", "2,1,3,1", "3,0.7,3,2"], strict=True)]
    classes, (note,) = read("\n".join([f"{headings},clean,claim", *rows]))
    assert [(each["name"], each["relativity"], *each["next"]) for each in classes] == [
        ("1", 1.5, "2", "1"),
        ("2", 1, "3", "1"),
        ("3", 0.7, "3", "2"),
    ]
    assert f"Left out the column '{headings.split(',')[0]}'" in note


@pytest.mark.parametrize(
    "text",
    [
        "class,premium,clean,1 claim,\n,,,TPL,Hull\nA,1,B,A,A\nB,0.8,B,A,B\n",
        "class,premium,clean,claim,\n,,,TPL,Hull\nA,1,B,A,A\nB,0.8,B,A,B\n",
        "class,premium,0,1,1\nclass,premium,0,TPL,Hull\nA,1,B,A,A\nB,0.8,B,A,B\n",
        "class,premium,,0,,1,\n,TPL,Hull,TPL,Hull,TPL,Hull\nA,1,1,B,B,A,A\nB,0.8,0.8,B,B,A,B\n",
        ",TPL,,,Hull,,\nclass,premium,0,1,premium,0,1\nA,1,B,A,1,B,A\nB,0.8,B,A,0.8,B,B\n",
        "class,premium,0 claims,1 claim TPL,1 claim Hull\nA,1,B,A,A\nB,0.8,B,A,B\n",
        "class,premium,0 (TPL),1 (TPL),0 (Hull),1 (Hull)\nA,1,B,A,B,A\nB,0.8,B,A,B,B\n",
    ],
)
def test_of_several_covers_one_must_be_chosen(read, text):
    with pytest.raises(InputError, match="2 covers, 'TPL' and 'Hull'"):
        read(text)
    for cover, moves in (("tpl", ["B", "A"]), ("Hull", ["B", "B"])):
        assert read(text, cover=cover)[0][1] == {"name": "B", "relativity": 0.8, "next": moves}
    with pytest.raises(InputError, match="Did you mean 'Hull'"):
        read(text, cover="Hul")


@pytest.mark.parametrize(
    ("heading", "cells"), [("risk", ["1.5", ""]), ("Risk factor", ["150%", ""]), ("Risk %", [150, ""])]
)
def test_a_column_of_risks(read, heading, cells):
    classes, _ = read(f"class,{heading},premium,0,1\nA,{cells[0]},1,B,A\nB,{cells[1]},0.8,B,A\n")
    assert [each.risk for each in bmsim.Scale(base_premium=1, classes=classes).classes] == [1.5, 1]
    assert [each["relativity"] for each in classes] == [1, 0.8]


def test_a_row_of_units_hides_no_heading(read):
    classes, _ = read("Step,NCD,0 claims,1 claim,risk,deductible\n-,%,-,-,times,EUR\nA,0,B,A,2,300\nB,25,B,A,1,50\n")
    assert classes[1] == {"name": "B", "relativity": 0.75, "next": ["B", "A"], "risk": 1, "deductible": 50}


def test_a_risk_factor_is_the_relativity_where_no_other_column_is(read):
    assert read(PLAIN.replace("relativity", "risk factor")) == (CLASSES, [])


def test_a_dataframe_is_a_table_too():
    frame = pd.read_csv(io.StringIO(PLAIN))
    assert read_scale(frame) == read_scale(frame.set_index("class")) == (CLASSES, [])


def test_a_free_year_needs_only_a_plain_heading(read):
    assert read(PLAIN.replace("0.625", "0"))[0][2]["relativity"] == 0


def test_levels_and_deductibles(read):
    classes, _ = read("Class;Level;Premium;0;1;Deductible\n1;1;61,67%;1;1/2;1.250,50 €\n1/2;1;100%;1,0;1/2;\n")
    assert classes == [
        {"name": "1", "relativity": 0.6167, "next": ["1", "1/2"], "deductible": 1250.5, "level": "1"},
        {"name": "1/2", "relativity": 1, "next": ["1", "1/2"], "level": "1"},
    ]


def test_a_workbook_holds_classes_as_numbers_and_per_cents_as_fractions(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = "Read me"
    sheet = book.create_sheet("2026")
    for row in (["Tariff"], [], [None, "Class", "Premium %", 0, 1], [None, 1, 0.8, 1, 2], [None, 2, 1.1, 1, 2]):
        sheet.append(row)
    book.save(path := tmp_path / "scale.xlsx")
    classes = [{"name": name, "relativity": value, "next": ["1", "2"]} for name, value in (("1", 0.8), ("2", 1.1))]
    assert read_scale(path) == (classes, [])
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(InputError, match=r"'2026'.*'2026 Copy'.*`sheet`"):
        read_scale(path)
    assert read_scale(path, sheet="2026") == (classes, [])


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (PLAIN + "Source: the tariff\n", "Left out line 5"),
        (PLAIN + "Source: the tariff, page 3\n", "Left out line 5"),
        (PLAIN.replace("\n", ",new\n").replace("2,new", "2,remark"), "Left out the column 'remark'"),
        ("class,claim-free years,premium,0,1\nA,0,1,B,A\nB,1,0.8,C,A\nC,2,0.6,C,B\n", "column 'claim-free years'"),
        ("class,premium,0,1\nA,100,B,A\nB,80,C,A\nC,62.5,C,B\n", "multiples of base_premium, up to 100 times"),
        (PLAIN.replace("B,0.8,C,A,A", "B,0.8,C,A,"), "as on line 3, its last move covers more"),
    ],
)
def test_what_is_not_used_is_noted(read, text, note):
    classes, (only,) = read(text)
    assert [each["next"][:2] for each in classes] == [each["next"][:2] for each in CLASSES]
    assert note in only


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no scale"),
        (PLAIN.replace("C,B,A", "C,D,A"), "line 4: the class after 1 report is the unknown class 'D'"),
        (PLAIN.replace("C,B,A", "C,,A"), "line 4: the class after 1 report is missing"),
        (PLAIN.replace("0.8", "O.8"), "line 3: the relativity 'O.8'"),
        (PLAIN.replace("A,1,", "A,l,"), "line 2: the relativity 'l'"),
        ("class,relativity,0,1\nnew,?,A,A\nA,1,A,A\n", r"line 2: the relativity '\?'"),
        (PLAIN.replace("0.8", "-0.8"), "line 3: the relativity '-0.8'"),
        (PLAIN.replace("0.625", "0,625"), "line 4: 6 cells where the table has 5"),
        (PLAIN.replace("0.8", "80%"), "line 2: the relativity '1' has no per cent sign"),
        (PLAIN + "B,0.7,C,A,A\n", "line 5: the class 'B' has a row already"),
        (PLAIN.replace("0,1,2", "1,2,3"), "'1' stands where the class after 0 reports belongs"),
        (PLAIN.replace("0,1,2", "0,1,3"), "'3' stands where the class after 2 reports belongs"),
        (PLAIN.replace("0,1,2", "0,1,entry"), "'entry' stands where"),
        (PLAIN.replace("relativity", "NCD (%)"), "a report leads to a cheaper class.*must hold discounts"),
        ("class,NCD,0,1\nA,0,B,A\nB,1,C,A\nC,2,C,A\n", "'NCD' may hold years or money"),
        ("class,discount,0,1\nA,£0,B,A\nB,£50,B,A\n", "may hold years or money"),
        ("class,discount,0,1\nA,0%,B,A\nB,120%,B,A\n", "line 3: the discount '120%' is more than 100%"),
        ("class,discount,0,1\nA,nil,B,A\nB,20%,B,A\n", "line 2: the relativity 'nil'"),
        ("class,premium,0,1,risk\nA,1,B,A,high\nB,0.8,B,A,1\n", "line 2: the risk 'high'"),
        ("class,premium,0,1,level\nA,1,B,A,#N/A\nB,0.8,B,A,1\n", "line 2: 'level' holds the error '#N/A'"),
        ("row,step,premium,0,1\n1,2,1,1,2\n2,1,0.8,1,2\n", "classes could be in the column 'row' or 'step'"),
        ("class,premium TPL,premium hull,0,1\nA,1,1,B,A\nB,0.8,0.5,B,A\n", "'premium TPL' or 'premium hull'"),
        ("class,premium,clean,TPL,hull\nA,1,B,A,A\nB,0.8,C,A,B\nC,0.6,C,A,B\n", "2 reports lead to a cheaper"),
        ("class,Sconto %,0,1\nA,5,B,A\nB,20,B,A\n", "a report leads to a cheaper class.*'Sconto %'"),
        ("classe,prime,avec sinistre,sans sinistre\nA,1,A,B\nB,0.8,A,B\n", "class after no report must come first"),
        ("class,loading,0,1\nA,0%,A,B\nB,+50%,A,B\n", "'loading' has a 0.*a loading of 20% as 120%"),
        ("Klasse,Jahre,Satz,0,1\nA,1,100%,B,A\nB,2,80%,B,A\n", "could be in the column 'Jahre' or 'Satz'"),
        ("class,0 claims,1 claim,2 claims\n1,1,2,2\n2,1,2,2\n", "no column of relativities"),
        ("class,relativity,0\nA,1,A\n", "lacks a column for the class after a report"),
        ("class;relativity;0;1\nA;1,250;A;A\n", "ambiguous.*`decimal`"),
    ],
)
def test_refusals_name_the_place(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_the_file_lies_beside_the_scenario_and_a_saved_one_holds_the_scale(scenario):
    loaded = bmsim.load(scenario)
    assert loaded.scale == bmsim.Scale(base_premium=400, classes=CLASSES)
    scenario.with_name("scale.csv").unlink()
    scenario.write_text(dumps(loaded))
    assert bmsim.load(scenario) == loaded


def test_changes_reach_the_classes_of_a_file_or_replace_them(scenario):
    assert bmsim.load(scenario, {"scale.classes.B.relativity": 0.9}).scale.classes[1].relativity == 0.9
    assert (
        len(bmsim.load(scenario, {"scale.classes": [{"name": "A", "relativity": 1, "next": ["A"]}]}).scale.classes) == 1
    )
    scenario.write_text(SCENARIO + "classes = []\n")
    with pytest.raises(InputError, match="either file or classes"):
        bmsim.load(scenario)


def test_set_replaces_a_scale_with_a_file_where_the_user_stands(scenario, monkeypatch):
    monkeypatch.chdir(scenario.parent)
    assert load_scenario("malaysia", ["scale.file=scale.csv", "start.class=A"]) == bmsim.load(scenario)
