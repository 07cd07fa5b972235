"""Constellation points that gradients can move."""

from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from ncsim.constellations.constellation import Constellation, as_constellation
from ncsim.constellations.subspaces import signal_spaces
from ncsim.layers.base import Layer, serializable
from ncsim.layers.settings import Setting
from ncsim.support import InputError, checks


@serializable
class TrainableConstellation(Layer):
    """A constellation whose points are weights. Give the same one to the mapper and the demapper.

    Each user's mean energy stays 1. The weights are in double precision.

    Args:
        constellation: the points to start from.
        keep_subspaces: keep each user in the signal space that it starts in, so that POCIS still applies
            and detection stays as cheap. Otherwise the points move in all of ``C^T``.
    """

    def __init__(
        self, constellation: Constellation | ArrayLike, keep_subspaces: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs | {"precision": "double"})
        self.initial = as_constellation(constellation)
        self.keep_subspaces = checks.flag("keep_subspaces", keep_subspaces)
        self.bases, dims = signal_spaces(self.initial)
        time = self.initial.coherence_time
        self.dims = dims if keep_subspaces else (time,) * len(dims)

        in_space = np.arange(time) >= time - np.array(self.dims)[:, None]
        self._free = (self.initial.point_mask[:, :, None] & in_space[:, None, :]).astype(np.float64)
        start = self.initial.points @ self.bases.conj()
        self.parts = self.add_weight(shape=(2, *start.shape), initializer="zeros", name="parts")
        self.parts.assign(np.stack([start.real, start.imag]))
        self.built = True

    def call(self) -> tf.Tensor:
        """Return the current points ``[K, M, T]``."""
        parts = self.parts.value * self._free
        energy = tf.reduce_sum(parts**2, [0, 2, 3]) / self.initial.sizes
        parts = parts / tf.sqrt(energy)[:, None, None]
        return tf.complex(parts[0], parts[1]) @ self.bases.swapaxes(1, 2)

    def freeze(self) -> Constellation:
        """Return the current points as a plain constellation, which saves and runs on the kernels."""
        points = self.call().numpy()
        return Constellation([user[:size] for user, size in zip(points, self.initial.sizes, strict=True)])

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"constellation": self.initial, "keep_subspaces": self.keep_subspaces}


Points = Constellation | TrainableConstellation | ArrayLike


def _fixed_points(value: Points) -> Constellation:
    if isinstance(value, TrainableConstellation):
        raise InputError("a trainable constellation cannot be assigned: build a new layer with it")
    return as_constellation(value)


class ConstellationLayer(Layer):
    """A layer that takes a fixed or a trainable constellation.

    Attributes:
        constellation: the fixed constellation, or the one that a trainable one started from.
        learned: the trainable constellation, or ``None``.
    """

    constellation = Setting(lambda name, value: _fixed_points(value))

    def __init__(self, constellation: Points, precision: str | None = None, **kwargs: Any) -> None:
        super().__init__(precision, **kwargs)
        self.learned = constellation if isinstance(constellation, TrainableConstellation) else None
        self.constellation = constellation if self.learned is None else self.learned.initial
        self._first_sizes = repr(self.constellation)

    def _check_settings(self) -> None:
        learning = self.learned is not None and self.constellation != self.learned.initial
        if learning or repr(self.constellation) != self._first_sizes:
            raise InputError(
                f"only a fixed {self._first_sizes} can be replaced, and only by one of the same sizes: build a new "
                f"{type(self).__name__}"
            )

    @property
    def points(self) -> tf.Tensor:
        """The current points ``[K, M, T]``, in this layer's precision."""
        return tf.cast(self.points_in_double(), self.cdtype)

    @property
    def fixed_points(self) -> Constellation:
        """The current points, as a plain constellation."""
        return self.constellation if self.learned is None else self.learned.freeze()

    def points_in_double(self) -> tf.Tensor:
        """Return the current points ``[K, M, T]`` as complex128."""
        return tf.constant(self.constellation.points) if self.learned is None else self.learned.call()

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {
            "constellation": self.constellation if self.learned is None else self.learned
        }
