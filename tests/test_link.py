"""The link, as Sionna and Keras use it."""

import functools
import random
import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy import stats
from sionna.phy import config
from sionna.phy.utils import PlotBER, sim_ber

import ncsim
from tests import systems
from tests.custom import Repetition, SingleUserDemapper

PAPER = systems.system("paper")


@functools.cache
def code(name):
    return {
        "turbo": lambda: ncsim.TurboCode(104),
        "ldpc": lambda: ncsim.LDPCCode(104, 310),
        "none": lambda: None,
    }[name]()


def make(name="mmse-sia", code_name="none", system=PAPER, **arguments):
    mapper, channel = ncsim.Mapper(system.constellation), ncsim.RayleighBlockFading(system.correlation)
    return ncsim.Link(mapper, channel, system.demapper(name), code(code_name), **arguments)


@pytest.mark.parametrize("code_name", ["turbo", "ldpc", "none"])
@pytest.mark.parametrize("name", ["ep", "genie"])
def test_packets_arrive_at_high_snr_and_not_at_low(name, code_name):
    # B=5 divides neither codeword, so both are padded.
    link = make(name, code_name, systems.System(systems.precoded(4, 5, 3), PAPER.correlation))
    b, b_hat = link(3, snr_db=30)
    assert b.shape == b_hat.shape == (3, 3, 500 if code_name == "none" else 104)
    assert np.mean(b != b_hat) <= (0.005 if code_name == "none" else 0)
    assert np.mean(np.not_equal(*link(3, -15.0))) > 0.35


def test_the_measured_snr_and_ebno_are_those_asked_for():
    link = make(code_name="turbo")
    frames = link.simulate(200, link.ebno_to_snr(6.0))
    assert link.snr_to_ebno(link.ebno_to_snr([6.0, 7.0])) == pytest.approx([6.0, 7.0])
    assert 81 / (104 * float(frames.no)) == pytest.approx(10**0.6)
    assert 1 / (6 * float(frames.no)) == pytest.approx(10 ** (link.ebno_to_snr(6.0) / 10))
    energy = np.sum(np.abs(frames.y) ** 2, axis=(2, 3)).ravel() / 4
    assert abs(energy.mean() - (3 + 6 * float(frames.no))) < 4 * stats.sem(energy)


def test_two_orthogonal_symbols_give_the_closed_form_through_sim_ber():
    link = make("ep", system=systems.System(ncsim.Constellation(np.eye(2)), ncsim.uncorrelated(1, 1)))
    ber, _ = sim_ber(link, [5.0], batch_size=200, max_mc_iter=2, verbose=False)
    # One bit a symbol of unit energy: Eb/N0 is 1 / no.
    assert stats.binomtest(round(float(ber[0]) * 40000), 40000, 1 / (2 + 10**0.5)).pvalue > 1e-4


def test_draws_depend_on_the_seed_and_the_frame_alone():
    link = make(code_name="turbo", seed=3)
    whole = link.simulate(5, -2.0)
    other = link.with_demapper(PAPER.demapper("pocis", precision="double"))
    np.testing.assert_array_equal(other.simulate(5, -2.0).y, whole.y)
    part = link.simulate(2, -2.0, first_frame=3)
    np.testing.assert_array_equal(part.b_hat, whole.b_hat[3:])
    np.testing.assert_array_equal(np.concatenate([link(2, 0.0)[0], link(3, 0.0)[0]]), whole.b)
    others = [make(code_name="turbo", seed=4).simulate(5, -2.0), link.simulate(5, -2.0, stream=2**62)]
    assert len(np.unique(np.concatenate([frames.y[:, 0, 0, 0] for frames in (whole, *others)]))) == 15


@pytest.mark.parametrize(("code_name", "passes"), [("turbo", 1), ("turbo", 3), ("ldpc", 2), ("none", 1)])
def test_a_graph_gives_the_eager_results_and_is_traced_once(code_name, passes):
    link, twin = (make(code_name=code_name, num_passes=passes) for _ in range(2))
    traced = tf.function(link)
    for batch_size, ebno_db in ((2, 5.0), (3, 9.0), (2, 40.0)):
        found = traced(batch_size=tf.constant(batch_size), ebno_db=tf.constant(ebno_db))
        np.testing.assert_array_equal(found, twin(batch_size, ebno_db))
    assert traced.experimental_get_tracing_count() == 1


