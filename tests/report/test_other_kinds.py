"""The report on models with distributed delays and noise."""

from xml.etree import ElementTree

from equations import model_of

from ecoepi_jax._report.analysis import analyse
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


def test_too_few_nodes_leave_a_note():
    analysis = analyse(model_of({"N": "N*(1 - integral(abs(s - 0.3)*N(t - s), s, 0, 1, 4))"}))
    assert analysis.findings is None
    assert "nodes" in analysis.notes[0].text
