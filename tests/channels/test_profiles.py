"""Each TDL and CDL profile against the figures of TR 38.901, and users who differ."""

import numpy as np
import pytest
from scipy import special, stats
from sionna.phy.channel.tr38901 import CDL, AntennaArray

import ncsim
from ncsim import campaign
from ncsim.catalog.channels import CHANNELS
from ncsim.fading.correlation import steady_vectors
from tests.channels.test_moving import SYMBOL_SECONDS, assert_mean

GAINS = np.array([0.5, 3])
# Tables 7.7.2-4 and 7.7.2-5, in dB: the K factor of the first tap, and the line of sight over all the other power.
K_FACTORS = {"D": (13.3, 8.98), "E": (22.0, 9.27)}
CORRELATIONS = {
    "white": ncsim.uncorrelated(2, 3, GAINS),
    "correlated": np.r_[
        ncsim.local_scattering(3, [0.9], gains=0.5),
        ncsim.local_scattering(3, [-1], angular_spread=0, gains=3),
    ],
}


def paths(channel, frames):
    """Return the gains ``[frames, K, N, paths, symbols]``, and the delays ``[K, paths]`` in ns."""
    rng = np.random.default_rng(0)
    gains, delays = zip(*(channel._draw(rng) for _ in range(frames)), strict=True)
    return np.array(gains), delays[0][:, 0] / 30e3 * 1e9


def assert_k_factor(samples, decibels):
    """Through the distribution function of a Rician power of mean 1, the samples' powers become uniform."""
    factor = 10 ** (decibels / 10)
    uniform = stats.ncx2.cdf(2 * (factor + 1) * np.abs(samples) ** 2, 2, 2 * factor)
    assert_mean(np.mean((uniform - 0.5) ** 2, axis=-1), 1 / 12)


@pytest.mark.parametrize("letter", "ABCDE")
@pytest.mark.parametrize("kind", ["white", "correlated", "cdl"])
def test_a_profile_has_its_gain_k_factor_and_delay_spread_and_no_mean(letter, kind):
    options = {"delay_spread_ns": [100, 400], "speed_kmh": [0, 120], "num_symbols": 2}
    if kind == "cdl":
        channel = ncsim.CDLChannel(CORRELATIONS["white"], letter, **options)
    else:
        channel = ncsim.TDLChannel(CORRELATIONS[kind], letter, **options)
    gains, delays = paths(channel, 200 if kind == "cdl" else 300)
    taps = gains[..., 1] / np.sqrt(GAINS)[:, None, None]
    h, powers = taps.sum(axis=3), np.mean(np.abs(taps) ** 2, axis=2)
    assert_mean(h, 0)
    assert_mean(np.abs(h) ** 2, 1)
    # The tables' delays are normalised to a spread of 1, to within 0.7%.
    centre = np.sum(powers.mean(axis=0) * delays, axis=1) / powers.mean(axis=0).sum(axis=1)
    assert_mean(np.sum(powers * (delays - centre[:, None]) ** 2, axis=2) / [100**2, 400**2], 1, 0.014)
    first, whole = K_FACTORS.get(letter, (-np.inf, -np.inf))
    assert_k_factor(h, whole)
    if letter in K_FACTORS:
        assert_k_factor(taps[..., 0] / np.sqrt((1 + 10 ** (-first / 10)) / (1 + 10 ** (-whole / 10))), first)
    if kind != "cdl":
        assert_mean(h[:, 0] * h[:, 1].conj(), 0)
        assert_mean(np.einsum("fka,fkb->fkab", h, h.conj()), CORRELATIONS[kind] / GAINS[:, None, None])
    np.testing.assert_array_equal(gains[:, 0, ..., 0], gains[:, 0, ..., 1])
    assert np.all(gains[:, 1, ..., 0] != gains[:, 1, ..., 1])
    stored = {"fading": "uncorrelated" if kind == "white" else "correlated", "antennas": 3}
    assert channel._revision(1) == CHANNELS[f"{'cdl' if kind == 'cdl' else 'tdl'}-{letter.lower()}"].revision(
        stored
    )


@pytest.mark.parametrize("letter", "CD")
def test_each_user_has_the_doppler_spectrum_of_its_speed_and_loses_its_own_share(letter):
    speeds = np.array([30, 500])
    channel = ncsim.TDLChannel(CORRELATIONS["correlated"], letter, speed_kmh=speeds, tile=(6, 1))
    h = paths(channel, 200)[0].sum(axis=3) / np.sqrt(GAINS)[:, None, None]
    turns = 2 * np.pi * np.outer(speeds / 3.6 / 299_792_458 * 3.5e9, SYMBOL_SECONDS * np.arange(14))
    direct = 0.8878 * (letter == "D")
    wanted = (1 - direct) * special.j0(turns) + direct * np.exp(1j * turns * 0.5**0.5)
    assert_mean(np.mean(h * h[..., :1].conj(), axis=2), wanted)
    assert_mean(h[..., :6].var(axis=3).mean(axis=2), channel.lost_share(9, 6))


