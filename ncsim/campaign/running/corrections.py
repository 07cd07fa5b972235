"""Which stored counts of a user's part were made before a correction of ncsim that changes them."""

from typing import Any

import numpy as np

from ncsim.campaign.describing.curves import Job
from ncsim.campaign.running.trials import LEVELS, Trial
from ncsim.channels.base import Channel
from ncsim.channels.rayleigh import DRAWS, RayleighBlockFading
from ncsim.channels.sionna import SionnaChannel
from ncsim.codes.base import Code
from ncsim.demappers import calling
from ncsim.demappers.base import Demapper
from ncsim.layers.weights import held
from ncsim.link.chain import Link
from ncsim.support.overrides import overrides

_CORRECTED = {"code": (Code, Channel), "channel": (Code, Channel), "demapper": Demapper, "link": ()}


def revision(job: Job, link: Link, kind: str, snr_db: float) -> int:
    """Return the corrections of the built-in parts that the user's is or holds, and of the way that a link uses it."""
    if kind not in _CORRECTED:  # A metric.
        return 0
    inside = held(getattr(link, kind, link), _CORRECTED[kind])  # type: ignore[arg-type]
    own = max((part._revision(link.num_passes) for part in inside), default=0)
    return own + _was_passed_over(job, link, kind, snr_db)


def was_skipped(kind: str, link: Link) -> bool:
    """Return whether the releases that stored no witness would have skipped a method of this part."""
    if kind == "channel":
        return isinstance(link.channel, RayleighBlockFading) and overrides(link.channel, "rayleigh")
    if kind == "code":
        return (
            link.num_passes > 1 and overrides(link.code, "decode") and not overrides(link.code, "decode_soft")
        )
    return overrides(link.demapper, *calling.CALL)


def _was_passed_over(job: Job, link: Link, kind: str, snr_db: float) -> bool:
    """Return whether every release without this revision left one of the part's methods out of some count."""
    part: Any = getattr(link, kind, link)
    if kind == "code":  # In passes, decode_soft decided, unless a subclass had only its own decode.
        unheard = "decode" in vars(part) or (overrides(part, "decode") and overrides(part, "decode_soft"))
        trials = (
            Trial(job, link, level).outputs(kind) for level in LEVELS if unheard and link.num_passes > 1
        )
        return any(np.any((decided > 0) != (soft > 0)) for _, decided, soft, _ in trials)
    if kind == "channel":
        assigned = isinstance(part, RayleighBlockFading) and bool(vars(part).keys() & DRAWS)
        return assigned or (isinstance(part, SionnaChannel) and overrides(part, "lost_share"))
    if kind == "demapper":
        compiled = "numba" in part.backends and part.backend != "tensorflow" and not part.weights
        return _disguised(part, *calling.CALL) or (
            compiled and overrides(part, "log_posterior", "points_in_double")
        )
    if not overrides(link, "receive"):
        return False
    frames = link.simulate(1, snr_db)  # Symbol errors and rates came from a detection outside receive.
    outside: Any = calling.detect(link.demapper, frames.y, frames.no, np.swapaxes(frames.indices, 1, 2))
    given, plain = (frames.indices_hat, outside.indices) if frames.llr is None else (frames.llr, outside.llr)
    return _disguised(link, "receive") or not np.array_equal(np.swapaxes(given, 1, 2), plain)


def _disguised(part: object, *names: str) -> bool:
    """Return whether an override bears the module's name of ncsim's own method, as a decorator gives it."""
    modules = [getattr(getattr(part, name), "__module__", "") for name in names if overrides(part, name)]
    return any(str(module).startswith("ncsim.") for module in modules)
