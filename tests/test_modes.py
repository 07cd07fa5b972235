"""Each demapper in each mode of ``sim_ber``, and links on several replicas."""

import subprocess
import sys

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy.utils import sim_ber

import ncsim
from ncsim.catalog.demappers import DEMAPPERS
from tests import custom, systems

SYSTEM = systems.System(ncsim.pilot_constellation(2, 3, 4), ncsim.uncorrelated(2, 2))


def make(name, channel=ncsim.RayleighBlockFading):
    demapper = SYSTEM.demapper(name, hard_out=not DEMAPPERS[name].soft)
    return ncsim.Link(ncsim.Mapper(SYSTEM.constellation), channel(SYSTEM.correlation), demapper)


def error_rates(link, mode):
    return sim_ber(link, [-15.0, 30.0], 2, 1, graph_mode=mode, verbose=False)[0].numpy()


@pytest.mark.parametrize("mode", [None, "graph", "xla"])
@pytest.mark.parametrize("name", DEMAPPERS)
def test_a_demapper_runs_in_a_mode_or_is_refused_by_name(name, mode):
    if mode == "xla" and "tensorflow" not in DEMAPPERS[name].backends:
        with pytest.raises(ncsim.InputError, match=f"{DEMAPPERS[name].class_name} does not work with XLA"):
            error_rates(make(name), mode)
        return
    low, high = error_rates(make(name), mode)
    assert low > 0.3
    assert high < 0.03


def test_a_channel_in_numpy_runs_in_a_graph_and_refuses_xla():
    eager, graph = (error_rates(make("genie", custom.Rice), mode) for mode in (None, "graph"))
    np.testing.assert_array_equal(eager, graph)
    with pytest.raises(ncsim.InputError, match=r"Rice\.coefficients runs outside TensorFlow"):
        error_rates(make("genie", custom.Rice), "xla")


@pytest.mark.parametrize("graph", [False, True])
def test_each_frame_may_have_its_own_snr(graph):
    parts = make("genie")
    link = ncsim.Link(parts.mapper, parts.channel, parts.demapper, ncsim.TurboCode(40), num_passes=2)
    ebno_db = np.array([30.0, -5.0, 2.0])
    b, b_hat = (tf.function(link) if graph else link)(tf.constant(3), tf.constant(ebno_db))
    for frame, snr_db in enumerate(link.ebno_to_snr(ebno_db)):
        np.testing.assert_array_equal(b_hat[frame], link.simulate(1, snr_db, first_frame=frame).b_hat[0])
    assert np.all(b[0] == b_hat[0])
    assert np.any(b[1] != b_hat[1])


REPLICAS = """
import contextlib, numpy as np, tensorflow as tf
cpu = tf.config.list_physical_devices("CPU")[0]
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
import ncsim
from sionna.phy.utils import sim_ber

strategy = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
points, correlation = ncsim.pilot_constellation(2, 3, 4), ncsim.uncorrelated(2, 2)
for scope, mode in ((strategy.scope, None), (strategy.scope, "graph"), (contextlib.nullcontext, None)):
    with scope():
        source, channel = ncsim.BinarySource(1), ncsim.RayleighBlockFading(correlation, seed=1)
        link = ncsim.Link(ncsim.Mapper(points), channel, ncsim.GenieDemapper(points, correlation))
    seen = []

    def model(batch_size, ebno_db):
        b, b_hat = link(batch_size, ebno_db)
        drawn = [b[:, 0], source([batch_size, 64]), channel(tf.ones([batch_size, 2, 3]), 1.0)[:, 0]]
        with tf.control_dependencies([tf.numpy_function(lambda *parts: seen.append(parts) or 0, drawn, tf.int64)]):
            return tf.identity(b), b_hat

    sim_ber(model, [0.0], 3, 4, distribute=strategy, graph_mode=mode, verbose=False)
    print("distinct", [len(np.unique(np.concatenate(parts), axis=0)) for parts in zip(*seen)])
"""


def test_replicas_never_repeat_each_others_draws():
    done = subprocess.run([sys.executable, "-c", REPLICAS], capture_output=True, text=True)
    found = [line for line in done.stdout.splitlines() if line.startswith("distinct")]
    assert found == ["distinct [12, 12, 12]"] * 3, done.stderr
