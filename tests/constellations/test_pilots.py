"""Pilot constellations, and their recognition from points."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ncsim
from ncsim.constellations.pilots import QAM_ORDERS, gray_qam, pilot_qam_orders


def test_8_qam_is_the_gray_rectangle():
    expected = [real + imag for real in (-3, -1, 3, 1) for imag in (-1j, 1j)]
    np.testing.assert_allclose(gray_qam(8) * np.sqrt(6), expected)


@pytest.mark.parametrize("order", QAM_ORDERS)
def test_nearest_neighbours_differ_in_one_bit(order):
    qam = gray_qam(order)
    distances = np.abs(qam[:, None] - qam) + np.diag([np.inf] * order)
    pairs = np.argwhere(distances < distances.min() * 1.001)
    width, height = len(np.unique(qam.real)), len(np.unique(qam.imag))
    assert width * height == order
    assert width in (height, 2 * height)
    assert len(pairs) == 2 * (2 * order - width - height)
    assert all(int(a ^ b).bit_count() == 1 for a, b in pairs)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.lists(st.sampled_from([2, 4, 8, 16]), min_size=1, max_size=4), st.integers(1, 3))
def test_points_are_a_pilot_and_then_qam_in_label_order(orders, length):
    num_users, time = len(orders), len(orders) + length
    constellation = ncsim.pilot_constellation(num_users, time, orders)
    for k, user in enumerate(constellation.users):
        pilot = np.sqrt(num_users) * np.eye(num_users)[k]
        expected = [[*pilot, *data] for data in itertools.product(gray_qam(orders[k]), repeat=length)]
        np.testing.assert_allclose(user * np.sqrt(time), expected, atol=1e-12)
    assert pilot_qam_orders(constellation) == tuple(orders)


@pytest.mark.parametrize("suffix", ["npz", "mat", "npy"])
def test_a_reloaded_constellation_is_recognised(tmp_path, suffix):
    ncsim.pilot_constellation(3, 6, 8).save(tmp_path / f"pilots.{suffix}")
    assert pilot_qam_orders(ncsim.load_constellation(tmp_path / f"pilots.{suffix}")) == (8, 8, 8)


def test_single_precision_points_are_recognised():
    points = ncsim.pilot_constellation(2, 4, 64).points.astype(np.complex64)
    assert pilot_qam_orders(ncsim.Constellation(points)) == (64, 64)


def test_other_constellations_are_refused():
    points = ncsim.pilot_constellation(3, 6, 4).points
    grassmannian = [ncsim.precoded(ncsim.cube_split(4, bits), 3).points for bits in (6, 8)]
    for other in (
        points[::-1],
        points[:, ::-1],
        points.conj(),
        [points[0], points[1], points[2, :32]],
        *grassmannian,
    ):
        with pytest.raises(ncsim.InputError, match="sesd needs a pilot constellation"):
            pilot_qam_orders(ncsim.Constellation(other), "sesd")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((3, 3, 4), "T > K"),
        ((0, 6, 4), "number of users"),
        ((3, 6, 6), "one of 2, 4, 8"),
        ((3, 6, 4.0), "qam_order must be an integer"),
        ((3, 6, "16"), "qam_order must be an integer"),
        ((3, 6, [4, 8]), "each of 3 users"),
        ((3, 6, 64), "18 bits"),
        ((1, 32, 256), "248 bits"),
    ],
)
def test_bad_sizes_are_refused(arguments, message):
    with pytest.raises(ncsim.InputError, match=message):
        ncsim.pilot_constellation(*arguments)


@given(st.integers(1, 4), st.integers(1, 4), st.integers(1, 10), st.floats(0, 0.99))
def test_superimposed_points_are_qam_of_the_remaining_energy_on_top_of_a_dft_column(
    users, spare, bits, share
):
    time = users + spare
    points = ncsim.superimposed(users, time, bits, share).points
    assert points.shape == (users, 2**bits, time)
    np.testing.assert_allclose(
        points.mean(1), np.sqrt(share) * np.fft.fft(np.eye(time), norm="ortho")[:users], atol=1e-12
    )
    data, count = points - points.mean(1, keepdims=True), min(time, -(-bits // 2))
    for k, user in enumerate(data):
        user = np.roll(user, -(k * time // users) if count < time else 0, axis=1)
        np.testing.assert_allclose(
            np.mean(np.abs(user) ** 2, 0), (np.arange(time) < count) * (1 - share) / count, atol=1e-12
        )
        distances = np.linalg.norm(user - user[0], axis=1)[1:]
        assert distances.min() > 1e-3
        assert all(
            int(label).bit_count() == 1 for label in 1 + np.flatnonzero(distances < 1.001 * distances.min())
        )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((3, 6, 6, 1), r"pilot_share must lie in \[0, 1\)"),
        ((3, 6, 6, -0.1), "pilot_share"),
        ((3, 6, 6, np.nan), "pilot_share"),
        ((3, 6, 0), "num_bits"),
        ((3, 6, [4, 4]), "one for each of 3 users, got 2"),
        ((7, 6, 6), "K"),
    ],
)
def test_bad_superimposed_points_are_refused(arguments, message):
    with pytest.raises(ncsim.InputError, match=message):
        ncsim.superimposed(*arguments)
