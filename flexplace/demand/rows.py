"""Reads files of timed rows into columns: each row's round and access point, its requests, and any labels.

formats.py        opens a file as a table, and headings.py finds the header of a text file
layouts.py        gives each column its role, and doubts.py warns where another may be meant
time_columns.py   finds the times, timeline.py brings them onto one clock, and rounds.py makes rounds of them
origins.py        turns names and positions into access points
counts.py         reads numbers of requests, and qualifiers.py watches the words beside them
"""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from flexplace.demand.columns import Columns
from flexplace.demand.counts import Counts
from flexplace.demand.doubts import doubts
from flexplace.demand.formats import Source, add_partitions, open_source
from flexplace.demand.headings import USUAL, find_table, is_total
from flexplace.demand.layouts import Layout, find_layout
from flexplace.demand.origins import TOTAL, Origins
from flexplace.demand.places import Places
from flexplace.demand.qualifiers import Qualifiers
from flexplace.demand.timeline import Timeline
from flexplace.errors import InputError
from flexplace.parsing import limits
from flexplace.parsing.names import some, tidy
from flexplace.parsing.progress import progress
from flexplace.parsing.table import Block, Table, mapped, text
from flexplace.parsing.text import partitions
from flexplace.parsing.times import OtherDateOrder
from flexplace.parsing.units import is_missing
from flexplace.scenario.demand import TimedFile
from flexplace.topology.graph import Topology


@dataclass
class Rows:
    """In the order of the files. A wide table gives a row for each count."""

    times: NDArray[np.int64]
    """In microseconds."""
    rounds: NDArray[np.int64]
    access_points: NDArray[np.int32]
    """Indices; negative for a row that was skipped, whose time still belongs to the trace."""
    requests: NDArray[np.float64]
    """Those of a skipped row are 0."""
    labels: dict[str, NDArray[np.int32]]
    names: dict[str, list[str]]
    """For each label, the text of each of its codes."""
    skipped: dict[str, float]
    """The requests of each origin that was skipped."""
    timeless: float
    """The requests of the rows that were skipped for having no time."""
    is_log: bool
    form: str
    columns: list[tuple[str, str]]
    """The heading and role of each column."""
    notes: list[str]
    error: Callable[[int | None, str], InputError]
    """Places a message at a row."""

    @property
    def round_count(self) -> int:
        return int(self.rounds.max()) + 1


def read_rows(
    settings: TimedFile,
    topology: Topology,
    access_points: Sequence[str],
    labels: Mapping[str, Sequence[str]] | None = None,
    counted: bool = True,
) -> Rows:
    """`labels` has further roles, each with its usual headings; the setting `ROLE_column` overrides those.

    Unless `counted`, each row is one event, and no column holds requests.
    """
    arguments = settings, topology, access_points, labels or {}, counted
    try:
        return _Reader(*arguments, settings.date_order).read()
    except OtherDateOrder:
        return _Reader(*arguments, "month-first").read()


