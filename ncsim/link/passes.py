"""Iterative detection and decoding: the decoder's extrinsic LLRs go back to the demapper as priors."""

from collections.abc import Callable

import tensorflow as tf

from ncsim.codes.base import Code

# A frame leaves the loop once the decoder expects fewer bit errors than this in it.
_CONVERGED_ERRORS = 1e-3


def decode_in_passes(
    code: Code, llr: tf.Tensor, detect_again: Callable[[tf.Tensor, tf.Tensor], tf.Tensor], num_passes: int
) -> tf.Tensor:
    """Return the information bits' LLRs ``[F, K, k]``, from the codewords' first ``llr [F, K, n]``.

    ``detect_again(frames, prior)`` gives the demapper's extrinsic LLRs for the frames with those numbers.
    """
    if num_passes == 1:
        return code.decode(llr)

    def decode(llr: tf.Tensor) -> tuple[tf.Tensor, ...]:
        posteriors, extrinsic = code.decode_soft(llr)
        return code.decode(llr) if decides_apart(code) else posteriors, posteriors, extrinsic

    decoded, latest, extrinsic = decode(llr)
    active = tf.range(tf.shape(llr)[0])
    for _ in range(1, num_passes):
        doubtful = tf.reduce_sum(tf.sigmoid(-tf.abs(latest)), [1, 2]) > _CONVERGED_ERRORS
        active = tf.boolean_mask(active, doubtful)
        if tf.executing_eagerly() and not len(active):
            break
        decided, latest, extrinsic = decode(detect_again(active, tf.boolean_mask(extrinsic, doubtful)))
        decoded = tf.tensor_scatter_nd_update(decoded, active[:, None], decided)
    return decoded


def decides_apart(code: Code) -> bool:
    """Return whether a subclass has overridden ``decode``, and only inherits ``decode_soft``."""
    last = next(vars(cls) for cls in type(code).__mro__ if {"decode", "decode_soft"} & vars(cls).keys())
    return "decode_soft" not in last
