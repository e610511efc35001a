"""The report on models with distributed delays and noise."""

from xml.etree import ElementTree

import numpy as np
import pytest
from equations import model_of
from scipy.special import lambertw

from ecoepi_jax._report.analysis import analyse
from ecoepi_jax._report.latex import latex_text
from ecoepi_jax._report.summary import sentences
from ecoepi_jax._report.typeset import LATEX, MATHML


def test_distributed_delays_and_noise_are_set_as_in_a_paper():
    equations = {"A": "gamma_delay(b*A, m, 2) - A", "E": "integral(A(t - s) + 1, s, 0, m, 8)"}
    model = model_of(equations, {"b": 1, "m": 2}, noise={"A": "-b*A"})
    noisy, summed, density = ((left, "".join(terms)) for left, terms in LATEX.equations(model))
    assert noisy[0] == r"\text{d}A"
    assert r"\Bigl({\left(\text{gamma}_{{m, 2}} \ast {\left(b\,A\right)}\right)} - A" in noisy[1]
    assert r"\Bigr)\,\text{d}t + {\left(" in noisy[1]
    assert noisy[1].endswith(r"\right)}\,\text{d}W_{{A}}")
    assert summed[1] == r"{\int_{0}^{m} {\left(A{\left(t - s\right)} + 1\right)}\,\text{d}s}"
    assert density[0].startswith(r"\text{gamma}_{{m, k}}")
    for left, terms in MATHML.equations(model):
        for part in (left, *terms):
            ElementTree.fromstring(f"<math>{part}</math>")


def test_a_report_says_once_that_it_leaves_out_the_noise():
    analysis = analyse(model_of({"N": "N*(1 - N)"}, noise={"N": "0.1*N"}))
    assert [note.part for note in analysis.notes if "noise" in note.text] == ["model"]
    assert "without its noise" in sentences(analysis)[0]


def test_a_delay_that_moves_with_the_state_and_an_integral_get_their_report():
    equations = {
        "N": "r*N*(1 - N(t - tau - c*N))",
        "E": "integral(exp(-0.3*s)*N(t - s), s, 0, tau, 8) - E",
    }
    analysis = analyse(model_of(equations, {"r": 0.8, "tau": 0.5, "c": 0.2}))
    latex = latex_text(analysis)
    assert r"N{\left(t - {\tau} - c\,N\right)}" in latex
    assert f"N+E & $1$ & ${(1 - np.exp(-0.15)) / 0.3:.7g}$ & stable" in latex
    root = lambertw(-0.8 * 0.7) / 0.7
    assert analysis.findings[-1].roots[:2] == pytest.approx([-1, root])
    # The rightmost root is the decay of E, which no parameter moves.
    assert not any(analysis.findings[-1].sensitivities.values())
    assert "raising" not in " ".join(sentences(analysis))


def test_too_few_nodes_leave_a_note():
    analysis = analyse(model_of({"N": "N*(1 - integral(abs(s - 0.3)*N(t - s), s, 0, 1, 4))"}))
    assert analysis.findings is None
    assert "nodes" in analysis.notes[0].text
