"""Equilibria and long runs of a `Family`, by SymPy, SciPy and numba. It uses nothing of ours.

The unknowns are the logarithms of the populations, and every term is formed in logarithms, so
nothing underflows. None stands for an answer that the reference cannot give.
"""

import itertools
import re
from typing import NamedTuple

import numba
import numpy as np
import sympy
from scipy import optimize
from scipy.integrate import RK45

DURATION = 50_000.0
_TOLERANCE = 1e-8  # of a logarithm, in each step
_MOST_STEPS = 3_000_000
_STARTS = 12  # of the search, in each community
_MOST_CALLS = 80  # from one start
_NODES = 40  # Chebyshev intervals across the delay
_MARGINAL = 1e-7  # a root this near the imaginary axis decides nothing
_REPEATS = 1e-4  # logarithms this close are at rest, or have returned
_WANDERS = 1e-2  # and this far apart after any number of turns, they are irregular
_NUDGE = 1e-9
_MOST_TURNS = 64  # in a period
_DEEP = -20.0  # the logarithm of a size, over the initial one, that a dying population is below

_VECTOR = numba.float64[::1]
_SIGNATURE = numba.void(_VECTOR, _VECTOR, _VECTOR, _VECTOR)
_A, _B, _C, _E, _P = (np.ascontiguousarray(getattr(RK45, name)) for name in "ABCEP")


class Fate(NamedTuple):
    motion: str  # of the survivors: "steady", "cycle", "torus" or "chaos"
    survivors: set[str]
    period: float | None = None


