"""Conversions between log probabilities and LLRs, and the splitting of a batch, in TensorFlow."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from ncsim.constellations.constellation import Constellation
from ncsim.kernels.model import LOG_ZERO

Tensors = dict[str, tf.Tensor]


def normalise(scores: tf.Tensor, constellation: Constellation) -> tf.Tensor:
    """Return ``scores [..., K, M]`` as log probabilities, with ``LOG_ZERO`` for padding and for log 0."""
    log_zero = tf.constant(LOG_ZERO, scores.dtype)
    masked = tf.where(constellation.point_mask, tf.maximum(scores, log_zero), log_zero)
    return tf.maximum(tf.nn.log_softmax(masked), log_zero)


def with_infinities(log_probabilities: tf.Tensor) -> tf.Tensor:
    """Replace ``LOG_ZERO`` by minus infinity."""
    return tf.where(
        log_probabilities < LOG_ZERO / 2, tf.constant(-np.inf, log_probabilities.dtype), log_probabilities
    )


def from_llr(llr: tf.Tensor, constellation: Constellation) -> tf.Tensor:
    """Return the log probabilities ``[..., K, M]`` of independent bits with these ``llr [..., K, B]``."""
    llr = tf.clip_by_value(llr, LOG_ZERO, -LOG_ZERO)
    ones = constellation.labels
    selector = np.concatenate([ones, (1 - ones) * constellation.bit_mask[:, None]], -1)
    each_bit = tf.math.log_sigmoid(tf.concat([llr, -llr], -1))
    summed = tf.einsum("...kb,kmb->...km", each_bit, tf.constant(selector, llr.dtype))
    found, mask = tf.maximum(summed, LOG_ZERO), constellation.point_mask
    return found if mask.all() else tf.where(mask, found, tf.constant(LOG_ZERO, llr.dtype))


def to_llr(log_probabilities: tf.Tensor, constellation: Constellation) -> tf.Tensor:
    """Return the LLRs ``[blocks, K, B]`` of ``log_probabilities [blocks, K, M]``."""
    users = []
    for user, num_bits in enumerate(constellation.user_bits):
        # Each round reads the leading bit and then sums it out.
        remaining, bits = log_probabilities[:, user, : 2**num_bits], []
        for bit in reversed(range(num_bits)):
            halves = tf.reshape(remaining, [-1, 2, 2**bit])
            totals = tf.reduce_logsumexp(halves, -1)
            bits.append(totals[:, 1] - totals[:, 0])
            remaining = tf.reduce_logsumexp(halves, 1)
        users.append(tf.pad(tf.stack(bits, -1), [[0, 0], [0, constellation.num_bits - num_bits]]))
    return tf.stack(users, 1)


def in_chunks(function: Callable[[Tensors], Tensors], inputs: Tensors, limit: int, run: int = 1) -> Tensors:
    """Apply ``function`` to at most ``limit`` rows of ``inputs`` at a time, in whole runs, and join the results."""
    first, limit = next(iter(inputs.values())), max(limit // run, 1) * run
    if first.shape[0] is not None and first.shape[0] <= limit:
        return function(inputs)
    if tf.executing_eagerly():
        starts = range(0, first.shape[0], limit)
        parts = [
            function({name: part[start : start + limit] for name, part in inputs.items()}) for start in starts
        ]
        return {name: tf.concat([part[name] for part in parts], 0) for name in parts[0]}

    # XLA needs chunks of one size, so the last one is filled with copies of the last row.
    count = tf.shape(first)[0]
    num_chunks = tf.maximum(-(-count // limit), 1)
    size = -(-count // (num_chunks * run)) * run
    rows = tf.reshape(tf.minimum(tf.range(num_chunks * size), count - 1), [num_chunks, size])
    specs = {name: tf.TensorSpec([None, *part.shape[1:]], part.dtype) for name, part in inputs.items()}
    traced = tf.function(function, input_signature=[specs])
    dtypes = {name: part.dtype for name, part in traced.get_concrete_function().structured_outputs.items()}
    chunks = {name: tf.gather(part, rows) for name, part in inputs.items()}
    stacked = tf.map_fn(traced, chunks, fn_output_signature=dtypes, parallel_iterations=1)
    return {name: tf.reshape(part, [-1, *part.shape[2:]])[:count] for name, part in stacked.items()}
