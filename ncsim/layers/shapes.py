"""The way from any leading axes to rows and back."""

import numpy as np
import tensorflow as tf

from ncsim.layers.graphs import require_values
from ncsim.support import InputError
from ncsim.support.shapes import fits, may_go_first, require_broadcast


def broadcast_blocks(name: str, tensor: tf.Tensor, blocks: tf.Tensor, tail: list[int]) -> tf.Tensor:
    """Return ``tensor`` as ``[blocks, *tail]``, with a row for each leading index of ``blocks [..., :, :]``."""
    if tensor.shape.rank is not None and blocks.shape.rank is not None:
        require_broadcast(name, tensor.shape[: tensor.shape.rank - len(tail)], blocks.shape[:-2])
    return tf.reshape(tf.broadcast_to(tensor, _shape(blocks, 2, tail)), [-1, *tail])


def unflatten(rows: tf.Tensor, like: tf.Tensor, own_axes: int = 2) -> tf.Tensor:
    """Turn the first axis of ``rows`` into the axes of ``like``, less the last ``own_axes`` of those."""
    tail = rows.shape[1:].as_list()
    shaped = tf.reshape(rows, _shape(like, own_axes, tail))
    shaped.set_shape(like.shape[:-own_axes].concatenate(tail))
    return shaped


def _shape(like: tf.Tensor, own_axes: int, tail: list[int]) -> tf.Tensor | list[int] | np.ndarray:
    if like.shape.is_fully_defined():  # Spares an eager call several slow, tiny operations.
        return [*like.shape[:-own_axes], *tail] or np.zeros(0, np.int32)
    return tf.concat([tf.shape(like)[:-own_axes], tf.constant(tail, tf.int32)], 0)


def noise_variances(no: tf.Tensor, blocks: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
    """Check ``no``, and return it as ``[blocks]``, with a value for each leading index of ``blocks [..., :, :]``."""
    if no.dtype.is_complex:
        raise InputError("the noise variance no must be real")
    no = tf.cast(no, dtype)
    require_values(
        no, lambda no: (no >= 0) & (no < np.inf), "the noise variance no must be finite and not negative"
    )
    return broadcast_blocks("no", _aligned(no, blocks), blocks, [])


def _aligned(no: tf.Tensor, blocks: tf.Tensor) -> tf.Tensor:
    """Put ``no`` along the last leading axes, as NumPy does; along the first, as Sionna does, if that alone fits."""
    if not no.shape.rank or blocks.shape.rank is None:
        return no
    given, wanted = no.shape.as_list(), blocks.shape[:-2].as_list()
    if not may_go_first(given, wanted):
        return no
    ones = np.ones(len(wanted) - len(given), np.int32)
    own, last = tf.shape(no), tf.shape(blocks)[len(ones) : -2]
    if not fits(given[::-1], wanted[::-1]):
        return tf.reshape(no, tf.concat([own, ones], 0))
    # In a graph, sizes may be unknown until it runs.
    fits_last = tf.reduce_all(tf.equal(own, 1) | tf.equal(own, last))
    return tf.reshape(no, tf.where(fits_last, tf.concat([ones, own], 0), tf.concat([own, ones], 0)))
