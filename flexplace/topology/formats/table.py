"""Delimited text: finds the table in it, and reads one that has a link to a row."""

import csv
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from operator import itemgetter
from statistics import mode

from flexplace.errors import InputError
from flexplace.parsing import kinds
from flexplace.parsing.names import folded, some
from flexplace.parsing.sheet import Row, Sheet, sheets
from flexplace.parsing.units import is_missing
from flexplace.topology.draft import Draft, filled_lines
from flexplace.topology.extent import check_extent
from flexplace.topology.formats.lines import bare_numbers
from flexplace.topology.formats.matrix import find_matrix, read_matrix
from flexplace.topology.formats.rivals import rivals
from flexplace.topology.formats.rows import Table, is_number, is_value, margin_of, name_in
from flexplace.topology.headings import ends_among, is_unit, meaning_of, measure_of, unit_for

Ends = tuple[int, int]


def read_table(draft: Draft, text: str) -> None:
    splits, settings = sheets(draft.file, text.split("\n")), draft.settings
    layout = settings.layout or ("links" if settings.source_key is not None else None)
    table = next(_under_header(splits), None)
    kind, hint = kinds.seems(text), kinds.hint(text, "topology")
    timed = kind is kinds.TIMED_TABLE
    # A header outweighs a doubtful kind, and so do the user's keys.
    if kind and hint and (kind.is_sure or not (timed or table or layout or settings.latency_key)):
        raise draft.error(hint)
    sure = table and not layout and (_names_ends(table.header) or any(map(_names_measure, table.header[2:])))
    header_line = table.top if table and sure else None
    if layout != "links" and (matrix := find_matrix(splits, layout == "matrix", header_line)):
        return read_matrix(draft, matrix)
    if layout == "matrix":
        raise draft.error(
            "topology.layout is matrix, but it has neither a square of numbers nor named rows and columns"
        )
    if not (table := table or _by_its_rows(splits, settings.source_key is not None)):
        raise draft.error(
            f"{hint or 'it seems to be plain text'}. It starts {text.strip()[:60]!r}, and a topology is GML,"
            " GraphML, JSON, SNDlib, Repetita, Rocketfuel, a matrix, or a table of source,target,latency_ms"
        )
    _read_links(draft, table)
    if timed and not settings.latency_key and not any(map(meaning_of, draft.columns)):
        draft.say("warning: it has times or demands, and no measure of a link; is it a demand trace?")
    return None


def _under_header(splits: list[Sheet]) -> Iterator[Table]:
    """Tables whose header names the ends or a measure, the surest first. Titles may stand above it."""
    for by_ends in (True, False):
        for sheet in splits:
            rows = [cells for _, cells in sheet.sample]
            for at, (line, header) in enumerate(sheet.sample):
                measured = header[2:] and _names_measure(header[2]) and not any(map(meaning_of, header[:2]))
                ends = ends_among(header) if by_ends else (0, 1) if measured else None
                if not ends or any(map(is_number, header[2:3])):
                    continue
                below = rows[at + 1 :]
                # A sentence has words between spaces too, and nodes may be called a and b.
                fits = sheet.delimiter != " " or (below and max(ends) < len(below[0]) <= len(header))
                is_first = measured or len(header) not in map(len, rows[:at])
                if fits and (_names_ends(header) or (is_first and _is_header(header, below))):
                    yield Table(sheet, line, header)
    for sheet in splits:
        for line, words in reversed(_comments(sheet)):
            ends, width = ends_among(words), max(len(cells) for _, cells in sheet.sample)
            is_first = all(len(cells) < min(width, len(words)) for at, cells in sheet.sample if at < line)
            if (
                ends
                and ends[1] == ends[0] + 1
                and is_first
                and (len(words) == width or sheet.delimiter != " ")
            ):
                yield Table(sheet, line, words)


def _comments(sheet: Sheet) -> list[Row]:
    """Without their marks."""
    return [
        (line, [mark.lstrip("#% "), *others][mark in "#%" and sheet.delimiter == " " :])
        for line, (mark, *others) in sheet.comments
    ]


