"""What each column of a scale's table holds: by its heading where that tells, and otherwise by its order."""

import re
from typing import NamedTuple

from bmsim.errors import InputError
from bmsim.io.cells.names import words

PER_CENT = re.compile(r"%|per ?cent|pct|prozent", re.IGNORECASE)
AS_SHARE_PAID = (
    "the share of the base premium that is paid. Write a discount of 20% as 80%, and a loading of 20% as 120%, "
    "under the heading 'relativity'. Or give a column of discounts the heading 'discount'."
)

_CLASS = re.compile(r"((current|present|bm|bonus malus) )?(class|classe|klasse|name)( name)?")
_RELATIVITY = re.compile(r".*(relativit|premium|prime|prämie|premie|coefficient|factor|beitrag).*")
_DEDUCTIBLE = re.compile(r"(deductible|excess|franchise|selbstbehalt)( .*)?")
_LEVEL = re.compile(r"(public )?level")
_RISK = re.compile(r"(relative |claim )?risk( factor)?( in)?( per ?cent| pct)?")
_DISCOUNT = re.compile(
    r"\b((no claims? )?discount|ncd|ncb|rebate|rabatt|korting|réduction|descuento|no claims? bonus)s?\b"
)
_STEP_OF_A_SCALE = re.compile(r"\b(years?|level|class|step|after|next)\b")  # As in "NCD years" and "NCD after a claim".
_NUMBER_WORDS = {"no": 0, "none": 0, "zero": 0, "free": 0, "one": 1, "two": 2, "three": 3, "four": 4, "five": 5}
_MORE = re.compile(r"\b(more|over|other|otherwise|else|any|mehr|plus)\b")
_STEM = 4  # Letters. A word and its plural mostly share so many.


class Layout(NamedTuple):
    """The place of "class" and "relativity", and perhaps of "level", "deductible" and "risk"; and the places left."""

    places: dict[str, int]
    rest: list[int]


def layout_of(headings: list[str], passed_over: int = 0) -> Layout | None:
    """None where there are too few columns. Of the first `passed_over` columns, none is taken for its order alone."""
    places = _named_places(headings)
    rest = [place for place in range(passed_over, len(headings)) if place not in places.values()]
    for role in ("class", "relativity"):
        if role not in places:
            _place_by_order(role, places, rest, headings)
    if not rest or not {"class", "relativity"} <= set(places):
        return None
    return Layout(places, [place for place in range(len(headings)) if place not in places.values()])


def _named_places(headings: list[str]) -> dict[str, int]:
    tests = {
        "class": names_a_class,
        "risk": lambda heading: _RISK.fullmatch(words(heading)),
        "relativity": _heads_relativities,
        "deductible": lambda heading: _DEDUCTIBLE.fullmatch(words(heading)),
        "level": lambda heading: _LEVEL.fullmatch(words(heading)),
    }
    places: dict[str, int] = {}
    for role, test in tests.items():
        named = [place for place, heading in enumerate(headings) if test(heading) and place not in places.values()]
        if named:
            places[role] = named[0]
    discounts = [place for place, heading in enumerate(headings) if names_a_discount(heading)]
    if discounts and "relativity" not in places:
        places["relativity"] = min(discounts, key=lambda place: may_count_years(headings[place]))
    return places


def _place_by_order(role: str, places: dict[str, int], rest: list[int], headings: list[str]) -> None:
    """The next column that is free. "Level" and "risk" head the class or the premium where no other column does."""
    if role == "class" and "relativity" in places:  # Then the moves may stand anywhere, also before the class.
        rest.sort(key=lambda place: reports_in(headings[place]) is not None and place < places["relativity"])
    only_moves_are_left = not rest or reports_in(headings[rest[0]]) is not None
    leads = {"level": bool(rest) and places.get("level", 0) < rest[0], "risk": places.get("risk") == 0}
    for stand_in in ("level", "risk"):
        if stand_in in places and (only_moves_are_left or (role == "class" and leads[stand_in])):
            places[role] = places.pop(stand_in)
            return
    if role == "class" and _is_called_by_discount(places, rest, headings):
        places[role] = places["relativity"]
    elif rest:
        places[role] = rest.pop(0)


def _is_called_by_discount(places: dict[str, int], rest: list[int], headings: list[str]) -> bool:
    """British and Malaysian tables call a class by its discount. Then only moves follow that column."""
    if "relativity" not in places or not names_a_discount(headings[places["relativity"]]):
        return False
    return bool(rest) and min(rest) > places["relativity"]


def names_columns(cells: list[str]) -> bool:
    """Whether a row has the headings of both the class and the relativity, whatever numbers stand beside them."""
    has_relativity = any(_RELATIVITY.fullmatch(words(cell)) or names_a_discount(cell) for cell in cells)
    return has_relativity and any(map(names_a_class, cells))


