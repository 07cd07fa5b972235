"""The kernels' steps against NumPy, with a different problem in every lane."""

import multiprocessing
import os
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ncsim.kernels.simd import eigen, lanes, linalg, parallel, sparse
from ncsim.kernels.simd.compiling import kernel
from ncsim.kernels.simd.steps import step
from ncsim.kernels.simd.tiles import complex_view, real_tile, real_view
from ncsim.support import threads

precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])
sizes, seeds = st.integers(1, 13), st.integers(0, 1000)


def normal(seed, *shape):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((8, *shape)) + 1j * rng.standard_normal((8, *shape))


def adjoint(matrices):
    return matrices.conj().swapaxes(-1, -2)


def run(function, *arrays, dtype=np.float64, constants=()):
    """Call a kernel on each group of lanes, and return its arrays afterwards."""
    packed = [parallel.to_lanes(array, dtype) for array in arrays]
    for group in zip(*packed, strict=True):
        function(*group, *constants)
    rows = [parallel.from_lanes(array, 8) for array in packed]
    return [row @ [1, 1j] if np.iscomplexobj(array) else row for row, array in zip(rows, arrays, strict=True)]


@kernel
def exp_and_log(first, second):
    a, b = real_view(first), real_view(second)
    for i in range(len(a)):
        a[i], b[i] = lanes.exp(a[i]), lanes.log(b[i])


@kernel
def factorise(a, inverse):
    linalg.cholesky(complex_view(a))
    linalg.invert_lower(complex_view(inverse), complex_view(a))


@kernel
def factorise_indefinite(a, pivots):
    linalg.ldl(complex_view(a), real_view(pivots))


@kernel
def congruence(out, matrix, constant):
    sparse.congruence(complex_view(out), sparse.part(constant, 0), complex_view(matrix))


@kernel
def absolute(c):
    eigen.make_absolute(complex_view(c))


@precisions
def test_exp_and_log_are_right_to_rounding(dtype):
    exponents = np.linspace(-60, 60, 8000, dtype=dtype).reshape(8, -1)
    positives = np.geomspace(1e-30, 1e30, 8000, dtype=dtype).reshape(8, -1)
    found = run(exp_and_log, exponents, positives, dtype=dtype)
    tolerance = 4 * np.finfo(dtype).eps
    np.testing.assert_allclose(found[0], np.exp(exponents.astype(float)), rtol=tolerance)
    np.testing.assert_allclose(found[1], np.log(positives.astype(float)), rtol=tolerance)
    assert not run(exp_and_log, np.full((8, 1), -1e30), np.ones((8, 1)), dtype=dtype)[0].any()


@given(size=sizes, seed=seeds)
def test_cholesky_factorises_solves_and_inverts(size, seed):
    root, rows = normal(seed, size, size + 2), normal(seed + 1, 3, size)
    matrix = root @ adjoint(root)
    found, inverse = run(factorise, np.concatenate([matrix, rows], axis=1), matrix)
    factor = np.linalg.cholesky(matrix)
    np.testing.assert_allclose(np.tril(found[:, :size]), factor, atol=1e-10)
    np.testing.assert_allclose(found[:, size:], rows @ np.linalg.inv(adjoint(factor)), atol=1e-9)
    np.testing.assert_allclose(inverse, np.linalg.inv(factor), atol=1e-9)


@given(size=sizes, seed=seeds)
def test_ldl_solves_indefinite_systems(size, seed):
    half, rows = normal(seed, size, size), normal(seed + 1, 2, size)
    matrix = half + adjoint(half)
    found, pivots = run(factorise_indefinite, np.concatenate([matrix, rows], axis=1), np.zeros((8, size)))
    solved = found[:, size:]
    np.testing.assert_allclose(
        solved * pivots[:, None] @ adjoint(solved), rows @ np.linalg.solve(matrix, adjoint(rows)), rtol=1e-6
    )


@given(size=sizes, rows=sizes, seed=seeds, selects=st.booleans())
def test_congruence_reads_the_lower_triangle_alone(size, rows, seed, selects):
    half, constant = normal(seed, size, size), normal(seed + 1, rows, size)[0]
    matrix = half + adjoint(half)
    if selects:
        constant = constant * (np.random.default_rng(seed).integers(-1, size, (rows, 1)) == np.arange(size))
    found, _ = run(congruence, normal(0, rows, rows), np.tril(matrix), constants=(sparse.sparse([constant]),))
    np.testing.assert_allclose(np.tril(found), np.tril(constant @ matrix @ adjoint(constant)), atol=1e-10)


@precisions
@given(
    values=st.lists(
        st.sampled_from([0.0, 1.0, -1.0, 1e-9, -1e-4, 3.0]) | st.floats(-5, 5), min_size=1, max_size=20
    ),
    seed=seeds,
)
def test_absolute_eigenvalues_also_when_repeated_or_zero(dtype, values, seed):
    vectors = np.linalg.qr(normal(seed, len(values), len(values)))[0]
    vectors[0] = np.eye(len(values))
    (found,) = run(absolute, vectors * values @ adjoint(vectors), dtype=dtype)
    tolerance = 100 * np.finfo(dtype).eps * max(1, np.abs(values).max())
    np.testing.assert_allclose(found, vectors * np.abs(values) @ adjoint(vectors), atol=tolerance)


@given(count=st.integers(0, 500))
def test_threads_cover_each_row_once_and_pass_errors_on(count):
    visits = np.zeros(count, int)
    parallel.share(lambda rows: np.add.at(visits, rows, 1), count, 16, 1, 1)
    assert np.all(visits == 1)
    with pytest.raises(ZeroDivisionError):
        parallel.share(lambda rows: 1 / 0, count + 1, 16, 1, 1)


@step
def ends(values, count):
    tile = real_tile(values, count)
    tile[0], tile[count - 1] = values[0], values[0]
    return tile[0] + tile[count - 1]


@kernel
def doubled(out, values, count):
    for group in range(len(out)):
        for _ in range(3):  # Each call's tile is free again afterwards.
            real_view(out)[group, 0] = ends(real_view(values)[group], count)


def test_tiles_may_outgrow_any_stack_but_never_their_workspace(monkeypatch):
    rows, count = np.arange(20.0)[:, None], 600 * 2**20 // lanes.LANE_BYTES
    monkeypatch.setattr(threading, "stack_size", None)
    np.testing.assert_array_equal(parallel.map_rows(doubled, rows, 1, float, count, count), 2 * rows)
    with pytest.raises(MemoryError, match="larger workspace"):
        parallel.map_rows(doubled, rows, 1, float, count // 2, count)


def workers(count=64):
    seen = set()
    parallel.share(lambda rows: seen.add(threading.current_thread()), count, 1, 1, 1)
    return seen


def test_the_threads_stay_and_a_task_keeps_its_own_work(monkeypatch):
    monkeypatch.setattr(threads, "_num_threads", 3)
    seen = set().union(*(workers() for _ in range(20)))
    assert len(seen) <= 3
    assert threading.current_thread() not in seen
    inner = []
    parallel.share(lambda rows: inner.append(workers() == {threading.current_thread()}), 6, 1, 1, 1)
    assert inner
    assert all(inner)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system has no fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_gets_threads_of_its_own():
    workers()
    child = multiprocessing.get_context("fork").Process(target=workers, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0
