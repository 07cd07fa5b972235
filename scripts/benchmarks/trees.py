"""Versions of ncsim that are measured side by side, each in a process of its own. This file imports none of them."""

import contextlib
import multiprocessing
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parents[2]


class Tree(NamedTuple):
    """A checkout, and the process that has imported its ncsim."""

    name: str
    folder: Path
    process: ProcessPoolExecutor | None = None

    def call(self, function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        """Call a function of the benchmark on this version. Its module must import under that version too."""
        if self.process is None:
            return function(*arguments, **keywords)
        return self.process.submit(function, *arguments, **keywords).result()


@contextlib.contextmanager
def opened(revision: str | None) -> Iterator[list[Tree]]:
    """Give this checkout, after a git revision if one is named."""
    own = Tree("Now", ROOT)
    if revision is None:
        yield [own]
        return
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "checkout")
        subprocess.run(["git", "clone", "--quiet", "--shared", ROOT, folder], check=True)
        subprocess.run(["git", "checkout", "--quiet", revision], cwd=folder, check=True)
        Path(scratch, "shared").symlink_to(ROOT.parent / "shared")  # Both then skip the same tests, or none.
        with started(revision, folder, NCSIM_CACHE_DIR=str(folder.parent / "cache")) as other:
            yield [other, own]


@contextlib.contextmanager
def started(name: str, folder: Path, **environment: str) -> Iterator[Tree]:
    """Give a checkout in a new process, with these variables in its environment."""
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), _load, (folder, environment)
    ) as process:
        yield Tree(name, folder, process)


def _load(folder: Path, environment: dict[str, str]) -> None:
    os.environ.update(environment)
    sys.path.insert(0, str(folder))
    import ncsim

    del sys.path[0]
    ncsim.import_tensorflow()
