"""Quantities as people type them, and the base of every scenario block."""

import math
import re
import unicodedata
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Annotated, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict

from flexplace.parsing.names import folded

DecimalMark = Literal["point", "comma"]

MISSING = frozenset(
    {"", "-", "--", "\u2013", "\u2014", "?", ".", "..", "\\n"}
    | {"na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "nan", "-nan", "nat", "nil", "<nil>", "none"}
    | {"null", "(null)", "<null>", "[null]", "(blank)", "undefined", "unknown", "missing", "no data"}
)
"""The usual words for a missing value, in lower case."""

_QUANTITY = re.compile(r"([+-]?(?:\d[\d.,' ]*|[.,]\d+)(?:[eE][+-]?\d+)?)\s*(\D*)")
_POINT = re.compile(r"[+-]?(?:[1-9]\d{0,2}(?:,\d{3})+|\d*)(?:\.\d*)?(?:[eE][+-]?\d+)?")
_SPACED = re.compile(r"[+-]?\d{1,3}(?:[' ]\d{3})+(?:[.,]\d*)?")
_SWAP_MARKS = str.maketrans(".,", ",.")
_TYPOGRAPHY = str.maketrans("\u2212\u2019_", "-' ")
_WIDE = re.compile("[\uff01-\uff5e\u00a0\u2009\u202f]")
_BRACKETED = re.compile(r"(.+?)\s*[(\[]\s*(?:in )?([^()\[\]]*)[)\]]")
_LONGEST = 100

_SECONDS = {
    name: seconds
    for names, seconds in {
        "ns nsec nanos nanosecond nanoseconds": 1e-9,
        "us \u03bcs usec usecs micros microsec microsecond microseconds": 1e-6,
        "ms msec msecs millis millisec millisecond milliseconds": 1e-3,
        "s sec secs second seconds": 1,
        "m min mins minute minutes": 60,
        "h hr hrs hour hours": 3600,
        "d day days": 86400,
    }.items()
    for name in names.split()
}
_MULTIPLES = {
    name: multiple
    for names, multiple in {"k thousand 000 1000 1,000": 1e3, "mio million": 1e6, "bn billion": 1e9}.items()
    for name in names.split()
}
_KM = {
    name: km
    for names, km in {
        "km kilometers kilometres": 1,
        "m meters metres": 1e-3,
        "mi miles": 1.609344,
    }.items()
    for name in names.split()
} | {"": 1}
_PREFIXES = {"": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgt", 1)
    for suffix, base in (("", 1000), ("i", 1024))
}


class Block(BaseModel):
    """A part of a scenario. Its values cannot change, and a key that it does not know is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)


class AmbiguousNumber(ValueError):
    """1,234 is a thousand in one country and just over one in the next."""


def is_missing(value: object) -> bool:
    return str(value).strip().lower() in MISSING


@lru_cache(maxsize=1024)
def heading(text: str) -> tuple[str, str]:
    """The words and the bracketed unit of a heading: `One-way Latency (ms)` gives `one way latency`, `ms`."""
    text = text.strip().lstrip("#@\ufeff").strip()[:200]
    name, unit = match.groups() if (match := _BRACKETED.fullmatch(text)) else (text, "")
    return " ".join(re.split(r"[\s.-]+", folded(name))).strip(), unit.strip()


def readings(digits: str) -> Mapping[DecimalMark, float]:
    """What the digits mean under each decimal mark that can explain them."""
    if _SPACED.fullmatch(digits):
        digits = digits.replace(" ", "").replace("'", "")
    spellings: dict[DecimalMark, str] = {"point": digits, "comma": digits.translate(_SWAP_MARKS)}
    return {mark: float(text.replace(",", "")) for mark, text in spellings.items() if _POINT.fullmatch(text)}


def split_quantity(text: str) -> tuple[str, str]:
    """The digits and the unit of `1.5 Mbit/s`."""
    # Only wide digits and narrow spaces are made plain: a raised digit is a power, not one more digit.
    plain = _WIDE.sub(lambda wide: unicodedata.normalize("NFKC", wide[0]), text).translate(_TYPOGRAPHY)
    match = len(text) <= _LONGEST and _QUANTITY.fullmatch(plain.strip())
    if not match:
        endless = text.strip().lstrip("+-.").lower() in ("inf", "infinity", "nan", "\u221e")
        raise ValueError(f"{text[:_LONGEST]!r} is not a {'finite ' * endless}number")
    return match[1].strip(), match[2].strip()


def quantity(
    value: object, scale: Callable[[str], float], unit: str = "", decimal: DecimalMark | None = None
) -> float:
    """A finite number that is not negative, times the `scale` of its own unit or else of `unit`.

    Without `decimal`, a point is a decimal mark, and so is a comma where it cannot be a thousands mark.
    """
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError("expected a number")
    digits, own_unit = split_quantity(str(value))
    meant = readings(digits)
    if decimal is None and "," in digits and len(meant) == 2:
        raise AmbiguousNumber(f"{digits!r} can mean {meant['point']:g} or {meant['comma']:g}")
    number = meant.get(decimal or "point", None if decimal else meant.get("comma"))
    if number is None:
        raise ValueError(f"{value!r} is not a number" + (f" with a decimal {decimal}" if meant else ""))
    if number < 0:
        raise ValueError(f"{value!r} is negative; it must be 0 or more")
    if (factor := scale(own_unit or unit)) != 1:
        # Fifteen digits shed the binary noise of scaling, so that 0.007 s is exactly 7 ms.
        number = float(f"{number * factor:.15g}")
    if not math.isfinite(number):
        raise ValueError(f"{value!r} is not a finite number")
    return abs(number)


def no_unit(unit: str) -> float:
    if unit:
        raise ValueError(f"expected a plain number, without {unit!r}")
    return 1


def in_seconds(unit: str) -> float:
    if unit and unit.casefold() not in _SECONDS:
        raise ValueError(f"{unit!r} is not a unit of time; use us, ms, s, min, h or d")
    return _SECONDS.get(unit.casefold(), 1)


def in_milliseconds(unit: str) -> float:
    return in_seconds(unit) * 1000 if unit else 1


def in_bytes(unit: str) -> float:
    match = re.fullmatch(r"([kmgt]i?|)(b|bytes?|)", unit.lower())
    if not match:
        raise ValueError(f"{unit!r} is not a unit of size; use B, kB, KiB, MB, MiB, GB or GiB")
    return _PREFIXES[match[1]]


def in_counts(unit: str) -> float:
    """`thousands`, `k`, `x1000` and the like."""
    word = unit.casefold().removeprefix("in ").lstrip("x\u00d7 '").removesuffix("s")
    if unit and word not in _MULTIPLES:
        raise ValueError(f"{unit!r} is not a multiple; use thousands, millions or billions")
    return _MULTIPLES.get(word, 1)


def in_km(unit: str) -> float:
    if unit.lower() not in _KM:
        raise ValueError(f"{unit!r} is not a unit of length; use km, m or mi")
    return _KM[unit.lower()]


def in_mbps(unit: str) -> float:
    match = re.fullmatch(r"([kmgt]i?|) ?(b|bits?|bytes?|)(ps|/s|/sec|)", unit, re.IGNORECASE)
    if not match:
        raise ValueError(f"{unit!r} is not a unit of bandwidth; use bit/s, kbit/s, Mbit/s or Gbit/s")
    # MB/s is bytes, but MBPS in a heading of capitals is not.
    counts_bytes = match[2].lower().startswith("byte") or (match[2] == "B" and match[3].islower())
    return _PREFIXES[match[1].lower()] * (8 if counts_bytes else 1) / 1e6 if unit else 1


def _reads(scale: Callable[[str], float], convert: Callable[[float], float] = float) -> BeforeValidator:
    return BeforeValidator(lambda value: convert(quantity(value, scale)))


Bytes = Annotated[int, _reads(in_bytes, round)]
Milliseconds = Annotated[float, _reads(in_milliseconds)]
Seconds = Annotated[float, _reads(in_seconds)]
Mbps = Annotated[float, _reads(in_mbps)]
