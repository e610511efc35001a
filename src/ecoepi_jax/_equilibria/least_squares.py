"""Small damped least-squares problems, one in each lane.

Modified Gram-Schmidt needs no row exchanges and copes with a singular matrix. Each column carries
a record of the operations done to it, so the solution needs no back substitution.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._support.batches import namespace, repeat_while, stored

# Written out entry by entry it runs four times faster, but its compilation grows as the cube.
_LARGEST_WRITTEN_OUT = 3


def least_squares(rows: Sequence[Any], target: Sequence[Any], damping: Any) -> list[Any]:
    """The x that minimises |A x - target|^2 + damping |D x|^2, as a list of arrays (lane,).

    A has the `rows`, each (column, lane), and D holds the lengths of its columns. A column of
    zeros gets x = 0.
    """
    norms: Any = sum(row**2 for row in rows)
    weights = namespace(norms).where(norms > 0, damping * norms, 1)
    solve = _written_out if len(norms) <= _LARGEST_WRITTEN_OUT else _looped
    return solve(rows, target, weights)


def smallest_pivot(rows: Sequence[Any], ignored: Any) -> Any:
    """The least distance of a column from the span of those before it, but for the `ignored`."""
    xp, n = namespace(*rows), len(rows[0])
    columns = xp.stack(rows, axis=1)

    def eliminate(k: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        columns, column, smallest = carry
        pivot = sum(column**2)
        shares = _sum(columns * column) / (pivot + 1e-300)
        columns = columns - shares * column
        return (
            columns,
            columns[(k + 1) % n],
            xp.where(ignored[k], smallest, xp.minimum(smallest, pivot)),
        )

    start = columns, columns[0], xp.ones(columns.shape[-1])
    return xp.sqrt(repeat_while(eliminate, start, n)[2])


def _written_out(rows: Sequence[Any], target: Sequence[Any], weights: Any) -> list[Any]:
    m, n = len(rows), len(rows[0])
    columns = [[row[j] for row in rows] + [float(i == j) for i in range(n)] for j in range(n)]
    columns.append([-entry for entry in target] + [0.0] * n)
    metric = [1.0] * m + list(weights)
    for k in range(n):
        column = columns[k][: m + k + 1]  # the rest of its record is zero
        weighted = [entry * weight for entry, weight in zip(column, metric, strict=False)]
        products = [sum(a * b for a, b in zip(weighted, c, strict=False)) for c in columns[k:]]
        for later, product in zip(columns[k + 1 :], products[1:], strict=True):
            share = product / products[0]
            later[: len(column)] = [a - share * b for a, b in zip(later, column, strict=False)]
    return columns[n][m:]


def _looped(rows: Sequence[Any], target: Sequence[Any], weights: Any) -> list[Any]:
    xp, n = namespace(*rows), len(rows[0])
    columns, rest = xp.stack(rows, axis=1), xp.stack(target)
    records = xp.broadcast_to(np.eye(n)[:, :, None], (n, *weights.shape))

    def eliminate(k: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        columns, records, column, record, rest, solution = carry
        weighted = weights * record
        pivot = _sum(column**2) + _sum(weighted * record)
        shares = (_sum(columns * column) + _sum(records * weighted)) / pivot
        share = (_sum(rest * column) - _sum(solution * weighted)) / pivot
        columns, records = columns - shares * column, records - shares * record
        rest, solution = rest - share * column, solution + share * record
        return columns, records, columns[(k + 1) % n], records[(k + 1) % n], rest, solution

    start = columns, records, columns[0], records[0], rest, xp.zeros_like(weights)
    return list(repeat_while(eliminate, start, n)[-1])


def _sum(array: Any) -> Any:
    """The sum over the axis before the lanes, which stays. XLA's own reduction is far slower."""
    if isinstance(array, np.ndarray):
        return array.sum(axis=-2, keepdims=True)
    return stored(sum(array[..., i : i + 1, :] for i in range(array.shape[-2])))
