import base64
import html.parser
import re
from xml.etree import ElementTree

import pytest

from ecoepi_jax._cli import run
from ecoepi_jax._model_file.expression import parse
from ecoepi_jax._report.typeset import LATEX, MATHML

NAME = r'</title><script>alert("x")</script> $\input{a}% & co'

# Hutchinson's equation has a supercritical Hopf point at r tau = pi/2, with period 4 tau.
MODEL = f"""
name = '{NAME}'
[equations]
N_a = "r*N_a*(1 - N_a(t - τ))"
[parameters]
r = 1
"τ" = 1
[initial]
N_a = 0.1
"""


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


def report(folder, text, *more):
    paths = [folder / name for name in ("m.toml", "a.html", "a.tex")]
    paths[0].write_text(text, encoding="utf-8")
    source, page, latex = map(str, paths)
    assert run(["analyze", source, "--report", page, "--latex", latex, *more]) == 0
    return Page(paths[1].read_text(encoding="utf-8")), paths[2].read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    return report(tmp_path_factory.mktemp("report"), MODEL, "--vary", "τ=0.5:3")


def test_the_name_stays_text(written):
    page, latex = written
    assert page.text.count(NAME) == 2
    assert "script" not in [tag for tag, _ in page.tags]
    assert r"\input" not in latex


def test_the_page_is_self_contained(written):
    links = [a[key] for _, a in written[0].tags for key in ("src", "href") if key in a]
    assert all(link.startswith(("#", "data:image/svg+xml;base64,")) for link in links)
    pictures = [base64.b64decode(link.partition(",")[2]) for link in links if link[0] != "#"]
    assert [ElementTree.fromstring(picture).tag[-3:] for picture in pictures] == ["svg"] * 5


def test_the_sentences_state_the_known_answer(written):
    text = written[0].text
    assert "In the long run, from every start tried, N_a settles to a steady level." in text
    assert "Permanent." in text
    assert "The equilibrium N_a is stable" in text
    assert "As τ rises through 1.5708, N_a loses stability" in text
    assert "period 6.28" in text
    assert "a small stable cycle" in text
    assert "no [incidence]" in text


def test_latex_has_the_equation_and_the_tables(written):
    latex = written[1]
    assert r"&= r\,N_{a}\,{\left(1 - N_{a}{\left(t - {\tau}\right)}\right)}" in latex
    assert r"$1.570796$ & N\_a & $1$ & $6.283185$" in latex
    assert latex.isascii()
    assert len(re.findall(r"(?<!\\){", latex)) == len(re.findall(r"(?<!\\)}", latex))


def test_a_model_with_a_trend_says_what_it_lacks_and_shows_the_rest(tmp_path):
    page, _ = report(tmp_path, MODEL.replace("r*N_a", "r*(1 + exp(-t))*N_a"))
    assert "depend on t" in page.text
    assert [tag for tag, _ in page.tags].count("img") == 1
    assert run(["analyze", str(tmp_path / "m.toml")]) == 2


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("a*b/c*d", r"\frac{a\,b}{c}\,d"),
        ("a/b/(c + d)", r"\frac{a}{b\,{\left(c + d\right)}}"),
        ("a - (b - c)", r"a - {\left(b - c\right)}"),
        ("a*-b", r"a\,{\left({-b}\right)}"),
        ("a/b*-c/d*-e", r"\frac{a}{b}\,\frac{{-c}}{d}\,{\left({-e}\right)}"),
        ("a/b*-c*d/e", r"\frac{a}{b}\,\frac{{-c}\,d}{e}"),
        ("2*3^x", r"2 \cdot {3}^{x}"),
        ("(a^b)^c", r"{{\left({a}^{b}\right)}}^{c}"),
        ("exp(x)^2", r"{{\left(\text{e}^{x}\right)}}^{2}"),
        ("1.5e-7*mu1", r"1.5 \times {10}^{{-7}}\,{\mu}_{1}"),
        ("if(a <= b + c, 1, 0)", r"\text{if}{\left(a \le b + c, 1, 0\right)}"),
        ("a*(b < c or d)", r"a\,{\left(b < c\,\,\text{or}\,\,d\right)}"),
        ("a_b_c", r"a_{\text{b\_c}}"),
    ],
)
def test_typesetting_keeps_the_meaning(text, latex):
    assert LATEX.render(parse(text)) == latex
    assert ElementTree.fromstring(f"<math>{MATHML.render(parse(text))}</math>").tag == "math"


def test_a_name_from_a_class_is_escaped_in_mathematics():
    assert ElementTree.fromstring(MATHML.symbol("<b>&")).text == "<b>&"
    assert LATEX.symbol(r"\x{$") == r"\text{\textbackslash{}x\{\$}"
