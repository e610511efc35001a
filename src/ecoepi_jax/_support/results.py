"""What all results share: a data frame, a printed form, and states by name.

A result class names its `_COLUMNS`, and the rest follows. A `Record` is one row; any other
`Result` has many. A function that finds several returns them in a `ResultList`.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import jax
import numpy as np
from jax.core import Tracer

from .errors import InputError, UnknownKey, unknown_name
from .printing import Block, Symbol, Table, as_html, as_text, cell_text, harmless

if TYPE_CHECKING:
    import pandas as pd

# A list or an array is a column, and any other value fills one. A mapping stands for several
# columns under the user's own names, such as those of the states.
Columns = dict[str, Any]
R = TypeVar("R", bound="Result")

NAMED = "*"  # the place, among `_COLUMNS`, of the columns from `_named`
_MOST_ROWS, _END_ROWS = 60, 5  # a longer table prints only its two ends, as in pandas


def flat(columns: Columns) -> dict[str, Any]:
    """Equally long columns. One of ours gives way to a user's of the same name: `kind_`."""
    theirs = {name for value in columns.values() if isinstance(value, Mapping) for name in value}
    found: dict[str, Any] = {}
    for name, value in columns.items():
        if isinstance(value, Mapping):
            found |= {Symbol(key): column for key, column in value.items()}
            continue
        while name in theirs:
            name += "_"
        found[name] = value
    length = next((len(value) for value in found.values() if _is_column(value)), 1)
    return {name: v if _is_column(v) else [_cell(v)] * length for name, v in found.items()}


def stacked(parts: Iterable[Columns]) -> dict[str, Any]:
    """The rows of all `parts`, with None where one lacks a column."""
    tables = [flat(part) for part in parts]
    found: dict[str, list[Any]] = {name: [] for table in tables for name in table}
    for table in tables:
        gap = [None] * len(next(iter(table.values())))
        for name, column in found.items():
            column.extend(table.get(name, gap))
    return found


def abridged(title: str, columns: Columns, most_rows: int = _MOST_ROWS) -> Table:
    """`columns` as a table, without the middle of a long one."""
    whole = flat(columns)
    if len(next(iter(whole.values()), ())) <= most_rows:
        return Table.of(title, whole)
    first = Table.of(title, {name: column[:_END_ROWS] for name, column in whole.items()})
    last = Table.of(title, {name: column[-_END_ROWS:] for name, column in whole.items()})
    return first._replace(rows=[*first.rows, ["..."] * len(whole), *last.rows])


def by_name(names: Sequence[str], values: Any) -> dict[str, Any]:
    """`values` split along their last axis."""
    return {name: values[..., i][()] for i, name in enumerate(names)}


def _is_column(value: Any) -> bool:
    return isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim > 0)


class _Traced:
    """Stands in a table for a number that a JAX transformation is following."""

    def __str__(self) -> str:
        return "traced"


def _cell(value: Any) -> Any:
    if isinstance(value, Tracer):
        return _Traced()
    return value.item() if hasattr(value, "item") else value


def _frame(columns: Mapping[str, Any]) -> "pd.DataFrame":
    import pandas as pd

    if any(isinstance(x, _Traced) for c in columns.values() if isinstance(c, list) for x in c):
        raise traced_error()
    frame = pd.DataFrame({str(name): column for name, column in columns.items()})
    # With None among them, truth values could not select rows: frame[frame.stable].
    verdicts = [n for n in columns if n.rstrip("_") == "stable" and not isinstance(n, Symbol)]
    return frame.astype(dict.fromkeys(verdicts, "boolean"))


def traced_error() -> InputError:
    return InputError(
        "A data frame cannot hold values that jit, vmap or grad is tracing. "
        "Call to_dataframe outside the transformed function."
    )


class _Printed:
    """Shows its `_blocks` on the terminal, in IPython and in a notebook."""

    def _blocks(self) -> Sequence[Block]:
        raise NotImplementedError

    def __str__(self) -> str:
        return as_text(self._blocks())

    def __repr__(self) -> str:
        return self._repr()

    def _repr(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return as_html(self._blocks())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))  # IPython has printers of its own for lists and tuples


class Result(_Printed):
    """The base of the result classes."""

    _COLUMNS: ClassVar[tuple[str, ...]] = (NAMED,)  # attributes, or keys of `_computed`
    _PLURAL: ClassVar[str] = "Results"  # the title of a list of them
    _NUMBERED: ClassVar[str] = "result"  # the column that tells those of a list apart

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.__repr__ = cls.__repr__  # `dataclass` replaces a repr that is only inherited

    def to_dataframe(self) -> "pd.DataFrame":
        """The result as a pandas table, with states and parameters under their own names."""
        return _frame(flat(self._columns()))

    def _named(self) -> Mapping[str, Any]:
        """The values that go by the user's names: states, series and parameters."""
        return {}

    def _computed(self) -> Columns:
        """The columns that are not attributes."""
        return {}

    def _columns(self) -> Columns:
        given = {NAMED: self._named(), **self._computed()}
        return {
            name: given[name] if name in given else getattr(self, name) for name in self._COLUMNS
        }

    def _title(self) -> str:
        return type(self).__name__

    def _blocks(self) -> Sequence[Block]:
        """The tables and remarks that it prints."""
        return [abridged(self._title(), self._columns())]

    def _summary(self) -> Columns:
        """Its one row in a printed list."""
        return {self._NUMBERED: self._title()}

    @classmethod
    def _listed(cls, results: Sequence[Self]) -> Sequence[Block]:
        rows = stacked({"": i, **cls._summary(result)} for i, result in enumerate(results))
        return [abridged(cls._PLURAL, rows)]

    @classmethod
    def _blank(cls, names: Iterable[str]) -> Columns:
        """The columns without a row."""
        return {name: {n: [] for n in names} if name == NAMED else [] for name in cls._COLUMNS}


