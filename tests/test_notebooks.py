import json
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent.parent / "notebooks"
each_notebook = pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*.ipynb")), ids=lambda p: p.stem
)


def outputs_of(notebook):
    return [output for cell in notebook["cells"] for output in cell.get("outputs", [])]


def has_a_picture(notebook):
    kinds = {kind for output in outputs_of(notebook) for kind in output.get("data", {})}
    return any(kind.startswith("image/") for kind in kinds)


@each_notebook
def test_a_notebook_is_saved_with_its_plots(path):
    notebook = json.loads(path.read_text(encoding="utf-8"))
    assert has_a_picture(notebook)
    assert "error" not in {output["output_type"] for output in outputs_of(notebook)}


@pytest.mark.slow
@each_notebook
def test_a_notebook_runs(path):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(FOLDER), timeout=1200, kernel_name="python3")
    assert has_a_picture(notebook)
