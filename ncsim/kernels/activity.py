"""Which users sent in a frame, and how strongly, from the frame's sample covariance. It is plain NumPy.

All signals are taken for Gaussian. A block's columns then have the covariance ``noise + sum_k g_k C_k (x) Xi_k``, with
``C_k = E[s_k s_k^H]``. This is the method of Fengler, Haghighatshoar, Jung and Caire (IEEE Trans. Inf. Theory 67(5),
2021), with subspaces in place of pilots.
"""

import numpy as np
from scipy import linalg, special

from ncsim.catalog.traffic import Traffic, strongest
from ncsim.constellations.constellation import Constellation
from ncsim.fading.correlation import is_uncorrelated, user_gains
from ncsim.kernels.recipes import kernel_of
from ncsim.support.threads import one_blas_thread

#: By user, the points ``[blocks, T]`` that it is known to have sent, times the root of its gain.
Known = dict[int, np.ndarray]

_FITS, _MOMENTUM, _SWEEPS, _CANDIDATES, _ROUNDS = 60, 0.85, 6, 40, 4
# The search assumes at least this much noise, relative to the signal, since it subtracts covariances.
_NOISE_FLOOR = 1e-10
# A user's points count as known if MMSE-SIA gives its decisions this mean probability.
_SURE = 0.9


