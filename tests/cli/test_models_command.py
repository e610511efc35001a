import json

import ecoepi_jax as ee
from ecoepi_jax._cli import run


def test_the_list_names_models_and_presets(capsys):
    assert run(["models"]) == 0
    assert "figure-4" in capsys.readouterr().out
    assert run(["models", "--json"]) == 0
    listed = {entry["name"]: entry for entry in json.loads(capsys.readouterr().out)["models"]}
    assert listed["lotka-volterra"]["states"] == ["u", "v"]
    assert listed["zhou-cui"]["presets"]["figure-2"] == {"tau": 0.5}


def test_a_built_in_model_becomes_a_file_to_edit(capsys, tmp_path):
    path = tmp_path / "mine.toml"
    assert run(["models", "zhou-cui", "--set", "tau=2", "--set", "S(0)=7", "--out", str(path)]) == 0
    assert ee.load_model(path).tau == 2
    assert run(["models", str(path), "--json"]) == 0
    shown = json.loads(capsys.readouterr().out)
    assert (shown["initial"], shown["text"]) == ({"S": 7, "I": 80, "P": 100}, path.read_text())
