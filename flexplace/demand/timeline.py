"""Brings the times of a trace's files onto one clock, and then into rounds."""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import pairwise

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from flexplace.demand.counts import Counts
from flexplace.demand.headings import time_unit, word, zone_in
from flexplace.demand.layouts import Layout
from flexplace.demand.rounds import MINUTE, Binning, Ints, offsets
from flexplace.demand.time_columns import read_times
from flexplace.errors import InputError
from flexplace.parsing.table import Block
from flexplace.parsing.times import Clock, Times
from flexplace.parsing.zones import zone_named
from flexplace.scenario.demand import TimedFile


class Timeline:
    def __init__(
        self,
        settings: TimedFile,
        order: str | None,
        step_seconds: float | None,
        counts: Counts,
        error: Callable[[int | None, str], InputError],
    ) -> None:
        """`step_seconds` is what the files' own metadata says, and `counts` knows their decimal mark."""
        self._settings, self._stated = settings, zone_named(settings.timezone or "")
        self.clock = Clock(order, self._stated)
        self.clock.grouped = lambda cell: counts.number(
            cell, not settings.bin_seconds and not self.clock.unit
        )
        self.binning = Binning(
            None, self._stated, settings.bin_seconds or step_seconds, True, settings.monthly_dates, error
        )
        self.notes: dict[str, None] = {}
        self._spans: dict[str, tuple[int, int]] = {}
        """The first and last time of each file."""

    def read(self, block: Block, layout: Layout, in_utc: bool) -> Times:
        """The time of each row, or of each heading where those are the times. Raises ValueError."""
        headings = [block.header[column] for column in layout.time]
        own_unit = time_unit(headings[0], bool(self._settings.bin_seconds)) if len(headings) == 1 else ""
        self.clock.unit = self._settings.time_unit or own_unit
        columns = [block.columns[column] for column in layout.time] or [pa.array(block.lines * 0)]
        if layout.headed_by == "time":
            columns = [pa.array([block.header[column] for column in layout.counts])]
        times, local = read_times(self.clock, columns, [*map(word, headings)], self._settings.time_format)
        zone = UTC if in_utc else self._zone_of(headings) if local.any() else None
        if zone in (None, self.binning.zone):
            return times, local
        if zone is not UTC:
            ahead, after = offsets(times, zone)
            if (local & (ahead != after)).any():
                raise ValueError(f"this time comes twice or never in {zone}; write its offset")
            times = times - ahead * local
        return times, np.zeros_like(local)

    def _zone_of(self, headings: list[str]) -> tzinfo | None:
        """Where the user has set no zone, the first that a heading states becomes the trace's."""
        if not (name := next(filter(None, map(zone_in, headings)), "")):
            return None
        zone, said = zone_named(name), f"the heading of the times says {name!r}"
        if zone and zone.utcoffset(None) == timedelta() and name.upper() != "WET":
            return UTC
        # With Europe/Berlin set, CET stands for that clock, summer time included.
        seasons = (datetime(2024, month, 1, tzinfo=self._stated).tzname() for month in (1, 7))
        if self._stated and (not zone or name.upper() in seasons):
            return None
        if zone:
            summer = "; if they follow summer time, set demand.timezone" * (zone.utcoffset(None) is not None)
            self.notes[f"{said}, so those that name no zone were read in {zone}{summer}"] = None
            self.binning.zone = self.clock.zone = self.binning.zone or zone
        else:
            self.notes[f"warning: {said}, which is no single zone; set demand.timezone"] = None
        return zone

    def add(self, file: str, times: Ints) -> None:
        known = self._spans.get(file, ())
        first, last = min([int(times.min()), *known]), max([int(times.max()), *known])
        self._spans[file], self.binning.kind = (first, last), self.clock.kind
        self.binning.check_span(first, last, bool(((times[:100] - times[0]) % MINUTE).any()))

    def rounds(self, times: Ints, local: NDArray[np.bool_], origins: NDArray[np.int32]) -> Ints:
        dates = sorted(self.clock.unsettled)  # within a single day, the order changes nothing
        if (either := [date for date in dates if date.day != date.month]) and len(dates) > 1:
            raise self.binning.error(
                None,
                f"a date such as {either[0]:%d/%m/%Y} can have the day or the month first, and none in"
                " the file shows which; set demand.date_order to day-first or month-first",
            )
        overlap = any(a[1] > b[0] for a, b in pairwise(sorted(self._spans.values())))
        if overlap and self.clock.kind not in ("timestamp", "month"):
            note = "warning: the files' times overlap, and they have no dates; they were read as simultaneous"
            self.notes[note] = None
        return self.binning.rounds(times, local, origins)
