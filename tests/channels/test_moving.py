"""Sionna's channel models on the grid: their statistics, their seeds, and the receiver's allowance."""

import random
import threading
import warnings

import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy import special, stats
from sionna.phy import config
from sionna.phy.channel import ChannelModel, RayleighBlockFading, cir_to_ofdm_channel, subcarrier_frequencies
from sionna.phy.channel.tr38901 import TDL, AntennaArray, UMi
from sionna.phy.ofdm import tdl_freq_cov_mat, tdl_time_cov_mat

import ncsim
from ncsim import campaign
from ncsim.catalog.channels import CHANNELS, ChannelSpec
from tests import systems

WHITE = ncsim.uncorrelated(2, 3)
POINTS = systems.precoded(3, 2, 2)
SYMBOL_SECONDS = 1e-3 / 28


def grids(channel, frames, width):
    rng = np.random.default_rng(0)
    return np.array([channel.response(rng, width) for _ in range(frames)])


def assert_mean(samples, wanted, slack=0.0):
    """Each entry of the mean over the first axis is within 4.5 standard errors."""
    error = np.sqrt(samples.var(axis=0) / len(samples))
    assert np.all(np.abs(samples.mean(axis=0) - wanted) <= 4.5 * error + slack + 1e-6)


def covariances(h):
    """``[frames, K, N, symbols, subcarriers]`` to each frame's ``[K, N, N]``."""
    return np.einsum("fkast,fkbst->fkab", h, h.conj()) / h[0, 0, 0].size


def link(channel, demapper=ncsim.MMSESIADemapper, points=POINTS):
    return ncsim.Link(ncsim.Mapper(points), channel, demapper(points, channel.correlation))


def fast_cdl():
    return ncsim.CDLChannel(ncsim.uncorrelated(2, 3, [0.5, 3]), angles=[-0.4, 1], speed_kmh=500)


class Echo(ChannelModel):
    """One path for each of two users, with a delay for each antenna, drawn from all three of Sionna's generators."""

    def __call__(self, batch_size, num_time_steps, sampling_frequency):
        turns = (
            config.tf_rng.uniform([1, 1, 3, 2, 1, 1, 1]).numpy()
            + config.np_rng.random()
            + config.py_rng.random()
        )
        gains = 1e-4 * np.exp(2j * np.pi * (turns + 500 * np.arange(num_time_steps) / sampling_frequency))
        return gains, 1e-7 * np.arange(1, 7).reshape(1, 1, 3, 2, 1, 1)


class OwnEcho(ncsim.SionnaChannel):
    def __init__(self, correlation, **options):
        super().__init__(Echo(), correlation, **options)


@pytest.mark.parametrize("profile", "ABCDE")
def test_tdl_has_sionnas_covariances_over_time_and_frequency_and_the_share_that_they_lose(profile):
    channel = ChannelSpec.parse(f"tdl-{profile}(speed_kmh=500, tile=[2,3])").build(
        ncsim.uncorrelated(2, 8), "single"
    )
    h = grids(channel, 40, 30).reshape(-1, 14, 30)
    in_time = np.asarray(tdl_time_cov_mat(profile, 500 / 3.6, 3.5e9, SYMBOL_SECONDS, 14))[:, 0]
    if profile in "ABC":
        doppler = 500 / 3.6 / 299_792_458 * 3.5e9
        np.testing.assert_allclose(
            in_time, special.j0(2 * np.pi * doppler * SYMBOL_SECONDS * np.arange(14)), atol=1e-6
        )
    assert_mean(np.mean(h * h[:, :1].conj(), axis=2), in_time)
    assert_mean(
        np.mean(h * h[..., :1].conj(), axis=1), np.asarray(tdl_freq_cov_mat(profile, 30e3, 30, 300e-9))[:, 0]
    )
    assert_mean(h.reshape(-1, 7, 2, 10, 3).var(axis=(2, 4)).mean(axis=(1, 2)), channel.lost_share(9, 6)[0])


