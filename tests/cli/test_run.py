"""``ncsim run``."""

import functools
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ncsim.link
from ncsim import campaign
from ncsim.campaign import Experiment, load_results
from ncsim.campaign.reporting import plots
from ncsim.campaign.running import runner
from ncsim.cli import COMMANDS, main
from ncsim.support import loading
from tests.campaign.stand_in import counts, simulate, true_crossing

ROOT = Path(__file__).parents[2]
OWN_DEMAPPER = """
import ncsim
import tensorflow as tf

class Matched(ncsim.Demapper):
    def log_posterior(self, y, no, log_prior):
        match = tf.einsum("kmt,btn->bkmn", tf.math.conj(self.points), y)
        return log_prior + tf.reduce_sum(tf.abs(match) ** 2, -1)
"""


@pytest.fixture
def stand_in(monkeypatch, tmp_path, no_pictures):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(campaign, "run", functools.partial(runner.run, simulate=simulate), raising=False)


@pytest.mark.usefixtures("stand_in")
def test_repeated_runs_need_no_folder(capsys):
    assert main(["run", "--snr", "-2:2:2"]) == 0
    assert main(["run", "--snr", "4", "--demapper", "genie"]) == 0
    (folder,) = Path("results").iterdir()
    assert str(folder) in capsys.readouterr().out
    assert set(pd.read_csv(folder / "results.csv").demapper) == {"ep", "epak", "mmse-sia", "pocis", "genie"}
    assert {"ber.png", "ber.pdf"} <= {path.name for path in folder.iterdir()}
    assert main(["run", "--snr", "4", "--antennas", "8"]) == 0
    assert len(list(Path("results").iterdir())) == 2


@pytest.mark.usefixtures("stand_in")
def test_flags_override_the_file(capsys):
    Path("e.toml").write_text(
        'snr = [1]\nmax-frames = 9\nlabel = "[/x] :smile:"\nout = "a"\nsweep.seed = [1, 2]'
    )
    flags = ["--ebno", "3", "--seed", "4", "--demapper", "ep(num_iter=2,damping=1)", "--sweep", "bits=4,5"]
    assert main(["run", "e.toml", *flags]) == 0
    rows = pd.read_csv("a/results.csv")
    assert rows[["ebno_db", "seed", "frames", "user_bits"]].values.tolist() == [[3, 4, 9, 4], [3, 4, 9, 5]]
    assert set(rows.demapper) == {"ep(damping=1.0, num_iter=2)"}
    assert capsys.readouterr().out.count("[/x] :smile:, B=4") == 2


@pytest.mark.usefixtures("stand_in")
def test_repeated_lists_add_up():
    flags = [
        "--snr",
        "0",
        "--snr=0,5; 1,5",
        "--snr",
        "4:2:6",
        "--demapper",
        "ep",
        "--demapper",
        "genie,pocis",
    ]
    assert (
        main(["run", *flags, "--max-frames", "1", "--max-frames", "1", "--target-ber", "0", "--out", "a"])
        == 0
    )
    rows = pd.read_csv("a/results.csv")
    assert (set(rows.snr_db), set(rows.demapper)) == ({0, 0.5, 1.5, 4, 6}, {"ep", "genie", "pocis"})


