"""The ideal code's metrics, the user's own, and crossings of any metric."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from ncsim import InputError
from ncsim.campaign import Experiment, Store, load_experiment, load_results, run
from ncsim.campaign.reporting import ideal, table
from ncsim.campaign.reporting.tally import Moments, Tally
from ncsim.campaign.running.batch import Meter
from ncsim.campaign.running.schedule import Outcome
from ncsim.campaign.running.simulator import stream_of
from ncsim.cli import main
from tests.campaign import stand_in

pytestmark = pytest.mark.usefixtures("no_pictures")

SMALL = {
    "users": 2,
    "coherence_time": 4,
    "antennas": 2,
    "bits": 4,
    "demapper": "mmse-sia",
    "target_errors": 0,
}
CODED = SMALL | {"info_bits": 40, "codeword_bits": 97, "decoder": "compiled", "gains": (1, 0.6)}
UNCODED = SMALL | {"code": "none", "snr": 0, "max_frames": 6}
IDEAL = "ideal-bler,ideal-symbol-bler"
MODULE = """
import numpy as np

def strength(frames, power=1):
    return np.mean(np.abs(frames.llr) ** power, axis=(2, 3)) * FACTOR

def doubt(frames):
    return -np.max(frames.log_posterior, axis=3).mean(axis=(1, 2))

FACTOR = 1
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    Path("own.py").write_text(MODULE)


def densities(experiment, frames):
    """Return ``[F, K, blocks, exponents]`` of the LLRs and of the posteriors, by the definition, and the link."""
    (link,), (snr,), s = experiment.links().values(), experiment.snr, ideal.EXPONENTS
    sent = link.simulate(frames, snr, stream=stream_of(snr), posteriors=True)
    indices, llr = np.asarray(sent.indices), np.asarray(sent.llr, float)
    signs = 2 * (indices[..., None] >> np.arange(4)[::-1] & 1) - 1
    places = np.asarray(link.interleaver.inverse(np.arange(100.0))).astype(int)  # Those of the 97 coded bits.
    by_bit = np.log(2) - np.logaddexp(0, -(signs * llr)[..., None] * s)
    by_bit *= np.isin(np.arange(100), places).reshape(25, 4, 1)
    scaled = special.log_softmax(np.asarray(sent.log_posterior, float)[..., None] * s, axis=3)
    by_symbol = np.log(16) + np.take_along_axis(scaled, indices[..., None, None], 3)[:, :, :, 0]
    return {
        "ideal_bler": np.maximum(by_bit.sum(axis=3), -20),
        "ideal_symbol_bler": np.maximum(by_symbol, -20),
    }


def failures(sums):
    """``[packets, K, exponents]`` to each user's rate at its best exponent."""
    return np.exp(np.minimum(40 * np.log(2) - sums, 0)).mean(axis=0).min(axis=1)


def test_on_independent_blocks_an_ideal_code_is_that_of_packets_dealt_from_them(folder):
    experiment = Experiment(**CODED, snr=7, max_frames=32, metrics=IDEAL)
    run(experiment.replace(max_frames=16), "a")
    results, rng = run(experiment, "a"), np.random.default_rng(0)
    for column, values in densities(experiment, 32).items():
        blocks = values.swapaxes(1, 2).reshape(-1, 2, 12)
        dealt = failures(sum(blocks[rng.integers(800, size=30_000)] for _ in range(25)))
        users, row = results.per_user().to_dataframe()[column], load_results("a").to_dataframe().iloc[0]
        assert 0.005 < dealt[0] < dealt[1] < 0.7
        assert (abs(users - dealt) < 4 * np.sqrt(dealt / 30_000) + 0.02 * dealt).all()
        assert row[f"{column}_low"] < row[column] == pytest.approx(users.mean())


def test_where_blocks_fade_together_it_is_the_mean_over_the_frames():
    experiment = Experiment(**CODED, channel="tdl-a", snr=6, max_frames=16, metrics=IDEAL)
    users = run(experiment).per_user().to_dataframe()
    for column, values in densities(experiment, 16).items():
        assert list(users[column]) == pytest.approx(failures(values.sum(axis=2)), rel=1e-3)
        assert (users[f"{column}_high"] > 0.2).all()  # Sixteen frames promise no more.
    far = Moments().add(np.full((16, 12), 1e-40))
    assert ideal.estimate(experiment.curves[0].info, far, 16) == (0, 0, pytest.approx(1 - 0.025 ** (1 / 16)))


