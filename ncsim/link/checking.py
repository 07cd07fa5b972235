"""The one check of a built link: whether its parts go together, and can serve its passes and reuse."""

from typing import Any

import keras
import numpy as np
from sionna.phy import Block

from ncsim.catalog.reuse_rules import check_reusable
from ncsim.catalog.traffic import check_access
from ncsim.channels.base import Channel
from ncsim.codes.base import Code
from ncsim.demappers.activity import ActivityDetector
from ncsim.demappers.base import Demapper
from ncsim.layers.mapper import Mapper
from ncsim.support import InputError
from ncsim.support.overrides import overrides


def check_link(link: Any, reuse: bool = False) -> None:
    """Refuse a ``Link`` whose parts disagree, or cannot serve its passes, or ``reuse`` if that is asked for."""
    mapper, channel, demapper, code = link.mapper, link.channel, link.demapper, link.code
    check_kinds(mapper, channel, demapper, code)
    sent, assumed = mapper.constellation, demapper.constellation
    if (sent.sizes, sent.coherence_time) != (assumed.sizes, assumed.coherence_time):
        raise InputError(
            f"the mapper has {sent}, but the demapper has {assumed}: build a new Link to change both"
        )
    if not sent.has_labels and overrides(mapper, "call"):
        raise InputError(
            f"{type(mapper).__name__}.call maps bits, and sizes {sent.sizes} carry none: override "
            "map_indices in its place"
        )
    if isinstance(channel, Channel) and channel.correlation.shape != demapper.correlation.shape:
        raise InputError(
            f"the channel's correlation has shape {list(channel.correlation.shape)}, but the demapper's has "
            f"{list(demapper.correlation.shape)}: build a new Link to change both"
        )
    if code is None and link.num_passes > 1:
        raise InputError("num_passes above 1 needs a code")
    if code is None and link.extrinsic_scale != 1:
        raise InputError("extrinsic_scale scales the decoder's input, so it needs a code")
    _check_traffic(link)
    if link.num_passes > 1 and not code.has_soft_decoder and link._check is None:
        raise InputError(
            f"{type(code).__name__} has no soft decoder, which several passes need: take num_passes=1"
        )
    if code is not None and (demapper.hard_out or not demapper.soft_output):
        raise InputError(
            f"the decoder needs LLRs, but this {type(demapper).__name__} gives only hard decisions"
        )
    if isinstance(channel, Channel) and overrides(channel, "coefficients"):
        channel.try_frame(link.framing.num_blocks, sent.coherence_time)
    link._extra_noise()
    demapper.check_link(channel, link.framing.num_blocks)
    if not reuse:
        return
    tied = type(demapper).__name__ * bool(demapper.needs_frames or demapper.needs_channel)
    independent = getattr(channel, "independent_blocks", False)
    check_reusable(
        code is not None, link.num_passes, type(channel).__name__, independent, tied, link.judges_packets
    )
    # A deal takes the bits from the points' labels, and goes from the interleaver's positions straight to the code.
    for kind, name in (
        ("link", "simulate"),
        ("link", "receive"),
        ("mapper", "indices"),
        ("code", "decode_checked"),
    ):
        if overrides(getattr(link, kind, link), name):
            raise InputError(f"reuse would skip the {kind}'s own {name}: leave reuse out")
    probe = np.arange(1, link.framing.num_blocks * sent.num_bits + 1, dtype=float)
    if len(np.intersect1d(np.abs(link.interleaver.inverse(probe)), probe)) != code.n:
        raise InputError(
            "the interleaver's own inverse does more than move LLRs and flip them: leave reuse out"
        )


def _check_traffic(link: Any) -> None:
    demapper, detector = link.demapper, link.activity_detector
    needed = check_access(
        link.mapper.constellation, link.traffic, link.frame_gains, link.crc, link.code and link.code.k
    )
    if needed > demapper.users_at_once:
        raise InputError(
            f"{needed} users must be detected at once, but the demapper has max_users={demapper.max_users}"
        )
    if link.judges_packets and overrides(link, "receive"):
        raise InputError(
            "the link's own receive cannot say which packets it accepts, so it takes no traffic or crc"
        )
    if detector is not None and not (
        isinstance(detector, ActivityDetector)
        and detector.correlation.shape == tuple(demapper.correlation.shape)
        and repr(detector.constellation) == repr(demapper.constellation)
    ):
        raise InputError(
            f"activity_detector must be an ActivityDetector of the demapper's sizes, got {detector!r}"
        )
    if link.traffic is not None and link.frame_gains != "ignored" and not demapper.needs_gains:
        users = np.arange(len(demapper.correlation) if demapper.keeps_users else needed)
        if demapper.for_users(users, np.ones(len(users))).constellation.num_users != len(users):
            raise InputError(
                f"{type(demapper).__name__}.for_users must return a demapper of the given users alone"
            )


def check_kinds(mapper: object, channel: object, demapper: object, code: object) -> None:
    """Refuse a part of another kind than its place asks for."""
    for name, part, kind in (("mapper", mapper, Mapper), ("demapper", demapper, Demapper)):
        if not isinstance(part, kind):
            raise InputError(f"{name} must be an instance of {kind.__name__}, got {part!r}")
    if not isinstance(channel, keras.layers.Layer | Block):
        raise InputError(
            f"channel must be an instance of Channel, of a Keras Layer or of a Sionna Block, got {channel!r}"
        )
    if code is not None and not isinstance(code, Code):
        raise InputError(
            f"code must be an instance of Code, or None, got {code!r}. For Sionna's codes, pass "
            "ncsim.SionnaCode(encoder, decoder)"
        )