@pytest.mark.usefixtures("stand_in")
def test_a_script_may_append_overrides(capsys):
    words = "run --antennas 8 --out a --snr 0 --seed 1 --antennas=2 --out b --seed 1 --antennas 8"
    assert main(words.split()) == 0
    assert set(pd.read_csv("b/results.csv").antennas) == {8}
    assert capsys.readouterr().err.splitlines()[:2] == [
        "notice: --antennas is given as 8 and as 2 and as 8: only the last counts",
        "notice: --out is given as a and as b: only the last counts",
    ]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run --demapper ep(num_iter=2,num-iter=3)", "the option num_iter is given twice"),
        ("report a --at-ber 1e-2 --at-ber 1e-3", "--at-ber is given as 1e-2 and as 1e-3"),
        ("design --snr 0 --snr 400", "--snr is given as 0 and as 400"),
        ("detect y.npy --demapper ep --demapper pocis", "--demapper is given as ep and as pocis"),
        ("run --snr 0:20:2", "gives only 0. For steps of 2 up to 20, write 0:2:20"),
        ("run --ebno -10:10:3", "gives only -10, 0. For steps of 3 up to 10, write -10:3:10"),
        ("run --snr -10:0:2", "write -10:2:0"),
        ("run --snr 5:20:2", "write 5:2:20"),
        ("run --sweep antennas=2:16:2", "write 2:2:16"),
        ("run --sweep N=2,4", "For N, write antennas"),
        ("run --sweep K=2,4", "For K, write users"),
        ("run --sweep T=5,6", "For T, write coherence-time"),
        ("run --sweep B=2,4", "For B, write bits"),
    ],
)
def test_no_value_is_dropped_without_a_word(words, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(words.split()) == 2
    assert message in capsys.readouterr().err


def test_a_range_that_makes_sense_in_both_orders_is_taken_as_written():
    with pytest.warns(UserWarning, match="write -8:2:10"):
        assert Experiment(snr="-8:10:2").snr == (-8, 2)
    assert Experiment(snr="0:2:7").snr == (0, 2, 4, 6)
    assert Experiment(snr="-5:3:2").snr == (-5, -2, 1)


@pytest.fixture
def ending(stand_in, capsys, monkeypatch):
    """Return the lines with which a run ends, on a terminal or in a pipe."""

    def ending(words, terminal=True):
        monkeypatch.setattr(sys.stdout, "isatty", lambda: terminal)
        assert main(["run", "--bits", "4", "--demapper", "mmse-sia,ep", "--out", "out", *words.split()]) == 0
        text = re.sub(r"\x1b\[[\d;?]*[a-zA-Z]", "", capsys.readouterr().out)
        return " ".join(text.split())

    return ending


def test_a_run_ends_with_the_snrs_and_the_gain(ending):
    words = "--snr 0:1:9 --max-frames 20000 --target-errors 400"
    text = ending(words)
    number = r"([\d.]+) \(([\d.]+) to ([\d.]+)\)"
    found = np.reshape(
        re.search(rf"At BER 0.001 .* EP {number} MMSE-SIA {number} {number}", text).groups(), (3, 3)
    )
    for (value, low, high), truth in zip(
        found.astype(float), (true_crossing("ep", 1e-3), true_crossing("mmse-sia", 1e-3), 3), strict=True
    ):
        assert low < value < high < low + 0.6
        assert abs(value - truth) < high - low
    assert "packet errors BER" not in text
    piped, both = ending(words, terminal=False), ending(f"{words} --table")
    assert "At BER" not in piped
    assert piped.count("MMSE-SIA") == both.count("MMSE-SIA") - 1 == 10


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("--snr 0:1:5 --max-frames 20000 --target-errors 400", "so they are compared at 0.005. At BER 0.005"),
        ("--snr 0:1:9 --max-frames 50", "raise --max-frames, or add SNRs. At BER"),
        ("--snr 3", "MMSE-SIA 3 "),
        ("--snr 3 --target-bler 0.01", "BER 95% interval BLER SER"),
        ("--snr 0:1:9 --max-frames 2000 --target-bler 0.02", "At BLER 0.02 (95% intervals)"),
        ("--snr -9,-8", "MMSE-SIA -9 "),
    ],
)
def test_a_run_that_does_not_reach_the_usual_level_ends_with_what_it_has(ending, words, said):
    assert said in ending(words)


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_the_help_has_examples_and_no_type_after_a_switch(command, capsys):
    assert main([*command.split(), "--help"]) == 0
    text = capsys.readouterr().out
    assert "bool" not in text.lower()
    assert not command or f"ncsim {command} " in text.partition("Examples:")[2]