def test_the_default_tile_loses_least():
    shares = [
        ncsim.TDLChannel(WHITE, speed_kmh=500, tile=tile).lost_share(9, 6)[0]
        for tile in ("1x6", [2, 3], (6, 1))
    ]
    np.testing.assert_allclose(shares, [0.0131, 0.0196, 0.172], rtol=0.01)
    channel = ncsim.TDLChannel(WHITE)
    assert channel.tile_for(9, 6) == (6, 1)
    channel.speed_kmh = 500
    assert channel.tile_for(9, 6) == (1, 6)


def test_still_and_flat_tdl_has_the_error_rates_of_block_fading():
    still = link(ncsim.TDLChannel(WHITE, "A", speed_kmh=0, delay_spread_ns=0))
    sent = [
        each.simulate(frames, 2.0)
        for each, frames in ((still, 800), (link(ncsim.RayleighBlockFading(WHITE)), 200))
    ]
    assert sent[0].no == sent[1].no
    for names in (("indices", "indices_hat"), ("b", "b_hat")):
        rates = [
            np.mean(np.not_equal(*(getattr(frames, name) for name in names)), axis=(1, 2)) for frames in sent
        ]
        assert abs(rates[0].mean() - rates[1].mean()) < 4 * np.hypot(*map(stats.sem, rates))


def test_cdl_has_its_gains_its_correlation_its_angles_and_the_doppler_of_the_users_side():
    channel = fast_cdl()
    h = grids(channel, 150, 48)
    np.testing.assert_allclose(np.trace(channel.correlation, axis1=1, axis2=2), [1.5, 9])
    # The estimate has an error of its own, from 256 frames of about 8 strong paths.
    assert_mean(
        covariances(h) / [[[0.5]], [[3]]], channel.correlation / [[[0.5]], [[3]]], 4 / np.sqrt(256 * 8)
    )
    # The profile's beam turns with the user's angle.
    beams = np.arcsin(np.angle(channel.correlation[:, 1, 0]) / np.pi)
    assert beams[1] - beams[0] == pytest.approx(1.4, abs=0.3)
    # With the Doppler shifts of the station's narrow beam, as on Sionna's uplink, this is 0.72 +- 0.02.
    first, last = (h[:, 0, :, symbol].reshape(150, -1) for symbol in (0, 13))
    norms = np.linalg.norm(first, axis=1) * np.linalg.norm(last, axis=1)
    assert np.mean(np.abs(np.sum(first * last.conj(), 1)) / norms) < 0.66


def test_any_model_is_scaled_to_the_gains_and_faded_as_sionna_would():
    channel = ncsim.SionnaChannel(Echo(), ncsim.uncorrelated(2, 3, [1, 4]), subcarrier_khz=60)
    (h,) = grids(channel, 1, 8)
    gains, delays = Echo()(1, 14, 2 / SYMBOL_SECONDS)
    wanted = cir_to_ofdm_channel(
        subcarrier_frequencies(8, 60e3, "double"), tf.constant(gains), tf.constant(delays)
    )
    ratio = h / np.asarray(wanted)[0, 0, :, :, 0].swapaxes(0, 1)
    np.testing.assert_allclose(ratio, np.broadcast_to(ratio[..., :1, :1], ratio.shape), rtol=1e-6)
    np.testing.assert_allclose(np.abs(h[:, 0, 0, 0]), [1, 2])
    blocks = channel.coefficients(np.random.default_rng(0), 5, 6)
    np.testing.assert_allclose(
        blocks.var(axis=2).mean(axis=(0, 2)), channel.lost_share(5, 6) * [1, 4], rtol=1e-6
    )


