"""Splits delimited text into cells, as spreadsheets and people write it."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice

from flexplace.parsing import limits
from flexplace.parsing.names import some
from flexplace.parsing.text import TextFile

Row = tuple[int, list[str]]
"""A line number and the cells that start on it."""

SAMPLE_LINES = 100
# A name or title may hold spaces, and a number a comma, so those separate only if nothing else does.
DELIMITERS = "\t;|, "
_COMMENT = re.compile(
    r"#(?!N/A|[A-Z/0]+[!?])|%(?: |$)|sep=.?$|```|\(\d+ rows?( affected)?\)$|\d+ rows? in set"
)
_DIRECTIVE = re.compile(r"#[\w-]+:")
_RULE = re.compile(r"[-+:]{3,}")


@dataclass
class Sheet:
    """A file's lines, or the first of them, split at one delimiter."""

    file: TextFile
    lines: list[str]
    delimiter: str
    sample: list[Row] = field(default_factory=list)
    """The first rows, but for comments."""
    comments: list[Row] = field(default_factory=list)
    is_whole: bool = True
    """The sample has every row."""
    _rows_commented: set[int] = field(default_factory=set)

    def split(self, lines: Iterable[str]) -> Iterator[list[str]]:
        if self.delimiter == " ":
            lines = (line.replace("\t", " ").strip().partition(" # ")[0] for line in lines)
        return csv.reader((line + "\n" for line in lines), delimiter=self.delimiter, skipinitialspace=True)

    def rows(self, lines: list[str], first: int, header: list[str], absent: str = "") -> Iterator[Row]:
        """Those of lines that start at line `first`. `absent` fills a row that ends before the header."""
        reader, width, start = self.split(lines), len(header), first
        try:
            for row in reader:
                line, start = start, first + reader.line_num  # type: ignore[attr-defined]
                swallowed = (part for cell in row for part in cell.split("\n")[1:])
                if start > line + 1 and any(p.count(self.delimiter) >= max(1, width - 1) for p in swallowed):
                    message = "a quotation mark opens here and takes in the rows below; close it"
                    raise self.file.error(message, line)
                if not (cells := _trimmed(row)) or cells == header:  # files joined end to end repeat it
                    continue
                if _COMMENT.match(cells[0]):
                    if cells[1:] and not _DIRECTIVE.match(cells[0]):
                        self._rows_commented.add(line)
                elif len(cells) > width:
                    cure = f"put quotes around any name or number that holds a {self.delimiter!r}"
                    raise self.file.error(f"{len(cells)} values under {width} headings; {cure}", line)
                else:
                    yield line, (cells + [""] * (len(row) - len(cells)) + [absent] * width)[:width]
        except csv.Error as error:
            raise self.file.error(f"{error}; look for a quotation mark left open", start) from None

    def notes(self) -> list[str]:
        lines = some([str(line) for line in sorted(self._rows_commented)])
        note = f"rows of {self.file.name} that start with #, passed over as comments: lines {lines}"
        return [note] if lines else []


def sheets(file: TextFile, lines: list[str]) -> list[Sheet]:
    """Each way to split the lines."""
    filled = list(islice(((n, line) for n, line in enumerate(lines, 1) if line.strip()), 10 * SAMPLE_LINES))
    held = [each for each in DELIMITERS if each == " " or any(each in line for _, line in filled)]
    found = [Sheet(file, lines, delimiter) for delimiter in held]
    for sheet in found:
        characters = 0
        for number, line in filled:
            if len(sheet.sample) == SAMPLE_LINES or characters > limits.LINE_CHARACTERS:
                sheet.is_whole = False
                break
            characters += len(line)
            with suppress(csv.Error):
                if cells := _trimmed(next(sheet.split([line.lstrip("\ufeff")]))):
                    (sheet.comments if _COMMENT.match(cells[0]) else sheet.sample).append((number, cells))
    return [sheet for sheet in found if sheet.sample]


def _trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells at its end. Nothing is left of the rule under a Markdown table's header."""
    cells = [cell.strip().strip("\ufeff\x1a") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return [] if all(_RULE.fullmatch(cell) for cell in cells if cell) else cells
