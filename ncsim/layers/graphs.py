"""Code that must work eagerly, in a graph and under XLA."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from ncsim.support import InputError
from ncsim.support.loading import without_collections


def graph_function(function: Callable[..., Any], *specs: tf.TensorSpec, **options: Any) -> Callable[..., Any]:
    """Return ``function`` as a graph for these arguments, traced once, on first use.

    A plain ``tf.function`` warns of retracing once a program has made a few layers of one class.
    """
    graph = functools.cache(lambda: traced(function, *specs, **options))
    return lambda *args: graph()(*args)


def traced(function: Callable[..., Any], *specs: tf.TensorSpec, **options: Any) -> Callable[..., Any]:
    """As :func:`graph_function`, traced now."""
    with tf.init_scope(), without_collections():
        return tf.function(function, input_signature=specs, **options).get_concrete_function()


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


def call_numpy(
    function: Callable[..., Sequence[np.ndarray]],
    inputs: Sequence[tf.Tensor],
    dtypes: Sequence[tf.DType],
    what: str,
    mend: str,
) -> list[tf.Tensor]:
    """Return the arrays of a pure ``function`` as tensors. ``what`` and ``mend`` word the refusal to export it."""
    if tf.executing_eagerly():  # Called directly, Ctrl-C and errors reach the caller as they are.
        return [tf.convert_to_tensor(part) for part in function(*map(np.asarray, inputs))]
    needs_python(what, mend)
    return tf.numpy_function(function, list(inputs), list(dtypes), stateful=False)


def needs_python(what: str, mend: str) -> None:
    """Refuse XLA, and any export of the graph being traced, which would fail in every other process."""
    if in_xla():
        raise InputError(f"{what} runs outside TensorFlow, so XLA cannot compile it: run without XLA")
    graph = tf.compat.v1.get_default_graph()
    while hasattr(graph, "mark_as_unsaveable"):
        graph.mark_as_unsaveable(f"{what} runs outside TensorFlow, so it cannot be exported: {mend}")
        graph = graph.outer_graph
