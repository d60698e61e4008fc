"""Reads the numbers of requests in a table, in the unit that the user or the heading states."""

from collections import Counter
from contextlib import suppress
from functools import partial

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from flexplace.demand.columns import NUMBER
from flexplace.demand.headings import counted_in
from flexplace.demand.layouts import Layout
from flexplace.parsing import limits
from flexplace.parsing.names import Names
from flexplace.parsing.numbers import Numbers
from flexplace.parsing.rates import RequestUnit, request_unit
from flexplace.parsing.table import ABSENT, Block, Table, cell_at, mapped, numbers, text
from flexplace.parsing.times import SECOND, Kind
from flexplace.parsing.units import is_missing
from flexplace.scenario.demand import TimedFile, TraceDemand


class Counts:
    def __init__(self, settings: TimedFile) -> None:
        self._settings = settings if isinstance(settings, TraceDemand) else None
        self._decimal, self._has_seconds = settings.decimal, settings.bin_seconds is not None
        self._current: tuple[int, int] | None = None
        self._periods: set[float | None] = set()
        self._missing: Counter[str] = Counter()
        self._notes: dict[str, None] = {}
        self._numbers = Numbers((), ",", None, "")

    def start(self, table: Table, block: Block, layout: Layout) -> None:
        """Call before each block. Each file settles its own decimal mark and unit."""
        if self._current == (current := (id(table), id(layout))):
            return
        self._notes.update(dict.fromkeys(self._numbers.notes))
        self._current, self._known = current, dict[str, float]()
        firsts = (
            block.columns[i][: len(layout.columns.sample[i])] for i in (*layout.time[:1], *layout.counts)
        )
        cells = (cell for first in firsts for cell in text(first).to_pylist() if not cell.isdecimal())
        self._numbers = Numbers(cells, table.delimiter, self._decimal, "demand.decimal")
        self._unit = self._unit_of(layout)
        self._periods.add(self._unit.per_seconds)
        if len(self._periods) > 1:
            raise table.error("its counts are in another unit than those of the files before it; use one")
        rounded = self._settings and (self._settings.scale or self._settings.rounding == "carry")
        self._whole = not rounded and self._unit == RequestUnit()
        if table.most_rows * len(layout.counts) > limits.TRACE_COUNTS:
            _check_size(table, layout)

    def _unit_of(self, layout: Layout) -> RequestUnit:
        if self._settings is None or not layout.counts:
            return RequestUnit()
        if self._settings.requests_unit:
            return request_unit(self._settings.requests_unit)
        name, unit = layout.columns.header[layout.counts[0]], None
        if layout.headed_by or not (written := counted_in(name)):
            return RequestUnit()
        with suppress(ValueError):
            if (unit := request_unit(written)) == RequestUnit():
                return unit
        # A `scale` may be there to convert the unit already.
        if unit is None or self._settings.scale is not None:
            cure = "demand.requests_unit applies it" if unit else "demand.scale turns them into requests"
            note = f"the numbers under {name!r} were taken as written, without their unit; {cure}"
            self._notes[note] = None
            return RequestUnit()
        if unit.multiple != 1:
            self._notes[f"the numbers under {name!r} were multiplied by {unit.multiple:.0f}"] = None
        return unit

    def number(self, cell: str, whole: bool) -> float:
        return self._numbers.read(cell.strip(), self._multiple, whole=whole)

    def _multiple(self, written: str) -> float:
        """Of a cell's own unit. A rate must be that of the whole column, which then applies it."""
        if not (unit := request_unit(written)).per_seconds:
            return unit.multiple
        if unit != self._unit:
            raise ValueError(f"it is a rate; if all are, set `requests_unit: {written}` under `demand`")
        return 1

    def read(self, block: Block, layout: Layout, names: Names) -> NDArray[np.float64]:
        """A row of the result for each column of counts. Raises ValueError."""
        if not layout.counts:
            for column in layout.undecided:
                if mapped(text(block.columns[column]), lambda cell: bool(NUMBER.fullmatch(cell)), {}).any():
                    raise layout.columns.question_of_counts(column)
            return np.ones((1, len(block.lines)))
        columns = [block.columns[column] for column in layout.counts]
        for i, column in enumerate(layout.counts if layout.headed_by == "node" else ()):
            if not names.get(block.header[column]):
                columns[i] = _without_remarks(columns[i], layout.columns.holds_numbers(column, True))
        if len(columns) > 1 and all(cells.type == columns[0].type for cells in columns):
            try:
                return self._checked(pa.concat_arrays(columns), True).reshape(len(columns), -1)
            except ValueError:
                if len(block.lines) > 1:  # the column is looked for once the row is known
                    raise
        found = []
        for column, cells in zip(layout.counts, columns, strict=True):
            try:
                found.append(self._checked(cells, bool(layout.headed_by)))
            except ValueError as error:
                whose = (
                    block.header[column] if layout.node is None else cell_at(block.columns[layout.node], 0)
                )
                raise ValueError(f"requests of {whose.strip()}: {error}") from None
        return np.stack(found)

    def _checked(self, cells: pa.Array, is_wide: bool) -> NDArray[np.float64]:
        found = numbers(cells, partial(self._count, is_wide=is_wide), self._known).astype(float)
        if (missing := np.isnan(found)).any():
            words = text(cells.filter(missing)).value_counts().to_pylist()
            self._missing.update({each["values"].strip(): each["counts"] for each in words})
            found[missing] = 0
        most = limits.REQUESTS * (1 if self._whole else 1e9)
        for wrong, why in (
            (found < 0, "is negative; it must be 0 or more"),
            (found > most, f"is past the limit of {limits.REQUESTS:g} a round"),
            (
                self._whole & (found != np.floor(found)),
                "is not a whole number; set demand.scale (1 only rounds)",
            ),
        ):
            if wrong.any():
                raise ValueError(f"{cell_at(cells, wrong.argmax())!r} {why}")
        # Rounding sheds binary noise, so that 1.1 thousand is exactly 1100.
        return found if self._unit.multiple == 1 else np.round(found * self._unit.multiple, 6)

    def _count(self, cell: str, is_wide: bool) -> float:
        if cell == ABSENT and not is_wide:
            raise ValueError("the cell is empty, as the row ends early; write 0 for none")
        if is_missing(cell):
            return 0 if is_wide and not cell.strip() else np.nan
        return self.number(cell, self._whole)

    def rate_factor(self, times: NDArray[np.int64], kind: Kind | None) -> float:
        """What turns rates into requests: each holds for one step of the table."""
        if not (period := next(iter(self._periods))):
            return 1
        gaps = np.diff(np.unique(times)).astype(np.int64)
        stated = self._settings and self._settings.bin_seconds
        if not stated and (kind in ("number", "month") or not len(gaps)):
            cure = "demand.time_unit or demand.scale gives it one"
            note = "the counts are rates, but were taken as written, as a row has no length in seconds"
            self._notes[f"{note}; {cure}"] = None
            return 1
        # Rows may be missing from a grid, or be a little off it.
        grid = int(np.gcd.reduce(gaps))
        step = grid if grid % (60 * SECOND) == 0 or grid == gaps.min() else float(np.median(gaps))
        seconds = step / SECOND or stated or 0
        self._notes[f"the counts are rates per {period:g} s, each taken to hold for {seconds:g} s"] = None
        return seconds / period

    def notes(self) -> list[str]:
        notes = list(dict.fromkeys([*self._notes, *self._numbers.notes]))
        if self._missing:
            words = ", ".join(word or "empty" for word in self._missing)
            notes.append(f"counts that are missing ({words}), taken as 0: {self._missing.total()}")
        return notes


