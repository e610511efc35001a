import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ecoepi_jax as ee
from ecoepi_jax._data import sources

CLEAN = "day,hare,lynx\n0,30.5,4\n1.5,1270.25,\n3,77,0.125\n"
TS, YS = [0, 1.5, 3], [[30.5, 4], [1270.25, np.nan], [77, 0.125]]
COLUMNS = {"u": "hare", "v": "lynx"}
SEMICOLONS = CLEAN.replace(",", ";")
SPACES = CLEAN.replace(",\n", ",NA\n").replace(",", "   ")

SAME_AS_CLEAN = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": ("Zählung ±\n" + CLEAN).encode("cp1252"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "thousands points": SEMICOLONS.replace(".", ",").replace("1270", "1.270"),
    "thousands spaces": SEMICOLONS.replace(".", ",").replace("1270", "1\u00a0270"),
    "thousands commas": CLEAN.replace("1270.25", '"1,270.25"'),
    "spaces": SPACES,
    "spaces and decimal commas": SPACES.replace(".", ","),
    "spaces and units": SPACES.replace("day   hare   lynx", "day (d) hare (#/km) lynx [per km]"),
    "aligned by tabs": SPACES.replace("   ", "\t").replace("\t77", "\t\t77"),
    "uneven spaces": SPACES.replace("day   hare   lynx", "day (d)   hare lynx"),
    "header as a comment": "# saved by numpy\n# " + SPACES,
    "row numbers from R": '"day" "hare" "lynx"\n"1" 0 30.5 4\n"2" 1.5 1270.25 NA\n"3" 3 77 .125\n',
    "titles": "Pelts, by day\nExported,2023-03-10\nSample size,3\n\n" + CLEAN,
    "comments": '# a, "b\n' + CLEAN.replace("3,77", "# 2,5,5\n3,77") + "Source: the ledger\n",
    "comment at a line's end": CLEAN.replace(",4\n", ",4  # wet\n"),
    "units row": CLEAN.replace("lynx\n", "lynx\nd,ind,ind\n"),
    "group names": "When,Prey,Predator\n" + CLEAN,
    "header on two lines": CLEAN.replace("hare", '"hare\n(thousands)"'),
    "repeated header": CLEAN.replace("3,77", "day,hare,lynx\n3,77"),
    "letter case": CLEAN.upper().replace(",", " , "),
    "separator line": "sep=;\n" + SEMICOLONS,
    "unsorted": "lynx,day,hare\n0.125,3,77\n#N/A,1.5,1270.25\n4,0,30.5\n",
    "labels with digits": CLEAN.replace("\n", ",plot 12\n").replace(",", "\t"),
    **{gap: CLEAN.replace(",\n", f",{gap}\n") for gap in ("NA", "nan", "n/a", "NULL", "-", ".")},
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return ee.read_series(path, **options)

    return read


def assert_clean(data):
    assert_array_equal(data.ts, TS)
    assert_array_equal(data.ys, YS)


@pytest.mark.parametrize("form", SAME_AS_CLEAN)
def test_every_form_gives_the_clean_result(read, form):
    assert_clean(read(SAME_AS_CLEAN[form], time="day", columns=COLUMNS))


@pytest.mark.parametrize("form", sorted(set(SAME_AS_CLEAN) - {"unsorted"}))
def test_the_header_is_found_without_names(read, form):
    data = read(SAME_AS_CLEAN[form])
    assert [name.lower() for name in data.names] == ["hare", "lynx"]
    assert_clean(data)


@given(
    st.lists(st.floats(-1e12, 1e12), min_size=2, max_size=12),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", "."), ("|", ".")]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    st.randoms(use_true_random=False),
)
def test_numbers_survive_any_dialect(tmp_path_factory, values, marks, end, encoding, random):
    separator, decimal = marks
    rows = [f"{t / 4!r}{separator}{x!r}".replace(".", decimal) for t, x in enumerate(values)]
    random.shuffle(rows)
    path = tmp_path_factory.mktemp("dialect") / "data.txt"
    path.write_bytes(end.join([f"t{separator}größe", *rows]).encode(encoding))
    data = ee.read_series(path, columns={"x": "Größe"}, decimal=decimal)
    assert data["x"].tolist() == values
    assert data.ts.tolist() == [t / 4 for t in range(len(values))]


@given(st.text('0123456789,;.\t "#-/:eNA\n', max_size=60))
def test_any_text_is_read_or_refused_with_a_message(tmp_path_factory, body):
    path = tmp_path_factory.mktemp("noise") / "data.csv"
    path.write_text("t,N\n" + body)
    try:
        assert np.isfinite(ee.read_series(path, time="t").ts).all()
    except (ee.InputError, ee.ResultWarning) as error:
        assert "data.csv" in str(error)


@pytest.mark.parametrize(("name", "encoding"), [("Заяц", "cp1251"), ("Lièvre", "mac_roman")])
def test_a_legacy_code_page_is_told_by_the_names_asked_for(read, name, encoding):
    assert_clean(read(CLEAN.replace("hare", name).encode(encoding), columns=[name, "lynx"]))


