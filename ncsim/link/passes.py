"""Iterative detection and decoding: the decoder's extrinsic LLRs go back to the demapper as priors."""

from collections.abc import Callable

import tensorflow as tf

from ncsim.codes.base import Code
from ncsim.support.overrides import overrides

# A frame leaves the loop once the decoder expects fewer bit errors than this in it.
CONVERGED_ERRORS = 1e-3


def decode_in_passes(
    code: Code, llr: tf.Tensor, detect_again: Callable[[tf.Tensor, tf.Tensor], tf.Tensor], num_passes: int
) -> tuple[tf.Tensor, tf.Tensor | None]:
    """Return the information bits' LLRs ``[F, K, k]`` and the code's verdicts, from the first ``llr [F, K, n]``.

    ``detect_again(frames, prior)`` gives the demapper's extrinsic LLRs for the frames with those numbers.
    """
    if num_passes == 1:
        return code.decode_checked(llr)

    # A decode of the user's has the last word, on each frame's last LLRs. ncsim's would only repeat the posteriors.
    own = overrides(code, "decode", "decode_checked")
    latest, extrinsic = code.decode_soft(llr)
    kept, active = llr if own else latest, tf.range(tf.shape(llr)[0])
    for _ in range(1, num_passes):
        doubtful = tf.reduce_sum(tf.sigmoid(-tf.abs(latest)), [1, 2]) > CONVERGED_ERRORS
        active = tf.boolean_mask(active, doubtful)
        if tf.executing_eagerly() and not len(active):
            break
        llr = detect_again(active, tf.boolean_mask(extrinsic, doubtful))
        latest, extrinsic = code.decode_soft(llr)
        kept = tf.tensor_scatter_nd_update(kept, active[:, None], llr if own else latest)
    return code.decode_checked(kept) if own else (kept, None)
