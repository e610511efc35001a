"""The `ecoepi` command. Nothing that is imported here at the top may import JAX."""

import functools
import gc
import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any, NoReturn

import typer

from .._support.errors import Error, InputError, ResultWarning
from .._version import __version__
from .cache import mend, use_disk_cache
from .output import note

COMMANDS = (
    "models",
    "simulate",
    "analyze",
    "map",
    "sweep",
    "attractors",
    "branch",
    "fit",
    "reproduce",
)


# Python looks for reference cycles after every 700 new objects. Importing JAX and tracing a model
# make millions that all stay in use, so those searches take much of a short command's time.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def main() -> NoReturn:
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    use_disk_cache()
    for stream in (sys.stdout, sys.stderr):  # a Greek name must not end a run on a legacy console
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    code = run(sys.argv[1:])
    try:
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    gc.freeze()  # nor need the interpreter search them all as it exits
    sys.exit(code)


def run(arguments: Sequence[str]) -> int:
    """Run one command line, and return its exit code: 2 for bad input, 1 for a failure."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", ResultWarning)
        warnings.showwarning = functools.partial(_show_warning, set())
        try:
            _application(arguments)(list(arguments), prog_name="ecoepi")
        except SystemExit as stop:
            return int(stop.code or 0)
        except Error as error:
            note(f"Error: {error}")
            return 2 if isinstance(error, InputError) else 1
        except MemoryError:
            note("Error: There is not enough memory. Ask for fewer points or a smaller grid.")
            return 1
    return 0


def _application(arguments: Sequence[str]) -> typer.Typer:
    application = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    application.callback()(_ecoepi)
    for name in [name for name in COMMANDS if name in arguments[:1]] or COMMANDS:
        module = importlib.import_module(f"{__name__}.{name}")
        application.command(name, cls=getattr(module, "Command", None))(module.command)
    return application


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"ecoepi {__version__}")
        raise typer.Exit


def _ecoepi(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Simulate, analyse and fit predator-prey models with disease and delays.

    Start with: ecoepi analyze zhou-cui
    """


def _show_warning(shown: set[str], message: Warning | str, *_: Any, **__: Any) -> None:
    """Python forgets what it has shown whenever a library changes its filters."""
    if not mend(str(message)) and str(message) not in shown:
        shown.add(str(message))
        note(f"Warning: {message}")
