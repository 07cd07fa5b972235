"""Error rates for each user, and the notes on rates from few frames."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ncsim.campaign import Experiment, Store, load_results, run
from ncsim.campaign.reporting import plots
from ncsim.campaign.running import simulator
from ncsim.campaign.running.schedule import Outcome
from ncsim.cli import main
from tests import custom
from tests.campaign.stand_in import experiment, simulate

pytestmark = pytest.mark.usefixtures("no_pictures")
RATES = np.array([0.02, 0.1, 0.5])


def by_user(job, unit):
    """Each user's packet fails at its own rate, and then has 10 wrong bits."""
    draws = np.random.Generator(np.random.Philox(key=1, counter=unit.first_frame)).random((unit.frames, 4))
    failed = (draws[:, :3] < RATES).astype(int)
    users = {"packet_errors": failed, "bit_errors": 10 * failed, "symbol_errors": 20 * failed}
    samples = {name: errors.sum(1) for name, errors in users.items()}
    return Outcome(unit, samples | {f"user_{name}": errors for name, errors in users.items()}, 1e-3)


def test_each_users_counts_are_those_of_the_link(tmp_path):
    flags = "--bits 2,3,4 --gains 1,1,0.1 --code none --demapper mmse-sia --snr 2,4 --max-frames 5 --target-errors 0"
    assert main(["run", *flags.split(), "--out", str(tmp_path), "--per-user"]) == 0
    users, whole = (pd.read_csv(tmp_path / name) for name in ("users.csv", "results.csv"))
    assert set(users) == {*whole, "user"}
    assert users.user.tolist() == [0, 0, 1, 1, 2, 2]
    columns = ["bits", "bit_errors", "packets", "packet_errors", "symbols", "symbol_errors"]
    assert users.groupby(["label", "snr_db"])[columns].sum().values.tolist() == whole[columns].values.tolist()

    job = Experiment(bits="2,3,4", gains="1,1,0.1", code="none", demapper="mmse-sia").curves[0].job
    sent = simulator.build_link(job).simulate(5, 4.0, stream=simulator.stream_of(4.0))
    rows = users[users.snr_db == 4]
    assert rows.bits.tolist() == [1000, 1500, 2000]
    assert rows.bit_errors.tolist() == np.sum(sent.b != sent.b_hat, axis=(0, 2)).tolist()
    assert rows.ber_low.iloc[2] > whole.ber[1] > rows.ber_high.iloc[0]
    assert (tmp_path / "ber_users.png").exists()


def test_a_users_packet_interval_is_clopper_and_pearsons():
    results = run(experiment(demapper="ep", snr=0, target_errors=0), simulate=by_user).per_user()
    for row, rate in zip(results.to_dataframe().itertuples(), RATES, strict=True):
        test = stats.binomtest(row.packet_errors, 500, rate)
        assert test.pvalue > 1e-3
        assert (row.bler_low, row.bler_high) == pytest.approx(tuple(test.proportion_ci()))
    ax = results.plot("bler", plots.new_axes())
    assert len({line.get_marker() for line in ax.lines}) == 3
    texts = ax.get_legend().get_texts()
    assert [text.get_text() for text in texts] == [f"EP, user {user}" for user in range(3)]


def test_points_begun_without_users_counts_have_no_rows(tmp_path, capsys):
    run(experiment(demapper="ep", snr=0, max_frames=8, target_errors=0), tmp_path, simulate=simulate)
    assert pd.read_csv(tmp_path / "users.csv").empty
    assert main(["report", str(tmp_path), "--per-user", "--at-ber", "0.01"]) == 0
    assert "without each user's errors" in capsys.readouterr().out
    run(experiment(demapper="ep", snr="0,1", max_frames=20, target_errors=0), tmp_path, simulate=by_user)
    rows = load_results(tmp_path).per_user().to_dataframe()
    assert rows[["snr_db", "frames"]].values.tolist() == [[1, 20]] * 3


def test_a_curve_stops_under_its_target_packet_error_rate():
    def rates(**changes):
        return run(experiment(demapper="ep", **changes), simulate=simulate).to_dataframe().bler

    bler = rates(target_bler=0.02)
    assert bler.iloc[-1] < 0.02 <= bler.iloc[:-1].min()
    assert len(rates(target_bler=1e-9, target_ber=0.02)) < len(bler) < len(rates(target_bler=0)) == 5
    assert len(rates(snr=None, target_bler=1e-9)) > len(rates(snr=None)), "it replaces the default BER target"


def test_a_point_with_few_erroneous_frames_gets_a_note():
    results = run(experiment(demapper="ep", snr="0,4,40"), Store(), simulate=simulate)
    table = results.to_dataframe()
    assert table.frame_errors[0] >= 10 > table.frame_errors[1] > table.frame_errors[2] == 0
    assert table.note.tolist() == ["", "only 1 erroneous frame", ""]
    assert results.summary().note.tolist() == table.note.tolist()


def test_a_channel_whose_blocks_fade_together_allows_for_a_whole_frame_in_a_fade():
    def upper(channel):
        asked = experiment(demapper="ep", code="none", snr=40, max_frames=200, channel=channel)
        return run(asked, simulate=simulate).to_dataframe().ber_high[0]

    assert upper(custom.Rice) == upper("rayleigh") < upper(custom.Drifting) / 20
