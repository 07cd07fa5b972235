"""How packets fill a frame of fading blocks, and the SNR conventions that follow. Loads no TensorFlow."""

import math
from typing import Any, TypeVar

from ncsim.constellations.constellation import Constellation
from ncsim.support import InputError

Values = TypeVar("Values", bound=Any)  # A number, an array or a tensor.

UNCODED_BLOCKS = 100
MAX_PASSES = 20
MIN_EXTRINSIC_SCALE, MAX_EXTRINSIC_SCALE = 0.01, 4.0
# The limit on a decoder's input. Sionna's turbo decoder fails silently (BER 0.5) on LLRs near 100.
MAX_LLR = 20.0
MAX_NOISE_ERROR_DB = 60.0
MIN_SNR_DB = -100.0
MAX_SNR_DB = 200.0


class Framing:
    """The layout of a frame: one packet from every user, under a code of these lengths or none.

    Attributes:
        num_blocks: the fading blocks of a frame.
        packet_bits: the information bits of each user's packet, less its check; zeros if the points carry no bits.
        coded_bits: the length of a codeword before padding; ``None`` without a code.
    """

    def __init__(self, constellation: Constellation, k: int | None = None, n: int | None = None) -> None:
        self.constellation = constellation
        self.coded_bits = n
        if k is None or n is None:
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
        self.num_blocks = math.ceil(n / constellation.num_bits)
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
