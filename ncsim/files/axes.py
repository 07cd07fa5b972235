"""Putting an array's axes in order, from a string with a letter for each."""

from collections.abc import Iterable

import numpy as np

from ncsim.files.variables import Role
from ncsim.support import InputError


def arrange(array: np.ndarray, axes: str, wanted: str, role: Role) -> np.ndarray:
    """Return ``array``, whose axes are ``axes``, in the order ``wanted``.

    ``axes`` may leave out the first letter of ``wanted``, and the array's axes of length 1.
    """
    letters = "".join(filter(str.isalnum, axes.upper())) if isinstance(axes, str) else ""
    if sorted(letters) not in (sorted(wanted), sorted(wanted[1:])):
        raise InputError(
            f"the axes must be the letters {wanted} or {wanted[1:]}, in the file's order, as in "
            f"{role.option('axes', wanted)}; got {axes!r}"
        )
    shape = list(array.shape)
    while len(shape) > len(letters) and 1 in shape:
        shape.remove(1)
    if len(shape) == len(letters) - 1 == 2:  # MATLAB drops a last axis of length 1.
        shape.append(1)
    if len(shape) != len(letters):
        raise InputError(f"the axes {axes!r} do not fit an array of shape {list(array.shape)}")
    if len(letters) < len(wanted):
        letters, shape = wanted[0] + letters, [1, *shape]
    order = sorted(range(len(letters)), key=lambda axis: wanted.index(letters[axis]))
    return np.ascontiguousarray(array.reshape(shape).transpose(order))


def ambiguous(shape: tuple[int, ...], orders: Iterable[str], legend: str, role: Role) -> InputError:
    """Return the refusal of an array that could be read in each of ``orders``."""
    options = " or ".join(role.option("axes", order) for order in orders)
    return InputError(f"the axes of shape {list(shape)} are ambiguous ({legend}): give {options}")
