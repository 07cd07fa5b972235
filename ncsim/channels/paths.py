"""The paths of one of Sionna's channel models: drawn from a frame's seed, and surveyed for their statistics."""

import contextlib
import math
import random
import threading
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import tensorflow as tf
from sionna.phy import config

from ncsim.fading import ofdm
from ncsim.layers.graphs import traced
from ncsim.support import InputError, checks, notices
from ncsim.support.patching import replaced

SURVEYED_FRAMES = 256
# Fast fading puts the median of a frame's power at 0.69 of the mean, or above.
_LOWEST_MEDIAN = 0.4
# Where more sets of antennas than this have their own delays, they take turns, which bounds a survey's memory.
_SETS_A_FRAME = 8

#: As a ``ChannelModel``: from ``(batch_size, num_time_steps, sampling_frequency)`` to the gains and the delays.
Model = Callable[[int, int, float], tuple[tf.Tensor, tf.Tensor]]

# Sionna's generators are global, so one model draws at a time.
_drawing = threading.RLock()


class Paths:
    """A model's paths over a slot, from generators of its own: Sionna's global ones are left alone.

    Args:
        model: has one user, and then each user is a draw of its own, or all of them.
        num_users: K, or ``None`` for as many as the model has.
        num_symbols, subcarrier_khz: the slot.
        downlink: whether the model's receivers are the users. The uplink follows by reciprocity.
        traceable: whether a graph may stand for the model.
        turned: whether each user gets a new phase in each frame. The line of sight of Sionna's CDL always has 0.

    Attributes:
        levels: the amplitude by which each user of each of the model's batch is divided, if any.
        uneven: once it is surveyed, whether its antennas differ in their delays, or its paths outlast the slot.
    """

    levels: np.ndarray | None = None
    uneven = False

    def __init__(
        self,
        model: Model,
        num_users: int | None,
        num_symbols: int,
        subcarrier_khz: float,
        *,
        downlink: bool = False,
        traceable: bool = True,
        turned: bool = False,
    ) -> None:
        self._model, self._users, self._downlink, self._turned = model, num_users, downlink, turned
        # Two symbols at least, which show how fast a path changes.
        self._steps, self._subcarrier_khz = max(num_symbols, 2), subcarrier_khz
        with tf.init_scope():
            self._generator = tf.random.Generator.from_seed(0, alg="philox")
        self._graph = None
        if traceable:
            with _drawing:
                self._graph = traced(self._seeded, tf.TensorSpec([3], tf.int64))

    @property
    def corrected(self) -> bool:
        """Whether its frames differ from the model's by more than a gain for each user."""
        return self._turned

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return the gains ``[K, N, paths, symbols]``, and the delays ``[K, N or 1, paths]`` in units of the grid."""
        parts = self.every_row(rng)
        rows = self._pick(rng, *parts[0].shape[:2])
        gains, delays = (part.reshape(-1, *part.shape[2:])[rows] for part in parts)
        if self.levels is not None:
            gains = gains / self.levels[rows, None, None, None]
        if self._turned:
            gains = gains * np.exp(2j * np.pi * rng.random((len(rows), 1, 1, 1)))
        if gains.shape[3] == 1:  # Such paths stand still.
            gains = gains.repeat(self._steps, axis=3)
        return gains, delays.astype(float) * (1e3 * self._subcarrier_khz)

    def every_row(self, rng: np.random.Generator, batch_size: int | None = None) -> list[np.ndarray]:
        """Return the gains ``[batch, users, N, paths, symbols]``, and delays ``[batch, users, N or 1, paths]``."""
        state = rng.integers(2**63, size=3)
        with _drawing, tf.init_scope():
            graph = None if _in_callback() or batch_size else self._graph
            drawn = graph(tf.constant(state)) if graph else self._seeded(state, int(state[2]), batch_size)
        return self._by_user(*map(np.asarray, drawn))

    def surveyed(self) -> Iterator[tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]]:
        """Yield fixed frames: the gains, and those of each set of antennas beside the delays that it shares."""
        rng = np.random.default_rng(0)
        for frame in range(SURVEYED_FRAMES):
            gains, delays = self.draw(rng)
            gains = checks.complex_array("the result of the model", gains)
            checks.complex_array("the delays of the model", delays)
            delays, sets = np.broadcast_to(delays, gains.shape[:3]), dict[bytes, list[int]]()
            for antenna in range(gains.shape[1]):
                sets.setdefault(delays[:, antenna].tobytes(), []).append(antenna)
            self.uneven |= len(sets) > 1
            turns = math.ceil(len(sets) / _SETS_A_FRAME)
            taken = [*sets.values()][frame % turns :: turns]
            yield gains, [(gains[:, antennas] * turns**0.5, delays[:, antennas[0]]) for antennas in taken]

    @cached_property
    def survey(self) -> tuple[np.ndarray, ofdm.Scattering]:
        """The spatial correlation ``[K, N, N]`` and the scattering."""
        spatial, delays, lags, totals = 0.0, [], [], []
        for gains, sets in self.surveyed():
            samples = gains.reshape(*gains.shape[:2], -1)
            spatial += samples @ samples.conj().swapaxes(1, 2) / (SURVEYED_FRAMES * gains.shape[3])
            totals.append(power(gains).sum(axis=1))
            steps = range(1, min(gains.shape[3], checks.MAX_COHERENCE_TIME))
            for own, delay in sets:
                # From differences, so that a path that stands still loses exactly nothing.
                changes = [power(own[..., step:] - own[..., :-step]) / 2 for step in steps]
                share = own.shape[1] / gains.shape[1]
                lags.append(share * np.stack([power(own) - change for change in (0, *changes)], axis=-1))
                delays.append(delay)
        joined = np.concatenate(lags, axis=1)
        powers = joined[..., 0].sum(axis=1)
        if not powers.all():
            raise InputError(f"the model gives user {powers.argmin()} no power")
        if (median := np.min(np.median(totals, axis=0) / np.mean(totals, axis=0))) < _LOWEST_MEDIAN:
            notices.warn(
                f"in half of the frames, a user of the model has under {median:.1%} of the mean power that the SNR "
                "refers to: fast fading cannot do that, so the model has path loss or shadowing that was not removed"
            )
        return np.asarray(spatial), ofdm.Scattering(np.hstack(delays), joined / powers[:, None, None])

    def _pick(self, rng: np.random.Generator, batch_size: int, users: int) -> np.ndarray:
        """Return a frame's users, as rows of the flattened batch. Of a model's topologies, it takes one."""
        wanted = self._users or users
        if users not in (1, wanted) or batch_size * users < wanted:
            raise InputError(
                f"the model has {users} users, but the correlation is for K={wanted}: set the model's topology for "
                "that many"
            )
        return wanted * rng.integers(batch_size * users // wanted) + np.arange(wanted)

    def _seeded(
        self, state: tf.Tensor | np.ndarray, seed: int = 0, batch_size: int | None = None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        self._generator.state.assign(state)
        with sionna_drawing_from(self._generator, seed):
            return self._model(
                batch_size or self._users or 1, self._steps, ofdm.symbol_rate(self._subcarrier_khz)
            )

    def _by_user(self, gains: np.ndarray, delays: np.ndarray) -> list[np.ndarray]:
        """From Sionna's axes to those of :meth:`every_row`."""
        wanted = gains.shape[:6] if delays.ndim == 6 else (*gains.shape[:2], *gains.shape[3:6:2])
        # The delays may be shared by the antennas, and by the stations.
        shared = (2, 4, 3 if self._downlink else 1) if delays.ndim == 6 else (2 if self._downlink else 1,)
        sizes = enumerate(zip(delays.shape, wanted, strict=False))
        fits = all(
            size == full or (size == 1 and axis in (*shared, delays.ndim - 1)) for axis, (size, full) in sizes
        )
        if gains.ndim != 7 or delays.ndim not in (4, 6) or not fits:
            raise InputError(
                "paths must have Sionna's axes: gains [batch, receivers, their antennas, transmitters, their antennas, "
                "paths, time steps], and delays [batch, receivers, transmitters, paths] or with the antennas too; "
                f"got the shapes {list(gains.shape)} and {list(delays.shape)}"
            )
        if 1 != gains.shape[6] < self._steps:
            raise InputError(
                f"the paths have {gains.shape[6]} time steps, but the grid has num_symbols={self._steps}: give one for "
                "each symbol, or a single one for paths that stand still, or lower num_symbols"
            )
        self.uneven |= gains.shape[6] > self._steps
        parts = [gains[..., : self._steps], delays if delays.ndim == 6 else delays[:, :, None, :, None]]
        if not self._downlink:
            parts = [np.moveaxis(part, (3, 4), (1, 2)) for part in parts]
        if parts[0].shape[2] != 1:
            raise InputError(
                f"each user of the model has {parts[0].shape[2]} antennas, but ncsim's users have one: change "
                f"the model's array, or its direction, which is taken as {'down' if self._downlink else 'up'}link"
            )
        if parts[0].shape[3] > 1:  # The antennas of several stations make one array.
            parts[1] = np.broadcast_to(parts[1], parts[0].shape[:6])
        return [part.reshape(*part.shape[:2], -1, *part.shape[5:]) for part in parts]


def power(gains: np.ndarray) -> np.ndarray:
    """``[users, N, paths, symbols]`` to the mean power ``[users, paths]``."""
    return np.mean(gains.real**2 + gains.imag**2, axis=(1, 3))


def _in_callback() -> bool:
    """Return whether this thread is TensorFlow's. A graph started there can wait for ever for a free one."""
    return threading.current_thread().name.startswith("Dummy-")


@contextlib.contextmanager
def sionna_drawing_from(generator: tf.random.Generator, seed: int) -> Iterator[None]:
    """Put this generator, and others from this seed, in place of Sionna's global ones meanwhile."""
    others = {"_np_rng": np.random.default_rng(seed), "_py_rng": random.Random(seed)}
    with _drawing, replaced(config, _tf_rng=generator, **others):
        yield
