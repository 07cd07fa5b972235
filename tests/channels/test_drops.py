"""Models with several drops of the users, and stored paths."""

import itertools
import pickle

import keras
import numpy as np
import pytest
from sionna.phy import config
from sionna.phy.channel import ChannelModel, CIRDataset

import ncsim
from ncsim import campaign
from ncsim.channels import drops
from tests.channels.test_moving import POINTS, assert_mean, grids, link

WHITE = ncsim.uncorrelated(2, 3, [1, 4])
LOSS = 10 ** -np.random.default_rng(0).uniform(3, 6, (12, 1, 1, 2, 1, 1, 1))

pytestmark = pytest.mark.filterwarnings("ignore:the powers of the stored drops")


def rayleigh(rng, drops=12, users=2, paths=1, steps=1):
    """Return the gains at three antennas, and the delays."""
    gains = rng.normal(0, 0.5**0.5, (drops, 1, 3, users, 1, paths, 2 * steps)).view(complex)
    return gains, 1e-7 * rng.random((drops, 1, users, paths))


def stored(loss=1.0, **sizes):
    gains, delays = rayleigh(np.random.default_rng(1), **sizes)
    return gains * loss, delays


def frame_powers(channel, frames=300):
    return np.mean(np.abs(grids(channel, frames, 1)) ** 2, axis=(2, 3, 4)) / [1, 4]


class Topologies(ChannelModel):
    """Flat Rayleigh fading behind a path loss for each user of each drop."""

    def __init__(self, drops):
        super().__init__()
        self.drops = drops

    def __call__(self, batch_size, num_time_steps, sampling_frequency):
        gains, delays = rayleigh(config.np_rng, self.drops or batch_size)
        return gains * (LOSS[: self.drops] if self.drops else 1), delays


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [None, 1, 2, 12])
def test_each_user_of_each_drop_has_its_gain_and_keeps_its_fast_fading(count):
    channel = ncsim.SionnaChannel(Topologies(count), WHITE)
    powers = frame_powers(channel)
    # The mean of three exponentials has the variance 1/3. Each scale is estimated from 256 of them.
    assert_mean(powers, 1, 4 / np.sqrt(3 * 256 * (count or 1)))
    assert_mean((powers / powers.mean(axis=0) - 1) ** 2, 1 / 3)
    assert channel._revision(1) == (count in (2, 12))


def test_a_model_that_returns_stored_drops_is_taken_as_stored_and_one_that_only_often_repeats_is_not():
    class Replay(ChannelModel):
        def __call__(self, *arguments):
            gains, delays = stored()
            return gains * (1 + (config.np_rng.random() < self.rare)), delays

    for rare in (0, 0.1):
        Replay.rare = rare
        powers = frame_powers(ncsim.SionnaChannel(Replay(), WHITE), 100)
        assert len(np.unique(powers[:, 0].round(6))) == (2 if rare else 12)


def test_path_loss_that_is_kept_draws_a_warning():
    channel = ncsim.SionnaChannel(Topologies(12), WHITE, scale_drops=False)
    with pytest.warns(UserWarning, match="fast fading cannot do that, so the model has path loss"):
        assert np.median(frame_powers(channel)) < 0.1


@pytest.mark.parametrize(
    ("loss", "scale", "taken"), [(LOSS, None, "path loss"), (1.0, None, "fast fading"), (1.0, True, None)]
)
def test_stored_drops_lose_their_path_loss_but_not_their_fading(loss, scale, taken, recwarn):
    powers = frame_powers(ncsim.SionnaChannel(stored(loss), WHITE, scale_drops=scale), 40)
    assert [f"is taken for {taken}" in str(each.message) for each in recwarn] == [True] * bool(taken)
    assert np.allclose(powers, 1) == (taken != "fast fading")


