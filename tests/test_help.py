"""`help` teaches: every public name says what it takes and what it returns, with an example that runs."""

import doctest
import inspect
import pydoc
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bmsim

PUBLIC = {name: getattr(bmsim, name) for name in bmsim.__all__ if name != "plots"}
PUBLIC |= {f"plots.{name}": getattr(bmsim.plots, name) for name in bmsim.plots.__all__}
PUBLIC |= {
    f"{owner.__name__}.{name}": getattr(owner, name)
    for owner in (bmsim.Scenario, bmsim.Scale, bmsim.Solution)
    for name in dir(owner)
    if not name.startswith("_") and inspect.isroutine(getattr(owner, name)) and callable(getattr(owner, name))
}
# Errors and warnings take only a message, and users do not build a Solution.
CALLED = [name for name in PUBLIC if not name.endswith(("Error", "Warning", "Solution"))]


@pytest.mark.parametrize("name", ["bmsim", *PUBLIC])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC.get(name, bmsim)), {}, name, None, None)
    report = []
    failed, tried = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example, out=report.append)
    plt.close("all")
    assert tried
    assert not failed, "".join(report)


@pytest.mark.parametrize("name", CALLED)
def test_every_argument_is_named(name):
    signature, text = inspect.signature(PUBLIC[name]), inspect.getdoc(PUBLIC[name])
    section = text.partition("Args:")[2].partition("\n\n")[0]
    explained = re.findall(r"^ {4}([\w*][\w*, ]*):", section, re.MULTILINE)
    assert set(re.findall(r"\w+", " ".join(explained))) == set(signature.parameters) - {"self"}
    assert inspect.isclass(PUBLIC[name]) or "Returns:" in text
    assert len(str(signature)) < 90 * len(signature.parameters) + 50  # no alias is spelt out


def test_a_scenario_shows_only_what_is_the_users(paper):
    keys = {"horizon", "income", "interest", "lapse", "start", "claims", "utility", "classes", "scale", "portfolio"}
    assert set(dir(paper)) == {*keys, "replace"}
    assert set(dir(paper.claims)) == {"rate", "size", "kinds", "trend"}
    for public in (bmsim.Scenario, bmsim.Scale):
        text = pydoc.render_doc(public, renderer=pydoc.plaintext)
        assert text.count("\n") < 100
        assert "model_" not in text


def test_a_number_is_a_constant_barrier(paper):
    assert bmsim.solve(paper, 0.3).policy == bmsim.solve(paper, "0.3").policy == bmsim.Constant(0.3)


def test_a_solution_can_be_valued_in_another_scenario(paper, optimum):
    riskier = paper.replace({"claims.rate": 2})
    with pytest.warns(bmsim.DataWarning, match="solved for another scenario, which differs in claims.rate"):
        misled = bmsim.solve(riskier, optimum)
    assert "another scenario" in repr(misled)
    assert "another scenario" in bmsim.compare(riskier, misled, paths=1000, seed=1).warning[0]
    assert misled.barrier() == pytest.approx(optimum.barrier(), abs=1e-4)
    assert misled.certainty_equivalent() < bmsim.solve(riskier).certainty_equivalent() - 1e-3
    assert bmsim.solve(paper, optimum).certainty_equivalent() == optimum.certainty_equivalent()


def test_a_table_takes_arrays(optimum):
    clocks = np.array([0.0, 0.5, 1.0])
    one_by_one = optimum.table([f"class={name},time=1,clock={clock}" for clock in clocks for name in ("C1", "C2")])
    for table in (
        optimum.table({"class": "*", "time": 1, "clock": clocks}),
        optimum.table(class_=["C1", "C2"], time=1, clock=clocks[:, None]),
        optimum.table(one_by_one[["class", "time", "clock"]]),
    ):
        pd.testing.assert_frame_equal(table, one_by_one)
    with pytest.raises(bmsim.InputError, match="do not broadcast"):
        optimum.table(time=[1, 2], clock=clocks)
