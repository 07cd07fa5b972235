"""The kernels' steps against NumPy, with a different problem in every lane."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ncsim.kernels.simd import eigen, lanes, linalg, parallel, sparse
from ncsim.kernels.simd.compiling import kernel
from ncsim.kernels.simd.tiles import complex_view, real_view

precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])
sizes, seeds = st.integers(1, 13), st.integers(0, 1000)


def normal(seed, *shape):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((8, *shape)) + 1j * rng.standard_normal((8, *shape))


def adjoint(matrices):
    return matrices.conj().swapaxes(-1, -2)


def run(function, *arrays, dtype=np.float64, constants=()):
    """Call a kernel on one group of lanes, and return its arrays afterwards."""
    packed = [parallel.to_lanes(array, dtype) for array in arrays]
    function(*(array[0] for array in packed), *constants)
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
