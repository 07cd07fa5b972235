"""The end-to-end link."""

from functools import cached_property
from types import SimpleNamespace
from typing import Any, NamedTuple, cast

import numpy as np
import tensorflow as tf

from ncsim.catalog.framing import MAX_SNR_DB, MIN_SNR_DB
from ncsim.channels.base import Channel
from ncsim.channels.seeded import through
from ncsim.codes.base import Code
from ncsim.demappers.base import Demapper, Detection
from ncsim.layers.base import TensorLike, as_tensor, serializable
from ncsim.layers.graphs import graph_function, in_xla, require
from ncsim.layers.interleaver import BitInterleaver
from ncsim.layers.random import frame_seeds
from ncsim.layers.source import uniform_integers
from ncsim.link.parts import Assembly
from ncsim.link.passes import decode_in_passes
from ncsim.support import InputError


class Frames(NamedTuple):
    """All that happened to F frames.

    Attributes:
        b, b_hat: ``[F, K, k]``, the bits sent and decided; zero where a smaller user is padded.
        indices, indices_hat: ``[F, K, blocks]``, the points sent and those decided in the first pass.
        llr: ``[F, K, blocks, B]`` of the first pass; ``None`` without soft outputs or labels.
        log_posterior: ``[F, K, blocks, M]`` of the first pass, if asked for.
        y: ``[F, blocks, T, N]``.
        no: the noise variance as the demapper got it, with the channel's ``extra_noise``; ``[F, 1]`` if each
            frame has its own.
    """

    b: tf.Tensor
    b_hat: tf.Tensor
    indices: tf.Tensor
    indices_hat: tf.Tensor
    llr: tf.Tensor | None
    log_posterior: tf.Tensor | None
    y: tf.Tensor
    no: tf.Tensor


