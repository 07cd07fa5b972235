"""The time of the test suite, from an empty cache. It runs only when it is named."""

import os
import re
import subprocess
import sys
import tempfile
import time
from typing import Any

from scripts.benchmarks.measuring import table
from scripts.benchmarks.trees import Tree


def _row(tree: Tree, quick: bool) -> list[Any]:
    (flags,) = re.findall(r'-m pytest (.*) "\$@"', (tree.folder / "scripts" / "test").read_text())
    with tempfile.TemporaryDirectory() as cache:
        start = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-m", "pytest", "-q", *flags.split(), *["tests/files"] * quick],
            cwd=tree.folder,
            env=os.environ | {"NCSIM_CACHE_DIR": cache, "PYTHONPATH": str(tree.folder)},
            capture_output=True,
            text=True,
        )
    return [tree.name, time.perf_counter() - start, done.stdout.splitlines()[-1].partition(" in ")[0]]


def run(quick: bool, trees: list[Tree]) -> str:
    return table(["Version", "Seconds", "Tests"], [_row(tree, quick) for tree in trees])
