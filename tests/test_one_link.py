"""A link uses each part through what a Keras user would override, and its receiving side works alone."""

import multiprocessing

import keras
import numpy as np
import pytest
import tensorflow as tf

import ncsim
from tests import custom, systems

SYSTEM = systems.System(systems.precoded(3, 3, 2), ncsim.uncorrelated(2, 4))
POINTS, CORRELATION = SYSTEM


def make(demapper=None, code=None, kind=ncsim.Link, **arguments):
    parts = {"mapper": ncsim.Mapper(POINTS), "channel": ncsim.RayleighBlockFading(CORRELATION)} | arguments
    return kind(demapper=demapper or SYSTEM.demapper("mmse-sia"), code=code, **parts)


def turbo():
    return ncsim.TurboCode(40, decoder="compiled")


class Doubting(ncsim.MMSESIADemapper):
    def call(self, y, no, prior=None):
        return super().call(y, 10 * no, prior)


@pytest.mark.parametrize(("output", "passes"), [("bit", 1), ("bit", 3), ("symbol", 3)])
def test_a_demappers_own_call_takes_effect_in_every_pass(output, passes):
    link = make(Doubting(*SYSTEM, output=output), turbo(), num_passes=passes)
    own, same, plain = (
        each.simulate(24, -6.0)
        for each in (link, *(make(None, turbo(), num_passes=passes, noise_error_db=db) for db in (10, 0)))
    )
    np.testing.assert_allclose(own.llr, same.llr, atol=1e-3)
    assert np.mean(own.b_hat != same.b_hat) < 0.002 < np.mean(own.b_hat != plain.b_hat)


@pytest.mark.parametrize("output", ["bit", "symbol"])
@pytest.mark.parametrize("hard_out", [False, True])
def test_each_output_of_an_own_call_gives_its_decisions_also_in_a_graph(output, hard_out):
    system = systems.system("unequal-sizes")
    demapper = Doubting(*system, output=output, hard_out=hard_out)
    link = ncsim.Link(ncsim.Mapper(system.constellation), custom.Rice(system.correlation), demapper)
    frames = tf.function(link.simulate)(tf.constant(2), 0.0)
    found = np.asarray(demapper(frames.y, frames.no))
    labels = system.constellation.labels[np.arange(3), np.swapaxes(frames.indices_hat, 1, 2)]
    if output == "bit":
        np.testing.assert_array_equal(labels, found > 0)
    else:
        np.testing.assert_array_equal(
            np.swapaxes(frames.indices_hat, 1, 2), found if hard_out else found.argmax(-1)
        )
    if output == "bit" or hard_out:
        np.testing.assert_array_equal(frames.b_hat, labels.swapaxes(1, 2).reshape(frames.b.shape))


def calling(call):
    return type("Mine", (ncsim.Demapper,), {"call": call})(*SYSTEM)


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (
            lambda: make(Doubting(*SYSTEM)).simulate(1, 0.0, posteriors=True),
            "override log_posterior in place",
        ),
        (
            lambda: make(calling(lambda self, y, no: tf.abs(y)))(1, 0.0),
            r"must return the shape \[1, 100, 2, 3\]",
        ),
        (lambda: make(calling(lambda self, y, no: np.nan * tf.abs(y)[..., :2, :3]))(1, 0.0), "returned NaN"),
        (
            lambda: make(calling(lambda self, y, no: 0 * tf.abs(y)[..., :2, :3]), turbo(), num_passes=2)(
                1, 0.0
            ),
            r"calls Mine with \(y, no, prior\)",
        ),
    ],
)
def test_a_call_that_cannot_serve_is_refused(run, message):
    with pytest.raises(ncsim.InputError, match=message):
        run()


class Halving(ncsim.Mapper):
    def call(self, bits):
        return 0.5 * super().call(bits)


class Weakening(ncsim.RayleighBlockFading):
    def call(self, x, no):
        return super().call(0.5 * x, no)


def test_the_calls_of_a_mapper_a_channel_and_a_source_take_effect_on_the_frames_own_draws():
    class Inverting(ncsim.BinarySource):
        def call(self, shape):
            return 1 - super().call(shape)

    quarter = make(channel=ncsim.RayleighBlockFading(CORRELATION / 4)).simulate(3, 0.0)
    for link in (make(mapper=Halving(POINTS)), make(channel=Weakening(CORRELATION))):
        np.testing.assert_allclose(link.simulate(2, 0.0, first_frame=1).y, quarter.y[1:], atol=1e-6)
    link.source = Inverting()
    np.testing.assert_array_equal(link.simulate(3, 0.0).b, 1 - quarter.b)

    five = ncsim.Constellation(POINTS.points[:, :5])
    with pytest.raises(ncsim.InputError, match="override map_indices"):
        make(ncsim.ExactDemapper(five, CORRELATION, output="symbol"), mapper=Halving(five))


def test_a_channels_own_rayleigh_takes_effect():
    class Silent(ncsim.RayleighBlockFading):
        def rayleigh(self, rng, num_blocks, num_times=1):
            return 0 * super().rayleigh(rng, num_blocks, num_times)

    assert np.abs(make(channel=Silent(CORRELATION)).simulate(1, 100.0).y).max() < 1e-4


