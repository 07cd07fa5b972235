"""Which parts make a link."""

import keras
from sionna.phy import Block

from ncsim.channels.base import Channel
from ncsim.checks import InputError
from ncsim.codes.base import Code
from ncsim.demappers.base import Demapper
from ncsim.layers.mapper import Mapper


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


def check_together(
    mapper: Mapper, channel: object, demapper: Demapper, code: Code | None, num_passes: int
) -> None:
    """Refuse parts that disagree."""
    sent, assumed = mapper.constellation, demapper.constellation
    if (sent.sizes, sent.coherence_time) != (assumed.sizes, assumed.coherence_time):
        raise InputError(
            f"the mapper has {sent}, but the demapper has {assumed}: build a new Link to change both"
        )
    if isinstance(channel, Channel) and channel.correlation.shape != demapper.correlation.shape:
        raise InputError(
            f"the channel's correlation has shape {list(channel.correlation.shape)}, but the demapper's has "
            f"{list(demapper.correlation.shape)}: build a new Link to change both"
        )
    if code is None:
        if num_passes > 1:
            raise InputError("num_passes above 1 needs a code")
        return
    if num_passes > 1 and not code.has_soft_decoder:
        raise InputError(
            f"{type(code).__name__} has no soft decoder, which several passes need: take num_passes=1"
        )
    if demapper.hard_out or not demapper.soft_output:
        raise InputError(
            f"the decoder needs LLRs, but this {type(demapper).__name__} gives only hard decisions"
        )
