"""The end-to-end link."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import keras
import numpy as np
import tensorflow as tf

from ncsim import checks
from ncsim.channels.rayleigh import RayleighBlockFading
from ncsim.checks import InputError
from ncsim.codes.base import Code
from ncsim.demappers.base import Demapper, Detection
from ncsim.framing import MAX_PASSES, MAX_SNR_DB, MIN_SNR_DB, Framing
from ncsim.layers.base import TensorLike, graph_function, in_xla, require, serializable
from ncsim.layers.interleaver import BitInterleaver
from ncsim.layers.mapper import Mapper
from ncsim.layers.random import RandomLayer, frame_seeds
from ncsim.layers.source import BinarySource, uniform_integers
from ncsim.passes import decode_in_passes
from ncsim.summary import chain_table

_PARTS = ("source", "code", "interleaver", "mapper", "channel", "demapper")


class Frames(NamedTuple):
    """All that happened to F frames.

    Attributes:
        b, b_hat: ``[F, K, k]``, the bits sent and decided; zero where a smaller user is padded.
        indices, indices_hat: ``[F, K, blocks]``, the points sent and those decided in the first pass.
        llr: ``[F, K, blocks, B]`` of the first pass; ``None`` without soft outputs or labels.
        log_posterior: ``[F, K, blocks, M]`` of the first pass, if asked for.
        y: ``[F, blocks, T, N]``.
        no: the noise variance.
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
class Link(RandomLayer, keras.Model):
    """Source, code, interleaver, mapper, channel, demapper and decoder, as one model for ``sim_ber``.

    ``link(batch_size, ebno_db)`` or ``link(batch_size, snr_db=...)`` simulates that many new frames and
    returns ``(b, b_hat)``, each ``[batch_size, K, k]``. A frame is one packet from every user; without a
    code it is 100 blocks. Links with the same seed see the same bits, channels and noise.

    Args:
        mapper: a ``Mapper``.
        channel: a ``RayleighBlockFading``, or any layer from ``(x, no)`` to ``y``.
        demapper: any ``Demapper``.
        code: a ``TurboCode``, an ``LDPCCode``, or ``None``.
        seed: fixes the draws.
        num_passes: the most rounds of detection and decoding. From the second on, the decoder's extrinsic
            LLRs are the demapper's priors.
        precision: that of the returned bits; the mapper's by default.
    """

    def __init__(
        self,
        mapper: Mapper,
        channel: keras.layers.Layer,
        demapper: Demapper,
        code: Code | None = None,
        seed: int = 0,
        *,
        num_passes: int = 1,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        _check_parts(mapper, channel, demapper, code, num_passes)
        super().__init__(seed, precision or mapper.precision, **kwargs)
        constellation = mapper.constellation
        self.framing = (
            Framing(constellation, "none")
            if code is None
            else Framing(constellation, code.family, code.k, code.n)
        )
        self.num_passes = int(num_passes)
        self.source = BinarySource(self.seed, self.precision)
        self.code = code
        self.interleaver = (
            None if code is None else BitInterleaver(code.n, constellation.num_bits, precision=self.precision)
        )
        self.mapper, self.channel, self.demapper = mapper, channel, demapper
        whole = tf.TensorSpec((), tf.int64)
        signature = [tf.TensorSpec((), tf.int32), tf.TensorSpec((), tf.float64), whole, whole]
        self._compiled_transmit = graph_function(self._transmit, *signature, autograph=False)
        self.built = True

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
        no = self.framing.snr_to_no(snr_db)
        first_frame, stream = (tf.cast(self.convert(value), tf.int64) for value in (first_frame, stream))
        # Traced afresh for XLA, so that its parts can see that and refuse.
        transmit = self._transmit if in_xla() else self._compiled_transmit
        b, indices, y = transmit(batch_size, no, first_frame, stream)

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
        return Link(
            self.mapper,
            self.channel,
            demapper,
            self.code,
            self.seed,
            num_passes=self.num_passes,
            precision=self.precision,
        )

    def snr_to_ebno(self, snr_db: TensorLike) -> TensorLike:
        """Convert an SNR to Eb/N0, both in dB."""
        return self.framing.snr_to_ebno(snr_db if tf.is_tensor(snr_db) else np.asarray(snr_db, float))

    def ebno_to_snr(self, ebno_db: TensorLike) -> TensorLike:
        """Convert Eb/N0 to an SNR, both in dB."""
        return self.framing.ebno_to_snr(ebno_db if tf.is_tensor(ebno_db) else np.asarray(ebno_db, float))

    def summary(self, *args: Any, print_fn: Callable[[str], Any] | None = None, **kwargs: Any) -> None:
        """Print the stages in the order that a frame passes them, with their output shapes."""
        parts = {name: getattr(self, name) for name in _PARTS}
        (print_fn or print)(chain_table(self.name, self.framing, self.demapper.correlation.shape[1], parts))

    def arguments(self) -> dict[str, Any]:
        parts = {"mapper": self.mapper, "channel": self.channel, "demapper": self.demapper, "code": self.code}
        return super().arguments() | parts | {"num_passes": self.num_passes}

    def _checked(self, batch_size: TensorLike, snr_db: TensorLike) -> tuple[tf.Tensor, tf.Tensor]:
        batch_size = self.convert(batch_size)
        snr_db = tf.cast(snr_db if tf.is_tensor(snr_db) else np.asarray(snr_db, float), tf.float64)
        if not batch_size.dtype.is_integer or batch_size.shape.rank or snr_db.shape.rank:
            raise InputError("batch_size must be one integer, and the SNR or Eb/N0 one number")
        require(batch_size > 0, "batch_size must be at least 1")
        require(
            (snr_db >= MIN_SNR_DB) & (snr_db <= MAX_SNR_DB),
            f"the SNR must lie from {MIN_SNR_DB:g} to {MAX_SNR_DB:g} dB",
        )
        return tf.cast(batch_size, tf.int32), snr_db

    def _transmit(
        self, batch_size: tf.Tensor, no: tf.Tensor, first_frame: tf.Tensor, stream: tf.Tensor
    ) -> tuple[tf.Tensor, ...]:
        """Return the bits ``[F, K, k]``, the indices ``[F, blocks, K]`` and ``y [F, blocks, T, N]``."""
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
        x = self.mapper.map_indices(indices)
        y = (
            self.channel(x, no, seeds=seeds[1])
            if isinstance(self.channel, RayleighBlockFading)
            else self.channel(x, tf.cast(no, self.rdtype))
        )
        return b, indices, y

    def _detect(self, y: tf.Tensor, no: tf.Tensor, indices: tf.Tensor, **request: Any) -> Detection:
        return self.demapper.detect(
            y, no, indices=indices if self.demapper.needs_indices else None, **request
        )

    def _decode(
        self, code: Code, y: tf.Tensor, no: tf.Tensor, indices: tf.Tensor, llr: tf.Tensor
    ) -> tf.Tensor:
        """Return the information bits' LLRs ``[F, K, k]``, from the demapper's first ``llr``."""
        interleaver = cast(BitInterleaver, self.interleaver)

        def detect_again(frames: tf.Tensor, extrinsic: tf.Tensor) -> tf.Tensor:
            prior = self.demapper.convert(self._as_blocks(interleaver(extrinsic)))
            found = self._detect(
                tf.gather(y, frames), no, tf.gather(indices, frames), prior_llr=prior, llr=True
            )
            return interleaver.inverse(self._as_packets(found.llr - prior))

        return decode_in_passes(
            code, interleaver.inverse(self._as_packets(llr)), detect_again, self.num_passes
        )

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


def _check_parts(
    mapper: Mapper, channel: keras.layers.Layer, demapper: Demapper, code: Code | None, num_passes: int
) -> None:
    for name, part, kind in (
        ("mapper", mapper, Mapper),
        ("channel", channel, keras.layers.Layer),
        ("demapper", demapper, Demapper),
    ):
        if not isinstance(part, kind):
            raise InputError(f"{name} must be an instance of {kind.__name__}, got {part!r}")
    if code is not None and not isinstance(code, Code):
        raise InputError(f"code must be a TurboCode, an LDPCCode or None, got {code!r}")
    sent, assumed = mapper.constellation, demapper.constellation
    if (sent.sizes, sent.coherence_time) != (assumed.sizes, assumed.coherence_time):
        raise InputError(f"the mapper has {sent}, but the demapper has {assumed}")
    if isinstance(channel, RayleighBlockFading) and channel.correlation.shape != demapper.correlation.shape:
        raise InputError(
            f"the channel's correlation has shape {list(channel.correlation.shape)}, "
            f"but the demapper's has {list(demapper.correlation.shape)}"
        )
    if checks.integer("num_passes", num_passes, 1, MAX_PASSES) > 1 and code is None:
        raise InputError("num_passes above 1 needs a code")
    if code is not None and (demapper.hard_out or not demapper.soft_output):
        raise InputError(
            f"the decoder needs LLRs, but this {type(demapper).__name__} gives only hard decisions"
        )
