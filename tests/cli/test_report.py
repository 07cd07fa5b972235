"""``ncsim report``."""

from pathlib import Path

import pandas as pd
import pytest

from ncsim.campaign import run
from ncsim.campaign.reporting import plots
from ncsim.cli import main
from tests.campaign.stand_in import experiment, simulate


@pytest.fixture(autouse=True)
def folders(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plots, "render", lambda ax, kind: b"")
    budget = {"max_frames": 20_000, "target_errors": 400}
    run(experiment(demapper="ep", **budget), "a", simulate=simulate)
    run(
        experiment(demapper="mmse-sia", curve={"demapper": "pocis", "snr": 0}, **budget),
        "b",
        simulate=simulate,
    )


def test_gains_between_folders(capsys):
    assert main(["report", "a", "b", "--at-ber", "1e-3", "--at-ser", "1e-3", "--reference", "mmse-sia"]) == 0
    (gain,) = pd.read_csv("results/comparison/ber_gains.csv").itertuples()
    assert (gain.label, gain.over) == ("EP", "MMSE-SIA")
    assert gain.gain_db == pytest.approx(3, abs=gain.high - gain.low)
    text = capsys.readouterr().out
    assert f"{gain.low:.2f} to {gain.high:.2f}" in text
    assert (text.count("never crosses: its lowest BER"), text.count("never crosses: its lowest SER")) == (
        1,
        3,
    )
    assert set(pd.read_csv("results/comparison/results.csv").demapper) == {"ep", "mmse-sia", "pocis"}


def test_a_report_rebuilds_the_table_and_plots():
    before = Path("a/results.csv").read_bytes()
    for name in ("results.csv", "ber.pdf"):
        Path("a", name).unlink()
    assert main(["report", "a", "--axis", "ebno"]) == 0
    assert Path("a/results.csv").read_bytes() == before
    assert Path("a/ber.pdf").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["nowhere"], "no result folder"),
        (["a", "--at-ber", "3"], "between 0 and 1"),
        (["a", "--at-ber", "1e-3", "--reference", "EPP"], "choose from EP"),
        (["a", "--reference", "EP"], "add --at-ber"),
        (["a", "--axis", "time"], "choose from snr, ebno"),
        (["a", "b", "--out", "a"], "holds a run"),
    ],
)
def test_refusals(capsys, words, message):
    assert main(["report", *words]) == 2
    assert message in capsys.readouterr().err
