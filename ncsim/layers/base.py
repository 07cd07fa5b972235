"""The base of all layers: precision, plain Python arguments, and configs that survive saving."""

import functools
from collections.abc import Callable
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf
from sionna.phy import config as sionna_config

from ncsim import checks
from ncsim.checks import InputError
from ncsim.constellations.constellation import Constellation

FORMAT_VERSION = 1

#: A tensor, or anything that ``Layer.convert`` turns into one.
TensorLike = tf.types.experimental.TensorLike

serializable = keras.saving.register_keras_serializable(package="ncsim")


class Layer(keras.layers.Layer):
    """A Keras layer that computes in one of Sionna's two precisions.

    It takes Python numbers and NumPy arrays as arguments, and casts real and complex floats alike.

    Args:
        precision: ``"single"``, ``"double"``, or ``None`` for Sionna's ``config.precision``.
    """

    def __init__(self, precision: str | None = None, **kwargs: Any) -> None:
        precision = checks.choice(
            "precision", sionna_config.precision if precision is None else precision, ("single", "double")
        )
        if "dtype" in kwargs:
            raise InputError('set precision="single" or precision="double", not dtype')
        super().__init__(dtype="float32" if precision == "single" else "float64", autocast=False, **kwargs)
        self.precision = precision
        self.rdtype = tf.float32 if precision == "single" else tf.float64
        self.cdtype = tf.complex64 if precision == "single" else tf.complex128

    @tf.autograph.experimental.do_not_convert
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        keywords = {key: value if key == "training" else self.convert(value) for key, value in kwargs.items()}
        return super().__call__(*map(self.convert, args), **keywords)

    def build(self, input_shape: Any = None) -> None:
        """Do nothing: these layers know all their shapes from the start."""

    def convert(self, value: Any) -> Any:
        """Return ``value`` as a tensor, in this layer's precision if it is floating or complex."""
        if value is None or isinstance(value, keras.KerasTensor):
            return value
        if not tf.is_tensor(value) and not isinstance(value, keras.Variable):
            value = np.asarray(value)  # TensorFlow would round a Python float to single precision.
        tensor = tf.convert_to_tensor(value)
        if tensor.dtype.is_complex:
            return tf.cast(tensor, self.cdtype)
        return tf.cast(tensor, self.rdtype) if tensor.dtype.is_floating else tensor

    def arguments(self) -> dict[str, Any]:
        """Return the constructor's arguments, which ``get_config`` stores. Subclasses add their own."""
        return {"name": self.name, "trainable": self.trainable, "precision": self.precision}

    def get_config(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION} | {
            key: _encode(value) for key, value in self.arguments().items()
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        config = dict(config)
        version = config.pop("format_version", FORMAT_VERSION)
        if version > FORMAT_VERSION:
            raise InputError(
                f"this model has format version {version}, and this ncsim reads up to {FORMAT_VERSION}: upgrade ncsim"
            )
        return cls(**{key: _decode(value) for key, value in config.items()})


def graph_function(function: Callable[..., Any], *specs: tf.TensorSpec, **options: Any) -> Callable[..., Any]:
    """Return ``function`` as a graph for these arguments, traced once, on first use.

    A plain ``tf.function`` warns of retracing once a program has made a few layers of one class.
    """

    @functools.cache
    def trace() -> Any:
        with tf.init_scope():
            return tf.function(function, input_signature=specs, **options).get_concrete_function()

    return lambda *args: trace()(*args)


def in_xla() -> bool:
    """Return whether the caller is being traced for XLA."""
    return tf.__internal__.get_enclosing_xla_context() is not None


def require(condition: tf.Tensor, message: str) -> None:
    """Refuse input unless ``condition`` holds everywhere; in a graph, when it runs. XLA skips the check."""
    if in_xla():
        return
    if not tf.executing_eagerly():
        tf.debugging.Assert(tf.reduce_all(condition), [message])
    elif not np.all(condition):
        raise InputError(message)


def require_values(tensor: tf.Tensor, test: Callable[[Any], Any], message: str) -> None:
    """As ``require(test(tensor), message)``. Eagerly ``test`` gets a NumPy array, which is much quicker."""
    with np.errstate(invalid="ignore"):
        require(test(np.asarray(tensor) if tf.executing_eagerly() else tensor), message)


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
        pairs = zip(reversed(given), reversed(wanted), strict=False)
        if len(given) > len(wanted) or any(a not in (1, None, b) and b is not None for a, b in pairs):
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


def _shape(like: tf.Tensor, own_axes: int, tail: list[int]) -> Any:
    if like.shape.is_fully_defined():  # Spares an eager call several slow, tiny operations.
        return [*like.shape[:-own_axes], *tail] or np.zeros(0, np.int32)
    return tf.concat([tf.shape(like)[:-own_axes], tf.constant(tail, tf.int32)], 0)


def noise_variances(no: tf.Tensor, blocks: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
    """Check ``no``, a scalar or one value a block, and return it as ``[blocks]``."""
    if no.dtype.is_complex:
        raise InputError("the noise variance no must be real")
    no = tf.cast(no, dtype)
    require_values(
        no, lambda no: (no >= 0) & (no < np.inf), "the noise variance no must be finite and not negative"
    )
    return broadcast_blocks("no", no, blocks, [])


def _encode(value: Any) -> Any:
    if isinstance(value, Constellation):
        return {"users": [_encode(user) for user in value.users]}
    if isinstance(value, np.ndarray):
        return {"real": value.real.tolist(), "imag": value.imag.tolist()}
    return value  # Keras itself stores a layer, once even if several others hold it.


def _decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if "class_name" in value:
        return keras.saving.deserialize_keras_object(value)
    if set(value) == {"users"}:
        return Constellation([_decode(user) for user in value["users"]])
    if set(value) == {"real", "imag"}:
        return np.array(value["real"]) + 1j * np.array(value["imag"])
    return value
