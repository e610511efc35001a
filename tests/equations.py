"""Models for tests: from a few lines of equations, or from the folder `cases`."""

from pathlib import Path

import ecoepi_jax as ee
from ecoepi_jax._model_file.file_model import model_from_text


def case(name):
    return ee.load_model(Path(__file__).with_name("cases") / f"{name}.toml")


def model_of(equations, parameters=None, initial=None, signed=(), **sections):
    """The model file with these tables. A state without an initial value starts at 1."""
    initial = dict.fromkeys(equations, 1) | (initial or {})
    tables = {"equations": equations, "parameters": parameters or {}, "initial": initial}
    lines = [f"signed = {list(signed)}"]
    for section, entries in (tables | sections).items():
        lines += [f"[{section}]", *(f'{name} = "{value}"' for name, value in entries.items())]
    return model_from_text("\n".join(lines))