def _names_ends(header: list[str]) -> bool:
    """Whether it does so beyond doubt, as `a` and `b` do not."""
    return (ends := ends_among(header)) is not None and len(header[ends[0]]) > 1


def _names_measure(cell: str) -> bool:
    """A unit alone does not, as MS may be a node."""
    return (meaning := meaning_of(cell)) is not None and meaning.unit != cell


def _is_header(cells: list[str], below: list[list[str]]) -> bool:
    """A header has words above numbers. Where there are no numbers, its names are no other link's."""
    if any(map(_names_measure, cells[2:])):
        return True
    if any(map(is_number, cells)):
        return False
    worded = (at for at, cell in enumerate(cells) if not is_value(cell))
    columns = ({cell for row in below for cell in row[at : at + 1] if cell} for at in worded)
    if any(len(column) > (len(cells) == 2) and all(map(is_value, column)) for column in columns):
        return True
    return not set(cells[:2]) & {cell for row in below for cell in row[:2]}


def _by_its_rows(splits: list[Sheet], keyed: bool) -> Table | None:
    """The table at the delimiter that gives numbers, or else at any that gives columns."""

    def has_numbers(sheet: Sheet) -> bool:
        rows = [cells for _, cells in sheet.sample]
        numeric = [row for row in rows if any(map(is_number, row[2:])) or all(map(is_number, row))]
        return 2 * sum(len(row) > 1 for row in numeric) >= len(rows)

    for sheet in sorted(splits, key=lambda sheet: not has_numbers(sheet)):
        if (width := mode(len(cells) for _, cells in reversed(sheet.sample))) < 2:
            continue
        # A title is narrower than the table, but so are counts, and a first link that lacks a value.
        uses = Counter(cell for _, cells in sheet.sample for cell in cells[:2])
        for at, (line, cells) in enumerate(sheet.sample):
            is_link = cells[1:] and max(uses[cells[0]], uses[cells[1]]) > 1
            if len(cells) >= width or all(map(is_number, cells)) or is_link:
                below = [row for _, row in sheet.sample[at + 1 :]]
                if below or has_numbers(sheet) or keyed:
                    return Table(
                        sheet, line, cells if _is_header(cells, below) and (below or not keyed) else []
                    )
                break
    return None


def _unclear(draft: Draft, table: Table, problem: str, columns: Sequence[int] = (1, 2, 3)) -> InputError:
    """Lists the columns, with keys to paste."""
    shown = table.header or table.sample[0][1]
    hint = kinds.hint("\n".join(table.sheet.lines[table.top - 1 : table.top + 1]), "topology")
    start = f"{hint}. Or it is" if hint else "it seems to be"
    listed = some([f"{at} {cell[:40]!r}" for at, cell in enumerate(shown, 1) if cell], 16)
    forms = ("source_key: {}", "target_key: {}", "latency_key: {}, latency_unit: ms")
    keys = ", ".join(form.format(at) for form, at in zip(forms, columns, strict=True) if at <= len(shown))
    return draft.error(
        f"{start} {problem}. Its columns are: {listed}. Name them by heading or position, as in `topology:"
        f" {{file: {draft.file.path.name}, {keys}}}`, or head them"
        " source,target,latency_ms. If it has a row and a column for each node, set `layout: matrix`",
        table.top,
    )


def _columns_under_header(draft: Draft, table: Table, keys: dict[str, str]) -> tuple[Ends, bool]:
    """Names the draft's columns. Gives the ends, and whether a key or a heading says that they are."""
    if repeated := [name for name, uses in Counter(map(folded, table.header)).items() if name and uses > 1]:
        raise draft.error(f"two columns are headed {repeated[0]!r}; keep only one", table.top)
    draft.columns = names = [name or f"column {at}" for at, name in enumerate(table.header, 1)]
    if ends := draft.ends(names, table.top):
        return ends, True
    keyed = [draft.named(key, names, table.top) for key, value in keys.items() if value != "none"]
    measures = [at for at, name in enumerate(names) if meaning_of(name) or name in keyed]
    match [
        at for at, name in enumerate(table.header) if name and at not in measures and unit_for(name) is None
    ]:
        case [a, b, *more] if measures and b == a + 1 and (not more or b + 1 in measures):
            draft.say(f"{names[a]} and {names[b]} were read as the links' ends")
            return (a, b), False
    raise _unclear(draft, table, "a table, but no two headings are known as a link's ends")


