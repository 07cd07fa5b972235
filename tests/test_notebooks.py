"""The notebooks run from top to bottom, on the small budget that each one stores."""

import os
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_core.utils import run_sync
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))


def pictures(notebook):
    return sum(
        "image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())
    )


@pytest.fixture(scope="module")
def jupyter():
    """One kernel for all the notebooks, so that TensorFlow is imported once."""
    manager = AsyncKernelManager()
    run_sync(manager.start_kernel)(
        env={name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    )
    yield manager
    run_sync(manager.shutdown_kernel)(now=True)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_holds_its_pictures(path, tmp_path, jupyter):
    notebook = nbformat.read(path, as_version=4)
    saved = pictures(notebook)
    (parameters,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ()))
    parameters.source = parameters.metadata["small_budget"]
    notebook.cells.insert(0, nbformat.v4.new_code_cell(f"import os\nos.chdir({str(tmp_path)!r})\n%reset -f"))
    client = NotebookClient(notebook, km=jupyter, timeout=600)
    try:
        client.execute()
    finally:
        client.kc.stop_channels()
    assert pictures(notebook) == saved > 0
