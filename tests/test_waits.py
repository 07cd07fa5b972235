"""Work that will take long says so before it starts. No test here waits, or times anything."""

import itertools
import subprocess
import sys
import threading
import types

import numpy as np
import pytest

import ncsim
from ncsim.campaign import Experiment, run
from ncsim.support import notices


class ToldError(BaseException):
    pass


def first_estimate(work):
    """Return what the work says of its wait, and stop it there; or ``None`` if it ends without a word."""

    def listen(text):
        if "will take" in text:
            raise ToldError(text)

    try:
        with notices.listening(listen):
            work()
    except ToldError as told:
        return str(told)
    return None


def of_run(**settings):
    stop = threading.Event()
    stop.set()
    return first_estimate(lambda: run(Experiment(snr=0, **settings), stop=stop))


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setattr("ncsim.support.threads._num_threads", 2)


@pytest.fixture
def ticking(monkeypatch):
    """Let every reading of the clock be a second later, in one module."""

    def install(module, name):
        clock = types.SimpleNamespace(**{name: itertools.count().__next__})
        monkeypatch.setattr(f"{module}.time", clock)

    return install


@pytest.mark.parametrize(
    ("seconds", "text"),
    [
        (29, None),
        (47, "50 seconds"),
        (119, "100 seconds"),
        (200, "3 minutes"),
        (9e4, "20 hours"),
        (9e7, "1,000 days"),
    ],
)
def test_an_estimate_has_one_digit(seconds, text):
    assert first_estimate(lambda: notices.expect("It", seconds)) == (text and f"It will take roughly {text}")


def test_python_hears_of_a_long_wait_without_a_terminal(capsys):
    notices.announce("Compiling")
    notices.expect("It", 600)
    assert capsys.readouterr().err == "ncsim: It will take roughly 10 minutes\n"


def test_the_command_tells_a_pipe_before_tensorflow_loads(tmp_path):
    script = (
        "import sys; sys.modules['tensorflow'] = None; from ncsim.cli import main; "
        "main('run --demapper exact --fading correlated --antennas 8'.split())"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.stderr.startswith("Exact: each result, of 1 frame, will take roughly ")


@pytest.mark.parametrize(
    "settings",
    [
        {"demapper": "exact", "fading": "correlated"},
        {"demapper": "exact", "reuse": 2},
        {"demapper": "ep", "metrics": "tv", "fading": "correlated"},
        {"demapper": "epak", "fading": "correlated", "antennas": 64},
        {"demapper": "ep", "fading": "correlated", "antennas": 16, "backend": "tensorflow"},
        {"demapper": "ep(num_iter=1000)", "passes": 4},
        {"demapper": "exact", "draws": 32, "fading": "correlated", "bits": 7},
    ],
    ids=str,
)
def test_a_slow_run_says_so(settings):
    assert "each result" in of_run(**settings)


def test_the_usual_runs_say_nothing():
    assert of_run(demapper="ep,epak,mmse-sia,pocis,genie,ep-list,exact", antennas=256) is None
    assert of_run(demapper="ep,ep-track,mmse-sia", channel="tdl-c", passes=4) is None


def test_a_part_of_ones_own_is_timed_in_its_trials(ticking):
    class Own(ncsim.Demapper):
        def log_posterior(self, y, no, log_prior):
            return log_prior

    assert of_run(demapper=Own, code="none", bits=4) is None
    ticking("ncsim.campaign.running.witness", "perf_counter")
    # 64 frames of 100 blocks are 200 trials of 32.
    assert (
        of_run(demapper=Own, code="none", bits=4)
        == "Own: its trials and its first result will take roughly 3 minutes"
    )


def test_the_pace_of_the_first_seconds_gives_one_estimate(ticking):
    ticking("ncsim.support.notices", "monotonic")
    said, advance = [], notices.pace("Dealing", 1200)
    with notices.listening(said.append):
        for _ in range(50):
            advance(2)
    assert said == ["Dealing will take roughly 10 minutes"]


def test_many_deals_say_so(ticking):
    points, correlation = ncsim.precoded(ncsim.cube_split(2, 2), 2), ncsim.uncorrelated(2, 2)
    parts = ncsim.RayleighBlockFading(correlation), ncsim.MMSESIADemapper(points, correlation)
    link = ncsim.Link(ncsim.Mapper(points), *parts, ncsim.TurboCode(40, decoder="compiled"))
    ticking("ncsim.support.notices", "monotonic")
    assert "100000 times" in first_estimate(lambda: ncsim.reuse_blocks(link, 1, 0, 100_000))


def test_designs_packings_and_files_say_so(tmp_path):
    assert "in 6800 steps" in first_estimate(lambda: ncsim.design(snr=2))
    assert "minutes" in first_estimate(lambda: ncsim.design(snr=2, steps=1, demapper="exact"))
    assert "minutes" in first_estimate(lambda: ncsim.design(snr=9, objective="union-bound", steps=10**5))
    assert "Packing 2048 points" in first_estimate(lambda: ncsim.optimized(4, 11))
    np.save(tmp_path / "y.npy", np.ones((500, 6, 4), complex))
    system = ncsim.precoded(ncsim.cube_split(4, 8), 3), ncsim.local_scattering(4, [0, 1, 2])
    told = first_estimate(lambda: ncsim.detect_file(tmp_path / "y.npy", *system, no=1, demapper="exact"))
    assert told.startswith("Detecting 500 blocks")
