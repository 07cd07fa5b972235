"""The end-to-end link."""

from functools import cached_property
from typing import Any, Self

import numpy as np
import tensorflow as tf

from ncsim.catalog.framing import MAX_SNR_DB, MIN_SNR_DB
from ncsim.demappers.base import Demapper
from ncsim.layers.base import TensorLike, as_tensor, serializable
from ncsim.layers.graphs import require
from ncsim.layers.shapes import broadcast_blocks, unflatten
from ncsim.link import receiving
from ncsim.link.frames import Frames
from ncsim.link.parts import Assembly
from ncsim.link.sending import Sender
from ncsim.support import InputError
from ncsim.support.overrides import overrides
from ncsim.support.shapes import require_shape


@serializable
class Link(Assembly):
    """Source, code, interleaver, mapper, channel, demapper and decoder, as one model for ``sim_ber``.

    ``link(batch_size, ebno_db)`` or ``link(batch_size, snr_db=...)`` simulates that many new frames and
    returns ``(b, b_hat)``, each ``[batch_size, K, k]``. A frame is one packet from every user; without a
    code it is 100 blocks. Links with the same seed see the same bits, channels and noise. The SNR is one
    number, or one for each frame. Each argument but the precision is an attribute that may be assigned.
    With traffic or a check, the call returns the packets that were sent, ``[packets, 1, k]``, and one that was not
    accepted is wrong.

    Args:
        mapper: a ``Mapper``.
        channel: any ``Channel``; or a Keras layer or a Sionna ``Block`` from ``(x, no)`` to ``y``, whose draws
            are its own.
        demapper: any ``Demapper``.
        code: any ``Code``, or ``None``.
        seed: fixes the draws, whatever Sionna's ``config.seed``. ``None`` takes a seed that follows it.
        num_passes: the most rounds of detection and decoding. From the second on, the decoder's extrinsic
            LLRs are the demapper's priors.
        extrinsic_scale: multiplies the demapper's extrinsic LLRs on their way to the decoder, in every pass.
        noise_error_db: by how much the noise variance that the demapper gets is too high.
        extra_noise: what is added to that variance, in place of the channel's own ``extra_noise``.
        traffic: a ``Traffic``, if users may be silent or shadowed.
        frame_gains: with traffic, whether the receiver has the gains "estimated", "known" or "ignored", and so 1.
        crc: the last 6, 11, 16 or 24 of the code's k bits are a check. Eb/N0 then counts the rest.
        activity_detector: what estimates the gains; by default an ``ActivityDetector``.
        precision: that of the returned bits; the mapper's by default.
    """

    def call(
        self, batch_size: tf.Tensor, ebno_db: tf.Tensor | None = None, snr_db: tf.Tensor | None = None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        if (ebno_db is None) == (snr_db is None):
            raise InputError("give either ebno_db or snr_db")
        if not self.mapper.constellation.has_labels:
            raise InputError(
                f"sizes {self.mapper.constellation.sizes} carry no bits, since one is no power of two: "
                "count symbol errors with link.simulate"
            )
        snr_db = self.ebno_to_snr(tf.cast(ebno_db, tf.float64)) if snr_db is None else snr_db
        batch_size, snr_db = self._checked(batch_size, snr_db)
        frames = self.simulate(batch_size, snr_db, first_frame=self.advance(batch_size))
        if self.judges_packets:
            return frames.sent_packets()
        if len(set(self.framing.packet_bits)) > 1:
            return self._without_padding(frames.b), self._without_padding(frames.b_hat)
        return frames.b, frames.b_hat

    @tf.autograph.experimental.do_not_convert
    def simulate(
        self,
        batch_size: TensorLike,
        snr_db: TensorLike,
        *,
        first_frame: TensorLike = 0,
        stream: TensorLike = 0,
        posteriors: bool = False,
    ) -> Frames:
        """Simulate the frames numbered from ``first_frame`` on, and return their signals and decisions.

        A frame's draws depend on the seed, the ``stream`` and its number alone, so any split into batches
        gives the same frames. Calling the link runs through stream 0. ``batch_size`` counts the frames,
        ``snr_db`` is one SNR or one for each, and ``posteriors`` asks for the ``log_posterior`` too.
        """
        batch_size, snr_db = self._checked(batch_size, snr_db)
        first_frame, stream = (tf.cast(self.convert(value), tf.int64) for value in (first_frame, stream))
        no, sender = self.framing.snr_to_no(snr_db[:, None] if snr_db.shape.rank else snr_db), self._sender()

        b, indices, x, gains, seeds = sender.send(batch_size, first_frame, stream)
        y = sender.fade(x, gains, no, seeds)
        no = self._told_noise(no, y)
        if overrides(self, "receive"):
            given = [y, no, *[_by_user(indices)] * self.demapper.needs_indices]
            found = receiving.through(lambda: self.receive(*given), self, y, no, indices, posteriors)
        else:
            found = receiving.receive(self, y, no, indices, gains, posteriors)

        frames = Frames(b, found.b_hat, *map(_by_user, (indices, *found.first)), y, no)  # type: ignore[call-arg]
        frames.gains, frames.gains_hat = gains, gains if found.gains_hat is None else found.gains_hat
        frames.accepted = gains > 0 if found.accepted is None else found.accepted
        return frames

    def receive(
        self,
        y: TensorLike,
        no: TensorLike,
        indices: TensorLike | None = None,
        gains: TensorLike | None = None,
    ) -> tf.Tensor:
        """Detect and decode frames that were recorded or faded elsewhere, and return ``b_hat [F, K, k]``.

        ``simulate`` runs an override of it, and reports the first detection that this makes of all the frames.

        Args:
            y: ``[F, blocks, T, N]``.
            no: the noise variance that the demapper gets: one number, or ``[F]``, or ``[F, blocks]``. The link adds
                nothing to it, so ``link.receive(frames.y, frames.no)`` is ``frames.b_hat``.
            indices: ``[F, K, blocks]``, the points that were sent, for a demapper that ``needs_indices``.
            gains: ``[F, K]``, if the link's ``frame_gains`` are "known".
        """
        self._sender()  # Checks parts that have changed.
        y, no, points = as_tensor(y), as_tensor(no), self.mapper.constellation
        if not points.has_labels:
            raise InputError(f"sizes {points.sizes} carry no bits: call the demapper for the symbols")
        blocks, antennas = self.framing.num_blocks, self.demapper.correlation.shape[1]
        if not y.shape.is_compatible_with([None, blocks, points.coherence_time, antennas]):
            raise InputError(
                f"y must have shape [F, blocks={blocks}, T={points.coherence_time}, N={antennas}], got {y.shape}"
            )
        if no.shape.rank:
            no = no[:, None] if no.shape.rank == 1 else no
            no = unflatten(broadcast_blocks("no", no, y, []), y)
        if indices is not None:
            require_shape("indices", indices := as_tensor(indices), K=points.num_users, blocks=blocks)
        if (gains is not None) != (self.traffic is not None and self.frame_gains == "known"):
            raise InputError(
                'give gains [F, K] if the link has traffic and frame_gains="known", and only then'
            )
        if gains is not None:
            require_shape("gains", gains := tf.cast(as_tensor(gains), tf.float64), K=points.num_users)
            gains = tf.broadcast_to(gains, [tf.shape(y)[0], points.num_users])
            require((gains >= 0) & (gains < np.inf), "gains must be finite and not negative")
        return receiving.receive(self, y, no, _by_user(indices), gains).b_hat

    def with_demapper(self, demapper: Demapper) -> Self:
        """Return this link with another demapper, starting again from the first frame."""
        changes: dict[str, Any] = {"demapper": demapper, "name": None, "trainable": True}
        arguments = Link.arguments(self) | changes
        if self._construction is None or not overrides(self, "__init__"):
            link = type(self)(**arguments)
        else:  # A subclass's own constructor is called as it was, and the link then gets this one's parts.
            link = type(self)(*self._construction.args, **self._construction.kwargs)
            for name in ("mapper", "channel", "demapper", "code", "seed", "activity_detector"):
                setattr(link, name, arguments.get(name))
        for name, part in self._assigned_attributes().items():
            setattr(link, name, part)
        return link

    def snr_to_ebno(self, snr_db: TensorLike) -> TensorLike:
        """Convert an SNR to Eb/N0, both in dB."""
        return self.framing.snr_to_ebno(snr_db if tf.is_tensor(snr_db) else np.asarray(snr_db, float))

    def ebno_to_snr(self, ebno_db: TensorLike) -> TensorLike:
        """Convert Eb/N0 to an SNR, both in dB."""
        return self.framing.ebno_to_snr(ebno_db if tf.is_tensor(ebno_db) else np.asarray(ebno_db, float))

    def _create_weights(self) -> None:
        if self.mapper.constellation.has_labels:
            self(1, snr_db=0.0)
        else:
            self.simulate(1, 0.0)

    def _sender(self) -> Sender:
        """Return the sending side of the parts as they are now."""
        if self._last_sender.revision != self._revision_of_parts():
            self._drop_derived()
        return self._last_sender

    @cached_property
    def _last_sender(self) -> Sender:
        return Sender(self)

    def _checked(self, batch_size: TensorLike, snr_db: TensorLike) -> tuple[tf.Tensor, tf.Tensor]:
        batch_size, snr_db = self.convert(batch_size), tf.cast(as_tensor(snr_db), tf.float64)
        if not batch_size.dtype.is_integer or batch_size.shape.rank or (snr_db.shape.rank or 0) > 1:
            raise InputError(
                "batch_size must be one integer, and the SNR or Eb/N0 one number, or one for each frame"
            )
        require(batch_size > 0, "batch_size must be at least 1")
        batch_size = tf.cast(batch_size, tf.int32)
        if snr_db.shape.rank:
            require(
                tf.size(snr_db) == batch_size, "the SNR or Eb/N0 must be one number, or one for each frame"
            )
        require(
            (snr_db >= MIN_SNR_DB) & (snr_db <= MAX_SNR_DB),
            f"the SNR must lie from {MIN_SNR_DB:g} to {MAX_SNR_DB:g} dB",
        )
        return batch_size, snr_db

    def _without_padding(self, packets: tf.Tensor) -> tf.Tensor:
        """``[F, K, k]`` to ``[F, 1, sum of k]``: ``sim_ber`` would count padding as bits."""
        real = np.flatnonzero(np.tile(self.mapper.constellation.bit_mask, self.framing.num_blocks))
        return tf.gather(tf.reshape(packets, [tf.shape(packets)[0], 1, -1]), real, axis=2)


def _by_user(blocks: tf.Tensor | None) -> tf.Tensor | None:
    return None if blocks is None else tf.experimental.numpy.swapaxes(blocks, 1, 2)
