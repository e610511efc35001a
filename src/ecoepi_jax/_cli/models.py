"""`ecoepi models`."""

from pathlib import Path
from typing import Annotated

import typer

from .._support.errors import InputError
from .options import (
    JsonOption,
    SetOption,
    chosen_model,
    file_option,
)
from .output import note, print_json, print_table, say


def command(
    source: Annotated[
        str | None, typer.Argument(metavar="[MODEL]", help="A built-in name or a model file.")
    ] = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
    out: Annotated[
        Path | None,
        file_option(
            "--out", [".toml"], "Write MODEL to a .toml model file, as a start for your own."
        ),
    ] = None,
) -> None:
    """List the built-in models, or show one model as a model file."""
    if source is None:
        if settings or out:
            raise InputError("--set and --out need a model: ecoepi models zhou-cui --out my.toml.")
        _list_models(as_json)
        return
    model = chosen_model(source, settings)
    from .._model.system import initial_values
    from .._model_file.saving import model_text, save_model

    if out:
        save_model(model, out)
        note(f"Wrote {out}")
    if as_json:
        states = {"states": model.states, "signed": model.signed}
        print_json(model, **states, initial=initial_values(model), text=model_text(model))
    elif not out:
        say(model_text(model).rstrip())


def _list_models(as_json: bool) -> None:
    from ..models._catalogue import CATALOGUE

    entries = []
    for name, entry in CATALOGUE.items():
        model = entry.build()
        facts = {"states": model.states, "parameters": model.parameters, "presets": entry.presets}
        entries.append({"name": name, "summary": entry.summary, **facts})
    if as_json:
        print_json(None, models=entries)
        return
    rows = [(entry["name"], " ".join(entry["states"]), entry["summary"]) for entry in entries]
    print_table("Built-in models", ("name", "states", "summary"), rows)
    rows = [(entry["name"], ", ".join(entry["presets"])) for entry in entries if entry["presets"]]
    print_table("Presets, given as name:preset", ("name", "presets"), rows)
    say("\nSee a model's equations with: ecoepi models NAME")
