"""Amounts of euros as people write them, each with the value that its writer means."""

import random
from typing import NamedTuple

_CONVENTIONS = [("", "."), ("", ","), (",", "."), (".", ","), (" ", ","), ("\xa0", "."), ("\u202f", ","), ("'", ".")]
_WITH_CURRENCY = ["{}", "{}", " {} ", "{}€", "{} €", "€{}", "€ {}", "{} EUR", "EUR {}", "{}eur", "{} Euro", "{} euros"]
_WIDE = {code: code + 0xFEE0 for code in range(0x21, 0x7F)}  # as a Japanese keyboard types them


class Spelling(NamedTuple):
    text: str
    value: float | None  # None if it is no amount of euros
    is_plain: bool = False  # whether all who read it agree on its value, so that the page must too


def spellings(seed, count):
    rng = random.Random(seed)
    makers = [_ordinary, _ordinary, _ordinary, _currency_as_point, _unusual, _no_amount]
    return [rng.choice(makers)(rng) for _ in range(count)]


def _units(rng):
    return rng.randint(1, 10 ** rng.randint(1, 7))


def _ordinary(rng):
    units = _units(rng)
    gap, point = rng.choice(_CONVENTIONS)
    cents = rng.randint(0, 99)
    ending, fraction = rng.choice(
        [
            ("", 0),
            (f"{point}{cents:02}", cents / 100),
            (f"{point}{cents // 10}", cents // 10 / 10),
            (point + rng.choice(["-", "--", "\u2013"]), 0),
        ]
    )
    number = f"{units:,}".replace(",", gap) + ending
    text = rng.choice(_WITH_CURRENCY).format(number)
    if rng.random() < 0.1:
        text = text.translate(_WIDE)
    could_be_decimals = gap in (".", ",") and 1000 <= units < 1_000_000 and not ending
    return Spelling(text, units + fraction, is_plain=not could_be_decimals)


def _currency_as_point(rng):
    units = _units(rng)
    cents = rng.randint(0, 99)
    whole = f"{units:,}".replace(",", rng.choice(["", " ", "."]))
    return Spelling(f"{whole}{rng.choice(['€', ' € ', ' euros ', 'EUR'])}{cents:02}", units + cents / 100, True)


def _unusual(rng):
    units = rng.randint(1, 999)
    digit = rng.randint(1, 9)
    thousandths = rng.randint(1, 999)
    mark = rng.choice(".,")
    return rng.choice(
        [
            Spelling(f"{units}€{digit}", units + digit / 10),
            Spelling(f"{units}€{digit}", units + digit / 100),
            Spelling(f"{units}{digit}00{mark}{thousandths:03}", units * 1e6 + digit * 1e5 + thousandths),
            Spelling(f"{units}{digit}00{mark}{thousandths:03}", units * 1e3 + digit * 100 + thousandths / 1000),
            Spelling(f"{digit},{digit}0,{thousandths:03}", digit * 110_000 + thousandths),  # Indian lakhs
            Spelling(f"{units} {digit}0", units + digit / 10),
            Spelling(f"{units}'{digit}0", units + digit / 10),
            Spelling(f"{units}{mark}{digit}k€", units * 1000 + digit * 100),
            Spelling(f"{units}k{digit}", units * 1000 + digit * 100),
            Spelling(f"{units}万", units * 10_000),
            Spelling(f"{units}e{digit}0", units + digit / 10),  # with an e for the €
            Spelling(f"{units}½", units + 0.5),
            Spelling(f"{digit}0²", 100 * digit**2),
            Spelling(f"EUR.{units}", units),
            Spelling(f"€.{digit}0", digit / 10),
            Spelling(f"{units}+{digit}", units + digit),
            Spelling(f"{units}€ {digit}0 ct", units + digit / 10),
        ]
    )


def _no_amount(rng):
    forms = ["-{}", "-€{}", "€-{}", "{}-", "({})", "{} $", "£{}", "{} CHF", "{}$50", "{}%", "{}-900", "{}€ 300€"]
    return Spelling(rng.choice(forms).format(rng.randint(1, 999)), None)
