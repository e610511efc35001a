"""Times and tables as people keep them. The expected times are counted from a calendar."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ecoepi_jax as ee

CASES = Path(__file__).parents[1] / "cases"
MEANT = {
    "year-week": (range(8), "weeks since 2019-12-02"),
    "year-month": (range(4), "months since 2019-11-01"),
    "year-day": ([0, 14, 28], "days since 2021-12-17"),
    "winters": ([2001, 2002, 2003], "year"),
    "iso-week": (range(4), "weeks since 2019-12-16"),
    "year-and-week": (range(8), "weeks since 2019-12-02"),
    "year-month-day": ([0, 7, 14, 35], "days since 2019-11-28"),
    "date-and-clock": ([0, 0.5, 1], "days since 2020-01-01 08:00"),
    "clock": ([0, 0.5, 1, 26], "hours"),
    "percent": ([0, 7, 14], "day"),
    "below-detection": ([0, 7, 14], "day"),
}
SAVED_AS = {
    "as it is": str.encode,
    "capitals": lambda text: text.upper().encode(),
    "small letters": lambda text: text.lower().encode(),
    "semicolons": lambda text: text.replace(",", ";").replace(".", ",").encode("cp1252"),
    "tabs in utf-16": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "spaces": lambda text: text.replace(",", " ").encode("utf-8-sig"),
    "a title": lambda text: f"Counts, 2019/20\n\n{text}\nSource: a notebook\n".encode(),
    "backwards": lambda text: "\n".join(text.split()[:1] + text.split()[:0:-1]).encode(),
}


def table(header, times):
    """Rows that are numbered in the order given. In `times`, | ends a row."""
    rows = [[*row.split(","), n] for n, row in enumerate(times.split("|"))]
    return dict(zip([*header.split(","), "N"], zip(*rows, strict=True), strict=True))


@pytest.fixture(params=["text", "data frame"])
def read(request, tmp_path):
    def read(header, times, **options):
        pd.DataFrame(table(header, times)).to_csv(path := tmp_path / "data.csv", index=False)
        return ee.read_series(path if request.param == "text" else pd.read_csv(path), **options)

    return read


@pytest.mark.parametrize("saved", SAVED_AS)
@pytest.mark.parametrize("case", MEANT)
def test_each_case_is_read_as_meant(tmp_path, case, saved):
    text = (CASES / f"{case}.csv").read_text()
    (tmp_path / "data.txt").write_bytes(SAVED_AS[saved](text))
    time = {"time": text.split(",")[0].replace(".", ",")} if saved == "semicolons" else {}
    data = ee.read_series(tmp_path / "data.txt", **(time if case == "year-day" else {}))
    assert_allclose(data.ts, MEANT[case][0])
    assert data.time_label.lower() == MEANT[case][1]
    last = [line.split(",")[-1].strip("<%") for line in text.split()[1:]]
    assert_allclose(data.ys, np.array(last, float)[:, None] / (100 if case == "percent" else 1))


@pytest.mark.parametrize(
    ("case", "time"),
    [
        ("year-and-week", "week"),
        ("year-and-week", ["week", "year"]),
        ("year-month-day", "day"),
        ("year-month-day", ("year", "month", "day")),
        ("date-and-clock", "date"),
        ("date-and-clock", "time"),
    ],
)
def test_naming_one_part_of_the_time_brings_in_the_others(case, time):
    data = ee.read_series(CASES / f"{case}.csv", time=time)
    assert_allclose(data.ts, MEANT[case][0])
    assert len(data.names) == 1


@pytest.mark.parametrize(
    ("header", "times", "expected"),
    [
        ("week", "202052|202053|202101", [0, 1, 2]),
        ("week", "201452|201453|201501", [0, 1, 2]),  # the CDC's week 53, which ISO lacks
        ("week", "201551|201552|201601", [0, 1, 2]),  # and the reverse
        ("week", "2019-11|2019-12|2020-01", [0, 1, 42]),
        ("time", "201951|201952|202001", [0, 1, 2]),
        ("time", "201 951|2.01952E+05|202001.0", [0, 1, 2]),
        ("date,time", "43831,18:00|43832,0:00|43832,6:00", [0, 0.25, 0.5]),
        ("date", "2019-51|2019-52|2020-01", [0, 1, 2]),
        ("t", "2019W51|2019w52|2020 W1", [0, 1, 2]),
        ("t", "W51 2019|W52 2019|W01 2020", [0, 1, 2]),
        ("t", "2019-W52-7|2020-W01-1|2020-W01-3", [0, 1, 3]),
        ("YearMon", "201903|201904|202003", [0, 1, 12]),
        ("Season", "2001/02|2002/03", [2001, 2002]),
        ("month", "2019-Nov|2019-Dec|2020-Jan", [0, 30, 61]),
        ("month", "201903|201906|202003", [0, 3, 12]),
        ("t", "2019M11|2019M12|2020M01", [0, 1, 2]),
        ("t", "11/2019|12/2019|1/2020", [0, 1, 2]),
        ("t", "2019Q4|2020-Q1|Q2 2020", [0, 3, 6]),
        ("month", "2019-11|2019-12|2020-01", [0, 30, 61]),
        ("date", "2020-365|2020-366|2021-001", [0, 1, 2]),
        ("time", "202001312330|202002010030|202002011130", [0, 1 / 24, 0.5]),
        ("time", "1998/99|1999/00|2000/01", [1998, 1999, 2000]),
        ("time", "1998–1999|1999–2000|2001–2002", [1998, 1999, 2001]),
        ("time", "98/99|99/00|00/01", [98, 99, 100]),
        ("time", "22:00|23:30|00:30|02:00", [22, 23.5, 24.5, 26]),
        ("time", "8:00|20:00|8:00|20:00|8:00", [8, 20, 32, 44, 56]),
        ("time", "11:00 PM|12:00 AM|1:30:36 am", [23, 24, 25.51]),
        ("Year,Month", "2019,Nov|2019,December|2020,JAN", [0, 1, 2]),
        ("day,month,year", "28,2,2020|1,3,2020|1,1,2021", [0, 2, 308]),
        ("Jahr,Monat,Tag", "2019,12,31|2020,1,1|2020,1,3", [0, 1, 3]),
        ("year,doy", "2020,360|2020,366|2021,4", [0, 6, 10]),
        ("year,month,day,hour", "2019,12,31,18|2020,1,1,0|2020,1,1,12", [0, 0.25, 0.75]),
        ("day,time", "0,12:00|0,18:00|1,06:00", [0.5, 0.75, 1.25]),
        ("date,time", "31/01/2020,6:00 PM|01/02/2020,12:00 AM|01/02/2020,24:00", [0, 0.25, 1.25]),
        ("date,time", "20200131,18:00|20200201,0:00|20200201,6:00", [0, 0.25, 0.5]),
    ],
)
def test_other_spellings(read, header, times, expected):
    data = read(header, times)
    assert_allclose(data.ts, expected)
    assert data.names == ("N",)
    assert_array_equal(data["N"], range(len(expected)))


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("time (s)", "201951|201952|202001"),
        ("time (s)", "20000101|20000201|20000301"),
        ("t", "200000|200050|200100"),
        ("t", "201940|201950|201960|201970"),
        ("t", "202001|202002|202005"),
        ("t", "201.911|201.912|202.001"),
        ("t", "1600000000|1600003600|1600007200"),
        ("day", "2458849|2458850|2458860"),
        ("day", "1951|1952|2001"),
        ("day", "5|1|3|40|2"),
        ("week", "30|20|10"),
        ("year", "2019.25|2019.5|2019.75|2020"),
        ("year", "2019.25|2020.25|2021.25"),
        ("year", "1911|1912|2001"),
        ("time", "1000|1200|1400"),
        ("hour", "0|12|24|36"),
    ],
)
def test_numbers_that_only_look_like_codes_stay_numbers(read, header, times):
    assert read(header, times).ts.tolist() == sorted(map(float, times.split("|")))


@pytest.mark.parametrize(
    ("header", "times", "answers"),
    [
        ("date", "202001|202002|202004", {"year-week": [0, 1, 3], "year-month": [0, 1, 3]}),
        ("date", "201903|201904|202003", {"year-week": [0, 1, 52], "year-month": [0, 1, 12]}),
        (
            "t",
            "201920|201930|202020",
            {"year-week": [0, 10, 52], "number": [201920, 201930, 202020]},
        ),
        (
            "t",
            "2019.51|2019.52|2020.01",
            {"year-week": [0, 1, 2], "number": [2019.51, 2019.52, 2020.01]},
        ),
        ("t", "2019.1|2019.11|2019.12|2020.01", {"year-month": [0, 1, 2, 3]}),
        ("week", "1951|1952|2001", {"year-week": [0, 1, 2], "number": [1951, 1952, 2001]}),
        ("julian", "21351|21365|22014", {"year-day": [0, 14, 28]}),
        ("date", "2001-02|2002-03", {"winter": [2001, 2002], "year-month": [0, 13]}),
        ("doy", "351|365|14", {"wrapping": [351, 365, 379], "number": [14, 351, 365]}),
        ("week", "52|53|1|2", {"wrapping": [52, 53, 54, 55], "number": [1, 2, 52, 53]}),
        ("time", "9:00|8:00|10:00", {"wrapping": [9, 32, 34], "number": [8, 9, 10]}),
    ],
)
def test_where_two_readings_fit_the_error_names_the_option(read, header, times, answers):
    with pytest.raises(ee.InputError, match=r"(line|row)s? \d") as asked:
        read(header, times)
    for answer, expected in answers.items():
        assert f"date_format='{answer}'" in str(asked.value)
        assert_allclose(read(header, times, date_format=answer).ts, expected)


def test_hours_and_minutes_without_a_colon_are_asked_about():
    with pytest.raises(ee.InputError, match="date_format='clock'"):
        ee.read_series(table("time", "2300|2330|0015"))
    data = ee.read_series(table("time", "2300|2330|0015"), date_format="clock")
    assert data.ts.tolist() == [23, 23.5, 24.25]


@pytest.mark.parametrize(
    ("header", "times", "options", "message"),
    [
        ("week", "201951|201952|201960|202001", {}, "'201960' is not a year and a week"),
        ("t", "201951|201952|201960|202001", {}, "'201960' is not a year and a week"),
        ("year", "1998/99|1999/00|2000/05", {}, "'2000/05' is not a season"),
        ("time", "1:00|2:00|2:75", {}, "'2:75' is not a time"),
        ("year,month,day", "2019,2,28|2019,2,30", {}, "'2019-02-30' is not a date"),
        ("year,week", "2019,1|2019,2|2019,", {}, "has no time in column 'week'"),
        ("year,week", "2019,20|2019,21|2020,20", {"time": "week"}, "replicate='year'"),
        ("year,week", "2019,10|2019,11|2020,30", {"time": "week"}, r"time=\['year', 'week'\]"),
        ("year,week", "2019,10|2019,11|2020,30", {"time": "year"}, "name every part with time="),
        ("year,week", "2019,52|2020,0|2020,1", {"time": "week"}, "date_format='%Y-%W'"),
        ("year,week", "2019,52|2020,1|2020,60", {"time": "week"}, "'2020-60' is not a year and"),
        ("year,day", "2019,1|2019,20|2020,40", {}, "which column is the time"),
        ("day,hour", "0,0|0,12|1,24", {}, "which column is the time"),
        ("year,week", "2019,51|2019,52|2019,1|2020,2", {}, "2019-01 follows 2019-52"),
        ("week", "202151|202252|202201|202202", {}, "202201 follows 202252"),
        ("day", "29|30|1|2", {}, "start again with a new month"),
        ("time", "20:00|8:00", {}, "Did midnight pass"),
        ("month", "Nov-19|Dec-19", {}, "'%b-%y'"),
        ("month,day", "3,28|3,30|4,2", {"time": "day"}, "Add a column called year"),
        ("time,jar", "0:00,a|12:00,a|0:00,b|12:00,b", {}, "Did midnight pass.*replicate="),
        ("t", "1|2", {"date_format": "weekly"}, "one of: year-week"),
        ("t", "1|2", {"date_format": "wrapping"}, "needs times of day"),
    ],
)
def test_a_bad_time_is_named(read, header, times, options, message):
    with pytest.raises(ee.InputError, match=message):
        read(header, times, **options)


@pytest.mark.parametrize(
    ("header", "times", "options", "expected"),
    [
        ("year,week", "2019,1|2019,2|2020,3|2020,4", {"time": "week"}, [1, 2, 3, 4]),
        ("year,day", "2019,0|2019,200|2020,400", {"time": "day"}, [0, 200, 400]),
        ("year,week", "2019,20|2019,21|2020,20", {"replicate": "year"}, [20, 21, 20]),
        ("year,week", "2019,20|2019,21|2020,20", {"time": "week", "repeats": "keep"}, [20, 20, 21]),
        ("date,time", "2020-01-01,8:00|2020-01-02,20:00", {"time": "date"}, [0, 1]),
        ("date,hour", "2020-01-01,0|2020-01-01,6|2020-01-02,12", {"time": "hour"}, [0, 6, 12]),
        ("rok,kk,pv", "2019,12,31|2020,1,1", {"time": ["rok", "kk", "pv"]}, [0, 1]),
        (
            "time,jar",
            "23:00,a|1:00,a|2:00,a|1:00,b|2:00,b",
            {"replicate": "jar"},
            [23, 25, 26, 25, 26],
        ),
        ("week", "201951|201952|202001", {"between": (201952, "2020-W01")}, [1, 2]),
        ("week", "201850|201851|201901", {"date_format": "%Y%W"}, [0, 1, 4]),
        ("year", "1998/99|1999/00|2000/01", {"between": ("1999/00", None)}, [1999, 2000]),
    ],
)
def test_what_the_user_says_is_followed(read, header, times, options, expected):
    assert_allclose(read(header, times, **options).ts, expected)


@given(
    first=st.dates(datetime.date(1900, 1, 1), datetime.date(2090, 1, 1)),
    steps=st.lists(st.integers(1, 30), min_size=2, max_size=40),
    layout=st.sampled_from([("week", "%G%V"), ("t", "%G-W%V"), ("year,week", "%G,%V")]),
)
def test_any_weeks_come_back(first, steps, layout):
    weeks = np.cumsum([0, *steps])
    dates = [first + datetime.timedelta(weeks=int(week)) for week in weeks]
    data = ee.read_series(table(layout[0], "|".join(date.strftime(layout[1]) for date in dates)))
    assert_array_equal(data.ts, weeks)
    assert (first - data.origin.date()).days == first.weekday()


def test_months_have_their_own_lengths():
    data = ee.read_series(table("month", "202001|202002|202003"), time_scale=2)
    assert str(data.dates(3.0)) == "2020-02-15T12:00:00.000"
    assert data._time_of("2020-02-15 12:00") == pytest.approx(3)


def test_a_workbook_with_dates_and_times_of_day(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "N"])
    for day, hour in ((1, 18), (2, 0), (2, 6)):
        book.active.append([datetime.date(2020, 1, day), datetime.time(hour), 5])
    book.save(tmp_path / "data.xlsx")
    assert ee.read_series(tmp_path / "data.xlsx").ts.tolist() == [0, 0.25, 0.5]


@pytest.mark.parametrize("saved", SAVED_AS)
def test_a_long_table_with_a_column_for_each_replicate(tmp_path, saved):
    (path := tmp_path / "data.txt").write_bytes(
        SAVED_AS[saved]((CASES / "long-and-wide.csv").read_text())
    )
    with pytest.raises(ee.InputError, match=r"(?i)long=\['organism', 'rep1', 'rep2'\]"):
        ee.read_series(path)
    for long in (("organism", ["rep1", "rep2"]), ["organism", "rep1", "rep2"]):
        data = ee.read_series(path, long=long, columns={"S": "H", "V": "V"})
        assert data.replicate.tolist() == ["rep1", "rep1", "rep2", "rep2"]
        assert data.ys.tolist() == [[100, 5], [120, 50], [110, 6], [130, 60]]


def test_a_long_table_whose_columns_measure_different_things():
    path = CASES / "long-and-wide.csv"
    assert ee.read_series(path, long="organism").names == ("H rep1", "H rep2", "V rep1", "V rep2")
    assert ee.read_series(path, long="organism", columns={"x": "v rep2"})["x"].tolist() == [6, 60]


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [("I/N", [1, 40], r"'100\*I/N'"), ("100*I/N", ["1%", "40%"], "Take the 100 out")],
)
def test_percent_against_a_fraction_is_pointed_out(name, values, message):
    with pytest.warns(ee.ResultWarning, match=message):
        ee.read_series({"t": [0, 1], "infected (%)": values}, columns={name: "infected"})
