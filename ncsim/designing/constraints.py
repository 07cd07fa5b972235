"""What a design must obey: a mean energy of 1, and on request equal energies and a bounded peak."""

from dataclasses import dataclass

import numpy as np

from ncsim.designing.algebra import adjoint
from ncsim.support import InputError, checks

# Gives a zero a direction in which to grow.
_TINY = 1e-100


@dataclass(frozen=True)
class Constraints:
    """The constraints on one user's points ``[M, T]``.

    Attributes:
        equal_energy: whether every point has the energy 1.
        max_peak: the most power in one channel use, over the mean power ``1/T``.
    """

    equal_energy: bool = False
    max_peak: float | None = None

    def __post_init__(self) -> None:
        checks.flag("equal-energy", self.equal_energy)
        if self.max_peak is not None and checks.number("max-peak", self.max_peak) < 1:
            raise InputError(
                f"max-peak is the peak power over the mean, as a ratio and not in dB, and no peak lies under the mean: "
                f"it must be at least 1, got {self.max_peak:g}"
            )

    def nearest(self, points: np.ndarray, dim: int | None = None) -> np.ndarray:
        """Return the nearest points that obey. Without a peak bound, they also keep to ``dim`` dimensions."""
        if dim is not None and self.max_peak is None:
            basis = np.linalg.eigh(adjoint(points) @ points)[1][:, -dim:]
            points = points @ basis @ adjoint(basis)
        rows = self._rows(points)
        energy = len(points) / len(rows)
        if self.max_peak is None:
            rows = np.where(rows.any(axis=1, keepdims=True), rows, _TINY)
            return (rows * np.sqrt(energy) / np.linalg.norm(rows, axis=1, keepdims=True)).reshape(
                points.shape
            )

        # Scale and clip. With the j largest at the ceiling, the rest need this scale; the true one is the largest.
        power, ceiling = np.maximum(np.abs(rows), _TINY) ** 2, min(self.max_peak / points.shape[1], energy)
        rest = np.sort(power, axis=1).cumsum(axis=1)[:, ::-1]
        scale = np.max((energy - ceiling * np.arange(rows.shape[1])) / rest, axis=1, keepdims=True)
        return (np.sqrt(np.minimum(scale * power, ceiling)) * np.exp(1j * np.angle(rows))).reshape(
            points.shape
        )

    def along(self, points: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Return the gradient without the part that would only change the energy."""
        rows, slopes = self._rows(points), self._rows(gradient)
        radial = np.sum(rows.conj() * slopes, axis=1, keepdims=True).real * len(rows) / len(points)
        return (slopes - radial * rows).reshape(points.shape)

    def _rows(self, points: np.ndarray) -> np.ndarray:
        """Return one row for each set of numbers whose energy is fixed."""
        return points if self.equal_energy else points.reshape(1, -1)
