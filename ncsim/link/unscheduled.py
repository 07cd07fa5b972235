"""The receiver of a link with traffic or a check: find the users, detect them, decode, check, and go round again."""

from typing import Any

import numpy as np
import tensorflow as tf

from ncsim.catalog.traffic import strongest
from ncsim.demappers.base import Detection
from ncsim.demappers.calling import detect, gives_soft_output
from ncsim.fading.correlation import user_gains
from ncsim.kernels.activity import Known
from ncsim.kernels.simd import parallel
from ncsim.layers.graphs import call_numpy
from ncsim.link.parts import Assembly, Reception
from ncsim.link.passes import CONVERGED_ERRORS
from ncsim.support.overrides import overrides
from ncsim.support.threads import one_blas_thread

# The prior LLR of a known bit; and a silent user's share of the largest gain, for a demapper that keeps all its users.
_CERTAIN, _SILENT = 100.0, 1e-8
_ONE_AT_A_TIME = 2**30


def receive(
    link: Assembly,
    y: tf.Tensor,
    no: tf.Tensor,
    indices: tf.Tensor | None,
    gains: tf.Tensor | None,
    posteriors: bool,
) -> Reception:
    """Receive a batch of frames. Only a receiver that is told the ``gains`` or the ``indices`` looks at them."""
    (users, size), blocks = link.mapper.constellation.point_mask.shape, link.framing.num_blocks
    given = {"y": y, "no": tf.broadcast_to(no, tf.shape(y)[:2]), "indices": indices, "told": gains}
    given = {name: tensor for name, tensor in given.items() if tensor is not None}

    def run(*arrays: np.ndarray) -> list[np.ndarray]:
        return _Receiver(link, posteriors, **dict(zip(given, arrays, strict=True))).run()

    real, tails = link.demapper.rdtype, [[], [link.mapper.constellation.num_bits], [size * posteriors]]
    dtypes = [tf.int32, real, real, link.rdtype, tf.bool, tf.float64]
    found = call_numpy(
        run, [*given.values()], dtypes, "The receiver of such a link", "save it as a .keras file"
    )
    shapes = [[blocks, users, *tail] for tail in tails]
    shapes += [[users, link.framing.packet_bits[0]], [users], [users]]
    decided, llr, posterior, *rest = (
        tf.ensure_shape(a, [None, *shape]) for a, shape in zip(found, shapes, strict=True)
    )
    first = Detection(
        decided, llr if gives_soft_output(link.demapper) else None, posterior if posteriors else None
    )
    return Reception(first, *rest)


