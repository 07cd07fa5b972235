"""Compiled code is kept on disk, and no fault of the cache costs more than a compilation."""

import errno
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import filelock
import numpy as np
import pytest

import ncsim
from ncsim.kernels.simd import background, compiling, machine
from ncsim.kernels.simd.compiling import kernel
from ncsim.kernels.simd.steps import fixed_size, translated
from ncsim.support import cache, notices, versions


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NCSIM_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache" / "kernels"


def scale(values, factor):
    for i in range(len(values)):
        values[i] *= factor * fixed_size()


def compiles(size=1):
    """Run a kernel as a new process would, and return whether it said that it was compiling."""
    said, values = [], np.arange(3.0)
    with notices.listening(said.append):
        kernel(scale)(values, 2.0, size=size)
    assert values.tolist() == [0, 2 * size, 4 * size]
    assert said in ([], ["Compiling the scale kernel in double precision, once"])
    return bool(said)


def entries(folder):
    return [path for path in folder.iterdir() if not path.suffix]


def test_each_size_and_each_cpu_is_compiled_once(monkeypatch):
    assert [compiles(), compiles(), compiles(3), compiles(3), compiles()] == [True, False, True, False, False]
    with monkeypatch.context() as patch:
        triple, _, features = machine.description()
        patch.setattr(machine, "description", lambda: (triple, "another", features))
        assert [compiles(), compiles()] == [True, False]
    assert not compiles()


@pytest.mark.parametrize(
    "tear",
    [
        lambda own, other: b"",
        lambda own, other: own[: len(own) // 2],
        lambda own, other: own[:200] + bytes([own[200] ^ 1]) + own[201:],
        lambda own, other: bytes(len(own)),
        lambda own, other: other,
    ],
    ids=["empty", "cut", "one bit", "zeros", "swapped"],
)
def test_a_torn_file_is_made_again(folder, tear):
    compiles()
    contents = {path: path.read_bytes() for path in entries(folder)}
    for path, other in zip(contents, reversed(contents.values()), strict=True):
        path.write_bytes(tear(contents[path], other))
    assert [compiles(), compiles()] == [True, False]


def test_a_full_quota_leaves_nothing_behind(folder, monkeypatch):
    def fill_up(descriptor):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        assert [compiles(), compiles()] == [True, True]
    assert {path.suffix for path in folder.iterdir()} <= {".lock"}
    assert [compiles(), compiles()] == [True, False]


def test_kernels_run_where_nothing_can_be_written(folder):
    folder.parent.touch()
    assert [compiles(), compiles()] == [True, True]


@pytest.mark.parametrize(
    "fault", [OSError(errno.ENOLCK, "No locks"), NotImplementedError(), filelock.Timeout("")]
)
def test_a_lock_that_cannot_be_had_is_done_without(fault, monkeypatch):
    def refuse(*arguments, **keywords):
        raise fault

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    assert [compiles(), compiles()] == [True, False]


def test_a_lock_whose_holder_has_stopped_is_waited_for_only_so_long(folder, monkeypatch):
    monkeypatch.setattr(cache, "_WAIT_SECONDS", 0.05)
    folder.mkdir(parents=True)
    with filelock.FileLock(folder / f"{cache.digest('key')}.lock"):
        assert cache.kept("kernels", "key", lambda: b"made", lambda: None) == b"made"


SCRIPT = """
import numpy as np, ncsim
from ncsim.kernels import detector
from ncsim.kernels.simd import parallel, steps
rows, lower = (parallel.to_lanes(np.full((1, 1, size), 1j), float) for size in (4, 1))
detector._reduction(lower, rows)
print(lower[0, 0, 0, 0, 0], bool(steps.translated.cache_info().misses), ncsim.__file__)
"""


def test_two_installations_that_start_at_once_compile_once(tmp_path):
    homes = [Path(ncsim.__file__).parents[1], tmp_path / "copy"]
    shutil.copytree(homes[0] / "ncsim", homes[1] / "ncsim")
    processes = [
        subprocess.Popen([sys.executable, "-c", SCRIPT], cwd=home, stdout=subprocess.PIPE, text=True)
        for home in homes
    ]
    lengths, compiled, files = zip(*(process.communicate()[0].split() for process in processes), strict=True)
    assert (lengths, sorted(compiled)) == (("2.0", "2.0"), ["False", "True"])
    assert [Path(file).parents[1] for file in files] == homes


ZIPPED = """
import numpy as np, ncsim
from ncsim.campaign import load_experiment, paper
from ncsim.files.mat73 import _READER
from ncsim.kernels import turbo
from ncsim.support import versions
decoded = turbo.decode(np.full((1, 132), -3.0), np.arange(40), 1)
assert (decoded < -3).all() and _READER.is_file() and load_experiment(paper.FILES["ser-b4"]).curves
assert ncsim.designed(3, 6).num_users == 3
print(versions.release(), ncsim.__file__)
"""


def test_it_runs_from_a_zip_and_with_numbas_compiler_turned_off(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(ncsim.__file__).parent, tmp_path / "plain" / "lib" / "ncsim", ignore=ignored)
    archive = shutil.make_archive(tmp_path / "packed", "zip", tmp_path / "plain")
    changes = {"PYTHONPATH": f"{archive}/lib", "NUMBA_DISABLE_JIT": "1"}
    said = subprocess.check_output(
        [sys.executable, "-c", ZIPPED], cwd=tmp_path, env=os.environ | changes, text=True
    )
    assert said.split() == [*versions.release().split(), str(Path(archive, "lib/ncsim/__init__.py"))]


def _twice(values):
    values[0] *= 2


_twice = kernel(_twice, both_precisions=True)


def test_a_spare_core_compiles_double_precision_meanwhile(monkeypatch):
    started, said, before = [], [], translated.cache_info().currsize
    monkeypatch.setattr(background, "get_num_threads", lambda: 2)
    monkeypatch.setattr(
        compiling, "in_background", lambda *call: started.append(background.in_background(*call))
    )
    single, double = np.ones(1, np.float32), np.ones(1)
    with notices.listening(said.append):
        _twice(single)
        started[0].join()
        _twice(double)
    assert (single, double) == (2, 2)
    assert said == [f"Compiling the twice kernel in {name} precision, once" for name in ("single", "double")]
    assert translated.cache_info().currsize == before + 1


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="the mode is set on x86 alone")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_subnormal_numbers_are_zero_inside_a_kernel_and_nowhere_else(dtype):
    tiny, compiled = np.finfo(dtype).tiny, kernel(scale)
    result, argument = np.full(1, tiny, dtype), np.full(1, tiny / 4, dtype)
    compiled(result, dtype(0.25))
    compiled(argument, dtype(16))
    assert result == argument == 0
    assert (np.full(1, tiny) / 4 * 16).tolist() == [4 * tiny]


def test_a_process_whose_sources_were_updated_neither_reads_nor_writes_the_cache(folder, monkeypatch):
    assert [compiles(), compiles()] == [True, False]
    before = entries(folder)
    # As if this file had held other text when ncsim was imported.
    monkeypatch.setitem(versions._SOURCES, Path(machine.__file__), "an earlier text")
    monkeypatch.setattr(cache, "kept", None)
    assert [compiles(), compiles(5)] == [True, True]
    assert entries(folder) == before
