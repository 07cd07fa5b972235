"""Running a folder again, and pooling, choosing and renaming its curves."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import ncsim
from ncsim.campaign import Experiment, load_experiments, load_results, run
from ncsim.campaign.reporting.tally import Tally
from ncsim.cli import main
from ncsim.support import InputError
from tests.campaign.stand_in import counts, experiment, simulate

MINE = """
import ncsim
from pathlib import Path

Path("imported").touch()


class Mine(ncsim.MMSESIADemapper):
    def call(self, y, no, **told):
        return super().call(y, no * float(Path("factor").read_text()), **told)
"""
RELEASED = sorted(path.parent for path in Path(__file__).parents[1].glob("**/experiment.json"))
SMALL = {"code": "none", "bits": 2, "snr": 0, "max_frames": 2}


@pytest.fixture(autouse=True)
def here(monkeypatch, tmp_path, no_pictures):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", [*sys.path])


def stored(folder, **changes):
    return run(
        experiment(**{"snr": "0,2", "target_errors": 0, "target_ber": 0} | changes), folder, simulate=simulate
    )


def refusal(capsys, *words):
    assert main(list(words)) == 2
    return capsys.readouterr().err


def test_a_folder_runs_again_anywhere_with_its_files_and_with_other_flags():
    np.save("points.npy", ncsim.precoded(ncsim.cube_split(3, 2), 2).points)
    first = ["run", "--constellation", "points.npy", "--code", "none", "--max-frames", "3", "--out", "a"]
    assert main([*first, "--demapper", "genie", "--snr", "0"]) == 0
    assert main([*first, "--demapper", "mmse-sia", "--snr", "1,2"]) == 0
    Path("points.npy").unlink()
    Path("a").rename("moved")
    before = Path("moved/counts.jsonl").read_bytes()
    for _ in range(2):
        assert main(["run", "moved"]) == 0
    assert Path("moved/counts.jsonl").read_bytes() == before
    assert len(load_experiments("moved")) == 2
    assert main(["run", "moved", "--out", "b"]) == 0
    assert counts(load_results("b")) == counts(load_results("moved"))
    assert main(["run", "moved", "--max-frames", "5"]) == 0
    assert pd.read_csv("moved/results.csv").frames.tolist() == [5] * 3
    assert not Path("a").exists()


@pytest.mark.parametrize("folder", RELEASED, ids=lambda folder: f"{folder.parent.name}/{folder.name}")
def test_the_folders_of_releases_give_their_experiments(folder):
    old = [curve.info for curve in load_results(folder).curves]
    if any(info.version(kind) for info in old for kind in info.kinds):
        with pytest.raises(InputError, match=r"--allow-import|from Python"):
            load_experiments(folder)
    else:
        new = [curve.info for each in load_experiments(folder) for curve in each.curves]
        assert {info.demapper for info in old} == {info.demapper for info in new}


def test_a_search_runs_again_and_no_stored_scheduler_is_joined():
    run(Experiment(bits=4, demapper="ep", find="bler=0.1", within=0.5), "a", simulate=simulate)
    manifest = json.loads(Path("a/experiment.json").read_text())
    manifest["runs"][0]["experiment"]["scheduler"] = "nowhere"
    Path("a/experiment.json").write_text(json.dumps(manifest))
    (again,) = load_experiments("a")
    assert (again.find, again.within, again.scheduler, again.out) == ({"bler": 0.1}, 0.5, None, "a")


def test_a_resume_leaves_a_whole_copy_alone_and_mends_a_torn_one():
    ncsim.cube_split(4, 4).save("points.npz")
    asked = Experiment(constellation="points.npz", demapper="ep", snr=0, max_frames=2)
    run(asked, "a", simulate=simulate)
    (copy,) = Path("a/sources").glob("*/points.npz")
    whole, first = copy.read_bytes(), copy.stat()
    run(asked, "a", simulate=simulate)
    assert (copy.stat().st_ino, copy.stat().st_mtime_ns) == (first.st_ino, first.st_mtime_ns)
    for torn in (whole[:10], bytes(len(whole))):
        copy.write_bytes(torn)
        run(asked, "a", simulate=simulate)
        assert copy.read_bytes() == whole


def test_code_in_a_folder_is_kept_to_be_read_and_runs_only_when_allowed(capsys):
    Path("kept_part.py").write_text(MINE)
    Path("factor").write_text("1")
    run(Experiment(demapper="kept_part:Mine", **SMALL), "a")
    assert [path.read_text() for path in Path("a/sources").glob("*/kept_part.py.txt")] == [MINE]
    Path("imported").unlink()
    assert "kept_part:Mine would import code: if you trust it, pass --allow-import" in refusal(
        capsys, "run", "a"
    )
    assert not Path("imported").exists()
    assert main(["run", "a", "--allow-import", "--seed", "1", "--out", "b"]) == 0
    assert load_results("a", "b").pool().to_dataframe().frames.tolist() == [4]

    Path("factor").write_text("30")  # Only the trials show this.
    assert main(["run", "a", "--allow-import", "--seed", "2", "--out", "c"]) == 0
    assert "answers its trials differently in a and c" in refusal(capsys, "report", "a", "c", "--pool")
    Path("kept_part.py").write_text(MINE.replace("no *", "no / 30 *"))
    assert "has changed" in refusal(capsys, "run", "a", "--allow-import")
    assert len([*Path("a/sources").iterdir()]) == 1
    assert main(["run", "a", "--allow-import", "--seed", "3", "--out", "d"]) == 0
    assert "kept_part:Mine has changed" in refusal(capsys, "report", "a", "d", "--pool")
    Path("kept_part.py").unlink()
    assert "cannot find the module 'kept_part'" in refusal(capsys, "run", "a", "--allow-import")


class Own(ncsim.MMSESIADemapper):
    """Its source is in this file."""


def test_what_only_python_can_give_is_not_guessed(capsys):
    points, correlation = ncsim.precoded(ncsim.cube_split(3, 2), 2), ncsim.uncorrelated(2, 2)
    for name, part in {"demapper": Own(points, correlation), "correlation": correlation}.items():
        stored(name, **{name: part, "bits": None, "code": "none"}, users=2)
        assert "got a part from Python" in refusal(capsys, "run", name, "--allow-import")
    assert "Its source is in this file" in next(Path("demapper/sources").glob("*/Own.py.txt")).read_text()


@pytest.mark.parametrize("runs", [[{}], [{"experiment": 3}], [7], [{"experiment": {}, "files": 1}]])
def test_a_damaged_record_and_a_plain_folder_are_named(runs, capsys):
    stored("a")
    manifest = json.loads(Path("a/experiment.json").read_text())
    Path("a/experiment.json").write_text(json.dumps(manifest | {"runs": runs}))
    assert "record of the runs is damaged" in refusal(capsys, "run", "a")
    assert "no result folder" in refusal(capsys, "run", ".")


@given(st.lists(st.integers(0, 9), min_size=2, max_size=30), st.integers(1, 29))
def test_added_tallies_are_the_tally_of_all_their_frames(errors, cut):
    def tally(values):
        values = np.array(values)
        shaped = {
            "user_x": np.outer(values, [1, 2]),
            "bins": values[:, None, None, None] * np.ones((2, 2, 2)),
        }
        return Tally().add({"packet_errors": values} | shaped)

    cut = min(cut, len(errors) - 1)
    assert tally(errors[:cut]) + tally(errors[cut:]) == tally(errors)


def test_pooling_adds_seeds_and_counts_no_frame_twice():
    stored("short", max_frames=100, snr="0,2,4")
    long, other = stored("long", max_frames=300).to_dataframe(), stored("other", seed=1).to_dataframe()
    shutil.copytree("other", "copy")
    assert (
        main(["report", "short", "long", "other", "copy", "other", "--pool", "--limits", "--out", "all"]) == 0
    )
    pooled = pd.read_csv("all/results.csv")
    assert pooled.label.tolist() == ["EP"] * 3 + ["MMSE-SIA"] * 3
    assert pooled.frames.tolist() == [800, 800, 100] * 2
    both = pooled[pooled.snr_db < 4].reset_index()
    assert both.bit_errors.tolist() == (long.bit_errors + other.bit_errors).tolist()
    assert both.bler_high[0] - both.bler_low[0] < 0.85 * (other.bler_high[0] - other.bler_low[0])


def test_a_sweep_of_seeds_pools_and_the_folder_stays_as_it_is():
    stored("a", sweep={"seed": [3, 4], "antennas": [4, 8]})
    before = {path: path.read_bytes() for path in Path("a").iterdir()}
    assert main(["report", "a", "--pool", "--only", "ep"]) == 0
    table = pd.read_csv("results/comparison/results.csv")
    assert {*zip(table.label, table.frames, table.seed, strict=True)} == {
        ("EP, N=4", 1000, "[3,4]"),
        ("EP, N=8", 1000, "[3,4]"),
    }
    assert {path: path.read_bytes() for path in Path("a").iterdir()} == before
    with pytest.raises(InputError, match="all at once"):
        load_results("a").pool().pool()


@pytest.mark.parametrize(
    ("both", "second", "message"),
    [
        ({}, {"antennas": 8}, "antennas is 4 there and 8 here"),
        ({}, {"demapper": "ep(num_iter=3),mmse-sia"}, "demapper is ep there and ep(num_iter=3) here"),
        ({}, {"assume": "noise-db=3"}, "assume.noise-db is unset there and 3"),
        ({}, {"decoder": "compiled"}, "decoder is sionna there and compiled here"),
        ({"fading": "correlated"}, {}, "the seed also draws the users' angles for EP"),
        ({"assume": "fading=correlated"}, {}, "--assume angles=LIST"),
    ],
)
def test_pooling_names_any_other_difference(both, second, message, capsys):
    stored("a", **both)
    stored("b", seed=1, **both | second)
    assert message in refusal(capsys, "report", "a", "b", "--pool")
    assert not Path("results").exists()


def test_given_angles_pool_and_counts_from_before_a_correction_do_not(capsys):
    for seed, folder in enumerate("ab"):
        stored(folder, seed=seed, angles="0,1,2", demapper="ep", code="polar")
    assert load_results("a", "b").pool().to_dataframe().frames.tolist() == [1000] * 2
    manifest = json.loads(Path("a/experiment.json").read_text())
    manifest["curves"][0]["revisions"] = {}
    Path("a/experiment.json").write_text(json.dumps(manifest))
    assert "the revision of the code is unset there" in refusal(capsys, "report", "a", "b", "--pool")


@pytest.mark.parametrize(
    ("words", "labels"),
    [
        (["--only", "ep"], ["EP, B=4", "EP, B=[4,4,8]"]),
        (["--only", "EP*", "--without", "B=4"], ["EP, B=[4,4,8]", "EPAK, B=[4,4,8]"]),
        (["--only", "epak, b=4", "--only", "EP, B=[4,4,8]"], ["EPAK, B=4", "EP, B=[4,4,8]"]),
        (["--only", "B=4", "--rename", "EP=EPAK", "--rename", "EPAK=EP"], ["EPAK, B=4", "EP, B=4"]),
        (["--only", "ep", "--rename", "EP, B=4=Ours, M=16"], ["Ours, M=16", "EP, B=[4,4,8]"]),
    ],
)
def test_curves_are_chosen_and_renamed(words, labels):
    stored("a", demapper="ep,epak", bits=None, code="none", sweep="bits=4,[4,4,8]")
    assert main(["report", "a", "--out", "b", *words]) == 0
    assert pd.read_csv("b/results.csv").label.unique().tolist() == labels


def test_a_new_name_reaches_swept_lines_and_gains():
    stored("a", snr="0:2:8", sweep="antennas=4,8")
    words = ["--rename", r"EP=$\1$", "--at-bler", "0.1", "--reference", r"$\1$, N=4", "--format", "mat"]
    assert main(["report", "a", "--out", "b", *words]) == 0
    lines = scipy.io.loadmat("b/bler_crossings.mat", simplify_cells=True)["curves"]
    assert [line["label"] for line in lines] == [r"$\1$", "MMSE-SIA"]
    assert {*pd.read_csv("b/bler_gains.csv").over} == {r"$\1$, N=4"}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--only", "pocis"], "no curve matches 'pocis': the labels are EP; MMSE-SIA"),
        (["--without", "E"], "no curve matches 'E'"),
        (["--without", "*"], "leave no curve"),
        (["--rename", "EP"], "OLD=NEW"),
        (["--rename", "MMSE=x"], "no curve is named 'MMSE'"),
        (["--rename", "EP="], "the new name of EP must be one line"),
        (["--rename", "EP=MMSE-SIA"], "several curves would be named"),
    ],
)
def test_bad_choices_are_refused(words, message, capsys):
    stored("a")
    assert message in refusal(capsys, "report", "a", *words)
