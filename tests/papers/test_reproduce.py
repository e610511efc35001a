import csv
import json

import matplotlib.image
import pytest

import ecoepi_jax as ee
from ecoepi_jax import papers
from ecoepi_jax._cli import run
from ecoepi_jax.papers._claims import predator_disease, tools
from ecoepi_jax.papers._claims.claim import Checklist, Finding, rounds_to

CORRECTED = {
    "zhou-cui": [
        "b3",
        "Existence of E2",
        "A3",
        "b2, written out",
        "Theorem 2",
        "Critical delays (3.18)",
        "Theorem 6, the Nyquist bound",
        "Ultimate bound, section 2",
        "Theorem 7",
        "Theorem 7, where E2 exists",
    ],
    "predator-disease": [
        "Caption of Figure 1",
        "(3.4), at E1",
        "Theorem 3.1",
        "Theorem 4.2",
        "Sequences (4.75)",
    ],
    "haque-chattopadhyay": [
        "Existence of E2",
        "The cubic (3)",
        "Existence of E4",
        "f2*",
        "Theorem 2(3)",
        "Theorem 4(1)",
        "Remark 2.5",
        "Figure 3",
        "Figure 4",
    ],
    "chattopadhyay-arino": ["Remark 16"],
}
NUMBERS = {
    "zhou-cui": ["0.8836114563", "0.65687", "2.0576", "0.00028191754", "-1.8773696"],
    "predator-disease": ["1.1029858", "1.73913", "1.78807"],
    "haque-chattopadhyay": ["29.34108", "25.293", "0.16462", "0.3780", "8.507"],
    "chattopadhyay-arino": ["0.24494897", "-0.082308"],
}
FIGURES = dict(zip(CORRECTED, (3, 2, 4, 2), strict=True))


@pytest.mark.parametrize("paper", CORRECTED)
def test_each_paper_is_reproduced_with_its_figures(paper, tmp_path, capsys):
    assert run(["reproduce", paper, "--json", "--out", str(tmp_path / "new")]) == 0
    claims = json.loads(capsys.readouterr().out)["claims"]
    assert [c["claim"] for c in claims if c["verdict"] != "holds"] == CORRECTED[paper]
    assert all(bool(c["correction"]) == (c["verdict"] == "does not hold") for c in claims)
    computed = " ".join(claim["computed"] for claim in claims)
    assert [number for number in NUMBERS[paper] if number not in computed] == []

    lines = (tmp_path / "new" / f"{paper}-claims.csv").read_text(encoding="utf-8").splitlines()
    rows = csv.DictReader(line for line in lines if not line.startswith("#"))
    assert [row["verdict"] for row in rows] == [claim["verdict"] for claim in claims]
    pictures = [matplotlib.image.imread(path) for path in (tmp_path / "new").glob("*.png")]
    assert len(pictures) == FIGURES[paper]
    assert all((picture[..., 0] != picture[..., 2]).any() for picture in pictures)  # a curve


def test_a_wrong_answer_from_a_general_tool_changes_the_verdict(monkeypatch, capsys):
    monkeypatch.setattr(predator_disease.claims, "checks", predator_disease.claims.checks[:1])
    assert run(["reproduce", "predator-disease"]) == 0
    (row,) = (line for line in capsys.readouterr().out.splitlines() if "1.7391, 0.2609" in line)
    assert "1.739130435" in row and row.endswith("holds")

    monkeypatch.setattr(tools, "state", lambda model, community: [1.7393, 0.2609, 0])
    assert run(["reproduce", "predator-disease"]) == 1
    output = capsys.readouterr()
    assert "unresolved" in output.out and "Example 4.3: E2" in output.err


def test_a_failed_tool_or_an_unconfirmed_correction_leaves_a_claim_unresolved():
    def fail():
        raise ee.NumericalError("no convergence")

    claims = Checklist()
    claims.number("failed", "1.0", fail)
    claims.statement("neither", "one", "two")(lambda: Finding("{}", 3, False, False))
    claims.statement("corrected", "one", "two")(lambda: Finding("{}", 2, False, True))
    judged = [check.judge("paper") for check in claims.checks]
    assert [(c.computed, c.verdict, c.correction) for c in judged] == [
        ("no convergence", "unresolved", ""),
        ("3", "unresolved", ""),
        ("2", "does not hold", "two"),
    ]


def test_printed_numbers_are_compared_to_their_own_digits():
    assert rounds_to([0.46875, 0], "0.4688, 0")
    assert not rounds_to([0.4687], "0.4688")
    assert not rounds_to([0.4688, 0.01], "0.4688, 0")
    assert not rounds_to([0.4688], "0.4688, 0")


def test_bad_input_is_refused_before_any_work(tmp_path, capsys):
    with pytest.raises(ee.InputError, match="Did you mean 'zhou-cui'"):
        papers.reproduce("zhou_cui")
    (tmp_path / "file").write_text("kept")
    assert run(["reproduce", "nobody", "--out", str(tmp_path / "new")]) == 2
    assert run(["reproduce", "--out", str(tmp_path / "file")]) == 2
    assert capsys.readouterr().out == ""
    assert [path.read_text() for path in tmp_path.iterdir()] == ["kept"]
