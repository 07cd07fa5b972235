"""The limits for the *load* of a stored curve: its sizes, statistics, packets and frame length."""

import base64
import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special

from ncsim import limits
from ncsim.campaign.describing.building import STATISTICS, build_correlation
from ncsim.campaign.describing.curves import MAX_STORED_NUMBERS, CurveInfo
from ncsim.catalog.channels import DEFAULT_CHANNEL
from ncsim.catalog.metrics import LOWEST_RATE
from ncsim.support import InputError, stopping

# Rates are interpolated as normal quantiles in this range, between points that are at most a step apart there.
_LOWEST, _HIGHEST, _STEP = -8.5, 5.5, 2.5


class Limit(NamedTuple):
    """A falling curve of packet error rates, and its dashes in a plot. That of capacity is upright."""

    label: str
    snr_db: np.ndarray
    rates: np.ndarray
    dashes: str

    def crossing(self, level: float) -> float:
        """Return the SNR in dB at a packet error rate; NaN beyond the curve."""
        return float(np.interp(-math.log(level), -np.log(self.rates), self.snr_db, math.nan, math.nan))


def limits_of(info: CurveInfo) -> list[Limit]:
    """Return the limits for a curve's load, or refuse it with the reason why they do not describe it."""
    settings = info.settings
    if (part := settings.get("link") or settings["channel"]) != DEFAULT_CHANNEL:
        raise InputError(f"they hold for ncsim's own Rayleigh block fading, and not for {part}")
    if info.traffic is not None:
        raise InputError(
            "they hold for users that all send at a fixed gain, and not with activity or shadowing"
        )
    if settings["draws"] > 1:
        raise InputError("they hold for one correlation, and not for a mean over draws of the angles")
    if not sum(info.packet_bits):
        raise InputError("they need packets, and these points carry no bits")
    if settings["correlation"] and not info.matrices:
        raise InputError(f"they need the matrices, which a run stores if K N^2 <= {MAX_STORED_NUMBERS}")
    if info.matrices:
        correlation = np.frombuffer(base64.b64decode(info.matrices), "<c8")
    else:
        correlation = build_correlation(settings["users"], **{key: settings[key] for key in STATISTICS})
    sizes = settings["antennas"], settings["coherence_time"], info.num_blocks, info.packet_bits
    return _limits(correlation.astype(complex).tobytes(), *sizes)


@functools.lru_cache(maxsize=32)
def _limits(packed: bytes, antennas: int, time: int, blocks: int, bits: tuple[int, ...]) -> list[Limit]:
    correlation = np.frombuffer(packed, complex).reshape(users := len(bits), antennas, antennas)
    spectra = np.maximum(np.linalg.eigvalsh(correlation), 0)

    def mean(own_blocks: int, bound: int) -> tuple[np.ndarray, np.ndarray]:
        """The users' mean rate, if each is alone in so many blocks, with a whole frame's energy."""
        shifts = 10 * np.log10(spectra[:, -1] * blocks / own_blocks)
        shapes = np.round(spectra / spectra[:, -1:], 6)
        curves = [_sphere(tuple(shapes[k]), time, own_blocks, bits[k], bound) for k in range(users)]
        snr = np.unique([*(x for (own, _), shift in zip(curves, shifts, strict=True) for x in own - shift)])
        each = [np.interp(snr + shift, *curve) for curve, shift in zip(curves, shifts, strict=True)]
        rates = special.ndtr(each).mean(axis=0)
        return snr[shown := (rates < 0.999) & (rates > LOWEST_RATE / 10)], rates[shown]

    found = [("Achievable by an ideal code on the sphere, users in turns", blocks // users, 0, "--")]
    found += [("Converse for blocks of equal energy, each user alone", blocks, 1, "-.")]
    snr = np.full(2, limits.known_channel(correlation, sum(bits) / blocks / time))
    return [
        *(Limit(label, *mean(own, bound), dashes) for label, own, bound, dashes in found if own),
        Limit("Capacity with a known channel; no bound at a finite length", snr, np.r_[1, LOWEST_RATE], ":"),
    ]


@functools.cache
def _sphere(spectrum: tuple[float, ...], time: int, blocks: int, k: int, bound: int) -> np.ndarray:
    """Return close SNRs, and a bound's normal quantiles there, for a strongest direction of gain 1."""

    @functools.cache
    def at(snr: float) -> float:
        stopping.checkpoint("Computing the limits.")
        rate = limits.sphere(snr, time, np.diag(spectrum), blocks, k)[bound]
        return np.clip(special.ndtri(rate), _LOWEST, _HIGHEST)

    def after(a: float, b: float) -> list[float]:
        close = b - a < 0.01 or at(a) - at(b) < (_STEP if b - a < 4 else 0.5)
        return [b] if close else after(a, (a + b) / 2) + after((a + b) / 2, b)

    snrs = after(-70, limits.MAX_SNR_DB - 1)
    inside = [snr for snr in snrs if _LOWEST < at(snr) < _HIGHEST]
    curve = interpolate.PchipInterpolator(inside, [*map(at, inside)])
    fine = np.interp(np.linspace(0, len(inside) - 1, 80), range(len(inside)), inside)
    return np.array([[*fine, fine[-1] + 0.01], [*curve(fine), at(snrs[-1])]])
