"""Gives each column of a demand table its role: by the user's keys, else its heading, else its values.

Values settle a role only where one column alone can have it. Otherwise the user is asked.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from flexplace.demand.columns import POINT, Columns
from flexplace.demand.headings import CLIENT, USUAL, is_of_requests, is_total, kind_of_time
from flexplace.demand.time_columns import holds_dates, hour_columns, time_columns

Keyed = Mapping[str, tuple[int, ...]]

_ON_A_GRID = re.compile(r"\d{1,8}|\d{8,}0|[^:]*[-/][^:]*|[^:]*:\d\d(:\d0([.,]0+)?)?([^:.,\d].*)?")
"""A round number, a date, or a time in whole tens of seconds."""


@dataclass
class Layout:
    columns: Columns
    time: tuple[int, ...] = ()
    """From the largest part on. A table of one round has none."""
    node: int | None = None
    position: tuple[int, ...] = ()
    """Latitude and longitude, or one column of points."""
    counts: tuple[int, ...] = ()
    """A log has none."""
    headed_by: Literal["", "node", "time", "hour", "destination"] = ""
    """What the headings of the counts are, in a wide table."""
    hours: tuple[int, ...] = ()
    """For counts that are headed by the hour, the microseconds since their row's midnight."""
    labels: dict[str, int] = field(default_factory=dict)
    undecided: list[int] = field(default_factory=list)
    """Columns of a log that start empty, and may yet turn out to count requests."""


def find_layout(
    columns: Columns, stated: Mapping[str, Sequence[str]], labels: Mapping[str, Sequence[str]], is_log: bool
) -> Layout:
    """`stated` has the user's keys for each role, and `labels` the usual headings of any further roles."""
    words = {role: keys[0].lower() for role, keys in stated.items() if len(keys) == 1}
    times = words["time"] if words.get("time") in ("none", "headings") else ""
    special = {"time": bool(times), "requests": words.get("requests") == "none"}
    keyed = {
        role: columns.take(role, *(columns.keyed(role, key) for key in keys))
        for role, keys in stated.items()
        if not special.get(role)
    }
    layout, is_log = Layout(columns), is_log or special["requests"]
    for role, usual in labels.items():
        if (found := keyed[role][0] if role in keyed else columns.headed(usual)) is None:
            raise columns.question(f"no column is headed `{role}`.", role)
        (layout.labels[role],) = columns.take(role, found)
    node = keyed["node"][0] if "node" in keyed else columns.headed(USUAL["node"])
    if not is_log and not keyed.keys() & {"time", "requests"} and _take_rows_of_nodes(layout, node, times):
        return layout
    if not is_log and "requests" not in keyed and columns.headed(USUAL["requests"]) is None:
        hours = hour_columns(columns, node)
        layout.counts, layout.hours = columns.take("requests, by hour", *hours), tuple(hours.values())
    layout.time = () if times else time_columns(columns, keyed.get("time", ()), node)
    if layout.hours:
        dated = (columns.words(i) == "date" or holds_dates(columns, i) for i in layout.time)
        if len(layout.time) != 3 and list(dated) != [True]:
            raise columns.question("it has a column for each hour, so each row needs a date.", "time")
        layout.headed_by = "hour"

    may_be_wide = not is_log and not layout.hours and not keyed.keys() - {"time"}
    headed = [i for i in columns.free() if columns.header[i]]
    of_nodes = [i for i in headed if columns.node_named(columns.header[i])]
    # A node may well be called `site`, or `n`.
    all_nodes = (
        may_be_wide and of_nodes == headed != [] and all(columns.holds_numbers(i, True) for i in headed)
    )
    if not all_nodes and _take_origins(layout, None if node in layout.time else node, keyed):
        if "requests" in keyed:
            layout.counts = keyed["requests"]
        elif not is_log and not layout.hours:
            _take_requests(layout)
    elif may_be_wide and (of_nodes or _all_mistyped(columns, headed)):
        counts = [
            i
            for i in headed
            if i in of_nodes or not (is_total(columns.header[i]) or _is_calendar(columns, i))
        ]
        layout.headed_by, layout.counts = "node", columns.take("requests, by node", *counts)
    else:
        of_text = [i for i in columns.free() if not columns.holds_numbers(i, True)]
        what = "no column is headed `node` or with a node's name."
        raise columns.question(what, "node", *of_text, otherwise=", or else lat_column and lon_column")
    return layout


def _is_calendar(columns: Columns, column: int) -> bool:
    """Such a column repeats a part of the timestamps beside it, and counts nothing."""
    is_part = columns.words(column) in ("year", "month", "week", "weekday", "day", "hour")
    return is_part and any(
        role == "time" and columns.kind_of_time(i) == "timestamp" for i, role in columns.roles.items()
    )


def _all_mistyped(columns: Columns, headed: list[int]) -> bool:
    """Whether it is a wide table of names that are not the network's, each of which will be asked about."""
    return (
        len(headed) > 1
        and all(map(columns.holds_numbers, headed))
        and columns.headed(USUAL["requests"]) is None
    )


