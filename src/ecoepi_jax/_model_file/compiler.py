"""From expression trees to a straight-line program, checking names and delays on the way."""

import functools
import math
from collections.abc import Iterable, Mapping

from .._model.distributed import NODES, checked_nodes
from .._model.program import (
    COMPARISONS,
    DISTRIBUTED,
    FUNCTIONS,
    LOGIC,
    MAX_OPERATIONS,
    MOST_INTEGER_POWER,
    TRUTHS,
    Program,
    Step,
    apply,
    needed_for,
)
from .._support.errors import InputError, unknown_name
from .expression import (
    LOOSE,
    SUM,
    Call,
    Chain,
    Expression,
    Name,
    Negative,
    Number,
    Power,
    binding,
    to_text,
)
from .names import declared_as, spelled_out

MAX_DELAYS = 32
_MAX_DELAY_TERMS = 16
# A file may declare these names for its own use, which then wins. Each with an example.
SWITCHES = {
    **{"if": "if(t < 30, a, b)", "heaviside": "heaviside(t - 30)", "mod": "mod(t, 365)"},
    **{name: f"{name}(x)" for name in ("sign", "floor", "ceil")},
    "integral": "integral(exp(-mu*s)*A(t - s), s, 0, tau)",
    "gamma_delay": "gamma_delay(A, mean, shape)",
}

# A sum of steps, by position, with numbers as coefficients. `t - a - b` and `t - (b + a)` have
# the same one, which is how equal delays are recognised.
Linear = dict[int, float]