def test_only_a_link_without_a_seed_follows_sionnas(monkeypatch):
    def seeds(sionnas):
        monkeypatch.setattr(config, "_py_rng", random.Random(sionnas))
        return make().seed, make(seed=None).seed

    assert seeds(1) == seeds(1)
    assert seeds(1)[0] == seeds(2)[0] == 0
    assert seeds(1)[1] != seeds(2)[1]


@pytest.mark.parametrize("code_name", ["turbo", "ldpc"])
def test_xla_refuses_a_code_at_once(code_name):
    with pytest.raises(ncsim.InputError, match="cannot be compiled with XLA"):
        sim_ber(make(code_name=code_name), [5.0], 2, 1, graph_mode="xla", verbose=False)


def test_plot_ber_takes_a_link_with_a_users_demapper():
    system = systems.system("one-user")
    link, plot = make(code_name="turbo", system=system).with_demapper(SingleUserDemapper(*system)), PlotBER()
    plot.simulate(
        link,
        np.array([-6.0, 20.0]),
        batch_size=4,
        max_mc_iter=1,
        show_fig=False,
        verbose=False,
        graph_mode="graph",
    )
    assert plot.ber[0][0] > 0.2 > plot.ber[0][1]


@pytest.mark.parametrize("code_class", ["TurboCode", "LDPCCode"])
def test_more_passes_decode_more_packets(code_class):
    system = systems.System(systems.precoded(4, 6, 3), PAPER.correlation)
    parts = (
        ncsim.Mapper(system.constellation),
        ncsim.RayleighBlockFading(system.correlation),
        system.demapper("mmse-sia"),
    )
    channel_code = getattr(ncsim, code_class)(512)
    once, often = (
        np.any(np.not_equal(*ncsim.Link(*parts, channel_code, num_passes=n)(24, snr_db=-1)), (1, 2))
        for n in (1, 4)
    )
    assert (
        stats.binomtest(int(np.sum(once & ~often)), int(np.sum(once != often)), alternative="greater").pvalue
        < 1e-3
    )


def test_converged_frames_leave_the_loop():
    blocks_seen = []

    class Counting(ncsim.MMSESIADemapper):
        def detect(self, y, *arguments, **keywords):
            blocks_seen.append(len(y))
            return super().detect(y, *arguments, **keywords)

    link = make(code_name="turbo", num_passes=3).with_demapper(Counting(*PAPER))
    for snr_db in (20, -12, -1.5):
        link(20, snr_db=snr_db)
    assert blocks_seen[:5] == [20, 20, 20, 20, 20]
    assert 0 < blocks_seen[5] < 20


def test_the_decoder_gets_the_scaled_extrinsic_llrs_in_every_pass():
    heard = []

    class Listening(Repetition):
        def decode_soft(self, llr):
            heard.append(np.sort(llr, axis=None))
            return super().decode_soft(llr)

    class Sure(ncsim.Demapper):
        def log_posterior(self, y, no, log_prior):
            return log_prior + 0.5 * self.constellation.labels.sum(axis=-1)  # Adds 0.5 to each LLR.

    link = make().with_demapper(Sure(*PAPER))
    link.code, link.num_passes, link.extrinsic_scale = Listening(), 2, 0.6
    heard.clear()
    np.testing.assert_allclose(link.with_demapper(link.demapper).simulate(1, 0.0).llr, 0.5, rtol=1e-4)
    np.testing.assert_allclose(heard, np.full((2, 180), 0.3), rtol=1e-4)


def test_padding_of_smaller_users_is_never_counted():
    link = make(system=systems.system("unequal-sizes"))
    frames = link.simulate(2, -20.0)
    padding = ~np.tile(link.mapper.constellation.bit_mask, 100)
    assert not np.any((frames.b + frames.b_hat).numpy()[:, padding])
    b, b_hat = link(2, snr_db=-20)
    assert b.shape == (2, 1, 900)
    assert np.sum(b != b_hat) == np.sum(frames.b != frames.b_hat)


