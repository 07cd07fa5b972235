"""Spatial correlation: one Hermitian positive semidefinite ``[N, N]`` matrix for each user."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import roots_legendre

from ncsim.support import InputError, checks, notices

# Relative to a matrix's largest entry; wide enough for matrices stored in single precision.
_TOLERANCE = 1e-5
_DEFAULT_SPREAD = float(np.deg2rad(10))


def uncorrelated(num_users: int, num_rx_ant: int, gains: ArrayLike = 1.0) -> np.ndarray:
    """Return ``[K, N, N]`` identity matrices, each scaled by its user's (linear) gain."""
    num_users = checks.integer("num_users", num_users, 1, checks.MAX_USERS)
    num_rx_ant = checks.integer("num_rx_ant", num_rx_ant, 1, checks.MAX_ANTENNAS)
    checks.integer("the size K N^2", num_users * num_rx_ant**2, 1, checks.MAX_ENTRIES)
    return _gains(gains, num_users) * np.eye(num_rx_ant, dtype=np.complex128)


def local_scattering(
    num_rx_ant: int,
    angles: ArrayLike,
    *,
    spacing: float = 0.5,
    angular_spread: float = _DEFAULT_SPREAD,
    gains: ArrayLike = 1.0,
) -> np.ndarray:
    """Return the ``[K, N, N]`` correlation of a uniform linear array under local scattering.

    Entry (l, m) is ``gain * E[exp(2j pi spacing (l - m) sin(angle + delta))]``, with ``delta`` uniform.

    Args:
        num_rx_ant: N.
        angles: each user's nominal angle, in radians.
        spacing: the distance between antennas, in wavelengths.
        angular_spread: the standard deviation of ``delta``, in radians; 10 degrees by default.
        gains: the linear gain of all users, or of each.
    """
    num_rx_ant = checks.integer("num_rx_ant", num_rx_ant, 1, checks.MAX_ANTENNAS)
    spacing = checks.number("spacing (in wavelengths)", spacing, 0, 16)
    half_width = np.sqrt(3) * checks.number("angular_spread (in radians)", angular_spread, 0, np.pi)
    nominal = _real_vector("angles", angles)
    checks.integer("the number of angles (one a user)", len(nominal), 1, checks.MAX_USERS)
    checks.integer("the size K N^2", len(nominal) * num_rx_ant**2, 1, checks.MAX_ENTRIES)

    # Gauss-Legendre quadrature is exact to rounding with a node for each radian that the phase can turn.
    phase_step = 2 * np.pi * spacing
    nodes, weights = roots_legendre(32 + int(phase_step * num_rx_ant * half_width))
    directions = np.sin(nominal[:, None, None] + half_width * nodes)
    steering = np.exp(1j * phase_step * np.arange(num_rx_ant)[:, None] * directions)
    return as_correlation(
        _gains(gains, len(nominal)) * (steering * weights / 2) @ steering.conj().swapaxes(1, 2)
    )


def as_correlation(value: ArrayLike, num_users: int | None = None) -> np.ndarray:
    """Return ``value`` as complex128 ``[K, N, N]``, or refuse it unless each matrix is a correlation."""
    matrices = checks.complex_array("correlation", value)
    if matrices.ndim != 3 or matrices.shape[1] != matrices.shape[2]:
        raise InputError(f"correlation must have shape [K, N, N], got {list(matrices.shape)}")
    checks.integer("the number of users K", len(matrices), 1, checks.MAX_USERS)
    checks.integer("the number of antennas N", matrices.shape[1], 1, checks.MAX_ANTENNAS)
    if num_users not in (None, len(matrices)):
        raise InputError(f"the constellation has {num_users} users, but the correlation has {len(matrices)}")
    for user, matrix in enumerate(matrices):
        scale = np.abs(matrix).max()
        if scale == 0:
            raise InputError(f"the correlation of user {user} is zero: give it a positive gain")
        if np.abs(matrix - matrix.conj().T).max() > _TOLERANCE * scale:
            raise InputError(f"the correlation of user {user} is not Hermitian")
        lowest = np.linalg.eigvalsh(matrix)[0]
        if lowest < -_TOLERANCE * scale:
            raise InputError(
                f"the correlation of user {user} is not positive semidefinite: "
                f"it has the eigenvalue {lowest:.3g}"
            )
    return (matrices + matrices.conj().swapaxes(1, 2)) / 2


def read_only_correlation(name: str, value: ArrayLike) -> np.ndarray:
    """As :func:`as_correlation`, for a layer that derives tables from it and would miss a change in place."""
    matrices = as_correlation(value)
    matrices.flags.writeable = False
    return matrices


def user_gains(correlation: np.ndarray) -> np.ndarray:
    """Return each user's gain ``tr(correlation) / N``."""
    return np.trace(correlation, axis1=1, axis2=2).real / correlation.shape[1]


def is_uncorrelated(correlation: np.ndarray) -> bool:
    """Return whether every matrix is a multiple of the identity."""
    shapes = correlation / user_gains(correlation)[:, None, None]
    return bool(np.abs(shapes - np.eye(correlation.shape[1])).max() < 1e-13)


def square_roots(correlation: np.ndarray) -> np.ndarray:
    """Return the Hermitian ``L`` with ``L L^H = correlation``; singular matrices are fine.

    This root is unique, so a seed draws the same channels whichever eigenvectors LAPACK picks.
    """
    values, vectors = np.linalg.eigh(correlation)
    return (vectors * np.sqrt(np.maximum(values, 0))[:, None, :]) @ vectors.conj().swapaxes(1, 2)


def steady_vectors(correlation: np.ndarray) -> np.ndarray:
    """Return vectors ``[K, choices, N]`` with this correlation, whose magnitude at an antenna is always the same.

    They stand for a line of sight, which does not fade. The search alternates between the nearest set with the
    correlation and the nearest with the magnitudes. Stored counts depend on its start and its steps.
    """
    size, amplitudes = correlation.shape[1], np.sqrt(np.abs(np.diagonal(correlation, axis1=1, axis2=2)))
    scales = np.maximum(amplitudes[:, :, None] * amplitudes[:, None], 1e-300)
    roots, choices = square_roots(correlation / scales), 256 + 4 * size
    # Unlike a Generator, this one draws the same in every version of NumPy.
    white = np.random.RandomState(0).normal(size=(size, 2 * choices)).view(complex)
    for _ in range(100):
        vectors = np.exp(1j * np.angle(roots @ white))
        left, _, right = np.linalg.svd(roots @ vectors, full_matrices=False)
        white = left @ right
    vectors *= amplitudes[..., None]
    errors = np.abs((vectors @ vectors.conj().swapaxes(1, 2) / choices - correlation) / scales).max(
        axis=(1, 2)
    )
    if errors.max() > 0.05:
        notices.warn(
            f"no line of sight was found with the correlation of user {errors.argmax()}: the one taken keeps its K "
            f"factor, but misses a correlation coefficient by {errors.max():.2f}"
        )
    return vectors.swapaxes(1, 2)


def _real_vector(name: str, value: ArrayLike) -> np.ndarray:
    array = np.atleast_1d(checks.complex_array(name, value))
    if array.ndim != 1 or array.imag.any():
        raise InputError(f"{name} must be a list of real numbers, got {value!r}")
    return array.real


def _gains(value: ArrayLike, num_users: int) -> np.ndarray:
    gains = _real_vector("gains", value)
    if len(gains) not in (1, num_users) or (gains <= 0).any():
        raise InputError(
            f"gains must be one positive number, or one for each of {num_users} users, got {value!r}"
        )
    return np.broadcast_to(gains, num_users)[:, None, None]
