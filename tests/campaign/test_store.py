"""Crashes, full disks, other writers and other experiments."""

import errno
import json
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import ncsim
from ncsim.campaign import load_experiment, load_results, run
from ncsim.campaign.reporting.compatibility import default_folder
from ncsim.campaign.reporting.store import writing
from ncsim.catalog import demappers as catalog
from ncsim.support import checks
from ncsim.support.checks import InputError
from tests.campaign.stand_in import Recorder, counts, experiment, simulate

pytestmark = pytest.mark.usefixtures("no_pictures")
ROOT, DATA = Path(__file__).parents[2], Path(__file__).parent / "data"
LONG = {"max_frames": 1500, "target_ber": 0}
CHILD = f"""
import sys
from ncsim.campaign import run
from tests.campaign.stand_in import experiment, slowly
if len(sys.argv) > 2:
    import resource
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[2]),) * 2)
run(experiment(**{LONG}), sys.argv[1], simulate=slowly, unit_seconds=0, progress=lambda e: print(flush=True))
"""


def child(*args, **kwargs):
    command = [sys.executable, "-B", "-c", CHILD, *map(str, args)]
    return subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, **kwargs)


def frames_in(folder):
    return load_results(folder).to_dataframe().frames.sum()


def assert_resumes(folder):
    resumed = run(experiment(**LONG), folder, simulate=simulate)
    assert (
        counts(resumed) == counts(load_results(folder)) == counts(run(experiment(**LONG), simulate=simulate))
    )


def test_kill_9_at_several_moments_loses_only_the_unit_in_flight(tmp_path):
    kept = 0
    for units, pause in ((1, 0), (20, 0.004), (45, 0.0101)):
        with child(tmp_path) as process:
            for _ in range(units):
                assert process.stdout.readline()
            if units == 20:
                with pytest.raises(InputError, match="another run is writing"):
                    run(experiment(**LONG), tmp_path, simulate=simulate)
            time.sleep(pause)
            process.kill()
        assert process.returncode == -signal.SIGKILL
        # Every reported unit has 8 frames, except the last one of each of the 10 points.
        assert frames_in(tmp_path) - kept >= max(8 * units - 70, units)
        kept = frames_in(tmp_path)
    assert_resumes(tmp_path)


def test_a_full_disk_stops_the_run_and_keeps_what_was_reported(tmp_path):
    with child(tmp_path, 6000, stderr=subprocess.PIPE) as process:
        reported, errors = process.communicate()
    assert b"File too large" in errors
    journal = (tmp_path / "counts.jsonl").read_bytes()
    assert len(journal) == 6000
    assert journal.count(b"\n") == len(reported) > 10
    assert not list(tmp_path.glob("*.tmp"))
    assert_resumes(tmp_path)


@pytest.mark.parametrize("cut", [1, 2, 40, 150])
def test_a_torn_last_record_is_redone(tmp_path, cut):
    run(experiment(**LONG), tmp_path, simulate=simulate, unit_seconds=0.05)
    whole, journal = frames_in(tmp_path), tmp_path / "counts.jsonl"
    journal.write_bytes(journal.read_bytes()[:-cut])
    assert whole - 48 <= frames_in(tmp_path) <= whole - (cut > 1)
    assert_resumes(tmp_path)


def test_a_damaged_record_is_noticed_and_not_counted(tmp_path):
    run(experiment(**LONG), tmp_path, simulate=simulate)
    journal = tmp_path / "counts.jsonl"
    journal.write_bytes(journal.read_bytes().replace(b'"frames": 1500', b'"frames": 1600', 1))
    with pytest.warns(UserWarning, match="damaged line"):
        assert_resumes(tmp_path)


def test_a_second_writer_in_the_same_process_is_refused(tmp_path):
    with writing(tmp_path), pytest.raises(InputError, match="another run is writing"):
        run(experiment(), tmp_path, simulate=simulate)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"antennas": 8}, "antennas is 4 there and 8 here"),
        ({"seed": 1, "bits": 5}, "bits is 4 there and 5 here; seed is 0 there and 1 here"),
        ({"gains": "1,1,2"}, r"gains is 1.0 there and \[1.0,1.0,2.0\] here"),
        ({"metrics": "gmi"}, "metrics is"),
    ],
)
def test_another_experiment_is_refused_by_name_and_changes_nothing(tmp_path, change, message):
    run(experiment(), tmp_path, simulate=simulate)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match=message):
        run(experiment(**change), tmp_path, simulate=simulate)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_the_same_experiment_spelled_otherwise_resumes(tmp_path):
    run(experiment(), tmp_path, simulate=simulate)
    spelled, recorder = experiment(demapper="EP(num_iter=6), MMSE_SIA", bits="4,4,4", gains=1), Recorder()
    run(spelled, tmp_path, simulate=recorder)
    assert not recorder.units