def _without_remarks(cells: pa.Array, of_numbers: bool) -> pa.Array:
    """Under a heading that is no node, words are remarks. A number is a count, unless it is among words."""
    written = text(cells)
    is_count = mapped(written, lambda cell: of_numbers and bool(NUMBER.fullmatch(cell)), {})
    return text(written.take(pa.array(np.arange(len(cells)), mask=~is_count)))


def _check_size(table: Table, layout: Layout) -> None:
    """Zeros take no room, so a table with too many cells may yet have few enough counts."""
    if table.file is None:
        columns = (block.columns[column] for block in table.blocks() for column in layout.counts)
        sizes = (
            int(np.count_nonzero(np.asarray(cells) > 0))
            for cells in columns
            if pa.types.is_primitive(cells.type)
        )
    else:
        others = len(layout.columns.header) - len(layout.counts) - (0 not in layout.counts)
        blocks = table.file.blocks(table.header_line)
        sizes = (_cells_from_1_to_9(part, table.delimiter) - others * len(lines) for lines, part in blocks)
    total = 0
    for size in sizes:
        if (total := total + size) > limits.TRACE_COUNTS:
            raise table.error(f"past the limit of {limits.TRACE_COUNTS} counts; use a part of the trace")


def _cells_from_1_to_9(part: str, delimiter: str) -> int:
    letters = np.frombuffer(part.encode(), np.uint8)
    return int(np.count_nonzero((letters[:-1] == ord(delimiter)) & (letters[1:] - np.uint8(ord("1")) < 9)))