class _Reader:
    def __init__(
        self,
        settings: TimedFile,
        topology: Topology,
        access_points: Sequence[str],
        labels: Mapping[str, Sequence[str]],
        counted: bool,
        order: str | None,
    ) -> None:
        self.settings, self.access_points = settings, access_points
        self.labels, self.counted = labels, counted
        self.order = order
        keys = {role: getattr(settings, f"{role}_column", None) for role in (*USUAL, *labels)}
        self.stated = {role: [key] if isinstance(key, str) else key for role, key in keys.items() if key}
        self.origins = Origins(settings, topology, access_points)
        self.counts, self.qualifiers = Counts(settings), Qualifiers(settings)
        self.names: dict[str, dict[str, int]] = {role: {} for role in labels}
        self.label_codes: dict[str, dict[str, int]] = {role: {} for role in labels}
        self.parts: dict[str, tuple[bytearray, np.dtype[Any]]] = {}
        """Each column so far. A bytearray grows without being copied."""
        self.layouts: dict[tuple[str, ...], Layout] = {}
        self.skipped: Counter[int] = Counter()
        self.timeless, self.totals = 0.0, False
        self.unread: dict[str, None] = {}

    def read(self) -> Rows:
        sources = self._opened()
        self.places = Places([source.table for source in sources])
        steps = {source.step_seconds for source in sources}
        step = steps.pop() if len(steps) == 1 else None
        self.timeline = Timeline(self.settings, self.order, step, self.counts, self.places.error)
        with progress("reading the trace", sum(source.table.most_rows for source in sources)) as advance:
            for source in sources:
                for block in source.table.blocks():
                    if len(block.lines):
                        self._add(source, block, self._layout(source, block))
                        advance(len(block.lines))
        if not self.parts:
            raise self.places.error(None, "it has no rows below the header, or none with a time")
        return self._finished(sources)

    def _opened(self) -> list[Source]:
        files, sources, rows = self.settings.files, [], 0
        if len(files) > 1 and sum(map(os.path.getsize, filter(os.path.isfile, files))) > limits.TRACE_BYTES:
            raise InputError(
                f"demand.file: together, larger than the limit of {limits.TRACE_BYTES >> 20} MiB"
            )
        is_split = len({tuple(partitions(path)) for path in files}) > 1
        with progress("opening the trace's files", len(files)) as advance:
            for order, path in enumerate(files):
                source = open_source(
                    path,
                    self.settings.encoding,
                    order,
                    lambda file: find_table(file, self.stated, self.origins, [*self.labels]),
                )
                if is_split or source.form == "Parquet":
                    add_partitions(source.table, path)
                if (rows := rows + source.table.most_rows) > limits.TRACE_COUNTS + len(files):
                    raise source.table.error(
                        f"past the limit of {limits.TRACE_COUNTS} rows; use a part of the trace"
                    )
                sources.append(source)
                advance(1)
        return sources

    def _layout(self, source: Source, block: Block) -> Layout:
        # Without headings, each file's own values must show the roles.
        key = (*block.header, source.form if any(block.header) else source.table.name)
        if key not in self.layouts:
            columns = Columns(source.table, block, self.origins)
            self.layouts[key] = find_layout(
                columns, self.stated, self.labels, source.is_log or not self.counted
            )
            columns.notes += doubts(self.layouts[key], self.stated.keys())
        layout = self.layouts[key]
        self.counts.start(source.table, block, layout)
        self.timeline.binning.is_log &= not layout.counts
        return layout

    def _add(self, source: Source, block: Block, layout: Layout) -> None:
        table, read_times = source.table, partial(self.timeline.read, layout=layout, in_utc=source.in_utc)
        for column in set(range(len(block.header))) - layout.columns.roles.keys():
            self._note_unread(layout, column, block.columns[column])
            self.qualifiers.watch(layout, block, column)
        try:
            times, local = read_times(block)
        except ValueError as error:
            if layout.headed_by == "time":
                raise table.error(str(error), table.header_line) from None
            if not len((block := self._with_times(table, block, layout)).lines):
                return
            times, local = table.placed(read_times, block)
        points = None
        if layout.headed_by != "node":
            points = table.placed(partial(self.origins.read, layout=layout), block)
            if (totals := points == TOTAL).any():
                self.totals = True
                if not totals.all():
                    self._add(source, block.where(~totals), layout)
                return
        requests = table.placed(partial(self.counts.read, layout=layout, names=self.origins), block)
        if points is None:
            points = self._heading_points(table, block, layout, requests)
        columns = {role: self._label(role, table, block, i, points) for role, i in layout.labels.items()}
        lines = block.lines
        if layout.headed_by:
            row, count, requests = _entries(requests, layout)
            when = count if layout.headed_by == "time" else row
            where = count if layout.headed_by == "node" else row
            times, local, points, lines = times[when], local[when], points[where], lines[row]
            times += np.take(layout.hours, count) if layout.hours else 0
        requests = requests.ravel()
        self._keep(table, lines, times=times, local=local, points=points, requests=requests, **columns)

    def _keep(self, table: Table, lines: NDArray[np.integer], **columns: NDArray[Any]) -> None:
        times, points, requests = columns["times"], columns["points"], columns["requests"]
        if (out := points < 0).any():
            sums = np.bincount(-points[out], requests[out])
            self.skipped.update({code: sums[-code] for code in np.unique(points[out]).tolist()})
            columns["points"], columns["requests"] = np.maximum(points, -1), np.where(out, 0.0, requests)
        for name, cells in columns.items():
            so_far, _ = self.parts.setdefault(name, (bytearray(), cells.dtype))
            so_far.extend(np.ascontiguousarray(cells).data)
        self.places.add(table, lines)
        if self.places.starts[-1] > limits.TRACE_COUNTS:
            raise table.error(f"past the limit of {limits.TRACE_COUNTS} counts; use a part of the trace")
        self.timeline.add(table.name, times)

    def _with_times(self, table: Table, block: Block, layout: Layout) -> Block:
        """Without the rows of totals, and those that the user lets go for having no time."""

        def having(column: int, test: Callable[[str], bool]) -> NDArray[np.bool_]:
            return mapped(text(block.columns[column]), test, {})

        totals, timeless = np.zeros((2, len(block.lines)), bool)
        for column in layout.time:
            totals |= having(column, lambda cell: cell[:1].isalpha() and is_total(cell))
            timeless |= having(column, is_missing)
        if layout.node is not None:
            totals |= having(layout.node, lambda cell: is_total(cell) and not self.origins.get(cell))
        self.totals |= bool(totals.any())
        if (timeless := timeless & ~totals).any():
            if self.settings.missing_times == "refuse":
                message = (
                    "the time is empty or missing; give every row one, or set demand.missing_times to skip"
                )
                raise table.error(message, int(block.lines[timeless.argmax()]))
            read = partial(self.counts.read, layout=layout, names=self.origins)
            self.timeless += table.placed(read, block.where(timeless)).sum()
        return block.where(~(totals | timeless))

    def _heading_points(
        self, table: Table, block: Block, layout: Layout, requests: NDArray[np.float64]
    ) -> NDArray[np.int32]:
        """A column that is not of an access point is asked about as soon as it holds a request."""
        points = np.full(len(layout.counts), TOTAL, np.int32)
        for i, column in enumerate(layout.counts):
            name = block.header[column]
            try:
                if name not in self.origins.codes and (
                    requests[i].any() or self.origins.get(name) in self.access_points
                ):
                    self.origins.codes[name] = self.origins.code(name)
            except ValueError as error:
                raise table.error(str(error), int(block.lines[(requests[i] > 0).argmax()])) from None
            if name in self.origins.codes:
                points[i] = self.origins.codes[name]
                self.unread.pop(name, None)
            else:
                self._note_unread(layout, column, block.columns[column])
        return points

    def _note_unread(self, layout: Layout, column: int, cells: pa.Array) -> None:
        if is_total(name := layout.columns.name(column)) and layout.headed_by:
            self.totals = True
        elif (
            name not in self.unread and pc.any(pc.not_equal(pc.utf8_trim_whitespace(text(cells)), "")).as_py()
        ):
            self.unread[name] = None

    def _label(
        self, role: str, table: Table, block: Block, column: int, points: NDArray[Any]
    ) -> NDArray[Any]:
        def code(cell: str) -> int:
            return (
                -1
                if (name := tidy(cell)) in ("", "-")
                else self.names[role].setdefault(name, len(self.names[role]))
            )

        # A row that is skipped needs none.
        cells = pc.if_else(points < 0, "", text(block.columns[column]))
        codes = mapped(cells, code, self.label_codes[role]).astype(np.int32)
        if (empty := (codes < 0) & (points >= 0)).any():
            raise table.error(f"the {role} is empty; give every row one", block.lines[empty.argmax()])
        return codes

    def _finished(self, sources: list[Source]) -> Rows:
        try:
            origin_notes = self.origins.notes()
        except ValueError as error:
            raise self.places.error(None, str(error)) from None
        whole = {name: np.frombuffer(*part) for name, part in self.parts.items()}
        self.parts.clear()
        rounds = self.timeline.rounds(whole["times"], whole.pop("local"), whole["points"])
        lengths = self.counts.rate_factor(whole["times"], self.timeline.binning.kind)
        whole["requests"] *= lengths
        roles = {
            (layout.columns.name(i), layout.columns.roles.get(i, "not read")): None
            for layout in self.layouts.values()
            for i in range(len(layout.columns.header))
        }
        return Rows(
            whole["times"],
            rounds,
            whole["points"],
            whole["requests"],
            {role: whole[role] for role in self.labels},
            {role: list(names) for role, names in self.names.items()},
            {name: self.skipped[code] * lengths for name, code in self.origins.skipped.items()},
            self.timeless * lengths,
            self.timeline.binning.is_log,
            ", ".join(dict.fromkeys(source.form for source in sources)),
            [(name, "not read" if name in self.unread else role) for name, role in roles],
            [*self._notes(sources), *origin_notes, *self.counts.notes(), *self.timeline.binning.notes],
            self.places.error,
        )

    def _notes(self, sources: list[Source]) -> Iterator[str]:
        own = list(
            dict.fromkeys(note for source in sources if source.table.file for note in source.table.file.notes)
        )
        yield from own[:6]
        if len(own) > 6:
            yield f"further notes on single files: {len(own) - 6}"
        yield from dict.fromkeys(note for layout in self.layouts.values() for note in layout.columns.notes)
        yield from self.timeline.notes
        yield from self.qualifiers.notes.values()
        if self.unread:
            yield f"columns of the trace that were not read: {some(list(self.unread), 12)}"
        if self.totals:
            yield "the trace's totals were left out"
        if self.timeline.binning.is_log and self.counted:
            yield "the trace has no column of counts, so each row is one request"
        counted = "requests" if self.counted else "rows"
        if self.origins.skipped:
            yield f"{counted} skipped: {self.skipped.total():.0f} (from {some(list(self.origins.skipped))})"
        if self.timeless and not self.counted:  # else the balance says it
            yield f"rows skipped for having no time: {self.timeless:.0f}"


def _entries(requests: NDArray[np.float64], layout: Layout) -> tuple[NDArray[Any], ...]:
    """The row, column and value of a wide table's counts, with only the zeros that keep a time or a node."""
    kept = requests.T != 0
    if layout.headed_by in ("time", "hour"):
        kept[0] |= ~kept.any(axis=0)
    if layout.headed_by == "hour":
        kept[:, -1] = True
    kept[:, 0] |= ~kept.any(axis=1) if layout.headed_by == "node" else True
    return *np.nonzero(kept), requests.T[kept]
