"""Finds the columns of a time, which may be several, and reads them as one."""

import re
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flexplace.demand.columns import Columns
from flexplace.demand.headings import USUAL, word
from flexplace.demand.rounds import DAY, HOUR
from flexplace.parsing.table import cell_at, mapped, text
from flexplace.parsing.times import SECOND, Clock, Times
from flexplace.parsing.zones import zone_named

_DATE_PARTS = [["year", "yr"], ["month", "mon"], ["day", "dayofmonth"]]
_CLOCK_PARTS = [["hour", "hr", "hourofday", "hh"], ["minute", "min", "mm"], ["second", "sec"]]
_TIME_WORD = re.compile(
    r"\b(time\w*|round|slot|step|tick|interval|period|epoch|second|minute|hour|day|week)s?\b"
)
_DURATION = re.compile(r"\b(response|service|processing|request|wait|upstream) time|time taken")
_HOUR = re.compile(r"(?!.*\b(per|peak)\b).*\b(hour|hr)\b")
_CALENDAR = ["year", "yr", "month", "week", "weekday", "dayofweek", "dow"]
_OF_A_YEAR = ("week", "period")
_BARE_CLOCK = re.compile(r"([01]\d|2[0-3])[0-5]\d")
_OF_12_HOURS = re.compile(r"(?:^| )(0?[1-9]|1[0-2])(:\d\d){0,2}$")
_SPAN = re.compile(r"\s*(\d\d?:\d\d)[-\u2013](\d\d?:\d\d)\s*")
_YEAR_OR_MONTH = re.compile(r"\s*(19|20)\d\d(\.0|[-/] ?(\d\d?|[A-Za-z]+))?\s*")
_HOUR_HEADING = re.compile(
    r"(?i)(?:h|he|hr|hour|x)?[ _]?(\d\d?(?::\d\d){0,2}(?: ?[ap]m| ?h)?)(?: ?- ?\d\d?:\d\d)?"
)
_LIKELIEST = ("timestamp", "time of day", "elapsed time")
_CLOCK = (("an hour", 24, 3600), ("a minute", 59, 60), ("a second", 60.999999, 1))


def time_columns(columns: Columns, stated: tuple[int, ...], node: int | None) -> tuple[int, ...]:
    """A time of day takes the date beside it, and a date the time of day."""
    if len(stated) > 1:
        return stated
    in_parts, clock = _parts(columns, _DATE_PARTS), _parts(columns, _CLOCK_PARTS)
    hours = [i for i in columns.free() if _HOUR.match(columns.words(i)) and _holds_hours(columns, i)]
    if (month := columns.headed(["month"])) is not None and columns.kind_of_time(month) == "month":
        in_parts = (month, *_parts(columns, _DATE_PARTS[2:]))
    day = _parts(columns, [["date", "day"]])
    is_dated = len(in_parts) == 3 or (len(in_parts) == 2 and (in_parts[0] == month or not day + clock))
    date = in_parts if is_dated else day
    time = (
        stated
        or _parts(columns, [USUAL["time"]])
        or (
            date
            if len(date) == 3 or (is_dated and not _hinted(columns, set(columns.free()) - {*date, *clock}))
            else ()
        )
        or _by_values(columns, node, date + clock)
    )
    first, date = time[0], () if date == time else date
    clock = clock if clock and columns.holds_numbers(clock[0]) else clock[:1]
    if first in clock[:1] or _holds_times_of_day(columns, first):
        dates = tuple(i for i in columns.free() if holds_dates(columns, i))
        time = (*(date or dates * (len(dates) == 1)), *(clock if first in clock else time))
    elif (
        (is_dated and time == in_parts)
        or holds_dates(columns, first)
        or columns.words(first) in ("day", "date")
    ):
        beside = () if stated else tuple(i for i in columns.free() if _holds_times_of_day(columns, i))
        if len(beside) > 1 and not clock:
            pairs = (f"[{', '.join(map(columns.key, (*time, i)))}]" for i in beside)
            raise columns.question("several columns hold a time of day.", "time", *pairs)
        time += clock or beside or (tuple(hours) if len(hours) == 1 and not stated else ())
    elif len(date) == 1 and not stated and columns.holds_numbers(first):
        both = f"{columns.name(date[0])!r} or {columns.name(first)!r} can be the time."
        cure = f", or `time_column: [{columns.key(date[0])}, {columns.key(first)}]` for a date and an hour"
        raise columns.question(both, "time", *date, first, otherwise=cure)
    hour = next((i for i in time if i in clock[:1]), time[-1])
    is_clock = hour in clock or ":" in columns.first(hour)
    if not stated and is_clock and all(map(_OF_12_HOURS.search, columns.sample[hour])):
        time += tuple(i for i in columns.free() if i != node and _holds_halves_of_day(columns.sample[i]))[:1]
    columns.take("time", *time)
    if not stated:
        _check_the_rest(columns, time, node)
    return time


