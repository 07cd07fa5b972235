"""Check an installed ncsim-core: what it promises works, and what needs the layers says what to install."""

import importlib.metadata
import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import ncsim
from ncsim.catalog.demappers import DEMAPPERS

FOLDER = Path(__file__).resolve().parents[2] / "tests/campaign/data/folder-v1"


def command(words: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        [Path(sys.executable).with_name("ncsim"), *words.split()], capture_output=True, text=True
    )


def blocks(points: ncsim.Constellation) -> tuple[np.ndarray, np.ndarray]:
    """Return 200 blocks at four antennas with a noise variance of 0.01, and the points that were sent."""
    rng, (users, size, time) = np.random.default_rng(0), points.points.shape
    sent = rng.integers(size, size=(200, users))
    h, noise = (rng.normal(0, 0.5**0.5, (200, rows, 8)).view(complex) for rows in (users, time))
    return points.points[np.arange(users), sent].swapaxes(1, 2) @ h + 0.1 * noise, sent


def main() -> None:
    assert not any(map(importlib.util.find_spec, ("tensorflow", "keras")))
    assert importlib.metadata.version("ncsim-core") == ncsim.__version__
    y, sent = blocks(points := ncsim.pilot_constellation(2, 4, 4))
    for name in [name for name in DEMAPPERS if name != "ep-track"]:
        for precision in ("single", "double"):
            given = name, points, ncsim.uncorrelated(2, 4), "symbol"
            detect = ncsim.arrays.detector(*given, hard_out=True, precision=precision)
            assert np.mean(detect(y, 0.01, indices=sent if name == "genie" else None) != sent) < 0.1, name

    np.save("y.npy", y := blocks(points := ncsim.precoded(ncsim.cube_split(4, 4), 3))[0])
    llr = ncsim.arrays.detector("ep", points, ncsim.uncorrelated(3, 4))(y, 0.01)
    shutil.copytree(FOLDER, "stored")
    for words in ("detect y.npy --no 0.01 --bits 4 --out llr.npy", "report stored --format tex --limits"):
        assert (done := command(words)).returncode == 0, done.stderr
    np.testing.assert_array_equal(np.load("llr.npy"), llr)

    refused = command("run --out new")
    assert (refused.returncode, refused.stderr.count("\n"), Path("new").exists()) == (2, 1, False), refused
    layer = subprocess.run([sys.executable, "-c", "from ncsim import Link"], capture_output=True, text=True)
    assert "pip install" in refused.stderr.removeprefix("error: ") in layer.stderr


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        main()
