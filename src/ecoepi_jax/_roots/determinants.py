"""Characteristic determinants of many equilibria, expanded as sum_k q_k(z) exp(-z lag_k).

Expansion by minors uses no division and skips zero entries, so each coefficient's error is small
relative to its own terms, however stiff or badly scaled the matrix. A total with an integral of
the past gives some terms a further factor, `mean_decay(z window)`, and a gamma delay gives
(1 + z scale)^-shape.

The host writes down which products to add, once for each pattern of entries. The device follows
that recipe in every lane. It gets the recipe as data, so that one compilation serves many patterns.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._support.kernel import computed_once
from .blocks import nonzero
from .gammas import has_gamma, plain_delays
from .linear import Linearisation
from .totals import integrals, total_count

UNIT_ERROR = 4e-16  # the relative error of the entries that `Determinant.errors` allows for
# Past these sizes the expansion costs more than judging each lane alone.
_MOST_TERMS = 32
_MOST_MINORS = 8000  # at one row, counting each combination of delays
_ZERO, _ONE = 0, 1  # the slots that hold these polynomials

_Place = tuple[int, int, int]  # of an entry: its factor (0 for none), row and column
_Powers = tuple[int, ...]  # of each delay's exponential, and then of its mean_decay
_Minor = tuple[int, _Powers]  # the bit mask of the columns used, and the factors


class Recipe(NamedTuple):
    """How to expand one pattern. Its sizes are padded to one of a few."""

    steps: Any  # (step, 6): target slot, source slot, entry, sign, on the diagonal, adds to target
    step_count: Any
    results: Any  # (term,): the slot of each term's polynomial
    states: Any
    degree: Any
    slots: int
    powers: int


class Lanes(NamedTuple):
    """What a recipe works on: lists of rows (lane,), and arrays."""

    entries: Any
    sizes: Any  # of the terms that the entries are made of
    lags: Any  # (term, lane)
    windows: Any  # (factor, term, lane): zero where a term has no such factor
    scales: Any  # like the windows, for the gamma delays
    shapes: Any


class Determinant(NamedTuple):
    """Quasi-polynomials. Term 0 has no factor and the leading coefficient, which is 1."""

    coefficients: Any  # (term, power, lane)
    errors: Any  # like the coefficients: a bound on their error
    lags: Any
    windows: Any
    scales: Any
    shapes: Any
    degree: Any


def prepare(block: Linearisation, sizes: Linearisation) -> tuple[Recipe, Lanes] | None:
    """The arguments of `expand`, on the host; None if the determinant is too large.

    It is None too if a total has an integral over a gamma delay, which is no `mean_decay`.
    """
    entries, delays = _entries(block, sizes), len(block.delays)
    gammas = np.flatnonzero(nonzero(block.spreads[0])) if has_gamma(block) else []
    if any(factor - 1 - delays in gammas for factor, _, _ in entries):
        return None
    written = _recipe(tuple(entries), len(block.A0), total_count(block), delays)
    if written is None:
        return None
    recipe, terms = written
    lags = np.zeros((len(recipe.results), block.A0.shape[-1]))
    windows = np.zeros((max(sum(powers[delays:]) for powers in terms), *lags.shape))
    scales, shapes = np.zeros((2, len(gammas), *lags.shape))
    for k, powers in enumerate(terms):
        lags[k] = np.dot(powers[:delays], plain_delays(block))
        for i, delay in enumerate(gammas):
            mean, shape, _ = block.spreads[:, delay]
            scales[i, k], shapes[i, k] = mean / shape * (powers[delay] > 0), shape * powers[delay]
        factors = np.repeat(np.arange(delays), powers[delays:])
        windows[: len(factors), k] = block.delays[factors]
    rows = list(entries.values())
    rows += rows[:1] * (_padded(len(rows), 10, 2) - len(rows))
    values, terms = [row[0] for row in rows], [row[1] for row in rows]
    return recipe, Lanes(values, terms, lags, windows, scales, shapes)


def expand(recipe: Recipe, lanes: Lanes) -> Determinant:
    """The determinants, on the device."""
    # The expansion of |entry| + size / n bounds the rounding, and the first-order effect of an
    # error in the entries once that is multiplied by n.
    both = jnp.stack([-lanes.entries, jnp.abs(lanes.entries) + lanes.sizes / recipe.states], 1)
    get = functools.partial(jax.lax.dynamic_index_in_dim, keepdims=False)

    def add_product(step: Any, table: Any) -> Any:
        target, source, entry, sign, diagonal, adds = get(recipe.steps, step)
        minor = get(table, source)
        times_z = jnp.pad(minor[:, :-1], ((0, 0), (1, 0), (0, 0)))
        product = get(both, entry)[:, None] * minor + diagonal * times_z
        signs = jnp.where(jnp.arange(2) == 0, sign, 1)[:, None, None]
        total = computed_once(jnp.where(adds, get(table, target), 0) + signs * product)
        return jax.lax.dynamic_update_index_in_dim(table, total, target, 0)

    shape = recipe.slots, 2, recipe.powers, both.shape[-1]
    slot, power = (jax.lax.broadcasted_iota(int, shape, axis) for axis in (0, 2))
    table = jnp.where((slot == _ONE) & (power == 0), 1.0, 0.0)
    table = jax.lax.fori_loop(0, recipe.step_count, add_product, table)
    terms = jnp.stack([get(table, slot) for slot in recipe.results])
    errors = terms[:, 1] * (UNIT_ERROR * recipe.states)
    return Determinant(*computed_once((terms[:, 0], errors)), *lanes[2:], recipe.degree)


def _entries(block: Linearisation, sizes: Linearisation) -> dict[_Place, tuple[Any, Any]]:
    """The entries that `totals.divided` subtracts, each with the size of its terms."""
    count = total_count(block)
    tables = zip([block.A0, *block.As], [sizes.A0, *sizes.As], strict=True)
    own = [(k, count, values[count:], terms[count:]) for k, (values, terms) in enumerate(tables)]
    if count:
        own.append((0, 0, -block.conserved, np.abs(block.conserved)))
        past = enumerate(zip(*integrals(block, sizes), strict=True), 1 + len(block.As))
        own += [(k, 0, -values, terms) for k, (values, terms) in past]
    entries = {}
    for factor, first, values, terms in own:
        diagonal = np.eye(len(terms), len(block.A0), first, dtype=bool) & (factor == 0)
        for row, column in np.argwhere(nonzero(terms) | diagonal).tolist():
            entries[factor, first + row, column] = values[row, column], terms[row, column]
    return entries


@functools.lru_cache(maxsize=256)
def _recipe(
    places: tuple[_Place, ...], n: int, totals: int, delays: int
) -> tuple[Recipe, list[_Powers]] | None:
    """The recipe, and the factors of each term."""
    minors: dict[_Minor, int] = {(0, (0,) * 2 * delays): _ONE}
    steps = []
    for row in range(n):
        # A minor leads nowhere unless it has used the columns that no later row can fill.
        needed = sum(1 << c for c in {*range(n)} - {c for _, r, c in places if r > row})
        own = [(entry, place) for entry, place in enumerate(places) if place[1] == row]
        larger: dict[_Minor, int] = {}
        for (used, powers), (entry, (factor, _, column)) in itertools.product(minors, own):
            if used >> column & 1 or needed & ~(used | 1 << column):
                continue
            key = used | 1 << column, tuple(p + (k == factor) for k, p in enumerate(powers, 1))
            adds, sign = key in larger, (-1) ** (used >> column).bit_count()
            # A row needs only the row before it, so rows take the even and odd slots in turn.
            target = larger.setdefault(key, 2 + 2 * len(larger) + row % 2)
            diagonal = (factor, column) == (0, row) and row >= totals
            steps.append((target, minors[used, powers], entry, sign, diagonal, adds))
        minors = larger
        if len(minors) > _MOST_MINORS:
            return None
    if len(minors) > _MOST_TERMS:
        return None
    terms, degree = sorted(minors), n - totals
    results = [minors[term] for term in terms] + [_ZERO] * (len(terms) > 2 and len(terms) % 2 == 0)
    table = np.zeros((_padded(len(steps), 256, 4), 6), dtype=np.int32)
    table[: len(steps)] = steps
    slots = _padded(1 + table[:, 0].max(), 16, 4)
    numbers = map(np.asarray, (len(steps), results, n, degree))
    recipe = Recipe(table, *numbers, slots, 4 if degree < 4 else (degree + 1) | 1)  # pyright: ignore[reportCallIssue]
    return recipe, [powers for _, powers in terms]


def _padded(size: int, least: int, ratio: int) -> int:
    """The first of least, least * ratio, ... that holds `size`."""
    return least if size <= least else _padded(size, least * ratio, ratio)