class Record(Result):
    """A result of one row. Its repr is one line, so that it reads well in any container."""

    def _columns(self) -> Columns:
        return {
            name: tuple(value.ravel().tolist()) if isinstance(value, np.ndarray) else value
            for name, value in super()._columns().items()
        }

    def _summary(self) -> Columns:
        return self._columns()

    def _blocks(self) -> Sequence[Block]:
        table = Table.of("", flat(self._columns()))
        rows = [(h, cell_text(x)) for h, x in zip(table.headers, table.rows[0], strict=True)]
        return [Table(self._title(), ("name", "value"), [row for row in rows if row[1]])]

    def _repr(self) -> str:
        def shown(value: Any) -> str:
            if isinstance(value, tuple):
                return f"({', '.join(map(shown, value))})"
            return repr(value) if isinstance(value, str | bool | None) else cell_text(value)

        fields = (f"{name}={shown(value)}" for name, (value,) in flat(self._columns()).items())
        return harmless(f"{type(self).__name__}({', '.join(fields)})")


class ByName(Result):
    """A result that holds states: `result["S"]` is one of them."""

    _NAME_OF: ClassVar[str] = "state"

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if not hasattr(cls, "__iter__"):  # Python would iterate by asking for result[0]
            cls.__iter__ = None  # pyright: ignore[reportAttributeAccessIssue]

    def __getitem__(self, name: Any) -> Any:
        if isinstance(self, tuple) and not isinstance(name, str):
            return tuple.__getitem__(self, name)
        named = self._named()
        if not isinstance(name, str) or name not in named:
            raise UnknownKey(unknown_name(self._NAME_OF, name, named))
        return named[name]


class _Several(_Printed):
    """A list or tuple of results. `kind` and the user's `names` describe an empty one."""

    _kind: type[Result] = Result
    _names: tuple[str, ...] = ()

    @classmethod
    def of(cls, kind: type[Result], results: Iterable[Any], names: Iterable[str] = ()) -> Self:
        several = cls(results)  # pyright: ignore[reportCallIssue]
        several._kind, several._names = kind, tuple(names)
        return several

    def to_dataframe(self) -> "pd.DataFrame":
        """The rows of all the results, as one pandas table."""
        return _frame(self._columns())

    def _columns(self, first: int = 0) -> Columns:
        if (kind := self._common_kind()) is None:
            raise InputError("This list holds things that are not results. Remove them first.")
        parts = [(i, result._columns()) for i, result in enumerate(self._items(), first)]
        parts = parts or [([], kind._blank(self._names))]
        if issubclass(kind, Record):
            return stacked(columns for _, columns in parts)
        return stacked({kind._NUMBERED: i, **columns} for i, columns in parts)

    def _items(self) -> list[Any]:
        return list(self)  # pyright: ignore[reportArgumentType]

    def _common_kind(self) -> type[Result] | None:
        """The nearest class that all belong to; None if the user has added other things."""
        items = self._items()
        for kind in type(items[0]).__mro__ if items else [self._kind]:
            if issubclass(kind, Result) and all(isinstance(item, kind) for item in items):
                return kind
        return None

    def _blocks(self) -> Sequence[Block]:
        if (kind := self._common_kind()) is None:
            return [repr(self._items())]
        return kind._listed(self._items())

    def __getitem__(self, index: Any) -> Any:
        found = super().__getitem__(index)  # pyright: ignore[reportAttributeAccessIssue]
        return self.of(self._kind, found, self._names) if isinstance(index, slice) else found

    def __add__(self, other: Any) -> Self:
        if not isinstance(other, list | tuple):
            return NotImplemented
        joined = super().__add__(other)  # pyright: ignore[reportAttributeAccessIssue]
        return self.of(self._kind, joined, self._names)


class ResultList(_Several, list[R]):
    """A list of results, which prints as a table and has `to_dataframe()`."""


class ResultTuple(_Several, tuple[R, ...]):
    """A tuple of results, which prints as a table and has `to_dataframe()`."""


def hold(owner: Result, field: str, kind: type[Result], names: Iterable[str] = ()) -> None:
    """Make the list or tuple in a field of the frozen `owner` one of results."""
    results = getattr(owner, field)
    container = ResultTuple if isinstance(results, tuple) else ResultList
    object.__setattr__(owner, field, container.of(kind, results, names))


def _register(container: type) -> None:
    """JAX looks inside a list or a tuple, but not inside a subclass unless it is told to."""
    jax.tree_util.register_pytree_with_keys(
        container,
        lambda items: ([(jax.tree_util.SequenceKey(i), x) for i, x in enumerate(items)], None),
        lambda _, items: container(items),
    )


_register(ResultList)
_register(ResultTuple)
