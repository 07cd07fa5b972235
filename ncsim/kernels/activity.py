"""Which users sent in a frame, and how strongly, from the frame's sample covariance. It is plain NumPy.

A block's columns have the covariance ``noise + sum_k g_k C_k (x) Xi_k``, with ``C_k = E[s_k s_k^H]``. The gains are
first fitted as by Fengler, Haghighatshoar, Jung and Caire (IEEE Trans. Inf. Theory 67(5), 2021), with subspaces in
place of pilots. Whitened by that fit, the sample covariance is linear in the gains, with white errors. Expectation
propagation then weighs that against the gains' prior.
"""

import numpy as np
from scipy import special

from ncsim.catalog.traffic import Traffic, strongest
from ncsim.constellations.constellation import Constellation
from ncsim.fading.correlation import is_uncorrelated, user_gains
from ncsim.kernels.recipes import kernel_of
from ncsim.support.threads import one_blas_thread

#: By user, the points ``[blocks, T]`` that it is known to have sent, times the root of its gain.
Known = dict[int, np.ndarray]

_FITS, _MOMENTUM, _ITERATIONS, _DAMPING, _ROUNDS = 25, 0.85, 30, 0.4, 4
# Of a covariance with more entries than this, only so many users' terms are weighed: the strongest in the fit.
_MANY_ENTRIES, _CANDIDATES = 256, 64
# The search assumes at least this much noise, relative to the signal.
_NOISE_FLOOR = 1e-8
# A user's points count as known if MMSE-SIA gives its decisions this mean probability. It is told of enough noise to
# hide a user with that share of the weakest one's power.
_SURE, _HIDDEN = 0.9, 0.1


