"""A link's last step: detect the blocks of a batch of frames, and decode their packets."""

from collections.abc import Callable
from contextvars import ContextVar

import tensorflow as tf

from ncsim.demappers.base import Detection
from ncsim.demappers.calling import detect
from ncsim.link import unscheduled
from ncsim.link.parts import Assembly, Reception
from ncsim.link.passes import decode_in_passes
from ncsim.link.sending import as_blocks

# While a user's own receive runs: by :func:`_place`, whether posteriors are wanted, and the list for the detections.
_watched: ContextVar[dict[object, tuple[bool, list[Detection]]]] = ContextVar("watched")


def receive(
    link: Assembly,
    y: tf.Tensor,
    no: tf.Tensor,
    indices: tf.Tensor | None,
    gains: tf.Tensor | None,
    posteriors: bool = False,
) -> Reception:
    """Return the first pass of detection, the decided bits ``[F, K, k]``, and the verdicts if there are any."""
    if link.judges_packets:
        return unscheduled.receive(link, y, no, indices, gains, posteriors)
    demapper, code, interleaver = link.demapper, link.code, link.interleaver
    posteriors, detections = _watched.get({}).get(_place(link, y), (posteriors, []))
    detections.append(first := detect(demapper, y, no, indices, log_posterior=posteriors))
    if not link.mapper.constellation.has_labels:
        return Reception(
            first, tf.zeros([tf.shape(y)[0], link.mapper.constellation.num_users, 0], link.rdtype)
        )
    if code is None or interleaver is None:
        return Reception(first, tf.cast(_as_packets(link, demapper.bit_decisions(first)), link.rdtype))

    def for_decoder(extrinsic: tf.Tensor) -> tf.Tensor:
        return interleaver.inverse(_as_packets(link, link.extrinsic_scale * extrinsic))

    def detect_again(frames: tf.Tensor, extrinsic: tf.Tensor) -> tf.Tensor:
        prior = demapper.convert(as_blocks(link, interleaver(extrinsic)))
        own_no = tf.gather(no, frames) if no.shape.rank else no
        own = None if indices is None else tf.gather(indices, frames)
        found = detect(demapper, tf.gather(y, frames), own_no, own, prior_llr=prior)
        return for_decoder(found.llr - prior)

    decoded, accepted = decode_in_passes(code, for_decoder(first.llr), detect_again, link.num_passes)
    return Reception(first, tf.cast(decoded > 0, link.rdtype), accepted)


def through(
    own: Callable[[], tf.Tensor],
    link: Assembly,
    y: tf.Tensor,
    no: tf.Tensor,
    indices: tf.Tensor,
    posteriors: bool,
) -> Reception:
    """As :func:`receive`, by the user's ``own`` method. Only if that never detects all the frames is it done here."""
    token = _watched.set({_place(link, y): (posteriors, detections := list[Detection]())})
    try:
        b_hat = own()
    finally:
        _watched.reset(token)
    first = detections[0] if detections else detect(link.demapper, y, no, indices, log_posterior=posteriors)
    return Reception(first, b_hat)


def _place(link: Assembly, y: tf.Tensor) -> object:
    """A detection serves only its own link and frames, and cannot leave the graph that it is made in."""
    return id(link), str(y.shape), tf.compat.v1.get_default_graph()


def _as_packets(link: Assembly, blocks: tf.Tensor) -> tf.Tensor:
    """``[F, blocks, K, B]`` to ``[F, K, blocks B]``."""
    num_users, num_bits = link.mapper.constellation.bit_mask.shape
    return tf.reshape(tf.transpose(blocks, [0, 2, 1, 3]), [-1, num_users, link.framing.num_blocks * num_bits])