class CovarianceSearch:
    """The search among these users. One is found if its log odds of sending exceed ``threshold``."""

    def __init__(
        self, points: Constellation, correlation: np.ndarray, traffic: Traffic, threshold: float
    ) -> None:
        self._points, self._correlation, self._threshold = points, correlation, threshold
        self._share, self._means = traffic.share(points.num_users), user_gains(correlation)
        self._times = np.stack([user.T @ user.conj() / len(user) for user in points.users])
        self._spaces = correlation[:, :1, :1] if is_uncorrelated(correlation) else correlation
        steps = int(10 * traffic.shadowing_db)  # The gains that are weighed lie 0.5 dB apart.
        quantiles = 5 * np.arange(-steps, steps + 1) / max(steps, 1)
        self._levels = 10 ** (traffic.shadowing_db * quantiles / 10)
        self._log_weights = special.log_softmax(-(quantiles**2) / 2)

    def __call__(self, y: np.ndarray, no: float, known: Known) -> np.ndarray:
        """Return the gains ``[K]`` in ``y [blocks, T, N]``, which are 0 for the ``known`` users.

        Where the gains spread, strong users hide weak ones, so the search runs again once it is sure of their points.
        """
        signals, kept = dict(known), np.zeros(len(self._means))
        for rounds_left in reversed(range(_ROUNDS if len(self._levels) > 1 else 1)):
            with one_blas_thread():
                gains = self._search(y, no, signals) + kept
            if not rounds_left or not len(users := strongest(gains * self._means)):
                break
            points, told = self._points.of_users(users), self._correlation[users] * gains[users, None, None]
            detect = kernel_of("mmse-sia", points, told, {})
            decided, _, posteriors = detect(y, np.full(len(y), no, np.float32), None, None, False, True)
            sure = np.exp(posteriors.max(axis=2)).mean(axis=0) > _SURE
            if kept[users[sure]].all():
                break
            for place, k in zip(np.flatnonzero(sure), users[sure], strict=True):
                kept[k], signals[k] = gains[k], points.points[place, decided[:, place]] * np.sqrt(gains[k])
        return gains

    def _search(self, y: np.ndarray, no: float, known: Known) -> np.ndarray:
        no, antennas = max(no, _NOISE_FLOOR * np.mean(np.abs(y) ** 2), 1e-100), np.eye(self._spaces.shape[1])
        times, base, gains = (
            self._times,
            np.kron(no * np.eye(y.shape[1]), antennas),
            np.full(len(self._means), self._share),
        )
        if users := list(known):  # Filter them out, and model all that passes the filters.
            signals, gains[users] = np.stack([*known.values()], axis=2), 0
            filters = _filters(y, no, signals * np.sqrt(self._means[users]))
            passed = np.tensordot(filters, filters.conj(), (0, 0)) / len(y)
            y, left, times = filters @ y, filters @ signals, np.tensordot(times, passed, ((1, 2), (1, 3)))
            base = _sum(np.einsum("bsk,btk->kst", left, left.conj()) / len(y), self._spaces[users])
            base += np.kron(no * np.einsum("iaja->ij", passed), antennas)
        columns = y.reshape(len(y), len(base), -1).swapaxes(0, 1).reshape(len(base), -1)
        sample = columns @ columns.conj().T / columns.shape[1]
        return self._decide(sample, columns.shape[1], base, times, self._fit(sample, base, times, gains))

    def _fit(self, sample: np.ndarray, base: np.ndarray, times: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """Return about the most likely gains, as if they could be any numbers: multiplicative steps, with momentum."""
        (users, time, _), n, step = times.shape, self._spaces.shape[1], np.ones(len(gains))
        times, spaces = times.reshape(users, -1), self._spaces.reshape(users, -1)
        for _ in range(_FITS):
            total = (times.T @ (gains[:, None] * spaces)).reshape(time, time, n, n).swapaxes(1, 2)
            inverse = np.linalg.inv(base + total.reshape(base.shape))
            both = np.array([inverse @ sample @ inverse, inverse]).reshape(2, time, n, time, n).swapaxes(2, 3)
            seen, expected = (times @ both.conj().reshape(2, time**2, -1) * spaces).real.sum(axis=2)
            step = np.minimum(np.maximum(seen / expected * step**_MOMENTUM, 0.1), 10)
            gains = np.minimum(gains * step, self._levels[-1])
        return gains

    def _decide(
        self, sample: np.ndarray, count: int, base: np.ndarray, times: np.ndarray, gains: np.ndarray
    ) -> np.ndarray:
        """Weigh each candidate's silence against its possible gains, with the others at their mean gains."""
        order, found = strongest(gains * self._means, _CANDIDATES), np.zeros(len(gains))
        terms = {k: np.kron(times[k], self._spaces[k]) for k in order[np.argsort(gains[order])]}
        total = base + sum(gains[k] * term for k, term in terms.items())
        for sweep in range(_SWEEPS):
            for k, term in list(terms.items()):
                total = total - gains[k] * term
                values, vectors = linalg.eigh(term, total, check_finite=False)
                powers = (vectors.conj() * (sample @ vectors)).real.sum(axis=0)
                added = self._levels[:, None] * np.maximum(values, 0)
                scores = (
                    count * (added / (1 + added) @ powers - np.log1p(added).sum(axis=1)) + self._log_weights
                )
                weights = np.exp(scores - scores.max())
                odds = scores.max() + np.log(weights.sum()) + special.logit(self._share)
                level = weights @ self._levels / weights.sum()
                # The first sweeps are damped, since all users compete for the same power.
                gains[k] += (special.expit(odds) * level - gains[k]) * (0.5 if sweep < 2 else 1)
                total, found[k] = total + gains[k] * term, level * (odds > self._threshold)
                if sweep >= 2 and odds < min(self._threshold, 0) - 20:
                    del terms[k]
        return found


def _sum(times: np.ndarray, spaces: np.ndarray) -> np.ndarray:
    """Return the sum of the users' Kronecker products."""
    return np.tensordot(times, spaces, (0, 0)).swapaxes(1, 2).reshape(times.shape[1] * spaces.shape[1], -1)


def _filters(y: np.ndarray, no: float, known: np.ndarray) -> np.ndarray:
    """Return ``[blocks, T, T]``: the MMSE estimators of all but ``known [blocks, T, :]``, if that rest is white."""
    values, vectors = np.linalg.eigh(known @ known.conj().swapaxes(1, 2))
    values, adjoint, rest = np.maximum(values, 0), vectors.conj().swapaxes(1, 2), no
    powers = np.mean(np.abs(adjoint @ y) ** 2, axis=2)
    for _ in range(10):
        rest = max(no, rest * np.sum(powers / (values + rest) ** 2) / np.sum(1 / (values + rest)))
    return vectors * (rest / (values + rest))[:, None] @ adjoint
