"""Expressions as a paper would set them, in MathML or in LaTeX."""

import dataclasses
import html
import re
from collections.abc import Callable, Iterator, Mapping, Sequence

from .._model import Model
from .._model.program import DISTRIBUTED, FUNCTIONS
from .._model.structure import structure
from .._model_file.compiler import SWITCHES
from .._model_file.expression import (
    ATOM,
    LOOSE,
    POWER,
    PRODUCT,
    SIGN,
    SUM,
    Call,
    Chain,
    Expression,
    Name,
    Negative,
    Number,
    Power,
    binding,
    number_text,
    parse,
)
from .._model_file.names import GREEK, symbol_parts
from .._model_file.saving import model_source
from .._model_file.schedules import EventSource

_BUILT_IN = {*FUNCTIONS, *SWITCHES} - {*DISTRIBUTED}
_LOOSEST = min(LOOSE.values())
_MOST_TIMES = 8  # of an event that are written out
_DENSITY = "(k/m)^k*t^(k - 1)*exp(-k*t/m)"
_RELATIONS = {
    "<": ("<", "<"),
    ">": (">", ">"),
    "<=": ("≤", r"\le"),
    ">=": ("≥", r"\ge"),
    "==": ("=", "="),
    "!=": ("≠", r"\ne"),
}
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))  # TeX has no \Alpha
_TEX_LETTERS = {letter: _LIKE_LATIN.get(letter, f"\\{word}") for word, letter in GREEK.items()}
_TEX_TEXT = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"\ensuremath{\pm}"}
    | {"[": "{[}", "*": "{*}"}  # either, at the start of a row, would be an option of \\
    | {letter: f"\\ensuremath{{{command}}}" for letter, command in _TEX_LETTERS.items()}
)


def latex_escaped(text: str) -> str:
    """`text` as LaTeX that prints it and does nothing else."""
    return text.translate(_TEX_TEXT)


