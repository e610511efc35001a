"""A model's rates, read once as exact sums of terms. Every structural fact starts from these."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

from .._support.batches import concretely
from .._support.errors import InputError
from .algebra import ONE, Algebra, Product, Sum, TooManyTermsError, number, scaled
from .base import Model, Past, Scalar, State
from .events import changes, events
from .program import MOST_INTEGER_POWER, Program, Step, needed_for
from .structure import once_for_equations, structure
from .sums import Values, text
from .tracing import Traced, trace_rates, trace_results


@dataclasses.dataclass(frozen=True, eq=False)
class Terms:
    """The rates of a model, whatever its parameters' values."""

    algebra: Algebra
    states: tuple[str, ...]
    rates: tuple[Sum, ...]
    steady: tuple[Sum, ...]  # the rates when the past is constant
    repaired: frozenset[int]  # the rates that lose digits as they are written, and not as terms
    lagged: Mapping[int, int]  # for the atom of each delayed state, its entry of `lagged`
    # What each event adds to each state; None if one of them cannot be read.
    jumps: tuple[tuple[Sum, ...], ...] | None = ()

    @functools.cached_property
    def opposed(self) -> frozenset[int]:
        """The rates with a coefficient in which parameters are subtracted, and so may cancel."""
        return frozenset(
            state
            for state, rate in enumerate(self.rates)
            for coefficient in self.algebra.collected(rate).values()
            if min(coefficient.values()) < 0 < max(coefficient.values())
        )

    def values(
        self,
        model: Model,
        t: Scalar = 0.0,
        y: Any = None,
        lagged: Any = None,
        columns: Mapping[Any, Any] | None = None,
    ) -> Values:
        """Sums at one point, or in lanes. Without `lagged` the past is constant."""

        def reading(index: int) -> Any:
            atom = self.algebra.atoms[index]
            if atom.kind == "time":
                return t
            if lagged is not None and index in self.lagged:
                return lagged[self.lagged[index]]
            return y[self.states.index(atom.name)]

        return Values(self.algebra, model, reading, columns)

    def term_texts(self, state: int) -> list[tuple[str, Sum]]:
        """Each term of a state's rate, after its text."""
        terms = ({product: number} for product, number in self.rates[state].items())
        return [(text(self.algebra, term), term) for term in terms]

    def reads(self, product: Product) -> frozenset[int]:
        """The states that `product` depends on, now or in the past."""
        atoms = (self.algebra.atoms[index] for index in self.algebra.reads(product))
        return frozenset(self.states.index(atom.name) for atom in atoms if atom.kind == "state")


def terms(model: Model) -> Terms | None:
    """The terms of `model`, or None if its equations cannot be read."""
    found = _read(model)
    return found if isinstance(found, Terms) else None


def why_unread(model: Model) -> str | None:
    """A sentence on why `terms(model)` is None."""
    found = _read(model)
    return found if isinstance(found, str) else None


@once_for_equations
def rates_program(model: Model) -> Traced | str:
    """The rates as steps, or a sentence on why they cannot be read."""
    structure(model)  # a fault in the equations themselves is raised
    try:
        program, calls = model._program() or trace_rates(model)
        return Traced(program, calls)
    except InputError as error:
        return str(error)
    except Exception as error:  # a class may do anything that JAX can, and must still run
        return f"It holds something other than arithmetic ({type(error).__name__})."


@once_for_equations
def _read(model: Model) -> Terms | str:
    if isinstance(found := rates_program(model), str):
        return found
    entries = dict(zip(found.calls, structure(model).calls, strict=True))
    read = expand(model.states, found.program, entries)
    return (
        read
        if isinstance(read, str) or not events(model)
        else _with_jumps(read, event_programs(model))
    )


@once_for_equations
def event_programs(model: Model) -> list[Program | None]:
    """Each event's new values, the old ones, its condition and its interval; None if unreadable."""

    def results(number: int, traced: Model, t: Scalar, y: State, past: Past) -> dict[str, Any]:
        event = events(traced)[number]
        old = {f"old {state}": y[i] for i, state in enumerate(model.states)}
        trigger = {"its condition": event.when(t, y, past)} if event.when else {}
        trigger |= {} if event.every is None else {"its interval": event.every}
        return changes(traced, event, t, y, past) | old | trigger

    def read(number: int) -> Program | None:
        try:
            return trace_results(model, functools.partial(results, number)).program
        except InputError:
            return None

    with concretely():
        return list(map(read, range(len(events(model)))))


def _with_jumps(read: Terms, programs: list[Program | None]) -> Terms:
    jumps, algebra = [], read.algebra
    try:
        with algebra.working():
            for program in programs:
                if program is None:
                    return dataclasses.replace(read, jumps=None)
                sums: dict[int, Sum] = {}
                for i in needed_for(program.steps, (at for _, at in program.results)):
                    step = program.steps[i]
                    sums[i] = step_sum(algebra, step, [sums[j] for j in step.inputs])
                found = {name: sums[at] for name, at in program.results}
                # A jump happens only where its condition holds, and so reads what that reads.
                holds = (
                    algebra.atom("where", found["its condition"], ONE, {})
                    if "its condition" in found
                    else ONE
                )
                sizes = (
                    algebra.minus(found.get(x, found[f"old {x}"]), found[f"old {x}"])
                    for x in read.states
                )
                jumps.append(tuple(algebra.expanded(algebra.times(holds, x)) for x in sizes))
    except (InputError, TooManyTermsError, RecursionError):
        return dataclasses.replace(read, jumps=None)
    return dataclasses.replace(read, jumps=tuple(jumps))


