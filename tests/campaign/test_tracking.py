"""ep-track in campaigns: what it is told, how its curves are named, and what is refused."""

import pickle

import numpy as np
import pytest

import ncsim
from ncsim import InputError
from ncsim.campaign import Experiment, run
from ncsim.cli import main
from tests import custom

pytestmark = pytest.mark.usefixtures("no_pictures")

POINTS, WHITE = ncsim.superimposed(2, 3, 2, 0.3), ncsim.uncorrelated(2, 2)
SMALL = {"users": 2, "coherence_time": 3, "antennas": 2, "bits": 2, "code": "none", "snr": 5}
SMALL |= {"constellation": "superimposed(pilot_share=0.3)", "max_frames": 8, "target_errors": 0}


def one(**settings):
    return Experiment(**SMALL | {"demapper": "ep-track", "channel": "tdl-c(speed_kmh=500)"} | settings)


def test_it_beats_ep_and_a_wrong_speed_costs_it():
    rows = run(one(demapper=["ep", "ep-track"], sweep={"assume.speed_kmh": [500, 3]})).to_dataframe()
    ser = rows.set_index(["demapper", "assume.speed_kmh"]).ser
    assert ser["ep-track", 500] < min(ser["ep", 500], ser["ep-track", 3]) / 2


SLOW = {"channel": "tdl-c(speed_kmh=3)", "bits": 4, "code": "turbo(k=40)"}
UNEQUAL = SLOW | {"channel": "tdl-c(speed_kmh=0)", "gains": [0.1, 1, 10]}
SHORT = {"channel": "tdl-c(speed_kmh=250, num_symbols=12, num_subcarriers=6)", "code": "ldpc(k=32, n=96)"}
SHORT |= {"constellation": "superimposed", "passes": 4}
LONG = {"channel": "tdl-c(speed_kmh=3, num_symbols=12, num_subcarriers=24)", "code": "ldpc(k=128, n=576)"}
LONG |= {"constellation": "superimposed", "coherence_time": 4}


@pytest.mark.parametrize(
    ("settings", "snr_db", "stream", "frames"),
    [
        pytest.param(SLOW, 20.0, 0, [129, 163, 298, 321], id="a weak user starts in a wrong phase"),
        pytest.param(UNEQUAL, 40.0, 15, [597, 1129, 1939], id="the sites split between two phases"),
        pytest.param(SHORT, 5.0, 0, [12, 53, 69, 125], id="QAM is a quarter turn off"),
        pytest.param(LONG, 10.0, 0, [0, 7, 8, 10], id="the first estimate overshoots"),
    ],
)
@pytest.mark.filterwarnings("ignore:above an SNR")
def test_frames_that_invite_a_wrong_lock_are_decoded(settings, snr_db, stream, frames):
    (link,) = Experiment(**settings, demapper="ep-track", decoder="compiled", snr=snr_db).links().values()
    for frame in frames:
        found = link.simulate(1, snr_db, first_frame=frame, stream=stream)
        np.testing.assert_array_equal(found.b_hat, found.b)


@pytest.mark.parametrize(("channel", "revision"), [("rayleigh", 0), ("tdl-c", 1), ("tests.custom:Smooth", 1)])
def test_only_curves_that_track_have_the_correction_of_the_wrong_lock(channel, revision):
    asked = one(channel=channel, demapper=["ep", "ep-track"])
    assert [curve.info.revisions.get("demapper", 0) for curve in asked.curves] == [0, revision]
    assert [link.demapper._revision(1) for link in asked.links().values()] == [0, revision]


@pytest.mark.parametrize("allowance", [True, False])
def test_it_is_told_the_assumed_channel_on_the_true_tile(allowance):
    assume = {"speed_kmh": 3, "angles": [0, 1], "gains": [2, 1]}
    (link,) = one(channel=f"tdl-c(speed_kmh=900, allowance={allowance})", assume=assume).links().values()
    told = pickle.loads(pickle.dumps(link)).demapper
    assert (link.channel.speed_kmh, told.channel.speed_kmh) == (900, 3)
    assert told.channel.tile_for(100, 3) == link.channel.tile_for(100, 3) == (1, 3)
    np.testing.assert_allclose(told.correlation, ncsim.local_scattering(2, [0, 1], gains=[2, 1]))
    np.testing.assert_array_equal(link.channel.correlation, WHITE)


