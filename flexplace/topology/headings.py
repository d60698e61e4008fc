"""What the name of a column or attribute says: a link's end, a measure, a unit."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple
from unicodedata import normalize

from flexplace.parsing.names import some, suggestion, tidy
from flexplace.parsing.units import heading, in_km, in_mbps, in_milliseconds
from flexplace.scenario.topology import in_shares

Measure = Literal["latency", "distance", "bandwidth", "jitter", "loss"]


class Quantity(NamedTuple):
    scale: Callable[[str], float]
    unit: str
    """The usual one, whose scale is 1."""
    words: str


_ROUND_TRIP = r"rtt|round ?trip(?: ?time)?|two ?way|ping(?!s\b)(?: ?time)?"
MEASURES: dict[Measure, Quantity] = {
    "latency": Quantity(in_milliseconds, "ms", rf"(?:latenc(?:y|ies)|delay|owd|{_ROUND_TRIP})(?! ?jitter)"),
    "distance": Quantity(in_km, "km", "distance|dist|length"),
    "bandwidth": Quantity(
        in_mbps, "Mbit/s", "bandwidth|bw|capacit(?:y|ies)|speed(?: ?raw)?|(?:data ?|bit ?)?rate"
    ),
    "jitter": Quantity(in_milliseconds, "ms", "(?:delay ?|latency ?)?jitter"),
    "loss": Quantity(in_shares, "share", "(?:packet ?|pkt ?)?loss(?: ?(?:rate|prob(?:ability)?))?|plr"),
}
ROUGH: tuple[Measure, ...] = ("jitter", "loss")

_QUALIFIER = "link|edge|one ?way|propagation|prop|avg|average|mean|median|p50|value"
_MEASURE = "|".join(f"(?P<{measure}>{quantity.words})" for measure, quantity in MEASURES.items())
_LEADING = re.compile(rf"(?:{_MEASURE}|(?P<qualifier>{_QUALIFIER})|in(?= ))(?:s\b)? ?", re.IGNORECASE)
_TRAILING = re.compile(rf"(?: (?:{_QUALIFIER}|{_ROUND_TRIP}))+$", re.IGNORECASE)
_ANYWHERE = re.compile(rf"\b(?:{_MEASURE})s?\b", re.IGNORECASE)
_OTHER_STATISTIC = re.compile(r"\b(?:min|max|std|stddev|mdev|p(?!50)\d+)\b", re.IGNORECASE)
_ENDS = [
    (a + ending, b + ending)
    for ending in ("", "node", "id", "name", "site", "city", "region", "router", "switch", "host", "nodeid")
    for a, b in (
        *((a, b) for a in ("source", "src") for b in ("target", "destination", "dest", "dst")),
        ("from", "to"),
        ("origin", "destination"),
    )
] + [
    (word + a, word + b)
    for word in ("node", "site", "city", "region", "router", "switch", "host", "endpoint", "end", "")
    for a, b in ("12", "ab", "az", "uv", "sd")
    if word or a != "1"
]


@dataclass(frozen=True)
class Meaning:
    measure: Measure
    unit: str = ""
    round_trip: bool = False
    qualified: bool = False
    """`median_delay` is, and `delay` is not."""


def is_unit(measure: Measure, unit: str) -> bool:
    """No link takes minutes, and `min` in a heading is a minimum."""
    try:
        scale, usual, _ = MEASURES[measure]
        return bool(unit) and scale(unit) <= (1000 if usual == "ms" else float("inf"))
    except ValueError:
        return False


def _spaced(name: str) -> str:
    """The name's words. They keep their letter case, which tells bits from bytes."""
    return re.sub(r"[\s_.,;()\[\]-]+", " ", normalize("NFKC", tidy(name[:200])).lstrip("#@")).strip()


def _split(name: str) -> list[str]:
    return re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", _spaced(name)).split()


def says_round_trip(text: str) -> bool:
    return bool(re.search(rf"\b(?:{_ROUND_TRIP}|ping)s?\b", " ".join(_split(text)), re.IGNORECASE))


