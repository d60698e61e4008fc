"""A value for each pair of nodes, with names above it, beside it, both or neither."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

from flexplace.parsing.names import folded
from flexplace.parsing.sheet import Sheet
from flexplace.parsing.units import heading, is_missing
from flexplace.topology.draft import Draft, Place
from flexplace.topology.formats.rows import Table, is_number, is_value, margin_of, name_in
from flexplace.topology.headings import ROUGH, meaning_of, measure_of, measures_in, says_round_trip

_MOST_TITLES = 10
_WIDEST_LINK = 4
_SUMMARIES = frozenset(("total", "sum", "average", "avg", "mean", "median", "min", "max"))
_NO_LINK = re.compile(r"-.*|\+?(?:inf(?:inity)?|[0.,]+(?:e[-+]?\d+)? ?[a-z]*)", re.IGNORECASE)
_OTHER_SUBJECT = re.compile(r"(?<![a-z])(?:weight|cost|demand|traffic|request|loss|jitter)(?=s?(?![a-z]))")

Cell = tuple[str, str, object, Place]
"""Its row's node, its column's node and its value."""


@dataclass(frozen=True)
class Matrix(Table):
    """Its header has the names above the columns, if any."""

    margin: int
    width: int
    labelled: bool
    """Each row starts with its name."""
    corner: str | None = None


def find_matrix(sheets: list[Sheet], stated: bool, header_line: int | None) -> Matrix | None:
    """Unless the user has `stated` that it is one, its names or its diagonal must show it.

    Where a line can be a header of links, only names on both sides do, and none below that line.
    """
    candidates = [
        (matrix, body)
        for sheet in sheets
        for matrix, body in _candidates(sheet)
        if header_line is None or (matrix.corner is not None and matrix.top <= header_line)
    ]
    # Names that are numbers pass for values, so the readings with more names come first.
    candidates.sort(key=lambda found: (not found[0].header, not found[0].labelled))
    for matrix, body in candidates:
        if _shows_itself(matrix, body, stated):
            return matrix
    for matrix, body in candidates if stated else ():
        by_name = not is_number(body[0][0]) or matrix.corner == ""
        if by_name if matrix.labelled else _is_square(matrix, body):
            return matrix
    return None


def _candidates(sheet: Sheet) -> Iterator[tuple[Matrix, list[list[str]]]]:
    rows = sheet.sample
    for at in range(min(len(rows), _MOST_TITLES)):
        margin, first = margin_of(rows[at:]), rows[at][0]
        margin += at > 0 and _are_numbered(rows[at - 1][1], [cells for _, cells in rows[at:]])
        body = [cells[margin:] for _, cells in rows[at:]]
        filled = [cell for cells in body[:_MOST_TITLES] for cell in cells[1:] if not is_missing(cell)]
        if not all(map(is_value, body[0][1:2])) or sum(map(is_number, filled)) <= 0.6 * len(filled):
            continue
        width = max(map(len, body))
        if any(len(cells) >= width and is_value(cells[-1]) for _, cells in rows[: max(0, at - 1)]):
            break  # titles are over
        top, above = (rows[at - 1][0], rows[at - 1][1][margin:]) if at else (first, [])
        if len(above) >= width and not is_number(above[0]):
            yield Matrix(sheet, top, above[1:], margin, len(above) - 1, True, above[0]), body
        if len(above) == width - 1 > 1:
            yield Matrix(sheet, top, above, margin, len(above), True), body
        if len(above) == width and not all(map(is_value, above)):
            yield Matrix(sheet, top, above, margin, width, False), body
        if all(len(cells) < max(2, width - 1) for _, cells in rows[:at]):
            labelled = not all(is_value(cells[0]) for cells in body)
            yield Matrix(sheet, first, [], margin, width - labelled, labelled), body


def _are_numbered(header: list[str], rows: list[list[str]]) -> bool:
    """Whether the rows' names follow their numbers, as pandas and R write them under an empty heading."""
    counted = any(all(row[0] == str(at) for at, row in enumerate(rows, first)) for first in (0, 1))
    return counted and not header[0] and all(row[1:] and not is_value(row[1]) for row in rows)


def _is_square(matrix: Matrix, body: list[list[str]]) -> bool:
    return len(body) == matrix.width > 1 if matrix.sheet.is_whole else len(body) <= matrix.width


def _shows_itself(matrix: Matrix, body: list[list[str]], stated: bool) -> bool:
    if matrix.header and matrix.labelled:
        names, labels = {folded(_name(n)) for n in matrix.header}, {folded(_name(row[0])) for row in body}
        shared = len(names & labels)
        if len(labels) < len(body) or 2 * shared <= max(2, min(len(names), len(labels))):
            return False
        if matrix.corner is not None and is_missing(matrix.corner) and all(map(is_value, names)):
            return labels <= names | _SUMMARIES and _are_names(matrix, body)
        # A row of numbers with no corner may be a link, or counts.
        if matrix.corner is not None or not all(map(is_value, names)):
            return True
    if not _is_square(matrix, body):
        return False
    values = [[_rough(cell) for cell in cells[matrix.labelled :]] + [0] * matrix.width for cells in body]
    diagonal = [row[at] for at, row in enumerate(values)]
    mirrored = [(values[a][b], values[b][a]) for a, b in combinations(range(len(values)), 2)]
    if any(diagonal):  # a ping to itself
        least = all(own == min(filter(None, row)) for own, row in zip(diagonal, values, strict=True) if own)
        return (
            least
            and all(abs(a - b) <= 0.1 * max(a, b) for a, b in mirrored)
            and max(diagonal) < min(map(min, mirrored))
        )
    symmetric = all(a == b for a, b in mirrored)
    if not (stated or symmetric or matrix.header or matrix.labelled or matrix.width > _WIDEST_LINK):
        raise matrix.sheet.file.error(
            "it can be a matrix, or a link to a row; set `layout: matrix` or `layout: links` under `topology`"
        )
    return symmetric or not any(map(meaning_of, matrix.header))


