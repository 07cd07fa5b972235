"""The weights of the user's own parts, which Keras alone would drop without a word.

It loads nothing into a layer that has not run yet, and it does not save a ``tf.Variable``.
"""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf
from sionna.phy.block import Object as SionnaObject

from ncsim.layers.configs import carrying
from ncsim.layers.settings import Adjustable
from ncsim.support import InputError
from ncsim.support.overrides import overrides

_COUNT, _LOOSE = "ncsim_count", "ncsim_variable_"


class KeepsWeights(Adjustable):
    """A layer that saves all the weights inside it, and either loads them all or says that it cannot."""

    def _create_weights(self) -> None:
        """Run once on any input, which creates the weights inside."""

    def _num_all_weights(self) -> int:
        return len(self.weights) + len(held(self, tf.Variable))

    def _foreign_layers(self) -> list[keras.layers.Layer]:
        return [layer for layer in held(self, keras.layers.Layer) if overrides(type(layer))]

    def save_own_variables(self, store: Any) -> None:
        super().save_own_variables(store)
        loose = held(self, tf.Variable)
        for index, variable in enumerate(loose):
            store[f"{_LOOSE}{index}"] = variable.numpy()
        if loose or self._foreign_layers():
            store[_COUNT] = np.array(self._num_all_weights())

    def load_own_variables(self, store: Any) -> None:
        stored = {key: store[key] for key in store.keys()}  # noqa: SIM118 (the store has no iterator)
        if _COUNT not in stored:  # Such a file may hold weights without saying how many.
            if any(not layer.built for layer in self._foreign_layers() if layer is not self):
                self._create_weights()
            return super().load_own_variables(store)
        count = int(np.asarray(stored.pop(_COUNT)))
        if count > self._num_all_weights():
            self._create_weights()
        if count != self._num_all_weights():
            raise InputError(
                f"{type(self).__name__} was saved with {count} weights, but has {self._num_all_weights()} "
                "after one call: create them all in its constructor"
            )
        for index, variable in enumerate(held(self, tf.Variable)):
            variable.assign(np.asarray(stored.pop(f"{_LOOSE}{index}")))
        super().load_own_variables(stored)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        load, (*saved, carried) = portable(self)
        return load(*saved, copy.deepcopy(carried, memo))

    def set_weights(self, weights: Sequence[np.ndarray]) -> None:
        if len(weights) > len(self.weights):
            self._create_weights()
        super().set_weights(weights)

    def _trackable_children(self, save_type: str = "checkpoint", **kwargs: Any) -> dict[str, Any]:
        """Give ``tf.train.Checkpoint`` the weights in lists, dicts and Sionna's blocks too."""
        children = super()._trackable_children(save_type, **kwargs)
        if save_type == "checkpoint" and (self._foreign_layers() or held(self, tf.Variable)):
            children |= _by_path(self, (tf.Variable, keras.Variable))
        return children


def portable(layer: keras.layers.Layer) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """Return a function and the arguments from which it builds a copy of ``layer``.

    The copy comes from a file in memory, as with Keras's ``pickle``. The user's classes need no registering, since
    they go beside the file, with the objects that no file can hold.
    """
    own = [type(each) for each in held(layer, keras.layers.Layer) if overrides(type(each))]
    classes = {keras.saving.get_registered_name(cls): cls for cls in own}
    with keras.saving.custom_object_scope(classes), carrying([]) as carried:
        return _reopened, (*keras.layers.Layer.__reduce__(layer), classes, carried)


def _reopened(
    load: Callable[..., Any], file: tuple[Any, ...], classes: dict[str, type], carried: list[Any]
) -> Any:
    with keras.saving.custom_object_scope(classes), carrying(carried):
        return load(*file)


def held(owner: object, kinds: type | tuple[type, ...]) -> list[Any]:
    """Return the objects of these kinds in ``owner``, its layers, blocks and containers, in a fixed order."""
    return list(_by_path(owner, kinds).values())


def _by_path(owner: object, kinds: type | tuple[type, ...]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    seen: set[int] = set()

    def walk(path: str, value: object) -> None:
        if id(value) in seen:
            return
        seen.add(id(value))
        if isinstance(value, kinds):
            found[path] = value
        if isinstance(value, keras.layers.Layer | tf.Module | SionnaObject):
            value = {name: item for name, item in vars(value).items() if _is_state(type(value), name)}
        if isinstance(value, Mapping):
            for key in sorted(value, key=str):
                walk(f"{path}.{key}", value[key])
        for index, item in enumerate(value if isinstance(value, list | tuple) else ()):
            walk(f"{path}.{index}", item)

    walk("ncsim", owner)
    return found


def _is_state(cls: type, name: str) -> bool:
    """Leave out caches, and TensorFlow's lists of all attributes, which depend on what happened before."""
    return not name.startswith("_self_") and not isinstance(
        getattr(cls, name, None), functools.cached_property
    )