class Reference:
    def __init__(self, family):
        self.family = family
        self.states = [state for state in family.equations if state not in family.unread]
        self.y0 = np.array([family.initial[state] for state in self.states], float)
        names = self.states, [f"{state}_then" for state in self.states], list(family.ranges)
        now, then, parameters = arguments = [sympy.symbols(group) for group in names]
        known = {str(symbol): symbol for symbol in [*now, *then, *parameters]}

        def parse(text):
            return sympy.sympify(re.sub(r"(\w+)\(t - tau\)", r"\1_then", text), known)

        rates = sympy.Matrix([parse(family.equations[state]) for state in self.states])
        self.rates = sympy.lambdify(arguments, list(rates))
        self.jacobians = sympy.lambdify(arguments, [rates.jacobian(now), rates.jacobian(then)])
        self.total = family.total and sympy.lambdify([now, parameters], parse(family.total))
        self.growth = _compile_growth(rates, now, then, parameters)

    @np.errstate(all="ignore")
    def equilibria(self, p, hints):
        """The equilibria that have a linearisation. `hints` are further starts for the search."""
        found, generator = [], np.random.default_rng(0)
        for present in map(np.array, itertools.product([False, True], repeat=len(self.y0))):
            typical = np.where(present, self.y0, 0)
            if np.any(np.array(self.rates(typical, typical, p))[~present] != 0):
                continue
            starts = np.log(self.y0.sum()) + generator.uniform(-5, 1.5, (_STARTS, present.sum()))
            hinted = [np.log(y[present]) for y in hints if np.array_equal(y > 0, present)]
            for start in [*starts, *hinted]:
                y = self._solve(p, present, start)
                if y is not None and not any(np.allclose(y, old, 1e-6, 0) for old in found):
                    found.append(y)
        return [y for y in found if np.isfinite(self.jacobians(y, y, p)).all()]

    def _solve(self, p, present, start):
        logs, growth = np.full(len(present), -np.inf), np.empty(len(present))
        held = self.total and self.total(self.y0, p)

        def residual(unknowns):
            logs[present] = unknowns
            self.growth(logs, logs, p, growth)
            errors = growth[present]
            if self.total:  # it takes the place of one rate, which the others imply
                errors = np.array([*errors[1:], self.total(np.exp(logs), p) / held - 1])
            return errors

        options = {"xtol": 1e-13, "maxfev": _MOST_CALLS}
        end = optimize.root(residual, start, options=options).x if present.any() else start
        solved = np.all(np.abs(residual(end)) < 1e-10) and np.all(np.abs(end) < 30)
        return np.exp(logs) if solved else None

    def stable(self, p, y):
        """From the eigenvalues of the Jacobian, or of the Chebyshev generator with a delay."""
        now, then = np.array(self.jacobians(y, y, p), float)
        if then.any():
            matrix = np.kron(_chebyshev() * 2 / self._delay(p), np.eye(len(y)))
            matrix[: len(y)] = np.hstack([now, np.zeros((len(y), len(y) * (_NODES - 1))), then])
        roots = np.linalg.eigvals(matrix if then.any() else now)
        if self.total:
            roots = np.delete(roots, np.abs(roots).argmin())
        return None if abs(roots.real.max()) < _MARGINAL else bool(roots.real.max() < 0)

    def _delay(self, p):
        return dict(zip(self.family.ranges, p, strict=True)).get("tau", np.inf)

    def fate(self, p, y0=None):
        """What the last three fifths of a long run show."""
        start = np.log(self.y0 if y0 is None else y0)
        ts, logs, curves = _integrate(self.growth, start, p, self._delay(p))
        if ts[-1] < DURATION:
            return None
        fifths = np.split(logs, np.searchsorted(ts, DURATION * np.array([0.4, 0.6, 0.8])))[1:]
        if not all(map(len, fifths)):
            return None
        highs = np.array([fifth.max(axis=0) for fifth in fifths]) - np.log(self.y0)
        earlier, later = np.diff(highs, axis=0)
        alive = ~((highs[-1] < _DEEP) & (earlier < -1) & (later < 0.8 * earlier))
        survivors = set(itertools.compress(self.states, alive))
        survivors |= {state for state, source in self.family.unread.items() if source in survivors}
        before, last = (np.ptp(fifth[:, alive], axis=0) for fifth in fifths[1:])
        if np.all(last < _REPEATS):
            return Fate("steady", survivors)
        recent = slice(len(ts) - len(fifths[-1]), None)
        times, returns = _section(ts[recent], logs[recent, alive], curves[recent, alive])
        misses = [
            np.abs(returns[turns:] - returns[:-turns]).max()
            for turns in range(1, min(_MOST_TURNS, len(times) // 3) + 1)
        ]
        if repeats := [turns for turns, miss in enumerate(misses, 1) if miss < _REPEATS]:
            lasting = np.all(np.abs(last - before) <= _WANDERS * before + _REPEATS)
            period = times[-1] - times[-1 - repeats[0]]
            return Fate("cycle", survivors, period) if lasting else None
        wanders = len(times) > _MOST_TURNS and min(misses) > _WANDERS
        one_way = np.any(np.abs(np.sign(np.diff(returns, axis=0)).mean(axis=0)) == 1)
        lasting = np.all(highs[-1][alive] > _DEEP) and not one_way
        if not (wanders and lasting):
            return None
        # In chaos two runs from all but the same point part ways, and on a torus they do not.
        ends = [
            _integrate(self.growth, logs[-1] + nudge, p, self._delay(p))[1][-1, alive]
            for nudge in (0, _NUDGE)
        ]
        return Fate("chaos" if np.abs(ends[0] - ends[1]).max() > _WANDERS else "torus", survivors)


def _compile_growth(rates, now, then, parameters):
    """growth(logs, earlier logs, parameters, out) fills `out` with each rate over its state."""
    logs = {y: f"{name}[{i}]" for name, ys in (("u", now), ("v", then)) for i, y in enumerate(ys)}
    values = {y: sympy.Symbol(f"exp({text})") for y, text in logs.items()}
    values |= {name: sympy.Symbol(f"p[{i}]") for i, name in enumerate(parameters)}

    def logarithm(x):
        """Of a product of powers of states and of sums of positive terms."""
        if x in logs:
            return logs[x]
        if isinstance(x, sympy.exp):
            return f"({x.args[0].xreplace(values)})"
        if x.is_Pow:
            return f"({x.exp})*{logarithm(x.base)}"
        if x.is_Mul:
            return f"({' + '.join(map(logarithm, x.args))})"
        if x.is_Add:
            first, rest = x.as_two_terms()
            return f"logaddexp({logarithm(first)}, {logarithm(rest)})"
        return f"log({x.xreplace(values)})"

    def written(term):
        constant, rest = term.as_independent(*logs, as_Add=False)
        return f"({constant.xreplace(values)})*exp({logarithm(rest)})"

    lines = ["def growth(u, v, p, out):"]
    for i, (rate, y) in enumerate(zip(rates, now, strict=True)):
        terms = sympy.Add.make_args(sympy.expand(rate))
        lines.append(f"    out[{i}] = " + " + ".join(written(term / y) for term in terms))
    scope = {"exp": np.exp, "log": np.log, "logaddexp": np.logaddexp}
    exec("\n".join(lines), scope)
    return numba.njit(_SIGNATURE, error_model="numpy")(scope["growth"])


@numba.njit(
    (numba.types.FunctionType(_SIGNATURE), _VECTOR, _VECTOR, numba.float64), error_model="numpy"
)
def _integrate(growth, start, p, delay):
    """Dormand and Prince's pair: the times, the logarithms, and each step's quartic."""
    n = len(start)
    ts, logs = np.zeros(_MOST_STEPS), np.empty((_MOST_STEPS, n))
    curves = np.empty((_MOST_STEPS, n, 4))
    k, stage, past = np.zeros((7, n)), start.copy(), start.copy()
    for j in range(n):
        logs[0, j] = start[j]
    step, cursor, h = 0, 0, 1e-4
    growth(stage, past, p, k[0])
    while ts[step] < DURATION and step < _MOST_STEPS - 1 and h > 1e-11:
        h = min(h, delay, DURATION / 500, DURATION * (1 + 1e-12) - ts[step])
        for i in range(1, 7):
            then = ts[step] + h * (_C[i] if i < 6 else 1.0) - delay
            while cursor < step - 1 and ts[cursor + 1] < then:
                cursor += 1
            while cursor > 0 and ts[cursor] > then:
                cursor -= 1
            for j in range(n):
                stage[j], past[j] = logs[step, j], start[j]
                for m in range(i):
                    stage[j] += h * (_A[i, m] if i < 6 else _B[m]) * k[m, j]
                if then > 0:
                    x, c = (then - ts[cursor]) / (ts[cursor + 1] - ts[cursor]), curves[cursor, j]
                    past[j] = logs[cursor, j] + x * (c[0] + x * (c[1] + x * (c[2] + x * c[3])))
            growth(stage, past, p, k[i])
        ratio = 1e-10
        for j in range(n):
            error = 0.0
            for m in range(7):
                error += h * _E[m] * k[m, j]
            ratio = max(ratio, abs(error) / _TOLERANCE) if np.isfinite(error) else np.inf
        if ratio <= 1:
            for j in range(n):
                for power in range(4):
                    curves[step, j, power] = 0.0
                    for m in range(7):
                        curves[step, j, power] += h * _P[m, power] * k[m, j]
                logs[step + 1, j], k[0, j] = stage[j], k[6, j]
            ts[step + 1] = ts[step] + h
            step += 1
        h *= min(5.0, max(0.2, 0.9 * ratio**-0.2))
    return ts[: step + 1], logs[: step + 1], curves[: step + 1]


def _section(ts, logs, curves):
    """When the widest logarithm rises through the middle of its range, and all of them then."""
    widest = np.ptp(logs, axis=0).argmax()
    above = logs[:, widest] - (logs[:, widest].min() + logs[:, widest].max()) / 2
    steps = np.flatnonzero((above[:-1] < 0) & (above[1:] >= 0))
    share = np.zeros(len(steps))

    def change(share):
        return np.einsum("sip,sp->si", curves[steps], share[:, None] ** np.arange(1, 5))

    for width in 0.5 ** np.arange(1, 45):
        share += width * (above[steps] + change(share + width)[:, widest] < 0)
    return ts[steps] + share * np.diff(ts)[steps], logs[steps] + change(share)


def _chebyshev():
    """The matrix that differentiates at the Chebyshev points, from 1 down to -1."""
    index = np.arange(_NODES + 1)
    points = np.cos(np.pi * index / _NODES)
    weights = (-1.0) ** index * np.where(index % _NODES, 1, 2)
    matrix = np.outer(weights, 1 / weights) / (points[:, None] - points + np.eye(len(index)))
    return matrix - np.diag(matrix.sum(axis=1))
