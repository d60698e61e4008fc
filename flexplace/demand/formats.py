"""Opens a demand file of any format as a table."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json
import pyarrow.parquet

from flexplace.demand.matrices import read_matrix
from flexplace.errors import InputError
from flexplace.parsing import kinds, limits
from flexplace.parsing.sheet import Sheet
from flexplace.parsing.table import Block, Table, split_block
from flexplace.parsing.text import TextFile, partitions, shown
from flexplace.scenario.frames import FRAME_FILE

_PARQUET_CELLS = 2**20
_PERIODS = {
    "Y-DEC": "Y",
    "Q-DEC": "3M",
    "M": "M",
    "D": "D",
    "h": "h",
    "H": "h",
    "min": "m",
    "T": "m",
    "s": "s",
}
"""NumPy's unit for each of pandas' frequencies."""
_JSON_RECORDS = re.compile(r'(?:\s|(?:#|//).*)*+\[?\s*\{\s*"')
_JSON_GAP = re.compile(r"(?:[\s,\ufeff\x1a]|(?:#|//).*)*+")
# A further 0 shows that 1.234 has no thousands mark.
_JSON = json.JSONDecoder(parse_float=lambda digits: digits + "0" * ("e" not in digits.lower()))
_OPEN_QUOTE = re.compile(r'(?m)^[^"\n]*+(?:"[^"\n]*+"[^"\n]*+)*+"[^"\n]*$')
_W3C_FIELDS = re.compile(r"^#Fields:(.*)\n(?:#.*\n|[ \t]*\n)*(.*)", re.MULTILINE)
_ACCESS = r"(?P<client>[^ ]+) [^ ]+ (?P<user>[^ ]+) \[(?P<time>\d[\w/-]{9,10}[:T ]\d\d:[^\]]*)\]"
# Apache's vhost_combined puts the server first; behind proxies, the client heads a list of addresses.
_ACCESS_FORMS = [
    re.compile("^" + form)
    for form in (_ACCESS, r"(?P<server>[^ ,]+) " + _ACCESS, _ACCESS.replace("]+)", ",]+)(?:, ?[^ ,]+)*", 1))
]


@dataclass
class Source:
    """A table, and what its format defines."""

    table: Table
    form: str
    is_log: bool = False
    in_utc: bool = False
    step_seconds: float | None = None


def open_source(path: Path, encoding: str | None, order: int, plain: Callable[[TextFile], Table]) -> Source:
    """`order` is the file's place among the trace's, and `plain` finds the table in delimited text."""
    with suppress(OSError):  # TextFile says what is wrong
        if path.is_file():
            with path.open("rb") as stream:
                if stream.read(5) in (b"PAR1\x15", b"PAR1\x00"):
                    return Source(_parquet(path), "Parquet")
    cure = "set demand.encoding to its code page, such as cp1250"
    file = TextFile(path, limits.TRACE_BYTES, encoding, cure, limits.TRACE_COUNTS)
    with file.open() as text:
        head = text.read(kinds.HEAD).lstrip("\ufeff")
    kind = kinds.seems(head)
    if matrix := read_matrix(file, kind, head, order):
        return Source(matrix[0], kind.name if kind else "", step_seconds=matrix[1])
    if kind is kinds.JSON and re.match(r'(?s)\s*\{(.*?":\s*\[|\s*"[^"]*":\s*\{\s*"\d)|\s*\[\s*\[', head):
        raise file.error(
            "it seems to be JSON, but not a list of records; write an object for each row, as"
            " pandas does with to_json(orient='records'), or export it as CSV"
        )
    if kind is not kinds.NODE_LINK and _JSON_RECORDS.match(head):
        by_line = bool(re.search(r"(?m)^\{.*\}[ \t]*$", head)) and not head.lstrip().startswith("[")
        return Source(_json(file, by_line), "JSON Lines" if by_line else "JSON records")
    if fields := _W3C_FIELDS.search(head):
        return Source(_w3c(file, fields), "a W3C access log", is_log=True, in_utc=True)
    for line in head.split("\n", 20)[:20]:
        if form := next((form for form in _ACCESS_FORMS if form.match(line)), None):
            return Source(_access_log(file, form), "a web access log", is_log=True)
    hint = kinds.hint(head, "demand")
    if hint and re.match(r"\s*([{<]|\[\s*[{[])", head):
        raise file.error(hint)
    try:
        return Source(plain(file), "delimited text")
    except InputError as error:
        raise file.error(hint) if hint else error from None


def add_partitions(table: Table, path: Path) -> None:
    """Spark, DuckDB and pandas keep the columns that a table was split by in its folders' names."""
    own, parts = table.blocks, dict(unquote(name).split("=", 1) for name in partitions(path))

    def blocks() -> Iterator[Block]:
        for header, columns, lines in own():
            cells = {
                key: parts[key].replace("__HIVE_DEFAULT_PARTITION__", "")
                for key in parts
                if key not in header
            }
            yield Block(
                [*header, *cells], columns + [pa.repeat(cell, len(lines)) for cell in cells.values()], lines
            )

    table.blocks = blocks if parts else own


