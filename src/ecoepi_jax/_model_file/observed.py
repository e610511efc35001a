"""An expression in a model's states, its parameters and t, such as the observed `S + I`."""

from .._model.base import Model
from .._model.program import Program
from .._support.errors import InputError
from .compiler import Compiler
from .expression import parse


def observed_program(model: Model, text: str) -> Program:
    """A hashable program: `program({name: value}, t)[text]` evaluates `text`, elementwise."""
    try:
        compiler = Compiler(model.states, model._parameter_values())
        program = compiler.program({text: compiler.add(parse(text))})
    except InputError as error:
        raise InputError(f"In the expression {text[:200]!r}: {error}") from None
    if any(step.operation == "past" for step in program.steps):
        raise InputError(f"The expression {text!r} reads the past. Use the present states only.")
    return program
