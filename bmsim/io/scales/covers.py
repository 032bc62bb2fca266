"""A table that gives the rules of several covers side by side. Read as one, a second cover would pass for more claims.

The covers may stand below the numbers of reports, above them, or in the same cells:

    | 1 claim    | 2 claims   |        | TPL   | Hull  |        | 1 claim, TPL | 1 claim, hull |
    | TPL | Hull | TPL | Hull |        | 0 | 1 | 0 | 1 |
"""

from collections import Counter, defaultdict
from typing import NamedTuple

from bmsim.io.cells.names import words
from bmsim.io.scales.headings import (
    is_unit,
    means_more_than_the_last,
    names_a_class,
    names_a_number,
    names_an_extra,
    reports_in,
)

_LEAST_COLUMNS = 4  # The class, its relativity, and the moves without a report and with one.


class Heading(NamedTuple):
    """What a column holds, and its cover. That is None for a column that all covers share."""

    text: str
    cover: str | None = None


def headings_by_cover(upper: list[str], lower: list[str]) -> list[Heading] | None:
    """From the last two rows above a table, which have one length. None if they tell of one cover only."""
    lower = [text if text != above else "" for above, text in zip(upper, lower, strict=True)]  # A tall merged cell.
    spans = _spans(upper, lower)
    plain = [text or above for above, text in zip(upper, lower, strict=True)]
    for found in (_covers_below(spans, upper, lower), _covers_above(spans, upper, lower), _covers_within(plain)):
        if len({each.cover for each in found.values()}) > 1:
            return [found.get(place, Heading(text)) for place, text in enumerate(plain)]
    return None


def _spans(upper: list[str], lower: list[str]) -> list[list[int]]:
    """The places under each upper heading that has several lower ones. It is repeated or left empty as it goes on."""
    spans: list[list[int]] = []
    for place, text in enumerate(upper):
        goes_on = bool(spans) and spans[-1][-1] == place - 1 and text in ("", upper[spans[-1][0]])
        if lower[place] and goes_on:
            spans[-1].append(place)
        elif lower[place] and text:
            spans.append([place])
    return [span for span in spans if len(span) > 1]


def _covers_below(spans: list[list[int]], upper: list[str], lower: list[str]) -> dict[int, Heading]:
    is_a_title = not upper[0] or bool(lower[0])  # Otherwise the upper row heads the first column by itself.
    found: dict[int, Heading] = {}
    for span in spans:
        heading = upper[span[0]]
        heads_a_column = not is_a_title or _tells_reports(heading, len(upper)) or names_a_number(heading)
        if heads_a_column and all(_may_name_a_cover(lower[place]) for place in span):
            found |= {place: Heading(heading, lower[place]) for place in span}

    # "Class after a year" may span all the moves. Then one column of it would leave too few for a scale.
    shared = [text for place, text in enumerate(upper) if place not in found]
    of_one_cover = shared + list({each.text for each in found.values()})
    needed = [text for text in of_one_cover if not names_an_extra(text)]
    return found if len(needed) >= _LEAST_COLUMNS else {}


def _covers_above(spans: list[list[int]], upper: list[str], lower: list[str]) -> dict[int, Heading]:
    times = Counter(text for span in spans for text in {words(lower[place]) for place in span})
    found: dict[int, Heading] = {}
    for span in spans:
        if any(times[words(lower[place])] > 1 for place in span):
            found |= {place: Heading(lower[place], upper[span[0]]) for place in span}
    return found


def _covers_within(headings: list[str]) -> dict[int, Heading]:
    """Headings that tell of the same number of reports. The words in which they differ name the covers."""
    by_reports = defaultdict(list)
    for place, heading in enumerate(headings):
        by_reports[reports_in(heading)].append(place)
    by_reports.pop(None, None)
    moves = [headings[place] for place in sorted(place for places in by_reports.values() for place in places)]
    repeats = [places for places in by_reports.values() if len(places) > 1]
    if not repeats or (len(repeats) == 1 and means_more_than_the_last(moves)):
        return {}

    alike = [headings[place].split() for place in repeats[0]]
    shared = set.intersection(*({words(word) for word in heading} for heading in alike))
    covers = [" ".join(word.strip("()[],:") for word in each if words(word) not in shared) for each in alike]
    if not all(map(words, covers)):
        return {}
    found: dict[int, Heading] = {}
    for cover in sorted(covers, key=len):  # So "partial hull" has the last word over "hull".
        for place, heading in enumerate(headings):
            if f" {words(cover)} " in f" {words(heading)} ":
                found[place] = Heading(heading, cover)
    return found


def _tells_reports(heading: str, columns: int) -> bool:
    """A year in a title is no number of reports."""
    reports = reports_in(heading)
    return reports is not None and reports < columns


def _may_name_a_cover(text: str) -> bool:
    return reports_in(text) is None and not (is_unit(text) or names_a_class(text) or names_a_number(text))