def _columns_without_header(draft: Draft, table: Table, keys: dict[str, str]) -> tuple[Ends, bool]:
    margin, width = margin_of(table.sample), max(len(cells) for _, cells in table.sample)
    draft.columns = names = [f"column {at}" for at in range(1, width + 1)]
    if not any(map(str.isdecimal, keys.values())) and "none" not in map(
        keys.get, ("latency_key", "bandwidth_key")
    ):
        values = next((cells[margin + 2 :] for _, cells in table.sample if cells[margin + 2 :]), [""])
        if values[2:] or not all(map(is_value, values)) or re.search("(?i)bps|bit", values[0]):
            raise _unclear(draft, table, "a table, but it has no header")
        names[margin:] = ["source", "target", bare_numbers(draft) or "latency", "bandwidth"]
        if draft.file.path.name.endswith(("latencies.intra", "latencies.intra.gz")):
            draft.defined_units = {"latency": "ms"}
        else:
            draft.say(f"{draft.file.name} has no header; read as {', '.join(names[margin:width])}")
    ends = draft.ends(names, table.top) if "source_key" in keys else None
    return ends or (margin, margin + 1), bool(ends)


def _read_links(draft: Draft, table: Table) -> None:
    keys = {key: value.casefold() for key, value in draft.settings if key.endswith("_key") and value}
    ends, is_stated = (_columns_under_header if table.header else _columns_without_header)(draft, table, keys)
    names = list(draft.columns)
    draft.form = f"a table of links, from {names[ends[0]]} to {names[ends[1]]}"
    shown = table.header or table.sample[0][1] + [""] * len(names)
    if "source_key" not in keys and kinds.seems(",".join(shown[end] for end in ends)) is kinds.TIMED_TABLE:
        raise _unclear(draft, table, "a table, but a time is no link's end")
    draft.check_size(links=filled_lines("\n".join(table.lines)) - (not table.header))
    with suppress(csv.Error):  # which the slower reading places at its line
        _check_size(draft, table, ends, {*names, *shown})
    rows = table.take(draft, table.header or names)
    if not table.header and draft.settings.layout is None and _are_counts(draft, rows, ends):
        del rows[0]
    if rows and not is_stated:
        _check_rivals(draft, table, rows, ends[0])
    if table.header and rows and all(is_missing(rows[0][1][end]) for end in ends):
        units = {name: cell.strip("()[]") for name, cell in zip(names, rows[0][1], strict=True) if cell}
        if any((measure := measure_of(name)) and is_unit(measure, unit) for name, unit in units.items()):
            draft.describe({f"{name} unit": unit for name, unit in units.items()})
            del rows[0]
    name = cache(name_in)
    pairs = [(name(row[ends[0]]), name(row[ends[1]])) for _, row in rows]
    if table.header or draft.delimiter != " ":
        pairs = _in_one_spelling(draft, pairs)
    elif not any(any(row[3:]) for _, row in rows) and any("+" in a + b for a, b in pairs):
        draft.label = lambda name: name if is_number(name) else name.replace("+", " ")  # Rocketfuel's space
    for (line, row), (source, target) in zip(rows, pairs, strict=True):
        if not source or not target:
            empty = names[ends[bool(source)]]
            raise draft.error(f"{empty} is empty; each row is a link between two nodes", line)
        draft.join(source, target, {name: row[at] for at, name in enumerate(names) if at not in ends}, line)