@pytest.mark.parametrize("passes", [1, 2])
def test_a_codes_own_decode_decides_in_any_number_of_passes(passes):
    class Contrary(ncsim.TurboCode):
        def decode(self, llr):
            return -super().decode(llr)

    b, b_hat = make(None, Contrary(40, decoder="compiled"), num_passes=passes)(4, snr_db=30.0)
    np.testing.assert_array_equal(b_hat, 1 - b)


class Contrary(ncsim.Link):
    def __init__(self, passes=1, **parts):
        super().__init__(**parts, num_passes=passes)

    def receive(self, y, no):
        return 1 - super().receive(y, no)


def test_a_links_own_receive_takes_effect_also_with_another_demapper():
    link = make(code=turbo(), kind=Contrary, passes=2).with_demapper(SYSTEM.demapper("pocis"))
    b, b_hat = link(2, snr_db=30.0)
    np.testing.assert_array_equal(b_hat, 1 - b)
    assert (type(link.demapper), link.num_passes) == (ncsim.POCISDemapper, 2)
    link.num_passes = 1
    with pytest.raises(ncsim.InputError, match="would skip the link's own receive"):
        ncsim.reuse_blocks(link, 1, 0.0, 2)


@pytest.mark.parametrize(("name", "code", "passes"), [("mmse-sia", None, 1), ("genie", turbo, 3)])
def test_receive_gives_the_links_decisions_from_plain_arrays(name, code, passes):
    link = make(SYSTEM.demapper(name), code and code(), num_passes=passes, extra_noise=0.05)
    frames = link.simulate(3, [-9.0, 20.0, -7.0])
    y, no, told = frames.y.numpy(), frames.no.numpy(), [frames.indices.numpy()] * link.demapper.needs_indices
    np.testing.assert_allclose(no[1], 0.01 / 4 + 0.05)
    assert np.any(frames.b != frames.b_hat)
    for variances in (no, no[:, 0], np.broadcast_to(no, y.shape[:2])):
        np.testing.assert_array_equal(link.receive(y, variances, *told), frames.b_hat)
    for wrong, message in (
        ((y[0], 0.1), r"\[F, blocks=\d+, T=4, N=4\]"),
        ((y, no[:2]), "no must be given once"),
    ):
        with pytest.raises(ncsim.InputError, match=message):
            link.receive(*wrong, *told)


def test_receive_decodes_frames_that_were_faded_in_numpy():
    link, rng = make(code=turbo(), num_passes=2), np.random.default_rng(0)
    frames = link.simulate(4, 0.0)
    x = POINTS.points[np.arange(2), np.swapaxes(frames.indices, 1, 2)]
    h, noise = (rng.normal(0, 0.5**0.5, (4, 44, rows, 8)).view(complex) for rows in (2, 4))
    np.testing.assert_array_equal(link.receive(x.swapaxes(2, 3) @ h + 0.1 * noise, 0.01), frames.b)


class Scaled(custom.Repetition):
    def decode_soft(self, llr):
        return super().decode_soft(0.5 * np.asarray(llr))


@pytest.mark.parametrize("build", [turbo, Scaled])
def test_a_coded_chain_is_a_functional_model(build, tmp_path):
    code = build()
    interleaver, bits = ncsim.BitInterleaver(code.n, 3), keras.Input((2, code.k))
    labels = keras.layers.Permute((2, 1, 3))(keras.layers.Reshape((2, -1, 3))(interleaver(code(bits))))
    y = ncsim.RayleighBlockFading(CORRELATION, seed=0)(ncsim.Mapper(POINTS)(labels), 0.01)
    llr = keras.layers.Permute((2, 1, 3))(SYSTEM.demapper("mmse-sia")(y, 0.01))
    llr = interleaver.inverse(keras.layers.Reshape((2, -1))(llr))
    model = keras.Model(bits, [llr, code.decode(llr), *code.decode_soft(llr=llr)])
    assert [output.shape[-1] for output in model.outputs] == [code.n, code.k, code.k, code.n]

    sent = np.random.default_rng(0).integers(2, size=(5, 2, code.k))
    model.save(tmp_path / "chain.keras")
    llr, *decoded = model(sent)
    np.testing.assert_array_equal(decoded[0] > 0, sent)
    for found, expected in zip(decoded, [code.decode(llr), *code.decode_soft(llr)], strict=True):
        np.testing.assert_array_equal(found, expected)
    again = keras.saving.load_model(tmp_path / "chain.keras", {"Scaled": Scaled})
    np.testing.assert_array_equal(again(sent)[1], decoded[0])


def in_a_child(link, pipe):
    for use in (make, lambda: link(1, 0.0), lambda: link.simulate(1, 0.0)):
        try:
            pipe.send(repr(use()))
        except ncsim.InputError as error:
            pipe.send(str(error))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="this system cannot fork")
def test_a_forked_child_is_refused_at_once():
    ours, theirs = multiprocessing.Pipe()
    child = multiprocessing.get_context("fork").Process(target=in_a_child, args=(make(), theirs))
    child.start()
    try:
        answers = [ours.recv() for _ in range(3) if ours.poll(20)]
    finally:
        child.kill()
    assert ['"spawn"' in answer and "--workers" in answer for answer in answers] == [True] * 3
