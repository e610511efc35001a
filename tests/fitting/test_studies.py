"""The studies of docs/studies.md, as a call and as a command, against SciPy."""

import json
import re
import shlex
from pathlib import Path

import pytest
import studies_by_scipy

import ecoepi_jax as ee
from ecoepi_jax._cli import run

PAGE = (Path(__file__).parents[2] / "docs" / "studies.md").read_text("utf-8")
SECTIONS = dict(zip(("measles", "daphnia", "lysis"), PAGE.split("\n## ")[1:], strict=True))


def block(study, language):
    return re.search(rf"^```{language}\n(.*?)^```", SECTIONS[study], re.M | re.S)[1]


@pytest.mark.filterwarnings("ignore:.*under 20%")  # of the tanks, as the page says
@pytest.mark.parametrize("study", SECTIONS)
def test_a_study_agrees_with_scipy(study, shared, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path(f"{study}.toml").write_text(block(study, "toml"), "utf-8")
    command = shlex.split(block(study, "sh").replace("\\\n", ""))
    Path(command[3]).symlink_to(shared / "data" / command[3])
    expected, log_likelihood = getattr(studies_by_scipy, study)(shared / "data")

    names = {"ee": ee}
    exec(block(study, "py"), names)
    fit = names["fit"]
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-3)
    assert fit.parameters.keys() == expected.keys()
    for name, value in expected.items():
        assert abs(fit.parameters[name] - value) < 0.02 * fit.standard_errors[name]
        printed = re.search(rf"`{re.escape(name)}` \| (\S+)", SECTIONS[study])[1]
        assert float(printed) == pytest.approx(value, rel=0.01, abs=0)

    assert run([*command[1:], "--json"]) == 0
    estimates = json.loads(capsys.readouterr().out)["estimates"]
    assert estimates == pytest.approx(fit.parameters, rel=1e-3, abs=0)