@pytest.mark.parametrize("cls", [ncsim.TDLChannel, ncsim.CDLChannel])
def test_a_user_fades_as_if_all_had_its_speed_and_its_delay_spread(cls):
    def response(speed_kmh, delay_spread_ns):
        channel = cls(CORRELATIONS["white"], "D", speed_kmh=speed_kmh, delay_spread_ns=delay_spread_ns)
        assert cls.from_config(channel.get_config()).speed_kmh == channel.speed_kmh
        return channel.response(np.random.default_rng(0), 24)

    np.testing.assert_allclose(response([500, 100], [0, 400])[1], response(100, 400)[1], atol=1e-4)


def test_sionnas_own_cdl_gets_a_new_phase_too():
    user, station = (AntennaArray(1, size, "single", "V", "omni", 3.5e9) for size in (1, 2))
    channel = ncsim.SionnaChannel(CDL("E", 1e-7, 3.5e9, user, station, "uplink"), num_symbols=2)
    assert_mean(paths(channel, 100)[0].sum(axis=3), 0)
    assert channel._revision(1) == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("antennas", [2, 16])
def test_a_line_of_sight_has_any_correlation_that_it_can_have_and_a_constant_magnitude(antennas):
    rng = np.random.default_rng(0)
    mixed = rng.normal(size=(antennas, 4 * antennas)).view(complex) * np.arange(antennas)[:, None]
    correlation = np.r_[ncsim.local_scattering(antennas, [0.9, 0], gains=[1e-9, 2]), [mixed @ mixed.conj().T]]
    vectors, scale = steady_vectors(correlation), np.abs(correlation).max(axis=(1, 2), keepdims=True)
    found = vectors.swapaxes(1, 2) @ vectors.conj() / vectors.shape[1]
    np.testing.assert_allclose(found / scale, correlation / scale, atol=0.02)
    np.testing.assert_allclose(np.abs(vectors) - np.abs(vectors[:, :1]), 0, atol=1e-12)


def test_a_correlation_that_no_line_of_sight_has_draws_a_warning():
    mixed = np.random.default_rng(0).normal(size=(8, 4)).view(complex)
    with pytest.warns(
        UserWarning, match="correlation of user 0: .* misses a correlation coefficient by 0.[1-9]"
    ):
        steady_vectors((mixed @ mixed.conj().T)[None])


def test_lists_reach_a_campaign_and_users_that_are_alike_keep_their_key():
    def curves(**settings):
        return [curve.info for curve in campaign.Experiment(demapper="ep", **settings).curves]

    swept = curves(channel="cdl-a(delay_spread_ns=[30,100,300])", sweep="speed_kmh=[3,30.0,250],[9,9,9]")
    assert [info.scenario["channel"] for info in swept] == [
        "cdl-a(delay_spread_ns=[30,100,300], speed_kmh=[3,30,250])",
        "cdl-a(delay_spread_ns=[30,100,300], speed_kmh=9)",
    ]
    assert curves(channel="tdl-c(speed_kmh=[3,3,3])")[0].key == curves(channel="tdl-c")[0].key
    told = campaign.Experiment(
        demapper="ep", code="none", channel="tdl-c", assume="speed_kmh=3,3,500"
    ).links()
    believed = ncsim.TDLChannel(ncsim.uncorrelated(3, 4), speed_kmh=[3, 3, 500], tile=(6, 1))
    assert [link.extra_noise for link in told.values()] == [believed.extra_noise(100, 6)]


@pytest.mark.parametrize(
    "make",
    [
        lambda: ncsim.TDLChannel(CORRELATIONS["white"], speed_kmh=[1, 2, 3]),
        lambda: ncsim.CDLChannel(CORRELATIONS["white"], delay_spread_ns=np.ones(3)),
        lambda: setattr(ncsim.TDLChannel(CORRELATIONS["white"]), "speed_kmh", [1, 2, 3]),
        lambda: campaign.Experiment(users=2, channel="tdl-c(speed_kmh=[3,3,3])"),
        lambda: campaign.Experiment(users=2, channel="cdl-c", assume={"delay_spread_ns": [1, 2, 3]}),
    ],
)
def test_a_list_of_the_wrong_length_is_refused(make):
    with pytest.raises(ncsim.InputError, match="takes one value, or one for each of 2 users, got 3"):
        make()