@pytest.mark.parametrize(("mean", "blocks"), [(2.0, 380), (2.45, 380), (3.6, 20)])
def test_the_interval_of_a_prediction_covers_the_truth(mean, blocks):
    """A block's density falls short of the most by a gamma variable, and so does a packet's."""
    k, most = round(blocks * 2.65), 8 * np.log(2)
    info = (
        Experiment(demapper="ep")
        .curves[0]
        .info.model_copy(update={"num_blocks": blocks, "packet_bits": (k,)})
    )
    shape, room = (most - mean) ** 2 / 4, blocks * most - k * np.log(2)
    short = np.linspace(0, 2 * blocks * most, 40_000)
    law = stats.gamma.pdf(short, blocks * shape, scale=(most - mean) / shape) * short[1]
    truth, rng, found = law @ np.exp(np.minimum(short - room, 0)), np.random.default_rng(0), []
    for _ in range(120):
        values = most - rng.gamma(shape, (most - mean) / shape, (16, 1, blocks, 1))
        found.append(ideal.estimate(info, Moments(ideal.histograms(info, values).sum(axis=0)[0]), 16))
    rates, low, high = np.transpose(found)
    assert 1e-10 < truth < 0.1
    assert np.sum((low > truth) | (truth > high)) <= stats.binom.ppf(0.999, 120, 0.05)
    spread = special.ndtri(rates).std()
    assert special.ndtri(rates).mean() == pytest.approx(
        special.ndtri(truth), abs=4 * spread / 120**0.5 + 0.04
    )
    assert np.median(special.ndtri(high) - special.ndtri(low)) < 1.5 * 3.92 * spread


def test_one_block_that_is_certain_and_wrong_does_not_decide_a_prediction():
    info = Experiment(demapper="ep").curves[0].info
    usual = np.minimum(np.random.default_rng(0).normal(2.4, 2, (48, 1, info.num_blocks, 1)), 5.5)
    spoilt = usual.copy()
    spoilt[0, 0, 0] = -1e6
    rates = [
        ideal.estimate(info, Moments(ideal.histograms(info, x).sum(axis=0)[0]), 48)[0]
        for x in (usual, spoilt)
    ]
    assert rates[0] < rates[1] < 3 * rates[0] < 1e-4


def test_an_ideal_code_needs_lengths_and_soft_output():
    with pytest.raises(InputError, match="ideal-bler needs the lengths of a code"):
        Experiment(**UNCODED, metrics="ideal-bler")
    mixed = run(Experiment(**CODED, snr=2, max_frames=2, metrics=IDEAL, sweep={"code": "turbo,none"}))
    assert mixed.crossings(0.5, "ideal-bler").note[1] == "not measured"


def test_the_users_metrics_are_their_means_resume_and_notice_edits(folder, capsys):
    words = "run --users 2 --coherence-time 4 --antennas 2 --bits 4 --demapper mmse-sia --code none --snr 0"
    words = [*words.split(), "--metrics", "own:strength(power=2)", "--metrics", "own:doubt", "--out", "a"]
    assert main([*words, "--target-errors", "0", "--max-frames", "3"]) == 0
    Path("own.py").write_text("# A comment.\n" + MODULE)
    assert main([*words, "--target-errors", "0", "--max-frames", "6", "--per-user"]) == 0
    (link,), (row,) = Experiment(**UNCODED).links().values(), pd.read_csv("a/results.csv").itertuples()
    sent = link.simulate(6, 0.0, stream=stream_of(0.0), posteriors=True)
    each = np.mean(np.square(sent.llr), axis=(2, 3))
    assert (row.strength, row.doubt) == pytest.approx((each.mean(), -np.max(sent.log_posterior, 3).mean()))
    assert row.strength_high - row.strength >= stats.t.ppf(0.975, 5) * stats.sem(each.mean(axis=1))
    users = pd.read_csv("a/users.csv")
    assert (list(users.strength), "doubt" in users) == (pytest.approx(each.mean(axis=0)), False)
    assert {"strength.png", "doubt.pdf", "strength_users.png"} <= {path.name for path in Path("a").iterdir()}

    stored = Path("a/counts.jsonl").read_bytes()
    for edit in ("FACTOR = 2", "FACTOR = 1 + 1e-9"):  # The trials show only the first.
        Path("own.py").write_text(MODULE.replace("FACTOR = 1", edit))
        assert main([*words, "--max-frames", "9"]) == 2
        assert "the metric strength has changed" in capsys.readouterr().err
    assert Path("a/counts.jsonl").read_bytes() == stored
    assert main([*words, "--target-errors", "0", "--max-frames", "7", "--same-parts"]) == 0
    Path("own.py").unlink()
    assert main(["report", "a", "--at", "strength=1"]) == 0
    assert list(pd.read_csv("a/results.csv").frames) == [7]


def test_an_edited_function_starts_anew_in_a_store():
    store, factor = Store(), [1.0]

    def scaled(frames):
        return factor[0] * np.mean(frames.b, axis=2)

    experiment = Experiment(**UNCODED, metrics=["bit-gmi", scaled])
    first = run(experiment, store).to_dataframe()
    factor[0] = 3.0
    assert run(experiment, store).to_dataframe().scaled[0] == pytest.approx(3 * first.scaled[0])
    assert len(store.curves) == 2