class CovarianceSearch:
    """The search among these users. One is found if its log odds of sending exceed ``threshold``."""

    def __init__(
        self, points: Constellation, correlation: np.ndarray, traffic: Traffic, threshold: float
    ) -> None:
        self._points, self._correlation, self._threshold = points, correlation, threshold
        self._share, self._means = traffic.share(points.num_users), user_gains(correlation)
        self._times = np.stack([user.T @ user.conj() / len(user) for user in points.users])
        self._spaces = correlation[:, :1, :1] if is_uncorrelated(correlation) else correlation
        # The prior is a mixture: silence, and Gaussians that lie about 1 dB apart.
        steps = int(5 * traffic.shadowing_db)
        quantiles = 5 * np.arange(-steps, steps + 1) / max(steps, 1)
        self._levels = np.r_[0, 10 ** (traffic.shadowing_db * quantiles / 10)]
        self._widths = (0.12 * self._levels) ** 2 * (steps > 0)
        weights = np.r_[1 - self._share, self._share * special.softmax(-(quantiles**2) / 2)]
        self._log_weights = special.xlogy(1, weights)

    def __call__(self, y: np.ndarray, no: float, known: Known) -> np.ndarray:
        """Return the gains ``[K]`` in ``y [blocks, T, N]``, which are 0 for the ``known`` users.

        Where the gains spread, strong users hide weak ones, so the search runs again once it is sure of their points.
        """
        signals, kept = dict(known), np.zeros(len(self._means))
        for rounds_left in reversed(range(_ROUNDS if self._widths.any() else 1)):
            with one_blas_thread():
                gains = self._search(y, no, signals) + kept
            if not rounds_left or not len(users := strongest(gains * self._means)):
                break
            points, told = self._points.of_users(users), self._correlation[users] * gains[users, None, None]
            detect = kernel_of("mmse-sia", points, told, {})
            noise = max(no, _HIDDEN * user_gains(told).min() / y.shape[1])
            decided, _, posteriors = detect(y, np.full(len(y), noise, np.float32), None, None, False, True)
            sure = np.exp(posteriors.max(axis=2)).mean(axis=0) > _SURE
            if kept[users[sure]].all():
                break
            for place, k in zip(np.flatnonzero(sure), users[sure], strict=True):
                kept[k], signals[k] = gains[k], points.points[place, decided[:, place]] * np.sqrt(gains[k])
        return gains

    def _search(self, y: np.ndarray, no: float, known: Known) -> np.ndarray:
        no, identity = max(no, _NOISE_FLOOR * np.mean(np.abs(y) ** 2), 1e-100), np.eye(self._spaces.shape[1])
        times, base = self._times, np.kron(no * np.eye(y.shape[1]), identity)
        gains, found = np.full(len(times), self._share), np.zeros(len(times))
        if taken := list(known):  # Filter them out, and model all that passes the filters.
            signals, gains[taken] = np.stack([*known.values()], axis=2), 0
            filters = _filters(y, no, signals * np.sqrt(self._means[taken]))
            passed = np.tensordot(filters, filters.conj(), (0, 0)) / len(y)
            y, left, times = filters @ y, filters @ signals, np.tensordot(times, passed, ((1, 2), (1, 3)))
            base = _sum(np.einsum("bsk,btk->kst", left, left.conj()) / len(y), self._spaces[taken])
            base += np.kron(no * np.einsum("iaja->ij", passed), identity)
        columns = y.reshape(len(y), len(base), -1).swapaxes(0, 1).reshape(len(base), -1)
        sample = columns @ columns.conj().T / columns.shape[1]
        gains, total = self._fit(sample, base, times, gains)
        users = strongest(gains * self._means, _CANDIDATES if base.size > _MANY_ENTRIES else len(gains))
        terms = np.einsum("kst,kij->ksitj", times[users], self._spaces[users]).reshape(-1, *base.shape)
        whitener = np.linalg.inv(np.linalg.cholesky(total))
        white = whitener @ np.concatenate([terms, [sample - base]]) @ whitener.conj().T
        shares = np.einsum("kii->k", white[:-1]).real / len(base)
        rows = (white.real + white.imag).reshape(len(white), -1) * np.sqrt(columns.shape[1])
        rows = np.transpose(np.linalg.qr(rows.T, mode="r")) if base.size > len(rows) else rows
        found[users] = self._weigh(rows[:-1], rows[-1], gains[users], y.shape[2] * shares**2)
        return found

    def _fit(
        self, sample: np.ndarray, base: np.ndarray, times: np.ndarray, gains: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return about the most likely gains, as if they could be any numbers, and their covariance."""
        (users, time, _), n, step = times.shape, self._spaces.shape[1], np.ones(len(gains))
        flat, spaces = times.reshape(users, -1), self._spaces.reshape(users, -1)
        for _ in range(_FITS):  # Multiplicative steps, with momentum.
            gains = gains * step
            inverse = np.linalg.inv(total := base + _sum(times, gains[:, None, None] * self._spaces))
            both = np.array([inverse @ sample @ inverse, inverse]).reshape(2, time, n, time, n).swapaxes(2, 3)
            seen, expected = (flat @ both.conj().reshape(2, time**2, -1) * spaces).real.sum(axis=2)
            step = np.minimum(np.maximum(seen / expected * step**_MOMENTUM, 0.1), 10)
        return gains, total

    def _weigh(
        self, terms: np.ndarray, seen: np.ndarray, gains: np.ndarray, scatter: np.ndarray
    ) -> np.ndarray:
        """Return the gains of the users that are found, where ``seen`` is ``gains @ terms`` plus white errors.

        Their variance would be 1 for Gaussian signals. But all antennas see the same points, which adds ``scatter``.
        """
        means, variances, posterior = gains.copy(), gains**2 + 10 / np.sum(terms**2, axis=1), np.zeros(1)
        errors = (1 + scatter @ gains**2) * np.eye(len(seen))
        for _ in range(_ITERATIONS):
            filters = terms @ np.linalg.inv(errors + (terms.T * variances) @ terms)
            spread = 1 / np.sum(terms * filters, axis=1)
            centre = means + spread * (filters @ (seen - means @ terms))
            cavity = np.maximum(spread - variances, 1e-6 * spread)
            gaps, widths = centre[:, None] - self._levels, cavity[:, None] + self._widths
            scores = self._log_weights - (gaps**2 / widths + np.log(widths)) / 2
            before, posterior = posterior, special.softmax(scores, axis=1)
            values = self._levels + gaps * self._widths / widths
            if np.abs(posterior - before).max(initial=0) < 1e-4:
                break
            gains = np.sum(posterior * values, axis=1)
            squares = (values - gains[:, None]) ** 2 + self._widths * cavity[:, None] / widths
            own = np.sum(posterior * squares, axis=1)
            odds = own / np.maximum(cavity - own, own)  # A message that is wider than its cavity may diverge.
            means += _DAMPING * (gains + odds * (gains - centre) - means)
            variances += _DAMPING * (odds * cavity - variances)
        sends = special.logsumexp(scores[:, 1:], axis=1) - scores[:, 0] > self._threshold
        levels = np.sum(special.softmax(scores[:, 1:], axis=1) * values[:, 1:], axis=1)
        return sends * np.maximum(levels, self._levels[1])


def _sum(times: np.ndarray, spaces: np.ndarray) -> np.ndarray:
    """Return the sum of the users' Kronecker products."""
    time, n = times.shape[1], spaces.shape[1]
    total = times.reshape(len(times), -1).T @ spaces.reshape(len(times), -1)
    return total.reshape(time, time, n, n).swapaxes(1, 2).reshape(time * n, -1)


def _filters(y: np.ndarray, no: float, known: np.ndarray) -> np.ndarray:
    """Return ``[blocks, T, T]``: the MMSE estimators of all but ``known [blocks, T, :]``, if that rest is white."""
    values, vectors = np.linalg.eigh(known @ known.conj().swapaxes(1, 2))
    values, adjoint, rest = np.maximum(values, 0), vectors.conj().swapaxes(1, 2), no
    powers = np.mean(np.abs(adjoint @ y) ** 2, axis=2)
    for _ in range(10):
        rest = max(no, rest * np.sum(powers / (values + rest) ** 2) / np.sum(1 / (values + rest)))
    # A wrong point lets a strong user through, so no block may count for more than twice the usual one.
    passed = np.sum(powers * (rest / (values + rest)) ** 2, axis=1, keepdims=True)
    weights = np.sqrt(np.minimum(1, (2 * np.median(passed) + no) / (passed + no)))
    return vectors * (weights * rest / (values + rest))[:, None] @ adjoint
