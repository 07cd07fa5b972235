"""The child process of ``mat73.py``, which gets an HDF5 file on its standard input.

With no arguments it lists the variables as JSON. With a name and a limit on the number of values, it writes
that variable as .npy. HDF5 holds MATLAB's axes in reverse. It imports nothing of ncsim, to start quickly.
"""

import io
import json
import math
import sys

import h5py
import numpy as np

_NOT_NUMBERS = {"char": "text", "logical": "logical values", "cell": "a cell array"}
_ELSEWHERE = "a link to other data, which ncsim never follows"


def describe(file: h5py.File, name: str) -> tuple[int, ...] | str:
    """Return the shape of an array of numbers, or else what the variable holds."""
    if not isinstance(file.get(name, getlink=True), h5py.HardLink):
        return _ELSEWHERE
    item = file[name]
    if not isinstance(item, h5py.Dataset):
        return "a struct or a sparse matrix"
    if item.external or item.is_virtual:
        return _ELSEWHERE
    matlab_class = item.attrs.get("MATLAB_class", "")
    matlab_class = matlab_class.decode() if isinstance(matlab_class, bytes) else str(matlab_class)
    if matlab_class in _NOT_NUMBERS:
        return _NOT_NUMBERS[matlab_class]
    dtype = item.dtype
    parts = [dtype["real"], dtype["imag"]] if dtype.names == ("real", "imag") else [dtype]
    if "MATLAB_object_decode" in item.attrs or any(part.kind not in "iufc" for part in parts):
        return "a MATLAB object"
    return (0, 0) if "MATLAB_empty" in item.attrs else item.shape[::-1]


def values(item: h5py.Dataset, max_values: int) -> np.ndarray:
    """Return a dataset's numbers, with MATLAB's order of axes."""
    if math.prod(item.chunks or ()) > max_values:
        raise ValueError(f"it declares chunks of shape {list(item.chunks)}")
    if not item.id.get_storage_size():
        raise ValueError("the array was never written")
    array = np.asarray(item[()]).T
    return array["real"] + 1j * array["imag"].astype(np.float64) if array.dtype.names else array


def main(arguments: list[str]) -> None:
    """Answer one request."""
    with h5py.File(io.BytesIO(sys.stdin.buffer.read()), "r") as file:
        if arguments:
            answer = io.BytesIO()
            np.save(answer, values(file[arguments[0]], int(arguments[1])), allow_pickle=False)
            sys.stdout.buffer.write(answer.getbuffer())
        else:
            json.dump({name: describe(file, name) for name in file if not name.startswith("#")}, sys.stdout)


if __name__ == "__main__":
    main(sys.argv[1:])
