"""Rare packet errors without detecting much: deal detected blocks into new packets.

Blocks fade independently, so block j of a user's packet could as well have been block j of any other of its packets.
Its LLRs are turned toward the bits that it carried, and then given the signs of the bits in whose place it lands.
Each packet made so has the law of a real one on a link with a scrambler. ``Link`` has none, which matters only where
the code's bits do not look random.
"""

import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from ncsim.catalog import reuse_rules
from ncsim.catalog.framing import MAX_LLR
from ncsim.catalog.reuse_rules import GROUP_FRAMES
from ncsim.support import InputError, checks, notices

if TYPE_CHECKING:
    from ncsim.codes.base import Code
    from ncsim.layers.interleaver import BitInterleaver
    from ncsim.link.chain import Frames, Link

# The LLRs that are decoded at once, which bounds the memory whatever R is.
_CHUNK_LLRS = 2**21
# From this share of tied bits on, a code draws a warning. The turbo code of k=40 has under a quarter.
_TIED_SHARE = 1 / 3


class GroupErrors(NamedTuple):
    """The errors of groups of 32 frames. Groups are independent; the packets inside one are not.

    Attributes:
        packets: those decoded for each user in each group: 32 R.
        packet_errors, bit_errors: ``[groups, K]``.
    """

    packets: int
    packet_errors: np.ndarray
    bit_errors: np.ndarray


def reuse_blocks(
    link: "Link", groups: int, snr_db: float, reuse: int, *, first_group: int = 0, stream: int = 0
) -> GroupErrors:
    """Detect ``groups`` groups of 32 frames once, and let each block serve ``reuse`` packets.

    The counts give the error rates of the link with a scrambler, and a code that would notice draws a warning.
    The link needs a code, one pass and a channel with ``independent_blocks``.
    Group g is the frames from ``32 g`` on of ``link.simulate`` in that ``stream``, at ``snr_db``. The groups
    are numbered from ``first_group`` on.
    """
    if not hasattr(link, "simulate"):
        raise InputError(f"link must be an ncsim.Link, got {link!r}")
    groups, reuse = checks.integer("groups", groups), reuse_rules.factor("reuse", reuse)
    first_group, snr_db = checks.integer("first_group", first_group, 0), checks.number("snr_db", snr_db)
    link._check_settings(reuse=True)
    warn_of_ties(cast("Code", link.code))
    counts = []
    for group in range(first_group, first_group + groups):
        sent = link.simulate(GROUP_FRAMES, snr_db, first_frame=GROUP_FRAMES * group, stream=stream)
        counts.append(count_group(link, [sent], reuse, group, stream))
    return GroupErrors(GROUP_FRAMES * reuse, *np.stack(counts, axis=1))


def warn_of_ties(code: "Code") -> None:
    """Warn if many of a codeword's bits lean to one value, or follow from one or two of the others."""
    rng = np.random.default_rng(0)
    words = np.asarray(code(rng.integers(2, size=(64, code.k)))) > 0
    # Each position's 64 bits as one number, the same for a bit and its opposite. A constant bit does no harm.
    columns = np.ascontiguousarray(np.packbits(words ^ words[0], axis=0).T).view(np.uint64)[:, 0]
    varying, counts = np.unique(columns[columns != 0], return_counts=True)
    tried = rng.permutation(code.n)[:128]
    leans = np.abs(words[:, tried].mean(axis=0) - 0.5) > 0.19  # Three standard errors.
    repeats = np.isin(columns[tried], varying[counts > 1])
    sums = [len(np.intersect1d(varying ^ x, varying, assume_unique=True)) > 0 for x in columns[tried]]
    if (share := np.mean((leans | repeats | sums) & (columns[tried] != 0))) > _TIED_SHARE:
        notices.warn(
            f"reuse counts a link with a scrambler, and this one has none: {share:.0%} of the bits of "
            f"{type(code).__name__} repeat others, sum two others or lean to one value, so its rates are biased unless "
            "the points carry 0 and 1 equally well. Check a point without reuse"
        )


def count_group(link: "Link", batches: Sequence["Frames"], reuse: int, group: int, stream: int) -> np.ndarray:
    """Return the packet errors and the bit errors ``[2, K]`` of a group: as it was sent, and in ``reuse - 1`` deals."""
    from ncsim.kernels.simd import parallel  # It loads Numba, which reports and refusals do without.

    code, interleaver = cast("Code", link.code), cast("BitInterleaver", link.interleaver)
    b, b_hat, indices, llr = (
        np.concatenate([getattr(batch, name) for batch in batches])
        for name in ("b", "b_hat", "indices", "llr")
    )
    users = np.arange(b.shape[1])[:, None]
    signs = 2 * link.mapper.constellation.labels[users, indices].astype(llr.dtype) - 1
    turned, bits = np.clip(link.extrinsic_scale * llr, -MAX_LLR, MAX_LLR) * signs, b > 0
    # What the interleaver does is found once: NumPy then does it several times faster.
    positions = np.abs(interleaver.inverse(np.arange(llr[0, 0].size, dtype=float))).astype(int)
    codeword_signs = np.asarray(interleaver.inverse(signs.reshape(*b.shape[:2], -1)))
    counts, lock, quick = _errors(b_hat[None] != b), threading.Lock(), code.array_decoder
    advance = notices.pace(f"Decoding each group of frames {reuse} times", reuse - 1)

    def count(numbers: slice) -> None:
        dealt = deal(turned, [link.seed, int(stream) % 2**64, group], numbers)
        packets = dealt.reshape(*dealt.shape[:3], -1).take(positions, axis=-1, mode="clip")
        packets *= codeword_signs
        decoded = np.asarray((quick or code.decode)(packets.reshape(-1, len(positions))))
        found = _errors((decoded > 0).reshape(-1, *b.shape) != bits)
        with lock:
            counts[:] += found
            advance(numbers.stop - numbers.start)

    # Once glibc has freed a block this large, it keeps the pages of smaller ones. New pages took a quarter of a deal.
    np.empty(2**24, np.uint8)
    if quick:
        # Each thread deals and decodes what fits its cache.
        parallel.share(count, reuse - 1, 1, 1, llr.size // parallel.lane_count(llr.dtype))
    else:
        at_once = max(1, _CHUNK_LLRS // llr.size)
        for first in range(0, reuse - 1, at_once):
            count(slice(first, min(first + at_once, reuse - 1)))
    return counts


def deal(blocks: np.ndarray, seed: Sequence[int], numbers: slice) -> np.ndarray:
    """Return the deals with these numbers of ``blocks [F, K, places, B]``, along a new first axis.

    A deal moves the blocks at each place of each user round the frames by a random step. So a block keeps its user
    and its place, whose laws may differ, and serves once in each deal.
    """
    frames, users, places, width = blocks.shape
    # Unlike a Generator's methods, the raw stream is the same in every version of NumPy.
    source = np.random.PCG64(seed).advance(numbers.start * users * places)
    steps = source.random_raw((numbers.stop - numbers.start, 1, users, places)) % np.uint64(frames)
    own = np.arange(frames * users * places).reshape(frames, users, places)
    return blocks.reshape(-1, width).take(own + steps.astype(int) * users * places, axis=0, mode="wrap")


def _errors(wrong: np.ndarray) -> np.ndarray:
    """``[deals, F, K, k]`` to ``[2, K]``."""
    by_packet = np.count_nonzero(wrong, axis=-1)
    return np.stack([(by_packet > 0).sum(axis=(0, 1)), by_packet.sum(axis=(0, 1))])
