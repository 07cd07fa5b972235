"""The receiver of a link with traffic or a check: find the users, detect them, decode, check, and go round again."""

from typing import Any

import numpy as np
import tensorflow as tf

from ncsim.catalog.traffic import strongest
from ncsim.demappers.base import Detection
from ncsim.demappers.calling import detect, gives_soft_output
from ncsim.fading.correlation import user_gains
from ncsim.kernels.activity import Known
from ncsim.layers.graphs import call_numpy
from ncsim.link.parts import Assembly, Reception
from ncsim.link.passes import CONVERGED_ERRORS
from ncsim.support.overrides import overrides

# The prior LLR of a known bit; and a silent user's share of the largest gain, for a demapper that keeps all its users.
_CERTAIN, _SILENT = 100.0, 1e-8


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
    shapes = [
        *([blocks, users, *tail] for tail in tails),
        [users, link.framing.packet_bits[0]],
        [users],
        [users],
    ]
    decided, llr, posterior, *rest = (
        tf.ensure_shape(a, [None, *shape]) for a, shape in zip(found, shapes, strict=True)
    )
    first = Detection(
        decided, llr if gives_soft_output(link.demapper) else None, posterior if posteriors else None
    )
    return Reception(first, *rest)


class _Receiver:
    """What is known of F frames. A packet is *settled* once it is accepted; without a check, once the decoder is sure."""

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
        self._gains, self._settled = np.zeros(each), np.zeros(each, bool)
        self._missed, self._known = np.zeros(len(y)), [Known() for _ in y]
        self._llr, self._prior = np.zeros((2, *each, y.shape[1], points.num_bits), real)
        # The first pass, by block. A user that is not found has the LLRs and the posteriors of a guess.
        blocks = (*y.shape[:2], points.num_users)
        guess = np.full((*blocks, points.num_points * posteriors), -np.log(points.num_points), real)
        self._first = [np.zeros(blocks, np.int32), np.zeros((*blocks, points.num_bits), real), guess]

    def run(self) -> list[np.ndarray]:
        """Return the three parts of the first detection, the payloads, the verdicts, and the first gains."""
        link, code = self._link, self._link.code
        b_hat = np.zeros((*self._gains.shape, link.framing.packet_bits[0]), link.rdtype.as_numpy_dtype)
        accepted, news = self._settled.copy(), np.ones(len(b_hat), bool)
        for number in range(link.num_passes):
            for frame in np.flatnonzero(news):
                self._search(frame)
            first_gains = first_gains if number else self._gains.copy()  # type: ignore[has-type] # noqa: F821
            # Without soft feedback, only a newly settled packet changes anything.
            goes_on = news | (code is not None and code.has_soft_decoder)
            pending = (self._gains > 0) & ~self._settled & goes_on[:, None]
            accepted[goes_on] = self._settled[goes_on]
            if not pending.any():
                break
            self._detect(np.flatnonzero(pending.any(axis=1)), first=not number)
            packets, accepted[pending] = self._decode(pending, last=number == link.num_passes - 1)
            b_hat[pending], news = packets[:, : b_hat.shape[2]], (self._settled & pending).any(axis=1)
        return [*self._first, b_hat * accepted[..., None], accepted, first_gains]

    def _search(self, frame: int) -> None:
        """Set a frame's gains. The users beyond the demapper's limit count as noise."""
        link, gains = self._link, np.ones(len(self._means))
        if link.traffic is not None and link.frame_gains == "known":
            gains = self._told[frame]
        elif link.traffic is not None and link.frame_gains == "estimated":
            found = link._searcher.checked_estimate(
                self._y[frame], float(self._no[frame].mean()), self._known[frame]
            )
            gains = np.where(self._settled[frame], self._gains[frame], found)
        users = strongest(gains * self._means, link.demapper.users_at_once)
        self._gains[frame], self._gains[frame, users] = 0, gains[users]
        self._missed[frame] = (gains - self._gains[frame]) @ self._means / self._y.shape[2]

    def _detect(self, frames: np.ndarray, first: bool) -> None:
        """Detect the users that were found. Frames with the same gains share a call."""
        demapper, patterns = self._link.demapper, dict[bytes, list[int]]()
        for frame in frames:
            patterns.setdefault(self._gains[frame].tobytes(), []).append(frame)
        for rows in patterns.values():
            gains, part = self._gains[rows[0]], demapper
            users = found = np.flatnonzero(gains)
            if demapper.needs_gains or demapper.keeps_users:
                users = np.arange(len(gains))
            if not demapper.needs_gains and (gains != 1).any():
                part = demapper.for_users(users, np.maximum(gains[users], _SILENT * gains.max()))
            no, y = self._no[rows] + self._missed[rows, None], part.convert(self._y[rows])
            indices = None if self._indices is None else self._indices[rows][:, :, users]
            prior = None if first else part.convert(self._prior[np.ix_(rows, users)].swapaxes(1, 2))
            posteriors = first and self._first[2].size > 0
            result = detect(part, y, no, indices, prior_llr=prior, log_posterior=posteriors, gains=gains)
            soft = 2 * part.bit_decisions(result) - 1 if self._link.code is None else result.llr
            for whole, own in [(self._llr.swapaxes(1, 2), soft), *zip(self._first, result, strict=True)][
                : 4 if first else 1
            ]:
                if own is not None:
                    whole[np.ix_(rows, range(y.shape[1]), found)] = np.asarray(own)[:, :, gains[users] > 0]

    def _decode(self, pending: np.ndarray, last: bool) -> tuple[np.ndarray, np.ndarray | bool]:
        """Return the pending packets ``[P, k]`` and their verdicts, and keep what the next pass can learn from them."""
        link, code, check, (frames, users) = (
            self._link,
            self._link.code,
            self._link._check,
            np.nonzero(pending),
        )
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
        if not last:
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
