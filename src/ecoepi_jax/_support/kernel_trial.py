"""A program that exits with 0 only if this JAX compiles kernels as `kernel.py` expects."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

from .kernel import _LIBRARY_SIZE, computed_once, one_kernel

# Between them these use the arithmetic and the reductions that a kernel may hold.
_FUNCTIONS = """abs acos asin asinh atan atanh cbrt ceil cos cosh cumprod cumsum exp exp2 expm1 flip
    floor log log1p round sign sin sinh sqrt square tan tanh argmax argmin max min prod sum"""
_LONG = np.linspace(0.1, 0.9, 100_000)  # far too long for XLA to write it into a kernel's code


def _loop(start: Any, same: Any, table: Any, unread: Any) -> Any:
    def step(i: Any, rows: Any) -> Any:
        x = computed_once(jnp.interp(rows[i] * same, _LONG, table))
        functions = [getattr(jnp, name) for name in _FUNCTIONS.split()]
        functions += [special.erf, special.erfc, special.gammaln, special.digamma, special.expit]
        functions += [lax.rsqrt, lax.cummax, lax.cummin, lax.cumlogsumexp]
        total = sum(function(x) for function in functions) + jnp.acosh(1 + x) + x**x % 0.3
        most = table[: _LIBRARY_SIZE - 1] * x[0]
        total += most.sum() + most.max() + most @ most + most[:4000].reshape(4, -1) @ most[:1000]
        row = lax.cond(i % 2, jnp.sin, jnp.cos, jnp.atan2(total, 1e4))
        return lax.dynamic_update_index_in_dim(rows, row, i + 1, 0)

    return lax.fori_loop(0, 9, step, jnp.tile(start, (len(table), 1))), (unread > 0).all()


def main() -> None:
    def run(loop: Any) -> Any:
        return jax.jit(lambda x: loop(x, x, jnp.asarray(_LONG), jnp.tile(x, 9999))[0])

    start = np.array([0.2, 0.4, 0.6, 0.8])
    kernel = run(one_kernel(_loop))
    if "xla_cpu_small_call" not in kernel.lower(start).as_text():
        raise SystemExit("The loop did not become a kernel.")
    np.testing.assert_allclose(kernel(start), run(_loop)(start), rtol=1e-4)


if __name__ == "__main__":
    main()