def _check_the_rest(columns: Columns, time: tuple[int, ...], node: int | None) -> None:
    """Looks among the other columns for a part of the time, or a likelier time."""
    first, name = time[0], columns.name(time[0])
    others = [i for i in columns.free() if i != node and not columns.node_named(columns.header[i])]
    if (zones := columns.headed(["timezone", "tz", "utcoffset"])) is not None:
        keys = ", ".join(map(columns.key, (*time, zones)))
        columns.notes.append(
            f"warning: if the times are local to {columns.name(zones)!r}, set `time_column: [{keys}]`"
        )
    if columns.kind_of_time(first) == "number" and len(time) < 3:
        larger = columns.headed(_CALENDAR)
        year = columns.headed(_DATE_PARTS[0])
        starts_anew = year is not None and len(set(columns.sample[year])) > 1 and name.lower() in _OF_A_YEAR
        if larger is not None and (starts_anew or columns.words(first) in ("day", "hour", "hr")):
            parts = ", ".join(map(columns.key, (larger, *time)))
            cure = f" to go without it, or `time_column: [{parts}]` with a time_format"
            what = f"{columns.name(larger)!r} may be a part of the time."
            raise columns.question(what, "time", first, otherwise=cure)
        cells = columns.sample[first]
        if all(map(_BARE_CLOCK.fullmatch, cells)) and min(cells) < "1000" and max(cells) >= "0100":
            columns.notes.append(
                f"warning: {max(cells)} under {name!r} was read as a number; if it is a time of day,"
                f" set `time_column: {columns.key(first)}, time_format: '%H%M'`"
            )
    if len(time) < 3 and columns.kind_of_time(first) in ("number", "elapsed time", "time of day"):
        for i in others:
            may_count = (
                re.fullmatch(r"[\d.,]+", columns.first(i)) and word(columns.header[i]) not in USUAL["time"]
            )
            if columns.kind_of_time(i) == "timestamp" and not may_count:
                columns.notes.append(
                    f"warning: times were taken from {name!r}, although"
                    f" {columns.name(i)!r} holds timestamps; demand.time_column settles which"
                )


def may_be_hours(columns: Columns, column: int) -> bool:
    return _holds_hours(columns, column) or bool(_TIME_WORD.search(columns.words(column)))


def _holds_halves_of_day(cells: Sequence[str]) -> bool:
    return {cell.strip().lower() for cell in cells} in ({"am"}, {"pm"}, {"am", "pm"})


def _holds_hours(columns: Columns, column: int) -> bool:
    return all(re.fullmatch(r"([01]?\d|2[0-4])(\.0)?", cell) for cell in columns.sample[column])


def _parts(columns: Columns, headings: Sequence[Sequence[str]]) -> tuple[int, ...]:
    """The column for each part, up to the first that is missing."""
    found = []
    for usual in headings:
        part = columns.headed(usual, "time")
        if part is None or (usual is not USUAL["time"] and columns.node_named(columns.header[part])):
            break
        found.append(part)
    return tuple(found)