def _take_rows_of_nodes(layout: Layout, node: int | None, times: str) -> bool:
    """A table with a row for each node, and a column for each time or for each destination."""
    columns, first = layout.columns, node or 0
    others = [
        i for i in columns.free() if i != first and columns.header[i] and not is_total(columns.header[i])
    ]
    if not others or (times != "headings" and columns.headed(USUAL["time"]) is not None):
        return False
    headings = [columns.header[i] for i in others]
    origins = {columns.node_named(cell) for cell in columns.sample[first] if cell and not is_total(cell)}
    destinations = set(map(columns.node_named, headings))
    is_matrix = None not in origins | destinations
    if times == "none" and not is_matrix:
        return False
    if not times:
        is_outer = node in (0, len(columns.header) - 1)  # Parquet has an index last
        of_nodes = is_outer or (node is None and None not in origins and not columns.holds_numbers(0))
        timed = of_nodes and all(map(kind_of_time, headings))
        if of_nodes and is_matrix and (origins == destinations or columns.words(0) != "node" or not timed):
            what = "its headings are nodes, as in a matrix of sources by destinations, which has no time."
            cure = " to read it as one round, or `time_column: headings` if they are times"
            raise columns.question(what, "time", "none", otherwise=cure)
        if not timed:
            return False
    layout.headed_by = "destination" if times == "none" else "time"
    (layout.node,) = columns.take("node", first)
    layout.counts = columns.take(f"requests, by {layout.headed_by}", *others)
    return True


def _take_origins(layout: Layout, node: int | None, keyed: Keyed) -> bool:
    """The column of nodes, or else those of positions. `node` is the one that is headed so."""
    columns, by_position = layout.columns, bool(keyed.keys() & {"lat", "lon"})
    if node is None and not any(map(columns.node_named, columns.header)):
        node = columns.headed(CLIENT)
    if "node" not in keyed and (by_position or node is None or not columns.share_of_nodes(node)):
        named = [
            i for i in columns.free() if not columns.holds_numbers(i) and columns.share_of_nodes(i) > 0.5
        ]
        if (by_position or not named) and (position := _position(columns, keyed)):
            layout.position = position
            return True
        named = named or [i for i in columns.free() if POINT.match(columns.first(i))]
        if len(named) > 1:
            raise columns.question("several columns hold origins.", "node", *named)
        node = columns.take_by_values("node", named[0])[0] if named else node
    if node is None:
        # The one column that is left, beside any counts.
        requests = columns.headed(USUAL["requests"])
        left = [i for i in columns.free() if i != requests and not columns.is_index(i)]
        if len(left) != 1 or columns.node_named(columns.header[left[0]]):
            return False
        if requests is None and "requests" not in keyed and columns.holds_numbers(left[0], True):
            return False
        node = left[0]
    if POINT.match(columns.first(node)):
        layout.position = columns.take("node", node)
    else:
        (layout.node,) = columns.take("node", node)
    return True


def _position(columns: Columns, keyed: Keyed) -> tuple[int, ...]:
    found = {}
    for role in ("lat", "lon"):
        exact = columns.headed(USUAL[role])
        alike = [i for i in columns.free() if {*columns.words(i).split()} & {*USUAL[role]}]
        found[role] = list(keyed.get(role, alike if exact is None else [exact]))
    if not all(found.values()) and not keyed.keys() & found.keys():
        return ()
    for role, candidates in found.items():
        if len(candidates) != 1:
            raise columns.question(f"no single column is headed `{role}`.", role, *candidates)
    return (*columns.take("lat", *found["lat"]), *columns.take("lon", *found["lon"]))


def _take_requests(layout: Layout) -> None:
    """The column of counts, or none in a log."""
    columns = layout.columns
    headed = columns.headed(USUAL["requests"])
    with_unit = [i for i in columns.free() if is_of_requests(columns.header[i])]
    # In a web log, `request` is the address that was asked for.
    if headed is not None and (columns.words(headed) != "request" or columns.holds_numbers(headed)):
        layout.counts = columns.take("requests", headed)
    elif len(with_unit) == 1:
        layout.counts = columns.take("requests", *with_unit)
    else:
        for i in columns.free():
            is_unnamed = columns.is_index(i) or (not columns.header[i] and any(columns.header))
            is_field = columns.says_other(i) or re.search(r"\b(ms|index|unnamed)\b", columns.words(i))
            if columns.says_count(i) or not (is_unnamed or is_field or _is_calendar(columns, i)):
                if columns.holds_numbers(i):
                    raise columns.question_of_counts(i)
                layout.undecided += [i] * columns.is_empty(i)
        _check_the_log(layout)


def _check_the_log(layout: Layout) -> None:
    """Rows that were grouped have each time and origin once. Their `size` or `id` may then be a count."""
    columns = layout.columns
    times = list(zip(*(columns.sample[i] for i in layout.time), strict=True))
    origins = zip(*(columns.sample[i] for i in layout.position or [layout.node or 0]), strict=True)
    others = [i for i in columns.free() if not (columns.is_index(i) or _is_calendar(columns, i))]
    whole = [i for i in others if all(re.fullmatch(r"[1-9]\d*(\.0)?", cell) for cell in columns.sample[i])]
    if not whole or len(set(zip(times, origins, strict=False))) < len(columns.sample[0]):
        return
    is_gridded = all(_ON_A_GRID.fullmatch(time[-1]) for time in times) or 2 * len(set(times)) <= len(times)
    sizes = [i for i in whole if columns.words(i) in ("size", "length", "")]
    if is_gridded and sizes:
        raise columns.question_of_counts(sizes[0])
    if suspect := sizes or whole * is_gridded:
        columns.notes.append(
            f"warning: no time and origin come twice, as in a table; if {columns.name(suspect[0])!r}"
            f" counts requests, set `requests_column: {columns.key(suspect[0])}`, and otherwise none"
        )
