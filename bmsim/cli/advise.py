"""`bmsim advise`."""

import math
from typing import Annotated, Any

from typer import Option

from bmsim.cli import options as o
from bmsim.cli.options import Format
from bmsim.cli.output import Destination, headings, save, say, show, write

_STATE = (
    "As class=11,time=0.5,reported=1,kind=glass; without a scale, clock=1.6 in place of reported. "
    "A name with , or = may go in double quotes. Default: the start, and every kind of claim."
)


def advise(
    scenario: o.ScenarioArgument,
    loss: Annotated[float | None, Option(help="The size of a loss that you may report.")] = None,
    repay: Annotated[
        float | None,
        Option(help="What the insurer paid on a claim of this year that you may buy back. Count it in reported."),
    ] = None,
    at: Annotated[str | None, Option(metavar="STATE", help=_STATE)] = None,
    changes: o.SetOption = None,
    format: o.FormatOption = Format.table,
    out: o.OutOption = None,
    xlsx: o.XlsxOption = False,
) -> None:
    """Say whether to report a loss, or to pay a claim back, and what that saves."""
    destination = Destination(out, xlsx)
    model = o.load_scenario(scenario, changes)

    from bmsim.evaluation.advise import advice, table_of
    from bmsim.model.positions import keywords

    rows = advice(model, loss, repay, at)
    if format is Format.table:
        _write_sentences(rows, decimals=max(3 - math.floor(math.log10(model.claims.unit)), 2))
    else:
        typeset = ("kind", "decision", "barrier", "saving")  # CSV and JSON hold every column
        show(table_of(rows), format, headings(*(name for name in typeset if name in rows[0])))
    listed = {row.get("kind") for row in rows}
    left_out = [repr(kind.name) for kind in model.claims.kinds or () if kind.name not in listed]
    if left_out and "kind" not in keywords(at):
        say(f"Note: reported is {rows[0]['reported']}, too few points for a claim of kind {' or '.join(left_out)}.")
    if out:
        save(destination, "advise", table_of(rows), {}, {"loss": loss, "repay": repay, "at": at}, model)


def _write_sentences(rows: list[dict[str, Any]], decimals: int) -> None:
    """A paragraph for each row, which opens with its kind of claim."""
    for number, row in enumerate(rows):
        if number:
            write()
        money = {name: f"{value:,.{decimals}f}" for name, value in row.items() if isinstance(value, float)}
        is_clear = bool(round(row["saving"], decimals) > 0 and row["saving"] > row["error"])
        sentences = (_on_loss if "loss" in row else _on_repayment)(row, money, is_clear)
        write(_opening(row) + sentences, indent="  " if len(rows) > 1 else "")


def _opening(row: dict[str, Any]) -> str:
    if row.get("description"):
        return f"{row['kind']} ({row['description']}): "
    return f"{row['kind']}: " if "kind" in row else ""


def _on_loss(row: dict[str, Any], money: dict[str, str], is_clear: bool) -> str:
    reports = row["decision"] == "report"
    action = f"Report this loss of {money['loss']}." if reports else f"Pay this loss of {money['loss']} yourself."
    if row.get("must_report"):
        free = "" if row["points"] else " It does not count against your bonus."
        return f"{action} A loss of this kind must be reported, whatever its size.{free}"
    within = "It is within your deductible, so the insurer would pay nothing."
    if row.get("points") == 0:
        if not reports:
            return f"{action} {within} A loss of this kind does not count: report any above {money['deductible']}."
        pays = f"all but your deductible of {money['deductible']}" if row["deductible"] else "all of it"
        return f"{action} A loss of this kind does not count against your bonus, and the insurer pays {pays}."
    worth = _worth(money, is_clear, "paying it yourself" if reports else "reporting it")
    if not is_clear and row["loss"] <= row["deductible"]:
        worth = within
    if row["barrier"] > 0:
        return f"{action} {worth} The break-even loss is {money['barrier']}: report anything larger."
    return f"{action} {worth} The break-even loss is 0: just now any loss is worth reporting."


def _on_repayment(row: dict[str, Any], money: dict[str, str], is_clear: bool) -> str:
    repays = row["decision"] == "repay"
    action = f"Repay this claim of {money['repay']}." if repays else f"Do not repay this claim of {money['repay']}."
    if row.get("points") == 0:
        return f"{action} A claim of this kind does not count against your bonus, so repaying it gains nothing."
    if not row["barrier"]:
        return f"{action} Striking it out would not lower your premiums, so nothing is worth repaying."
    worth = _worth(money, is_clear, "leaving it" if repays else "repaying it")
    return f"{action} {worth} The most that is worth repaying is {money['barrier']}."


def _worth(money: dict[str, str], is_clear: bool, other: str) -> str:
    if is_clear:
        return f"Counting future premiums, that leaves you {money['saving']} better off than {other}."
    return "It is a close call: the other choice is about as good."
