"""Small, fixed inputs for each kind of part, and the outputs that a curve depends on.

Stored witnesses are answers to these very inputs: after any change here, no folder with a user's part would resume.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ncsim.campaign.describing.curves import METRIC, Job
from ncsim.catalog.metrics import needs_posteriors
from ncsim.channels.sionna import SionnaChannel
from ncsim.demappers import calling
from ncsim.fading.correlation import square_roots
from ncsim.link.chain import Frames, Link
from ncsim.support.overrides import overrides

#: The SNRs in dB at which a channel or a metric is tried, and the Eb/N0 for a code. The rest takes the curve's SNRs.
LEVELS = (-6.0, -2.0, 1.0, 4.0)
_BLOCKS, _FRAMES, _PACKETS = 32, 8, 4
# About thirty times the rounding of single precision.
_NUDGE = 3e-6


def trials_a_frame(job: Job, link: Link, kind: str) -> float:
    """Return how many trials of a part are as much work for it as one frame."""
    if kind == "demapper":
        return link.num_passes * (job.info.num_blocks / _BLOCKS if calling.is_blockwise(link.demapper) else 1)
    shares = {"code": link.num_passes * job.constellation.num_users / _PACKETS, "channel": 1 / _FRAMES}
    return shares.get(kind, kind == "link")


class Trial:
    """The inputs at one SNR. Each ``nudge`` but 0 moves them in a way of its own, by a little more than rounding."""

    def __init__(self, job: Job, link: Link, snr_db: float, nudge: int = 0) -> None:
        self._job, self._link, self._snr_db, self._nudge = job, link, snr_db, nudge
        # Unlike a Generator, this one draws the same in every version of NumPy.
        self._rng = np.random.RandomState(round(snr_db * 1e3) % 2**32)
        self._nudges = np.random.RandomState(nudge)
        self._no = link.framing.snr_to_no(snr_db)

    def outputs(self, kind: str) -> list[np.ndarray]:
        """Return what the link's part of this kind gives."""
        runs = {"code": self._code, "channel": self._channel, "demapper": self._demapper, "link": self._whole}
        if self._link.traffic is not None:  # What these two get depends on the users that are found.
            runs |= dict.fromkeys(("demapper", "activity_detector"), self._among_found)
        outputs = runs[kind]() if kind in runs else self._metric(kind.removeprefix(METRIC))
        return [np.asarray(output) for output in outputs if output is not None]

    def _code(self) -> Iterator[Any]:
        code: Any = self._link.code
        codewords = np.asarray(code(self._rng.randint(2, size=(_PACKETS, code.k))))
        mean = 4 * code.k / code.n * 10 ** (self._snr_db / 10)
        noise = self._rng.normal(0, (2 * mean) ** 0.5, codewords.shape)
        llr = self._nudged(mean * (2 * codewords - 1) + noise)
        yield from (codewords, code.decode(llr))
        if self._link.num_passes > 1:
            yield from code.decode_soft(llr)

    def _channel(self) -> Iterator[Any]:
        channel, blocks = self._link.channel, self._job.info.num_blocks
        time = self._job.constellation.coherence_time
        frames = int(np.clip(2**20 // (blocks * time * channel.correlation.shape[1]), 1, _FRAMES))
        x, seeds = self._sent(frames, blocks)[1], self._rng.randint(2**31, size=(frames, 2))
        yield channel(self._nudged(x[:1]), self._nudged(self._no), seeds=seeds[:1])
        # Without noise, and apart from its scale, which path loss can put anywhere. At 0, no leakage is warned of.
        no = 0.0 if isinstance(channel, SionnaChannel) else 1e-30
        for values in (np.asarray(channel(self._nudged(x), no, seeds=seeds), complex), channel.correlation):
            scale = np.sqrt(np.mean(np.abs(values) ** 2)) or 1.0
            yield from (values / scale, np.log(scale))
        yield np.log(channel.extra_noise(blocks, time) + 1e-30)
        if overrides(channel, "block_factor") and (factor := channel.block_factor(blocks, time)) is not None:
            factor = np.asarray(factor, complex)  # Only its product with its adjoint means anything.
            yield factor @ (factor.conj().swapaxes(-1, -2) @ self._normal(factor.shape[-2], 1))

    def _demapper(self) -> Iterator[Any]:
        link, demapper = self._link, self._link.demapper
        indices, x = self._sent(1, _BLOCKS if calling.is_blockwise(demapper) else link.framing.num_blocks)
        roots, blocks = square_roots(self._job.correlations[0]), x.shape[1]
        h = np.einsum("kij,bkj->bki", roots, self._normal(blocks, *roots.shape[:2]))
        y = x.swapaxes(2, 3) @ h + self._no**0.5 * self._normal(blocks, x.shape[3], roots.shape[1])
        given = [*map(demapper.convert, (self._nudged(y), self._nudged(link._told_noise(self._no)), indices))]
        asked = needs_posteriors(self._job.info.scenario["metrics"]) and calling.gives_soft_output(demapper)
        yield from (found := calling.detect(demapper, *given, log_posterior=asked))
        if link.code is None and demapper.constellation.has_labels:
            yield demapper.bit_decisions(found)
        if link.num_passes > 1:
            prior = self._rng.normal(0, 3, (*indices.shape, demapper.constellation.num_bits))
            yield calling.detect(demapper, *given, prior_llr=demapper.convert(prior)).llr

    def _among_found(self) -> Iterator[Any]:
        frame = self._frame()
        found = np.asarray(frame.gains_hat) > 0
        yield np.asarray(frame.gains_hat)
        outputs = frame.indices_hat, frame.llr, frame.b_hat
        yield from (np.asarray(each)[found] for each in outputs if each is not None)

    def _metric(self, column: str) -> Iterator[Any]:
        frames = self._frame(posteriors=calling.gives_soft_output(self._link.demapper))
        yield self._job.metrics[column].values(frames)

    def _frame(self, **asked: bool) -> Frames:
        return self._link.simulate(1, self._snr_db + 10 * np.log10(self._nudged(1.0)), stream=1, **asked)

    def _whole(self) -> Iterator[Any]:
        link = self._link
        yield from self._frame()
        if (interleaver := link.interleaver) is not None:
            yield interleaver.inverse(self._rng.normal(0, 10, interleaver.n + interleaver.num_padding))

    def _sent(self, frames: int, blocks: int) -> tuple[np.ndarray, np.ndarray]:
        points = self._job.constellation
        indices = self._rng.randint(points.sizes, size=(frames, blocks, points.num_users))
        return indices, points.points[np.arange(points.num_users), indices]

    def _normal(self, *shape: int) -> np.ndarray:
        return self._rng.normal(0, 0.5**0.5, (*shape, 2)).view(complex)[..., 0]

    def _nudged(self, values: Any) -> Any:
        return values * (1 + _NUDGE * self._nudges.normal(size=np.shape(values))) if self._nudge else values
