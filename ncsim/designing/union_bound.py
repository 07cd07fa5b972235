"""The union bound on the symbol error rate, over pairs of joint symbols that differ in one user, by sampling.

A pair with the covariances A and A' is confused with a probability of at most ``sqrt(det A det A') / det((A + A')/2)``.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ncsim.designing import algebra
from ncsim.designing.algebra import CHUNK_NUMBERS, Scene


class Pairs(NamedTuple):
    """Pairs of joint symbols ``indices [2, count, K]``, and the logarithms of the weights that undo their odds."""

    indices: np.ndarray
    log_weights: np.ndarray


def draw_pairs(users: list[np.ndarray], scene: Scene, rng: np.random.Generator, count: int) -> Pairs:
    """Return ``count`` pairs for each user in turn: a uniform joint symbol, and one where that user sends a rival.

    Close rivals make most of the bound, so they are drawn more often.
    """
    first = rng.integers([len(user) for user in users], size=(len(users), count, len(users)))
    second, log_weights = first.copy(), []
    for k, user in enumerate(users):
        odds = _odds_of_rivals(user, first[k, :, k], scene.correlation[k], scene)
        cumulative = odds.cumsum(axis=1)
        second[k, :, k] = rivals = (cumulative < (1 - rng.random((count, 1))) * cumulative[:, -1:]).sum(
            axis=1
        )
        log_weights.append(-np.log(odds[np.arange(count), rivals]))
    return Pairs(np.stack([first, second]).reshape(2, -1, len(users)), np.concatenate(log_weights))


def _odds_of_rivals(
    points: np.ndarray, sent: np.ndarray, correlation: np.ndarray, scene: Scene
) -> np.ndarray:
    """Return ``[len(sent), M]`` probabilities, as about the root of the bound for this user alone."""
    scaled = points * np.sqrt(np.trace(correlation).real / len(correlation) / scene.no / 2)
    half = np.sum(np.abs(scaled) ** 2, axis=1)
    mean = np.outer(1 + half[sent], 1 + half) - np.abs(scaled[sent] @ scaled.conj().T) ** 2
    antennas = scene.columns * np.trace(correlation).real ** 2 / np.sum(np.abs(correlation) ** 2)
    scores = antennas / 2 * (np.log1p(2 * half) / 2 - np.log(np.maximum(mean, 1)))
    scores[np.arange(len(sent)), sent] = -np.inf
    return softmax(scores, axis=1)


def log_terms(users: list[np.ndarray], scene: Scene, pairs: Pairs) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the logarithms of terms whose mean is the bound, and the gradient of that mean's logarithm."""
    x = np.stack([user[pairs.indices[..., k]] for k, user in enumerate(users)])
    size = x.shape[-1] * scene.correlation.shape[1]
    chunks = np.array_split(x, min(-(-8 * x.shape[2] * size**2 // CHUNK_NUMBERS), x.shape[2]), axis=2)
    logs, slopes = zip(*(_pairwise(chunk, scene) for chunk in chunks), strict=True)
    terms = np.concatenate(logs) + pairs.log_weights
    weighted = softmax(terms)[:, None] * np.concatenate(slopes, axis=2)
    gradients = [np.zeros_like(user) for user in users]
    for k, gradient in enumerate(gradients):
        np.add.at(gradient, pairs.indices[..., k], weighted[k])
    return terms, gradients


def _pairwise(x: np.ndarray, scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """Return the logarithm of each pair's bound, and its gradient, from the points ``x [K, 2, count, T]``."""
    (num_users, _, count, time), n = x.shape, scene.correlation.shape[1]
    own = scene.correlation.reshape(num_users, -1)
    signal = np.tensordot(own.T, algebra.outer(x), 1)
    tiles = np.concatenate([signal, signal.mean(axis=1, keepdims=True)], axis=1)
    inverse, log_det = algebra.precision(tiles.reshape(n * n, -1, time * time), scene.no)
    inverse, log_det = algebra.to_tiles(inverse, n).reshape(tiles.shape), log_det.reshape(3, count)
    d_outer = np.tensordot(own.conj() * scene.columns / 2, inverse[:, :2] - inverse[:, 2:], 1)
    return scene.columns * (log_det[:2].mean(axis=0) - log_det[2]), algebra.through_outer(d_outer, x)
