"""Sionna's turbo encoder, tabulated. Sionna's own steps through a packet bit by bit, which is slow to trace and to run.

Each of the two constituent encoders is linear, and answers an input bit with parity bits of period 7. So with a
packet cut into rows of 7 bits, a row's parity bits follow from that row and from the sum of the earlier ones.
"""

from functools import cache

import numpy as np
import tensorflow as tf
from sionna.phy.fec.interleaving import Turbo3GPPInterleaver
from sionna.phy.fec.turbo import TurboEncoder

_PERIOD = 7
_SHORTEST = 40


@cache
def _table() -> np.ndarray:
    """Return Sionna's codewords of the shortest packets with a single 1."""
    with tf.init_scope():
        encoder = TurboEncoder(constraint_length=4, terminate=True, precision="single")
        return encoder(tf.eye(_SHORTEST)).numpy()


@cache
def interleaving(k: int) -> np.ndarray:
    """Return the order in which the second encoder reads the bits."""
    with tf.init_scope():
        return Turbo3GPPInterleaver()(tf.range(k)[None])[0].numpy().astype(np.int64)


def encode(bits: tf.Tensor) -> tf.Tensor:
    """Return the codewords ``[packets, 3k + 12]`` of ``bits [packets, k]``."""
    k, table = bits.shape[1], _table()
    # What a row of bits adds to its own parity bits, and to those of each later row.
    own, later = (table[:_PERIOD, 1::3][:, first : first + _PERIOD].T for first in (0, _PERIOD))
    ending = table[-_PERIOD:, 3 * _SHORTEST :][:, :6].T
    padding = -k % _PERIOD  # Zeros in front leave an encoder at rest.
    # Packets go along the last axis, so that every step moves whole lines.
    lines = tf.transpose(tf.cast(tf.stop_gradient(bits), tf.float32))
    count, parity, tails = tf.shape(lines)[1], [], []
    for read in (lines, tf.gather(lines, interleaving(k))):
        rows = tf.reshape(tf.pad(read, [[padding, 0], [0, 0]]), [(k + padding) // _PERIOD, _PERIOD, count])
        sums = tf.cumsum(rows)
        parity.append(tf.reshape(later @ sums + (own - later) @ rows, [k + padding, count])[padding:])
        tails.append(ending @ sums[-1])
    whole = tf.concat([tf.reshape(tf.stack([lines, *parity], axis=1), [3 * k, count]), *tails], axis=0)
    return tf.cast(tf.transpose(tf.bitwise.bitwise_and(tf.cast(whole, tf.int32), 1)), bits.dtype)
