"""Bit labels that differ little between points that are easily confused."""

import numpy as np

from ncsim.constellations.distances import directions
from ncsim.support import stopping

# At high SNR, N antennas confuse two lines with a probability proportional to distance^(-2N).
_DESIGN_ANTENNAS = 4
_MAX_SWEEPS = 300
# A sweep weighs M^2 swaps, so large constellations get fewer.
_MAX_SWAPS = 2**27


def confusion_weights(points: np.ndarray) -> np.ndarray:
    """Return ``[M, M]`` weights that sum to 1: how often each point is taken for each other."""
    lines = directions(points)
    weights = np.maximum(1 - np.abs(lines @ lines.conj().T) ** 2, 1e-12) ** -_DESIGN_ANTENNAS
    np.fill_diagonal(weights, 0)
    return weights / weights.sum()


def bits_per_error(points: np.ndarray) -> float:
    """Return the mean number of wrong bits in a wrong symbol, under :func:`confusion_weights`.

    Row i of the ``[2^B, T]`` points has the label i. Random labels give a little over B/2.
    """
    signs = _signs(len(points))
    return float(signs.shape[1] - np.sum(signs * (confusion_weights(points) @ signs))) / 2


def relabel(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the ``[2^B, T]`` points reordered to lower :func:`bits_per_error`, by simulated annealing.

    Each step takes one point and draws the partner to swap labels with from all points at once.
    """
    size = len(points)
    weights = size * confusion_weights(points)
    labels = rng.permutation(size)
    signs = _signs(size)[labels]
    num_bits = signs.shape[1]
    # The cost falls as sum(signs * field) rises.
    field = weights @ signs
    scale = np.sqrt(np.sum(weights**2) / size)
    sweeps = min(_MAX_SWEEPS, _MAX_SWAPS // size**2)
    for temperature in scale * np.append(np.geomspace(2.5, 0.25, sweeps), np.zeros(10)):
        stopping.checkpoint()
        for i in range(size):
            change = signs - signs[i]
            gains = np.einsum("jb,jb->j", change, field[i] - field)
            gains -= 2 * weights[i] * (num_bits - signs @ signs[i])
            j = int(np.argmax(gains + temperature * rng.gumbel(size=size)))
            if j != i:
                field += np.outer(weights[i] - weights[j], change[j])
                signs[[i, j]], labels[[i, j]] = signs[[j, i]], labels[[j, i]]
    return points[np.argsort(labels)]


def _signs(size: int) -> np.ndarray:
    """Return each label's bits as +1 and -1."""
    return 1.0 - 2 * (np.arange(size)[:, None] >> np.arange(size.bit_length() - 1) & 1)