@lru_cache(maxsize=4096)
def meaning_of(name: str) -> Meaning | None:
    """Of a name that is a measure, perhaps with qualifiers and a unit, and nothing else."""
    rest, words = _spaced(name), set()
    while match := _LEADING.match(rest):
        words.add(match.lastgroup)
        rest = rest[match.end() :]
    unit = _TRAILING.sub("", rest).replace(" per ", "/").replace(" ", "/").strip("/")
    measures = [measure for measure in MEASURES if measure in words]
    if not measures and re.fullmatch(r"ms|km|[kmg](?:bps|bit/s)", unit, re.IGNORECASE):
        return next(Meaning(measure, unit, qualified=True) for measure in MEASURES if is_unit(measure, unit))
    if len(measures) != 1 or _OTHER_STATISTIC.search(rest):
        return None
    stem, bracketed = heading(name)
    # What stands in brackets after a measure is its unit, and reading it fails if that is not known.
    # But a loss in dB is another thing.
    in_brackets = bracketed and meaning_of(stem) and measures[0] not in ROUGH
    if unit and not is_unit(measures[0], unit) and not in_brackets:
        return None
    if stem.replace(" ", "").endswith("speedraw"):  # the Topology Zoo's
        unit = unit or "bit/s"
    qualified = "qualifier" in words or bool(_TRAILING.search(rest))
    return Meaning(measures[0], unit, says_round_trip(name) or "rtt" in stem, qualified)


def measure_of(name: str) -> Measure | None:
    return meaning.measure if (meaning := meaning_of(name)) else None


def meaning_as(measure: Measure, name: str) -> Meaning:
    """Of any name, once the user has said what it measures."""
    if (meaning := meaning_of(name)) and meaning.measure == measure:
        return meaning
    words = _split(name)
    endings = ["/".join(words[-2:]), *reversed(words)]
    units = (unit for unit in endings if is_unit(measure, unit) and (len(unit) > 1 or name != unit in "s%"))
    return Meaning(measure, next(units, ""), says_round_trip(name))


def measures_in(text: str) -> list[Measure]:
    """Those that free text, such as a title, speaks of."""
    found = {match.lastgroup for match in _ANYWHERE.finditer(" ".join(_split(text)))}
    return [measure for measure in MEASURES if measure in found]


def units_in(titles: Iterable[str]) -> dict[str, str]:
    """The units that titles and comments state, as attributes: `delays in us` gives `latency unit`: `us`."""
    stated = {}
    for clause in (clause for title in titles for clause in re.split(r"[,;]| and ", title[:500])):
        about = measures_in(clause)
        for unit in re.findall(r"(?:\bin |[:=(\[] ?)([^\W\d][\w/]*|%)", clause):
            if len(about) == 1 and is_unit(about[0], unit) and unit != "US":
                stated[f"{about[0]} unit"] = unit
            elif not about and re.search(r"(?i)\b(?:units?|values)\b", clause):
                stated["unit"] = unit
    return stated


@lru_cache(maxsize=4096)
def unit_for(name: str) -> str | None:
    """What an attribute gives the unit of: `delay` for `delay_unit` or `units.delay`, and "" for `unit`."""
    match = re.fullmatch(r"(.*?) ?units?|units? (.*)", heading(name)[0])
    return match[1] or match[2] or "" if match else None


def ends_among(names: Sequence[str]) -> tuple[int, int] | None:
    """The two names that are a usual pair for a link's ends."""
    words = {heading(name)[0].replace(" ", ""): at for at, name in reversed(list(enumerate(names)))}
    return next(((words[a], words[b]) for a, b in _ENDS if a in words and b in words), None)


def name_meant(setting: str, typed: str, names: Sequence[str], columns: Sequence[str] = ()) -> str:
    """The name that a scenario key gives, or the column at that position. Raises a ValueError."""

    def stem(name: str) -> str:
        words, meaning = heading(name)[0], meaning_of(name)
        return words.removesuffix(" " + heading(meaning.unit)[0]) if meaning else words

    for alike in (tidy, heading, lambda name: heading(name)[0], stem):
        found = [name for name in names if name and alike(name) == alike(typed)]
        if len(found) > 1:
            raise ValueError(f"topology.{setting}: {typed!r} can be more than one of: {some(found)}")
        if found:
            return found[0]
    if typed.isdecimal() and columns:
        if not 1 <= int(typed[:9]) <= len(columns):
            raise ValueError(f"topology.{setting}: there are {len(columns)} columns, counted from 1")
        return columns[int(typed) - 1]
    hint = suggestion(typed, names) if names else "they have no attributes"
    listed = f" There are: {some(names, 16)}" if hint.endswith("?") else ""
    raise ValueError(f"no link has {typed!r}, which topology.{setting} names; {hint}{listed}")
