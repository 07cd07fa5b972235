"""The check on each packet, with a mask and a scrambler for each user."""

import numpy as np
import tensorflow as tf
from sionna.phy.fec.crc import CRCEncoder

from ncsim.codes.base import Code


class PacketCheck:
    """A check of ``length`` bits from TS 38.212, 5.1, at the end of a packet; with 0, the code's own check alone.

    3GPP's checks pass the all-zero word, to which a decoder without a signal tends, so each user's is masked. A silent
    user's demapper may follow another user's valid codeword, so each user's codeword is scrambled.

    Attributes:
        scramblers: ``[K, n]``, the bits that are added to each user's codeword.
    """

    def __init__(self, code: Code, length: int, num_users: int) -> None:
        self._payload, self._dtype = code.k - length, code.rdtype
        # Unlike a Generator, this one draws the same in every version of NumPy.
        words = np.random.RandomState(0).randint(2, size=(num_users, length + code.n)).astype(np.int8)
        self._masks, self.scramblers = words[:, :length] | (np.arange(length) == 0), words[:, length:]
        with tf.init_scope():
            self._crc = length and CRCEncoder(f"CRC{length}{'A' * (length == 24)}", precision=code.precision)
            self.append(np.zeros((num_users, self._payload)))

    def append(self, payloads: tf.Tensor, users: np.ndarray | slice = slice(None)) -> tf.Tensor:
        """Return the packets ``[..., users, k]``, which end in their masked checks."""
        packets = tf.cast(payloads, self._dtype)
        masks = np.pad(self._masks[users], [(0, 0), (self._payload, 0)])
        return (self._crc(packets) + masks) % 2 if self._crc else packets

    def passes(self, packets: np.ndarray, users: np.ndarray) -> np.ndarray:
        """Return whether each of these users' packets has its check."""
        return np.all(np.asarray(self.append(packets[:, : self._payload], users)) == packets, axis=1)