def test_every_setting_is_a_flag(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    assert main(["run", "--help"]) == 0
    text = capsys.readouterr().out
    missing = {name for name in Experiment.model_fields if f"--{name.replace('_', '-')} " not in text}
    assert missing == {"curve", "link"}


def test_help_refusals_reports_and_finished_runs_load_neither_tensorflow_nor_dask(tmp_path):
    data = ROOT / "tests" / "campaign" / "data"
    script = f"""
import json, shutil, sys
from ncsim.cli import main
shutil.copytree({str(data / "folder-v1")!r}, "old")
commands = [
    ["--help"], ["report", "old", "--at-ber", "1e-2"],
    ["run", {str(data / "experiment-v1.toml")!r}, "--out", "old"],
    ["run", "--out", "old"], ["run", "--users", "6"], ["run", "--demapper", "exact", "--bits", "9"],
    ["run", "--demapper", "nowhere:X"], ["run", "missing.toml"], ["run", "--constellation", "missing.npy"],
    ["design", "--snr", "0", "--start", "pilot,missing.npz"],
]
statuses = [main(words) for words in commands]
print(json.dumps([statuses, sorted({{"tensorflow", "distributed"}} & set(sys.modules))]))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert json.loads(done.stdout.splitlines()[-1]) == [[0, 0, 0, 2, 2, 2, 2, 2, 2, 2], []]
    assert [line[:7] for line in done.stderr.splitlines()] == ["error: "] * 7
    assert not (tmp_path / "results").exists()


def test_the_real_link_survives_kill_9_and_ctrl_c_quietly(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    Path("matched_filter.py").write_text(OWN_DEMAPPER)
    words = ["run", "--bits", "3", "--code", "none", "--demapper", "mmse-sia,matched_filter:Matched"]
    words += ["--snr", "0:0.5:6", "--max-frames", "64", "--target-errors", "160", "--out", "out"]
    env = {
        name: value
        for name, value in os.environ.items()
        if name not in ("TF_CPP_MIN_LOG_LEVEL", "KERAS_BACKEND")
    }
    env["KERAS_HOME"] = str(tmp_path)
    Path("keras.json").write_text('{"backend": "jax"}')  # As another project may leave it.
    points = 0
    for number, status in ((signal.SIGKILL, -signal.SIGKILL), (signal.SIGINT, 130)):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen([sys.executable, "-m", "ncsim", *words], env=env, **pipes) as process:
            lines = [process.stdout.readline() for _ in range(4)]
            process.send_signal(number)
            errors = re.sub("Compiling the .*\n", "", process.communicate()[1])
        assert (process.returncode, errors) == (status, ""), lines
        points += 3
        assert points <= len(load_results("out").to_dataframe()) < 26
    assert len(pd.read_csv("out/results.csv")) >= points
    assert Path("out/ber.png").read_bytes().startswith(b"\x89PNG")

    monkeypatch.setattr(plots, "render", lambda ax, kind: b"")
    assert main(words) == main([*words[:-1], "unbroken"]) == 0
    assert counts(load_results("out")) == counts(load_results("unbroken"))


@pytest.mark.parametrize("chosen", [None, "jax"])
def test_the_back_end_is_set_for_the_import_of_keras_alone(chosen, monkeypatch):
    loading.import_tensorflow()
    seen, name = [], "keras.src.backend.config"
    config = sys.modules[name]

    def load(*arguments):
        seen.append(os.environ["KERAS_BACKEND"])
        sys.modules[name] = config

    monkeypatch.setattr(os, "environ", {"KERAS_BACKEND": chosen} if chosen else {})
    with monkeypatch.context() as meanwhile:
        meanwhile.delitem(sys.modules, name)
        meanwhile.setattr("builtins.__import__", load)
        loading.import_keras()
    assert (seen, os.environ.get("KERAS_BACKEND")) == (["tensorflow"], chosen)


def test_another_back_end_that_is_loaded_already_is_refused(monkeypatch):
    loading.import_tensorflow()
    monkeypatch.setattr("keras.src.backend.config._BACKEND", "torch")
    for use in (loading.import_tensorflow, lambda: ncsim.__getattr__("Mapper"), lambda: ncsim.link.Link):
        with pytest.raises(ncsim.InputError, match=r"back end torch.*KERAS_BACKEND=tensorflow"):
            use()


def test_the_quiet_import_passes_on_what_is_not_routine(capfd):
    with loading._filtered_stderr():
        os.write(
            2, b"I0000 00:00:1.5 7 port.cc:153] oneDNN custom operations are on.\nlibfoo.so is missing\n"
        )
    assert capfd.readouterr().err == "libfoo.so is missing\n"
