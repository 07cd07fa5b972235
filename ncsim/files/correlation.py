"""Correlation matrices from users' files."""

import numpy as np

from ncsim.fading.correlation import as_correlation
from ncsim.files.arrays import opened
from ncsim.files.axes import arrange
from ncsim.files.variables import Role
from ncsim.support import InputError, checks
from ncsim.support.disk import PathLike

_ROLE = Role("correlation-", ("correlation",))


def load_correlation(
    path: PathLike, *, variable: str | None = None, axes: str | None = None, num_users: int | None = None
) -> np.ndarray:
    """Return the ``[K, N, N]`` correlation matrices in a file. Their gains are kept.

    Args:
        path: ``[K, N, N]``, ``[N, N, K]``, one matrix, or a table of matrices stacked or side by side.
        variable: the array to take from a file that has several.
        axes: "KNN", "NNK" or "NN", to insist on one order.
        num_users: K. A single matrix then serves all users, and any other count is refused.
    """
    if num_users is not None:
        num_users = checks.integer("num_users", num_users, 1, checks.MAX_USERS)
    with opened(path) as file:
        array = file.array(variable, _ROLE)
        matrices = _find_matrices(array) if axes is None else arrange(array, axes, "KNN", _ROLE)
        if num_users is not None and len(matrices) == 1:
            matrices = matrices.repeat(num_users, axis=0)
        return as_correlation(matrices, num_users)


def _find_matrices(array: np.ndarray) -> np.ndarray:
    if array.ndim <= 2:
        table = np.atleast_2d(array)
        rows, columns = table.shape
        if rows % columns == 0:
            return table.reshape(-1, columns, columns)
        if columns % rows == 0:
            return table.reshape(rows, -1, rows).swapaxes(0, 1)
    readings = [arrange(array, order, "KNN", _ROLE) for order in ("KNN", "NNK") if array.ndim == 3]
    square = [matrices for matrices in readings if matrices.shape[1] == matrices.shape[2]]
    if not square:
        raise InputError(f"expected the shape [K, N, N], [N, N, K] or [N, N], got {list(array.shape)}")
    # A cube that is Hermitian both ways is cyclically symmetric, so both readings are then the same.
    return next(filter(_is_correlation, square), square[0])


def _is_correlation(matrices: np.ndarray) -> bool:
    try:
        as_correlation(matrices)
    except InputError:
        return False
    return True
