"""The objectives of a design: a gradient from fresh draws, and a score from draws that are held out."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ncsim import arrays, metrics
from ncsim.catalog.costs import detection_seconds
from ncsim.catalog.demappers import DemapperSpec
from ncsim.catalog.framing import UNCODED_BLOCKS
from ncsim.constellations.constellation import Constellation
from ncsim.designing import information, union_bound
from ncsim.designing.algebra import CHUNK_NUMBERS, Scene

_STEP_BLOCKS, _STEP_PAIRS = 256, 1024
_HELD_OUT_FRAMES, _HELD_OUT_ROUNDS, _FRAMES_AT_ONCE = 128, 128, 16
_POOL_FRAMES, _POOL_NUMBERS = 320, 2**23
_MAX_WEIGHT, _FULL_LAG = 1.4, 0.03
# Single precision serves down to this noise, beside the strongest user.
_SINGLE_NOISE = 3e-3


class Score(NamedTuple):
    """A design's objective, half the width of its 95% interval, and each user's own."""

    value: float
    margin: float
    by_user: tuple[float, ...]


class Objective:
    """What a design pursues, averaged over ``channels``: one ``Channel`` for each draw of the correlation.

    Attributes:
        sign: 1 if a larger value is better, else -1.
        unit: what its value is, in words.
    """

    sign: ClassVar[int]
    unit: ClassVar[str]

    def __init__(
        self, channels: Sequence[Any], receiver: DemapperSpec, time: int, no: float, seed: int
    ) -> None:
        self._channels, self._receiver, self._time, self._no = channels, receiver, time, no
        self._seeds = np.random.SeedSequence(seed).spawn(2)
        self._told = [no + channel.extra_noise(UNCODED_BLOCKS, time) for channel in channels]
        self.scenes = [Scene.of(each.correlation, no) for each, no in zip(channels, self._told, strict=True)]

    def training_draws(self) -> np.random.Generator:
        """Return the generator of the gradients' draws, at its beginning."""
        return np.random.default_rng(self._seeds[0])

    def held_out_draws(self) -> np.random.Generator:
        """Return the generator of the scores' draws, at its beginning: all designs meet the same."""
        return np.random.default_rng(self._seeds[1])

    def gradient(self, users: list[np.ndarray], rng: np.random.Generator) -> list[np.ndarray]:
        """Return a direction in which each user's points get better."""
        raise NotImplementedError

    def score(self, constellation: Constellation) -> Score:
        """Return the objective on the held-out draws."""
        raise NotImplementedError

    def default_steps(self, sizes: Sequence[int]) -> int:
        """Return as many steps as take a few minutes, or fewer if those are enough."""
        raise NotImplementedError

    def seconds(self, points: Constellation, steps: int, scores: int) -> float:
        """Return the rough time of so many steps and scores, from timings, for an ordinary core."""
        raise NotImplementedError


