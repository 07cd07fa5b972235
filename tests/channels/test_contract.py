"""What every channel promises, checked for each class in the catalog and for a user's own."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy import stats

import ncsim
from ncsim.catalog.channels import CHANNELS, ChannelSpec
from tests import custom, systems
from tests.custom import SingleUserDemapper

SYSTEM = systems.System(systems.precoded(3, 2, 2), ncsim.uncorrelated(2, 3))
# Entries with fixed arguments are other profiles of the same classes.
SPECS = [
    *(name for name, entry in CHANNELS.items() if not entry.fixed),
    custom.Rice,
    custom.Drifting,
    custom.BlockFading,
]
X = SYSTEM.constellation.points[[0, 1], np.random.default_rng(0).integers(4, size=(3, 5, 2))]
SEEDS = np.array([[7, 0], [7, 1], [-7, 1]])

every = pytest.mark.parametrize("name", SPECS)


def make(name, precision="single"):
    return ChannelSpec.parse(name).build(SYSTEM.correlation, precision)


def link(channel, seed=0):
    return ncsim.Link(ncsim.Mapper(SYSTEM.constellation), channel, SingleUserDemapper(*SYSTEM), seed=seed)


@every
def test_a_frame_depends_on_the_seed_the_stream_and_its_number_alone(name):
    first, second = link(make(name)), link(make(name))
    whole = first.simulate(3, 5.0).y
    np.testing.assert_array_equal(second.simulate(1, 5.0, first_frame=2).y[0], whole[2])
    others = [first.simulate(3, 5.0, stream=1).y, link(make(name), seed=1).simulate(3, 5.0).y]
    assert len(np.unique(np.concatenate([y[:, 0, 0, 0] for y in (whole, *others)]))) == 9


@every
def test_the_signal_and_the_noise_have_their_powers(name):
    channel, x = make(name), np.zeros((200, 2, 2, 4))
    noise = np.mean(np.abs(channel(x, 0.3)) ** 2, axis=(1, 2, 3))
    x[:, :, 1] = 1
    signal = np.mean(np.abs(channel(x, 0.0)) ** 2, axis=(1, 2, 3))
    assert abs(noise.mean() - 0.3) < 4 * stats.sem(noise)
    assert abs(signal.mean() - 1) < 4 * stats.sem(signal)


@every
def test_blocks_that_are_said_to_be_independent_are(name):
    channel = make(name)
    if name in CHANNELS:
        assert channel.independent_blocks == CHANNELS[name].independent_blocks
    if channel.independent_blocks:
        power = np.abs(channel(np.ones((400, 2, 2, 4)), 0.0)[:, :, 0, 0]) ** 2
        assert stats.spearmanr(power).pvalue > 1e-4


@every
def test_users_add_up_and_gradients_reach_x(name):
    channel, x = make(name, "double"), tf.constant(X)
    with tf.GradientTape() as tape:
        tape.watch(x)
        y = channel(x, 0.0, seeds=SEEDS)
        energy = tf.reduce_sum(tf.abs(y) ** 2)
    alone = [channel(X * mask[:, None], 0.0, seeds=SEEDS) for mask in np.eye(2)]
    np.testing.assert_allclose(sum(alone), y, atol=1e-12)
    # The energy is quadratic in x, so Euler's theorem gives the gradient's part along x.
    assert np.vdot(tape.gradient(energy, x), X).real == pytest.approx(2 * energy)


@every
def test_it_works_in_a_graph_and_never_repeats_there(name):
    channel = make(name)
    traced = tf.function(
        lambda x: (channel(x, 0.1, seeds=SEEDS), channel(x, 0.1)),
        [tf.TensorSpec([None, 5, 2, 4], tf.complex128)],
    )
    (seeded, free), (_, again) = traced(X), traced(X)
    np.testing.assert_allclose(seeded, channel(X, 0.1, seeds=SEEDS), atol=1e-6)
    assert len(np.unique(np.concatenate([free, again])[:, 0, 0, 0])) == 6


@pytest.mark.parametrize("name", SPECS[:-1])
def test_both_precisions_and_a_rebuilt_config_draw_alike(name):
    single, double = make(name), make(name, "double")
    np.testing.assert_allclose(single(X, 0.1, seeds=SEEDS), double(X, 0.1, seeds=SEEDS), atol=1e-5)
    rebuilt = keras.saving.deserialize_keras_object(keras.saving.serialize_keras_object(double))
    assert rebuilt(X[0, 0], 0.1).dtype == tf.complex128
    twin = type(double).from_config(single.get_config())
    np.testing.assert_array_equal(twin(X, 0.1), single(X, 0.1))


@every
@pytest.mark.parametrize(
    ("x", "no", "message"), [(np.ones((3, 4)), 1, "K=2"), (X, -1, "not negative"), (X, np.ones(4), "once")]
)
def test_bad_calls_are_refused(name, x, no, message):
    with pytest.raises(ncsim.InputError, match=message):
        make(name)(x, no)
