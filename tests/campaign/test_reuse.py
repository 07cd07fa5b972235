"""Campaigns that reuse detected blocks: their settings, stopping, intervals, tables and plots."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ncsim
from ncsim.campaign import Experiment, load_results, run
from ncsim.campaign.reporting import plots, statistics
from ncsim.campaign.reporting.tally import Moments
from ncsim.campaign.running import simulator
from ncsim.catalog.reuse_rules import GROUP_FRAMES, MAX_AUTO_REUSE
from ncsim.link.reuse import deal
from tests import custom
from tests.campaign.stand_in import BURST, Recorder, counts, experiment, failure_rate, simulate

pytestmark = pytest.mark.usefixtures("no_pictures")
SHORT = {"bits": 4, "info_bits": 40, "demapper": "mmse-sia", "snr": -1, "target_errors": 0}


def table(**changes):
    return run(experiment(demapper="ep", **changes), simulate=simulate).to_dataframe()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"code": "none"}, "needs a code"),
        ({"passes": 2}, "take one pass"),
        ({"channel": custom.Drifting}, "Drifting does not set independent_blocks"),
        ({"reuse": 100_001}, "from 1 to 100000"),
        ({"reuse": 0}, "from 1 to 100000"),
        ({"reuse": 2.5}, "from 1 to 100000"),
        ({"reuse": "lots"}, "auto or an integer"),
        ({"reuse": "10,100"}, "--sweep reuse=10,100"),
        ({"decoder": "sionna", "code": "turbo(early_exit=true)"}, "no early_exit"),
    ],
)
def test_what_cannot_be_reused_is_refused_by_name(settings, message):
    with pytest.raises(ncsim.InputError, match=message):
        Experiment(**{"reuse": "auto"} | settings)


@pytest.mark.parametrize(
    ("settings", "decoder", "early_exit"),
    [
        ({}, "sionna", False),
        ({"reuse": "1e3"}, "compiled", True),
        ({"reuse": " Auto"}, "compiled", True),
        ({"reuse": 5, "decoder": "sionna"}, "sionna", False),
        ({"reuse": 5, "code": "turbo(early_exit=false)"}, "compiled", False),
    ],
)
def test_reuse_takes_the_fast_decoder_unless_told_otherwise(settings, decoder, early_exit):
    options = Experiment(**settings).curves[0].job.code.options
    assert (options["decoder"], options["early_exit"]) == (decoder, early_exit)


def test_one_use_is_a_plain_run():
    assert experiment(reuse=1) == experiment()
    assert "reuse" not in table()


def test_counts_are_the_links_for_each_draw_and_user_however_they_are_cut(tmp_path):
    asked = Experiment(**SHORT, reuse=6, fading="correlated", draws=2, gains="1,0.5,0.3", max_frames=100)
    results = run(asked, tmp_path / "whole")
    links = [simulator.build_link(asked.curves[0].job, draw) for draw in (0, 1)]
    found = [
        ncsim.reuse_blocks(link, 2, -1, 6, stream=simulator.stream_of(-1, d)) for d, link in enumerate(links)
    ]
    packets, bits = np.sum([part[1:] for part in found], axis=(0, 2))
    users, (row,) = results.per_user().to_dataframe(), results.to_dataframe().itertuples()
    assert (users.packet_errors.tolist(), users.bit_errors.tolist()) == (packets.tolist(), bits.tolist())
    assert (row.frames, row.packets, row.bits, row.symbols) == (128, 128 * 18, 128 * 18 * 40, 128 * 3 * 33)
    assert (row.reuse, row.packet_errors, row.bit_errors) == (6, packets.sum(), bits.sum())
    assert packets.sum() > 100

    run(asked.replace(max_frames=1), tmp_path / "cut")
    assert counts(run(asked, tmp_path / "cut", unit_seconds=0)) == counts(load_results(tmp_path / "whole"))


@pytest.mark.filterwarnings("ignore:reuse counts a link with a scrambler")
def test_a_users_own_channel_code_and_demapper_reuse():
    parts = {"channel": custom.Rice, "code": custom.Repetition, "demapper": custom.SingleUserDemapper}
    asked = Experiment(**SHORT | parts, max_frames=GROUP_FRAMES, metrics="bit-gmi", sweep="reuse=1,3")
    plain, reused = run(asked).to_dataframe().itertuples()
    assert (plain.reuse, reused.reuse, reused.packets) == (1, 3, 3 * plain.packets)
    assert (plain.ser, plain.ser_high) == (reused.ser, reused.ser_high)
    assert reused.bit_gmi == pytest.approx(plain.bit_gmi, rel=1e-12)  # The order of the sum differs.
    assert reused.ber == pytest.approx(plain.ber, abs=4 * np.sqrt(plain.ber / plain.bits))


def test_auto_raises_reuse_as_errors_get_rare_and_never_lowers_it():
    simulated = Recorder()
    asked = experiment(demapper="ep", snr="0,4,8,16", reuse="auto", max_frames=3000, target_errors=0)
    rows = run(asked, simulate=simulated).to_dataframe()
    for snr_db, most in ((0, 1), (4, 10), (8, 544), (16, MAX_AUTO_REUSE)):  # 1 / (4 p ln(1/p))
        factors = [unit[-1] for unit in simulated.units if unit[1] == snr_db]
        assert factors == sorted(factors)
        assert (factors[0], factors[-1]) == (1, pytest.approx(most, rel=1.5))
        assert factors[-1] > most / 2.5
    assert rows.packets.tolist() == pytest.approx(3 * rows.frames * rows.reuse)


def test_a_point_stops_on_errors_only_with_ten_erroneous_groups():
    assert table(reuse=1000, snr=2).frames.tolist() == [10 * GROUP_FRAMES]
    (row,) = table(reuse=1000, snr=2, target_errors=3).itertuples()
    assert (row.frames, row.note) == (3 * GROUP_FRAMES, "only 3 erroneous groups")


def test_a_curve_stops_at_a_rate_of_the_decoded_packets():
    rates = table(reuse="auto", snr="0:2:20", target_bler=1e-4, max_frames=5000).bler
    assert rates.iloc[-1] < 1e-4 <= rates.iloc[:-1].min()


@pytest.mark.parametrize(
    ("snr_db", "reuse", "max_frames"),
    [(1, "auto", 500), (8, "auto", 5000), (6, 30, 500), (4, 10**4, 500), (8, 10**5, 120), (4, 10**4, 1)],
)
def test_intervals_cover_also_where_reuse_is_far_too_large(snr_db, reuse, max_frames):
    repeats, truth = 200, failure_rate("ep", snr_db)
    asked = experiment(demapper="ep", snr=snr_db, reuse=reuse, max_frames=max_frames)
    points = snr_db + 1e-6 * np.arange(repeats)

    def with_own_draws(job, unit):
        shifted = unit._replace(first_frame=unit.first_frame + round((unit.snr_db - snr_db) * 1e6) * 10**5)
        return simulate(job, shifted)._replace(unit=unit)

    results = run(asked.replace(snr=points.tolist(), target_ber=0), simulate=with_own_draws, unit_seconds=99)
    for rows in (results.to_dataframe(), results.per_user().to_dataframe()):
        assert rows.bler.nunique() > 20
        for rate, value in (("bler", truth), ("ber", truth * BURST / 1008)):
            covered = (rows[f"{rate}_low"] <= value) & (value <= rows[f"{rate}_high"])
            assert covered.mean() >= stats.binom.ppf(0.001, repeats, 0.95) / repeats
        # Nor are they idle: they stay within a few times the width that the rate's own scatter asks for.
        assert (rows.bler_high - rows.bler_low).median() < (
            10 if max_frames < 500 else 3
        ) * 4 * rows.bler.std()


@given(
    st.lists(st.tuples(st.integers(1, 10**5), st.floats(0, 1)), min_size=1, max_size=20), st.integers(1, 3000)
)
def test_an_interval_holds_its_estimate_for_any_groups(groups, size):
    reuse, shares = np.array(groups).T
    errors = np.floor(shares * GROUP_FRAMES * reuse * size)
    low, high = statistics.reuse_interval(
        Moments().add(errors), errors @ reuse, Moments().add(reuse), size, 0.5
    )
    rate = errors.sum() / (GROUP_FRAMES * size * reuse.sum())
    assert 0 <= low <= rate * (1 + 1e-12)
    assert rate * (1 - 1e-12) <= high <= 1
    assert low < high


def test_tables_and_plots_say_which_points_reused(tmp_path):
    run(experiment(demapper="ep", snr="0,6", sweep="reuse=1,auto", target_ber=0), tmp_path, simulate=simulate)
    results = load_results(tmp_path)
    rows = results.to_dataframe()
    assert (rows.reuse > 1).tolist() == [False, False, False, True]
    assert ["reuse=auto" in label for label in results.labels] == [False, True]
    assert list(results.summary())[3:6] == ["reuse", "packet errors", "BLER"]
    for metric, rings in (("bler", [[[6, rows.bler[3]]]]), ("ber", [[[6, rows.ber[3]]]]), ("ser", [])):
        ax = results.plot(metric, plots.new_axes())
        assert [line.get_xydata().tolist() for line in ax.lines if line.get_markersize() == 10] == rings
        assert ("detected blocks reused" in [text.get_text() for text in ax.get_legend().texts]) == bool(
            rings
        )


def test_stored_curves_keep_their_key_and_their_deals():
    assert Experiment(demapper="ep", reuse="auto").curves[0].info.key == "a93f863a32e0"
    frames = np.arange(GROUP_FRAMES).repeat(4).reshape(-1, 2, 2, 1)
    assert deal(frames, [0, 2**31, 1], slice(1, 2))[0, [0, -1]].ravel().tolist() == [
        15,
        0,
        20,
        7,
        14,
        31,
        19,
        6,
    ]
