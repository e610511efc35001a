import os
import subprocess
import sys

import pytest

import ecoepi_jax as ee
from ecoepi_jax._cli import COMMANDS, run
from ecoepi_jax._cli.cache import use_disk_cache
from ecoepi_jax._cli.options import parse_ranges, parse_times
from ecoepi_jax._cli.output import say


def test_help_lists_every_command_without_importing_jax():
    script = (
        "import atexit, sys, _ecoepi_command\n"
        "atexit.register(lambda: print('heavy:', {'jax', 'matplotlib'} & {*sys.modules}))\n"
        "_ecoepi_command.main()"
    )
    environment = os.environ | {"ECOEPI_CACHE_DIR": ""}
    done = subprocess.run(
        [sys.executable, "-c", script, "--help"], capture_output=True, text=True, env=environment
    )
    assert done.returncode == 0
    assert [name for name in COMMANDS if f"\n  {name} " not in done.stdout] == []
    assert "heavy: set()" in done.stdout


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate zhou-cu", "Did you mean 'zhou-cui'"),
        ("simulate sir --set Beta=1", "Did you mean 'beta'"),
        ("simulate sir --set beta", "--set tau=0.5"),
        ("simulate sir --set beta=0,5", "not a number"),
        ("simulate sir --set beta=nan", "finite"),
        ("simulate sir --set beta=1 --set beta=2", "twice"),
        ("simulate sir --time 5:1", "smaller number first"),
        ("simulate sir --time 0:1:1e12", "at most"),
        ("simulate sir --solver rk99", "rk99"),
        ("simulate sir --state X", "Unknown state"),
        ("simulate sir --out a.txt", ".csv or .nc"),
        ("simulate sir --plot a.bmp", ".png"),
        ("simulate sir --nonsense", "--nonsense"),
        ("analyze sir --vary b=0:1", "Unknown parameter"),
        ("analyze sir --vary beta=0:1 --vary N=1:2", "one parameter"),
        ("analyze sir --vary beta=0:1:0.1", "counts the points"),
        ("models --out a.toml", "need a model"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(capsys, line, message):
    assert run(line.split()) == 2
    printed = capsys.readouterr()
    assert printed.out == ""
    assert message in printed.err
    assert "Traceback" not in printed.err


def test_ranges():
    assert parse_ranges(["tau=0:3", " S(0) = −1:1e1:200"]) == {
        "tau": (0, 3, None),
        "S(0)": (-1, 10, 200),
    }
    assert parse_times("50", 11) == (0, 50, 11)
    with pytest.raises(ee.InputError, match="LOW:HIGH"):
        parse_ranges(["tau=1"])


def test_text_cannot_drive_the_terminal(capsys):
    say("β\x1b[2J")
    assert capsys.readouterr().out == "β\\x1b[2J\n"


@pytest.mark.parametrize("place", ["cache", "a-file/cache", ""])
def test_the_disk_cache_is_used_only_where_it_can_be(monkeypatch, tmp_path, place):
    (tmp_path / "a-file").touch()
    monkeypatch.setattr(os, "environ", {"ECOEPI_CACHE_DIR": place and str(tmp_path / place)})
    use_disk_cache()
    expected = str(tmp_path / "cache" / "compiled") if place == "cache" else None
    assert os.environ.get("JAX_COMPILATION_CACHE_DIR") == expected
