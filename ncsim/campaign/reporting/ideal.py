"""An ideal code's packet error rate, from sums over frames. The exponents and the bins are part of a folder's format.

Where blocks are independent, the sums are histograms of their information densities, whose convolution reaches rare
errors. Elsewhere they are each frame's own chance to fail.
"""

import functools
import math

import numpy as np
from scipy import special

from ncsim import limits
from ncsim.campaign.describing.curves import CurveInfo
from ncsim.campaign.reporting import statistics
from ncsim.campaign.reporting.tally import Moments

EXPONENTS = np.array([1 / 64, 1 / 16, 0.15, 0.3, 0.45, 0.6, 0.72, 0.85, 1, 1.25, 1.75, 3])
# The decoder allows any block to be nonsense, with the chance exp(_FLOOR), which holds its density above this. Else the
# rare block in which a demapper is certain and wrong would decide the low rates, and no short run would show it.
_FLOOR = -20.0
_BINS, _TILTS = 32, np.geomspace(1e-4, 1, 40)


def failures(info: CurveInfo, densities: np.ndarray) -> np.ndarray:
    """``[F, K, blocks, exponents]`` to ``[F, K, exponents]``."""
    sums = np.maximum(densities, _FLOOR).sum(axis=2)
    return np.exp(np.minimum(limits.threshold(info.num_blocks, info.packet_bits[0]) - sums, 0))


def histograms(info: CurveInfo, densities: np.ndarray) -> np.ndarray:
    """``[F, K, blocks, exponents]`` to ``[F, K, exponents, bins]``. Two bins share a block, which keeps its mean."""
    place = np.interp(densities.swapaxes(2, 3), _bins(*_sizes(info)), np.arange(_BINS))
    below, rows = np.minimum(place.astype(int), _BINS - 2), place[..., 0].size
    first, share = _BINS * np.arange(rows).reshape(*place.shape[:-1], 1) + below, (place - below).ravel()
    counts = np.bincount(np.r_[first.ravel(), first.ravel() + 1], np.r_[1 - share, share], rows * _BINS)
    return counts.reshape(*place.shape[:-1], _BINS)


def estimate(info: CurveInfo, sums: Moments, frames: int) -> tuple[float, float, float]:
    """Return one user's rate at its best exponent, and the ends of its interval."""
    if np.ndim(sums.total) == 2:
        return _convolved(np.array(sums.total).tobytes(), *_sizes(info))
    best = int(np.argmin(sums.total))
    chosen = Moments(*(each[best] for each in vars(sums).values()))
    # Where no frame came near failing, their mean says nothing of the rare ones that do: it counts as no errors.
    chosen = chosen if chosen.total > 0.01 else Moments()
    return chosen.total / frames, *statistics.error_interval(chosen, frames, 1)


def _sizes(info: CurveInfo) -> tuple[int, int, int]:
    return info.num_blocks, info.packet_bits[0], info.scenario["user_bits"]


def _bins(blocks: int, k: int, bits: int) -> np.ndarray:
    """The bins are densest near the mean that a packet needs."""
    needed, most = k / blocks * math.log(2), bits * math.log(2)
    scale = math.sqrt(needed * max(1 - needed / most, 0.05))
    lowest, highest = np.arcsinh((np.array([_FLOOR, most]) - needed) / scale)
    return needed + scale * np.sinh(np.linspace(lowest, highest, _BINS))


@functools.lru_cache(maxsize=1024)
def _convolved(packed: bytes, blocks: int, k: int, bits: int) -> tuple[float, float, float]:
    counts, bins = np.frombuffer(packed).reshape(-1, _BINS), _bins(blocks, k, bits)
    # Chernoff's bound picks the exponent, and the tilt under which blocks decide the result.
    logs = special.logsumexp(-_TILTS[:, None] * bins, b=(counts / counts[0].sum())[:, None], axis=2)
    best, tilt = np.unravel_index(np.argmin(blocks * logs + _TILTS * k * math.log(2)), logs.shape)
    rate = limits.packet_error(bins, blocks, k, seen := counts[best])

    def end(counts: np.ndarray, side: int) -> float:
        """To first order, an error in the mean of ``exp(-t i)`` acts as a shift of all densities."""
        t, total = _TILTS[tilt], counts.sum()
        tilted = special.softmax(-t * bins[counts > 0] + np.log(counts[counts > 0]))
        variance = max(total * np.sum(tilted**2 / counts[counts > 0]) - 1, 0) / max(total - 1, 1e-9)
        shift = special.stdtrit(max(total - 1, 1), 1 - statistics.TAIL) * math.sqrt(variance) / t
        return limits.packet_error(bins - side * shift, blocks, k, counts)

    # As for counted errors, the upper end allows for what has not been seen: a block that carries nothing.
    unseen = np.array([np.interp(0, bins, unit) for unit in np.eye(_BINS)])
    return rate, min(end(seen, -1), rate), max(end(seen + unseen, 1), end(seen, 1), rate)
