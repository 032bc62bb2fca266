"""Class names in `--at`, `--spread` and the `per-class:` text."""

import json
import random

import pytest

import bmsim
from bmsim.model.pairs import class_meant, pairs, pairs_text, spaced
from bmsim.scenarios import bundled

AWKWARD = ["a=b", "a,b=c", "x=1,y=2", "x=1,y", ",a", "a,", " a ", "a,time=1", '"a=b"', '"C2"', "a\\", "级=1,\r"]


def renamed(folder, name):
    (folder / "s.toml").write_text(bundled()["paper"].read_text().replace('"C1"', json.dumps(name)))
    return folder / "s.toml"


@pytest.mark.parametrize("name", AWKWARD)
def test_any_name_can_be_given_in_quotes(command, tmp_path, name):
    file, quoted = renamed(tmp_path, name), json.dumps(name)
    policy = bmsim.PerClass({name: 0.25, "C2": 0.5}).name
    (row,) = command("solve --format json", file, "--at", f"class={quoted},time=2", "--policy", policy).records
    assert (row["class"], row["time"], row["barrier"]) == (name, 2, 0.25)
    rows = command("occupancy --policy always --format json", file, "--spread", f"C2=1, {quoted}=3").records
    assert {row["class"]: row["probability"] for row in rows[:2]} == pytest.approx({name: 0.75, "C2": 0.25})


@pytest.mark.parametrize("name", ["18/2", "new, no proof", '"C1"', '"a,b"', '5" wheel', "a\\", "a=b"])
def test_a_name_that_needs_no_quotes_gets_none(tmp_path, name):
    policy = bmsim.PerClass({name: 0.25, "C2": 0})
    assert policy.name == f"per-class:{name}=0.25,C2=0"
    table = bmsim.solve(bmsim.load(renamed(tmp_path, name)), policy.name).table(f"class={name},time=2")
    assert (table["class"][0], table.barrier[0]) == (name, 0.25)


def test_written_lists_read_back():
    draw = random.Random(1)
    for _ in range(3000):
        drawn = ("".join(draw.choices('a1,="\\ \n', k=draw.randint(1, 5))) + draw.choice(["", "b"]) for _ in range(3))
        given = {name: str(k) for k, name in enumerate(drawn) if name.strip()}
        text = pairs_text(given.items())
        for form in (text, spaced(text)):
            assert {class_meant(k, given): v for k, v in pairs(form, "policy", named_keys=True).items()} == given


def test_a_class_named_twice_is_refused(paper):
    with pytest.raises(bmsim.InputError, match="'C1' has two barriers"):
        bmsim.solve(paper, 'per-class:C1=1,"C1"=2,C2=0')
