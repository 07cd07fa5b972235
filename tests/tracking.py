"""Tracking in plain NumPy, by dense conditioning, and the exact posterior of a frame by brute force.

Nothing here imports ncsim. The arguments are those of ``tests.paper``, with a first axis of blocks, and ``between``
is ``[K, blocks, blocks]``, the correlation of each user's blocks.
"""

import itertools

import numpy as np
from scipy.special import log_softmax, logsumexp

from tests import paper


def cavity(between, precisions, shifts, block):
    """The variance and the mean of one direction of a block, given the sites of all the others."""
    others = np.arange(len(between)) != block
    solved = np.linalg.solve(
        np.eye(len(between)) + between * (precisions * others),
        np.c_[between[:, block], between @ (shifts * others)],
    )
    return solved[block, 0], solved[block, 1]


def cavities(between, precisions, shifts):
    """One user's precisions and means ``[blocks, N]``, widened by what the sites scatter over twice their due."""
    found = [
        [cavity(between, *one, b) for b in range(len(between))]
        for one in zip(precisions, shifts, strict=True)
    ]
    variance, mean = np.moveaxis(found, 2, 0)
    gain = 1 / (1 + precisions * variance).real
    weight, miss = gain * precisions.real, gain * (shifts - precisions * mean)
    scatter = max(np.sum(np.abs(miss) ** 2 - 2 * weight), 0) / (np.sum(weight**2) + 1e-9)
    return np.maximum(1 / (variance.real + scatter), 1).T, mean.T


def loosened(precision, mean, loose):
    """The covariance of g, if the other blocks see it through a factor of mean 1 and variance ``loose``."""
    evidence, identity = np.diag(precision - 1), np.eye(len(mean))
    seen = np.linalg.solve(identity + loose * evidence @ np.outer(mean, mean.conj()), evidence)
    return np.linalg.inv(identity + seen)


def _update(points, root, prior, c0, mu0, spread, mean):
    """The log PMF, the message to the other users, and the mean and the covariance of g, where h = root g."""
    a = np.array([np.kron(point[:, None], root) for point in points])
    adjoint = a.conj().swapaxes(1, 2)
    covariance = c0 + a @ spread @ adjoint
    log_pmf = log_softmax(
        prior + [paper.log_gaussian(mu0 - x @ mean, c) for x, c in zip(a, covariance, strict=True)]
    )
    gain = spread @ adjoint @ np.linalg.inv(covariance)
    g = mean[:, None] + gain @ (mu0 - a @ mean)[..., None]
    second = spread - gain @ a @ spread + g @ g.conj().swapaxes(1, 2)
    g, z, second, signal = (
        np.tensordot(np.exp(log_pmf), x, 1) for x in (g, a @ g, second, a @ second @ adjoint)
    )
    s, p = signal - z @ z.conj().T, np.linalg.inv(c0)
    divided = np.linalg.solve(np.eye(len(s)) - s @ p, np.c_[z[:, 0] - s @ p @ mu0, s])
    values, vectors = np.linalg.eigh((divided[:, 1:] + divided[:, 1:].conj().T) / 2)
    message = (vectors * np.abs(values)) @ vectors.conj().T, divided[:, 0]
    return log_pmf, message, g[:, 0], second - g @ g.conj().T


def ep_track(points, xi, y, no, between, log_prior, num_iter=6, damping=0.9):
    """Return ``[blocks, K, M]``. Uncorrelated antennas share the variance of a site."""
    (blocks, _, n), users, y = y.shape, range(len(points)), y.reshape(len(y), -1)
    between = (1 - 1e-4) * between + 1e-4 * np.eye(blocks)
    values, vectors = np.linalg.eigh(xi)
    roots, shared = vectors * np.sqrt(values)[:, None], np.allclose(values, values[:, :1])
    signal = np.array([paper.signal_covariances(points[k], xi[k]) for k in users])
    c1, mu1 = (
        np.einsum("bkm,kmij->bkij", np.exp(log_prior), signal),
        np.zeros((blocks, len(xi), y.shape[1]), complex),
    )

    def residual(b):
        return no * np.eye(y.shape[1]) + c1[b].sum(0) - c1[b], y[b] - mu1[b].sum(0) + mu1[b]

    c0, mu0 = map(np.array, zip(*map(residual, range(blocks)), strict=True))
    sites, result = np.zeros((2, len(xi), n, blocks), complex), np.empty_like(log_prior)
    for iteration in range(num_iter):
        new, loose = np.empty_like(sites), {1: 0, 2: 0.25}.get(num_iter - iteration, 1000)
        told = [cavities(between[k], *sites[:, k]) for k in users]
        for b, k in itertools.product(range(blocks), users):
            precision, mean = (part[b] for part in told[k])
            before = loosened(precision, mean, loose)
            result[b, k], (c, mu), g, after = _update(
                points[k], roots[k], log_prior[b, k], c0[b, k], mu0[b, k], before, mean
            )
            part = np.trace if shared else np.diag
            added = np.linalg.inv(after) - np.linalg.inv(before)
            added = np.abs(part(added @ after).real / part(after).real) * np.ones(n)
            new[:, k, :, b] = added, added * g + np.linalg.solve(before, g - mean)
            c1[b, k] += damping * (c - c1[b, k])
            mu1[b, k] += damping * (mu - mu1[b, k])
            for held, fresh in zip((c0[b], mu0[b]), residual(b), strict=True):
                held[np.arange(len(xi)) != k] += damping * np.delete(fresh - held, k, 0)
        sites += (0.7 if iteration else 1) * (new - sites)
    return result


def exact(points, y, no, between):
    """The log posteriors ``[frames, blocks, K, M]`` over all points of all blocks, for uncorrelated antennas."""
    (frames, blocks, time, _), (num_users, size, _) = y.shape, points.shape
    choices = np.indices((size,) * (blocks * num_users)).reshape(blocks, num_users, -1)
    x = points[np.arange(num_users)[:, None], choices]  # [blocks, K, hypotheses, T]
    covariance = np.einsum("akht,bkhs,kab->hatbs", x, x.conj(), between).reshape(
        -1, blocks * time, blocks * time
    )
    covariance += no * np.eye(blocks * time)
    y = y.reshape(frames, blocks * time, -1)
    fit = np.einsum("hij,fji->fh", np.linalg.inv(covariance), y @ y.conj().swapaxes(1, 2), optimize=True).real
    joint = log_softmax(-fit - y.shape[2] * np.linalg.slogdet(covariance)[1], axis=1)
    marginals = [
        logsumexp(joint[:, chosen == m], axis=1)
        for chosen in choices.reshape(-1, len(fit[0]))
        for m in range(size)
    ]
    return np.transpose(marginals).reshape(frames, blocks, num_users, size)