def test_umi_runs_with_its_sizes_and_without_its_path_loss_in_any_drop():
    user, station = (AntennaArray(1, size, "single", "V", "omni", 3.5e9) for size in (1, 3))
    config.seed = 1
    model = UMi(3.5e9, "low", user, station, "downlink", enable_shadow_fading=False)
    with pytest.raises(ncsim.InputError, match="call its set_topology first"):
        ncsim.SionnaChannel(model)
    places = np.array([[[30.0, 9, 1.5], [200, -50, 1.5]], [[150, 20, 1.5], [20, -5, 1.5]]], "f")
    still, indoor = np.zeros((2, 2, 3), "f"), [[False, True], [False, False]]
    model.set_topology(
        places, np.array([[[0, 0, 10]]] * 2, "f"), still, still[:, :1], still + 9, indoor, los=False
    )
    channel = ncsim.SionnaChannel(model, downlink=True, num_symbols=2)
    assert model._scenario.pathloss_enabled
    rng = np.random.default_rng(0)
    powers = np.array(
        [np.sum(np.abs(channel._draw(rng)[0]) ** 2, axis=2).mean(axis=(1, 2)) for _ in range(60)]
    )
    assert powers.shape == (60, 2)
    assert_mean(powers, 1, 0.05)
    # The drops differ by 30 dB, and an indoor user's loss, drawn in each call, would spread its power by 4.4 dB.
    assert (
        0.5 < np.std(10 * np.log10(powers), axis=0).min() < np.std(10 * np.log10(powers), axis=0).max() < 2.5
    )


@pytest.mark.parametrize("make", [ncsim.TDLChannel, OwnEcho])
def test_draws_ignore_the_global_generators_and_leave_them_as_they_were(make):
    def states():
        return repr([config.seed, config.tf_rng.state.numpy(), config.np_rng.bit_generator.state]), [
            generator.getstate() for generator in (config.py_rng, random)
        ]

    config.seed = 5
    before = states()
    first = link(make(WHITE, seed=0, num_symbols=5)).simulate(2, 0.0).y
    assert states() == before
    config.seed = 6
    np.testing.assert_array_equal(link(make(WHITE, seed=0, num_symbols=5)).simulate(2, 0.0).y, first)


def test_stored_curves_keep_their_key_and_their_draws():
    (curve,) = campaign.Experiment(demapper="ep", channel="TDL_C(speed_kmh=250.0)").curves
    channels = (ncsim.TDLChannel(WHITE), fast_cdl())
    found = [channel.coefficients(np.random.default_rng(0), 9, 4)[-1, -1, -1, -1] for channel in channels]
    assert (curve.info.scenario["channel"], curve.info.key) == ("tdl-c(speed_kmh=250)", "a59f693cd118")
    np.testing.assert_allclose(found, [0.36438 + 0.56849j, -0.05693 - 0.45938j], atol=1e-4)


@pytest.mark.filterwarnings("ignore:above an SNR")
def test_the_allowance_is_the_varying_signal_and_repairs_overconfident_llrs():
    points, correlation = systems.precoded(4, 4, 3), ncsim.uncorrelated(3, 4, [1, 2, 0.5])
    moving = link(ncsim.TDLChannel(correlation, speed_kmh=300, tile=(6, 1)), ncsim.EPDemapper, points)
    allowed = moving.simulate(4, 20.0)
    moving.channel.allowance = False
    plain = moving.simulate(4, 20.0)
    np.testing.assert_array_equal(allowed.y, plain.y)
    assert float(plain.no) == pytest.approx(0.01 / 6)
    assert float(allowed.no - plain.no) == pytest.approx(moving.channel.lost_share(100, 6)[0] * 3.5 / 6)
    np.testing.assert_array_equal(np.swapaxes(allowed.llr, 1, 2), moving.demapper(allowed.y, allowed.no))
    signs = 2 * np.reshape(plain.b, plain.llr.shape) - 1
    information = [1 - np.mean(np.logaddexp(0, -signs * sent.llr)) / np.log(2) for sent in (plain, allowed)]
    assert information[0] < 0 < information[1]


