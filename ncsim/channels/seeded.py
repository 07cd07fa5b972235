"""A layer that draws in its own way, made reproducible frame by frame."""

import contextlib
import copy
import random
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from keras.src.random.seed_generator import global_seed_generator
from numpy.typing import ArrayLike
from sionna.phy import Block, config

from ncsim.channels.base import Channel
from ncsim.layers.base import serializable
from ncsim.layers.graphs import needs_python, require_values
from ncsim.layers.random import RandomLayer
from ncsim.layers.weights import held
from ncsim.support import InputError

_GENERATORS = (
    np.random.Generator,
    np.random.RandomState,
    tf.random.Generator,
    keras.random.SeedGenerator,
    RandomLayer,
)


@serializable
class SeededChannel(Channel):
    """Runs a Keras layer or a Sionna ``Block`` from ``(x, no)`` to ``y`` on one frame at a time, seeded anew.

    It seeds the generators that the layer holds, and Sionna's, NumPy's and Python's global ones, whose states
    it puts back. If that does not fix the draws, it also sets the global seeds of TensorFlow and Keras, which
    is slow and cannot be undone.

    Args:
        layer: gets ``x [1, blocks, K, T]``, and adds the noise itself.
        correlation, **kwargs: see ``Channel``.
    """

    _in_config = ("layer",)

    def __init__(self, layer: keras.layers.Layer | Block, correlation: ArrayLike, **kwargs: Any) -> None:
        super().__init__(correlation, **kwargs)
        self.layer = layer
        self._seeds_tensorflow: bool | None = None

    def _receive(self, symbols: tf.Tensor, no: tf.Tensor, seeds: tf.Tensor) -> tf.Tensor:
        if tf.executing_eagerly():
            return self._each_frame(symbols, no, seeds)
        needs_python(type(self).__name__, "export the receiver alone")
        y = tf.py_function(self._each_frame, [symbols, no, seeds], self.cdtype)
        return tf.ensure_shape(y, [None, symbols.shape[-1], self.correlation.shape[1]])

    def _each_frame(self, symbols: tf.Tensor, no: tf.Tensor, seeds: tf.Tensor) -> tf.Tensor:
        frames = list(
            zip(tf.split(symbols, len(seeds)), tf.split(no, len(seeds)), seeds.numpy(), strict=True)
        )
        with _states_kept(), generators_kept(self.layer):
            if self._seeds_tensorflow is None:
                self._seeds_tensorflow = not np.array_equal(self._frame(*frames[0]), self._frame(*frames[0]))
            return tf.concat([self._frame(*frame) for frame in frames], 0)

    def _frame(self, x: tf.Tensor, no: tf.Tensor, seed: np.ndarray) -> tf.Tensor:
        rng = np.random.default_rng(seed.astype(np.uint64))
        if self._seeds_tensorflow:
            keras.utils.set_random_seed(int(rng.integers(2**31)))
            _reseed(
                global_seed_generator(), int(rng.integers(2**63))
            )  # Older versions of Keras leave it out.
        config.seed = rng.integers(2**63)
        random.seed(int(rng.integers(2**63)))
        np.random.seed(rng.integers(2**32, size=4))  # noqa: NPY002
        for generator in held(self.layer, _GENERATORS):
            _reseed(generator, int(rng.integers(2**63)))
        shared = np.all(no == no[0])
        y = through(self.layer, x[None], no[0] if shared else no[None], self.correlation.shape[1])
        return tf.cast(y[0], self.cdtype)


def through(layer: keras.layers.Layer | Block, x: tf.Tensor, no: tf.Tensor, num_rx_ant: int) -> tf.Tensor:
    """Return ``layer(x, no)``, or refuse it unless it can be the received blocks."""
    y, name = layer(x, no), type(layer).__name__
    wanted = x.shape[:-2].concatenate([x.shape[-1], num_rx_ant])
    if not hasattr(y, "shape") or not wanted.is_compatible_with(y.shape):
        found = list(y.shape) if hasattr(y, "shape") else f"a {type(y).__name__}"
        raise InputError(
            f"the channel {name} must return y [frames, blocks, T, N] = {wanted.as_list()}, got {found}"
        )
    y = tf.convert_to_tensor(y)
    require_values(y, lambda y: y - y == 0, f"the channel {name} returned NaN or infinity")
    return y


def _reseed(generator: Any, seed: int) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(seed).state
    elif isinstance(generator, np.random.RandomState):
        generator.seed(divmod(seed, 2**32))
    elif isinstance(generator, tf.random.Generator):
        generator.reset_from_seed(seed)
    elif isinstance(generator, RandomLayer):
        generator.restart(seed)
    else:
        generator.state.assign([seed % 2**31, seed >> 33])


@contextlib.contextmanager
def generators_kept(owner: object) -> Iterator[None]:
    """Put the generators that ``owner`` holds back to where they are now."""
    with contextlib.ExitStack() as undo:
        for generator in held(owner, _GENERATORS):
            if isinstance(generator, np.random.Generator):
                undo.callback(setattr, generator.bit_generator, "state", generator.bit_generator.state)
            elif isinstance(generator, np.random.RandomState):
                undo.callback(generator.set_state, generator.get_state())
            elif isinstance(generator, RandomLayer):
                undo.callback(generator.restart, generator.seed, generator._drawn.numpy())
            else:
                undo.callback(generator.state.assign, generator.state.numpy())
        yield


@contextlib.contextmanager
def _states_kept() -> Iterator[None]:
    python, numpy = random.getstate(), np.random.get_state()  # noqa: NPY002
    sionna = {"_seed": config.seed, "_np_rng": config.np_rng, "_py_rng": copy.copy(config.py_rng)}
    state = config.tf_rng.state.numpy()
    try:
        yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)  # noqa: NPY002
        vars(config).update(sionna)
        config.tf_rng.reset(state)
