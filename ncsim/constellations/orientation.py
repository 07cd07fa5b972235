"""Which axis of a bare array counts users, points and channel uses."""

import itertools
import warnings

import numpy as np

from ncsim.constellations.geometry import directions
from ncsim.constellations.storage import ROLE
from ncsim.files.axes import ambiguous, arrange
from ncsim.support import InputError, checks

# TKM is left out: it is how multi-antenna codewords are stored, and their columns are not users.
_ORDERS = {2: ("MT", "TM"), 3: ("KMT", "TMK", "KTM", "MTK")}
_LEGEND = "K users, M points, T channel uses"
# Wide enough for points printed with three decimals.
_ENERGY_TOLERANCE = 5e-3


@np.errstate(all="ignore")
def orient(array: np.ndarray) -> np.ndarray:
    """Return ``array`` as ``[K, M, T]``, or refuse it where the evidence is missing or conflicts.

    The evidence is that points usually have equal norms, have a mean energy of 1, and outnumber T.
    """
    squeezed = array.squeeze()
    # More users than channel uses are read only as ncsim writes them.
    crowded = squeezed.ndim == 3 and len(squeezed) > min(squeezed.shape[2], checks.MAX_DETECTED)
    crowded = crowded and squeezed.shape[1] >= squeezed.shape[2]  # Or else it could be [M, K, T].
    if crowded and _near_one(np.sum(np.abs(squeezed) ** 2, axis=2).mean(axis=1)):
        return squeezed
    readings = {order: arrange(squeezed, order, "KMT", ROLE) for order in _ORDERS.get(squeezed.ndim, ())}
    fitting = [order for order, points in readings.items() if _fits(*points.shape)]
    if not fitting:
        _refuse_codewords(squeezed)
        others = " or ".join(ROLE.option("axes", order) for order in _worth_a_hint(squeezed))
        raise InputError(
            f"the shape {list(array.shape)} is not [M, T] or [K, M, T] ({_LEGEND}) with K < T <= "
            f"{checks.MAX_COHERENCE_TIME} and 2 <= M <= {checks.MAX_POINTS}"
            f"{others and f'. If its axes are in another order, give {others}'}"
        )
    symmetric = squeezed.ndim == 2 and np.array_equal(squeezed, squeezed.T)
    if symmetric or not array.any():
        return readings[fitting[0]]
    energies = {order: np.sum(np.abs(readings[order]) ** 2, axis=2) for order in fitting}
    likely = [order for order in fitting if _near_one(energies[order] / energies[order].mean())] or fitting
    normalised = [order for order in likely if _near_one(energies[order].mean())]
    tall = [order for order in likely if readings[order].shape[1] > readings[order].shape[2]]

    if len(normalised) == 1 and (not tall or normalised[0] in tall):
        return _noticing_codewords(readings[normalised[0]])
    if len(likely) == 1 and readings[likely[0]].shape[1] >= readings[likely[0]].shape[2]:
        return _noticing_codewords(readings[likely[0]])
    _refuse_codewords(squeezed)
    if len(tall) == 1 and not normalised:
        _, size, time = readings[tall[0]].shape
        other = next(order for order in likely if order != tall[0])
        warnings.warn(
            f"took the shape {list(array.shape)} as {size} points of {time} channel uses; "
            f"if its axes are otherwise, give {ROLE.option('axes', other)}",
            stacklevel=4,
        )
        return readings[tall[0]]
    raise ambiguous(array.shape, _worth_a_hint(squeezed) or fitting, _LEGEND, ROLE)


def _every_reading(array: np.ndarray) -> dict[str, np.ndarray]:
    orders = map("".join, itertools.permutations("KMT")) if array.ndim == 3 else ()
    readings = {order: arrange(array, order, "KMT", ROLE) for order in orders}
    return {order: points for order, points in readings.items() if _fits(*points.shape)}


def _worth_a_hint(array: np.ndarray) -> list[str]:
    """Return the orders of three axes that fit; those that give equal norms, if any does."""
    energies = {order: np.sum(np.abs(points) ** 2, axis=2) for order, points in _every_reading(array).items()}
    return [order for order, energy in energies.items() if _near_one(energy / energy.mean())] or list(
        energies
    )


def _are_codewords(points: np.ndarray) -> bool:
    """Return whether the points of one index are orthonormal across "users", whose spaces yet overlap."""
    lines = directions(points)
    gram = np.einsum("kmt,lmt->mkl", lines.conj(), lines)
    across = np.abs(np.sum(lines[:1].conj() * np.roll(lines[1:], 1, axis=1), -1))
    return bool(_near_one(1 + gram - np.eye(len(points))) and (across > 0.1).any())


def _refuse_codewords(array: np.ndarray) -> None:
    for points in filter(_are_codewords, _every_reading(array).values()):
        raise InputError(f"{_as_codewords(points)}: ncsim has single-antenna users alone")


def _noticing_codewords(points: np.ndarray) -> np.ndarray:
    if _are_codewords(points):
        warnings.warn(
            f"{_as_codewords(points)}, which ncsim lacks; read as {len(points)} users", stacklevel=5
        )
    return points


def _as_codewords(points: np.ndarray) -> str:
    antennas, size, time = points.shape
    return f"these look like {size} multi-antenna codewords, of {time} channel uses and {antennas} orthogonal columns"


def _fits(num_users: int, num_points: int, time: int) -> bool:
    within_limits = num_users <= checks.MAX_DETECTED and 2 <= num_points <= checks.MAX_POINTS
    return within_limits and num_users < time <= checks.MAX_COHERENCE_TIME


def _near_one(values: np.ndarray) -> bool:
    return bool(np.all(np.abs(values - 1) < _ENERGY_TOLERANCE))
