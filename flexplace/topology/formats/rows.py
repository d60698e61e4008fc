"""A table within a file, and what its cells hold."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import takewhile

from flexplace.parsing.names import from_spreadsheet, tidy
from flexplace.parsing.sheet import Row, Sheet
from flexplace.parsing.units import is_missing
from flexplace.topology.draft import Draft

NUMBER = re.compile(
    r"[-+]?(?:[.,]?\d[\d.,]*+(?:e[-+]?\d+)?|inf(?:inity)?) ?[a-z\u00b5\u03bc/%]*", re.IGNORECASE
)


@dataclass(frozen=True)
class Table:
    sheet: Sheet
    top: int
    """The line of its header, or else of its first row."""
    header: list[str]
    """Empty if there is none."""

    @property
    def sample(self) -> list[Row]:
        """The first rows under the header."""
        return [row for row in self.sheet.sample if row[0] >= self.top + bool(self.header)]

    @property
    def lines(self) -> list[str]:
        return self.sheet.lines[self.top + bool(self.header) - 1 :]

    def take(self, draft: Draft, headings: list[str]) -> list[Row]:
        """All rows, with a cell for each heading. Titles above and comments below become remarks."""
        draft.delimiter, draft.both_ways = self.sheet.delimiter, True
        if above := sum(line < self.top for line, _ in self.sheet.sample):
            draft.say(f"lines above the table in {draft.file.name}, passed over: {above}")
        draft.remark(*filter(str.strip, self.sheet.lines[: self.top - 1]))
        draft.remark(*takewhile(lambda line: line[0] == "#", filter(None, reversed(self.lines))))
        rows = list(self.sheet.rows(self.lines, self.top + bool(self.header), headings))
        draft.say(*self.sheet.notes())
        return rows


def is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell))


def is_value(cell: str) -> bool:
    return is_number(cell) or is_missing(cell)


def name_in(cell: str) -> str:
    return from_spreadsheet(tidy(cell))


def margin_of(rows: Iterable[Row]) -> int:
    """How many columns at the left are empty."""
    return min(next(at for at, cell in enumerate(cells) if cell) for _, cells in rows)
