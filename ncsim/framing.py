"""How packets fill a frame of fading blocks, and the SNR conventions that follow. Loads no TensorFlow."""

import math
from typing import Any, TypeVar

from ncsim import checks
from ncsim.checks import InputError
from ncsim.constellations.constellation import Constellation

Values = TypeVar("Values", bound=Any)  # A number, an array or a tensor.

CODES = ("turbo", "ldpc", "none")
DECODERS = ("sionna", "compiled")
UNCODED_BLOCKS = 100
MAX_PASSES = 20
MIN_SNR_DB = -100.0
MAX_SNR_DB = 200.0

# The packet lengths of 3GPP TS 36.212, Table 5.1.3-3.
TURBO_LENGTHS = (*range(40, 512, 8), *range(512, 1024, 16), *range(1024, 2048, 32), *range(2048, 6145, 64))


def turbo_length(k: int, n: int | None = None) -> int:
    """Return the length of LTE's turbo codeword for ``k`` bits, or refuse a length outside its table."""
    if checks.integer("the turbo code's packet length k", k, 40, 6144) not in TURBO_LENGTHS:
        below = max(length for length in TURBO_LENGTHS if length < k)
        above = min(length for length in TURBO_LENGTHS if length > k)
        raise InputError(f"LTE's turbo code has no packet length k={k}: the nearest are {below} and {above}")
    if n not in (None, 3 * k + 12):
        raise InputError(f"the turbo code's length is fixed at n = 3k + 12 = {3 * k + 12}, got n={n}")
    return 3 * int(k) + 12


def ldpc_length(k: int, n: int | None = None) -> int:
    """Return the 5G LDPC codeword length ``n`` (3k by default), or refuse one that Sionna's code lacks."""
    k = checks.integer("the LDPC code's packet length k", k, 12, 8448)
    # Sionna repeats no bits: base graph 2 (up to 3824 bits) goes down to rate 1/5, base graph 1 to 1/3.
    longest = 5 * k if k <= 3824 else 3 * k
    name = f"the LDPC codeword length n for k={k}"
    return checks.integer(name, 3 * k if n is None else n, math.ceil(k * 1024 / 948), longest)


class Framing:
    """The layout of a frame: one packet from every user.

    Attributes:
        num_blocks: the fading blocks of a frame.
        packet_bits: the information bits of each user's packet; zeros if the points carry no bits.
        coded_bits: the length of a codeword before padding; ``None`` without a code.
    """

    def __init__(
        self, constellation: Constellation, code: str = "turbo", k: int = 1008, n: int | None = None
    ) -> None:
        self.constellation = constellation
        self.coded_bits: int | None = None
        if checks.choice("code", code, CODES) == "none":
            self.num_blocks = UNCODED_BLOCKS
            user_bits = (
                constellation.user_bits if constellation.has_labels else (0,) * constellation.num_users
            )
            self.packet_bits = tuple(UNCODED_BLOCKS * bits for bits in user_bits)
            return
        if len(set(constellation.user_bits)) > 1:
            raise InputError(
                f"a coded link needs the same constellation size for all users, got {constellation.sizes}: "
                "run users of different sizes uncoded"
            )
        self.coded_bits = turbo_length(k, n) if code == "turbo" else ldpc_length(k, n)
        self.num_blocks = math.ceil(self.coded_bits / constellation.num_bits)
        self.packet_bits = (int(k),) * constellation.num_users

    def snr_to_no(self, snr_db: Values) -> Values:
        """Return the noise variance ``1 / (T * SNR)``."""
        return 10.0 ** (-snr_db / 10) / self.constellation.coherence_time

    def snr_to_ebno(self, snr_db: Values) -> Values:
        """Return Eb/N0 in dB: all the energy sent, tail and padding included, for each information bit."""
        return snr_db + self._offset_db()

    def ebno_to_snr(self, ebno_db: Values) -> Values:
        """Return the SNR in dB of a user of unit gain."""
        return ebno_db - self._offset_db()

    def _offset_db(self) -> float:
        # Points without labels still carry log2(M) bits a block; users of unequal sizes share their mean.
        sizes = self.constellation.sizes
        bits = sum(self.packet_bits) or self.num_blocks * sum(map(math.log2, sizes))
        return 10 * math.log10(self.constellation.coherence_time * self.num_blocks * len(sizes) / bits)
