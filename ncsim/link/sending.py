"""A link's first two steps: send a batch of frames, and fade it."""

from typing import Any

import numpy as np
import tensorflow as tf

from ncsim.channels.base import Channel
from ncsim.channels.seeded import through
from ncsim.layers.graphs import call_numpy, graph_function, in_xla
from ncsim.layers.random import frame_seeds
from ncsim.layers.source import uniform_integers
from ncsim.link.parts import Assembly


class Sender:
    """The steps as graphs, unless they hold the user's code, which runs on each call, or XLA has to see the parts."""

    def __init__(self, link: Assembly) -> None:
        link._check_settings()  # A part may have been changed in place.
        self._link, self.revision = link, link._revision_of_parts()
        num_users, _, time = link.mapper.constellation.points.shape
        whole, seeds = tf.TensorSpec((), tf.int64), tf.TensorSpec([None, 2], tf.int64)
        x = tf.TensorSpec([None, link.framing.num_blocks, num_users, time], link.mapper.cdtype)
        no = tf.TensorSpec([None, 1], tf.float64)
        self._sending = graph_function(self._send, tf.TensorSpec((), tf.int32), whole, whole, autograph=False)
        self._fading = graph_function(self._fade, x, no, seeds, autograph=False)

    def send(self, batch_size: tf.Tensor, first_frame: tf.Tensor, stream: tf.Tensor) -> tuple[tf.Tensor, ...]:
        """Return the bits ``[F, K, k]``, the indices ``[F, blocks, K]``, their points, the gains, and seeds to fade."""
        parts = (self._link.source, self._link.code, self._link.interleaver, self._link.mapper)
        traced = all(part.traceable for part in parts if part is not None) and not in_xla()
        return (self._sending if traced else self._send)(batch_size, first_frame, stream)

    def fade(self, x: tf.Tensor, gains: tf.Tensor, no: tf.Tensor, seeds: tf.Tensor) -> tf.Tensor:
        """Return the received blocks ``[F, blocks, T, N]``. A gain scales the points, and so serves any channel."""
        if self._link.traffic is not None:
            x *= tf.cast(tf.sqrt(gains), x.dtype)[:, None, :, None]
        if isinstance(self._link.channel, Channel) and self._link.channel.traceable and not in_xla():
            return self._fading(x, tf.reshape(no, [-1, 1]), seeds)
        return self._fade(x, no, seeds)

    def _send(self, count: tf.Tensor, first_frame: tf.Tensor, stream: tf.Tensor) -> tuple[tf.Tensor, ...]:
        link, points, blocks = self._link, self._link.mapper.constellation, self._link.framing.num_blocks
        users, k = points.num_users, max(link.framing.packet_bits)
        seeds = frame_seeds(link.seed, stream, first_frame, count, 2 + users)
        gains = tf.ones([count, users], tf.float64) if link.traffic is None else self._gains(seeds[2], users)
        if not points.has_labels:
            each = [uniform_integers(seeds[2 + i], [blocks], size) for i, size in enumerate(points.sizes)]
            b, indices = tf.zeros([count, users, 0], link.rdtype), tf.stack(each, -1)
            return b, indices, link.mapper.map_indices(indices), gains, seeds[1]
        drawn = k + (0 if link.interleaver is None else link.interleaver.num_padding)
        bits = tf.ensure_shape(
            link.source(tf.stack([count, users, drawn]), seeds=seeds[0]), [None, users, drawn]
        )
        if link.code is None or link.interleaver is None:
            b = sent = bits * np.tile(points.bit_mask, blocks)
        else:
            b, check = bits[..., :k], link._check
            words = link.code(b) if check is None else (link.code(check.append(b)) + check.scramblers) % 2
            sent = link.interleaver(words, bits[..., k:])
        labels, b = (
            as_blocks(link, sent),
            b if link.traffic is None else b * tf.cast(gains > 0, b.dtype)[..., None],
        )
        return b, link.mapper.indices(labels), link.mapper(labels), gains, seeds[1]

    def _gains(self, seeds: tf.Tensor, users: int) -> tf.Tensor:
        law: Any = self._link.traffic
        uniform = (tf.cast(uniform_integers(seeds, [users, 2], 2**30), tf.float64) + 0.5) / 2**30
        (gains,) = call_numpy(
            lambda u: [law.gains(u)], [uniform], [tf.float64], "Traffic", "export the receiver alone"
        )
        return tf.ensure_shape(gains, [None, users])

    def _fade(self, x: tf.Tensor, no: tf.Tensor, seeds: tf.Tensor) -> tf.Tensor:
        link = self._link
        if isinstance(link.channel, Channel):
            return link.channel(x, no, seeds=seeds)
        return through(link.channel, x, tf.cast(no, link.rdtype), link.demapper.correlation.shape[1])


def as_blocks(link: Assembly, packets: tf.Tensor) -> tf.Tensor:
    """``[F, K, blocks B]`` to ``[F, blocks, K, B]``."""
    shape = [-1, packets.shape[1], link.framing.num_blocks, link.mapper.constellation.num_bits]
    return tf.transpose(tf.reshape(packets, shape), [0, 2, 1, 3])
