"""Conditions, limits, percentages and the columns beside a series."""

import dataclasses
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ecoepi_jax as ee

TANKS = """day,tank,predators,infected,examined,N
2,B,0.5,3,20,15
0,A,0,1,10,10
0,B,,2,30,9
2,A,0,NA,NA,18
"""


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "data.csv").write_text(text, encoding="utf-8")
        return ee.read_series(tmp_path / "data.csv", **options)

    return read


def test_a_condition_is_filled_in_for_its_replicate_and_is_no_series(read):
    data = read(TANKS, replicate="tank", conditions={"P": "Predators"})
    assert data.names == ("infected", "examined", "N")
    assert_array_equal(data.conditions["P"], [0, 0, 0.5, 0.5])
    assert_array_equal(data.to_dataframe()["P"], [0, 0, 0.5, 0.5])


def test_true_and_false_are_one_and_zero(read):
    data = read("t,N,virus\n0,1,TRUE\n0,2,False\n", replicate="virus", conditions="virus")
    assert_array_equal(data.conditions["virus"], [0, 1])


@pytest.mark.parametrize(
    ("old", "new", "options", "message"),
    [
        ("2,A,0,", "2,A,1,", {}, "lines 3 and 5: predators is both 0 and 1 in replicate A"),
        ("", "", {"replicate": None}, "lines 2 and 3: predators is both 0.5 and 0, .* replicate="),
        ("0.5", "", {}, "line 2: replicate B has no predators"),
        ("0.5", "high", {}, "line 2: 'high' in column 'predators' is not a number"),
        ("0.5", "<1", {}, "line 2: '<1' in column 'predators' is a limit"),
        ("", "", {"conditions": {"P": "fish"}}, "column 'fish'"),
        ("", "", {"conditions": {"N": "predators"}}, r"conditions={'N\(0\)': 'predators'}"),
    ],
)
def test_a_bad_condition_is_named(read, old, new, options, message):
    options = {"replicate": "tank", "conditions": {"P": "predators"}} | options
    with pytest.raises(ee.InputError, match=message):
        read(TANKS.replace(old, new), **options)


def test_the_column_beside_a_series_follows_its_sorted_rows(read):
    data = read(TANKS, replicate="tank", columns={"I": "infected", "N": "N"})
    data = pickle.loads(pickle.dumps(data))
    assert_array_equal(data._beside("Examined", "I"), [10, np.nan, 30, 20])
    assert data._place(3, 0).endswith("data.csv, line 2")
    assert_array_equal(data._part(data.ts > 0, ["I"])._beside("examined", "I"), [np.nan, 20])
    with pytest.raises(ee.InputError, match="line 5 has no examined"):
        data._beside("examined", "N")
    with pytest.raises(ee.InputError, match="no column 'examined'"):
        dataclasses.replace(data, ts=data.ts[:2], ys=data.ys[:2])._beside("examined", "I")


def test_repeats_keep_their_own_trials(read):
    text = "t,I,n\n0,5,50\n0,2,20\n"
    assert_array_equal(read(text, columns="I", repeats="keep")._beside("n", "I"), [20, 50])
    with pytest.raises(ee.InputError, match="line 2 is averaged"):
        read(text, columns="I", repeats="mean")._beside("n", "I")


@pytest.mark.parametrize("below", ["<10", "< 10", "≤10", "<=1e1", "＜10", "<10,0"])
def test_a_limit_is_kept_and_marked(read, below):
    data = read(f"day;virus\n0;{below}\n7;120\n14;>4000\n")
    assert_array_equal(data["virus"], [10, 120, 4000])
    assert_array_equal(data.censored[:, 0], [-1, 0, 1])
    assert_array_equal(data.to_dataframe()["virus censored"], [-1, 0, 1])
    assert "2 censored" in str(data)
    assert "<10" in str(data)


def test_a_limit_needs_its_number_and_has_no_mean(read):
    with pytest.raises(ee.InputError, match=r"line 2: '<LOD'.* as in <10"):
        read("day,virus\n0,<LOD\n7,120\n14,300\n")
    with pytest.raises(ee.InputError, match="line 2 gives only a limit"):
        read("day,virus\n0,<10\n0,120\n", repeats="mean")


def test_a_repeated_time_points_to_the_column_that_numbers_the_runs(read):
    rows = "".join(f"{day},{10 * day + run},{run}\n" for run in (1, 2) for day in range(5))
    with pytest.raises(ee.InputError, match="replicate='set'"):
        read("day,count,set\n" + rows)


def test_a_header_may_be_an_expression(read):
    data = read("t,rho*accumulated(gamma*I),I/(S+I),N (per l)\n0,1,0.5,3\n")
    assert data.names == ("rho*accumulated(gamma*I)", "I/(S+I)", "N")
    assert data.units == {"N": "per l"}


def test_percentages_are_fractions(read):
    data = read("day;prevalence\n0;0\n3;<1%\n7;12,5 %\n14;40%\n")
    assert_allclose(data["prevalence"], [0, 0.01, 0.125, 0.4])
    with pytest.raises(ee.InputError, match=r"line 3: '0\.5' .* among percentages"):
        read("day,prevalence\n0,1%\n7,0.5\n")


def test_later_data_can_take_the_clock_of_earlier(read):
    first = read("date,N\n2024-02-01,1\n2024-02-08,2\n", time_scale=1 / 7)
    later = read("date,N\n2024-02-29,1\n2024-03-07,2\n")._times_from(first)
    assert_allclose(later.ts, [4, 5])
    assert_array_equal(later.dates(), np.array(["2024-02-29", "2024-03-07"], "datetime64[D]"))
    assert first._time_of("2024-01-25") == pytest.approx(-1)
