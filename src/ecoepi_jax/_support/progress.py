"""One progress bar for every long computation."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from time import monotonic

_QUIET_SECONDS = 1.0


@contextmanager
def progress_bar(
    label: str, total: float | None, show: bool | None = None
) -> Iterator[Callable[[float], None]]:
    """Yield `advance(amount)`, which moves a bar on standard error.

    With `show=None` the bar appears in a terminal, or a notebook with ipywidgets, after a second.
    """
    started, done = monotonic(), 0.0
    bar = None

    def advance(amount: float) -> None:
        nonlocal bar, done
        done += amount
        if bar is None and (show or (show is None and monotonic() - started > _QUIET_SECONDS)):
            from rich.console import Console
            from rich.markup import escape
            from rich.progress import Progress

            # In a notebook rich draws with widgets; without them it can still write text.
            notebook = Console().is_jupyter
            console = Console(stderr=True, force_jupyter=notebook and bool(find_spec("ipywidgets")))
            visible = show or console.is_jupyter or (console.is_terminal and not notebook)
            bar = Progress(console=console, transient=not show, disable=not visible)
            bar.add_task(escape(label), total=total)
            bar.start()
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done)

    try:
        yield advance
    finally:
        if bar is not None and not bar.disable:
            bar.stop()