def test_a_new_option_of_a_demapper_resumes_and_a_new_default_does_not(tmp_path, monkeypatch):
    run(experiment(), tmp_path, simulate=simulate)
    entry, recorder = catalog.DEMAPPERS["ep"], Recorder()
    options = {**entry.options, "novel": catalog.Option(1, checks.integer)}
    monkeypatch.setitem(catalog.DEMAPPERS, "ep", replace(entry, options=options))
    run(experiment(), tmp_path, simulate=recorder)
    assert not recorder.units
    options["novel"] = catalog.Option(2, checks.integer)
    with pytest.raises(InputError, match="ep's default novel is 1 there and 2 here"):
        run(experiment(), tmp_path, simulate=simulate)


def test_changed_files_are_another_experiment_and_missing_ones_still_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    points, module = ncsim.cube_split(4, 4).points[0], Path("my_own_detector.py")
    np.save("base.npy", points)
    module.write_text("from tests.custom import SingleUserDemapper as Mine")
    own = {"constellation": "base.npy", "demapper": "ep,my_own_detector:Mine"}
    first = run(experiment(**own), "out", simulate=simulate)
    folder = default_folder([curve.info for curve in experiment(**own).curves])

    module.write_text("from ncsim import POCISDemapper as Mine")
    assert default_folder([curve.info for curve in experiment(**own).curves]) != folder
    with pytest.raises(InputError, match="my_own_detector:Mine has changed"):
        run(experiment(**own), "out", simulate=simulate)
    np.save("base.npy", points[::-1])
    with pytest.raises(InputError, match="the contents of the constellation differ"):
        run(experiment(**own), "out", simulate=simulate)
    module.unlink()
    Path("base.npy").unlink()
    assert counts(load_results("out")) == counts(first)


def test_the_default_folder_follows_the_scenario_and_not_the_budget():
    def folder(**changes):
        return default_folder([curve.info for curve in experiment(**changes).curves])

    assert folder() == folder(demapper="pocis", max_frames=7, snr=3) != folder(seed=1)


def test_folders_that_are_not_ours_are_left_alone(tmp_path):
    (tmp_path / "results.csv").write_text("precious")
    for out in (tmp_path, tmp_path / "results.csv"):
        with pytest.raises(InputError, match="another --out"):
            run(experiment(), out, simulate=simulate)
    assert (tmp_path / "results.csv").read_text() == "precious"


def test_the_manifest_has_versions_and_a_newer_or_broken_one_is_refused(tmp_path):
    run(experiment(seed=5), tmp_path, simulate=simulate)
    path = tmp_path / "experiment.json"
    manifest = json.loads(path.read_text())
    assert manifest["runs"][0]["experiment"]["seed"] == 5
    assert manifest["runs"][0]["versions"]["numpy"] == np.__version__
    for text, message in (
        (json.dumps(manifest | {"version": 2}), "version 2"),
        ("{", "damaged"),
        ("[]", "damaged"),
    ):
        path.write_text(text)
        with pytest.raises(InputError, match=message):
            load_results(tmp_path)


def test_version_1_files_still_open_and_resume(tmp_path):
    folder = shutil.copytree(DATA / "folder-v1", tmp_path / "folder")
    asked, recorder = load_experiment(DATA / "experiment-v1.toml"), Recorder()
    stored = load_results(folder)
    assert counts(stored) == counts(run(asked, simulate=simulate))
    assert counts(run(asked, folder, simulate=recorder)) == counts(stored)
    assert not recorder.units


def test_a_file_system_without_locks_is_named(tmp_path, monkeypatch):
    def no_locks(*args):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", no_locks)
    with pytest.raises(InputError, match=f"{tmp_path} has no locks.*--out on a local disk"):
        run(experiment(), tmp_path, simulate=simulate)
