"""Intervals, against exact ones and against simulated bursts of a known rate."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from ncsim.campaign import run
from ncsim.campaign.reporting import crossings, statistics, table
from ncsim.campaign.reporting.tally import Moments, Tally
from tests.campaign.stand_in import experiment, simulate, true_crossing

TRIALS = 600
INFO = experiment().curves[0].info


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.integers(0, 300), st.integers(1, 10**6))
def test_all_or_nothing_frames_give_clopper_pearson(wrong, right):
    errors = Moments(7 * wrong, 49 * wrong, 7 * (wrong > 0), wrong)
    exact = stats.binomtest(wrong, wrong + right).proportion_ci()
    assert statistics.error_interval(errors, wrong + right, 7) == pytest.approx(exact, rel=1e-5, abs=1e-11)


@settings(derandomize=True, max_examples=100)
@given(st.lists(st.integers(0, 20), min_size=1, max_size=30), st.floats(0.01, 1))
def test_an_interval_holds_its_estimate_and_is_never_empty(errors, burst):
    low, high = statistics.error_interval(Moments().add(np.array(errors)), len(errors), 20, burst)
    assert 0 <= low <= sum(errors) / 20 / len(errors) <= high <= 1
    assert low < high


def bursts(rng, frames, failure, mean_burst, floor):
    """Bit errors of frames whose three packets tend to fail together, over a floor of two-bit events."""
    packets = (rng.random(frames) < failure) * rng.integers(1, 4, frames)
    fraction = rng.beta(2, 2 * (1008 / mean_burst - 1), frames)
    small = rng.random(frames) < floor
    errors = rng.binomial(1008 * packets, fraction) + 2 * small
    return {"bit_errors": errors, "packet_errors": np.maximum(packets, small), "symbol_errors": errors}


@pytest.mark.parametrize("after_another_point", [False, True])
@pytest.mark.parametrize(
    ("failure", "mean_burst", "floor"),
    [(0.9, 150, 0), (0.1, 60, 0), (0.02, 300, 0), (0.005, 100, 0), (0.001, 200, 0), (0.003, 100, 0.1)],
)
def test_intervals_cover_bursty_errors_when_points_stop_on_errors(
    failure, mean_burst, floor, after_another_point
):
    rng, covered = np.random.default_rng(0), np.zeros(2)
    truth = {
        "ber": (2 * failure * mean_burst + 2 * floor) / 3024,
        "bler": (2 * failure + (1 - failure) * floor) / 3,
    }

    def measured(rate):
        samples = bursts(rng, 400, rate, mean_burst, floor)
        frames = np.searchsorted(samples["packet_errors"].cumsum(), 50) + 1
        return Tally().add({name: values[:frames] for name, values in samples.items()})

    for _ in range(TRIALS):
        points = {1.0: measured(failure)} | ({0.0: measured(10 * failure)} if after_another_point else {})
        *_, row = table.rows(INFO, "", points)
        covered += [row[f"{name}_low"] <= value <= row[f"{name}_high"] for name, value in truth.items()]
    print("coverage", covered / TRIALS)
    assert covered.min() / TRIALS >= 0.93


@pytest.mark.parametrize("block_failure", [2e-5, 2e-4, 5e-3, 0.3])
def test_intervals_cover_symbol_errors_that_hit_all_users_of_a_block(block_failure):
    rng, covered = np.random.default_rng(1), 0
    info = experiment(code="none").curves[0].info
    for _ in range(TRIALS):
        errors = 3 * rng.binomial(100, block_failure, 100)
        samples = {"symbol_errors": errors, "bit_errors": errors, "packet_errors": 3 * (errors > 0)}
        (row,) = table.rows(info, "", {0.0: Tally().add(samples)})
        covered += row["ser_low"] <= block_failure <= row["ser_high"]
    print("coverage", covered / TRIALS)
    assert covered / TRIALS >= 0.93


def test_with_many_errors_the_interval_is_no_wider_than_the_normal_one():
    samples = bursts(np.random.default_rng(2), 100_000, 0.1, 60, 0)
    (row,) = table.rows(INFO, "", {0.0: Tally().add(samples)})
    normal = 2 * 1.96 * stats.sem(samples["bit_errors"]) / 3024
    assert row["ber_high"] - row["ber_low"] == pytest.approx(normal, rel=0.03)


def test_the_margin_of_a_mean_is_students_and_never_zero():
    values = np.random.default_rng(3).normal(size=12)
    low, high = stats.ttest_1samp(values, 0).confidence_interval()
    assert statistics.mean_margin(values.sum(), values @ values, 12, 0) == pytest.approx((high - low) / 2)
    assert statistics.mean_margin(12, 12, 12, 0.01) > 0


def test_crossings_and_gains_cover_the_true_ones():
    runs, covered, widths = 30, 0, []
    for seed in range(runs):
        results = run(experiment(seed=seed, snr="1:8", max_frames=4000, target_errors=200), simulate=simulate)
        (gain,) = results.gains(1e-3).itertuples()
        assert (gain.label, gain.over) == ("EP", "MMSE-SIA")
        ep = results.crossings(1e-3).iloc[0]
        covered += gain.low <= 3 <= gain.high and ep.low <= true_crossing("ep", 1e-3) <= ep.high
        widths.append(gain.high - gain.low)
    assert covered >= stats.binom.ppf(0.001, runs, 0.93)
    assert np.median(widths) < 1


@pytest.mark.parametrize(
    ("ber", "expected", "note"),
    [
        ([1e-1, 1e-2, 1e-4], (1.5, 1.3495, 1.6505), ""),
        ([1e-1, 3e-2, 1e-2], (np.nan,) * 3, "never crosses: its lowest BER is 0.01, at 2 dB"),
        ([1e-4, 1e-5, 1e-6], (np.nan,) * 3, "already below"),
        ([1e-1, 1e-2, 9e-4], (1.9562, 1.6684, np.inf), "add frames"),
    ],
)
def test_crossings_by_hand(ber, expected, note):
    ber = np.array(ber)
    curve = pd.DataFrame(
        {"label": "a", "snr_db": [0, 1, 2], "ber": ber, "ber_low": ber / 2, "ber_high": 2 * ber}
    )
    found = crossings.crossings(curve, "ber", 1e-3, "snr_db").iloc[0]
    assert (found.snr_db, found.low, found.high) == pytest.approx(expected, abs=1e-4, nan_ok=True)
    assert note in found.note


def counted(label, frames, failed):
    """Return the rows of a curve whose frames lose all their packets or none, from the failures at each SNR."""
    names = ("packet_errors", "bit_errors", "symbol_errors")
    points = {
        snr: Tally().add(dict.fromkeys(names, 3 * (np.arange(frames) < count)))
        for snr, count in failed.items()
    }
    return pd.DataFrame(table.rows(INFO, label, points))


@pytest.mark.parametrize(
    ("frames", "failed", "note"),
    [
        (1000, {0: 500, 1: 20}, ""),
        (1000, {0: 500, 1: 20, 2: 10, 40: 600}, "rises above the level at 40 dB"),
        (1000, {0: 20, 1: 500}, "already below at its first point, 0 dB; rises above the level at 1 dB"),
        (1000, {-2: 1000, 8: 20}, "points are far apart: a rough value between -2 and 8 dB"),
        (1000, {0: 500, 1: 3}, "only 3 erroneous frames at 1 dB"),
        (8, {0: 0, 1: 0}, "never crosses: already below at its first point, 0 dB; add frames to be sure"),
        (8, {0: 8, 1: 1}, "never crosses: its lowest BLER is 0.12, at 1 dB; add frames to be sure"),
        (
            8,
            {-2: 8, 8: 0, 9: 4},
            "rises above the level at 9 dB; next point is error-free: a rough value between -2 and 8 dB; "
            "only 8 erroneous frames at -2 dB; add frames or points to close the interval",
        ),
    ],
)
def test_a_crossing_has_every_note_that_applies(frames, failed, note):
    assert crossings.crossings(counted("a", frames, failed), "bler", 0.1, "snr_db").note.item() == note


def test_a_fall_to_no_errors_is_bracketed_and_its_gain_says_so():
    curves = pd.concat([counted("a", 1000, {-2: 1000, 8: 0}), counted("b", 1000, {9: 500, 10: 20})])
    found = crossings.crossings(curves, "bler", 0.1, "snr_db")
    assert (found.low[0], found.high[0]) == (-2, 8)
    (gain,) = crossings.gains(found).itertuples()
    assert gain.low < 9.5 - 8 < 9.5 + 2 < gain.high
    assert gain.note == "a: next point is error-free: a rough value between -2 and 8 dB"


def test_few_wrong_packets_say_nothing_of_the_symbols_before_a_decoder():
    curve = counted("a", 1000, {0: 500, 1: 3})
    notes = [
        crossings.crossings(curve.assign(code=code), "ser", 1e-4, "snr_db").note[0]
        for code in ("turbo", "none")
    ]
    assert notes == ["", "only 3 erroneous frames at 1 dB"]
