"""Numbers written as text, and decimals as whole ten-thousandths."""

import re
from decimal import Decimal

PLACES = 4
PRICE_DIGITS = 18
AMOUNT_DIGITS = 38
"""The precision of the two Avro decimals."""

_PLAIN = re.compile(r"([+-]?) *([0-9]*)(?:\.([0-9]*))?")
_EXPONENT = re.compile(r"[+-]?[0-9.,]+[eE][+-]?[0-9]+")


def to_decimal(units: int) -> Decimal:
    """From ten-thousandths, exactly, whatever the decimal context."""
    return Decimal(f"{units}E-{PLACES}")


def to_units(value: Decimal) -> int:
    numerator, denominator = value.as_integer_ratio()
    return numerator * 10**PLACES // denominator  # type: ignore[no-any-return]


def parse_scaled(text: str, places: int) -> int:
    """The number times ten to the `places`. Digits that would be lost are an error."""
    found = _PLAIN.fullmatch(text)
    if not found or not (found[2] or found[3]):
        if _EXPONENT.fullmatch(text):
            raise ValueError("has an exponent, so a spreadsheet has rounded it; use the file as NSE sent it")
        raise ValueError("is not a number")
    fraction = (found[3] or "").rstrip("0")
    if len(fraction) > places:
        raise ValueError(f"has more than {places} decimal places" if places else "is not a whole number")
    return int(f"{found[1]}0{found[2]}{fraction.ljust(places, '0')}")


def parse_count(text: str) -> int:
    count = parse_scaled(text, 0)
    if abs(count) >= 1 << 63:
        raise ValueError("is too large")
    return count


def parse_decimal(text: str, digits: int) -> Decimal:
    units = parse_scaled(text, PLACES)
    if abs(units) >= 10**digits:
        raise ValueError("is too large")
    return to_decimal(units)
