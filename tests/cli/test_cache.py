import os
import subprocess
import sys

import pytest

from ecoepi_jax._cli.cache import use_disk_cache

# The command's own start and its handling of warnings, around one small compilation.
COMPILE = """
import _ecoepi_command  # without it, the package imports JAX before the cache is set
from ecoepi_jax import _cli

def compile_one(*_, **__):
    import jax
    print(jax.jit(lambda x: 2 * x)(21))

_cli._application = lambda _: compile_one
_cli.main()
"""


def test_damaged_entries_are_replaced_without_a_word(tmp_path):
    def entries():
        environment = {k: v for k, v in os.environ.items() if "CACHE" not in k}
        environment["ECOEPI_CACHE_DIR"] = str(tmp_path)
        command = [sys.executable, "-c", COMPILE]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
        assert (done.stdout, done.stderr) == ("42\n", "")
        return list((tmp_path / "compiled").glob("jit*-cache"))

    (entry,) = entries()
    entry.write_bytes(entry.read_bytes()[:20])
    (tmp_path / "compiled" / "half-written-cache").touch()  # blocks the first attempt to store
    entries()
    assert entries() == [entry] and entry.stat().st_size > 20


@pytest.mark.parametrize(
    ("above", "own", "used"),
    [(0o755, 0o755, True), (0o1777, 0o700, True), (0o755, 0o770, False), (0o777, 0o700, False)],
)
def test_a_folder_that_others_can_change_is_not_used(
    tmp_path, monkeypatch, capsys, above, own, used
):
    folder = tmp_path / "cache" / "compiled"
    folder.mkdir(parents=True)
    folder.chmod(own)
    folder.parent.chmod(above)
    monkeypatch.setattr(os, "environ", {"ECOEPI_CACHE_DIR": str(folder.parent)})
    use_disk_cache()
    assert ("JAX_COMPILATION_CACHE_DIR" in os.environ) == used
    assert ("Other users can change" in capsys.readouterr().err) != used
