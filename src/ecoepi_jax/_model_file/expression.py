"""The expressions of a model file: text to a tree, and back. No text is ever executed."""

import dataclasses
import math
import re
import unicodedata
from collections.abc import Callable, Container, Iterator
from typing import NoReturn

from .._support.errors import InputError

MAX_LENGTH = 10_000
MAX_NESTING = 50


@dataclasses.dataclass(frozen=True)
class Number:
    value: float


@dataclasses.dataclass(frozen=True)
class Name:
    text: str


@dataclasses.dataclass(frozen=True)
class Call:
    """A function of its arguments, a state or a definition at another time, or one of `LOOSE`."""

    name: str
    arguments: tuple["Expression", ...]


@dataclasses.dataclass(frozen=True)
class Negative:
    operand: "Expression"


@dataclasses.dataclass(frozen=True)
class Power:
    base: "Expression"
    exponent: "Expression"


@dataclasses.dataclass(frozen=True)
class Chain:
    """A sum or a product, read from the left. It is flat, so that length adds no depth."""

    first: "Expression"
    rest: tuple[tuple[str, "Expression"], ...]


Expression = Number | Name | Call | Negative | Power | Chain

SUM, SIGN, PRODUCT, POWER, ATOM = range(5)

# The operators that bind more loosely than a sum, and how loosely.
_OR, _AND, _NOT, _COMPARISON = range(SUM - 4, SUM)
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
LOOSE = {" or ": _OR, " and ": _AND, "not ": _NOT} | {f" {x} ": _COMPARISON for x in _COMPARISONS}

DASHES = "−–—‐‑‒"
INVISIBLE = "\u00ad\u200b\u200c\u200d\u200e\u200f\u2060\u2061\ufeff"
_TYPOGRAPHY = str.maketrans(
    {**dict.fromkeys(DASHES, "-"), **dict.fromkeys("×·⋅∗", "*"), **dict.fromkeys("÷∕⁄", "/")}
    | {"≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "≠": "!="}
    | dict.fromkeys(INVISIBLE)
)
_SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{_NAME})"
    r"|\*\*|[<>=!]=|\S"
)
_CLOSING = {"(": ")", "[": "]", "{": "}"}


def parse(text: str, declared: Container[str] = ()) -> Expression:
    """The tree of `text`, or an `InputError` that says what to change.

    A name that is `declared` is no keyword.
    """
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"It is longer than {MAX_LENGTH:,} characters. Move parts of it to [definitions]."
        )
    return _Parser(_plain(text), "not" not in declared).whole()


def is_name(text: str) -> bool:
    """Whether an expression can refer to `text`."""
    return re.fullmatch(_NAME, text) is not None and not _SUPERSCRIPT.search(text)


def names_in(tree: Expression) -> Iterator[str]:
    """Every name in `tree`, called or not."""
    match tree:
        case Name(text):
            yield text
        case Call(name, arguments):
            if name not in LOOSE:
                yield name
            for argument in arguments:
                yield from names_in(argument)
        case Negative(operand):
            yield from names_in(operand)
        case Power(base, exponent):
            yield from names_in(base)
            yield from names_in(exponent)
        case Chain(first, rest):
            for operand in (first, *(operand for _, operand in rest)):
                yield from names_in(operand)


def binding(tree: Expression) -> int:
    """How tightly `tree` holds together, from SUM to ATOM: a looser operand needs brackets."""
    match tree:
        case Chain(_, ((operator, _), *_)):
            return SUM if operator in "+-" else PRODUCT
        case Negative():
            return SIGN
        case Number(value) if value < 0:
            return SIGN
        case Power():
            return POWER
    return ATOM


def to_text(tree: Expression, at_least: int = _OR) -> str:
    """Text that parses to the same value as `tree`."""
    level = LOOSE.get(tree.name, ATOM) if isinstance(tree, Call) else binding(tree)
    if level < at_least:
        return f"({to_text(tree)})"
    match tree:
        case Number(value):
            return number_text(value)
        case Name(text):
            return text
        case Call("not ", (operand,)):
            return f"not {to_text(operand, _NOT)}"
        case Call(name, arguments) if name in LOOSE:
            return name.join(to_text(operand, level + 1) for operand in arguments)
        case Call(name, arguments):
            return f"{name}({', '.join(map(to_text, arguments))})"
        case Negative(operand):
            return f"-{to_text(operand, PRODUCT)}"
        case Power(base, exponent):
            return f"{to_text(base, ATOM)}^{to_text(exponent, ATOM)}"
        case Chain(first, rest) if level == SUM:
            later = (f" {op} {to_text(x, PRODUCT)}" for op, x in rest)
            return to_text(first, SUM) + "".join(later)
        case Chain(first, rest):
            return to_text(first, SIGN) + "".join(op + to_text(x, POWER) for op, x in rest)


