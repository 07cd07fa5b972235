"""The smoothed max-min criterion on the Grassmann manifold of lines, and its descent."""

from collections.abc import Iterable

import numpy as np
from scipy.optimize import minimize

from ncsim.constellations.distances import directions
from ncsim.support import stopping

# Pairs more than this many epsilons below the largest overlap weigh under 2e-9, and are skipped.
_CUTOFF = 20


def smoothed_coherence(points: np.ndarray, epsilon: float) -> tuple[float, np.ndarray]:
    """Return ``epsilon log sum_{i<j} exp(|d_i^H d_j| / epsilon)`` for the rows' directions, and its gradient.

    The gradient is ``d/d(real part) + 1j d/d(imaginary part)``. The value ignores each row's norm and
    phase, so at unit rows this is the gradient on the manifold.
    """
    size, dim = points.shape
    norms = np.linalg.norm(points, axis=1, keepdims=True)
    lines = points / norms
    # |d_i^H d_j|^2 is the inner product of two projectors; stored as reals, all are one real product.
    projectors = lines[:, :, None] * lines[:, None, :].conj()
    packed = (projectors.real + projectors.imag).reshape(size, -1)
    squared = packed @ packed.T.copy()
    np.fill_diagonal(squared, 0)

    largest = np.sqrt(max(squared.max(), 0))
    close = np.flatnonzero(squared > max(largest - _CUTOFF * epsilon, 0) ** 2)
    if not len(close):
        return float(epsilon * np.log(size * (size - 1) / 2)), np.zeros_like(points)
    overlaps = np.sqrt(squared.ravel()[close])
    terms = np.exp((overlaps - largest) / epsilon)
    weights = squared
    weights.fill(0)
    weights.ravel()[close] = terms / (overlaps * terms.sum())

    pull = (weights @ packed).reshape(size, dim, dim)
    gradient = np.einsum("mij,mj->mi", (1 + 1j) * pull + (1 - 1j) * pull.swapaxes(1, 2), lines)
    gradient -= lines * np.sum(lines.conj() * gradient, axis=1, keepdims=True)
    return float(largest + epsilon * np.log(terms.sum() / 2)), gradient / norms


def anneal(points: np.ndarray, epsilons: Iterable[float], max_steps: int) -> np.ndarray:
    """Return unit vectors after up to ``max_steps`` of L-BFGS at each epsilon in turn."""
    dim = points.shape[1]

    def objective(reals: np.ndarray, epsilon: float) -> tuple[float, np.ndarray]:
        stopping.checkpoint()
        value, gradient = smoothed_coherence(reals.view(np.complex128).reshape(-1, dim), epsilon)
        return value, gradient.view(np.float64).ravel()

    for epsilon in epsilons:
        options = {"maxiter": max_steps, "ftol": 1e-6 * epsilon, "gtol": 0}
        start = directions(points).view(np.float64).ravel()
        found = minimize(objective, start, args=(epsilon,), jac=True, method="L-BFGS-B", options=options)
        points = found.x.view(np.complex128).reshape(-1, dim)
    return directions(points)
