"""Warns where a column that was not read may be the one that is meant, or a part of it."""

import re
from collections import Counter
from collections.abc import Collection, Iterator

from flexplace.demand.layouts import Layout
from flexplace.demand.time_columns import holds_dates, may_be_hours
from flexplace.parsing.names import some

_DESTINATION = re.compile(r"\b(dst|dest|destination|target|to)\b")


def doubts(layout: Layout, keyed: Collection[str]) -> Iterator[str]:
    """A role that the user has `keyed` is beyond doubt."""
    if layout.headed_by == "node":
        uses = Counter(layout.columns.header[i] for i in layout.counts)
        if twice := [name for name in uses if uses[name] > 1]:
            yield f"warning: columns with the same heading were added up: {some(twice)}"
    elif layout.counts and not layout.headed_by and "requests" not in keyed:
        yield from _other_counts(layout)
    if layout.node is not None and "node" not in keyed:
        yield from _other_origins(layout, layout.node)
    if layout.time and "time" not in keyed:
        yield from _parts_of_the_time(layout)


def _other_counts(layout: Layout) -> Iterator[str]:
    """`count`, `n` and `value` do not say of what, and beside `sum` a count is one of rows."""
    columns, (taken,) = layout.columns, layout.counts
    words = columns.words(taken)
    is_vague = not re.search("req|hits|queries|demand", words)
    for i in filter(columns.holds_numbers, columns.free()):
        is_its_sum = columns.words(i) == words.replace("count", "sum") != words
        if is_its_sum or (is_vague and re.search(r"\b(requests|reqs|hits)\b", columns.words(i))):
            yield (
                f"warning: requests were taken from {columns.name(taken)!r}; if they are under"
                f" {columns.name(i)!r}, set `requests_column: {columns.key(i)}`"
            )


def _other_origins(layout: Layout, taken: int) -> Iterator[str]:
    columns = layout.columns
    for i in columns.free():
        differs = columns.sample[i] != columns.sample[taken] and not columns.holds_numbers(i)
        if differs and columns.share_of_nodes(i) > 0.5 and not _DESTINATION.search(columns.words(i)):
            yield (
                f"warning: origins were taken from {columns.name(taken)!r}; if they are under"
                f" {columns.name(i)!r}, set `node_column: {columns.key(i)}`"
            )


def _parts_of_the_time(layout: Layout) -> Iterator[str]:
    """A table has each time and origin once, unless some other column splits it further."""
    columns, (first, *rest) = layout.columns, layout.time
    origin = layout.position if layout.node is None else (layout.node,)
    entries = list(zip(*(columns.sample[i] for i in (*layout.time, *origin)), strict=True))
    is_date = not rest and (holds_dates(columns, first) or columns.kind_of_time(first) == "month")
    distinct, others = len(set(entries)), []
    for i in columns.free():
        cells = columns.sample[i]
        if columns.says_count(i) or columns.says_other(i) or columns.is_index(i):
            continue
        if len(set(zip(entries, cells, strict=True))) == distinct:
            continue
        if is_date and may_be_hours(columns, i):
            yield (
                f"warning: rows of one date were added up, whatever their {columns.name(i)!r}; if that"
                f" is the hour, set `time_column: [{columns.key(first)}, {columns.key(i)}]`"
            )
        elif layout.counts and 2 * len(set(cells)) <= len(cells):  # a measure would seldom repeat so
            others.append(repr(columns.name(i)))
    if others:
        yield (
            f"warning: rows of one time were added up, whatever their {some(others)}; if that is a part of"
            " the time, list all parts under demand.time_column, or else name there the time alone"
        )
