"""``find``: the search for a crossing, on curves with a closed form."""

import threading
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from ncsim.campaign import Experiment, Store, load_experiment, run
from ncsim.campaign.running import schedule
from ncsim.cli import main
from ncsim.support import InputError
from tests.campaign import stand_in
from tests.campaign.closed_forms import MOST_GOODPUT, Form, outage, searched, waterfall
from tests.campaign.stand_in import counts


def asked(**changes):
    return Experiment(**{"bits": 4, "demapper": "ep", "find": "bler=1e-2"} | changes)


def reach(row):
    return max(row.high - row.iloc[1], row.iloc[1] - row.low)


@pytest.mark.parametrize(
    "case",
    [
        (waterfall(0.3), "bler", 1e-2, 0.1),
        (outage(1), "bler", 0.3, 0.5),
        (waterfall(0.1), "goodput", 0.9 * MOST_GOODPUT, 0.1),
    ],
    ids=["waterfall", "shallow", "sharp and linear"],
)
def test_the_intervals_cover_the_true_crossing(case):
    """The benchmark takes more seeds and more curves."""
    found = [searched(*case, seed) for seed in range(2000, 2060)]
    assert all(reach(row) <= case[-1] + 1e-9 for row, _, _ in found)
    assert sum(row.low <= truth <= row.high for row, _, truth in found) >= stats.binom.ppf(0.005, 60, 0.95)


@given(st.floats(-55, 95), st.floats(-2, 0.5), st.floats(-3, -0.1), st.sampled_from([0.2, 0.5, 10]))
def test_it_finds_any_waterfall_in_its_range(shift, spread, level, within):
    form, level = waterfall(10**spread).shifted(shift - 2 * 10**spread), 10**level
    results = run(asked(find={"bler": level}, within=within, max_frames=10**7), simulate=form)
    row = results.crossings(level, "bler").iloc[0]
    assert reach(row) <= within + 1e-9
    assert row.snr_db == pytest.approx(form.crossing("bler", level), abs=2 * within)


def test_it_spends_its_frames_near_the_crossing():
    form = waterfall(1).shifted(-17)
    table = run(asked(), simulate=form).to_dataframe()
    near = (table.snr_db - form.crossing("bler", 1e-2)).abs() < 1
    assert table.frames[near].sum() > 0.8 * table.frames.sum()


@pytest.mark.parametrize("changes", [{}, {"reuse": "auto", "find": "bler=1e-3", "within": 0.3}])
def test_interruptions_and_the_cutting_of_the_work_change_no_count(changes, tmp_path, no_pictures):
    experiment = asked(**{"demapper": "ep,mmse-sia", "find": "bler=0.03", "within": 0.5} | changes)
    whole = run(experiment, simulate=stand_in.simulate)
    stop, calls, runs = threading.Event(), [], 1

    def soon(event):
        calls.append(event)
        if len(calls) % 23 == 0:
            stop.set()

    options = {"simulate": stand_in.simulate, "unit_seconds": 0.02}
    while not (results := run(experiment, tmp_path, progress=soon, stop=stop, **options)).complete:
        stop.clear()
        runs += 1
    assert runs > 2
    assert any(not event.point_done for event in calls[22::23])
    assert counts(results) == counts(whole)
    run(experiment, tmp_path, simulate=(recorder := stand_in.Recorder()))
    assert not recorder.units


def test_many_workers_that_answer_in_any_order_give_the_same_counts():
    experiment, store, rng = asked(demapper="ep,mmse-sia", within=0.5), Store(), np.random.default_rng(0)
    plan, under_way, most = schedule.Schedule(experiment.curves, store, 0.05), [], 0
    while not plan.finished:
        while len(under_way) < 7 and (unit := plan.next_unit(7)):
            under_way.append(unit)
        most, unit = max(most, len(under_way)), under_way.pop(rng.integers(len(under_way)))
        plan.curves[unit.key].accept(stand_in.simulate(plan.curves[unit.key].curve.job, unit))
    run(experiment, (alone := Store()), simulate=stand_in.simulate)
    assert (most, store.tallies) == (7, alone.tallies)


def test_it_goes_on_from_a_grid_and_to_a_narrower_interval():
    store, form, frames = Store(), waterfall(0.5), []
    run(Experiment(bits=4, demapper="ep", snr="-1:0.7:3", max_frames=50), store, simulate=form)
    for within in (0.3, 0.1):
        results = run(asked(within=within), store, simulate=form)
        assert reach(results.crossings(1e-2, "bler").iloc[0]) <= within + 1e-9
        frames.append(results.to_dataframe().set_index("snr_db").frames)
    assert {-1, -0.3, 0.4} < {*frames[0].index}
    assert (frames[1][frames[0].index] >= frames[0]).all()


