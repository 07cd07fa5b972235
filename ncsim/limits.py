"""What an ideal code reaches, and what no code can, in NumPy and SciPy.

A *density* is the information density of one block, in nats. A packet's is the sum over its blocks.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, optimize, special

from ncsim.fading.correlation import as_correlation, square_roots
from ncsim.support import InputError, checks

_MAX_LENGTH = 10**6
#: The highest SNR of the strongest direction. Beyond it, rounding spoils the weak ones.
MAX_SNR_DB = 100
_SAMPLES, _MAX_NUMBERS, _RARE, _EXPONENTS = 2**12, 2**23, 10, (1.0, 0.8, 0.6)
# The grid of a sum has this many steps to a block's standard deviation, and spans this many of its own to either side.
_STEPS, _REACH, _MAX_GRID = 24, 10, 2**20


def packet_error(densities: ArrayLike, num_blocks: int, k: int, weights: ArrayLike | None = None) -> float:
    """Return the packet error rate that a random code reaches on independent blocks: the RCUs bound.

    It convolves the samples' own law, so a few thousand of them reach 1e-9 if a packet has ten blocks or more.

    Args:
        densities: samples of one block's information density, in nats, in any shape.
        num_blocks, k: the blocks and the information bits of a packet.
        weights: how often each sample occurred, if they are a histogram's.
    """
    values = checks.array(densities).ravel()
    counts = np.ones(values.size) if weights is None else checks.array(weights).ravel()
    if not (values.size and np.isrealobj(values) and np.isfinite(values).all()):
        raise InputError("densities must be one or more finite real numbers")
    usable = counts.size == values.size and np.isrealobj(counts) and counts.min() >= 0
    if not (usable and 0 < counts.sum() < np.inf):
        raise InputError("weights must give each density a count of 0 or more, and not all of them 0")
    values, counts, level = values[counts > 0].astype(float), counts[counts > 0], threshold(num_blocks, k)
    sums, log_p = _law_of_sum(values, counts / counts.sum(), num_blocks, level)
    return min(float(np.exp(log_p - np.maximum(sums - level, 0)).sum()), 1.0)


def sphere(
    snr_db: ArrayLike, coherence_time: int, correlation: ArrayLike, num_blocks: int, k: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return two packet error rates of one user in Rayleigh block fading, ``(achievable, converse)``, at each SNR.

    Some code whose points spread evenly over the sphere reaches the first. No code whose blocks all have the same
    energy gets under the second, although one that sends in bursts may. Both come from fixed random draws, which
    hold no very deep fade: under ``(10 / draws) ** num_blocks``, the first stays at that rate and the second is 0.

    Args:
        snr_db: one SNR, or an array of them.
        coherence_time: T.
        correlation: ``[N, N]``, with the user's gain.
        num_blocks, k: the blocks and the information bits of a packet.
    """
    time = checks.integer("coherence_time", coherence_time, 2, checks.MAX_COHERENCE_TIME)
    if (matrix := checks.complex_array("correlation", correlation)).ndim != 2:
        raise InputError(f"correlation must be one user's [N, N], got shape {list(matrix.shape)}")
    gains, snrs = np.linalg.eigvalsh(as_correlation(matrix[None])[0]), checks.array(snr_db)
    gains, top = gains[gains > 1e-14 * gains.max()], MAX_SNR_DB - 10 * math.log10(gains.max())
    draws, found = _normal(time, len(gains)), []
    least = (_RARE / len(draws)) ** checks.integer("num_blocks", num_blocks, 1, _MAX_LENGTH)
    for snr in snrs.ravel().tolist():
        # By symmetry the user sends the first unit vector, so only the first row of a block holds the signal.
        signal = time * gains * 10 ** (checks.number("snr_db", snr, top - 300, top) / 10)
        z = draws * np.sqrt([signal, *[signal / (1 + signal)] * (time - 1)])
        own, z = np.sum(np.abs(z[:, 0]) ** 2, axis=1), z if time < len(gains) else z.swapaxes(1, 2)
        values = np.linalg.eigvalsh(z @ z.conj().swapaxes(1, 2))
        densities = [s * own - _log_mean_on_sphere(s * values, time) for s in _EXPONENTS]
        achievable = max(min(packet_error(each, num_blocks, k) for each in densities), least)
        converse = _converse(densities[0], num_blocks, k)
        found.append([achievable, min(converse, achievable) * (converse > least)])
    both = np.reshape(found, (*snrs.shape, 2))
    return both[..., 0][()], both[..., 1][()]


