"""Times in a trace: round numbers, elapsed time, and timestamps in the usual spellings."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, tzinfo
from fractions import Fraction
from functools import lru_cache
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from flexplace.parsing.table import cell_at, mapped, numbers, text
from flexplace.parsing.units import in_seconds, quantity
from flexplace.parsing.zones import zone_named

Kind = Literal["number", "elapsed time", "time of day", "month", "timestamp"]
Times = tuple[NDArray[np.int64], NDArray[np.bool_]]
"""Microseconds, and which of them are on a local clock, as they name no zone."""

SECOND = 1_000_000
_NUMBER = re.compile(r"\+?\d{1,19}(?:[.,]\d{0,20})?(?:[eE]\+?[01]?\d)?")
_CLOCK = re.compile(
    r"(?i)(?:^|(?<=\d{4}:)|(?<=[\sT_,]))(\d\d?)(?::(\d\d)|(?= ?[ap]\.?m\b))(?::(\d\d(?:[.,]\d{1,6})?)\d*)?"
    r"\s*(?:([ap])\.? ?m\b\.?)?(?: ?[-\u2013] .*)?"  # a span, as in 08:00 - 09:00, counts at its start
)
_OTHER_CLOCK = re.compile(r"(?:(?<=\d[ T])|^(?=\d+h))\d\d?[.h]\d\d(?:\.\d\d(?!\d)|(?![\d.]))")
_DATES = {
    "any": "%Y %m %d|%d %b %Y|%b %d %Y|%Y %b %d|%d %b %y|%b %d %y",
    "day-first": "%d %m %Y|%d %m %y",
    "month-first": "%m %d %Y|%m %d %y",
    "month": "%Y %m|%Y m %m|%m %Y|%b %Y|%Y %b",
}
_FILLER = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|t|st|nd|rd|th|at|of|[\u5e74\u6708\u65e5]")


class OtherDateOrder(Exception):
    """A date has shown that the month comes first, so the dates before it must be read again."""


@dataclass
class Clock:
    """Turns one trace's times into microseconds. Its methods raise ValueError."""

    stated_order: str | None = None
    zone: tzinfo | None = None
    pattern: str | None = None
    unit: str = ""
    grouped: Callable[[str], float] = float
    """Reads a number that may have thousands marks."""
    kind: Kind | None = None
    unsettled: set[datetime] = field(default_factory=set)
    """Dates read day first while nothing has shown that to be right."""
    _shown_order: str | None = None
    _local: bool | None = None
    _known: dict[str, dict[str, Any]] = field(default_factory=dict)

    def read(self, cells: pa.Array) -> Times:
        """The engine takes all cells to be like the first. That counts if `one` agrees on the extremes."""
        local = self.one(first := cell_at(cells, 0))[1]
        for engine in (self._numbers,) if _NUMBER.fullmatch(first) else (self._iso, self._by_the_hour):
            with suppress(ValueError, pa.ArrowException):
                if (times := engine(cells, local)) is not None:
                    extremes = times.argmin(), times.argmax()
                    if all(abs(self.one(cell_at(cells, row))[0] - times[row]) <= 1 for row in extremes):
                        return times, np.full(len(times), local)
        return self._each(text(cells))

    def one(self, cell: str) -> tuple[int, bool]:
        if not (cell := " ".join(cell.split()).strip("[]'")[:100]):
            raise ValueError("the time is empty; give every row one")
        with suppress(OverflowError):
            kind, time = self._parse(cell)
            local = isinstance(time, datetime) and not time.tzinfo
            if self.kind not in (None, kind):
                raise ValueError(f"{cell!r} is a {kind}, but each time above is a {self.kind}; use one kind")
            if self.zone is None and self._local == (not local):
                raise ValueError("some times name a zone and some do not; set demand.timezone for the latter")
            if isinstance(time, datetime):
                time = time.replace(tzinfo=time.tzinfo or UTC) - datetime.fromtimestamp(0, UTC)
            if abs(microseconds := time // timedelta.resolution) < 2**58:
                self.kind, self._local = kind, local
                return microseconds, local
        raise ValueError(f"the time {cell!r} is out of range")

    def _each(self, cells: pa.Array) -> Times:
        times, local = mapped(cells, self.one, self._known.setdefault(self.unit, {})).T
        return times.copy(), local > 0

    def _iso(self, cells: pa.Array, local: bool) -> NDArray[np.int64] | None:
        cells[:1].cast(stamp := pa.timestamp("ns", None if local else "UTC"))  # failing in every row is slow
        return None if self.pattern else cells.cast(stamp).to_numpy().view(np.int64) // 1000

    def _numbers(self, cells: pa.Array, _: bool) -> NDArray[np.int64] | None:
        cells = text(cells) if cells.type == pa.float32() else cells  # 0.7, not 0.699999988
        found = numbers(cells, lambda it: self.grouped(it) if re.fullmatch(r"[\d.,]+", it) else np.nan, {})
        if not 0 <= found.min() <= (most := float(found.max())) < 2**58 / (each := self._scale(most)[1]):
            return None
        if found.dtype.kind != "f":
            return found.astype(np.int64) * each.numerator // each.denominator
        found = found * float(each)  # the margin below keeps 0.29 s from becoming 289,999 us
        return np.asarray(found + np.maximum(1e-4, found * 2**-52), np.int64)

    def _by_the_hour(self, cells: pa.Array, local: bool) -> NDArray[np.int64] | None:
        """The engine reads the minutes and seconds, which leaves few different texts to parse."""
        coded = text(cells).dictionary_encode()  # a busy log has each second many times
        first, cells = cell_at(cells, 0), coded.dictionary
        if not (found := re.search(r"(?<=\d)(?<!\d{3}):\d\d:\d\d(\.\d{1,6})?(?=([^:.,\d].*|)$)", first)):
            return None
        start, end = found.start() - len(first), -len(found[2]) or 2**31
        fraction = re.sub(r"\d", "[0-9]", re.escape(found[1] or ""))
        tail = rf"[^:.,\d].{{{len(found[2]) - 1}}}$" if found[2] else "$"
        if pc.match_substring_regex(cells, rf"(^|\D)\d\d?:[0-5]\d:[0-5]\d{fraction}{tail}").false_count:
            return None
        hours, locals_ = self._each(pc.utf8_replace_slice(cells, start, end, re.sub(r"\d", "0", found[0])))
        parts = (pc.utf8_slice_codeunits(cells, *part) for part in ((start + 1, start + 3), (start + 4, end)))
        seconds = np.dot((60, 1), [np.asarray(part.cast(pa.float64())) for part in parts])
        times = hours + np.rint(seconds * SECOND).astype(np.int64)
        return times.take(coded.indices.to_numpy()) if (locals_ == local).all() else None

    def _parse(self, cell: str) -> tuple[Kind, datetime | timedelta]:
        if self.pattern == "excel":
            seconds = round(quantity(cell.replace(",", "."), in_seconds, "d"))
            return "timestamp", datetime(1899, 12, 30) + timedelta(seconds=seconds)
        if self.pattern:  # strptime passes over a week that has no day
            monday = bool(re.search("%[UVW]", self.pattern)) and not re.search("%[aAuwdj]", self.pattern)
            return "timestamp", datetime.strptime(cell + " 1" * monday, self.pattern + " %u" * monday)
        if re.fullmatch(r"[1-9]\d{0,2}([.,' ]\d{3}){1,4}", cell):
            cell = repr(self.grouped(cell))
        if re.fullmatch(r"(19|20)\d{6}(\d\d){0,3}", cell) and not self.unit:
            with suppress(ValueError):
                return "timestamp", datetime.fromisoformat(f"{cell[:8]}T{cell[8:] or '00'}")
        if _NUMBER.fullmatch(cell):
            kind, each = self._scale(number := Fraction(cell.replace(",", ".")))
            if kind == "timestamp" and not self.unit and re.fullmatch(r"\d[.,]\d{0,5}[eE].*", cell):
                raise ValueError(f"the time {cell!r} has lost digits, as in a spreadsheet; export them all")
            return kind, timedelta(microseconds=int(number * each))
        # fromisoformat takes 10.05 for a twentieth of a second past ten.
        cell = _OTHER_CLOCK.sub(lambda clock: re.sub("[.h]", ":", clock[0]), cell)
        with suppress(ValueError):
            return "timestamp", datetime.fromisoformat(cell)
        if re.fullmatch(r"(?i)-[\d.]+|[\d.,]+ ?(?![ap]m$)[^\W\d]+|[+-]?(nan|inf\w*)", cell):
            return "elapsed time", timedelta(seconds=quantity(cell, in_seconds))
        return self._spelled(cell, clock) if (clock := _CLOCK.search(cell)) else self._date(cell, cell)

    def _scale(self, number: float | Fraction) -> tuple[Kind, Fraction]:
        """What a number of this size is, and the microseconds in each of its units."""
        if self.unit:
            each = Fraction(round(in_seconds(self.unit) * 1e9), 1000)
            return "timestamp" if number >= 10**8 * SECOND / each else "elapsed time", each
        # Unix time in seconds, milliseconds, microseconds or nanoseconds: each is a date only in one of them.
        per_second = next((per for per in (1, 10**3, 10**6) if number < 10**11 * per), 10**9)
        return "number" if number < 10**8 else "timestamp", Fraction(SECOND, per_second)

    def _spelled(self, cell: str, clock: re.Match[str]) -> tuple[Kind, datetime | timedelta]:
        hour, minute, second = (float(part.replace(",", ".")) for part in clock.groups("0")[:3])
        if minute > 59 or second >= 61 or hour > (12 if clock[4] else 24):
            raise ValueError(f"{cell!r} is not a time of day")
        hour = hour % 12 + 12 * (clock[4] in "pP") if clock[4] else hour
        since_midnight = timedelta(hours=hour, minutes=minute, seconds=second)
        day, name = cell[: clock.start()], cell[clock.end() :].strip()
        if not day and not name:
            return "time of day", since_midnight
        if days := re.fullmatch(r"(\d+) days?,? ", day):  # as Python and pandas print a timedelta
            return "elapsed time", timedelta(int(days[1])) + since_midnight
        if year := re.search(r"(?:^| )\d{4}$", name):  # as `date` prints it
            day, name = f"{day} {year[0]}", name[: year.start()]
        moment = self._date(day, cell)[1] + since_midnight
        for local in (moment.replace(tzinfo=self.zone, fold=fold) for fold in (0, 1)):
            if local.tzname() == name:
                return "timestamp", local
        if name and not zone_named(name):
            cure = "set demand.timezone, as in Asia/Kolkata, or demand.time_format if it is no zone"
            raise ValueError(f"the zone {name!r} is unknown or has several meanings; {cure}")
        return "timestamp", moment.replace(tzinfo=zone_named(name))

    def _date(self, day: str, cell: str) -> tuple[Kind, datetime]:
        meant, order = _meanings(day), self.stated_order or self._shown_order
        if "month" in meant and day == cell:
            return "month", meant["month"]
        if re.fullmatch(r"\W*\d\d?-\d\d?-\d\d\D*", day) and not self.stated_order:
            meant = {}  # 24-03-01 may as well start with the year
        if not order and meant.keys() == {"month-first"}:
            raise OtherDateOrder
        if not (found := meant.get("any") or meant.get(order or "day-first")):
            known = f" with the {order.replace('-', ' ')}" if order else ""
            cure = "write it as 2024-03-01 12:00:00, or set demand.time_format"
            raise ValueError(f"{cell!r} is not a round number or a date{known}; {cure}")
        if not order and "any" not in meant:
            self.unsettled.add(found)
            if len(meant) == 1 or "." in day:  # no country puts the month first with dots
                self._shown_order, self.unsettled = "day-first", set()
        return "timestamp", found


@lru_cache(maxsize=2**16)
def _meanings(day: str) -> dict[str, datetime]:
    day = re.sub(r"\b(\d{4})(\d\d)(\d\d)(?!\d)", r"\1 \2 \3", re.sub(r"sept\b", "sep", day.lower()))
    words = " ".join(word for word in re.findall(r"\d+|[^\W\d_]+", day) if not _FILLER.fullmatch(word))
    meant = {}
    for order, forms in _DATES.items():
        for form in (forms.replace("b", "B") if re.search("[a-z]{4}", words) else forms).split("|"):
            with suppress(ValueError):
                meant[order] = datetime.strptime(words, form)
    return meant
