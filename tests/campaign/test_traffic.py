"""Campaigns with unscheduled users: their counts, intervals, labels and refusals."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ncsim import InputError
from ncsim.campaign import Experiment, Store, load_experiment, run
from ncsim.campaign.reporting import crossings, figures, table
from ncsim.campaign.reporting.tally import Tally
from ncsim.campaign.running.simulator import stream_of
from ncsim.cli import main
from tests.campaign import stand_in

pytestmark = pytest.mark.usefixtures("no_pictures")

SYSTEM = {"users": 20, "coherence_time": 6, "constellation": "pilot", "precoder_type": "random"}
SYSTEM |= {"demapper": "mmse-sia", "info_bits": 40, "decoder": "compiled"}
BUSY = SYSTEM | {"activity": 0.1, "crc": 6, "snr": -3, "max_frames": 48, "target_errors": 0}
MODULE = """
import ncsim

class Eager(ncsim.ActivityDetector):
    def estimate(self, y, no, known):
        gains = super().estimate(y, no, known)
        gains[:1] = 1
        return gains
"""


@pytest.mark.parametrize(("snr", "threshold", "rare"), [(3, -100, "false_alarm"), (-4, 0, "undetected")])
def test_the_columns_count_the_links_packets_in_all_and_for_each_user(snr, threshold, rare):
    experiment = Experiment(**BUSY | {"snr": snr}, activity_detector=f"covariance(threshold={threshold})")
    (link,), results = experiment.links().values(), run(experiment)
    frames = link.simulate(48, float(snr), stream=stream_of(snr))
    sent, found, accepted = (
        np.asarray(each) > 0 for each in (frames.gains, frames.gains_hat, frames.accepted)
    )
    wrong = np.any(frames.b != frames.b_hat, axis=2)
    events = {
        "bler": (sent & (wrong | ~accepted), sent),
        "false_alarm": (accepted & ~sent, ~sent),
        "undetected": (accepted & sent & wrong, sent),
        "activity_miss": (sent & ~found, sent),
        "activity_false_alarm": (found & ~sent, ~sent),
    }
    (row,), users = results.to_dataframe().to_dict("records"), results.per_user().to_dataframe()
    for name, (count, among) in events.items():
        assert row[f"{name}_low"] <= row[name] == pytest.approx(count.sum() / among.sum())
        assert row[name] <= row[f"{name}_high"] > row[f"{name}_low"]
        with np.errstate(invalid="ignore"):
            np.testing.assert_allclose(users[name], count.sum(axis=0) / among.sum(axis=0))
    drawn = figures.chart(results.per_user(), "ber", None)
    losses = [users["bler"][int(line.label.split()[-1])] for line in drawn.lines]
    assert sorted(losses) == sorted(users["bler"].dropna())[-8:]
    assert "8 of 20 users" in drawn.title
    assert row[f"{rare}_count"] > 0
    assert 0 < row["bler"] < 1
    assert (row["packets"], row["bits"], row["silent_users"]) == (sent.sum(), 34 * sent.sum(), (~sent).sum())
    assert row["ber"] == pytest.approx(np.mean((frames.b != frames.b_hat)[sent]))
    assert row["ebno_db"] == pytest.approx(snr + 10 * np.log10(33 * 6 / 34), abs=1e-5)
    assert row["goodput"] == pytest.approx(2 * 34 / (33 * 6) * (1 - row["bler"]))
    with pytest.raises(InputError, match="not with activity or shadowing"):
        results.distances()


def test_a_crossing_passes_over_a_point_at_which_the_user_sent_nothing():
    rates = np.array([0.1, np.nan, 0.001])
    rows = {"label": "a", "snr_db": [0, 1, 2], "bler": rates, "bler_low": rates / 2, "bler_high": rates * 2}
    assert crossings.crossings(pd.DataFrame(rows), "bler", 0.01, "snr_db")["snr_db"][0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("share", "frames", "crowd"), [(0.01, 60, 3), (0.02, 300, 6), (0.1, 30, 12), (0.002, 40, 1)]
)
def test_intervals_cover_the_rate_where_crowded_frames_set_the_loss(share, frames, crowd):
    """Of 100 users a random number sends. A frame with more than ``crowd`` loses all, and another one in a hundred."""
    info, rng = (
        Experiment(**SYSTEM | {"users": 100, "activity": share}).curves[0].info,
        np.random.default_rng(0),
    )
    truth, covered = 0.01 + 0.99 * stats.binom.sf(crowd - 1, 99, share), []
    for _ in range(200):
        sent = rng.binomial(100, share, frames)
        errors = np.where(sent > crowd, sent, rng.binomial(sent, 0.01))
        tally = Tally().add({"sent": sent, "packet_errors": errors, "weighted_packet_errors": errors * sent})
        (row,) = table.rows(info, "", {0.0: tally})
        covered += [row["bler_low"] <= truth <= row["bler_high"]] if sent.any() else []
    assert sum(covered) >= stats.binom.ppf(0.001, len(covered), 0.95)


def test_it_resumes_and_two_workers_agree_and_an_own_detector_is_watched(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    Path("eager.py").write_text(MODULE)
    settings = BUSY | {"activity_detector": "eager:Eager", "max_frames": 32, "passes": 2}
    whole = run(Experiment(**settings, workers=2), unit_seconds=1e-3)
    run(Experiment(**settings | {"max_frames": 5}), store := Store())
    assert run(Experiment(**settings), store).curves[0].points == whole.curves[0].points
    assert whole.per_user().to_dataframe()["activity_false_alarm"][0] == 1
    Path("eager.py").write_text(MODULE.replace("[:1]", "[:2] "))
    assert run(Experiment(**settings | {"max_frames": 1}), store).to_dataframe()["frames"].tolist() == [1]
    Path("x.toml").write_text('active = 1\nactivity-detector = "eager:Eager"')
    with pytest.raises(InputError, match="allow-import"):
        load_experiment("x.toml")


def test_a_sweep_of_the_active_users_is_an_axis_and_nobody_may_send(tmp_path, capsys):
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in SYSTEM.items()]
    flags += [
        "--sweep=active=0,1,2",
        "--sweep=frame-gains=known,estimated",
        "--crc=11",
        "--snr=-12,6",
        "--max-frames=3",
    ]
    assert main(["run", *flags, "--per-user", f"--out={tmp_path}"]) == 0
    assert "spread from D=3" in capsys.readouterr().out
    assert main(["report", str(tmp_path), "--axis=active,ebno", "--at-bler=0.5", "--format=tex"]) == 0
    rows = pd.read_csv(tmp_path / "results.csv")
    assert rows["label"][0] == "MMSE-SIA, active=0, gains known"
    assert rows["packets"].tolist() == np.repeat([0, 3, 6], 4).tolist()
    assert rows["bler"].isna().tolist() == [True] * 4 + [False] * 8
    assert "Active users" in (tmp_path / "bler_crossings.tex").read_text()


def test_a_link_is_the_curve_of_its_settings_and_defaults_stay_out_of_a_key():
    def key(**settings):
        return Experiment(**settings).curves[0].info.key

    assert key() == key(shadowing_db=0, crc="none", frame_gains="estimated", activity_detector="covariance")
    changes = [{"active": 1}, {"active": 2}, {"activity": 0.1}, {"shadowing_db": 1}, {"crc": 6}, {}]
    changes += [
        {"active": 1, "frame_gains": "known"},
        {"active": 1, "activity_detector": "covariance(threshold=1)"},
    ]
    changes += [{"precoder_type": "random"}, {"precoder_type": "random", "signal_dim": 2}]
    assert len({key(demapper="ep", bits=4, **change) for change in changes}) == len(changes)
    experiment = Experiment(demapper="ep", bits=4, active=2, shadowing_db=3, crc=16, frame_gains="known")
    assert key(link=experiment.links()["EP"]) == experiment.curves[0].info.key
    links = Experiment(**SYSTEM | {"demapper": "pocis,exact,ep", "active": 2}).links().values()
    assert [link.demapper.users_at_once for link in links] == [4, 6, 16]
    swept = Experiment(
        demapper="ep", frame_gains="known", sweep={"shadowing_db": [0, 4]}, snr=0, max_frames=1
    )
    assert run(swept, simulate=stand_in.simulate).axes()[1] == "shadowing_db"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"activity": 1.2}, "activity must be from 0 to 1"),
        ({"active": 21}, "only 20 are registered"),
        ({"active": 2, "activity": 0.1}, "not both"),
        ({"active": 2, "code": "ldpc", "info_bits": 24, "crc": 24}, "leaves no payload"),
        ({"active": 2, "crc": 12}, "6, 11, 16, 24"),
        ({}, "let few of them send"),
        ({"active": 2, "reuse": 4}, "reuse does not serve"),
        ({"active": 2, "metrics": "gmi"}, "gmi takes all users to send"),
        ({"active": 5, "demapper": "pocis"}, "N >= K"),
        ({"active": 2, "demapper": "ep-track"}, "EP-track detects at once"),
        ({"active": 2, "demapper": "linear"}, "independent symbols"),
        ({"active": 2, "precoder_type": 1}, "--precoder-type random"),
        ({"active": 2, "signal_dim": 6}, "signal-dim must be an integer from 2 to 5"),
        ({"users": 2, "precoder_type": 1, "signal_dim": 3}, "add --precoder-type random"),
        ({"users": 2, "frame_gains": "known"}, "need activity, active or shadowing-db"),
        ({"users": 2, "metrics": "false-alarm"}, "needs activity"),
        (
            {"users": 2, "active": 1, "constellation": "cube-split", "precoder_type": 1, "bits": "3,4"},
            "same B",
        ),
        ({"users": 1024, "active": 1, "antennas": 256}, "K N"),
    ],
)
def test_bad_settings_are_refused_before_any_work(settings, message):
    with pytest.raises(InputError, match=message):
        Experiment(**SYSTEM | settings)
