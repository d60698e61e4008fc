"""Files that pass for a plain table of counts, but mean something else."""

import re

import pandas as pd
import pytest

from flexplace.errors import InputError
from tests.flexplace.demand.test_trace import counts

HOURS = pd.date_range("2024-03-13 11:00", periods=3, freq="h", name="time")
LONG = pd.DataFrame({"time": HOURS, "node": ["NO", "007", "NO"], "requests": [1, 2, 3]})
ROUNDS = [{"NO": 1}, {"007": 2}, {"NO": 3}]


def dated(*times, header="time"):
    return f"{header},NO\n" + "".join(f"{time},{count}\n" for count, time in enumerate(times, 1))


@pytest.mark.parametrize(
    ("times", "settings", "length"),
    [
        (("2023-12-01", "2024-01-01", "2024-03-01"), {}, "a month"),
        (("2023-12-31", "2024-01-31", "2024-03-31"), {}, "a month"),
        (("2024-03-31", "2024-06-30", "2024-12-31"), {}, "3 months"),
        (("Dec-23", "Jan-24", "Mar-24"), {"time_format": "%b-%y"}, "a month"),
        (("2020", "2021", "2023"), {"time_format": "%Y"}, "12 months"),
    ],
)
def test_dates_that_stand_for_months(trace, times, settings, length):
    assert counts(trace(dated(*times), **settings)) == [1, 2, 0, 3]
    assert f"a round is {length} of" in trace.notes


STORED_BY_0_1 = dict.fromkeys(
    ("encoding", "decimal", "bin_seconds", "date_order", "time_format", "timezone", "time_column", "scale")
) | {"kind": "trace", "node_column": None, "requests_column": None, "unknown_nodes": "refuse"}


@pytest.mark.parametrize(
    ("settings", "rounds"),
    [
        ({"bin_seconds": "1d"}, 61),
        ({"monthly_dates": "days"}, 61),
        (STORED_BY_0_1, 61),
        (STORED_BY_0_1 | {"monthly_dates": "months"}, 3),
    ],
)
def test_the_scenario_may_keep_monthly_dates_days(trace, settings, rounds):
    assert len(trace(dated("2024-01-01", "2024-02-01", "2024-03-01"), **settings)) == rounds


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("date,time,ampm", "%F,%I:%M,%p"),
        ("date,hour,half", "%F,%I,%p"),
        ("date,hour,minute,ampm", "%F,%I,%M,%p"),
        ("time,ampm", "%I:%M,%p"),
        ("date,time", "%F,%Hh"),
        ("date,time", "%F,%Hh%M"),
        ("time", "%F %Hh%M"),
        ("time", "%d-%b-%y %I.%M.%S.%f %p"),
    ],
)
def test_clocks(trace, header, form):
    assert counts(trace(dated(*HOURS.strftime(form), header=header))) == [1, 2, 3]
    assert "11:00:00" in trace.notes


@pytest.mark.parametrize("frequency", ["min", "h", "D", "M", "Q", "Y"])
def test_periods(trace, frequency):
    frame = LONG.assign(time=pd.period_range("2024-01-01", periods=3, freq=frequency))
    assert trace(frame.to_parquet()) == ROUNDS
    assert "counted from 2024-01" in trace.notes


@pytest.mark.parametrize("index", [["time", "node"], ["node", "time"]])
def test_a_header_of_several_rows(trace, index):
    assert trace(LONG.set_index(index).unstack().to_csv()) == ROUNDS


def test_levels_that_differ_are_not_added_up(trace):
    with pytest.raises(InputError, match="no node 'requests NO'"):
        trace(LONG.assign(bytes=9).pivot_table(index="time", columns="node").iloc[:, ::-1].to_csv())
    grouped = LONG.groupby(["time", "node"]).agg({"requests": ["count", "sum"]}).to_csv()
    assert trace(grouped, requests_column="requests sum") == ROUNDS
    trace(grouped)
    assert "set `requests_column: requests sum`" in trace.notes


def test_several_measures_under_one_heading(trace):
    melted = LONG.assign(bytes=9).melt(["time", "node"])
    with pytest.raises(InputError, match="the numbers are of: requests; bytes"):
        trace(melted.to_csv(index=False))
    assert trace(melted[:3].to_csv(index=False)) == ROUNDS
    assert "numbers are of" not in trace.notes


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("time,node,status,n\n0,NO,2xx,1\n0,NO,Total,1\n", "rows whose 'status' is 'Total' were added"),
        ("time,node,value,unit\n0,NO,1,thousands\n", "'unit' says 'thousands'"),
        ("time,node,metric,value\n0,NO,latency,1\n", "'metric' says that the numbers are of: latency"),
        ("time,node,n,total_requests\n0,NO,1,5\n", "requests were taken from 'n'"),
        ("time,NO,NO\n0,1,2\n", "columns with the same heading were added up: NO"),
        ("time,day,node,n\n90s,2024-03-01,NO,1\n", "times were taken from 'time'"),
        (dated("24/03/13", "24/03/14", "24/03/15"), "each date is day 24 of its month"),
        ("weekday,time,node,n\n" + "Mon,10:00,NO,1\nTue,10:00,NO,1\n" * 2, "rows of one time were added up"),
        ("time,site,client_city,n\n0,NO,Zürich,1\n", "origins were taken from 'site'"),
        ("time,ts,node,n\n3,1710324000,NO,1\n", "times were taken from 'time'"),
        (dated(2020, 2021), "the trace's first time is round 2020"),
    ],
)
def test_warnings(trace, text, warning):
    trace(text)
    assert f"warning: {warning}" in trace.notes


def test_rows_by_status_or_destination_add_up_without_a_doubt(trace):
    assert counts(trace("time,src,dst,status,n\n" + "0,NO,007,200,1\n0,NO,NO,404,1\n" * 2)) == [4]
    assert trace.notes.count("warning") == 1  # of the network


def test_weeks(trace):
    weeks = pd.date_range("2024-03-18", periods=4, freq="W-MON", tz="Europe/Oslo")
    assert counts(trace(dated(*weeks))) == [1, 2, 3, 4]
    with pytest.raises(InputError, match="'year' may be a part of the time"):
        trace(text := "year,week,node,n\n2023,52,NO,1\n2024,1,NO,2\n")
    for pattern in ("%G %V", "%Y %W"):
        assert counts(trace(text, time_column=["year", "week"], time_format=pattern)) == [1, 2]


def test_a_rate_in_each_cell(trace):
    text = "time,NO\n10:00,2 req/s\n10:01,0.5 req/s\n"
    with pytest.raises(InputError, match=re.escape("set `requests_unit: req/s`")):
        trace(text)
    assert counts(trace(text, requests_unit="req/s")) == [120, 30]


@pytest.mark.parametrize("around", ["```csv\n{}```\n", "{}2 rows in set (0.00 sec)\n"])
def test_copied_from_a_page_or_a_terminal(trace, around):
    assert counts(trace(around.format(dated(0, 1)))) == [1, 2]