@pytest.mark.parametrize(
    ("content", "message", "remedy", "expected"),
    [
        ("t,N\n0,few\n1,2\n2,3", r"line 2: 'few'.*missing=", {"missing": ["few"]}, [np.nan, 2, 3]),
        ("t,N\n0,1\n1,inf\n2,3", r"line 3: 'inf'.*skip=\[3\]", {"skip": [3]}, [1, 3]),
        ("t,N\n0,1\n1,10³\n2,3", "line 3: '10³'", {"skip": [3]}, [1, 3]),
        ("t,N\n0,1\n1,2\n1,4", "lines 3 and 4.*repeats=", {"repeats": "mean"}, [1, 3]),
        ("t,N\n0,1\n1,4\n1,2", "lines 3 and 4.*replicate=", {"repeats": "keep"}, [1, 2, 4]),
        ('t,N\n0,948\n1,"1,270"', "line 3.*1270 or 1.27.*decimal=", {"decimal": "."}, [948, 1270]),
        ("t;N\n0;948\n1;1.270", "line 3.*1.27 or 1270.*decimal=", {"decimal": ","}, [948, 1270]),
        ("t,N\n0,1\n1,2,5\n2,3", "line 3 has 3 cells", {"skip": [3]}, [1, 3]),
        ("t N M\n0 1 1\n1 2\n2 3 3", "line 3 has 2 cells", {"skip": [3]}, [1, 3]),
        ("t,N\n0,1\n,2\n2,3", "line 3 has no time", {"skip": [3]}, [1, 3]),
        (
            "t,N\n01/02/24,1\n02/01/24,2",
            "line 2.*date_format=",
            {"date_format": "%d/%m/%y"},
            [2, 1],
        ),
    ],
)
def test_an_ambiguity_names_the_line_and_the_option(read, content, message, remedy, expected):
    with pytest.raises(ee.InputError, match=message):
        read(content, columns=["N"])
    assert_array_equal(read(content, columns=["N"], **remedy)["N"], expected)


@pytest.mark.parametrize(
    ("content", "message", "expected"),
    [
        ('t,N\n0,1.5\n1,"0,047"\n2,2.5', "line 3.*decimal comma", [1.5, 0.047, 2.5]),
        ("t,N\n0,1\n1,2\nTotal,3", "line 4 is a summary", [1, 2]),
        ("t,N\n0,1\n1,-999", r"line 3.*missing=\[-999\]", [1, -999]),
        ("t,N\n0,1\n1,2\n2", "line 4 has 1 cells", [1, 2, np.nan]),
    ],
)
def test_nothing_is_dropped_or_retyped_silently(read, content, message, expected):
    with pytest.warns(ee.ResultWarning, match=message):
        assert_array_equal(read(content)["N"], expected)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("t,N\nday 0,5\nday 1,3", {"time": "t"}, "line 2: 'day 0'"),
        ("t,N\n", {}, "no rows of numbers"),
        (b"\x89PNG\r\n\0\0\0\1\2\3", {}, "not a text file"),
        (b"PK\x03\x04 cut short", {}, "not a readable xlsx"),
        ('t,N,note\n0,1,"a\n1,2,b\n2,3,c"\n', {}, "line 2: a quote opens"),
        (CLEAN, {"columns": {"u": "hares"}}, "Did you mean 'hare'"),
        ("t,N,N\n0,1,2\n1,2,3", {"columns": ["N"]}, "could be columns 2"),
        ("year,day,N\n1,1,2\n1,2,3", {}, "which column is the time"),
        (CLEAN, {"where": {"lynx": 9}}, "no row has lynx = 9"),
        (CLEAN, {"between": (5, 9)}, "run from 0 to 3"),
        (CLEAN, {"between": 5}, "between must be"),
        (CLEAN, {"encoding": "klingon"}, "Unknown encoding"),
        (CLEAN, {"time_scale": 0}, "time_scale"),
    ],
)
def test_bad_input_is_refused(read, content, options, message):
    with pytest.raises(ee.InputError, match=message):
        read(content, **options)


def test_aligned_names_may_hold_spaces(read):
    assert read("Day number  Sound prey\n0  5\n1  3").names == ("Sound prey",)


def test_a_file_past_the_limit_is_refused(read):
    with pytest.raises(ee.InputError, match="limit of 20 MB"):
        read(b"0" * (sources.MAX_BYTES + 1))


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y", '"%B %d, %Y"', "%Y%m%d"]
)
def test_dates_become_days(read, form):
    dates = [datetime.date(1968, 12, 30), datetime.date(1969, 1, 2), datetime.date(1969, 3, 1)]
    data = read("date,N\n" + "".join(f"{date.strftime(form)},1\n" for date in dates))
    assert data.ts.tolist() == [0, 3, 61]
    assert data.origin.date() == dates[0]


def test_times_of_day_and_zones_count(read):
    data = read("time,N\n2024-03-30T12:00+01:00,1\n2024-03-31 19:00:00+02:00,2\n")
    assert data.ts.tolist() == [0, 1.25]


