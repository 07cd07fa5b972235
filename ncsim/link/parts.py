"""The parts of a link, and how they are exchanged and saved."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf
from sionna.phy import Block

from ncsim.catalog.framing import (
    MAX_EXTRINSIC_SCALE,
    MAX_NOISE_ERROR_DB,
    MAX_PASSES,
    MIN_EXTRINSIC_SCALE,
    Framing,
)
from ncsim.catalog.traffic import FRAME_GAINS, Traffic, as_traffic, crc_length
from ncsim.channels.base import Channel
from ncsim.codes.base import Code
from ncsim.demappers.activity import ActivityDetector
from ncsim.demappers.base import Demapper, Detection
from ncsim.fading.correlation import user_gains
from ncsim.layers.base import Layer, TensorLike
from ncsim.layers.configs import NO_LEGACY_H5
from ncsim.layers.interleaver import BitInterleaver
from ncsim.layers.mapper import Mapper
from ncsim.layers.random import RandomLayer
from ncsim.layers.settings import Setting
from ncsim.layers.source import BinarySource
from ncsim.link.checking import check_kinds, check_link
from ncsim.link.crc import PacketCheck
from ncsim.link.summary import chain_table
from ncsim.support import InputError, checks
from ncsim.support.overrides import overrides

_PARTS = ("source", "code", "interleaver", "mapper", "channel", "demapper", "activity_detector")
# A config holds these only where they differ from their defaults.
_LATER: dict[str, Any] = {"extrinsic_scale": 1, "noise_error_db": 0, "extra_noise": None}
_LATER |= {"traffic": None, "frame_gains": "estimated", "crc": 0, "activity_detector": None}


class Reception(NamedTuple):
    """What a receiver made of F frames: its first detection, and what ``Frames`` has under the other three names."""

    first: Detection
    b_hat: tf.Tensor
    accepted: tf.Tensor | None = None
    gains_hat: tf.Tensor | None = None


class Assembly(RandomLayer, keras.Model):
    """The base of ``Link``, which describes the arguments, and adds the simulation."""

    source: Setting[BinarySource] = Setting()
    interleaver: Setting[BitInterleaver | None] = Setting()
    code: Setting[Code | None] = Setting()
    mapper: Setting[Mapper] = Setting()
    channel: Setting[keras.layers.Layer | Block] = Setting()
    demapper: Setting[Demapper] = Setting()
    num_passes = Setting(partial(checks.integer, high=MAX_PASSES))
    extrinsic_scale = Setting(partial(checks.number, low=MIN_EXTRINSIC_SCALE, high=MAX_EXTRINSIC_SCALE))
    noise_error_db = Setting(partial(checks.number, low=-MAX_NOISE_ERROR_DB, high=MAX_NOISE_ERROR_DB))
    extra_noise = Setting(lambda name, value: None if value is None else checks.number(name, value, 0))
    traffic = Setting(lambda name, value: None if value is None else as_traffic(name, value))
    frame_gains = Setting(partial(checks.choice, known=FRAME_GAINS))
    crc = Setting(crc_length)
    activity_detector: Setting[ActivityDetector | None] = Setting()

    def __init__(
        self,
        mapper: Mapper,
        channel: keras.layers.Layer | Block,
        demapper: Demapper,
        code: Code | None = None,
        seed: int | None = 0,
        *,
        num_passes: int = 1,
        extrinsic_scale: float = 1.0,
        noise_error_db: float = 0.0,
        extra_noise: float | None = None,
        traffic: Traffic | None = None,
        frame_gains: str = "estimated",
        crc: int | None = None,
        activity_detector: ActivityDetector | None = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        check_kinds(mapper, channel, demapper, code)
        super().__init__(seed, precision or mapper.precision, **kwargs)
        self.num_passes, self.extrinsic_scale = num_passes, extrinsic_scale
        self.noise_error_db, self.extra_noise = noise_error_db, extra_noise
        self.source, self.code = BinarySource(self.seed, self.precision), code
        self.interleaver = code and BitInterleaver(
            code.n, mapper.constellation.num_bits, precision=self.precision
        )
        self.mapper, self.channel, self.demapper = mapper, channel, demapper
        self.traffic, self.frame_gains, self.crc = traffic, frame_gains, crc
        self.activity_detector = activity_detector
        self.built = True

    def __setattr__(self, name: str, value: Any) -> None:
        if self._construction is None or name not in _PARTS:
            return super().__setattr__(name, value)
        if name == "interleaver" and _sizes(value) != self._interleaver_sizes():
            raise InputError(
                f"this link needs an interleaver with (n, num_bits) = {self._interleaver_sizes()}"
            )
        super().__setattr__(name, value)
        self._fit_interleaver()
        places = {id(getattr(self, part)): place for place, part in enumerate(_PARTS)}
        self._layers.sort(key=lambda layer: places.get(id(layer), len(places)))  # The order of get_weights.

    @cached_property
    def framing(self) -> Framing:
        """The layout of a frame, as a ``Framing``."""
        lengths = () if self.code is None else (self.code.k - self.crc, self.code.n)
        return Framing(self.mapper.constellation, *lengths)

    @property
    def judges_packets(self) -> bool:
        """Whether it has traffic or a check, so that a packet can be lost although its bits are right."""
        return self.traffic is not None or self.crc > 0

    @cached_property
    def _check(self) -> PacketCheck | None:
        if self.code is None or not (self.crc or (self.traffic and self.code.has_check)):
            return None
        return PacketCheck(self.code, self.crc, self.mapper.constellation.num_users)

    @cached_property
    def _searcher(self) -> Any:
        """The activity detector. By default it assumes what the demapper does."""
        if self.activity_detector is not None or self.traffic is None:
            return self.activity_detector
        traffic = self.traffic.assumed(getattr(self.channel, "independent_blocks", False))
        return ActivityDetector(self.demapper.fixed_points, self.demapper.correlation, traffic)

    def summary(self, *args: Any, print_fn: Callable[[str], Any] | None = None, **kwargs: Any) -> None:
        """Print the stages in the order that a frame passes them, with their output shapes."""
        parts = {name: getattr(self, name) for name in _PARTS}
        searches = self.traffic and self.frame_gains == "estimated"
        parts["activity_detector"] = self._searcher if searches else None
        (print_fn or print)(chain_table(self.name, self.framing, self.demapper.correlation.shape[1], parts))

    def arguments(self) -> dict[str, Any]:
        parts = {"mapper": self.mapper, "channel": self.channel, "demapper": self.demapper, "code": self.code}
        later = {name: getattr(self, name) for name, usual in _LATER.items() if getattr(self, name) != usual}
        return super().arguments() | parts | {"num_passes": self.num_passes} | later

    def save(self, filepath: Any, *args: Any, **kwargs: Any) -> None:
        """Save the link, its weights and the number of its next frame to a ``.keras`` file."""
        if str(filepath).endswith((".h5", ".hdf5")):
            raise InputError(NO_LEGACY_H5)
        keras.saving.serialize_keras_object(self)  # Keras would empty the file before it finds a fault.
        super().save(filepath, *args, **kwargs)

    def _assigned_attributes(self) -> dict[str, Any]:
        assigned = {
            name: value for name, value in super()._assigned_attributes().items() if name not in _PARTS
        }
        return assigned | self._own_helpers()

    def _own_helpers(self) -> dict[str, Layer]:
        """Return the source and the interleaver, where they are not those that a new link would make."""
        helpers = {"source": self.source, "interleaver": self.interleaver}
        return {
            name: part
            for name, part in helpers.items()
            if part and not (part.traceable and (part is self.source or part.seed == 0))
        }

    def _check_settings(self, reuse: bool = False) -> None:
        check_link(self, reuse)
        # The link may call other methods of these two than call, and Keras would then not build them.
        for part in (self.mapper, self.demapper):
            if not part.built and overrides(type(part), "build"):
                part._create_weights()

    def _told_noise(self, no: TensorLike, y: tf.Tensor | None = None) -> TensorLike:
        """Return the variance that the demapper gets, where the true one is ``no``.

        The extra noise is that of all users at a gain of 1. With traffic, it follows the power in each frame of ``y``.
        """
        no, extra = no * 10 ** (self.noise_error_db / 10), self._extra_noise()
        if extra and self.traffic is not None and y is not None:
            power = tf.cast(tf.reduce_mean(tf.abs(y) ** 2, [1, 2, 3])[:, None], tf.float64)
            of_all = user_gains(np.asarray(self.demapper.correlation)).sum() / y.shape[2]
            extra *= tf.maximum(power - no, 0) / of_all
        return no + extra

    def _extra_noise(self) -> float:
        if self.extra_noise is not None or not isinstance(self.channel, Channel):
            return self.extra_noise or 0.0
        extra = self.channel.extra_noise(self.framing.num_blocks, self.mapper.constellation.coherence_time)
        return checks.number(f"the result of {type(self.channel).__name__}.extra_noise", extra, 0)

    def _interleaver_sizes(self) -> tuple[int, int] | None:
        return None if self.code is None else (self.code.n, self.mapper.constellation.num_bits)

    def _fit_interleaver(self) -> None:
        sizes, seed = self._interleaver_sizes(), getattr(self.interleaver, "seed", 0)
        if sizes != _sizes(self.interleaver):
            self.interleaver = sizes and BitInterleaver(*sizes, seed, self.precision)

    def _revision_of_parts(self) -> int:
        return sum(getattr(getattr(self, name), "_settings_revision", 0) for name in _PARTS)


def _sizes(interleaver: object) -> tuple[int, int] | None:
    return (interleaver.n, interleaver.num_bits) if isinstance(interleaver, BitInterleaver) else None
