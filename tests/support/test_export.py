import csv
import json
import tomllib

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ecoepi_jax as ee
from ecoepi_jax._support.export import json_text, provenance, write_columns, write_dataset


def test_json_is_strict():
    data = {"a": np.array([1.5, np.nan, np.inf]), "z": np.complex128(1 - 2j), "ok": np.True_}
    expected = {"a": [1.5, None, None], "z": {"real": 1, "imag": -2}, "ok": True}
    assert json.loads(json_text(data)) == expected


def test_csv_keeps_every_digit_and_records_its_origin(tmp_path):
    values = np.array([1 / 3, -1e-300, np.nan])
    write_columns(
        tmp_path / "a.csv", {"t": [0, 1, 2], "x": values}, provenance(ee.load_model("sir"))
    )
    table = pd.read_csv(tmp_path / "a.csv", comment="#", dtype=str)
    np.testing.assert_array_equal([float(text) for text in table["x"]], values)
    assert (tmp_path / "a.csv").read_text().splitlines()[:4] == [
        "# format_version: 1",
        f"# version: {ee.__version__}",
        "# model: SIR",
        '# parameters: {"beta": 1.5, "gamma": 0.5, "N": 1000.0}',
    ]


@pytest.mark.parametrize("text", ["=1+1", "a,=1+1", 'a;"@SUM(1)"', "a\n+1+b", "\t-1-b", "-1+1"])
@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_cell_of_a_csv_is_a_formula(tmp_path, text, delimiter):
    write_columns(tmp_path / "a.csv", {text: [text]}, {"model": text})
    with (tmp_path / "a.csv").open(newline="") as file:
        cells = [cell.strip() for row in csv.reader(file, delimiter=delimiter) for cell in row]
    assert len(cells) >= 3
    assert not [cell for cell in cells if cell.startswith(tuple("=+-@"))]


def test_a_csvs_record_gives_the_equations_back_exactly(tmp_path):
    equations = 'name = "a;=b, @c"\n\n[equations]\nx = "max(-1, -x) + min(x, -2)*max(y,+x)"'
    options = {"names": ["-x", "a,-b"], "limits": [-1.5, -2e-9]}
    write_columns(tmp_path / "a.csv", {"t": [0]}, {"options": options, "equations": equations})
    text = (tmp_path / "a.csv").read_text()
    record = "\n".join(line[2:] for line in text.splitlines() if line.startswith("#"))
    recorded_options, recorded_equations = record.removeprefix("options: ").split("equations: ")
    assert tomllib.loads(recorded_equations) == tomllib.loads(equations)
    assert json.loads(recorded_options) == options
    for delimiter in ",;":
        cells = [c for row in csv.reader(text.splitlines(), delimiter=delimiter) for c in row]
        assert {c.strip() for c in cells if c.strip().startswith(tuple("=+-@"))} <= {"-2e-09]}"}


def test_a_dataset_is_written_in_either_format(tmp_path):
    coordinates = {"a": [1.0, 2.0], "state": ["S", "I"]}
    dataset = xr.Dataset({"x": (("a", "state"), [[1, 2], [3, 4]])}, coordinates, {"p": {"K": 2}})
    for name in ("a.nc", "a.csv"):
        write_dataset(tmp_path / name, dataset)
    xr.testing.assert_identical(
        xr.load_dataset(tmp_path / "a.nc"), dataset.assign_attrs(p='{"K": 2}')
    )
    assert pd.read_csv(tmp_path / "a.csv", comment="#").values.tolist()[2] == [2, "S", 3]
    with pytest.raises(ee.InputError, match=r"\.csv or \.nc"):
        write_dataset(tmp_path / "a.txt", dataset)