def test_an_option_that_moves_only_the_factor_can_be_assumed_by_it_alone():
    settings = {"channel": "tests.custom:Smooth", "assume": "turn=0.5"}
    (link,) = one(**settings).links().values()
    assert (link.channel.turn, link.demapper.channel.turn) == (0.1, 0.5)
    with pytest.raises(InputError, match="Only ep-track reads its block_factor"):
        one(**settings, demapper="ep").links()


def test_an_instance_that_assumes_another_channel_says_so():
    demapper = ncsim.EPTrackDemapper(POINTS, ncsim.TDLChannel(WHITE, speed_kmh=500))
    right, wrong = one(demapper=demapper, channel="tdl-c", sweep="speed_kmh=500,600").links()
    assert "assumes" not in right
    assert wrong.endswith("assumes channel=its own")


def test_an_edited_factor_never_gets_the_old_counts(tmp_path, monkeypatch):
    asked, own = one(channel="tests.custom:Smooth"), custom.Smooth.block_factor
    monkeypatch.setattr(custom.Smooth, "coefficients", custom.Drifting.coefficients)
    before = run(asked, out=tmp_path).to_dataframe().ser[0]
    monkeypatch.setattr(custom.Smooth, "block_factor", lambda self, *frame: own(self, *frame).conj())
    with pytest.raises(InputError, match="changed"):
        run(asked, out=tmp_path)
    assert run(asked).to_dataframe().ser[0] != before


def test_it_gives_the_metrics_of_posteriors():
    rows = run(one(metrics=["tv", "gmi"], max_frames=1, demapper="ep-track(num_iter=2)")).to_dataframe()
    assert 0 < rows.gmi[0] <= 2
    assert rows.filter(like="tv").notna().any(axis=None)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"channel": "tests.custom:Drifting"}, "how the blocks of Drifting depend on each other"),
        ({"channel": "rayleigh", "code": "turbo", "reuse": 4}, "ep-track ties them together"),
        ({"antennas": 171}, r"at most T\*N = 512"),
        ({"antennas": 170, "code": "turbo"}, "frames of at most 145 blocks, got 1518"),
        ({"demapper": "instance", "assume": "speed_kmh=3"}, "built with the channel that it assumes"),
    ],
)
def test_refusals_come_before_any_work(settings, message, tmp_path):
    if "demapper" in settings:
        settings |= {"demapper": ncsim.EPTrackDemapper(POINTS, ncsim.TDLChannel(WHITE))}
    with pytest.raises(InputError, match=message):
        run(one(**settings), out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_file_of_blocks_is_refused(tmp_path, capsys):
    np.save(tmp_path / "y.npy", np.ones((4, 6, 4), complex))
    assert main(
        [
            "detect",
            str(tmp_path / "y.npy"),
            "--demapper",
            "ep-track",
            "--snr",
            "0",
            "--out",
            str(tmp_path / "llr.npy"),
        ]
    )
    assert "ep-track needs whole frames" in capsys.readouterr().err


class Tempered(ncsim.EPTrackDemapper):
    def log_posterior(self, y, no, log_prior, frame_blocks):
        assert frame_blocks == 100
        return 0.5 * super().log_posterior(y, no, log_prior, frame_blocks)


def test_a_subclass_and_a_function_get_the_channel_and_whole_frames():
    def made(constellation, channel):
        return ncsim.EPTrackDemapper(constellation, channel)

    rows = run(one(demapper=["ep-track", Tempered, made], max_frames=2)).to_dataframe()
    assert len(rows) == 3
    assert rows.ser.nunique() == 1