def known_channel(correlation: ArrayLike, rate: float) -> float:
    """Return the SNR in dB at which the sum capacity is ``rate`` bits a channel use, if the receiver knows the channel.

    ``correlation`` is ``[K, N, N]``. Capacity is for packets without end, and so no bound at a finite length.
    """
    roots, rate = square_roots(as_correlation(correlation)), checks.number("rate", rate, 1e-12)
    h = roots @ _normal(*roots.shape[:2]).transpose(1, 2, 0)
    gains = np.linalg.svd(h.transpose(2, 0, 1), compute_uv=False) ** 2
    top = MAX_SNR_DB - 10 * math.log10(gains[:, 0].mean())

    def excess(snr_db: float) -> float:
        return np.log1p(10 ** (snr_db / 10) * gains).sum(axis=1).mean() / math.log(2) - rate

    if excess(top) < 0:
        raise InputError(f"a rate of {rate:g} bits a channel use needs an SNR of over {top:.0f} dB")
    return optimize.brentq(excess, top - 300, top)


def threshold(num_blocks: int, k: int) -> float:
    """Return ``log(2^k - 1)``, the density that a packet needs, or refuse these lengths."""
    checks.integer("num_blocks", num_blocks, 1, _MAX_LENGTH)
    return checks.integer("k", k, 1, _MAX_LENGTH) * math.log(2) + math.log1p(-(0.5**k))


def _normal(*shape: int) -> np.ndarray:
    """Return ``[samples, *shape]`` of CN(0, 1). The energies are stratified, which removes most of the means' noise."""
    rng, count = np.random.default_rng(0), min(_SAMPLES, _MAX_NUMBERS // math.prod(shape))
    edges = special.entr(np.linspace(0, 1, count + 1))
    energies = np.broadcast_to(1 + count * np.diff(edges), (*shape, count))  # The mean of each stratum.
    draws = np.sqrt(rng.permuted(energies, axis=-1)) * np.exp(2j * np.pi * rng.random(energies.shape))
    return np.moveaxis(draws, -1, 0)


def _log_mean_on_sphere(values: np.ndarray, time: int) -> np.ndarray:
    """Return ``log E exp(x^H A x)`` for x on the unit sphere of C^T, from A's largest eigenvalues in rising order.

    That mean is ``(T - 1)!`` times Cauchy's integral of ``exp(z) / prod(z - value)``, which repeated values do not
    trouble. The path is a parabola through the saddle, on which the midpoint rule converges geometrically.
    """
    gaps = (values[:, -1:] - np.pad(values, [(0, 0), (time - values.shape[1], 0)])).T[..., None]
    saddle, step = np.full((len(values), 1), float(time)), 0.32
    for _ in range(4):
        saddle = np.sum(saddle / (saddle + gaps), axis=0)
    root = np.sqrt(saddle) + 1j * step * np.arange(0.5, 22)
    offsets, product = root**2 - saddle, 1
    for gap in gaps:
        product = product * (1 + offsets * (1 / (saddle + gap)))
    integral = 2 * step / np.pi * np.sum((root * np.exp(offsets) / product).real, axis=1)
    at_saddle = (saddle - np.log(saddle + gaps).sum(axis=0))[:, 0]
    return values[:, -1] + at_saddle + np.log(integral) + math.lgamma(time)


def _law_of_sum(values: np.ndarray, p: np.ndarray, count: int, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a rising grid, and the log probabilities there of the sum of ``count`` draws from ``values``.

    The law is tilted by ``exp(-t value)``, with t in [0, 1], until the sum's mean is ``level``. So the transforms'
    rounding is small beside the probabilities near that level, however small those are.
    """

    def excess(t: float) -> float:
        return count * special.softmax(np.log(p) - t * values) @ values - level

    t = 0.0 if excess(0) <= 0 else 1.0 if excess(1) >= 0 else optimize.brentq(excess, 0, 1, xtol=1e-9)
    log_mean = special.logsumexp(-t * values, b=p)
    tilted = np.exp(np.log(p) - t * values - log_mean)
    gaps = (values - (mean := tilted @ values)) * (tilted > 1e-16)
    deviation = math.sqrt(tilted @ gaps**2)
    reach = _REACH * math.sqrt(count) * deviation + 4 * np.abs(gaps).max()
    step = max(deviation / _STEPS, 2 * reach / _MAX_GRID, 1e-9)
    size = fft.next_fast_len(int(2 * reach / step) + 4, real=True)
    below, share = np.divmod(gaps / step, 1)
    one = np.bincount(
        (np.r_[below, below + 1] % size).astype(int), np.r_[tilted * (1 - share), tilted * share], size
    )
    law = fft.fftshift(fft.irfft(fft.rfft(one) ** count, size))
    sums = count * mean + step * (np.arange(size) - size // 2)
    return sums, np.log(np.maximum(law, 1e-300)) + count * log_mean + t * sums


def _converse(densities: np.ndarray, num_blocks: int, k: int) -> float:
    """Return ``P[sum <= g]``, where ``E[exp(-sum); sum > g] = 2^-k``; 0 if the samples hold no such g."""
    nats = k * math.log(2)
    sums, log_p = _law_of_sum(densities, np.full(len(densities), 1 / len(densities)), num_blocks, nats)
    logs = np.logaddexp.accumulate([(log_p + nats - sums)[::-1], log_p], axis=1)
    above, below = np.exp(np.minimum(logs, 100))
    return min(float(np.interp(-1, -above[::-1][1:], below[:-1], left=0)), 1.0)