def test_paths_of_one_time_step_stand_still_and_give_the_grid_that_their_delays_say():
    gains, delays = stored(drops=1, paths=4)
    (h,) = grids(ncsim.SionnaChannel((gains[0], delays[0])), 1, 8)
    phases = np.exp(-2j * np.pi * delays[0, 0, :, :, None] * 30e3 * np.arange(-4, 4))
    taps = gains[0, 0, :, :, 0, :, 0]
    wanted = np.einsum("nkp,kpf->knf", taps / np.sqrt(np.sum(np.abs(taps) ** 2, (0, 2)) / 3)[:, None], phases)
    np.testing.assert_allclose(h, np.broadcast_to(wanted[:, :, None], (2, 3, 14, 8)), atol=1e-9)


def test_a_frame_takes_any_distinct_positions_of_a_ray_tracers_downlink():
    gains, delays = stored(drops=1, users=5)
    channel = ncsim.SionnaChannel(
        (gains[0].transpose(2, 3, 0, 1, 4, 5), delays[0].swapaxes(0, 1)),
        WHITE,
        downlink=True,
        scale_drops=True,
    )
    taken = np.angle(grids(channel, 200, 1)[:, :, 0, 0, 0, None] / gains[0, 0, 0, :, 0, 0, 0])
    assert np.abs(taken).min(axis=2).max() < 1e-9
    assert set(map(tuple, np.abs(taken).argmin(axis=2).tolist())) == set(itertools.permutations(range(5), 2))


def dataset(entries):
    return CIRDataset(entries, 4, 1, 3, 2, 1, 1, 1)


def test_a_dataset_is_its_stored_paths_in_a_file_a_copy_and_a_campaign(tmp_path):
    first = link(ncsim.SionnaChannel(dataset(lambda: zip(*stored(LOSS), strict=True)), num_symbols=2))
    first.save(tmp_path / "link.keras")
    plain = link(ncsim.SionnaChannel(stored(LOSS), num_symbols=2))
    for other in (plain, keras.saving.load_model(tmp_path / "link.keras")):
        np.testing.assert_array_equal(other.simulate(3, 0.0).y, first.simulate(3, 0.0).y)
    large = ncsim.SionnaChannel(stored(drops=12000), num_symbols=2)
    np.testing.assert_array_equal(grids(pickle.loads(pickle.dumps(large)), 2, 1), grids(large, 2, 1))

    settings = {"constellation": POINTS, "code": "none", "demapper": "mmse-sia", "snr": 0, "max_frames": 4}
    store = campaign.Store()
    for channel in (first.channel, plain.channel, ncsim.SionnaChannel(stored(LOSS, paths=2), num_symbols=2)):
        campaign.run(campaign.Experiment(channel=channel, **settings), store)
    assert len(store.tallies) == 2


def test_an_endless_dataset_is_cut_with_a_warning_and_follows_no_global_seed(monkeypatch):
    def endless():
        while True:
            yield [part[0] for part in rayleigh(config.np_rng, 1)]

    monkeypatch.setattr(drops, "MAX_DATASET_ENTRIES", 5)
    with pytest.warns(UserWarning, match="only the first 5 entries"):
        first, second = (ncsim.SionnaChannel(dataset(endless)).model[0] for _ in range(2))
    assert len(first) == 5
    np.testing.assert_array_equal(first, second)


GAINS, DELAYS = stored(paths=2)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (stored(steps=5), "5 time steps, but the grid has num_symbols=14"),
        ((GAINS[..., 0, 0], DELAYS), r"Sionna's axes.*got the shapes \[12, 1, 3, 2, 1\]"),
        ((GAINS, DELAYS[:5]), r"Sionna's axes.*and \[5, 1, 2, 2\]"),
        ((GAINS, DELAYS[:, :, :1]), "Sionna's axes"),
        ((GAINS, np.tile(DELAYS, 2)), "Sionna's axes"),
        ((DELAYS, GAINS), "the gains and then the delays"),
        ((GAINS[:0], DELAYS[:0]), "neither may be empty"),
        ((GAINS, DELAYS * np.nan), "the stored delays"),
        ((GAINS * (np.arange(12) != 7).reshape(-1, *[1] * 6), DELAYS), "user 0 of drop 7 has no power"),
        ((GAINS[:1, :, :, :1], DELAYS[:1, :, :1]), "1 users, but the correlation is for K=2"),
        ((GAINS[:, :, :2], DELAYS), "2 receive antennas"),
        ([GAINS], r"or stored paths as \(gains, delays\)"),
    ],
)
def test_paths_of_the_wrong_shape_are_refused_as_the_channel_is_built(source, message):
    with pytest.raises(ncsim.InputError, match=message):
        ncsim.SionnaChannel(source, WHITE)


