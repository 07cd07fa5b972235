"""The kernel of ``LinearDemapper``, in plain NumPy."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import log_softmax

from ncsim.kernels.model import LOG_ZERO, SignalModel, uniform_log_prior
from ncsim.support.threads import one_blas_thread

_CHUNK_NUMBERS = 2**20


def detector(model: SignalModel) -> Callable[..., tuple[np.ndarray, ...]]:
    """Return the receiver, called as a ``Detector`` is."""
    (users, size, time), n = model.points.shape, model.correlation.shape[1]
    step = max(1, _CHUNK_NUMBERS // (users * size + time * users * (time + n) * n * (n + model.columns)))

    def detect(
        y: np.ndarray, no: np.ndarray, log_prior: np.ndarray | None, _: Any, llr: bool, log_posterior: bool
    ) -> tuple[np.ndarray, ...]:
        priors = uniform_log_prior(model.sizes) if log_prior is None else log_prior
        priors, scores = np.broadcast_to(priors, (len(y), users, size)), np.empty((len(y), users, size))
        for rows in (slice(first, first + step) for first in range(0, len(y), step)):
            blocks, _, noise = model.scaled(y[rows], no[rows])
            pmf = np.exp(log_softmax(priors[rows].astype(float), 2))
            with one_blas_thread():
                likelihoods = _log_likelihoods(model, blocks, noise, pmf)
            scores[rows] = log_softmax(priors[rows] + likelihoods, axis=2)
        llrs = np.zeros((len(y), users, llr * (size.bit_length() - 1)), no.dtype)
        for k, own in enumerate(model.sizes.tolist() * llr):
            for bit in range(own.bit_length() - 1):
                halves = scores[:, k, :own].reshape(len(y), 2**bit, 2, own >> bit + 1)
                best = halves.max(axis=(1, 3), keepdims=True)
                sums = best[:, 0, :, 0] + np.log(np.exp(halves - best).sum(axis=(1, 3)))
                llrs[:, k, bit] = sums[:, 1] - sums[:, 0]
        posteriors = np.where(scores > LOG_ZERO / 2, scores, -np.inf)[..., : log_posterior * size]
        return scores.argmax(axis=2).astype(np.int32), llrs, posteriors.astype(no.dtype)

    return detect


def _log_likelihoods(model: SignalModel, y: np.ndarray, no: np.ndarray, pmf: np.ndarray) -> np.ndarray:
    """Return ``[blocks, K, M]``. The subscripts are b, k for a user, s and t for uses, and i, j and r for antennas."""
    points, spaces = model.points, model.correlation
    (count, time), n = y.shape[:2], spaces.shape[1]
    if n == 1 and y.shape[2] > time:  # The estimates lie in the span of a block's rows.
        y = np.linalg.qr(y.swapaxes(1, 2))[1].swapaxes(1, 2)
    antennas, y = y.shape[2], y.reshape(count, time * n, -1)
    mean, energy = ((pmf[:, :, None] @ each)[:, :, 0] for each in (points, np.abs(points) ** 2))
    variance = np.maximum(energy - np.abs(mean) ** 2, 0)

    # All that the means do not explain is noise to the estimate. That for use t leaves out use t itself.
    spread = np.einsum("bkt,kij->btij", variance, spaces)
    pairs = np.einsum("bks,bkt->bstk", mean, mean.conj())
    total = (pairs @ spaces.reshape(len(spaces), -1)).reshape(count, time, time, n, n)
    total[:, range(time), range(time)] += spread + no[:, None, None, None] * np.eye(n)
    inverse = np.linalg.inv(total.swapaxes(2, 3).reshape(count, time * n, -1))
    ties = np.einsum("bks,kij->bkisj", mean.conj(), spaces).reshape(count, -1, n, time * n)
    weights = ties @ inverse[:, None]
    own = weights.reshape(count, -1, n, time, n).transpose(0, 3, 1, 2, 4)
    unexplained = np.linalg.inv(np.einsum("btitj->btij", inverse.reshape(count, time, n, time, n)))
    residual = unexplained @ (inverse @ y).reshape(count, time, n, -1)
    h = ((weights @ y[:, None])[:, None] - own @ residual[:, :, None]).reshape(count, time, -1, antennas)
    error = (spaces - weights @ _adjoint(ties))[:, None] + own @ unexplained[:, :, None] @ _adjoint(own)

    # Cancel the means, and equalise.
    mean, variance = mean.swapaxes(1, 2), variance.swapaxes(1, 2)
    noise = unexplained - spread + np.einsum("btk,btkij->btij", variance, error)
    noise = noise if n > 1 else noise * np.eye(antennas)
    covariance = noise + (h.swapaxes(2, 3) * variance[:, :, None]) @ h.conj()
    filters = _adjoint(np.linalg.solve(covariance, h.swapaxes(2, 3)))
    gain = (filters * h).sum(axis=3).real
    output = (filters * residual.reshape(count, time, 1, -1)).sum(axis=3)
    rest = np.maximum(1 - variance * gain, 1e-14)
    linear, square = ((each / rest).swapaxes(1, 2)[..., None] for each in (output + gain * mean, gain))
    return (2 * (points.conj() @ linear).real - np.abs(points) ** 2 @ square)[..., 0]


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)