def test_a_faulty_metric_ends_the_run_by_name_and_loses_no_counts(folder):
    faults = [
        (np.full(6, np.nan), "real numbers.*NaN"),
        (np.full(6, 1j), "real numbers"),
        (np.ones((6, 3)), r"\[F\] or \[F, K\], here \[6\] or \[6, 2\], got \[6, 3\]"),
        (0.5, r"\[F\]"),
        (None, "an array"),
    ]

    def late(frames):
        return faults[0][0] if frames.no < 1e-3 else np.ones(len(frames.b))

    experiment = Experiment(**UNCODED | {"snr": "0,30", "target_ber": 1e-9}, metrics=late)
    with pytest.raises(InputError, match="the metric late must"):
        run(experiment, "a")
    assert load_results("a").to_dataframe()[["snr_db", "frames", "late"]].values.tolist() == [[0, 6, 1]]
    (link,) = experiment.links().values()
    while faults:
        with pytest.raises(InputError, match=f"the metric late must return {faults[0][1]}"):
            Meter(experiment.curves[0].job, link).samples(link.simulate(6, 30.0), 30.0)
        faults.pop(0)


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        *(
            (f"own:{name}", "as another column is")
            for name in ("ber", "gmi_s", "seed", "x_low", "Frames", "label")
        ),
        ("own:strength,other:strength", "as another column is"),
        (lambda frames: 0, "write it with def"),
        ("own:missing", "is no function"),
        ("own:FACTOR", "is no function"),
        ("own:strength(powr=2)", "powr"),
        ("ideal", "unknown metrics 'ideal'"),
    ],
)
def test_a_metric_that_cannot_be_a_column_is_refused_before_any_work(folder, metrics, message):
    with pytest.raises(InputError, match=message):
        Experiment(**UNCODED, metrics=metrics)


@pytest.mark.parametrize(
    "text", ['metrics = "trap:f"', '[[curve]]\ndemapper = "ep"\nmetrics = ["gmi", "trap:f"]']
)
def test_a_file_imports_no_metric_unless_allowed(folder, text):
    Path("trap.py").write_text("raise SystemExit('imported')")
    Path("e.toml").write_text(text)
    with pytest.raises(InputError, match=r"trap:f would import code.*--allow-import"):
        load_experiment("e.toml")


@pytest.mark.parametrize("chance", [0.003, 0.3, 0.997])
def test_the_interval_of_a_users_rare_event_covers_the_truth(chance):
    info = Experiment(demapper="ep").curves[0].info
    info, missed = info.model_copy(update={"scenario": info.scenario | {"metrics": ["own:event"]}}), 0
    for events in np.random.default_rng(0).random((200, 120)) < chance:
        (row,) = table.rows(info, "", {0.0: Tally().add({"packet_errors": 0 * events, "own_event": events})})
        missed += not row["event_low"] <= chance <= row["event_high"]
    assert missed <= stats.binom.ppf(0.999, 200, 0.05)


def test_any_metric_is_crossed_on_its_own_axis():
    def simulate(job, unit):
        snr = unit.snr_db - stand_in.SHIFT_DB[job.info.family] + np.resize([-0.1, 0.1], unit.frames)
        own = {"own_rising": snr - 5, "own_falling": 10**-snr, "rate": 1 + snr / 5}
        return Outcome(unit, stand_in.simulate(job, unit).samples | own, 1e-3)

    known = Experiment(
        bits=4, demapper="ep,mmse-sia", snr="0:8", max_frames=400, target_errors=0, target_ber=0
    )
    results = run(known, simulate=simulate)
    for curve in results.curves:
        curve.info.scenario["metrics"] = ["own:rising", "own:falling"]
    for metric, level, snr in (("rising", -1.5, 3.5), ("falling", 10**-2.5, 2.511), ("rate", 1.7, 3.5)):
        found = results.crossings(level, metric)
        assert list(found.snr_db) == pytest.approx([snr, snr + 3], abs=2e-3)
        assert (
            (found.low < found.snr_db) & (found.snr_db < found.high) & (found.high - found.low < 0.1)
        ).all()
        assert results.gains(level, metric).gain_db.item() == pytest.approx(3)
    assert results.crossings(9, "rising").note[0] == "never crosses: its highest rising is 3, at 8 dB"
    assert "already above" in results.crossings(-9, "rising").note[0]
    full, crossed = results.curves[0].info.code_rate, results.crossings(0.1, "bler").snr_db
    assert list(results.crossings(0.9 * full, "goodput").snr_db) == pytest.approx(list(crossed), abs=0.15)
    for level, metric, message in (
        (1, "gmi", "did not measure gmi"),
        (-1, "rate", "above 0"),
        (1, "x", "unknown"),
    ):
        with pytest.raises(InputError, match=message):
            results.crossings(level, metric)
