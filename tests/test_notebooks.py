import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def count_pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def complaints(notebook):
    return [
        output
        for output in outputs(notebook)
        if output.output_type == "error" or "Warning" in output.get("text", "")
    ]


def test_the_notebooks_are_found():
    assert len(NOTEBOOKS) >= 5


@each_notebook
def test_it_is_saved_with_the_pictures_of_one_clean_run(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1))
    assert count_pictures(notebook) >= 2
    assert not complaints(notebook)


@each_notebook
def test_it_uses_only_public_names(path):
    for cell in code_cells(nbformat.read(path, as_version=4)):
        assert not re.search(r"(\.|import )_\w", cell.source)


@pytest.mark.docs
@each_notebook
def test_it_runs_in_an_empty_folder(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    saved_pictures = count_pictures(notebook)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert count_pictures(notebook) == saved_pictures
    assert not complaints(notebook)
