"""Settings and fixtures that all tests share."""

import gc
import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

from tests import quick

ROOT = Path(__file__).parent.parent

# Compiled kernels are kept between runs, but apart from the user's own cache.
os.environ.setdefault("NCSIM_CACHE_DIR", str(ROOT / ".pytest_cache" / "ncsim"))
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
os.environ.setdefault("MPLBACKEND", "Agg")
# The idle threads of these pools spin, and take the other worker's core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("TF_NUM_INTRAOP_THREADS", "1")
# XLA takes longer to compile these small graphs than to run them, and many tests compile the same decoder.
_XLA_CACHE = tempfile.TemporaryDirectory(prefix="ncsim-xla-")
os.environ.setdefault("TF_XLA_FLAGS", f"--tf_xla_persistent_cache_directory={_XLA_CACHE.name}")
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
# Tracing and compiling make millions of objects, which the collector would walk again and again.
gc.set_threshold(50_000, 20, 100)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# Two workers that need a kernel at the same time would both compile it. So one starts with the file that compiles
# them all, while the other takes those that need none. The longest files follow, and short ones fill the end.
ORDER = [
    "demappers/test_contract",
    "channels",
    "constellations",
    "files",
    "layers",
    "codes/test_own_codes",
    "codes/test_turbo_and_ldpc",
    "campaign/test_store",
    "campaign/test_results",
    "campaign/test_runner",
    "campaign/test_statistics",
    "test_saving",
    "test_docs",
    "test_notebooks",
    "test_explorer_in_jupyter",
    "test_paper",
    "test_modes",
    "demappers",
    "test_link",
    "test_overrides",
    "campaign",
    "released",
    "test_assignments",
    "test_explorer",
    "cli",
]


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run a sample that touches every part")


def pytest_collection_modifyitems(config, items):
    def place(item):
        return next(
            (i for i, start in enumerate(ORDER) if item.nodeid.startswith(f"tests/{start}")), len(ORDER)
        )

    items.sort(key=place)
    if config.getoption("--quick"):
        items[:] = quick.sample(items)


@pytest.fixture
def shared():
    """The folder of independent vectors and other people's files, which lies beside the checkout or nowhere."""
    folder = ROOT.parent / "shared"
    if not (folder / "vectors").is_dir():
        pytest.skip("the folder of independent reference files is not beside this checkout")
    return folder


@pytest.fixture
def few_draws(monkeypatch):
    """Let a design score on few draws, since the scores are most of the time of a short one."""
    for name, count in (("_HELD_OUT_FRAMES", 12), ("_HELD_OUT_ROUNDS", 2), ("_POOL_FRAMES", 30)):
        monkeypatch.setattr(f"ncsim.designing.objectives.{name}", count)


@pytest.fixture
def no_pictures(monkeypatch):
    """Make a result folder's charts without drawing them, which is most of the time of a short run."""
    monkeypatch.setattr("ncsim.campaign.reporting.plots.render", lambda ax, kind: b"")
    monkeypatch.setattr(
        "ncsim.campaign.reporting.plots.pictures", lambda chart, kinds, width: dict.fromkeys(kinds, b"")
    )