def names_a_class(heading: str) -> bool:
    return _CLASS.fullmatch(words(heading)) is not None


def names_a_relativity(heading: str) -> bool:
    return _RELATIVITY.fullmatch(words(heading)) is not None and not names_a_discount(heading)


def _heads_relativities(heading: str) -> bool:
    """And not the moves, as "premium after 1 claim" does."""
    return names_a_relativity(heading) and reports_in(heading) is None


def names_a_discount(heading: str) -> bool:
    """As "NCD (%)" and "discount on premium" do, but not "premium after discount" or "discount factor"."""
    subject = re.sub(r" (net of|on|off|auf|sur|op) .*", "", words(heading))
    if not _DISCOUNT.search(subject) or _RELATIVITY.fullmatch(subject.split()[-1]):
        return False
    others = _DISCOUNT.sub("", words(heading))
    return not _STEP_OF_A_SCALE.search(others) and _number_in(others) is None


def may_count_years(heading: str) -> bool:
    """A bare NCD may head the claim-free years, and does if another heading tells of discounts too."""
    return heading.casefold() in ("ncd", "ncb")


def names_a_number(heading: str) -> bool:
    """Whether a column so headed holds amounts or factors, and not classes."""
    return _heads_relativities(heading) or names_a_discount(heading) or bool(_DEDUCTIBLE.fullmatch(words(heading)))


def names_a_role(heading: str) -> bool:
    return bool(_named_places([heading])) or reports_in(heading) is not None


def names_an_extra(heading: str) -> bool:
    """Whether a scale could do without a column so headed."""
    return any(pattern.fullmatch(words(heading)) for pattern in (_DEDUCTIBLE, _LEVEL, _RISK))


def is_unit(text: str) -> bool:
    return not PER_CENT.sub("", text).strip("()[] ").removeprefix("in").strip()


def check_relativity_heading(heading: str, source: str) -> None:
    if names_a_discount(heading) or names_a_relativity(heading):
        return
    if reports_in(heading) == 0:
        raise InputError(f"{source} has no column of relativities before {heading!r}. Add one.")
    if _DISCOUNT.search(words(heading)):
        raise InputError(f"{source}: the column {heading!r} may hold discounts, but is read as {AS_SHARE_PAID}")


def in_order_of_reports(places: list[int], headings: list[str], source: str) -> list[int]:
    """The columns of moves, for 0, 1, 2, ... reports. Headings that give those numbers must agree."""
    numbers = [reports_in(headings[place]) for place in places]
    last = len(places) - 1
    if numbers[last] == last - 1 and means_more_than_the_last([headings[place] for place in places]):
        numbers[last] = last
    if set(numbers) == set(range(len(places))):
        return [places[numbers.index(reports)] for reports in range(len(places))]
    for reports, (place, number) in enumerate(zip(places, numbers, strict=True)):
        unexplained = number is None and any(numbers[:reports]) and not _MORE.search(words(headings[place]))
        if unexplained or number not in (None, reports):
            repeated = number is not None and number in numbers[:reports]
            hint = " If the table has several covers, keep the columns of one." if repeated else ""
            raise InputError(
                f"{source}: the column {headings[place]!r} stands where the class after {reports} "
                f"report{'' if reports == 1 else 's'} belongs. "
                f"Give a column for each of 0, 1, 2, ... reports, and no others.{hint}"
            )
    return places


def means_more_than_the_last(headings: list[str]) -> bool:
    """After 3, a last heading that tells of 3 again means "more than 3", in whatever language.

    Not so if the one before it has a word that no other heading has, as "1 claim, liability" before "1 claim, hull".
    """
    *earlier, before, last = headings
    if reports_in(before) != reports_in(last) or words(before) == words(last):
        return False
    return _stems(before) <= _stems(" ".join([*earlier, last])) or len(_stems(before)) == 1 < len(_stems(last))


def _stems(heading: str) -> set[str]:
    return {word[:_STEM] for word in words(heading).split() if _number_in(word) is None}


def reports_in(heading: str) -> int | None:
    """The number of reports that a heading tells of, as in "1 claim", "2+" or "more than 2"."""
    text = words(heading)
    number = _number_in(re.sub(r"\bno claims? (discount|bonus)", "", text))
    if number is None or "%" in heading or "years" in text.split():  # "Claim-free years" counts no reports.
        return None
    is_beyond = re.search(r">(?!=)", heading) or re.search(r"\b(more than|over|mehr als|plus de)\b", text)
    return number + 1 if is_beyond else number


def _number_in(text: str) -> int | None:
    """The last one, in digits or else in words."""
    found = [int(digits) for digits in re.findall("[0-9]{1,6}", text)]
    found = found or [_NUMBER_WORDS[word] for word in text.split() if word in _NUMBER_WORDS]
    return found[-1] if found else None