@dataclasses.dataclass(frozen=True)
class Notation:
    """The markup of one language. Each template takes its parts in place of %s."""

    escaped: Callable[[str], str]
    letter: Callable[[str], str]
    word: str
    digits: str
    operators: dict[str, str]
    group: str
    fraction: str
    power: str
    subscript: str
    brackets: str
    integral: str
    enclosing: dict[str, str]  # functions that are drawn round their argument

    def equations(self, model: Model) -> list[tuple[str, list[str]]]:
        """The left side, and the right side's terms, of each equation, definition and event."""
        source = model_source(model, ("equations", "incidence"))
        sections = source.sections
        rates = [
            self._equation(state, tree, {k: x for (s, k), x in source.noise.items() if s == state})
            for state, tree in sections["equations"].items()
        ]
        named = [(self.symbol(x), self.terms(tree)) for x, tree in sections["definitions"].items()]
        after = self.operators["+"]
        jumps = [
            (self.power % (self.symbol(x), after), [*self.terms(tree), self._when(event)])
            for event in source.events
            for x, tree in event.set.items()
        ]
        return [*rates, *named, *jumps, *[self._density()] * structure(model).has_gamma]

    def _equation(
        self, state: str, rate: Expression, noise: Mapping[str, Expression]
    ) -> tuple[str, list[str]]:
        """With noise, by its processes, it is written in differentials."""
        d, terms, gap = self.word % "d", self.terms(rate), self.operators[" "]
        change, dt = d + self.symbol(state), d + self.symbol("t")
        if not noise:
            return self.fraction % (change, dt), terms
        if terms[1:]:
            terms[0], terms[-1] = self.operators["("] + terms[0], terms[-1] + self.operators[")"]
        terms[-1] += gap + dt
        for name, tree in noise.items():
            own = self.subscript % (self.symbol("W"), self.group % self.symbol(state))
            size = self.render(tree, ATOM if _is_negative(tree) else PRODUCT)
            terms.append(
                self.operators["+"] + size + gap + d + (self.symbol(name) if name else own)
            )
        return change, terms

    def _density(self) -> tuple[str, list[str]]:
        """What the kernel of a `gamma_delay` is."""
        scale = self.letter("Γ") + self.brackets % self.symbol("k")
        left = self._kernel(Name("m"), Name("k")) + self.brackets % self.symbol("t")
        return left, [self.fraction % (self.render(parse(_DENSITY)), scale)]

    def _kernel(self, mean: Expression, shape: Expression) -> str:
        numbers = self.render(mean) + self.operators[","] + self.render(shape)
        return self.subscript % (self.word % "gamma", self.group % numbers)

    def _when(self, event: EventSource) -> str:
        parts = [self._spaced(key) + self.render(tree) for key, tree in event.timing.items()]
        if event.at is not None:
            times = [self.render(tree) for tree in event.at[:_MOST_TIMES]]
            times += [self.word % "..."] * (len(event.at) > _MOST_TIMES)
            parts.insert(0, self._spaced("at") + self.operators[","].join(times))
        return self.operators[","] + "".join(parts)

    def _spaced(self, word: str) -> str:
        gap = 2 * self.operators[" "]
        return self.operators.get(word) or gap + self.word % word + gap

    def symbol(self, name: str) -> str:
        parts = tuple(self._name(part) for part in symbol_parts(name) if part)
        return self.subscript % parts if len(parts) == 2 else parts[0]

    def terms(self, tree: Expression) -> list[str]:
        """The terms of a sum, each with its sign; a line may break between them."""
        if not isinstance(tree, Chain) or binding(tree) != SUM:
            return [self.render(tree)]
        rest = [self.operators[sign] + self.render(term, PRODUCT) for sign, term in tree.rest]
        return [self.render(tree.first, SUM), *rest]

    def render(self, tree: Expression, at_least: int = _LOOSEST) -> str:
        if _looseness(tree) < at_least:
            return self.brackets % self.render(tree)
        match tree:
            case Number(value):
                return self.number(number_text(value))
            case Name(text):
                return self.symbol(text)
            case Call():
                return self._call(tree)
            case Negative(operand):
                return self.group % (self.operators["-"].strip() + self.render(operand, PRODUCT))
            case Power(base, exponent):
                below = self.render(base, ATOM + _is_raised(base))
                return self.power % (below, self.render(exponent))
            case Chain() if binding(tree) == SUM:
                return "".join(self.terms(tree))
            case Chain():
                return self.operators[" "].join(self._quotients(tree))

    def number(self, text: str) -> str:
        """A number, given as Python prints it, with a power of ten in place of the e."""
        if text.startswith("-"):
            return self.group % (self.operators["-"].strip() + self.number(text[1:]))
        mantissa, _, exponent = text.partition("e")
        if not exponent:
            return self.digits % mantissa
        scale = self.power % (self.digits % "10", self.number(str(int(exponent))))
        return self.digits % mantissa + self.operators["×"] + scale

    def _name(self, text: str) -> str:
        if re.fullmatch("[0-9]+", text):
            return self.digits % text
        return self.letter(text) if len(text) == 1 else self.word % self.escaped(text)

    def _call(self, call: Call) -> str:
        if call.name in LOOSE:
            operator = self._spaced(call.name.strip())
            operands = [self.render(x, LOOSE[call.name] + 1) for x in call.arguments]
            return operator.join(operands) if operands[1:] else operator + operands[0]
        match call.name, call.arguments:
            case "integral", [integrand, variable, low, high, *_]:
                step = self.operators[" "] + self.word % "d" + self.render(variable)
                body = self.render(integrand, PRODUCT) + step
                return self.integral % (self.render(low), self.render(high), body)
            case "gamma_delay", [value, mean, shape]:
                spread = self.operators["∗"] + self.render(value, POWER)
                return self.brackets % (self._kernel(mean, shape) + spread)
        arguments = self.operators[","].join(self.render(argument) for argument in call.arguments)
        if call.name in self.enclosing:
            return self.enclosing[call.name] % arguments
        name = self.word % call.name if call.name in _BUILT_IN else self.symbol(call.name)
        return name + self.brackets % arguments

    def _quotients(self, product: Chain) -> Iterator[str]:
        """a*b/c*d as the fraction ab over c, and then d."""
        parts: list[tuple[list[Expression], list[Expression]]] = [([product.first], [])]
        for operator, factor in product.rest:
            if operator == "*" and parts[-1][1]:
                parts.append(([], []))
            parts[-1][operator == "/"].append(factor)
        for index, (above, below) in enumerate(parts):
            if below:
                quotient = self.fraction % (self._factors(above, True), self._factors(below, True))
            else:
                quotient = self._factors(above, False, SIGN if index == 0 else POWER)
            dotted = index and _has_digits_first(above[0])
            yield self.operators["·"] + quotient if dotted else quotient

    def _factors(self, factors: Sequence[Expression], alone: bool, first: int = SIGN) -> str:
        if alone and len(factors) == 1:
            return self.render(factors[0])
        text = self.render(factors[0], first)
        for factor in factors[1:]:
            text += self.operators["·" if _has_digits_first(factor) else " "]
            text += self.render(factor, POWER)
        return text


