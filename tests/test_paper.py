"""The paper's experiments, and seeded points of the committed curves."""

import sys
from pathlib import Path

import pandas as pd
import pytest

from ncsim import campaign
from ncsim.campaign import paper
from scripts import benchmark, reproduce_paper
from scripts.benchmarks import measuring

TABLES = Path(__file__).parent.parent / "docs" / "paper"


def test_every_experiment_is_valid_and_in_a_figure():
    assert sorted(name for _, names in reproduce_paper.FIGURES.values() for name in names) == sorted(
        paper.FILES
    )
    for name in paper.FILES:
        quick, full = (reproduce_paper.load(name, quick).curves for quick in (True, False))
        assert [curve.info.key for curve in quick] == [curve.info.key for curve in full]
        assert all(a.budget.max_frames < b.budget.max_frames for a, b in zip(quick, full, strict=True))


@pytest.mark.parametrize(
    ("figure", "name", "fading", "antennas", "demapper", "snr_db"),
    [
        ("ber-square", "ber-k4", "uncorrelated", 4, "ep", 2.5),
        ("ber-square", "ber-k4", "uncorrelated", 4, "pocis", 7),
        ("ber-bits", "ber-b5", "correlated", 4, "mmse-sia", -3),
        ("ser-b4", "ser-b4", "uncorrelated", 4, "exact(joint=true)", 4),
        ("ser-b4", "ser-b4", "correlated", 8, "genie", 0),
        ("ser-b9", "ser-b9-pilots", "uncorrelated", 8, "sesd", 8),
    ],
)
def test_a_committed_point_comes_out_again(figure, name, fading, antennas, demapper, snr_db):
    table = pd.read_csv(TABLES / f"{figure}.csv").set_index(
        ["experiment", "fading", "antennas", "demapper", "snr_db"]
    )
    stored = table.loc[name, fading, antennas, demapper, snr_db]
    experiment = campaign.load_experiment(
        paper.FILES[name],
        fading=fading,
        antennas=antennas,
        demapper=demapper,
        snr=snr_db,
        max_frames=int(stored["frames"]),
        target_errors=0,
    )
    (found,) = campaign.run(experiment).to_dataframe().to_dict("records")
    # The draws are the same, so only rounding differs: far less than a new sample would.
    for rate in ("ber", "ser"):
        assert stored[rate] > 0
        assert abs(found[rate] - stored[rate]) < (stored[f"{rate}_high"] - stored[f"{rate}_low"]) / 4


@pytest.mark.usefixtures("no_pictures")
def test_the_script_draws_a_figure_and_resumes(tmp_path, monkeypatch):
    load = reproduce_paper.load
    monkeypatch.setattr(reproduce_paper, "load", lambda *asked: load(*asked).replace(snr="4,8"))
    monkeypatch.setattr(reproduce_paper, "QUICK_SHARE", 1e-3)
    monkeypatch.setattr(sys, "argv", ["", "--quick", "--out", str(tmp_path), "ser-b4", "running-time"])
    reproduce_paper.main()
    counts = (tmp_path / "ser-b4" / "results.csv").read_bytes()
    assert len(pd.read_csv(tmp_path / "ser-b4-crossings.csv")) == 24
    assert (tmp_path / "running-time.png").stat().st_size > 10000
    monkeypatch.setattr(sys, "argv", sys.argv[:-1])
    monkeypatch.setattr(reproduce_paper, "publish_curves", lambda *arguments: None)
    reproduce_paper.main()
    assert (tmp_path / "ser-b4" / "results.csv").read_bytes() == counts


def test_the_benchmark_runs(monkeypatch, capsys):
    sections = [
        "waits",
        "search",
        "costs",
        "kernels",
        "antennas",
        "receivers",
        "link",
        "channels",
        "tracking",
        "decoder",
        "processors",
        "reuse",
        "limits",
        "unscheduled",
        "cores",
        "scaling",
    ]
    monkeypatch.setattr(sys, "argv", ["", "--quick", *sections])
    monkeypatch.setattr(measuring, "YARDSTICK_SIZE", 64)
    monkeypatch.setattr(measuring, "PATIENCE", 0)
    benchmark.main()
    printed = capsys.readouterr().out
    assert printed.count("| --- |\n") == 17
    assert "nan" not in printed
