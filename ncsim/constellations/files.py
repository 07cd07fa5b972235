"""Constellations from users' files."""

import re
import warnings

import numpy as np

from ncsim.constellations.constellation import Constellation
from ncsim.constellations.orientation import orient
from ncsim.constellations.storage import ROLE, VERSION_KEY, read_saved
from ncsim.files.arrays import opened
from ncsim.files.axes import arrange
from ncsim.support import InputError
from ncsim.support.disk import PathLike, as_path


def load_constellation(
    path: PathLike, *, variable: str | None = None, axes: str | None = None
) -> Constellation:
    """Return the constellation in a .npy, .npz, .mat, CSV or text file.

    It has one user, as a base for :func:`ncsim.precoded`, or K users. Each is scaled to a mean energy of 1,
    with a warning if that changes it.

    Args:
        path: the file.
        variable: the array to take from a file that has several.
        axes: the file's order of K (users), M (points) and T (channel uses), such as "MT", "TM", "KMT" or
            "TMK". It is needed only where the file leaves the order open.
    """
    with opened(path) as file:
        if VERSION_KEY in file.variables and str(variable or "points").lower() == "points":
            if axes is not None and str(axes).upper() not in ("KMT", "MT"):
                raise InputError(f"ncsim saved it with the axes KMT: leave out {ROLE.option('axes', axes)}")
            return Constellation(read_saved(file))
        array = file.array(variable, ROLE)
        if file.format == "text" and array.shape[1] == 1:
            points = _from_column(array[:, 0], as_path(path).name)
        else:
            points = orient(array) if axes is None else arrange(array, axes, "KMT", ROLE)
            if file.format == "text" and not array.imag.any():
                warnings.warn(
                    f"{path} holds no imaginary parts; if its columns are real and imaginary parts, "
                    "name them in a header row: re1, im1, re2, im2, ...",
                    stacklevel=2,
                )
        constellation = Constellation([_without_padding(user, k) for k, user in enumerate(points)])
    for k, user in enumerate(constellation.users):
        if repeats := len(user) - len(np.unique(user, axis=0)):
            warnings.warn(f"{repeats} of the points of user {k} in {path} repeat another", stacklevel=2)
    return constellation


def _from_column(column: np.ndarray, file_name: str) -> np.ndarray:
    """Read the Game of Sloanes layout: all real parts, vector by vector, then all imaginary parts."""
    sizes = re.search(r"(\d+)x(\d+)", file_name, re.IGNORECASE)
    if sizes is None or column.imag.any():
        raise InputError(
            "it has a single column. Write one point a row; or, for a list of all real parts and then all "
            "imaginary parts, put the dimension and the number of points in the file's name, as in 4x16.txt"
        )
    dim, size = int(sizes[1]), int(sizes[2])
    if len(column) != 2 * dim * size:
        raise InputError(
            f"its name promises {size} points in C^{dim}, which take {2 * dim * size} numbers, "
            f"but it has {len(column)}"
        )
    real, imaginary = column.real.reshape(2, 1, size, dim)
    return real + 1j * imaginary


def _without_padding(points: np.ndarray, user: int) -> np.ndarray:
    """Drop the zero rows that pad a smaller user. A single zero row is a point, as in on-off keying."""
    size = len(np.trim_zeros(np.count_nonzero(points, axis=1), "b"))
    if size == 0 or size >= len(points) - 1:
        return points
    warnings.warn(
        f"took the last {len(points) - size} rows of user {user}, all zero, as padding", stacklevel=2
    )
    return points[:size]
