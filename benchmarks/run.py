"""Run the suite, each part in a fresh process, and write JSON, a table and work-precision plots."""

import argparse
import importlib
import json
import multiprocessing
import platform
import textwrap
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
from harness import records, table

PARTS = (
    *("trajectories", "maps", "long_run", "curves", "fits", "seasons"),
    *("delays", "noise", "in_diffrax", "startup", "scaling", "versions"),
)


def measure(part, quick):
    lines = records(importlib.import_module(part).measure, quick)
    machine = {
        "python": platform.python_version(),
        "jax": jax.__version__,
        "device": jax.devices()[0].device_kind,
        "platform": platform.platform(),
    }
    return {"format_version": 1, "part": part, "quick": quick, "machine": machine, "lines": lines}


def plot_work_precision(lines, path):
    from matplotlib.figure import Figure

    rows = -(-len(lines) // 3)
    figure = Figure(figsize=(12, 3.6 * rows), layout="constrained")
    for number, line in enumerate(lines, 1):
        axes = figure.add_subplot(rows, 3, number, title=textwrap.fill(line["work"], 36))
        for solver, points in line["curves"].items():
            axes.loglog(*zip(*points, strict=True), "o-", markersize=3, label=solver)
        axes.set(xlabel="worst relative error", ylabel="seconds")
        axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="smaller workloads")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    for part in arguments.parts or PARTS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            result = process.submit(measure, part, arguments.quick).result()
        text = table(result["lines"])
        (arguments.out / f"{part}.json").write_text(json.dumps(result, indent=1, default=float))
        (arguments.out / f"{part}.md").write_text(text + "\n")
        if curves := [line for line in result["lines"] if line["curves"]]:
            plot_work_precision(curves, arguments.out / f"{part}.png")
        print(f"\n## {part}\n\n{text}", flush=True)
    print(f"\nWritten to {arguments.out}")


if __name__ == "__main__":
    main()
