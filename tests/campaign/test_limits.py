"""The limits in reports."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io

import ncsim
from ncsim import InputError, limits
from ncsim.campaign import Experiment, load_experiment, load_results, run
from ncsim.campaign.reporting import figures, loads
from ncsim.cli import main
from tests.campaign.stand_in import simulate

pytestmark = pytest.mark.usefixtures("no_pictures")

# 33 blocks, so 16 in each of two turns.
LOAD = {"users": 2, "coherence_time": 3, "antennas": 1, "bits": 4, "info_bits": 40, "demapper": "ep"}
BUDGET = {"snr": "0:2:8", "max_frames": 2000, "target_errors": 200}


@pytest.fixture(autouse=True)
def folder(monkeypatch, tmp_path):
    """Few draws are enough here, since all that is compared has the same."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(limits, "_SAMPLES", 256)
    yield
    loads._sphere.cache_clear(), loads._limits.cache_clear()


def results(out=None, **changes):
    return run(Experiment(**LOAD | BUDGET | changes), out, simulate=simulate)


def test_a_report_gives_each_curves_distance_to_each_limit_in_every_format(capsys):
    gains = [1, 0.25]
    found = (
        results("a", demapper="ep,mmse-sia", gains=gains).crossings(0.01, "bler", "ebno").set_index("label")
    )
    assert (
        main(["report", "a", "--limits", "--at-bler", "0.01", "--axis", "ebno", "--format", "tex,mat"]) == 0
    )
    rows, text = pd.read_csv("a/bler_limits.csv"), capsys.readouterr().out
    assert list(rows.distance_db + rows.ebno_db) == pytest.approx(list(found.ebno_db[rows.label]))
    assert list(rows.high + rows.ebno_db) == pytest.approx(list(found.high[rows.label]))
    turns, converse, capacity = rows.ebno_db[:3] - 10 * np.log10(3 * 33 / 40)
    for bound, snr, blocks in ((0, turns + 10 * np.log10(33 / 16), 16), (1, converse, 33)):
        each = [limits.sphere(snr, 3, [[gain]], blocks, 40)[bound] for gain in gains]
        assert np.mean(each) == pytest.approx(0.01, rel=0.04)
    assert capacity == pytest.approx(limits.known_channel(ncsim.uncorrelated(2, 1, gains), 80 / 99))
    labels = [curve[0].item() for curve in scipy.io.loadmat("a/bler.mat")["curves"][0]]
    assert labels == ["EP", "MMSE-SIA", *rows.limit[:3]]
    assert ("in turns" in labels[2], "equal energy" in labels[3], "no bound" in labels[4]) == (True,) * 3
    assert all(f"{row.distance_db:.2f}" in text and row.limit in text for row in rows.itertuples())
    assert "Achievable" in Path("a/bler.tex").read_text()
    assert "Achievable" not in Path("a/ber.tex").read_text()


def test_each_load_has_its_own_limits_also_over_a_swept_number():
    swept = results(sweep={"gains": "1,10"})
    lines = figures.chart(swept, "bler", "snr", limits=True).lines[2:]
    assert [line.label.rpartition("(")[2] for line in lines[::3]] == [f"load of {x})" for x in swept.labels]
    assert lines[0].x - lines[3].x == pytest.approx(10)
    needed = figures.chart(swept, "bler", "gains", 0.01, limits=True).lines[1:]
    assert np.ravel([line.y for line in needed], "F") == pytest.approx(list(swept.distances().snr_db))
    with pytest.warns(UserWarning, match="add --at-bler"):
        assert (
            len(figures.chart(swept, "bler", "gains", limits=True).lines)
            == swept.to_dataframe().snr_db.nunique()
        )


def test_the_users_matrices_are_stored_for_the_limits_and_drawn_angles_are_drawn_again():
    drawn = Experiment(**LOAD | {"antennas": 2, "users": 1}, fading="correlated", seed=5)
    results("a", antennas=2, users=1, correlation=drawn.curves[0].job.correlations[0])
    again = results(antennas=2, users=1, fading="correlated", seed=5).distances().snr_db
    assert list(load_results("a").distances().snr_db) == pytest.approx(list(again), abs=0.005)
    manifest = json.loads(Path("a/experiment.json").read_text())
    del manifest["curves"][0]["matrices"]  # As earlier releases wrote it.
    Path("a/experiment.json").write_text(json.dumps(manifest))
    with pytest.raises(InputError, match="they need the matrices"):
        load_results("a").distances()


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"channel": "tdl-a"}, "not for tdl-a"), ({"fading": "correlated", "draws": 2}, "draws of the angles")],
)
def test_limits_that_do_not_describe_the_channel_are_refused_by_name_and_never_drawn(
    changes, message, capsys
):
    results("a", **changes), results("b")
    assert main(["report", "a", "--limits", "--out", "c"]) == 2
    assert message in capsys.readouterr().err
    assert not Path("c").exists()
    both = load_results("a", "b")
    with pytest.warns(UserWarning, match=message):
        assert set(both.distances().label) == {both.labels[1]}
    assert len(figures.chart(both, "bler", None, limits=True).lines) == 2 + 3


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--at gmi", "METRIC=X"),
        ("--at gmi=1", "did not measure gmi"),
        ("--at bler=high", "finite number"),
        ("--at bler=0.1 --at-bler 0.2", "two levels"),
        ("--at blr=0.1", "Did you mean 'bler'"),
    ],
)
def test_a_faulty_level_is_refused(words, message, capsys):
    results("a", max_frames=5)
    assert main(["report", "a", *words.split()]) == 2
    assert message in capsys.readouterr().err


def test_limits_stand_only_beside_the_packet_error_rates_of_all_users():
    found = results()
    for refused in (lambda: found.plot("ber", limits=True), lambda: found.distances(1e-3, "ber")):
        with pytest.raises(InputError, match="packet error rate"):
            refused()
    assert len(found.plot(limits=True).get_legend().get_texts()) >= 4


def test_the_best_link_carries_the_papers_load_and_is_the_notebooks_last_step():
    root, scope = Path(__file__).parents[2], {"np": np, "POINTS": 1, "PACKETS": 4, "REUSE": 1}
    (best,) = (curve.info for curve in load_experiment(root / "docs/best-link.toml").curves)
    sizes = [best.scenario[name] for name in ("antennas", "coherence_time", "fading")]
    assert (*sizes, best.packet_bits, best.axis) == (4, 7, "uncorrelated", (1008,), "ebno")
    assert best.code_rate >= 1.51
    cells = [
        "".join(cell["source"])
        for cell in json.loads((root / "notebooks/8-limits.ipynb").read_text())["cells"]
    ]
    exec(next(cell for cell in cells if "STEPS = " in cell).partition("\nsteps =")[0], scope)
    steps = [curve.info for curve in Experiment(curve=scope["curves"]).curves]
    assert steps[-1].key == best.key
    assert [info.code_rate for info in steps] == pytest.approx([best.code_rate] * 6)
