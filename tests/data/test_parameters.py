import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ecoepi_jax as ee
from ecoepi_jax._data import sources
from ecoepi_jax._data.parameters import read_parameter_sets

NAMES = ["r", "tau", "β", "Na", "N(0)"]
SETS = {"r": [0.5, 1.25], "N(0)": [2.0, 30.0]}


def read(folder, content, **options):
    path = folder / "sets.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_parameter_sets(path, NAMES, **options).to_dict("list")


@pytest.mark.parametrize(
    "content",
    [
        "r,N(0) # names\n0.5,2#first\n\n1.25, 30\n",
        '"","r","N(0)"\n"low",0.5,2\n"high",1.25,30\n',
        "r,N(0)\n0.5,2,\n1.25,30,\n",
        "r;N(0)\r\n0,5;2\r\n1,25;30\r\n",
        "r\tN(0)\n0.5\t2\n1.25\t30\n".encode("utf-16"),
        "r,N(0)\n0.5,2\n1.25,30\n".encode("utf-16-le"),
        "Sätze;;\n;;\nr [1/day];N(0);\n0,5;2;low\n1,25;30;\nSimulated;;\n".encode("cp1252"),
        "r,N(0)\nday,animals\n0.5,2\n1.25,30\n",
        "# r N(0)\n5.0e-01 2.0e+00\n1.25e+00 3.0e+01\n",
        "Scenario,r,N(0),Remarks\nlow,0.5,2,\nhigh,1.25,30,a guess\n",
        "# r,N(0)\n0.5,2\n1.25,30\n",
        '"r" "N(0)"\n"1" 0.5 2\n"2" 1.25 30\n',
    ],
)
def test_untidy_tables_give_the_same_sets(tmp_path, content):
    assert read(tmp_path, content) == SETS


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("r\n1\n0,5\n", {"r": [1, 0.5]}),
        ("Na\n1.270\n948\n", {"Na": [1.27, 948]}),
        ("Na;r\n1;2\n", {"Na": [1], "r": [2]}),
        ("β;r\n1;2\n".encode("cp1253"), {"β": [1], "r": [2]}),
    ],
)
def test_one_column_and_awkward_names(tmp_path, content, expected):
    assert read(tmp_path, content) == expected


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.tuples(*[st.floats(0, 1e300)] * 2), min_size=1, max_size=5))
def test_every_bit_survives_with_either_decimal_mark(tmp_path_factory, rows):
    frame, folder = pd.DataFrame(rows, columns=["r", "tau"]), tmp_path_factory.getbasetemp()
    assert read(folder, frame.to_csv()) == frame.to_dict("list")
    assert read(folder, frame.to_csv(sep=";", decimal=","), decimal=",") == frame.to_dict("list")


def test_a_plain_table_has_no_limit_of_size(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 100)
    assert read(tmp_path, "r\n" + "0.5\n" * 100) == {"r": [0.5] * 100}


def test_the_sheet_with_parameters_is_found(tmp_path):
    book = openpyxl.Workbook()
    for row in [("day", "count"), (1, 2)]:
        book.active.append(row)
    sheet = book.create_sheet("sets")
    for row in [("Scenarios",), tuple(SETS), *np.transpose([*SETS.values()]).tolist()]:
        sheet.append(row)
    book.save(tmp_path / "sets.xlsx")
    assert read_parameter_sets(tmp_path / "sets.xlsx", NAMES).to_dict("list") == SETS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("r;tau\n1;2\nNA;NA\n3;4\n", "line 3: the table's row 2 has no number for r"),
        ("r,tau\nNA,NA\n3,4\n", "line 2: the table's row 1 has no number for r"),
        ("r,tau\n3,4\nNA,NA\n", "line 3: the table's row 2 has no number for r"),
        ("r,tau\n#DIV/0!,2\n3,4\n", "line 2: the table's row 1 has no number for r"),
        ("r\n1\n#VALUE!\n", "line 3: the table's row 2 has no number for r"),
        ("r,tau\n1,True\n", "no number for tau"),
        ("r,tau\n1,5,2\n", "2 is in a column without a name"),
        ("r;tau\n1,270;2\n", "could be 1270 or 1.27"),
    ],
)
def test_no_set_is_dropped_or_guessed(tmp_path, content, message):
    with pytest.raises(ee.InputError, match=message):
        read(tmp_path, content)