@serializable
class Link(Assembly):
    """Source, code, interleaver, mapper, channel, demapper and decoder, as one model for ``sim_ber``.

    ``link(batch_size, ebno_db)`` or ``link(batch_size, snr_db=...)`` simulates that many new frames and
    returns ``(b, b_hat)``, each ``[batch_size, K, k]``. A frame is one packet from every user; without a
    code it is 100 blocks. Links with the same seed see the same bits, channels and noise. The SNR is one
    number, or one for each frame. Each argument but the precision is an attribute that may be assigned.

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
        gives the same frames. Calling the link runs through stream 0.
        """
        batch_size, snr_db = self._checked(batch_size, snr_db)
        no = self.framing.snr_to_no(snr_db[:, None] if snr_db.shape.rank else snr_db)
        first_frame, stream = (tf.cast(self.convert(value), tf.int64) for value in (first_frame, stream))
        if self._graphs.revision != self._revision_of_parts():
            self._drop_derived()
        # The user's code runs on each call. XLA traces all afresh, so that the parts can see that and refuse.
        compiled = not in_xla()
        send = self._graphs.send if compiled and self._graphs.send else self._send
        b, indices, x, seeds = send(batch_size, first_frame, stream)
        if compiled and self._graphs.fade:
            y = self._graphs.fade(x, tf.reshape(no, [-1, 1]), seeds)
        elif isinstance(self.channel, Channel):
            y = self.channel(x, no, seeds=seeds)
        else:
            y = through(self.channel, x, tf.cast(no, self.rdtype), self.demapper.correlation.shape[1])
        if extra := self._extra_noise():
            no += extra

        labelled = self.mapper.constellation.has_labels
        found = self._detect(
            y, no, indices, llr=labelled and self.demapper.soft_output, log_posterior=posteriors
        )
        if self.code is not None:
            b_hat = tf.cast(self._decode(self.code, y, no, indices, found.llr) > 0, self.rdtype)
        else:
            b_hat = (
                tf.cast(self._as_packets(self.demapper.bit_decisions(found)), self.rdtype) if labelled else b
            )
        by_user = [
            None if part is None else tf.experimental.numpy.swapaxes(part, 1, 2) for part in (indices, *found)
        ]
        return Frames(b, b_hat, *by_user, y, no)  # type: ignore[call-arg]

    def with_demapper(self, demapper: Demapper) -> "Link":
        """Return this link with another demapper, starting again from the first frame."""
        link = Link(
            self.mapper,
            self.channel,
            demapper,
            self.code,
            self.seed,
            num_passes=self.num_passes,
            extrinsic_scale=self.extrinsic_scale,
            precision=self.precision,
        )
        for name, part in self._own_helpers().items():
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

    @cached_property
    def _graphs(self) -> SimpleNamespace:
        """The transmitter and the channel as graphs, or ``None`` where one holds code of the user's."""
        self._check_settings()  # A part may have been changed in place.
        senders = [
            part for part in (self.source, self.code, self.interleaver, self.mapper) if part is not None
        ]
        num_users, _, time = self.mapper.constellation.points.shape
        whole, seeds = tf.TensorSpec((), tf.int64), tf.TensorSpec([None, 2], tf.int64)
        x = tf.TensorSpec([None, self.framing.num_blocks, num_users, time], self.mapper.cdtype)
        send = graph_function(self._send, tf.TensorSpec((), tf.int32), whole, whole, autograph=False)
        fade = graph_function(
            lambda x, no, seeds: self.channel(x, no, seeds=seeds),
            *(x, tf.TensorSpec([None, 1], tf.float64), seeds),
            autograph=False,
        )
        return SimpleNamespace(
            revision=self._revision_of_parts(),
            send=send if all(part.traceable for part in senders) else None,
            fade=fade if isinstance(self.channel, Channel) and self.channel.traceable else None,
        )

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

    def _send(
        self, batch_size: tf.Tensor, first_frame: tf.Tensor, stream: tf.Tensor
    ) -> tuple[tf.Tensor, ...]:
        """Return the bits ``[F, K, k]``, the indices ``[F, blocks, K]``, their points, and the channel's seeds."""
        constellation, blocks = self.mapper.constellation, self.framing.num_blocks
        num_users, k = constellation.num_users, max(self.framing.packet_bits)
        seeds = frame_seeds(self.seed, stream, first_frame, batch_size, 2 + num_users)
        if constellation.has_labels:
            drawn = k + (0 if self.interleaver is None else self.interleaver.num_padding)
            bits = tf.ensure_shape(
                self.source(tf.stack([batch_size, num_users, drawn]), seeds[0]), [None, num_users, drawn]
            )
            if self.code is None or self.interleaver is None:
                b = sent = bits * np.tile(constellation.bit_mask, blocks)
            else:
                b = bits[..., :k]
                sent = self.interleaver(self.code(b), bits[..., k:])
            indices = self.mapper.indices(self._as_blocks(sent))
        else:
            b = tf.zeros([batch_size, num_users, 0], self.rdtype)
            indices = tf.stack(
                [
                    uniform_integers(seeds[2 + user], [blocks], size)
                    for user, size in enumerate(constellation.sizes)
                ],
                -1,
            )
        return b, indices, self.mapper.map_indices(indices), seeds[1]

    def _detect(self, y: tf.Tensor, no: tf.Tensor, indices: tf.Tensor, **request: Any) -> Detection:
        return self.demapper.detect(
            y, no, indices=indices if self.demapper.needs_indices else None, **request
        )

    def _decode(
        self, code: Code, y: tf.Tensor, no: tf.Tensor, indices: tf.Tensor, llr: tf.Tensor
    ) -> tf.Tensor:
        """Return the information bits' LLRs ``[F, K, k]``, from the demapper's first ``llr``."""
        interleaver = cast(BitInterleaver, self.interleaver)

        def for_decoder(extrinsic: tf.Tensor) -> tf.Tensor:
            return interleaver.inverse(self._as_packets(self.extrinsic_scale * extrinsic))

        def detect_again(frames: tf.Tensor, extrinsic: tf.Tensor) -> tf.Tensor:
            prior = self.demapper.convert(self._as_blocks(interleaver(extrinsic)))
            own = tf.gather(no, frames) if no.shape.rank else no
            found = self._detect(
                tf.gather(y, frames), own, tf.gather(indices, frames), prior_llr=prior, llr=True
            )
            return for_decoder(found.llr - prior)

        return decode_in_passes(code, for_decoder(llr), detect_again, self.num_passes)

    def _as_blocks(self, packets: tf.Tensor) -> tf.Tensor:
        """``[F, K, blocks B]`` to ``[F, blocks, K, B]``."""
        shape = [-1, packets.shape[1], self.framing.num_blocks, self.mapper.constellation.num_bits]
        return tf.transpose(tf.reshape(packets, shape), [0, 2, 1, 3])

    def _as_packets(self, blocks: tf.Tensor) -> tf.Tensor:
        """``[F, blocks, K, B]`` to ``[F, K, blocks B]``."""
        num_users, num_bits = self.mapper.constellation.bit_mask.shape
        return tf.reshape(
            tf.transpose(blocks, [0, 2, 1, 3]), [-1, num_users, self.framing.num_blocks * num_bits]
        )

    def _without_padding(self, packets: tf.Tensor) -> tf.Tensor:
        """``[F, K, k]`` to ``[F, 1, sum of k]``: ``sim_ber`` would count padding as bits."""
        real = np.flatnonzero(np.tile(self.mapper.constellation.bit_mask, self.framing.num_blocks))
        return tf.gather(tf.reshape(packets, [tf.shape(packets)[0], 1, -1]), real, axis=2)