def _flat(read: pa.Table, header: list[str], lines: range) -> Block:
    """Nested fields become columns such as geo.lat. `header` grows by the columns not seen before."""
    while any(pa.types.is_struct(kind) for kind in read.schema.types):
        read = read.flatten()
    columns = [cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks() for cells in read.columns]
    if (names := read.column_names) != header and header:
        named = dict(zip(names, columns, strict=True))
        names = list(dict.fromkeys(header + names))
        columns = [named.get(name, pa.nulls(len(read), pa.string())) for name in names]
    header[:] = names
    return Block(names, columns, np.arange(lines.start, lines.stop))


def _with_periods(read: pa.Table, table: Table) -> pa.Table:
    """pandas stores a Period as a count of its unit since 1970, which would pass for a round number."""
    for at, field in enumerate(read.schema):
        about = field.metadata or {}
        if about.get(b"ARROW:extension:name") == b"pandas.period":  # as read where pandas is not loaded
            frequency = json.loads(about[b"ARROW:extension:metadata"])["freq"]
        elif not (frequency := getattr(field.type, "freq", None)):
            continue
        if not (unit := _PERIODS.get(frequency.lstrip("0123456789"))):
            raise table.error(
                f"{field.name!r} holds periods of {frequency}; convert them with to_timestamp()"
            )
        counts = read[at].combine_chunks().view(pa.int64())
        starts = np.asarray(counts.fill_null(0)).astype(f"M8[{unit}]").astype("M8[s]")
        read = read.set_column(at, field.name, pa.array(starts, mask=np.asarray(counts.is_null())))
    return read


