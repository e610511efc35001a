"""The examples in the docs run, their links lead somewhere, and no public name is left out."""

import re
import shlex
from pathlib import Path

import pytest
import typer

import ecoepi_jax as ee
from ecoepi_jax._cli import _application, run

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").rglob("*.md"))]

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def follow(page, language):
    """The page's blocks in turn, and on the way each "save this as `name.toml`:" is followed."""
    pattern = rf"(?:as `([\w-]+\.toml)`:\n\n```toml|^```{language})\n(.*?)^```"
    for name, text in re.findall(pattern, page.read_text("utf-8"), re.M | re.S):
        if name:
            Path(name).write_text(text, "utf-8")
            ee.load_model(name)
        else:
            yield text


def commands(scripts):
    lines = "".join(scripts).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("ecoepi ")]


# The recipes are run, and their answers checked, in fitting/test_recipes.py.
@pytest.mark.docs
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") and p.stem != "recipes"], ids=lambda p: p.stem
)
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in follow(page, "python"):
        exec(compile(block, str(page), "exec"), names)
    assert names["ee"] is ee


@pytest.mark.docs
def test_the_readme_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = commands(follow(README, "sh"))
    assert found
    for command in found:
        assert run(command) == 0, command


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "sh")], ids=lambda page: page.stem)
def test_the_commands_and_their_options_exist(page):
    for name, *arguments in commands(blocks(page, "sh")):
        group = typer.main.get_command(_application([name]))
        group.commands[name].make_context(name, arguments)


@each_page
def test_links_lead_somewhere(page):
    for target, heading in re.findall(r"\]\(([^)#:]*)#?([\w-]*)\)", page.read_text("utf-8")):
        file = page.parent / target if target else page
        assert file.exists(), target
        if heading:
            titles = re.findall(r"^#+ (.*)", file.read_text("utf-8").lower(), re.M)
            assert heading in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles]
    for picture in re.findall(r'<img src="([^"]*)"', page.read_text("utf-8")):
        assert (page.parent / picture).exists(), picture


def test_the_index_lists_every_public_name():
    index = (ROOT / "docs" / "reference.md").read_text("utf-8")
    for name in [*ee.__all__, *(f"plot.{name}" for name in ee.plot.__all__)]:
        assert f"`{name}`" in index
    for name in ee.__all__:
        assert getattr(ee, name) is not None
