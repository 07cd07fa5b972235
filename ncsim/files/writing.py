"""Arrays written for other programs, in the format that the extension names."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from ncsim.support import InputError
from ncsim.support.disk import PathLike, as_path, replacing

SUFFIXES = (".npy", ".npz", ".mat", ".csv")


def check_destination(path: PathLike, inputs: Iterable[PathLike] = (), overwrite: bool = True) -> Path:
    """Refuse, before any work is done, a path that could not or must not be written."""
    path = as_path(path)
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"cannot tell the format of {path}: end its name with one of {', '.join(SUFFIXES)}")
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder: name a file")
    if os.path.exists(path):
        if any(os.path.exists(source) and path.samefile(source) for source in map(as_path, inputs)):
            raise InputError(f"{path} is one of the inputs: write to another file")
        if not overwrite:
            raise InputError(f"{path} exists: write to another file, or give --overwrite (overwrite=True)")
    folder = next(parent for parent in path.absolute().parents if os.path.exists(parent))
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {path}: {folder} is not a writable folder, so take another --out")
    return path


def write_arrays(
    path: PathLike, arrays: Mapping[str, np.ndarray], header: Sequence[str] = (), index_axes: int = 0
) -> None:
    """Write ``arrays`` atomically. A .npy or .csv file takes the first alone.

    A CSV file starts with ``header``. With ``index_axes``, it has a row for each index into that many
    leading axes, which starts with that index.
    """
    path = check_destination(path)
    first = next(iter(arrays.values()))
    try:
        with replacing(path) as stream:
            match path.suffix.lower():
                case ".npy":
                    np.save(stream, first)
                case ".npz":
                    np.savez(stream, **arrays)  # type: ignore[arg-type]
                case ".mat":
                    import scipy.io

                    scipy.io.savemat(stream, dict(arrays))
                case ".csv":
                    if header:
                        stream.write(f"{','.join(header)}\n".encode())
                    for index in np.ndindex(first.shape[: max(index_axes, 1)]):
                        cells = [*map(str, index[:index_axes]), *map(_cell, first[index].ravel())]
                        stream.write(f"{','.join(cells)}\n".encode())
    except OSError as error:
        raise InputError(str(error)) from None


def _cell(value: np.number) -> str:
    return f"{value.real}{value.imag:+}i" if np.iscomplexobj(value) else str(value)