def _are_names(matrix: Matrix, body: list[list[str]]) -> bool:
    """Of numbers beside an empty corner, where values would mirror the first column just as names do."""
    if not all(name.isdecimal() for name in matrix.header):
        return False
    counted = any(matrix.header == [str(at + first) for at in range(matrix.width)] for first in (0, 1))
    if counted or any(is_number(cells[at]) for at, cells in enumerate(body, 1) if cells[at:]):
        return True
    raise matrix.sheet.file.error(
        "this row can hold values, or numbers that name nodes; start it with 0, or with a word",
        matrix.top,
    )


def _rough(cell: str) -> float:
    """Near enough to compare a matrix with its mirror."""
    digits = re.match(r"\d+(?:\.\d*)?(?:[eE][-+]?\d+)?", cell.replace(",", "."))
    return float(digits[0]) if digits else 0


def _name(cell: str) -> str:
    """Markdown has names in bold."""
    return name_in(cell.removeprefix("**").removesuffix("**"))


def read_matrix(draft: Draft, matrix: Matrix) -> None:
    start = matrix.margin + matrix.labelled
    height = sum(1 for line in matrix.lines if line.strip(" \t,;"))
    draft.check_size(max(height, matrix.width), height * (matrix.width - 1))
    rows = matrix.take(draft, [""] * (start + matrix.width))
    labels = [_name(cells[matrix.margin]) for _, cells in rows] if matrix.labelled else []
    values = [(line, cells[start:]) for line, cells in rows]
    add_matrix(draft, cells_of(draft, [*map(_name, matrix.header)], labels, values), matrix.corner or "")


def cells_of(
    draft: Draft, names: list[str], labels: list[str], rows: Sequence[tuple[Place, Sequence[object]]]
) -> list[Cell]:
    """`names` stand above the columns and `labels` beside the rows. Either may be empty, or both."""
    if len(rows) != (width := len(rows[0][1])) and not (names and labels):
        raise draft.error(
            f"a matrix of {width} columns needs as many rows, not {len(rows)}; is it cut short?"
        )
    for listed in (names, labels):
        if repeated := [name for name, uses in Counter(listed).items() if name and uses > 1]:
            raise draft.error(f"the matrix names {repeated[0]!r} twice; keep only one")
    if not names and not labels:
        draft.say("the matrix has no names; its nodes are numbered from 0")
    names = names or labels or [str(at) for at in range(width)]
    spelt = {folded(name): name for name in names}
    labels = [label if label in names else spelt.get(folded(label), label) for label in labels] or names
    sums = {name for name in (*names, *labels) if name.lower() in _SUMMARIES}
    draft.note("rows and columns of sums or means, not read", sorted(sums))
    draft.note("nodes with a row or a column, but not both", sorted((set(names) ^ set(labels)) - sums - {""}))
    return [
        (a, b, value, place)
        for a, (place, values) in zip(labels, rows, strict=True)
        for b, value in zip(names, values, strict=True)
        if (b or value) and not {a, b} & sums
    ]


def add_matrix(draft: Draft, cells: list[Cell], corner: str = "") -> None:
    draft.form, draft.both_ways = "a matrix", True
    for a, b, _, place in cells:
        draft.meet(a, b, place=place)
    given = [cell for cell in cells if not is_missing(cell[2])]
    links = [cell for cell in given if not _NO_LINK.fullmatch(str(cell[2]))]
    numbers = [value for _, _, value, _ in links if not isinstance(value, dict)]
    key = _subject(draft, corner, numbers) if numbers else ""
    for a, b, value, place in links:
        draft.add_link(a, b, value if isinstance(value, dict) else {key: value}, place)
    every, linked = ({(min(a, b), max(a, b)) for a, b, _, _ in some if a != b} for some in (given, links))
    draft.note("pairs whose value is 0, negative or infinite, read as no link", sorted(every - linked))


def _subject(draft: Draft, corner: str, values: list[object]) -> str:
    """The attribute that the values stand for, by the matrix's corner, its titles or the file's name."""
    draft.remarks.insert(0, corner)
    captions, corner = [*draft.remarks, draft.file.path.name], corner if meaning_of(corner) else ""
    if draft.settings.latency_key is not None:
        return f"{draft.settings.latency_key} ({heading(corner)[1]})".removesuffix(" ()")
    measure = next((found[0] for caption in captions if len(found := measures_in(caption)) == 1), None)
    if measure in ROUGH:
        return f"matrix of {measure}"  # in which 0 is a value, so it cannot say where the links are
    if not corner and measure is None:
        if other := _OTHER_SUBJECT.search(" ".join(captions).lower()):
            return other[0]
        if all(_rough(str(value)) == 1 for value in values):
            return "adjacency"
    key = corner or measure or "latency"
    if measure_of(key) != "latency" or says_round_trip(key) or (said := draft.round_trip_remark(key)) is None:
        return key
    if said:
        draft.say(f"{said!r} speaks of round trips; if that is wrong, set topology.round_trip to false")
        return f"round-trip {key}"
    draft.say(
        "warning: the matrix was read as one-way latencies, but most that are published hold round-trip"
        " times; set topology.round_trip to true or false"
    )
    return key
