"""Parts of the user's own survive every way of saving and copying; what cannot is refused."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
import sionna.phy
import tensorflow as tf

import ncsim
from ncsim.layers.weights import held
from tests import custom, systems
from tests.custom import SingleUserDemapper, saved

pytestmark = pytest.mark.filterwarnings("ignore:`build\\(\\)` was called")
SYSTEM = systems.System(systems.precoded(3, 3, 2), ncsim.uncorrelated(2, 2))


@saved
class Neural(SingleUserDemapper):
    """Holds weights in every way: a layer that builds late, one made in ``build``, and a bare variable."""

    def __init__(self, constellation, correlation, width=4):
        super().__init__(constellation, correlation)
        self.net = keras.Sequential([keras.layers.Dense(width), keras.layers.Dense(16)])
        self.offsets = {"bare": tf.Variable(tf.zeros(8))}

    def build(self, input_shape):
        self.scale = self.add_weight(shape=(), initializer="ones")

    def log_posterior(self, y, no, log_prior):
        learned = tf.reshape(self.net(tf.abs(tf.reshape(y, [-1, 8]))), [-1, 2, 8])
        return self.scale * super().log_posterior(y, no, log_prior) + learned + self.offsets["bare"]


class Gain(sionna.phy.Block):
    def build(self, shape):
        self.gain = tf.Variable(1.0)

    def call(self, y):
        return y * tf.complex(self.gain, 0.0)


@saved
class Distorting(keras.layers.Layer):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.dense, self.gain = keras.layers.Dense(2), Gain()

    def call(self, x, no):
        y = tf.linalg.matrix_transpose(x)
        return self.gain(y + tf.complex(self.dense(tf.abs(y)), 0.0))


@saved
class Weighted(ncsim.Code):
    def __init__(self):
        super().__init__(6, 12)
        self.dense = keras.layers.Dense(6)

    def encode(self, bits):
        return tf.tile(bits, [1, 2])

    def decode(self, llr):
        return self.dense(llr)


def make(width=3):
    return ncsim.Link(ncsim.Mapper(SYSTEM.constellation), Distorting(), Neural(*SYSTEM, width), Weighted())


def outcome(link):
    frames = link.simulate(4, 5.0)
    return np.concatenate([np.ravel(frames.llr), np.ravel(frames.b_hat)])


def trained(model, run):
    run(model)
    rng = np.random.default_rng(0)
    for variable in [*model.trainable_weights, *held(model, tf.Variable)]:
        variable.assign(rng.normal(size=variable.shape).astype(np.float32))
    return model


def through_a_file(link, folder):
    link.save(folder / "link.keras")
    return keras.saving.load_model(folder / "link.keras")


def through_weights(link, folder):
    link.save_weights(folder / "link.weights.h5")
    fresh = make()
    fresh.load_weights(folder / "link.weights.h5")
    return fresh


def through_a_checkpoint(link, folder):
    fresh = make()
    outcome(fresh)
    tf.train.Checkpoint(link=fresh).read(tf.train.Checkpoint(link=link).write(folder / "c"))
    return fresh


@pytest.mark.parametrize(
    "again",
    [
        through_a_file,
        through_weights,
        through_a_checkpoint,
        lambda link, _: copy.deepcopy(link),
        lambda link, _: pickle.loads(pickle.dumps(link)),
        lambda link, _: link.with_demapper(copy.deepcopy(link.demapper)),
    ],
    ids=["file", "weights", "checkpoint", "deepcopy", "pickle", "a part alone"],
)
def test_trained_parts_keep_their_weights(again, tmp_path):
    link = trained(make(), outcome)
    assert len(link.trainable_weights) + len(held(link, tf.Variable)) == 11
    np.testing.assert_array_equal(outcome(again(link, tmp_path)), outcome(link))


def test_set_weights_builds_what_it_needs():
    link, fresh = trained(make(), outcome), make()
    fresh.set_weights(link.get_weights())
    assert all(np.array_equal(a, b) for a, b in zip(fresh.get_weights(), link.get_weights(), strict=True))


def test_a_released_file_gives_back_the_weights_that_it_always_held():
    from tests.released.test_released import DATA

    link = keras.saving.load_model(DATA / "models" / "neural.keras")
    llr = link.simulate(1, 0.0, first_frame=9, stream=2).llr[0, :, :4]
    np.testing.assert_allclose(llr, np.load(DATA / "models" / "next.npz")["neural_llr"], atol=1e-9)


class Rarely(SingleUserDemapper):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.dense = keras.layers.Dense(1)


def test_weights_that_cannot_be_restored_are_refused():
    demapper = Rarely(*SYSTEM)
    demapper.dense(np.ones((1, 1)))
    with pytest.raises(ValueError, match="saved with 2 weights, but has 0"):
        copy.deepcopy(demapper)


def test_own_arguments_and_assigned_attributes_are_kept():
    channel = custom.Rice(SYSTEM.correlation, 7.0)
    assert (copy.deepcopy(channel).factor, copy.deepcopy(channel).seed) == (7.0, channel.seed)
    channel.factor, channel.table, channel.correlation = 0.5, np.arange(3), 2 * SYSTEM.correlation
    twin = copy.deepcopy(channel)
    assert (twin.factor, twin.table.tolist()) == (0.5, [0, 1, 2])
    np.testing.assert_array_equal(twin(np.ones((2, 4)), 0.1), channel(np.ones((2, 4)), 0.1))


def test_what_cannot_be_reopened_is_refused_and_the_old_file_stays(tmp_path):
    link = make()
    link.channel = custom.BlockFading(SYSTEM.correlation)
    for name, message in (("a.h5", "legacy .h5"), ("a.keras", "BlockFading has no config")):
        (tmp_path / name).write_text("precious")
        with pytest.raises(ncsim.InputError, match=message):
            link.save(tmp_path / name)
        assert (tmp_path / name).read_text() == "precious"
    with pytest.raises(ncsim.InputError, match="legacy"):
        keras.saving.save_model(make(), tmp_path / "b.h5")


def test_a_model_of_single_layers_still_goes_through_a_legacy_file(tmp_path):
    model, y = receiver("auto"), SYSTEM.draw(5, 3)[0].astype(np.complex64)
    model.save(tmp_path / "receiver.h5")
    np.testing.assert_array_equal(keras.saving.load_model(tmp_path / "receiver.h5")(y), model(y))


def receiver(backend):
    y = keras.Input((4, 2), dtype="complex64")
    return keras.Model(y, SYSTEM.demapper("mmse-sia", backend=backend)(y, 0.05))


def test_the_tensorflow_form_is_exported_and_runs_without_ncsim(tmp_path):
    model, y = receiver("tensorflow"), SYSTEM.draw(5, 3)[0].astype(np.complex64)
    model.export(tmp_path, verbose=False)
    np.save(tmp_path / "y.npy", y)
    script = "import numpy, tensorflow as tf; model = tf.saved_model.load('.'); "
    script += "numpy.save('llr.npy', model.serve(numpy.load('y.npy')))"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, capture_output=True)
    np.testing.assert_allclose(np.load(Path(tmp_path, "llr.npy")), model(y), atol=1e-4)


def test_a_graph_that_holds_a_kernel_or_numpy_is_not_exported(tmp_path):
    with pytest.raises(ValueError, match='cannot be exported: take backend="tensorflow"'):
        receiver("auto").export(tmp_path, verbose=False)
    channel, turbo, polar = (
        custom.Rice(SYSTEM.correlation),
        ncsim.TurboCode(40, decoder="compiled"),
        ncsim.PolarCode(12),
    )
    for run in (
        lambda: turbo.decode(tf.ones(132)),
        lambda: tf.cond(tf.timestamp() > 0, lambda: polar.decode(tf.ones(36)), lambda: tf.ones(12)),
        lambda: channel(tf.ones([2, 4]), 0.1, seeds=[[0, 0]]),
    ):
        module = tf.Module()
        module.run = tf.function(run, input_signature=[])
        with pytest.raises(ValueError, match="cannot be exported"):
            tf.saved_model.save(module, tmp_path)
