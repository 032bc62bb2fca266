"""The sheets that let a workbook be handed on: what the run found, and what it assumed."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bmsim import __version__
from bmsim.cli.options import READ_PORTFOLIO
from bmsim.io.workbook import Report
from bmsim.model.scenario import Scenario

_MOST_LISTED = 12  # numbers in one cell
_MEANINGS = {
    "horizon": "years of the contract; inf is no end",
    "income": "earned a year",
    "interest": "effective yearly rate",
    "lapse": "yearly chance of leaving",
    "start.class": "where a new policyholder starts",
    "start.clock": "years since the last report or move, at the start",
    "start.wealth": "wealth at the start",
    "claims.rate": "losses a year, reported or not",
    "claims.size.law": "law of the size of a loss, reported or not",
    "claims.trend": "[time, factor] points: a factor on the claim rate",
    "utility.kind": "attitude to risk; linear is neutral",
    "scale.base_premium": "yearly premium at a relativity of 1",
    "scale.deductible": "what the policyholder bears of each reported loss",
    "portfolio.mixing.law": "law of the unseen differences between drivers' claim rates",
    "portfolio.responding": "share of drivers who follow the policy; the others report all",
}
# calibrate reads these keys otherwise than every other command.
_MEANINGS_AS_REPORTED = {
    "claims.rate": "reported claims a year",
    "claims.size.law": "law of the size of a reported loss",
}


def reports(
    command: str,
    table: pd.DataFrame,
    *,
    summary: Mapping[str, Any] | None,
    messages: list[str],
    options: Mapping[str, Any],
    scenario: Scenario | None,
    results: Mapping[str, Scenario],
) -> dict[str, Report]:
    """The sheets that follow the data, by name. `results` are the scenarios that the run made, by file."""
    if summary is None:
        summary = {"rows of data": len(table), **_alike_in_every_row(table)}
    findings = dict(summary)
    if notes := list(dict.fromkeys([*messages, *_notes_of(table)])):
        findings["Notes and warnings"] = notes

    run = {"bmsim": __version__, "command": command}
    run |= {f"--{name.replace('_', '-')}": _in_one_cell(value) for name, value in options.items()}
    assumed: dict[str, Any] = {"The run": pd.DataFrame({"option": list(run), "value": _as_objects(run)})}
    if scenario is not None:
        varied = table.columns[: table.columns.get_loc("policy")] if command == "sweep" else []
        meanings = _MEANINGS | _MEANINGS_AS_REPORTED if command == "calibrate" else _MEANINGS
        assumed |= _scenario_tables(scenario, command, meanings, varied=list(varied))

    sheets = {
        "summary": Report(f"Summary of bmsim {command}", findings),
        "assumptions": Report(f"Assumptions of bmsim {command}", assumed, exact=True),
    }
    for file, result in results.items():
        name = file.removesuffix(".toml")
        tables = _scenario_tables(result, command, _MEANINGS, varied=[])
        sheets[name] = Report(f"The scenario in {file}", tables, exact=True)
    return sheets


def _alike_in_every_row(table: pd.DataFrame) -> dict[str, Any]:
    """What a table says of the whole, for a command that gives no summary of its own."""
    return {
        str(name).replace("_", " "): column.iloc[0]
        for name, column in table.items()
        if name not in ("warning", "note") and column.astype(str).nunique(dropna=False) == 1
    }


def _notes_of(table: pd.DataFrame) -> Iterator[str]:
    yield from table.attrs.get("notes", ())
    yield from table.attrs.get("doubts", ())
    for name in ("warning", "note"):
        if name not in table:
            continue
        for text, rows in table[name].value_counts(sort=False).items():
            if text:
                yield f"{name.capitalize()} in {rows:,} of {len(table):,} rows: {str(text).rstrip('.')}."


def _scenario_tables(
    scenario: Scenario, command: str, meanings: Mapping[str, str], varied: list[str]
) -> dict[str, pd.DataFrame]:
    """A table of the scenario's keys, and one for each of its lists, such as the classes."""
    # A file may leave out the lapse and the portfolio, but their defaults are assumptions all the same.
    data = {"horizon": scenario.horizon, "lapse": scenario.lapse} | scenario.to_data()
    portfolio = data.pop("portfolio", {"responding": 1.0})
    if command in READ_PORTFOLIO:
        data["portfolio"] = portfolio

    keys = {}
    lists = {}
    for key, value in _dotted(data):
        if _is_list_of_tables(value):
            rows = [{name: _in_one_cell(cell) for name, cell in _dotted(row)} for row in value]
            lists[key] = pd.DataFrame(rows)
        else:
            keys[key] = _in_one_cell(value)
    keys |= dict.fromkeys(varied, "varied")
    columns = {"key": list(keys), "value": _as_objects(keys), "meaning": [meanings.get(key) for key in keys]}
    return {"The scenario": pd.DataFrame(columns), **lists}


def _as_objects(values: Mapping[str, Any]) -> pd.Series:
    """A column in which each value keeps its own type."""
    return pd.Series(list(values.values()), dtype=object)


def _dotted(data: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value under the key that `--set` would take."""
    for name, value in data.items():
        if isinstance(value, Mapping):
            yield from _dotted(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def _is_list_of_tables(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], Mapping)


def _in_one_cell(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        if len(value) > _MOST_LISTED and not isinstance(value[0], str):
            return f"{len(value):,} values"
        return ", ".join(map(str, value))
    return value if isinstance(value, int | float | dict) else str(value)
