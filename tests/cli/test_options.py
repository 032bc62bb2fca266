import pytest


@pytest.mark.parametrize(
    "line", ["solve", "advise --loss 100", "simulate --paths 5", "compare --policy always --paths 5"]
)
def test_a_change_of_the_portfolio_that_has_no_effect_gets_a_note(command, line):
    run = command(line, "malaysia", "--set", "portfolio.responding=0.5", "--set", "horizon=2")
    assert run.status == 0
    assert f"--set portfolio.responding has no effect here: {line.split()[0]} " in run.err


@pytest.mark.parametrize(
    "line", ["portfolio malaysia --policy always --jobs 1 --set portfolio={}", "solve malaysia --set horizon=2"]
)
def test_a_change_that_counts_gets_none(command, line):
    run = command(line)
    assert run.status == 0
    assert "no effect" not in run.err
