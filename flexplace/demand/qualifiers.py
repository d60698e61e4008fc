"""Watches the columns that are not read for words that change what the counts beside them mean."""

from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

from flexplace.demand.columns import says_count
from flexplace.demand.headings import TOTALS, word
from flexplace.demand.layouts import Layout
from flexplace.parsing.names import some
from flexplace.parsing.rates import RequestUnit, request_unit
from flexplace.parsing.table import Block, text
from flexplace.scenario.demand import TimedFile

# As pandas' melt, InfluxDB, Prometheus and statistics offices head the name of what a row measures.
_MEASURE = ("variable", "field", "metric", "metricname", "measure", "measurename", "indicator", "statistic")
_MOST_WORDS = 20


class Qualifiers:
    def __init__(self, settings: TimedFile) -> None:
        self._is_keyed = bool(getattr(settings, "requests_column", None))
        self._has_unit = bool(getattr(settings, "requests_unit", None))
        self._seen: dict[str, dict[str, None]] = {}
        self.notes: dict[tuple[str, str], str] = {}

    def watch(self, layout: Layout, block: Block, column: int) -> None:
        """A file may be sorted by such a column, so every block is looked at."""
        if not layout.counts or layout.columns.holds_numbers(column):
            return
        name, cells = (
            layout.columns.name(column),
            pc.utf8_trim_whitespace(text(block.columns[column]).unique()),
        )
        totals = cells.filter(pc.is_in(pc.utf8_lower(cells), pa.array(TOTALS)))
        seen = self._seen.setdefault(name, {})
        if len(seen) < _MOST_WORDS:
            seen |= dict.fromkeys(filter(None, cells[:_MOST_WORDS].to_pylist() + totals.to_pylist()))
        if len(seen) > 1 and (total := totals.to_pylist() or [w for w in seen if w.lower() in TOTALS]):
            self.notes[name, "total"] = (
                f"warning: rows whose {name!r} is {total[0]!r} were added to the others;"
                " if they are their totals, remove them"
            )
        if word(name) in _MEASURE and not all(map(says_count, seen)):
            self._check_measures(layout, name, list(seen))
        if word(name) in ("unit", "units") and not self._has_unit:
            self._check_units(name, list(seen))

    def _check_measures(self, layout: Layout, name: str, measures: list[str]) -> None:
        what = f"{name!r} says that the numbers are of: {some(measures)}"
        count = layout.counts[0]
        if measures[1:] and not self._is_keyed and layout.columns.words(count) == "value":
            cure = " to add them all up; else keep only the rows of requests"
            raise layout.columns.question(f"{what}.", "requests", count, otherwise=cure)
        self.notes[name, "measure"] = f"warning: {what}; all were taken for requests"

    def _check_units(self, name: str, units: list[str]) -> None:
        for unit in units:
            with suppress(ValueError):
                if request_unit(unit) != RequestUnit():
                    self.notes[name, "unit"] = (
                        f"warning: {name!r} says {unit!r}, but the counts were taken as written;"
                        " demand.requests_unit applies a unit"
                    )
