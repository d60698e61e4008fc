"""What a demand table's headings mean, and which line of a text file holds them."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from flexplace.parsing import limits
from flexplace.parsing.names import Names
from flexplace.parsing.rates import RequestUnit, request_unit
from flexplace.parsing.sheet import DELIMITERS, Row, Sheet, sheets
from flexplace.parsing.table import Table, delimited
from flexplace.parsing.text import TextFile
from flexplace.parsing.times import Clock, Kind, OtherDateOrder
from flexplace.parsing.units import heading, in_seconds
from flexplace.parsing.zones import zone_named

_TIME_ENDINGS = ("utc", "s", "seconds", "ms", "us", "ns", "min")
# Without their spaces, the likeliest first.
USUAL = {
    "time": [
        *("time", "timestamp", "datetime", "round", "ts", "t", "step", "timestep", "epoch", "unixtime"),
        "date",
        *(word + unit for word in ("time", "timestamp") for unit in _TIME_ENDINGS),
    ],
    "node": [
        *("node", "accesspoint", "origin", "source", "src", "nodename", "nodeid"),
        *("pop", "city", "location", "site", "router", "region", "name"),
    ],
    "requests": [
        *("requests", "count", "requestcount", "numrequests", "request", "reqs", "n"),
        *("demand", "hits", "queries", "value", "volume", "totalrequests", "requeststotal", "doccount"),
    ],
    "lat": ["lat", "latitude"],
    "lon": ["lon", "longitude", "lng", "long"],
}
CLIENT = [
    "client",
    "cip",
    "clientip",
    "remoteaddr",
    "remotehost",
    "remoteip",
    "requestremoteip",
    "httprequestremoteip",
    "ip",
]
_UNIT_IN_TITLE = re.compile(r"\b(thousands|millions|per (second|minute|hour)|req/s|[rq]ps)\b", re.IGNORECASE)
_LIKE_A_ZONE = re.compile(r"([A-Z]{1,4}T/?)+|(?i:.*\b(local|standard|eastern|central|mountain|pacific)\b.*)")
TOTALS = ("total", "totals", "sum", "grand total", "all", "summe", "gesamtergebnis", "total general")


class _Line(NamedTuple):
    """One way to split a line."""

    number: int
    cells: list[str]
    delimiter: str


def word(name: str) -> str:
    return heading(name)[0].replace(" ", "")


def column_of(header: Sequence[str], names: Iterable[str]) -> int | None:
    """The column with the first of these headings, whatever the spaces in it."""
    words = [word(cell) for cell in header]
    return next((words.index(name) for name in names if name in words), None)


def is_total(text: str) -> bool:
    return heading(text)[0].rstrip(":") in TOTALS


def kind_of_time(text: str) -> Kind | None:
    clock = Clock()
    try:
        clock.one(text)
    except OtherDateOrder:
        return "timestamp"
    except ValueError:
        return None
    return clock.kind


def _words(name: str) -> tuple[list[str], str]:
    """As `heading`, but `timeMs` has two words, and `req/s` three."""
    words, bracketed = heading(re.sub(r"(?<=[a-z]{2})(?=[A-Z])(?![^(\[]*[)\]])", " ", name))
    return words.replace("/", " per ").split(), bracketed


def time_unit(name: str, alone: bool) -> str:
    """From a heading such as `time_ms` or `time (s)`, and with `alone` from one such as `minute`."""
    words, bracketed = _words(name)
    unit = bracketed or (words[-1] if len(words) > 1 or (alone and words) else "")
    with suppress(ValueError):
        in_seconds(unit)
        return unit
    return ""


def zone_in(name: str) -> str:
    """What seems to name a zone in a heading such as `time (CET)`, `time_utc` or `Time UTC+1`."""
    bracketed = re.search(r"[(\[](?:.*[,;] ?|in )?([^,;]+)[)\]]", name)
    ending = re.search(r"(?i:(?:UTC|GMT) ?[+-][\d:]+|[a-z]+/[\w/]+)$", name)
    last = [word.upper() for word in _words(name)[0] if len(word) > 2]
    for found in (*(bracketed.groups() if bracketed else ()), *([ending[0]] if ending else ()), *last):
        if zone_named(found := found.removesuffix(" time")):
            return found
    return bracketed[1] if bracketed and _LIKE_A_ZONE.fullmatch(bracketed[1]) else ""


def counted_in(name: str) -> str:
    """The unit that ends a heading such as `requests (thousands)`, `viewsPerSecond` or `rps`."""
    words, bracketed = _words(name)
    for start in () if bracketed else range(len(words)):
        with suppress(ValueError):
            if not (unit := " ".join(words[start:])).isdecimal() and request_unit(unit) != RequestUnit():
                return unit
    return bracketed


def is_of_requests(name: str) -> bool:
    """Whether the heading has only words for requests and their unit, as `hits_per_min` has."""
    words = " ".join(_words(name)[0])
    with suppress(ValueError):
        request_unit(words)
        return bool(re.match(r"(requests?|reqs?|queries|hits|count) |[rq]p[sm]$", words))
    return False


def find_table(
    file: TextFile, stated: Mapping[str, Sequence[str]], names: Names, labels: Sequence[str]
) -> Table:
    """`stated` has the user's columns for each role, and `labels` any further roles."""
    with file.open() as text:
        head = "".join(text.readlines(limits.LINE_CHARACTERS)).split("\n")
    splits = {sheet.delimiter: sheet for sheet in sheets(file, head)}
    lines = _lines(splits.values(), with_comments=True)
    filled = _lines(splits.values(), with_comments=False)
    first = min((line.number for line in filled), default=0)
    keys = [key for columns in stated.values() for key in columns]
    headings = [
        [word(key) for key in stated.get(role, ()) if not key.isdecimal()] + usual
        for role, usual in USUAL.items()
    ]

    def usual_header(cells: list[str]) -> list[str] | None:
        """For a file that starts with a row, in the usual order."""
        rest = cells[1 + len(labels) :]
        if not rest or not kind_of_time(cells[0]) or any(key.isdecimal() for key in keys):
            return None
        if labels and len(rest) == 2 and all(re.fullmatch(r"-?\d+([.,]\d+)?", cell) for cell in rest):
            return ["time", *labels, "lat", "lon"]
        if len(rest) > (1 if labels else 2) or names.get(rest[0]) is None:
            return None
        counted = not labels and any(len(line.cells) > 2 for line in filled)
        return ["time", *labels, "node"] + ["requests"] * counted

    def is_header(cells: list[str]) -> bool:
        if len(cells) < 2 or kind_of_time(cells[0]):
            from_pandas = cells == [str(i) for i in range(len(cells))]
            return bool(keys) and len(cells) > 1 and from_pandas
        known = sum(column_of(cells, words) is not None for words in headings)
        nodes = sum(names.get(cell) is not None for cell in cells[1:50])
        node = column_of(cells[: min(2, len(cells) - 1)], USUAL["node"])  # a date may come before it
        times = (
            node is not None
            and (node == 0 or len(cells) > 3)
            and all(map(kind_of_time, cells[node + 1 :][: node + 1]))
        )
        if not times and not known and "timestamp" in map(kind_of_time, cells[:50]):
            return False
        return known > 1 or times or nodes > (0 if known else min(len(cells) - 1, 49) / 2)

    def is_row(cells: list[str]) -> bool:
        kinds = [kind_of_time(cell) for cell in cells[:50]]
        dated = (
            len(cells) > 2 and names.get(cells[0]) is None and set(kinds[1:]) <= {"timestamp", "time of day"}
        )
        return any(kinds) and not dated

    for number, cells, delimiter in filled:
        if number == first and (header := usual_header(cells)):
            file.notes.append(f"{file.name} has no header; read as {', '.join(header)}")
            return delimited(splits[delimiter], number - 1, header)
    for sheet in splits.values():
        if stacked := _stacked_header(sheet):
            return delimited(sheet, *stacked)
    # What a delimiter shows to be a header and a row counts for more than a title of likely words.
    shaped = _of_the_commonest_shape(filled, names)
    top, *below = shaped or [_Line(0, [], " ")]
    if below and top.delimiter != " " and not is_row(top.cells) and is_row(below[0].cells):
        lines = [line for line in lines if line.delimiter != " " or line.number > top.number]
    with_a_time = (
        line for line in lines if line.cells[1:] and column_of(line.cells, headings[0]) is not None
    )
    found = next((line for line in lines if is_header(line.cells)), None) or next(with_a_time, None)
    if not found and not shaped:
        what = f"{filled[0].cells[0][:80]!r} is only one column" if filled else "it is empty"
        cure = "write time,node,requests, or time and a column for each node"
        raise file.error(f"found no header: {what}; {cure}")
    number, cells, delimiter = found or top
    if above := {line.number for line in filled if line.number < number}:
        file.notes.append(f"lines above the header of {file.name}, passed over: {len(above)}")
    if unit := _UNIT_IN_TITLE.search(" ".join(head[: number - 1])):
        cure = "if that is the unit of the counts, demand.requests_unit must say so"
        file.notes.append(f"the title of {file.name} says {unit[0]!r}; {cure}")
    rows = [line for line in filled if line.number > number and line.delimiter == delimiter]
    # R's write.table gives the column of row names no heading.
    are_named = all(head[row.number - 1][0] == '"' or row.cells[0] == str(i) for i, row in enumerate(rows, 1))
    if are_named and delimiter != "," and {len(row.cells) for row in rows} == {len(cells) + 1}:
        cells = ["", *cells]
    if found or not is_row(cells):
        return delimited(splits[delimiter], number, cells)
    file.notes.append(f"{file.name} has no header")
    width = max(len(line.cells) for line in filled if line.delimiter == delimiter)
    return delimited(splits[delimiter], number - 1, [""] * width)