@pytest.mark.parametrize("mode", [lambda call: call, tf.function], ids=["eager", "graph"])
def test_interference_between_subcarriers_gets_one_warning_from_10_db_under_the_noise(mode):
    doppler = 250 / 3.6 / 299_792_458 * 3.5e9
    limit = 10 * np.log10(0.1 / (2 * (np.pi * doppler / 30e3) ** 2 / 6))
    channel = ncsim.TDLChannel(WHITE, speed_kmh=250, delay_spread_ns=100)
    call = mode(lambda no: channel(np.full((3, 2, 4), 0.5), no))
    with warnings.catch_warnings(record=True, action="always") as caught:
        for step, count in ((-0.1, 0), (0.1, 1), (9, 1)):
            call(tf.constant(10 ** (-(limit + step) / 10) / 4))
            found = [str(warning.message) for warning in caught if "subcarriers" in str(warning.message)]
            assert len(found) == count
    assert f"above an SNR of {limit:.1f} dB" in found[0]


@pytest.mark.parametrize(
    "make", [lambda: ncsim.TDLChannel(WHITE, "e", tile=(2, 2)), lambda: OwnEcho(WHITE, num_symbols=3)]
)
def test_a_saved_link_goes_on_with_its_settings(make, tmp_path):
    first = link(make())
    first.channel.subcarrier_khz = 15
    first.save(tmp_path / "link.keras")
    again = keras.saving.load_model(tmp_path / "link.keras", custom_objects={"OwnEcho": OwnEcho})
    for ours, theirs in zip(first.simulate(2, 0.0), again.simulate(2, 0.0), strict=True):
        np.testing.assert_array_equal(ours, theirs)


class Forgetful(Echo):
    def __call__(self, *arguments):
        gains, delays = super().__call__(*arguments)
        return gains * random.SystemRandom().random(), delays


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ncsim.TDLChannel(WHITE, "F"), "unknown profile 'F'"),
        (lambda: ncsim.TDLChannel(WHITE, speed_kmh=-1), "speed_kmh must be from 0"),
        (lambda: ncsim.CDLChannel(WHITE, delay_spread_ns=-1), "delay_spread_ns must be from 0"),
        (lambda: ncsim.CDLChannel(WHITE, downlink=True), "a profile is always the uplink"),
        (lambda: ncsim.TDLChannel(WHITE, scale_drops=True), "a profile has no drops"),
        (lambda: ncsim.CDLChannel(WHITE, angles=[0]), "one angle for each of 2 users"),
        (lambda: ncsim.CDLChannel(ncsim.local_scattering(3, [0, 1])), "has its model's spatial correlation"),
        (lambda: link(ncsim.TDLChannel(WHITE, tile=(2, 3))), "has 6 elements, but a block has T=4"),
        (lambda: link(ncsim.TDLChannel(WHITE, num_subcarriers=12)), "too small for a frame of 100 blocks"),
        (lambda: ncsim.SionnaChannel("C"), "instance of one of Sionna's ChannelModels"),
        (lambda: ncsim.SionnaChannel(TDL("A", 1e-7, 3e9), WHITE), "1 receive antennas, but .* N=3"),
        (lambda: ncsim.SionnaChannel(RayleighBlockFading(1, 3, 4, 1), WHITE), "4 users, but .* K=2"),
        (lambda: ncsim.SionnaChannel(Echo(), downlink=True), "has 3 antennas, but ncsim's users have one"),
        (lambda: ncsim.SionnaChannel(Forgetful()), "do not follow the frame's seed"),
        (lambda: ncsim.SionnaChannel(Echo()).get_config(), "Echo has no config"),
    ],
)
def test_bad_channels_are_refused(make, message):
    with pytest.raises(ncsim.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"channel": "tdl-f"}, "unknown channel 'tdl-f'"),
        ({"channel": "tdl-c(speed_kmh=-3)"}, "speed_kmh must be from 0"),
        ({"channel": "tdl-c(tile=[2,2])"}, r"take one of \[1,6\], \[2,3\]"),
        ({"channel": "tdl-c(tile=6)"}, r"must be \[symbols, subcarriers\]"),
        ({"channel": "tdl-c(tile=6x1, num_symbols=4)"}, "too short for the tile"),
        ({"channel": "cdl-c(num_subcarriers=120)"}, "raise num_subcarriers to 165"),
        ({"channel": "cdl-c", "spread_deg": 5}, "has its own spatial correlation"),
        ({"channel": "cdl-c", "angles": "0,1"}, "one angle for each of 3 users"),
        ({"channel": "cdl-c(spacing=1)", "spacing": 2}, "spacing is given twice"),
        ({"channel": "cdl-c", "antennas": 128}, "512"),
        ({"channel": "tdl-c", "reuse": 4}, "blocks that fade independently"),
    ],
)
def test_bad_experiments_are_refused(settings, message):
    with pytest.raises(ncsim.InputError, match=message):
        campaign.Experiment(**settings)


