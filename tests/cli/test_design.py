import signal

import pytest

import ncsim
from ncsim.cli import main
from ncsim.designing.objectives import UnionBound

JOINT = "--users 2 --coherence-time 3 --antennas 2 --bits 2 --snr 12 --objective union-bound"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, few_draws):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NCSIM_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path


def design(options):
    return main(["design", *options.split()])


def test_it_writes_a_tetrahedron_and_reports_its_figures(capsys):
    assert design("--dim 2 --bits 2") == 0
    assert ncsim.load_constellation("optimized-2x4.npz") == ncsim.optimized(2, 2)
    report = capsys.readouterr().out
    assert "Coherence: 0.577350 (lower bound 0.577350)" in report
    assert "distance: 0.81649" in report


def test_its_options_reach_the_search(folder):
    assert design("--dim 2 --bits 3 --seed 5 --restarts 2 --no-cache --out a.csv") == 0
    assert not (folder / "cache").exists()
    assert ncsim.load_constellation("a.csv") == ncsim.optimized(2, 3, seed=5, restarts=2)


def test_an_existing_file_is_replaced_only_on_request(folder, capsys):
    (folder / "a.mat").write_text("mine")
    assert design("--dim 4 --bits 4 --out a.mat") == 2
    assert "--overwrite" in capsys.readouterr().err
    assert (folder / "a.mat").read_text() == "mine"
    assert design("--dim 4 --bits 4 --out a.mat --overwrite") == 0
    assert ncsim.load_constellation("a.mat") == ncsim.optimized(4, 4)


def test_the_flags_give_what_python_gives(capsys):
    assert design(f"{JOINT} --gains 1,2 --steps 25 --seed 3 --equal-energy --max-peak 2 --out a.mat") == 0
    sizes = {"users": 2, "coherence_time": 3, "antennas": 2, "bits": 2, "gains": [1, 2]}
    own = ncsim.design(
        **sizes, snr=12, objective="union-bound", steps=25, seed=3, equal_energy=True, max_peak=2
    )
    assert ncsim.load_constellation("a.mat") == own
    report, progress = capsys.readouterr()
    assert "Step 25 of 25" in progress
    for words in (
        "pilot",
        "grass-lattice",
        "exp-map",
        "cube-split",
        "optimized",
        "peak/mean",
        f"{own.value:.4g} ±",
    ):
        assert words in report
    assert design(f"{JOINT} --start a.mat --out a.mat --overwrite") == 2
    assert "one of the inputs" in capsys.readouterr().err


def test_ctrl_c_writes_the_best_so_far(monkeypatch, capsys):
    steps, gradient = iter(range(1, 99)), UnionBound.gradient

    def interrupted(*arguments):
        if next(steps) == 20:
            signal.raise_signal(signal.SIGINT)
        return gradient(*arguments)

    monkeypatch.setattr(UnionBound, "gradient", interrupted)
    assert design(f"{JOINT} --start cube-split") == 130
    assert "20 steps from cube-split" in capsys.readouterr().out
    assert ncsim.load_constellation("design.npz").sizes == (4, 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--dim 1 --bits 2", "dim"),
        ("--dim 2 --bits 99", "1 to 11"),
        ("--dim 2 --bits 2 --out a.pdf", ".npz"),
        ("--dim 2 --bits 2 --users 2", "--dim belongs to one user's packing, and --users"),
        ("--dim 2 --bits 2 --equal-energy", "flags of one kind"),
        (f"{JOINT} --restarts 3", "--restarts belongs"),
        (f"{JOINT} --no-cache", "--no-cache belongs"),
        ("--dim 2", "--dim and --bits"),
        ("--users 2 --bits 2", "give --snr"),
        (f"{JOINT} --max-peak 0.5", "under the mean"),
        (f"{JOINT} --out a.csv", "write a.npz"),
    ],
)
def test_bad_input_is_refused_before_the_search(folder, capsys, options, message):
    assert design(options) == 2
    assert message in capsys.readouterr().err
    assert not list(folder.iterdir())