class Compiler:
    """Collects the steps of a model's expressions. Equal steps are stored once."""

    def __init__(
        self, states: Iterable[str], parameters: Iterable[str], inputs: Iterable[str] = ()
    ) -> None:
        self.steps: list[Step] = []
        self.unchecked_delays: list[int] = []
        self._delays: set[int] = set()
        self._moved: dict[frozenset, dict[int, int]] = {}  # by delay, each step's delayed copy
        self._positions: dict[Step, int] = {}
        self._reads: list[frozenset[str]] = []
        self._linear: list[Linear] = []
        self._variables: dict[str, int] = {}  # of the integral in hand
        self._one = self._number(1.0)
        self._time = self._store(Step("time"))
        self._timed = {name: self._store(Step("state", (), name)) for name in states}
        self._parameters = {name: self._store(Step("parameter", (), name)) for name in parameters}
        self._timed |= {name: self._store(Step("input", (self._time,), name)) for name in inputs}

    def define(self, name: str, tree: Expression) -> None:
        """Let later expressions use `name` and `name(t - delay)`."""
        self._timed[name] = self.add(tree)

    def add(self, tree: Expression) -> int:
        """The position of the step that gives `tree`'s value."""
        match tree:
            case Number(value):
                return self._number(value)
            case Name(text):
                return self._lookup(text)
            case Call():
                return self._call(tree)
            case Negative(operand):
                return self._combine("negative", self.add(operand))
            # A bare e is more likely a forgotten parameter than Euler's number.
            case Power(Name("e"), exponent) if self._declared("e") is None:
                return self._combine("exp", self.add(exponent))
            case Power(base, exponent):
                return self._combine("power", self.add(base), self.add(exponent))
            case Chain(first, rest):
                position = self.add(first)
                for operator, operand in rest:
                    position = self._combine(operator, position, self.add(operand))
                return position

    def reads(self, position: int) -> frozenset[str]:
        """Which of "time", "state", "parameter" and "variable" the step depends on."""
        return self._reads[position]

    def program(self, results: Mapping[str, int]) -> Program:
        return Program.extracted(self.steps, results)

    def _declared(self, name: str) -> str | None:
        if name in self._timed or name in self._parameters:
            return name
        return declared_as(name, [*self._timed, *self._parameters])

    def _lookup(self, text: str) -> int:
        if text in self._variables:
            return self._variables[text]
        if (name := self._declared(text)) is not None:
            return self._timed[name] if name in self._timed else self._parameters[name]
        if spelled_out(text) == "t":
            return self._time
        if spelled_out(text) == "pi":
            return self._number(math.pi)
        if text in SWITCHES:
            raise InputError(
                f"{text} is a function: {SWITCHES[text]}. If it is a new parameter, add it to "
                "[parameters]."
            )
        if text in FUNCTIONS:
            raise InputError(f"{text} is a function. Give it an argument: {text}(x).")
        problem = unknown_name("name", text, [*self._timed, *self._parameters, "t"])
        raise InputError(f"{problem} If it is a new parameter, add it to [parameters].")

    def _call(self, call: Call) -> int:
        if call.name in LOOSE:
            return self._logic(call.name.strip(), list(map(self.add, call.arguments)))
        name = None if call.name in self._variables else self._declared(call.name)
        if name is not None and name in self._timed:
            step = self.steps[self._timed[name]]
            if step.operation == "input" and step.detail == name and len(call.arguments) == 1:
                return self._store(step._replace(inputs=(self.add(call.arguments[0]),)))
            return self._delayed(self._timed[name], self._delay_of(call))
        if call.name in FUNCTIONS:
            return self._function(call.name, [self.add(argument) for argument in call.arguments])
        if call.name in DISTRIBUTED and name is None:
            return self._distributed(call)
        if call.name in SWITCHES and name is None:
            return self._switch(call.name, list(map(self.add, call.arguments)))
        if name is not None or call.name in ("t", *self._variables):
            raise InputError(
                f"{call.name} is not a function, a state or a definition. "
                f"For a product write {call.name}*({to_text(call.arguments[0])})."
            )
        known = [*self._timed, *FUNCTIONS, *SWITCHES]
        raise InputError(unknown_name("function or state", call.name, known))

    def _logic(self, operator: str, operands: list[int]) -> int:
        if operator in COMPARISONS:
            return self._combine(COMPARISONS[operator], *operands)
        truths, combine = (
            map(self._truth, operands),
            functools.partial(self._combine, LOGIC[operator]),
        )
        return combine(*truths) if operator == "not" else functools.reduce(combine, truths)

    def _truth(self, position: int) -> int:
        """Any number but zero is true."""
        if self.steps[position].operation in TRUTHS:
            return position
        return self._combine("not_equal", position, self._number(0))

    def _switch(self, name: str, arguments: list[int]) -> int:
        combine, zero = self._combine, self._number(0)
        match name, arguments:
            case "if", [condition, chosen, otherwise]:
                return combine("where", self._truth(condition), chosen, otherwise)
            case "heaviside", [x]:
                return combine("greater_equal", x, zero)
            case "heaviside", [x, at_zero]:
                return combine(
                    "where", combine("equal", x, zero), at_zero, combine("greater", x, zero)
                )
            case "ceil", [x]:
                return combine("negative", combine("floor", combine("negative", x)))
            case (("sign" | "floor"), [_]) | ("mod", [_, _]):
                return combine(name, *arguments)
        raise InputError(
            f"{name} does not take {len(arguments)} argument{'s' * (len(arguments) > 1)}. "
            f"Write it as in {SWITCHES[name]}, and decimals with a point."
        )

    def _function(self, name: str, arguments: list[int]) -> int:
        operation = FUNCTIONS[name]
        if name in ("min", "max"):
            if len(arguments) < 2:
                raise InputError(f"{name} takes two or more arguments: {name}(x, 0).")
            return functools.reduce(functools.partial(self._combine, operation), arguments)
        if len(arguments) != (2 if name == "pow" else 1):
            expected = "two arguments" if name == "pow" else "one argument"
            raise InputError(
                f"{name} takes {expected}, not {len(arguments)}. Write decimals with a point."
            )
        return self._combine(operation, *arguments)

    def _distributed(self, call: Call) -> int:
        variable = self._store(Step("variable", (), len(self.steps)))
        match call.name, call.arguments:
            case "gamma_delay", [value, mean, shape]:
                body = self._delayed(self.add(value), {variable: 1.0})
                numbers, nodes = [self.add(mean), self.add(shape)], None
                if (known := self._value(numbers[1])) is not None and known <= 0:
                    raise InputError(f"The shape of gamma_delay is {known:g}. Give one above zero.")
            case "integral", [integrand, Name(name), low, high, *more] if len(more) < 2:
                if spelled_out(name) == "t":
                    raise InputError("t is time. Integrate over another name, such as s.")
                nodes = checked_nodes(self._value(self.add(more[0])) if more else NODES)
                numbers, s = [self.add(low), self.add(high)], variable
                # Over times, from t - tau to t, it is rewritten over ages, which hold no t.
                if all(self._linear[end].get(self._time) == 1 for end in numbers):
                    numbers = [self._total(self._age(end)) for end in reversed(numbers)]
                    s = self._combine("-", self._time, variable)
                outside, self._variables = self._variables, self._variables | {name: s}
                body, self._variables = self.add(integrand), outside
            case _:
                raise InputError(
                    f"{to_text(call)[:80]} has the wrong arguments. Write it as in "
                    f"{SWITCHES[call.name]}."
                )
        return self._store(Step(call.name, (body, variable, *numbers), nodes))

    def _age(self, moment: int) -> Linear:
        return _added({self._time: 1.0}, _scaled(self._linear[moment], -1.0))

    def _delay_of(self, call: Call) -> Linear:
        argument, *others = call.arguments
        moment = self.add(argument)
        if others or not self._is_time(argument, moment):
            raise InputError(
                f"In {to_text(call)} the time must be t, or t minus a delay: {call.name}(t - tau). "
                f"For a product write {call.name}*({to_text(argument)})."
            )
        delay = self._age(moment)
        constant = all(self._reads[term] <= {"parameter"} for term in delay)
        if delay and constant and all(coefficient < 0 for coefficient in delay.values()):
            raise InputError(
                f"{to_text(call)} reads the future. Subtract the delay: {call.name}(t - tau)."
            )
        return delay

    def _is_time(self, tree: Expression, position: int) -> bool:
        """N(t/2) and y(log(y)) read the past, but N(1 - N/K) and S(beta*I) only lack a *."""
        reads = self._reads[position]
        if self._time in self._linear[position] or "variable" in reads:
            return True
        match tree:
            case Chain(first, rest) if binding(tree) == SUM:
                terms = first, *(term for operator, term in rest if operator == "+")
                return any(self._is_time(term, self.add(term)) for term in terms)
            case Chain(first, rest):
                return Name("t") in (first, *(term for operator, term in rest if operator == "*"))
            case Call(name, _):
                never = ("sin", "cos", "tanh", *LOOSE, *self._timed)
                return name not in never and bool(reads & {"time", "state"})
        return isinstance(tree, Power) and "time" in reads

    def _delayed(self, position: int, delay: Linear) -> int:
        """A copy of the steps behind `position`, with every time in them moved back."""
        if not delay:
            return position
        moved = self._moved.setdefault(frozenset(delay.items()), {})
        for old in needed_for(self.steps, [position], moved):
            step = self.steps[old]
            if step.operation == "time":
                moved[old] = self._combine("-", old, self._total(delay))
            elif step.operation in ("state", "past"):
                earlier = self._linear[moved[step.inputs[0]]] if step.inputs else {}
                moved[old] = self._past(step.detail, _added(earlier, delay))
            else:
                moved[old] = self._store(step._replace(inputs=tuple(moved[i] for i in step.inputs)))
        return moved[position]

    def _past(self, state: str, delay: Linear) -> int:
        total = self._total(delay)
        if total not in self._delays:
            self._delays.add(total)
            if self._reads[total] <= {"parameter"}:
                self.unchecked_delays.append(total)
        if len(self._delays) > MAX_DELAYS:
            raise InputError(f"The model has more than {MAX_DELAYS} different delays. Use fewer.")
        return self._store(Step("past", (total,), state))

    def _total(self, linear: Linear) -> int:
        terms = [
            term if coefficient == 1 else self._combine("*", self._number(coefficient), term)
            for term, coefficient in sorted(linear.items())
        ]
        return functools.reduce(functools.partial(self._combine, "+"), terms or [self._number(0)])

    def _number(self, value: float) -> int:
        if not math.isfinite(value):
            raise InputError(
                f"Its numbers give {value}. Look for a division by zero, an overflow, "
                "or the root or logarithm of a negative number."
            )
        return self._store(Step("number", (), float(value)))

    def _value(self, position: int) -> float | None:
        step = self.steps[position]
        return step.detail if step.operation == "number" else None

    def _combine(self, operation: str, *inputs: int) -> int:
        step, values = Step(operation, inputs), [self._value(i) for i in inputs]
        if operation == "mod" and values[1] == 0:
            raise InputError("It divides by zero. Correct the second argument of mod.")
        if None not in values:
            return self._number(apply(step, values))
        last = values[-1]
        if operation == "/" and last == 0:
            raise InputError("It divides by zero. Correct the divisor.")
        # An integer power is a few products, and has every derivative at zero and below.
        whole = last is not None and last.is_integer() and abs(last) <= MOST_INTEGER_POWER
        if operation == "power" and whole:
            step = Step("integer power", inputs[:1], int(last or 0))
        position = self._store(step)
        if self._variables and operation in ("+", "-") and "time" in self._reads[position]:
            form = self._linear[position]  # in an integral over times, t - s is free of t
            if not any("time" in self._reads[term] for term in form):
                return self._total(form)
        return position

    def _store(self, step: Step) -> int:
        if step in self._positions:
            return self._positions[step]
        position = len(self.steps)
        if position >= MAX_OPERATIONS:
            raise InputError(
                f"The model needs more than {MAX_OPERATIONS:,} operations. Simplify it, "
                "or write it as a subclass of Model."
            )
        kind = "state" if step.operation == "past" else step.operation
        own = frozenset({kind} & {"time", "state", "parameter", "variable"})
        self._positions[step] = position
        self.steps.append(step)
        bound = {"variable"} if step.operation in DISTRIBUTED else set()
        self._reads.append(own.union(*(self._reads[i] for i in step.inputs)) - bound)
        linear = self._linear_form(step) if position else None
        short = linear is not None and len(linear) <= _MAX_DELAY_TERMS
        self._linear.append(linear if linear is not None and short else {position: 1.0})
        return position

    def _linear_form(self, step: Step) -> Linear | None:
        forms = [self._linear[i] for i in step.inputs]
        match step.operation, [self._value(i) for i in step.inputs]:
            case "number", _:
                return _scaled({self._one: 1.0}, step.detail)
            case "negative", _:
                return _scaled(forms[0], -1.0)
            case "+", _:
                return _added(*forms)
            case "-", _:
                return _added(forms[0], _scaled(forms[1], -1.0))
            case "*", [float(factor), _]:
                return _scaled(forms[1], factor)
            case "*", [_, float(factor)]:
                return _scaled(forms[0], factor)
            case "/", [_, float(divisor)]:
                return _scaled(forms[0], 1 / divisor)
        return None


def _scaled(linear: Linear, factor: float) -> Linear:
    return {term: factor * coefficient for term, coefficient in linear.items() if factor}


def _added(left: Linear, right: Linear) -> Linear:
    total = {term: left.get(term, 0.0) + right.get(term, 0.0) for term in left | right}
    return {term: coefficient for term, coefficient in total.items() if coefficient}