def test_names_flags_and_sweeps_reach_the_channel():
    sweep = ["channel=tdl-a,cdl-e", "speed_kmh=30,500", "tile=[2,3]"]
    curves = campaign.Experiment(demapper="ep", angles="0,1,-1", sweep=sweep).curves
    assert [curve.info.scenario["channel"] for curve in curves][1:3] == [
        "tdl-a(speed_kmh=500, tile=[2,3])",
        "cdl-e(angles=[0.0,1.0,-1.0], speed_kmh=30, tile=[2,3])",
    ]
    assert {(curve.info.scenario["fading"], curve.info.independent_blocks) for curve in curves} == {
        ("correlated", False)
    }
    assert [entry.fixed.get("model", "C") for entry in CHANNELS.values()][1:] == list("ABCDE" * 2)
    assert ChannelSpec.parse(ncsim.CDLChannel).name == "cdl-c"


def test_a_changed_channel_first_runs_inside_a_graph_without_starting_one_in_its_threads(monkeypatch):
    moving = link(ncsim.TDLChannel(WHITE))
    moving.channel.model = "D"
    wanted = link(ncsim.TDLChannel(WHITE, "D")).simulate(2, 0.0)
    graph, threads = moving.channel._paths._graph, set()
    monkeypatch.setattr(
        moving.channel._paths, "_graph", lambda state: threads.add(threading.current_thread()) or graph(state)
    )
    found = tf.function(lambda: moving.simulate(2, 0.0))()
    np.testing.assert_allclose(found.y, wanted.y, atol=1e-5)
    assert found.no == wanted.no
    assert threads <= {
        threading.current_thread()
    }  # With one core, TensorFlow would have no thread left for it.


def stored_rays():
    rng = np.random.default_rng(1)
    turning = np.exp(1j * rng.normal(0.2, 0.2, (2, 1, 4, 1)) * np.arange(14))
    gains = (rng.normal(size=(2000, 1, 3, 2, 1, 4, 2)).view(complex) * turning).astype(np.complex64)
    return ncsim.SionnaChannel(
        (gains, np.tile(2e-6 * rng.random((2, 4)), (2000, 1, 1, 1))), scale_drops=False
    )


@pytest.mark.parametrize(
    ("make", "slack"),
    [
        (
            lambda: ncsim.TDLChannel(
                WHITE * [[[3]], [[1]]], speed_kmh=[900, 30], delay_spread_ns=[300, 1000]
            ),
            0,
        ),
        (lambda: ncsim.TDLChannel(WHITE, "D", speed_kmh=900, tile=(4, 1)), 0),
        # These two are estimated from 256 frames of about 8 independent paths.
        (fast_cdl, 4 / np.sqrt(256 * 8)),
        (stored_rays, 4 / np.sqrt(256 * 8)),
    ],
    ids=["tdl", "line of sight", "cdl", "stored"],
)
def test_the_factor_gives_the_correlation_of_the_blocks_means(make, slack):
    channel, rng = make(), np.random.default_rng(1)
    means = np.array([channel.coefficients(rng, 40, 4).mean(2) for _ in range(150)])
    gains, factor = np.trace(channel.correlation, axis1=1, axis2=2), channel.block_factor(40, 4)
    samples = np.einsum("fakn,fbkn->fkab", means, means[:, ::13].conj()) / gains[:, None, None]
    assert_mean(samples, factor @ factor[:, ::13].conj().swapaxes(1, 2), slack)
    np.testing.assert_allclose(
        np.sum(np.abs(factor) ** 2, 2).mean(1), 1 - channel.lost_share(40, 4), atol=1e-5 + slack
    )
