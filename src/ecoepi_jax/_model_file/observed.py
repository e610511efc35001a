"""An expression in a model's states, its parameters and t, such as the observed `S + I`."""

from collections.abc import Sequence
from typing import NamedTuple

from .._model.base import Model
from .._model.program import Program, Step
from .._support.errors import InputError
from .compiler import Compiler
from .expression import Call, Expression, names_in, parse, to_text
from .file_model import FileModel
from .names import declared_as

ACCUMULATED = "accumulated"


class Observed(NamedTuple):
    """`program({name: value}, t)[text]` evaluates the text, elementwise.

    It reads each `accumulated(x)` as a state of that name. The results of `integrands`, under the
    same names, are the rates at which these grow, and may read the past.
    """

    program: Program
    integrands: Program


def observed(model: Model, text: str, extra: Sequence[str] = ()) -> Observed:
    """The hashable programs for `text`, which may also use the parameters named in `extra`."""
    try:
        compiler = _ObservedCompiler(model, extra)
        program = compiler.program({text: compiler.add(parse(text))})
    except InputError as error:
        raise InputError(f"In the expression {text[:200]!r}: {error}") from None
    if any(step.operation == "past" for step in program.steps):
        raise InputError(f"The expression {text!r} reads the past. Use the present states only.")
    return Observed(program, compiler.program(compiler.integrands))


class _ObservedCompiler(Compiler):
    """Also knows `accumulated`, and those of a model file's definitions that are used."""

    def __init__(self, model: Model, extra: Sequence[str]) -> None:
        parameters = dict.fromkeys([*model._parameter_values(), *extra])
        super().__init__(model.states, parameters, model._named_inputs())
        self.integrands: dict[str, int] = {}
        self._accumulating = False
        from_file = isinstance(model, FileModel)
        self._undefined = dict(model._equations.source.sections["definitions"]) if from_file else {}
        self._names = [*model.states, *parameters, *self._undefined]

    def add(self, tree: Expression) -> int:
        for used in names_in(tree):
            if (name := declared_as(used, self._names)) in self._undefined:
                self.define(name, self._undefined.pop(name))
        if isinstance(tree, Call) and tree.name == ACCUMULATED and ACCUMULATED not in self._names:
            return self._accumulated(tree)
        return super().add(tree)

    def _accumulated(self, call: Call) -> int:
        if len(call.arguments) != 1:
            raise InputError("accumulated takes one argument, a rate: accumulated(gamma*I).")
        if self._accumulating:
            raise InputError("accumulated cannot be inside another. Make the inner one a state.")
        self._accumulating, name = True, to_text(call)
        self.integrands[name] = self.add(call.arguments[0])
        self._accumulating = False
        return self._store(Step("state", (), name))