def number_text(value: float) -> str:
    """The shortest text that gives `value` back exactly."""
    return repr(float(value)).removesuffix(".0")


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFC", text)
    text = _SUPERSCRIPT.sub(lambda raised: f"^({unicodedata.normalize('NFKC', raised[0])})", text)
    if raised_point := re.search(r"(?<![\w.])[0-9]+[·⋅](?!10(?:\^|\*\*))[0-9]+", text):
        raise InputError(f"{raised_point[0]} may be a decimal or a product. Write . or *.")
    return text.translate(_TYPOGRAPHY)


def _joined(operator: str, operands: list[Expression]) -> Expression:
    return Call(operator, tuple(operands)) if operands[1:] else operands[0]


class _Parser:
    def __init__(self, text: str, has_not: bool) -> None:
        self.has_not = has_not
        self.tokens = list(_TOKEN.finditer(text))
        self.position = 0
        self.nesting = 0

    def whole(self) -> Expression:
        if not self.tokens:
            raise InputError('It is empty. Write an expression, or "0".')
        tree = self.either()
        if self.ahead():
            self.refuse()
        return tree

    def ahead(self) -> str:
        return self.tokens[self.position][0] if self.position < len(self.tokens) else ""

    def take(self) -> str:
        self.position += 1
        return self.tokens[self.position - 1][0]

    def chain(self, operators: tuple[str, str], operand: Callable[[], Expression]) -> Expression:
        first, rest = operand(), []
        while self.ahead() in operators:
            rest.append((self.take(), operand()))
        return Chain(first, tuple(rest)) if rest else first

    def either(self) -> Expression:
        options = [[self.comparison()]]
        while self.ahead() in ("and", "or"):
            if self.take() == "or":
                options.append([])
            options[-1].append(self.comparison())
        return _joined(" or ", [_joined(" and ", operands) for operands in options])

    def comparison(self) -> Expression:
        """As in a paper, a < b < c means a < b and b < c."""
        negations = 0
        while self.has_not and self.ahead() == "not":
            negations += bool(self.take())
        left, pairs = self.sum(), []
        while self.ahead() in _COMPARISONS:
            pairs.append(Call(f" {self.take()} ", (left, left := self.sum())))
        tree = _joined(" and ", pairs) if pairs else left
        for _ in range(negations and 2 - negations % 2):
            tree = Call("not ", (tree,))
        return tree

    def sum(self) -> Expression:
        return self.chain(("+", "-"), self.product)

    def product(self) -> Expression:
        return self.chain(("*", "/"), self.signed)

    def signed(self) -> Expression:
        if self.nesting > MAX_NESTING:
            raise InputError(
                f"It is nested more than {MAX_NESTING} deep. Move parts of it to [definitions]."
            )
        self.nesting += 1
        if self.ahead() in ("+", "-"):
            tree = Negative(self.signed()) if self.take() == "-" else self.signed()
        else:
            tree = self.atom()
            if self.ahead() in ("^", "**"):
                self.take()
                tree = Power(tree, self.signed())
        self.nesting -= 1
        return tree

    def atom(self) -> Expression:
        if not self.ahead():
            last = self.tokens[-1][0]
            raise InputError(f"It ends after {last!r}. Add what should follow, or remove that.")
        kind = self.tokens[self.position].lastgroup
        if kind == "number":
            text = self.take()
            if not math.isfinite(float(text)):
                raise InputError(f"{text} is too large for a number. Rescale the model.")
            return Number(float(text))
        if kind == "name":
            name = self.take()
            return Call(name, self.bracketed(many=True)) if self.ahead() == "(" else Name(name)
        if self.ahead() in _CLOSING:
            return self.bracketed(many=False)[0]
        self.refuse()

    def bracketed(self, many: bool) -> tuple[Expression, ...]:
        opening = self.take()
        items = [self.either()]
        while many and self.ahead() == ",":
            self.take()
            items.append(self.either())
        if not self.ahead():
            raise InputError(f"A {opening!r} is never closed. Add a {_CLOSING[opening]!r}.")
        if self.ahead() != _CLOSING[opening]:
            self.refuse()
        self.take()
        return tuple(items)

    def refuse(self) -> NoReturn:
        token = self.tokens[self.position]
        found = token[0]
        before = self.tokens[self.position - 1][0] if self.position else ""
        if token.lastgroup or found in _CLOSING:
            raise InputError(
                f"An operator is missing between {before!r} and {found!r}. "
                f"For a product write {before}*{found}."
            )
        if found == ",":
            remedy = "Write decimals with a point, and no separator between thousands."
        elif found in "&|!=":
            remedy = "Compare with < <= > >= == !=, and combine with and, or, not."
        elif found == "%":
            remedy = "For a remainder write mod(x, y)."
        elif found in _CLOSING.values():
            remedy = "Check that the brackets match, and that each holds something."
        else:
            remedy = "Use only numbers, names, + - * / ^, brackets and functions such as exp."
        raise InputError(f"Unexpected {found!r}{f' after {before!r}' if before else ''}. {remedy}")