def holds_dates(columns: Columns, column: int) -> bool:
    but_midnight = (re.sub(r"(?<![\d:])00:00(:00(\.0+)?)?", "", cell) for cell in columns.sample[column])
    timed = any(re.search(r"(?<![\d+-])\d\d?[:h]\d|^\d{9}", cell) for cell in but_midnight)
    return not timed and columns.kind_of_time(column) == "timestamp"


def _holds_times_of_day(columns: Columns, column: int) -> bool:
    first = next(filter(None, columns.sample[column]), "")
    return (
        bool(re.match(r"(?i)\d\d?([:h]\d\d|h$| ?[ap]m)", first))
        and columns.kind_of_time(column) != "timestamp"
    )


def _hinted(columns: Columns, among: Iterable[int]) -> list[int]:
    return [
        i for i in among if _TIME_WORD.search(columns.words(i)) and not _DURATION.search(columns.words(i))
    ]


def _by_values(columns: Columns, node: int | None, parts: tuple[int, ...]) -> tuple[int, ...]:
    """The one column of timestamps; failing any, of times of day, of elapsed times, or of numbers."""
    taken = (node, columns.headed(USUAL["requests"]), *parts[1:])
    free = [i for i in columns.free() if i not in taken and not columns.node_named(columns.header[i])]
    hinted = _hinted(columns, free)
    others = [
        i for i in free if columns.holds_numbers(i) and (columns.says_other(i) or columns.says_count(i))
    ]
    kinds = {i: columns.kind_of_time(i) for i in free if i in hinted or i not in others}
    likeliest = next((kind for kind in _LIKELIEST if kind in kinds.values()), "number")
    if likeliest == "number" and "month" in kinds.values() and "number" not in map(kinds.get, hinted):
        likeliest = "month"
    found = [i for i in kinds if kinds[i] == likeliest]
    settled = len(found) == 1
    if likeliest == "number":
        # Any column may hold numbers, so it takes a hint in the heading, or the first place.
        is_wide = node is None and any(map(columns.node_named, columns.header))
        if hinted := [i for i in found if i in hinted]:
            found, settled = hinted, len(hinted) == 1
        else:  # in a wide table a row's number is its round, but in a long one it is only an index
            settled = found[:1] == [0] and (is_wide or (settled and not columns.is_index(0)))
    if not settled:
        cure = "; none reads it all as one round"
        raise columns.question("no column is headed `time`.", "time", *found, otherwise=cure)
    return columns.take_by_values("time", found[0])


def hour_columns(columns: Columns, node: int | None) -> dict[int, int]:
    """The microseconds since midnight of each column, in a table that has one for each hour or the like."""
    headings = {i: _HOUR_HEADING.fullmatch(columns.header[i]) for i in columns.free()}
    written = {i: found[1] for i, found in headings.items() if found}
    try:
        times = [_part(*_CLOCK[0], cell) for cell in written.values()]
    except ValueError:
        return {}
    # A number says less than 10:00 or `hour 10` does, so it takes all of a day's. And it may be a node.
    names = [columns.header[i] for i in written]
    if len(names) != 24 and any(re.fullmatch(r"(?i)[hx]?e?[ _]?\d+", name) for name in names):
        return {}
    if any(map(columns.node_named, names)) and (node is None or columns.words(node) != "node"):
        return {}
    if len(times) < 2 or len(set(times)) < len(times):
        return {}
    # A row's columns all belong to its date, so those that run up to midnight are headed by their ends.
    if not times[-1] and len(times) > 2 and times[0] < times[1]:
        times[-1] = DAY
    early = min(times) if max(times) == DAY and min(times) <= HOUR else 0
    if early:
        columns.notes.append("the columns run up to midnight, so each heading was read as its span's end")
    return {i: time - early for i, time in zip(written, times, strict=True)}