def expand(states: tuple[str, ...], program: Program, entries: Mapping[int, int]) -> Terms | str:
    """The terms of the rates in `program`, or a sentence on why there are none."""
    algebra = Algebra()
    try:
        with algebra.working():
            return _expand(algebra, states, program, entries)
    except InputError as error:
        return str(error)
    except (TooManyTermsError, RecursionError):
        return "Multiplied out, it has too many terms."
    except ArithmeticError as error:
        return f"It holds something other than arithmetic ({type(error).__name__})."


def _expand(
    algebra: Algebra, states: tuple[str, ...], program: Program, entries: Mapping[int, int]
) -> Terms:
    """`entries` gives, for each step that reads the past, its entry of `lagged`."""
    steps = program.steps
    for state in states:  # so that a present state and its atom have the same number
        algebra.atom("state", {}, name=state)
    sums, repairing, lagged = [], set(), {}
    for position, step in enumerate(steps):
        before = algebra.repairs
        sums.append(step_sum(algebra, step, [sums[i] for i in step.inputs]))
        if algebra.repairs > before:
            repairing.add(position)
        if step.operation == "past" and algebra.expanded(sums[step.inputs[0]]):
            ((atom, _),) = next(iter(sums[position]))
            lagged[atom] = entries[position]
    rates, repaired = [], set()
    for state, (_, position) in enumerate(program.results):
        before = algebra.repairs
        rates.append(_with_lone_means_implied(algebra, algebra.expanded(sums[position])))
        if algebra.repairs > before or (repairing and repairing & {*needed_for(steps, [position])}):
            repaired.add(state)
    steady = [
        algebra.with_states(rate, lambda x: algebra.atom("state", {}, name=x.name), "distributed")
        if any(algebra.reads(product) & lagged.keys() for product in rate)
        else rate
        for rate in rates
    ]
    return Terms(algebra, states, tuple(rates), tuple(steady), frozenset(repaired), lagged)


def step_sum(algebra: Algebra, step: Step, inputs: list[Sum]) -> Sum:
    arithmetic: dict[str, Callable[..., Sum]] = {
        "+": lambda x, y: _with_expm1(algebra, algebra.plus(x, y)),
        "-": lambda x, y: _with_expm1(algebra, algebra.minus(x, y)),
        "*": algebra.times,
        "/": algebra.over,
        "negative": lambda x: scaled(x, -1),
        "integer power": lambda x: algebra.power(x, step.detail),
        "sqrt": lambda x: algebra.atom("power", x, number(0.5)),
    }
    match step.operation:
        case operation if operation in arithmetic:
            return arithmetic[operation](*inputs)
        case "number" if math.isfinite(step.detail):
            return number(step.detail)
        case "number":
            raise InputError(f"It holds the number {step.detail}.")
        case "parameter" | "time":
            return algebra.atom(step.operation, name=step.detail)
        case "distributed":
            algebra.repairs += 1  # as terms, a window over its own width has a limit at zero
            return _as_means(algebra, inputs[0])
        case "table":
            return algebra.atom("table", *inputs, name=step.detail)
        case "state" | "past":
            return algebra.atom("state", *inputs or [{}], name=step.detail)
        case "power" if inputs[1].keys() <= {()}:
            exponent = inputs[1].get((), 0)
            if exponent.denominator == 1 and abs(exponent) <= MOST_INTEGER_POWER:
                return algebra.power(inputs[0], int(exponent))
        case "log" if inputs[0].get(()) == 1 and any(map(algebra.reads, inputs[0])):
            algebra.repairs += 1  # log(1 + x) is zero for a small population x
            return algebra.atom("log1p", algebra.minus(inputs[0], ONE))
    return algebra.atom(step.operation, *inputs)


def _as_means(algebra: Algebra, value: Sum) -> Sum:
    """Each term that a gamma kernel spreads, as an opaque function that is named for the kernel.

    The kernel is one delay here, so gamma_delay(I)^2 would otherwise be gamma_delay(I^2).
    """
    if not algebra.atoms_in(value, "spread"):  # the nodes of a window are separate delays
        return value

    def mean(term: Sum) -> Sum:
        kernels = algebra.atoms_in(term, "spread")
        return algebra.atom("distributed", term, name=kernels) if kernels else term

    parts = algebra.collected(value).items()
    return algebra.plus({}, *(algebra.times(c, mean({product: 1})) for product, c in parts))


def _with_lone_means_implied(algebra: Algebra, rate: Sum) -> Sum:
    """A term that is linear in one mean is the mean of a plain term, and is written as that term.

    So S*gamma_delay(I) is S times a delayed I, and gamma_delay(S*I) a delayed copy of S*I.
    """

    def implied(term: Sum) -> Sum:
        (product,) = term
        means = [factor for factor in product if algebra.atoms_in({(factor,): 1}, "distributed")]
        match means:
            case [(index, 1)] if algebra.atoms[index].kind == "distributed":
                return algebra.times(term, {((index, -1),): 1}, *algebra.atoms[index].arguments)
        return term

    if not algebra.atoms_in(rate, "distributed"):
        return rate
    return algebra.plus({}, *(implied({product: c}) for product, c in rate.items()))


def _with_expm1(algebra: Algebra, value: Sum) -> Sum:
    """c - c exp(x) as -c expm1(x), which keeps its digits when x is a small population."""
    if len(value) == 2 and sum(value.values()) == 0:
        short, long = sorted(value, key=len)
        for index, power in set(long) - set(short) if set(short) < set(long) else ():
            atom = algebra.atoms[index]
            if atom.kind == "exp" and atom.reads and power == 1 and len(long) == len(short) + 1:
                algebra.repairs += 1
                return algebra.times({short: value[long]}, algebra.atom("expm1", *atom.arguments))
    return value