@pytest.mark.parametrize(("stations", "antennas"), [(2, 2), (1, 12)])
def test_the_statistics_are_those_of_every_antennas_delays(stations, antennas):
    rng, shape = np.random.default_rng(0), (300, stations, antennas, 1, 1, 4)
    gains = rng.normal(size=(*shape, 2)).view(complex)
    # The first antennas have short echoes. Those of a station share theirs, unless it is the only one.
    spreads = np.geomspace(5e-8, 3e-6, stations if stations > 1 else antennas).reshape(stations, -1, 1, 1, 1)
    delays = rng.random((300, 1, 1, 1, 1, 4)) * spreads
    channel = ncsim.SionnaChannel((gains, delays), scale_drops=False, tile=(1, 6), num_symbols=2)
    h = np.array([channel.coefficients(rng, 20, 6)[:, 0] for _ in range(250)])  # [frames, blocks, T, N]
    means, factor = h.mean(axis=2), channel.block_factor(20, 6)[0]
    # The survey has about as many frames, and so as much error, as these.
    for samples, told in (
        (np.mean(means * means[:, :1].conj(), axis=2), factor @ factor[0].conj()),
        (np.var(h, axis=2).mean(axis=(1, 2)), channel.lost_share(20, 6)),
    ):
        assert_mean(samples, told, slack=2 * samples.std(axis=0) / len(samples) ** 0.5)
    assert channel._revision(1) == 1
    shared = np.broadcast_to(delays[:, :1, :1], shape)
    assert ncsim.SionnaChannel((gains, shared), scale_drops=False)._revision(1) == 0


def test_time_steps_past_the_slot_enter_no_statistic():
    gains, delays = stored(steps=6)
    gains[..., 3:] *= 10
    whole, slot = (
        ncsim.SionnaChannel((each, delays), WHITE, num_symbols=3, scale_drops=False)
        for each in (gains, gains[..., :3])
    )
    np.testing.assert_allclose(whole.correlation, slot.correlation)
    np.testing.assert_allclose(grids(whole, 2, 2), grids(slot, 2, 2))
    assert (whole._revision(1), slot._revision(1)) == (1, 0)


@pytest.mark.parametrize("drops", [200, 4])
def test_the_factor_of_many_stored_drops_holds_how_their_paths_interfere_and_that_of_few_hides_it(drops):
    # A ray, and an echo that always arrives in the opposite phase.
    rays = np.exp(2j * np.pi * np.random.default_rng(0).random((drops, 1, 2, 1, 1, 1, 1))) * [[0.8], [-0.6]]
    delays = np.broadcast_to([0, 1e-6], (drops, 1, 1, 2))
    channel = ncsim.SionnaChannel((rays, delays), scale_drops=False, tile=(1, 2), num_symbols=1)
    echo = np.exp(-2j * np.pi * 1e-6 * 3e4 * np.arange(-6, 6)).reshape(6, 2).mean(axis=1)
    drawn, apart = (
        np.outer(0.8 - 0.6 * echo, 0.8 - 0.6 * echo.conj()),
        0.64 + 0.36 * np.outer(echo, echo.conj()),
    )
    factor = channel.block_factor(6, 2)[0]
    np.testing.assert_allclose(factor @ factor.conj().T, drawn if drops == 200 else apart, atol=1e-4)
