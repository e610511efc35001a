"""Each public function's docstring has an example, and it prints what it says."""

import doctest
import inspect

import jax
import numpy as np
import pytest

import ecoepi_jax as ee


def public_functions(module, prefix=""):
    for name in module.__all__:
        member = getattr(module, name)
        if inspect.ismodule(member):
            yield from public_functions(member, f"{prefix}{name}.")
        elif callable(member) and not inspect.isclass(member):
            yield pytest.param(name, member, id=prefix + name)


@pytest.mark.docs
@pytest.mark.parametrize(("name", "function"), list(public_functions(ee)))
def test_the_example_runs(name, function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"ee": ee, "np": np, "jax": jax}
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(function) or "", names, name, None, 0)
    calls = any(f".{name}(" in example.source for example in test.examples)
    assert calls, f"Give {name} an example that calls it."
    report = []
    assert not doctest.DocTestRunner(verbose=False).run(test, out=report.append).failed, "".join(
        report
    )