def _stacked_header(sheet: Sheet) -> Row | None:
    """pandas gives each level of its columns a line, and then the names of its index a line of their own."""
    rows = [cells for _, cells in sheet.sample]
    at = next((at for at, cells in enumerate(rows) if len(cells) != len(rows[0])), 0)
    if at < 2 or not rows[at + 1 :] or sheet.delimiter == " ":
        return None
    (line, index), levels = sheet.sample[at], rows[:at]
    is_padded = sheet.lines[line - 1].count(sheet.delimiter) == len(levels[0]) - 1
    if not is_padded or not all(index) or any(map(kind_of_time, [*index, *(cells[0] for cells in levels)])):
        return None
    if (
        any(any(cells[1 : len(index)]) for cells in levels)
        or column_of(index, USUAL["time"] + USUAL["node"]) is None
    ):
        return None
    # Above names or times, a level that is the same in all columns tells none of them apart.
    names = [cells[len(index) :] for cells in levels]
    telling = [level for level in names if len(set(level)) > 1 or not levels[-1][0]] or names
    return line, index + [" ".join(parts).strip() for parts in zip(*telling, strict=True)]


def _lines(splits: Iterable[Sheet], with_comments: bool) -> list[_Line]:
    """Each line at each delimiter that it holds. A title has spaces too, so they come last."""
    found = []
    for sheet in splits:
        for number, cells in sheet.sample + (sheet.comments if with_comments else []):
            held = [each for each in DELIMITERS.strip(" ") if each in sheet.lines[number - 1]]
            if sheet.delimiter in (held or " "):
                found.append(_Line(number, cells, sheet.delimiter))
    return sorted(found, key=lambda line: (line.delimiter == " ", line.number, line.delimiter != ","))


def _of_the_commonest_shape(lines: list[_Line], names: Names) -> list[_Line]:
    shapes = Counter((delimiter, len(cells)) for _, cells, delimiter in lines if len(cells) > 1)
    delimiter, width = max(shapes, key=shapes.__getitem__, default=("", 0))

    def fits(cells: list[str]) -> bool:
        """A row whose last cells are empty is short, but unlike a title it holds a node or a timestamp."""
        return len(cells) >= width or any(
            names.get(cell) or kind_of_time(cell) == "timestamp" for cell in cells[:3]
        )

    return [line for line in lines if line.delimiter == delimiter and fits(line.cells)]