def _parquet(path: Path) -> Table:
    def opened() -> Iterator[Block]:
        # An open file, as pyarrow would take a name such as s3://bucket for an address.
        with pa.OSFile(bytes(path)) as stream:
            words = [each.path for each in about.schema if each.physical_type == "BYTE_ARRAY"]
            file = pyarrow.parquet.ParquetFile(stream, metadata=about, read_dictionary=words)
            first, header = 1, list[str]()
            for batch in file.iter_batches(max(1000, _PARQUET_CELLS // about.num_columns), use_threads=False):
                yield _flat(
                    _with_periods(pa.table(batch), table), header, range(first, first := first + len(batch))
                )

    def blocks() -> Iterator[Block]:
        try:
            yield from opened()
        except (pa.ArrowException, OSError, ValueError) as error:
            raise table.error(f"the Parquet data is damaged ({error}); copy it again") from None

    table = Table("the DataFrame" if path.name == FRAME_FILE else shown(path), blocks, 0)
    try:
        with pa.OSFile(bytes(path)) as stream:
            about = pyarrow.parquet.read_metadata(stream)
    except (pa.ArrowException, OSError, ValueError) as error:
        raise table.error(f"the Parquet file is damaged or cut short ({error}); copy it again") from None
    table.most_rows = about.num_rows
    return table


def _json(file: TextFile, by_line: bool) -> Table:
    """Objects one after another: on a line each, spread over lines as jq prints them, or in an array."""
    header: list[str] = []

    def lines() -> Iterator[Block]:
        for numbers, text in file.blocks():
            regular = _regular_json(text, numbers, header)
            yield from [regular] if regular else _irregular_json(file, text, numbers.start, header)

    if by_line:
        return Table(file.name, lines, file.lines, file)
    file = TextFile(file.path, limits.TOPOLOGY_BYTES, file.encoding)  # it is read whole
    if (text := file.read().rstrip()).lstrip().startswith("["):
        if not text.endswith("]"):
            raise file.error("its JSON array is cut short; copy it again", file.lines)
        text = text[:-1].replace("[", " ", 1)
    return Table(file.name, lambda: _irregular_json(file, text, 1, header), text.count("{"), file)


def _regular_json(text: str, lines: range, header: list[str]) -> Block | None:
    def read(content: bytes, schema: pa.Schema | None = None) -> pa.Table:
        options = pyarrow.json.ReadOptions(False, len(content) + 1), pyarrow.json.ParseOptions(schema)
        return pyarrow.json.read_json(pa.BufferReader(content), *options)

    def as_written(field: pa.Field) -> pa.Field:
        """The engine would take text for timestamps, and forget whether they named a zone."""
        if pa.types.is_struct(field.type):
            return field.with_type(pa.struct([as_written(inner) for inner in field.type]))
        return field.with_type(pa.string()) if pa.types.is_timestamp(field.type) else field

    content = text.encode()
    # Deep nesting would overflow the engine's stack.
    marks = np.frombuffer(content, np.uint8) | 0x20
    steps = marks[(marks == ord("{")) | (marks == ord("}"))]
    if not text.startswith("{") or np.cumsum(ord("|") - steps.astype(int)).max() > limits.NESTING:
        return None
    with suppress(pa.ArrowException, UnicodeError):
        first = read(content.partition(b"\n")[0]).schema
        table = read(content, pa.schema(as_written(each) for each in first if as_written(each) != each))
        # The engine takes a whole number past 64 bits for a float, which would run two ids together.
        floats = (cells for cells in table.flatten().columns if cells.type == pa.float64())
        exact = all((pc.max(cells).as_py() or 0) < 2**63 for cells in floats)
        if exact and len(table) == len(lines) and all(as_written(each) == each for each in table.schema):
            return _flat(table, header, lines)
    return None


def _irregular_json(file: TextFile, text: str, first: int, header: list[str]) -> Iterator[Block]:
    """For what the engine does not read, such as values that change their type, and to place an error."""

    def leaves(record: dict[str, object], prefix: str = "") -> Iterator[tuple[str, str]]:
        for key, value in record.items():
            if isinstance(value, dict):
                yield from leaves(value, f"{prefix}{key}.")
            else:
                cell = "" if value is None else str(value)
                yield (prefix + key).encode(errors="replace").decode(), cell.encode(errors="replace").decode()

    def records() -> Iterator[tuple[int, dict[str, str]]]:
        line, start, end = first, 0, 0
        while (gap := _JSON_GAP.match(text, end)) and gap.end() < len(text):
            line, start = line + text.count("\n", start, gap.end()), gap.end()
            try:
                record, end = _JSON.raw_decode(text, start)
                yield line, dict(leaves(record))
            except (ValueError, AttributeError, RecursionError):
                raise file.error("not a JSON object, or one that is cut short", line) from None

    rest = records()
    while rows := list(islice(rest, 50_000)):
        header[:] = dict.fromkeys([*header, *(key for _, row in rows for key in row)])
        yield Block.of(header[:], ((line, [row.get(key, "") for key in header]) for line, row in rows))


def _w3c(file: TextFile, fields: re.Match[str]) -> Table:
    """Each #Fields heads the lines up to the next."""
    above = fields.string.count("\n", 0, fields.start())
    sheet = Sheet(file, [], "\t" if "\t" in fields[2] else " ")

    def blocks() -> Iterator[Block]:
        header, first = fields[1].split(), above + 1
        for _, written in file.blocks(above):
            # A line is a request, so a quotation mark that a client left open must not take in the next.
            text = (
                _OPEN_QUOTE.sub(lambda line: line[0].replace('"', "'"), written)
                if '"' in written
                else written
            )
            for part in re.split(r"(?m)^(?=#Fields:)", text) if "#Fields:" in text else [text]:
                if part.startswith("#Fields:"):
                    header = part.partition("\n")[0].removeprefix("#Fields:").split()
                yield split_block(sheet, part, range(first, first := first + part.count("\n")), header)

    return Table(file.name, blocks, file.lines - above, file, above + 1)


def _access_log(file: TextFile, form: re.Pattern[str]) -> Table:
    """A line of another form, such as one that was cut short, is a row without a time."""

    def blocks() -> Iterator[Block]:
        for lines, text in file.blocks():
            written = pc.split_pattern(pa.array([text.replace("\ufeff", "")], pa.string()), "\n").values
            found = pc.extract_regex(written[: len(lines)], form.pattern)
            block = Block(list(form.groupindex), found.flatten(), np.arange(lines.start, lines.stop))
            if found.null_count:
                is_blank = pc.match_substring_regex(written[: len(lines)], r"^[\s\x1a]*(#|$)")
                block = block.where(~np.asarray(is_blank))
            yield block

    return Table(file.name, blocks, file.lines, file)
