"""``ncsim report``."""

from pathlib import Path

import pandas as pd
import pytest
import scipy.io

from ncsim.campaign import run
from ncsim.cli import main
from tests.campaign.stand_in import experiment, simulate


@pytest.fixture(autouse=True)
def folders(monkeypatch, tmp_path, no_pictures):
    monkeypatch.chdir(tmp_path)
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


def test_the_table_has_the_rate_that_was_asked_about(capsys):
    for words in ([], ["--at-bler", "0.01"]):
        assert main(["report", "a", *words]) == 0
        assert (f"{pd.read_csv('a/results.csv').bler[0]:.2e}" in capsys.readouterr().out) == bool(words)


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


@pytest.mark.parametrize(
    ("words", "text", "message"),
    [
        (["--format", "eps"], "", "choose from png, pdf, svg, tex, mat"),
        (["--width", "0.5"], "", "from 6 to 50"),
        (["--ylim", "0,1"], "", "both above 0"),
        (["--ylim", "1,1e-5"], "", "such as 1e-5,1"),
        (["--ylim", "1e-5"], "", "the bottom and the top"),
        (["--ylim", "low,1"], "", "must be a finite number"),
        (["--axis", "snr,ebno"], "", "one of each"),
        (["--overlay", "their.csv"], "", "Did you mean 'theirs.csv'"),
        (["--overlay", "theirs.csv"], "SNR,BER\n0,12.5", "has 12.5, which is no bit error rate"),
        (["--overlay", "theirs.csv"], "SNR,log10 BER\n0,-2", "take no logarithms"),
        (["--overlay", "theirs.csv"], "SNR,GMI\n0,1.5", "gives gmi, which these runs did not measure"),
        (["--overlay", "theirs.csv"], "Eb/N0,BER\n0,0.1", "take the axis ebno"),
    ],
)
def test_a_refused_figure_writes_nothing(capsys, words, text, message):
    Path("theirs.csv").write_text(text)
    assert main(["report", "a", "--out", "figure", *words]) == 2
    assert message in capsys.readouterr().err
    assert not Path("figure").exists()


@pytest.mark.parametrize("command", ["report a", "run --bits 4 --demapper ep --snr 0 --out a"])
def test_a_read_only_folder_is_named(capsys, monkeypatch, command):
    def open_file(path, mode="r", *arguments, opened=Path.open, **keywords):
        if "w" in mode:  # Permissions would not hold for root.
            raise PermissionError(13, "Permission denied", str(path))
        return opened(path, mode, *arguments, **keywords)

    monkeypatch.setattr(Path, "open", open_file)
    assert main(command.split()) == 1
    assert capsys.readouterr().err.endswith(" in a (Permission denied): take another --out\n")


def test_the_flags_reach_the_figures(capsys):
    Path("one.csv").write_text("SNR,Theirs\n0,0.1\n1,0.01")
    Path("two.csv").write_text("SNR,SER of ML\n0,0.1")
    words = (
        "a --format tex --format mat --overlay one.csv --overlay two.csv --no-bands --width 7 --out figure"
    )
    assert main(["report", *words.split()]) == 0
    assert "one.csv names no rate, so it is drawn as BER" in capsys.readouterr().err
    assert {path.suffix for path in Path("figure").iterdir()} == {".csv", ".tex", ".mat"}
    texts = [Path("figure", f"{metric}.tex").read_text() for metric in ("ber", "ser", "goodput")]
    assert [("{Theirs}" in text, "{ML}" in text) for text in texts] == [(1, 0), (0, 1), (0, 0)]
    assert all("width=7.00cm" in text and "opacity=0.18" not in text for text in texts)


def test_ylim_sets_the_axes_of_the_error_rates():
    assert main(["report", "a", "--ylim", "1e-7,0.5", "--format", "tex,mat", "--per-user"]) == 0
    for stem in ("ber", "bler", "ser", "ber_users", "goodput"):
        limits = scipy.io.loadmat(f"a/{stem}.mat")["y_limits"].ravel().tolist()
        in_tex = "ymin=1e-07, ymax=0.5," in Path(f"a/{stem}.tex").read_text()
        assert (limits == [1e-7, 0.5]) == in_tex == (stem != "goodput")


def test_a_rate_that_was_not_measured_is_left_out_with_a_notice(capsys):
    Path("theirs.csv").write_text("SNR,BER,GMI\n0,0.1,1.5")
    assert main(["report", "a", "--overlay", "theirs.csv"]) == 0
    assert "a part of theirs.csv is left out: it gives gmi" in capsys.readouterr().err


def test_a_rough_crossing_is_marked_wherever_it_is_shown(capsys):
    run(experiment(demapper="ep", snr="-30,28", sweep="antennas=4,8"), "rough", simulate=simulate)
    assert main(["report", "rough", "--axis", "antennas", "--at-ber", "0.03", "--format", "tex"]) == 0
    text, note = capsys.readouterr().out, "a rough value between -30 and 28 dB"
    assert (text.count(note), text.count("see its curves' notes")) == (2, 1)
    assert pd.read_csv("rough/ber_gains.csv").note.item().count(note) == 2
    snr = pd.read_csv("rough/ber_crossings.csv").snr_db[1]
    assert snr < 0
    assert f"8 {snr:.6g}\n}};\n\\addlegendentry{{has a note" in Path("rough/ber_crossings.tex").read_text()


def test_crossings_are_drawn_over_a_sweep():
    run(experiment(demapper="ep", sweep="antennas=4,8"), "swept", simulate=simulate)
    assert main(["report", "swept", "--axis", "antennas", "--at-ber", "0.01", "--format", "tex"]) == 0
    rows = pd.read_csv("swept/ber_crossings.csv")
    text = Path("swept/ber_crossings.tex").read_text()
    assert "SNR needed for a BER of 0.01" in text
    assert all(f"\n{row.antennas} {row.snr_db:.6g} {row.low:.6g} " in text for row in rows.itertuples())
