"""A table's columns while they are given their roles: what each holds, and how to ask the user about it."""

import json
import re
from collections.abc import Sequence
from functools import cache

from flexplace.demand.headings import column_of, is_total, kind_of_time, word
from flexplace.errors import InputError
from flexplace.parsing import kinds
from flexplace.parsing.names import Names, some, suggestion
from flexplace.parsing.table import Block, Table, text
from flexplace.parsing.times import Kind
from flexplace.parsing.units import heading, is_missing

NUMBER = re.compile(r"\s*[-+.]?\d[-+\d.,'\seE]*[kKM]?\s*")
POINT = re.compile(r"(?i)^\s*(?:SRID=4326;)?POINT ?Z? ?\( *([-+.\de]+)[ ,]+([-+.\de]+)[^)]*\)\s*$")
"""Well-known text, as spatial databases write it. The longitude comes first."""

_COUNT_WORD = re.compile(r"\b(requests|reqs|count|hits|demand)\b")
_OTHER_WORD = re.compile(
    r"\b(status|code|bytes|size|length|latency|duration|rtt|port|id|seq|user|client"
    r"|time|dst|dest|destination|target|lat|latitude|lon|lng|longitude)\b"
)


def says_count(name: str) -> bool:
    return bool(_COUNT_WORD.search(heading(name)[0]))


class Columns:
    def __init__(self, table: Table, block: Block, names: Names) -> None:
        self.table, self.header, self.node_named = table, block.header, cache(names.get)
        rows = max(20, min(2000, 200_000 // len(block.header)))
        self.sample = [[cell.strip() for cell in text(cells[:rows]).to_pylist()] for cells in block.columns]
        """The first cells of each column."""
        self.roles: dict[int, str] = {}
        self.notes: list[str] = []
        self.holds_numbers = cache(self._holds_numbers)

    def name(self, column: int) -> str:
        return self.header[column] or f"column {column + 1}"

    def words(self, column: int) -> str:
        return heading(self.header[column])[0]

    def free(self) -> list[int]:
        return [column for column in range(len(self.header)) if column not in self.roles]

    def take(self, role: str, *columns: int) -> tuple[int, ...]:
        for column in columns:
            if self.roles.setdefault(column, role) != role:
                raise self.error(f"{self.name(column)!r} cannot be both {self.roles[column]} and {role}")
        return columns

    def take_by_values(self, role: str, column: int) -> tuple[int, ...]:
        self.notes.append(f"{role}s were taken from column {column + 1}, {self.header[column]!r}")
        return self.take(role, column)

    def keyed(self, role: str, key: str) -> int:
        """The column that the user's key names: by its heading, else by its position."""
        if self.header.count(key) == 1:
            return self.header.index(key)
        if (column := self.headed([word(key)], role)) is not None:
            return column
        if key.isdecimal() and 0 < int(key[:9]) <= len(self.header):
            return int(key) - 1
        by_position = key.isdecimal() or not any(self.header)
        hint = "positions count from 1" if by_position else suggestion(key, filter(None, self.header))
        raise self.error(f"demand.{role}_column: no column is headed {key!r}; {hint}")

    def headed(self, usual: Sequence[str], role: str | None = None) -> int | None:
        """The column with the first of these headings, of those that are free or have this role."""
        header = [cell if self.roles.get(i, role) == role else "" for i, cell in enumerate(self.header)]
        column = column_of(header, usual)
        if column is not None and [heading(cell) for cell in header].count(heading(header[column])) > 1:
            raise self.error(f"two columns are headed {header[column]!r}; keep one, or give its position")
        return column

    def says_count(self, column: int) -> bool:
        return says_count(self.header[column])

    def says_other(self, column: int) -> bool:
        """Whether the heading is of something that is neither a time nor a count, such as `status`."""
        return bool(_OTHER_WORD.search(self.words(column)))

    def is_index(self, column: int) -> bool:
        cells = self.sample[column]
        numbered = cells in ([str(i + first) for i in range(len(cells))] for first in (0, 1))
        first_or_headed = column == 0 or any(self.header)
        return (
            numbered
            and first_or_headed
            and bool(re.fullmatch(r"|index|unnamed.*|no|nr|row", self.words(column)))
        )

    def _holds_numbers(self, column: int, or_nothing: bool = False) -> bool:
        cells = [cell for cell in self.sample[column] if not is_missing(cell)]
        return sum(map(bool, map(NUMBER.fullmatch, cells))) > len(cells) / 2 or (or_nothing and not cells)

    def is_empty(self, column: int) -> bool:
        return all(map(is_missing, self.sample[column]))

    def first(self, column: int) -> str:
        return next((cell for cell in self.sample[column] if not is_missing(cell) and not is_total(cell)), "")

    def kind_of_time(self, column: int) -> Kind | None:
        return kind_of_time(self.first(column))

    def share_of_nodes(self, column: int) -> float:
        cells = [cell for cell in self.sample[column][:200] if cell]
        return sum(self.node_named(cell) is not None for cell in cells) / max(1, len(cells))

    def key(self, column: int) -> str:
        """As it is written in a scenario."""
        if not (name := self.header[column]):
            return str(column + 1)
        return name if re.fullmatch(r"\w[\w -]*", name) else json.dumps(name, ensure_ascii=False)

    def question(self, what: str, role: str, *values: int | str, otherwise: str = "") -> InputError:
        """`values` are columns, or text, that the role's key could be set to."""
        keys = [value if isinstance(value, str) else self.key(value) for value in values[:3]] or ["HEADING"]
        examples = " or ".join(f"`{role}_column: {key}`" for key in keys)
        return self.error(f"{what} Set demand.{role}_column, as in {examples}{otherwise}")

    def question_of_counts(self, column: int) -> InputError:
        what, cure = f"does {self.name(column)!r} count requests?", "; none makes each row one request"
        return self.question(what, "requests", column, otherwise=cure)

    def error(self, message: str) -> InputError:
        if self.table.file is not None and self.table.header_line:
            with self.table.file.open() as file:
                if hint := kinds.hint(file.read(kinds.HEAD), "demand"):
                    message = f"{hint}. As a trace: {message}"
        columns = [
            f"{i + 1} {name[:40]!r}" + f" ({cells[0][:30]!r})" * bool(cells[0])
            for i, (name, cells) in enumerate(zip(self.header, self.sample, strict=True))
        ]
        return self.table.error(f"{message}\nits columns are: {some(columns, 30)}", self.table.header_line)
