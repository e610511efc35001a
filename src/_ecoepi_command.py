"""The `ecoepi` entry point. It lives outside the package so that `--help` need not import JAX."""


def main() -> None:
    from ecoepi_jax._cli import main as run

    run()
