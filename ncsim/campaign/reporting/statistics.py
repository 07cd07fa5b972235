"""95% intervals, taken over frames or groups of them: errors come in bursts, and only those are independent."""

import math
from collections.abc import Sequence

from scipy.special import betaincinv, stdtrit

from ncsim.campaign.reporting.tally import Moments
from ncsim.catalog.reuse_rules import GROUP_FRAMES

TAIL = 0.025
#: The fraction of a frame's bits that a decoder gets wrong at worst: it does no worse than guessing.
WORST_BURST = 0.5
#: Stopping at the r-th erroneous frame makes a rate too high by up to about 1 / (r - 1). Fewer get a note.
FEW_FRAMES = 10
# Set on simulations. 8 covers a waterfall, but not one user's short packets, which a rare block can decide.
_TAIL_GROUPS = 24
_BURSTS_TO_TRUST, _BURSTS_TO_RECALL = 10, 30


def error_interval(errors: Moments, frames: float, size: float, burst: float = 1.0) -> tuple[float, float]:
    """Return the interval of an error rate, from the moments of the errors in frames of ``size`` trials.

    Each end is a quantile of the mean of the frames under flat Dirichlet weights, with one frame added: an
    error-free one for the lower end, and for the upper end one with the fraction ``burst`` wrong, which
    stands for the bursts not seen. A beta law with the same two moments gives the quantile. Where frames are
    all right or all wrong, this is the Clopper-Pearson interval.
    """
    total, squares = errors.total / size, errors.squares / size**2
    burst = min(1.0, max(burst, errors.largest / size))
    low = _quantile(total, squares, frames + 1, TAIL)
    high = _quantile(total + burst, squares + burst**2, frames + 1, 1 - TAIL)
    return min(low, total / frames), max(high, total / frames)


def as_equal(errors: Moments, weighted: float, counts: Moments, size: int) -> tuple[Moments, float, float]:
    """Return the errors, the number and the trials of equal samples that stand for samples of ``counts * size`` trials.

    They are fewer, and have the same scatter about the rate. ``weighted`` is the sum of the errors times the counts.
    """
    samples, trials = counts.total**2 / counts.squares, size * counts.squares / counts.total
    each = errors.total / counts.total
    scatter = max(errors.squares - 2 * each * weighted + each**2 * counts.squares, 0)
    squares = min(errors.total**2 / samples + scatter, errors.total * trials)
    return Moments(errors.total, squares), samples, trials


def reuse_interval(
    errors: Moments, weighted: float, reuse: Moments, size: int, burst: float
) -> tuple[float, float]:
    """Return the interval of an error rate from groups whose blocks were reused.

    ``errors`` and ``reuse`` are the moments of the groups' errors and R, and ``weighted`` is the sum of their products.
    A group's own rate has a long upper tail, so the added group exceeds the worst one seen: the more, the fewer they
    are, and by a frame's ``burst``.
    """
    equal, groups, trials = as_equal(errors, weighted, reuse, GROUP_FRAMES * size)
    unseen = (1 + _TAIL_GROUPS / groups) * errors.largest + burst * size
    low, high = error_interval(equal, groups, trials, unseen / trials)
    # Dealing only lowers the variance, so the widest interval that as many plain frames could have holds too.
    failed = GROUP_FRAMES * errors.total / trials
    lowest, highest = error_interval(Moments(failed, failed), GROUP_FRAMES * groups, 1)
    return max(low, lowest), min(high, highest)


def _quantile(total: float, squares: float, count: float, level: float) -> float:
    mean = total / count
    variance = (squares / count - mean**2) / (count + 1)
    if variance <= 1e-14 * mean**2:
        return mean
    weight = mean * (1 - mean) / variance - 1
    return float(betaincinv(weight * mean, weight * (1 - mean), level))


def decoded_burst(bit_errors: Sequence[Moments], size: int, users: int) -> float:
    """Return the largest burst to allow for after a decoder, as a fraction of a frame's ``size`` bits.

    ``bit_errors`` runs from a curve's lowest SNR up to the point in question. Bursts shrink as the SNR grows,
    so the nearest points below show what an unseen one may be. With few to go by, it is the worst.
    """
    seen, largest = 0, 0.0
    for steps, errors in enumerate(reversed(bit_errors)):
        seen, largest = seen + errors.nonzero, max(largest, errors.largest / size)
        if steps and seen >= _BURSTS_TO_RECALL:
            break
    if seen < _BURSTS_TO_TRUST:
        return WORST_BURST
    # An error floor shows only a few bits at a time, while a packet that fails outright loses about a tenth.
    return max(largest, 0.1 / users)


def mean_margin(total: float, squares: float, frames: int, unseen: float) -> float:
    """Return half the width of the interval of a mean over frames.

    This is Student's interval, widened for an event too rare to have been seen, which would move one frame's
    value by ``unseen``.
    """
    if frames < 2:
        return math.inf
    variance = max(squares - total**2 / frames, 0) / (frames - 1)
    student = stdtrit(frames - 1, 1 - TAIL) * math.sqrt(variance / frames)
    return math.hypot(student, -math.log(TAIL) * unseen / frames)
