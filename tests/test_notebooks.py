"""The notebooks run from top to bottom, on the small budget that each one stores."""

import os
import re
import subprocess
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_core.utils import run_sync
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parent.parent
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
# As in conftest: few collections, and no drawing of a result folder's files, which no notebook shows.
SETUP = """
import gc, os
from ncsim.campaign.reporting import plots
gc.set_threshold(50_000, 20, 100)
plots.pictures = lambda chart, kinds, width: dict.fromkeys(kinds, b"")
os.chdir({folder!r})
%reset -f
"""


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
    notebook.cells.insert(0, nbformat.v4.new_code_cell(SETUP.format(folder=str(tmp_path))))
    client = NotebookClient(notebook, km=jupyter, timeout=600)
    try:
        client.execute()
    finally:
        client.kc.stop_channels()
    assert pictures(notebook) == (1 if "explorer" in path.name else saved) > 0  # That one stores no outputs.


def test_jupyter_starts_among_the_notebooks_and_can_open_all_that_they_link_to(tmp_path):
    (tmp_path / "bin").mkdir()
    for name, line in {"pip": "", "python": "", "jupyter-lab": 'printf "%s\\n" "$@"'}.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{line}\n")
        (tmp_path / "bin" / name).chmod(0o755)

    def flags(*given):
        environment = os.environ | {"NCSIM_VENV": str(tmp_path)}
        printed = subprocess.check_output([ROOT / "scripts/notebooks", *given], env=environment, text=True)
        return dict(line.split("=") for line in printed.splitlines())

    started = flags()
    root = Path(started["--ServerApp.root_dir"]).resolve()
    assert root / started["--ContentsManager.preferred_dir"] == NOTEBOOKS[0].parent
    texts = [
        c.source for path in NOTEBOOKS for c in nbformat.read(path, 4).cells if c.cell_type == "markdown"
    ]
    targets = {
        (root / "notebooks" / link).resolve() for link in re.findall(r"\]\((?!http)([^)#]+)", str(texts))
    }
    assert targets
    assert [path for path in targets if not (path.is_file() and path.is_relative_to(root))] == []
    assert flags("--notebook-dir=/elsewhere") == {"--notebook-dir": "/elsewhere"}
