"""The scenario's `demand` block, for the kinds that only count requests."""

import os
import re
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from flexplace.parsing import limits
from flexplace.parsing.rates import request_unit
from flexplace.parsing.text import missing_file, shown
from flexplace.parsing.units import Block, Seconds, in_seconds
from flexplace.parsing.zones import zone_named
from flexplace.scenario.values import FileSettings, Requests, Rounds

Column = str
"""A heading, or a position counted from 1."""

_NOT_DATA = re.compile(r"(^|/)(\.|_(SUCCESS|temporary/|(common_)?metadata$|started_|committed_))")
# Release 0.1.0 wrote each of these into a run's scenario.yaml.
_STORED_BY_0_1 = frozenset(
    ("encoding", "decimal", "bin_seconds", "date_order", "time_format", "timezone", "scale", "unknown_nodes")
)


def _matches(path: Path) -> list[Path]:
    """The files of a pattern or a folder, with their numbers in order: 2.csv comes before 10.csv."""
    if os.path.isdir(path):
        root, pattern = path, Path("**/*")
    elif not re.search(r"[*?\[]", str(path)) or os.path.exists(path):
        return [path]
    else:
        root = next(folder for folder in path.absolute().parents if os.path.isdir(folder))
        pattern = path.absolute().relative_to(root)
    if (root / "_delta_log").exists():
        raise ValueError(f"{shown(root)} is a Delta table, which keeps old rows too; export it as Parquet")
    # As in a shell, * leaves out hidden files, such as the ._ twins that macOS makes; and Spark's marks.
    found = [
        file
        for file in root.glob(str(pattern))
        if file.is_file()
        and (pattern.name.startswith(".") or not _NOT_DATA.search(file.relative_to(root).as_posix()))
    ]
    if not found:
        raise ValueError(f"no file matches {shown(path)}" if "*" in str(pattern) else missing_file(path))
    return sorted(found, key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(file)))


def _files(value: object) -> Path | tuple[Path, ...]:
    given: Sequence[Any] = value if isinstance(value, list | tuple) else [value]
    if not given or not all(isinstance(each, str | Path) and each for each in given):
        raise ValueError("name a file, a pattern such as logs/*.gz, or a list of them")
    files: dict[str, Path] = {}
    for file in (file for each in given for file in _matches(Path(each))):
        if files.setdefault(real := os.path.realpath(file), file) is not file:
            raise ValueError(f"{shown(Path(real))} is named twice, and would count twice; keep only one")
    return tuple(files.values()) if len(files) > 1 else next(iter(files.values()))


def _zone(name: str) -> str:
    if zone_named(name) is None:
        raise ValueError("not a known zone; write it as Europe/Berlin or +01:00")
    return name


def _time_format(pattern: str) -> str:
    try:
        with suppress(ValueError):
            time.strptime("", pattern)
    except re.error:
        raise ValueError("it repeats a field") from None
    return pattern


def _time_unit(unit: str) -> str:
    in_seconds(unit)
    return unit


def _request_unit(unit: str) -> str:
    request_unit(unit)
    return unit


class TimedFile(FileSettings):
    """A table whose rows each have a time and an origin."""

    file: Annotated[Path | tuple[Path, ...], BeforeValidator(_files)] = Field(
        description="A file, a folder, a pattern such as logs/*.gz, or a list of them."
    )
    bin_seconds: Annotated[Seconds, Field(ge=1e-6, le=1e9)] | None = Field(
        default=None, description="How much of the file's time makes one round."
    )
    date_order: Literal["day-first", "month-first"] | None = Field(
        default=None, description="Settles a date such as 01/02/2024."
    )
    monthly_dates: Literal["months", "days"] = Field(
        default="months", description="What a table's dates stand for, if each starts or each ends a month."
    )
    time_format: Annotated[str, AfterValidator(_time_format)] | None = Field(
        default=None, description="A strptime pattern, or excel."
    )
    time_unit: Annotated[str, AfterValidator(_time_unit)] | None = Field(
        default=None, description="The unit of times that are numbers, such as ms."
    )
    timezone: Annotated[str, AfterValidator(_zone)] | None = Field(
        default=None, description="The zone of timestamps that name none, and of a round's days."
    )
    time_column: Column | Annotated[tuple[Column, ...], Field(min_length=1, max_length=6)] | None = Field(
        default=None,
        description="The times' heading or position; a list, such as [date, hour]; headings; or none.",
    )
    node_column: Column | None = Field(default=None, description="The nodes' heading or position.")
    lat_column: Column | None = Field(default=None, description="The latitudes' heading or position.")
    lon_column: Column | None = Field(default=None, description="The longitudes' heading or position.")
    origins: dict[str, str] = Field(
        default={}, description="The node of each other name, IP network or pattern such as *.no."
    )
    unknown_nodes: Literal["refuse", "skip", "spread"] = Field(
        default="refuse", description="What to do with rows from what is not an access point."
    )
    missing_times: Literal["refuse", "skip"] = Field(
        default="refuse", description="What to do with rows that have no time."
    )

    @property
    def files(self) -> tuple[Path, ...]:
        return self.file if isinstance(self.file, tuple) else (self.file,)


class TraceDemand(TimedFile):
    """Demand from a table, a log or traffic matrices."""

    kind: Literal["trace"] = "trace"
    requests_column: Column | None = Field(
        default=None, description="The counts' heading or position; none for a log."
    )
    requests_unit: Annotated[str, AfterValidator(_request_unit)] | None = Field(
        default=None, description="What the counts are in, such as thousands or per second."
    )
    scale: Annotated[float, Field(gt=0, le=limits.REQUESTS)] | None = Field(
        default=None, description="Multiplies each round's counts, which are then rounded."
    )
    rounding: Literal["nearest", "carry"] = Field(
        default="nearest", description="carry adds what rounding leaves to the node's next round."
    )

    @model_validator(mode="before")
    @classmethod
    def _as_stored(cls, keys: object) -> object:
        """What that release stored is read as it was then: a date is one day."""
        if isinstance(keys, dict) and keys.keys() >= _STORED_BY_0_1:
            return {"monthly_dates": "days"} | keys
        return keys


class TimeZoneDemand(Block):
    """A hot node that moves through the day."""

    kind: Literal["time-zones"]
    periods: Rounds = Field(default=10, description="Periods in a day, each with its hot node.")
    dwell: Rounds = Field(default=20, description="Rounds in a period.")
    share: float = Field(default=0.5, ge=0, le=1, description="The hot node's part of the requests.")
    requests: Requests = Field(default=10, description="Requests in a round.")


class CommuterDemand(Block):
    """Requests that fan out from the centre and come back."""

    kind: Literal["commuter"]
    load: Literal["static", "dynamic"] = Field(default="static", description="Whether the total is fixed.")
    periods: Annotated[int, Field(ge=2, le=60, multiple_of=2)] | None = Field(
        default=None, description="Steps in a day; by default it grows with the network."
    )
    dwell: Rounds = Field(default=20, description="Rounds in a step.")


class ConstantDemand(Block):
    """The same requests in every round."""

    kind: Literal["constant"]
    requests: Requests | dict[str, Requests] = Field(
        default=1, description="From each access point, or from each node named."
    )


class NoDemand(Block):
    """No requests of ours: for live runs whose users bring their own clients."""

    kind: Literal["none"]
