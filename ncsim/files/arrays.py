"""Any supported file as named arrays. The content, not the extension, decides the format."""

import contextlib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ncsim.files.mat5 import mat5_variables
from ncsim.files.mat73 import mat73_variables
from ncsim.files.npy import npy_variables, npz_variables
from ncsim.files.table import parse_table
from ncsim.files.text import MAX_TEXT_BYTES, decode
from ncsim.files.variables import Role, Variable, choose
from ncsim.support import InputError, checks
from ncsim.support.disk import PathLike, as_path, read_bytes, size_in_words

MAX_FILE_BYTES = 512 * 2**20
_FORMATS = "ncsim reads .npy, .npz, .mat (-v6, -v7, -v7.3), CSV and plain text"


@dataclass(frozen=True)
class ArrayFile:
    """A file's format ("NumPy", "MATLAB" or "text") and its variables."""

    format: str
    variables: dict[str, Variable]

    def array(self, variable: str | None, role: Role) -> np.ndarray:
        """Return the chosen variable as finite complex128 numbers."""
        chosen = choose(self.variables, variable, role)
        with _damage_refused(self.format):
            return checks.complex_array("the array", chosen.load())


@contextlib.contextmanager
def opened(path: PathLike) -> Iterator[ArrayFile]:
    """Yield the file's arrays. Any refusal inside the ``with`` block gains the file's name."""
    path = as_path(path)
    is_text = path.suffix.lower() in (".csv", ".tsv", ".txt")
    data = read_bytes(path, MAX_TEXT_BYTES if is_text else MAX_FILE_BYTES)
    try:
        yield _parse(data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parse(data: bytes) -> ArrayFile:
    if data.startswith((b"\x93NUMPY", b"PK\x03\x04", b"PK\x05\x06")):
        with _damage_refused("NumPy"):
            variables = npz_variables(data) if data.startswith(b"PK") else npy_variables(data)
        if not variables:
            raise InputError(f"it is a spreadsheet or an archive with no NumPy arrays; {_FORMATS}")
        return ArrayFile("NumPy", variables)
    is_hdf5 = data[512:516] == b"\x89HDF"
    if is_hdf5 or data[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        with _damage_refused("MATLAB"):
            return ArrayFile("MATLAB", mat73_variables(data) if is_hdf5 else mat5_variables(data))
    if data[:1] == b"\x80" and data[1:2] <= b"\x05":
        raise InputError("it is a pickle, which ncsim never loads: save the array with numpy.save")
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"text is limited to {size_in_words(MAX_TEXT_BYTES)}; {_FORMATS}")
    try:
        text = decode(data, "it")
    except InputError:
        raise InputError(f"it is damaged, or in an unknown binary format; {_FORMATS}") from None
    table = parse_table(text)
    return ArrayFile("text", {"": Variable(table.shape, lambda: table)})


@contextlib.contextmanager
def _damage_refused(format_name: str) -> Iterator[None]:
    # Parsers of binary formats raise nearly any exception on damaged input.
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        detail = f"{type(error).__name__}: {error}".splitlines()[0]
        raise InputError(
            f"this {format_name} file is damaged ({detail:.120}): save or copy it again"
        ) from None