def read_times(clock: Clock, columns: list[pa.Array], headings: Sequence[str], pattern: str | None) -> Times:
    """A date, or year, month and day; then a time of day, or hour, minute and second. Raises ValueError."""
    if columns[1:] and _holds_halves_of_day([cell_at(columns[-1], 0)]):
        *columns, half = map(text, columns)
        headings = headings[:-1]
        hour = next((at for at, name in enumerate(headings) if name in _CLOCK_PARTS[0]), -1)
        columns[hour] = pc.binary_join_element_wise(columns[hour], half, " ")
    date, *rest = map(text, columns) if len(columns) > 1 else columns
    clock.pattern = None if pa.types.is_temporal(date.type) else pattern
    if "month" in "".join(headings[:1]) and not pattern and re.fullmatch(r"(19|20)\d{4}", cell_at(date, 0)):
        date = pc.utf8_replace_slice(text(date), 4, 4, "-")
    if rest and pattern not in (None, "excel"):
        return clock.read(pc.binary_join_element_wise(date, *rest, " "))
    # A year takes its month, and a month its day.
    while rest and headings[0] != "day" and _YEAR_OR_MONTH.fullmatch(cell_at(date, 0)):
        if headings[-len(rest)] in _CLOCK_PARTS[0]:
            raise ValueError("the hour has no day to go with; add that column to demand.time_column")
        parts = (pc.replace_substring(cells, ".0", "") for cells in (date, rest.pop(0)))
        date = pc.binary_join_element_wise(*parts, "-")
    is_a_date = headings[0] not in _CLOCK_PARTS[0] if rest else "date" in headings and not clock.unit
    if is_a_date and not pattern and re.fullmatch(r"\s*([2-9]|[1-9]\d)\d{4}\s*", first := cell_at(date, 0)):
        cure = "set demand.time_format to excel if it is a spreadsheet's, or else to its pattern"
        raise ValueError(f"{first!r} is not a date as it stands; {cure}")
    if not rest:
        return clock.read(date)
    is_counted, rest[0] = re.fullmatch(r"\s*\d{1,6}\s*", cell_at(date, 0)), _starts(rest[0])
    if zone_named(cell_at(rest[0], 0)):
        return clock.read(pc.binary_join_element_wise(date, *rest, " "))
    has_minutes = headings[-1] in _CLOCK_PARTS[1] + _CLOCK_PARTS[2] and bool(rest[1:])
    if not (is_counted or has_minutes) and re.search(r"(?i):|\d[.h]\d\d\b|[ap]m", cell_at(rest[0], 0)):
        if ":" in cell_at(date, 0):  # a date that was stored as a timestamp brings its midnight along
            date = pc.replace_substring_regex(date, r"[ T]00:00(:00(\.0+)?)?$", "")
        return clock.read(pc.binary_join_element_wise(date, *rest, " "))
    # Before an hour, a small number counts days; before a minute, hours.
    skipped = int(headings[0] in ("hour", "hr"))
    if is_counted and pattern is None:
        clock.unit = "h" if skipped else "d"
    times, local = clock.read(date)
    times = times - times % DAY * local  # a column of timestamps may only start with midnights
    for cells, limit in zip(rest, _CLOCK[skipped:], strict=False):
        times = times + mapped(cells, partial(_part, *limit), {}).astype(np.int64)
    return times, local


def _starts(cells: pa.Array) -> pa.Array:
    """08:00-09:00 counts at its start, unless the ends that are not later show them all to be offsets."""
    if not _SPAN.fullmatch(cells[0].as_py()):
        return cells
    spans = filter(None, map(_SPAN.fullmatch, cells.unique().to_pylist()))
    if any("00:00" < span[2].zfill(5) <= span[1].zfill(5) for span in spans):
        return cells
    return pc.replace_substring_regex(cells, "[-\u2013].*", "")


def _part(name: str, most: float, seconds: int, cell: str) -> int:
    if seconds == 3600 and re.search(r"(?i):|[ap]m", cell):
        return Clock(kind="time of day").one(cell)[0]
    number = re.fullmatch(r"\s*(\d\d?(\.\d+)?) ?h?\s*", cell)
    if not number or float(number[1]) > most:
        raise ValueError(
            f"{cell[:80]!r} is not {name} from 0 to {int(most)}; mend it, or set demand.time_format"
        )
    return round(float(number[1]) * seconds * SECOND)
