"""The wait for a first result in a new process, and the time and memory of the default run."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from scripts.benchmarks.measuring import table
from scripts.benchmarks.trees import ROOT, Tree

FIRST_RESULT = """
import ncsim
constellation, correlation = ncsim.precoded(ncsim.cube_split(4, 8), 3), ncsim.uncorrelated(3, 4)
mapper, channel = ncsim.Mapper(constellation), ncsim.RayleighBlockFading(correlation)
ncsim.Link(mapper, channel, ncsim.EPDemapper(constellation, correlation), ncsim.TurboCode())(16, snr_db=2)
"""
# A process inherits its parent's peak memory, so a small one stands in between.
PEAK_OF_CHILD = """
import resource, subprocess, sys
subprocess.run([sys.executable, *sys.argv[1:]], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))
"""


def in_new_process(cache: str, *arguments: str, folder: Path = ROOT) -> tuple[float, float]:
    """Return the seconds of a new process, and the number that it prints last."""
    start = time.perf_counter()
    environment = os.environ | {"NCSIM_CACHE_DIR": cache}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True, check=True
    )
    return time.perf_counter() - start, float(done.stdout.split()[-1])


def import_seconds() -> float:
    """Return the time of a process that only imports TensorFlow."""
    return in_new_process("", "-c", "import tensorflow; print(0)")[0]


def run(quick: bool, trees: list[Tree]) -> str:
    """Each step is a whole process, and is divided by the mean of the imports just before and just after it."""
    rows: list[list[Any]] = []
    imports = [import_seconds()]
    with tempfile.TemporaryDirectory() as scratch:
        for step in ("16 coded frames with EP", "All of `ncsim run`")[: 1 if quick else None]:
            for state in ("cold", "cached"):
                for tree in trees:
                    cache = f"{scratch}/{tree.name} {step}"
                    whole = [PEAK_OF_CHILD, "-m", "ncsim", "run", "--out", f"{cache} {state}"]
                    arguments = whole if "run" in step else [PEAK_OF_CHILD, "-c", FIRST_RESULT]
                    seconds, memory = in_new_process(cache, "-c", *arguments, folder=tree.folder)
                    imports.append(import_seconds())
                    rows.append(
                        [
                            f"{step}, {state}",
                            tree.name,
                            seconds / statistics.mean(imports[-2:]),
                            seconds,
                            f"{memory:.0f}",
                        ]
                    )
    note = f"Python and TensorFlow's import took {min(imports):.1f} to {max(imports):.1f} s."
    return f"{table(['Step', 'Version', 'Imports', 'Seconds', 'Peak MiB'], rows)}\n{note}\n"