def _looseness(tree: Expression) -> int:
    return LOOSE.get(tree.name, ATOM) if isinstance(tree, Call) else binding(tree)


def _is_negative(tree: Expression) -> bool:
    return isinstance(tree.first if isinstance(tree, Chain) else tree, Negative)


def _has_digits_first(tree: Expression) -> bool:
    return isinstance(tree.base if isinstance(tree, Power) else tree, Number)


def _is_raised(tree: Expression) -> bool:
    """Whether `tree` is set with an exponent of its own, although it is written without one."""
    if isinstance(tree, Number):
        return "e" in number_text(tree.value)
    return isinstance(tree, Call) and tree.name in ("exp", "integral")


def _tex_letter(letter: str) -> str:
    if letter in _TEX_LETTERS:
        return f"{{{_TEX_LETTERS[letter]}}}"
    return letter if re.fullmatch("[A-Za-z]", letter) else f"\\textit{{{latex_escaped(letter)}}}"


MATHML = Notation(
    escaped=html.escape,
    letter=lambda letter: f"<mi>{html.escape(letter)}</mi>",
    word="<mtext>%s</mtext>",
    digits="<mn>%s</mn>",
    operators={sign: f"<mo>{sign}</mo>" for sign in "+,×·∗()"}
    | {key: f"<mo>{html.escape(sign)}</mo>" for key, (sign, _) in _RELATIONS.items()}
    | {"-": "<mo>−</mo>", " ": '<mspace width="0.17em"></mspace>'},
    group="<mrow>%s</mrow>",
    fraction="<mfrac><mrow>%s</mrow><mrow>%s</mrow></mfrac>",
    power="<msup><mrow>%s</mrow><mrow>%s</mrow></msup>",
    subscript="<msub>%s%s</msub>",
    brackets="<mrow><mo>(</mo><mrow>%s</mrow><mo>)</mo></mrow>",
    integral="<mrow><msubsup><mo>∫</mo><mrow>%s</mrow><mrow>%s</mrow></msubsup>%s</mrow>",
    enclosing={
        "exp": "<msup><mtext>e</mtext><mrow>%s</mrow></msup>",
        "sqrt": "<msqrt>%s</msqrt>",
        "abs": "<mrow><mo>|</mo><mrow>%s</mrow><mo>|</mo></mrow>",
    },
)

LATEX = Notation(
    escaped=latex_escaped,
    letter=_tex_letter,
    word=r"\text{%s}",
    digits="%s",
    operators={"+": " + ", "-": " - ", ",": ", ", "×": r" \times ", "·": r" \cdot ", " ": r"\,"}
    | {"∗": r" \ast ", "(": r"\Bigl(", ")": r"\Bigr)"}
    | {key: f" {command} " for key, (_, command) in _RELATIONS.items()},
    group="{%s}",
    fraction=r"\frac{%s}{%s}",
    power="{%s}^{%s}",
    subscript="%s_{%s}",
    brackets=r"{\left(%s\right)}",
    integral=r"{\int_{%s}^{%s} %s}",
    enclosing={"exp": r"\text{e}^{%s}", "sqrt": r"\sqrt{%s}", "abs": r"{\left|%s\right|}"},
)