@pytest.mark.parametrize(
    ("form", "changes", "why"),
    [
        (
            waterfall(0.3, floor=0.05),
            {},
            r"BLER does not cross 0.01 from -60 to 100 dB, and comes nearest with 0.0",
        ),
        (Form(lambda snr_db: 0), {}, "BLER does not cross 0.01 from -60 to 100 dB"),
        (waterfall(1), {"max_frames": 200}, "needs more than 200 frames at an SNR of 2.* Raise --max-frames"),
        (Form(lambda snr_db: 0.01), {"max_frames": 3000}, "needs more than 3000 frames"),
    ],
    ids=["floor", "no errors", "budget", "flat at the level"],
)
def test_a_search_that_cannot_end_says_why_and_keeps_its_counts(form, changes, why, tmp_path, no_pictures):
    with pytest.warns(UserWarning, match=f"the search for EP has ended, and its counts are kept: .*{why}"):
        results = run(asked(**changes), tmp_path, simulate=form)
    assert (
        0
        < pd.read_csv(tmp_path / "results.csv").frames.sum()
        == results.to_dataframe().frames.sum()
        < 20 * 3000
    )


def test_the_points_say_where_it_starts_and_on_which_axis():
    experiment = asked(ebno="3,9,30")
    run(experiment, simulate=(recorder := stand_in.Recorder()), progress=lambda event: None)
    assert recorder.units[0][1] == pytest.approx(9 - experiment.curves[0].info.ebno_minus_snr_db, abs=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"find": "bler=1"}, "BLER to cross must lie between 0 and 1"),
        ({"find": "bler=0"}, "between 0 and 1"),
        ({"find": "bler=low"}, "must be a finite number"),
        ({"find": "goodput=0.7"}, "goodput to cross must lie between 0 and 0.664"),
        ({"find": "gmi=2", "metrics": "gmi"}, "GMI to cross must lie between 0 and 2"),
        ({"find": "bit-gmi=1"}, "no curve measures bit_gmi: add --metrics bit-gmi"),
        ({"find": "false-alarm=0.1"}, "needs activity"),
        ({"find": "blr=0.1"}, "Did you mean 'bler'"),
        ({"find": "0.01"}, "METRIC=X"),
        ({"find": {"ber": 0.1, "bler": 0.1}}, "takes one metric"),
        ({"within": 0}, "within must be from 0.001 to 10"),
        ({"sweep": "find=1,2"}, "belongs to a whole run"),
    ],
)
def test_bad_searches_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        asked(**changes)


def test_settings_without_effect_are_named_and_an_old_title_is_still_a_title(tmp_path):
    with pytest.raises(InputError, match="add find"):
        Experiment(within=0.2)
    with pytest.warns(UserWarning, match="ignores target-errors"):
        asked(target_errors=10)
    (tmp_path / "e.toml").write_text('Finding the gain\nfind = "BER=1e-3"')
    with pytest.warns(UserWarning, match="for a title"):
        assert load_experiment(tmp_path / "e.toml").find == {"ber": 1e-3}


def test_one_command_draws_the_needed_snr_over_the_antennas(tmp_path, monkeypatch, capsys, no_pictures):
    """Two orthogonal points, and N antennas: the error rate of square-law combining is in Proakis's book."""
    monkeypatch.chdir(tmp_path)
    np.save("two.npy", np.eye(2)[None])
    words = (
        "--constellation two.npy --users 1 --code none --demapper exact --find ber=0.02 --within 0.3 --out a"
    )
    assert main(["run", *words.split(), "--sweep", "antennas=2,16"]) == 0
    assert "Gains at BER 0.02" in capsys.readouterr().out
    found, written = pd.read_csv("a/ber_crossings.csv"), Path("a/ber_gains.csv").read_bytes()
    for antennas, row in zip((2, 16), found.itertuples(), strict=True):
        one = 1 / (2 + 2 * 10 ** (np.array([row.low - 0.1, row.high + 0.1]) / 10))
        before, after = stats.nbinom.cdf(antennas - 1, antennas, one)
        assert before > 0.02 > after
    assert found.snr_db[1] < -2
    assert Path("a/ber_crossings.png").exists()
    assert main(["report", "a", "--at-ber", "0.02", "--out", "b"]) == 0
    assert Path("b/ber_gains.csv").read_bytes() == written


def successes(frames):
    return np.mean(np.equal(frames.indices, frames.indices_hat), axis=2)


def test_rising_metrics_and_the_users_own_are_found_and_a_curve_without_one_is_named():
    shared = {"code": "none", "users": 2, "coherence_time": 4, "bits": 2, "within": 0.5}
    with pytest.warns(UserWarning, match="joint.* does not measure the GMI"):
        results = run(asked(demapper="mmse-sia,exact(joint=true)", metrics="gmi", find="gmi=0.5", **shared))
    assert reach(results.crossings(0.5, "gmi").iloc[0]) <= 0.5
    with warnings.catch_warnings(action="error"):
        results = run(asked(demapper="mmse-sia", metrics=successes, find="successes=0.6", **shared))
    own, errors = (results.crossings(*at).iloc[0] for at in ((0.6, "successes"), (0.4, "ser")))
    assert reach(own) <= 0.5
    assert own.snr_db == pytest.approx(errors.snr_db, abs=0.05)
