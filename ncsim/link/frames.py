"""What a simulation returns."""

from typing import Any, NamedTuple, Self

import tensorflow as tf


class _Fields(NamedTuple):
    b: tf.Tensor
    b_hat: tf.Tensor
    indices: tf.Tensor
    indices_hat: tf.Tensor
    llr: tf.Tensor | None
    log_posterior: tf.Tensor | None
    y: tf.Tensor
    no: tf.Tensor


class Frames(_Fields):
    """All that happened to F frames. It unpacks into the first eight, and only those leave a ``tf.function``.

    Attributes:
        b, b_hat: ``[F, K, k]``, the bits sent and decided, less the check. They are zero where a smaller user is
            padded or a user is silent, and with traffic or a check, ``b_hat`` is zero unless it is accepted.
        indices, indices_hat: ``[F, K, blocks]``, the points sent and those decided in the first pass.
        llr: ``[F, K, blocks, B]`` of the first pass; ``None`` without soft outputs or labels.
        log_posterior: ``[F, K, blocks, M]`` of the first pass, if asked for.
        y: ``[F, blocks, T, N]``.
        no: the noise variance as the demapper got it, with the channel's ``extra_noise``; ``[F, 1]`` if each
            frame has its own.
        gains, gains_hat: ``[F, K]``, the users' gains, and those of the first pass. A silent user's is 0.
        accepted: ``[F, K]``, whether a packet was decoded, and passed the checks that there are.
    """

    gains: tf.Tensor
    gains_hat: tf.Tensor
    accepted: tf.Tensor

    def _replace(self, **changes: Any) -> Self:
        more = {name: changes.pop(name) for name in ("gains", "gains_hat", "accepted") if name in changes}
        frames = super()._replace(**changes)
        vars(frames).update(vars(self) | more)
        return frames

    def as_counted(self) -> tf.Tensor:
        """Return ``b_hat``, in which a packet that was sent and not accepted has at least one wrong bit."""
        spared = (self.gains > 0) & ~self.accepted & tf.reduce_all(self.b == self.b_hat, -1)
        return tf.where(spared[..., None] & (tf.range(tf.shape(self.b)[2]) == 0), 1 - self.b, self.b_hat)

    def sent_packets(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Return ``b`` and :meth:`as_counted` of the packets that were sent, each ``[packets, 1, k]``."""
        sent = self.gains > 0
        return tf.boolean_mask(self.b, sent)[:, None], tf.boolean_mask(self.as_counted(), sent)[:, None]
