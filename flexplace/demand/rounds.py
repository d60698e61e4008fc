"""Puts a trace's times into rounds, on the clock of the user's zone."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from flexplace.errors import InputError
from flexplace.parsing import limits
from flexplace.parsing.table import mapped
from flexplace.parsing.times import SECOND, Kind

Ints = NDArray[np.int64]

MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86400 * SECOND
_QUARTER = 15 * MINUTE
"""Clocks change only on a quarter of an hour."""


@dataclass
class Binning:
    kind: Kind | None
    zone: tzinfo | None
    stated_seconds: float | None
    is_log: bool
    monthly_dates: str
    error: Callable[[int | None, str], InputError]
    """Places a message at a row."""
    notes: list[str] = field(default_factory=list)

    def check_span(self, first: int, last: int, off_the_minute: bool) -> None:
        """Refuses early, where the length of a round is known before all times are."""
        if self.stated_seconds or self.kind == "number" or (self.is_log and off_the_minute):
            self._check_rounds((last - first) // round((self.stated_seconds or 1) * SECOND))

    def rounds(self, times: Ints, local: NDArray[np.bool_], origins: NDArray[np.int32]) -> Ints:
        """Also moves the `local` times to UTC."""
        if self.kind == "number" and self.stated_seconds is None:
            rounds = self._numbered(times)
        elif self.kind == "month" or (self.kind == "timestamp" and self._is_monthly(times)):
            rounds = self._by_months(times)
        else:
            by_days = self._by_local_days(times, local, origins) if self.kind == "timestamp" else None
            rounds = self._evenly(times) if by_days is None else by_days
        self._check_rounds(int(rounds.max()) + 1)
        return rounds

    def _check_rounds(self, rounds: int) -> None:
        if rounds > limits.ROUNDS:
            cure = "look for a stray time, or set demand.bin_seconds higher"
            raise self.error(None, f"it spans {rounds} rounds, past the limit of {limits.ROUNDS}; {cure}")

    def _is_monthly(self, times: Ints) -> bool:
        """Whether it is a table whose times stand for months, as the first or the last day of each."""
        for some in (times[:: max(1, len(times) // 1000)], times):  # a few most often rule it out
            days = np.unique(some // DAY).astype("M8[D]")
            in_month, to_end = (_day_of_month(days + ahead) for ahead in (0, 1))
            if len(days) < 3 or (np.ptp(in_month) and np.ptp(to_end)):
                return False
        if in_month[0] == 1 or (to_end == 1).all():
            may_be = self.monthly_dates == "months" and not (self.is_log or self.stated_seconds)
            return may_be and len(np.unique(times)) == len(days)
        self.notes.append(
            f"warning: each date is day {in_month[0]} of its month, as {days[0]} is; if the year or the month"
            " comes first, set demand.time_format"
        )
        return False

    def _by_months(self, times: Ints) -> Ints:
        if self.stated_seconds:
            raise self.error(
                None, "its times are months, each of which is a round; remove demand.bin_seconds"
            )
        months = times.view("M8[us]").astype("M8[M]")
        rounds: Ints = (months - months.min()).view(np.int64)
        # Dates may as well stand for quarters or years.
        step = 1 if self.kind == "month" else int(np.gcd.reduce(rounds))
        self.kind, length = "month", f"{step} months" if step > 1 else "a month"
        self.notes.append(f"a round is {length} of the trace, counted from {months.min()}")
        return rounds // step

    def _numbered(self, times: Ints) -> Ints:
        rounds = times // SECOND
        excel = "a spreadsheet's date, set demand.time_format to excel"
        if (broken := rounds * SECOND != times).any():
            cure = f"if it is seconds, set demand.bin_seconds, and if {excel}"
            raise self.error(int(broken.argmax()), f"this time is not a whole round number; {cure}")
        if rounds.min() > 1000:
            self.notes.append(
                f"warning: the trace's first time is round {rounds.min()}; if that is {excel},"
                " and for another date to its pattern, such as '%Y%m'"
            )
        return rounds

    def _evenly(self, times: Ints) -> Ints:
        first, stated = int(times.min()), self.stated_seconds
        if self.kind == "time of day" and np.diff(np.unique(times)).max(initial=0) > 12 * HOUR:
            raise self.error(None, "its times of day seem to pass midnight; give each row its date")
        step = round(stated * SECOND) if stated else self._step(times, first)
        start, since = 0, "0 s, with the times as seconds" if self.kind == "number" else "0 s"
        if self.kind in ("timestamp", "time of day"):
            # Rounds of an hour start on the hour; a table's own steps start where it does.
            ahead = self._ahead(first // _QUARTER) if self.kind == "timestamp" else 0
            start = first if not stated and step > SECOND else first - (first + ahead) % step
            since = f"{_spelled(start)} UTC"
        if self.kind == "time of day":
            since = f"{timedelta(microseconds=start)}, with all times in one day"
        return self._binned(times, start, step, since)

    def _binned(self, times: Ints, start: int, step: int, since: str) -> Ints:
        cure = "" if self.stated_seconds else "; demand.bin_seconds sets another length"
        self.notes.append(f"a round is {step / SECOND:.12g} s of the trace, counted from {since}{cure}")
        rounds = times - start
        rounds //= step
        return rounds

    def _step(self, times: Ints, first: int) -> int:
        """The length of a round: the grid that the times lie on."""
        if self.is_log and ((times[:1000] - first) % MINUTE).any():
            return SECOND
        grid = _grid(times, first)
        if self.is_log or not grid:
            return grid if grid and grid % MINUTE == 0 else SECOND
        if grid % MINUTE and grid != (gaps := np.diff(np.unique(times))).min():
            raise self.error(
                None,
                f"its times are not evenly spaced (mostly {np.median(gaps) / SECOND:g} s apart);"
                " set demand.bin_seconds to the length of a round",
            )
        return grid

    def _by_local_days(
        self, times: Ints, local: NDArray[np.bool_], origins: NDArray[np.int32]
    ) -> Ints | None:
        """Rounds of days, or of a table's parts of days, follow the local clock when it changes."""
        stated = round((self.stated_seconds or 0) * SECOND)
        if self.zone is None:
            return None if local.any() or stated not in (0, DAY) else self._by_unnamed_zone(times)
        ahead = mapped(pa.array(times // _QUARTER), self._ahead, {}) if not local.all() else 0
        clock = np.where(local, times, times + ahead)
        first = int(clock.min())
        step = stated or _grid(clock, first)
        in_parts = step > HOUR and DAY % step == 0 and not (clock % step).any()
        if (by_days := step > 0 and step % DAY == 0) or in_parts:
            start = first - first % step if stated else first
            since = (
                f"{_spelled(start)} on the clock of {self.zone}"
                + ", whose days may have 23 or 25 hours" * by_days
            )
            return self._binned(clock, start, step, since)
        del clock, ahead
        if local.any():
            self._to_utc(times, local, origins)
        return None

    def _by_unnamed_zone(self, times: Ints) -> Ints | None:
        """Times whole days apart, but for an hour more or less, are from a zone with summer time."""
        if ((times[:1000] - times[0]) % HOUR).any():
            return None
        gaps = np.diff(np.unique(times)).astype(np.int64)
        shifts = np.cumsum((gaps + HOUR) % DAY - HOUR)
        step = DAY * (1 if self.stated_seconds else int(np.gcd.reduce((gaps + HOUR) // DAY)))
        daily = len(gaps) > 1 and gaps.min() >= DAY - HOUR and 2 * (gaps == step).sum() >= len(gaps)
        if not daily or {0, *shifts.tolist()} not in ({0, HOUR}, {0, -HOUR}):
            return None
        since = f"{_spelled(first := int(times.min()))} UTC, with 23 or 25 hours where the clocks change"
        return self._binned(times, first - HOUR, step, since)

    def _ahead(self, quarter: int) -> int:
        """How far the zone is ahead of UTC in this quarter of an hour."""
        return _microseconds(_moment(quarter).replace(tzinfo=UTC).astimezone(self.zone or UTC))

    def _to_utc(self, times: Ints, local: NDArray[np.bool_], origins: NDArray[np.int32]) -> None:
        ahead, after = offsets(times, self.zone)
        changing = local & (ahead != after)
        for night in np.unique(times[changing] // DAY):
            rows = np.flatnonzero(changing & (times // DAY == night))
            second = self._second_pass(times, rows, origins) if ahead[rows[0]] > after[rows[0]] else None
            if second is None:
                raise self.error(
                    int(rows[0]),
                    f"{_spelled(int(times[rows[0]]))} comes twice or never in {self.zone},"
                    " as the clocks change; write its offset, or set"
                    " demand.timezone to a fixed one such as +01:00",
                )
            ahead[second] = after[second]
            self.notes.append(
                f"an hour of {_spelled(night * DAY)[:10]} comes twice; the order of the rows told which"
            )
        np.subtract(times, ahead, out=times, where=local)

    def _second_pass(self, times: Ints, rows: Ints, origins: NDArray[np.int32]) -> Ints | None:
        """Of the rows in an hour that comes twice, the later ones, if the file's order shows them."""
        before, after = times[max(0, rows[0] - 1)], times[min(rows[-1] + 1, len(times) - 1)]
        is_run = rows[-1] - rows[0] + 1 == len(rows)
        back = np.flatnonzero(np.diff(times[rows]) < (-MINUTE if self.is_log else 0))
        if is_run and before <= times[rows[0]] and times[rows[-1]] <= after and len(back) == 1:
            return rows[back[0] + 1 :]
        # A table of whole hours has each node's 02:00 twice, the first above the second.
        second = []
        for origin in np.unique(origins[rows]):
            own = np.flatnonzero(origins == origin)
            hour = np.intersect1d(own, rows)
            steps = np.diff(times[own])
            turns = np.flatnonzero(np.diff(times[hour]) <= 0)
            if (
                self.is_log
                or len(turns) != 1
                or np.count_nonzero(steps <= 0) > 1 + np.ptp(times) // (300 * DAY)
            ):
                return None
            second.append(hour[turns[0] + 1 :])
        return np.concatenate(second)


def offsets(times: Ints, zone: tzinfo | None) -> tuple[Ints, Ints]:
    """How far each local time is ahead of UTC, by the rules before and after any change of the clocks."""

    def by(fold: int) -> Ints:
        return mapped(quarters, lambda at: _microseconds(_moment(at).replace(tzinfo=zone, fold=fold)), {})

    quarters = pa.array(times // _QUARTER).dictionary_encode()
    return by(0), by(1)


def _grid(times: Ints, first: int) -> int:
    """The longest step that all times lie on. Most often the first few show it, which is quick to confirm."""
    since = times - first
    grid = int(np.gcd.reduce(since[:: max(1, len(since) // 1000)]))
    return int(
        np.gcd.reduce(since[since // grid * grid != since], initial=grid) if grid else np.gcd.reduce(since)
    )


def _day_of_month(days: NDArray[np.datetime64]) -> Ints:
    return np.asarray(days - days.astype("M8[M]") + 1, np.int64)


def _moment(quarter: int) -> datetime:
    since = timedelta(minutes=15 * quarter)
    return datetime(1970, 1, 1) + min(max(since, timedelta(-700_000)), timedelta(2_900_000))


def _microseconds(moment: datetime) -> int:
    return (moment.utcoffset() or timedelta()) // timedelta(microseconds=1)


def _spelled(time: int) -> str:
    return str(np.datetime64(int(time), "us").astype("datetime64[s]"))
