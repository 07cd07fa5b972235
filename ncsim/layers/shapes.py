"""Checks of shapes, and the way from any leading axes to rows and back."""

import warnings
from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from ncsim.layers.graphs import require_values
from ncsim.support import InputError


def require_shape(name: str, tensor: tf.Tensor, **axes: int) -> None:
    """Refuse ``tensor`` unless its last axes have these sizes."""
    sizes = list(axes.values())
    shape = tensor.shape
    if shape.rank is not None and not (
        shape.rank >= len(sizes) and shape[-len(sizes) :].is_compatible_with(sizes)
    ):
        wanted = ", ".join(f"{axis}={size}" for axis, size in axes.items())
        raise InputError(f"{name} must have shape [..., {wanted}], got {shape.as_list()}")


def broadcast_blocks(name: str, tensor: tf.Tensor, blocks: tf.Tensor, tail: list[int]) -> tf.Tensor:
    """Return ``tensor`` as ``[blocks, *tail]``, with a row for each leading index of ``blocks [..., :, :]``."""
    if tensor.shape.rank is not None and blocks.shape.rank is not None:
        given, wanted = tensor.shape[: tensor.shape.rank - len(tail)].as_list(), blocks.shape[:-2].as_list()
        if not _fits(given[::-1], wanted[::-1]):
            raise InputError(
                f"{name} must be given once, or once for each of the {wanted} blocks, got {given}"
            )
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


def _fits(given: Sequence[int | None], wanted: Sequence[int | None]) -> bool:
    """Return whether ``given`` may broadcast to the first axes of ``wanted``."""
    pairs = zip(given, wanted, strict=False)
    return len(given) <= len(wanted) and all(a in (1, None, b) or b is None for a, b in pairs)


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
    if len(given) >= len(wanted) or set(given) == {1} or not _fits(given, wanted):
        return no
    ones = np.ones(len(wanted) - len(given), np.int32)
    own, last = tf.shape(no), tf.shape(blocks)[len(ones) : -2]
    if not _fits(given[::-1], wanted[::-1]):
        return tf.reshape(no, tf.concat([own, ones], 0))
    warnings.warn(
        f"no has the shape {given} for {wanted} blocks. If both fit, it goes along the last of those axes, where "
        "Sionna would take the first: give it every axis, as in no[:, None] or no[None, :]",
        stacklevel=2,
    )
    # In a graph, sizes may be unknown until it runs.
    fits_last = tf.reduce_all(tf.equal(own, 1) | tf.equal(own, last))
    return tf.reshape(no, tf.where(fits_last, tf.concat([ones, own], 0), tf.concat([own, ones], 0)))
