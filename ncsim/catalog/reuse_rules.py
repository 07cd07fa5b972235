"""What reusing detected blocks needs, and how far it pays. Loads no TensorFlow; ``link.reuse`` does the work."""

import math
from functools import partial

from ncsim.support import InputError, checks

#: The frames whose blocks are dealt among each other. With 16, the variance is half as large again at a rate of 1e-4.
#: Stored counts depend on it.
GROUP_FRAMES = 32
MAX_REUSE = 100_000
MAX_AUTO_REUSE = 4096

#: The check of R, the packets that each detected block serves.
factor = partial(checks.integer, high=MAX_REUSE)


def check_reusable(
    coded: bool,
    num_passes: int,
    channel: str,
    independent_blocks: bool,
    tracked: str = "",
    checked: bool = False,
) -> None:
    """Refuse a link whose packets cannot be made of other packets' blocks. ``tracked`` names what ties them."""
    if checked:
        raise InputError("reuse does not serve activity, active, shadowing or crc: leave reuse out")
    if tracked:
        raise InputError(
            f"reuse deals blocks apart, and {tracked} ties them together, since it needs whole frames: "
            "leave reuse out, or take ep"
        )
    if not coded:
        raise InputError(
            "reuse deals blocks into new codewords, so it needs a code: take one, or leave reuse out"
        )
    if num_passes > 1:
        raise InputError(
            f"reuse detects each block once, but {num_passes} passes detect it again with its own packet's priors: "
            "take one pass, or leave reuse out"
        )
    if not independent_blocks:
        raise InputError(
            f"reuse needs blocks that fade independently, and the channel {channel} does not set independent_blocks: "
            "leave reuse out, or set that on a Channel for which it holds"
        )


def worthwhile(errors: float, packets: int) -> int:
    """Return the R at which reuse about doubles the variance that as many independent packets would have.

    That variance grows by the factor 1 + 4 R p ln(1/p) at a packet error rate p. At this R, a given precision costs
    at most twice as much as at the best one, whatever the speeds of the demapper and the decoder.
    """
    rate = (errors + 1) / (packets + 2)
    return max(1, min(int(1 / (4 * rate * max(1, -math.log(rate)))), MAX_AUTO_REUSE))