class _Receiver:
    """What is known of F frames. A packet is *settled* once it passes its check, or with none, once it is sure."""

    def __init__(
        self,
        link: Assembly,
        posteriors: bool,
        y: np.ndarray,
        no: np.ndarray,
        indices: Any = None,
        told: Any = None,
    ) -> None:
        self._link, self._y, self._no, self._indices, self._told = link, y, no, indices, told
        points, real = link.mapper.constellation, link.demapper.rdtype.as_numpy_dtype
        each, self._means = (len(y), points.num_users), user_gains(np.asarray(link.demapper.correlation))
        self._gains, self._settled, self._known = np.ones(each), np.zeros(each, bool), [Known() for _ in y]
        self._llr, self._prior = np.zeros((2, *each, y.shape[1], points.num_bits), real)
        # The first pass, by block. A user that is not found has the LLRs and the posteriors of a guess.
        blocks = (*y.shape[:2], points.num_users)
        guess = np.full((*blocks, points.num_points * posteriors), -np.log(points.num_points), real)
        self._first = [np.zeros(blocks, np.int32), np.zeros((*blocks, points.num_bits), real), guess]
        self._missed, self._news, self._pass = np.zeros(len(y)), np.ones(len(y), bool), 0

    def run(self) -> list[np.ndarray]:
        """Return the three parts of the first detection, the payloads, the verdicts, and the first gains."""
        link, soft = self._link, self._link.code is not None and self._link.code.has_soft_decoder
        b_hat = np.zeros((*self._gains.shape, link.framing.packet_bits[0]), link.rdtype.as_numpy_dtype)
        accepted, going, gains = self._settled.copy(), self._news.copy(), []
        for self._pass in range(link.num_passes):
            self._find_and_detect(np.flatnonzero(going))
            gains.append(self._gains.copy())
            pending, accepted[going] = self._open() & going[:, None], self._settled[going]
            if not pending.any():
                break
            packets, accepted[pending] = self._decode(pending)
            b_hat[pending], self._news = packets[:, : b_hat.shape[2]], (self._settled & pending).any(axis=1)
            going = self._news | (soft & pending.any(axis=1))
        return [*self._first, b_hat * accepted[..., None], accepted, gains[0]]

    def _open(self) -> np.ndarray:
        """Return which users were found, and are not settled."""
        return (self._gains > 0) & ~self._settled

    def _find_and_detect(self, frames: np.ndarray) -> None:
        link = self._link
        if link.traffic is None or link.frame_gains == "ignored":
            return self._detect(frames)

        def task(part: slice) -> None:
            for frame in frames[part]:
                if self._news[frame]:
                    self._search(frame)
                self._detect(np.array([frame]))

        if overrides(link.demapper) or overrides(link._searcher) or not link.demapper._uses_kernel():
            return task(slice(None))  # The user's code runs in the caller's thread.
        with one_blas_thread():  # A frame has too few blocks to keep several threads busy.
            return parallel.share(task, len(frames), 1, 1, _ONE_AT_A_TIME)

    def _search(self, frame: int) -> None:
        """Set a frame's gains. The users beyond the demapper's limit count as noise."""
        link, no = self._link, float(self._no[frame].mean())
        if link.frame_gains == "known":
            gains = self._told[frame]
        else:
            found = link._searcher.checked_estimate(self._y[frame], no, self._known[frame])
            gains = np.where(self._settled[frame], self._gains[frame], found)
        users = strongest(gains * self._means, link.demapper.users_at_once)
        self._gains[frame], self._gains[frame, users] = 0, gains[users]
        self._missed[frame] = (gains - self._gains[frame]) @ self._means / self._y.shape[2]

    def _detect(self, frames: np.ndarray) -> None:
        """Detect the users that were found in these frames, which have the same gains."""
        if not len(frames := frames[self._open()[frames].any(axis=1)]):
            return
        gains, part, first = self._gains[frames[0]], self._link.demapper, not self._pass
        found = np.flatnonzero(gains)
        users = np.arange(len(gains)) if part.needs_gains or part.keeps_users else found
        if not part.needs_gains and (gains != 1).any():
            part = part.for_users(users, np.maximum(gains[users], _SILENT * gains.max()))
        y, no = part.convert(self._y[frames]), self._no[frames] + self._missed[frames, None]
        indices = None if self._indices is None else self._indices[frames][:, :, users]
        prior = None if first else part.convert(self._prior[np.ix_(frames, users)].swapaxes(1, 2))
        posteriors = first and self._first[2].size > 0
        result = detect(part, y, no, indices, prior_llr=prior, log_posterior=posteriors, gains=gains)
        soft = 2 * part.bit_decisions(result) - 1 if self._link.code is None else result.llr
        kept = [self._llr.swapaxes(1, 2), *self._first * first]
        for whole, own in zip(kept, [soft, *result], strict=False):
            if own is not None:
                whole[np.ix_(frames, np.arange(y.shape[1]), found)] = np.asarray(own)[:, :, gains[users] > 0]

    def _decode(self, pending: np.ndarray) -> tuple[np.ndarray, np.ndarray | bool]:
        """Return the pending packets ``[P, k]`` and their verdicts, and keep what the next pass can learn from them."""
        link, (frames, users) = self._link, np.nonzero(pending)
        code, check = link.code, link._check
        extrinsic = (self._llr[pending] - self._prior[pending]).reshape(len(users), -1)
        if code is None or link.interleaver is None:
            return extrinsic > 0, True
        signs = 1 - 2 * check.scramblers[users] if check else 1
        llr = np.asarray(link.interleaver.inverse(link.extrinsic_scale * extrinsic)) * signs
        soft = link.num_passes > 1 and code.has_soft_decoder
        decided, feedback = map(np.asarray, code.decode_soft(llr)) if soft else (0 * llr, 0 * llr)
        sure, passed = np.exp(-np.abs(decided)).sum(axis=1) < CONVERGED_ERRORS, np.ones(len(llr), bool)
        if not soft or overrides(code, "decode", "decode_checked"):
            decided, passed = map(np.asarray, code.decode_checked(llr))
        packets = decided > 0
        passed = passed & check.passes(packets, users) if check else passed
        if self._pass + 1 < link.num_passes:
            settled = self._settled[pending] = passed if check else sure
            feedback = np.where(settled[:, None], _CERTAIN * (2 * np.asarray(code(packets)) - 1), feedback)
            prior = np.asarray(link.interleaver(feedback * signs)).reshape(-1, *self._prior.shape[2:])
            # The padding has no prior, so there the demapper decides.
            labels = np.where(prior, prior, self._llr[pending]) > 0
            self._prior[pending], points = prior, link.demapper.fixed_points
            for frame, k, bits in zip(frames[settled], users[settled], labels[settled], strict=True):
                sent = points.points[k, bits @ 2 ** np.arange(bits.shape[1])[::-1]]
                self._known[frame][int(k)] = sent * np.sqrt(self._gains[frame, k])
        return packets, passed
