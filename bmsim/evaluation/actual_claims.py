"""A book's own claims by level, against those that a model expects of it."""

import math

import numpy as np
import pandas as pd
from scipy import special

from bmsim.arrays import Floats
from bmsim.model.states import StateTable
from bmsim.portfolios.book import Book
from bmsim.portfolios.levels import for_people

_FALSE_ALARMS = 0.01  # the share of books that would be said to misfit somewhere, although the model is right


def actual_by_level(states: StateTable, book: Book | None) -> pd.DataFrame:
    """`actual_frequency`, its `_se` and `exposure`, and `actual_paid`. They are missing where the book lacks them."""
    level_count = len(set(states.levels))
    columns = ["actual_frequency", "actual_frequency_se", "actual_paid", "exposure"]
    table = pd.DataFrame(math.nan, range(level_count), columns)
    if book is None or book.records is None:
        return table
    records = book.records

    def total(values: Floats, known: Floats) -> pd.Series:
        """Over the policies of each level whose entry in `known` is not blank."""
        of_each_row = np.where(np.isnan(known), 0.0, records.weight * values)
        return pd.Series(np.bincount(records.level, of_each_row, level_count))

    if records.count is not None:
        years = total(records.exposure, records.count)
        claims = total(records.count, records.count)
        frequency = claims / years
        # Drivers differ, so counts spread more than Poisson's. But a row for a whole level shows no spread at all.
        surprises = records.count - frequency.to_numpy()[records.level] * records.exposure
        variance = np.maximum(total(surprises**2, records.count), claims)
        table["actual_frequency"] = frequency
        table["actual_frequency_se"] = np.sqrt(variance) / years
        table["exposure"] = years

    if records.amount is not None:
        # Amounts are whole losses, as for `fit`, and the insurer pays what lies above the deductible.
        claim_count = records.amount > 0 if records.count is None else np.nan_to_num(records.count, nan=1.0)
        own_share = claim_count * _deductible_by_cell(states, book)[records.cell]
        paid = (records.amount - own_share).clip(min=0)
        table["actual_paid"] = total(paid, records.amount) / total(records.exposure, records.amount)
    return table


def _deductible_by_cell(states: StateTable, book: Book) -> Floats:
    """The mean over the kinds of claim, and over the classes of a cell."""
    by_class = states.rules.reports.deductible[states.first_of_class[:-1]] @ states.shares
    return book.totals(by_class) / book.totals(np.ones(by_class.size))


def z_scores(rows: pd.DataFrame) -> pd.Series:
    """By how many standard errors the actual frequency lies above the expected one.

    It is the signed root of Poisson's deviance, which is near normal even for a level with a handful of claims,
    scaled down where the level's counts spread more than Poisson's.
    """
    claims = rows.actual_frequency * rows.exposure
    expected = rows.reported_frequency * rows.exposure
    spread = ((rows.actual_frequency_se * rows.exposure) ** 2 / claims).fillna(1.0).clip(lower=1.0)
    deviance = 2 * special.kl_div(claims, expected).clip(lower=0)
    return np.sign(claims - expected) * np.sqrt(deviance / spread)


def beyond_chance(z: pd.Series) -> pd.Series:
    """Which of these z-scores are too large for chance, given how many are looked at."""
    looked_at = max(int(z.notna().sum()), 1)
    return z.abs() > -special.ndtri(_FALSE_ALARMS / 2 / looked_at)


def banded(table: pd.DataFrame, most: int) -> pd.DataFrame:
    """The table of `calibrate` in at most so many rows, which are indexed by their names."""
    # The variances of claim counts add up, as policy-years do. So their variance a policy-year is a mean like the rest.
    table = table.assign(variance_a_year=table.actual_frequency_se**2 * table.exposure)
    weights = {
        "reported_frequency": "share",
        "claims_paid": "share",
        "actual_frequency": "exposure",
        "variance_a_year": "exposure",
        "actual_paid": "share",
    }
    rows = for_people(table, "level", weights, most)
    rows["actual_frequency_se"] = np.sqrt(rows.pop("variance_a_year") / rows.exposure)
    rows["z"] = z_scores(rows)
    return rows
