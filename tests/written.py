"""Small models for the tests of switches and events, as files and as classes."""

import jax
import jax.numpy as jnp

import ecoepi_jax as ee
from ecoepi_jax._model_file.file_model import model_from_text


def in_file(equations, initial, more="", signed=(), **parameters):
    def lines(entries):
        return "\n".join(f"{name} = {value!r}" for name, value in entries.items())

    return model_from_text(
        f"signed = {list(signed)}\n[equations]\n{lines(equations)}\n[initial]\n{lines(initial)}\n"
        f"[parameters]\n{lines(parameters)}\n{more}"
    )


def event(trigger, **changes):
    return f"[[events]]\n{trigger}\n" + "".join(f"set.{k} = {x!r}\n" for k, x in changes.items())


def in_class(rates, initial, events=None, **parameters):
    """`rates(p, t, y, past)` and `events(p)` take the model as p."""
    body = {"states": tuple(initial), "initial": initial, "rates": rates, **parameters}
    body["__annotations__"] = {name: type(value) for name, value in parameters.items()}
    return type("Written", (ee.Model,), body | ({"events": events} if events else {}))()


def with_jacobian(model, ts, names, mode=jax.jacfwd, **options):
    """A compiled function from the values of `names` to the outputs and their Jacobian."""

    def outputs(values):
        changed = model.replace(**dict(zip(names, values, strict=True)))
        return (ee.simulate(changed, ts, **options).ys,) * 2

    compiled = jax.jit(mode(outputs, has_aux=True))
    return lambda *values: compiled(jnp.array(values, float))[::-1]