def test_a_size_that_is_no_power_of_two_gives_symbols_alone():
    constellation, correlation = systems.random_constellation((30, 5), 6, 0), ncsim.uncorrelated(2, 4)
    demapper = ncsim.EPDemapper(constellation, correlation, output="symbol")
    link = ncsim.Link(ncsim.Mapper(constellation), ncsim.RayleighBlockFading(correlation), demapper)
    frames = link.simulate(4, 20.0)
    assert [len(np.unique(frames.indices[:, user])) for user in (0, 1)] == [30, 5]
    assert np.mean(frames.indices != frames.indices_hat) < 0.02
    with pytest.raises(ncsim.InputError, match="no power of two"):
        link(1, 5.0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: make(code_name="turbo", system=systems.system("unequal-sizes")), "same constellation size"),
        (lambda: make(num_passes=2), "needs a code"),
        (lambda: make(extrinsic_scale=0.8), "needs a code"),
        (lambda: make(code_name="turbo", extrinsic_scale=0), "extrinsic_scale must be from"),
        (lambda: make(seed=-1), "seed"),
        (lambda: make().with_demapper(ncsim.EPDemapper), "must be an instance of Demapper"),
        (lambda: make().with_demapper(systems.system("one-user").demapper("ep")), "the mapper has"),
        (
            lambda: make().with_demapper(ncsim.EPDemapper(PAPER.constellation, ncsim.uncorrelated(3, 5))),
            "has shape",
        ),
        (lambda: make(code_name="turbo").with_demapper(PAPER.demapper("ep", hard_out=True)), "needs LLRs"),
        (lambda: make()(2), "either ebno_db or snr_db"),
        (lambda: make()(2, 1.0, snr_db=1.0), "either ebno_db or snr_db"),
        (lambda: make()(0, 1.0), "at least 1"),
        (lambda: make()(2.5, 1.0), "one integer"),
        (lambda: make()(2, [1.0, 2.0, 3.0]), "one for each frame"),
        (lambda: make()(2, np.nan), "SNR must lie"),
    ],
)
def test_bad_links_and_calls_are_refused(build, message):
    with pytest.raises(ncsim.InputError, match=message):
        build()


def test_the_summary_shows_the_chain_in_order(capsys):
    make("ep", "turbo").summary()
    text = capsys.readouterr().out
    stages = [
        "source",
        "encoder",
        " interleaver",
        "Mapper",
        "RayleighBlockFading",
        "EPDemapper",
        "deinterleaver",
        "decoder",
    ]
    positions = [text.index(stage) for stage in stages]
    assert positions == sorted(positions)
    assert "(None, 81, 6, 4)" in text


def test_a_saved_link_goes_on_in_a_new_process(tmp_path):
    link = make("epak", "turbo", seed=9, num_passes=2)
    link(2, 3.0)
    link.save(tmp_path / "link.keras")
    script = (
        "import sys, ncsim; assert 'tensorflow' not in sys.modules; import keras, numpy; "
        "numpy.save('next.npy', keras.saving.load_model('link.keras')(2, 3.0))"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    np.testing.assert_array_equal(np.load(tmp_path / "next.npy"), link(2, 3.0))


def test_a_model_of_format_1_opens_and_a_later_format_is_refused():
    link = keras.saving.load_model(Path(__file__).parent / "data" / "link-v1.keras")
    assert link.demapper.options == {"num_iter": 4, "damping": 0.8}
    assert (link.code.k, link.seed, link.num_passes) == (40, 7, 2)
    assert link.mapper.constellation == systems.precoded(3, 3, 2)
    np.testing.assert_allclose(link.channel.correlation, ncsim.local_scattering(2, [0.1, 1.0]), atol=1e-14)
    np.testing.assert_array_equal(*link(2, 30.0))
    with pytest.raises(ncsim.InputError, match="format version 2"):
        ncsim.Link.from_config(link.get_config() | {"format_version": 2})
