"""Channels of the user's own: subclasses, Keras layers and Sionna's blocks."""

import random

import keras
import numpy as np
import pytest
import sionna.phy
import tensorflow as tf

import ncsim
from tests import custom
from tests.channels.test_contract import SEEDS, SYSTEM, X, link


def returning(h, base=ncsim.Channel):
    return type("Mine", (base,), {"coefficients": lambda self, rng, blocks, time: h})(SYSTEM.correlation)


@pytest.mark.parametrize("base", [ncsim.Channel, ncsim.RayleighBlockFading])
@pytest.mark.parametrize("times", [1, 4])
def test_y_is_the_sum_over_users_with_the_noise_of_every_other_channel(base, times):
    h = np.random.default_rng(0).normal(size=(5, 2, times, 6)).view(complex)
    noise = ncsim.RayleighBlockFading(SYSTEM.correlation)(0 * X, 0.2, seeds=SEEDS)
    channel = returning(h, base)
    np.testing.assert_allclose(
        channel(X, 0.2, seeds=SEEDS), np.sum(X[..., None] * h, axis=2) + noise, atol=1e-5
    )
    assert not channel.independent_blocks


def test_the_rayleigh_draws_have_the_correlation():
    correlation = ncsim.local_scattering(3, [0.3, -1.2], gains=[2.0, 0.5])
    h = ncsim.Channel(correlation).rayleigh(np.random.default_rng(0), 20000)[:, :, 0]
    np.testing.assert_allclose(
        np.einsum("bki,bkj->kij", h, h.conj()) / 20000, correlation, atol=4 * 2 / 20000**0.5
    )


@pytest.mark.parametrize(
    ("h", "message"),
    [
        (np.ones((100, 2, 3)), r"\[num_blocks=100, K=2, T=4 or 1, N=3\], got \[100, 2, 3\]"),
        (np.ones((1, 2, 1, 3)), "must return the shape"),
        (np.full((100, 2, 1, 3), np.inf), "Mine.coefficients holds NaN or infinity"),
        (None, "returned nothing"),
        ("h", "array of numbers"),
    ],
)
def test_faulty_coefficients_are_refused_as_the_link_is_built(h, message):
    with pytest.raises(ncsim.InputError, match=message):
        link(returning(h))


class Drawing(keras.layers.Layer):
    def __init__(self, draw):
        super().__init__()
        self.draw = draw
        self.numpy_rng, self.legacy = np.random.default_rng(), np.random.RandomState()
        self.tf_rng, self.keras_rng = tf.random.Generator.from_seed(0), keras.random.SeedGenerator(0)
        self.inner, self.built = ncsim.BinarySource(), True

    def call(self, x, no):
        return tf.ones([*x.shape[:2], 4, 3], x.dtype) * float(self.draw(self))


DRAWS = {
    "own NumPy": lambda self: self.numpy_rng.random() + self.legacy.rand(),
    "own TensorFlow": lambda self: self.tf_rng.normal([]) + keras.random.normal([], seed=self.keras_rng),
    "own ncsim": lambda self: tf.reduce_sum(self.inner([1, 20]) * 2.0 ** np.arange(20)),
    "global": lambda self: np.random.rand() + random.random() + sionna.phy.config.np_rng.random(),  # noqa: NPY002
    "global TensorFlow": lambda self: tf.random.normal([]) + keras.random.normal([]),
}


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_a_seeded_layer_follows_the_frames_seed_whatever_it_draws_from(draw):
    first, second = (ncsim.SeededChannel(Drawing(draw), SYSTEM.correlation) for _ in range(2))
    y = first(X, 0.1, seeds=SEEDS)
    np.testing.assert_array_equal(second(X[::-1], 0.1, seeds=SEEDS[::-1])[::-1], y)
    assert len(np.unique(y)) == 3
    tf.random.set_seed(None)


def test_a_seeded_block_leaves_sionnas_generators_as_they_were(monkeypatch):
    config, found = sionna.phy.config, []
    monkeypatch.setattr(config, "_seed", config.seed)
    channel = ncsim.SeededChannel(custom.BlockFading(SYSTEM.correlation), SYSTEM.correlation)
    for runs in (False, True):
        config.seed = 5
        if runs:
            channel(X, 0.1)
        found.append(
            (config.seed, config.py_rng.random(), config.np_rng.random(), float(config.tf_rng.normal([])))
        )
    assert found[0] == found[1]


def test_a_sionna_block_is_a_channel_at_one_snr_or_one_for_each_frame():
    frames = link(custom.BlockFading(SYSTEM.correlation)).simulate(2, [-20.0, 20.0])
    assert np.mean(np.abs(frames.y) ** 2, axis=(1, 2, 3)) == pytest.approx([25.5, 0.5], rel=0.2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda self, x, no: x,
            r"must return y \[frames, blocks, T, N\] = \[1, 100, 4, 3\], got \[1, 100, 2, 4\]",
        ),
        (lambda self, x, no: (x, no), "got a tuple"),
        (lambda self, x, no: np.full((1, 100, 4, 3), np.nan), "Mine returned NaN"),
    ],
)
def test_a_block_that_gives_no_y_is_named(call, message):
    with pytest.raises(ncsim.InputError, match=message):
        link(type("Mine", (sionna.phy.Block,), {"call": call})())(1, 0.0)


def counting(base, method, calls):
    def counted(self, *args, **kwargs):
        calls.append(tf.executing_eagerly())
        return getattr(base, method)(self, *args, **kwargs)

    return type("Counting", (base,), {method: counted})


def test_the_users_code_runs_on_each_eager_call_wherever_it_is():
    calls = []
    for place, part in [
        ("channel", Drawing(lambda self: calls.append(tf.executing_eagerly()) or 1)),
        ("channel", counting(custom.Rice, "coefficients", calls)(SYSTEM.correlation)),
        ("channel", counting(ncsim.RayleighBlockFading, "call", calls)(SYSTEM.correlation)),
        ("mapper", counting(ncsim.Mapper, "map_indices", calls)(SYSTEM.constellation)),
        ("code", counting(custom.Repetition, "encode", calls)()),
        ("code", counting(ncsim.PolarCode, "encode", calls)(12)),
        ("source", counting(ncsim.BinarySource, "call", calls)()),
    ]:
        model = link(ncsim.RayleighBlockFading(SYSTEM.correlation))
        setattr(model, place, part)
        model(1, 0.0)
        calls.clear()
        for _ in range(3):
            model(1, 0.0)
        assert calls == [True] * 3, part


def test_coefficients_from_a_mixin_replace_rayleighs_draws():
    class Still:
        def coefficients(self, rng, num_blocks, coherence_time):
            return np.ones((num_blocks, 2, 1, 3))

    channel = type("Mine", (Still, ncsim.RayleighBlockFading), {})(SYSTEM.correlation)
    np.testing.assert_allclose(channel(X, 0.0)[..., 0], X.sum(axis=2), atol=1e-6)
    assert not channel.independent_blocks
