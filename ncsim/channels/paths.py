"""The paths of one of Sionna's channel models: drawn from a frame's seed, and surveyed for their statistics."""

import contextlib
import random
import threading
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np
import tensorflow as tf
from sionna.phy import config

from ncsim.fading import ofdm
from ncsim.layers.graphs import traced
from ncsim.support import InputError, checks

SURVEYED_FRAMES = 256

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
    """

    def __init__(
        self,
        model: Model,
        num_users: int | None,
        num_symbols: int,
        subcarrier_khz: float,
        *,
        downlink: bool = False,
        traceable: bool = True,
    ) -> None:
        self._users, self._spacing, self._downlink = num_users, 1e3 * subcarrier_khz, downlink
        # Two symbols at least, which show how fast a path changes.
        self._call = partial(model, num_users or 1, max(num_symbols, 2), ofdm.symbol_rate(subcarrier_khz))
        with tf.init_scope():
            self._generator = tf.random.Generator.from_seed(0, alg="philox")
        self._graph = None
        if traceable:
            with _drawing:
                self._graph = traced(self._seeded, tf.TensorSpec([3], tf.int64))

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return the gains ``[K, N, paths, symbols]``, and the delays ``[K, N or 1, paths]`` in units of the grid."""
        state = rng.integers(2**63, size=3)
        with _drawing, tf.init_scope():
            graph = None if _in_callback() else self._graph
            drawn = graph(tf.constant(state)) if graph else self._seeded(state, int(state[2]))
        gains, delays = self._by_user(*map(np.asarray, drawn))
        users = self._users or gains.shape[1]
        if gains.shape[1] not in (1, users) or len(gains) * gains.shape[1] < users:
            raise InputError(
                f"the model has {gains.shape[1]} users, but the correlation is for K={users}: set the model's "
                "topology for that many"
            )
        # A model with a topology ignores the batch size. A frame takes one of its drops.
        first = users * rng.integers(len(gains) * gains.shape[1] // users)
        gains, delays = (part.reshape(-1, *part.shape[2:])[first : first + users] for part in (gains, delays))
        return gains, delays.astype(float) * self._spacing

    @cached_property
    def survey(self) -> tuple[np.ndarray, ofdm.Scattering]:
        """The spatial correlation ``[K, N, N]`` and the scattering, from the same frames every time."""
        rng, spatial, delays, lags = np.random.default_rng(0), 0.0, [], []
        for _ in range(SURVEYED_FRAMES):
            gains, delay = self.draw(rng)
            gains = checks.complex_array("the result of the model", gains)
            samples = gains.reshape(*gains.shape[:2], -1)
            spatial += samples @ samples.conj().swapaxes(1, 2) / (SURVEYED_FRAMES * gains.shape[3])
            # From differences, so that a path that stands still loses exactly nothing.
            steps = range(1, min(gains.shape[3], checks.MAX_COHERENCE_TIME))
            changes = [_power(gains[..., step:] - gains[..., :-step]) / 2 for step in steps]
            lags.append(np.stack([_power(gains) - change for change in (0, *changes)], axis=-1))
            delays.append(delay[:, 0])
        joined = np.concatenate(lags, axis=1)
        powers = joined[..., 0].sum(axis=1)
        if not powers.all():
            raise InputError(f"the model gives user {powers.argmin()} no power")
        return np.asarray(spatial), ofdm.Scattering(np.hstack(delays), joined / powers[:, None, None])

    def _seeded(self, state: tf.Tensor | np.ndarray, seed: int = 0) -> tuple[tf.Tensor, tf.Tensor]:
        self._generator.state.assign(state)
        with _in_place_of_sionnas(
            _tf_rng=self._generator, _np_rng=np.random.default_rng(seed), _py_rng=random.Random(seed)
        ):
            return self._call()

    def _by_user(self, gains: np.ndarray, delays: np.ndarray) -> list[np.ndarray]:
        """From Sionna's axes to ``[batch, users, N, paths, symbols]`` and ``[batch, users, N or 1, paths]``."""
        if gains.ndim != 7 or delays.ndim not in (4, 6):
            raise InputError(
                "the model must return gains with 7 axes and delays with 4 or 6, as Sionna's ChannelModel does; "
                f"got the shapes {list(gains.shape)} and {list(delays.shape)}"
            )
        parts = [gains, delays if delays.ndim == 6 else delays[:, :, None, :, None]]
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


def _power(gains: np.ndarray) -> np.ndarray:
    return np.mean(gains.real**2 + gains.imag**2, axis=(1, 3))


def _in_callback() -> bool:
    """Return whether this thread is TensorFlow's. A graph started there can wait for ever for a free one."""
    return threading.current_thread().name.startswith("Dummy-")


@contextlib.contextmanager
def _in_place_of_sionnas(**generators: object) -> Iterator[None]:
    kept = {name: vars(config)[name] for name in generators}
    vars(config).update(generators)
    try:
        yield
    finally:
        vars(config).update(kept)