class BitGMI(Objective):
    """The bitwise GMI of the receiver, in bits a channel use. The gradient is that of a short MMSE-SIA."""

    sign, unit = 1, "in bits a channel use"

    def gradient(self, users: list[np.ndarray], rng: np.random.Generator) -> list[np.ndarray]:
        # The detector favours the users that it visits last, so each step has an order of its own.
        draw, order = rng.integers(len(self.scenes)), rng.permutation(len(users))
        scene = self.scenes[draw]._replace(correlation=self.scenes[draw].correlation[order])
        users, sizes = [users[k] for k in order], [len(users[k]) for k in order]
        h = rng.choice(self._pools[draw], _STEP_BLOCKS)[:, order]
        noise = rng.normal(0, math.sqrt(self._no / scene.gain / 2), (*h[:, 0].shape, 2)).view(complex)[..., 0]
        draws = rng.integers(sizes, size=(_STEP_BLOCKS, len(users))), h, noise.astype(h.dtype)

        # The weakest user makes most of a link's errors, so one that lags behind weighs more.
        lag = 1 - self._shares[order] / max(self._shares.mean(), 1e-9)
        weights = _MAX_WEIGHT ** np.tanh(lag / _FULL_LAG)
        count = min(math.ceil(_STEP_BLOCKS * self._numbers(sizes) / CHUNK_NUMBERS), _STEP_BLOCKS)
        chunks = zip(*(np.array_split(part, count) for part in draws), strict=True)
        bits, slopes = zip(
            *(information.information(users, scene, weights, *chunk) for chunk in chunks), strict=True
        )
        self._shares[order] += 0.02 * (sum(bits) / _STEP_BLOCKS / np.log2(sizes) - self._shares[order])
        return [
            np.sum([chunk[place] for chunk in slopes], axis=0, dtype=complex) for place in np.argsort(order)
        ]

    def score(self, constellation: Constellation) -> Score:
        rng, users, rates = self.held_out_draws(), np.arange(constellation.num_users), []
        frames = math.ceil(_HELD_OUT_FRAMES / len(self._channels))
        masks = constellation.bit_mask & (users[:, None, None] == users[:, None])
        for channel, told in zip(self._channels, self._told, strict=True):
            detect = self._detector(constellation, channel.correlation)
            indices = rng.integers(constellation.sizes, size=(frames, UNCODED_BLOCKS, len(users)))
            seeds = rng.integers(2**63, size=(frames, 2))
            for first in range(0, frames, _FRAMES_AT_ONCE):
                sent, own = (part[first : first + _FRAMES_AT_ONCE] for part in (indices, seeds))
                y = channel(constellation.points[users, sent], self._no, seeds=own)
                llr, bits = np.asarray(detect(y, told, sent)), constellation.labels[users, sent]
                rates.append([metrics.bit_gmi_samples(llr, bits, mask).mean(axis=1) for mask in masks])
        by_frame = np.concatenate(rates, axis=1) / self._time  # [K, frames, exponents]
        mean = by_frame.sum(axis=0).mean(axis=0)
        by_user = tuple(metrics.best_rate(own)[0] for own in by_frame.mean(axis=1))
        return Score(metrics.best_rate(mean)[0], _margin(by_frame[..., mean.argmax()].sum(axis=0)), by_user)

    def default_steps(self, sizes: Sequence[int]) -> int:
        return _rounded(min(40 * sum(sizes), 1.2e7 / self._numbers(sizes)))

    def seconds(self, points: Constellation, steps: int, scores: int) -> float:
        blocks = _HELD_OUT_FRAMES * UNCODED_BLOCKS
        score = 1 + detection_seconds(self._receiver, points, self._channels[0].correlation, blocks)
        return steps * (3e-3 + 1e-5 * self._numbers(points.sizes)) + scores * score

    def _detector(self, points: Constellation, correlation: np.ndarray) -> Callable[..., Any]:
        """Return the function from ``(y, no, sent)`` to the LLRs."""
        if (receiver := self._receiver).runs_on_arrays():
            on_arrays = arrays.detector(receiver.name, points, correlation, **receiver.options)
            told = receiver.entry.needs_indices
            return lambda y, no, sent: on_arrays(y, no, indices=sent if told else None)
        layer = receiver.build(points, correlation)
        from ncsim.demappers.calling import detect  # TensorFlow is loaded by now.

        return lambda *given: detect(layer, *given).llr

    def _numbers(self, sizes: Sequence[int]) -> int:
        """Return how many numbers the turns of one block hold in each of their largest arrays."""
        n = self.scenes[0].correlation.shape[1]
        return information.NUM_ITER * n * n * sum(size + self._time**2 for size in sizes)

    @cached_property
    def _shares(self) -> np.ndarray:
        """The running mean of the share of each user's bits that gets across."""
        return np.zeros(len(self.scenes[0].correlation))

    @cached_property
    def _pools(self) -> list[np.ndarray]:
        """Coefficients ``[blocks, K, T, N]`` of each channel: what one user's signal adds to the same draw."""
        rng, pools = self.training_draws().spawn(1)[0], []
        for channel, scene in zip(self._channels, self.scenes, strict=True):
            num_users, antennas = channel.correlation.shape[:2]
            fitting = _POOL_NUMBERS // (UNCODED_BLOCKS * num_users * self._time * antennas)
            frames = math.ceil(min(_POOL_FRAMES, fitting) / len(self._channels))
            seeds, silence = (
                rng.integers(2**63, size=(frames, 2)),
                np.zeros((frames, UNCODED_BLOCKS, 1, self._time)),
            )
            probes = np.eye(num_users + 1, num_users, -1)[..., None] / math.sqrt(self._time)
            rest, *each = (np.asarray(channel(silence + probe, self._no, seeds=seeds)) for probe in probes)
            h = (np.stack(each, axis=2) - rest[:, :, None]) * math.sqrt(self._time / scene.gain)
            single = scene.no > _SINGLE_NOISE * np.abs(scene.correlation).max()
            pools.append(h.reshape(-1, *h.shape[2:]).astype(np.complex64 if single else complex))
        return pools


class UnionBound(Objective):
    """The union bound on the users' mean symbol error rate."""

    sign, unit = -1, "a bound on the SER"

    def gradient(self, users: list[np.ndarray], rng: np.random.Generator) -> list[np.ndarray]:
        scene = self.scenes[rng.integers(len(self.scenes))]
        pairs = union_bound.draw_pairs(users, scene, rng, _STEP_PAIRS // len(users))
        return [-own for own in union_bound.log_terms(users, scene, pairs)[1]]

    def score(self, constellation: Constellation) -> Score:
        return bound_on_ser(constellation, self.scenes, self.held_out_draws(), self._rounds)

    def default_steps(self, sizes: Sequence[int]) -> int:
        return _rounded(min(200 * sum(sizes), 2e7 / self._work(sizes)))

    def seconds(self, points: Constellation, steps: int, scores: int) -> float:
        return 6e-6 * self._work(points.sizes) * (steps + scores * self._rounds)

    def _work(self, sizes: Sequence[int]) -> int:
        return self._size**3 + 4 * max(sizes) + 500

    @property
    def _rounds(self) -> int:
        return min(max(2**12 // self._size**2, 8), _HELD_OUT_ROUNDS)

    @property
    def _size(self) -> int:
        return self._time * self.scenes[0].correlation.shape[1]


def bound_on_ser(
    constellation: Constellation, scenes: Sequence[Scene], rng: np.random.Generator, rounds: int
) -> Score:
    """Return the union bound, from about as many pairs as that many steps take."""
    users, rounds = constellation.users, math.ceil(rounds / len(scenes))
    terms = [
        union_bound.log_terms(
            users, scene, union_bound.draw_pairs(users, scene, rng, _STEP_PAIRS // len(users))
        )[0]
        for scene in [*scenes] * rounds
    ]
    by_user = np.concatenate([np.reshape(np.exp(each), (len(users), -1)) for each in terms], axis=1)
    means = by_user.mean(axis=1)
    return Score(float(means.mean()), _margin(by_user.mean(axis=0)), tuple(means.tolist()))


def _margin(samples: np.ndarray) -> float:
    return float(1.96 * samples.std(ddof=1) / math.sqrt(len(samples)))


def _rounded(steps: float) -> int:
    return max(int(round(steps, -2)), 200)


OBJECTIVES: dict[str, type[Objective]] = {"bit-gmi": BitGMI, "union-bound": UnionBound}
