"""MATLAB's ``save -v7.3`` files. A damaged one can crash the HDF5 library, so a child process runs it."""

import io
import json
import subprocess
import sys
from functools import partial

import numpy as np

from ncsim.files.variables import MAX_VALUES, Variable, check_count
from ncsim.support.versions import PACKAGE

_READER = PACKAGE / "files/mat73_reader.py"
_TIMEOUT_SECONDS = 120


def mat73_variables(data: bytes) -> dict[str, Variable]:
    """Return the variables of a version 7.3 file."""
    listing = json.loads(_ask(data))
    check_count(len(listing))
    return {
        name: Variable(holds=item)
        if isinstance(item, str)
        else Variable(tuple(item), partial(_values, data, name))
        for name, item in listing.items()
    }


def _values(data: bytes, name: str) -> np.ndarray:
    return np.load(io.BytesIO(_ask(data, name, str(MAX_VALUES))), allow_pickle=False)


def _ask(data: bytes, *arguments: str) -> bytes:
    # -P keeps this folder's modules from hiding others of the same name.
    command = [sys.executable, "-P", str(_READER), *arguments]
    child = subprocess.run(command, input=data, capture_output=True, timeout=_TIMEOUT_SECONDS, check=False)
    if child.returncode:
        lines = child.stderr.decode(errors="replace").strip().splitlines()
        raise ValueError(lines[-1].split(": ", 1)[-1] if lines else "it crashed the HDF5 library")
    return child.stdout