def test_rows_left_out_still_tell_day_from_month(read):
    content = "date,N,plot\n01/02/2024,1,a\n01/03/2024,2,a\n25/03/2024,3,b\n"
    assert read(content, where={"plot": "A"}).ts.tolist() == [0, 29]
    assert read(content, between=("2024-03-01", None))["N"].tolist() == [2, 3]


def test_long_form_and_both_forms_of_replicates_agree(read):
    wide = read("t,jar2,jar10\n0,1,3\n1,2,4", columns={"N": ["jar2", "jar10"]})
    stacked = read("t,jar,N\n1,jar10,4\n0,jar10,3\n1,jar2,2\n0,jar2,1", replicate="jar")
    rows = "0,jar2,N,1\n1,jar2,N,2\n0,jar10,N,3\n1,jar10,n,4\n1,jar10,P,9"
    long = read(f"t,jar,who,n\n{rows}", replicate="jar", long=("who", "n"))
    for data in (wide, stacked, long):
        assert data.replicates == ("jar2", "jar10")
        assert (data.ts.tolist(), data["N"].tolist()) == ([0, 1, 0, 1], [1, 2, 3, 4])
    assert_array_equal(long["P"], [np.nan, np.nan, np.nan, 9])


def test_data_frames_and_dicts():
    frame = pd.DataFrame({"day": TS, "hare": np.array(YS)[:, 0], "lynx": [4, pd.NA, "0.125"]})
    for source in (frame, frame.set_index("day"), frame[::-1], frame.to_dict("list")):
        assert_clean(ee.read_series(source))
    dates = pd.Timestamp("2020-01-01", tz="CET") + pd.to_timedelta(TS, "D")
    assert_clean(ee.read_series(frame.drop(columns="day").set_index(dates)))
    assert_clean(ee.read_series(ee.read_series(frame).to_dataframe()))


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "data.xlsx"
    book.active.append(["Notes on the census"])
    sheet = book.create_sheet("Counts")
    for row in (["Pelts"], [], ["Date", "Hare", "Lynx"]):
        sheet.append(row)
    for t, (hare, lynx) in zip(TS, YS, strict=True):
        date = datetime.datetime(1978, 1, 22) + datetime.timedelta(t)
        sheet.append([date, hare, None if np.isnan(lynx) else lynx])
    book.save(path)
    assert_clean(ee.read_series(path))

    book.copy_worksheet(sheet)["B5"] = "=B4*2"  # never calculated
    book.save(path)
    with pytest.raises(ee.InputError, match="sheet= one of"):
        ee.read_series(path)
    assert_clean(ee.read_series(path, sheet="counts"))
    with pytest.raises(ee.InputError, match="row 5: '=B4"):
        ee.read_series(path, sheet="Counts Copy")


@pytest.mark.parametrize(
    ("name", "options", "pandas_options", "columns"),
    [
        ("hudson-bay-lynx-hare.csv", {}, {"comment": "#"}, [0, 1, 2]),
        ("blowflies.csv", {"replicate": "set"}, {"sep": ";"}, [0, 1]),
        ("chemostat-C1.csv", {}, {}, range(7)),
        ("phaeocystis_PgV_one_step.csv", {}, {}, [0, 1, 2]),
        ("Veilleux_CC_0.5_Pretator_Prey.txt", {}, {"sep": r"\s+", "skiprows": 4}, [0, 1, 2]),
        ("parus.csv", {}, {"sep": ";", "comment": "#"}, [0, 1]),
        ("Mesocosmdata_dent_only.csv", {"replicate": "rep"}, {}, range(1, 15)),
    ],
)
def test_measured_files_agree_with_pandas(shared, name, options, pandas_options, columns):
    frame = pd.read_csv(shared / "data" / name, **pandas_options)
    if options:
        frame = frame.sort_values([options["replicate"], "day"])
    data = ee.read_series(shared / "data" / name, **options)
    assert_allclose(np.column_stack([data.ts, data.ys]), frame.iloc[:, list(columns)], rtol=1e-14)


def test_the_influenza_dates(shared):
    data = ee.read_series(shared / "data/influenza_england_1978_school.csv")
    assert data.names == ("in_bed", "convalescent")
    assert data.ts.tolist() == list(range(14))
    assert data.ys[5].tolist() == [298, 17]


def test_the_long_plankton_series(shared):
    path = shared / "data/species_abundances_original.csv"
    with pytest.raises(ee.InputError, match="lines 709 and 710"):
        ee.read_series(path, time="Date", columns=["Rotifers"])
    with pytest.warns(ee.ResultWarning, match="line 55[78].*decimal comma"):
        data = ee.read_series(path, time="Date", repeats="keep")
    frame = pd.read_csv(path, encoding="mac_roman", skiprows=7, nrows=803, dtype=str)
    expected = frame.iloc[:, 1:12].replace(",", ".", regex=True).astype(float)
    assert_array_equal(data.ts + 1, data["Day number"])
    assert_array_equal(np.sort(data.ys, axis=0), np.sort(expected, axis=0))
