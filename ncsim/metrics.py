"""Rates and distances from posteriors, in NumPy alone.

The equations are those of Ngo, Guillaud, Decurninge, Yang and Schniter (IEEE TWC 19(9), 2020). Every
function returns one value for each block, so that the caller can average and put an interval on the mean.
Rates are sums over users in bits a block: divide by T for bits a channel use.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from ncsim.support import InputError

#: The exponents s that the search tries, in half octaves. The smallest suit an overconfident detector.
S_GRID = 2.0 ** np.arange(-21, 3.5, 0.5)
#: A log probability or an LLR counts as at most this far from 0, so that a detector that is certain and
#: wrong still has a finite rate.
MAX_CONFIDENCE = 1e6

_CHUNK = 2**16


def gmi_samples(
    log_posterior: ArrayLike, indices: ArrayLike, sizes: Sequence[int] | None = None, s: ArrayLike = S_GRID
) -> np.ndarray:
    """Return ``sum_k log2(p_k(sent)^s / mean_i p_k(i)^s)``, whose mean, at the best s, is the :func:`gmi`.

    Args:
        log_posterior: ``[..., K, M]``.
        indices: ``[..., K]``, the symbols sent.
        sizes: each user's number of points; what follows them is padding. By default, M.
        s: ``[S]`` exponents; by default ``S_GRID``, from 2^-21 to 8 in half octaves.

    Returns:
        ``[..., S]``.
    """
    log_posterior, indices, exponents = np.asarray(log_posterior), np.asarray(indices), np.atleast_1d(s)
    _check_shapes("indices", indices.shape, log_posterior.shape[:-1])
    num_users, num_points = log_posterior.shape[-2:]
    sizes = [num_points] * num_users if sizes is None else sizes
    _check_shapes("sizes", (len(sizes),), (num_users,))
    blocks, sent = log_posterior.reshape(-1, num_users, num_points), indices.reshape(-1, num_users)
    if ((sent < 0) | (sent >= np.array(sizes))).any():
        raise InputError(f"indices must lie below each user's number of points, {list(sizes)}")

    rates = np.zeros((len(blocks), len(exponents)))
    step = max(1, _CHUNK // num_points)
    for user, size in enumerate(sizes):
        for start in range(0, len(blocks), step):
            rows = slice(start, start + step)
            rates[rows] += _user_gmi(blocks[rows, user, :size], sent[rows, user], exponents)
    return rates.reshape(*indices.shape[:-1], len(exponents))


def _user_gmi(log_p: np.ndarray, sent: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    log_p = np.maximum(log_p - log_p.max(axis=1, keepdims=True), -MAX_CONFIDENCE)
    # The largest term of each sum is 1, so terms under exp(-60) are lost anyway; subnormal ones are slow.
    sums = [np.exp(np.maximum(float(s) * log_p, -60.0)).sum(axis=1) for s in exponents]
    of_sent = np.take_along_axis(log_p, sent[:, None], axis=1)
    return exponents * of_sent / np.log(2) - np.log2(np.stack(sums, axis=1, dtype=float) / log_p.shape[1])


def bit_gmi_samples(
    llr: ArrayLike, bits: ArrayLike, mask: ArrayLike = True, s: ArrayLike = S_GRID
) -> np.ndarray:
    """Return ``sum(1 - log2(1 + exp(-s (2b - 1) llr)))``, whose mean, at the best s, is the :func:`bit_gmi`.

    Args:
        llr: ``[..., K, B]``, log p(1)/p(0).
        bits: ``[..., K, B]``, the bits sent.
        mask: ``[K, B]``, False for padding.
        s: ``[S]`` exponents; by default ``S_GRID``, from 2^-21 to 8 in half octaves.

    Returns:
        ``[..., S]``.
    """
    llr, bits = np.clip(np.asarray(llr, float), -MAX_CONFIDENCE, MAX_CONFIDENCE), np.asarray(bits)
    _check_shapes("bits", bits.shape, llr.shape)
    against = np.where(bits == 1, -llr, llr)[..., np.broadcast_to(np.asarray(mask), llr.shape[-2:])]
    size, wrong = np.abs(against), np.maximum(against, 0).sum(axis=-1)
    losses = [
        exponent * wrong + np.log1p(np.exp(np.maximum(-exponent * size, -60))).sum(axis=-1)
        for exponent in np.atleast_1d(s)
    ]
    return against.shape[-1] - np.stack(losses, axis=-1) / np.log(2)


def best_rate(mean_rates: ArrayLike) -> tuple[float, float]:
    """Return the largest rate over s >= 0, and its s, from the ``[S]`` mean rates on ``S_GRID``.

    The rate is concave in s and 0 at s = 0. A spline finds the peak between the grid's points.
    """
    rates = np.asarray(mean_rates, float)
    _check_shapes("mean_rates", rates.shape, S_GRID.shape)
    best = len(rates) - 1 - int(rates[::-1].argmax())
    if rates[best] <= 0:
        return 0.0, 0.0
    if best in (0, len(rates) - 1):
        return float(rates[best]), float(S_GRID[best])
    near = slice(max(best - 2, 0), best + 3)
    s = np.geomspace(S_GRID[best - 1], S_GRID[best + 1], 201)
    fine = CubicSpline(S_GRID[near], rates[near])(s)
    # A concave function stays under its extended chords, and no step is twice the one beside it.
    ceiling = rates[best] + 2 * (rates[best] - min(rates[best - 1], rates[best + 1]))
    return float(np.clip(fine.max(), rates[best], ceiling)), float(s[fine.argmax()])


def gmi(log_posterior: ArrayLike, indices: ArrayLike, sizes: Sequence[int] | None = None) -> float:
    """Return the generalised mutual information (GMI) over all the blocks, in bits a block.

    It is a sum rate that a decoder can reach with these posteriors. :func:`gmi_samples` explains the arguments.
    """
    return best_rate(gmi_samples(log_posterior, indices, sizes).reshape(-1, len(S_GRID)).mean(axis=0))[0]


def bit_gmi(llr: ArrayLike, bits: ArrayLike, mask: ArrayLike = True) -> float:
    """Return the bitwise generalised mutual information (GMI) over all the blocks, in bits a block.

    It is a sum rate that a decoder can reach with these LLRs. :func:`bit_gmi_samples` explains the arguments.
    """
    return best_rate(bit_gmi_samples(llr, bits, mask).reshape(-1, len(S_GRID)).mean(axis=0))[0]


def rate_samples(joint_log_posterior: ArrayLike, sizes: Sequence[int]) -> np.ndarray:
    """Return ``log2(p(S|Y) / p(S))`` for the symbols sent. Its mean is the mutual information I(S;Y).

    ``joint_log_posterior`` is ``log p(S|Y)``, as an ``ExactDemapper`` gives it, and ``sizes`` each user's M.
    """
    return np.log2(sizes).sum() + np.asarray(joint_log_posterior, float) / np.log(2)


def total_variation(log_posterior: ArrayLike, log_reference: ArrayLike) -> np.ndarray:
    """Return ``[...]``: the users' mean total variation between two ``[..., K, M]`` log posteriors."""
    p, q = np.exp(np.asarray(log_posterior, float)), np.exp(np.asarray(log_reference, float))
    _check_shapes("log_reference", q.shape, p.shape)
    return np.abs(p - q).sum(axis=-1).mean(axis=-1) / 2


def _check_shapes(name: str, shape: tuple[int, ...], expected: tuple[int, ...]) -> None:
    if shape != expected:
        raise InputError(f"{name} must have shape {list(expected)}, got {list(shape)}")
