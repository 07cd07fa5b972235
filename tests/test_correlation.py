import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import j0

from ncsim import InputError, local_scattering, uncorrelated
from ncsim.fading.correlation import as_correlation, is_uncorrelated, square_roots, user_gains


@pytest.mark.parametrize(("antennas", "spacing", "spread"), [(4, 0.5, np.deg2rad(10)), (64, 1.0, 0.5)])
def test_local_scattering_equals_its_integral(antennas, spacing, spread):
    matrix = local_scattering(antennas, [0.7], spacing=spacing, angular_spread=spread, gains=2)[0]
    half = np.sqrt(3) * spread
    for row, column in [(1, 0), (0, 2), (antennas - 1, 0)]:
        phase = 2j * np.pi * spacing * (row - column)
        integral, _ = quad(
            lambda delta, phase=phase: np.exp(phase * np.sin(0.7 + delta)),
            -half,
            half,
            complex_func=True,
            limit=500,
        )
        assert matrix[row, column] == pytest.approx(2 * integral / (2 * half), abs=1e-10)


def test_scattering_all_round_gives_the_bessel_function():
    lags = np.subtract.outer(range(8), range(8))
    matrices = local_scattering(8, [0.3], angular_spread=np.pi / np.sqrt(3))
    np.testing.assert_allclose(matrices[0], j0(np.pi * lags), atol=1e-12)


def test_no_spread_gives_one_steering_vector():
    steering = np.array([1, 1j, -1])
    matrices = local_scattering(3, [np.pi / 6], angular_spread=0)
    np.testing.assert_allclose(matrices[0], np.outer(steering, steering.conj()), atol=1e-12)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(2, 12), st.lists(st.floats(-4, 4), min_size=1, max_size=3), st.floats(1e-6, 1e6))
def test_gains_and_square_roots(antennas, angles, gain):
    matrices = local_scattering(antennas, angles, gains=gain)
    roots = square_roots(matrices)
    np.testing.assert_allclose(user_gains(matrices), gain)
    np.testing.assert_allclose(roots @ roots.conj().swapaxes(1, 2), matrices, atol=1e-12 * gain)
    assert not is_uncorrelated(matrices)


def test_uncorrelated_scales_each_user():
    matrices = uncorrelated(2, 3, gains=[1, 4])
    np.testing.assert_array_equal(matrices, [np.eye(3), 4 * np.eye(3)])
    assert is_uncorrelated(matrices)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: as_correlation(np.eye(2)), r"\[K, N, N\]"),
        (lambda: as_correlation([[[1, 1j], [1j, 1]]]), "not Hermitian"),
        (lambda: as_correlation([[[1, 2], [2, 1]]]), "eigenvalue -1"),
        (lambda: as_correlation(np.zeros((1, 2, 2))), "is zero"),
        (lambda: as_correlation([np.eye(2)], 3), "3 users"),
        (lambda: uncorrelated(2, 2, gains=[1, 0]), "positive"),
        (lambda: local_scattering(4, [0], angular_spread=10), "radians"),
        (lambda: local_scattering(4, []), "number of angles"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
