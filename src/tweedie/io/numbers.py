"""Numbers as spreadsheets and people write them."""

import re
from typing import NamedTuple

_CURRENCY = (
    r"(?:(?:US|CA|AU|NZ|HK|R|C|A)?\$|[€£¥₹₩₽₺₪¤]"
    r"|(?:EUR|USD|GBP|CHF|SEK|NOK|DKK|PLN|CZK|HUF|CAD|AUD|NZD|JPY|CNY|INR|BRL|ZAR|kr\.?|Fr\.|zł|Kč))"
)
_DRESSED = re.compile(
    rf"(?P<lead>[-+]?) ?(?P<before>{_CURRENCY})? ?(?P<open>\(?) ?(?P<inner>{_CURRENCY})? ?"
    r"(?P<sign>[-+]?) ?(?P<body>[0-9.,](?:[0-9.,' ]*[0-9.,])?)(?P<exponent>[eE][-+]?[0-9]{1,3})? ?"
    rf"(?P<percent>%?)(?P<trail>-?) ?(?P<after>{_CURRENCY})? ?"
    rf"(?P<close>\)?) ?(?P<last>{_CURRENCY})?"
)
_ACCOUNTING_ZERO = re.compile(rf"{_CURRENCY} ?-|- ?{_CURRENCY}")
_LOOKALIKES = str.maketrans("−–’‘´`", "--''''")
# Digits alone, or in groups of three (or India's two, then three) parted by one kind of mark.
_WHOLE = re.compile(
    r"[0-9]*|[1-9][0-9]{0,2}([.,' ])[0-9]{3}(?:\1[0-9]{3})*|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"
)
_INFINITE = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)
LEADING_ZERO = re.compile(r"0[0-9]+")


class Readings(NamedTuple):
    """A text's value if the decimal mark is a point, and if it is a comma. None where it has
    none."""

    point: int | float | None
    comma: int | float | None

    @property
    def is_ambiguous(self) -> bool:
        """Whether it is a number with either mark, but not the same one."""
        return None not in self and self.point != self.comma


def _read(body: str, mark: str, exponent: int | None) -> int | float | None:
    whole, found, fraction = body.partition(mark)
    if (
        not _WHOLE.fullmatch(whole)
        or (fraction and not fraction.isdecimal())
        or not whole + fraction
    ):
        return None
    digits = re.sub("[^0-9]", "", whole)
    if not found and exponent is None:
        return int(digits)
    return float(f"{digits}.{fraction}e{exponent or 0}")


def readings(text: str) -> Readings:
    text = " ".join(text.translate(_LOOKALIKES).split())
    if _INFINITE.fullmatch(text):
        return Readings(float(text), float(text))
    if _ACCOUNTING_ZERO.fullmatch(text):
        return Readings(0, 0)
    match = _DRESSED.fullmatch(text) if len(text) < 300 else None
    if not match or bool(match["open"]) != bool(match["close"]):
        return Readings(None, None)
    signs = "".join(match.group("lead", "open", "sign", "trail"))
    if len(signs) > 1 or sum(map(bool, match.group("before", "inner", "after", "last"))) > 1:
        return Readings(None, None)
    exponent = None
    if match["exponent"] or match["percent"]:
        exponent = int((match["exponent"] or "e0")[1:]) - 2 * bool(match["percent"])
    values = (_read(match["body"], mark, exponent) for mark in ".,")
    return Readings(*(value if value is None or signs in "+" else -value for value in values))
