"""The correlation between a frame's blocks, cut into windows so that tracking takes a time linear in their number."""

import math
from typing import NamedTuple

import numpy as np

#: The share of a block's power that a tracker takes as the block's own. It covers the eigenvalues that are dropped,
#: and keeps a variance away from 0 at any SNR.
OWN_SHARE = 1e-4
#: The weight of a new site, from the second iteration on.
SITE_DAMPING = 0.7
#: Sites may stray from their cavities by this many times the variance that the model expects. The rest of their
#: scatter, over a user's frame, widens the cavities, so that blocks which disagree fall back on their own evidence.
TOLERATED_SCATTER = 2
_WIDTH, _OVERLAP = 768, 256


def looseness(num_iter: int) -> np.ndarray:
    """Return, for each iteration, the variance of the complex factor by which a cavity's mean may be off.

    Blocks that share a wrong phase confirm each other in it. So at first they pass on only the channel's direction.
    """
    return np.r_[np.full(num_iter, 1000.0), 0.25, 0][-num_iter:]


class Windows(NamedTuple):
    """Runs of consecutive blocks. Each block is estimated from the window whose middle is nearest.

    Attributes:
        factors: ``[K, windows, width, r]``: each window's U, without the blocks' own share.
        blocks: ``[windows, width]``, the numbers of their blocks.
        homes: ``[num_blocks]``, each block's place in the flattened ``blocks``.
    """

    factors: np.ndarray
    blocks: np.ndarray
    homes: np.ndarray


def in_windows(factor: np.ndarray) -> Windows:
    """Return the windows of a channel's ``block_factor``."""
    numbers = np.arange(factor.shape[1])
    width = min(len(numbers), _WIDTH)
    count = 1 + math.ceil((len(numbers) - width) / (_WIDTH - _OVERLAP))
    starts = np.linspace(0, len(numbers) - width, count).round().astype(int)
    blocks, nearest = (
        starts[:, None] + np.arange(width),
        np.abs(starts + width / 2 - numbers[:, None]).argmin(1),
    )
    vectors, roots, _ = np.linalg.svd(factor[:, blocks], full_matrices=False)
    rank = max(1, (roots**2 > OWN_SHARE).sum(axis=-1).max())
    factors = vectors[..., :rank] * roots[..., None, :rank] * math.sqrt(1 - OWN_SHARE)
    return Windows(factors, blocks, nearest * width + numbers - starts[nearest])