def _check_size(draft: Draft, table: Table, ends: Ends, headings: set[str]) -> None:
    """From the cells as they stand, without the care that reading them takes."""
    last, marks = max(ends), {"#", "%"}
    rows = [row for row in table.sheet.split(table.lines) if len(row) > last and row[0][:1] not in marks]
    del rows[:1]  # which may hold counts or units
    names = {name for end in ends for name in set(map(itemgetter(end), rows)) if "\n" not in name}
    draft.check_names(names - headings)
    draft.delimiter = table.sheet.delimiter
    check_extent(draft, rows, lambda at: dict(zip(draft.columns, rows[at], strict=False)), ends)


def _check_rivals(draft: Draft, table: Table, rows: list[Row], source: int) -> None:
    sheet = table.sheet
    first = re.fullmatch(r"\s*(\d{1,9})\s+(\d{1,9})\s*", sheet.lines[sheet.sample[0][0] - 1])
    counts = [int(count) for count in first.groups()] if first else []
    cells = [row[source : max(at for at, cell in enumerate(row) if cell) + 1] or [""] for _, row in rows]
    if table.header:  # which says what the other columns are
        cells = [row[:2] for row in cells]
    for what, columns in rivals(
        cells, counts, [words[0] for _, words in _comments(sheet) if len(words) == 1]
    ):
        if draft.settings.layout:
            draft.say(f"warning: it seems to be {what}, but was read by `layout: links`")
            return
        if columns:
            problem = f"{what}; if the first two are the ends, set `layout: links`"
            raise _unclear(draft, table, problem, [source + at for at in columns])
        raise draft.error(
            f"it seems to be {what}. Write a link to a row, under the header source,target,latency_ms; if it"
            f" has that layout, set `layout: links` under `topology`. It starts {' '.join(cells[0])[:60]!r}",
            table.top,
        )


def _are_counts(draft: Draft, rows: list[Row], ends: Ends) -> bool:
    """Whether the first row counts the nodes and links below it."""
    (line, first), below = rows[0], [row for _, row in rows[1:]]
    counts = [cell for cell in first if cell]
    if len(counts) > 2 or not below or not all(cell.isdecimal() and len(cell) < 10 for cell in counts):
        return False
    nodes, links = len({row[end] for row in below for end in ends}), len(below)
    said = [int(cell) for cell in counts]
    narrower = all(sum(map(bool, row)) > len(counts) for row in below)
    enough = narrower and said[0] >= nodes
    if (narrower and said in ([nodes], [links], [links, nodes])) or (enough and said[1:] == [links]):
        draft.say(f"line {line} was read as counts, not as a link; {links} links join {nodes} nodes")
        return True
    if said == [nodes, links] or enough:
        raise draft.error(
            f"this can be a link, or counts of nodes and links; {nodes} nodes and {links} links follow."
            " Put # before counts, or set `layout: links` under `topology`",
            line,
        )
    return False


def _in_one_spelling(draft: Draft, pairs: list[tuple[str, str]]) -> list[tuple[str, str]]:
    """An edge list names a node many times, and `Bern` and `bern` are one, unless a link joins them."""
    apart = {a.casefold() for a, b in pairs if a != b and a.casefold() == b.casefold()}
    usual: dict[str, str] = {}
    spelling = {
        name: name if name.casefold() in apart else usual.setdefault(name.casefold(), name)
        for name, _ in Counter(end for pair in pairs for end in pair).most_common()
    }
    united = [f"{name} as {kept}" for name, kept in spelling.items() if name != kept]
    draft.note("names that differ only in letter case, read as one node", united)
    alike = defaultdict(list)
    for name in (kept := list(dict.fromkeys(spelling.values()))):
        alike[folded(name)].append(name)
    draft.note("warning: names that may stand for none, kept as nodes", [*filter(is_missing, kept)])
    groups = [" and ".join(names) for names in alike.values() if names[1:]]
    draft.note("names that look alike, kept as separate nodes", groups)
    return [(spelling[a], spelling[b]) for a, b in pairs]
