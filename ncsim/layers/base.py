"""The base of all layers: precision, and plain Python arguments."""

import inspect
from typing import Any, TypeAlias

import keras
import numpy as np
import tensorflow as tf
from sionna.phy import config as sionna_config

from ncsim.layers.configs import Configured
from ncsim.layers.weights import KeepsWeights
from ncsim.support import InputError, checks
from ncsim.support.forks import refuse_forked
from ncsim.support.overrides import overrides

#: A tensor, or anything that ``Layer.convert`` turns into one.
TensorLike: TypeAlias = tf.types.experimental.TensorLike

serializable = keras.saving.register_keras_serializable(package="ncsim")


class Layer(Configured, KeepsWeights):
    """A Keras layer that computes in one of Sionna's two precisions.

    It takes Python numbers and NumPy arrays as arguments, and casts real and complex floats alike.

    Args:
        precision: ``"single"``, ``"double"``, or ``None`` for Sionna's ``config.precision``.
    """

    _in_config: tuple[str, ...] = ("precision",)

    def __init__(self, precision: str | None = None, **kwargs: Any) -> None:
        refuse_forked()
        precision = checks.choice(
            "precision", sionna_config.precision if precision is None else precision, ("single", "double")
        )
        if "dtype" in kwargs:
            raise InputError('set precision="single" or precision="double", not dtype')
        super().__init__(dtype="float32" if precision == "single" else "float64", autocast=False, **kwargs)
        self.precision = precision
        self.rdtype = tf.float32 if precision == "single" else tf.float64
        self.cdtype = tf.complex64 if precision == "single" else tf.complex128

    @property
    def traceable(self) -> bool:
        """Whether a graph traced once may stand for its calls. That is never assumed of the user's code."""
        return not overrides(self)

    @property
    def _is_stock(self) -> bool:
        """Whether its arguments say all about it: it is ncsim's own, and has nothing to train."""
        return not overrides(self) and not any("float" in weight.dtype for weight in self.weights)

    def _revision(self, num_passes: int) -> int:
        """Return its catalog entry's ``revision``, for a curve whose own part is this layer or holds it."""
        return 0

    @tf.autograph.experimental.do_not_convert
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if len(args) == 1 and not kwargs and isinstance(args[0], list | tuple):
            parameters = inspect.signature(self.call).parameters.values()
            needed = [
                p.name for p in parameters if p.default is p.empty and p.kind == p.POSITIONAL_OR_KEYWORD
            ]
            if len(needed) > 1:
                raise InputError(f"{type(self).__name__} takes ({', '.join(needed)}) apart, not as one list")
        keywords = {key: value if key == "training" else self.convert(value) for key, value in kwargs.items()}
        try:
            return super().__call__(*map(self.convert, args), **keywords)
        except InputError as error:  # Keras buries the message in a list of the arguments.
            raise (error.__context__ if isinstance(error.__context__, InputError) else error) from None

    def build(self, input_shape: object = None) -> None:
        """Do nothing: these layers know all their shapes from the start."""

    def convert(self, value: TensorLike | None) -> tf.Tensor:
        """Return ``value`` as a tensor, in this layer's precision if it is floating or complex."""
        if value is None or isinstance(value, keras.KerasTensor):
            return value
        tensor = as_tensor(value)
        if tensor.dtype.is_complex:
            return tf.cast(tensor, self.cdtype)
        return tf.cast(tensor, self.rdtype) if tensor.dtype.is_floating else tensor


def as_tensor(value: TensorLike) -> tf.Tensor:
    """Return ``value`` as a tensor, without rounding it, or refuse what is no array of numbers."""
    refuse_forked()
    try:
        return _as_tensor(value)
    except (TypeError, ValueError, tf.errors.InvalidArgumentError):
        raise InputError(f"expected a number or a rectangular array of numbers, got {value!r:.80}") from None


def _as_tensor(value: Any) -> tf.Tensor:
    if tf.is_tensor(value) or isinstance(value, keras.Variable):
        return tf.convert_to_tensor(value)
    if _holds_tensor(value):  # NumPy would fail on them in a graph, and cut their gradients eagerly.
        items = [_as_tensor(item) for item in value]
        dtype = np.result_type(*(item.dtype.as_numpy_dtype for item in items))
        return tf.stack([tf.cast(item, dtype) for item in items])
    array = checks.array(value)  # TensorFlow would round a Python float to single precision.
    return tf.convert_to_tensor(array)


def _holds_tensor(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_tensor, value))
    return tf.is_tensor(value) or isinstance(value, keras.Variable)
