"""Describes the public interface of whichever ecoepi_jax is imported.

To pin a release, run this file under it, with a folder that holds a `model.toml` as its argument.
What it writes there is never edited afterwards.
"""

import contextlib
import importlib
import inspect
import io
import json
import os
import pkgutil
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import typer

import ecoepi_jax as ee
from ecoepi_jax._cli import _application, run

PAPERS = ["chattopadhyay_arino", "haque_chattopadhyay", "predator_disease", "zhou_cui"]
# The classes of results, which are found by name because their modules are private.
RESULTS = """BifurcationCurve Branch Calibration CurvePoint CycleBranch CyclePoint Diagram
    Equilibrium Fit HopfPoint Interval LyapunovExponents PeriodicOrbit Ranges SpecialPoint
    TimeSeries""".split()  # noqa: SIM905
PAPER_RESULTS = """Characteristic CompoundTest Crossing FixedPoint Hopf Sequences
    Sotomayor""".split()  # noqa: SIM905

RUN = "simulate model.toml --time 0:20:11"
GRID = "model.toml --vary d=0.2:1.5:2 --vary tau=0.5:1:2"
REDUCED = "chattopadhyay-arino-reduced"
JSON_COMMANDS = [
    "models",
    "models model.toml",
    RUN,
    f"analyze {REDUCED} --vary k=1:9",
    "analyze model.toml",
    f"map {GRID}",
    f"sweep {GRID} --time 20",
    f"branch {REDUCED} --vary k=7:8.2",
    "branch model.toml --vary d=0.5:1.5 --vary K=80:120",
    "fit model.toml run.csv --free d=0.1:0.4 --set r=0.51 --starts 2 --profile",
    "reproduce chattopadhyay-arino",
]
FILE_COMMANDS = {
    "saved.toml": "models model.toml",
    "built-in.toml": "models zhou-cui",
    **{f"run.{suffix}": RUN for suffix in ("csv", "nc")},
    **{f"equilibria.{suffix}": "analyze model.toml" for suffix in ("csv", "nc")},
    **{f"map.{suffix}": f"map {GRID}" for suffix in ("csv", "nc")},
    **{f"sweep.{suffix}": f"sweep {GRID} --time 20" for suffix in ("csv", "nc")},
}


def names():
    """Each public name, with its parameters if it can be called."""
    modules = [ee, ee.models, ee.plot, ee.papers, *(getattr(ee.papers, name) for name in PAPERS)]
    things = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in modules
        for name in module.__all__
    }
    found = {path: _parameters(thing) for path, thing in things.items()}
    for path, thing in (things | _result_classes()).items():
        if inspect.isclass(thing):
            found |= {f"{path}.{name}": member for name, member in _members(thing).items()}
    return found


def _result_classes():
    classes = {}
    for module in pkgutil.walk_packages(ee.__path__, "ecoepi_jax."):
        wanted = PAPER_RESULTS if ".papers." in module.name else RESULTS
        for name, thing in vars(importlib.import_module(module.name)).items():
            if name in wanted and getattr(thing, "__module__", None) == module.name:
                classes[name] = getattr(ee, name, thing)
    return classes


def _members(cls):
    """Fields, properties and methods, without those that come from other libraries."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("ecoepi_jax")]
    listed = {name for base in own for name in [*vars(base), *inspect.get_annotations(base)]}
    protocols = {"__call__", "__contains__", "__getitem__", "__iter__", "__len__"}
    members = {}
    for name in sorted(listed):
        if name in protocols or not name.startswith("_"):
            member = getattr(cls, name, None)
            members[name] = _parameters(member) if inspect.isroutine(member) else None
    return members


def _parameters(thing):
    is_model = inspect.isclass(thing) and issubclass(thing, ee.Model)
    if not is_model and (inspect.isclass(thing) or not callable(thing)):
        return None  # of all classes, users construct only models
    return [
        f"{p.kind.name} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(thing).parameters.values()
        if not p.name.startswith("_")
    ]


def flags():
    """Each command's arguments and flags: what they take, and their defaults."""
    group = typer.main.get_command(_application([]))
    found = {}
    for name, command in {"ecoepi": group, **group.commands}.items():
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        for p in command.params:
            takes = "nothing" if getattr(p, "is_flag", False) else "many" if p.multiple else "one"
            spellings = [f"#{arguments.index(p)}"] if p in arguments else p.opts + p.secondary_opts
            for spelling in spellings:
                found[f"{name} {spelling}"] = [takes, repr(p.default), p.required]
    return found


def printed(line):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert run(line.split()) == 0, line
    return output.getvalue()


def json_keys(line):
    def paths(value, path):
        if isinstance(value, dict):
            for key, item in value.items():
                yield f"{path}.{key}"
                yield from paths(item, f"{path}.{key}")
        elif isinstance(value, list):
            for item in value:
                yield from paths(item, f"{path}[]")

    return sorted(set(paths(json.loads(printed(f"{line} --json")), "")))


def two_tile_sweep(store=None):
    grid = {"tau": [0.5, 1.0], "d": np.linspace(0.2, 1.5, 32)}
    return ee.sweep(ee.load_model("model.toml"), grid, [0, 20], store=store, memory="100kB")


def pin(folder):
    os.chdir(folder)
    for name, line in FILE_COMMANDS.items():
        printed(f"{line} --out {name}")
    with tempfile.TemporaryDirectory() as scratch:
        store = Path(scratch, "sweep.zarr")
        two_tile_sweep(store)
        shutil.copytree(store, "unfinished.zarr", ignore=shutil.ignore_patterns("c.1.*"))
    root = Path("unfinished.zarr/zarr.json")
    root.write_text(root.read_text().replace('"complete": 1', '"complete": 0'))
    keys = {line: json_keys(line) for line in JSON_COMMANDS}
    parts = [
        f'"{part}": {{\n'
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for part, entries in {"names": names(), "flags": flags(), "json": keys}.items()
    ]
    Path("interface.json").write_text("{\n" + ",\n".join(parts) + "\n}\n")  # an entry a line


if __name__ == "__main__":
    pin(sys.argv[1])
