"""The information in the bits that a short MMSE-SIA gives, and its gradient, by reverse differentiation.

The notation is that of the fast form in docs/demappers.md, with ``E_i = b_i b_i^H``. ``d_x`` is the gradient at x.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ncsim.designing import algebra
from ncsim.designing.algebra import Scene, adjoint, from_tiles, to_tiles
from ncsim.fading.correlation import square_roots

# Further or bolder iterations detect better, but their gradients are so noisy that the designs get worse.
NUM_ITER, DAMPING = 2, 0.6
_LOG_TINY = -50.0


class _Turn(NamedTuple):
    """What one user's turn leaves for the way back. P and Q are tiles; G and E are ``[n, n, blocks, M]``."""

    inverse: np.ndarray
    q: np.ndarray
    p_and_q: np.ndarray
    g_inverse: np.ndarray
    e: np.ndarray
    pmf: np.ndarray


def information(
    users: list[np.ndarray],
    scene: Scene,
    weights: np.ndarray,
    indices: np.ndarray,
    h: np.ndarray,
    noise: np.ndarray,
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the bits that each user gets across in these blocks, and their weighted sum's gradient at each user.

    Args:
        users: each user's points ``[M_k, T]``.
        scene: the receiver's model.
        weights: ``[K]``.
        indices: ``[blocks, K]``, the points sent.
        h, noise: ``[blocks, K, T, N]`` and ``[blocks, T, N]``, in the scale of ``scene``. They set the precision.
    """
    (blocks, num_users, time, _), n = h.shape, scene.correlation.shape[1]
    users = [user.astype(h.dtype) for user in users]
    tables = [algebra.outer(user) for user in users]
    lifts = [np.kron(root.conj().T, root.T).astype(h.dtype) for root in square_roots(scene.correlation)]
    x = np.stack([user[sent] for user, sent in zip(users, indices.T, strict=True)], axis=1)
    y = ((x[..., None] * h).sum(axis=1) + noise).reshape(blocks, time * n, -1)

    # Message m is the matrix R of user m % K; the first K are the priors'. Turn t makes message K + t.
    own = np.tile(scene.correlation.reshape(num_users, -1), (NUM_ITER + 1, 1))
    shares = (_schedule(num_users)[:, None, :] * own.T).astype(h.dtype)
    messages = np.zeros((len(own), blocks, time * time), h.dtype)
    messages[:num_users] = [table.mean(axis=0, keepdims=True) for table in tables]
    turns = []
    for t, share in enumerate(shares):
        k, made = t % num_users, num_users + t
        interference = np.tensordot(share[:, :made], messages[:made], 1)
        turns.append(_forward(interference, y, tables[k], lifts[k], scene))
        messages[made] = _mix(turns[t].pmf, tables[k])

    bits, d_y, d_tables = np.zeros(num_users), np.zeros_like(y), [np.zeros_like(table) for table in tables]
    d_interference = np.zeros((len(turns), n * n, blocks, time * time), h.dtype)

    def d_message(m: int) -> np.ndarray:
        first = max(m - num_users + 1, 0)
        return np.tensordot(shares[first:, :, m].conj(), d_interference[first:], 2)

    for t, turn in reversed(list(enumerate(turns))):
        k, d_r = t % num_users, d_message(num_users + t)
        d_pmf = _forms(d_r, tables[k], real=True)
        if t >= len(turns) - num_users:
            bits[k], d_last = _bits(turn.pmf, indices[:, k])
            d_pmf += float(weights[k]) * d_last
        d_interference[t], d_own_y, d_table = _backward(turn, d_pmf, tables[k], lifts[k], scene)
        d_y += d_own_y
        d_tables[k] += d_table + _mix(turn.pmf.T, d_r)

    gradients, d_x = [], np.einsum("btn,bktn->kbt", d_y.reshape(noise.shape), h.conj())
    for k, user in enumerate(users):
        gradients.append(algebra.through_outer(d_tables[k] + d_message(k).sum(axis=0) / len(user), user))
        np.add.at(gradients[k], indices[:, k], d_x[k])
    return bits, gradients


@cache
def _schedule(num_users: int) -> np.ndarray:
    """Return ``[turns, messages]``: the weight of each message in a turn's interference. Damping is linear."""
    messages = np.eye(num_users * (NUM_ITER + 1))
    outgoing = messages[:num_users].copy()
    incoming, rows = outgoing.sum(axis=0) - outgoing, []
    for t, message in enumerate(messages[num_users:]):
        k = t % num_users
        rows.append(incoming[k].copy())
        outgoing[k] += DAMPING * (message - outgoing[k])
        incoming += DAMPING * (outgoing.sum(axis=0) - outgoing - incoming)
        incoming[k] = rows[t]
    return np.array(rows)


def _forward(
    interference: np.ndarray, y: np.ndarray, table: np.ndarray, lift: np.ndarray, scene: Scene
) -> _Turn:
    n = scene.correlation.shape[1]
    inverse = algebra.precision(interference, scene.no)[0]
    q = inverse @ y
    p_and_q = np.stack([np.tensordot(lift, to_tiles(part, n), 1) for part in (inverse, q @ adjoint(q))])
    g, e = _forms(p_and_q, table, real=n == 1).reshape(2, n, n, len(y), -1)
    for antenna in range(n):
        g[antenna, antenna] += 1
    g_inverse, log_det = algebra.invert(g)
    scores = np.einsum("ij...,ji...->...", g_inverse, e).real - scene.columns * log_det
    pmf = np.exp(np.maximum(scores - scores.max(axis=1, keepdims=True), _LOG_TINY))
    return _Turn(inverse, q, p_and_q, g_inverse, e, pmf / pmf.sum(axis=1, keepdims=True))


def _backward(
    turn: _Turn, d_pmf: np.ndarray, table: np.ndarray, lift: np.ndarray, scene: Scene
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the gradients at the interference, at y and at the table."""
    inverse, q, p_and_q, g_inverse, e, pmf = turn
    d_e = pmf * (d_pmf - np.einsum("bm,bm->b", pmf, d_pmf)[:, None]) * g_inverse
    d_g = -_product(_product(d_e, e), g_inverse) - scene.columns * d_e
    d_forms = np.stack([d_g, d_e]).reshape(-1, len(table))
    d_table = _mix(d_forms.conj().T, p_and_q.reshape(len(d_forms), -1))
    d_inverse, d_qq = (
        from_tiles(np.tensordot(lift.conj().T, part, 1))
        for part in _mix(d_forms, table).reshape(p_and_q.shape)
    )
    half_d_y = inverse @ (d_qq @ q)
    cross = half_d_y @ adjoint(q)
    d_covariance = -(inverse @ d_inverse @ inverse + cross + adjoint(cross))
    return to_tiles(d_covariance, len(e)), 2 * half_d_y, d_table


def _bits(pmf: np.ndarray, sent: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the sum of ``log2(2 p(bit sent))`` over blocks and bits, and its gradient."""
    size = pmf.shape[1]
    ones = np.arange(size)[:, None] >> np.arange(size.bit_length() - 1) & 1
    having = np.hstack([ones, 1 - ones]).astype(pmf.dtype)
    probability = pmf @ having
    weights = having[sent] / (probability * np.log(2, dtype=pmf.dtype))
    return float(np.sum(having[sent] * np.log2(2 * probability))), weights @ having.T


def _forms(matrices: np.ndarray, table: np.ndarray, real: bool) -> np.ndarray:
    """``[..., T T]`` to ``[..., M]``: each ``s^H matrix s``, or its real part at half the cost."""
    rows = matrices.reshape(-1, table.shape[1])
    found = _reals(rows) @ _reals(table).T if real else rows @ table.conj().T
    return found.reshape(*matrices.shape[:-1], len(table))


def _mix(weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return ``weights @ rows``, without making real weights complex."""
    return weights @ rows if np.iscomplexobj(weights) else (weights @ _reals(rows)).view(rows.dtype)


def _reals(rows: np.ndarray) -> np.ndarray:
    return rows.view(rows.real.dtype)


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiply matrices ``[n, n, ...]``."""
    found = left[:, :1] * right[0]
    for j in range(1, len(left)):
        found += left[:, j, None] * right[j]
    return found
