"""Methods other than ``call``, such as a code's ``decode``, as steps of a functional model."""

import functools
from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf

from ncsim.layers.base import Layer, serializable


@serializable
class Method(Layer):
    """A layer that calls the ``method`` of its ``owner``, which gives outputs with last axes of these ``lengths``."""

    _in_config = ("owner", "method", "lengths")

    def __init__(self, owner: Layer, method: str, lengths: list[int], **kwargs: Any) -> None:
        super().__init__(**kwargs | {"precision": owner.precision})
        self.owner, self.method, self.lengths = owner, method, tuple(lengths)

    def call(self, inputs: tf.Tensor) -> tf.Tensor | tuple[tf.Tensor, ...]:
        return getattr(self.owner, self.method)(inputs)

    def compute_output_spec(self, inputs: keras.KerasTensor) -> Any:
        outputs = tuple(keras.KerasTensor((*inputs.shape[:-1], size), self.dtype) for size in self.lengths)
        return outputs if len(outputs) > 1 else outputs[0]


def symbolic(method: Callable[..., Any], name: str, *lengths: str) -> Callable[..., Any]:
    """Return ``method``, which now also takes a symbolic tensor. ``lengths`` name the sizes of its outputs."""

    @functools.wraps(method)
    def either(layer: Layer, *args: Any, **kwargs: Any) -> Any:
        given = [*args, *kwargs.values()]
        if len(given) == 1 and isinstance(given[0], keras.KerasTensor):
            return Method(layer, name, [getattr(layer, length) for length in lengths])(given[0])
        return method(layer, *args, **kwargs)

    either.stands_for = getattr(method, "stands_for", method)  # type: ignore[attr-defined]
    return either
