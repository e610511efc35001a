"""diffrax's Runge-Kutta solvers, read into the plain arrays that the stepping loop uses."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support.errors import InputError, unknown_name

SOLVERS = {
    name.lower(): name
    for name in (
        *("Tsit5", "Dopri5", "Dopri8", "Bosh3", "Heun", "Midpoint", "Ralston"),
        *("Kvaerno3", "Kvaerno4", "Kvaerno5", "KenCarp3", "KenCarp4", "KenCarp5"),
    )
}
# Where the slope of a cubic Hermite interpolant is least accurate.
PROBE = (3 - 3**0.5) / 6


@dataclasses.dataclass(frozen=True, eq=False)
class Method:
    """A tableau, explicit or diagonally implicit, with its dense output.

    With slopes k, y(t + x) = y + x * sum_p (x/h)^p * dense[p] @ k. A method whose dense output
    is less accurate than its error estimate gets a last stage that probes the dense output:
    the past and every output are read from it.
    """

    name: str
    c: Float[np.ndarray, " stage"]
    lower: Float[np.ndarray, "stage stage"]
    diagonal: Float[np.ndarray, " stage"]
    predictor: Float[np.ndarray, "stage stage"]
    solution: Float[np.ndarray, " stage"]
    errors: Float[np.ndarray, "estimate stage"]
    dense: Float[np.ndarray, "power stage"]
    order: int
    error_order: int
    end_stage: int | None  # the stage whose slope is that at the end of the step, if any

    @property
    def implicit(self) -> bool:
        return bool(self.diagonal.any())

    @functools.cached_property
    def roughness(self) -> Float[np.ndarray, "estimate stage"]:
        """Combinations of the slopes that vanish to third order unless the rates jump or bend.

        At some places of a break point in the step, any one estimate is zero by chance; these
        never all are. Short methods have too few, and an implicit one's stiff slopes are noise.
        """
        smooth = np.array([self.c**0, self.c, self.c**2, self.lower @ self.c])
        estimates = np.linalg.svd(smooth)[2][len(smooth) :]
        return estimates[: 0 if self.implicit or len(estimates) < 3 else None]

    @property
    def mixes_delays(self) -> bool:
        """Whether members with delays of their own can share steps."""
        return len(self.roughness) > 0


def solver_name(solver: Any) -> str:
    """The name of a solver given as a name, a diffrax solver, or its class."""
    given = solver if isinstance(solver, str | type) else type(solver)
    name = given if isinstance(given, str) else given.__name__
    if name.lower() not in SOLVERS:
        raise InputError(unknown_name("adaptive Runge-Kutta solver", name, SOLVERS))
    return name.lower()


@functools.cache
def method(name: str) -> Method:
    """The method of one of `SOLVERS`."""
    import diffrax

    solver = getattr(diffrax, SOLVERS[name])()
    # Of an implicit-explicit pair, the implicit half is a complete method.
    tableau = getattr(solver.tableau, "tableaus", [solver.tableau])[-1]
    c, weights = np.append(0.0, tableau.c), np.asarray(tableau.b_sol, float)
    lower = _square(tableau.a_lower)
    diagonal = np.asarray(tableau.a_diagonal if tableau.implicit else 0 * c, float)
    order = solver.order(None)
    dense = _dense_weights(solver, weights)
    ends_on_stage = np.allclose((lower + np.diag(diagonal))[-1], weights)
    if tableau.implicit and ends_on_stage:
        dense = _through_stages(lower + np.diag(diagonal), c, dense)
    plain = Method(
        name=name,
        c=c,
        lower=lower,
        diagonal=diagonal,
        predictor=_square(tableau.a_predictor) if tableau.implicit else 0 * lower,
        solution=weights,
        errors=np.array([tableau.b_error], float),
        dense=dense,
        order=order,
        error_order=min(order, _dense_order(dense, c) + 1),
        end_stage=len(c) - 1 if ends_on_stage else None,
    )
    return _with_probe(plain) if plain.implicit or plain.error_order < order else plain


def _square(rows: tuple[np.ndarray, ...]) -> Float[np.ndarray, "stage stage"]:
    return np.array([np.pad(row, (0, len(rows) + 1 - len(row))) for row in ([], *rows)], float)


def _dense_weights(solver: Any, weights: np.ndarray) -> Float[np.ndarray, "power stage"]:
    """The solver's interpolant is a polynomial that is linear in the slopes: sample it."""
    unit = np.eye(len(weights))
    slopes = (0 * unit, unit) if hasattr(solver.tableau, "tableaus") else unit

    def interpolate(fraction: Float[Array, ""]) -> Float[Array, " stage"]:
        ends = {"y0": jnp.zeros(len(weights)), "y1": jnp.asarray(weights)}
        k = jax.tree.map(jnp.asarray, slopes)
        return solver.interpolation_cls(t0=0.0, t1=1.0, k=k, **ends).evaluate(fraction)

    nodes = np.linspace(0.1, 1, 24)
    with jax.enable_x64(True):  # lowering first keeps this out of any enclosing trace
        sample = jax.jit(jax.vmap(interpolate)).lower(nodes).compile()
        with jax.ensure_compile_time_eval():
            values = np.asarray(sample(nodes)) / nodes[:, None]
    for powers in range(1, 10):
        basis = np.vander(nodes, powers, increasing=True)
        dense = np.linalg.lstsq(basis, values)[0]
        if np.abs(basis @ dense - values).max() < 1e-10:
            dense = np.where(np.abs(dense - dense.round()) < 1e-10, dense.round(), dense)
            dense[-1] += weights - dense.sum(axis=0)  # continuous from step to step
            return dense
    raise InputError(f"The dense output of {type(solver).__name__} is no polynomial. Use tsit5.")


def _through_stages(a: np.ndarray, c: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """A cubic through the stage values that is of third order for stiff and slow states alike.

    A stiff state's stage values are accurate and its slopes are not, so an interpolant made of
    slopes needs steps many times shorter. Methods with too few stages keep theirs.
    """
    conditions = np.array([c, c**2, c**3, 3 * a @ c**2, 2 * a @ c])
    wanted = np.eye(3)[[0, 1, 2, 2, 1]]
    mixes = np.linalg.lstsq(conditions, wanted, rcond=1e-9)[0].T
    if not np.allclose(conditions @ mixes.T, wanted, rtol=0, atol=1e-12):
        return otherwise
    mixes[-1] += np.eye(len(c))[-1] - mixes.sum(axis=0)
    return mixes @ a


def _dense_order(dense: np.ndarray, c: np.ndarray) -> int:
    """How many powers of t the dense output integrates exactly."""
    for power, unit in enumerate(np.eye(len(dense))):
        if not np.allclose(dense @ c**power, unit / (power + 1), atol=1e-8):
            return power
    return len(dense)


def _with_probe(plain: Method) -> Method:
    powers = np.arange(len(plain.dense))
    value = PROBE ** (powers + 1) @ plain.dense
    slope = (powers + 1) * PROBE**powers @ plain.dense

    def widen(rows: np.ndarray) -> np.ndarray:
        return np.pad(rows, ((0, 0), (0, 1)))

    return dataclasses.replace(
        plain,
        c=np.append(plain.c, PROBE),
        lower=widen(np.vstack([plain.lower, value])),
        diagonal=np.append(plain.diagonal, 0),
        predictor=widen(np.vstack([plain.predictor, slope])),
        solution=np.append(plain.solution, 0),
        errors=np.vstack([widen(plain.errors), np.append(-slope, 1)]),
        dense=widen(plain.dense),
    )
